"""Inertia by Newmark time integration: how flesh lags behind the motion that drives it, and oscillates.

The displacement u from the driven motion obeys M ü + C u̇ + K u = -M a, where a is that motion's acceleration. It is
integrated by the average-acceleration rule [Newmark1959], which adds no numerical damping, with a fixed time step, so
that the result does not depend on the frame rate. The elastic force K u is then an external load on the nonlinear
solve, in which frames stay independent of one another.

The state holds that force in place of u. A step solves (a K + b M) Δu = r, so K Δu = (r - b M Δu) / a, and no product
with K is needed.
"""

from typing import no_type_check

import numpy as np
from scipy import sparse

from fleshkeys.fem.linear_solvers.sparse_cholesky import SparseCholesky
from fleshkeys.fem.parameters import NEWMARK_STEP_S
from fleshkeys.runtime.launch_graph import LaunchGraph
from fleshkeys.runtime.warp_setup import record_launch, to_warp, wp

# A state whose numbers are all below this is at rest. Else it would decay into subnormal floats, which are slow.
NEGLIGIBLE = 1e-9

# The rows of an integrator's state. A time step ends at a frame or just after it.
_FORCE, _PREVIOUS_FORCE, _VELOCITY, _STEP_ACCELERATION, _FRAME_ACCELERATION, _NEXT_ACCELERATION = range(6)


@wp.kernel
@no_type_check
def _begin_step(
    mass: wp.array[float], fraction: wp.array[float], state: wp.array2d[wp.vec3], rhs: wp.array[wp.vec3]
) -> None:
    """Set the right-hand side of a step that ends at a fraction of the way from the last frame to the next."""
    n = wp.tid()
    acceleration = wp.lerp(state[_FRAME_ACCELERATION, n], state[_NEXT_ACCELERATION, n], fraction[0])
    inertial_force = mass[n] * (
        4.0 / NEWMARK_STEP_S * state[_VELOCITY, n] - acceleration - state[_STEP_ACCELERATION, n]
    )
    rhs[n] = inertial_force - 2.0 * state[_FORCE, n]
    state[_STEP_ACCELERATION, n] = acceleration


@wp.kernel
@no_type_check
def _end_step(
    mass: wp.array[float],
    stiffness_factor: float,
    mass_factor: float,
    rhs: wp.array[wp.vec3],
    increment: wp.array[wp.vec3],
    state: wp.array2d[wp.vec3],
) -> None:
    n = wp.tid()
    force = state[_FORCE, n]
    state[_PREVIOUS_FORCE, n] = force
    state[_FORCE, n] = force + (rhs[n] - mass_factor * mass[n] * increment[n]) * (1.0 / stiffness_factor)
    state[_VELOCITY, n] = 2.0 / NEWMARK_STEP_S * increment[n] - state[_VELOCITY, n]


class DampedOscillator:
    """A linear system with a `stiffness` matrix (N, N) in mN/mm, lumped `mass` (N,) in kg, and Rayleigh damping.

    `damping` is the damping ratio at `frequency`, in rad/s. That estimates the lowest natural frequency, by the
    Rayleigh quotient of the sag under a uniform acceleration. `factor` is that of Newmark's effective stiffness,
    `stiffness_factor` K + `mass_factor` M. See `SparseCholesky` for `grid_coordinates`.
    """

    def __init__(
        self, stiffness: sparse.csr_matrix, mass: np.ndarray, damping: float, grid_coordinates: np.ndarray | None = None
    ) -> None:
        self.mass = mass.astype(np.float32)
        sag = SparseCholesky(stiffness, "cpu", grid_coordinates).solve(mass / mass.max()).astype(float)
        rayleigh_quotient = (sag @ (stiffness @ sag)) / (sag @ (mass * sag))
        self.frequency = float(np.sqrt(rayleigh_quotient))

        # The damping matrix is damping · (frequency M + K / frequency).
        self.stiffness_factor = 1 + 2 / NEWMARK_STEP_S * damping / self.frequency
        self.mass_factor = 2 / NEWMARK_STEP_S * damping * self.frequency + 4 / NEWMARK_STEP_S**2
        effective_stiffness = self.stiffness_factor * stiffness + self.mass_factor * sparse.diags(mass)
        self.factor = SparseCholesky(effective_stiffness, "cpu", grid_coordinates)


class NewmarkIntegrator:
    """Integrates an oscillator that is at rest at `time`, in seconds."""

    def __init__(self, oscillator: DampedOscillator, time: float) -> None:
        count = len(oscillator.mass)
        self._state = np.zeros((_NEXT_ACCELERATION + 1, count, 3), np.float32)
        self._fraction = np.zeros(1, np.float32)
        self.restart(time)

        state = to_warp(self._state, wp.vec3).reshape((-1, count))
        mass = to_warp(oscillator.mass, float)
        rhs = wp.zeros(count, dtype=wp.vec3, device="cpu")
        begin = record_launch(_begin_step, count, mass, to_warp(self._fraction, float), state, rhs)
        solve, increment = oscillator.factor.record_solve(rhs)
        factors = oscillator.stiffness_factor, oscillator.mass_factor
        self._step = LaunchGraph(begin + solve + record_launch(_end_step, count, mass, *factors, rhs, increment, state))

    def restart(self, time: float) -> None:
        """Put the oscillator at rest at a time."""
        self._state[:] = 0
        self._frame_time = time
        self._step_time = time

    def advance(self, time: float, acceleration: np.ndarray | float) -> np.ndarray:
        """Return the elastic force K u (N, 3) in mN at a later time, given the driving acceleration (N, 3) in mm/s².

        The acceleration is interpolated linearly between frames, and u between time steps.
        """
        state = self._state
        state[_NEXT_ACCELERATION] = acceleration
        while self._step_time < time:
            self._step_time += NEWMARK_STEP_S
            self._fraction[0] = min((self._step_time - self._frame_time) / (time - self._frame_time), 1)
            self._step.run()
        self._frame_time = time
        state[_FRAME_ACCELERATION] = state[_NEXT_ACCELERATION]
        if np.abs(state[_FORCE]).max() < NEGLIGIBLE and np.abs(state).max() < NEGLIGIBLE:
            state[:] = 0

        overshoot = float(self._step_time - time) / NEWMARK_STEP_S
        return state[_FORCE] + (state[_PREVIOUS_FORCE] - state[_FORCE]) * overshoot

    def predict(self, time: float, acceleration: np.ndarray) -> np.ndarray:
        """Return what `advance` would, and stay at the last frame."""
        saved = self._state.copy(), self._frame_time, self._step_time
        force = self.advance(time, acceleration)
        self._state[:], self._frame_time, self._step_time = saved
        return force
