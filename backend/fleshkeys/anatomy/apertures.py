"""Detect apertures, such as the mouth and the eyes, from how the shapes change the distances between skin samples.

Skin stretches only so far. Two samples whose distance changes severalfold lie on the two sides of an aperture.
Nothing here depends on the mesh's units or orientation.
"""

from dataclasses import dataclass

import numpy as np

from fleshkeys.anatomy import parameters as params
from fleshkeys.geometry.mesh import inside_aabb, row_norms, vertex_areas, voxel_labels
from fleshkeys.geometry.sampling import cluster_means, vertex_clusters
from fleshkeys.runtime.lazy_scipy import cKDTree


@dataclass(frozen=True, eq=False)
class Aperture:
    """A weighted set of the pairs of skin samples that span one aperture, or several."""

    pairs: np.ndarray  # (N, 2) indices into a `MovingSkin`
    midpoints: np.ndarray  # (N, 3) at rest
    weights: np.ndarray  # (N,) the product of the two areas and the squared change of distance, in sample spacings

    @staticmethod
    def concatenate(apertures: "list[Aperture]") -> "Aperture":
        return Aperture(
            np.concatenate([np.zeros((0, 2), int), *(aperture.pairs for aperture in apertures)]),
            np.concatenate([np.zeros((0, 3)), *(aperture.midpoints for aperture in apertures)]),
            np.concatenate([np.zeros(0), *(aperture.weights for aperture in apertures)]),
        )

    @property
    def strength(self) -> float:
        """The total weight, which is zero if there are no pairs."""
        return float(self.weights.sum())

    @property
    def centre(self) -> np.ndarray:
        """The weighted mean (3,) of the midpoints."""
        return self.weights @ self.midpoints / self.strength

    def std(self, direction: np.ndarray) -> float:
        """Return the midpoints' standard deviation along a unit vector (3,)."""
        coordinates = (self.midpoints - self.centre) @ direction
        return float(np.sqrt(self.weights @ coordinates**2 / self.strength))

    def quantile(self, direction: np.ndarray, fraction: float) -> float:
        """Return a weighted quantile of the midpoints' offsets from the centre along a unit vector (3,)."""
        coordinates = (self.midpoints - self.centre) @ direction
        order = np.argsort(coordinates)
        return float(np.interp(fraction * self.strength, np.cumsum(self.weights[order]), coordinates[order]))

    def principal_axis(self) -> np.ndarray:
        """Return the midpoints' first principal component (3,): the direction along the aperture."""
        offsets = self.midpoints - self.centre
        covariance = offsets.T @ (offsets * self.weights[:, None])
        return np.linalg.eigh(covariance)[1][:, 2]

    def subset(self, mask: np.ndarray) -> "Aperture":
        """Return the pairs in a mask (N,)."""
        return Aperture(self.pairs[mask], self.midpoints[mask], self.weights[mask])


