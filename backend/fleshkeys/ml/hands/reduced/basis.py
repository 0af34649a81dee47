"""The subspace of the hand network: a displacement at each of a few thousand nodes, spread by moving least squares.

[Wagner2025, Ch. 6, Sec. 3.5] uses principal components, which hold only the places that the training touched. These
functions are local, so they hold a dent anywhere. Distances go along the skin, so one lip does not move the other.
"""

import numpy as np
from scipy import sparse

from fleshkeys.anatomy.flesh_samples import FleshSamples
from fleshkeys.anatomy.head import Head
from fleshkeys.geometry.mesh import adjacency_matrix, row_dots, row_norms, unit_vectors
from fleshkeys.ml.hands.reduced.parameters import (
    BASIS_RADIUS_MM,
    BASIS_RIDGE_MM2,
    BASIS_WIDTH,
    MAX_DETOUR,
    NODE_SPACING_MM,
)
from fleshkeys.runtime.lazy_scipy import csgraph

_NODES_PER_BATCH = 256  # Of shortest paths, which come as dense rows.


def skin_basis(head: Head, flesh: FleshSamples) -> tuple[np.ndarray, sparse.csr_matrix, sparse.csr_matrix]:
    """Return nodes (M,) among the skin's S samples, and the matrices that interpolate them: (S, M), and (V, M)."""
    count = len(flesh.area)
    points = np.r_[flesh.points[:count], head.vertices]
    vertices = np.flatnonzero(flesh.vertex_sample >= 0)
    links = flesh.links[(flesh.links < count).all(axis=1)]
    normals = unit_vectors(flesh.skin_weights @ head.normals)
    links = links[row_dots(normals[links[:, 0]], normals[links[:, 1]]) > 0]  # Not through a lip or an ear.
    edges = np.r_[links, np.c_[count + vertices, flesh.vertex_sample[vertices]]]
    graph = adjacency_matrix(edges, len(points), row_norms(points[edges[:, 0]] - points[edges[:, 1]]) + 1e-6)
    nodes = _poisson_disk_samples(graph[:count, :count])
    rows, columns, paths = _points_near(graph, nodes)
    offsets = points[nodes[columns]] - points[rows]
    distances = np.maximum(row_norms(offsets), paths / MAX_DETOUR)
    weights = _moving_least_squares(rows, offsets, _kernel_weights(rows, distances))
    basis = sparse.csr_matrix((weights, (rows, columns)), shape=(len(points), len(nodes)))
    basis.eliminate_zeros()
    return nodes, basis[:count], basis[count:]


def _poisson_disk_samples(graph: sparse.csr_matrix) -> np.ndarray:
    """Return samples that are NODE_SPACING_MM apart along the edges, and leave none farther than that from them."""
    is_free = np.ones(graph.shape[0], bool)
    chosen = []
    for sample in range(len(is_free)):
        if is_free[sample]:
            chosen.append(sample)
            is_free &= np.isinf(csgraph.dijkstra(graph, indices=sample, limit=NODE_SPACING_MM))
    return np.array(chosen)


def _points_near(graph: sparse.csr_matrix, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the point, the node and the length of the path, for each pair that may be within a node's support."""
    batches = []
    for first in range(0, len(nodes), _NODES_PER_BATCH):
        starts = nodes[first : first + _NODES_PER_BATCH]
        paths = csgraph.dijkstra(graph, indices=starts, limit=MAX_DETOUR * BASIS_RADIUS_MM)
        rows, points = np.nonzero(np.isfinite(paths))
        batches.append((points, first + rows, paths[rows, points]))
    points, columns, lengths = map(np.concatenate, zip(*batches, strict=True))
    return points, columns, lengths


def _kernel_weights(points: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Return each pair's weight. A point's weights add up to 1, and fade out before its node past BASIS_WIDTH."""
    order = np.lexsort((distances, points))
    ranks = np.arange(len(order)) - np.searchsorted(points[order], points[order])
    first_left_out = order[ranks == BASIS_WIDTH]
    radii = np.full(points.max() + 1, BASIS_RADIUS_MM)
    radii[points[first_left_out]] = np.minimum(distances[first_left_out], BASIS_RADIUS_MM)
    weights = np.maximum(1 - (distances / radii[points]) ** 2, 0) ** 3
    return np.asarray(weights / np.maximum(np.bincount(points, weights), 1e-30)[points])


def _moving_least_squares(points: np.ndarray, offsets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the pairs' weights, corrected so that they reproduce linear fields. `offsets` lead to the nodes."""
    sums = sparse.csr_matrix((weights, (points, np.arange(len(points)))))
    means = sums @ offsets
    centred = offsets - means[points]
    covariances = (sums @ (centred[:, :, None] * centred[:, None]).reshape(-1, 9)).reshape(-1, 3, 3)
    slopes = np.linalg.solve(covariances + BASIS_RIDGE_MM2 * np.eye(3), means[..., None])[..., 0]
    return np.asarray(weights * (1 - row_dots(centred, slopes[points])))
