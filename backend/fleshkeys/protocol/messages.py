"""The wire format of the messages between Blender and the worker, over a pair of pipes.

A message is a fixed prefix (signature, protocol version, header length), a JSON header, and then the raw bytes of
each array that the header lists. Only numbers travel as arrays, so reading a message cannot run code.
"""

import json
import math
import struct
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from io import RawIOBase
from typing import Any

import numpy as np

from .errors import FleshKeysError

PROTOCOL = 2
MAX_HEADER_BYTES = 1 << 24
MAX_ARRAY_BYTES = 1 << 33

_SIGNATURE = b"FKEY"
_PREFIX = struct.Struct("<4sII")
_DTYPES = ("|b1", "|u1", "<i4", "<i8", "<f4", "<f8")

# The worker moves its pipes off the standard streams before it imports anything, so that no library's print can land
# in a message. It takes this process's import path, which is where Blender puts an extension's wheels.
_WORKER_BOOTSTRAP = """
import os, sys
pipes = os.dup(0), os.dup(1)
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
os.dup2(2, 1)
sys.path[:] = sys.argv[1:]
from fleshkeys.runtime.threads import stop_blas_spinning
stop_blas_spinning()
from fleshkeys.worker.server import main
main(*pipes)
"""


def worker_command(*first_paths: str) -> list[str]:
    """Return the command that starts a worker on this Python. It reads stdin, replies on stdout and logs to stderr."""
    paths = [str(path) for path in sys.path if path]
    return [sys.executable, "-I", "-Xutf8", "-c", _WORKER_BOOTSTRAP, *first_paths, *paths]


@dataclass(frozen=True, eq=False)
class Message:
    """A request or a reply. `fields` holds what JSON can; `arrays` holds booleans, integers and floats."""

    kind: str
    fields: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)

    def group(self, prefix: str) -> dict[str, np.ndarray]:
        """Return the arrays called `prefix/name`, by name."""
        start = f"{prefix}/"
        return {name.removeprefix(start): array for name, array in self.arrays.items() if name.startswith(start)}


def encode(message: Message) -> list[memoryview]:
    """Return the bytes of a message as several buffers, so that large arrays are not copied."""
    arrays = {name: np.asarray(a, a.dtype.newbyteorder("<"), order="C") for name, a in message.arrays.items()}
    for name, array in arrays.items():
        if array.dtype.str not in _DTYPES:
            raise TypeError(f"The array {name!r} is of type {array.dtype}, which a message cannot hold")
    layout = [[name, array.dtype.str, array.shape] for name, array in arrays.items()]
    header = json.dumps({"kind": message.kind, "fields": message.fields, "arrays": layout}).encode()
    prefix = _PREFIX.pack(_SIGNATURE, PROTOCOL, len(header))
    return [memoryview(prefix + header), *map(_bytes_of, arrays.values())]


def write_message(stream: RawIOBase, message: Message) -> None:
    """Write all of a message to an unbuffered, blocking stream."""
    for buffer in encode(message):
        while buffer:
            buffer = buffer[stream.write(buffer) :]


def read_message(stream: RawIOBase) -> Message:
    """Wait for the next message. Raises EOFError if the other side has gone, even in the middle of one."""
    decoder = decode()
    while True:
        item = next(decoder)
        if isinstance(item, Message):
            return item
        _read_exactly(stream, item)


def decode() -> Iterator[memoryview | Message]:
    """Decode incrementally: yield buffers that the caller must fill from the stream in turn, then the message."""
    prefix = bytearray(_PREFIX.size)
    yield memoryview(prefix)
    signature, protocol, length = _PREFIX.unpack(prefix)
    if signature != _SIGNATURE or length > MAX_HEADER_BYTES:
        raise _garbled_error()
    if protocol != PROTOCOL:
        raise FleshKeysError(
            f"The add-on and its worker are of different versions (protocols {PROTOCOL} and {protocol}). "
            "Install FleshKeys again and restart Blender."
        )
    header = bytearray(length)
    yield memoryview(header)
    message = _allocate(bytes(header))
    yield from map(_bytes_of, message.arrays.values())
    yield message


def _allocate(header: bytes) -> Message:
    """Return the message that a header describes, with its arrays allocated but not filled."""
    try:
        parsed = json.loads(header)
        kind = parsed["kind"]
        fields = parsed["fields"]
        layout = parsed["arrays"]  # Rows of name, dtype and shape.
        if not (isinstance(kind, str) and isinstance(fields, dict) and all(row[1] in _DTYPES for row in layout)):
            raise _garbled_error()
        total_bytes = sum(np.dtype(dtype).itemsize * math.prod(map(abs, shape)) for _, dtype, shape in layout)
        if total_bytes > MAX_ARRAY_BYTES:
            raise FleshKeysError(f"The job holds over {MAX_ARRAY_BYTES >> 30} GB. Use fewer vertices or shape keys.")
        return Message(kind, fields, {str(name): np.empty(shape, dtype) for name, dtype, shape in layout})
    except (ValueError, TypeError, LookupError, RecursionError) as error:
        raise _garbled_error() from error


def _garbled_error() -> FleshKeysError:
    return FleshKeysError("A message between Blender and the worker was garbled. Run the job again.")


def _bytes_of(array: np.ndarray) -> memoryview:
    return array.reshape(-1).view(np.uint8).data


def _read_exactly(stream: RawIOBase, buffer: memoryview) -> None:
    while buffer:
        count = stream.readinto(buffer)
        if not count:
            raise EOFError
        buffer = buffer[count:]
