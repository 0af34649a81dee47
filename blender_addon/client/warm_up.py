"""The warm-up: when the panel first opens, the worker starts, and a second process compiles the kernels.

Warp keeps each compiled module on disk, where the worker finds it. The second process is killed as soon as the worker
gets a call, so it never takes time from a job, and it starts again when the panel is next idle.
"""

from contextlib import suppress
from dataclasses import dataclass

import bpy

from ..protocol.errors import FleshKeysError
from ..protocol.messages import Message
from ..redraw import redraw_panels
from .pipes import Task
from .worker import Worker, worker

_POLL_SECONDS = 0.1


@dataclass
class _State:
    steps: Task[None] | None = None
    status: str = ""
    has_ended: bool = False  # well or badly: it is not tried again


_state = _State()


def status() -> str:
    """Return what the warm-up is doing, or "" if it is not running."""
    return _state.status


def start() -> None:
    """Have a timer begin the warm-up, unless it runs or has ended. A panel may call this while it draws."""
    if bpy.app.background or _state.has_ended or _state.steps:
        return
    _state.steps = _warm_up()
    worker.before_call = stop
    bpy.app.timers.register(tick, persistent=True)


def stop() -> None:
    """Kill the compiling process. The worker stays."""
    steps = _state.steps
    _state.steps = worker.before_call = None
    if steps:
        steps.close()
    if bpy.app.timers.is_registered(tick):
        bpy.app.timers.unregister(tick)
    _set_status("")


def tick() -> float | None:
    """Advance until it would block. Return the seconds until the next tick, or None at the end."""
    if not _state.steps:
        return None
    for would_block in _state.steps:
        if would_block:
            return _POLL_SECONDS
    _state.has_ended = True
    _state.steps = None
    _set_status("")
    return None


def _warm_up() -> Task[None]:
    """An error is dropped: the first job meets it too, and reports it."""
    compiler = Worker()
    try:
        with suppress(FleshKeysError):
            _set_status("Starting the solver")
            worker.start()
            yield from compiler.call(Message("compile"), on_result=_on_progress)
            _set_status("Choosing the device")
            yield from compiler.call(Message("device"))
            worker.notices += compiler.notices
    finally:
        compiler.stop()


def _on_progress(progress: Message) -> None:
    _set_status("{stage}: {done} of {total}".format(**progress.fields))


def _set_status(text: str) -> None:
    if text != _state.status:
        _state.status = text
        redraw_panels()
