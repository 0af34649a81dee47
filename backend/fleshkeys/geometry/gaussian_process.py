"""A low-rank Gaussian process as a prior on smooth deformations of space [Luthi2018].

The kernel's leading eigenfunctions (its Karhunen-Loeve basis) are approximated from a set of inducing points, by the
Nystrom method. A deformation is a sum of them, with an independent standard normal coefficient for each axis.
"""

from collections.abc import Callable

import numpy as np

from fleshkeys.geometry.mesh import row_norms
from fleshkeys.runtime.lazy_scipy import linalg
from fleshkeys.runtime.threads import map_chunks

Kernel = Callable[[np.ndarray, np.ndarray], np.ndarray]  # points (N, D) and (M, D) to float32 covariances (N, M)

_MIN_RELATIVE_EIGENVALUE = 1e-7
_DIAGONAL_JITTER = 1e-5  # Relative. It covers the rounding of single precision.
_BLOCK_POINTS = 2000


class LowRankGaussianProcess:
    """At most `rank` eigenfunctions of a scalar kernel, from the largest eigenvalue down."""

    def __init__(self, kernel: Kernel, inducing_points: np.ndarray, rank: int) -> None:
        self._kernel = kernel
        self._inducing_points = inducing_points
        eigenvalues, eigenvectors = linalg.eigh(kernel(inducing_points, inducing_points).astype(float), driver="evd")
        leading = np.flatnonzero(eigenvalues > _MIN_RELATIVE_EIGENVALUE * eigenvalues[-1])[::-1][:rank]
        self._projection = (eigenvectors[:, leading] / np.sqrt(eigenvalues[leading])).astype(np.float32)

    def basis(self, points: np.ndarray) -> np.ndarray:
        """Return each eigenfunction, times its standard deviation, at points (N, D): (N, rank) float32."""

        def block(rows: slice) -> np.ndarray:
            return self._kernel(points[rows], self._inducing_points) @ self._projection

        return np.concatenate(map_chunks(block, len(points), _BLOCK_POINTS))


def posterior_mean(basis: np.ndarray, precision: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return the coefficients a (M, 3) that minimise  sum (u - observed)' P (u - observed) + |a|²,  for u = basis a.

    basis: (N, M) at the points. observed: their displacements (N, 3). precision: the inverse covariance P (N, 3, 3) of
    each observation.
    """
    rank = basis.shape[1]
    blocks = np.zeros((3, rank, 3, rank))
    for i, j in zip(*np.triu_indices(3), strict=True):  # The factorisation reads only the upper triangle.
        blocks[i, :, j] = basis.T @ (basis * precision[:, i, j, None].astype(np.float32))
    matrix = blocks.reshape(3 * rank, -1)
    diagonal = np.diag_indices_from(matrix)
    matrix[diagonal] *= 1 + _DIAGONAL_JITTER
    matrix[diagonal] += 1.0  # The prior.

    weighted = np.einsum("nab,nb->na", precision, observed)
    right_side = (weighted.T.astype(np.float32) @ basis).ravel()
    factor = linalg.cho_factor(matrix, check_finite=False)
    return linalg.cho_solve(factor, right_side).reshape(3, rank).T


def select_inducing_points(points: np.ndarray, density: np.ndarray, count: int) -> np.ndarray:
    """Return up to `count` of the points (N, D) by farthest point sampling, with distances times `density` (N,)."""
    selected: list[int] = []
    distance = np.full(len(points), 1e9)
    while len(selected) < count and distance.max() > 0:
        selected.append(int((distance * density).argmax()))
        distance = np.minimum(distance, row_norms(points - points[selected[-1]]))
    return points[selected]
