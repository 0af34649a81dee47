"""Fit a mesh's plane of symmetry by point-to-plane ICP [Chen1992] against its mirror image."""

import numpy as np

from fleshkeys.geometry.mesh import row_dots
from fleshkeys.geometry.parameters import SYMMETRY_ICP_ITERATIONS, SYMMETRY_MAX_POINTS, SYMMETRY_OUTLIER_MM
from fleshkeys.runtime.lazy_scipy import cKDTree


def symmetry_plane_distance(vertices: np.ndarray, normals: np.ndarray, face: np.ndarray) -> np.ndarray:
    """Return each vertex's signed distance (V,) along X from the plane that best mirrors the vertices `face` (N,).

    The vertices (V, 3) are in millimetres. The plane is x = a + b y + c z, and must be near x = 0.
    """
    tree = cKDTree(vertices[face])
    stride = 1 + len(face) // SYMMETRY_MAX_POINTS
    points = vertices[face[::stride]]
    plane = np.zeros(3)  # a, b, c
    iterations = SYMMETRY_ICP_ITERATIONS if len(face) else 0
    for _ in range(iterations):
        normal = np.array((1.0, -plane[1], -plane[2]))
        mirrored = points - 2 * np.outer(points @ normal - plane[0], normal) / (normal @ normal)
        nearest = face[tree.query(mirrored)[1]]
        n = normals[nearest]
        residuals = row_dots(mirrored - vertices[nearest], n)
        jacobian = 2 * np.c_[n[:, 0], n[:, :1] * points[:, 1:] + n[:, 1:] * points[:, :1]]
        weights = 1 / np.hypot(residuals, SYMMETRY_OUTLIER_MM)
        plane -= np.linalg.lstsq(jacobian * weights[:, None], residuals * weights, rcond=1e-6)[0]
    return vertices @ np.array((1.0, -plane[1], -plane[2])) - plane[0]
