"""Closest points between two skins, in a feature space of position, normal and side of the mouth or eye."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from fleshkeys.geometry.mesh import area_normals, row_dots, row_norms, unit_vectors, vertex_normals
from fleshkeys.geometry.sampling import sample_surface
from fleshkeys.retarget.registration import parameters
from fleshkeys.retarget.registration.contours import Contour
from fleshkeys.retarget.registration.face_prior import face_weights
from fleshkeys.retarget.registration.sides import contour_proximity
from fleshkeys.retarget.registration.surface import Surface
from fleshkeys.runtime.threads import core_count, run_concurrently

_KD_TREE_SLACK = 0.5  # A neighbour may be this much farther than the nearest, relatively.
_CANDIDATE_TRIANGLES = 8
_MIN_TRIANGLE_AREA_MM2 = 1e-6


@dataclass(frozen=True, eq=False)
class PointPairs:
    """N symmetric correspondences: one for each sample of the source, then one for each sample of the target."""

    source_samples: np.ndarray  # (N,) indices
    offsets: np.ndarray  # (N, 3) from the source's sample to the target's, in mm
    normals: np.ndarray  # (N, 3) the mean of their normals
    compatibility: np.ndarray  # (N,) from 0 to 1: 0 if their normals oppose, or if either is on an open boundary
    same_visibility: np.ndarray  # (N,) from 0 to 1: 0 if one is visible and the other is hidden

    def robust_weights(self, scale_mm: float | np.ndarray) -> np.ndarray:
        """Return Geman-McClure weights (N,) times the compatibility. They fall to a quarter at `scale_mm`."""
        point_to_plane = row_dots(self.offsets, self.normals) ** 2
        squared_error = point_to_plane + parameters.POINT_TO_POINT_SHARE * row_norms(self.offsets) ** 2
        return self.compatibility / (1 + squared_error / scale_mm**2) ** 2


def find_point_pairs(source: Surface, source_pose: np.ndarray, target: Surface, normal_mm: float) -> PointPairs:
    """Pair the samples of the source in a pose (Vs, 3) with the target's. See `point_features` for `normal_mm`."""
    source_points = source.samples.weights @ source_pose
    target_points = target.samples.weights @ target.head.vertices
    source_normals = unit_vectors(source.samples.weights @ vertex_normals(source_pose, source.head.skin))
    target_normals = unit_vectors(target.samples.weights @ target.head.normals)
    source_features = point_features(source_points, source_normals, source.samples.side, target.contours, normal_mm)
    target_features = point_features(target_points, target_normals, target.samples.side, target.contours, normal_mm)

    nearest_source, nearest_target = run_concurrently(
        lambda: cKDTree(source_features).query(target_features, eps=_KD_TREE_SLACK)[1],
        lambda: cKDTree(target_features).query(source_features, eps=_KD_TREE_SLACK)[1],
    )
    i = np.r_[np.arange(len(source_points)), nearest_source]
    j = np.r_[nearest_target, np.arange(len(target_points))]

    on_boundary = source.samples.on_boundary[i] | target.samples.on_boundary[j]
    return PointPairs(
        source_samples=i,
        offsets=target_points[j] - source_points[i],
        normals=unit_vectors(source_normals[i] + target_normals[j]),
        compatibility=np.maximum(row_dots(source_normals[i], target_normals[j]), 0) ** 2 * ~on_boundary,
        same_visibility=1 - np.abs(source.samples.visibility[i] - target.samples.visibility[j]),
    )


def point_features(
    points: np.ndarray,
    normals: np.ndarray,
    side: np.ndarray,
    contours: list[Contour],
    normal_mm: float = parameters.NORMAL_FEATURE_MM,
) -> np.ndarray:
    """Return features (N, 7) in mm: the position, the unit normal times `normal_mm`, and the side near a contour."""
    saturated_side = np.clip(parameters.SIDE_FEATURE_GAIN * side, -1, 1)
    proximity = contour_proximity(points, contours, parameters.SIDE_FEATURE_RADIUS_MM)
    return np.c_[points, normal_mm * unit_vectors(normals), parameters.SIDE_FEATURE_MM * saturated_side * proximity]


def closest_surface_points(features: np.ndarray, triangles: np.ndarray, queries: np.ndarray) -> sparse.csr_matrix:
    """Return barycentric weights (N, V) of the points of a mesh whose features are closest to the queries (N, 7).

    features: (V, 7), of the mesh's vertices. Candidate triangles are found in feature space. Each query is projected
    onto its candidates in 3D, and the projection with the closest features is kept.
    """
    vertices = features[:, :3]
    samples = _search_samples(vertices, triangles)
    nearest = cKDTree(samples @ features).query(queries, _CANDIDATE_TRIANGLES, workers=core_count())[1]
    candidates = samples.indices.reshape(-1, 3)[nearest]  # (N, candidates, 3) vertex indices

    corners = vertices[candidates].reshape(-1, 3, 3)
    points = np.repeat(queries[:, :3], _CANDIDATE_TRIANGLES, axis=0)
    barycentric = project_onto_triangles(corners, points).reshape(candidates.shape)
    projected_features = np.einsum("nkc,nkcd->nkd", barycentric, features[candidates])
    best = row_norms(projected_features - queries[:, None]).argmin(axis=1)

    rows = np.arange(len(queries))
    row_starts = 3 * np.arange(len(queries) + 1)
    return sparse.csr_matrix(
        (barycentric[rows, best].ravel(), candidates[rows, best].ravel(), row_starts), (len(queries), len(vertices))
    )


def project_onto_triangles(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the barycentric coordinates (N, 3) of the closest point of each triangle (N, 3, 3) to its point (N, 3)."""
    to_points = points[:, None] - corners
    edges = np.roll(corners, -1, axis=1) - corners
    normals = np.cross(edges[:, 0], edges[:, 1])
    in_plane = np.roll(row_dots(np.cross(edges, to_points), normals[:, None]), -1, axis=1)
    in_plane /= row_dots(normals, normals)[:, None]

    shares = np.clip(row_dots(to_points, edges) / row_dots(edges, edges), 0, 1)
    edge = row_norms(to_points - shares[..., None] * edges).argmin(axis=1)
    share = np.take_along_axis(shares, edge[:, None], axis=1)
    on_edge = (1 - share) * np.eye(3)[edge] + share * np.eye(3)[(edge + 1) % 3]
    return np.where((in_plane >= 0).all(axis=1, keepdims=True), in_plane, on_edge)


def _search_samples(vertices: np.ndarray, triangles: np.ndarray) -> sparse.csr_matrix:
    """Return barycentric weights (S, V) of samples on the triangles that have an area, denser on the face."""
    triangles = triangles[row_norms(area_normals(vertices, triangles)) > _MIN_TRIANGLE_AREA_MM2]
    on_face = face_weights(vertices[triangles].mean(axis=1)) > parameters.MIN_FACE_WEIGHT
    regions = ((on_face, parameters.FACE_SEARCH_SPACING_MM), (~on_face, parameters.HEAD_SEARCH_SPACING_MM))
    samples = [sample_surface(vertices, triangles[mask], spacing)[0] for mask, spacing in regions if mask.any()]
    return sparse.vstack(samples, format="csr")
