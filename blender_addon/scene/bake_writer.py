"""Turns the frames that a job computed into a bake: a cache of the correction or of the whole mesh, or shape keys.

The frames are spooled to a temporary file. Once the job has succeeded, the timeline is played a second time, and each
frame is stored as its difference from what the live rig then shows.
"""

import hashlib
import tempfile
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

import bpy
import numpy as np

from ..protocol.errors import FleshKeysError
from ..protocol.pc2 import map_pc2, pc2_shape, write_pc2
from .baked_keys import add_baked_keys, check_takes_baked_keys, remove_baked_keys
from .cache import (
    PADDING_FRAMES,
    attach_correction,
    attach_whole_mesh,
    cache_folder,
    cache_path,
    check_removable,
    file_stem,
    remove_cache,
    takes_correction_cache,
)
from .cache_nodes import anchor_frame
from .colliders import ColliderReader
from .head import Head, Part
from .libraries import check_overridable, make_editable
from .manifest import read_manifest
from .mirror import find_mirror_modifier
from .modifiers import artist_modifiers, find_cache_modifier, late_deformers, split_stack
from .overrides import Overrides
from .pose import FINITE_DIFFERENCE_STEP, TemporaryKey, read_pose, undo_late_deformers, without_corrections
from .staleness import record_mesh
from .tension import place_tension
from .timeline import preserve_frame_and_pose

FBX_WARNING = (
    "An FBX export with Apply Modifiers on drops the shape keys of a mesh that has a cache. Turn that off, or set "
    "Bake As to Shape Keys, which exports the correction too."
)


class FrameSpool:
    """F frames of N points in a temporary file, in any order."""

    def __init__(self, file: IO[bytes], point_count: int) -> None:
        self._file = file
        self._frame_bytes = 3 * np.dtype(np.float32).itemsize * point_count

    def __setitem__(self, index: int, points: np.ndarray) -> None:
        self._file.seek(index * self._frame_bytes)
        self._file.write(np.ascontiguousarray(points, np.float32).data)

    def __getitem__(self, index: int) -> np.ndarray:
        self._file.seek(index * self._frame_bytes)
        return np.frombuffer(self._file.read(self._frame_bytes), np.float32).reshape(-1, 3)


