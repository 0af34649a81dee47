"""What goes into a simulation and what comes out, one moment at a time."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Frame:
    """One pose of the rig and the world around it.

    pose: (V, 3) in the rig's own space. It may hold head motion, as an armature gives it.
    time: seconds. Only inertia reads it.
    to_world: (4, 4), from the rig's space to the world.
    gravity: (3,) in m/s², in the world's axes. None pulls toward the chin of the head at rest.
    wind: (3,) or (V, 3) air velocity in m/s, in the world's axes.
    """

    pose: np.ndarray
    time: float = 0.0
    to_world: np.ndarray = field(default_factory=lambda: np.eye(4))
    gravity: np.ndarray | None = None
    wind: np.ndarray | None = None


@dataclass(frozen=True)
class Figures:
    """What a simulation did to one pose. Millimetres are those of a life-size head."""

    crossings_before: int  # skin edges that pass through skin
    crossings_after: int
    hard_crossings_before: int  # crossings of skin with teeth and gums
    hard_crossings_after: int
    volume_error_before: float  # mean over the tissue of |volume / wanted volume - 1|
    volume_error_after: float
    largest_correction_mm: float


@dataclass(frozen=True, eq=False)
class Corrected:
    """A simulated pose: vertices (V, 3) in the order and space of the pose that was given."""

    vertices: np.ndarray
    figures: Figures
