"""Tension: how far the surface round each vertex is stretched and compressed, against its rest pose.

The add-on's Geometry Nodes compute the same, in `scene/tension_nodes.py`.
"""

import numpy as np

from fleshkeys.geometry.mesh import row_dots, row_norms, triangle_areas, unit_vectors


class Tension:
    """From each triangle's principal stretches, averaged at the vertices by rest area."""

    def __init__(self, rest: np.ndarray, triangles: np.ndarray) -> None:
        areas = triangle_areas(rest, triangles)
        self._triangles = triangles[areas > 0]
        self._areas = areas[areas > 0]
        self._rest = _flattened(rest, self._triangles)
        self._vertex_count = len(rest)
        self._vertex_areas = self._at_vertices(self._areas)

    def __call__(self, pose: np.ndarray) -> np.ndarray:
        """Return the stretch and the compression (V, 2) of a pose (V, 3), as shares of the length at rest.

        Skin that is 20% longer one way and 10% shorter across has (0.2, 0.1). Both are 0 or more.
        """
        rest_base, rest_offset, rest_height = self._rest
        base, offset, height = _flattened(pose, self._triangles)
        # The deformation gradient is [[along, shear], [0, across]], and these are its singular values.
        along = base / rest_base
        across = height / rest_height
        shear = (offset - along * rest_offset) / rest_height
        mean = np.hypot(along + across, shear) / 2
        spread = np.hypot(along - across, shear) / 2
        strains = np.maximum([mean + spread - 1, 1 - mean + spread], 0)
        sums = np.array([self._at_vertices(self._areas * strain) for strain in strains])
        return np.divide(sums, self._vertex_areas, out=np.zeros_like(sums), where=self._vertex_areas > 0).T

    def _at_vertices(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._triangles.ravel(), values.repeat(3), self._vertex_count)


def _flattened(vertices: np.ndarray, triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lay each triangle in the plane, with corners (0, 0), (base, 0) and (offset, height). Return those, each (T,)."""
    origin, first, second = np.asarray(vertices, float)[triangles.T]
    base = row_norms(first - origin)
    direction = unit_vectors(first - origin)
    offset = row_dots(second - origin, direction)
    return base, offset, row_norms(second - origin - offset[:, None] * direction)
