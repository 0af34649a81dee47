"""The parts of the table: what each one runs, what it is compared with, and its target."""

from dataclasses import replace
from statistics import mean, median

from benchmarks.speed.rows import Row, Target
from benchmarks.speed.runs import CORES, row_count

CLOTH_SECONDS = 10.0
VBD_SECONDS = 8.0  # for each of its settings
SAME_MEMORY = 1.1
MAX_MEGABYTES = 500
NO_BASELINE = "The baseline needs `pip install ipctk`."


def command(runs):
    take, baseline = runs.take("clip"), runs.baseline
    rows, whole, note = row_count(take), None, NO_BASELINE
    if baseline:
        frame, done = baseline.found["frame"], baseline.found["frames"]
        yield Row(f"IPC baseline, whole command, {done} rows of clip", baseline.seconds, baseline)
        yield Row("IPC baseline, a frame", frame)
        whole = baseline.seconds + (rows - done) * frame
        note = "" if done == rows else f"The baseline's time is extrapolated from {done} rows."
    for which, target, ours in zip(("first", "second"), (20, 50), runs.commands(take), strict=True):
        ratio, targets = _faster(whole, ours.seconds, target)
        label = f"FleshKeys, whole command, {which} run, {rows} rows of clip"
        yield Row(label, ours.seconds, ours, ratio, (*targets, _memory_target(ours)), note=note)


def frames(runs):
    ours, _ = runs.play_in_turns(runs.take("short"), 2, 1)  # as `cores` has them
    label = f"FleshKeys, a frame of short once prepared, {ours.found['frames']} rows"
    found = _against_baseline(runs, label, ours.found["frame"], 130, ours)
    yield replace(found, targets=(*found.targets, _memory_target(ours)))


def lifelike(runs):
    """It has no target. Its flesh moves more by design, so its cache is not held to the limits."""
    ours = replace(runs.play(runs.take("short"), preset="lifelike"), cache=None)
    label = f"The lifelike preset, a frame of short once prepared, {ours.found['frames']} rows"
    yield replace(_against_baseline(runs, label, ours.found["frame"], None, ours), targets=())


def stages(runs):
    ours = replace(runs.play(runs.take("short"), cores=1, by_stage=True), cache=None)  # `cores` measures the same
    found = ours.found
    yield Row(
        "Stage: prepare, once, on one core", found["prepare"], note="With a first frame, which loads the kernels."
    )
    total = sum(stage["seconds"] for stage in found["stages"].values())
    for name, stage in found["stages"].items():
        share, calls = f"{stage['seconds'] / total:.0%} of a frame", stage["calls"]
        note = f"Calls in a frame: {calls:.3g}." if calls else ""
        yield Row(f"Stage: {name}", stage["seconds"], ratio=share, note=note)
    yield Row(f"Stages together, a frame of short on one core, {found['frames']} rows", total, ours)


def cores(runs):
    if len(CORES) < 2:
        yield Row("cores: skipped", note="Needs two cores.")
        return
    two, one = runs.play_in_turns(runs.take("short"), 2, 1)
    yield Row(f"One core, a frame of short, {one.found['frames']} rows", one.found["frame"], one)
    yield Row("Two cores, the same", two.found["frame"], two, *_faster(one.found["frame"], two.found["frame"], 1.7))


