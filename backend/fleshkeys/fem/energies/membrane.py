"""The skin's membrane energy: the triangle strain of [Bouaziz2014], with a shape target as in [Klar2020]."""

from typing import Any, no_type_check

import numpy as np
from scipy import sparse

from fleshkeys.fem.parameters import SLIVER_AREA_FRACTION
from fleshkeys.fem.solver import EnergyState, EnergyTerm
from fleshkeys.geometry.mesh import area_normals, row_dots, row_norms, unit_vectors
from fleshkeys.runtime.warp_setup import record_launch, to_warp, wp

MIN_DETERMINANT = 1e-8  # keeps the stretch of a collapsed triangle invertible

mat32 = wp.types.matrix(shape=(3, 2), dtype=float)


@wp.func
@no_type_check
def _deformation_gradient(x: wp.array[wp.vec3], corners: wp.vec3i, rest_inverse: wp.mat22) -> mat32:
    """Return F = Ds Dm⁻¹, where the columns of Ds are two of the triangle's edges."""
    return wp.matrix_from_cols(x[corners[1]] - x[corners[0]], x[corners[2]] - x[corners[0]]) * rest_inverse


@wp.func
@no_type_check
def _matrix_sqrt(c: wp.mat22) -> wp.mat22:
    """Return √C = (C + √det C · I) / √(tr C + 2 √det C), for a symmetric positive semi-definite C."""
    sqrt_determinant = wp.sqrt(wp.max(wp.determinant(c), MIN_DETERMINANT))
    return (c + wp.identity(2, dtype=float) * sqrt_determinant) / wp.sqrt(wp.trace(c) + 2.0 * sqrt_determinant)


@wp.kernel
@no_type_check
def _add_energy_and_gradient(
    x: wp.array[wp.vec3],
    triangles: wp.array[wp.vec3i],
    rest_inverse: wp.array[wp.mat22],
    stiffness: wp.array[float],
    targets: wp.array[wp.mat22],
    gradient: wp.array[wp.vec3],
    energy: wp.array[wp.float64],
) -> None:
    """E = k |F - R A|² for the target stretch A. R = M S⁻¹ is the rotation of M = F A, where S = √(MᵀM)."""
    t = wp.tid()
    corners = triangles[t]
    f = _deformation_gradient(x, corners, rest_inverse[t])
    m = f * targets[t]
    s = _matrix_sqrt(wp.transpose(m) * m)
    residual = f - m * (wp.inverse(s) * targets[t])
    wp.atomic_add(energy, 0, wp.float64(stiffness[t] * wp.ddot(residual, residual)))
    edge_gradients = rest_inverse[t] * wp.transpose(residual) * (2.0 * stiffness[t])
    wp.atomic_add(gradient, corners[1], edge_gradients[0])
    wp.atomic_add(gradient, corners[2], edge_gradients[1])
    wp.atomic_sub(gradient, corners[0], edge_gradients[0] + edge_gradients[1])


@wp.kernel
@no_type_check
def _compute_stretch_tensors(
    x: wp.array[wp.vec3], triangles: wp.array[wp.vec3i], rest_inverse: wp.array[wp.mat22], out: wp.array[wp.mat22]
) -> None:
    t = wp.tid()
    f = _deformation_gradient(x, triangles[t], rest_inverse[t])
    out[t] = _matrix_sqrt(wp.transpose(f) * f)


class MembraneEnergy:
    """A membrane on points at `rest` (P, 3). `modulus`, one value or one a triangle, is μ times thickness, in kPa·mm.

    Slivers are left out: they would be by far the stiffest elements, and they have almost no area. `triangles` (T, 3)
    and `area` (T,) are those of the triangles that are kept.
    """

    def __init__(
        self, rest: np.ndarray, triangles: np.ndarray, modulus: np.ndarray | float, device: str = "cpu"
    ) -> None:
        normals = area_normals(rest, triangles)
        areas = row_norms(normals)
        edge_lengths = row_norms(rest[triangles] - rest[np.roll(triangles, 1, axis=1)])
        kept = areas > SLIVER_AREA_FRACTION * edge_lengths.max(axis=1, initial=0) ** 2

        self.triangles = triangles[kept]
        self.area = areas[kept]
        self.device = device
        self._point_count = len(rest)
        self._stiffness = (modulus * areas)[kept]
        self._rest_inverse = np.linalg.inv(_rest_edge_matrices(rest, self.triangles, normals[kept]))
        self._device_triangles = to_warp(self.triangles, wp.vec3i, device)
        self._device_rest_inverse = to_warp(self._rest_inverse, wp.mat22, device)
        self._device_stiffness = to_warp(self._stiffness, float, device)

    def gradient_operator(self) -> sparse.csr_matrix:
        """Return the matrix (2 T, P) from a scalar field to its gradient, in the axes of the stretch tensors."""
        first_corner = -self._rest_inverse.sum(axis=1, keepdims=True)
        shape_gradients = np.concatenate([first_corner, self._rest_inverse], axis=1)  # (T, 3, 2)
        values = shape_gradients.transpose(0, 2, 1).ravel()
        columns = np.repeat(self.triangles, 2, axis=0).ravel()
        row_starts = np.arange(0, len(values) + 1, 3)
        return sparse.csr_matrix((values, columns, row_starts), shape=(2 * len(self.triangles), self._point_count))

    def stiffness_matrix(self) -> sparse.csr_matrix:
        """Return the constant matrix (P, P): a cotangent Laplacian."""
        gradient = self.gradient_operator()
        return (gradient.T @ sparse.diags(2 * np.repeat(self._stiffness, 2)) @ gradient).tocsr()

    def record_stretch_tensors(self, points: Any) -> tuple[list[wp.Launch], Any]:
        """Return the launch that finds the right stretch tensors √(FᵀF) for points (P,), and their array (T,)."""
        stretches = wp.empty(len(self.triangles), dtype=wp.mat22, device=self.device)
        inputs = points, self._device_triangles, self._device_rest_inverse
        return record_launch(_compute_stretch_tensors, len(self.triangles), *inputs, stretches), stretches

    def energy_term(self, stretches: Any) -> EnergyTerm:
        """Return the energy that is zero at the stretch tensors `stretches` (T, 2, 2)."""
        targets = to_warp(stretches, wp.mat22, self.device)

        def term(state: EnergyState) -> list[wp.Launch]:
            inputs = state.x, self._device_triangles, self._device_rest_inverse, self._device_stiffness, targets
            return record_launch(_add_energy_and_gradient, len(self.triangles), *inputs, state.gradient, state.energy)

        return term


def _rest_edge_matrices(rest: np.ndarray, triangles: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Return Dm (T, 2, 2), whose columns are two edges of each triangle, in orthonormal axes of its plane."""
    edge_1 = rest[triangles[:, 1]] - rest[triangles[:, 0]]
    edge_2 = rest[triangles[:, 2]] - rest[triangles[:, 0]]
    tangent = unit_vectors(edge_1)
    bitangent = np.cross(unit_vectors(normals), tangent)
    entries = [row_dots(edge, axis) for axis in (tangent, bitangent) for edge in (edge_1, edge_2)]
    return np.stack(entries, axis=1).reshape(-1, 2, 2)
