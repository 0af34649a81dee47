"""The linear blend of a rig's shapes, for a whole take.

It gives what `Rig.pose` does, sooner. Most shapes leave most of a face still, so blocks of zeros are skipped, and the
rest is read once for several frames. A matrix product would also leave BLAS's threads spinning on the solver's cores.
"""

from collections.abc import Iterator
from typing import no_type_check

import numpy as np

from fleshkeys.data.rig import Rig
from fleshkeys.fem.vector_ops import axpy
from fleshkeys.runtime.cpu_launch import launch_on_cpu
from fleshkeys.runtime.warp_setup import wp

BLOCK_SIZE = 384  # coordinates, of which a few frames' fit in the processor's fastest cache
BATCH_FRAMES = 4


@wp.kernel
@no_type_check
def _blend(
    rest: wp.array[wp.float64],
    deltas: wp.array2d[float],
    moves: wp.array2d[wp.bool],
    weights: wp.array2d[float],
    poses: wp.array2d[wp.float64],
) -> None:
    """Each thread takes one block of the 3 V coordinates, in every frame."""
    block = wp.tid()
    first = BLOCK_SIZE * block
    count = wp.min(BLOCK_SIZE, rest.shape[0] - first)
    sums = wp.zeros(shape=(BATCH_FRAMES, BLOCK_SIZE), dtype=float)
    for k in range(deltas.shape[0]):
        if moves[k, block]:
            for frame in range(weights.shape[0]):
                if weights[frame, k] != 0.0:
                    axpy(weights[frame, k], deltas[k, first:], sums[frame], count)
    for frame in range(weights.shape[0]):
        for i in range(count):
            poses[frame, first + i] = rest[first + i] + wp.float64(sums[frame, i])


def blend_poses(rig: Rig, weights: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the pose (V, 3) for each row of finite weights (F, K)."""
    rest = rig.vertices.ravel()
    deltas = rig.shape_deltas.reshape(len(rig.shape_deltas), len(rest))
    block_starts = np.arange(0, len(rest), BLOCK_SIZE)
    moves = np.zeros((len(deltas), len(block_starts)), bool)
    for k, delta in enumerate(deltas):
        moves[k] = np.logical_or.reduceat(delta != 0, block_starts)
    for first in range(0, len(weights), BATCH_FRAMES):
        batch = np.ascontiguousarray(weights[first : first + BATCH_FRAMES], np.float32)
        poses = np.empty((len(batch), len(rest)))
        launch_on_cpu(_blend, len(block_starts), rest, deltas, moves, batch, poses)
        yield from poses.reshape(len(batch), -1, 3)
