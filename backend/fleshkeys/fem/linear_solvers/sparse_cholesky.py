"""Sparse Cholesky solves on a CPU or a GPU: the prefactored matrix of projective dynamics' global step.

`multifrontal` factors the matrix once, on the host. The kernels here apply its tiles to three right-hand sides at once,
or to one.
"""

import math
from copy import copy
from typing import Any, no_type_check

import numpy as np
from scipy import sparse

from fleshkeys.fem.linear_solvers.multifrontal import TILE_ROWS, factorise
from fleshkeys.fem.vector_ops import as_scalars, axpby, chunk_size, set_zero
from fleshkeys.runtime.launch_graph import LaunchGraph
from fleshkeys.runtime.per_thread import THREAD_LOCALS, per_thread
from fleshkeys.runtime.warp_setup import is_gpu, record_launch, to_warp, wp

SEGMENT_COLUMNS = 32  # of a tile, for one thread of a GPU

_ADD_TILE = f"""
#ifndef __CUDA_ARCH__
typedef float Lanes __attribute__((vector_size({4 * TILE_ROWS}), aligned(4)));
const Lanes* entries = (const Lanes*)values.data + span[0];
const int *column = columns.data + span[1], *row = rows.data + {TILE_ROWS} * tile, count = span[2];
float* w = work.data;
Lanes a = {{}}, b = {{}}, c = {{}}, d = {{}}, e = {{}}, f = {{}};  // several sums at once, to hide latency
int k = 0;
if (axes == 1) {{
    for (; k + 3 < count; k += 4) {{
        __builtin_prefetch(entries + k + 64), __builtin_prefetch(entries + k + 66);
        a += entries[k] * w[column[k]], b += entries[k + 1] * w[column[k + 1]];
        c += entries[k + 2] * w[column[k + 2]], d += entries[k + 3] * w[column[k + 3]];
    }}
    for (; k < count; ++k) a += entries[k] * w[column[k]];
    a += b + (c + d);
    for (int lane = 0; lane < {TILE_ROWS}; ++lane) w[row[lane]] += a[lane];
    return;
}}
for (; k + 1 < count; k += 2) {{
    const float *u = w + 3 * column[k], *v = w + 3 * column[k + 1];
    __builtin_prefetch(entries + k + 64);
    a += entries[k] * u[0], b += entries[k] * u[1], c += entries[k] * u[2];
    d += entries[k + 1] * v[0], e += entries[k + 1] * v[1], f += entries[k + 1] * v[2];
}}
if (k < count) {{
    const float* u = w + 3 * column[k];
    a += entries[k] * u[0], b += entries[k] * u[1], c += entries[k] * u[2];
}}
a += d, b += e, c += f;
for (int lane = 0; lane < {TILE_ROWS}; ++lane) {{
    float* sum = w + 3 * row[lane];
    sum[0] += a[lane], sum[1] += b[lane], sum[2] += c[lane];
}}
#endif
"""


@wp.func_native(_ADD_TILE)
@no_type_check
def _add_tile(
    tile: int,
    span: wp.vec3i,
    rows: wp.array[int],
    columns: wp.array[int],
    values: wp.array[float],
    axes: int,
    work: wp.array[float],
) -> None:
    """Apply one tile on a CPU, with a row in each SIMD lane. Warp's own types would not be vectorised."""


@wp.kernel
@no_type_check
def _initialise_work(chunk: int, rhs: wp.array[wp.vec3], work: wp.array[wp.vec3]) -> None:
    """Set the work vector to (b, 0, 0)."""
    count = rhs.shape[0]
    first = wp.tid() * chunk
    last = wp.min(first + chunk, count)
    for part in range(3):
        set_zero(work, part * count + first, part * count + last)
    axpby(1.0, work, 1.0, rhs, first, last)


@wp.kernel
@no_type_check
def _substitute_cpu(
    rows: wp.array[int],
    spans: wp.array[wp.vec3i],
    columns: wp.array[int],
    values: wp.array[float],
    axes: int,
    work: wp.array[float],
) -> None:
    """Apply all tiles, one in each thread. This relies on a CPU running the threads in order."""
    tile = wp.tid()
    _add_tile(tile, spans[tile], rows, columns, values, axes, work)


