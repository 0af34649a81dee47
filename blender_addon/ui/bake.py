"""The Bake panel, and the warnings about stale caches and corrective keys."""

import time

import bpy

from ..protocol.errors import FleshKeysError
from ..scene.animation import find_driver
from ..scene.head import related_meshes
from ..scene.manifest import KeyManifest, read_manifest
from ..scene.modifiers import find_cache_modifier
from ..scene.staleness import stale_warnings
from ..scene.tension import find_tension
from .widgets import draw_button, draw_paragraph

_CHECKSUM_DUTY_CYCLE = 0.02  # the largest fraction of the time that checksums may take, while the sidebar redraws
_cached_warnings: dict[tuple[object, ...], tuple[float, list[str]]] = {}  # a face's state -> expiry time, warnings


def draw_bake(layout: bpy.types.UILayout, context: bpy.types.Context) -> None:
    face = context.active_object
    manifest = _manifest_or_empty(face)
    layout.operator("fleshkeys.import_take", icon="IMPORT")
    column = layout.column(align=True)
    draw_button(column, "bake_cache", "FILE_CACHE", "CACHE" if find_cache_modifier(face) or manifest.played else None)
    column.prop(face.fleshkeys, "bake_as", text="")
    if face.fleshkeys.bake_as != "KEYS":
        column.prop(face.fleshkeys, "cache_folder", text="")
    draw_button(layout, "add_tension", "MOD_DISPLACE", "TENSION" if find_tension(face) else None)
    draw_button(layout, "bake_correctives", "ACTION", "KEYS" if manifest.baked or manifest.single else None)
    if manifest.baked and manifest.errors_mm:
        _draw_errors(layout, manifest.errors_mm)
    if any(find_driver(face.data.shape_keys.key_blocks[name]) for name in manifest.names):
        layout.operator("fleshkeys.bake_drivers", icon="KEYFRAME_HLT", text="Drivers to Keyframes")
    draw_button(layout, "refit_keys", "SHAPEKEY_DATA")


def draw_staleness(layout: bpy.types.UILayout, context: bpy.types.Context) -> None:
    """Draw a box for each stale bake of the active face."""
    for warning in _throttled_stale_warnings(context.active_object):
        draw_paragraph(layout.box(), context, warning, alert=True)


def _draw_errors(layout: bpy.types.UILayout, errors_mm: list[float]) -> None:
    """Draw a bar chart of the validation error against the number of keys."""
    column = layout.column(align=True)
    column.label(text="Error on held-out poses")
    key_count = len(errors_mm) - 1
    largest = max(*errors_mm, 1e-9)
    for count in sorted({0, key_count // 8, key_count // 4, key_count // 2, key_count}):
        column.progress(factor=errors_mm[count] / largest, text=f"With {count}: {errors_mm[count]:.3f} mm")


def _throttled_stale_warnings(face: bpy.types.Object) -> list[str]:
    """Return `stale_warnings`, cached for a time in proportion to what they took to compute."""
    started = time.monotonic()
    has_cache = bool(find_cache_modifier(face))
    baked_from = (face.fleshkeys.cache_source, face.fleshkeys.cache_shot)
    state = (face.session_uid, face.mode, baked_from, has_cache, str(_manifest_or_empty(face)))
    expiry, warnings = _cached_warnings.get(state, (0.0, []))
    if started <= expiry:
        return warnings
    try:
        warnings = stale_warnings(related_meshes(face, selected=False))
    except FleshKeysError as error:
        warnings = [str(error)]
    duration = time.monotonic() - started
    _cached_warnings.clear()
    _cached_warnings[state] = started + duration / _CHECKSUM_DUTY_CYCLE, warnings
    return warnings


def _manifest_or_empty(face: bpy.types.Object) -> KeyManifest:
    try:
        return read_manifest(face)
    except FleshKeysError:  # `draw_staleness` says what is wrong
        return KeyManifest()
