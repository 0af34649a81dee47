"""FleshKeys beside its peers, and against its own targets: one run, one table. Needs Linux, and a quiet machine."""

import argparse
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

from benchmarks.outside import RIGS
from benchmarks.speed.parts import PARTS
from benchmarks.speed.rows import Row, show
from benchmarks.speed.runs import FailedError, Runs


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--rig", choices=RIGS, default="ict", help="the targets are for ict")
    parser.add_argument("--rows", type=rows, help="a trial: cut every take and shot to this many rows")
    parser.add_argument("--baseline-rows", type=rows, help="a trial: cut only the baseline's take")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part called {min(unknown)}. Choose from {', '.join(PARTS)}.")

    started, found, failed = time.perf_counter(), [], False
    with tempfile.TemporaryDirectory() as folder:
        runs = Runs(Path(folder), options.rig, options.rows, options.baseline_rows)
        for name in dict.fromkeys(options.parts or PARTS):
            part, needs = PARTS[name]
            if missing := " ".join(package for package in needs if not find_spec(package)):
                found.append(Row(f"{name}: skipped", note=f"Needs `pip install {missing}`, which `make bench` does."))
                continue
            print(f"{time.perf_counter() - started:4.0f} s  {name}", file=sys.stderr)
            try:
                for row in part(runs):
                    found.append(row)
            except FailedError as error:
                print(error, file=sys.stderr)
                found.append(Row(f"{name}: failed", note=str(error).splitlines()[-1]))
                failed = True
        print(f"{time.perf_counter() - started:4.0f} s  judging", file=sys.stderr)
        trial = options.rig != "ict" or bool(options.rows or options.baseline_rows)
        show(found, runs.judged({row.run for row in found if row.run and row.run.cache}), trial)
    print(f"\nThe rig is {options.rig}. The run took {time.perf_counter() - started:.0f} s.")
    sys.exit(failed)


def rows(text):
    if int(text) < 3:
        raise argparse.ArgumentTypeError("the judge needs 3 rows or more")
    return int(text)


if __name__ == "__main__":
    main()
