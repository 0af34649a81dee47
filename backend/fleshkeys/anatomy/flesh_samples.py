"""Voxelise the flesh into samples, and link those that hold together. The links decide where the lattice is cut.

Neighbouring samples are linked unless a shape pulls them apart, which separates the lips and the lids with no labels.
Two samples under opposite surfaces of one body of flesh are always linked, so the cheek is solid from the skin to the
lining of the mouth even where the artist moved the two differently.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from fleshkeys.anatomy import parameters as params
from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.skull import Skull, ellipsoid_sdf, orbits_sdf
from fleshkeys.geometry.mesh import (
    longest_edges,
    row_dots,
    row_norms,
    unique_edges,
    unit_vectors,
    vertex_areas,
    vertex_normals,
)
from fleshkeys.geometry.sampling import cluster_means, sample_surface, vertex_clusters
from fleshkeys.runtime.lazy_scipy import cKDTree
from fleshkeys.runtime.threads import run_concurrently

# The region to simulate, as the depth (...,) in mm of points (..., 3) inside it.
Zone = Callable[[Head, np.ndarray], np.ndarray]
# From the skin samples (S, 3) and their normals (S, 3), to the interior samples (I, 3) and their nearest ones (I,).
_InteriorSampler = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

_AXIS_BITS = 10  # of a voxel's key, for each axis
_CLUSTER_BITS = 24


@dataclass(frozen=True, eq=False)
class FleshSamples:
    """P samples: first S on the skin, one for each layer of skin in a voxel, and then one in each interior voxel."""

    points: np.ndarray  # (P, 3)
    skin_weights: sparse.csr_matrix  # (S, V) the skin samples as means of vertices
    area: np.ndarray  # (S,) mm²
    nearest: np.ndarray  # (P,) the nearest skin sample
    links: np.ndarray  # (L, 2) pairs of samples that hold together
    vertex_sample: np.ndarray  # (V,) the skin sample that stands for each vertex, or -1


def face_zone(head: Head, points: np.ndarray) -> np.ndarray:
    """Return the depth (...,) of points (..., 3) inside the flesh that expressions move: the face, back to the ears."""
    before_ears = params.FACE_ZONE_MAX_DEPTH_MM - points[..., 1]
    below_scalp = params.FACE_ZONE_MAX_HEIGHT_MM - points[..., 2]
    return np.minimum.reduce([head_zone(head, points), before_ears, below_scalp])


def head_zone(head: Head, points: np.ndarray) -> np.ndarray:
    """Return the depth (...,) of points (..., 3) inside the flesh that can be touched: the head and the upper neck."""
    return points[..., 2] - (head.chin - params.ZONE_BELOW_CHIN_MM)


def sample_flesh(head: Head, skull: Skull, untangled: np.ndarray, spacing: float, zone: Zone) -> FleshSamples:
    """Sample a head's flesh inside a zone, on voxels of `spacing` mm that have a corner at the origin.

    `untangled` (V, 3) is a pose in which the skin has no self-intersections.
    """
    in_zone = zone(head, head.vertices) > 0
    skin = head.skin[in_zone[head.skin].any(axis=1)]
    sample_interior = partial(_sample_head_interior, head, skull, spacing=spacing, zone=zone)
    return _sample_and_link(head.vertices, skin, head.normals, head.deltas, untangled, spacing, sample_interior)


def sample_solid(vertices: np.ndarray, skin: np.ndarray, spacing: float) -> FleshSamples:
    """Sample a body that is flesh all through. It is cut only where two of its surfaces face each other."""
    no_shapes = np.zeros((0, *vertices.shape))
    normals = vertex_normals(vertices, skin)
    sample_interior = partial(_sample_solid_interior, spacing=spacing)
    return _sample_and_link(vertices, skin, normals, no_shapes, vertices, spacing, sample_interior)


def _sample_and_link(
    vertices: np.ndarray,
    skin: np.ndarray,
    normals: np.ndarray,
    deltas: np.ndarray,
    untangled: np.ndarray,
    spacing: float,
    sample_interior: _InteriorSampler,
) -> FleshSamples:
    """Sample the skin and the interior, and link the neighbours that no shape (K, V, 3) and no air gap separates."""
    skin_weights, area, vertex_sample = _sample_skin(vertices, skin, spacing)
    surface = skin_weights @ vertices
    surface_normals = unit_vectors(skin_weights @ normals)
    interior, interior_nearest = sample_interior(surface, surface_normals)
    points = np.r_[surface, interior]
    nearest = np.r_[np.arange(len(surface)), interior_nearest]

    # Each sample is taken to move as its nearest skin sample does.
    a, b = cKDTree(points).query_pairs(params.LINK_SPACINGS * spacing, output_type="ndarray").T
    skin_a = nearest[a]
    skin_b = nearest[b]
    distance = np.maximum(row_norms(_offsets(points, a, b)), row_norms(_offsets(surface, skin_a, skin_b)))
    limit = np.minimum(params.CUT_STRETCH * distance, params.CUT_MAX_SPACINGS * spacing) + params.CUT_MARGIN_MM
    by_even_shapes, by_odd_shapes = run_concurrently(
        partial(_pulled_apart, deltas[0::2], skin_weights, skin_a, skin_b, limit),
        partial(_pulled_apart, deltas[1::2], skin_weights, skin_a, skin_b, limit),
    )
    pulled_apart = by_even_shapes | by_odd_shapes

    untangled_points = points + (skin_weights @ (untangled - vertices))[nearest]
    a_to_b = unit_vectors(_offsets(untangled_points, a, b))
    a_faces_b = row_dots(a_to_b, surface_normals.take(skin_a, axis=0))
    b_faces_a = -row_dots(a_to_b, surface_normals.take(skin_b, axis=0))
    back_to_back = np.maximum(a_faces_b, b_faces_a) < params.BEHIND_SKIN_COSINE
    face_to_face = np.minimum(a_faces_b, b_faces_a) > params.FACING_COSINE
    volume_links = np.c_[a, b][back_to_back | ~(pulled_apart | face_to_face)]

    skin_links = vertex_sample[unique_edges(skin)]
    lengths = row_norms(_offsets(surface, *skin_links.T))
    skin_links = skin_links[lengths < params.SKIN_LINK_SPACINGS * spacing]
    return FleshSamples(points, skin_weights, area, nearest, np.r_[volume_links, skin_links], vertex_sample)


def _offsets(points: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the vectors (L, 3) between pairs (L,) of the points (P, 3)."""
    return points.take(ends, axis=0) - points.take(starts, axis=0)