def length(runs):
    long = runs.play(runs.take("short"))
    brief = runs.play(runs.take("clip", max(long.found["frames"] // 10, 3)))
    growth = long.megabytes / brief.megabytes
    yield Row(f"{brief.found['frames']} rows, whole process", brief.seconds, brief)
    targets = (Target(growth, "≤", SAME_MEMORY),)
    yield Row(
        f"{long.found['frames']} rows, whole process", long.seconds, long, f"{growth:.2f} times the memory", targets
    )


def size(runs):
    take, rig = runs.take("clip"), runs.path(".npz")
    before, after = runs.job("subdivide", rig=runs.rig, out=rig).found["vertices"]
    small, large = runs.play(take), runs.play(take, rig)
    yield Row(f"{before:,} vertices, whole process, {small.found['frames']} rows of clip", small.seconds, small)
    yield Row(f"{before:,} vertices, a frame once prepared", small.found["frame"], small)
    whole, frame = large.seconds / small.seconds, large.found["frame"] / small.found["frame"]
    targets = Target(whole, "≤", 12), Target(large.megabytes / 1024, "<", 6, " GB")
    note = f"{after / before:.1f} times the vertices."
    yield Row(
        f"{after:,} vertices, whole process", large.seconds, large, f"{whole:.3g} times the time", targets, note=note
    )
    targets = (Target(frame, "≤", 4),)
    yield Row(
        f"{after:,} vertices, a frame once prepared",
        large.found["frame"],
        large,
        f"{frame:.3g} times the time",
        targets,
    )


def cloth(runs):
    out = runs.path(".pc2")
    peer = runs.job("cloth", rig=runs.rig, take=runs.take("clip"), out=out, seconds=CLOTH_SECONDS)
    rows, frame = peer.found["frames"], peer.found["frame"]
    take = runs.take("clip", rows)
    peer, ours = replace(peer, cache=(runs.rig, take, out)), runs.play(take)
    yield Row(f"Cloth of Blender {peer.found['version']}, a frame of clip, {rows} rows", frame, peer)
    yield Row(
        "FleshKeys, the same once prepared", ours.found["frame"], ours, *_faster(frame, ours.found["frame"], 1, ">")
    )


def vbd(runs):
    problem = runs.path(".npz")
    ours = runs.job("flesh", cores=1, rig=runs.rig, out=problem)
    peer = runs.job("vbd", cores=1, problem=problem, seconds=VBD_SECONDS)
    mine, theirs = ours.found, peer.found
    for label, found, run in (f"VBD of Newton {theirs['version']}", theirs, peer), ("FleshKeys' solver", mine, ours):
        bound = "" if found["arrived"] else "over "
        ratio, targets = "", ()
        if run is ours and mine["arrived"]:
            ratio, targets = _faster(theirs["seconds"], mine["seconds"], 1, ">")
            ratio = ("" if theirs["arrived"] else "over ") + ratio
        elif run is ours:
            targets = (Target(0, ">", 1),)
        note = "{note} Ends {distance:.2g} mm from equilibrium. Set-up, not counted: {setup:.2g} s.".format(**found)
        seconds = f"{bound}{found['seconds']:.3g}"
        yield Row(
            f"{label}, flesh after the jaw opens, one core",
            seconds,
            run,
            ratio,
            targets,
            found["iterations"],
            note=note,
        )


def touch(runs):
    run = runs.touch
    times = run.found["seconds"]
    label = f"Hand at full quality, a frame in contact, {len(times)} frames"
    yield _against_baseline(runs, label, mean(times), 4, run, gigabytes=2, note=_spread(times))


def preview(runs):
    shot = runs.touch.found
    yield _preview_row(runs, "with a hand in contact", 65, in_contact=shot["in_contact"], fps=shot["fps"])
    yield _preview_row(runs, "with no hand", 130, most=runs.rows)


def _preview_row(runs, scene, target, **options):
    found = runs.job("preview", **options).found
    times = found["seconds"]
    label = f"Live Preview at full quality, {scene}, {len(times)} updates"
    note = f"{1 / mean(times):.3g} updates a second. {_spread(times)} Memory is Blender's and the worker's."
    return _against_baseline(runs, label, mean(times), target, megabytes=found["megabytes"], gigabytes=2, note=note)


def press(runs):
    found = runs.job("press", rig=runs.rig, take=runs.take("clip")).found
    first, second, *later = found["seconds"]
    yield Row("Simulate Corrective, first press", first, note="Starts the worker and prepares the head.")
    note = f"Later presses: {', '.join(f'{seconds:.3g}' for seconds in later)} s. Memory is Blender's and the worker's."
    yield _against_baseline(
        runs, "Simulate Corrective, second press", second, 2, megabytes=found["megabytes"], relation=">", note=note
    )


def _faster(theirs, ours, target, relation="≥"):
    """A row's ratio and targets. `theirs` is None if the peer is missing."""
    ratio = theirs and theirs / ours
    return f"{ratio:.3g} times faster" if ratio else "", (Target(ratio, relation, target),)


def _against_baseline(runs, label, seconds, target, run=None, megabytes=None, gigabytes=None, relation="≥", note=""):
    frame = runs.baseline and runs.baseline.found["frame"]
    ratio, targets = _faster(frame, seconds, target, relation)
    if gigabytes:
        targets += (Target((megabytes or run.megabytes) / 1024, "<", gigabytes, " GB"),)
    against = f"Against the baseline's frame, {frame:.3g} s." if frame else NO_BASELINE
    return Row(label, seconds, run, ratio, targets, megabytes=megabytes, note=f"{against} {note}".strip())


def _memory_target(run):
    return Target(run.megabytes, "<", MAX_MEGABYTES, " MB")


def _spread(times):
    return f"Median {median(times):.3g} s, slowest {max(times):.3g} s."


# Each part, and the packages that it cannot do without.
PARTS = {
    "command": (command, ()),
    "frames": (frames, ()),
    "lifelike": (lifelike, ()),
    "stages": (stages, ()),
    "cloth": (cloth, ("bpy",)),
    "vbd": (vbd, ("newton",)),
    "cores": (cores, ()),
    "size": (size, ()),
    "length": (length, ()),
    "touch": (touch, ("anny",)),
    "preview": (preview, ("bpy", "anny")),
    "press": (press, ("bpy",)),
}
GPU_PARTS = ("command", "frames", "lifelike", "touch", "preview")  # which run on a GPU too, if there is one
