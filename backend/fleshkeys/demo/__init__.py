"""`fleshkeys demo`: the built-in head speaking and blinking."""

import importlib.util
import os
from pathlib import Path

import numpy as np

from fleshkeys.demo.speech import speech_take
from fleshkeys.portable.atomic import atomic_write
from fleshkeys.portable.errors import FleshKeysError
from fleshkeys.portable.pc2 import read_pc2
from fleshkeys.report import Report
from fleshkeys.rig.builtin import builtin_head
from fleshkeys.simulation import simulate


def run_demo(folder: str | os.PathLike[str], device: str | None = None, progress: bool = False) -> Report:
    """Write the cache (demo.pc2), the picture (before_after.png) and the figures (figures.json)."""
    if importlib.util.find_spec("PIL") is None:
        raise FleshKeysError("The demo draws its picture with Pillow, which is not installed. Run: pip install pillow")
    head, take, cache = builtin_head(), speech_take(), Path(folder, "demo.pc2")
    report = simulate(head, take, cache, device=device, progress=progress)

    from fleshkeys.demo.sheet import draw_sheet  # needs Pillow, and starts Warp

    weights = take.weights_for(head.shape_names)
    shut = [head.shape_names.index(name) for name in ("mouthClose", "eyeBlinkLeft")]
    shown = int(np.argmax(weights[:, shut].prod(1)))
    draw_sheet(Path(folder, "before_after.png"), head, head.pose(weights[shown]), read_pc2(cache)[shown])
    with atomic_write(Path(folder, "figures.json")) as file:
        file.write(f"{report.to_json()}\n".encode())
    return report
