"""How true, how clean and how fast a retarget is. Prints the tables of docs/retargeting.md.

    python -m benchmarks.retarget strangers|pairs|examples|speed

FLESHKEYS_DATA is the folder of other people's rigs; the judge and the contact baseline are in `tools` beside it.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from importlib import import_module
from itertools import permutations
from pathlib import Path

import numpy as np

from fleshkeys.anatomy.head import find_head
from fleshkeys.formats import load_rig, load_take, save_rig
from fleshkeys.retarget.direction import Direction
from fleshkeys.retarget.pairing import Pairing, pair_heads
from fleshkeys.retarget.retargeter import Retargeter
from fleshkeys.rig.rig import Rig
from tests.retarget import measures
from tests.retarget.strangers import ict_stranger
from tests.retarget.styles import styled

DATA = Path(os.environ.get("FLESHKEYS_DATA", ""))
TOOLS = DATA.parent / "tools"
BLINKS = ("eyeBlinkLeft", "eyeBlinkRight")
BASELINE_FRAMES = 12
SLIT_MM2 = 5.0  # lips that gape no more than this beyond their rest are closed


def rig(name: str) -> Rig:
    return load_rig(DATA / "rigs" / f"{name}.npz")


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def retargeted(pairing: Pairing, source: Rig, target: Rig, fast: bool) -> Rig:
    deltas = list(Retargeter(pairing, Direction(), fast).shapes(range(len(source.shape_names))))
    return Rig(target.vertices, target.triangles, source.shape_names, np.array(deltas))


def strangers(folder: Path) -> None:
    """ICT onto other identities of its own model, whose true shapes are known."""
    judge, source = import_module("judge"), rig("ict")
    row("Target", "Mean error, mm", "Vertices on the wrong side", "Doubts")
    for seed in [None, *range(10)]:
        truth = rig("stranger_truth") if seed is None else ict_stranger(DATA, seed)
        pairing = pair_heads(source, measures.bare(truth))
        save_rig(folder / "truth.npz", truth)
        save_rig(folder / "made.npz", retargeted(pairing, source, truth, fast=False))
        figures = judge.shapes(folder / "truth.npz", folder / "made.npz")
        row(seed, f"{figures['error_mean_mm']:.2f}", figures["wrong_side_vertices"], len(pairing.fit.doubts))


def pairs(folder: Path) -> None:
    """Each of three rigs onto the others' neutrals. Each cell gives plain transfer, then anatomical."""
    row("Pair", "Eye left open, source", "Target", "Widest slit, mm²", "Dragged", "Crossings", "Beyond the neutral's")
    for a, b in permutations(("ict", "makehuman", "facecap"), 2):
        source, target, judged = rig(a), rig(b), import_module("judge").Rig(DATA / "rigs" / f"{b}.npz")
        theirs, head, pairing = find_head(source, {}), find_head(target, {}), pair_heads(source, measures.bare(target))
        shut = measures.mouth_gape(theirs, 0 * source.vertices) + SLIT_MM2
        closed = [n for n, d in measures.in_company(source).items() if measures.mouth_gape(theirs, d) <= shut]
        at_rest, gape = len(judged.crossings(judged.vertices)[0]), measures.mouth_gape(head, 0 * target.vertices)
        results = []
        for fast in (True, False):
            made = retargeted(pairing, source, target, fast)
            save_rig(folder / f"{a}_{b}_{'plain' if fast else 'anatomical'}.npz", made)
            shapes = measures.in_company(made)
            crossings = np.array([len(judged.crossings(judged.vertices + 1000 * d)[0]) for d in shapes.values()])
            results.append(
                (
                    f"{left_open(target, made):.1%}",
                    f"{max(measures.mouth_gape(head, shapes[name]) for name in closed) - gape:.0f}",
                    measures.dragged_upper_lip(head, shapes["jawOpen"]),
                    crossings.sum(),
                    np.maximum(crossings - at_rest, 0).sum(),
                )
            )
        cells = (f"{plain} / {anatomical}" for plain, anatomical in zip(*results, strict=True))
        row(f"{a} to {b}", f"{left_open(source, source):.1%}", *cells)


