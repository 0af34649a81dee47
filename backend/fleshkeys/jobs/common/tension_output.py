"""The option that writes a cache's tension beside it."""

from collections.abc import Generator, Iterable
from contextlib import closing
from typing import Any

import numpy as np

from fleshkeys.data.rig import Rig
from fleshkeys.data.welding import weld_rig
from fleshkeys.geometry.tension import Tension
from fleshkeys.jobs.common.options import FilePath, option
from fleshkeys.jobs.common.output import check_output
from fleshkeys.protocol.atomic import atomic_write

Frames = Generator[np.ndarray, None, None]


def tension_option() -> Any:
    return option(None, metavar="FILE", help="An .npy of each vertex's stretch and compression, as (frames, V, 2)")


def check_tension_output(path: FilePath | None, inputs: Iterable[object]) -> None:
    if path is not None:
        check_output(path, "tension", (".npy",), inputs)


def with_tension(path: FilePath | None, rig: Rig, frames: Frames, count: int) -> Frames:
    """Pass `count` frames (V, 3) on, and stream their tension to `path`, if there is one. It has no seams."""
    with closing(frames):
        if path is None:
            yield from frames
            return
        welded, kept, welded_rows = weld_rig(rig)
        tension = Tension(welded.vertices, welded.triangles)
        with atomic_write(path) as file:
            header = {"descr": "<f4", "fortran_order": False, "shape": (count, len(rig.vertices), 2)}
            np.lib.format.write_array_header_1_0(file, header)
            for frame in frames:
                file.write(tension(frame[kept])[welded_rows].astype("<f4").tobytes())
                yield frame
