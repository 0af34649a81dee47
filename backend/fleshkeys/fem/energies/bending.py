"""The skin's bending energy [Bouaziz2014]: the Laplacian at each point keeps its length, and so the mean curvature.

The Laplacian is the uniform one: a point's offset from the mean of its neighbours. Unlike the cotangent Laplacian, it
is well behaved on any triangles, manifold or not.
"""

from typing import Any, no_type_check

import numpy as np
from scipy import sparse

from fleshkeys.fem.embedding import Embedding
from fleshkeys.fem.solver import EnergyState, EnergyTerm
from fleshkeys.geometry.mesh import adjacency_matrix, row_norms, unique_edges, vertex_areas
from fleshkeys.runtime.warp_setup import record_launch, to_warp, wp


@wp.kernel
@no_type_check
def _add_energy_and_gradient(
    laplacians: wp.array[wp.vec3],
    stiffness: wp.array[float],
    target_lengths: wp.array[float],
    gradient: wp.array[wp.vec3],
    energy: wp.array[wp.float64],
) -> None:
    """E = k |Lx - R Lx₀|² / 2. The best rotation R aligns Lx₀ with Lx, which leaves the difference of their lengths."""
    p = wp.tid()
    error = wp.length(laplacians[p]) - target_lengths[p]
    wp.atomic_add(energy, 0, wp.float64(0.5 * stiffness[p] * error * error))
    gradient[p] += stiffness[p] * error * wp.normalize(laplacians[p])


@wp.kernel
@no_type_check
def _compute_lengths(laplacians: wp.array[wp.vec3], lengths: wp.array[float]) -> None:
    lengths[wp.tid()] = wp.length(laplacians[wp.tid()])


class BendingEnergy:
    """A thin shell on points at `rest` (P, 3). `rigidity` is its flexural rigidity in kPa·mm³, one value or (P,).

    A one-ring with a radius below `finest` mm is treated as if it had that radius, which bounds its stiffness.
    """

    def __init__(
        self, rest: np.ndarray, triangles: np.ndarray, rigidity: np.ndarray | float, finest: float, device: str = "cpu"
    ) -> None:
        self.device = device
        edges = unique_edges(triangles)
        adjacency = adjacency_matrix(edges, len(rest))
        degree = np.asarray(adjacency.sum(axis=1)).ravel()
        inverse_degree = 1 / np.maximum(degree, 1)
        laplacian = sparse.diags((degree > 0).astype(float)) - sparse.diags(inverse_degree) @ adjacency
        self._laplacian = Embedding(laplacian, device)

        # The offset from the mean of a ring of radius r is r² / 4 times the Laplace-Beltrami operator.
        edge_lengths_sq = row_norms(rest[edges[:, 0]] - rest[edges[:, 1]]) ** 2
        ring_radius_sq = inverse_degree * (adjacency_matrix(edges, len(rest), edge_lengths_sq) @ np.ones(len(rest)))
        offset_to_curvature = 4 / np.maximum(ring_radius_sq, finest**2)
        self._stiffness = rigidity * vertex_areas(rest, triangles) * offset_to_curvature**2
        self._device_stiffness = to_warp(self._stiffness, float, device)

    def stiffness_matrix(self) -> sparse.csr_matrix:
        """Return the constant matrix (P, P): a bi-Laplacian."""
        return self._laplacian.project_stiffness(sparse.diags(self._stiffness))

    def record_energy(self, points: Any) -> tuple[list[wp.Launch], EnergyTerm]:
        """Return the launches that measure the pose in a device array (P,), and the energy that is then zero at it."""
        launches, laplacians = self._laplacian.record(points)
        target_lengths = wp.empty(len(points), dtype=float, device=self.device)
        launches += record_launch(_compute_lengths, len(points), laplacians, target_lengths)

        def term(state: EnergyState) -> list[wp.Launch]:
            inputs = state.x, self._device_stiffness, target_lengths
            return record_launch(_add_energy_and_gradient, len(points), *inputs, state.gradient, state.energy)

        return launches, self._laplacian.embed_terms(term)
