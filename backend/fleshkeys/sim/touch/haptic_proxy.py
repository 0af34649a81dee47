"""A virtual proxy, as in haptic rendering [Ruspini1997], for a collider that goes deeper than the flesh can yield.

The skin meets a copy of the collider that follows it only as far as it may. So every contact can be met, and nothing is
forced through bone. The proxy bends softly, so that one finger can stop on the forehead while the other hand still
presses the cheek. Its offsets (V, 3) are its vertices less the collider's, in mm.
"""

import numpy as np

from fleshkeys.collision.collider_queries import HEAD_CENTRE_MM, ClosestPoints
from fleshkeys.geometry.mesh import row_dots, row_norms, unit_vectors, voxel_labels
from fleshkeys.runtime.lazy_scipy import cdist, linalg
from fleshkeys.sim.touch.parameters import (
    PROXY_BEND_MM,
    PROXY_BEND_PER_OFFSET,
    PROXY_CONSTRAINT_SPACING_MM,
    PROXY_MAX_CONSTRAINTS,
    PROXY_MAX_OUTWARD_OFFSET_MM,
    PROXY_MAX_SIDEWAYS_OFFSET_MM,
    PROXY_OUTWARD_COSINE,
    PROXY_REGULARISATION,
)

_MAX_NNLS_ITERATIONS = 50 * PROXY_MAX_CONSTRAINTS


def retract_proxy(
    vertices: np.ndarray, offsets: np.ndarray, points: ClosestPoints, directions: np.ndarray, distances: np.ndarray
) -> np.ndarray:
    """Return the smoothest displacement (V, 3) of the proxy's vertices that moves each of N points far enough.

    A point must go at least its distance (N,) along its direction (N, 3). The displacement is a sum of radial kernels,
    whose weights are the multipliers of those inequalities, found by non-negative least squares. The larger the
    `offsets` are already, the wider the kernel is, so that the proxy keeps its shape.
    """
    from scipy.optimize import nnls  # Slow to import, and seldom needed.

    # Keep the most violated constraint of each voxel.
    order = np.argsort(-distances)
    voxels = voxel_labels(points.interpolate(vertices)[order], PROXY_CONSTRAINT_SPACING_MM)
    firsts = np.unique(voxels, return_index=True)[1]
    chosen = order[np.sort(firsts)[:PROXY_MAX_CONSTRAINTS]]
    points = points[chosen]
    directions = directions[chosen]

    corners, columns = np.unique(points.corners.ravel(), return_inverse=True)
    barycentric = np.zeros((len(chosen), len(corners)))
    np.add.at(barycentric, (np.repeat(np.arange(len(chosen)), 3), columns), points.barycentric.ravel())
    width = PROXY_BEND_MM + PROXY_BEND_PER_OFFSET * row_norms(offsets).max()
    kernel = (1 + cdist(vertices, vertices[corners], "sqeuclidean") / width**2) ** -2  # (V, corners)

    compliance = (barycentric @ kernel[corners] @ barycentric.T) * (directions @ directions.T)
    factor = linalg.cholesky(compliance + PROXY_REGULARISATION * np.eye(len(chosen)))
    right_side = linalg.solve_triangular(factor, distances[chosen], trans="T")
    multipliers = nnls(factor, right_side, maxiter=_MAX_NNLS_ITERATIONS)[0]
    return kernel @ (barycentric.T @ (multipliers[:, None] * directions))


def is_proxy_stuck(vertices: np.ndarray, offsets: np.ndarray) -> bool:
    """Return whether the proxy (V, 3) lags too far behind the collider: in front of a bone, or caught on a lip."""
    if not offsets.any():
        return False
    lags = row_norms(offsets)
    outward = unit_vectors(vertices - np.array(HEAD_CENTRE_MM))
    is_outward = row_dots(offsets, outward) > PROXY_OUTWARD_COSINE * lags
    max_lags = np.where(is_outward, PROXY_MAX_OUTWARD_OFFSET_MM, PROXY_MAX_SIDEWAYS_OFFSET_MM)
    return bool((lags > max_lags).any())
