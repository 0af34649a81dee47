"""The bake of flattened finger pads: a cache for each collider that has any, played by its last modifier.

A sample holds the collider's N evaluated points and then their N offsets, both in its own space. Each vertex takes the
offset at the nearest point of that surface, so the cache fits the render's level of subdivision too.
"""

import hashlib
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import bpy
import numpy as np

from ..protocol.pc2 import write_pc2
from .bake_writer import FrameSpool, is_whole
from .cache import PADDING_FRAMES, attach_pads, cache_folder, file_stem
from .colliders import ColliderSurface
from .libraries import make_editable


class PadWriter(ExitStack):
    """Give it each frame's offsets with `add`. Then `write_files`, and `attach` them once the face's bake is stored."""

    def __init__(self, face: bpy.types.Object, frames: range) -> None:
        super().__init__()
        self._face = face
        self._frames = frames
        self._spools: dict[bpy.types.Object, tuple[ColliderSurface, FrameSpool, list[int]]] = {}
        self._paths: dict[bpy.types.Object, Path] = {}
        self._left_out: dict[str, None] = {}

    @property
    def warnings(self) -> list[str]:
        return [
            f'The finger pads of "{name}" were simulated flat, but it cannot play a cache. Make it a local mesh whose '
            "faces stay the same, or set Finger Pads to 0."
            for name in self._left_out
        ]

    def add(self, frame: int, surface: ColliderSurface, offsets: np.ndarray) -> None:
        """Spool the offsets (N, 3) of a collider's vertices in the face's space, unless they are zero."""
        obj = surface.object
        if not offsets.any():
            return
        if obj not in self._spools and not (surface.is_instance or obj.library):
            file = self.enter_context(tempfile.TemporaryFile(dir=cache_folder(self._face)))  # noqa: SIM115
            self._spools[obj] = surface, FrameSpool(file, 2 * len(offsets)), []
        if surface.is_instance or obj.library or len(offsets) != len(self._spools[obj][0].vertices):
            self._left_out[obj.name] = None
            return
        _, spool, frames = self._spools[obj]
        spool[len(frames)] = np.concatenate(surface.in_own_space(offsets))
        frames.append(frame)

    def write_files(self) -> None:
        """Write a PC2 file for each collider, named by its content, so that none is overwritten."""
        first = self._frames[0] - PADDING_FRAMES
        for obj in self._spools:
            digest = hashlib.sha256(str(first).encode())
            for sample in self._samples(obj):
                digest.update(sample.data)
            path = cache_folder(self._face) / f"{file_stem(obj)}_pads_{digest.hexdigest()[:10]}.pc2"
            if not is_whole(path, len(self._frames) + 2 * PADDING_FRAMES):
                write_pc2(path, self._samples(obj), first)
            self._paths[obj] = path

    def attach(self) -> None:
        for obj, path in self._paths.items():
            surface = self._spools[obj][0]
            make_editable(obj)
            attach_pads(obj, self._face, path, self._frames[0], len(surface.vertices), surface.triangles)

    def _samples(self, obj: bpy.types.Object) -> Iterator[np.ndarray]:
        """Yield a sample (2 N, 3) for each frame. One with no offsets has the points of the nearest that has some."""
        _, spool, frames = self._spools[obj]
        for frame in range(self._frames.start - PADDING_FRAMES, self._frames.stop + PADDING_FRAMES):
            nearest = int(np.abs(np.subtract(frames, frame)).argmin())
            sample = spool[nearest].copy()
            is_held = frames[nearest] in (self._frames[0], self._frames[-1]) and frame not in self._frames
            if abs(frames[nearest] - frame) > is_held * (PADDING_FRAMES - 1):
                sample[len(sample) // 2 :] = 0
            yield sample
