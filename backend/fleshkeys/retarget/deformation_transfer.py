"""Deformation transfer [Sumner2004]: each triangle of the target takes the deformation gradient of the source's skin.

A target's edge is the source's plus a difference of form, and the copied delta already deforms the first. So only the
difference is deformed here. Resampling blurs the gradients, which would otherwise weaken the motion itself.
"""

import numpy as np
from scipy import sparse

from fleshkeys.geometry.mesh import area_normals, row_norms, smoothstep, unit_vectors
from fleshkeys.retarget import parameters
from fleshkeys.retarget.correspondence import Correspondence
from fleshkeys.retarget.surface_laplacian import SurfaceLaplacian


class DeformationTransfer:
    """The target's Poisson system, factorised once for a pair of heads."""

    def __init__(self, correspondence: Correspondence) -> None:
        source = correspondence.source
        laplacian = correspondence.target_laplacian
        self._correspondence = correspondence
        self._source_laplacian = SurfaceLaplacian(source.vertices, source.skin)
        self._rest_normals = unit_vectors(area_normals(source.vertices, self._source_laplacian.triangles))
        self._to_target_vertices = correspondence.weights @ _vertex_averaging_matrix(self._source_laplacian)
        is_matched = correspondence.matched[laplacian.triangles].all(axis=1)
        self._form_gradients = laplacian.gradients(correspondence.form_offsets) * is_matched[:, None, None]
        self._system = laplacian.factorize_screened(parameters.DEFORMATION_TRANSFER_DECAY_MM)

    def correction(self, source_delta: np.ndarray, copied: np.ndarray) -> np.ndarray:
        """Return what the target's form adds to the copy (Vt, 3) of a delta (Vs, 3). Still skin stays still."""
        correspondence = self._correspondence
        laplacian = correspondence.target_laplacian
        at_vertices = self._to_target_vertices @ self._displacement_gradients(source_delta).reshape(-1, 9)
        gradients = correspondence.rotate_gradients(at_vertices[laplacian.triangles].mean(axis=1).reshape(-1, 3, 3))
        is_moving = smoothstep(row_norms(copied), *parameters.ACTIVE_MOTION_MM)[:, None]
        return is_moving * self._system.solve(laplacian.divergence(gradients @ self._form_gradients))

    def _displacement_gradients(self, source_delta: np.ndarray) -> np.ndarray:
        """Return F - I (T, 3, 3) for the source's triangles. F takes each rest normal to the deformed one."""
        pose = self._correspondence.source.vertices + source_delta
        normal_change = unit_vectors(area_normals(pose, self._source_laplacian.triangles)) - self._rest_normals
        return self._source_laplacian.gradients(source_delta) + normal_change[:, :, None] * self._rest_normals[:, None]


def _vertex_averaging_matrix(laplacian: SurfaceLaplacian) -> sparse.csr_matrix:
    """Return the matrix (V, T) that gives each vertex the area-weighted mean of the triangles around it."""
    triangle_count = len(laplacian.triangles)
    rows = laplacian.triangles.ravel()
    columns = np.repeat(np.arange(triangle_count), 3)
    areas = sparse.csr_matrix(
        (laplacian.triangle_area[columns], (rows, columns)), (len(laplacian.area), triangle_count)
    )
    return sparse.diags(1 / np.maximum(areas @ np.ones(triangle_count), 1e-9)) @ areas