@wp.kernel
@no_type_check
def _substitute_level_gpu(
    rows: wp.array[int],
    segments: wp.array[wp.vec4i],
    columns: wp.array[int],
    values: wp.array[float],
    axes: int,
    work: wp.array[float],
) -> None:
    """Apply the tiles of one level. Each thread takes one row of one segment: see `_segments_by_level`."""
    segment = segments[wp.tid() // TILE_ROWS]
    row = wp.tid() % TILE_ROWS
    total = wp.vec3(0.0)
    for k in range(segment[2]):
        value = values[(segment[0] + k) * TILE_ROWS + row]
        first = axes * columns[segment[1] + k]
        for axis in range(3):
            if axis < axes:
                total[axis] += value * work[first + axis]
    for axis in range(3):
        if axis < axes:
            wp.atomic_add(work, axes * rows[segment[3] * TILE_ROWS + row] + axis, total[axis])


def _segments_by_level(spans: np.ndarray, levels: np.ndarray) -> list[np.ndarray]:
    """Cut the tiles into segments of at most SEGMENT_COLUMNS. Returns (S, 4) for each level: a span, then its tile."""
    widths = spans[:, 2]
    segment_counts = (widths + SEGMENT_COLUMNS - 1) // SEGMENT_COLUMNS
    first_segments = np.cumsum(segment_counts) - segment_counts
    tile = np.repeat(np.arange(len(widths)), segment_counts)
    offset = SEGMENT_COLUMNS * (np.arange(len(tile)) - first_segments[tile])
    segments = np.c_[spans[tile, :2] + offset[:, None], np.minimum(widths[tile] - offset, SEGMENT_COLUMNS), tile]
    return [segments[levels[tile] == level] for level in np.unique(levels)]


class SparseCholesky:
    """The factor of a symmetric positive definite matrix (N, N), in float32. It may be shared between threads.

    On a lattice, the nodes' integer `grid_coordinates` (N, K) give a better ordering, and so a faster solve.
    """

    def __init__(
        self, matrix: sparse.spmatrix, device: str = "cpu", grid_coordinates: np.ndarray | None = None
    ) -> None:
        self.count = matrix.shape[0]
        factor = factorise(matrix, grid_coordinates)
        self.entries_per_solve = TILE_ROWS * int(factor.spans[:, 2].sum())  # a measure of the fill-in
        self._spans = factor.spans.astype(np.int32)
        self._levels = factor.levels.astype(np.int32)
        self._upload(factor.rows, factor.columns, factor.values, device)

    def on_device(self, device: str) -> "SparseCholesky":
        """Return the same factor on another device."""
        moved = copy(self)
        vars(moved).pop(THREAD_LOCALS, None)
        moved._upload(self._rows.numpy(), self._columns.numpy(), self._values.numpy(), device)
        return moved

    def record_solve(self, rhs: Any) -> tuple[list[wp.Launch], Any]:
        """Return the launches that solve for the device array `rhs` of vec3, and the array of the solution.

        `rhs` is (N,) for three right-hand sides, or (N / 3,) for one: see `pack_scalars`.
        """
        count = len(rhs)
        axes = {self.count: 3, self.count / 3: 1}[count]
        work = wp.zeros(3 * count + 1, dtype=wp.vec3, device=self.device)
        chunk = chunk_size(self.device)
        launches = record_launch(_initialise_work, math.ceil(count / chunk), chunk, rhs, work)
        kernel = _substitute_level_gpu if is_gpu(self.device) else _substitute_cpu
        scalars = as_scalars(work)
        for threads, spans in self._schedule:
            launches += record_launch(kernel, threads, self._rows, spans, self._columns, self._values, axes, scalars)
        return launches, work[2 * count : 3 * count]

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """Return the float32 solution for the right-hand sides `columns` (N, ...), in their shape."""
        columns = np.asarray(columns, np.float32)
        rhs = columns.reshape(self.count, -1)
        solution = np.empty_like(rhs)
        batch = np.zeros((self.count, 3), np.float32)
        device_rhs, graph, device_solution = self._solver
        for first in range(0, rhs.shape[1], 3):
            width = min(3, rhs.shape[1] - first)
            batch[:, :width] = rhs[:, first : first + width]
            device_rhs.assign(batch)
            graph.run()
            solution[:, first : first + width] = device_solution.numpy()[:, :width]
        return solution.reshape(columns.shape)

    @per_thread
    def _solver(self) -> tuple[Any, LaunchGraph, Any]:
        """A right-hand side, the graph that solves for it, and the solution."""
        rhs = wp.zeros(self.count, dtype=wp.vec3, device=self.device)
        launches, solution = self.record_solve(rhs)
        return rhs, LaunchGraph(launches, self.device), solution

    def _upload(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, device: str) -> None:
        self.device = device
        self._rows = to_warp(rows, int, device)
        self._columns = to_warp(columns, int, device)
        self._values = to_warp(values, float, device)
        # The number of threads and the spans, for each launch of a substitution.
        if is_gpu(device):
            self._schedule = [
                (TILE_ROWS * len(segments), to_warp(segments, wp.vec4i, device))
                for segments in _segments_by_level(self._spans, self._levels)
            ]
        else:
            self._schedule = [(len(self._spans), to_warp(self._spans, wp.vec3i))]
