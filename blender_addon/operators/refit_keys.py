"""Refit Shape Keys: a copy of the head whose own keys cross less, for apps that can run no drivers."""

import bpy

from ..client.worker import Task
from ..job_properties import job_property
from ..properties import read_settings
from ..protocol.key_fit import check_refit_settings, crossings_sentence, refit_warnings
from ..scene.head import Head
from ..scene.keys import check_keyable
from ..scene.refitted_keys import refitted_copy
from .key_fit import KeyFitOperator
from .pose_source import source_properties


class FLESHKEYS_OT_refit_keys(KeyFitOperator):
    """Make a copy of the head whose own shape keys cross less in their usual combinations. It needs no drivers"""

    bl_idname = "fleshkeys.refit_keys"
    bl_label = "Refit Shape Keys"

    __annotations__ = {**source_properties(), "poses": job_property("correctives", "poses")}

    def run(self, face: bpy.types.Object) -> Task[str]:
        check_refit_settings(read_settings(face))
        head = Head(face)
        for part in head.parts:
            check_keyable(part.object)
        channels, refit = yield from self.fit(head, "refit")

        copy = refitted_copy(head, dict(zip(channels, refit.arrays["offsets"], strict=True)))
        crossings = refit.fields["crossings"]
        self.warnings += refit_warnings(*crossings)
        return f'Refitted the keys of a copy, "{copy.name}", and hid the original. {crossings_sentence(*crossings)}'
