"""Projective dynamics [Bouaziz2014] in its quasi-Newton form [Liu2017], for quasi-static equilibrium.

The local step projects every element and sums the energy's gradient. The global step solves with one constant,
prefactored matrix. Together they are a Newton step with that matrix for the Hessian, so the matrix can serve as the
initial Hessian of L-BFGS. That takes far fewer iterations on nearly incompressible tissue. It also admits terms that
the matrix lacks, such as contact, without factoring again.

An iteration is one fixed list of kernel launches, and its decisions are kernels too, so a solve is one `LaunchGraph`.
An energy keeps that graph and its buffers. To solve again cheaply, keep the energy and change the arrays that it reads.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from fleshkeys.fem.lbfgs import LBFGS
from fleshkeys.fem.linear_solvers.sparse_cholesky import SparseCholesky
from fleshkeys.fem.vector_ops import record_copy
from fleshkeys.runtime.launch_graph import LaunchGraph, Loop, Step
from fleshkeys.runtime.warp_setup import read_back, wp

MAX_ITERATIONS = 100


@dataclass(frozen=True, eq=False)
class EnergyState:
    """The device arrays that energy terms read and add to."""

    x: Any  # (N,) vec3: positions, mm
    gradient: Any  # (N,) vec3, mN
    energy: Any  # (1,) float64, mN·mm


EnergyTerm = Callable[[EnergyState], list[wp.Launch]]
"""Given a state, returns the launches that add one energy's value and gradient to it.

The functions that make a term take its inputs as numpy arrays, or as device arrays that may change between solves.
"""


@dataclass(frozen=True, eq=False)
class Solution:
    x: np.ndarray  # (N, 3) mm
    iterations: int
    residual: float  # mm: the farthest that one more global step would move a node along an axis


class _Minimiser:
    """The buffers and launches of L-BFGS and its global step, for one state and one factor."""

    def __init__(self, state: EnergyState, factor: SparseCholesky) -> None:
        self._global_step, preconditioned_gradient = factor.record_solve(state.gradient)
        self.lbfgs = LBFGS(state.x, state.gradient, state.energy, preconditioned_gradient, factor.device)

    def steps(self, evaluation: list[wp.Launch]) -> list[Step]:
        """Return a whole minimisation, given the launches that evaluate the energy."""
        lbfgs = self.lbfgs
        return [*lbfgs.restart, Loop([*evaluation, *self._global_step, *lbfgs.launches], lbfgs.running)]


class TotalEnergy:
    """A sum of energy terms over `count` nodes. It holds buffers, so it belongs to one thread."""

    def __init__(self, terms: Sequence[EnergyTerm], count: int, device: str = "cpu") -> None:
        self.state = EnergyState(
            x=wp.zeros(count, dtype=wp.vec3, device=device),
            gradient=wp.zeros(count, dtype=wp.vec3, device=device),
            energy=wp.zeros(1, dtype=wp.float64, device=device),
        )
        self.launches = [launch for term in terms for launch in term(self.state)]
        self._minimisers: dict[SparseCholesky, _Minimiser] = {}  # shared with the sums that extend this one
        self._graphs: dict[SparseCholesky, LaunchGraph] = {}

    def with_terms(self, *terms: EnergyTerm) -> "TotalEnergy":
        """Return this sum plus more terms. The two share their buffers."""
        extended = copy(self)
        extended.launches = self.launches + [launch for term in terms for launch in term(self.state)]
        extended._graphs = {}
        return extended

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the energy at x (N, 3) and its gradient (N, 3)."""
        self.state.x.assign(np.asarray(x, np.float32))
        self.state.gradient.zero_()
        self.state.energy.zero_()
        for launch in self.launches:
            launch.launch()
        return float(self.state.energy.numpy()[0]), read_back(self.state.gradient)

    def _solver_for(self, factor: SparseCholesky) -> tuple[LBFGS, LaunchGraph]:
        """Return the state and the graph of the minimisation with a factor. Both are made once."""
        if factor not in self._minimisers:
            self._minimisers[factor] = _Minimiser(self.state, factor)
        minimiser = self._minimisers[factor]
        if factor not in self._graphs:
            self._graphs[factor] = LaunchGraph(minimiser.steps(self.launches), factor.device)
        return minimiser.lbfgs, self._graphs[factor]


def minimise_energy(
    energy: TotalEnergy,
    factor: SparseCholesky,
    start: np.ndarray,
    tolerance: float,
    max_iterations: int = MAX_ITERATIONS,
) -> Solution:
    """Minimise by L-BFGS from `start` (N, 3), until the residual is within `tolerance` mm or the iterations run out.

    `factor` is that of the constant matrix which approximates the energy's Hessian.
    """
    lbfgs, graph = energy._solver_for(factor)
    lbfgs.set_limits(tolerance, max_iterations)
    energy.state.x.assign(np.asarray(start, np.float32))
    graph.run()
    return Solution(*lbfgs.result())


def record_minimisation(
    energy: TotalEnergy, factor: SparseCholesky, start: Any, tolerance: float, max_iterations: int = MAX_ITERATIONS
) -> tuple[list[Step], Any]:
    """Return `minimise_energy` as steps of a larger graph, and the device array (N,) that they leave the solution in.

    `start` (N,) is a device array too.
    """
    minimiser = _Minimiser(energy.state, factor)
    minimiser.lbfgs.set_limits(tolerance, max_iterations)
    return [*record_copy(start, energy.state.x), *minimiser.steps(energy.launches)], minimiser.lbfgs.iterate
