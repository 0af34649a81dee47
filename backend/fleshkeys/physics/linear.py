"""The prefactored matrix of the global step."""

import threading

import numpy as np
from cholespy import CholeskySolverF, MatrixType
from scipy import sparse


class Factor:
    """The Cholesky factor of a symmetric positive definite matrix (N, N). It may be shared between threads."""

    def __init__(self, matrix: sparse.spmatrix) -> None:
        matrix = sparse.csc_matrix(matrix, dtype=np.float64)
        matrix.sum_duplicates()
        self.count = matrix.shape[0]
        pointers, rows = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32)
        self._solver = CholeskySolverF(self.count, pointers, rows, matrix.data, MatrixType.CSC)
        self._lock = threading.Lock()  # CHOLMOD keeps one workspace for each factor

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """The float32 solution (N, D) for right-hand sides (N, D)."""
        columns = np.ascontiguousarray(columns, np.float32)
        solution = np.empty_like(columns)
        with self._lock:
            self._solver.solve(columns, solution)
        return solution
