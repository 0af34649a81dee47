"""The performer's identity: a neutral face, estimated from a take that need not say where it rests, and proportions.

Identity is modelled as a Gaussian process over the landmarks. Faces differ smoothly, and lips that touch on one touch
on another. Expressions are unlike that, so the neutral comes from the frames that are likeliest as some face at rest.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from fleshkeys.capture.closure import OpposingLandmarks
from fleshkeys.capture.fitting import LandmarkFit, LandmarkFitter, LandmarkModel, solve_unit_box_qp
from fleshkeys.capture.parameters import (
    CALIBRATION_FRAMES,
    CALM_SHARE,
    COMPLIANCE_SCALES,
    HELD_EXPRESSION_DEVIATIONS,
    HELD_EXPRESSION_FRAMES_WEIGHT,
    HELD_EXPRESSION_IDENTITY_SCALE,
    IDENTITY_KERNELS_MM,
    IDENTITY_SCALES,
    LANDMARK_PLACEMENT_MM,
    LID_GAIN_RAMP_MM,
    LIP_GAIN_RAMP_MM,
    MEAN_RESIDUAL_NOISE_MM,
    MIN_APERTURE_MM,
    MIN_MISFIT,
    MIN_RESIDUAL_VARIANCE_MM2,
    MOTION_GAIN_RANGE,
    REST_QUANTILE,
    REST_TOLERANCE,
)
from fleshkeys.geometry.mesh import row_norms, smoothstep
from fleshkeys.inference.subsampling import subsample

_NEWTON_ITERATIONS = 5
_SIGNED_FIT_PRIOR_SHARE = 0.01  # Only so that shapes which no landmark sees stay at 0.


@dataclass(frozen=True, eq=False)
class Performer:
    """Where a head's landmark moves by `offset`, the performer's is at `neutral + gains * offset`. Both are (L, 3)."""

    neutral: np.ndarray
    gains: np.ndarray

    @staticmethod
    def from_neutral(neutral: np.ndarray, rest: np.ndarray, opposing: list[OpposingLandmarks]) -> "Performer":
        """Compare the performer's `neutral` with the head's `rest` landmarks (L, 3).

        Lids travel in proportion to how far they are open, so that both faces' shut together. Lips go by their width.
        """
        gains = np.ones_like(rest)
        for pairs in opposing:
            on_rims = np.r_[pairs.upper, pairs.lower]
            if pairs.is_eye:
                axis = 2
                ramp = LID_GAIN_RAMP_MM
                performer_size = pairs.gaps(neutral).sum()
                head_size = pairs.gaps(rest).sum()
            else:
                axis = 0
                ramp = LIP_GAIN_RAMP_MM
                performer_size = np.ptp(neutral[on_rims, 0])
                head_size = np.ptp(rest[on_rims, 0])
            if head_size > MIN_APERTURE_MM:
                distances = row_norms(rest[:, None] - rest[on_rims]).min(axis=1)
                gain = np.clip(performer_size / head_size, *MOTION_GAIN_RANGE)
                gains[:, axis] += smoothstep(distances, *ramp) * (gain - 1)
        return Performer(neutral, gains)

    def adapt(self, model: LandmarkModel) -> LandmarkModel:
        """Return a head's model with the performer's neutral and proportions."""
        return replace(model, rest=self.neutral, shapes=model.shapes * self.gains)


def evidence_of_other_face(model: LandmarkModel, fits: list[LandmarkFit]) -> float:
    """Return twice the log-likelihood ratio that the fits' mean residual is of another identity, not just compliance.

    `model` has a compliance scale of 1 and no noise. Each hypothesis takes the scales that suit it best. Only the
    calmest frames count: in them an identity shows as much as in any, and shapes that do not suit the face hardly do.
    """
    fits = sorted(fits, key=lambda fit: row_norms(fit.points - model.rest).mean())
    fits = fits[: math.ceil(CALM_SHARE * len(fits))]
    residuals = np.array([fit.points - model.points(fit.weights) for fit in fits])
    mean = residuals.mean(axis=0)
    frame_variance = max(np.median(residuals.var(axis=0)), MIN_RESIDUAL_VARIANCE_MM2)
    noise = (MEAN_RESIDUAL_NOISE_MM**2 + frame_variance / len(fits)) * np.eye(len(mean))
    identity = _identity_covariance(model.rest)

    def deviance(identity_scale: float, compliance_scale: float) -> float:
        """Return -2 times the log-likelihood, less a constant."""
        covariance = compliance_scale**2 * model.stray + identity_scale**2 * identity + noise
        squared_mahalanobis = np.sum(mean * np.linalg.solve(covariance, mean))
        return squared_mahalanobis + fits[0].dimensions * np.linalg.slogdet(covariance)[1]

    same_face = min(deviance(0.0, compliance) for compliance in COMPLIANCE_SCALES)
    other_face = min(deviance(scale, compliance) for scale in IDENTITY_SCALES for compliance in COMPLIANCE_SCALES)
    return same_face - other_face


def estimate_neutral(model: LandmarkModel, frames: np.ndarray, known_at_rest: bool) -> np.ndarray:
    """Return the landmarks (L, 3) of the performer's neutral in head space, from some frames (F, L, D).

    `model` has the compliance and the noise with which frames are fitted.
    """
    covariance = _identity_covariance(model.rest) + LANDMARK_PLACEMENT_MM**2 * np.eye(len(model.rest))
    any_face = replace(model, stray=covariance)
    calmest = _calmest_face(any_face, frames)
    if known_at_rest:
        return calmest
    held = _held_expression(any_face, replace(model, rest=calmest), subsample(frames, CALIBRATION_FRAMES))
    return calmest - np.tensordot(held, model.shapes, 1)


def _calmest_face(model: LandmarkModel, frames: np.ndarray) -> np.ndarray:
    """Return the landmarks (L, 3), in head space, of those frames (F, L, D) that are nearest to the model's rest."""
    fitter = LandmarkFitter(replace(model, shapes=model.shapes[:0], prior=model.prior[:0, :0]))
    aligned, distances = [], []
    for observed in frames:
        points = fitter.fit(observed).points
        aligned.append(points)
        distances.append(np.square(fitter.whiten(points - model.rest)).mean())
    is_at_rest = np.array(distances) <= REST_TOLERANCE * np.quantile(distances, REST_QUANTILE)
    return np.median(np.array(aligned)[is_at_rest], axis=0)  # A face dwells at rest.


