"""The input and the output of the simulation for one frame."""

from dataclasses import dataclass, field

import numpy as np

from fleshkeys.data.collider import Collider


@dataclass(frozen=True, eq=False)
class Frame:
    """One pose of the rig and the world around it.

    pose: (V, 3) in the rig's own space. It may hold head motion, as an armature gives it.
    time: seconds. Inertia and touch start afresh after a step back, or a pause of more than half a second.
    to_world: (4, 4), from the rig's space to the world.
    gravity: (3,) in m/s², in the world's axes. None pulls toward the chin of the head at rest.
    wind: (3,) or (V, 3) air velocity in m/s, in the world's axes.
    collider: what touches the face.
    """

    pose: np.ndarray
    time: float = 0.0
    to_world: np.ndarray = field(default_factory=lambda: np.eye(4))
    gravity: np.ndarray | None = None
    wind: np.ndarray | None = None
    collider: Collider | None = None


@dataclass(frozen=True)
class Figures:
    """Statistics of one simulated pose. A crossing is an edge-triangle intersection. Millimetres are life-size."""

    crossings_before: int  # of the skin with itself, not counting `own_crossings`
    crossings_after: int
    hard_crossings_before: int  # between lips, teeth and tongue
    hard_crossings_after: int
    volume_error_before: float  # volume lost or gained under the vertices, as a fraction of the tissue's
    volume_error_after: float
    largest_correction_mm: float
    touch_depth_before_mm: float = 0.0  # the skin's greatest penetration into the collider
    touch_depth_after_mm: float = 0.0
    too_deep_mm: float = 0.0  # how far the collider went on after the flesh was fully compressed
    own_crossings: int = 0  # pre-existing: the artist's neutral has them too and no shape opens them, so they stay
    overflowed: bool = False  # whether a contact buffer was full, so that some contacts were not resolved


@dataclass(frozen=True, eq=False)
class Corrected:
    """A simulated pose: vertices (V, 3) in the order and space of the pose that was given.

    collider_offsets: add them to the vertices of the frame's collider to flatten its fingertips. None unless the
    setting `finger_pads` is on.
    """

    vertices: np.ndarray
    figures: Figures
    collider_offsets: np.ndarray | None = None
