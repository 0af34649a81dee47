"""Affine transforms, and the least-squares rigid or similarity fit to points (Procrustes, Kabsch) [Umeyama1991]."""

from dataclasses import dataclass, field

import numpy as np

from fleshkeys.inference.affine import invert_affine
from fleshkeys.inference.pose_estimation import nearest_rotation


@dataclass(frozen=True, eq=False)
class Transform:
    """The affine map x -> linear x + shift. Call it on points (..., 3). `a @ b` applies b first, and then a."""

    linear: np.ndarray = field(default_factory=lambda: np.eye(3))
    shift: np.ndarray = field(default_factory=lambda: np.zeros(3))

    @staticmethod
    def from_matrix(matrix: np.ndarray) -> "Transform":
        """Return the transform of a homogeneous matrix (4, 4)."""
        return Transform(matrix[:3, :3], matrix[:3, 3])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.apply_to_vectors(points) + self.shift

    def __matmul__(self, first: "Transform") -> "Transform":
        return Transform(self.linear @ first.linear, self(first.shift))

    def apply_to_vectors(self, vectors: np.ndarray) -> np.ndarray:
        """Apply the linear part alone to vectors (..., 3)."""
        return vectors @ self.linear.T

    def inverse(self) -> "Transform":
        linear = invert_affine(self.linear)
        return Transform(linear, -linear @ self.shift)

    @property
    def scale(self) -> float:
        """The uniform scale factor that changes volume as much as this transform does."""
        return float(np.cbrt(abs(np.linalg.det(self.linear))))


def fit_transform(source: np.ndarray, target: np.ndarray, weights: np.ndarray, scaled: bool = False) -> Transform:
    """Return the rotation and translation that best map the points `source` (N, 3) to `target` (N, 3).

    The squared distances are weighted by `weights` (N,). If `scaled`, a uniform scale is fitted too.
    """
    weights = weights / weights.sum()
    source_centre = weights @ source
    target_centre = weights @ target
    source_offsets = source - source_centre
    covariance = (target - target_centre).T @ (source_offsets * weights[:, None])
    linear = nearest_rotation(covariance)
    if scaled:
        source_variance = weights @ (source_offsets**2).sum(axis=1)
        linear *= (linear * covariance).sum() / source_variance
    return Transform(linear, target_centre - linear @ source_centre)
