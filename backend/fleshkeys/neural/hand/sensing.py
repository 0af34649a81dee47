"""Bring a posed rig and a collider into head space, for the skin to feel."""

from collections.abc import Mapping

import numpy as np

from fleshkeys.portable.feeling import Feeling, Felt
from fleshkeys.portable.follower import head_motion
from fleshkeys.portable.lag import LONGEST_PAUSE
from fleshkeys.rig.collider import Collider, are_alike
from fleshkeys.rig.fingertips import find_fingertips
from fleshkeys.rig.placement import Placement
from fleshkeys.rig.samples import surface_samples
from fleshkeys.rig.topology import voxel_labels

SPACING_MM = 3.0  # of the points on a collider


class Sensing:
    """One sequence. It starts afresh when time steps back or jumps, or the collider changes, as the solver does."""

    def __init__(self, skin: Mapping[str, np.ndarray]) -> None:
        self._skin, self._time, self._feeling = skin, 0.0, Feeling(skin)
        self._collider: Collider | None = None
        self.to_head, self.afresh = Placement(), True  # of the last frame

    def feel(self, pose: np.ndarray, collider: Collider, time: float) -> Felt:
        """`pose` (V, 3) is the untouched face."""
        skin, known = self._skin, self._collider
        motion = head_motion(skin["cranium_rest"], pose.take(skin["cranium"], axis=0))
        at_rest = Placement(skin["to_head"], -skin["to_head"] @ skin["mouth"])
        self.to_head = at_rest @ Placement.of(motion).inverse()
        hand, changed = self.to_head(collider.vertices), not (known and are_alike(known, collider))
        if changed:
            self._collider, samples = collider, surface_samples(hand, collider.triangles, 2 * SPACING_MM)[0]
            self._samples = samples[np.unique(voxel_labels(samples @ hand, SPACING_MM), return_index=True)[1]]
            self._tips = (
                find_fingertips(hand, collider.triangles) if collider.fingertips is None else collider.fingertips
            )
        self.afresh, self._time = changed or not 0 <= time - self._time <= LONGEST_PAUSE, time
        if self.afresh:
            self._feeling = Feeling(skin)
        tips = np.where(self._tips[..., None] < 0, np.nan, hand[self._tips])
        sensors = self.to_head(pose.take(skin["sensors"], axis=0))
        return self._feeling.feel(sensors.astype(np.float32), (self._samples @ hand).astype(np.float32), tips)
