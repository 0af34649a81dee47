"""Processor time for each stage, taken by wrapping the stage's functions from outside."""

import threading
import time
from collections import Counter

from fleshkeys.anatomy.riders import Riders
from fleshkeys.fem.active_set import ActiveSetSolver
from fleshkeys.fem.compliance import ComplianceOperator
from fleshkeys.jobs import simulate
from fleshkeys.sim.contact.load_steps import _PairSearch
from fleshkeys.sim.contact.muscle_yield import MuscleYield
from fleshkeys.sim.contact.self_intersections import SelfIntersections
from fleshkeys.sim.contact.swelling import ContactSwelling
from fleshkeys.sim.tissue_stage import TissueStage

STAGES = {
    "pairs": [(_PairSearch, "run")],
    "muscle yield": [(MuscleYield, "build_modes"), (MuscleYield, "apply")],
    "forces": [(ActiveSetSolver, "solve")],
    "response": [(ComplianceOperator, "add_displacement"), (ContactSwelling, "add_bulge")],
    "intersection search": [(SelfIntersections, "find")],
    "volume figures": [(TissueStage, "deform"), (TissueStage, "volume_errors")],
    "riders": [(Riders, "follow")],
}
OUTPUT, REST = "output", "the rest"


class _Thread(threading.local):
    stage, since = REST, 0.0


class Stages:
    """Time goes to the innermost stage alone: a fit made for another stage counts as a fit."""

    def __init__(self):
        self._seconds, self._calls = Counter(), Counter()
        self._thread, self._lock, self._started = _Thread(), threading.Lock(), 0.0
        for stage, functions in STAGES.items():
            for owner, name in functions:
                setattr(owner, name, self._timed(stage, getattr(owner, name)))
        write = self._timed(OUTPUT, simulate.write_cache)

        def pulled(frames):
            """The writer pulls the frames, and the making of one is no part of the output."""
            pull = self._timed(REST, next)
            while (frame := pull(frames, None)) is not None:
                yield frame

        simulate.write_cache = lambda output, rig, frames, *more: write(output, rig, pulled(iter(frames)), *more)

    def start(self):
        """Forget what came before."""
        self._enter(self._thread.stage)
        for counter in self._seconds, self._calls:
            counter.clear()
        self._started = time.process_time()

    def per_frame(self, frames):
        seconds = {stage: self._seconds[stage] for stage in (*STAGES, OUTPUT)}
        seconds[REST] = time.process_time() - self._started - sum(seconds.values())
        return {
            stage: {
                "seconds": spent / frames,
                "calls": self._calls[stage] / frames if stage in STAGES else 0,
            }
            for stage, spent in seconds.items()
        }

    def _timed(self, stage, function):
        def timed(*arguments, **options):
            outer = self._enter(stage, calls=1)
            try:
                return function(*arguments, **options)
            finally:
                self._enter(outer)

        return timed

    def _enter(self, stage, calls=0):
        """Charge this thread's time so far to the stage that it leaves, and return that stage."""
        thread, now = self._thread, time.thread_time()
        left, since, thread.stage, thread.since = thread.stage, thread.since, stage, now
        with self._lock:
            self._seconds[left] += now - since
            self._calls[stage] += calls * (stage != left)
        return left
