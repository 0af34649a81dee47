"""The gap between two lips or lids as it is seen from the front, while they roll and slide.

A lip that rolls shows another part of itself as its edge. So each rim has a band of skin, whose silhouette is measured.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.rims import RIM_COLUMNS, Rims
from fleshkeys.geometry.mesh import adjacency_matrix, row_norms, unique_edges
from fleshkeys.geometry.sampling import sample_surface
from fleshkeys.retarget import parameters

BAND_POINTS = 24  # Points across a rim, in each column.


@dataclass(frozen=True, eq=False)
class Rim:
    """The edge of one lid or lip, as barycentric weights on the head's vertices."""

    points: sparse.csr_matrix  # (C, V) the silhouette where it was detected
    band: sparse.csr_matrix  # (C * BAND_POINTS, V) the skin that may become the silhouette as the rim rolls

    def widened(self) -> "Rim":
        """Return the rim with each point spread evenly over its band."""
        means = sparse.kron(sparse.identity(RIM_COLUMNS), np.full(BAND_POINTS, 1 / BAND_POINTS))
        return Rim((means @ self.band).tocsr(), self.band)

    def silhouette(self, pose: np.ndarray, z_sign: int) -> np.ndarray:
        """Return the highest (`z_sign` 1) or lowest (-1) point (C, 3) of each column in a pose (V, 3)."""
        band = (self.band @ pose).reshape(RIM_COLUMNS, BAND_POINTS, 3)
        extreme = (z_sign * band[:, :, 2]).argmax(axis=1)
        return band[np.arange(RIM_COLUMNS), extreme]


@dataclass(frozen=True, eq=False)
class Aperture:
    """The opening of an eye or the mouth. Its methods take a pose (V, 3) and return millimetres."""

    upper: Rim
    lower: Rim

    def heights(self, pose: np.ndarray) -> np.ndarray:
        """Return the vertical gap (C,) as seen from the front. It is negative where the rims overlap."""
        upper = self.upper.silhouette(pose, -1)
        lower = self.lower.silhouette(pose, 1)
        x = (upper[:, 0] + lower[:, 0]) / 2
        return _interpolate_z(upper, x) - _interpolate_z(lower, x)

    def width(self, pose: np.ndarray) -> float:
        """Return the distance along X from corner to corner."""
        return float(np.ptp((self.upper.points @ pose + self.lower.points @ pose)[:, 0]) / 2)


def find_eye_apertures(head: Head) -> list[Aperture | None]:
    """Return the left eye and the right; None for one that is closed, or modelled in one surface with its lids."""
    return [_aperture(head, rims, parameters.EYE_BAND_MM) if rims else None for rims in head.openings.eyes]


def find_mouth_aperture(head: Head) -> Aperture | None:
    """Return the mouth, or None if the lips are fused."""
    rims = head.openings.mouth
    return _aperture(head, rims, parameters.MOUTH_BAND_MM) if rims else None


def _interpolate_z(curve: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the height of a curve, whose points (N, 3) are in any order, at each `x`."""
    curve = curve[curve[:, 0].argsort()]
    return np.interp(x, curve[:, 0], curve[:, 2])


def _aperture(head: Head, rims: Rims, band_radius: float) -> Aperture:
    """Lips may touch or intersect, so each one's band is the skin that is nearer to its rim along the surface."""
    edges = unique_edges(head.skin)
    lengths = row_norms(head.vertices[edges[:, 0]] - head.vertices[edges[:, 1]]) + 1e-9
    graph = adjacency_matrix(edges, len(head.vertices), lengths)
    to_upper, to_lower = (
        sparse.csgraph.dijkstra(graph, indices=np.unique(rim.indices), min_only=True)[head.skin].sum(axis=1)
        for rim in (rims.upper, rims.lower)
    )
    upper, lower = rims.evenly_spaced()
    return Aperture(
        _bind_rim(head.vertices, head.skin[to_upper <= to_lower], upper, band_radius),
        _bind_rim(head.vertices, head.skin[to_lower <= to_upper], lower, band_radius),
    )


def _bind_rim(vertices: np.ndarray, skin: np.ndarray, rim: sparse.csr_matrix, band_radius: float) -> Rim:
    """Give each point of a rim (C, V) a band: the skin in its own column, within `band_radius` mm."""
    points = rim @ vertices
    samples = sparse.vstack([rim, _sample_near(vertices, skin, points, band_radius)], "csr")
    positions = samples @ vertices
    bands = []
    for column, point in enumerate(points):
        in_column = np.flatnonzero(np.abs(positions[:, 0] - point[0]) < parameters.RIM_SAMPLE_SPACING_MM / 2)
        band = in_column[row_norms(positions[in_column] - point) < band_radius]
        band = band[np.argsort(positions[band, 1])]
        evenly_spaced = np.linspace(0, len(band) - 1, BAND_POINTS - 1).astype(int)
        bands.append(np.r_[column, band[evenly_spaced]])
    return Rim(rim, samples[np.concatenate(bands)])


def _sample_near(pose: np.ndarray, skin: np.ndarray, points: np.ndarray, radius: float) -> sparse.csr_matrix:
    """Return weights (S, V) of dense samples of the skin within `radius` mm of the points (N, 3), which lie on it."""
    tree = cKDTree(points)
    centroids = pose[skin].mean(axis=1)
    bounding_radii = row_norms(pose[skin] - centroids[:, None]).max(axis=1)
    lower_bounds = tree.query(centroids, distance_upper_bound=radius + bounding_radii.max())[0] - bounding_radii
    nearby_triangles = skin[lower_bounds < radius]
    samples = sample_surface(pose, nearby_triangles, parameters.RIM_SAMPLE_SPACING_MM)[0]
    return samples[np.flatnonzero(tree.query(samples @ pose, distance_upper_bound=radius)[0] < radius)]
