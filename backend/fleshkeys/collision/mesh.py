"""The collision mesh: the triangles that collide, clustered by a k-d tree into small patches, the leaves of the BVH."""

from enum import IntEnum

import numpy as np
from scipy import sparse

from fleshkeys.collision.bvh import BRANCHING_FACTOR
from fleshkeys.collision.parameters import PATCH_NORMAL_WEIGHT_MM
from fleshkeys.fem.simd import LANES
from fleshkeys.geometry.mesh import (
    area_normals,
    component_labels,
    edge_ids,
    index_mask,
    triangle_centroids,
    unit_vectors,
)
from fleshkeys.runtime.warp_setup import to_warp, wp

MAX_PATCH_TRIANGLES = LANES


class CollisionGroup(IntEnum):
    """The body that a triangle belongs to. Only the skin collides with itself."""

    SKIN = 0
    UPPER_TEETH = 1
    LOWER_TEETH = 2
    TONGUE = 3
    EYES = 4


@wp.struct
class Topology:
    """The connectivity that kernels read. A triangle's slot is LANES times its patch, plus its lane there.

    Lists of lists are in CSR form. An array of `lanes` has a bit for each triangle of a patch, and one of `bits` has a
    bit for each of the 32 patches of a node of the BVH.
    """

    corners: wp.array3d[int]  # (P, 3, LANES) spare lanes repeat the last triangle
    owned_edges: wp.array[wp.uint8]  # bit k is set if a slot owns its edge from corner k. Each edge has one owner.
    lanes: wp.array[int]  # those in use
    exempt_lanes: wp.array[int]  # those that do not collide with other groups
    patch_group: wp.array[int]
    patch_at_boundary: wp.array[wp.bool]  # whether it has a boundary or non-manifold edge
    patch_neighbour_starts: wp.array[int]
    patch_neighbours: wp.array[int]  # for each patch: those that share a vertex with it, and itself
    group_bits: wp.array2d[int]  # (nodes, groups) the patches of each group
    exempt_bits: wp.array[int]  # the patches whose triangles are all exempt
    vertices: wp.array[int]  # those that any triangle has
    vertex_corner_starts: wp.array[int]
    vertex_corners: wp.array[int]  # for each vertex: 4 times each of its triangles' slots, plus its corner there


class CollisionMesh:
    """`triangles` (T, 3), each with its `CollisionGroup` in `body` (T,). Both are stored sorted by patch.

    Patches are chosen to be compact in all of the `poses` (V, 3), so those should span the mesh's large motions. If the
    skin is to be tested against itself, its patches must also be `connected`, and are made as flat as they can be.
    """

    def __init__(
        self, triangles: np.ndarray, body: np.ndarray, poses: list[np.ndarray], connected: bool = True
    ) -> None:
        patch = _patch_labels(triangles, body, poses, connected)
        order = np.argsort(patch, kind="stable")
        patch = patch[order]
        self.vertex_count = len(poses[0])
        self.triangles = triangles[order].astype(np.int32)
        self.body = body[order]
        self.patch_count = int(patch[-1]) + 1
        starts = np.searchsorted(patch, np.arange(self.patch_count + 1))
        counts = np.diff(starts)
        self._slot_triangles = starts[:-1, None] + np.minimum(np.arange(LANES), counts[:, None] - 1)  # (P, LANES)
        patch_group = self.body[starts[:-1]]
        owned_edges, at_boundary = _edge_flags(self.triangles)

        slots = LANES * patch + np.arange(len(patch)) - starts[patch]
        corner_vertices = self.triangles.ravel()
        by_vertex = np.argsort(corner_vertices, kind="stable")
        valences = np.bincount(corner_vertices, minlength=self.vertex_count)
        incidence = (np.ones(len(corner_vertices), bool), (np.repeat(patch, 3), corner_vertices))
        patch_vertices = sparse.csr_matrix(incidence, (self.patch_count, self.vertex_count))
        patch_adjacency = patch_vertices @ patch_vertices.T
        group_bits = np.column_stack([_node_bits(patch_group == group) for group in CollisionGroup])

        topology = Topology()
        corners = np.ascontiguousarray(self.triangles[self._slot_triangles].transpose(0, 2, 1))
        topology.corners = wp.array(corners, dtype=int, device="cpu", copy=False)
        topology.owned_edges = to_warp(owned_edges[self._slot_triangles], wp.uint8)
        topology.lanes = to_warp((1 << counts) - 1, int)
        topology.exempt_lanes = to_warp(np.zeros(self.patch_count), int)
        topology.patch_group = to_warp(patch_group, int)
        topology.patch_at_boundary = to_warp(at_boundary[self._slot_triangles].any(axis=1), wp.bool)
        topology.patch_neighbour_starts = to_warp(patch_adjacency.indptr, int)
        topology.patch_neighbours = to_warp(patch_adjacency.indices, int)
        topology.group_bits = wp.array(group_bits, dtype=int, device="cpu")
        topology.exempt_bits = to_warp(np.zeros(len(group_bits)), int)
        topology.vertices = to_warp(np.flatnonzero(valences), int)
        topology.vertex_corner_starts = to_warp(np.r_[0, np.cumsum(valences)], int)
        topology.vertex_corners = to_warp((4 * slots[:, None] + np.arange(3)).ravel()[by_vertex], int)
        self.topology = topology

    def exempt(self, vertices: np.ndarray) -> None:
        """Let the triangles around the vertices of a mask (V,) pass through other groups."""
        exempt_lanes = self.topology.exempt_lanes.numpy()
        is_exempt = vertices[self.triangles].any(axis=1)[self._slot_triangles]
        exempt_lanes |= np.packbits(is_exempt, axis=1, bitorder="little").view("<u2")[:, 0]
        self.topology.exempt_bits.numpy()[:] = _node_bits(exempt_lanes == (1 << LANES) - 1)


