"""Sample poses that press the lips and the lids together.

A recording is mostly free of contact, and plausible combinations avoid it. But contact is all that there is to learn,
and another performer or an animator will reach it by other shapes.
"""

import numpy as np

from fleshkeys.ml.corrector import parameters
from fleshkeys.ml.corrector.gaps import Gaps

_SCALES = np.linspace(0, 1, 51)


def press_poses(
    poses: np.ndarray, gaps: Gaps, mirrored: list[tuple[int, int]], random: np.random.Generator
) -> np.ndarray:
    """Return the poses (N, K), faded by a random amount, with a few shapes added at each seam that close it.

    `mirrored` pairs the left and right of each action.
    """
    fading = np.clip(random.uniform(*parameters.PRESSED_BASE_GAINS, (len(poses), 1)), 0, 1)
    pressed = poses * fading
    for seam in gaps.seams():
        added = _sparse_combinations(len(poses), gaps.per_shape[:, seam], gaps.motions[:, seam], mirrored, random)
        end = np.maximum(pressed, added)
        start_gaps = gaps.at_rest[seam] + pressed @ gaps.per_shape[:, seam]
        changes = (end - pressed) @ gaps.per_shape[:, seam]
        depths = np.array([-(start_gaps + scale * changes).min(axis=1) for scale in _SCALES])
        limits = np.maximum(depths[0], 0) + random.exponential(parameters.PRESSED_DEPTH_MM, len(poses))
        scales = (_SCALES[:, None] * (depths <= limits)).max(axis=0)
        pressed = pressed + scales[:, None] * (end - pressed)
    return pressed.astype(np.float32)


def _sparse_combinations(
    count: int,
    gap_changes: np.ndarray,
    motions: np.ndarray,
    mirrored: list[tuple[int, int]],
    random: np.random.Generator,
) -> np.ndarray:
    """Return weights (count, K): one shape that closes a seam, and a few that move it. Both arrays are (K, G)."""
    shape_count = len(motions)
    closing_odds = np.maximum(-gap_changes, 0).mean(axis=1) + 1e-9
    moving_odds = np.sqrt(motions.mean(axis=1)) + 1e-9
    inclusion = random.uniform(0, parameters.PRESSED_MAX_SHAPES, (count, 1)) * moving_odds / moving_odds.sum()
    is_used = random.random((count, shape_count)) < inclusion
    weights = is_used * random.random(is_used.shape)
    closing = random.choice(shape_count, count, p=closing_odds / closing_odds.sum())
    weights[np.arange(count), closing] = np.minimum(random.uniform(*parameters.PRESSED_CLOSING_WEIGHTS, count), 1)

    is_symmetric = random.random(count) < parameters.PRESSED_SYMMETRY_PROBABILITY
    for pair in map(list, mirrored):
        weights[:, pair] = np.where(
            is_symmetric[:, None], weights[:, pair].max(axis=1, keepdims=True), weights[:, pair]
        )
    return weights
