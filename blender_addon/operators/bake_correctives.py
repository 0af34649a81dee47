"""Bake Correctives: many poses, a budget of driven shape keys."""

from dataclasses import replace

import bpy

from ..client.worker import Task
from ..job_properties import job_property
from ..properties import read_settings
from ..protocol.key_fit import crossings_sentence, driven_key_warnings
from ..protocol.key_names import driven_key_name
from ..protocol.messages import Message
from ..protocol.settings import changes_neutral
from ..scene.cache import cache_warnings
from ..scene.channels import Channel
from ..scene.head import Head
from ..scene.keys import add_key, check_keyable, remove_keys, set_driver
from ..scene.manifest import read_manifest, write_manifest
from .key_fit import KeyFitOperator
from .pose_source import source_properties


class FLESHKEYS_OT_bake_correctives(KeyFitOperator):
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
        rest_key = changes_neutral(read_settings(face))
        channels, fit = yield from self.fit(head, "fit", budget=self.budget, rest_key=rest_key)

        self._add_keys(head, channels, fit)
        errors = fit.fields["errors_mm"]
        summary = (
            f"Added {len(errors) - 1} keys. Error on held-out poses: {errors[0]:.3f} mm before, {errors[-1]:.3f} after."
        )
        crossings = fit.fields["crossings"]
        self.warnings += driven_key_warnings(errors, *crossings)
        return f"{summary} {crossings_sentence(*crossings)}" if any(crossings) else summary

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
