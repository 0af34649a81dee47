"""Solve a take: from its landmarks to the weights of a character's shapes, and to forces on its skin.

The simulation of [Wagner2025, Ch. 4, Eq. 23] is given a pose of the shapes as its regulariser. Here that pose is solved
for. The forces tell how far beyond it the landmarks lie, less their noise; `fill_in` takes the flesh there.
"""

from dataclasses import dataclass

import numpy as np

from fleshkeys.capture.calibration import Calibration
from fleshkeys.capture.fitting import LandmarkFitter, frames_with_face
from fleshkeys.capture.parameters import INFERRED_WEIGHT, LOST_FACE_WEIGHT, OTHER_FACE_NOISE_MM, OWN_FACE_NOISE_MM
from fleshkeys.capture.smoothing import estimate_noise, whittaker_smooth
from fleshkeys.data.take import interpolate_columns
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.inference.pose_estimation import SimilarityPose
from fleshkeys.runtime.progress import Progress

_IDENTITY_POSE = SimilarityPose(np.eye(3), np.ones(()), np.zeros(3))


@dataclass(frozen=True, eq=False)
class SolvedTake:
    """F frames of N landmarks."""

    points: np.ndarray  # (F, N, 3) the landmarks' targets on the character, in head space
    weights: np.ndarray  # (F, K)
    forces: np.ndarray  # (F, N, 3) at the landmarks, for `SkinCompliance.displacement`
    head_poses: list[SimilarityPose | None]  # None where the face was lost
    noise_mm: float
    residual_mm: float  # the mean distance of the skin from the targets


def solve_take(calibration: Calibration, points: np.ndarray, progress: Progress) -> SolvedTake:
    """Solve a take's points (F, L, D): take the head's motion out, smooth, transfer to the character, and fit again."""
    observed = calibration.observations(points)
    visible = np.isfinite(observed[..., 0])
    tracked = frames_with_face(observed)
    fitter = calibration.performer_fitter()
    fits = []
    head_poses: list[SimilarityPose | None] = [None] * len(observed)
    for frame, head_pose in zip(tracked, calibration.head_poses(observed[tracked]), strict=True):
        fit = fitter.fit(observed[frame], head_pose)
        fits.append(fit)
        head_poses[frame] = fit.head_pose
        progress("Fitting the face", len(fits), len(tracked))
    residuals = [(fit.points - fitter.model.points(fit.weights)) @ fit.head_pose.camera_axes.T for fit in fits]
    noise = estimate_noise(np.where(visible[tracked, :, None], residuals, np.nan))

    stabilised = np.array([fit.points.ravel() for fit in fits])
    stabilised = interpolate_columns(np.arange(len(observed)), tracked, stabilised).reshape(len(observed), -1, 3)
    confidences = np.full(visible.shape, LOST_FACE_WEIGHT)
    confidences[tracked] = np.where(visible[tracked], 1.0, INFERRED_WEIGHT)
    smoothed, noise_variances = whittaker_smooth(stabilised, confidences, noise)

    model = calibration.layout.model
    targets = model.rest + (smoothed - calibration.performer.neutral) / calibration.performer.gains
    weights, forces = fit_landmark_targets(calibration, targets, noise_variances)
    residual = float(row_norms(model.points(weights) + model.stray @ forces - targets).mean())
    return SolvedTake(targets, weights, forces, head_poses, noise, residual)


def fit_landmark_targets(
    calibration: Calibration, targets: np.ndarray, noise_variance: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights (F, K) and forces (F, N, 3) that take the character's landmarks to `targets` (F, N, 3).

    noise_variance: of the targets in mm², as one value or (N,).
    """
    least_noise = OWN_FACE_NOISE_MM if calibration.same_face else OTHER_FACE_NOISE_MM
    model = calibration.layout.scaled_model(calibration.compliance_scale, noise_variance + least_noise**2)
    fitter = LandmarkFitter(model)
    weights = np.array([fitter.fit(frame, _IDENTITY_POSE).weights for frame in targets])
    forces = calibration.compliance_scale**2 * np.linalg.inv(model.stray) @ (targets - model.points(weights))
    return weights, forces
