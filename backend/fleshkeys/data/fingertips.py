"""Find hands and their fingertips from a mesh alone, by the persistent maxima of geodesic distance.

A digit is a slender tube that ends in a local maximum of geodesic distance. Maxima are ranked by topological
persistence [Edelsbrunner2002]. A hand is three or four digits whose roots stand in a row, and one more, the thumb,
set apart from them.

Geodesic distances hardly change as the joints bend, so the pose does not matter. Neither do units, orientation,
winding, holes or split seams. The digits of one hand must be joined by its palm, and not to each other.
"""

from dataclasses import dataclass

import numpy as np

from fleshkeys.data import parameters as params
from fleshkeys.geometry.mesh import (
    adjacency_matrix,
    component_labels,
    row_norms,
    scatter_sum,
    triangle_areas,
    unique_edges,
    voxel_labels,
)
from fleshkeys.geometry.sampling import vertex_clusters
from fleshkeys.runtime.lazy_scipy import csgraph

FINGERS = 5  # of a hand, with the thumb
_MIN_DIGITS = 4  # a cartoon hand has three fingers and a thumb


@dataclass(frozen=True, eq=False)
class _Digit:
    tip: int  # a node of its piece
    root: np.ndarray  # (3,) the centre of the cross-section where it meets the palm
    radius: float


