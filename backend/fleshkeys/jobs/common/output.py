"""What the jobs that write a file share: the check of its name, and the choice of format."""

import os
from collections.abc import Generator, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fleshkeys.data.rig import Rig
from fleshkeys.data.take import UNTIMED_FPS, Take
from fleshkeys.io import is_gltf
from fleshkeys.io.mdd import write_mdd
from fleshkeys.io.npz import write_npz
from fleshkeys.jobs.common.options import FilePath
from fleshkeys.protocol.atomic import check_not_in_use
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.protocol.pc2 import write_pc2

if TYPE_CHECKING:  # glTF's modules are imported where they are used, which spares other formats the time
    from fleshkeys.io.gltf_character import GltfCharacter
    from fleshkeys.io.gltf_remeshing import Remeshing

CACHE_SUFFIXES = (".pc2", ".mdd", ".glb")
RIG_SUFFIXES = (".npz", ".glb", ".vrm")
CACHE_HELP = "A .pc2, .mdd or .glb cache"


@dataclass(frozen=True, eq=False)
class RigOrigin:
    """Where the rig of an output came from. A glTF file comes out whole, and any other rig as one upright mesh."""

    given: object = None  # what the user gave: a path, or a Rig
    landmarks: Mapping[str, np.ndarray] = field(default_factory=dict)  # those that are known, in the rig's space
    remeshing: "Remeshing | None" = None  # what has been done to the mesh since

    @property
    def gltf_path(self) -> FilePath | None:
        return self.given if isinstance(self.given, str | os.PathLike) and is_gltf(self.given) else None

    @property
    def is_reordered(self) -> bool:
        """New faces join the file's own meshes. Every format takes that order, so that a cache fits the rig."""
        return bool(self.gltf_path and self.remeshing)

    def character(self, rig: Rig) -> "GltfCharacter":
        from fleshkeys.io.gltf_character import GltfCharacter

        if self.gltf_path:
            return GltfCharacter.read(self.gltf_path, rig, self.remeshing)

        from fleshkeys.anatomy.up_axis import rotation_to_y_up  # this starts Warp

        return GltfCharacter.bare(rig, rotation_to_y_up(rig, self.landmarks))


def check_output(output: FilePath, what: str, suffixes: Sequence[str], inputs: Iterable[object]) -> None:
    """Refuse a name of the wrong kind, among the `inputs`, or of a file in use. With no `suffixes`, any will do."""
    if suffixes and Path(output).suffix.lower() not in suffixes:
        raise FleshKeysError(f"Cannot write {what} as {output}. End the name in one of {', '.join(suffixes)}.")
    files = [path for path in inputs if isinstance(path, str | os.PathLike) and os.path.exists(path)]
    if os.path.exists(output) and any(os.path.samefile(path, output) for path in files):
        raise FleshKeysError(f"{output} is also an input and would be lost. Give the output another name.")
    check_not_in_use(output)


def check_rig_output(output: FilePath, origin: RigOrigin, inputs: Iterable[object]) -> None:
    from fleshkeys.io.gltf_character import is_vrm

    check_output(output, "a rig", RIG_SUFFIXES, inputs)
    if Path(output).suffix.lower() == ".vrm" and not (origin.gltf_path and is_vrm(origin.gltf_path)):
        raise FleshKeysError(
            f"Cannot write {output}: only the mesh of a VRM can be written as one. End the name in .glb."
        )


def frame_times(take: Take) -> np.ndarray:
    """Seconds (F,) from the first row."""
    return np.arange(len(take)) / UNTIMED_FPS if take.times is None else take.times - take.times[0]


def write_cache(
    path: FilePath, rig: Rig, frames: Generator[np.ndarray, None, None], times: np.ndarray, origin: RigOrigin
) -> list[str]:
    """Stream `frames` to a cache, and return warnings.

    The frames are first asked for once the file is open, so a bad path costs no work.
    """
    with closing(frames):
        suffix = Path(path).suffix.lower()
        if suffix == ".glb":
            character = origin.character(rig)
            character.write_frames(path, rig.vertices, frames, times)
            return character.warnings
        order = origin.character(rig).order if origin.is_reordered else slice(None)
        ordered = (frame[order] for frame in frames)
        if suffix == ".pc2":
            write_pc2(path, ordered)
        else:
            write_mdd(path, ordered, times)
        return []


def write_rig(path: FilePath, rig: Rig, origin: RigOrigin) -> list[str]:
    """Write a rig with its shapes, and return warnings."""
    if Path(path).suffix.lower() != ".npz":
        character = origin.character(rig)
        character.write_shapes(path, rig)
        return character.warnings
    if origin.is_reordered:
        character = origin.character(rig)
        order = character.order
        rig = Rig(rig.vertices[order], character.stored.triangles, rig.shape_names, rig.shape_deltas[:, order])
    write_npz(path, rig)
    return []


def save_rig(path: FilePath, rig: Rig) -> None:
    """Write a rig with its shapes as .npz, or as a .glb with Y up. `load_rig` gives it back in its own space."""
    if Path(path).suffix.lower() not in (".npz", ".glb"):
        raise FleshKeysError(f"Cannot write a rig as {path}. End the name in .npz or .glb.")
    write_rig(path, rig, RigOrigin())
