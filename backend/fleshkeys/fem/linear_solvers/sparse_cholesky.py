"""Sparse Cholesky solves on a CPU or a GPU: the prefactored matrix of projective dynamics' global step.

`multifrontal` factors the matrix once, on the host. A substitution applies it to three right-hand sides, or to one.
"""

from copy import copy
from typing import Any

import numpy as np
from scipy import sparse

from fleshkeys.fem.linear_solvers.multifrontal import factorise
from fleshkeys.fem.linear_solvers.substitution_cpu import record_cpu_solve
from fleshkeys.fem.linear_solvers.substitution_gpu import GpuSubstitution
from fleshkeys.runtime.launch_graph import LaunchGraph
from fleshkeys.runtime.per_thread import THREAD_LOCALS, per_thread
from fleshkeys.runtime.warp_setup import is_gpu, wp


class SparseCholesky:
    """The factor of a symmetric positive definite matrix (N, N), in float32. It may be shared between threads.

    On a lattice, the nodes' integer `grid_coordinates` (N, K) give a better ordering, and so a faster solve.
    """

    def __init__(
        self, matrix: sparse.spmatrix, device: str = "cpu", grid_coordinates: np.ndarray | None = None
    ) -> None:
        self.count = matrix.shape[0]
        self._factor = factorise(matrix, grid_coordinates)
        self.entries_per_solve = 2 * len(self._factor.values)  # a measure of the fill-in
        self._move_to(device)

    def on_device(self, device: str) -> "SparseCholesky":
        """Return the same factor on another device."""
        moved = copy(self)
        vars(moved).pop(THREAD_LOCALS, None)
        moved._move_to(device)
        return moved

    def record_solve(self, rhs: Any) -> tuple[list[wp.Launch], Any]:
        """Return the launches that solve for the device array `rhs` of vec3, and the array of the solution.

        `rhs` is (N,) for three right-hand sides, or (N / 3,) for one: see `pack_scalars`.
        """
        axes = 3 * len(rhs) // self.count
        assert axes in (1, 3)
        return self._gpu.record_solve(rhs, axes) if self._gpu else record_cpu_solve(self._factor, rhs, axes)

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

    def _move_to(self, device: str) -> None:
        self.device = device
        self._gpu = GpuSubstitution(self._factor, self.count, device) if is_gpu(device) else None
