"""Prepared faces on disk, under a hash of all that preparing depends on: its inputs, this code and its libraries."""

import hashlib
import logging
import platform
import secrets
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import scipy

from fleshkeys.anatomy.head import Head
from fleshkeys.data.rig import Rig, as_real_array
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.protocol.messages import Message, encode
from fleshkeys.protocol.settings import Settings
from fleshkeys.runtime.assets import asset_path
from fleshkeys.runtime.disk_cache import read_entry, size_limit, write_entry
from fleshkeys.runtime.object_graph import UnstorableError, flatten, restore
from fleshkeys.runtime.warp_setup import is_gpu, wp
from fleshkeys.sim.stored_classes import STORED_CLASSES

LOG = logging.getLogger("fleshkeys.cache")

Prepared = TypeVar("Prepared")

PACKAGE = Path(__file__).parents[1]
SOURCE_FOLDERS = ("sim", "anatomy", "collision", "fem", "data", "geometry", "runtime", "inference", "protocol")
ASSETS = ("face_relief.npz", "tissue_depths.json")  # those that preparing reads

_KEY_DIGITS = 32  # hexadecimal
_PARTS_KEY = "_parts_key"  # the attribute of a cached pipeline under which the parts that it builds later are kept


def code_fingerprint() -> str:
    """Return a hash of the code that prepares a face, its assets, its libraries and the kind of machine."""
    fingerprint = hashlib.sha256()
    versions = [np.__version__, scipy.__version__, wp.__version__, platform.python_version(), platform.machine()]
    fingerprint.update(" ".join(versions).encode())
    sources = [path for folder in SOURCE_FOLDERS for path in sorted((PACKAGE / folder).rglob("*.py"))]
    for path in [*sources, *map(asset_path, ASSETS)]:
        fingerprint.update(path.read_bytes())
    return fingerprint.hexdigest()


_CODE = code_fingerprint()  # as it is on import, since an update may replace the files under a running worker


def face_key(
    rig: Rig,
    settings: Settings,
    values: Mapping[str, np.ndarray],
    landmarks: Mapping[str, np.ndarray],
    skull: Mapping[str, tuple[np.ndarray, np.ndarray]],
    device: str,
) -> str | None:
    """Return the key of a face, given its painted `values` (V,) and the other arguments of `Face`.

    It is None if the cache is off, or if the landmarks or bones are not numbers, which preparing will explain.
    """
    if not size_limit():
        return None
    arrays = {"vertices": rig.vertices, "triangles": rig.triangles, "deltas": rig.shape_deltas, **values}
    try:
        for name, point in landmarks.items():
            arrays[f"landmark/{name}"] = as_real_array(point, np.float64, name)
        for name, mesh in skull.items():
            arrays |= {f"{name}/{index}": as_real_array(part, np.float64, name) for index, part in enumerate(mesh)}
    except (FleshKeysError, TypeError):
        return None
    fields = {"code": _CODE, "settings": repr(settings), "device": device, "is_gpu": is_gpu(device)}
    key = hashlib.sha256()
    for buffer in encode(Message("face", fields, arrays)):
        key.update(buffer)
    return key.hexdigest()[:_KEY_DIGITS]


def load_or_prepare(
    key: str | None, prepare: Callable[[str], tuple[Head, Prepared]], device: str
) -> tuple[Head, Prepared]:
    """Return the head and the pipeline that are kept under a key, or else `prepare(device)`, which is then kept."""
    if key is None:
        return prepare(device)

    def prepare_with_key() -> tuple[Head, Prepared]:
        head, pipeline = prepare(device)
        # Two machines may round differently, so a part fits only the very pipeline that it was built on.
        setattr(pipeline, _PARTS_KEY, secrets.token_hex(_KEY_DIGITS // 2))
        return head, pipeline

    return _load_or_build(key, prepare_with_key, {"device": device})


def kept_with_face(build: Callable[[Any], Prepared]) -> Callable[[Any], Prepared]:
    """Decorate a pipeline's method that builds a part on first use, so that the part is cached if the face is.

    The part may refer to the pipeline's attributes. It gets its own copy of anything else that it shares with them.
    """

    @wraps(build)
    def load_or_build(pipeline: Any) -> Prepared:
        shared = dict(vars(pipeline))
        if _PARTS_KEY not in shared:
            return build(pipeline)
        return _load_or_build(f"{shared[_PARTS_KEY]}-{build.__name__}", lambda: build(pipeline), shared)

    return load_or_build


def _load_or_build(key: str, build: Callable[[], Prepared], shared: Mapping[str, Any]) -> Prepared:
    if entry := read_entry(key):
        with suppress(LookupError, TypeError, ValueError):  # it is whole, but this code did not write it
            loaded: Prepared = restore(entry.fields, list(entry.arrays.values()), STORED_CLASSES, shared)
            return loaded
    built = build()
    try:
        graph, blocks = flatten(built, STORED_CLASSES, shared)
    except UnstorableError as error:
        LOG.info(f"The face is not cached: {error}. See sim/stored_classes.py.")
    else:
        write_entry(Message(key, graph, {str(index): block for index, block in enumerate(blocks)}))
    return built
