"""A rig's skin, as the peers simulate it and the measures see it. Lengths are in millimetres."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from benchmarks.speed.jobs.crossings import CrossingSearch
from fleshkeys import load_rig, load_take
from fleshkeys.protocol.pc2 import write_pc2

MM_PER_METRE = 1000.0
WELD_DECIMALS = 3  # of a millimetre
MOVED_MM = 0.5  # a shape that takes a vertex further than this moves it
MIN_SKIN_SHARE = 0.8  # of the welded skin's motion. A piece with less is one of several, split along seams
PARTED_MM = 1.0  # a crossing of the neutral that no shape opens this far is part of the sculpt
START_JAW_OPEN = 0.3  # the pose from which the peers start, as their skin must not cross at first


class Skin:
    """The connected piece of a rig that its shapes move most.

    rest, deltas: (V, 3) and (K, V, 3), of the skin's vertices alone.
    rows: (V,) their indices in the rig.
    originals: for each of the rig's vertices, the first that lies and moves as it does.
    is_moving: (V,) whether any shape moves a vertex.
    """

    def __init__(self, path):
        self.rig = rig = load_rig(path)
        rest = MM_PER_METRE * rig.vertices.astype(float)
        travel = MM_PER_METRE * np.abs(rig.shape_deltas).sum(axis=0)
        keys = np.round(np.hstack([rest, travel]), WELD_DECIMALS)
        _, firsts, groups = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self.originals = firsts[groups.ravel()]

        shape_counts = sum(MM_PER_METRE * np.linalg.norm(delta, axis=1) > MOVED_MM for delta in rig.shape_deltas)
        motion = triangle_areas(rest, rig.triangles) * shape_counts[rig.triangles[:, 0]]
        welded = self.originals[rig.triangles]
        in_piece = _most_moved_piece(rig.triangles, motion)
        in_welded_piece = _most_moved_piece(welded, motion)
        is_split = motion[in_piece].sum() < MIN_SKIN_SHARE * motion[in_welded_piece].sum()
        triangles = welded[in_welded_piece if is_split else in_piece]
        is_proper = (np.diff(np.sort(triangles), axis=1) > 0).all(axis=1)

        self.rows, corners = np.unique(triangles[is_proper], return_inverse=True)
        self.triangles = corners.reshape(-1, 3).astype(np.int32)
        self.rest = rest[self.rows]
        self.deltas = np.float32(MM_PER_METRE) * rig.shape_deltas.take(self.rows, axis=1)
        self.is_moving = shape_counts[self.rows] > 0
        self.adjacency = _adjacency(self.triangles, len(self.rows))
        self.edges = np.column_stack(sparse.triu(self.adjacency, format="csr").nonzero()).astype(np.int32)

    @property
    def start_weights(self):
        return START_JAW_OPEN * (np.array(self.rig.shape_names) == "jawOpen")

    @cached_property
    def search(self):
        return CrossingSearch(self.rest, self.edges, self.triangles)

    @cached_property
    def is_sculpted_crossing(self):
        """The mask (V,) of the vertices in or next to a crossing that belongs to the sculpt, as in an ear."""
        crossings = self.search.find(self.rest)
        widest = np.max([np.linalg.norm(crossings.separations(delta), axis=1) for delta in self.deltas], axis=0)
        is_inside = np.isin(np.arange(len(self.rest)), crossings.vertices[widest < PARTED_MM])
        return is_inside | (self.adjacency @ is_inside > 0)

    def weights(self, take):
        """Read the weights (F, K) of a take's file."""
        return load_take(take).weights_for(self.rig.shape_names)

    def pose(self, weights):
        return self.rest + np.tensordot(weights.astype(np.float32), self.deltas, 1)

    def write_cache(self, path, weights, results):
        """Write the whole rig at each row of `weights`, with its skin and the skin's doubles moved to the `results`."""

        def frame(row, result):
            correction = np.zeros(self.rig.vertices.shape)
            correction[self.rows] = (result - self.pose(row)) / MM_PER_METRE
            return self.rig.pose(row) + correction[self.originals]

        write_pc2(path, map(frame, weights, results))


def triangle_normals(points, triangles):
    """Return normals (T, 3), each twice as long as its triangle's area."""
    a, b, c = points[triangles.T]
    return np.cross(b - a, c - a)


def triangle_areas(points, triangles):
    return np.linalg.norm(triangle_normals(points, triangles), axis=1) / 2


def _adjacency(triangles, count):
    """Return the symmetric matrix that is 1 for each edge."""
    sides = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    directed = sparse.csr_matrix((np.ones(triangles.size), sides), shape=(count, count))
    return (directed + directed.T).sign()


def _most_moved_piece(triangles, motion):
    """Return the mask (T,) of the connected component with the largest sum of `motion` (T,)."""
    _, labels = connected_components(_adjacency(triangles, triangles.max() + 1), directed=False)
    pieces = labels[triangles[:, 0]]
    return pieces == np.bincount(pieces, motion).argmax()
