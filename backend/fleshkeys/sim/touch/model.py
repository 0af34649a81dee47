"""What touch precomputes for a head: a lattice of all its flesh, collision spheres, and SDFs of its rigid parts.

The flesh meets a collider through a layer of collision spheres, one under each sample of the skin and a few millimetres
wide. They leave no gap for the arm of a pair of glasses to slip through, and they give a contact some depth in which
its side is still known.
"""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.lattice import Tissue
from fleshkeys.anatomy.skull import Skull
from fleshkeys.geometry.mesh import (
    index_mask,
    row_dots,
    row_norms,
    unit_vectors,
    vertex_areas,
    vertex_normals,
    voxel_labels,
)
from fleshkeys.geometry.sampling import cluster_means
from fleshkeys.geometry.transform import Transform
from fleshkeys.runtime.lazy_scipy import cKDTree
from fleshkeys.runtime.per_thread import per_thread
from fleshkeys.runtime.warp_setup import wp
from fleshkeys.sim.contact.solver import ContactSolver
from fleshkeys.sim.parameters import LATTICE_CONTACT_KPA_PER_MM
from fleshkeys.sim.tissue.model import TissueModel
from fleshkeys.sim.touch.correction_pass import FULLY_SIMULATED, CorrectionPass
from fleshkeys.sim.touch.jaw import JawShapes
from fleshkeys.sim.touch.lip_seal import LipSeal
from fleshkeys.sim.touch.loads import CORNERS, EmbeddedPoints
from fleshkeys.sim.touch.parameters import (
    CARTILAGE_STIFFNESS_FACTOR,
    MAX_MEDIAL_RADIUS_MM,
    MAX_SPHERE_RADIUS_MM,
    MEDIAL_BALL_TOLERANCE,
    MIN_DEPTH_RANGE_MM,
    MIN_DEPTH_SHARE,
    MIN_SPHERE_RADIUS_MM,
    PATCH_SIZE_MM,
)
from fleshkeys.sim.touch.rigid_sdf import RigidSdf

_SHRINKING_ROUNDS = 4


class TouchModel:
    """One head's data for touch, on S samples of its skin.

    `tissue` covers the whole head. `stiffness` (V,) is the factor that the artist painted.
    """

    def __init__(
        self, head: Head, skull: Skull, tissue: TissueModel, contact: ContactSolver, stiffness: np.ndarray
    ) -> None:
        self.head = head
        self.tissue = tissue
        self.contact = contact
        self.rigid_sdf = RigidSdf(head, skull)

        lattice = tissue.lattice
        to_samples = lattice.flesh.skin_weights  # (S, V)
        self.sample_cells = lattice.sample_cell[: to_samples.shape[0]]  # (S,)
        self.rest_samples = to_samples @ head.vertices  # (S, 3)
        rest_normals = unit_vectors(to_samples @ head.normals)
        tangents = lattice.tangent_derivatives(self.rest_samples, rest_normals, self.sample_cells)
        self.tangent_matrix = sparse.vstack(tangents, "csr", np.float32)  # (2 S, N)
        patch = voxel_labels(self.rest_samples, PATCH_SIZE_MM)
        self.patch_centres = self.rest_samples[_most_central_points(self.rest_samples, patch)]
        self.correction_pass = CorrectionPass(
            head, lattice, contact.intersections.compliance, self.rest_samples, rest_normals
        )

        self.jaw_shapes = JawShapes(head, to_samples)
        self.lip_seal = LipSeal(contact, to_samples)

        is_cartilage = lattice.tissue[self.sample_cells] == Tissue.CARTILAGE
        firmness = (to_samples @ stiffness) * np.where(is_cartilage, CARTILAGE_STIFFNESS_FACTOR, 1)
        self.weighted_areas = lattice.flesh.area * firmness  # (S,) mm², counted more where the flesh is firmer
        self.mean_stiffness = float(stiffness[head.outer].mean())
        self.self_contact_stiffness = LATTICE_CONTACT_KPA_PER_MM * vertex_areas(head.vertices, head.skin) * stiffness

        self.sphere_samples = np.flatnonzero(to_samples @ lattice.fade > FULLY_SIMULATED)  # those that collide
        self.is_outer = index_mask(self.sphere_samples, len(self.rest_samples)) & (to_samples @ head.outer > 0.5)
        self.outer_samples = np.flatnonzero(self.is_outer)  # of those, the ones that show
        reference_normals = unit_vectors(to_samples @ vertex_normals(contact.reference_pose, head.skin))
        self.medial_radii = _medial_radii(to_samples @ contact.reference_pose, reference_normals)  # (S,)
        self.sphere_radii = np.clip(self.medial_radii, MIN_SPHERE_RADIUS_MM, MAX_SPHERE_RADIUS_MM)  # (S,)

        # In the broad phase, the most central sphere of each cell is tested for all those in the cell.
        cell = np.unique(self.sample_cells[self.sphere_samples], return_inverse=True)[1]
        central = _most_central_points(self.rest_samples[self.sphere_samples], cell)
        self.broad_phase_samples = self.sphere_samples[central]
        self.broad_phase_row_of_sphere = cell
        self.broad_phase_margin_mm = lattice.size + MAX_SPHERE_RADIUS_MM

    @per_thread
    def embedded_points(self) -> EmbeddedPoints:
        """The samples and then the vertices, on the tissue's device."""
        lattice = self.tissue.lattice
        cells = np.r_[self.sample_cells, lattice.vertex_cell]
        trilinear = lattice.weights(np.r_[self.rest_samples, self.head.vertices], cells)
        weights = np.zeros((len(cells), CORNERS), np.float32)
        weights[cells >= 0] = trilinear.data.reshape(-1, CORNERS)
        weights[len(self.rest_samples) :] *= lattice.fade[:, None]
        points = EmbeddedPoints()
        points.nodes = wp.array(lattice.cells[cells], dtype=int, device=self.tissue.device)
        points.weights = wp.array(weights, dtype=float, device=self.tissue.device)
        return points

    @per_thread
    def kept_regions(self) -> dict[frozenset[int], Any]:
        """For `regions.region_of`, with the last used at the end."""
        return {}


