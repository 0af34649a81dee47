"""FleshKeys beside its peers, and against its own targets: one run, one table. Needs Linux, and a quiet machine."""

import argparse
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

from benchmarks.speed.parts import GPU_PARTS, PARTS
from benchmarks.speed.rows import Row, show, side_by_side
from benchmarks.speed.runs import RIGS, FailedError, Runs


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--rig", choices=RIGS, default=RIGS[0], help="the targets are for ict, of FLESHKEYS_DATA")
    parser.add_argument("--rows", type=rows, help="a trial: cut every take and shot to this many rows")
    parser.add_argument("--baseline-rows", type=rows, help="a trial: cut only the baseline's take")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part called {min(unknown)}. Choose from {', '.join(PARTS)}.")

    started, found = time.perf_counter(), []
    with tempfile.TemporaryDirectory() as folder:
        print("   0 s  compiling, and testing any GPU", file=sys.stderr)
        runs = Runs(Path(folder), options.rig, options.rows, options.baseline_rows)
        for name in dict.fromkeys(options.parts or PARTS):
            part, needs = PARTS[name]
            if missing := " ".join(package for package in needs if not find_spec(package)):
                found.append(Row(f"{name}: skipped", note=f"Needs `pip install {missing}`, which `make bench` does."))
                continue
            print(f"{time.perf_counter() - started:4.0f} s  {name}", file=sys.stderr)
            on_cpu = run_part(name, part, runs)
            has_gpu_rows = name in GPU_PARTS and "cuda" in runs.machine["devices"]
            found += side_by_side(on_cpu, run_part(name, part, runs.on("cuda")) if has_gpu_rows else [])
        print(f"{time.perf_counter() - started:4.0f} s  measuring the caches", file=sys.stderr)
        trial = options.rig != "ict" or bool(options.rows or options.baseline_rows)
        measured = runs.measured({row.run for row in found if row.run and row.run.cache})
        show(found, measured, trial)
    print(f"\n{runs.machine['gpu']}")
    if options.rig != "ict":
        print("The targets are for ict. The baseline is much faster on a lighter mesh, so the ratios here are lower.")
    print(f"The rig is {options.rig}. The run took {time.perf_counter() - started:.0f} s.")
    sys.exit(any(row.has_failed for row in found) or None in measured.values())


def run_part(name, part, runs):
    """Return its rows. If a process fails, the last one says so."""
    found = []
    try:
        for row in part(runs):
            found.append(row)
    except FailedError as error:
        print(error, file=sys.stderr)
        found.append(Row(f"{name}: failed", note=str(error).splitlines()[-1], has_failed=True))
    return found


def rows(text):
    if int(text) < 3:
        raise argparse.ArgumentTypeError("the measures need 3 rows or more")
    return int(text)


if __name__ == "__main__":
    main()
