"""Live Preview: the toggle."""

from typing import ClassVar

import bpy

from .. import preview
from .job import FaceOperator


class FLESHKEYS_OT_live_preview(FaceOperator):
    """Show the simulation in the viewport while you pose, drag and scrub. Nothing in the file is changed"""

    bl_idname = "fleshkeys.live_preview"
    bl_label = "Live Preview"
    bl_options: ClassVar[set[str]] = set()

    @classmethod
    def poll(cls, context: bpy.types.Context) -> bool:
        return preview.current() is not None or super().poll(context)

    def execute(self, context: bpy.types.Context) -> set[str]:
        if preview.current():
            preview.stop()
        else:
            preview.start(context.active_object)
        return {"FINISHED"}