class UntouchedPose:
    """The face as it would be with no collider: its skin (V, 3) and its jaw, and what follows from them."""

    def __init__(self, model: TouchModel, skin: np.ndarray, jaw: Transform) -> None:
        self._model = model
        self.skin = skin.astype(np.float32)
        self.jaw = jaw
        to_samples = model.tissue.lattice.flesh.skin_weights
        self.samples = (to_samples @ skin).astype(np.float32)  # (S, 3)
        self.normals = unit_vectors(to_samples @ vertex_normals(skin, model.head.skin)).astype(np.float32)
        central = np.ascontiguousarray(self.samples.take(model.broad_phase_samples, axis=0).T)
        self.aabb = central.min(axis=1), central.max(axis=1)  # to within a cell
        self._unpushed: UntouchedPose | None = None

    def with_jaw_shifted(self, shift: np.ndarray) -> "UntouchedPose":
        """Return the pose with its jaw pushed by a shift (J,) of `JawShapes`. The flesh keeps its elasticity."""
        if not shift.any():
            return self
        shapes = self._model.jaw_shapes
        pushed = copy(self)
        pushed._unpushed = self
        pushed.skin = self.skin + np.tensordot(shift.astype(np.float32), shapes.directions, 1)
        pushed.samples = self.samples + np.tensordot(shift.astype(np.float32), shapes.sample_directions, 1)
        markers = self._model.head.jaw
        pushed.jaw = markers.motion(pushed.skin) @ markers.motion(self.skin).inverse() @ self.jaw
        return pushed

    @cached_property
    def nodes(self) -> np.ndarray:
        """The lattice's nodes (N, 3), fitted to the skin."""
        return self._unpushed.nodes if self._unpushed else self._model.tissue.fit(self.skin, self.jaw)

    def min_clearances(self, samples: np.ndarray) -> np.ndarray:
        """Return the least distance (N,) from the rigid parts to which some samples may be squeezed, in mm."""
        if self._unpushed:
            return self._unpushed.min_clearances(samples)
        clearances = self._model.rigid_sdf.clearance(self.samples.take(samples, axis=0), self.jaw)[0]
        squeezed = np.clip(MIN_DEPTH_SHARE * clearances, *MIN_DEPTH_RANGE_MM)
        return np.minimum(clearances, np.where(self._model.is_outer[samples], squeezed, 0))


def _medial_radii(points: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Return the radius (S,) of the largest ball of flesh that touches the skin from within at each point (S, 3).

    This is the shrinking-ball method [Ma2012]: a ball shrinks until it passes through the point that is deepest in it.
    """
    tree = cKDTree(points)
    radii = np.full(len(points), MAX_MEDIAL_RADIUS_MM)
    for _ in range(_SHRINKING_ROUNDS):
        distances, deepest = tree.query(points - radii[:, None] * normals)
        chords = points - points[deepest]
        depths = row_dots(chords, normals)
        shrinks = (distances < MEDIAL_BALL_TOLERANCE * radii) & (depths > 0)
        radii[shrinks] = row_dots(chords, chords)[shrinks] / (2 * depths[shrinks])
    return radii.astype(np.float32)


def _most_central_points(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return, for each label, the index of the point (N, 3) that is nearest to the mean of those with that label."""
    means = cluster_means(labels, np.ones(len(labels)))[0] @ points
    order = np.lexsort((row_norms(points - means[labels]), labels))
    firsts = np.flatnonzero(np.diff(labels[order], prepend=-1))
    return order[firsts]
