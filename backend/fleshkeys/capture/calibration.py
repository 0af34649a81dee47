"""Calibration of a performer to a character: all that is estimated once for a take, before its frames are solved.

That is the tracker's axes, whether the face is the head's own, the performer's neutral, and any fixed camera.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np

from fleshkeys.capture.axes import estimate_axis_scales
from fleshkeys.capture.fitting import (
    MIN_VISIBLE_LANDMARKS,
    LandmarkFit,
    LandmarkFitter,
    LandmarkModel,
    frames_with_face,
)
from fleshkeys.capture.layout import LandmarkLayout
from fleshkeys.capture.parameters import (
    BORROWED_COMPLIANCE_SCALE,
    CALIBRATION_FRAMES,
    COMPLIANCE_SCALE,
    INITIAL_NOISE_MM,
    NEUTRAL_SEARCH_FRAMES,
    OTHER_FACE_EVIDENCE,
    OTHER_FACE_EVIDENCE_IN_RIG_SPACE,
    RIG_SPACE_TOLERANCE_MM,
)
from fleshkeys.capture.performer import Performer, estimate_neutral, evidence_of_other_face
from fleshkeys.capture.schemes import scheme_of
from fleshkeys.data.landmark_take import LandmarkTake
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.inference.pose_estimation import SimilarityPose
from fleshkeys.protocol.errors import FleshKeysError


@dataclass(frozen=True)
class TrackingHints:
    """What the artist knows of a take."""

    on_head: bool = False  # Its markers lie on the head, in the rig's space, in the neutral frame or else the first.
    same_face: bool | None = None  # Whether it is of this head's own face. None has that estimated.
    neutral: int | None = None  # A frame in which the face is at rest, counted from 0.

    def check(self, take: LandmarkTake, placed: bool = False) -> None:
        """Raise FleshKeysError for what is wrong whatever the head. A network has its landmarks `placed` already."""
        if self.neutral is not None and self.neutral not in range(len(take)):
            raise FleshKeysError(f"There is no frame {self.neutral}. Give a neutral frame from 0 to {len(take) - 1}.")
        if take.vertices is None and not placed:
            if not self.on_head:
                scheme_of(take.points.shape[1])
            elif take.points.shape[2] == 2:
                raise FleshKeysError("Markers in 2D cannot lie on the head. Give the vertex of each.")
        sample_frames(take.points if self.neutral is None else take.points[[int(self.neutral)]])


@dataclass(frozen=True, eq=False)
class Calibration:
    layout: LandmarkLayout
    axis_scales: np.ndarray  # (D,) see `estimate_axis_scales`
    compliance_scale: float  # see `LandmarkLayout.scaled_model`
    performer: Performer
    same_face: bool  # whether the performer is the character
    fixed_camera: SimilarityPose | None  # the head's pose in all frames, if the landmarks are in the rig's space

    def observations(self, points: np.ndarray) -> np.ndarray:
        """Return those of a take's points (..., L, D) that are used (..., N, D), in right-handed axes of one unit."""
        return points[..., self.layout.used, :] * self.axis_scales

    def performer_fitter(self) -> LandmarkFitter:
        """Return a fitter for the performer's own landmarks."""
        return LandmarkFitter(self.performer.adapt(_calibration_model(self.layout)))

    def head_poses(self, observed: np.ndarray) -> Iterator[SimilarityPose | None]:
        """Return the head's pose in each frame (F, N, D), or None where it is best fitted together with the shapes.

        Borrowed shapes never quite suit a face, and a joint fit would move the head to make up for them.
        """
        if self.fixed_camera or not self.layout.borrowed:
            return repeat(self.fixed_camera, len(observed))
        fitter = LandmarkFitter(self.performer.adapt(self.layout.rigid_model(INITIAL_NOISE_MM**2)))
        return (fitter.fit(frame).head_pose for frame in observed)


