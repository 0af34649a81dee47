"""Penalty contact: a one-sided quadratic spring on each point's penetration of a plane.

Unlike a barrier, it has no force until the point has penetrated.
"""

from typing import Any, no_type_check

from fleshkeys.fem.solver import EnergyState, EnergyTerm
from fleshkeys.runtime.warp_setup import record_launch, to_warp, wp


@wp.kernel
@no_type_check
def _add_energy_and_gradient(
    x: wp.array[wp.vec3],
    normals: wp.array[wp.vec3],
    offsets: wp.array[float],
    stiffness: wp.array[float],
    gradient: wp.array[wp.vec3],
    energy: wp.array[wp.float64],
) -> None:
    """E = k max(0, d)² / 2, for the penetration depth d = offset - n · x."""
    p = wp.tid()
    depth = offsets[p] - wp.dot(normals[p], x[p])
    if depth > 0.0:
        wp.atomic_add(energy, 0, wp.float64(0.5 * stiffness[p] * depth * depth))
        gradient[p] -= stiffness[p] * depth * normals[p]


def penalty_contact_term(normals: Any, offsets: Any, stiffness: Any, device: str = "cpu") -> EnergyTerm:
    """Return the penalty on the half-space constraints n · x >= offset, one for each point.

    `normals` (P, 3) are n, `offsets` (P,) are the offsets in mm, and `stiffness` (P,) is in mN/mm.
    """
    inputs = to_warp(normals, wp.vec3, device), to_warp(offsets, float, device), to_warp(stiffness, float, device)

    def term(state: EnergyState) -> list[wp.Launch]:
        return record_launch(_add_energy_and_gradient, len(offsets), state.x, *inputs, state.gradient, state.energy)

    return term