def find_fingertips(vertices: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Return the vertex (H, 5) int32 at the tip of each digit of each hand, from the thumb to the little finger.

    A hand of four digits has -1 for the little finger. A mesh with no hand gives no rows.
    """
    node_vertex, points, edges = _edge_graph(np.asarray(vertices, float), np.asarray(triangles).reshape(-1, 3))
    piece = component_labels(edges, len(points)) if len(edges) else np.zeros(0, int)
    sizes = np.bincount(piece)
    largest = np.argsort(-sizes, kind="stable")[: params.HAND_MAX_PIECES]
    fingertips = []
    for label in np.sort(largest[sizes[largest] >= params.HAND_MIN_VERTICES]):
        nodes, local_edges = np.unique(edges[piece[edges[:, 0]] == label], return_inverse=True)
        digits = _find_digits(points[nodes], local_edges.reshape(-1, 2))
        for hand in _group_into_hands(digits):
            tips = np.full(FINGERS, -1)
            tips[: len(hand)] = [node_vertex[nodes[digit.tip]] for digit in hand]
            fingertips.append(tips)
    return np.array(fingertips, np.int32).reshape(-1, FINGERS)


def _edge_graph(vertices: np.ndarray, triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weld the mesh, decimate it if it is dense, and return the graph of its edges.

    Returns each node's original vertex (N,), the nodes' positions (N, 3) and the edges (E, 2).
    """
    node_vertex = np.flatnonzero(np.bincount(triangles.ravel(), minlength=len(vertices)))
    size = np.ptp(vertices[node_vertex], axis=0).max() if len(node_vertex) else 0.0
    if not size:
        return node_vertex[:0], vertices[:0], np.zeros((0, 2), int)

    weld_distance = params.WELD_DISTANCE * size
    triangles = np.searchsorted(node_vertex, triangles)
    node_vertex, triangles = _merge_nodes(node_vertex, triangles, voxel_labels(vertices[node_vertex], weld_distance))
    if len(node_vertex) > params.HAND_MAX_VERTICES and len(triangles):
        area = triangle_areas(vertices[node_vertex], triangles).sum()
        spacing = np.sqrt(params.HAND_CLUSTER_AREA_FACTOR * area / params.HAND_MAX_VERTICES)
        clusters = vertex_clusters(triangles, voxel_labels(vertices[node_vertex], max(spacing, weld_distance)))
        node_vertex, triangles = _merge_nodes(node_vertex, triangles, np.unique(clusters, return_inverse=True)[1])
    edges = unique_edges(triangles)
    return node_vertex, vertices[node_vertex], edges[edges[:, 0] != edges[:, 1]]


def _merge_nodes(node_vertex: np.ndarray, triangles: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Merge the nodes (N,) that have the same label (N,), and drop the triangles that shrink to a point."""
    first = np.unique(labels, return_index=True)[1]
    triangles = labels[triangles]
    return node_vertex[first], triangles[(triangles != triangles[:, :1]).any(axis=1)]


def _find_digits(points: np.ndarray, edges: np.ndarray) -> list[_Digit]:
    """Return the digits of one connected piece, given its nodes (N, 3) and edges (E, 2)."""
    graph = adjacency_matrix(edges, len(points), row_norms(points[edges[:, 0]] - points[edges[:, 1]]))
    extremity = int(csgraph.dijkstra(graph, indices=0).argmax())
    height = csgraph.dijkstra(graph, indices=extremity)
    peaks = [extremity, *_persistent_maxima(height, edges)]
    if len(peaks) < _MIN_DIGITS:
        return []
    levels = height.max() * np.geomspace(*params.DIGIT_ISOLINES)
    digits = [_fit_digit(points, edges, csgraph.dijkstra(graph, indices=peak), levels) for peak in peaks]
    return [digit for digit in digits if digit]


def _persistent_maxima(height: np.ndarray, edges: np.ndarray) -> list[int]:
    """Return the nodes at the most persistent maxima of a function (N,) on a graph (E, 2), most persistent first.

    A maximum's persistence is its height above the saddle that joins it to a higher one.
    """
    order = np.argsort(height, kind="stable")
    ranked_edges = np.sort(np.argsort(order)[edges], axis=1)  # from here on a node is named by its rank

    # Follow the steepest ascent from each node to its maximum. Saddles lie on the edges between two basins.
    basin = np.arange(len(height))
    np.maximum.at(basin, ranked_edges[:, 0], ranked_edges[:, 1])
    while (basin[basin] != basin).any():
        basin = basin[basin]
    saddle_edges = ranked_edges[basin[ranked_edges[:, 0]] != basin[ranked_edges[:, 1]]]
    saddle_edges = saddle_edges[np.argsort(-saddle_edges[:, 0])]

    # Merge the basins by union-find, from the highest saddle down.
    parent: dict[int, int] = {}

    def find_root(peak: int) -> int:
        while peak in parent:
            parent[peak] = parent.get(parent[peak], parent[peak])
            peak = parent[peak]
        return peak

    persistence = {int(order[-1]): height.max()}
    for saddle, (a, b) in zip(saddle_edges[:, 0].tolist(), basin[saddle_edges].tolist(), strict=True):
        lower, higher = sorted((find_root(a), find_root(b)))
        if lower != higher:
            parent[lower] = higher
            persistence[int(order[lower])] = height[order[lower]] - height[order[saddle]]
    peaks = sorted(persistence, key=lambda peak: -persistence[peak])[: params.HAND_MAX_PEAKS]
    return [peak for peak in peaks if persistence[peak] > params.DIGIT_MIN_PERSISTENCE * height.max()]


def _fit_digit(points: np.ndarray, edges: np.ndarray, distance: np.ndarray, levels: np.ndarray) -> _Digit | None:
    """Return the digit that ends where the geodesic `distance` (N,) is zero.

    Its cross-sections are measured at the distances `levels` (L,). Returns None unless it is slender and then widens.
    """
    centres, radii = _measure_isolines(points, edges, distance, levels)
    slenderness = levels / np.where(radii > 0, radii, np.inf)
    running_max = np.maximum.accumulate(slenderness)
    was_slender = running_max > params.DIGIT_MIN_SLENDERNESS
    in_palm = was_slender & (slenderness < params.DIGIT_ROOT_SLENDERNESS * running_max) & (radii > 0)
    if not in_palm.any():
        return None
    root = int(slenderness[: in_palm.argmax()].argmax())
    radius = float(radii[np.searchsorted(levels, params.DIGIT_RADIUS_AT * levels[root])])

    near_peak = np.flatnonzero(distance < params.DIGIT_TIP_RADII * radius)
    if not len(near_peak):
        return None
    axis_levels = np.searchsorted(levels, radius * np.array(params.DIGIT_AXIS_RADII)).clip(max=root)
    distal, proximal = centres[axis_levels]
    tip = near_peak[(points[near_peak] @ (distal - proximal)).argmax()]
    return _Digit(int(tip), centres[root], radius)


def _measure_isolines(
    points: np.ndarray, edges: np.ndarray, distance: np.ndarray, levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the centre (L, 3) and mean radius (L,) of the isoline of `distance` (N,) at each of the levels (L,)."""
    first_level, end_level = np.sort(np.searchsorted(levels, distance)[edges], axis=1).T
    levels_on_edge = end_level - first_level
    a, b = np.repeat(edges, levels_on_edge, axis=0).T
    level = np.arange(len(a)) + np.repeat(end_level - levels_on_edge.cumsum(), levels_on_edge)
    fraction = (levels[level] - distance[a]) / (distance[b] - distance[a])
    isoline_points = points[a] + fraction[:, None] * (points[b] - points[a])
    count = np.bincount(level, minlength=len(levels)).clip(1)
    centres = scatter_sum(level, isoline_points, len(levels)) / count[:, None]
    radii = np.bincount(level, row_norms(isoline_points - centres[level]), len(levels)) / count
    return centres, radii


def _group_into_hands(digits: list[_Digit]) -> list[list[_Digit]]:
    """Return each row of fingers that has a thumb beside it, in order from the thumb to the little finger."""
    if len(digits) < _MIN_DIGITS:
        return []
    roots = np.array([digit.root for digit in digits])
    radii = np.array([digit.radius for digit in digits])
    distances = row_norms(roots[:, None] - roots)
    not_much_thicker = radii[:, None] < params.DIGIT_MAX_RADIUS_RATIO * radii
    similar = not_much_thicker & not_much_thicker.T
    adjacent = distances < params.FINGER_SPACING_RADII * (radii[:, None] + radii) / 2
    row = component_labels(np.argwhere(similar & adjacent), len(digits))
    row_sizes = np.bincount(row)
    is_single = row_sizes[row] == 1

    hands = []
    for label in np.flatnonzero((row_sizes >= _MIN_DIGITS - 1) & (row_sizes < FINGERS)):
        fingers = np.flatnonzero(row == label)
        to_row = np.where(is_single & similar[fingers].any(axis=0), distances[fingers].min(axis=0), np.inf)
        in_range = (to_row < params.THUMB_SPACING_RADII * radii[fingers].mean()).sum()
        singles = np.argsort(to_row)[: min(in_range, FINGERS - len(fingers))]
        if not len(singles):
            continue
        # Two digits beside a row of three are the thumb and a curled little finger, which is the thinner.
        thumb = singles[radii[singles].argmax()]
        fingers = np.r_[fingers, singles[singles != thumb]]

        farthest_pair = divmod(distances[np.ix_(fingers, fingers)].argmax(), len(fingers))
        outer_fingers = fingers[list(farthest_pair)]
        index, little = outer_fingers[np.argsort(distances[thumb, outer_fingers])]
        fingers = fingers[np.argsort(distances[index, fingers])]
        path_length = distances[fingers[:-1], fingers[1:]].sum()
        if distances[index, little] > params.FINGER_ROW_STRAIGHTNESS * path_length:
            hands.append([digits[digit] for digit in (thumb, *fingers)])
    return hands
