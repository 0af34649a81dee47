"""The FleshKeys tab of the sidebar: a main panel with the three main buttons, and a closed subpanel for each topic."""

from typing import ClassVar

import bpy

from .. import preview
from ..client import warm_up
from ..operators.base import FaceOperator
from ..operators.progress import running
from ..properties import SKULL_BONES
from ..protocol.settings import CONTROLS
from ..scene.anatomy_overlay import anatomy_objects, anatomy_role
from ..scene.fit_overlay import markers
from ..scene.modifiers import find_armature
from ..scene.problems_overlay import has_problems
from ..scene.retarget_pair import BUILT_IN, SHAPE_SETS, selected_sources
from .bake import draw_bake, draw_staleness
from .capture import draw_capture
from .networks import draw_networks
from .pieces import draw_pieces
from .puppet import draw_puppet
from .review import draw_review
from .touch import draw_preview, draw_touch
from .widgets import LARGE_BUTTON_SCALE, draw_button, draw_job, draw_paragraph, use_property_layout


class _SidebarPanel(bpy.types.Panel):
    bl_space_type = "VIEW_3D"
    bl_region_type = "UI"
    bl_category = "FleshKeys"


class _Subpanel(_SidebarPanel):
    bl_parent_id = "FLESHKEYS_PT_main"
    bl_options: ClassVar[set[str]] = {"DEFAULT_CLOSED"}

    @classmethod
    def poll(cls, context: bpy.types.Context) -> bool:
        return _active_mesh(context) is not None


class FLESHKEYS_PT_main(_SidebarPanel):
    bl_label = "FleshKeys"

    def draw(self, context: bpy.types.Context) -> None:
        layout = self.layout
        face = _active_mesh(context)
        row = draw_button(layout, "simulate_corrective", "SHAPEKEY_DATA")
        row.scale_y = LARGE_BUTTON_SCALE
        if face:
            row.prop(face.fleshkeys, "add_driver", text="", icon="DRIVER")
        row = draw_button(layout, "retarget", "MOD_DATA_TRANSFER")
        row.scale_y = LARGE_BUTTON_SCALE
        draw_preview(layout, context, "live_preview", preview.PreviewSession)
        reason = FaceOperator.disabled_reason(context)
        if reason and not running.job and not preview.current():
            draw_paragraph(layout, context, f"{reason}.")
        draw_job(layout, context)
        if face and not running.job:
            draw_staleness(layout, context)
        layout.operator("fleshkeys.add_sample", icon="MONKEY")
        if not running.job and not preview.current():
            warm_up.start()
        if status := warm_up.status():
            draw_paragraph(layout, context, f"{status}. You need not wait.")


class FLESHKEYS_PT_bake(_Subpanel):
    bl_label = "Bake"

    def draw(self, context: bpy.types.Context) -> None:
        draw_bake(self.layout, context)


class FLESHKEYS_PT_touch(_Subpanel):
    bl_label = "Touch"

    def draw(self, context: bpy.types.Context) -> None:
        draw_touch(self.layout, context)


class FLESHKEYS_PT_capture(_Subpanel):
    bl_label = "Capture"

    @classmethod
    def poll(cls, context: bpy.types.Context) -> bool:
        return super().poll(context) or preview.live_link.current_session() is not None

    def draw(self, context: bpy.types.Context) -> None:
        draw_capture(self.layout, context)


class FLESHKEYS_PT_networks(_Subpanel):
    bl_label = "Neural"

    @classmethod
    def poll(cls, context: bpy.types.Context) -> bool:
        return super().poll(context) or type(preview.current()) is preview.CorrectorSession

    def draw(self, context: bpy.types.Context) -> None:
        draw_preview(self.layout, context, "play_corrector", preview.CorrectorSession)
        if _active_mesh(context):
            draw_networks(self.layout, context)


class FLESHKEYS_PT_puppet(_Subpanel):
    bl_label = "Puppet"

    def draw(self, context: bpy.types.Context) -> None:
        draw_puppet(self.layout, context)