def _node_bits(mask: np.ndarray) -> np.ndarray:
    """Pack a mask (P,) of the patches into one 32-bit integer for each of their parents in the BVH."""
    padded = np.pad(mask, (0, -len(mask) % BRANCHING_FACTOR))
    return np.packbits(padded, bitorder="little").view("<i4")


def _edge_flags(triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return for each triangle (T,) a bit for each edge that it owns, and whether it lies at a boundary."""
    first_half_edge, edge = edge_ids(triangles)
    owned_edges = index_mask(first_half_edge, len(edge)).reshape(-1, 3) @ (1, 2, 4)
    triangles_on_edge = np.bincount(edge)[edge].reshape(-1, 3)
    return owned_edges, (triangles_on_edge != 2).any(axis=1)


def _patch_labels(triangles: np.ndarray, groups: np.ndarray, poses: list[np.ndarray], connected: bool) -> np.ndarray:
    """Return each triangle's patch (T,): a leaf of its group's k-d tree over centroids, or a connected part of one."""
    features = np.column_stack([triangle_centroids(pose, triangles) for pose in poses]).astype(np.float32)
    labels = np.zeros(len(triangles), np.int64)
    for group in np.unique(groups):
        rows = np.flatnonzero(groups == group)
        first_label = labels.max() + 1
        if connected and group == CollisionGroup.SKIN:
            normals = PATCH_NORMAL_WEIGHT_MM * unit_vectors(area_normals(poses[0], triangles[rows]))
            leaves = _kd_tree_leaves(np.column_stack([features[rows], normals.astype(np.float32)]))
            labels[rows] = first_label + leaves.astype(np.int64) * len(rows) + _connected_parts(triangles[rows], leaves)
        else:
            labels[rows] = first_label + _kd_tree_leaves(features[rows])
    return np.unique(labels, return_inverse=True)[1]


def _connected_parts(triangles: np.ndarray, leaves: np.ndarray) -> np.ndarray:
    """Return a label (T,) that triangles share if edges join them within one leaf (T,)."""
    first_half_edge, edge = edge_ids(triangles)
    neighbours = np.c_[first_half_edge[edge], np.arange(len(edge))] // 3
    return component_labels(neighbours[leaves[neighbours[:, 0]] == leaves[neighbours[:, 1]]], len(triangles))


def _kd_tree_leaves(features: np.ndarray) -> np.ndarray:
    """Return the k-d tree leaf (N,) of each of the points (N, D). All leaves but the last have MAX_PATCH_TRIANGLES.

    Each level sorts every node along its widest axis, and cuts it at a power of two, as the BVH's nodes are cut.
    """
    count = len(features)
    places = np.arange(count)
    order = places
    node_size = MAX_PATCH_TRIANGLES << max(count // MAX_PATCH_TRIANGLES, 1).bit_length()
    while node_size > MAX_PATCH_TRIANGLES:
        points = features[order]
        lower = np.minimum.reduceat(points, places[::node_size])
        extents = np.maximum.reduceat(points, places[::node_size]) - lower
        node = places // node_size
        axis = extents.argmax(axis=1)[node]
        along = (points[places, axis] - lower[node, axis]) / (2.0 * extents[node, axis] + 1e-9)
        order = order[np.argsort(node + along.astype(float), kind="stable")]
        node_size //= 2
    leaves = np.empty(count, np.int64)
    leaves[order] = places // MAX_PATCH_TRIANGLES
    return leaves
