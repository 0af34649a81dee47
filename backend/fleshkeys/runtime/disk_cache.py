"""The files of prepared faces: a message under each key, with a checksum, in a folder of bounded size.

Any number of processes may share the folder, with no lock. A file appears whole, by a rename, and never changes.
Nothing here fails: a file that cannot be read is missing, and one that cannot be written is not kept.
"""

import os
import secrets
import zlib
from contextlib import suppress
from pathlib import Path

from fleshkeys.protocol.cache import cache_folder
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.protocol.messages import Message, decode, encode

DEFAULT_LIMIT_MB = 2000  # some twenty faces of 25,000 vertices
_CHECKSUM_BYTES = 4  # a CRC-32 of all the bytes before it


def size_limit() -> int:
    """Return how many bytes the files may take: FLESHKEYS_CACHE_MB, if that is a whole number."""
    requested = os.environ.get("FLESHKEYS_CACHE_MB", "")
    return 10**6 * (int(requested) if requested.isdecimal() else DEFAULT_LIMIT_MB)


def read_entry(key: str) -> Message | None:
    """Return the message whose `kind` is this key, or None if its file is missing, damaged or another's."""
    path = cache_folder("faces") / key
    checksum = 0
    try:
        with open(path, "rb") as file:
            for item in decode():
                if isinstance(item, Message):
                    break
                if file.readinto(item) != len(item):
                    return None
                checksum = zlib.crc32(item, checksum)
            is_intact = file.read(_CHECKSUM_BYTES + 1) == checksum.to_bytes(_CHECKSUM_BYTES)
    except (OSError, FleshKeysError, MemoryError):  # a damaged header may ask for gigabytes
        return None
    if not (is_intact and isinstance(item, Message) and item.kind == key):
        return None
    with suppress(OSError):
        os.utime(path)  # it is now the most recently used
    return item


def write_entry(message: Message) -> None:
    """Keep a message under its `kind`, and delete the least recently used files to make room for it.

    Unlike `atomic_write`, this does not wait for the disk, nor for a reader on Windows, who has the same content.
    """
    buffers = encode(message)
    room = size_limit() - sum(map(len, buffers)) - _CHECKSUM_BYTES
    if room < 0:
        return
    folder = cache_folder("faces")
    partial = folder / f"{secrets.token_hex(8)}.partial"
    checksum = 0
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        _shrink(folder, room)
        try:
            with open(partial, "xb") as file:
                for buffer in buffers:
                    file.write(buffer)
                    checksum = zlib.crc32(buffer, checksum)
                file.write(checksum.to_bytes(_CHECKSUM_BYTES))
            os.replace(partial, folder / message.kind)
        finally:
            partial.unlink(missing_ok=True)


def _shrink(folder: Path, size: int) -> None:
    """Keep the most recently used files that fit in `size` bytes. What a killed writer left ages like the others."""
    files = []
    for path in folder.iterdir():
        with suppress(OSError):  # another process has deleted it
            status = path.stat()
            files.append((status.st_mtime_ns, status.st_size, path))
    for _, file_size, path in sorted(files, reverse=True):
        size -= file_size
        if size < 0:
            with suppress(OSError):  # or, on Windows, is reading it
                path.unlink()