def left_open(truth: Rig, made: Rig) -> float:
    """The worse of the two eyes."""
    head, blinks = find_head(truth, {}), ([measures.shape(r, name) for r in (made, truth)] for name in BLINKS)
    return max(measures.eye_left_open(head, *blink, eye) for eye, blink in enumerate(blinks))


def examples(folder: Path) -> None:
    """Rows of a recorded take, played on the target's own rig, are the examples and the held-back truth."""
    take, rows = load_take(DATA / "takes/poses.csv"), np.random.default_rng(0).permutation(60)
    row("Pair", "Plain transfer", "0 examples", "5", "15", "Patches alone, 5", "Patches alone, 15")
    for a, b in ("ict", "styled"), ("makehuman", "facecap"), ("ict", "makehuman"):
        source, target = rig(a), styled(rig("stranger_truth"), 0) if b == "styled" else rig(b)
        head, pairing = find_head(target, {}), pair_heads(source, measures.bare(target))
        sculpts = target.pose(take.weights_for(target.shape_names)[rows]) - target.vertices
        poses, truth = source.pose(take.weights_for(source.shape_names)[rows[-12:]]), sculpts[-12:]
        made, alone = [list(Retargeter(pairing, Direction(), fast=True).play(poses))], []
        for count in (0, 5, 15):
            given = Rig(target.vertices, target.triangles, tuple(f"sculpt{k}" for k in range(count)), sculpts[:count])
            retargeter = Retargeter(pairing, Direction.checked(source.shape_names, target, given if count else None))
            made.append(list(retargeter.play(poses)))
            if retargeter.examples:
                to_head, to_rig = pairing.source.features.to_head, pairing.target.features.to_head.inverse()
                deltas = to_head(poses[:, pairing.source.kept]) - pairing.source.vertices
                alone.append([to_rig.turn(retargeter.examples.blended(d))[pairing.target.welded] for d in deltas])
        row(f"{a} to {b}", *(f"{measures.mean_error(head, np.array(m), truth):.2f}" for m in made + alone))


def speed(folder: Path) -> None:
    """The command, start to finish, beside the contact baseline's time for one frame of the same rig."""

    def timed(*command: object) -> tuple[float, float]:
        before, started = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
        subprocess.run([sys.executable, *map(str, command)], check=True, stdout=subprocess.DEVNULL)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.perf_counter() - started, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime

    source, target, clip = DATA / "rigs/ict.npz", DATA / "rigs/stranger_neutral.npz", folder / "clip.csv"
    clip.write_text("".join((DATA / "takes/clip.csv").read_text().splitlines(keepends=True)[: 1 + BASELINE_FRAMES]))
    ours = timed("-m", "fleshkeys", "retarget", source, target, "-q", "-o", folder / "out.npz")
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
    frame = np.divide(timed(TOOLS / "ipc_baseline.py", source, clip, folder / "out.pc2"), BASELINE_FRAMES)
    row("", "Retarget, s", "Baseline frame, s", "Ratio", "Peak memory, GB")
    for clock, own, theirs in zip(("Wall", "Processor"), ours, frame, strict=True):
        row(clock, f"{own:.1f}", f"{theirs:.2f}", f"{own / theirs:.1f}", f"{peak:.2f}")


def main() -> None:
    tables = {table.__name__: table for table in (strangers, pairs, examples, speed)}
    parser = argparse.ArgumentParser(description="Measure retargeting.")
    parser.add_argument("table", choices=tables)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="a folder in which to leave what was made")
    options = parser.parse_args()
    if not (DATA / "rigs").is_dir():
        parser.error("set FLESHKEYS_DATA to the folder of test data")
    sys.path.append(str(TOOLS))
    with tempfile.TemporaryDirectory() as folder:
        tables[options.table](options.keep or Path(folder))


if __name__ == "__main__":
    main()
