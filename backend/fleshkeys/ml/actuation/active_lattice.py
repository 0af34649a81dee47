"""A soft body's hexahedral mesh at one resolution, with actuated elements and spring attachments to the bones.

The energy is shape targeting alone [Yang2022, Eq. 6]. Flesh is attached to bone only where the examples do not slide
it, and an element's own actuation keeps or changes its volume.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from fleshkeys.anatomy.lattice import Lattice
from fleshkeys.fem.adjoint import ActuatedBody
from fleshkeys.fem.embedding import Embedding
from fleshkeys.fem.hexahedra import HexElements
from fleshkeys.fem.linear_solvers.sparse_cholesky import SparseCholesky
from fleshkeys.geometry.mesh import component_labels, vertex_areas
from fleshkeys.ml.actuation import parameters
from fleshkeys.ml.actuation.bone_network import rigid_displacements
from fleshkeys.ml.actuation.soft_body import FIXED_BONE, Attachments, SoftBody
from fleshkeys.sim.tissue.model import DENSITY_KG_PER_MM3, SHEAR_MODULUS_KPA


class ActiveLattice:
    """C cubic elements of `cell_size` mm on N nodes, with P attachments.

    `principal_motions` (Z, V, 3) are the body's motions for one standard deviation of each number of the code.
    """

    def __init__(self, soft_body: SoftBody, cell_size: float, principal_motions: np.ndarray, device: str) -> None:
        lattice, attachments = soft_body.discretise(cell_size)
        attachments = _anchor_loose_pieces(attachments, lattice)
        self.soft_body = soft_body
        self.cell_size = cell_size
        self.lattice = lattice
        self.attachments = attachments
        self.pivots = np.array([bone.rest.mean(axis=0) if len(bone.rest) else np.zeros(3) for bone in soft_body.bones])
        corner_masses = np.repeat(DENSITY_KG_PER_MM3 * lattice.fill * cell_size**3 / 8, 8)
        self.node_masses = np.bincount(lattice.cells.ravel(), corner_masses)  # (N,) kg

        at_skin = lattice.flesh.skin_weights @ field_coordinate_offsets(soft_body, principal_motions)
        offsets = lattice.cell_means(at_skin[lattice.flesh.nearest])
        self.field_coordinates = (np.pad(lattice.centres, ((0, 0), (0, 1))) + offsets).astype(np.float32)  # (C, 4)

        self._skin_weights = lattice.weights(soft_body.vertices, lattice.vertex_cell)
        self.skin_embedding = (sparse.diags(lattice.fade) @ self._skin_weights).astype(np.float32).tocsr()  # (V, N)
        areas = vertex_areas(soft_body.vertices, soft_body.skin) * (lattice.vertex_cell >= 0)
        # By the root of its area, so that finely meshed skin, as of the lids, counts for more.
        self._drag_stiffness = parameters.DRAG_STIFFNESS_KPA_PER_MM * np.sqrt(areas * areas[areas > 0].mean())

        volumes = np.maximum(lattice.fill, parameters.MIN_CELL_FILL) * cell_size**3
        self._elements = HexElements(lattice.cells, cell_size, volumes, SHEAR_MODULUS_KPA, 0, 0.0, device)
        self._to_modes = self._elements.mode_matrix()[0]
        self.attachment_embedding = Embedding(lattice.weights(attachments.points, attachments.cell), device)
        self._attachment_stiffness = parameters.ATTACHMENT_STIFFNESS_KPA_PER_MM * attachments.area
        if soft_body.slides_over_bones:
            self._attachment_stiffness *= self._sliding_factors(principal_motions)
        self.body = ActuatedBody(lattice.nodes, self._elements, self.attachment_embedding, self._attachment_stiffness)

    def attachment_displacements(self, bone_motions: np.ndarray) -> np.ndarray:
        """Return how far (..., P, 3) the bones' motions (..., bones, 6) move the attachments."""
        bone = self.attachments.bone
        arms = (self.attachments.points - self.pivots[bone]).astype(np.float32)
        return rigid_displacements(bone_motions[..., bone, :], arms, np) * (bone != FIXED_BONE)[:, None]

    def target_actuations(self, motions: np.ndarray) -> np.ndarray:
        """Return the actuations (M, C, 3, 7) that are free of stress once the skin is dragged by motions (M, V, 3).

        This is [Srinivasan2021, Sec. 5.1]. Each keeps its rotation, which costs no energy, so the actuation of a sum of
        motions is the sum of theirs.
        """
        return np.array([self._stress_free_actuation(at_nodes) for at_nodes in self._dragged_nodes(motions)])

    def linear_part(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return what makes weights (K,) of the body's shapes an equilibrium that is free of stress.

        That is an actuation (C, 3, 7), the attachments' displacements (P, 3), and the skin's detail (V, 3): the part of
        the motion that is too fine for these cells.
        """
        weights = weights.astype(np.float32)
        at_nodes = np.tensordot(weights, self._shape_nodes, 1)
        detail = np.tensordot(weights, self.soft_body.deltas, 1) - self.skin_embedding @ at_nodes
        return self._stress_free_actuation(at_nodes), self.attachment_embedding.weights @ at_nodes, detail

    @cached_property
    def _shape_nodes(self) -> np.ndarray:
        return self._dragged_nodes(self.soft_body.deltas)

    def _dragged_nodes(self, motions: np.ndarray) -> np.ndarray:
        """Return the nodes' displacements (M, N, 3) once the skin is dragged by the motions (M, V, 3)."""
        dragged = self._drag_skin(motions, parameters.DRAG_ATTACHMENT_FACTOR * self._attachment_stiffness)
        return np.array([at_nodes for at_nodes, _ in dragged], np.float32)

    def _stress_free_actuation(self, at_nodes: np.ndarray) -> np.ndarray:
        return (self._to_modes @ at_nodes).reshape(-1, 7, 3).swapaxes(1, 2)

    def _sliding_factors(self, motions: np.ndarray) -> np.ndarray:
        """Return factors (P,) that soften the attachments where the motions (Z, V, 3) slide the flesh over the bone."""
        dragged = self._drag_skin(motions, self._attachment_stiffness)
        slips = [self.attachment_embedding(at_nodes) - at_bones for at_nodes, at_bones in dragged]
        factors = (1 + np.square(slips).sum(axis=(0, 2)) / parameters.SLIP_MM**2) ** -2
        return np.maximum(factors, parameters.MIN_ATTACHMENT_FRACTION)

    def _drag_skin(self, motions: np.ndarray, attachment_stiffness: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Solve linear elasticity with springs from the skin to each of the motions (M, V, 3).

        Returns for each the displacements of the nodes (N, 3), and of the bones at the attachments (P, 3).
        """
        attachments = self.attachments
        attachment_weights = self.attachment_embedding.weights
        skin_springs = self._skin_weights.T @ sparse.diags(self._drag_stiffness)
        bone_springs = attachment_weights.T @ sparse.diags(attachment_stiffness)
        matrix = (
            self._elements.stiffness_matrix() + skin_springs @ self._skin_weights + bone_springs @ attachment_weights
        )
        grid_indices = np.rint(self.lattice.nodes / self.cell_size).astype(int)
        factor = SparseCholesky(matrix, self._elements.device, grid_indices)
        results = []
        for motion in motions:
            at_bones = np.zeros_like(attachments.points)
            for index, bone in enumerate(self.soft_body.bones):
                on_bone = attachments.bone == index
                points = attachments.points[on_bone]
                at_bones[on_bone] = bone.motion(self.soft_body.vertices + motion)(points) - points
            results.append((factor.solve(skin_springs @ motion + bone_springs @ at_bones), at_bones))
        return results


def field_coordinate_offsets(soft_body: SoftBody, principal_motions: np.ndarray) -> np.ndarray:
    """Return what is added (V, 4) to each vertex's position, for its coordinates in a neural field's domain."""
    separation = soft_body.intersection_free_pose - soft_body.vertices
    rms_motion = np.sqrt(np.einsum("zvd,zvd->v", principal_motions, principal_motions))
    return np.c_[parameters.SEPARATION_GAIN * separation, parameters.MOTION_COORDINATE_GAIN * rms_motion]


def _anchor_loose_pieces(attachments: Attachments, lattice: Lattice) -> Attachments:
    """Add weak fixed attachments to flesh that no bone reaches, such as an ear that the lattice has cut off."""
    cells = lattice.cells
    links = np.c_[np.repeat(cells[:, 0], 8), cells.ravel()]
    piece = component_labels(links, cells.max() + 1)[cells[:, 0]]
    loose = np.flatnonzero(~np.isin(piece, piece[attachments.cell]))
    return Attachments(
        points=np.concatenate([attachments.points, lattice.centres[loose]]),
        cell=np.concatenate([attachments.cell, loose]),
        area=np.concatenate([attachments.area, np.ones(len(loose))]),
        bone=np.concatenate([attachments.bone, np.full(len(loose), FIXED_BONE)]),
    )
