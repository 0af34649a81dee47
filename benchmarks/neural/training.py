"""Run `fleshkeys train`, with a clock and a gauge on it and on its workers."""

import subprocess
import sys
import time

import psutil

from benchmarks.outside import DATA

TRAINING_TAKE = DATA / "takes/range_of_motion.csv"


def trained(model, *arguments):
    """Seconds, and the peak megabytes of all its processes together. Both are 0 if the model was there already."""
    if model.exists():
        return 0, 0
    start, peak = time.perf_counter(), 0
    command = [sys.executable, "-m", "fleshkeys", "train", *map(str, arguments), "-o", model, "-q"]
    process = psutil.Popen(command, stdout=sys.stderr, stdin=subprocess.DEVNULL)
    while process.poll() is None:
        try:
            peak = max(peak, sum(each.memory_info().rss for each in (process, *process.children(recursive=True))))
        except psutil.NoSuchProcess:
            continue
        time.sleep(0.2)
    if process.returncode:
        sys.exit("The training failed.")
    return round(time.perf_counter() - start), peak >> 20


def corrector(folder, rig, preset="natural", materials=0):
    """The model for a rig on range of motion, and what `trained` gives."""
    model = folder / f"{rig}-{preset}-{materials}.safetensors"
    options = "--take", TRAINING_TAKE, "--preset", preset, "--materials", materials
    return model, *trained(model, DATA / f"rigs/{rig}.npz", *options)
