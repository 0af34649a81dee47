"""A take on a rig, with its colliders: read, checked, and turned into frames to simulate or to play."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from fleshkeys.data.collider import Collider, merge_colliders
from fleshkeys.data.collider_take import ColliderTake, comes_within
from fleshkeys.data.rig import Rig, as_real_array
from fleshkeys.data.shape_names import format_names, match_names
from fleshkeys.data.take import UNTIMED_FPS, Take
from fleshkeys.inference.parameters import EYES_TO_NECK_MM
from fleshkeys.jobs.common.inputs import GivenCollider, GivenTake, is_path, read_collider, read_take
from fleshkeys.jobs.common.output import frame_times
from fleshkeys.parallel.face_setup import FaceSetup
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.protocol.settings import CONTROLS
from fleshkeys.runtime.lazy_scipy import Rotation
from fleshkeys.sim.frames import Frame

MAX_WIND_SPEED = 100.0  # m/s, along each axis
NEAR_MM = 30.0  # a collider that stays farther than this from the neutral is likely in another space
SMALLEST_COLLIDER_MM = 1.0  # a smaller one is likely in other units
MAX_LISTED_NAMES = 100


@dataclass(frozen=True, eq=False)
class Shot:
    """F frames. `warnings` say what was mended, and what will have no effect."""

    rig: Rig
    weights: np.ndarray  # (F, K)
    times: np.ndarray  # (F,) seconds
    head_rotation: np.ndarray | None  # (F, 3) yaw, pitch and roll
    wind: np.ndarray | None  # (3,) m/s
    colliders: list[tuple[str, ColliderTake]]  # each with what a warning calls it
    rows: np.ndarray  # (F,) where each frame falls among the take's rows, and so among the colliders' frames
    warnings: list[str]

    def __len__(self) -> int:
        return len(self.times)

    @staticmethod
    def read(
        setup: FaceSetup,
        take: GivenTake | None,
        colliders: Sequence[GivenCollider] = (),
        fps: float | None = None,
        head_motion: bool = False,
        wind: ArrayLike | None = None,
    ) -> "Shot":
        """The arguments are the options of `simulate`. With no take the shot is as long as its longest collider."""
        rig = setup.rig
        wind_velocity = _checked_wind(wind)
        labelled = [
            (_collider_label(given, number, len(colliders)), read_collider(given))
            for number, given in enumerate(colliders, 1)
        ]
        recorded = _take_or_neutral(rig, take, max((len(collider) for _, collider in labelled), default=1))
        played = recorded if fps is None else recorded.resampled(fps)
        weights = played.weights if take is None else played.weights_for(rig.shape_names)
        times = frame_times(played)
        head_rotation = _head_rotation(played) if head_motion else None
        rows = np.arange(len(recorded), dtype=float)
        if recorded.times is not None:
            rows = np.interp(times, frame_times(recorded), rows)
        warnings = _take_warnings(setup, played, head_motion)
        warnings += paint_warnings(setup)
        warnings += _length_warnings(labelled, len(recorded))
        return Shot(rig, weights, times, head_rotation, wind_velocity, labelled, rows, warnings)

    def collider_warnings(self, millimetre: float) -> list[str]:
        """About colliders that seem to be in other units or another space, given the rig's scale."""
        fix = "Check that it is in the rig's units, axes and space."
        row_count = round(self.rows[-1]) + 1
        warnings = []
        for label, collider in self.colliders:
            if np.ptp(collider.frames[:row_count], axis=1).max() < SMALLEST_COLLIDER_MM * millimetre:
                warnings.append(f"{label} is under {SMALLEST_COLLIDER_MM:g} mm across, for a life-size head. {fix}")
            elif not comes_within(collider, NEAR_MM * millimetre, self.rig.vertices, row_count):
                warnings.append(f"{label} never comes within {NEAR_MM:g} mm of the face. {fix}")
        return warnings

    def frames(
        self, eyes: np.ndarray, axes: np.ndarray, millimetre: float, poses: Iterable[np.ndarray] | None = None
    ) -> Iterator[Frame]:
        """`eyes` (3,) is the point between the eyes. `axes` and `millimetre` are as `Face` gives them.

        A caller that must not start Warp gives the blended `poses` (V, 3) itself.
        """
        if poses is None:
            from fleshkeys.sim.blending import blend_poses  # this starts Warp, which bad input need not wait for

            poses = blend_poses(self.rig, self.weights)
        neck = eyes + millimetre * np.array(EYES_TO_NECK_MM) @ axes
        takes = [collider for _, collider in self.colliders]
        merged = merge_colliders([Collider(each.frames[0], each.triangles, each.fingertips) for each in takes])
        for index, (row, pose) in enumerate(zip(self.rows, poses, strict=True)):
            if merged:
                merged = replace(merged, vertices=np.concatenate([each.at(row) for each in takes]))
            to_world = self._head_to_world(index, neck, axes)
            yield Frame(pose, float(self.times[index]), to_world, wind=self.wind, collider=merged)

    def _head_to_world(self, index: int, neck: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """(4, 4): the head turned on its neck, whichever way it lies in the rig's space."""
        matrix = np.eye(4)
        if self.head_rotation is not None:
            rotation = Rotation.from_euler("ZXY", self.head_rotation[index] * (1, 1, -1)).as_matrix()
            matrix[:3, :3] = axes.T @ rotation @ axes
            matrix[:3, 3] = neck - matrix[:3, :3] @ neck
        return matrix


def between_eyes(landmarks: Mapping[str, np.ndarray]) -> np.ndarray:
    return (landmarks["left_eye"] + landmarks["right_eye"]) / 2


def paint_warnings(setup: FaceSetup) -> list[str]:
    """About paint on a control whose value is the same with and without it."""
    values = {name: getattr(setup.settings, name) for name in setup.paint}
    return [
        f"The paint of {name} has no effect while {name} is {value:g}."
        for name, value in values.items()
        if value == CONTROLS[name].unpainted
    ]


def _checked_wind(wind: ArrayLike | None) -> np.ndarray | None:
    if wind is None:
        return None
    velocity = as_real_array(wind, np.float64, "The wind's components")
    if velocity.shape != (3,) or not np.abs(velocity).max() <= MAX_WIND_SPEED:
        raise FleshKeysError(
            f"The wind is {velocity.tolist()}. Give three numbers in m/s, each within {MAX_WIND_SPEED:g} of 0."
        )
    return velocity


def _take_or_neutral(rig: Rig, take: GivenTake | None, neutral_frames: int) -> Take:
    if take is None:
        return Take(rig.shape_names, np.zeros((neutral_frames, len(rig.shape_names)), np.float32))
    if not rig.shape_names:
        raise FleshKeysError(
            "The rig has no shapes for the take to drive. Give a rig with shapes, or leave the take out."
        )
    return read_take(take)


def _collider_label(given: GivenCollider, number: int, count: int) -> str:
    if is_path(given):
        return f"The collider {given}"
    return "The collider" if count == 1 else f"Collider {number}"


def _length_warnings(colliders: Iterable[tuple[str, ColliderTake]], row_count: int) -> list[str]:
    warnings = []
    for label, collider in colliders:
        if len(collider) not in (1, row_count):
            outcome = "its last frame is held" if len(collider) < row_count else "the rest are left out"
            warnings.append(f"{label} has {len(collider):,} frames and the shot has {row_count:,}, so {outcome}.")
    return warnings


def _head_rotation(take: Take) -> np.ndarray:
    if take.head_rotation is None:
        raise FleshKeysError(
            "Head motion needs a take with HeadYaw, HeadPitch and HeadRoll columns. Give one, or turn head motion off."
        )
    return take.head_rotation


def _take_warnings(setup: FaceSetup, take: Take, head_motion: bool) -> list[str]:
    """What the reader mended, and whatever was given that will have no effect."""
    settings = setup.settings
    match = match_names(take.names, setup.rig.shape_names)
    warnings = list(take.warnings)
    if match.unmatched_shapes:
        shapes = format_names(match.unmatched_shapes, MAX_LISTED_NAMES)
        warnings.append(f"No column of the take drives these shapes: {shapes}.")
    if match.unused_channels:
        columns = format_names(match.unused_channels, MAX_LISTED_NAMES)
        warnings.append(f"The rig has no shape for these columns: {columns}.")
    if take.times is None and len(take) > 1 and settings.inertia:
        warnings.append(f"The take has no times, so inertia plays it at {UNTIMED_FPS:g} fps. Give its frame rate.")
    if head_motion and not (settings.inertia or settings.gravity):
        warnings.append("Head motion cannot shake the flesh while inertia is 0. Raise inertia.")
    return warnings
