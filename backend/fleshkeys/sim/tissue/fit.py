"""The fit of the lattice to a pose: passive tissue follows the skin's samples over rigid bones, by one linear solve.

Only `write_inputs` reads the vertices. The cost of the rest is set by the lattice alone.
"""

from typing import Any, no_type_check

import numpy as np
from scipy import sparse

from fleshkeys.anatomy.attachments import BoneAttachments
from fleshkeys.anatomy.lattice import Lattice
from fleshkeys.fem.embedding import Embedding
from fleshkeys.fem.hexahedra import HexElements
from fleshkeys.fem.linear_solvers.sparse_cholesky import SparseCholesky
from fleshkeys.fem.vector_ops import gather, record_sum
from fleshkeys.geometry.transform import Transform
from fleshkeys.runtime.cpu_launch import launch_on_cpu
from fleshkeys.runtime.launch_graph import LaunchGraph
from fleshkeys.runtime.per_thread import per_thread
from fleshkeys.runtime.warp_setup import csr_to_warp, record_launch, to_warp, wp
from fleshkeys.sim.parameters import (
    BONE_NORMAL_SPRING_KPA_PER_MM,
    BONE_SLIDING_FRACTION,
    FIT_SPRING_KPA_PER_MM,
    MIN_FIT_FILL,
    SHEAR_MODULUS_KPA,
)
from fleshkeys.sim.tissue.body import TRANSFORM_ROWS, transform_rows, turn_normal

IDENTITY = Transform()


@wp.kernel
@no_type_check
def _sample_motion(
    pose: wp.array[wp.vec3],
    motion: wp.array[wp.vec3],
    row_starts: wp.array[int],
    vertices: wp.array[int],
    weights: wp.array[float],
    rest: wp.array[wp.vec3],
) -> None:
    s = wp.tid()
    motion[s] = gather(vertices, weights, pose, row_starts[s], row_starts[s + 1]) - rest[s]


@wp.kernel
@no_type_check
def _move_attachments(
    points: wp.array[wp.vec3],
    normals: wp.array[wp.vec3],
    on_jaw: wp.array[int],
    bones: wp.array[wp.vec3],
    motion: wp.array[wp.vec3],
) -> None:
    """Turn the `motion` of the skin above each attachment into its own: its bone's, and a slide toward the skin's."""
    b = wp.tid()
    row = wp.where(on_jaw[b] != 0, 0, TRANSFORM_ROWS)
    linear = wp.matrix_from_rows(bones[row], bones[row + 1], bones[row + 2])
    bone_motion = linear * points[b] + bones[row + 3] - points[b]
    normal = turn_normal(normals[b], bones, float(on_jaw[b]))
    relative_motion = motion[b] - bone_motion
    motion[b] = bone_motion + BONE_SLIDING_FRACTION * (relative_motion - normal * wp.dot(relative_motion, normal))


class LatticeFit:
    """The tissue of the fit is uniform and has no volume term. `rest` (V, 3) is the neutral.

    Its inputs are `input_rows` of vec3: the `transform_rows` of the jaw and the cranium, then each sample's motion.
    """

    def __init__(
        self,
        lattice: Lattice,
        rest: np.ndarray,
        sample_embedding: sparse.csr_matrix,
        bone: BoneAttachments,
        grid_coordinates: np.ndarray,
    ) -> None:
        flesh = lattice.flesh
        self.input_rows = 2 * TRANSFORM_ROWS + len(flesh.area)
        self._bone = bone
        self._rest_nodes = lattice.nodes.astype(np.float32)
        self._rest_samples = to_warp(flesh.skin_weights @ rest, wp.vec3)
        self._sample_weights = csr_to_warp(sparse.csr_matrix(flesh.skin_weights))

        # (N, S) and (N, B): from the motions of the samples and of the attachments to forces on the nodes.
        bone_embedding = lattice.weights(bone.points, bone.cell)
        skin_forces = sample_embedding.T @ sparse.diags(FIT_SPRING_KPA_PER_MM * flesh.area)
        bone_forces = bone_embedding.T @ sparse.diags(BONE_NORMAL_SPRING_KPA_PER_MM * bone.area)
        self._skin_forces = sparse.csr_matrix(skin_forces, dtype=np.float32)
        self._bone_forces = sparse.csr_matrix(bone_forces, dtype=np.float32)

        volume = np.maximum(lattice.fill, MIN_FIT_FILL) * lattice.size**3
        elements = HexElements(lattice.cells, lattice.size, volume, SHEAR_MODULUS_KPA, 0, 0)
        matrix = elements.stiffness_matrix() + skin_forces @ sample_embedding + bone_forces @ bone_embedding
        self._factor = SparseCholesky(matrix, "cpu", grid_coordinates)

    def __call__(self, pose: np.ndarray, jaw: Transform, cranium: Transform = IDENTITY) -> np.ndarray:
        """Return the nodes (N, 3) that follow the skin of a pose (V, 3) and the bones. It runs on the CPU."""
        inputs, graph, nodes = self._on_cpu
        self.write_inputs(inputs, pose, jaw, cranium)
        graph.run()
        return nodes.copy()

    def write_inputs(self, inputs: np.ndarray, pose: np.ndarray, jaw: Transform, cranium: Transform = IDENTITY) -> None:
        """Fill the float32 `inputs` (input_rows, 3) for a pose (V, 3)."""
        inputs[:TRANSFORM_ROWS] = transform_rows(jaw)
        inputs[TRANSFORM_ROWS : 2 * TRANSFORM_ROWS] = transform_rows(cranium)
        motion = inputs[2 * TRANSFORM_ROWS :]
        vertices = np.ascontiguousarray(pose, np.float32)
        sampling = [*self._sample_weights, self._rest_samples]
        launch_on_cpu(_sample_motion, len(self._rest_samples), vertices, motion, *sampling)

    def record(self, inputs: Any, device: str) -> tuple[list[wp.Launch], Any]:
        """Return the launches of the fit to a device array that starts with its inputs, and the nodes (N,)."""
        bone = self._bone
        sample_motion = inputs[2 * TRANSFORM_ROWS : self.input_rows]
        launches, bone_motion = Embedding(bone.samples_above, device).record(sample_motion)
        rest_state = to_warp(bone.points, wp.vec3, device), to_warp(bone.normals, wp.vec3, device)
        on_jaw = to_warp(bone.on_jaw, int, device)
        launches += record_launch(_move_attachments, len(on_jaw), *rest_state, on_jaw, inputs, bone_motion)

        from_skin, forces = Embedding(self._skin_forces, device).record(sample_motion)
        from_bone, bone_forces = Embedding(self._bone_forces, device).record(bone_motion)
        launches += from_skin + from_bone + record_sum(forces, 1.0, bone_forces, forces)

        solve, displacement = self._factor.on_device(device).record_solve(forces)
        nodes = wp.empty_like(forces)
        rest_nodes = to_warp(self._rest_nodes, wp.vec3, device)
        return launches + solve + record_sum(rest_nodes, 1.0, displacement, nodes), nodes

    @per_thread
    def _on_cpu(self) -> tuple[np.ndarray, LaunchGraph, np.ndarray]:
        inputs = np.zeros((self.input_rows, 3), np.float32)
        launches, nodes = self.record(to_warp(inputs, wp.vec3), "cpu")
        return inputs, LaunchGraph(launches), nodes.numpy()
