"""Where the flesh meets the bones, and how lashes and brows ride on the skin."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.lattice import Lattice
from fleshkeys.anatomy.parts import Part
from fleshkeys.anatomy.skull import Skull
from fleshkeys.rig.samples import cluster_means, surface_samples
from fleshkeys.rig.topology import edges, graph, lengths, ramp, used, vertex_areas

FILM = (1.25, 1.1)  # riders within the second distance from the eye's centre, in its radii, lie on the eyeball
ROOT_PULL = 3.0  # a rider follows the skin nearest to it only where that is this many times nearer than its root


@dataclass(frozen=True, eq=False)
class Attachments:
    """One point (B,) for each cell that touches a bone, and for each bone that it touches."""

    points: np.ndarray  # (B, 3)
    normals: np.ndarray  # (B, 3) of the bone
    area: np.ndarray  # (B,) mm²
    on_jaw: np.ndarray  # (B,) bool
    cell: np.ndarray  # (B,)
    skin_above: sparse.csr_matrix  # (B, V) the skin over each point, as a mean of vertices


def attach(skull: Skull, lattice: Lattice) -> Attachments:
    flesh, spacing = lattice.flesh, lattice.size / 2
    cranium, mandible = (skull.grid.sample(bone, flesh.points) for bone in (skull.cranium, skull.mandible))
    inner = np.arange(len(flesh.points)) >= len(flesh.area)
    touching = np.flatnonzero(inner & (np.maximum(cranium, mandible) > -spacing) & (lattice.sample_cell >= 0))
    keys, group = np.unique(2 * lattice.sample_cell[touching] + (mandible > cranium)[touching], return_inverse=True)
    means, count = cluster_means(group, np.ones(len(group)))
    points = means @ flesh.points[touching]
    normals = skull.grid.normals(np.maximum(skull.cranium, skull.mandible), points)
    above = means @ flesh.on_skin[flesh.nearest[touching]]
    return Attachments(points, normals, count * spacing**2, keys % 2 == 1, keys // 2, above)


def rider_weights(head: Head) -> sparse.csr_matrix:
    """The matrix (V, V) that keeps a correction of the skin and hands it on to whatever rides there."""
    film = film_weights(head)
    return sparse.csr_matrix(sparse.diags(1 - film @ np.ones(film.shape[1])) @ root_weights(head) + film)


def film_weights(head: Head) -> sparse.csr_matrix:
    """Tear lines and shadow strips lie on the eyeball from lid to lid, so they stretch between the two.

    These are their weights (V, V) on the skin. A row adds up to how far that rider is such a film.
    """
    weights, riders = sparse.csr_matrix((len(head.vertices),) * 2), _riders(head)
    area = vertex_areas(head.vertices, head.skin) * head.outer
    for ball in head.eyeballs:
        distance = lengths(head.vertices - ball.centre) / ball.radius
        share, lids = ramp(distance[riders], *FILM), np.flatnonzero((area > 0) & (distance < FILM[0] + 0.1))
        if len(film := np.flatnonzero(share)) and len(lids):
            lids = lids[:: 1 + len(lids) // 1000]
            near = area[lids] / (cdist(head.vertices[riders[film]], head.vertices[lids], "sqeuclidean") + 0.05) ** 2
            near *= near > 0.01 * near.max(axis=1, keepdims=True)
            near *= (share[film] / near.sum(axis=1))[:, None]
            rows, columns = np.nonzero(near)
            weights += sparse.csr_matrix((near[rows, columns], (riders[film[rows]], lids[columns])), weights.shape)
    return weights


def root_weights(head: Head) -> sparse.csr_matrix:
    """(V, V): a lash follows the lid that it grows from, even where its tip is nearer to the brow."""
    count, triangles = len(head.vertices), head.triangles[head.part == Part.RIDER]
    keep = sparse.diags(1.0 * head.on_skin, format="csr")
    riders = _riders(head)
    outer = head.skin[head.outer[head.skin].any(axis=1)]
    if not len(riders) or not len(outer):
        return keep
    skin = surface_samples(head.vertices, outer, 2.0)[0]
    distance, nearest = cKDTree(skin @ head.vertices, balanced_tree=False).query(head.vertices[riders])

    # Shortest paths from one extra vertex, joined to every rider, find the root of each.
    links = edges(triangles)
    spans = lengths(head.vertices[links[:, 0]] - head.vertices[links[:, 1]])
    pairs = np.r_[links, np.c_[riders, np.full(len(riders), count)]]
    paths = graph(pairs, count + 1, np.r_[spans, ROOT_PULL * distance] + 1e-6)
    parent = sparse.csgraph.dijkstra(paths, indices=count, return_predecessors=True)[1]
    root = np.where((parent == count) | (parent < 0), np.arange(count + 1), parent)
    while (root[root] != root).any():
        root = root[root]
    followed = skin[nearest[np.searchsorted(riders, root[riders])]].tocoo()
    return keep + sparse.csr_matrix((followed.data, (riders[followed.row], followed.col)), shape=(count, count))


def _riders(head: Head) -> np.ndarray:
    own, others = (
        used(head.triangles[(head.part == Part.RIDER) == rides], len(head.vertices)) for rides in (True, False)
    )
    return np.flatnonzero(own & ~others)
