"""The hand network's input features: the hand's penetration depth, its tangential drag, and its pinches.

[Wagner2025, Ch. 6, Eq. 13] gives the network the hands' vertices. These features are measured on the skin instead, so
that one network serves any hand, and a hand that is away gives exactly zero. All is in head space, in millimetres.

Sensors are S vertices of the skin, against which the hand is tested. Nodes are a coarser subset of G sensors, at which
the results are gathered into fields of a fixed size.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fleshkeys.inference.pinch_detection import Grip, update_grips
from fleshkeys.inference.touch_parameters import PINCH_CONTACT_MM, PINCH_MAX_GAP_MM
from fleshkeys.ml.hands.version_1.parameters import (
    DRAG_DECAY_MM,
    DRAG_MAX_DEPTH_MM,
    DRAG_ONSET_MM,
    DRAG_PER_DEPTH,
    MAX_PENETRATION_MM,
    NODE_SPREAD_MM,
    PENETRATION_CONE,
    PINCH_CLOSURE_SCALE,
    PINCH_SLIP_MM,
)

_MIN_GRIP_STRENGTH = 1e-3


@dataclass(frozen=True, eq=False)
class PinchFeatures:
    """P pinches. The three vectors are scaled by the strength of the grip."""

    positions: np.ndarray  # (P, 3) on the skin
    pulls: np.ndarray  # (P, 3) how far the fingers have moved since they gripped
    rises: np.ndarray  # (P, 3) the closure, along the skin's normal
    squeezes: np.ndarray  # (P, 3) the closure, along the line from finger to thumb


@dataclass(frozen=True, eq=False)
class TouchFeatures:
    """One frame: the Q points of the hand that penetrate the skin, the pinches, and three fields over the G nodes."""

    points: np.ndarray  # (Q, 3)
    penetrations: np.ndarray  # (Q, 3) from the skin to each point
    drags: np.ndarray  # (Q, 3) how far each point has dragged the skin
    pinches: PinchFeatures
    # The fields' names are those of their subspaces in a model file.
    push: np.ndarray  # (G,) penetration depth
    drag: np.ndarray  # (G, 3)
    pinch: np.ndarray  # (G, 2) how far the fingers have closed, and how far they have pulled outward

    @property
    def is_touching(self) -> bool:
        return bool(len(self.points) or len(self.pinches.positions))


class _Anchor(NamedTuple):
    """Where a grip began."""

    sensor: int
    offset: np.ndarray  # (3,) from the sensor to midway between the fingertips


class TouchFeatureExtractor:
    """Computes the features of one collider, frame after frame. `skin` is the group "skin" of a model's arrays."""

    def __init__(self, skin: Mapping[str, np.ndarray]) -> None:
        self._normals = skin["normals"]  # (S, 3)
        self._nodes = skin["nodes"]  # (G,) among the sensors
        self._last_hand: np.ndarray | None = None
        self._drags = np.zeros((0, 3))  # of every point of the hand
        self._grips: dict[int, Grip[_Anchor]] = {}

    def extract(self, sensors: np.ndarray, hand: np.ndarray, tips: np.ndarray) -> TouchFeatures:
        """Return the next frame's features.

        sensors: (S, 3) on the untouched skin. hand: (N, 3) points all over the collider, the same in every frame.
        tips: (P, 2, 3) of each thumb and finger that can pinch.
        """
        nodes = sensors[self._nodes]
        inside, closest_sensors, depths = self._find_penetrations(sensors, hand)
        normals = self._normals[closest_sensors]
        drags = self._update_drags(hand, inside, normals, depths)
        pinches = self._update_pinches(sensors, tips)

        pressures = depths * _node_weights(nodes, hand[inside] + depths[:, None] * normals)  # (G, Q)
        push = pressures.max(axis=1, initial=0)
        mean_drag = pressures @ drags / (pressures.sum(axis=1, keepdims=True) + 1e-9)
        drag = mean_drag * np.tanh(push / DRAG_ONSET_MM)[:, None]

        closures = np.linalg.norm(pinches.rises, axis=1)
        outward_pulls = np.sum(pinches.pulls * pinches.rises, axis=1) / closures
        pinch = _node_weights(nodes, pinches.positions) @ np.c_[PINCH_CLOSURE_SCALE * closures, outward_pulls]
        return TouchFeatures(hand[inside], -depths[:, None] * normals, drags, pinches, push, drag, pinch)

    def _find_penetrations(self, sensors: np.ndarray, hand: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the points (Q,) of the hand that are behind their closest sensor, those sensors, and the depths."""
        # Broad phase, against the nodes.
        nodes = sensors[self._nodes]
        candidates = np.flatnonzero(is_inside_aabb(hand, nodes, 0.0))
        squares = squared_distances(hand[candidates], nodes)
        closest = self._nodes[squares.argmin(axis=1)]
        heights = np.sum((hand[candidates] - sensors[closest]) * self._normals[closest], axis=1)
        candidates = candidates[(heights < NODE_SPREAD_MM) & (squares.min(axis=1) < MAX_PENETRATION_MM**2)]

        # Narrow phase, against the sensors.
        nearby = np.flatnonzero(is_inside_aabb(sensors, hand[candidates], MAX_PENETRATION_MM))
        if not len(nearby):
            return np.zeros(0, int), np.zeros(0, int), np.zeros(0)
        closest = nearby[squared_distances(hand[candidates], sensors[nearby]).argmin(axis=1)]
        offsets = hand[candidates] - sensors[closest]
        depths = -np.sum(offsets * self._normals[closest], axis=1)
        is_inside = (depths > 0) & (np.linalg.norm(offsets, axis=1) < PENETRATION_CONE * depths + NODE_SPREAD_MM)
        return candidates[is_inside], closest[is_inside], depths[is_inside]

    def _update_drags(
        self, hand: np.ndarray, inside: np.ndarray, normals: np.ndarray, depths: np.ndarray
    ) -> np.ndarray:
        """Return the drag (Q, 3) of the points `inside`: their recent tangential motion, bounded as friction is."""
        drags = np.zeros_like(hand)
        if self._last_hand is not None and len(inside):
            steps = hand[inside] - self._last_hand[inside]
            decay = np.exp(-np.linalg.norm(steps, axis=1, keepdims=True) / DRAG_DECAY_MM)
            unbounded = self._drags[inside] * decay + steps
            unbounded -= normals * np.sum(unbounded * normals, axis=1, keepdims=True)
            limits = DRAG_PER_DEPTH * np.minimum(depths, DRAG_MAX_DEPTH_MM)
            drags[inside] = unbounded * (limits / np.maximum(np.linalg.norm(unbounded, axis=1), limits))[:, None]
        self._last_hand = hand
        self._drags = drags
        return drags[inside]

    def _update_pinches(self, sensors: np.ndarray, tips: np.ndarray) -> PinchFeatures:
        """Advance the grips. One begins when a thumb and a finger that is near it both touch the skin."""
        gaps = [float(np.linalg.norm(thumb - finger)) + 1e-6 for thumb, finger in tips]
        midpoints = tips.mean(axis=1)

        def try_grip(pair: int) -> Grip[_Anchor] | None:
            closest = squared_distances(np.r_[tips[pair], [midpoints[pair]]], sensors).argmin(axis=1)
            heights = np.sum((tips[pair] - sensors[closest[:2]]) * self._normals[closest[:2]], axis=1)
            offset = midpoints[pair] - sensors[closest[2]]
            if heights.max() > PINCH_CONTACT_MM or np.linalg.norm(offset) > MAX_PENETRATION_MM:
                return None
            return Grip(_Anchor(closest[2], offset), start_gap=gaps[pair], release_gap=PINCH_MAX_GAP_MM)

        def pull(pair: int, grip: Grip[_Anchor]) -> np.ndarray:
            return midpoints[pair] - sensors[grip.skin.sensor] - grip.skin.offset

        def has_slipped(pair: int, grip: Grip[_Anchor]) -> bool:
            return bool(np.linalg.norm(pull(pair, grip)) >= PINCH_SLIP_MM)

        update_grips(self._grips, gaps, try_grip, has_slipped)
        rows = []
        for pair, grip in self._grips.items():
            strength = grip.ramp_in * grip.ramp_out
            if strength > _MIN_GRIP_STRENGTH:
                thumb, finger = tips[pair]
                rise = grip.closure * self._normals[grip.skin.sensor]
                squeeze = grip.closure * (thumb - finger) / grip.gap
                position = sensors[grip.skin.sensor]
                rows.append([position, strength * pull(pair, grip), strength * rise, strength * squeeze])
        return PinchFeatures(*np.array(rows, np.float32).reshape(-1, 4, 3).swapaxes(0, 1))


def squared_distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the squared distances (A, B) between points (A, 3) and (B, 3)."""
    squares = a @ (-2 * b.T)
    squares += np.sum(a * a, axis=1)[:, None]
    squares += np.sum(b * b, axis=1)
    return squares


def is_inside_aabb(points: np.ndarray, others: np.ndarray, margin: float) -> np.ndarray:
    """Return the mask (N,) of the points (N, 3) that are inside the AABB of the `others`, grown by a margin."""
    lower = others.min(axis=0, initial=np.inf) - margin
    upper = others.max(axis=0, initial=-np.inf) + margin
    return np.asarray(((points >= lower) & (points <= upper)).all(axis=1))


def _node_weights(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the weights (G, Q) of points at the nodes, by a kernel of compact support."""
    return np.maximum(1 - squared_distances(nodes, points) / (3 * NODE_SPREAD_MM) ** 2, 0) ** 4
