"""Projection pursuit regression over clamped ramps: finds the driver terms that explain the simulated corrections.

Terms are added greedily by orthogonal least squares [Chen1989]: from a dictionary of in-betweens, tents and products,
the one that removes the most remaining error. After each, all ramps take some steps together, with the keys' shapes
eliminated by ridge regression (variable projection [Golub1973]). So a ramp over one weight can grow into the weighted
sum that closes a gap.

Shapes: N samples, K weights of the rig, M terms, D dimensions of a correction.
"""

from typing import NamedTuple

import numpy as np

from fleshkeys.ml.driven_keys import parameters
from fleshkeys.ml.driven_keys.adam import learning_rate_decay
from fleshkeys.ml.driven_keys.ramps import Ramps
from fleshkeys.ml.driven_keys.regions import Region, robust_sample_weights


class _Candidates(NamedTuple):
    """C terms of the dictionary."""

    slopes: np.ndarray  # (C, 2, K)
    biases: np.ndarray  # (C, 2)
    gains: np.ndarray  # (C,) the squared error that each would remove


class _Pursuit:
    """The terms of one region, and the best one to add.

    Its `gain`, and the `error` that is left, are fractions of the corrections' squared norm.
    """

    def __init__(self, region: Region) -> None:
        self.ramps = Ramps(len(region.inputs))
        self._weights = region.weights
        self._sample_weights = robust_sample_weights(region.scores)
        targets = self._sample_weights * region.scores
        self._targets = targets / np.linalg.norm(targets)
        self._find_candidate()

    def add_candidate(self) -> None:
        self.ramps.append(self._slopes, self._biases)
        self.optimise(parameters.STEPS_PER_TERM)
        self._find_candidate()

    def optimise(self, step_count: int) -> None:
        for decay in learning_rate_decay(step_count if len(self.ramps) else 0):
            values = self._weighted_values()
            shapes = ridge_regression(values, self._targets)
            residual_on_shapes = values @ (shapes @ shapes.T) - self._targets @ shapes.T
            gradient = self._sample_weights * residual_on_shapes
            self.ramps.descend(self._weights, gradient, parameters.PURSUIT_RATE * decay)

    def _weighted_values(self) -> np.ndarray:
        return self._sample_weights * self.ramps.values(self._weights)

    def _find_candidate(self) -> None:
        values = self._weighted_values()
        self.error = np.square(self._targets - values @ ridge_regression(values, self._targets)).sum()
        best = _best_candidate(self._weights, self._targets, values, self._sample_weights)
        self._slopes, self._biases, self.gain = best


def pursue_terms(regions: list[Region], budget: int) -> list[Ramps]:
    """Return each region's terms: `budget` in all, or fewer if nothing is left to explain.

    A term goes to the region whose relative RMS error it lowers most, so that small lids compete with large lips.
    """
    pursuits = [_Pursuit(region) for region in regions]
    for _ in range(budget):
        useful = [pursuit for pursuit in pursuits if pursuit.gain > parameters.MIN_GAIN]
        if not useful:
            break
        max(useful, key=lambda pursuit: pursuit.gain / np.sqrt(pursuit.error)).add_candidate()
    for pursuit in pursuits:
        pursuit.optimise(parameters.FINAL_STEPS)
    return [pursuit.ramps for pursuit in pursuits]


def ridge_regression(values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the shapes (M, D) with which values (N, M) best predict targets (N, D)."""
    regulariser = parameters.RIDGE * len(values) * np.eye(values.shape[1])
    return np.linalg.solve(values.T @ values + regulariser, values.T @ targets)


def _error_reductions(candidates: np.ndarray, values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the squared error (C,) that each column of `candidates` (N, C) would remove, added to `values` (N, M)."""
    residuals = targets - values @ ridge_regression(values, targets)
    explained_energy = ((values.T @ candidates) * ridge_regression(values, candidates)).sum(axis=0)
    orthogonal_energy = np.square(candidates).sum(axis=0) - explained_energy
    return np.square(residuals.T @ candidates).sum(axis=0) / (orthogonal_energy + parameters.RIDGE * len(values))


def _best_candidate(
    weights: np.ndarray, targets: np.ndarray, values: np.ndarray, sample_weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the slopes (2, K), biases (2,) and gain of the dictionary's best term to add to `values` (N, M).

    `targets` (N, D) and `values` are already multiplied by the `sample_weights` (N, 1).
    """
    identity = np.eye(weights.shape[1])
    goes_positive = weights.max(axis=0) > parameters.MIN_WEIGHT_RANGE
    goes_negative = weights.min(axis=0) < -parameters.MIN_WEIGHT_RANGE
    singles = np.vstack([identity[goes_positive], -identity[goes_negative]])
    if not len(singles):
        return np.zeros((2, len(identity))), np.zeros(2), 0.0

    def score(directions: np.ndarray, threshold: float, second_slopes: np.ndarray, second_bias: float) -> _Candidates:
        """Score terms whose first ramp runs along `directions` (C, K), from a fraction `threshold` of its range."""
        projections = weights @ directions.T
        peak = np.maximum(projections.max(axis=0), parameters.MIN_WEIGHT_RANGE)
        steepness = parameters.INITIAL_RAMP_PEAK / ((1 - threshold) * peak)
        first_ramp = np.clip(steepness * (projections - threshold * peak), 0, 1)
        second_ramp = np.clip(weights @ second_slopes.T + second_bias, 0, 1)
        return _Candidates(
            slopes=np.stack([steepness[:, None] * directions, second_slopes], axis=1),
            biases=np.column_stack([-steepness * threshold * peak, np.full(len(directions), second_bias)]),
            gains=_error_reductions(sample_weights * (first_ramp * second_ramp), values, targets),
        )

    def score_one_ramp(directions: np.ndarray, threshold: float) -> _Candidates:
        return score(directions, threshold, np.zeros_like(directions), parameters.CONSTANT_RAMP_BIAS)

    batches = [score_one_ramp(singles, threshold) for threshold in parameters.SINGLE_THRESHOLDS]
    single_gains = np.max([batch.gains for batch in batches], axis=0)
    best_singles = singles[np.argsort(-single_gains)[: parameters.PAIRED_WEIGHTS]]
    first = np.repeat(best_singles, len(singles), axis=0)
    second = np.tile(singles, (len(best_singles), 1))
    batches += [
        score(first, 0.0, second, 0.0),  # both together
        score(first, 0.0, parameters.INHIBITING_SLOPE * second, 1.0),  # one without the other; a tent, if the same
        score_one_ramp(first + second, parameters.SUM_THRESHOLD),  # their sum, once it has closed a gap
        score_one_ramp(first - second, parameters.DIFFERENCE_THRESHOLD),  # one ahead of the other
    ]
    slopes, biases, gains = (np.concatenate(field) for field in zip(*batches, strict=True))
    best = gains.argmax()
    return slopes[best], biases[best], float(gains[best])
