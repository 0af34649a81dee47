"""Keyframed gestures of the built-in hand: it pokes, strokes and pinches any head.

Each gesture starts and ends clear of the face, and is timed for FPS. Lengths are life-size millimetres, and depths are
those of the untouched skin inside the hand. The hand comes in from below and from the side if it can, and otherwise
from wherever its other fingers stay clear of the face.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator
from scipy.spatial.transform import Rotation, Slerp

from fleshkeys.data.collider import Collider
from fleshkeys.data.collider_take import ColliderTake
from fleshkeys.data.hand import Hand, builtin_hand
from fleshkeys.geometry.mesh import row_norms, smoothstep
from fleshkeys.geometry.transform import Transform
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.sim.gestures.hand_placement import HandPlacer, Press, choose_rotation, tangent_toward
from fleshkeys.sim.gestures.hand_poses import INDEX, THUMB, fingertip_frames, pinching_poses, pointing_pose
from fleshkeys.sim.gestures.parameters import (
    APPROACH_MM,
    FINGERTIP_RADIUS_MM,
    FINGERTIP_REACH_MM,
    MAX_PINCH_GAP_MM,
    PATH_KEYS,
    PINCH_PHASES,
    PINCH_RELEASE_LIFT_MM,
    PINCH_TILT_DEGREES,
    POKE_LIFT_OFF_FRAME,
    POKE_PHASES,
    POKE_TILT_DEGREES,
    STROKE_LIFT_OFF_FRAME,
    STROKE_PHASES,
    STROKE_TILT_DEGREES,
    TRANSITION_FRAMES,
)
from fleshkeys.sim.gestures.target import GestureTarget

FPS = 24.0


@dataclass(frozen=True, eq=False)
class Gesture:
    """The hand's motion over F frames."""

    hand: Hand
    angles: np.ndarray  # (F, B, 3), as `Hand.skinning_matrices` takes them
    turns: Rotation  # (F,) of the whole hand, in head space
    wrists: np.ndarray  # (F, 3) in head space
    to_rig: Transform  # from head space
    phase_frames: dict[str, int]  # the frame, from 0, on which each phase is complete

    def __len__(self) -> int:
        return len(self.angles)

    def motion(self) -> np.ndarray:
        """Return each bone's skinning matrix (F, B, 4, 4), from the hand's rest pose to the rig's space."""
        root = np.tile(np.eye(4), (len(self), 1, 1))
        root[:, :3, :3] = 1000 * self.to_rig.linear @ self.turns.as_matrix()
        root[:, :3, 3] = self.to_rig(self.wrists)
        return root[:, None] @ np.array([self.hand.skinning_matrices(angles) for angles in self.angles])

    def frames(self) -> np.ndarray:
        """Return the hand's vertices (F, V, 3) in the rig's space."""
        return np.array([self.hand.pose(skinning) for skinning in self.motion()])

    def take(self) -> ColliderTake:
        """Return the hand as `simulate` takes it."""
        return ColliderTake(self.frames(), self._triangles(), self.hand.fingertips)

    def colliders(self) -> list[Collider]:
        """Return the hand as each `Frame` takes it."""
        return [Collider(vertices, self._triangles(), self.hand.fingertips) for vertices in self.frames()]

    def _triangles(self) -> np.ndarray:
        is_mirrored = np.linalg.det(self.to_rig.linear) < 0
        return self.hand.triangles[:, ::-1] if is_mirrored else self.hand.triangles


def poke(target: GestureTarget, where: str | ArrayLike = "cheek", depth_mm: float = 6.0) -> Gesture:
    """Press with the index finger until a vertex of the skin is `depth_mm` inside it. See POKE_PHASES.

    No vertex can be deeper than the fingertip's radius. The finger travels the rest of a greater depth.
    """
    placer = _pointing_placer()
    point, normal = target.place(where)
    pressed_tip = point[None] + (FINGERTIP_RADIUS_MM - depth_mm) * normal
    candidates = placer.candidate_rotations(point, normal, POKE_TILT_DEGREES)
    rotation = choose_rotation(candidates, lambda candidate: placer.clearance(target, candidate, pressed_tip))

    skin = target.vertices[row_norms(target.vertices - point) < FINGERTIP_REACH_MM]
    touching = placer.tip_height(rotation, Press(point, normal, skin, 0.0))
    pressing = placer.tip_height(rotation, Press(point, normal, skin, depth_mm))
    away = touching + APPROACH_MM
    phases = POKE_PHASES | {"off": POKE_LIFT_OFF_FRAME}
    heights = _animate(phases, start=away, touched=touching, pressed=pressing, held=pressing, off=touching, left=away)
    return _pointing_gesture(target, placer, rotation, point + np.outer(heights, normal), POKE_PHASES)


