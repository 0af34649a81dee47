"""Pinch detection: when a thumb and a finger grip the skin, how firmly, and when they let go.

After [Wagner2025, Ch. 6, Alg. 3], where a grip is either on or off. Here it ramps up and down, so that nothing pops.
The simulator (`sim.touch.pinch`) and the hand network both use this state machine.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from .touch_parameters import PINCH_MAX_GAP_MM, PINCH_RAMP_MM

Skin = TypeVar("Skin")  # The caller's record of the skin that is gripped.


@dataclass
class Grip(Generic[Skin]):
    """Skin between a thumb and a finger. A gap is the distance between their tips, in mm."""

    skin: Skin
    start_gap: float
    release_gap: float  # It ends at this gap, however little the fingers have opened.
    gap: float = field(init=False)
    narrowest_gap: float = field(init=False)

    def __post_init__(self) -> None:
        self.gap = self.start_gap
        self.narrowest_gap = self.start_gap

    @property
    def closure(self) -> float:
        """How far the fingers have closed since the grip began, in mm."""
        return self.start_gap - self.gap

    @property
    def ramp_in(self) -> float:
        """A factor of the grip's strength that rises from 0 to 1 as the fingers close."""
        return min(self.closure / PINCH_RAMP_MM, 1.0)

    @property
    def ramp_out(self) -> float:
        """A factor of the grip's strength that falls from 1 to 0 as the fingers open again."""
        return 1 - (self.gap - self.narrowest_gap) / PINCH_RAMP_MM


def thumb_finger_pairs(fingertips: np.ndarray) -> np.ndarray:
    """Return the pairs of vertices (P, 2) that can pinch, of `fingertips` (H, 5): thumb first, and -1 if missing."""
    pairs = np.c_[np.repeat(fingertips[:, 0], 4), fingertips[:, 1:].ravel()]
    return pairs[(pairs >= 0).all(axis=1)]


def update_grips(
    grips: dict[int, Grip[Skin]],
    gaps: Sequence[float],
    try_grip: Callable[[int], Grip[Skin] | None],
    has_slipped: Callable[[int, Grip[Skin]], bool],
) -> None:
    """Advance the `grips` in place by one step. They are keyed by the number of a pair, and `gaps` has one for each.

    `try_grip` is asked for the skin between a pair that is close enough and holds none. A grip ends when the fingers
    open, or when `has_slipped` says that the skin has not followed them.
    """
    for pair, gap in enumerate(gaps):
        grip = grips.pop(pair, None)
        if grip is None and gap < PINCH_MAX_GAP_MM:
            grip = try_grip(pair)
        if grip is None:
            continue
        grip.gap = gap
        grip.narrowest_gap = min(grip.narrowest_gap, gap)
        if gap < grip.release_gap and grip.ramp_out > 0 and not has_slipped(pair, grip):
            grips[pair] = grip
