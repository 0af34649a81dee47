"""What the benchmarks other than `speed` need from outside: other people's rigs and takes, and the judges."""

import argparse
import importlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.tables import row as row
from benchmarks.tables import table as table

if not os.environ.get("FLESHKEYS_DATA"):
    sys.exit("Set FLESHKEYS_DATA to the folder of rigs and takes. The folder `tools` must lie beside it.")
DATA = Path(os.environ["FLESHKEYS_DATA"]).resolve()
TOOLS = DATA.parent / "tools"
RIGS = ("ict", "makehuman", "facecap")


def tool(name):
    sys.path.insert(0, str(TOOLS))
    return importlib.import_module(name)


def timed(*arguments):
    """Seconds and peak megabytes of a Python command, from its start to its exit."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"Failed: python {' '.join(map(str, arguments))}")
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def run_parts(module, description, parts, flag=None, choices=()):
    """The command line of a benchmark. Each part is called with a folder, and the `choices` made by the `flag`."""
    parser = argparse.ArgumentParser(f"python -m benchmarks.{module}", description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; all by default")
    parser.set_defaults(chosen=None)
    if flag:
        parser.add_argument(flag, choices=choices, action="append", dest="chosen", help="all by default")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep models and caches here, and use those that are")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part called {min(unknown)}. Choose from {', '.join(parts)}.")
    with tempfile.TemporaryDirectory() as scratch:
        (folder := options.keep or Path(scratch)).mkdir(exist_ok=True)
        for name in options.parts or parts:
            print(f"\n{name}\n")
            parts[name](folder, options.chosen or choices)
