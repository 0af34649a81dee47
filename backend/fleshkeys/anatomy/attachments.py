"""Where the flesh meets the bones, and how lashes and brows ride on the skin."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.lattice import Lattice
from fleshkeys.anatomy.parts import Part
from fleshkeys.anatomy.skull import Skull
from fleshkeys.rig.samples import cluster_means, surface_samples
from fleshkeys.rig.topology import edges, graph, lengths, used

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
    """The matrix (V, V) that keeps a correction of the skin and hands it on to whatever rides there.

    A lash follows the lid that it grows from, even where its tip is nearer to the brow.
    """
    count, triangles = len(head.vertices), head.triangles[head.part == Part.RIDER]
    keep = sparse.diags(1.0 * head.on_skin, format="csr")
    riders = np.flatnonzero(used(triangles, count) & ~used(head.triangles[head.part != Part.RIDER], count))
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
