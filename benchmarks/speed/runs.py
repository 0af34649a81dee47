"""Each measurement in a process of its own, made once however many parts ask for it.

This process imports nothing heavy: on Linux, a child's peak memory starts from its parent's.
"""

import itertools
import json
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path

from benchmarks.outside import DATA, TOOLS

CORES = sorted(os.sched_getaffinity(0))
ROOT = Path(__file__).resolve().parents[2]


class FailedError(Exception):
    """A process ended badly. The message ends with what it printed last."""


@dataclass(frozen=True, eq=False)
class Run:
    seconds: float  # from the start of the process to its exit
    megabytes: float  # at its peak
    printed: str
    found: dict = field(default_factory=dict)  # what a job returned
    cache: tuple[Path, Path, Path] | None = None  # rig, take and result, for the judge


class Runs:
    """`rows` cuts every take, and `baseline_rows` the baseline's."""

    def __init__(self, folder, rig, rows, baseline_rows):
        self.rig, self.rows, self._baseline_rows = DATA / f"rigs/{rig}.npz", rows, baseline_rows
        self._folder, self._numbers, self._played = folder, itertools.count(), {}

    def path(self, suffix):
        return self._folder / f"{next(self._numbers)}{suffix}"

    def take(self, name, rows=None):
        """A file with the first rows of a take."""
        header, *lines = (DATA / f"takes/{name}.csv").read_bytes().splitlines(keepends=True)
        lines = lines[:rows][: self.rows]
        path = self._folder / f"{name}-{len(lines)}.csv"
        path.write_bytes(b"".join([header, *lines]))
        return path

    def job(self, name, cores=2, **arguments):
        """Run `measure(**arguments)` of the module of that name in `jobs`."""
        result = self.path(".json")
        run = self._ours("-m", "benchmarks.speed.jobs", name, json.dumps(arguments, default=str), result, cores=cores)
        return replace(run, found=json.loads(result.read_text()))

    def command(self, take):
        """`fleshkeys simulate`, as an artist types it."""
        out = self.path(".pc2")
        run = self._ours("-m", "fleshkeys", "simulate", self.rig, take, "-o", out)
        return replace(run, cache=(self.rig, take, out))

    def play(self, take, rig=None, cores=2):
        """The same with a clock on it. On one core, there is a clock on each stage too."""
        rig = rig or self.rig
        if (key := (rig, take, cores)) not in self._played:
            out = self.path(".pc2")
            run = self.job("play", cores, rig=rig, take=take, out=out, by_stage=cores == 1)
            self._played[key] = replace(run, cache=(rig, take, out))
        return self._played[key]

    @cached_property
    def baseline(self):
        """None if IPC Toolkit is not installed."""
        if not find_spec("ipctk"):
            return None
        take, out = self.take("clip", self._baseline_rows), self.path(".pc2")
        run = self._python(TOOLS / "ipc_baseline.py", self.rig, take, out)
        frame = float(run.printed.rpartition(" s per frame")[0].split()[-1])
        return replace(run, found={"frame": frame, "frames": row_count(take)}, cache=(self.rig, take, out))

    @cached_property
    def touch(self):
        return self.job("touch", most=self.rows)

    def judged(self, runs):
        """The judge's figures for each run's cache. Nothing is being timed by now, so every core helps."""

        def judge(run):
            command = [sys.executable, TOOLS / "judge.py", "motion", *run.cache]
            lines = subprocess.run(command, capture_output=True, text=True, check=False).stdout.splitlines()
            return json.loads(lines[-1]) if lines and lines[-1].startswith("{") else None

        runs = sorted(runs, key=lambda run: -run.cache[2].stat().st_size)
        with ThreadPoolExecutor(len(CORES)) as pool:
            return dict(zip(runs, pool.map(judge, runs), strict=True))

    @cached_property
    def _warm_cache(self):
        """A cache folder after a command on another rig, which also leaves the kernels compiled."""
        folder, rig = self.path(""), DATA / f"rigs/{'makehuman' if self.rig.stem == 'facecap' else 'facecap'}.npz"
        folder.mkdir()
        self._python("-m", "fleshkeys", "simulate", rig, self.take("clip", 4), "-o", self.path(".pc2"), cache=folder)
        return folder

    def _ours(self, *arguments, cores=2):
        """Each process has its own copy of the cache folder, so none finds the rig prepared by another."""
        return self._python(*arguments, cores=cores, cache=shutil.copytree(self._warm_cache, self.path("")))

    def _python(self, *arguments, cores=2, cache=None):
        command, log = [sys.executable, *map(str, arguments)], self.path(".log")
        environment = os.environ | {"FLESHKEYS_DATA": str(DATA)} | ({"FLESHKEYS_CACHE": str(cache)} if cache else {})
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
        return Run(seconds, usage.ru_maxrss / 1024, printed)


def row_count(take):
    return len(take.read_bytes().splitlines()) - 1
