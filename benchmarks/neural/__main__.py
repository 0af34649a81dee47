"""The neural correctors against the simulation, and against the clock."""

import argparse
import tempfile
from pathlib import Path

from benchmarks.neural import accuracy, cost, hands
from benchmarks.outside import RIGS

PARTS = {
    "own": accuracy.own,
    "materials": accuracy.own_materials,
    "cost": cost.cost,
    "shipped": accuracy.shipped,
    "hands": hands.hands,
}


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.neural", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--rig", choices=RIGS, action="append", help="for the parts that train; all by default")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the models here, and use those that are")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part called {min(unknown)}. Choose from {', '.join(PARTS)}.")
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        folder.mkdir(exist_ok=True)
        for name in options.parts or PARTS:
            print(f"\n{name}\n")
            PARTS[name](folder, options.rig or RIGS)


if __name__ == "__main__":
    main()
