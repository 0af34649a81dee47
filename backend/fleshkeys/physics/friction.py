"""Coulomb friction: a spring along a surface that slips once its pull reaches a bound.

The bound comes from the last solve's normal force, as in "Incremental Potential Contact", so that it has an energy.
"""

from typing import no_type_check

import numpy as np

from fleshkeys.physics.runtime import on_device, recorded, wp
from fleshkeys.physics.solver import State, Term


@wp.kernel
@no_type_check
def _forces(
    x: wp.array[wp.vec3],
    places: wp.array[wp.vec3],
    normals: wp.array[wp.vec3],
    stiffness: wp.array[float],
    bounds: wp.array[float],
    gradient: wp.array[wp.vec3],
    energy: wp.array[wp.float64],
) -> None:
    """f (s - f / 2k) for the slip s along the surface, with the pull f = min(k s, bound)."""
    p = wp.tid()
    offset = x[p] - places[p]
    slip = offset - wp.dot(offset, normals[p]) * normals[p]
    pull = wp.min(stiffness[p] * wp.length(slip), bounds[p])
    if pull > 0.0:
        wp.atomic_add(energy, 0, wp.float64(pull * (wp.length(slip) - 0.5 * pull / stiffness[p])))
        gradient[p] += pull * wp.normalize(slip)


def friction(
    places: np.ndarray, normals: np.ndarray, stiffness: np.ndarray, bounds: np.ndarray, device: str = "cpu"
) -> Term:
    """Holds points to places (P, 3) with a stiffness (P,) in mN/mm and a force of at most `bounds` (P,) in mN.

    They are free along their unit normals (P, 3). A zero normal holds in all directions.
    """
    arrays = [on_device(values, wp.vec3, device) for values in (places, normals)]
    arrays += [on_device(values, float, device) for values in (stiffness, bounds)]

    def term(state: State) -> list[wp.Launch]:
        return recorded(_forces, len(places), state.x, *arrays, state.gradient, state.energy)

    return term
