"""What our operators share: how a job blocks a script, or runs under a button with progress and Esc."""

import time
from dataclasses import dataclass, field
from typing import Any, ClassVar

import bpy

from .. import preview
from ..backend import Steps, worker
from ..portable.errors import FleshKeysError
from ..portable.messages import Message
from ..portable.settings import Settings
from ..properties import read_settings
from ..scene.head import Head
from ..scene.requests import prepare_request

_TICK = 0.02  # seconds between timer events
_SLICE = 0.2  # seconds of work in one of them, at most
_LINGER = 0.02  # seconds to wait for a prompt reply, rather than pay for a redraw of the viewport first
_NAVIGATION = {"MIDDLEMOUSE", "WHEELUPMOUSE", "WHEELDOWNMOUSE", "TRACKPADPAN", "TRACKPADZOOM", "NDOF_MOTION"}


@dataclass
class Progress:
    """The stage that a job is at. A stage of unknown length has no `total`."""

    stage: str
    total: int = 0
    done: int = 0
    curve: list[float] = field(default_factory=list)  # of a training's loss
    started: float = field(default_factory=time.monotonic)

    @property
    def fraction(self) -> float:
        return self.done / self.total if self.total else 0.0

    def __str__(self) -> str:
        if not (self.total and self.done):
            return self.stage
        minutes, seconds = divmod(round((time.monotonic() - self.started) * (1 / self.fraction - 1)), 60)
        loss = f", loss {self.curve[-1]:.3f}" if self.curve else ""
        return f"{self.stage} {self.done}/{self.total}{loss}, {minutes}:{seconds:02} left"


class FaceOperator(bpy.types.Operator):
    """Works on the active mesh, and undoes in one step."""

    bl_options: ClassVar[set[str]] = {"UNDO"}

    @classmethod
    def poll(cls, context: bpy.types.Context) -> bool:
        face = context.active_object
        if Job.running:
            cls.poll_message_set("Wait for the running job, or press Esc")
        elif not face or face.type != "MESH":
            cls.poll_message_set("Select the mesh of a head")
        elif face.mode != "OBJECT":
            cls.poll_message_set("Switch to Object Mode")
        elif face.library:
            cls.poll_message_set("Make the linked object local, or give it a library override")
        else:
            return True
        return False


class Job(FaceOperator):
    """A subclass writes `run` as a generator. It changes nothing for good until after its last `yield`."""

    # The job under a button. A quoted type here would keep this class alive in typing's cache, and hang bpy's exit.
    running: ClassVar[Any] = None
    _status = ""

    def run(self, face: bpy.types.Object) -> Steps[str]:
        """Do the work and return a sentence about the result."""
        raise NotImplementedError

    def prepare(self, head: Head, settings: Settings | None = None) -> Steps[Message]:
        """Have the worker ready to simulate a head."""
        self.progress = Progress("Preparing the anatomy")
        self.warnings += head.warnings
        request = prepare_request(head, settings or read_settings(head.face))
        return (yield from worker.ask(request))

    def show_progress(self, message: Message) -> None:
        """Take up a "progress" message of the worker's."""
        fields = message.fields
        if self.progress.stage != fields["stage"]:
            self.progress = Progress(fields["stage"], fields["total"])
        self.progress.done, self.progress.curve = fields["done"], fields["curve"]

    def execute(self, context: bpy.types.Context) -> set[str]:
        self._begin(context)
        if self.options.is_invoke and context.window and not bpy.app.background:
            Job.running = self
            self._timer = context.window_manager.event_timer_add(_TICK, window=context.window)
            context.window_manager.modal_handler_add(self)
            return {"RUNNING_MODAL"}
        try:
            while not (outcome := self._advance()):
                pass
        finally:
            self._steps.close()
        return outcome

    def invoke(self, context: bpy.types.Context, event: bpy.types.Event) -> set[str]:
        return self.execute(context)

    def modal(self, context: bpy.types.Context, event: bpy.types.Event) -> set[str]:
        """The view can be moved, but nothing can be edited, undone or saved while the job has the scene in hand."""
        if Job.running is not self:
            return {"CANCELLED"}
        if event.type == "ESC":
            self.cancel(context)
            self.report({"WARNING"}, "Cancelled. Nothing was changed.")
            return {"CANCELLED"}
        if event.type != "TIMER":
            return {"PASS_THROUGH" if event.type in _NAVIGATION else "RUNNING_MODAL"}
        outcome: set[str] | None = {"CANCELLED"}  # if it raises
        try:
            outcome = self._advance()
        finally:
            if outcome:
                self.cancel(context)
        if not outcome and (status := f"FleshKeys: {self.progress}. Esc cancels.") != self._status:
            self._status = status
            _show(context, status)
        return outcome or {"RUNNING_MODAL"}

    def cancel(self, context: bpy.types.Context) -> None:
        """Let go of the scene. Blender calls this itself when it loads another file or quits."""
        if Job.running is self:
            Job.running = None
            context.window_manager.event_timer_remove(self._timer)
            self._steps.close()
            _show(context, None)

    def _begin(self, context: bpy.types.Context) -> None:
        self.progress = Progress("Reading the rig")
        self.warnings: list[str] = []
        self._steps = self._run_alone(context.active_object)

    def _run_alone(self, face: bpy.types.Object) -> Steps[str]:
        preview.live.put_back()
        with preview.making_way():
            return (yield from self.run(face))

    def _advance(self) -> set[str] | None:
        """Work until the job waits or the slice is over. Returns the operator's result once there is one."""
        now = time.monotonic()
        deadline, patience = now + _SLICE, now
        try:
            while now <= min(deadline, patience):
                if next(self._steps):
                    time.sleep(0.001)
                else:
                    patience = time.monotonic() + _LINGER
                now = time.monotonic()
        except StopIteration as end:
            self.report({"INFO"}, end.value)
            for warning in self.warnings + worker.notices:
                self.report({"WARNING"}, warning)
            worker.notices.clear()
            return {"FINISHED"}
        except FleshKeysError as error:
            self.report({"ERROR"}, str(error))
            return {"CANCELLED"}
        except ReferenceError:
            self.report({"ERROR"}, "Part of the head was deleted while the job ran. Run it again.")
            return {"CANCELLED"}
        return None


class SceneJob(Job):
    """Adds to the scene, and needs no active mesh."""

    @classmethod
    def poll(cls, context: bpy.types.Context) -> bool:
        if Job.running:
            cls.poll_message_set("Wait for the running job, or press Esc")
        elif context.mode != "OBJECT":
            cls.poll_message_set("Switch to Object Mode")
        else:
            return True
        return False


def abandon() -> None:
    """Cancel the job under a button, if there is one."""
    if Job.running:
        Job.running.cancel(bpy.context)


def crossings(figures: dict[str, float]) -> tuple[int, int]:
    """How many crossings of any kind a result had before and after."""
    before, after = (
        int(figures[f"crossings_{when}"] + figures[f"hard_crossings_{when}"]) for when in ("before", "after")
    )
    return before, after


def _show(context: bpy.types.Context, status: str | None) -> None:
    if context.workspace:
        context.workspace.status_text_set(status)
    for area in context.screen.areas if context.screen else ():
        for region in area.regions:
            if region.type == "UI":
                region.tag_redraw()
