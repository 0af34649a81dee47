"""The simulated poses that keys are fitted to.

Shapes: N samples, K weights of the rig, V vertices, U of them that ever move.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fleshkeys.ml.driven_keys import parameters
from fleshkeys.protocol.errors import FleshKeysError

MIN_SAMPLES = parameters.VALIDATION_PERIOD
ROUNDING_NOISE = 1e-6  # corrections under this fraction of the mesh's size are no motion


@dataclass(frozen=True, eq=False)
class Dataset:
    """Only what moves is stored, so a body under the head costs no memory."""

    weights: np.ndarray  # (N, K)
    moving: np.ndarray  # (U,) the vertices that ever move
    corrections: np.ndarray  # (N, U, 3) float32, in the rig's units

    @staticmethod
    def collect(samples: Iterable[tuple[np.ndarray, np.ndarray]], vertices: np.ndarray) -> "Dataset":
        """Gather weights (K,), each with the correction (V, 3) of its pose, for a mesh of `vertices` (V, 3)."""
        noise = ROUNDING_NOISE * np.ptp(vertices, axis=0).max()
        all_weights = []
        sparse_corrections = []
        ever_moves = np.zeros(len(vertices), bool)
        for number, (weights, correction) in enumerate(samples, 1):
            if not (np.isfinite(weights).all() and np.isfinite(correction).all()):
                raise FleshKeysError(f"Pose {number} of the bake has NaN values. Check the rig's shapes and drivers.")
            moves = np.abs(correction).max(axis=1) > noise
            ever_moves |= moves
            all_weights.append(weights)
            sparse_corrections.append((moves, correction[moves].astype(np.float32)))
        count = len(all_weights)
        if count < MIN_SAMPLES:
            raise FleshKeysError(f"There are only {count} poses to fit keys to. Give at least {MIN_SAMPLES}.")

        corrections = np.zeros((count, ever_moves.sum(), 3), np.float32)
        for row in corrections[::-1]:  # last first, so that each sparse copy is freed as it is used
            moves, values = sparse_corrections.pop()
            row[moves[ever_moves]] = values
        return Dataset(np.array(all_weights, float), np.flatnonzero(ever_moves), corrections)

    def select(self, rows: np.ndarray) -> "Dataset":
        return Dataset(self.weights[rows], self.moving, self.corrections[rows])


def split_rows(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows for training and for validation. Blocks are held out, since neighbours in a take are alike."""
    block = np.arange(count) * min(parameters.VALIDATION_BLOCKS, count) // count
    is_held_out = block % parameters.VALIDATION_PERIOD == parameters.VALIDATION_PERIOD // 2
    return np.flatnonzero(~is_held_out), np.flatnonzero(is_held_out)
