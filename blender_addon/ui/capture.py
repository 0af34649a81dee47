"""What the sidebar shows of landmarks and of the phone."""

import bpy

from ..preview import live
from .widgets import paragraph


def draw_capture(layout: bpy.types.UILayout, context: bpy.types.Context) -> None:
    phone, settings = live.phone(), context.window_manager.fleshkeys_live
    layout.operator("fleshkeys.import_landmarks", icon="TRACKER")
    layout.label(text="Live Link Face")
    column = layout.column(align=True)
    column.enabled = not phone
    column.prop(settings, "address", text="")
    column.prop(settings, "port")
    row = layout.row(align=True)
    row.operator("fleshkeys.listen", icon="LINKED" if phone else "UNLINKED", depress=bool(phone))
    row.operator("fleshkeys.record", icon="REC", depress=bool(phone and phone.recording is not None))
    if phone:
        paragraph(layout, context, phone.status)