class BakeWriter:
    """Give it each frame's result with `add`, and then run `finish`. `store` is the face's Bake As."""

    def __init__(self, head: Head, frames: range, folder: Path, file: IO[bytes]) -> None:
        self._head = head
        self._frames = frames
        self._folder = folder
        self._results = FrameSpool(file, len(head.vertices))
        self._added: set[int] = set()
        self._colliders: ColliderReader | None = None
        self.store = head.face.fleshkeys.bake_as
        self.warnings: list[str] = []
        if self.store == "KEYS":
            check_takes_baked_keys(head)
        for part in head.parts:
            check_overridable(part.object)
            check_removable(part.object)
            if self.store != "KEYS" and find_mirror_modifier(part.object) in split_stack(part.object)[1]:
                raise FleshKeysError(
                    f'The Mirror of "{part.object.name}" comes after a change of topology, where no cache can follow '
                    "it. Move it to the top of the stack, or set Bake As to Shape Keys."
                )
            if part.mirror and self._stores_whole_mesh(part):
                raise FleshKeysError(
                    f'The Mirror of "{part.object.name}" may change its vertex count, so it cannot play a cache of '
                    "the whole mesh. Choose another Bake As."
                )

    def add(self, frame: int, vertices: np.ndarray) -> None:
        """Spool the head's vertices (V, 3) in a frame of the scene."""
        self._results[frame - self._frames[0]] = vertices
        self._added.add(frame)

    def finish(self, colliders: ColliderReader | None = None, old_first_frame: int = 0) -> Generator[bool, None, None]:
        """Replace the head's bake, yielding between frames until then.

        Frames that were not added are taken from the caches that it has, which start at `old_first_frame`. The
        `colliders` keep their unkeyed poses.
        """
        self._colliders = colliders
        head = self._head
        if self.store == "KEYS":
            yield from self._solve_key_offsets()
            self._remove_old_bake()
            self.warnings += add_baked_keys(head, self._frames, self._results.__getitem__)
        else:
            paths = yield from self._write_files(old_first_frame)
            self._warn_of_side_effects()
            self._remove_old_bake()
            for part, path in paths.items():
                if self._stores_whole_mesh(part):
                    attach_whole_mesh(part.object, path, self._frames[0])
                else:
                    attach_correction(part.object, path, self._frames[0], head.anchors(part))
        for part in head.parts:
            place_tension(part.object)
            record_mesh(part.object)

    def _stores_whole_mesh(self, part: Part) -> bool:
        return self.store == "MESH" or (self.store == "CACHE" and not takes_correction_cache(part.object))

    def _remove_old_bake(self) -> None:
        for part in self._head.parts:
            make_editable(part.object)
            remove_cache(part.object)
            remove_baked_keys(part.object)

    @contextmanager
    def _live_rig(self) -> Iterator[Overrides]:
        """Show the rig as it will lie under the bake: with its corrective keys, but without its old bake."""
        head = self._head
        with (
            preserve_frame_and_pose(head, head.channels(), self._colliders),
            without_corrections(head, mute_keys=False) as overrides,
        ):
            for part in head.parts:
                for name in read_manifest(part.object).played:
                    overrides.set(part.object.data.shape_keys.key_blocks[name], "mute", True)
            yield overrides

    def _solve_key_offsets(self) -> Generator[bool, None, None]:
        """Replace each spooled frame by the offsets (V, 3) of a shape key that would give it."""
        head = self._head
        is_deformed = any(split_stack(part.object)[0] or late_deformers(part.object) for part in head.parts)
        with self._live_rig() as overrides:
            key = TemporaryKey(head, overrides) if is_deformed else None
            for index, frame in enumerate(self._frames):
                bpy.context.scene.frame_set(frame)
                result = self._results[index]
                self._results[index] = key.solve_offsets(result) if key else result - read_pose(head)
                yield False

    def _write_files(self, old_first_frame: int) -> Generator[bool, None, dict[Part, Path]]:
        """Write a PC2 file for the face and for each part that moves, named by its content, so none is overwritten."""
        head = self._head
        old = {}
        if len(self._added) < len(self._frames):
            old = {part: map_pc2(path) for part in head.parts if (path := cache_path(part.object))}
        moved = {head.parts[0], *old}
        starts = np.cumsum([0, *(part.evaluated_count for part in head.parts)])
        with tempfile.TemporaryFile(dir=self._folder) as file:
            samples = FrameSpool(file, starts[-1])
            with self._live_rig():
                for index, frame in enumerate(self._frames):
                    if frame in self._added:
                        bpy.context.scene.frame_set(frame)
                        offsets = self._results[index] - read_pose(head)
                        moved.update(head.moved_parts(offsets))
                        blocks = [self._encode(part, offsets) for part in head.parts]
                    else:
                        row = frame - old_first_frame + PADDING_FRAMES
                        blocks = [old[p][row] if p in old else np.zeros((p.evaluated_count, 3)) for p in head.parts]
                    samples[index] = np.concatenate(blocks)
                    yield False
            rows = {part: slice(*starts[n : n + 2]) for n, part in enumerate(head.parts) if part in moved}
            return {part: self._write_file(part, samples, part_rows) for part, part_rows in rows.items()}

    def _encode(self, part: Part, offsets: np.ndarray) -> np.ndarray:
        """Return a part's sample (N, 3) in the current frame, for the head's offsets (V, 3) from the live rig."""
        to_object = np.linalg.inv(self._head.matrix_from(part.object))
        local = part.to_evaluated(offsets[part.rows]) @ to_object[:3, :3].T
        step = FINITE_DIFFERENCE_STEP * self._head.bounds.diagonal * float(np.linalg.norm(to_object[:3, 0]))
        points, local = undo_late_deformers(part.object, local, step)
        if self._stores_whole_mesh(part):
            return points + local
        return local @ np.linalg.pinv(anchor_frame(points[self._head.anchors(part)]))

    def _write_file(self, part: Part, samples: FrameSpool, rows: slice) -> Path:
        last = len(self._frames) - 1
        padding = 0 if self._stores_whole_mesh(part) else PADDING_FRAMES

        def frames() -> Iterator[np.ndarray]:
            for index in range(-padding, last + padding + 1):
                yield samples[min(max(index, 0), last)][rows] * (-PADDING_FRAMES < index < last + PADDING_FRAMES)

        digest = hashlib.sha256(f"{self._frames[0]} {padding}".encode())
        for points in frames():
            digest.update(points.data)
        path = self._folder / f"{file_stem(part.object)}_{digest.hexdigest()[:10]}.pc2"
        if not is_whole(path, last + 1 + 2 * padding):  # on Windows, a file that is playing cannot be replaced
            write_pc2(path, frames(), self._frames[0] - padding)
        return path

    def _warn_of_side_effects(self) -> None:
        """Blender's FBX exporter drops the keys under any modifier but an Armature. Say so if ours is the first."""
        face = self._head.face
        has_others = any(modifier.type != "ARMATURE" for modifier in artist_modifiers(face))
        if face.data.shape_keys and not has_others and not find_cache_modifier(face):
            self.warnings.append(FBX_WARNING)
        for part in self._head.parts:
            if self.store == "CACHE" and self._stores_whole_mesh(part):
                self.warnings.append(
                    f'"{part.object.name}" has a Multiresolution modifier, so its cache holds the whole mesh and hides '
                    "later animation. Set Bake As to Shape Keys to avoid that."
                )


def is_whole(path: Path, frame_count: int) -> bool:
    """Return whether a file is a PC2 cache with all of these frames."""
    with suppress(FleshKeysError):
        return pc2_shape(path)[0] == frame_count
    return False


@contextmanager
def open_bake_writer(head: Head, frames: range) -> Iterator[BakeWriter]:
    """Create the cache folder and yield a writer. Any OSError in the block becomes an error about the folder."""
    folder = cache_folder(head.face)
    is_new = not folder.exists()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as file:
            yield BakeWriter(head, frames, folder, file)
    except OSError as error:
        raise FleshKeysError(
            f"Cannot write to {folder}: {error.strerror or error}. Choose a Cache Folder that is writable and has room."
        ) from error
    finally:
        if is_new:
            with suppress(OSError):
                folder.rmdir()  # only if nothing was written