class FLESHKEYS_PT_retarget(_Subpanel):
    bl_label = "Retarget Options"

    def draw(self, context: bpy.types.Context) -> None:
        layout = self.layout
        face = context.active_object
        settings = face.fleshkeys.retarget
        sources = selected_sources(face)
        layout.label(text=f"From {sources[0].name if sources else BUILT_IN}", translate=False)
        draw_button(layout, "retarget_performance", "FILE_CACHE")
        draw_button(layout, "pick_face", "EYEDROPPER")
        draw_button(layout, "show_fit", "MOD_SHRINKWRAP", "FIT" if markers(face) else None)
        draw_button(layout, "add_marker", "EMPTY_DATA")
        column = layout.column(align=True)
        for name in ("build_mouth", *SHAPE_SETS, "overwrite", "drivers", "fast", "force", "material", "examples"):
            column.prop(settings, name)
        use_property_layout(layout)
        for name, used in (("patch_group", settings.examples), ("lip_group", True)):
            row = layout.row()
            row.active = used
            row.prop_search(settings, name, face, "vertex_groups")


class FLESHKEYS_PT_pieces(_Subpanel):
    bl_label = "Pieces"

    def draw(self, context: bpy.types.Context) -> None:
        draw_pieces(self.layout, context)


class FLESHKEYS_PT_review(_Subpanel):
    bl_label = "Review"

    def draw(self, context: bpy.types.Context) -> None:
        draw_review(self.layout, context)


class FLESHKEYS_PT_scans(_Subpanel):
    bl_label = "Scans and Photos"

    @classmethod
    def poll(cls, context: bpy.types.Context) -> bool:
        return True

    def draw(self, context: bpy.types.Context) -> None:
        self.layout.operator("fleshkeys.fit_scan", icon="USER")
        self.layout.operator("fleshkeys.fit_photo", icon="CAMERA_DATA")


class FLESHKEYS_PT_flesh(_Subpanel):
    bl_label = "Flesh"

    def draw(self, context: bpy.types.Context) -> None:
        layout = self.layout
        face = context.active_object
        layout.operator_menu_enum("fleshkeys.apply_preset", "preset", icon="PRESET")
        for name, control in CONTROLS.items():
            if name in ("friction", "finger_pads"):  # under Touch
                continue
            column = layout.column(align=True)
            if isinstance(getattr(face.fleshkeys, name), float):
                column.prop(face.fleshkeys, name)
            else:
                column.label(text=control.label)
                column.row(align=True).prop(face.fleshkeys, name, text="")


class FLESHKEYS_PT_paint(_Subpanel):
    bl_label = "Paint"

    def draw(self, context: bpy.types.Context) -> None:
        face = context.active_object
        use_property_layout(self.layout)
        for name, control in CONTROLS.items():
            if control.paintable:
                self.layout.prop_search(face.fleshkeys, f"{name}_group", face, "vertex_groups", text=control.label)


class FLESHKEYS_PT_anatomy(_Subpanel):
    bl_label = "Anatomy"

    def draw(self, context: bpy.types.Context) -> None:
        layout = self.layout
        face = context.active_object
        surfaces = [obj for obj in anatomy_objects(face) if obj.type == "MESH"]
        draw_button(layout, "show_anatomy", "BONE_DATA", "ANATOMY" if surfaces else None)
        column = layout.column(align=True)
        for obj in surfaces:
            column.prop(obj, "hide_viewport", text=str(anatomy_role(obj)).title(), invert_checkbox=True)
        draw_button(layout, "show_problems", "COLOR", "PROBLEMS" if has_problems(face.data) else None)
        shading = context.space_data.shading
        if has_problems(face.data) and shading.color_type != "VERTEX":
            layout.prop_enum(shading, "color_type", "VERTEX", text="Show Colours in Viewport")
        use_property_layout(layout)
        for name in SKULL_BONES:
            layout.prop(face.fleshkeys, name)
        layout.prop(face.fleshkeys, "likeness")
        if armature := find_armature(face):
            layout.prop_search(face.fleshkeys, "head_bone", armature.data, "bones")


def _active_mesh(context: bpy.types.Context) -> bpy.types.Object | None:
    obj = context.active_object
    return obj if obj and obj.type == "MESH" else None


PANELS = (
    FLESHKEYS_PT_main,
    FLESHKEYS_PT_bake,
    FLESHKEYS_PT_retarget,
    FLESHKEYS_PT_pieces,
    FLESHKEYS_PT_review,
    FLESHKEYS_PT_touch,
    FLESHKEYS_PT_flesh,
    FLESHKEYS_PT_paint,
    FLESHKEYS_PT_anatomy,
    FLESHKEYS_PT_capture,
    FLESHKEYS_PT_networks,
    FLESHKEYS_PT_puppet,
    FLESHKEYS_PT_scans,
)
