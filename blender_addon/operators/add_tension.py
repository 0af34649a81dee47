"""Add Tension: stretch and compression as attributes, for wrinkle maps."""

import bpy

from ..protocol.errors import FleshKeysError
from ..scene.head import Head
from ..scene.tension import add_tension
from ..scene.tension_nodes import WRINKLES_NAME
from .base import FaceOperator


class FLESHKEYS_OT_add_tension(FaceOperator):
    """Measure how the skin stretches and compresses, with any bake. The shader group FleshKeys Wrinkles reads it"""

    bl_idname = "fleshkeys.add_tension"
    bl_label = "Add Tension"

    def execute(self, context: bpy.types.Context) -> set[str]:
        try:
            warnings = add_tension(Head(context.active_object))
        except FleshKeysError as error:
            return self.fail(error)
        self.report({"INFO"}, f"Added tension. In the Shader Editor, choose Add > Group > {WRINKLES_NAME}.")
        for warning in warnings:
            self.report({"WARNING"}, warning)
        return {"FINISHED"}
