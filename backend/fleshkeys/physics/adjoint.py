"""An actuated body in equilibrium, and the derivatives of that equilibrium by the adjoint method.

A loss L of the nodes x, where ∇E(x) = 0, changes with any parameter p by -vᵀ ∂∇E/∂p, where K v = ∂L/∂x for the Hessian
K. That v is the least of a quadratic energy, so the solver finds it, with the factor that it found x with.
"""

import numpy as np

from fleshkeys.physics.anchors import Anchors
from fleshkeys.physics.cells import Cells
from fleshkeys.physics.curvature import Curvature
from fleshkeys.physics.embedding import Embedding
from fleshkeys.physics.linear import Factor
from fleshkeys.physics.loads import loads
from fleshkeys.physics.solver import Energy, Solution, solve

MOST = 300  # iterations


class ActiveBody:
    """Cells with no strain limit, whose `held` points (P) are on springs of a `stiffness` (P,) in mN/mm.

    `planes` are as for `Factor`. A body may be shared between threads.
    """

    def __init__(self, cells: Cells, held: Embedding, stiffness: np.ndarray, planes: np.ndarray | None = None) -> None:
        self.cells, self._held, self._anchors = cells, held, Anchors(stiffness, stiffness, cells.device)
        self._factor = Factor(cells.stiffness() + held.stiffness(self._anchors.stiffness()), cells.device, planes)

    def settle(self, stretch: np.ndarray, places: np.ndarray, start: np.ndarray, tolerance: float) -> Solution:
        """From the nodes `start` (N, 3), for the cells' `stretch` (C, 3, 3) and the springs' `places` (P, 3)."""
        terms = self.cells.toward(self.cells.stretched(stretch)), self._held.of(self._anchors.toward(places))
        return solve(Energy(terms, len(start), self.cells.device), self._factor, start, tolerance, MOST)

    def derivatives(
        self, stretch: np.ndarray, settled: np.ndarray, slope: np.ndarray, accuracy: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those of a loss in the stretch (C, 3, 3) and the places (P, 3), from its `slope` (N, 3) in the nodes.

        The solve ends when its residual has fallen to the share `accuracy`.
        """
        device, still, springs = self.cells.device, np.zeros_like(settled), self._anchors.across[:, None]
        guess, curvature = self._factor.solve(slope), Curvature(self.cells, settled, self.cells.stretched(stretch))
        size = max(float(np.abs(guess).max()), 1e-30)
        at_ease = self._held.of(self._anchors.toward(np.zeros((len(springs), 3))))
        energy = Energy([curvature.term(), at_ease, loads(slope / size, still, device)], len(settled), device)
        adjoint = size * solve(energy, self._factor, guess / size, accuracy, MOST).x
        return curvature.sensitivity(adjoint), springs * self._held(adjoint)
