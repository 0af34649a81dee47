"""The hand network against the simulator, on gestures and a hand that it was not trained on, and its ablations."""

import time
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.neural.training import trained
from benchmarks.outside import DATA, row, table
from fleshkeys import PRESETS, Face, Frame, load_rig
from fleshkeys.data.pose_sampling import sample_poses
from fleshkeys.geometry.mesh import unit_vectors
from fleshkeys.ml import model_files
from fleshkeys.ml.datasets import offsets_at, simulate_sequence
from fleshkeys.ml.hands.dataset import gesture_requests, sample_target_vertices, shard_frames, simulate_gestures
from fleshkeys.ml.hands.evaluation import compare_offsets
from fleshkeys.ml.hands.parameters import PAUSE_SECONDS
from fleshkeys.ml.hands.player import hand_player
from fleshkeys.protocol.messages import Message
from fleshkeys.sim.gestures.animation import FPS
from fleshkeys.sim.gestures.hand_placement import tangent_toward
from fleshkeys.sim.gestures.target import GestureTarget

TRAINED_PLACES, NEW_PLACES, OTHER_HAND_PLACES = 120, 25, 10
NUDGE_MM = 0.2  # the simulator is run again with the hand this much higher, to show how far it repeats itself
OTHER_HAND_KEYS = ((-8, 0), (0, 0), (2, 0), (4, 0), (4, 4), (4, 8), (4, 12), (1, 12), (-8, 12))  # depth and slide, mm


def hands(folder, rigs, presets=("natural", "lifelike")):
    table("Rig", "Preset", "Test", "Method", "Unexplained", "Median gesture", "Mean error", "Mean dent", "A frame, ms")
    for name in rigs:
        for preset in presets:
            path, rig = folder / f"{name}-{preset}-hands.safetensors", DATA / f"rigs/{name}.npz"
            trained(path, rig, "--hands", "--preset", preset)
            face = Face(load_rig(rig), replace(PRESETS[preset], inertia=0.0))
            for test, shards in held_out_shards(face, name).items():
                for method, offsets in methods(model_files.load(path), face).items():
                    row(name, preset, test, method, *score(offsets, face, shards))


def held_out_shards(face, name):
    """Farthest-point sampling goes on past the training's places, so each new one is in a gap between them."""
    places = sample_target_vertices(face._head, TRAINED_PLACES + NEW_PLACES)[TRAINED_PLACES:]
    expressions = sample_poses(face.rig.shape_deltas, face.rig.shape_names, count=60)
    tests = {
        "New gestures": [simulate_gestures(face, each) for each in gesture_requests(places, expressions, seed=1000)],
        "Another hand": [_simulate(face, _other_hand_takes(face, places[:OTHER_HAND_PLACES]))],
    }
    if name == "ict":
        tests["poke_cheek.npz"] = [_simulate(face, [np.load(DATA / "hands/poke_cheek.npz")["frames"]])]
    return tests


def _other_hand_takes(face, places):
    """The open hand of poke_cheek.npz, turned to each place. It presses and slides."""
    frames = 1000 * np.load(DATA / "hands/poke_cheek.npz")["frames"].astype(float)
    forward = unit_vectors((frames[6] - frames[0]).mean(axis=0))
    hand = frames[0] - frames[0, (frames[0] @ forward).argmax()]
    target = GestureTarget.from_face(face)
    for place in places:
        point, normal = target.place(face.rig.vertices[place])
        axis = np.cross(forward, -normal)
        turned = Rotation.from_rotvec(unit_vectors(axis) * np.arccos(-forward @ normal)).apply(hand) + point
        take = []
        for depth, slide in OTHER_HAND_KEYS:
            vertices = turned + slide * tangent_toward((0, 0, 1), normal) + 25 * normal
            for _ in range(8):
                vertices -= (target.sdf.distances(vertices).min() + depth) * normal
            take.append(target.to_rig(vertices))
        yield np.array(take)


def _simulate(face, takes):
    takes = list(takes)
    times = np.concatenate([2 * PAUSE_SECONDS * n + np.arange(len(take)) / FPS for n, take in enumerate(takes)])
    arrays = {
        "weights": np.zeros((len(times), len(face.rig.shape_names))),
        "times": times,
        "collider/frames": np.concatenate(takes),
        "collider/triangles": np.load(DATA / "hands/hand.npz")["triangles"],
    }
    return simulate_sequence(face, Message("moving", {}, arrays))


def methods(model, face):
    """Functions like `HandPlayer.offsets`."""

    def without(prefix):
        zeros = {name: 0 * array for name, array in model.arrays.items() if name.startswith(prefix)}
        return hand_player(replace(model, arrays=model.arrays | zeros)).offsets

    def nudged(pose, collider, seconds, untouched):
        higher = replace(collider, vertices=collider.vertices + NUDGE_MM * face.millimetre * face.axes[2])
        return face.preview(Frame(pose, seconds, collider=higher)).vertices - untouched

    return {
        "The network": hand_player(model).offsets,
        "Without the MLP": without("gains/"),
        "Without the compliance": without("compliance/starts"),
        f"The simulator, {NUDGE_MM} mm off": nudged,
    }


def score(offsets, face, shards):
    """The ratio of RMS error to RMS dent, over all and by gesture; the two means; and processor time in contact."""
    gestures, seconds = [], []
    for shard in shards:
        last_time = -np.inf
        simulated_frames = offsets_at(shard, np.arange(len(face.rig.vertices)))
        for frame, simulated in zip(shard_frames(face, shard), simulated_frames, strict=True):
            if frame[2] - last_time > PAUSE_SECONDS / 2:
                gestures.append([])
            last_time = frame[2]
            start = time.process_time()
            predicted = offsets(*frame)
            if np.abs(simulated).max() > 0.3:
                seconds.append(time.process_time() - start)
            gestures[-1].append(compare_offsets(predicted @ shard.arrays["to_head"].T, simulated))
    pairs = [np.concatenate(frames, axis=1) for frames in gestures]
    ratios = [np.linalg.norm(errors) / np.linalg.norm(dents) for errors, dents in pairs if dents.any()]
    errors, dents = np.concatenate(pairs, axis=1)
    unexplained = np.linalg.norm(errors) / np.linalg.norm(dents)
    return map(float, (unexplained, np.median(ratios), errors.mean(), dents.mean(), 1000 * np.mean(seconds)))
