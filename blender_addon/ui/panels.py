"""The FleshKeys tab: the three jobs first, and the rest folded away."""

from typing import ClassVar

import bpy

from .. import preview
from ..operators.job import Job
from ..portable.errors import FleshKeysError
from ..portable.settings import CONTROLS
from ..properties import SKULL
from ..scene.anatomy import anatomy_objects, role_of
from ..scene.animation import driver_of
from ..scene.fit import fitted_surface, markers
from ..scene.ledger import Ledger, read_ledger
from ..scene.problems import has_problems
from ..scene.stack import armature_of, our_cache
from .capture import draw_capture
from .networks import draw_curve, draw_networks
from .puppet import draw_puppet
from .touch import draw_preview, draw_touch


class _Sidebar(bpy.types.Panel):
    bl_space_type = "VIEW_3D"
    bl_region_type = "UI"
    bl_category = "FleshKeys"


class _Folded(_Sidebar):
    bl_parent_id = "FLESHKEYS_PT_main"
    bl_options: ClassVar[set[str]] = {"DEFAULT_CLOSED"}

    @classmethod
    def poll(cls, context: bpy.types.Context) -> bool:
        return _face(context) is not None


class FLESHKEYS_PT_main(_Sidebar):
    bl_label = "FleshKeys"

    def draw(self, context: bpy.types.Context) -> None:
        layout, face = self.layout, _face(context)
        if Job.running:
            layout.progress(factor=Job.running.progress.fraction, text=str(Job.running.progress))
            draw_curve(layout, Job.running.progress.curve)
            layout.label(text="Esc cancels")
        draw_preview(layout, context)
        if not face:
            if not preview.current():
                layout.label(text="Select the mesh of a head", icon="INFO")
                layout.operator("fleshkeys.add_sample", icon="MONKEY")
            return
        row = layout.row(align=True)
        row.scale_y = 1.3
        row.operator("fleshkeys.simulate_corrective", icon="SHAPEKEY_DATA")
        row.prop(face.fleshkeys, "add_driver", text="", icon="DRIVER")
        _button(layout, "bake_cache", "FILE_CACHE", "CACHE" if our_cache(face) else None).scale_y = 1.3
        _button(layout, "bake_correctives", "ACTION", "KEYS" if _ledger(face).names else None).scale_y = 1.3
        layout.separator()
        layout.operator("fleshkeys.import_take", icon="IMPORT")
        layout.operator("fleshkeys.add_sample", icon="MONKEY")


