"""The accuracy, intersections and speed of retargeting. Prints its tables in docs/benchmarks.md.

    python -m benchmarks.retarget strangers|pairs|examples|tuning|speed

FLESHKEYS_DATA is the folder of other people's rigs; the judge and the contact baseline are in `tools` beside it.
"""

import argparse
import os
import tempfile
from itertools import permutations
from pathlib import Path

import numpy as np

from benchmarks.outside import DATA, RIGS, TOOLS, row, table, timed, tool
from fleshkeys import load_rig, load_take, save_rig
from fleshkeys.anatomy.head import Head, find_head
from fleshkeys.data.rig import Rig
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.retarget.artist_input import ArtistInput
from fleshkeys.retarget.registered_pair import RegisteredPair, register_rigs
from fleshkeys.retarget.retargeter import Retargeter
from tests.retarget import measures
from tests.retarget.styles import styled
from tests.retarget.unseen_identities import random_ict_target

BLINKS = ("eyeBlinkLeft", "eyeBlinkRight")
BASELINE_FRAMES = 12
HELD_OUT_POSES = 12
CLOSED_MOUTH_MM2 = 5.0  # lips whose open area exceeds the neutral's by no more than this are closed


def rig(name: str) -> Rig:
    return load_rig(DATA / "rigs" / f"{name}.npz")


def retargeted(pairing: RegisteredPair, source: Rig, target: Rig, fast: bool) -> Rig:
    deltas = list(Retargeter(pairing, ArtistInput(), fast).retarget_shapes(range(len(source.shape_names))))
    return Rig(target.vertices, target.triangles, source.shape_names, np.array(deltas))


def strangers(folder: Path) -> None:
    """ICT onto other identities of its own model, whose true shapes are known."""
    judge = tool("judge")
    source = rig("ict")
    table("Target", "Mean error, mm", "Vertices on the wrong side", "Diagnostics")
    for seed in [None, *range(14)]:
        truth = rig("stranger_truth") if seed is None else random_ict_target(DATA, seed)
        pairing = register_rigs(source, measures.without_shapes(truth))
        save_rig(folder / "truth.npz", truth)
        save_rig(folder / "result.npz", retargeted(pairing, source, truth, fast=False))
        figures = judge.shapes(folder / "truth.npz", folder / "result.npz")
        row(
            seed,
            f"{figures['error_mean_mm']:.2f}",
            figures["wrong_side_vertices"],
            len(pairing.registration.diagnostics),
        )


def pairs(folder: Path) -> None:
    """Each of three rigs onto the others' neutrals. Each cell gives plain transfer, then anatomical."""
    counts = "Intersections", "Beyond the neutral's", "In keys of the lips"
    table("Pair", "Eye left open, source", "Target", "Widest slit, mm²", "Dragged", *counts)
    for source_name, target_name in permutations(RIGS, 2):
        source = rig(source_name)
        target = rig(target_name)
        source_head = find_head(source, {})
        target_head = find_head(target, {})
        pairing = register_rigs(source, measures.without_shapes(target))
        judge = tool("judge").Rig(DATA / "rigs" / f"{target_name}.npz")
        closed_shapes = closed_mouth_shapes(source, source_head)
        rest_intersections = len(judge.crossings(judge.vertices)[0])
        rest_area = measures.mouth_open_area(target_head, 0 * target.vertices)

        results = []
        for method, fast in (("plain", True), ("anatomical", False)):
            result = retargeted(pairing, source, target, fast)
            save_rig(folder / f"{source_name}_{target_name}_{method}.npz", result)
            shapes = measures.shapes_with_dependencies(result)
            intersections = np.array([len(judge.crossings(judge.vertices + 1000 * d)[0]) for d in shapes.values()])
            largest_area = max(measures.mouth_open_area(target_head, shapes[name]) for name in closed_shapes)
            results.append(
                (
                    f"{left_open(target, result):.1%}",
                    f"{largest_area - rest_area:.1f}",
                    measures.dragged_upper_lip(target_head, shapes["jawOpen"]),
                    intersections.sum(),
                    np.maximum(intersections - rest_intersections, 0).sum(),
                    intersections[moves_lips(source_head)].sum(),
                )
            )
        cells = (f"{plain} / {anatomical}" for plain, anatomical in zip(*results, strict=True))
        row(f"{source_name} to {target_name}", f"{left_open(source, source):.1%}", *cells)


def closed_mouth_shapes(source: Rig, head: Head) -> list[str]:
    """The names of the shapes in which the lips stay closed."""
    limit = measures.mouth_open_area(head, 0 * source.vertices) + CLOSED_MOUTH_MM2
    shapes = measures.shapes_with_dependencies(source)
    return [name for name, delta in shapes.items() if measures.mouth_open_area(head, delta) <= limit]


