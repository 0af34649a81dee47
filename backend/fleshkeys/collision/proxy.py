"""A collision proxy by vertex clustering, and sample points on it, so that contact costs no more on a finer mesh.

Both keep a mesh's mirror symmetry. `across` (V,) is each vertex's signed distance from the symmetry plane.
"""

import numpy as np

from fleshkeys.collision.parameters import LONG_EDGE_SPACINGS, SAMPLE_NORMAL_WEIGHT
from fleshkeys.collision.poisson_disk import poisson_disk_subsample
from fleshkeys.collision.proximity import CollisionSamples
from fleshkeys.geometry.mesh import row_norms, unique_edges, vertex_areas, vertex_normals
from fleshkeys.runtime.lazy_scipy import cKDTree


def decimate_mesh(
    vertices: np.ndarray, triangles: np.ndarray, spacing: float, plane_distance: np.ndarray
) -> np.ndarray:
    """Return coarser triangles (T', 3) over a subset of the same vertices (V, 3), about `spacing` mm apart."""
    used = np.unique(triangles)
    if not len(used):
        return triangles
    features = _vertex_features(vertices, triangles, spacing)[used]
    kept, cluster = _cluster(features, spacing, plane_distance[used])
    representative = np.zeros(len(vertices), int)
    representative[used] = used[kept][cluster]

    coarse = representative[triangles]
    is_degenerate = (coarse == np.roll(coarse, 1, axis=1)).any(axis=1)
    coarse = coarse[~is_degenerate]
    first_copies = np.unique(np.sort(coarse, axis=1), axis=0, return_index=True)[1]
    return coarse[np.sort(first_copies)]


def sample_collision_points(
    vertices: np.ndarray, triangles: np.ndarray, spacing: float, plane_distance: np.ndarray
) -> CollisionSamples:
    """Return samples about `spacing` mm apart: vertices, then midpoints of long edges where those leave gaps."""
    used = np.unique(triangles)
    if not len(used):
        return CollisionSamples(np.zeros((0, 2), int), np.zeros(0))
    edges = unique_edges(triangles)
    edge_lengths = row_norms(vertices[edges[:, 0]] - vertices[edges[:, 1]])
    ends = np.r_[np.c_[used, used], edges[edge_lengths > LONG_EDGE_SPACINGS * spacing]]
    is_midpoint = np.arange(len(ends)) >= len(used)
    features = _vertex_features(vertices, triangles, spacing)[ends].mean(axis=1)
    kept, cluster = _cluster(features, spacing, plane_distance[ends].mean(axis=1), low_priority=is_midpoint)

    # Each vertex divides its area among the candidates that end at it, and each sample takes its cluster's.
    use_counts = np.bincount(ends.ravel(), minlength=len(vertices))
    area_per_use = vertex_areas(vertices, triangles) / np.maximum(use_counts, 1)
    return CollisionSamples(ends[kept], np.bincount(cluster, area_per_use[ends].sum(axis=1)))


def _vertex_features(vertices: np.ndarray, triangles: np.ndarray, spacing: float) -> np.ndarray:
    """Return each vertex's position and scaled normal (V, 6), so that opposite walls fall into different clusters."""
    return np.c_[vertices, SAMPLE_NORMAL_WEIGHT * spacing * vertex_normals(vertices, triangles)]


def _cluster(
    features: np.ndarray, spacing: float, across: np.ndarray, low_priority: np.ndarray | bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices (K,) of a Poisson-disk subset of the points (N, 6), and each point's nearest of those (N,)."""
    kept = poisson_disk_subsample(features, spacing, across, low_priority)
    return kept, cKDTree(features[kept]).query(features)[1]
