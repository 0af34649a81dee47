"""The potential energy of constant external forces, such as gravity, wind and inertial loads."""

from typing import Any, no_type_check

from fleshkeys.fem.solver import EnergyState, EnergyTerm
from fleshkeys.runtime.warp_setup import record_launch, to_warp, wp


@wp.kernel
@no_type_check
def _add_energy_and_gradient(
    x: wp.array[wp.vec3],
    forces: wp.array[wp.vec3],
    origins: wp.array[wp.vec3],
    gradient: wp.array[wp.vec3],
    energy: wp.array[wp.float64],
) -> None:
    """E = -f · (x - origin)."""
    p = wp.tid()
    wp.atomic_add(energy, 0, wp.float64(-wp.dot(forces[p], x[p] - origins[p])))
    gradient[p] -= forces[p]


def external_force_term(forces: Any, origins: Any, device: str = "cpu") -> EnergyTerm:
    """Return the energy of `forces` (N, 3) in mN. Work is measured from nearby `origins` (N, 3), for precision."""
    inputs = to_warp(forces, wp.vec3, device), to_warp(origins, wp.vec3, device)

    def term(state: EnergyState) -> list[wp.Launch]:
        return record_launch(_add_energy_and_gradient, len(forces), state.x, *inputs, state.gradient, state.energy)

    return term
