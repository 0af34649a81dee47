"""The state machine of Live Preview, for one face.

A session reads the head and has the worker prepare it. It then sends a request for each new pose, and waits a short
time for the result, so that the pose is drawn with its own correction. If that takes longer, the pose is drawn with the
last one. At most one request is in flight, and poses which go by meanwhile are dropped. Once nothing moves, a result of
the hand network is simulated. A change of the setup (settings, parts, colliders) is debounced, and then the head is
read and prepared again.
"""

import itertools
import time
from collections.abc import Hashable
from contextlib import suppress
from statistics import median
from subprocess import Popen

import bpy
import numpy as np

from .. import diagnostics
from ..client.worker import Task, WorkerLostError, worker
from ..properties import read_settings
from ..protocol.errors import FleshKeysError
from ..protocol.limits import CONTACT_OVERFLOW_WARNING
from ..protocol.messages import Message
from ..scene.colliders import ColliderReader, ColliderSurface
from ..scene.head import Head, related_meshes
from ..scene.requests import prepare_request
from . import parameters
from .head_state import HeadState, setup_fingerprint

# Each time the head is read, its clock is set this much further back. The worker resets its contact state when time
# goes backwards.
_TIME_OFFSET_STEP_SECONDS = 1e5
_read_counter = itertools.count()

_WAIT_STEP_SECONDS = 0.001  # after which a call is tried again, since it may be waiting to write
_LATENCY_WINDOW = 16  # results for each measurement of the rate. A new status costs a redraw of the sidebar
_MAX_SHOWN_RATE = 99  # updates a second, so that it has two digits


class _StaleHeadError(Exception):
    """The head has to be read and prepared again."""


