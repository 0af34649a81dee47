"""Drives a face's shape keys from the UDP packets of Live Link Face, and restores the artist's values afterwards."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import bpy
import numpy as np

from ..protocol.live_link import MAX_RECORDED_PACKETS, Packet, Receiver
from ..redraw import redraw_panels
from . import handlers
from .parameters import LIVE_LINK_POLL_SECONDS
from .playback import CorrectorSession
from .session import PreviewSession, find_object


class LiveLinkSession:
    """One face that a phone drives. It holds no reference to Blender's data, so undo and deletion are safe.

    keys: for each driven shape key, its object's session_uid, its name, and its column of `mapping`.
    mapping: (61, K) from a packet's channels to the values of shapes.
    """

    def __init__(
        self, face: bpy.types.Object, receiver: Receiver, keys: list[tuple[int, str, int]], mapping: np.ndarray
    ) -> None:
        self.receiver = receiver
        self.recording: list[Packet] | None = None
        self._has_received = False
        self._face_uid = face.session_uid
        self._keys = keys
        self._mapping = mapping
        self._saved_values: dict[tuple[int, str], float] = {}  # the artist's own, by session_uid and key name

    @property
    def face(self) -> bpy.types.Object | None:
        return find_object(self._face_uid)

    @property
    def status(self) -> str:
        if self.recording is not None:
            seconds = self.recording[-1].seconds - self.recording[0].seconds if self.recording else 0
            return f"Recording: {seconds:.0f} s"
        return "Receiving" if self._has_received else f"Waiting on {self.receiver.address}, port {self.receiver.port}"

    def tick(self) -> None:
        """Poll the socket, record all packets if a recording is on, and set the shape keys from the newest."""
        previous_status = self.status
        packets = self.receiver.poll()
        self._has_received |= bool(packets)
        if self.recording is not None:
            self.recording += packets[: MAX_RECORDED_PACKETS - len(self.recording)]
        if packets and not handlers.is_busy():
            values = packets[-1].values @ self._mapping
            for identifier, key, column in self._existing_keys():
                self._saved_values.setdefault(identifier, key.value)
                key.value = values[column]
            handlers.tick()
        if self.status != previous_status:
            redraw_panels()

    def restore_values(self) -> None:
        for identifier, key, _ in self._existing_keys():
            if identifier in self._saved_values:
                key.value = self._saved_values[identifier]
        self._saved_values.clear()

    def _existing_keys(self) -> Iterator[tuple[tuple[int, str], bpy.types.ShapeKey, int]]:
        """Look up the driven keys, and yield (identifier, key, column) for each that still exists."""
        uids = {uid for uid, _, _ in self._keys}
        shape_keys = {obj.session_uid: obj.data.shape_keys for obj in bpy.data.objects if obj.session_uid in uids}
        for uid, name, column in self._keys:
            keys = shape_keys.get(uid)
            if keys and name in keys.key_blocks:
                yield (uid, name), keys.key_blocks[name], column


@dataclass
class _State:
    session: LiveLinkSession | None = None
    own_preview: PreviewSession | None = None  # the one that `start_listening` turned on


_state = _State()


def current_session() -> LiveLinkSession | None:
    return _state.session


def start_listening(session: LiveLinkSession) -> None:
    """Start polling for a session. Play Corrector is turned on too, unless a preview is on already."""
    stop_listening()
    _state.session = session
    if not handlers.current():
        _state.own_preview = handlers.start(session.face, CorrectorSession)
    for name, handler in _HANDLERS:
        getattr(bpy.app.handlers, name).append(handler)
    bpy.app.timers.register(_on_timer)


def stop_listening() -> None:
    """Close the socket, restore the shape keys, and stop the preview if `start_listening` turned it on."""
    if _state.own_preview and _state.own_preview is handlers.current():
        handlers.stop()
    restore_key_values()
    _close_session()
    for name, handler in _HANDLERS:
        with suppress(ValueError):
            getattr(bpy.app.handlers, name).remove(handler)


def restore_key_values(*_: Any) -> None:
    """Give the shape keys the artist's values back, before a save or a job. The next packet sets them again."""
    if _state.session:
        _state.session.restore_values()


def _close_session(*_: Any) -> None:
    if _state.session:
        _state.session.receiver.close()
    _state.session = _state.own_preview = None
    if bpy.app.timers.is_registered(_on_timer):
        bpy.app.timers.unregister(_on_timer)


def _on_timer() -> float | None:
    if not _state.session:
        return None
    _state.session.tick()
    return LIVE_LINK_POLL_SECONDS


_HANDLERS = (("save_pre", restore_key_values), ("load_pre", _close_session))
