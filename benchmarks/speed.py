"""The whole `fleshkeys simulate` command beside the IPC baseline, in one run. Needs `pip install ipctk`.

python benchmarks/speed.py [RIG]
"""

import sys
import tempfile
import time
from pathlib import Path

from benchmarks.outside import DATA, TOOLS, row, table, timed
from fleshkeys import Face, load_rig


def main():
    rig = DATA / f"rigs/{sys.argv[1] if len(sys.argv) > 1 else 'ict'}.npz"
    clip, longer = DATA / "takes/clip.csv", DATA / "takes/short.csv"
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "out.pc2")
        ours = "-m", "fleshkeys", "simulate", rig
        timed("-m", "fleshkeys", "simulate", DATA / "rigs/makehuman.npz", clip, "--fps", 10, "-o", out)  # compiles
        baseline = timed(TOOLS / "ipc_baseline.py", rig, clip, out)
        short, long = timed(*ours, clip, "-o", out), timed(*ours, longer, "-o", out)
    table("Command", "Seconds", "Peak MB", "Times faster")
    row("IPC baseline, clip.csv", *baseline, 1)
    row("FleshKeys, clip.csv", *short, baseline[0] / short[0])
    row("FleshKeys, short.csv", *long, "")
    loaded, start = load_rig(rig), time.perf_counter()
    Face(loaded)
    row("Preparation alone", time.perf_counter() - start, "", "")


if __name__ == "__main__":
    main()
