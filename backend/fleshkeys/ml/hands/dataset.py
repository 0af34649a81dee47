"""The hand network's synthetic dataset: simulated pokes, strokes and pinches all over the face."""

from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from fleshkeys.anatomy.head import Head
from fleshkeys.data.collider import Collider
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.ml.datasets import simulate_sequence
from fleshkeys.ml.hands.parameters import (
    CHEEK_CENTRE_MM,
    EXPRESSION_STRENGTHS,
    EYE_MARGIN_MM,
    FACE_MAX_NORMAL_Y,
    FACE_MAX_Y_MM,
    FACE_MAX_Z_MM,
    FLESHINESS_RADIUS_MM,
    FRAME_STRIDE,
    GESTURES_PER_SHARD,
    HAND_SIZES,
    PAUSE_SECONDS,
    PINCH_DEPTH_MM,
    PINCH_GAPS_MM,
    PINCH_PROBABILITY,
    PINCH_PULL_MM,
    POKE_DEPTH_MM,
    POKE_FLESHY_DEPTH_MM,
    POKE_PROBABILITY,
    STROKE_DEPTH_MM,
    STROKE_FLESHY_DEPTH_MM,
    STROKE_LENGTH_MM,
    TARGET_DENSITY_MM,
)
from fleshkeys.ml.pca import farthest_point_indices
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.protocol.messages import Message
from fleshkeys.sim.gestures.animation import FPS, Gesture, pinch, poke, stroke
from fleshkeys.sim.gestures.target import GestureTarget

if TYPE_CHECKING:
    from fleshkeys.sim.face import Face


def sample_target_vertices(head: Head, count: int) -> np.ndarray:
    """Return vertices (count,) of the rig to touch, by farthest-point sampling that is densest on the cheeks."""
    _, y, z = head.vertices.T
    is_on_face = head.outer & (y < FACE_MAX_Y_MM) & (z > head.chin) & (z < FACE_MAX_Z_MM)
    faces_forward = head.normals[:, 1] < FACE_MAX_NORMAL_Y
    is_off_eyes = row_norms(head.vertices[:, None] - head.eyes).min(axis=1) > EYE_MARGIN_MM
    candidates = np.flatnonzero(is_on_face & faces_forward & is_off_eyes)
    if not len(candidates):
        raise FleshKeysError("The head has no cheeks, chin or forehead for a hand to touch. Give a whole face.")
    points = head.vertices[candidates]
    importance = 1 / (TARGET_DENSITY_MM + _distance_to_cheek(points))
    chosen = candidates[farthest_point_indices(points, count, importance)]
    return head.rig_indices[np.resize(chosen, count)]


def gesture_requests(vertices: np.ndarray, expressions: np.ndarray, seed: int = 0) -> Iterator[Message]:
    """Yield the requests of `simulate_gestures` for some of the rig's vertices, in some of the `expressions` (N, K)."""
    random = np.random.default_rng(seed)
    shuffled = random.permutation(vertices)
    for number, first in enumerate(range(0, len(shuffled), GESTURES_PER_SHARD)):
        strength = EXPRESSION_STRENGTHS[number % len(EXPRESSION_STRENGTHS)]
        fields = {"seed": seed + number, "hand_size": HAND_SIZES[number % len(HAND_SIZES)]}
        places = shuffled[first : first + GESTURES_PER_SHARD]
        yield Message("gestures", fields, {"places": places, "weights": random.choice(expressions) * strength})


def simulate_gestures(face: "Face", request: Message) -> Message:
    """Simulate one shard: a random gesture at each of the request's vertices "places", in the pose of its "weights"."""
    weights = request.arrays["weights"]
    random = np.random.default_rng(request.fields["seed"])
    target = GestureTarget.from_face(face, weights, hand_size=request.fields["hand_size"])
    points = face.rig.pose(weights)[request.arrays["places"]]
    takes = []
    for point in points:
        with suppress(FleshKeysError):  # A stroke may run off the face.
            takes.append(_random_gesture(target, point, random).take())
    if not takes:
        takes.append(poke(target, points[0]).take())

    period = PAUSE_SECONDS + max(map(len, takes)) / FPS
    times, frames = [], []
    for index, take in enumerate(takes):
        kept = np.arange(random.integers(FRAME_STRIDE), len(take), FRAME_STRIDE)
        times.append(index * period + kept / FPS)
        frames.append(take.frames[kept])
    arrays = {
        "weights": np.tile(weights, (sum(map(len, times)), 1)),
        "times": np.concatenate(times),
        "collider/frames": np.concatenate(frames),
        "collider/triangles": takes[0].triangles,
        "collider/fingertips": np.asarray(takes[0].fingertips),
    }
    return simulate_sequence(face, Message("moving", {}, arrays))


def shard_frames(face: "Face", shard: Message) -> Iterator[tuple[np.ndarray, Collider, float, np.ndarray]]:
    """Yield each of a shard's frames as the arguments of `HandPlayer.offsets`."""
    hand = shard.group("collider")
    last_weights = None
    for weights, vertices, time in zip(shard.arrays["weights"], hand["frames"], shard.arrays["times"], strict=True):
        if last_weights is None or not np.array_equal(weights, last_weights):
            pose = face.rig.pose(weights)
            untouched = face.correct(pose).vertices
            last_weights = weights
        yield pose, Collider(vertices, hand["triangles"], hand.get("fingertips")), float(time), untouched


def _random_gesture(target: GestureTarget, point: np.ndarray, random: np.random.Generator) -> Gesture:
    """Draw a gesture at a point (3,) in the rig's space. Near a cheek's centre it is deeper, and more often a pinch."""
    distance = _distance_to_cheek(target.to_rig.inverse()(point))
    fleshiness = np.exp(-((distance / FLESHINESS_RADIUS_MM) ** 2))
    draw = random.random()
    if draw < PINCH_PROBABILITY * fleshiness:
        depth = random.uniform(*PINCH_DEPTH_MM)
        gap = float(random.choice(PINCH_GAPS_MM))
        pull = random.uniform(*PINCH_PULL_MM)
        return pinch(target, point, depth, shut_mm=gap, pull_mm=pull)
    if draw < 1 - POKE_PROBABILITY:
        depth = random.uniform(STROKE_DEPTH_MM[0], STROKE_DEPTH_MM[1] + STROKE_FLESHY_DEPTH_MM * fleshiness)
        length = random.uniform(*STROKE_LENGTH_MM)
        direction = random.normal(size=3)
        return stroke(target, point, depth, length, direction)
    depth = random.uniform(POKE_DEPTH_MM[0], POKE_DEPTH_MM[1] + POKE_FLESHY_DEPTH_MM * fleshiness)
    return poke(target, point, depth)


def _distance_to_cheek(points: np.ndarray) -> np.ndarray:
    """Return how far points (..., 3) in head space are from the centre of the nearer cheek, in mm."""
    on_left = points.copy()
    on_left[..., 0] = np.abs(points[..., 0])
    return row_norms(on_left - CHEEK_CENTRE_MM)
