"""Estimate a rig's shape weights from a posed mesh by least squares, whatever keys, drivers and bones posed it."""

from collections.abc import Mapping

import numpy as np

from ..protocol.messages import Message
from .affine import invert_affine
from .corrector import Corrector
from .parameters import SAMPLES_OVER_FACE, SAMPLES_PER_SHAPE, SHAPE_CORE_FRACTION
from .pose_estimation import SimilarityPose
from .subsampling import subsample

_PSEUDOINVERSE_CUTOFF = 1e-4


class WeightEstimator:
    """The cranium's vertices give the head's motion. With that removed, some sample vertices give the weights."""

    def __init__(self, arrays: Mapping[str, np.ndarray]) -> None:
        self._arrays = arrays
        self.samples = arrays["samples"]

    @staticmethod
    def precompute(vertices: np.ndarray, deltas: np.ndarray, cranium: np.ndarray) -> dict[str, np.ndarray]:
        """Return an estimator's arrays, for vertices (V, 3), shapes (K, V, 3) and the cranium's vertex indices (M,)."""
        magnitudes = np.abs(deltas).max(axis=2)
        chosen = [subsample(np.flatnonzero(magnitudes.any(axis=0)), SAMPLES_OVER_FACE)]
        for magnitude in magnitudes:
            core = np.flatnonzero(magnitude > SHAPE_CORE_FRACTION * magnitude.max())
            chosen.append(subsample(core, SAMPLES_PER_SHAPE))
        samples = np.unique(np.concatenate(chosen))
        basis = deltas[:, samples].reshape(len(deltas), 3 * len(samples)).astype(float)
        return {
            "cranium": cranium,
            "cranium_rest": vertices[cranium],
            "samples": samples,
            "samples_rest": vertices[samples],
            "to_weights": np.linalg.pinv(basis, _PSEUDOINVERSE_CUTOFF).astype(np.float32),
        }

    def estimate(self, pose: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights (K,) of a pose (V, 3), and the head's motion (4, 4) from rest to there."""
        arrays = self._arrays
        motion = fit_head_motion(arrays["cranium_rest"], pose.take(arrays["cranium"], axis=0))
        stabilised = (pose.take(self.samples, axis=0) - motion[:3, 3]) @ invert_affine(motion[:3, :3]).T
        displacements = (stabilised - arrays["samples_rest"]).astype(np.float32)
        return displacements.ravel() @ arrays["to_weights"], motion


class LiveCorrector:
    """A corrector on a mesh that something else poses, frame after frame. Its inertia is one frame late."""

    def __init__(self, bound: Message) -> None:
        self._corrector = Corrector(bound)
        self._estimator = WeightEstimator(bound.group("follower"))
        self._oscillators = self._corrector.new_oscillators()

    def correction(self, pose: np.ndarray, to_world: np.ndarray, time: float) -> np.ndarray:
        """Return the displacements (V, 3) to add to the pose (V, 3). `to_world` (4, 4) places the rig's space."""
        weights, motion = self._estimator.estimate(pose)
        lag = self._corrector.step_inertia(self._oscillators, weights, to_world @ motion, time)
        return self._corrector.correction(weights, lag) @ motion[:3, :3].T.astype(np.float32)


def fit_head_motion(rest: np.ndarray, posed: np.ndarray) -> np.ndarray:
    """Return the similarity (4, 4) that best takes the cranium's vertices (M, 3) from rest to a pose."""
    motion = np.eye(4)
    if len(rest) >= 3:
        pose = SimilarityPose.fit(rest, posed, np.ones(len(rest)))
        motion[:3, :3] = pose.rotation * max(float(pose.scale), 1e-9)
        motion[:3, 3] = pose.translation
    return motion