def _held_expression(any_face: LandmarkModel, this_face: LandmarkModel, frames: np.ndarray) -> np.ndarray:
    """Return the weights (K,) of the expression that is left in `this_face.rest`, the calmest of the frames (F, L, D).

    Two things tell of it. Without it, the face is likelier as an identity. And no weight is negative, so a frame that
    relaxes a shape further shows that it was held. An L1 penalty drops the shapes for which neither says much.
    """
    shapes, offset = LandmarkFitter(any_face).least_squares(this_face.rest)
    shapes = shapes / HELD_EXPRESSION_IDENTITY_SCALE
    offset = offset / HELD_EXPRESSION_IDENTITY_SCALE
    hessian = shapes @ shapes.T + any_face.prior
    linear = shapes @ offset - HELD_EXPRESSION_DEVIATIONS * np.linalg.norm(shapes, axis=1)

    fitter = LandmarkFitter(this_face)
    normal_equations = []
    for shapes, motion in map(fitter.least_squares, frames):
        gram = shapes @ shapes.T
        products = shapes @ motion
        # A frame counts for little if the shapes do not suit it.
        signed_weights = np.linalg.solve(gram + _SIGNED_FIT_PRIOR_SHARE * this_face.prior, products)
        variance = np.square(motion - signed_weights @ shapes).mean() + MIN_MISFIT
        normal_equations.append((gram / variance, products / variance))
    share = HELD_EXPRESSION_FRAMES_WEIGHT / len(frames)

    # Newton's method. Each frame's cost is quadratic in the held weights, once its own positive ones are eliminated.
    held = np.zeros(len(linear))
    for _ in range(_NEWTON_ITERATIONS):
        total_hessian = hessian.copy()
        total_linear = linear.copy()
        for gram, products in normal_equations:
            regularised = gram + this_face.prior
            is_free = solve_unit_box_qp(regularised, products + gram @ held) > 0
            absorbed = np.linalg.solve(regularised[is_free][:, is_free], gram[is_free]).T
            total_hessian += share * (gram - absorbed @ gram[is_free])
            total_linear -= share * (products - absorbed @ products[is_free])
        held = solve_unit_box_qp(total_hessian, total_linear)
    return held


def _identity_covariance(rest: np.ndarray) -> np.ndarray:
    """Return the covariance (L, L) of the landmarks from one face to another along each axis, in mm²."""
    distances = row_norms(rest[:, None] - rest)
    kernels = [deviation**2 * np.exp(-0.5 * (distances / length) ** 2) for deviation, length in IDENTITY_KERNELS_MM]
    return np.sum(kernels, axis=0)
