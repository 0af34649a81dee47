"""Sparse interpolation with rows of one width, so that a frame can evaluate a few rows at next to no fixed cost."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import no_type_check

import numpy as np
from scipy import sparse

from fleshkeys.runtime.cpu_launch import launch_on_cpu
from fleshkeys.runtime.warp_setup import wp


@wp.kernel
@no_type_check
def _interpolate(
    rows: wp.array[int],
    columns: wp.array2d[int],
    weights: wp.array2d[float],
    values: wp.array[wp.vec3],
    result: wp.array[wp.vec3],
) -> None:
    i = wp.tid()
    row = rows[i]
    total = wp.vec3(0.0)
    for k in range(columns.shape[1]):
        total += weights[row, k] * values[columns[row, k]]
    result[i] = total


@wp.kernel
@no_type_check
def _add_nonzero(
    columns: wp.array2d[int], weights: wp.array2d[float], values: wp.array[wp.vec3], result: wp.array[wp.vec3]
) -> None:
    row = wp.tid()
    if wp.length_sq(values[columns[row, 0]]) > 0.0:
        total = result[row]
        for k in range(columns.shape[1]):
            total += weights[row, k] * values[columns[row, k]]
        result[row] = total


@dataclass(frozen=True, eq=False)
class Stencils:
    """R weighted sums of K values each. The heaviest comes first."""

    columns: np.ndarray  # (R, K) int32
    weights: np.ndarray  # (R, K) float32

    @staticmethod
    def from_matrix(matrix: sparse.spmatrix, width: int) -> "Stencils":
        """Keep each row's `width` largest entries, scaled so that the row keeps its sum."""
        entries = sparse.csr_matrix(matrix).tocoo()
        order = np.lexsort((-np.abs(entries.data), entries.row))
        rows = entries.row[order]
        ranks = np.arange(len(rows)) - np.searchsorted(rows, rows)
        is_kept = ranks < width
        columns = np.zeros((matrix.shape[0], width), np.int32)
        weights = np.zeros((matrix.shape[0], width), np.float32)
        columns[rows[is_kept], ranks[is_kept]] = entries.col[order[is_kept]]
        weights[rows[is_kept], ranks[is_kept]] = entries.data[order[is_kept]]
        kept_sums = weights.sum(axis=1)
        sums = matrix @ np.ones(matrix.shape[1])
        weights *= np.divide(sums, kept_sums, out=np.ones(len(sums)), where=kept_sums != 0)[:, None]
        return Stencils(np.where(weights == 0, columns[:, :1], columns), weights)

    @staticmethod
    def from_arrays(arrays: Mapping[str, np.ndarray]) -> "Stencils":
        return Stencils(arrays["columns"], arrays["weights"])

    def __len__(self) -> int:
        return len(self.columns)

    def matrix(self, column_count: int) -> sparse.csr_matrix:
        starts = np.arange(0, self.columns.size + 1, self.columns.shape[1])
        entries = self.weights.ravel(), self.columns.ravel(), starts
        return sparse.csr_matrix(entries, shape=(len(self.columns), column_count), copy=True)

    def interpolate(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return some rows' sums (N, 3) of float32 `values` (C, 3)."""
        result = np.empty((len(rows), 3), np.float32)
        launch_on_cpu(_interpolate, len(rows), rows.astype(np.int32), self.columns, self.weights, values, result)
        return result

    def interpolate_all(self, values: np.ndarray) -> np.ndarray:
        return self.interpolate(np.arange(len(self)), values)

    def add_nonzero(self, values: np.ndarray, result: np.ndarray) -> None:
        """Add the sums of a field (C, 3) that fades out to `result` (R, 3). A row whose heaviest value is 0 is left."""
        launch_on_cpu(_add_nonzero, len(self), self.columns, self.weights, values, result)
