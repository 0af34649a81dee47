"""Multifrontal sparse Cholesky factorisation, stored as a partitioned inverse [Alvarado1993] in dense blocks.

Each front's triangular block is inverted. Forward and back substitution are then only products of small dense blocks
with vectors. Those suit SIMD instructions, and all those at one height of the elimination tree can run in parallel.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fleshkeys.fem.linear_solvers.nested_dissection import dissect
from fleshkeys.runtime.lazy_scipy import blas, lapack

PADDING_COLUMNS = 3  # a CPU reads four columns and eight rows at a time, so past the end of the last block
PADDING_ROWS = 7

FrontBlock = tuple[np.ndarray, np.ndarray]
"""A front's n nodes, first the p that it eliminates and then its border, and its block (n, p) of the inverse factor."""


@dataclass(frozen=True, eq=False)
class Factor:
    """The `FrontBlock` of F fronts, children first, packed for the substitutions.

    Going forward, a block times its pivots' entries replaces those and adds to its border's. Going back, its transpose
    times all its nodes' entries replaces the pivots'.
    """

    fronts: np.ndarray  # (F, 4): a front's first value, its first node, and its counts n and p
    nodes: np.ndarray
    values: np.ndarray  # each block, column after column
    heights: np.ndarray  # (F,) in the elimination tree: fronts of one height are independent


def factorise(matrix: sparse.spmatrix, grid_coordinates: np.ndarray | None = None) -> Factor:
    """Factor a symmetric matrix (N, N). Raises LinAlgError unless it is positive definite.

    See `dissect` for `grid_coordinates`.
    """
    blocks, heights = factorise_fronts(matrix, grid_coordinates)
    sizes, pivots = np.array([block.shape for _, block in blocks]).T
    entries = sizes * pivots
    fronts = np.c_[np.cumsum(entries) - entries, np.cumsum(sizes) - sizes, sizes, pivots]
    padding = np.zeros(PADDING_COLUMNS * sizes.max() + PADDING_ROWS)
    values = np.concatenate([*(block.ravel("F") for _, block in blocks), padding], dtype=np.float32)
    nodes = np.concatenate([nodes for nodes, _ in blocks], dtype=np.int32)
    return Factor(fronts.astype(np.int32), nodes, values, heights)


def factorise_fronts(
    matrix: sparse.spmatrix, grid_coordinates: np.ndarray | None = None
) -> tuple[list[FrontBlock], np.ndarray]:
    """Return each front's nodes and block, children first, and its height in the elimination tree.

    `grid_coordinates` are the grid coordinates that `dissect` takes.
    """
    matrix = sparse.csr_matrix(matrix, dtype=np.float64)
    pattern = sparse.csr_matrix((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    fronts = dissect(pattern, grid_coordinates)
    order = np.concatenate([front.nodes for front in fronts])
    upper = sparse.triu(matrix[order][:, order], format="csr")

    updates: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # by front: its border, and its Schur complement there
    heights = np.zeros(len(fronts), int)
    blocks = []
    first = 0
    for index, front in enumerate(fronts):
        pivot_count = len(front.nodes)
        child_updates = [updates.pop(child) for child in front.children]
        nodes, frontal = _assemble_frontal_matrix(upper, first, first + pivot_count, child_updates)
        block, schur_complement = _eliminate(frontal, pivot_count)
        updates[index] = nodes[pivot_count:], schur_complement
        heights[index] = 1 + heights[front.children].max(initial=-1)
        blocks.append((order[nodes], block))
        first += pivot_count
    return blocks, heights


def _assemble_frontal_matrix(
    upper: sparse.csr_matrix, first: int, last: int, child_updates: list[tuple[np.ndarray, np.ndarray]]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes (n,) of the front that eliminates rows `first` up to `last`, and its dense matrix (n, n).

    That is those rows of the matrix, plus the children's Schur complements (extend-add). Only its lower half is valid.
    """
    entries = slice(upper.indptr[first], upper.indptr[last])
    entry_rows = np.repeat(np.arange(last - first), np.diff(upper.indptr[first : last + 1]))
    entry_columns = upper.indices[entries]
    borders = [border for border, _ in child_updates]
    nodes = np.unique(np.concatenate([np.arange(first, last), entry_columns, *borders]))

    frontal = np.zeros((len(nodes), len(nodes)), order="F")
    frontal[np.searchsorted(nodes, entry_columns), entry_rows] = upper.data[entries]
    for border, schur_complement in child_updates:
        local = np.searchsorted(nodes, border)
        flat_indices = np.add.outer(local * len(nodes), local).ravel()
        frontal.ravel("F")[flat_indices] += schur_complement.ravel("F")
    return nodes, frontal


def _eliminate(frontal: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Eliminate a front's first `count` nodes. Returns L₁₁⁻¹ stacked on -L₂₁ L₁₁⁻¹, and the Schur complement."""
    l11, failed = lapack.dpotrf(frontal[:count, :count], lower=True, clean=True)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    l11_inverse = lapack.dtrtri(l11, lower=True)[0]
    if count == len(frontal):
        return l11_inverse, np.zeros((0, 0))
    l21 = frontal[count:, :count] @ l11_inverse.T
    schur_complement = blas.dsyrk(-1.0, l21, 1.0, frontal[count:, count:], lower=True)
    return np.concatenate([l11_inverse, -l21 @ l11_inverse]), schur_complement
