"""The user's cache folder: the derived built-in head, verdicts on GPUs, prepared faces, and unfinished trainings."""

import os
import shutil
import sys
from contextlib import suppress
from pathlib import Path

_PARTS = ("derived", "devices", "faces", "training")  # FLESHKEYS_CACHE may name a folder that holds other things


def cache_root() -> Path:
    """Return FLESHKEYS_CACHE or the system's place for caches. It may not exist, and may be deleted at any time."""
    if chosen := os.environ.get("FLESHKEYS_CACHE"):
        return Path(chosen)
    if sys.platform == "win32":
        base = os.environ.get("LOCALAPPDATA") or "~/AppData/Local"
    elif sys.platform == "darwin":
        base = "~/Library/Caches"
    else:
        base = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return Path(os.path.expanduser(base)) / "fleshkeys"


def cache_folder(part: str) -> Path:
    assert part in _PARTS
    return cache_root() / f"fleshkeys-{part}"


def cache_bytes() -> int:
    """Return the total size of the cached files."""
    total = 0
    for part in _PARTS:
        for path in cache_folder(part).rglob("*"):
            with suppress(OSError):  # a training run may remove it meanwhile
                if path.is_file():
                    total += path.stat().st_size
    return total


def clear_cache() -> None:
    for part in _PARTS:
        shutil.rmtree(cache_folder(part), ignore_errors=True)
