"""Constant forces: weight, wind and inertia."""

from typing import no_type_check

import numpy as np

from fleshkeys.physics.runtime import on_device, recorded, wp
from fleshkeys.physics.solver import State, Term


@wp.kernel
@no_type_check
def _forces(
    x: wp.array[wp.vec3],
    forces: wp.array[wp.vec3],
    origins: wp.array[wp.vec3],
    gradient: wp.array[wp.vec3],
    energy: wp.array[wp.float64],
) -> None:
    """-f·(x - origin)."""
    p = wp.tid()
    wp.atomic_add(energy, 0, wp.float64(-wp.dot(forces[p], x[p] - origins[p])))
    gradient[p] -= forces[p]


def loads(forces: np.ndarray, origins: np.ndarray, device: str = "cpu") -> Term:
    """A force (N, 3) in mN on each point. Work is counted from nearby origins (N, 3), to keep its precision."""
    arrays = [on_device(values, wp.vec3, device) for values in (forces, origins)]

    def term(state: State) -> list[wp.Launch]:
        return recorded(_forces, len(forces), state.x, *arrays, state.gradient, state.energy)

    return term
