"""The springs that tie the skin to a pose: one set for each kind of solve on the lattice.

They are soft Dirichlet constraints [Wagner2025, Sec. 3.3, Eq. 14] on patches of skin. Each cell has one patch of outer
skin and one of the mouth's lining, where it holds any.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.lattice import Lattice, Tissue
from fleshkeys.anatomy.skull import lips_sdf, orbits_sdf
from fleshkeys.fem.embedding import Embedding
from fleshkeys.fem.energies.attachment import AttachmentSprings
from fleshkeys.geometry.mesh import smoothstep, unit_vectors
from fleshkeys.geometry.sampling import cluster_means
from fleshkeys.sim import parameters
from fleshkeys.sim.tissue.body import EmbeddedSprings


def eyelid_weights(head: Head, lattice: Lattice) -> np.ndarray:
    """Return how much each cell (C,) belongs to an eyelid, from 0 to 1."""
    depth = orbits_sdf(head, lattice.centres, parameters.LID_ZONE_RADIUS_MM)
    return smoothstep(depth, *parameters.LID_ZONE_FADE_MM)


class SkinSprings:
    """`stiffness` and `strain_limit` are the settings in each cell (C,). `sample_embedding` is (S, N).

    targeting: stiff springs that hold the skin near the pose in the inverse simulation.
    ligaments: weak springs, with the tone of lids and lips, for the forward simulation.
    for_growth: ligaments on the outer skin and targeting on the lining, so that flesh grows outward.
    """

    def __init__(
        self,
        head: Head,
        lattice: Lattice,
        sample_embedding: sparse.csr_matrix,
        stiffness: np.ndarray,
        strain_limit: np.ndarray,
        device: str,
    ) -> None:
        self._head = head
        self._lattice = lattice
        self._device = device

        flesh = lattice.flesh
        sample_cell = lattice.sample_cell[: len(flesh.area)]
        is_outer_sample = flesh.skin_weights @ head.outer > 0.5
        patch_keys, sample_patch = np.unique(2 * sample_cell + is_outer_sample, return_inverse=True)
        cell, is_outer = np.divmod(patch_keys, 2)
        self._cell = cell
        self._patch_means, patch_area = cluster_means(sample_patch, flesh.area)
        self._points = Embedding(self._patch_means @ sample_embedding, device)
        area = patch_area * stiffness[cell]

        fade = self._patch_means @ (flesh.skin_weights @ lattice.fade)
        boundary = parameters.LATTICE_BOUNDARY_KPA_PER_MM * (1 - fade)
        on_lid = eyelid_weights(head, lattice)[cell]
        on_lip = smoothstep(lips_sdf(lattice.centres), *parameters.LIP_ZONE_FADE_MM)[cell]
        lid_tone = parameters.LID_TONE_KPA_PER_MM * on_lid
        lip_tone = parameters.LIP_TONE_KPA_PER_MM * on_lip

        # A tight strain limit is meant to overrule the sculpt, so it weakens the targeting.
        strength = np.clip(strain_limit[cell] - 1, 0, 1) ** parameters.TARGETING_STRAIN_EXPONENT
        outer_targeting = parameters.SKIN_TARGETING_KPA_PER_MM * (strength + parameters.LID_TARGETING_BOOST * on_lid)
        lining_targeting = parameters.LINING_TARGETING_KPA_PER_MM * strength
        targeting = area * (np.where(is_outer, outer_targeting, lining_targeting) + boundary)
        ligaments = area * (parameters.LIGAMENT_KPA_PER_MM + boundary + lid_tone + lip_tone)
        self.targeting = self._isotropic_springs(targeting)
        self.ligaments = self._isotropic_springs(ligaments)
        self.for_growth = self._isotropic_springs(np.where(is_outer, ligaments, targeting))

        is_cartilage = lattice.tissue[cell] == Tissue.CARTILAGE
        ligament_fraction = np.where(is_cartilage, parameters.TOUCH_CARTILAGE_LIGAMENT_FRACTION, 1)
        self._touch_ligaments = area * (parameters.TOUCH_LIGAMENT_KPA_PER_MM * ligament_fraction + boundary)
        self._tensioned_area = area * is_outer * ~is_cartilage

    @cached_property
    def for_touch(self) -> EmbeddedSprings:
        """Weaker ligaments, and the skin's pre-tension, which draws a dent out into a funnel.

        The tension's energy is T |∇u|² / 2 for a displacement u along the normal, and a fraction of that in the plane.
        It takes the form of springs on the two tangential derivatives of each patch.
        """
        head = self._head
        lattice = self._lattice
        cell = self._cell
        patch_weights = self._patch_means @ lattice.flesh.skin_weights  # (P, V)
        positions = patch_weights @ head.vertices
        normals = unit_vectors(patch_weights @ head.normals)
        jaw_weights = patch_weights @ head.jaw_weights

        tensioned = np.flatnonzero(self._tensioned_area)
        derivatives = lattice.tangent_derivatives(positions[tensioned], normals[tensioned], cell[tensioned])
        points = Embedding(sparse.vstack([lattice.weights(positions, cell), *derivatives]), self._device)
        derivative_patches = np.r_[tensioned, tensioned]
        tension = parameters.SKIN_TENSION_MN_PER_MM * self._tensioned_area[derivative_patches]
        normal_stiffness = np.r_[self._touch_ligaments, tension]
        tangential_stiffness = np.r_[self._touch_ligaments, parameters.SKIN_TENSION_TANGENTIAL_FRACTION * tension]
        springs = AttachmentSprings(normal_stiffness, tangential_stiffness, self._device)
        patches = np.r_[np.arange(len(cell)), derivative_patches]
        return EmbeddedSprings(points, springs, cell[patches], normals[patches], jaw_weights[patches])

    def _isotropic_springs(self, stiffness: np.ndarray) -> EmbeddedSprings:
        """Return one spring for each patch, of a stiffness (P,) in mN/mm."""
        return EmbeddedSprings(self._points, AttachmentSprings(stiffness, stiffness, self._device), self._cell)