@dataclass(frozen=True, eq=False)
class MovingSkin:
    """A few thousand evenly spaced samples of the skin that the shapes move."""

    points: np.ndarray  # (S, 3)
    deltas: np.ndarray  # (K, S, 3)
    area: np.ndarray  # (S,) in squared spacings, at most 1
    spacing: float

    def separating_pairs(self) -> list[Aperture]:
        """Return for each shape the pairs that are close at rest and that it pulls apart."""
        radius = params.SEPARATING_SEARCH_SPACINGS * self.spacing
        a, b = cKDTree(self.points).query_pairs(radius, output_type="ndarray").T
        apertures = []
        for delta in self.deltas:
            moves = row_norms(delta) > params.SEPARATING_MIN_MOTION_SPACINGS * self.spacing
            either_moves = moves[a] | moves[b]
            apertures.append(self._spanning(a[either_moves], b[either_moves], self.points, self.points + delta))
        return apertures

    def closing_pairs(self) -> list[Aperture]:
        """Return for each shape the pairs that are apart at rest and that it brings together."""
        radius = params.CLOSING_SEARCH_SPACINGS * self.spacing
        apertures = []
        for delta in self.deltas:
            pose = self.points + delta
            moved = pose[row_norms(delta) > params.CLOSING_MIN_MOTION_SPACINGS * self.spacing]
            low = moved.min(axis=0, initial=np.inf) - radius
            high = moved.max(axis=0, initial=-np.inf) + radius
            nearby = np.flatnonzero(inside_aabb(pose, np.array([low, high])))
            pairs = cKDTree(pose[nearby], balanced_tree=False).query_pairs(radius, output_type="ndarray")
            apertures.append(self._spanning(nearby[pairs[:, 0]], nearby[pairs[:, 1]], pose, self.points))
        return apertures

    def widening_pairs(self, closing: list[Aperture]) -> list[Aperture]:
        """Return for each shape the pairs that it widens, among those that any shape closes.

        These find a mouth that is open at rest, which has no separating pairs.
        """
        a, b = np.unique(Aperture.concatenate(closing).pairs, axis=0).T
        return [self._spanning(a, b, self.points, self.points + delta, min_ratio=1.0) for delta in self.deltas]

    def moved_by(self, shape: int) -> Aperture:
        """Return the samples, each paired with itself, weighted by area and by squared displacement under a shape."""
        pairs = np.arange(len(self.points)).repeat(2).reshape(-1, 2)
        return Aperture(pairs, self.points, self.area * row_norms(self.deltas[shape]) ** 2)

    def _spanning(
        self,
        a: np.ndarray,
        b: np.ndarray,
        closed_pose: np.ndarray,
        open_pose: np.ndarray,
        min_ratio: float = params.APERTURE_DISTANCE_RATIO,
    ) -> Aperture:
        """Return the pairs of samples a, b (N,) that are much farther apart in one pose (S, 3) than in another."""
        closed_distance = row_norms(closed_pose.take(a, axis=0) - closed_pose.take(b, axis=0))
        open_distance = row_norms(open_pose.take(a, axis=0) - open_pose.take(b, axis=0))
        travel = open_distance - closed_distance
        min_travel = params.APERTURE_MIN_TRAVEL_SPACINGS * self.spacing
        spans = (open_distance > min_ratio * closed_distance) & (travel > min_travel)
        a = a[spans]
        b = b[spans]
        weights = self.area[a] * self.area[b] * (travel[spans] / self.spacing) ** 2
        return Aperture(np.c_[a, b], (self.points[a] + self.points[b]) / 2, weights)


def sample_moving_skin(vertices: np.ndarray, skin: np.ndarray, deltas: np.ndarray) -> MovingSkin | None:
    """Sample the skin triangles that the shapes (K, V, 3) move, by vertex clustering, or return None."""
    travel = row_norms(deltas)
    shape_count = (travel > params.MOVING_MIN_TRAVEL * travel.max(axis=1, keepdims=True, initial=0)).sum(axis=0)
    area = vertex_areas(vertices, skin)
    weights = area * shape_count**2
    if not weights.any():
        return None
    distance = row_norms(vertices - np.average(vertices, axis=0, weights=weights))
    rms_radius = float(np.sqrt(np.average(distance**2, weights=weights)))
    spacing = rms_radius / params.SAMPLES_PER_RMS_RADIUS

    in_range = (area > 0) & (distance < params.MOVING_MAX_SPACINGS * spacing)
    selected = in_range & (shape_count > 0)
    static = in_range & (shape_count == 0)
    # An upper lip that no shape moves is still one side of the mouth, so static skin next to moving skin is kept.
    tree = cKDTree(vertices[selected], balanced_tree=False)
    to_moving = tree.query(vertices[static], distance_upper_bound=params.SEPARATING_SEARCH_SPACINGS * spacing)[0]
    selected[static] = np.isfinite(to_moving)
    region = skin[selected[skin].any(axis=1)]
    if not spacing or not len(region):
        return None

    means, sample_area = cluster_means(vertex_clusters(region, voxel_labels(vertices, spacing)), area)
    sample_deltas = np.stack([means @ delta for delta in deltas])
    return MovingSkin(means @ vertices, sample_deltas, np.minimum(sample_area / spacing**2, 1.0), spacing)
