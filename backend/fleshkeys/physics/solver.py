"""Projective dynamics, in its quasi-Newton form.

The local step projects every element and sums the forces; the global step solves with one constant, prefactored
matrix. "Quasi-Newton Methods for Real-Time Simulation of Hyperelastic Materials" shows that this is a Newton step with
that matrix for a Hessian, so it can seed L-BFGS. That takes far fewer iterations on nearly incompressible tissue,
and admits terms that the matrix lacks, such as contact, without factoring again.
"""

from collections import deque
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from fleshkeys.physics.linear import Factor
from fleshkeys.physics.runtime import wp

HISTORY = 8
BACKTRACKS = 12
ROUNDING = 1e-6  # of the energy: what float32 elements cannot tell apart


@dataclass(frozen=True, eq=False)
class State:
    """Device arrays: positions (N,) of vec3, and the gradient (N,) and energy (1,) that terms add to."""

    x: Any
    gradient: Any
    energy: Any


Term = Callable[[State], list[wp.Launch]]
"""An energy: given a state, the launches that add its value and gradient there."""


@dataclass(frozen=True, eq=False)
class Solution:
    x: np.ndarray  # (N, D)
    iterations: int
    residual: float  # the farthest that one more global step would move a node along an axis, mm


class Energy:
    """A sum of terms over N nodes."""

    def __init__(self, terms: Sequence[Term], count: int, device: str = "cpu") -> None:
        x, gradient = (wp.zeros(count, dtype=wp.vec3, device=device) for _ in range(2))
        self._state = State(x, gradient, wp.zeros(1, dtype=wp.float64, device=device))
        self._terms = terms  # they own the arrays that the launches point to
        self._launches = [launch for term in terms for launch in term(self._state)]

    def adding(self, *terms: Term) -> "Energy":
        """This sum with more terms. The two share their arrays, so they must stay on one thread."""
        more = copy(self)
        more._terms = [*self._terms, *terms]
        more._launches = self._launches + [launch for term in terms for launch in term(self._state)]
        return more

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The local step: the energy at x (N, 3) and its gradient (N, 3)."""
        state = self._state
        state.x.assign(x)
        state.gradient.zero_()
        state.energy.zero_()
        for launch in self._launches:
            launch.launch()
        return float(state.energy.numpy()[0]), state.gradient.numpy().copy()


def solve(
    energy: Callable[[np.ndarray], tuple[float, np.ndarray]],
    factor: Factor,
    start: np.ndarray,
    tolerance: float,
    most: int = 100,
) -> Solution:
    """Descend from `start` (N, D) until the residual is under `tolerance`, or for `most` iterations."""
    x = np.array(start, np.float32)
    value, gradient = energy(x)
    plain = factor.solve(gradient)
    history: deque[_Secant] = deque(maxlen=HISTORY)
    iterations = 0
    while (residual := float(np.abs(plain).max())) > tolerance and iterations < most:
        iterations += 1
        step = -_accelerated(gradient, plain, history)
        slope = _dot(step, gradient)
        for _ in range(BACKTRACKS):
            new_value, new_gradient = energy(x + step)
            if new_value <= value + 1e-4 * slope + ROUNDING * abs(value):
                break
            # The least of the parabola through both values, kept well inside the step. NaN takes the shortest.
            shorter = np.float32(np.clip(np.nan_to_num(slope / (2 * (value + slope - new_value))), 0.1, 0.5))
            step, slope = step * shorter, slope * float(shorter)
        else:
            if not history:
                break
            history.clear()
            continue
        new_plain = factor.solve(new_gradient)
        change = new_gradient - gradient
        if (curvature := _dot(step, change)) > 0:
            history.append(_Secant(step, change, new_plain - plain, curvature))
        x, value, gradient, plain = x + step, new_value, new_gradient, new_plain
    return Solution(x, iterations, residual)


@dataclass(frozen=True, eq=False)
class _Secant:
    step: np.ndarray
    change: np.ndarray  # of the gradient
    solved_change: np.ndarray  # the same through the factor, so that an iteration needs one solve only
    curvature: float


def _accelerated(gradient: np.ndarray, plain: np.ndarray, history: deque[_Secant]) -> np.ndarray:
    """The two-loop recursion of L-BFGS around the global step `plain`."""
    gradient, direction, shares = gradient.copy(), plain.copy(), []
    for secant in reversed(history):
        shares.append(_dot(secant.step, gradient) / secant.curvature)
        gradient -= shares[-1] * secant.change
        direction -= shares[-1] * secant.solved_change
    if history:
        direction *= history[-1].curvature / max(_dot(history[-1].change, history[-1].solved_change), 1e-30)
    for secant, share in zip(history, reversed(shares), strict=True):
        direction += (share - _dot(secant.change, direction) / secant.curvature) * secant.step
    return direction


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.vdot(a, b))
