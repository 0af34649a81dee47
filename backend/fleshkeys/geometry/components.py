"""Split a welded mesh into manifold components with consistent winding, by connected components of its dual graph."""

import numpy as np

from fleshkeys.geometry.mesh import (
    component_labels,
    counting_argsort,
    edge_ids,
    half_edges,
    row_dots,
    row_norms,
    triangle_areas,
    unit_vectors,
)
from fleshkeys.geometry.parameters import FOLD_DEGREES, STRETCHED_STRAIN, UNSTRETCHED_SCORE
from fleshkeys.runtime.threads import map_chunks

_EDGES_PER_CHUNK = 16_384  # their arrays fit in a core's cache


def manifold_components(
    vertices: np.ndarray, triangles: np.ndarray, split_folds: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return each triangle's component label (T,), and the triangles (T, 3) wound like most of their component.

    Triangles join across edges, not at single vertices. At a non-manifold edge, as where a strip of lashes is welded
    to a lid, the two largest patches are joined and the others end there. With `split_folds`, two triangles that lie
    on top of each other are not joined, so a decal that is welded to the skin along its border stays apart.
    """
    count = len(triangles)
    area = triangle_areas(vertices, triangles)
    edge = edge_ids(triangles)[1]
    is_manifold = np.bincount(edge)[edge] == 2

    twins = _pair_half_edges(edge, priority=np.zeros(len(edge)))
    manifold_twins = twins[is_manifold[twins[:, 0]]]
    if split_folds:
        manifold_twins = _without_folds(vertices, triangles, manifold_twins)
    patch = component_labels(manifold_twins // 3, count)
    patch_area = np.bincount(patch, area)[patch]

    twins = _pair_half_edges(edge, priority=np.repeat(patch_area, 3))
    if split_folds:
        twins = _without_folds(vertices, triangles, twins)
    return component_labels(twins // 3, count), _orient_consistently(triangles, twins, area)


def _without_folds(vertices: np.ndarray, triangles: np.ndarray, twins: np.ndarray) -> np.ndarray:
    """Return the pairs of half-edges (H, 2) whose triangles do not leave their edge in the same direction."""
    start, end = vertices[half_edges(triangles)[twins[:, 0]].T]
    opposite = vertices[np.roll(triangles, 1, axis=1).ravel()[twins.T]]
    one, other = unit_vectors(np.cross(end - start, opposite - start))
    return twins[row_dots(one, other) < np.cos(np.radians(FOLD_DEGREES))]


def _pair_half_edges(edge: np.ndarray, priority: np.ndarray) -> np.ndarray:
    """Return the two half-edges (H, 2) of highest priority (3T,) on each edge (3T,) that has two or more."""
    order = counting_argsort(edge)
    is_crowded = np.bincount(edge)[edge[order]] > 2
    crowded = order[is_crowded]
    order[is_crowded] = crowded[np.lexsort((-priority[crowded], edge[crowded]))]
    starts = np.flatnonzero(np.diff(edge[order], prepend=-1))
    starts = starts[np.diff(starts, append=len(order)) > 1]
    return np.c_[order[starts], order[starts + 1]]


def _orient_consistently(triangles: np.ndarray, twins: np.ndarray, area: np.ndarray) -> np.ndarray:
    """Flip the triangles (T, 3) that disagree with most of the area (T,) that the half-edge pairs (H, 2) join."""
    count = len(triangles)
    a, b = twins.T // 3
    origin = half_edges(triangles)[:, 0]
    disagree = origin[twins[:, 0]] == origin[twins[:, 1]]

    # In this graph, node t is triangle t as given, and node t + count is the same triangle flipped.
    offset = np.where(disagree, count, 0)
    links_from_given = np.c_[a, b + offset]
    links_from_flipped = np.c_[a + count, b + count - offset]
    orientation = component_labels(np.r_[links_from_given, links_from_flipped], 2 * count)

    votes = np.bincount(orientation[:count], area, 2 * count)
    flip = votes[orientation[:count]] < votes[orientation[count:]]
    return np.where(flip[:, None], triangles[:, ::-1], triangles)


def most_stretched_component(
    vertices: np.ndarray, triangles: np.ndarray, component: np.ndarray, deltas: np.ndarray
) -> np.ndarray:
    """Return the mask (T,) of the component in which the shapes (K, V, 3) stretch the most area.

    `component` (T,) holds the labels from `manifold_components`. With no shapes, the largest component is returned.
    """
    a, b = np.ascontiguousarray(triangles.T[:2], np.intp)
    rest_edges = (vertices[a] - vertices[b]).astype(np.float32)
    rest_lengths = row_norms(rest_edges)

    def count_stretching_shapes(edges: slice) -> np.ndarray:
        counts = np.zeros(len(a[edges]), int)
        for delta in deltas:
            lengths = row_norms(rest_edges[edges] + delta.take(a[edges], axis=0) - delta.take(b[edges], axis=0))
            counts += np.abs(lengths - rest_lengths[edges]) > STRETCHED_STRAIN * rest_lengths[edges]
        return counts

    score = UNSTRETCHED_SCORE + np.concatenate(map_chunks(count_stretching_shapes, len(triangles), _EDGES_PER_CHUNK))
    return component == np.bincount(component, triangle_areas(vertices, triangles) * score).argmax()
