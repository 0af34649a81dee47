"""`fleshkeys.simulate` with a clock on the preparation and another on the frames."""

import time
from itertools import chain

from benchmarks.speed.jobs.stages import Stages
from fleshkeys import PRESETS, Face, simulate


def measure(rig, take, out, preset, by_stage):
    stages, play, marks, count = Stages() if by_stage else None, Face.play, [], 0

    def clocked(face, frames):
        """The first frame is corrected once more beforehand, so that what is prepared on first use is in place."""
        nonlocal count
        frames = iter(frames)
        face.correct(first := next(frames))
        marks.append(time.perf_counter())
        if stages:
            stages.start()
        for corrected in play(face, chain([first], frames)):
            count += 1
            yield corrected

    Face.play = clocked
    start = time.perf_counter()
    simulate(rig, take, out, PRESETS[preset])
    end, (prepared,) = time.perf_counter(), marks
    return {
        "prepare": prepared - start,
        "frame": (end - prepared) / count,
        "frames": count,
        "stages": stages and stages.per_frame(count),
    }