def stroke(
    target: GestureTarget,
    where: str | ArrayLike = "cheek",
    depth_mm: float = 3.0,
    length_mm: float = 30.0,
    toward: ArrayLike = (0.0, 0.0, -1.0),
) -> Gesture:
    """Press with the index finger's pad, and slide across the place. See STROKE_PHASES.

    toward: the direction of the slide, as the head's left, back and up.
    """
    placer = _pointing_placer()
    point, normal = target.place(where)
    keys = np.linspace(0.0, 1.0, PATH_KEYS)
    line = point + np.outer(length_mm * (keys - 0.5), tangent_toward(toward, normal))
    path = target.project_onto_skin(line, normal)
    pressed_tips = path[[0, PATH_KEYS // 2, -1]] + (FINGERTIP_RADIUS_MM - depth_mm) * normal
    candidates = placer.candidate_rotations(point, normal, STROKE_TILT_DEGREES)
    rotation = choose_rotation(candidates, lambda candidate: placer.clearance(target, candidate, pressed_tips))

    skin = target.sample_skin(point, FINGERTIP_REACH_MM / 2 + length_mm / 2)
    heights = [placer.tip_height(rotation, Press(on_skin, normal, skin, depth_mm)) for on_skin in path]
    tip_path = PchipInterpolator(keys, path + np.outer(heights, normal))
    phases = STROKE_PHASES | {"off": STROKE_LIFT_OFF_FRAME}
    away = APPROACH_MM + depth_mm
    progress = _animate(phases, start=0.0, pressed=0.0, slid=1.0, left=1.0)
    lifts = _animate(phases, start=away, touched=depth_mm, pressed=0.0, slid=0.0, off=depth_mm, left=away)
    return _pointing_gesture(target, placer, rotation, tip_path(progress) + np.outer(lifts, normal), STROKE_PHASES)


def pinch(
    target: GestureTarget,
    where: str | ArrayLike = "cheek",
    depth_mm: float = 3.0,
    open_mm: float = 35.0,
    shut_mm: float = 11.0,
    pull_mm: float = 8.0,
) -> Gesture:
    """Press with thumb and index finger `open_mm` apart, close to `shut_mm`, pull and open. See PINCH_PHASES."""
    if not 0 < shut_mm < open_mm <= MAX_PINCH_GAP_MM:
        raise FleshKeysError(
            f"A pinch cannot go from {open_mm:g} mm to {shut_mm:g}. Close from {MAX_PINCH_GAP_MM:g} or less to over 0."
        )
    hand = builtin_hand()
    point, normal = target.place(where)
    press = Press(point, normal, target.sample_skin(point, FINGERTIP_REACH_MM), depth_mm)
    keys = np.linspace(0.0, 1.0, PATH_KEYS)
    placers = _pinching_placers(open_mm, shut_mm)

    def land(placer: HandPlacer, rotation: Rotation) -> tuple[Rotation, np.ndarray]:
        """Return the levelled rotation, and where the tip (3,) then is."""
        levelled = placer.level(rotation, press)
        return levelled, point + placer.tip_height(levelled, press) * normal

    def clearance_open_and_shut(rotation: Rotation) -> float:
        distances = []
        for placer in (placers[0], placers[-1]):
            levelled, tip = land(placer, rotation)
            distances.append(placer.clearance(target, levelled, tip[None]))
        return min(distances)

    candidates = placers[0].candidate_rotations(point, normal, PINCH_TILT_DEGREES)
    rotation = choose_rotation(candidates, clearance_open_and_shut)
    rotations, wrists = [], []
    for placer in placers:
        levelled, tip = land(placer, rotation)
        rotations.append(levelled)
        wrists.append(tip - levelled.apply(placer.tip))

    closure = _animate(PINCH_PHASES, start=0.0, pressed=0.0, shut=1.0, held=1.0, opened=0.0, left=0.0).clip(0, 1)
    away = APPROACH_MM + max(depth_mm, pull_mm)
    lifts = _animate(
        PINCH_PHASES,
        start=away,
        touched=depth_mm,
        pressed=0.0,
        shut=0.0,
        pulled=pull_mm,
        held=pull_mm,
        opened=pull_mm + PINCH_RELEASE_LIFT_MM,
        left=away,
    )
    return Gesture(
        hand,
        PchipInterpolator(keys, [placer.angles for placer in placers])(closure),
        Slerp(keys, Rotation.concatenate(rotations))(closure),
        PchipInterpolator(keys, wrists)(closure) + np.outer(lifts, normal),
        target.to_rig,
        dict(PINCH_PHASES),
    )


def sample_shot(target: GestureTarget) -> Gesture:
    """Poke, stroke and pinch the cheek. The phases Poke, Stroke and Pinch are at the height of each."""
    shot, starts = _concatenate([poke(target), stroke(target), pinch(target)])
    phase_frames = {
        "Poke": starts[0] + POKE_PHASES["pressed"],
        "Stroke": starts[1] + STROKE_PHASES["slid"],
        "Pinch": starts[2] + PINCH_PHASES["pulled"],
    }
    return replace(shot, phase_frames=phase_frames)


@lru_cache(1)
def _pointing_placer() -> HandPlacer:
    return HandPlacer(builtin_hand(), pointing_pose(), (INDEX,))


@lru_cache(4)
def _pinching_placers(open_mm: float, shut_mm: float) -> list[HandPlacer]:
    """Return the hand at each of PATH_KEYS gaps. Their inverse kinematics takes longer than simulating the pinch."""
    hand = builtin_hand()
    gaps = open_mm + np.linspace(0.0, 1.0, PATH_KEYS) * (shut_mm - open_mm)
    return [HandPlacer(hand, angles, (THUMB, INDEX)) for angles in pinching_poses(hand, gaps)]


def _concatenate(gestures: Sequence[Gesture]) -> tuple[Gesture, list[int]]:
    """Return the gestures as one, with eased transitions between them, and the frame on which each starts."""
    starts = np.cumsum([0, *(len(gesture) + TRANSITION_FRAMES for gesture in gestures[:-1])]).tolist()
    key_frames = np.concatenate([start + np.arange(len(each)) for start, each in zip(starts, gestures, strict=True)])
    keys = np.arange(len(key_frames))
    whole, fraction = np.divmod(np.interp(np.arange(key_frames[-1] + 1), key_frames, keys), 1)
    eased = whole + smoothstep(fraction, 0.0, 1.0)  # (F,) among the keys

    hand = gestures[0].hand
    angles = PchipInterpolator(keys, np.concatenate([gesture.angles for gesture in gestures]))(eased)
    rotations = Slerp(keys, Rotation.concatenate([gesture.turns for gesture in gestures]))(eased)
    # The hand turns about its index fingertip. About the wrist, the fingers would sweep through the face.
    wrist_to_tip = rotations.apply([fingertip_frames(hand, pose, (INDEX,))[0][0] for pose in angles])
    key_tips = np.concatenate([gesture.wrists for gesture in gestures]) + wrist_to_tip[key_frames]
    wrists = PchipInterpolator(keys, key_tips)(eased) - wrist_to_tip
    return Gesture(hand, angles, rotations, wrists, gestures[0].to_rig, {}), starts


def _pointing_gesture(
    target: GestureTarget, placer: HandPlacer, rotation: Rotation, tips: np.ndarray, phases: Mapping[str, int]
) -> Gesture:
    """Return the gesture in which the pointing hand keeps one rotation, and its tip follows `tips` (F, 3)."""
    angles = np.tile(placer.angles, (len(tips), 1, 1))
    rotations = Rotation.concatenate([rotation] * len(tips))
    wrists = tips - rotation.apply(placer.tip)
    return Gesture(placer.hand, angles, rotations, wrists, target.to_rig, dict(phases))


def _animate(phase_frames: Mapping[str, int], start: float, **keys: float) -> np.ndarray:
    """Return a value for each frame, from its value at the start and at some named phases, given in order.

    The curve is a monotone cubic, so it never overshoots. It is at rest at both ends.
    """
    frames = [0, *(phase_frames[phase] for phase in keys)]
    values = [start, *keys.values()]
    curve = PchipInterpolator([-1, *frames, frames[-1] + 1], [values[0], *values, values[-1]])
    return curve(np.arange(frames[-1] + 1))
