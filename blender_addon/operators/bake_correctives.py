"""Bake Correctives: many poses, a budget of driven shape keys."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

import bpy
import numpy as np
from bpy.props import EnumProperty, IntProperty, StringProperty

from ..backend import Steps, worker
from ..portable.errors import FleshKeysError
from ..portable.messages import Message
from ..properties import RELATIVE_PATH, read_settings
from ..scene.channels import Channel, free_channels, read_channels, write_channels
from ..scene.head import Head
from ..scene.keys import add_key, check_keyable, drive, remove_keys
from ..scene.ledger import read_ledger, write_ledger
from ..scene.pose import TrialKey, read_pose, uncorrected
from ..scene.recorded import recorded_poses
from ..scene.requests import frame_request
from ..scene.stack import cache_warnings
from .job import Job, Progress

_SOURCES = (
    ("ACTIONS", "Actions", "The rig's own actions, stashed ones too; plausible combinations if it has none"),
    ("TAKE", "Take", "A recording, whose columns are matched to the shape keys by name"),
    ("COMBINATIONS", "Combinations", "Plausible combinations of the shape keys and face bones"),
)


class FLESHKEYS_OT_bake_correctives(Job):
    """Simulate many poses, and fit shape keys with drivers that give the same corrections without the add-on"""

    bl_idname = "fleshkeys.bake_correctives"
    bl_label = "Bake Correctives"

    __annotations__ = {
        "source": EnumProperty(name="Poses From", items=_SOURCES),
        "take": StringProperty(name="Take", subtype="FILE_PATH", options=RELATIVE_PATH),
        "budget": IntProperty(name="Keys", description="Most shape keys to add", default=64, min=1, max=256),
        "poses": IntProperty(name="Poses", description="How many poses to simulate", default=600, min=16, max=5000),
    }

    def invoke(self, context: bpy.types.Context, event: bpy.types.Event) -> set[str]:
        return set(context.window_manager.invoke_props_dialog(self, confirm_text="Bake"))

    def draw(self, context: bpy.types.Context) -> None:
        self.layout.use_property_split = True
        for name in ("source", "take", "budget", "poses"):
            if name != "take" or self.source == "TAKE":
                self.layout.prop(self, name)

    def run(self, face: bpy.types.Object) -> Steps[str]:
        head = Head(face)
        for part in head.parts:
            check_keyable(part.object)
        channels, recorded = yield from self._recorded(head)
        units = np.array([head.unit(channel) for channel in channels])
        effects = np.array([head.effect(channel) for channel in channels])
        settings = replace(read_settings(face), inertia=0.0)  # a driver knows nothing of the past
        yield from self.prepare(head, settings)
        arrays = {"effects": effects, "signed": np.array([bool(channel.transform) for channel in channels])}
        if recorded is not None:
            arrays["recorded"] = recorded / units
        fields = {"names": [channel.label for channel in channels], "count": self.poses}
        rows = (yield from worker.ask(Message("poses", fields, arrays))).arrays["weights"] * units

        self.progress = Progress("Pose", len(rows))
        fields = {"budget": self.budget, "rest_key": settings.change_the_neutral}
        with uncorrected(head) as overrides:
            free_channels(channels, overrides)
            frames = self._frames(head, TrialKey(head, overrides), channels, rows)
            for keys in head.shapes.values():
                for _, key in keys[1:]:
                    overrides.keep(key, "value")
            fit = yield from worker.ask(Message("fit", fields), frames)

        self._add_keys(head, channels, fit)
        errors = fit.fields["errors_mm"]
        return (
            f"Added {len(errors) - 1} keys. Error on held-out poses: {errors[0]:.3f} mm before, {errors[-1]:.3f} after."
        )

    def _recorded(self, head: Head) -> Steps[tuple[list[Channel], np.ndarray | None]]:
        """The channels to pose, and their values (F, K) in the source, if it has any."""
        channels = [channel for channel in head.channels() if channel.is_free and head.effect(channel).any()]
        keys = [channel for channel in channels if not channel.transform]
        if not channels:
            raise FleshKeysError(
                f'"{head.face.name}" has no shape keys or face bones to drive keys from. Bake a cache.'
            )
        if self.source == "TAKE":
            if not self.take:
                raise FleshKeysError("No take is chosen. Choose a file, or take the poses from another source.")
            request = Message("take", {"path": bpy.path.abspath(self.take), "names": [key.name for key in keys]})
            take = yield from worker.ask(request)
            self.warnings += take.fields["warnings"]
            return keys, take.arrays["weights"]
        rows = []
        if self.source == "ACTIONS":
            self.progress = Progress("Reading the actions")
            with uncorrected(head), closing(recorded_poses(head, channels)) as poses:
                for row in poses:
                    rows.append(row)
                    yield False
        units = np.abs([head.unit(channel) for channel in channels])
        moves = np.ptp(rows, axis=0) > 1e-3 * units if rows else np.zeros(len(channels), bool)
        if not moves.any():  # with nothing to say how far bones slide, they only turn
            return [channel for channel in channels if not channel.transform.startswith("LOC")], None
        used = [i for i, channel in enumerate(channels) if moves[i] or not channel.transform]
        return [channels[i] for i in used], np.array(rows)[:, used]

    def _frames(self, head: Head, trial: TrialKey, channels: list[Channel], rows: np.ndarray) -> Iterator[Message]:
        """Pose the rig row by row. Its channels are read back, as limits and drivers may have had their say."""
        bones_move = any(channel.transform for channel in channels)
        for row in rows:
            write_channels(channels, row)
            for channel, value in zip(channels, row, strict=True):
                for _, key in head.shapes.get(channel, [])[1:]:
                    key.value = value
            pose, arrays = read_pose(head), {"weights": read_channels(channels)}
            if bones_move or not self.progress.done:
                arrays["pull_back"] = trial.pull_back(pose)
            self.progress.done += 1
            frame = frame_request("frame", head, pose, **arrays)
            frame.arrays.pop("wind", None)  # which belongs to a shot, not to the rig
            yield frame
        self.progress = Progress("Fitting the keys")

    def _add_keys(self, head: Head, channels: list[Channel], fit: Message) -> None:
        for part in head.parts:
            remove_keys(part.object, read_ledger(part.object).baked)
            for name in read_ledger(part.object).single:
                part.object.data.shape_keys.key_blocks[name].mute = True
        if read_ledger(head.face).single:
            self.warnings.append("The keys from Simulate Corrective were muted, as the baked ones cover their poses.")
        for number, (driver, offsets) in enumerate(zip(fit.fields["drivers"], fit.arrays["offsets"], strict=True), 1):
            variables = {letter: channels[index] for letter, index in driver["variables"].items()}
            name = f"FK{number:02} " + (" + ".join(channel.label for channel in list(variables.values())[:2]) or "rest")
            for part in head.keyed_parts(offsets):
                drive(add_key(part.object, name, part.local(offsets)), driver["expression"], variables)
        write_ledger(head.face, replace(read_ledger(head.face), errors_mm=fit.fields["errors_mm"]))
        self.warnings += cache_warnings(head.face)
