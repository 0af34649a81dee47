"""File formats, one module for each. This one picks the format by a file's suffix, and imports most only on use."""

import os
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fleshkeys.data.collider_take import ColliderTake
from fleshkeys.data.landmark_take import LandmarkTake
from fleshkeys.data.rig import Rig
from fleshkeys.data.take import Take
from fleshkeys.io.collider_npz import read_collider, read_frames
from fleshkeys.io.files import errors_naming_file, require_existing
from fleshkeys.io.npz import read_npz
from fleshkeys.io.take_csv import read_csv_take
from fleshkeys.io.take_face_cap import is_face_cap, read_face_cap_take
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.protocol.pc2 import read_pc2

if TYPE_CHECKING:
    from fleshkeys.io.gltf_labels import RigLabels

__all__ = [
    "is_gltf",
    "is_landmark_archive",
    "load_collider",
    "load_labels",
    "load_landmarks",
    "load_rig",
    "load_sequence",
    "load_take",
]

_JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
_GLTF_SUFFIXES = (".glb", ".gltf", ".vrm")
_RIG_SUFFIXES = (".npz", *_GLTF_SUFFIXES, ".obj", ".ply")


def load_rig(path: str | os.PathLike[str]) -> Rig:
    """A rig from .npz, .gltf, .glb, .vrm, .obj, .ply or a folder of OBJs, or the built-in head for "builtin"."""
    if path == "builtin":
        from fleshkeys.data.builtin import builtin_head

        return builtin_head()
    with errors_naming_file(path):
        file = require_existing(path)
        suffix = file.suffix.lower()
        if file.is_dir() or suffix == ".obj":
            from fleshkeys.io.obj import read_obj, read_obj_folder

            return read_obj_folder(file) if file.is_dir() else read_obj(file)
        if suffix in _GLTF_SUFFIXES:
            from fleshkeys.io.gltf import read_gltf

            return read_gltf(file)
        if suffix == ".ply":
            from fleshkeys.io.ply import read_ply

            return read_ply(file)
        if suffix == ".npz":
            return read_npz(file)
        raise FleshKeysError(
            f"This is not a kind of rig that can be read. Give {', '.join(_RIG_SUFFIXES)} or a folder of OBJs; "
            "for FBX and the rest, export GLB from Blender or use the add-on."
        )


def is_gltf(path: str | os.PathLike[str]) -> bool:
    return Path(path).suffix.lower() in _GLTF_SUFFIXES and not Path(path).is_dir()


def load_labels(path: str | os.PathLike[str]) -> "RigLabels":
    """What the file of a rig says of it beside its geometry. Only glTF, GLB and VRM say anything."""
    from fleshkeys.io.gltf_labels import RigLabels, read_gltf_labels

    if not is_gltf(path):
        return RigLabels()
    with errors_naming_file(path):
        return read_gltf_labels(require_existing(path))


def load_take(path: str | os.PathLike[str]) -> Take:
    """A take from CSV (Live Link Face, Audio2Face or plain), JSON (MediaPipe or Audio2Face) or Face Cap's text."""
    with errors_naming_file(path):
        file = require_existing(path)
        if file.suffix.lower() in _JSON_SUFFIXES:
            from fleshkeys.io.take_json import read_json_take

            return read_json_take(file)
        return read_face_cap_take(file) if is_face_cap(file) else read_csv_take(file)


def load_landmarks(path: str | os.PathLike[str]) -> LandmarkTake:
    """Tracked landmarks from .npz, from JSON (MediaPipe or plain) or from CSV (OpenFace or plain)."""
    from fleshkeys.io.landmarks_csv import read_csv_landmarks
    from fleshkeys.io.landmarks_json import read_json_landmarks
    from fleshkeys.io.landmarks_npz import read_npz_landmarks

    readers = {".npz": read_npz_landmarks, **dict.fromkeys(_JSON_SUFFIXES, read_json_landmarks)}
    with errors_naming_file(path):
        file = require_existing(path)
        reader = readers.get(file.suffix.lower(), read_csv_landmarks)
        return reader(file)


def load_collider(path: str | os.PathLike[str]) -> ColliderTake:
    """A moving or still collider from .npz, or the neutral of any other kind of rig as a still one."""
    if Path(path).suffix.lower() == ".npz":
        with errors_naming_file(path):
            return read_collider(require_existing(path))
    mesh = load_rig(path)
    with errors_naming_file(path):
        return ColliderTake(mesh.vertices[None], mesh.triangles)


def is_landmark_archive(path: str | os.PathLike[str]) -> bool:
    """Return whether a file is an archive of landmarks. If it cannot be read, its reader will say why."""
    with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return "landmarks.npy" in map(str.lower, archive.namelist())
    return False


def load_sequence(path: str | os.PathLike[str]) -> np.ndarray:
    """Read poses (F, V, 3) from a .pc2 cache, or the `frames` of an .npz."""
    if Path(path).suffix.lower() == ".pc2":
        return read_pc2(path)
    with errors_naming_file(path):
        return read_frames(require_existing(path))
