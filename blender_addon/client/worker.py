"""The client of the worker process: it starts and stops the process, and makes remote calls to it.

The add-on starts no threads in Blender, so a call is a generator that yields whenever it would block. A modal operator
drives it from a timer; under a script, a loop does.
"""

import inspect
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from io import FileIO
from typing import IO, cast

import bpy

from ..protocol.errors import FleshKeysError
from ..protocol.messages import Message, worker_command
from . import bundle
from .pipes import Task, is_readable, make_nonblocking, receive, send

_EXIT_TIMEOUT_SECONDS = 2  # how long to wait for the exit code of a worker that has closed its pipes
_MAX_LOG_CHARACTERS = 8000  # of the worker's stderr, in a bug report


class WorkerLostError(FleshKeysError):
    """The worker exited in the middle of a call."""


class Worker:
    """The process starts with the first call at the latest. It keeps its prepared face until it is stopped."""

    def __init__(self) -> None:
        self.process: subprocess.Popen[bytes] | None = None
        self.device = ""  # the device's description, once the worker knows it
        self.gpu = ""  # the card and driver that it found, and the outcome of their self-test
        self.notices: list[str] = []  # such as a GPU that failed, for the next operator that ends to report
        self.before_call: Callable[[], None] | None = None
        self._is_ready = False  # whether the process has said so
        self._log: IO[bytes] | None = None
        self._detached: Task[Message] | None = None

    @property
    def is_alive(self) -> bool:
        return self.process is not None and self.process.poll() is None

    def call(
        self,
        request: Message,
        frames: Iterator[Message] | None = None,
        on_result: Callable[[Message], None] | None = None,
    ) -> Task[Message]:
        """Send a request, and return the final reply. Raise FleshKeysError if that is an error.

        `frames` are sent one by one as the worker asks for them. `on_result` gets each intermediate reply.
        Closing the generator early stops the worker: that is the one way to cancel that works in any solver state.
        """
        if self.before_call:
            self.before_call()
        try:
            yield from self._finish_detached()
            self.start()
            if not self._is_ready:
                self._note_devices((yield from self._receive()))
            yield from self._send(request)
            while True:
                reply = yield from self._receive()
                if reply.kind in ("done", "error"):
                    break
                if reply.kind == "next":
                    frame = next(frames, None) if frames else None
                    yield from self._send(frame or Message("end"))
                elif reply.kind == "ready":
                    self._note_devices(reply)
                elif on_result:
                    on_result(reply)
                yield False
        except BaseException:
            self.stop()
            raise
        self.notices += reply.fields.get("notices", [])
        if reply.kind == "error":
            raise _with_log(FleshKeysError(reply.fields["text"]), self._drain_log())
        return reply

    def wait(self, seconds: float) -> None:
        """Sleep for this long, or until the worker has written something."""
        if self.process:
            is_readable(cast(FileIO, self.process.stdout), seconds)

    def detach(self, call: Task[Message]) -> None:
        """Abandon a call but keep the worker. The next call first runs this one to its end, and discards its reply."""
        if inspect.getgeneratorstate(call) == inspect.GEN_SUSPENDED:
            self._detached = call

    def start(self) -> None:
        """Start the process, unless it runs. It is not waited for."""
        if self.is_alive:
            return
        self.stop()
        bundle.check_python()
        training_folder = bundle.training_folder()
        extra_paths = [str(training_folder)] if training_folder else []
        try:
            self._log = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (it lives as long as the process)
            self.process = subprocess.Popen(
                worker_command(*extra_paths),
                env=_environment(),
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._log,
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
        except OSError as error:
            raise FleshKeysError(f"Cannot start the worker: {error}. Check that {sys.executable} may run.") from error
        for pipe in (self.process.stdin, self.process.stdout):
            make_nonblocking(cast(FileIO, pipe))

    def stop(self) -> None:
        """Kill the process, if there is one. The next call starts another."""
        detached = self._detached
        self._detached = None
        if detached:
            detached.close()
        if self.process:
            with self.process:  # closes the pipes and waits
                self.process.kill()
        if self._log:
            self._log.close()
        self.process = self._log = None
        self._is_ready = False

    def _note_devices(self, ready: Message) -> None:
        self._is_ready = True
        self.device = ready.fields["device"]
        self.gpu = ready.fields["gpu"]

    def _finish_detached(self) -> Task[None]:
        detached = self._detached
        self._detached = None
        if detached:
            with suppress(FleshKeysError):
                yield from detached

    def _send(self, message: Message) -> Task[None]:
        assert self.process
        try:
            yield from send(cast(FileIO, self.process.stdin), message)
        except OSError as error:
            raise self._lost_error() from error

    def _receive(self) -> Task[Message]:
        assert self.process
        try:
            return (yield from receive(cast(FileIO, self.process.stdout)))
        except (EOFError, OSError) as error:
            raise self._lost_error() from error

    def _lost_error(self) -> FleshKeysError:
        assert self.process
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(_EXIT_TIMEOUT_SECONDS)
        log = self._drain_log()
        code = self.process.returncode
        last_line = f": {log.strip().splitlines()[-1]}" if code == 1 and log.strip() else ""
        error = WorkerLostError(
            f"The worker stopped before it had finished (exit code {code}{last_line}). Nothing was changed. "
            "Try again; if memory ran out, raise Cell Size."
        )
        return _with_log(error, log)

    def _drain_log(self) -> str:
        """Return what the worker has written to stderr, and empty the log."""
        assert self._log
        self._log.seek(0)
        text = self._log.read().decode(errors="replace")
        self._log.seek(0)
        self._log.truncate()
        return text


def _environment() -> dict[str, str]:
    """Return the worker's environment variables: Blender's, and the device that the preferences choose."""
    environment = dict(os.environ)
    addon = bpy.context.preferences.addons.get(bundle.ADDON)
    if addon and addon.preferences and addon.preferences.device != "auto":
        environment["FLESHKEYS_DEVICE"] = addon.preferences.device
    return environment


def _with_log(error: FleshKeysError, log: str) -> FleshKeysError:
    """Print the worker's log to the console, and attach its end to the error, for Copy Diagnostics."""
    print(log, end="", file=sys.stderr)
    error.add_note(log[-_MAX_LOG_CHARACTERS:])
    return error


worker = Worker()
