"""The timer and the application handlers that drive the preview. They are registered only while it is on."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import bpy

from .. import diagnostics
from ..redraw import redraw_panels
from .session import PreviewSession


@dataclass
class _State:
    session: PreviewSession | None = None
    running_jobs: int = 0  # the depth of `suspended` blocks
    rendering: bool = False
    ticking: bool = False
    frame: float = 0.0  # the last that the timer or the handler saw
    was_playing: bool = False  # at the last run of the timer
    is_stepping: bool = False  # whether the artist has gone to another frame, which Blender is about to evaluate


_state = _State()


def current() -> PreviewSession | None:
    """Return the session of the preview that is on, or None."""
    return _state.session


def start(face: bpy.types.Object, session_type: type[PreviewSession] = PreviewSession) -> PreviewSession:
    """Start previewing a face, in place of any preview that is on."""
    stop()
    _state.session = session_type(face)
    _state.rendering = _state.is_stepping = _state.was_playing = False
    _state.frame = bpy.context.scene.frame_current_final
    for name, handler in _HANDLERS:
        getattr(bpy.app.handlers, name).append(handler)
    bpy.app.timers.register(_on_timer)
    return _state.session


def stop() -> None:
    """Turn the preview off, and unregister its timer and handlers."""
    _close_session()
    for name, handler in _HANDLERS:
        with suppress(ValueError):
            getattr(bpy.app.handlers, name).remove(handler)


def tick() -> None:
    """Read the scene if it has changed, exchange messages, and show a result if one comes within a moment."""
    if _state.session and not is_busy():
        with _updating(_state.session):
            _state.session.tick()


@contextmanager
def _updating(session: PreviewSession) -> Iterator[None]:
    """Keep the handler of frame changes out of a block, and then redraw the panels if they are out of date."""
    before = session.status, session.too_deep_mm
    _state.ticking = True
    try:
        yield
    finally:
        _state.ticking = False
    if (session.status, session.too_deep_mm) != before:
        redraw_panels()


def is_busy() -> bool:
    """Return whether one of the add-on's jobs, or a render, is using the scene."""
    return bool(_state.running_jobs) or _is_rendering()


@contextmanager
def suspended() -> Iterator[None]:
    """Pause the preview for a block, so that a job reads unmodified meshes and has the worker to itself."""
    if _state.session:
        _state.session.release()
    _state.running_jobs += 1
    try:
        yield
    finally:
        _state.running_jobs -= 1


def _close_session() -> None:
    session = _state.session
    _state.session = None
    if bpy.app.timers.is_registered(_on_timer):
        bpy.app.timers.unregister(_on_timer)
    if session:
        session.release()
        redraw_panels()


def _on_timer() -> float:
    """Tick in every iteration of Blender's main loop: between an edit and its redraw, so the face never flickers."""
    frame = bpy.context.scene.frame_current_final
    _state.is_stepping = frame != _state.frame or _state.was_playing  # the end of a scrub is one more change of frame
    _state.frame = frame
    _state.was_playing = _is_playing()
    try:
        tick()
    except Exception as error:  # which would end the timer, and leave the toggle on
        message = diagnostics.record_error("The preview", error)
        if session := _state.session:
            session.release()
            session.fail(message)
    return 0.0


def _on_depsgraph_update(scene: bpy.types.Scene, depsgraph: bpy.types.Depsgraph) -> None:
    if _state.session and depsgraph.mode == "VIEWPORT":
        _state.session.tag_changed()


def _on_frame_change(scene: bpy.types.Scene, depsgraph: bpy.types.Depsgraph) -> None:
    """Solve the frame at once while the artist plays, scrubs or steps, since Blender redraws before the timer runs.

    On any other change of frame, such as an exporter's, the correction is taken off. A script's `frame_set` comes here
    directly, whereas the timer sees the artist's step first.
    """
    session = _state.session
    if not session or depsgraph.mode != "VIEWPORT":
        return
    session.tag_changed()
    is_stepping = _state.is_stepping
    _state.is_stepping = False
    _state.frame = scene.frame_current_final
    if _state.rendering or _state.ticking or _is_interface_locked() or not session.head_state:
        return
    if depsgraph != bpy.context.view_layer.depsgraph:
        return
    if (is_stepping or _is_playing()) and not is_busy():
        with _updating(session):
            session.show_frame(depsgraph)
    else:
        session.head_state.restore(depsgraph)


def _before_undo(*_: Any) -> None:
    if _state.session:
        _state.session.release()


def _before_load(*_: Any) -> None:
    """Close the session, and leave the handlers for Blender to drop: removing one now would skip another add-on's."""
    _close_session()


def _before_render(*_: Any) -> None:
    _state.rendering = True


def _after_render(*_: Any) -> None:
    _state.rendering = False


def _is_playing() -> bool:
    screens = [window.screen for window in bpy.context.window_manager.windows]
    return any(screen.is_scrubbing or screen.is_animation_playing for screen in screens)


def _is_interface_locked() -> bool:
    """Return whether another thread, such as an exporter's, is using the scene."""
    return bool(bpy.context.window_manager.is_interface_locked)


def _is_rendering() -> bool:
    if _state.rendering or _is_interface_locked():
        return True
    if bpy.app.is_job_running("RENDER") or bpy.app.is_job_running("OBJECT_BAKE"):
        return True
    windows = bpy.context.window_manager.windows
    return any(op and op.bl_idname == "RENDER_OT_opengl" for window in windows for op in window.modal_operators)


_HANDLERS = (
    ("depsgraph_update_post", _on_depsgraph_update),
    ("frame_change_post", _on_frame_change),
    ("undo_pre", _before_undo),
    ("redo_pre", _before_undo),
    ("load_pre", _before_load),
    ("render_init", _before_render),
    ("render_complete", _after_render),
    ("render_cancel", _after_render),
)
