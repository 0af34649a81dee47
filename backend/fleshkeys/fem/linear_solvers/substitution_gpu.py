"""Forward and back substitution on a GPU: one launch for each level of the elimination tree, up and then down.

The work vector has three parts of N, and starts as (b, 0, 0). Forward substitution fills the second, and back
substitution leaves the solution in the third. So no launch reads an entry that it also writes.
"""

from typing import Any, no_type_check

import numpy as np

from fleshkeys.fem.linear_solvers.multifrontal import Factor
from fleshkeys.fem.vector_ops import as_scalars
from fleshkeys.runtime.warp_setup import record_launch, to_warp, wp

TILE_ROWS = 8  # a thread for each
TILE_COLUMNS = 32

# Of a block or its transpose: the first entry, the strides of rows and columns, their counts, and their first indices.
_Tile = wp.types.vector(length=7, dtype=int)


@wp.kernel
@no_type_check
def _initialise_work(rhs: wp.array[wp.vec3], work: wp.array[wp.vec3]) -> None:
    n = wp.tid()
    work[n] = rhs[n]
    work[n + rhs.shape[0]] = wp.vec3(0.0)
    work[n + 2 * rhs.shape[0]] = wp.vec3(0.0)


@wp.kernel
@no_type_check
def _apply_tiles(
    tiles: wp.array[_Tile], indices: wp.array[int], values: wp.array[float], axes: int, work: wp.array[float]
) -> None:
    tile = tiles[wp.tid() // TILE_ROWS]
    row = wp.tid() % TILE_ROWS
    if row >= tile[3]:
        return
    total = wp.vec3(0.0)
    for column in range(tile[4]):
        value = values[tile[0] + row * tile[1] + column * tile[2]]
        first = axes * indices[tile[6] + column]
        for axis in range(3):
            if axis < axes:
                total[axis] += value * work[first + axis]
    for axis in range(3):
        if axis < axes:
            wp.atomic_add(work, axes * indices[tile[5] + row] + axis, total[axis])


class GpuSubstitution:
    """The factor of a matrix (count, count) on a GPU, cut into tiles."""

    def __init__(self, factor: Factor, count: int, device: str) -> None:
        first_value, first_node, size, pivots = factor.fronts.T
        nodes = factor.nodes
        is_pivot = np.arange(len(nodes)) < np.repeat(first_node + pivots, size)
        # The entries of the work vector that each pass reads and adds to, for each node of each front.
        forward_indices = [nodes, nodes + count * is_pivot]
        backward_indices = [nodes + count * (2 - is_pivot), nodes + 2 * count]
        self._indices = to_warp(np.concatenate(forward_indices + backward_indices), int, device)
        self._values = to_warp(factor.values, float, device)

        start = [first_node + part * len(nodes) for part in range(4)]
        ones = np.ones_like(size)
        forward = np.c_[first_value, ones, size, size, pivots, start[1], start[0]]
        backward = np.c_[first_value, size, ones, pivots, size, start[3], start[2]]
        heights = np.unique(factor.heights)
        levels = [forward[factor.heights == height] for height in heights]
        levels += [backward[factor.heights == height] for height in heights[::-1]]
        self._levels = [to_warp(_cut_into_tiles(blocks), _Tile, device) for blocks in levels]

    def record_solve(self, rhs: Any, axes: int) -> tuple[list[wp.Launch], Any]:
        """Return the launches that solve for an array of vec3 with `axes` scalars for each node, and the solution."""
        work = wp.empty(3 * len(rhs), dtype=wp.vec3, device=rhs.device)
        arguments = self._indices, self._values, axes, as_scalars(work)
        launches = record_launch(_initialise_work, len(rhs), rhs, work)
        for tiles in self._levels:
            launches += record_launch(_apply_tiles, TILE_ROWS * len(tiles), tiles, *arguments)
        return launches, work[2 * len(rhs) :]


def _cut_into_tiles(blocks: np.ndarray) -> np.ndarray:
    """Cut blocks (B, 7), each given as a `_Tile`, into tiles (T, 7) of at most TILE_ROWS by TILE_COLUMNS."""
    across = (blocks[:, 4] + TILE_COLUMNS - 1) // TILE_COLUMNS
    counts = across * ((blocks[:, 3] + TILE_ROWS - 1) // TILE_ROWS)
    block = np.repeat(np.arange(len(blocks)), counts)
    tile_row, tile_column = np.divmod(np.arange(len(block)) - (np.cumsum(counts) - counts)[block], across[block])
    offsets = np.c_[TILE_ROWS * tile_row, TILE_COLUMNS * tile_column]
    tiles = blocks[block]
    tiles[:, 0] += (offsets * tiles[:, 1:3]).sum(axis=1)
    tiles[:, 3:5] = np.minimum(tiles[:, 3:5] - offsets, (TILE_ROWS, TILE_COLUMNS))
    tiles[:, 5:7] += offsets
    return tiles
