"""Attachments: zero-length springs from points to targets, as soft Dirichlet conditions [Bouaziz2014].

They hold skin to the sculpted pose, and flesh to bone. A lower tangential stiffness lets flesh slide over the bone.
"""

from typing import Any, no_type_check

import numpy as np
from scipy import sparse

from fleshkeys.fem.parameters import MIN_TANGENTIAL_STIFFNESS_FRACTION
from fleshkeys.fem.solver import EnergyState, EnergyTerm
from fleshkeys.runtime.warp_setup import record_launch, to_warp, wp


@wp.kernel
@no_type_check
def _add_energy_and_gradient(
    x: wp.array[wp.vec3],
    stiffness: wp.array[wp.vec2],
    targets: wp.array[wp.vec3],
    normals: wp.array[wp.vec3],
    gradient: wp.array[wp.vec3],
    energy: wp.array[wp.float64],
) -> None:
    """E = (k_n d_n² + k_t |d_t|²) / 2, for the normal and tangential parts of the offset d from the target."""
    p = wp.tid()
    offset = x[p] - targets[p]
    k_normal = stiffness[p][0]
    k_tangential = stiffness[p][1]
    tension = k_tangential * offset + (k_normal - k_tangential) * wp.dot(offset, normals[p]) * normals[p]
    wp.atomic_add(energy, 0, wp.float64(0.5 * wp.dot(tension, offset)))
    gradient[p] += tension


class AttachmentSprings:
    """P springs, each with a normal and a tangential stiffness (P,), in mN/mm."""

    def __init__(self, normal_stiffness: np.ndarray, tangential_stiffness: np.ndarray, device: str = "cpu") -> None:
        self.normal_stiffness = normal_stiffness
        self.tangential_stiffness = tangential_stiffness
        self.device = device
        self._stiffness = to_warp(np.c_[normal_stiffness, tangential_stiffness], wp.vec2, device)

    def stiffness_matrix(self) -> sparse.dia_matrix:
        """Return the constant matrix (P, P). It serves all three axes, so it takes the stiffnesses' geometric mean."""
        tangential = np.maximum(self.tangential_stiffness, MIN_TANGENTIAL_STIFFNESS_FRACTION * self.normal_stiffness)
        return sparse.diags(np.sqrt(self.normal_stiffness * tangential))

    def energy_term(self, places: Any, normals: Any = None) -> EnergyTerm:
        """Return the energy for the targets `places` (P, 3). Unit `normals` (P, 3) are needed if the springs slide."""
        if normals is None:
            normals = np.zeros((len(places), 3), np.float32)
        inputs = self._stiffness, to_warp(places, wp.vec3, self.device), to_warp(normals, wp.vec3, self.device)

        def term(state: EnergyState) -> list[wp.Launch]:
            return record_launch(_add_energy_and_gradient, len(places), state.x, *inputs, state.gradient, state.energy)

        return term
