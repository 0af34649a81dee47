"""The skin's normals in a pose that is on the device."""

from typing import Any, no_type_check

import numpy as np
from scipy import sparse

from fleshkeys.fem.embedding import Embedding
from fleshkeys.runtime.warp_setup import record_launch, to_warp, wp


@wp.kernel
@no_type_check
def _compute_area_normals(x: wp.array[wp.vec3], triangles: wp.array[wp.vec3i], normals: wp.array[wp.vec3]) -> None:
    corners = triangles[wp.tid()]
    normals[wp.tid()] = 0.5 * wp.cross(x[corners[1]] - x[corners[0]], x[corners[2]] - x[corners[0]])


class AreaNormals:
    """The normals of some `vertices` (U,) of the `triangles` (T, 3), each as long as its share of their area."""

    def __init__(self, triangles: np.ndarray, vertices: np.ndarray, device: str) -> None:
        thirds = np.full(triangles.size, 1 / 3)
        corner_triangles = np.repeat(np.arange(len(triangles)), 3)
        shape = max(triangles.max(initial=0), vertices.max(initial=0)) + 1, len(triangles)
        to_vertices = sparse.csr_matrix((thirds, (triangles.ravel(), corner_triangles)), shape)[vertices]
        self._to_vertices = Embedding(to_vertices, device)
        self._triangles = to_warp(triangles, wp.vec3i, device)

    def record(self, points: Any) -> tuple[list[wp.Launch], Any]:
        """Return the launches that find the normals for a device array of all points, and their array (U,)."""
        count = len(self._triangles)
        of_triangles = wp.empty(count, dtype=wp.vec3, device=points.device)
        gather, normals = self._to_vertices.record(of_triangles)
        return record_launch(_compute_area_normals, count, points, self._triangles, of_triangles) + gather, normals
