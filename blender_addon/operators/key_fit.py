"""What Bake Correctives and Refit Shape Keys share: posing the rig while the worker simulates and fits."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..client.worker import Task, worker
from ..properties import read_settings
from ..protocol.limits import CONTACT_OVERFLOW_WARNING
from ..protocol.messages import Message
from ..scene.channels import Channel, read_channels
from ..scene.head import Head
from ..scene.pose import TemporaryKey, without_corrections
from ..scene.requests import frame_request
from .pose_source import PoseSourceOperator, evaluate_poses
from .progress import Progress


class KeyFitOperator(PoseSourceOperator):
    def fit(self, head: Head, kind: str, **fields: Any) -> Task[tuple[list[Channel], Message]]:
        """Run the worker's "fit" or "refit". Return the channels that were posed, and its reply."""
        is_refit = kind == "refit"
        channels, space = yield from self.pose_request(head, with_bones=not is_refit)
        yield from self.prepare(head, replace(read_settings(head.face), inertia=0.0))  # keys know nothing of the past
        chosen = yield from worker.call(Message("key_poses", {**space.fields, "refit": is_refit}, space.arrays))
        units = space.arrays["units"]
        rows = chosen.arrays["weights"] * units

        self.progress = Progress("Pose", len(rows))
        with without_corrections(head) as overrides:
            temporary_key = TemporaryKey(head, overrides)
            frames = self._frames(head, temporary_key, channels, units, evaluate_poses(head, channels, rows, overrides))
            request = Message(kind, {**space.fields, **fields}, space.arrays)
            reply = yield from worker.call(request, frames, self.show_progress)
        if overflowed := reply.fields["overflowed_poses"]:
            self.warnings.append(f"In {overflowed} of the poses: {CONTACT_OVERFLOW_WARNING}")
        return channels, reply

    def _frames(
        self,
        head: Head,
        temporary_key: TemporaryKey,
        channels: list[Channel],
        units: np.ndarray,
        poses: Iterator[np.ndarray],
    ) -> Iterator[Message]:
        """The channels are read back, as limits and drivers may have changed them."""
        bones_move = any(channel.transform for channel in channels)
        for pose in poses:
            arrays = {"weights": read_channels(channels) / units}
            if bones_move or not self.progress.done:
                arrays["pull_back"] = temporary_key.inverse_jacobians(pose)
            self.progress.done += 1
            frame = frame_request("frame", head, pose, **arrays)
            # Wind, and a puppet's sliders, blend and handles, belong to a shot and not to the rig.
            of_rig = {name: array for name, array in frame.arrays.items() if not name.startswith(("wind", "puppet/"))}
            yield Message(frame.kind, frame.fields, of_rig)
