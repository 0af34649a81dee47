"""For the jobs that learn a whole rig: where their poses come from, and posing the rig with them."""

from collections.abc import Iterator
from contextlib import closing
from typing import Any

import bpy
import numpy as np
from bpy.props import EnumProperty, StringProperty

from ..client.worker import Task, worker
from ..properties import RELATIVE_PATH
from ..protocol.errors import FleshKeysError
from ..protocol.messages import Message
from ..scene.channels import Channel, shape_fields, unlock_channels, write_channels
from ..scene.head import Head
from ..scene.overrides import Overrides
from ..scene.pose import read_pose, without_corrections
from ..scene.timeline import sample_actions
from .job import JobOperator
from .progress import Progress

SOURCES = (
    ("ACTIONS", "Actions", "The rig's own actions, stashed ones too; plausible combinations if it has none"),
    ("TAKE", "Take", "A recording, whose columns are matched to the shape keys by name"),
    ("COMBINATIONS", "Combinations", "Plausible combinations of the shape keys and face bones"),
)


def source_properties(sources: tuple[tuple[str, str, str], ...] = SOURCES) -> dict[str, Any]:
    return {
        "source": EnumProperty(name="Poses From", items=sources),
        "take": StringProperty(name="Take", subtype="FILE_PATH", options=RELATIVE_PATH),
    }


class PoseSourceOperator(JobOperator):
    """A subclass has the `source_properties`, and `poses`. All its properties are asked for in a dialog."""

    def invoke(self, context: bpy.types.Context, event: bpy.types.Event) -> set[str]:
        return set(context.window_manager.invoke_props_dialog(self, confirm_text=self.bl_label.split()[0]))

    def draw(self, context: bpy.types.Context) -> None:
        self.layout.use_property_split = True
        for name in type(self).__annotations__:
            if name != "take" or self.source == "TAKE":
                self.layout.prop(self, name)

    def chosen_poses(self, head: Head) -> Task[tuple[list[Channel], np.ndarray]]:
        """The channels to pose, and their values (N, K) in each pose."""
        channels, request = yield from self.pose_request(head)
        chosen = yield from worker.call(request)
        return channels, chosen.arrays["weights"] * request.arrays["units"]

    def pose_request(self, head: Head, with_bones: bool = True) -> Task[tuple[list[Channel], Message]]:
        """The channels to pose, and the request for their weights. Its `units` (K,) are the values at a weight of 1."""
        channels, recorded = yield from self._recorded(head, with_bones)
        units = np.array([head.full_value(channel) for channel in channels])
        effects = np.array([head.delta(channel) for channel in channels])
        signed = np.array([bool(channel.transform) for channel in channels])
        arrays = {"effects": effects, "signed": signed, "units": units}
        if recorded is not None:
            arrays["recorded"] = recorded / units
        fields = {"names": [channel.label for channel in channels], "count": self.poses}
        return channels, Message("poses", fields, arrays)

    def _recorded(self, head: Head, with_bones: bool) -> Task[tuple[list[Channel], np.ndarray | None]]:
        """The channels to pose, and their values (F, K) in the source, if it has any."""
        channels = [channel for channel in head.channels() if channel.is_settable and head.delta(channel).any()]
        keys = [channel for channel in channels if not channel.transform]
        if not with_bones:
            if not keys:
                raise FleshKeysError(f'"{head.face.name}" has no shape keys that pose it. Bake correctives.')
            channels = keys
        if not channels:
            raise FleshKeysError(f'"{head.face.name}" has no shape keys or face bones that pose it. Bake a cache.')
        if self.source == "TAKE":
            if not self.take:
                raise FleshKeysError("No take is chosen. Choose a file, or take the poses from another source.")
            request = Message("take", {"path": bpy.path.abspath(self.take), **shape_fields(keys)})
            take = yield from worker.call(request)
            self.warnings += take.fields["warnings"]
            return keys, take.arrays["weights"]
        rows = []
        if self.source == "ACTIONS":
            self.progress = Progress("Reading the actions")
            with without_corrections(head), closing(sample_actions(head, channels)) as poses:
                for row in poses:
                    rows.append(row)
                    yield False
        units = np.abs([head.full_value(channel) for channel in channels])
        moves = np.ptp(rows, axis=0) > 1e-3 * units if rows else np.zeros(len(channels), bool)
        if not moves.any():  # with nothing to say how far bones slide, they only turn
            return [channel for channel in channels if not channel.transform.startswith("LOC")], None
        used = [i for i, channel in enumerate(channels) if moves[i] or not channel.transform]
        return [channels[i] for i in used], np.array(rows)[:, used]


def evaluate_poses(head: Head, channels: list[Channel], rows: np.ndarray, overrides: Overrides) -> Iterator[np.ndarray]:
    """Pose the rig row by row, and give each pose (V, 3). The `overrides` come from `without_corrections`."""
    unlock_channels(channels, overrides)
    for keys in head.shapes.values():
        for _, key in keys[1:]:
            overrides.preserve(key, "value")
    for row in rows:
        write_channels(channels, row)
        for channel, value in zip(channels, row, strict=True):
            for _, key in head.shapes.get(channel, [])[1:]:
                key.value = value
        yield read_pose(head)
