"""Buckling of a compressed thin plate on an elastic foundation, which makes wrinkles.

It is a Föppl-von Kármán plate whose only unknown is its height w. The solver works on vec3, so w is the first
coordinate of each point, and the other two are unused.
"""

from typing import Any, no_type_check

import numpy as np
from scipy import sparse

from fleshkeys.fem.embedding import Embedding
from fleshkeys.fem.solver import EnergyState, EnergyTerm
from fleshkeys.runtime.warp_setup import csr_to_warp, record_launch, to_warp, wp


@wp.kernel
@no_type_check
def _add_membrane_energy(
    height_gradients: wp.array[wp.vec3],
    stiffness: wp.array[float],
    compression: wp.array[wp.mat22],
    gradient: wp.array[wp.vec3],
    energy: wp.array[wp.float64],
) -> None:
    """E = k (|s|⁴ / 4 - sᵀ C s), for a triangle's slope s = ∇w and its compressive strain C."""
    t = wp.tid()
    slope = wp.vec2(height_gradients[2 * t][0], height_gradients[2 * t + 1][0])
    compression_slope = compression[t] * slope
    slope_sq = wp.length_sq(slope)
    density = 0.25 * slope_sq * slope_sq - wp.dot(slope, compression_slope)
    wp.atomic_add(energy, 0, wp.float64(stiffness[t] * density))
    derivative = stiffness[t] * (slope_sq * slope - 2.0 * compression_slope)
    gradient[2 * t] += wp.vec3(derivative[0], 0.0, 0.0)
    gradient[2 * t + 1] += wp.vec3(derivative[1], 0.0, 0.0)


@wp.kernel
@no_type_check
def _add_foundation_energy(
    row_starts: wp.array[int],
    columns: wp.array[int],
    values: wp.array[float],
    x: wp.array[wp.vec3],
    gradient: wp.array[wp.vec3],
    energy: wp.array[wp.float64],
) -> None:
    """E = wᵀ B w / 2, for the CSR matrix B."""
    p = wp.tid()
    derivative = wp.float64(0.0)
    for k in range(row_starts[p], row_starts[p + 1]):
        derivative += wp.float64(values[k]) * wp.float64(x[columns[k]][0])
    wp.atomic_add(energy, 0, derivative * wp.float64(0.5 * x[p][0]))
    gradient[p] += wp.vec3(float(derivative), 0.0, 0.0)


class BucklingEnergy:
    """A plate of P points and T triangles.

    bed: (P, P) the stiffness matrix of the foundation and of the plate's bending.
    slopes: (2 T, P) the gradient operator, from heights to each triangle's slope.
    stiffness: (T,) each triangle's membrane stiffness times its area.
    """

    def __init__(
        self, bed: sparse.csr_matrix, slopes: sparse.csr_matrix, stiffness: np.ndarray, device: str = "cpu"
    ) -> None:
        self._device = device
        self._foundation = csr_to_warp(bed, device)
        self._gradient_operator = Embedding(slopes, device)
        self._stiffness = to_warp(stiffness, float, device)

    def energy_term(self, compressive_strain: Any) -> EnergyTerm:
        """Return the energy under a strain (T, 2, 2), which is positive where compressed."""
        compression = to_warp(compressive_strain, wp.mat22, self._device)

        def membrane_on_slopes(state: EnergyState) -> list[wp.Launch]:
            inputs = state.x, self._stiffness, compression
            return record_launch(_add_membrane_energy, len(compressive_strain), *inputs, state.gradient, state.energy)

        membrane = self._gradient_operator.embed_terms(membrane_on_slopes)

        def term(state: EnergyState) -> list[wp.Launch]:
            inputs = *self._foundation, state.x
            foundation = record_launch(_add_foundation_energy, len(state.x), *inputs, state.gradient, state.energy)
            return membrane(state) + foundation

        return term