class FLESHKEYS_PT_keys(_Sidebar):
    bl_label = "Driven Keys"
    bl_parent_id = "FLESHKEYS_PT_main"

    @classmethod
    def poll(cls, context: bpy.types.Context) -> bool:
        face = _face(context)
        return bool(face and any(driver_of(face.data.shape_keys.key_blocks[name]) for name in _ledger(face).names))

    def draw(self, context: bpy.types.Context) -> None:
        ledger = _ledger(context.active_object)
        if ledger.baked and (errors := ledger.errors_mm):
            column = self.layout.column(align=True)
            column.label(text="Error on held-out poses")
            last = len(errors) - 1
            for count in sorted({0, last // 8, last // 4, last // 2, last}):
                column.progress(factor=errors[count] / max(*errors, 1e-9), text=f"With {count}: {errors[count]:.3f} mm")
        self.layout.operator("fleshkeys.bake_drivers", icon="KEYFRAME_HLT")


class FLESHKEYS_PT_touch(_Folded):
    bl_label = "Touch"

    def draw(self, context: bpy.types.Context) -> None:
        draw_touch(self.layout, context)


class FLESHKEYS_PT_capture(_Folded):
    bl_label = "Capture"

    @classmethod
    def poll(cls, context: bpy.types.Context) -> bool:
        return super().poll(context) or preview.live.phone() is not None

    def draw(self, context: bpy.types.Context) -> None:
        draw_capture(self.layout, context)


class FLESHKEYS_PT_networks(_Folded):
    bl_label = "Neural"

    def draw(self, context: bpy.types.Context) -> None:
        draw_networks(self.layout, context)


class FLESHKEYS_PT_puppet(_Folded):
    bl_label = "Puppet"

    def draw(self, context: bpy.types.Context) -> None:
        draw_puppet(self.layout, context)


class FLESHKEYS_PT_retarget(_Folded):
    bl_label = "Retarget"

    def draw(self, context: bpy.types.Context) -> None:
        layout, face = self.layout, context.active_object
        settings = face.fleshkeys.retarget
        selected = any(obj.type == "MESH" and obj != face for obj in context.selected_objects)
        layout.label(text="Selected to active" if selected else "From the built-in head")
        _button(layout, "retarget", "SHAPEKEY_DATA", None).scale_y = 1.3
        _button(layout, "retarget_performance", "FILE_CACHE", None).enabled = selected
        _button(layout, "show_fit", "MOD_SHRINKWRAP", "FIT" if markers(face) else None)
        _button(layout, "add_marker", "EMPTY_DATA", None).enabled = bool(fitted_surface(face))
        column = layout.column(align=True)
        for name in ("overwrite", "drivers", "fast", "force", "examples"):
            column.prop(settings, name)
        layout.use_property_split, layout.use_property_decorate = True, False
        for name, used in (("patch_group", settings.examples), ("lip_group", not settings.fast)):
            row = layout.row()
            row.active = used
            row.prop_search(settings, name, face, "vertex_groups")


class FLESHKEYS_PT_scans(_Folded):
    bl_label = "Scans and Photos"

    @classmethod
    def poll(cls, context: bpy.types.Context) -> bool:
        return True

    def draw(self, context: bpy.types.Context) -> None:
        self.layout.operator("fleshkeys.fit_scan", icon="USER")
        self.layout.operator("fleshkeys.fit_photo", icon="CAMERA_DATA")


class FLESHKEYS_PT_flesh(_Folded):
    bl_label = "Flesh"

    def draw(self, context: bpy.types.Context) -> None:
        layout, face = self.layout, context.active_object
        layout.operator_menu_enum("fleshkeys.apply_preset", "preset", icon="PRESET")
        for name, control in CONTROLS.items():
            if name == "friction":  # under Touch
                continue
            column = layout.column(align=True)
            if isinstance(getattr(face.fleshkeys, name), float):
                column.prop(face.fleshkeys, name)
            else:
                column.label(text=control.label)
                column.row(align=True).prop(face.fleshkeys, name, text="")


class FLESHKEYS_PT_paint(_Folded):
    bl_label = "Paint"

    def draw(self, context: bpy.types.Context) -> None:
        face = context.active_object
        self.layout.use_property_split, self.layout.use_property_decorate = True, False
        for name, control in CONTROLS.items():
            if control.paintable:
                self.layout.prop_search(face.fleshkeys, f"{name}_group", face, "vertex_groups", text=control.label)


class FLESHKEYS_PT_anatomy(_Folded):
    bl_label = "Anatomy"

    def draw(self, context: bpy.types.Context) -> None:
        layout, face = self.layout, context.active_object
        surfaces = [obj for obj in anatomy_objects(face) if obj.type == "MESH"]
        _button(layout, "show_anatomy", "BONE_DATA", "ANATOMY" if surfaces else None)
        column = layout.column(align=True)
        for obj in surfaces:
            column.prop(obj, "hide_viewport", text=str(role_of(obj)).title(), invert_checkbox=True)
        _button(layout, "show_problems", "COLOR", "PROBLEMS" if has_problems(face.data) else None)
        shading = context.space_data.shading
        if has_problems(face.data) and shading.color_type != "VERTEX":
            layout.prop_enum(shading, "color_type", "VERTEX", text="Show Colours in Viewport")
        layout.use_property_split, layout.use_property_decorate = True, False
        for name in SKULL:
            layout.prop(face.fleshkeys, name)
        if armature := armature_of(face):
            layout.prop_search(face.fleshkeys, "head_bone", armature.data, "bones")


class FLESHKEYS_PT_cache(_Folded):
    bl_label = "Cache Folder"

    def draw(self, context: bpy.types.Context) -> None:
        self.layout.prop(context.active_object.fleshkeys, "cache_folder", text="")


def _face(context: bpy.types.Context) -> bpy.types.Object | None:
    obj = context.active_object
    return obj if obj and obj.type == "MESH" else None


def _ledger(face: bpy.types.Object) -> Ledger:
    try:
        return read_ledger(face)
    except FleshKeysError:  # the next job says what is wrong
        return Ledger()


def _button(layout: bpy.types.UILayout, operator: str, icon: str, removable: str | None) -> bpy.types.UILayout:
    """A job, and beside it the removal of its result if there is one."""
    row = layout.row(align=True)
    row.operator(f"fleshkeys.{operator}", icon=icon)
    if removable:
        row.operator("fleshkeys.remove", text="", icon="X").what = removable
    return row


CLASSES = (
    FLESHKEYS_PT_main,
    FLESHKEYS_PT_keys,
    FLESHKEYS_PT_touch,
    FLESHKEYS_PT_capture,
    FLESHKEYS_PT_networks,
    FLESHKEYS_PT_puppet,
    FLESHKEYS_PT_retarget,
    FLESHKEYS_PT_scans,
    FLESHKEYS_PT_flesh,
    FLESHKEYS_PT_paint,
    FLESHKEYS_PT_anatomy,
    FLESHKEYS_PT_cache,
)
