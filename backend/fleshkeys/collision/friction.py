"""Coulomb friction as an energy: a tangential spring that sticks, then slips once its force reaches a bound.

The bound is lagged, as in [Li2020]: the caller takes it from the last solve's normal force, so friction has a
potential. That potential is the Huber function of the slip.
"""

from typing import Any, no_type_check

from fleshkeys.fem.solver import EnergyState, EnergyTerm
from fleshkeys.runtime.warp_setup import record_launch, to_warp, wp


@wp.kernel
@no_type_check
def _add_energy_and_gradient(
    x: wp.array[wp.vec3],
    anchors: wp.array[wp.vec3],
    normals: wp.array[wp.vec3],
    stiffness: wp.array[float],
    max_force: wp.array[float],
    gradient: wp.array[wp.vec3],
    energy: wp.array[wp.float64],
) -> None:
    """E = f (s - f / 2k), for the tangential slip s and the friction force f = min(k s, max_force)."""
    p = wp.tid()
    offset = x[p] - anchors[p]
    slip = offset - wp.dot(offset, normals[p]) * normals[p]
    force = wp.min(stiffness[p] * wp.length(slip), max_force[p])
    if force > 0.0:
        wp.atomic_add(energy, 0, wp.float64(force * (wp.length(slip) - 0.5 * force / stiffness[p])))
        gradient[p] += force * wp.normalize(slip)


def friction_term(places: Any, normals: Any, stiffness: Any, bounds: Any, device: str = "cpu") -> EnergyTerm:
    """Return the friction that holds points to the anchors `places` (P, 3).

    `stiffness` (P,) is in mN/mm. `bounds` (P,) is the largest force in mN: the friction coefficient times the normal
    force. Points are free along their unit `normals` (P, 3), and a zero normal holds a point in all directions.
    """
    inputs = (
        to_warp(places, wp.vec3, device),
        to_warp(normals, wp.vec3, device),
        to_warp(stiffness, float, device),
        to_warp(bounds, float, device),
    )

    def term(state: EnergyState) -> list[wp.Launch]:
        return record_launch(_add_energy_and_gradient, len(places), state.x, *inputs, state.gradient, state.energy)

    return term
