"""The problem that both solvers are given, and the one measure of having solved it. Units: mm, kg, kPa and mN."""

from dataclasses import dataclass

import numpy as np

NEAR_MM = 0.1
PERCENTILE = 99  # a few cells hang by one edge or corner, and have no one place to rest


@dataclass(frozen=True, eq=False)
class Problem:
    """Cubes of passive flesh, of which the fixed nodes have just moved with the jaw."""

    size: float
    nodes: np.ndarray  # (N, 3) at rest
    start: np.ndarray  # (N, 3) the same, with the fixed nodes moved
    cells: np.ndarray  # (C, 8), with corner k at (k & 1, k >> 1 & 1, k >> 2)
    shear: np.ndarray  # (C,) Lamé's μ, for the whole cube
    bulk: np.ndarray  # (C,) and λ
    mass: np.ndarray  # (N,)
    fixed: np.ndarray  # (N,) bool

    def distance(self, x, other):
        """What all but a hundredth of the free nodes are within."""
        return float(np.percentile(np.linalg.norm(x - other, axis=1)[~self.fixed], PERCENTILE))
