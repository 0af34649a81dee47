"""Where our own data lives: the shipped assets, and the user's cache of what is derived."""

import os
import sys
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]


def asset_path(name: str) -> Path:
    """A file of assets/, which is inside the package in a wheel and beside backend/ in a checkout."""
    packaged = _PACKAGE / "assets"
    return (packaged if packaged.is_dir() else _PACKAGE.parents[1] / "assets") / name


def cache_folder() -> Path:
    """FLESHKEYS_CACHE, or the system's place for caches. It may not exist yet, and may be deleted at any time."""
    if chosen := os.environ.get("FLESHKEYS_CACHE"):
        return Path(chosen)
    if sys.platform == "win32":
        base = os.environ.get("LOCALAPPDATA") or "~/AppData/Local"
    elif sys.platform == "darwin":
        base = "~/Library/Caches"
    else:
        base = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return Path(os.path.expanduser(base)) / "fleshkeys"
