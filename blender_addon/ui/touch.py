"""The Touch panel, with its colliders and fingertips, and the toggles of the previews."""

import bpy

from .. import preview
from ..operators.penetration_report import format_depth
from ..preview.display import subdivides_on_gpu
from ..properties import FINGERS
from ..scene.collider_lists import all_colliders
from ..scene.fingers import Hand, manual_hands, rigged_hands
from ..scene.mirror import find_mirror_modifier
from .widgets import COMPILING, LARGE_BUTTON_SCALE, draw_paragraph


def draw_preview(layout: bpy.types.UILayout, context: bpy.types.Context, operator: str, session_type: type) -> None:
    """Draw a preview's toggle and status. They show whatever is selected, since that is often the collider."""
    session = preview.current()
    is_on = type(session) is session_type
    is_simulation = session_type is preview.PreviewSession
    row = layout.row()
    if is_simulation:
        row.scale_y = LARGE_BUTTON_SCALE
    row.operator(f"fleshkeys.{operator}", icon="HIDE_OFF" if is_on else "HIDE_ON", depress=is_on)
    if not (session and is_on):
        return
    face = session.face
    draw_paragraph(layout, context, "Paused by an error" if session.error else session.status)
    if session.status == "Preparing":
        draw_paragraph(layout, context, COMPILING)
    if is_simulation and face and not _touching_objects(face):
        draw_paragraph(layout, context, "To touch it, select a hand, then the face:")
        layout.operator("fleshkeys.add_colliders", icon="ADD")
    if session.too_deep_mm > 0:
        draw_paragraph(layout, context, f"Too deep by {format_depth(session.too_deep_mm)}", alert=True)
    if face and subdivides_on_gpu(face) and find_mirror_modifier(face):
        draw_paragraph(layout, context, "With GPU Subdivision on, a mirrored face is previewed unsubdivided.")
        layout.prop(context.preferences.system, "use_gpu_subdivision")


def draw_touch(layout: bpy.types.UILayout, context: bpy.types.Context) -> None:
    face = context.active_object
    touch = face.fleshkeys.touch
    column = layout.column(align=True)
    for index, item in enumerate(touch.colliders):
        _draw_list_item(column, item, "colliders", index)
        if item.object and not item.object.visible_get():
            column.label(text="Hidden: left out" if item.object.users_collection else "Deleted: left out", icon="ERROR")
    column.operator("fleshkeys.add_colliders", icon="ADD")
    layout.prop(touch, "collection", text="")
    layout.prop(face.fleshkeys, "friction")
    layout.prop(face.fleshkeys, "finger_pads")
    row = layout.row()
    row.prop(touch, "own_hands")
    row.prop(touch, "pinch")
    if not touch.pinch:
        return
    for line in describe_fingertips(face):
        draw_paragraph(layout, context, line)
    for index, hand in enumerate(touch.hands):
        box = layout.box().column(align=True)
        _draw_list_item(box, hand, "hands", index)
        if hand.object:
            for finger in FINGERS:
                box.prop_search(hand, finger, hand.object, "vertex_groups")
    layout.operator("fleshkeys.add_hand", icon="VIEW_PAN")


def describe_fingertips(face: bpy.types.Object) -> list[str]:
    """Return a line of text for each hand that can pinch."""

    def count(hand: Hand) -> str:
        return f"{sum(map(bool, hand))} fingertips"

    objects = _touching_objects(face)
    lines = []
    for obj in objects:
        if hands := manual_hands(face, obj):
            lines += [f"{obj.name}: {count(hand)}, set by you" for hand in hands]
            continue
        for side, hand in rigged_hands(obj).items():
            lines.append(f"{obj.name}: {'left' if side == 'l' else 'right'} hand, {count(hand)}")
    if objects and not lines:
        return ["No finger bones. Fingertips will be found from the shape."]
    return lines


def _touching_objects(face: bpy.types.Object) -> list[bpy.types.Object]:
    """Return the colliders, and the face itself if Own Hands is on."""
    objects = all_colliders(face)
    if face.fleshkeys.touch.own_hands:
        objects.append(face)
    return objects


def _draw_list_item(layout: bpy.types.UILayout, item: bpy.types.PropertyGroup, what: str, index: int) -> None:
    row = layout.row(align=True)
    row.prop(item, "object", text="")
    removal = row.operator("fleshkeys.remove_touch", text="", icon="REMOVE")
    removal.what = what
    removal.index = index
