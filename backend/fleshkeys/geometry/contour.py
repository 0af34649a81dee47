"""The closed contours that separate two sets of a mesh's vertices, by marching triangles."""

import numpy as np

from fleshkeys.geometry.mesh import adjacency_matrix, edge_ids, half_edges
from fleshkeys.runtime.lazy_scipy import csgraph


def contour_loops(triangles: np.ndarray, is_inside: np.ndarray) -> list[np.ndarray]:
    """Return each contour as the edges (N, 2) that it crosses, in order. Each edge is (outside vertex, inside vertex).

    `is_inside` (V,) must hold on the mesh's boundary, so that every contour is closed.
    """
    inside_corners = is_inside[triangles].sum(axis=1)
    crossed = triangles[(inside_corners == 1) | (inside_corners == 2)]
    if not len(crossed):
        return []
    first, edge = edge_ids(crossed)
    ends = half_edges(crossed)
    is_crossed = is_inside[ends[:, 0]] != is_inside[ends[:, 1]]
    graph = adjacency_matrix(edge[is_crossed].reshape(-1, 2), len(first))
    edges = ends[first]
    edges = np.where(is_inside[edges[:, :1]], edges[:, ::-1], edges)

    labels = csgraph.connected_components(graph, directed=False)[1]
    crossed_edges = np.unique(edge[is_crossed])
    starts = crossed_edges[np.unique(labels[crossed_edges], return_index=True)[1]]
    return [edges[csgraph.depth_first_order(graph, start, return_predecessors=False)] for start in starts]
