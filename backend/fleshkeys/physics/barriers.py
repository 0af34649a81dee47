"""One-sided springs, which keep points on one side of a plane each. Contact acts on the flesh through these."""

from typing import no_type_check

import numpy as np

from fleshkeys.physics.runtime import on_device, recorded, wp
from fleshkeys.physics.solver import State, Term


@wp.kernel
@no_type_check
def _forces(
    x: wp.array[wp.vec3],
    normals: wp.array[wp.vec3],
    floors: wp.array[float],
    stiffness: wp.array[float],
    gradient: wp.array[wp.vec3],
    energy: wp.array[wp.float64],
) -> None:
    """k max(0, floor - n·x)² / 2."""
    p = wp.tid()
    depth = floors[p] - wp.dot(normals[p], x[p])
    if depth > 0.0:
        wp.atomic_add(energy, 0, wp.float64(0.5 * stiffness[p] * depth * depth))
        gradient[p] -= stiffness[p] * depth * normals[p]


def barriers(normals: np.ndarray, floors: np.ndarray, stiffness: np.ndarray, device: str = "cpu") -> Term:
    """Wants normal·x >= floor of each point: normals (P, 3), floors (P,) and stiffness (P,) in mN/mm."""
    planes = on_device(normals, wp.vec3, device), on_device(floors, float, device), on_device(stiffness, float, device)

    def term(state: State) -> list[wp.Launch]:
        return recorded(_forces, len(floors), state.x, *planes, state.gradient, state.energy)

    return term
