"""Local volume preservation: volume that is lost in one place returns as a swelling of the visible skin around it.

The skin is covered by overlapping windows that form a partition of unity. Each window translates along its mean normal,
by as much as sweeps out its own net loss.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from fleshkeys.collision.poisson_disk import poisson_disk_subsample
from fleshkeys.geometry.mesh import row_dots, vertex_areas
from fleshkeys.sim import parameters
from fleshkeys.sim.contact.surfaces import ContactSurfaces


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

    def window_sums(self, values: np.ndarray) -> np.ndarray:
        """Return the weighted sum (W,) of values (N,) over each window."""
        return self.to_windows @ values

    def displacement(self, lost_volume: np.ndarray, area_normals: np.ndarray) -> np.ndarray:
        """Return the smooth displacement (N, 3) that restores each window's net loss. A net gain is left as it is.

        `lost_volume` (N,) is in mm³ at each vertex. `area_normals` (N, 3) are as long as each vertex's area.
        """
        volume_gradient = self.to_windows @ (self.freedom * area_normals)  # (W, 3) by a window's translation
        squared_area = np.maximum(row_dots(volume_gradient, volume_gradient), self.min_squared_area)
        multiplier = np.maximum(self.window_sums(lost_volume), 0) / squared_area
        translations = (multiplier[:, None] * volume_gradient).astype(np.float32)
        return self.freedom * (self.to_vertices @ translations)


class ContactSwelling:
    """Lips and lids bulge by the volume that contact displaces, which is measured on the triangles `skin` (T, 3)."""

    def __init__(self, surfaces: ContactSurfaces, skin: np.ndarray, preserve_volume: np.ndarray | float) -> None:
        radius = parameters.CONTACT_SWELLING_RADIUS_MM
        distance, _ = cKDTree(surfaces.rest[np.unique(skin)]).query(surfaces.rest, distance_upper_bound=2 * radius)
        self._vertices = np.flatnonzero((distance < 2 * radius) & (surfaces.exposure > 0))
        area = vertex_areas(surfaces.rest, skin)
        self._area = area[self._vertices, None].astype(np.float32)
        self._windows = SwellingWindows(surfaces, self._vertices, area, np.ones(len(area)), radius)
        min_fraction = parameters.MIN_CONTACT_SWELLING_FRACTION
        restored_fraction = min_fraction + (1 - min_fraction) * preserve_volume
        self._restored_fraction = np.broadcast_to(restored_fraction, len(area))[self._vertices, None]

    def displacement(self, elastic_displacement: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Return the bulge (V, 3) for the flesh's displacement (V, 3) under contact, given its normals (V, 3)."""
        area_normals = self._area * normals.take(self._vertices, axis=0)
        lost_volume = -row_dots(elastic_displacement.take(self._vertices, axis=0), area_normals)
        bulge = np.zeros_like(elastic_displacement)
        bulge[self._vertices] = self._restored_fraction * self._windows.displacement(lost_volume, area_normals)
        return bulge
