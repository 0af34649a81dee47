"""Bake Correctives: many poses, a budget of driven shape keys."""

from collections.abc import Iterator
from dataclasses import replace

import bpy
import numpy as np

from ..client.worker import Task, worker
from ..job_properties import job_property
from ..properties import read_settings
from ..protocol.key_names import driven_key_name
from ..protocol.limits import CONTACT_OVERFLOW_WARNING
from ..protocol.messages import Message
from ..protocol.settings import changes_neutral
from ..scene.cache import cache_warnings
from ..scene.channels import Channel, read_channels
from ..scene.head import Head
from ..scene.keys import add_key, check_keyable, remove_keys, set_driver
from ..scene.manifest import read_manifest, write_manifest
from ..scene.pose import TemporaryKey, without_corrections
from ..scene.requests import frame_request
from .pose_source import PoseSourceOperator, evaluate_poses, source_properties
from .progress import Progress


class FLESHKEYS_OT_bake_correctives(PoseSourceOperator):
    """Simulate many poses, and fit shape keys with drivers that give the same corrections without the add-on"""

    bl_idname = "fleshkeys.bake_correctives"
    bl_label = "Bake Correctives"

    __annotations__ = {
        **source_properties(),
        "budget": job_property("correctives", "keys"),
        "poses": job_property("correctives", "poses"),
    }

    def run(self, face: bpy.types.Object) -> Task[str]:
        head = Head(face)
        for part in head.parts:
            check_keyable(part.object)
        channels, rows = yield from self.chosen_poses(head)
        settings = replace(read_settings(face), inertia=0.0)  # a driver knows nothing of the past
        yield from self.prepare(head, settings)

        self.progress = Progress("Pose", len(rows))
        fields = {"budget": self.budget, "rest_key": changes_neutral(settings)}
        with without_corrections(head) as overrides:
            temporary_key = TemporaryKey(head, overrides)
            frames = self._frames(head, temporary_key, channels, evaluate_poses(head, channels, rows, overrides))
            fit = yield from worker.call(Message("fit", fields), frames)

        self._add_keys(head, channels, fit)
        if overflowed := fit.fields["overflowed_poses"]:
            self.warnings.append(f"In {overflowed} of the poses: {CONTACT_OVERFLOW_WARNING}")
        errors = fit.fields["errors_mm"]
        return (
            f"Added {len(errors) - 1} keys. Error on held-out poses: {errors[0]:.3f} mm before, {errors[-1]:.3f} after."
        )

    def _frames(
        self, head: Head, temporary_key: TemporaryKey, channels: list[Channel], poses: Iterator[np.ndarray]
    ) -> Iterator[Message]:
        """The channels are read back, as limits and drivers may have changed them."""
        bones_move = any(channel.transform for channel in channels)
        for pose in poses:
            arrays = {"weights": read_channels(channels)}
            if bones_move or not self.progress.done:
                arrays["pull_back"] = temporary_key.inverse_jacobians(pose)
            self.progress.done += 1
            frame = frame_request("frame", head, pose, **arrays)
            # Wind, and a puppet's sliders, blend and handles, belong to a shot and not to the rig.
            of_rig = {name: array for name, array in frame.arrays.items() if not name.startswith(("wind", "puppet/"))}
            yield Message(frame.kind, frame.fields, of_rig)
        self.progress = Progress("Fitting the keys")

    def _add_keys(self, head: Head, channels: list[Channel], fit: Message) -> None:
        for part in head.parts:
            remove_keys(part.object, read_manifest(part.object).baked)
            for name in read_manifest(part.object).single:
                part.object.data.shape_keys.key_blocks[name].mute = True
        if read_manifest(head.face).single:
            self.warnings.append("The keys from Simulate Corrective were muted, as the baked ones cover their poses.")
        for number, (driver, offsets) in enumerate(zip(fit.fields["drivers"], fit.arrays["offsets"], strict=True), 1):
            variables = {letter: channels[index] for letter, index in driver["variables"].items()}
            labels = [channel.label for channel in variables.values()]
            name = f"{driven_key_name(number)} {' + '.join(labels[:2]) or 'rest'}"
            for part in head.keyed_parts(offsets):
                set_driver(add_key(part.object, name, part.local_offsets(offsets)), driver["expression"], variables)
        write_manifest(head.face, replace(read_manifest(head.face), errors_mm=fit.fields["errors_mm"]))
        self.warnings += cache_warnings(head.face)
