"""Signed distance fields (SDFs) on a regular grid. They are positive inside.

A field is built from a Euclidean distance transform, and its isosurface is extracted by surface nets [Gibson1998].
"""

from dataclasses import dataclass

import numpy as np

from fleshkeys.geometry.mesh import row_dots, row_norms, scatter_sum, unit_vectors
from fleshkeys.geometry.parameters import EXACT_BAND_VOXELS, SIGN_FILTER_VOXELS
from fleshkeys.runtime.lazy_scipy import cKDTree, ndimage


@dataclass(frozen=True, eq=False)
class SdfGrid:
    """A regular grid. Its fields are separate arrays (X, Y, Z), with one value for each grid point."""

    origin: np.ndarray  # (3,) the position of grid point (0, 0, 0)
    shape: tuple[int, ...]  # (X, Y, Z)
    spacing: float

    @staticmethod
    def around(points: np.ndarray, spacing: float, margin: float) -> "SdfGrid":
        """Return a grid that covers the AABB of the points (N, 3), grown by a margin."""
        low = np.floor((points.min(axis=0) - margin) / spacing)
        high = np.ceil((points.max(axis=0) + margin) / spacing)
        shape = tuple((high - low + 1).astype(int))
        return SdfGrid(low * spacing, shape, spacing)

    @property
    def points(self) -> np.ndarray:
        """The positions (X, Y, Z, 3) of the grid points."""
        return np.stack(np.broadcast_arrays(*self.coordinates), axis=-1)

    @property
    def coordinates(self) -> tuple[np.ndarray, ...]:
        """The x (X, 1, 1), y (1, Y, 1) and z (1, 1, Z) of the grid points, which broadcast to the grid."""
        axes = (np.arange(count) * self.spacing + start for count, start in zip(self.shape, self.origin, strict=True))
        return np.ix_(*(axis.astype(np.float32) for axis in axes))

    def sample(self, field: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Interpolate a field trilinearly at points (..., 3). Outside the grid it keeps its value at the border."""
        coordinates = np.moveaxis((points - self.origin) / self.spacing, -1, 0)
        return ndimage.map_coordinates(field, coordinates, order=1, mode="nearest")

    def normals(self, field: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return outward unit normals (N, 3) at points (N, 3): the field's negative gradient by central differences."""
        steps = np.eye(3) * self.spacing
        differences = [self.sample(field, points - step) - self.sample(field, points + step) for step in steps]
        return unit_vectors(np.stack(differences, axis=1))

    def signed_distance(self, samples: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the SDF (X, Y, Z) of a surface, and the index (X, Y, Z) of each grid point's nearest sample.

        The surface is given by dense samples (S, 3) and their outward normals (S, 3).
        """
        nearest = self._approximate_nearest_samples(samples)
        samples = samples.astype(np.float32)
        normals = normals.astype(np.float32)
        points = self.points
        in_band = row_norms(points - samples.take(nearest, axis=0)) < EXACT_BAND_VOXELS * self.spacing
        nearest[in_band] = cKDTree(samples, balanced_tree=False).query(points[in_band], workers=-1)[1]

        offsets = points - samples.take(nearest, axis=0)
        distance = row_norms(offsets)
        sign = -np.sign(row_dots(offsets, normals.take(nearest, axis=0)))
        # Far from the surface the offset can be nearly tangent to it, which makes the sign unreliable. The true sign
        # is constant there, so the majority of the neighbours decides.
        is_far = distance > SIGN_FILTER_VOXELS * self.spacing
        sign = np.where(is_far, ndimage.uniform_filter(sign, SIGN_FILTER_VOXELS), sign)
        return np.copysign(distance, sign), nearest

    def _approximate_nearest_samples(self, samples: np.ndarray) -> np.ndarray:
        """Return for each grid point (X, Y, Z) one of the samples (S, 3) in the nearest voxel that holds any."""
        voxel = np.rint((samples - self.origin) / self.spacing).astype(int)
        voxel = np.clip(voxel, 0, np.array(self.shape) - 1)
        sample_in_voxel = np.full(self.shape, -1, np.int32)
        sample_in_voxel[tuple(voxel.T)] = np.arange(len(samples))
        nearest_voxel = ndimage.distance_transform_edt(sample_in_voxel < 0, return_distances=False, return_indices=True)
        return sample_in_voxel[tuple(nearest_voxel)]

    def isosurface(self, field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the vertices (V, 3) and outward triangles (T, 3) of the closed surface where a field is zero.

        Each grid edge on which the sign changes gives a quad between the four cells around it. A cell's vertex is the
        mean of the zero crossings on its edges.
        """
        field = np.pad(field, 1, constant_values=-self.spacing)
        quads = []
        zero_crossings = []
        for axis in range(3):
            step, u, v = np.roll(np.eye(3, dtype=int), -axis, axis=0)
            edge_start = np.argwhere(np.diff(field > 0, axis=axis))
            start_value = field[tuple(edge_start.T)]
            end_value = field[tuple((edge_start + step).T)]
            cells = edge_start[:, None] - [u + v, v, np.zeros(3, int), u]
            quad = np.ravel_multi_index(tuple(cells.T), field.shape).T
            quads.append(np.where((start_value > 0)[:, None], quad, quad[:, ::-1]))
            fraction = start_value / (start_value - end_value)
            zero_crossings.append(edge_start + step * fraction[:, None])
        _, corner, count = np.unique(np.concatenate(quads).ravel(), return_inverse=True, return_counts=True)
        corner_crossings = np.repeat(np.concatenate(zero_crossings), 4, axis=0)
        vertices = scatter_sum(corner, corner_crossings, len(count)) / count[:, None]
        triangles = corner.reshape(-1, 4)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
        return (vertices - 1) * self.spacing + self.origin, triangles.astype(np.int32)
