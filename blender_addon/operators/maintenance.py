"""Operators for the add-on itself: diagnostics, the device and the disk cache."""

from typing import ClassVar

import bpy

from .. import diagnostics
from ..client.worker import Task, worker
from ..protocol.cache import cache_bytes, clear_cache
from ..protocol.messages import Message
from .base import BaseOperator
from .job import AddonJobOperator
from .progress import Progress


class FLESHKEYS_OT_copy_diagnostics(bpy.types.Operator):
    """Copy versions, the device, the mesh's counts and settings, and the last error to the clipboard"""

    bl_idname = "fleshkeys.copy_diagnostics"
    bl_label = "Copy Diagnostics"

    def execute(self, context: bpy.types.Context) -> set[str]:
        context.window_manager.clipboard = diagnostics.build_report(context)
        self.report({"INFO"}, "The diagnostics are on the clipboard.")
        return {"FINISHED"}


class FLESHKEYS_OT_dismiss_error(bpy.types.Operator):
    """Take this message away"""

    bl_idname = "fleshkeys.dismiss_error"
    bl_label = "Dismiss"
    bl_options: ClassVar[set[str]] = {"INTERNAL"}

    def execute(self, context: bpy.types.Context) -> set[str]:
        diagnostics.clear_error()
        return {"FINISHED"}


class FLESHKEYS_OT_find_device(AddonJobOperator):
    """Start the solver, and see what it runs on"""

    bl_idname = "fleshkeys.find_device"
    bl_label = "Find Device"

    def run(self, face: bpy.types.Object) -> Task[str]:
        self.progress = Progress("Starting the solver")
        yield from worker.call(Message("device"))
        return f"The solver runs on: {worker.device}."


class FLESHKEYS_OT_clear_cache(BaseOperator):
    """Delete prepared faces, the data of cancelled trainings, and the GPU's self-test. Baked caches and models stay"""

    bl_idname = "fleshkeys.clear_cache"
    bl_label = "Clear Cache"

    def execute(self, context: bpy.types.Context) -> set[str]:
        before = cache_bytes()
        clear_cache()
        self.report({"INFO"}, f"Freed {(before - cache_bytes()) / 1e6:,.1f} MB.")
        return {"FINISHED"}
