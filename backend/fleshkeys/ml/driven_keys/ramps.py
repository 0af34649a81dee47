"""Driver terms while they are fitted: each the product of two clamped ramps, with a gradient.

Shapes: N poses, K weights, M terms.
"""

import numpy as np

from fleshkeys.ml.driven_keys import parameters
from fleshkeys.ml.driven_keys.adam import Adam
from fleshkeys.ml.driven_keys.drivers import DriverTerm


class Ramps:
    """The first ramp of a term is 0 at rest, and so the term is."""

    def __init__(self, weight_count: int) -> None:
        self._slopes = np.zeros((0, 2, weight_count))  # (M, 2, K)
        self._biases = np.zeros((0, 2))  # (M, 2)
        self._adam = Adam()

    def __len__(self) -> int:
        return len(self._slopes)

    def append(self, slopes: np.ndarray, biases: np.ndarray) -> None:
        """Add a term, of slopes (2, K) and biases (2,)."""
        self._slopes = np.vstack([self._slopes, slopes[None]])
        self._biases = np.vstack([self._biases, biases])
        self.restart()

    def restart(self) -> None:
        """Forget the optimiser's moments, for another loss."""
        self._adam = Adam()

    def values(self, weights: np.ndarray) -> np.ndarray:
        """Return the terms' values (N, M) for weights (N, K)."""
        ramps = self._ramps(weights)
        return ramps[..., 0] * ramps[..., 1]

    def descend(self, weights: np.ndarray, value_gradient: np.ndarray, learning_rate: float) -> None:
        """Take a step of proximal Adam, given the loss's gradient (N, M) by the values at weights (N, K).

        Soft thresholding follows, for an L1 penalty that keeps the sums short.
        """
        ramps = self._ramps(weights)
        is_unclamped = (ramps > 0) & (ramps < 1)
        ramp_gradient = value_gradient[..., None] * ramps[..., ::-1] * is_unclamped
        inputs = np.column_stack([weights, np.ones(len(weights))])
        gradient = (ramp_gradient.reshape(len(inputs), -1).T @ inputs).reshape(len(self), 2, -1)

        mean, rms = self._adam.moments(gradient)
        step_size = learning_rate / (rms + parameters.L1_PENALTY)
        update = step_size * mean
        slopes = self._slopes - update[..., :-1]
        slopes = np.sign(slopes) * np.maximum(np.abs(slopes) - step_size * parameters.L1_PENALTY, 0)
        self._slopes = _keep_largest_slopes(slopes)
        self._biases -= update[..., -1]
        self._biases[:, 0] = np.minimum(self._biases[:, 0], 0)

    def driver_terms(self, to_inputs: np.ndarray) -> tuple[list[DriverTerm], np.ndarray]:
        """Return the terms over other weights, which `to_inputs` (K, others) maps to these ramps' own.

        Ramps with no slopes are left out of the terms. Their constant product (M,) is returned beside them.
        """
        varies = self._slopes.any(axis=2)
        terms = [
            DriverTerm(slopes[kept] @ to_inputs, biases[kept]).rounded_for_blender()
            for slopes, biases, kept in zip(self._slopes, self._biases, varies, strict=True)
        ]
        return terms, np.where(varies, 1, np.clip(self._biases, 0, 1)).prod(axis=1)

    def _ramps(self, weights: np.ndarray) -> np.ndarray:
        """Return the ramps' values (N, M, 2) for weights (N, K)."""
        sums = weights @ self._slopes.reshape(-1, weights.shape[1]).T
        return np.clip(sums.reshape(len(weights), len(self), 2) + self._biases, 0, 1)


def _keep_largest_slopes(slopes: np.ndarray) -> np.ndarray:
    """Return the slopes (M, 2, K) with all but each term's `MAX_SLOPES` largest set to zero."""
    magnitudes = np.abs(slopes).reshape(len(slopes), -1)
    if magnitudes.shape[1] <= parameters.MAX_SLOPES:
        return slopes
    rank = -parameters.MAX_SLOPES - 1
    largest_dropped = np.partition(magnitudes, rank, axis=1)[:, rank]
    return slopes * (np.abs(slopes) > largest_dropped[:, None, None])