def calibrate(layout: LandmarkLayout, take: LandmarkTake, hints: TrackingHints) -> Calibration:
    """Estimate what the hints leave open, from a sample of the take's frames."""
    if take.points.shape[1] != layout.count:
        raise FleshKeysError(
            f"The take has {take.points.shape[1]} landmarks, where {layout.count} are expected. Use one set of markers "
            "for all takes of a network, and for those that it plays."
        )
    if hints.on_head:
        hints = replace(hints, neutral=hints.neutral or 0)
    rest = layout.model.rest
    points = take.points[:, layout.used]
    frames = points[sample_frames(points)]
    axis_scales = estimate_axis_scales(rest, frames)
    model = _calibration_model(layout)

    same_face = False
    fixed_camera = None
    if layout.exact:
        fitter = LandmarkFitter(model)
        fits = [fitter.fit(frame) for frame in frames * axis_scales]
        fixed_camera = _pose_if_in_rig_space(layout, frames * axis_scales)
        same_face = _is_same_face(layout, fits, hints, in_rig_space=fixed_camera is not None)

    performer = Performer(rest, np.ones_like(rest))
    has_neutral_frame = hints.neutral is not None
    if has_neutral_frame or not same_face:
        candidates = points if hints.neutral is None else points[[int(hints.neutral)]]
        candidates = candidates[sample_frames(candidates, NEUTRAL_SEARCH_FRAMES)] * axis_scales
        neutral = estimate_neutral(model, candidates, known_at_rest=has_neutral_frame)
        if fixed_camera and hints.on_head:
            neutral = fixed_camera.back_project(candidates[0], neutral)
        performer = Performer.from_neutral(neutral, rest, layout.gaps)

    if not same_face and not hints.on_head:
        fixed_camera = None
    compliance_scale = BORROWED_COMPLIANCE_SCALE if layout.borrowed else COMPLIANCE_SCALE
    return Calibration(layout, axis_scales, compliance_scale, performer, same_face, fixed_camera)


def sample_frames(points: np.ndarray, max_count: int = CALIBRATION_FRAMES) -> np.ndarray:
    """Return evenly spread indices of the frames (F, L, D) that show the face. Raise FleshKeysError if none does."""
    frames = frames_with_face(points)
    if not len(frames):
        raise FleshKeysError(
            f"Fewer than {MIN_VISIBLE_LANDMARKS} landmarks are seen at once, in the neutral frame or in any. "
            "Give more of them."
        )
    return frames[np.unique(np.linspace(0, len(frames) - 1, max_count).round().astype(int))]


def _calibration_model(layout: LandmarkLayout) -> LandmarkModel:
    """Return the model that is fitted to a tracker's own landmarks, before their noise is known."""
    return layout.scaled_model(COMPLIANCE_SCALE, INITIAL_NOISE_MM**2)


def _is_same_face(layout: LandmarkLayout, fits: list[LandmarkFit], hints: TrackingHints, in_rig_space: bool) -> bool:
    """Decide whether the landmarks are of the head's own face, by a likelihood ratio test if there is no hint."""
    if hints.same_face is not None or hints.neutral is not None:
        return bool(hints.same_face)
    if in_rig_space:
        threshold = OTHER_FACE_EVIDENCE_IN_RIG_SPACE
    elif fits[0].dimensions == 3:
        threshold = OTHER_FACE_EVIDENCE
    else:
        threshold = 0.0
    return bool(evidence_of_other_face(layout.model, fits) < threshold)


def _pose_if_in_rig_space(layout: LandmarkLayout, frames: np.ndarray) -> SimilarityPose | None:
    """Return the pose of the rig's own head, if all of the frames (F, N, D) have the head there."""
    if frames.shape[2] == 2:
        return None
    to_rig = layout.to_rig
    model = layout.rigid_model(INITIAL_NOISE_MM**2) if layout.borrowed else _calibration_model(layout)
    for fit in map(LandmarkFitter(model).fit, frames):
        round_trip = fit.head_pose.back_project(to_rig(fit.points), fit.points)
        if row_norms(round_trip - fit.points).mean() >= RIG_SPACE_TOLERANCE_MM:
            return None
    return SimilarityPose(to_rig.linear / to_rig.scale, np.array(to_rig.scale), to_rig.shift)
