"""The gradient, divergence and cotangent Laplacian of a triangle mesh, for Poisson solves on the skin."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from fleshkeys.fem.linear_solvers.sparse_cholesky import SparseCholesky
from fleshkeys.geometry.mesh import adjacency_matrix, area_normals, row_norms, unique_edges, unit_vectors, vertex_areas
from fleshkeys.retarget import parameters

_MIN_VERTEX_AREA_MM2 = 1e-3  # Keeps a screened system regular at vertices that no triangle uses.
_MIN_SMOOTHING_MM = 0.1


class SurfaceLaplacian:
    """The operators of a mesh with vertices (V, 3) in mm. Slivers are left out of its T `triangles`.

    `matrix` (V, V) is the positive semidefinite Laplacian, and `area` (V,) the lumped mass in mm².
    """

    def __init__(self, vertices: np.ndarray, triangles: np.ndarray) -> None:
        normals = area_normals(vertices, triangles)
        opposite_edges = vertices[np.roll(triangles, 1, axis=1)] - vertices[np.roll(triangles, -1, axis=1)]
        longest_edge = row_norms(opposite_edges).max(axis=1)
        well_shaped = row_norms(normals) > parameters.MIN_TRIANGLE_ASPECT * longest_edge**2 + 1e-9
        self.triangles = triangles[well_shaped]
        self.triangle_area = row_norms(normals[well_shaped])
        self.area = np.maximum(vertex_areas(vertices, triangles), _MIN_VERTEX_AREA_MM2)

        # The gradient (T, 3 corners, 3 axes) of each corner's linear shape function.
        shape_gradients = np.cross(unit_vectors(normals[well_shaped])[:, None], opposite_edges[well_shaped])
        shape_gradients = shape_gradients / (2 * self.triangle_area[:, None, None])
        row_count = 3 * len(self.triangles)
        entries = shape_gradients.transpose(0, 2, 1).ravel()
        columns = np.repeat(self.triangles, 3, axis=0).ravel()
        row_starts = 3 * np.arange(row_count + 1)
        self._gradient = sparse.csr_matrix((entries, columns, row_starts), shape=(row_count, len(vertices)))
        self._divergence = (self._gradient.T @ sparse.diags(np.repeat(self.triangle_area, 3))).tocsr()

        uniform = sparse.csgraph.laplacian(adjacency_matrix(unique_edges(triangles), len(vertices)))
        self.matrix = (self._divergence @ self._gradient + parameters.UNIFORM_LAPLACIAN_WEIGHT * uniform).tocsr()

    def gradients(self, field: np.ndarray) -> np.ndarray:
        """Return the surface gradient (T, D, 3) of a field (V, D)."""
        return (self._gradient @ field).reshape(-1, 3, field.shape[1]).transpose(0, 2, 1)

    def divergence(self, gradients: np.ndarray) -> np.ndarray:
        """Return the right-hand side (V, D) of the Poisson equation for a field with these gradients (T, D, 3)."""
        return self._divergence @ gradients.transpose(0, 2, 1).reshape(-1, gradients.shape[1])

    def factorize_screened(
        self, decay_mm: np.ndarray | float, extra_stiffness: sparse.spmatrix | None = None
    ) -> SparseCholesky:
        """Factorise L + M / decay² + `extra_stiffness` (V, V). The response to a load dies away over `decay_mm`."""
        system = self.matrix + sparse.diags(self.area / decay_mm**2)
        return SparseCholesky(system if extra_stiffness is None else system + extra_stiffness)

    def smoother(self, length_mm: float) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function that smooths a field (V, D) over this length, which may be zero."""
        if length_mm < _MIN_SMOOTHING_MM:
            return lambda field: field
        system = self.factorize_screened(length_mm)
        return lambda field: system.solve(self.area[:, None] / length_mm**2 * field)