def moves_lips(head: Head) -> np.ndarray:
    """The mask (K,) of the shapes that move the lips by more than 1 mm on average."""
    lips = head.on_skin & (np.abs(head.vertices) < (25, 15, 5)).all(axis=1)
    return row_norms(head.deltas[:, lips]).mean(axis=1) > 1


def left_open(truth: Rig, result: Rig) -> float:
    """The share of its opening that a blink leaves, for the worse of the two eyes."""
    head = find_head(truth, {})
    return max(
        measures.eye_left_open(head, measures.shape(result, name), measures.shape(truth, name), eye)
        for eye, name in enumerate(BLINKS)
    )


def examples(folder: Path) -> None:
    """The blending's constants were chosen with seeds 1 to 6, not with this one."""
    cases = [("ict", "style 0"), ("ict", "style 1"), ("makehuman", "facecap"), ("ict", "makehuman")]
    compare_with_parts(cases, seed=0)


def tuning(folder: Path) -> None:
    """Four more pairs, with one of the seeds on which those constants were chosen."""
    cases = [("ict", "style 2"), ("facecap", "makehuman"), ("makehuman", "ict"), ("ict", "facecap")]
    compare_with_parts(cases, seed=1)


def compare_with_parts(cases: list[tuple[str, str]], seed: int) -> None:
    """Rows of a recorded take, played on the target's own rig, are the examples and the held-out truth."""
    take = load_take(DATA / "takes/poses.csv")
    rows = np.random.default_rng(seed).permutation(60)
    table("Pair", "Plain transfer", "0 examples", "5", "15", "Patches alone, 5", "Patches alone, 15")
    for source_name, target_name in cases:
        source = rig(source_name)
        style = target_name.partition("style ")[2]
        target = styled(rig("stranger_truth"), int(style)) if style else rig(target_name)
        neutral = measures.without_shapes(target)
        pairing = register_rigs(source, neutral)
        sculpts = target.pose(take.weights_for(target.shape_names)[rows]) - target.vertices
        poses = source.pose(take.weights_for(source.shape_names)[rows[-HELD_OUT_POSES:]])
        truth = sculpts[-HELD_OUT_POSES:]

        results = [list(Retargeter(pairing, ArtistInput(), fast=True).retarget_poses(poses))]
        patches_alone = []
        for count in (0, 5, 15):
            names = tuple(f"sculpt{k}" for k in range(count))
            sculpted = Rig(target.vertices, target.triangles, names, sculpts[:count]) if count else None
            retargeter = Retargeter(pairing, ArtistInput.validated(source.shape_names, neutral, sculpted))
            results.append(list(retargeter.retarget_poses(poses)))
            if count:
                patches_alone.append(blended_examples(retargeter, poses))
        head = find_head(target, {})
        errors = [measures.mean_error(head, np.array(result), truth) for result in results + patches_alone]
        row(f"{source_name} to {target_name}", *(f"{error:.3f}" for error in errors))


def blended_examples(retargeter: Retargeter, poses: np.ndarray) -> list[np.ndarray]:
    """The target's deltas for poses (F, V, 3) of the source, by patchwise blending without the missing blendshape."""
    source = retargeter.source
    target = retargeter.target
    to_rig = target.features.to_head.inverse()
    deltas = source.features.to_head(poses[:, source.rig_indices]) - source.vertices
    blends = [retargeter.blending.blend_examples(delta) for delta in deltas]
    return [to_rig.apply_to_vectors(blend)[target.welded_indices] for blend in blends]


def speed(folder: Path) -> None:
    """The command, start to finish, beside the contact baseline's time for one frame of the same rig."""
    source = DATA / "rigs/ict.npz"
    target = DATA / "rigs/stranger_neutral.npz"
    clip = folder / "clip.csv"

    def baseline(frames: int) -> float:
        clip.write_text("".join((DATA / "takes/clip.csv").read_text().splitlines(keepends=True)[: 1 + frames]))
        return timed(TOOLS / "ipc_baseline.py", source, clip, folder / "out.pc2")[0]

    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package is not compiled again in each run
    runs = [timed("-m", "fleshkeys", "retarget", source, target, "-q", "-o", folder / "out.npz") for _ in range(3)]
    seconds, peak = np.median(runs, axis=0)
    frame = (baseline(1 + BASELINE_FRAMES) - baseline(1)) / BASELINE_FRAMES  # without its start-up
    table("Retarget, s", "Baseline frame, s", "Ratio", "Peak memory, MB")
    row(seconds, frame, seconds / frame, peak)


def main() -> None:
    tables = {run.__name__: run for run in (strangers, pairs, examples, tuning, speed)}
    parser = argparse.ArgumentParser(description="Measure retargeting.")
    parser.add_argument("table", choices=tables)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="a folder in which to leave the results")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        tables[options.table](options.keep or Path(folder))


if __name__ == "__main__":
    main()
