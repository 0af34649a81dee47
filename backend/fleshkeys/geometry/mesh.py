"""Connectivity, areas and normals of triangle meshes, which may be open, non-manifold or disconnected."""

import numpy as np
from scipy import sparse

from fleshkeys.runtime.lazy_scipy import csgraph
from fleshkeys.runtime.threads import map_chunks

_TRIANGLES_PER_CHUNK = 65_536  # a usual head is one chunk, and a dense one needs no vast temporary arrays


def half_edges(triangles: np.ndarray) -> np.ndarray:
    """Return the directed edges (3T, 2). Row 3t + k leaves corner k of triangle t."""
    return triangles.take([0, 1, 1, 2, 2, 0], axis=1).reshape(-1, 2)


def edge_ids(triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first half-edge (E,) of each undirected edge, and the undirected edge (3T,) of each half-edge."""
    starts, ends = half_edges(triangles).astype(np.int32, copy=False).T
    low = np.minimum(starts, ends)
    high = np.maximum(starts, ends)
    order = counting_argsort(high)
    order = order.take(counting_argsort(low.take(order)))
    is_first = (np.diff(low.take(order), prepend=-1) != 0) | (np.diff(high.take(order), prepend=-1) != 0)
    edge = np.empty_like(order)
    edge[order] = np.cumsum(is_first) - 1
    return order[is_first], edge


def counting_argsort(labels: np.ndarray) -> np.ndarray:
    """Return the stable order (N,) of labels (N,) that count from zero. Transposing a CSR matrix is a counting sort."""
    count = len(labels)
    shape = (count, int(labels.max(initial=0)) + 1)
    one_in_each_row = sparse.csr_matrix((np.ones(count, bool), labels, np.arange(count + 1)), shape)
    return one_in_each_row.tocsc().indices.astype(np.intp)


def unique_edges(triangles: np.ndarray) -> np.ndarray:
    """Return each undirected edge (E, 2) once."""
    return half_edges(triangles).take(edge_ids(triangles)[0], axis=0)


def boundary_edges(triangles: np.ndarray) -> np.ndarray:
    """Return the half-edges (B, 2) whose edge belongs to only one triangle."""
    edge = edge_ids(triangles)[1]
    return half_edges(triangles)[np.bincount(edge)[edge] == 1]


def adjacency_matrix(pairs: np.ndarray, count: int, weights: np.ndarray | None = None) -> sparse.csr_matrix:
    """Return the symmetric adjacency matrix (count, count) of the pairs (N, 2). The weights (N,) default to one."""
    if weights is None:
        weights = np.ones(len(pairs))
    directed = sparse.coo_matrix((weights, (pairs[:, 0], pairs[:, 1])), shape=(count, count))
    return (directed + directed.T).tocsr()


def component_labels(pairs: np.ndarray, count: int) -> np.ndarray:
    """Return the connected component (count,) of each node of the graph whose edges are the pairs (N, 2)."""
    graph = sparse.coo_matrix((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), shape=(count, count))
    graph.has_canonical_format = True  # duplicate edges do no harm, and merging them takes a sort
    return csgraph.connected_components(graph, directed=False)[1]


def dilate_mask(mask: np.ndarray, neighbours: sparse.csr_matrix, rings: int = 1) -> np.ndarray:
    """Grow a mask (N,) by this many rings of an adjacency matrix (N, N)."""
    for _ in range(rings):
        mask = mask | (neighbours @ mask > 0)
    return mask


def index_mask(indices: np.ndarray, count: int) -> np.ndarray:
    """Return a mask (count,) that is true at the indices, which may have any shape."""
    mask = np.zeros(count, bool)
    mask[indices] = True
    return mask


def scatter_sum(labels: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Sum the rows (N, D) by their labels (N,), into an array (count, D)."""
    return np.stack([np.bincount(labels, column, count) for column in values.T], axis=1)


def row_norms(vectors: np.ndarray) -> np.ndarray:
    """Return the lengths (...,) of vectors (..., D)."""
    return np.sqrt(row_dots(vectors, vectors))


def row_dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the dot products (...,) of two arrays of vectors (..., D)."""
    return np.einsum("...d,...d->...", a, b)


def unit_vectors(vectors: np.ndarray) -> np.ndarray:
    """Normalise vectors (..., D). A zero vector stays zero."""
    return vectors / np.maximum(row_norms(vectors), 1e-30)[..., None]


def smoothstep(values: np.ndarray | float, zero: np.ndarray | float, one: np.ndarray | float) -> np.ndarray:
    """Return the cubic Hermite step that is 0 at `zero` and 1 at `one`. Either bound may be the larger."""
    t = np.clip((values - zero) / (one - zero), 0.0, 1.0)
    return t * t * (3.0 - 2.0 * t)


def inside_aabb(points: np.ndarray, aabb: np.ndarray) -> np.ndarray:
    """Return the mask (...,) of the points (..., 3) strictly between the low and high corners (2, 3) of a box."""
    is_between = (points > aabb[0]) & (points < aabb[1])
    return is_between[..., 0] & is_between[..., 1] & is_between[..., 2]


def area_normals(vertices: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Return each triangle's normal (T, 3), scaled by its area."""
    vertices = np.ascontiguousarray(vertices)

    def normals_of(chunk: slice) -> np.ndarray:
        a, b, c = vertices.take(triangles[chunk].T, axis=0)
        return 0.5 * np.cross(b - a, c - a)

    return np.concatenate(map_chunks(normals_of, len(triangles), _TRIANGLES_PER_CHUNK))


def triangle_areas(vertices: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Return each triangle's area (T,)."""
    return row_norms(area_normals(vertices, triangles))


def triangle_centroids(vertices: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Return each triangle's centroid (T, 3)."""
    a, b, c = vertices.take(triangles.T, axis=0)
    return (a + b + c) / 3


def longest_edges(vertices: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Return the length (T,) of each triangle's longest edge."""
    a, b, c = vertices.take(triangles.T, axis=0)
    return np.maximum(np.maximum(row_norms(a - b), row_norms(b - c)), row_norms(c - a))


def without_collapsed(triangles: np.ndarray) -> np.ndarray:
    """Return the triangles (T', 3) that have three different vertices."""
    return triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]


def vertex_normals(vertices: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Return area-weighted unit normals (V, 3), which are zero where no triangle uses the vertex."""
    corner_normals = np.repeat(area_normals(vertices, triangles), 3, axis=0)
    return unit_vectors(scatter_sum(triangles.ravel(), corner_normals, len(vertices)))


def vertex_areas(vertices: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Return the barycentric (lumped) area (V,) of each vertex: a third of the area of its triangles."""
    corner_areas = np.repeat(triangle_areas(vertices, triangles) / 3, 3)
    return np.bincount(triangles.ravel(), corner_areas, len(vertices))


def voxel_labels(points: np.ndarray, spacing: float) -> np.ndarray:
    """Return labels (N,), counted from zero, that are equal for the points (N, 3) in one voxel of a grid."""
    voxels = np.floor((points - points.min(axis=0)) / spacing).astype(np.int64)
    keys = np.ravel_multi_index(tuple(voxels.T), tuple(voxels.max(axis=0) + 1))
    return np.unique(keys, return_inverse=True)[1]
