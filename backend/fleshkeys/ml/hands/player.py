"""Playback of a hand network on its rig: by itself, or in the live preview with the simulator as its fallback."""

from dataclasses import replace
from typing import TYPE_CHECKING, Protocol

import numpy as np

from fleshkeys.data.collider import Collider
from fleshkeys.ml.hands.parameters import HANDS_VERSION, MIN_REPLAYED_FRAMES
from fleshkeys.ml.hands.version_1.player import Version1Player
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.protocol.messages import Message
from fleshkeys.sim.frames import Corrected, Frame

if TYPE_CHECKING:
    from fleshkeys.sim.face import Face


class HandPlayer(Protocol):
    """Plays a hand network over one sequence, in the rig's space."""

    touching: bool  # Whether the last frame had contact,
    in_distribution: bool  # and whether the training set had its like.

    def offsets(self, pose: np.ndarray, collider: Collider, time: float, untouched: np.ndarray) -> np.ndarray:
        """Return what the collider adds (V, 3) to the `untouched` face (V, 3), which is the linear `pose`, corrected.

        `time` is in seconds.
        """


def hand_player(model: Message) -> HandPlayer:
    """Return a player for a hand model of any version."""
    version = model.fields.get("hands_version", 1)
    if version == 1:
        return Version1Player(model)
    if version != HANDS_VERSION:
        raise FleshKeysError("A newer FleshKeys made this hand network. Update FleshKeys.")

    from fleshkeys.ml.hands.network import HandNetwork  # this starts Warp

    return HandNetwork(model)


class HandPreview:
    """As `Face.preview`, by the network. The simulator refines, and finishes any touch that is out of distribution."""

    def __init__(self, face: "Face", model: Message) -> None:
        self._face = face
        self._player = hand_player(model)
        self._history: list[Frame] = []  # Some frames of the present touch, from just before it began.
        self._has_fallen_back = False
        self.by_network = False  # Whether the network gave the last frame.

    def preview(self, frame: Frame, refine: bool) -> Corrected:
        if frame.collider is None:
            self._history = []
            self.by_network = False
            return self._face.preview(frame, refine)

        player = self._player
        was_by_network = self.by_network
        # A preview with no collider ends the simulator's touch. So while that lasts, the last correction has to serve.
        untouched = self._preview_untouched(frame) if was_by_network or not self._history else None
        offsets = player.offsets(frame.pose, frame.collider, frame.time, frame.pose + self._correction)
        self._has_fallen_back = player.touching and (self._has_fallen_back or not player.in_distribution)
        earlier_frames = self._record(frame)
        self.by_network = not (refine or self._has_fallen_back)
        if self.by_network:
            untouched = untouched or self._preview_untouched(frame)
            return replace(untouched, vertices=untouched.vertices + offsets)
        if was_by_network:
            for earlier in earlier_frames:  # Friction and grips depend on the path by which the hand came.
                self._face.preview(replace(earlier, time=frame.time))
        return self._face.preview(frame, refine)

    def _preview_untouched(self, frame: Frame) -> Corrected:
        untouched = self._face.preview(replace(frame, collider=None))
        self._correction = untouched.vertices - frame.pose
        return untouched

    def _record(self, frame: Frame) -> list[Frame]:
        """Add a frame to the history, which is thinned as it grows. Return the earlier frames of the same touch."""
        is_same_touch = self._player.touching and self._history and self._history[-1].time <= frame.time
        earlier = self._history if is_same_touch else []
        kept = earlier[::2] if len(earlier) >= 2 * MIN_REPLAYED_FRAMES else earlier
        self._history = [*kept, frame]
        return earlier