class PreviewSession:
    """Live Preview of one face. Call `tick` repeatedly.

    updates: how many results have been shown.
    caught_up: whether the result on show is for the scene as the last tick read it.
    settled: whether it is caught up, and simulated: not by the hand network.
    too_deep_mm: how far a collider penetrates beyond what the flesh can take.
    """

    def __init__(self, face: bpy.types.Object) -> None:
        self.updates = 0
        self.caught_up = False
        self.settled = False
        self.status = "Preparing"
        self.error = ""
        self.too_deep_mm = 0.0
        self.head_state: HeadState | None = None

        self._face: bpy.types.Object | None = face
        self._face_uid = face.session_uid  # which, unlike a reference or a name, survives undo and renaming
        self._initial_mesh_uids = {obj.session_uid for obj in related_meshes(face)}

        # Changes of the scene. Times are from `time.monotonic`.
        self._scene_changed = True  # since the last tick
        self._scene_changed_at = 0.0
        self._should_read = False  # whether the scene has changed since the last attempt to read the head
        self._setup: Hashable = None  # the last fingerprint
        self._setup_needs_check = False
        self._setup_checked_at = 0.0
        self._setup_is_stale = False  # whether it differs from the one that was prepared

        # Requests.
        self._process: Popen[bytes] | None = None  # the worker that has prepared the head
        self._worker_was_restarted = False  # since the last result; a second crash is an error
        self._call: Task[Message] | None = None  # the one in flight
        self._newest_request: Message | None = None
        self._newest_request_at = 0.0
        self._sent_request: Message | None = None  # None while the head is being prepared
        self._sent_surfaces: list[ColliderSurface] = []
        self._sent_at = 0.0
        self._is_refining = False
        self._deferred_error: Exception | None = None  # from `show_frame`, for the next tick
        self._needs_showing = False  # whether there is a new pose or a new correction
        self._time_offset = 0.0
        self._latencies: list[float] = []
        self._rate = 0.0  # updates a second, once it has been measured

    @property
    def face(self) -> bpy.types.Object | None:
        """The previewed object, or None once it has been deleted."""
        with suppress(ReferenceError):
            if self._face is not None and self._face.users_collection:
                return self._face
        self._face = find_object(self._face_uid)
        return self._face

    def tag_changed(self) -> None:
        """Make the next tick read the scene."""
        self._scene_changed = True

    def tick(self) -> None:
        """Do all that can be done now. After an edit, wait a moment for its result."""
        depsgraph = bpy.context.evaluated_depsgraph_get()  # if anything has changed, a handler calls `tag_changed`
        try:
            self._step(depsgraph)
        except (_StaleHeadError, ReferenceError):  # a part or a collider may have been deleted
            self.release()
        except FleshKeysError as error:
            self.release()
            if isinstance(error, WorkerLostError) and not self._worker_was_restarted:
                self._worker_was_restarted = True
            else:
                self.fail(diagnostics.record_error("The preview", error))

    def show_frame(self, depsgraph: bpy.types.Depsgraph) -> None:
        """Show the frame that Blender has just evaluated, and is about to draw, with its own correction.

        It runs in a handler, so whatever needs the head to be read again is left to the next tick.
        """
        try:
            if self.head_state and self.head_state.is_ready and not (self._deferred_error or self._pause_reason()):
                self._check_worker()
                self._read_frame(depsgraph)
                self._exchange(depsgraph, parameters.PLAYBACK_WAIT_SECONDS)
                self._show(depsgraph)
                self._scene_changed = False
                self._setup_needs_check = True
        except (_StaleHeadError, ReferenceError, FleshKeysError) as error:
            self._deferred_error = error

    def fail(self, message: str) -> None:
        """Show an error, and pause until the artist changes something."""
        bpy.context.evaluated_depsgraph_get()  # flush our own changes, so that they do not count as the artist's
        self.error = self.status = message
        self._scene_changed = False
        self._should_read = False

    def release(self) -> None:
        """Take the preview off the face, and drop the call and all references to Blender's data. A tick restarts."""
        if self._call:
            worker.detach(self._call)
        head_state = self.head_state
        self.head_state = self._face = None
        self._call = self._sent_request = self._newest_request = self._deferred_error = None
        self._sent_surfaces = []
        self._needs_showing = False
        self.caught_up = self.settled = False
        self.too_deep_mm = 0.0
        self.status = "Preparing"
        self.error = ""
        self._scene_changed = True
        if head_state:
            head_state.invalidate_shadows()
            head_state.restore(bpy.context.evaluated_depsgraph_get())

    def _step(self, depsgraph: bpy.types.Depsgraph) -> None:
        if self._deferred_error:
            raise self._deferred_error
        now = time.monotonic()
        changed = self._scene_changed
        self._scene_changed = False
        if changed:
            self._scene_changed_at = now
            self._setup_needs_check = True
            self._should_read = True
        if not self.head_state:
            may_retry = not self.error or now - self._scene_changed_at >= parameters.DEBOUNCE_SECONDS
            if self._should_read and may_retry:
                self._read_head()
            return
        if changed and (reason := self._pause_reason()):
            self.release()
            self.status = reason
            return
        self._check_setup(now)
        self._check_worker()
        if changed and self.head_state.is_ready:
            self._read_frame(depsgraph)
        self._exchange(depsgraph, parameters.EDIT_WAIT_SECONDS if changed else 0.0)
        if self._needs_showing:
            self._show(depsgraph)
            depsgraph.update()  # which reports our writes to the evaluated data as a change, though they are none
            self._scene_changed = False

    def _check_worker(self) -> None:
        """Raise _StaleHeadError if the worker that prepared the head has gone."""
        assert self.head_state
        if self.head_state.colliders and (worker.process is not self._process or not worker.is_alive):
            raise _StaleHeadError

    def _check_setup(self, now: float) -> None:
        """Raise _StaleHeadError once the setup has changed, and then stayed the same for the debounce time."""
        assert self.head_state
        is_preparing = self._call is not None and self._sent_request is None
        is_due = now - self._setup_checked_at >= parameters.DEBOUNCE_SECONDS
        if is_preparing or not (self._setup_needs_check and is_due):
            return
        setup = setup_fingerprint(self.head_state.head.face)
        self._setup_checked_at = now
        self._setup_is_stale |= self.head_state.head.has_other_likeness()
        if setup != self._setup:
            self._setup = setup
            self._setup_is_stale = True
            return
        self._setup_needs_check = False
        if self._setup_is_stale:
            raise _StaleHeadError

    def _check_setup_soon(self) -> None:
        """Make the next tick check the setup, which may have changed while the worker was preparing."""
        self._setup_needs_check = True
        self._setup_checked_at = 0.0

    def _pause_reason(self) -> str:
        """Return why the face cannot be previewed now, or ""."""
        face = self.face
        if not face:
            return "Paused: the face is deleted"
        if not face.visible_get():
            return "Paused: the face is hidden"
        if self.head_state:
            objects = [part.object for part in self.head_state.head.parts]
        else:
            objects = related_meshes(face, selected=False)
        if any(obj.mode != "OBJECT" for obj in objects):
            return "Paused until the head is in Object Mode"
        return ""

    def _read_head(self) -> None:
        """Read the head, and start the call that prepares it."""
        if self.error:
            diagnostics.clear_error()
        self._should_read = False
        self.error = ""
        self.status = self._pause_reason()
        face = self.face
        if self.status or not face:
            return
        self.status = "Preparing"
        # Meshes that were selected after the start are left out, or a hand that is being dragged would join the head.
        attached = related_meshes(face, selected=False)
        newly_selected = [
            obj
            for obj in related_meshes(face)
            if obj not in attached and obj.session_uid not in self._initial_mesh_uids
        ]
        head = Head(face, exclude=newly_selected)
        self._setup = setup_fingerprint(face)
        self._setup_is_stale = False
        self._time_offset = _TIME_OFFSET_STEP_SECONDS * next(_read_counter)
        self.head_state = HeadState(head)
        self._call = worker.call(self._prepare_request(head))

    def _prepare_request(self, head: Head) -> Message:
        return prepare_request(head, read_settings(head.face))

    def _update_pose(self, depsgraph: bpy.types.Depsgraph) -> None:
        """Read the pose. A failure is the artist's to mend only if the setup is still the one that was prepared."""
        assert self.head_state
        try:
            self._needs_showing |= self.head_state.update_pose(depsgraph)
        except FleshKeysError:
            if self._setup_is_stale or setup_fingerprint(self.head_state.head.face) != self._setup:
                raise _StaleHeadError from None
            raise

    def _read_frame(self, depsgraph: bpy.types.Depsgraph) -> None:
        """Read the pose and the colliders and, if they have changed, make them the next request."""
        assert self.head_state
        self._update_pose(depsgraph)
        request = self.head_state.build_request()
        if not _requests_equal(request, self._newest_request):
            self._newest_request = request
            self._newest_request_at = time.monotonic()
            self.caught_up = self.settled = False

    def _show(self, depsgraph: bpy.types.Depsgraph) -> None:
        assert self.head_state
        if self._needs_showing:
            self._needs_showing = False
            self.head_state.show(depsgraph)

    def _exchange(self, depsgraph: bpy.types.Depsgraph, wait_seconds: float) -> None:
        """Send the newest request and take up results, until there is none to come or the wait is over.

        A call that has taken longer than the wait already is not waited for, so a stalled worker delays one frame only.
        """
        start = time.monotonic()
        while True:
            if not self._call:
                self._send_next()
            if not self._call:
                return
            would_block = self._advance_call(depsgraph)
            now = time.monotonic()
            if not would_block:
                if now - start >= max(wait_seconds, parameters.IO_BUDGET_SECONDS):
                    return
            elif self._is_refining or now - min(start, self._sent_at) >= wait_seconds:
                return
            else:
                worker.wait(_WAIT_STEP_SECONDS)

    def _send_next(self) -> None:
        """Send the newest request. If the hand network has answered it already, send it again to be simulated."""
        request = self._newest_request
        if not request:
            return
        assert self.head_state and self.head_state.colliders
        now = time.monotonic()
        refine = request is self._sent_request
        if refine and (self.settled or now - self._newest_request_at < parameters.REFINE_DELAY_SECONDS):
            return
        fields = request.fields | {"time": request.fields["time"] - self._time_offset, "refine": refine}
        self._call = worker.call(Message("preview", fields, request.arrays))
        self._sent_request = request
        self._sent_surfaces = self.head_state.colliders.surfaces  # which the newest request was read from
        self._sent_at = now
        self._is_refining = refine

    def _advance_call(self, depsgraph: bpy.types.Depsgraph) -> bool:
        """Take one step of the call in flight, and return whether it would block. If it ends, handle its reply."""
        assert self._call
        try:
            return next(self._call)
        except StopIteration as end:
            self._call = None
            if self._sent_request:
                self._on_result(end.value)
            else:
                self._on_prepared(end.value, depsgraph)
        return False

    def _on_prepared(self, reply: Message, depsgraph: bpy.types.Depsgraph) -> None:
        assert self.head_state
        self._process = worker.process
        self._check_setup_soon()
        self._latencies.clear()
        self._rate = 0.0
        self.head_state.colliders = ColliderReader(self.head_state.head, reply)
        self._read_frame(depsgraph)

    def _on_result(self, result: Message) -> None:
        assert self.head_state and self._sent_request
        is_first = self.head_state.correction is None  # which is slow, as the worker prepares for touch
        self.head_state.correction = result.arrays["vertices"] - self._sent_request.arrays["pose"]
        self.head_state.pads.take(self._sent_surfaces, result, self.head_state.correction)
        self.head_state.invalidate_shadows()
        self._needs_showing = True
        self.updates += 1
        self.caught_up = self._sent_request is self._newest_request and not self._setup_is_stale
        self.settled = self.caught_up and not result.fields["by_network"]
        self.too_deep_mm = result.fields["too_deep_mm"]
        self._worker_was_restarted = False
        if not (self._is_refining or is_first):
            self._latencies.append(time.monotonic() - self._sent_at)
        if len(self._latencies) == _LATENCY_WINDOW:
            self._rate = 1 / max(median(self._latencies), 1 / _MAX_SHOWN_RATE)
            self._latencies.clear()
        self.status = self._result_status(result)

    def _result_status(self, result: Message) -> str:
        """Return the sidebar's line about a result: its quality, the rate of updates, and any warnings."""
        status = "Hand network" if result.fields["by_network"] else "Full quality"
        if self._rate:
            status += f", {self._rate:.2g} updates a second"
        if note := result.fields["note"]:
            status += f". {note}"
        if result.fields["overflowed"]:
            status += f". In this pose {CONTACT_OVERFLOW_WARNING}"
        return status


def find_object(session_uid: int) -> bpy.types.Object | None:
    """Return the object with a session_uid, or None if it has been deleted or is in no collection."""
    return next((obj for obj in bpy.data.objects if obj.session_uid == session_uid and obj.users_collection), None)


def _requests_equal(request: Message, other: Message | None) -> bool:
    if not other or request.fields != other.fields or request.arrays.keys() != other.arrays.keys():
        return False
    return all(np.array_equal(array, other.arrays[name]) for name, array in request.arrays.items())