def _pulled_apart(
    deltas: np.ndarray, skin_weights: sparse.csr_matrix, a: np.ndarray, b: np.ndarray, limit: np.ndarray
) -> np.ndarray:
    """Return the mask (L,) of the pairs of skin samples a, b (L,) whose relative motion exceeds a limit (L,) in mm."""
    pulled_apart = np.zeros(len(a), bool)
    for delta in deltas:
        motion = (skin_weights @ delta).astype(np.float32)
        moves = row_norms(motion) > params.CUT_MIN_MOTION_MM
        pairs = np.flatnonzero(moves.take(a) | moves.take(b))
        relative = _offsets(motion, a[pairs], b[pairs])
        pulled_apart[pairs[row_dots(relative, relative) > limit[pairs] ** 2]] = True
    return pulled_apart


def _voxel_centres(points: np.ndarray, spacing: float) -> np.ndarray:
    """Return the centres (N, 3) of the voxels that cover the AABB of the points (S, 3)."""
    low = np.floor(points.min(axis=0) / spacing)
    high = np.ceil(points.max(axis=0) / spacing)
    indices = np.indices((high - low).astype(int)).reshape(3, -1).T
    return (indices + low + 0.5) * spacing


def _voxel_keys(points: np.ndarray, spacing: float) -> np.ndarray:
    """Return an integer (N,) that identifies the voxel of each of the points (N, 3)."""
    voxels = np.floor(points / spacing).astype(np.int64) + (1 << (_AXIS_BITS - 1))
    return voxels @ (1 << (2 * _AXIS_BITS), 1 << _AXIS_BITS, 1)


