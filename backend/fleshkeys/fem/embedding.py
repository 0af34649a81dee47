"""Embedded points: fixed linear combinations of the nodes, through which energies on skin and bone act on a lattice."""

from typing import Any, no_type_check

import numpy as np
from scipy import sparse

from fleshkeys.fem.solver import EnergyState, EnergyTerm
from fleshkeys.fem.vector_ops import gather, scatter
from fleshkeys.runtime.warp_setup import csr_to_warp, record_launch, wp


@wp.kernel
@no_type_check
def _multiply(
    row_starts: wp.array[int],
    nodes: wp.array[int],
    weights: wp.array[float],
    x: wp.array[wp.vec3],
    points: wp.array[wp.vec3],
) -> None:
    """Set points = W x for the CSR matrix W."""
    p = wp.tid()
    points[p] = gather(nodes, weights, x, row_starts[p], row_starts[p + 1])


@wp.kernel
@no_type_check
def _interpolate(
    row_starts: wp.array[int],
    nodes: wp.array[int],
    weights: wp.array[float],
    x: wp.array[wp.vec3],
    points: wp.array[wp.vec3],
    point_gradient: wp.array[wp.vec3],
) -> None:
    """Set points = W x for the CSR matrix W, and zero their gradient."""
    p = wp.tid()
    points[p] = gather(nodes, weights, x, row_starts[p], row_starts[p + 1])
    point_gradient[p] = wp.vec3(0.0)


@wp.kernel
@no_type_check
def _scatter_gradient(
    row_starts: wp.array[int],
    nodes: wp.array[int],
    weights: wp.array[float],
    point_gradient: wp.array[wp.vec3],
    gradient: wp.array[wp.vec3],
) -> None:
    """Add Wᵀ times the points' gradient to the nodes' gradient: the chain rule."""
    p = wp.tid()
    scatter(nodes, weights, gradient, row_starts[p], row_starts[p + 1], point_gradient[p])


class Embedding:
    """P points given by sparse `weights` W (P, N) on the nodes: trilinear interpolation, or any other linear map."""

    def __init__(self, weights: sparse.spmatrix, device: str = "cpu") -> None:
        self.device = device
        self.weights = sparse.csr_matrix(weights, dtype=np.float32)
        self._device_weights = csr_to_warp(self.weights, device)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the points (P, 3) for the nodes x (N, 3)."""
        return self.weights @ np.asarray(x, np.float32)

    def record(self, x: Any) -> tuple[list[wp.Launch], Any]:
        """Return the launch that finds the points for the device array of nodes x (N,), and their array (P,)."""
        points = wp.empty(self.weights.shape[0], dtype=wp.vec3, device=self.device)
        return record_launch(_multiply, len(points), *self._device_weights, x, points), points

    def subset(self, points: np.ndarray, nodes: np.ndarray) -> "Embedding":
        """Return the embedding of some of the points in some of the nodes. Both are arrays of indices."""
        return Embedding(self.weights[points][:, nodes], self.device)

    def project_stiffness(self, on_points: sparse.spmatrix) -> sparse.csr_matrix:
        """Return Wᵀ K W (N, N), for a stiffness matrix K (P, P) on the points."""
        return (self.weights.T @ on_points @ self.weights).tocsr()

    def embed_terms(self, *terms: EnergyTerm) -> EnergyTerm:
        """Return the sum of energy terms on the points as one term on the nodes."""
        count = self.weights.shape[0]

        def term(state: EnergyState) -> list[wp.Launch]:
            points = wp.empty(count, dtype=wp.vec3, device=state.x.device)
            point_gradient = wp.empty(count, dtype=wp.vec3, device=state.x.device)
            point_state = EnergyState(points, point_gradient, state.energy)
            launches = record_launch(_interpolate, count, *self._device_weights, state.x, points, point_gradient)
            for point_term in terms:
                launches += point_term(point_state)
            launches += record_launch(_scatter_gradient, count, *self._device_weights, point_gradient, state.gradient)
            return launches

        return term
