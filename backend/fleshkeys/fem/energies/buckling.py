"""Buckling of a compressed thin plate on an elastic foundation, which makes wrinkles.

It is a Föppl-von Kármán plate whose only unknown is its height w. The solver works on vec3, so each holds the
heights of three points: see `pack_scalars`.
"""

from typing import Any, no_type_check

import numpy as np
from scipy import sparse

from fleshkeys.fem.solver import EnergyState, EnergyTerm
from fleshkeys.fem.vector_ops import as_scalars, gather_scalar64
from fleshkeys.runtime.warp_setup import csr_to_warp, record_launch, to_warp, wp

mat23 = wp.types.matrix(shape=(2, 3), dtype=float)


@wp.kernel
@no_type_check
def _add_membrane_energy(
    heights: wp.array[float],
    triangles: wp.array[wp.vec3i],
    slopes: wp.array[mat23],
    stiffness: wp.array[float],
    compression: wp.array[wp.mat22],
    gradient: wp.array[float],
    energy: wp.array[wp.float64],
) -> None:
    """E = k (|s|⁴ / 4 - sᵀ C s), for a triangle's slope s = ∇w and its compressive strain C."""
    t = wp.tid()
    corners = triangles[t]
    to_slope = slopes[t]
    slope = to_slope * wp.vec3(heights[corners[0]], heights[corners[1]], heights[corners[2]])
    compression_slope = compression[t] * slope
    slope_sq = wp.length_sq(slope)
    density = 0.25 * slope_sq * slope_sq - wp.dot(slope, compression_slope)
    wp.atomic_add(energy, 0, wp.float64(stiffness[t] * density))
    derivative = stiffness[t] * (slope_sq * slope - 2.0 * compression_slope) * to_slope
    for k in range(3):
        wp.atomic_add(gradient, corners[k], derivative[k])


@wp.kernel
@no_type_check
def _add_foundation_energy(
    row_starts: wp.array[int],
    columns: wp.array[int],
    values: wp.array[float],
    heights: wp.array[float],
    gradient: wp.array[float],
    energy: wp.array[wp.float64],
) -> None:
    """E = wᵀ B w / 2, for the CSR matrix B."""
    p = wp.tid()
    derivative = gather_scalar64(columns, values, heights, row_starts[p], row_starts[p + 1])
    wp.atomic_add(energy, 0, derivative * wp.float64(0.5 * heights[p]))
    gradient[p] += float(derivative)


class BucklingEnergy:
    """A plate of P points and T triangles.

    bed: (P, P) the stiffness matrix of the foundation and of the plate's bending.
    slopes: (2 T, P) the gradient operator, from heights to each triangle's slope. A row lists the three corners.
    stiffness: (T,) each triangle's membrane stiffness times its area.
    """

    def __init__(
        self, bed: sparse.csr_matrix, slopes: sparse.csr_matrix, stiffness: np.ndarray, device: str = "cpu"
    ) -> None:
        self._device = device
        self._foundation = csr_to_warp(bed, device)
        self._point_count = bed.shape[0]
        self._triangles = to_warp(slopes.indices.reshape(-1, 6)[:, :3], wp.vec3i, device)
        self._slopes = to_warp(slopes.data, mat23, device)
        self._stiffness = to_warp(stiffness, float, device)

    def energy_term(self, compressive_strain: Any) -> EnergyTerm:
        """Return the energy under a strain (T, 2, 2), which is positive where compressed."""
        compression = to_warp(compressive_strain, wp.mat22, self._device)

        def term(state: EnergyState) -> list[wp.Launch]:
            heights = as_scalars(state.x)
            outputs = as_scalars(state.gradient), state.energy
            triangles = self._triangles, self._slopes, self._stiffness, compression
            return [
                *record_launch(_add_membrane_energy, len(compression), heights, *triangles, *outputs),
                *record_launch(_add_foundation_energy, self._point_count, *self._foundation, heights, *outputs),
            ]

        return term
