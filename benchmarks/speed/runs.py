"""Each measurement in a process of its own, made once however many parts ask for it.

This process imports nothing heavy: on Linux, a child's peak memory starts from its parent's.
"""

import copy
import hashlib
import itertools
import json
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from pathlib import Path

CORES = sorted(os.sched_getaffinity(0))
ROOT = Path(__file__).resolve().parents[2]
DATA = Path(os.environ["FLESHKEYS_DATA"]).resolve() if os.environ.get("FLESHKEYS_DATA") else None
BUILT_IN = "built-in"
RIGS = ("ict", "makehuman", "facecap", BUILT_IN) if DATA else (BUILT_IN,)  # the first is the default
REPEATS = 3  # of the short runs that have targets, since a shared machine's speed drifts. The median counts.
GPU_FAILURE = "The GPU failed"  # the start of the warning with which FleshKeys goes on with the CPU


class FailedError(Exception):
    """A process ended badly. The message ends with what it printed last."""


@dataclass(frozen=True, eq=False)
class Run:
    seconds: float  # from the start of the process to its exit
    megabytes: float  # at its peak
    printed: str
    found: dict = field(default_factory=dict)  # what a job returned
    cache: tuple[Path, Path, Path] | None = None  # rig, take and result, to be measured


class Runs:
    """The runs on the CPU. `rows` cuts every take, and `baseline_rows` the baseline's."""

    def __init__(self, folder, rig, rows, baseline_rows):
        self.rows = rows
        self.device = "cpu"
        self._baseline_rows = baseline_rows
        self._repeats = 1 if rows else REPEATS
        self._folder = folder
        self._numbers = itertools.count()
        self._made = {}  # the runs that several parts ask for
        self._warm_cache = self.path("")
        self._warm_cache.mkdir()
        self.machine = self.job("warm_up", cache=self._warm_cache).found
        if rig == BUILT_IN:
            self.rig = self.path(".npz")
            self._takes = {name: self.path(".csv") for name in ("short", "clip")}
            self.job("builtin", rig=self.rig, **self._takes)
        else:
            self.rig = DATA / f"rigs/{rig}.npz"
            self._takes = {name: DATA / f"takes/{name}.csv" for name in ("short", "clip")}

    def on(self, device):
        """The runs on another device, with the same files and the same baseline."""
        other = copy.copy(self)
        other.device = device
        return other

    def path(self, suffix):
        return self._folder / f"{next(self._numbers)}{suffix}"

    def take(self, name, rows=None):
        """A file with the first rows of a take."""
        header, *lines = self._takes[name].read_bytes().splitlines(keepends=True)
        lines = lines[:rows][: self.rows]
        path = self._folder / f"{name}-{len(lines)}.csv"
        path.write_bytes(b"".join([header, *lines]))
        return path

    def job(self, name, cores=2, cache=None, **arguments):
        """Run `measure(**arguments)` of the module of that name in `jobs`."""
        result = self.path(".json")
        command = "-m", "benchmarks.speed.jobs", name, json.dumps(arguments, default=str), result
        run = self._python(*command, cores=cores, cache=cache or self._new_cache())
        return replace(run, found=json.loads(result.read_text()))

    def commands(self, take):
        """`fleshkeys simulate` as an artist types it, twice. The second run finds the face in the cache folder."""

        def simulate(cache):
            out = self.path(".pc2")
            run = self._python("-m", "fleshkeys", "simulate", self.rig, take, "-o", out, cache=cache)
            return replace(run, cache=(self.rig, take, out))

        caches = (self._new_cache() for _ in range(self._repeats))
        pairs = [(simulate(cache), simulate(cache)) for cache in caches]
        return [median_run(runs, lambda run: run.seconds) for runs in zip(*pairs, strict=True)]

    def play(self, take, rig=None, cores=2, preset="natural", by_stage=False, repeat=0):
        """The same with a clock on it, and one on each stage if that is asked for. Each `repeat` is a new run."""
        return self._simulation("play", rig or self.rig, take, repeat, cores=cores, preset=preset, by_stage=by_stage)

    def play_in_turns(self, take, *core_counts):
        """The median run for each number of cores. They take turns, so that a drift in speed reaches all alike."""
        turns = [[self.play(take, cores=count, repeat=turn) for count in core_counts] for turn in range(self._repeats)]
        return [median_run(runs, lambda run: run.found["frame"]) for runs in zip(*turns, strict=True)]

    @property
    def baseline(self):
        """None if IPC Toolkit is not installed."""
        if not find_spec("ipctk"):
            return None
        return self.on("cpu")._simulation("ipc", self.rig, self.take("clip", self._baseline_rows))

    @property
    def touch(self):
        if (key := (self.device, "touch")) not in self._made:
            self._made[key] = self.job("touch", most=self.rows)
        return self._made[key]

    def measured(self, runs):
        """The figures of each run's cache, or None. Nothing is being timed by now, so every core helps."""

        def content(run):
            rig, take, out = run.cache
            with out.open("rb") as file:
                return rig, take, hashlib.file_digest(file, "sha256").digest()

        def measure(run):
            rig, take, out = run.cache
            try:
                return self.job("quality", cores=len(CORES), rig=rig, take=take, out=out).found
            except FailedError as error:
                print(error, file=sys.stderr)
                return None

        contents = {run: content(run) for run in sorted(runs, key=lambda run: -run.cache[2].stat().st_size)}
        distinct = {key: run for run, key in contents.items()}
        with ThreadPoolExecutor(len(CORES)) as pool:
            figures = dict(zip(distinct, pool.map(measure, distinct.values()), strict=True))
        return {run: figures[key] for run, key in contents.items()}

    def _simulation(self, name, rig, take, repeat=0, **options):
        """Run a job that plays a take into a cache, unless it has run."""
        if (key := (self.device, name, rig, take, repeat, *options.items())) not in self._made:
            out = self.path(".pc2")
            self._made[key] = replace(self.job(name, rig=rig, take=take, out=out, **options), cache=(rig, take, out))
        return self._made[key]

    def _new_cache(self):
        """A cache folder in which no face has been prepared."""
        return shutil.copytree(self._warm_cache, self.path(""))

    def _python(self, *arguments, cache, cores=2):
        command, log = [sys.executable, *map(str, arguments)], self.path(".log")
        environment = os.environ | {"FLESHKEYS_CACHE": str(cache), "FLESHKEYS_DEVICE": self.device}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package is not compiled again in each run
        with log.open("w") as file:
            start = time.perf_counter()
            process = subprocess.Popen(
                command,
                stdout=file,
                stderr=file,
                cwd=ROOT,
                env=environment,
                preexec_fn=lambda: os.sched_setaffinity(0, CORES[:cores]),
            )
            _, status, usage = os.wait4(process.pid, 0)
            seconds = time.perf_counter() - start
        process.returncode, printed = os.waitstatus_to_exitcode(status), log.read_text(errors="replace")
        if process.returncode:
            raise FailedError(f"Exit code {process.returncode} from {' '.join(command)}\n{printed[-2000:]}".strip())
        if GPU_FAILURE in printed:  # the time would be the CPU's
            raise FailedError(printed[printed.index(GPU_FAILURE) :].splitlines()[0])
        return Run(seconds, usage.ru_maxrss / 1024, printed)


def median_run(runs, key):
    return sorted(runs, key=key)[len(runs) // 2]


def row_count(take):
    return len(take.read_bytes().splitlines()) - 1
