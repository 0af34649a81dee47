"""A fill-reducing elimination order for a sparse matrix: nested dissection [George1973], on any graph.

The nodes at one graph distance from a seed node are a vertex separator: a level set of a breadth-first search. So a few
distance fields, computed once, offer many candidate separators, and the recursion only has to count their nodes.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fleshkeys.runtime.lazy_scipy import csgraph

MAX_LEAF_SIZE = 40  # nodes
SEED_COUNT = 12
BALANCE_EXPONENT = 0.25  # of the smaller side's size, in a separator's score


@dataclass(frozen=True, eq=False)
class Front:
    """A node of the elimination tree: graph nodes that are eliminated together, after the fronts that they separate."""

    nodes: np.ndarray
    children: list[int]  # indices of earlier fronts


def dissect(adjacency: sparse.csr_matrix, grid_coordinates: np.ndarray | None = None) -> list[Front]:
    """Return the fronts of an undirected graph (N, N) in postorder, children first.

    `grid_coordinates` (N, K) are more fields to cut along: integers that differ by at most 1 across any edge.
    """
    if grid_coordinates is None:
        fields = _distance_fields(adjacency, SEED_COUNT)
    else:
        fields = np.c_[_distance_fields(adjacency, SEED_COUNT // 2), grid_coordinates - grid_coordinates.min(axis=0)]
    fronts: list[Front] = []

    def add_fronts(nodes: np.ndarray) -> list[int]:
        """Append the fronts of a subgraph, and return the indices of their roots."""
        children = []
        side = _best_separator(fields[nodes]) if len(nodes) > MAX_LEAF_SIZE else None
        if side is not None:
            children = add_fronts(nodes[side < 0]) + add_fronts(nodes[side > 0])
            nodes = nodes[side == 0]
        if not len(nodes):
            return children
        fronts.append(Front(nodes, children))
        return [len(fronts) - 1]

    add_fronts(np.arange(adjacency.shape[0]))
    return fronts


def _best_separator(fields: np.ndarray) -> np.ndarray | None:
    """Choose the level set, of any of the fields (n, K), that separates the most pairs of nodes for its size.

    Returns each node's side (n,): -1 or 1, and 0 in the separator. Returns None if no level set separates any.
    """
    node_count, field_count = fields.shape
    fields = fields - fields.min(axis=0)
    level_count = int(fields.max()) + 1
    bins = fields + level_count * np.arange(field_count)
    on_level = np.bincount(bins.ravel(), minlength=level_count * field_count).reshape(field_count, level_count)
    below = on_level.cumsum(axis=1) - on_level
    above = node_count - below - on_level
    score = below * above * np.minimum(below, above) ** BALANCE_EXPONENT / (on_level + 1)
    field, level = divmod(int(score.argmax()), level_count)
    if not score[field, level]:
        return None
    return np.sign(fields[:, field] - level)


def _distance_fields(adjacency: sparse.csr_matrix, count: int) -> np.ndarray:
    """Return (N, count + 1): the graph distances to `count` seeds, then a field that separates connected components.

    Each component has its own seeds, by farthest-point sampling. An arbitrary node starts that, and is then dropped.
    """
    component_count, component = csgraph.connected_components(adjacency, directed=False)
    fields = []
    seed_distance = np.zeros(len(component))
    for index in range(count + 1):
        farthest_first = np.lexsort((-seed_distance, component))
        seeds = farthest_first[np.searchsorted(component[farthest_first], np.arange(component_count))]
        distance = csgraph.dijkstra(adjacency, indices=seeds, unweighted=True, min_only=True)
        seed_distance = np.minimum(seed_distance, distance) if index > 1 else distance
        fields.append(distance)
    return np.array([*fields[1:], 2 * component], np.int32).T  # the odd levels are empty separators
