"""ICT driven by its own 68 landmarks: the solver against the true face, and the network against the solver."""

import time
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation
from threadpoolctl import threadpool_limits

from benchmarks.outside import DATA, row, run_parts, table
from fleshkeys import PRESETS, Face, LandmarkTake, Rig, Settings, load_rig, load_take, track, train_landmarks
from fleshkeys.anatomy.head import find_head
from fleshkeys.capture.calibration import TrackingHints, calibrate
from fleshkeys.capture.character import Character
from fleshkeys.capture.embedding import find_apertures
from fleshkeys.capture.performance import track_performance
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.ml import model_files
from fleshkeys.ml.landmarks.player import LandmarkPlayer
from fleshkeys.parallel.face_setup import FaceSetup
from fleshkeys.protocol.pc2 import read_pc2

ICT, EXTRAS = load_rig(DATA / "rigs/ict.npz"), np.load(DATA / "rigs/ict_extras.npz")
HEADS = {"Its own": ICT, "Withheld": Rig(ICT.vertices, ICT.triangles)}
MARKED, SKIN = EXTRAS["landmarks_68"], 14062
MOVING = np.flatnonzero(row_norms(ICT.shape_deltas[:, :SKIN]).max(axis=0) > 5e-4)
SHORT, RANGE = (
    load_take(DATA / f"takes/{name}.csv").weights_for(ICT.shape_names) for name in ("short", "range_of_motion")
)
PAIRS = {"Lids": ([43, 44], [47, 46], 0), "Lips": ([61, 62, 63], [67, 66, 65], 2)}  # upper, lower, opening


def marks(weights, rig=ICT):
    return rig.vertices[MARKED] + np.tensordot(weights, rig.shape_deltas[:, MARKED], 1)


def spoilt(points):
    """1 mm of noise along each axis, and a fifth of the points missing."""
    random = np.random.default_rng(0)
    points = points + random.normal(0, 1e-3, points.shape)
    points[random.random(points.shape[:2]) < 0.2] = np.nan
    return points


def turning(points):
    """In other units, with the head turning up to 23°."""
    clock = np.arange(len(points)) / 60
    turns = Rotation.from_euler("xyz", np.sin(np.outer(clock, (1.3, 0.9, 1.7))) * (0.2, 0.1, 0.4)).as_matrix()
    return 900 * points @ turns.swapaxes(1, 2) + 40 * np.sin(clock)[:, None, None]


def apart(a, b):
    return float(np.mean([1000 * row_norms(x[MOVING] - y[MOVING]).mean() for x, y in zip(a, b, strict=True)]))


def tracked(folder, name, rig, points, **more):
    report = track(rig, LandmarkTake(points, None, MARKED), folder / f"{name}.pc2", **more)
    return read_pc2(folder / f"{name}.pc2"), report


def accuracy(folder, shapes):
    table("Shapes", "Landmarks", "Mean error", "A still face", "Crossings left", "Seconds")
    still = apart([ICT.vertices] * len(SHORT), map(ICT.pose, SHORT))
    for name in shapes:
        for label, points in ("Clean", marks(SHORT)), ("Noisy", spoilt(marks(SHORT))):
            frames, report = tracked(folder, f"{name} {label}", HEADS[name], points)
            row(name, label, apart(frames, map(ICT.pose, SHORT)), still, report.crossings_after, report.seconds)


def other_performer():
    modes = EXTRAS["identity_modes"].astype(np.float32)
    offsets = np.tensordot(np.random.default_rng(5).normal(size=100), modes, 1) / 1e3
    return replace(ICT, vertices=ICT.vertices + offsets)


def performed(character, points, vertices, neutral=None):
    """Every sixth of the frames that stand for short, which come first."""
    take = LandmarkTake(points, None, vertices)
    performance = track_performance(character, take, TrackingHints(neutral=neutral), lambda *_: None)
    return [ICT.vertices + performance.motion(frame) for frame in range(0, len(SHORT), 6)]


def harder(folder, shapes):
    """Before contact, on every sixth frame."""
    other = turning(marks(np.r_[SHORT, 0 * SHORT[:1]], other_performer()))  # its last frame is at rest
    takes = {
        "The head turns": (turning(marks(SHORT)), MARKED),
        "That, and noisy": (turning(spoilt(marks(SHORT))), MARKED),
        "That, clean, in 2D": (turning(marks(SHORT))[..., ::2], MARKED),
        "Another performer": (other[:-1], MARKED),
        "Placed by the scheme": (other[:-1], None),
        "Another, with a neutral frame": (other, MARKED, len(SHORT)),
        "That, by the scheme": (other, None, len(SHORT)),
    }
    table("Shapes", *takes)
    for name in shapes:
        character = Character(HEADS[name], {}, False, None, lambda *_: None)
        row(name, *(apart(performed(character, *take), map(ICT.pose, SHORT[::6])) for take in takes.values()))


