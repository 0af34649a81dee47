"""The problem on tetrahedra, and the equilibrium of Newton's material there, found without VBD."""

from collections import deque

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

CONVERGED_MM, MOST, HISTORY = 1e-5, 1000, 12
_FIVE = np.array([(0, 3, 5, 6), (1, 0, 3, 5), (2, 0, 3, 6), (4, 0, 5, 6), (7, 3, 5, 6)])


def split(problem):
    """Five tetrahedra (5 C, 4) for each cube, mirrored from one cube to the next, and five colours (N,) for them."""
    place = np.rint(problem.nodes / problem.size).astype(int)
    odd = place.sum(axis=1) % 2
    corners = _FIVE.ravel() ^ odd[problem.cells[:, :1]]
    tetrahedra = np.take_along_axis(problem.cells, corners, axis=1).reshape(-1, 4)
    inverted = np.linalg.det(_sides(problem.nodes, tetrahedra)) < 0
    tetrahedra[inverted] = tetrahedra[inverted][:, [1, 0, 2, 3]]
    return tetrahedra, np.where(odd, 4, place[:, :2] % 2 @ (1, 2))


def equilibrium(problem, tetrahedra):
    """The nodes (N, 3) at the least of μ (|F|² - 3) / 2 - μ (J - 1) + (λ + μ) (J - 1)² / 2."""
    rest, free, sides = problem.nodes, ~problem.fixed, _sides(problem.nodes, tetrahedra)
    volume, inverse = np.linalg.det(sides) / 6, np.linalg.inv(sides)
    shear, bulk = np.repeat(problem.shear, 5) * volume, np.repeat(problem.bulk + problem.shear, 5) * volume
    slopes = np.concatenate([-inverse.sum(axis=2, keepdims=True), inverse], axis=2).transpose(1, 0, 2)
    rows = slopes.ravel(), np.tile(tetrahedra.ravel(), 3), np.arange(0, slopes.size + 1, 4)
    derivative = sparse.csr_matrix(rows, shape=(3 * len(volume), len(rest)))
    at_start, derivative = derivative @ problem.start, derivative[:, free]

    def energy(motion):
        f = (at_start + derivative @ motion).reshape(3, -1, 3)
        cofactor = np.array([np.cross(f[k - 2], f[k - 1]) for k in range(3)])
        swelling = np.einsum("ti,ti->t", f[0], cofactor[0]) - 1
        value = shear @ ((np.einsum("kti,kti->t", f, f) - 3) / 2 - swelling) + bulk @ swelling**2 / 2
        stress = shear[:, None] * f + (bulk * swelling - shear)[:, None] * cofactor
        return value, derivative.T @ stress.reshape(-1, 3)

    matrix = derivative.T @ sparse.diags(np.tile(shear + 0.2 * bulk, 3)) @ derivative
    factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    nodes = problem.start.copy()
    nodes[free] += _least(energy, factor.solve, np.zeros_like(nodes[free]))
    return nodes


def _sides(nodes, tetrahedra):
    return nodes[tetrahedra[:, 1:]] - nodes[tetrahedra[:, :1]]


def _least(energy, precondition, x):
    """L-BFGS in float64."""
    history, (value, gradient) = deque(maxlen=HISTORY), energy(x)
    for _ in range(MOST):
        if np.abs(precondition(gradient)).max() < CONVERGED_MM:
            return x
        step, shares = -gradient, []
        for moved, change, curvature in reversed(history):
            shares.append(np.vdot(moved, step) / curvature)
            step = step - shares[-1] * change
        step = precondition(step)
        for (moved, change, curvature), share in zip(history, reversed(shares), strict=True):
            step = step + (share - np.vdot(change, step) / curvature) * moved
        while (trial := energy(x + step))[0] > value + 1e-12 * abs(value):
            step = step / 2
        if (curvature := np.vdot(step, trial[1] - gradient)) > 0:
            history.append((step, trial[1] - gradient, curvature))
        x, (value, gradient) = x + step, trial
    raise RuntimeError(f"The tetrahedra found no equilibrium in {MOST} iterations.")
