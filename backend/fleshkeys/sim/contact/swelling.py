"""Local volume preservation: volume that is lost in one place returns as a swelling of the visible skin around it.

The skin is covered by overlapping windows that form a partition of unity. Each window translates along its mean normal,
by as much as sweeps out its own net loss.
"""

from typing import Any, no_type_check

import numpy as np
from scipy import sparse

from fleshkeys.collision.poisson_disk import poisson_disk_subsample
from fleshkeys.fem.vector_ops import gather
from fleshkeys.geometry.mesh import vertex_areas
from fleshkeys.runtime.cpu_launch import launch_on_cpu
from fleshkeys.runtime.lazy_scipy import cKDTree
from fleshkeys.runtime.per_thread import per_thread
from fleshkeys.runtime.warp_setup import csr_to_warp, to_warp, wp
from fleshkeys.sim import parameters
from fleshkeys.sim.contact.surfaces import ContactSurfaces


@wp.func
@no_type_check
def window_translation(loss: float, volume_gradient: wp.vec3, min_squared_area: float) -> wp.vec3:
    """Return the translation by which a window sweeps out its net loss in mm³. A net gain is left as it is."""
    return volume_gradient * (wp.max(loss, 0.0) / wp.max(wp.length_sq(volume_gradient), min_squared_area))


@wp.kernel
@no_type_check
def _translate_windows(
    row_starts: wp.array[int],
    vertices: wp.array[int],
    areas: wp.array[float],
    freedom: wp.array[float],
    min_squared_areas: wp.array[float],
    elastic_displacement: wp.array[wp.vec3],
    normals: wp.array[wp.vec3],
    translations: wp.array[wp.vec3],
) -> None:
    w = wp.tid()
    loss = float(0.0)
    volume_gradient = wp.vec3(0.0)
    for k in range(row_starts[w], row_starts[w + 1]):
        v = vertices[k]
        area_normal = areas[k] * normals[v]
        loss -= wp.dot(elastic_displacement[v], area_normal)
        volume_gradient += freedom[v] * area_normal
    translations[w] = window_translation(loss, volume_gradient, min_squared_areas[w])


@wp.kernel
@no_type_check
def add_swelling(
    row_starts: wp.array[int],
    windows: wp.array[int],
    weights: wp.array[float],
    translations: wp.array[wp.vec3],
    vertices: wp.array[int],
    x: wp.array[wp.vec3],
) -> None:
    """Move some vertices of x with their windows, by a CSR matrix (V, W) of weights."""
    v = vertices[wp.tid()]
    x[v] = x[v] + gather(windows, weights, translations, row_starts[v], row_starts[v + 1])


class SwellingWindows:
    """W windows of `radius` mm over some `vertices` (N,).

    `area` (V,) is each vertex's at rest, in mm². `freedom` (V,) further limits how much it swells, from 0 to 1.
    """

    def __init__(
        self, surfaces: ContactSurfaces, vertices: np.ndarray, area: np.ndarray, freedom: np.ndarray, radius: float
    ) -> None:
        coordinates = surfaces.coordinates[vertices]
        spacing = radius / parameters.SWELLING_WINDOW_OVERLAP
        centres = coordinates[poisson_disk_subsample(coordinates, spacing, surfaces.symmetry_distance[vertices])]
        near = cKDTree(coordinates).sparse_distance_matrix(cKDTree(centres), radius, output_type="ndarray")
        vertex, window, distance = near["i"], near["j"], near["v"]
        weights = (1 - (distance / radius) ** 2) ** 3
        weights /= np.bincount(vertex, weights)[vertex]
        shape = (len(coordinates), len(centres))
        self.to_vertices = sparse.csr_matrix((weights, (vertex, window)), shape, np.float32)  # (N, W)
        self.to_windows = self.to_vertices.T.tocsr()

        freedom = (surfaces.exposure * surfaces.mobility * freedom)[vertices]
        self.freedom = freedom.astype(np.float32)[:, None]
        window_area = self.to_windows @ area[vertices]
        self.min_squared_area = (parameters.SWELLING_MIN_EXPOSURE * window_area) ** 2 + 1e-9


class ContactSwelling:
    """Lips and lids bulge by the volume that contact displaces, which is measured on the triangles `skin` (T, 3)."""

    def __init__(self, surfaces: ContactSurfaces, skin: np.ndarray, preserve_volume: np.ndarray | float) -> None:
        count = len(surfaces.rest)
        radius = parameters.CONTACT_SWELLING_RADIUS_MM
        distance, _ = cKDTree(surfaces.rest[np.unique(skin)]).query(surfaces.rest, distance_upper_bound=2 * radius)
        vertices = np.flatnonzero((distance < 2 * radius) & (surfaces.exposure > 0))
        area = vertex_areas(surfaces.rest, skin)
        windows = SwellingWindows(surfaces, vertices, area, np.ones(count), radius)
        freedom = np.zeros(count)
        freedom[vertices] = windows.freedom[:, 0]
        to_vertices = sparse.identity(count, format="csc")[:, vertices] @ windows.to_vertices  # (V, W)

        window_areas = sparse.csr_matrix(to_vertices.T @ sparse.diags(area))
        window_areas.eliminate_zeros()
        self._windows = [*csr_to_warp(window_areas), to_warp(freedom, float), to_warp(windows.min_squared_area, float)]
        min_fraction = parameters.MIN_CONTACT_SWELLING_FRACTION
        restored_fraction = min_fraction + (1 - min_fraction) * preserve_volume
        self._to_vertices = csr_to_warp(sparse.csr_matrix(sparse.diags(restored_fraction * freedom) @ to_vertices))

    @per_thread
    def _translations(self) -> Any:
        return wp.empty(len(self._windows[-1]), dtype=wp.vec3, device="cpu")

    def add_bulge(self, elastic_displacement: Any, normals: Any, vertices: Any, x: Any) -> None:
        """Move some `vertices` of x by the bulge for the flesh's displacement under contact. All are Warp arrays."""
        translations = self._translations
        arguments = [*self._windows, elastic_displacement, normals, translations]
        launch_on_cpu(_translate_windows, len(translations), *arguments)
        launch_on_cpu(add_swelling, len(vertices), *self._to_vertices, translations, vertices, x)
