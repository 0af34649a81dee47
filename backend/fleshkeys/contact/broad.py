"""A broader give, for meshes that are too fine to be parted ring by ring.

`Compliance` reaches over a few edges. Where those are a fraction of a millimetre, an overlap would take dozens of
rounds and leave the skin rough. So the first rounds push on clusters of vertices. A cluster is a few edges wide,
however long those are: the mesh is finest where the artist needed it to be, as in the corners of the lips.
"""

from typing import Any, no_type_check

import numpy as np
from scipy import sparse

from fleshkeys.contact.compliance import Compliance, Push
from fleshkeys.contact.contacts import WIDTH
from fleshkeys.contact.ledger import Entries, enter
from fleshkeys.physics.runtime import on_device, rows_on_device, wp
from fleshkeys.physics.spans import gather
from fleshkeys.rig.samples import cluster_means
from fleshkeys.rig.topology import edges, graph, lengths, used, voxel_labels

SPACING_MM = 1.0
WORTH_IT = 0.6  # the most clusters for each vertex of the skin that moves
RADIUS_MM = 1.3  # of a cluster of typical edges
STRONGEST = 3.0  # a contact within one or two clusters cannot be met by them, and must not try too hard


@wp.kernel
@no_type_check
def _restate(
    fine: Entries, first: int, x: wp.array[wp.vec3], cluster: wp.array[int], shift: wp.array[wp.vec3], broad: Entries
) -> None:
    """The same depth, asked of the clusters' shifts."""
    c = first + wp.tid()
    vertices = fine.vertices[c]
    weights = fine.weights[c]
    floor = fine.floors[c]
    for a in range(WIDTH):
        floor += weights[a] * wp.dot(fine.normals[c], shift[cluster[vertices[a]]] - x[vertices[a]])
        vertices[a] = cluster[vertices[a]]
    enter(broad, vertices, weights, fine.normals[c], floor, wp.min(fine.strongest[c], STRONGEST))


@wp.kernel
@no_type_check
def _spread(
    starts: wp.array[int],
    columns: wp.array[int],
    weights: wp.array[float],
    shift: wp.array[wp.vec3],
    start: wp.array[wp.vec3],
    x: wp.array[wp.vec3],
) -> None:
    v = wp.tid()
    x[v] = start[v] + gather(columns, weights, shift, starts[v], starts[v + 1])


def too_fine(rest: np.ndarray, movable: np.ndarray, probes: np.ndarray) -> bool:
    """Whether the skin that the shapes `probes` (K, V, 3) move is much finer than SPACING_MM."""
    moving = movable & np.any([lengths(probe) > SPACING_MM for probe in probes], axis=0)
    return bool(moving.any() and voxel_labels(rest[moving], SPACING_MM).max() < WORTH_IT * moving.sum())


def ring_clusters(links: np.ndarray, members: np.ndarray, rings: int) -> np.ndarray:
    """Labels (V,) of the `members` (V,), each within `rings` links of its cluster's seed; -1 for the others.

    The seeds are an independent set, found as in "A Simple Parallel Algorithm for the Maximal Independent Set Problem".
    """
    near = (graph(links, len(members)) + sparse.identity(len(members))).tocsr()

    def greatest_around(values: np.ndarray) -> np.ndarray:
        for _ in range(rings):
            values = np.maximum.reduceat(values[near.indices], near.indptr[:-1])
        return values

    rank, seeds = (np.random.default_rng(0).permutation(len(members)) + 1) * members, np.zeros_like(members)
    while rank.any():
        seeds |= (winners := (rank > 0) & (greatest_around(rank) == rank))
        rank = rank * ~greatest_around(winners)
    seed = sparse.csgraph.dijkstra(
        near, indices=np.flatnonzero(seeds), unweighted=True, min_only=True, return_predecessors=True
    )[2]
    return np.where(members, (np.cumsum(seeds) - 1)[np.maximum(seed, 0)], -1)


class BroadCompliance:
    """`neighbours` (V, V) links the vertices along the edges of the skin."""

    def __init__(
        self, rest: np.ndarray, skin: np.ndarray, neighbours: sparse.csr_matrix, movable: np.ndarray, device: str
    ):
        links = edges(skin)
        spans = lengths(rest[links[:, 0]] - rest[links[:, 1]])
        short = (spans < SPACING_MM) & (movable[links[:, 0]] == movable[links[:, 1]])
        rings = int(np.clip(np.rint(RADIUS_MM / np.median(spans[short])), 2, 6)) if short.any() else 2
        cluster = ring_clusters(links[short], used(skin, len(rest)), rings)
        count = int(cluster.max()) + 2  # the last holds all that is not skin
        means = cluster_means(cluster, np.ones(len(rest)))[0]
        triangles = cluster[skin]
        triangles = triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]
        gives = np.r_[means @ movable > 0.5, False]
        self.clusters = Compliance(np.r_[means @ rest, rest[:1]], triangles, gives, device)

        cluster %= count
        spread = sparse.csr_matrix((1.0 * movable, cluster, np.arange(len(rest) + 1)), (len(rest), count))
        blurred = sparse.diags(1.0 * (np.bincount(cluster)[cluster] > 1)) @ neighbours + 2 * sparse.identity(len(rest))
        mean = sparse.diags(movable / (blurred @ np.ones(len(rest)))) @ blurred
        for _ in range(2 * rings):
            spread = mean @ spread
        self.device, self.count, self.cluster = device, count, on_device(cluster, int, device)
        self.spread = rows_on_device(spread, device)

    def solver(self, entries: Any, x: Any) -> "BroadSolver":
        return BroadSolver(self, entries, x)


class BroadSolver:
    """As `GaussSeidel`, through the clusters. The pose must not move between solves but by this."""

    def __init__(self, compliance: BroadCompliance, entries: Any, x: Any) -> None:
        self._compliance, self._entries, self._x, self._start = compliance, entries, x, wp.empty_like(x)
        self._push = Push(compliance.clusters, wp.zeros(compliance.count, dtype=wp.vec3, device=x.device))

    def solve(self, known: int, count: int) -> None:
        compliance, push, x = self._compliance, self._push, self._x
        if not known:
            push.x.zero_()
            push.start()
            wp.copy(self._start, x)
        arguments = [self._entries, known, x, compliance.cluster, push.x, push.ledger.entries]
        wp.launch(_restate, count - known, arguments, device=x.device)
        push.solve()
        wp.launch(_spread, len(x), [*compliance.spread, push.x, self._start, x], device=x.device)