def ablation(folder, shapes):
    """Landmarks in the flesh, against the smooth field alone. The truth is ICT as each preset simulates it.

    The volume error and the crossings are those of the tracked poses, which the preset then has to correct.
    """
    table("Shapes", "Preset", "Between landmarks", "Mean error", "Volume error, %", "Crossings", "Left", "A frame, ms")
    presets = {"default": Settings(), "lifelike": PRESETS["lifelike"]}
    truths = {
        preset: [result.vertices for result in Face(ICT, settings).play(map(ICT.pose, SHORT[::6]))]
        for preset, settings in presets.items()
    }
    take = LandmarkTake(turning(marks(SHORT)), None, MARKED)
    for name in shapes:
        character = Character(HEADS[name], {}, False, None, lambda *_: None)
        faces = {preset: Face(character.rig, settings) for preset, settings in presets.items()}
        for label, in_flesh in ("Flesh", True), ("Smooth field", False):
            performance = track_performance(character, take, TrackingHints(), lambda *_: None, in_flesh)
            performance.motion(0)
            start = time.process_time()
            poses = [ICT.vertices + performance.motion(frame) for frame in range(0, len(SHORT), 6)]
            cost = 1000 * (time.process_time() - start) / len(poses)
            for preset, face in faces.items():
                results = list(face.play(poses))
                figures = [result.figures for result in results]
                error = apart([result.vertices for result in results], truths[preset])
                volume = 100 * float(np.mean([each.volume_error_before for each in figures]))
                before = sum(each.crossings_before + each.hard_crossings_before for each in figures)
                after = sum(each.crossings_after + each.hard_crossings_after for each in figures)
                row(name, preset, label, error, volume, before, after, cost)


def closing(folder, shapes):
    """Over rows of both takes in which the true landmarks meet: how far the rims gape, seen from the front."""
    head, weights = find_head(ICT, {}), np.r_[SHORT, RANGE]
    openings, points, chosen = find_apertures(head), marks(weights), {}
    for part, (upper, lower, _) in PAIRS.items():
        shut = np.flatnonzero((points[:, upper, 2] - points[:, lower, 2]).max(axis=1) < 4e-4)
        chosen[part] = shut[:: len(shut) // 15 + 1]
    rows = np.concatenate([*chosen.values(), np.arange(0, len(weights), 200)])
    table("Shapes", "Part", "Frames", "Mean gape", "Widest", "Crossings left")
    for name in shapes:
        frames, report = tracked(folder, "closing", HEADS[name], points[rows], same_face=True)
        for part, own in chosen.items():
            poses = (head.features.to_head(frames[list(rows).index(each)][head.rig_indices]) for each in own)
            gapes = np.array([openings[PAIRS[part][2]].heights(pose).clip(0) for pose in poses])
            row(name, part, len(own), float(gapes.mean()), float(gapes.max()), report.crossings_after)


def network(folder, shapes):
    """Trained on range of motion, and played on short. Costs are milliseconds, with a frame's landmarks as input."""
    table("Shapes", "Training, s", "Clean", "Noisy", "Blend", "Frame", "Ratio", "Blend, on one core", "Frame", "Ratio")
    for name in shapes:
        rig, path, seconds, errors = HEADS[name], folder / f"{name}.safetensors", 0.0, []
        if not path.exists():
            seconds = train_landmarks(rig, [LandmarkTake(marks(RANGE), None, MARKED)], path).seconds
        for label, points in ("Clean", marks(SHORT)), ("Noisy", spoilt(marks(SHORT))):
            solved = folder / f"{name} {label}.pc2"
            true = read_pc2(solved) if solved.exists() else tracked(folder, solved.stem, rig, points)[0]
            errors.append(apart(tracked(folder, "network", rig, points, model=path)[0], true))
        player = LandmarkPlayer(model_files.load(path), FaceSetup(rig))
        on_all = _cost(player, turning(marks(SHORT)))
        with threadpool_limits(1):
            row(name, seconds, *errors, *on_all, *_cost(player, turning(marks(SHORT))))


def _cost(player, points):
    casting, rest = calibrate(player.layout, LandmarkTake(points), TrackingHints()), ICT.vertices.astype(np.float32)
    deltas = ICT.shape_deltas.reshape(len(ICT.shape_names), -1)

    def each(job):
        start = time.perf_counter()
        for frame in range(len(points)):
            job(frame)
        return 1000 * (time.perf_counter() - start) / len(points)

    jobs = (
        lambda frame: rest + (SHORT[frame] @ deltas).reshape(-1, 3),
        lambda frame: rest + player.motion(player.weights(casting, points[frame])),
    )
    blend, frame = map(float, np.median([list(map(each, jobs)) for _ in range(5)], axis=0))
    return blend, frame, frame / blend


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (accuracy, harder, ablation, closing, network)}
    run_parts("tracking", __doc__, PARTS, "--shapes", HEADS)
