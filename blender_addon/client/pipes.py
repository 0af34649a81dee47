"""Non-blocking I/O of messages on the worker's pipes, in chunks, so that Blender's main loop never blocks."""

import os
import select
import sys
import time
from collections.abc import Generator
from contextlib import suppress
from io import FileIO
from typing import TypeVar

from ..protocol.messages import Message, decode, encode

T = TypeVar("T")
Task = Generator[bool, None, T]  # a coroutine: it yields True when it would block, and False after making progress

_CHUNK_BYTES = 1 << 20  # the most in one write, and the size of the pipe's buffer where that can be set
_TIMEOUT_SECONDS = 0.001  # how long to wait in the middle of a message, while the other side is reading or writing it
_PEEK_INTERVAL_SECONDS = 0.0002  # Windows cannot wait on a pipe, and spinning would take a core from the worker


def make_nonblocking(pipe: FileIO) -> None:
    """Make a pipe non-blocking and, where the system allows, give it a buffer that holds a whole frame."""
    if sys.platform != "win32":
        os.set_blocking(pipe.fileno(), False)
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError):
            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, _CHUNK_BYTES)


def send(pipe: FileIO, message: Message) -> Task[None]:
    """Write a message. On Windows each write blocks, but briefly: a thread of the worker is always reading."""
    buffers = encode(message)
    if sum(map(len, buffers)) <= _CHUNK_BYTES:  # one write wakes the worker once
        buffers = [memoryview(b"".join(buffers))]
    for buffer in buffers:
        while buffer:
            if not _is_writable(pipe, _TIMEOUT_SECONDS):
                yield True
                continue
            count = pipe.write(buffer[:_CHUNK_BYTES]) or 0
            buffer = buffer[count:]
            if buffer:
                yield False


def receive(pipe: FileIO) -> Task[Message]:
    """Read one message. Raise EOFError if the worker has exited."""
    while not is_readable(pipe, 0.0):
        yield True
    for item in decode():
        if isinstance(item, Message):
            return item
        yield from _fill(pipe, item)
    raise EOFError


def _fill(pipe: FileIO, buffer: memoryview) -> Task[None]:
    """Read until a buffer is full."""
    while buffer:
        if not is_readable(pipe, _TIMEOUT_SECONDS):
            yield True
            continue
        count = pipe.readinto(buffer)  # None if the read would block
        if count == 0:
            raise EOFError
        buffer = buffer[count or 0 :]
        if buffer:
            yield False


def _is_writable(pipe: FileIO, timeout: float) -> bool:
    return sys.platform == "win32" or bool(select.select([], [pipe], [], timeout)[1])


def is_readable(pipe: FileIO, timeout: float) -> bool:
    """Wait up to `timeout` seconds, and return whether a read would return at once, with data or with EOF."""
    if sys.platform == "win32":  # where `select` takes only sockets
        import _winapi
        import msvcrt

        deadline = time.perf_counter() + timeout
        with suppress(OSError):
            while not _winapi.PeekNamedPipe(msvcrt.get_osfhandle(pipe.fileno()))[0]:
                if time.perf_counter() >= deadline:
                    return False
                time.sleep(_PEEK_INTERVAL_SECONDS)
        return True
    return bool(select.select([pipe], [], [], timeout)[0])
