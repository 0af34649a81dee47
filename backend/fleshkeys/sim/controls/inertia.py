"""Inertia: a damped linear oscillation about the quasistatic motion, integrated by the Newmark method on the CPU.

Its elastic force then loads the nonlinear solve. The acceleration that drives it is a central difference, so a frame
needs the next one. A preview has to guess that.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from fleshkeys.fem.newmark import NEWMARK_STEP_S, DampedOscillator, NewmarkIntegrator
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.inference.inertia import MAX_ACCELERATION_MM_S2, MAX_FRAME_GAP_SECONDS
from fleshkeys.protocol.settings import Settings
from fleshkeys.runtime.parallel_map import with_neighbours
from fleshkeys.sim import parameters
from fleshkeys.sim.head_space import HeadSpacePose
from fleshkeys.sim.tissue.model import TissueModel

SAME_NODES_MM = 1e-3  # a preview that differs by less from the last one, at the same time, is the same frame


@dataclass(frozen=True, eq=False)
class _WorldState:
    posed: HeadSpacePose
    time: float  # seconds
    nodes: np.ndarray  # (N, 3) the lattice as it is fitted to the pose, in the world, in life-size mm
    world_units_per_mm: float  # as in the first frame


class Inertia:
    """The tissue as an oscillator, with the mass and the damping of the settings."""

    def __init__(self, tissue: TissueModel, settings: Settings) -> None:
        self._tissue = tissue
        self.oscillator = None  # if Inertia is off
        if settings.inertia:
            mass = settings.inertia * tissue.mass
            self.oscillator = DampedOscillator(
                tissue.shear_stiffness(), mass, settings.damping, tissue.grid_coordinates
            )

    def add_forces(self, poses: Iterable[HeadSpacePose]) -> Iterator[HeadSpacePose]:
        """Yield the frames of a sequence with their `inertial_forces`. A step back or a long gap restarts from rest."""
        if self.oscillator is None:
            yield from poses
            return
        integrator = NewmarkIntegrator(self.oscillator, 0.0)
        for previous, current, following in with_neighbours(self._world_states(poses)):
            if previous is None or not _are_consecutive(previous, current):
                integrator.restart(current.time)
                yield current.posed
                continue
            has_next = following is not None and _are_consecutive(current, following)
            acceleration = _acceleration(previous, current, following) if following and has_next else 0.0
            yield _with_forces(current.posed, integrator.advance(current.time, acceleration))

    def world_state(self, posed: HeadSpacePose, previous: _WorldState | None) -> _WorldState:
        to_world = posed.to_world
        world_units_per_mm = previous.world_units_per_mm if previous else to_world.scale
        nodes = to_world(self._tissue.fit(posed.pose, posed.jaw).astype(float)) / world_units_per_mm
        return _WorldState(posed, posed.frame.time, nodes, world_units_per_mm)

    def _world_states(self, poses: Iterable[HeadSpacePose]) -> Iterator[_WorldState]:
        state = None
        for posed in poses:
            state = self.world_state(posed, state)
            yield state


class InertiaPreview:
    """Inertia for frames that come one at a time.

    A frame gives the acceleration at the one before, so up to there the motion is a bake's. From there on it is
    predicted, and the prediction is dropped at the next frame. So errors do not add up.
    """

    def __init__(self, inertia: Inertia) -> None:
        self._inertia = inertia
        self._states: list[_WorldState] = []  # the last two consecutive frames
        self._integrator: NewmarkIntegrator | None = None
        self._forces: np.ndarray | None = None  # of the last frame, in the world

    def add_forces(self, posed: HeadSpacePose) -> HeadSpacePose:
        """Return the frame with its `inertial_forces`. Showing the last frame again changes nothing."""
        oscillator = self._inertia.oscillator
        if oscillator is None:
            return posed
        self._integrator = self._integrator or NewmarkIntegrator(oscillator, 0.0)
        last = self._states[-1] if self._states else None
        current = self._inertia.world_state(posed, last)
        if last is None or not _are_same(last, current):
            self._advance(self._integrator, current)
        return posed if self._forces is None else _with_forces(posed, self._forces)

    def _advance(self, integrator: NewmarkIntegrator, current: _WorldState) -> None:
        states = self._states
        self._forces = None
        if not states or not _are_consecutive(states[-1], current):
            integrator.restart(current.time)
            self._states = [self._inertia.world_state(current.posed, None)]
            return
        if len(states) == 2:
            acceleration = _acceleration(states[0], states[1], current)
            integrator.advance(states[1].time, acceleration)
            self._forces = integrator.predict(current.time, parameters.PREVIEW_ACCELERATION_FRACTION * acceleration)
        self._states = [states[-1], current]


def _with_forces(posed: HeadSpacePose, world_forces: np.ndarray) -> HeadSpacePose:
    return replace(posed, inertial_forces=posed.rotate_from_world(world_forces))


def _are_same(a: _WorldState, b: _WorldState) -> bool:
    return a.time == b.time and np.abs(a.nodes - b.nodes).max() < SAME_NODES_MM


def _are_consecutive(earlier: _WorldState, later: _WorldState) -> bool:
    return 0 < later.time - earlier.time <= MAX_FRAME_GAP_SECONDS


def _acceleration(previous: _WorldState, current: _WorldState, following: _WorldState) -> np.ndarray:
    """Return the nodes' acceleration (N, 3) in mm/s² by central differences, with its magnitude clamped."""
    step_before = max(current.time - previous.time, NEWMARK_STEP_S)
    step_after = max(following.time - current.time, NEWMARK_STEP_S)
    velocity_before = (current.nodes - previous.nodes) / step_before
    velocity_after = (following.nodes - current.nodes) / step_after
    acceleration = (velocity_after - velocity_before) * (2 / (step_before + step_after))
    scale = MAX_ACCELERATION_MM_S2 / np.maximum(row_norms(acceleration), MAX_ACCELERATION_MM_S2)
    return acceleration * scale[:, None]