def _sample_skin(
    vertices: np.ndarray, skin: np.ndarray, spacing: float
) -> tuple[sparse.csr_matrix, np.ndarray, np.ndarray]:
    """Sample the skin about once in each voxel: by vertex clustering, with more samples inside coarse triangles.

    Returns the samples as weights (S, V), their areas (S,), and the sample (V,) of each vertex or -1.
    """
    clusters = vertex_clusters(skin, _voxel_keys(vertices, spacing))
    means, area = cluster_means(clusters, vertex_areas(vertices, skin))
    coarse = skin[longest_edges(vertices, skin) > params.COARSE_EDGE_SPACINGS * spacing]
    if not len(coarse):
        return means, area, clusters

    # An extra sample belongs to the cluster of its nearest corner. Each cluster keeps one sample in each voxel.
    extra = sample_surface(vertices, coarse, spacing)[0]
    corners = extra.indices.reshape(-1, 3)
    barycentric = extra.data.reshape(-1, 3)
    extra_cluster = clusters[corners[np.arange(len(corners)), barycentric.argmax(axis=1)]]
    extra_keys = _voxel_keys(extra @ vertices, spacing) << _CLUSTER_BITS | extra_cluster
    cluster_keys = _voxel_keys(means @ vertices, spacing) << _CLUSTER_BITS | np.arange(len(area))
    unique_keys, first = np.unique(extra_keys, return_index=True)
    kept = first[~np.isin(unique_keys, cluster_keys)]

    # A cluster's area is shared equally among its samples.
    sample_cluster = np.r_[np.arange(len(area)), extra_cluster[kept]]
    sample_area = (area / np.bincount(sample_cluster))[sample_cluster]
    return sparse.vstack([means, extra[kept]], "csr"), sample_area, clusters


def _sample_solid_interior(surface: np.ndarray, normals: np.ndarray, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the centres (I, 3) of the voxels behind the skin samples (S, 3), and the nearest sample (I,) to each."""
    points = _voxel_centres(surface, spacing)
    nearest = cKDTree(surface).query(points, workers=-1)[1]
    behind_skin = row_dots(unit_vectors(points - surface[nearest]), normals[nearest]) < params.BEHIND_SKIN_COSINE
    return points[behind_skin], nearest[behind_skin]


def _sample_head_interior(
    head: Head, skull: Skull, surface: np.ndarray, normals: np.ndarray, spacing: float, zone: Zone
) -> tuple[np.ndarray, np.ndarray]:
    """Return the centres (I, 3) of the voxels between skin and bone, and the nearest skin sample (I,) to each."""
    points = _voxel_centres(surface, spacing)
    points = points[zone(head, points) > 0]
    depth = skull.grid.sample(skull.under_skin, points)
    points = points[(depth > -spacing) & (depth < params.FLESH_MAX_DEPTH_MM)]
    points = points[skull.grid.sample(skull.both_bones, points) < 0]
    points = points[orbits_sdf(head, points, params.FLESH_EYEBALL_RADIUS_MM) < 0]

    distance, nearest = cKDTree(surface).query(points, workers=-1)
    behind_skin = row_dots(points - surface[nearest], normals[nearest]) < params.BEHIND_SKIN_COSINE * distance
    is_flesh = behind_skin & (distance < params.FLESH_MAX_DEPTH_MM)
    if not _has_mouth_lining(head):
        is_flesh &= ellipsoid_sdf(points, *params.MOUTH_CAVITY_ELLIPSOID_MM) < 0
    return points[is_flesh], nearest[is_flesh]


def _has_mouth_lining(head: Head) -> bool:
    """Return whether the mesh models the cavity of the mouth."""
    in_mouth = ellipsoid_sdf(head.vertices, *params.MOUTH_LINING_ELLIPSOID_MM) > 0
    lining = head.on_skin & ~head.outer & in_mouth
    return bool(vertex_areas(head.vertices, head.skin)[lining].sum() > params.MOUTH_LINING_MIN_AREA_MM2)
