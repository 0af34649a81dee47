"""The collision mesh: the triangles that collide, clustered by a k-d tree into small patches, the leaves of the BVH."""

from enum import IntEnum

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from fleshkeys.collision.bvh import BRANCHING_FACTOR
from fleshkeys.collision.parameters import PATCH_NORMAL_WEIGHT_MM
from fleshkeys.geometry.mesh import area_normals, component_labels, edge_ids, index_mask, unit_vectors
from fleshkeys.runtime.warp_setup import to_warp, wp

MAX_PATCH_TRIANGLES = BRANCHING_FACTOR
GROUP_SEPARATION_MM = 1e4  # far more than a head, so that the k-d tree splits between collision groups first

# A triangle's flags. Bit k, for k < 3, is set if it owns its edge from corner k to the next. Each edge has one owner.
EXEMPT = wp.constant(8)  # it does not collide with other groups
BOUNDARY = wp.constant(16)  # it has a boundary or non-manifold edge


class CollisionGroup(IntEnum):
    """The body that a triangle belongs to. Only the skin collides with itself."""

    SKIN = 0
    UPPER_TEETH = 1
    LOWER_TEETH = 2
    TONGUE = 3
    EYES = 4


@wp.struct
class Topology:
    """The connectivity that kernels read. Triangles are sorted by patch, and lists of lists are in CSR form."""

    triangles: wp.array[wp.vec3i]
    flags: wp.array[int]
    patch_starts: wp.array[int]  # each patch's first triangle
    patch_group: wp.array[int]
    patch_vertex_starts: wp.array[int]
    patch_vertices: wp.array[int]
    patch_neighbour_starts: wp.array[int]
    patch_neighbours: wp.array[int]  # for each patch: those that share a vertex with it, and itself
    # For each run of 32 patches, which is a node of the BVH: a bit for each patch.
    group_bits: wp.array2d[int]  # (nodes, groups) those of each group
    exempt_bits: wp.array[int]  # those whose triangles are all exempt
    triangle_patch: wp.array[int]
    vertices: wp.array[int]  # those that any triangle has
    vertex_triangle_starts: wp.array[int]
    vertex_triangles: wp.array[int]


class CollisionMesh:
    """`triangles` (T, 3), each with its `CollisionGroup` in `body` (T,). Both are stored sorted by patch.

    Patches are chosen to be compact in all of the `poses` (V, 3), so those should span the mesh's large motions.
    """

    def __init__(self, triangles: np.ndarray, body: np.ndarray, poses: list[np.ndarray]) -> None:
        patch = _patch_labels(triangles, body, poses)
        order = np.argsort(patch, kind="stable")
        patch = patch[order]
        self.vertex_count = len(poses[0])
        self.triangles = triangles[order].astype(np.int32)
        self.body = body[order]
        self.patch_count = int(patch[-1]) + 1
        self._patch_starts = np.searchsorted(patch, np.arange(self.patch_count + 1))
        patch_group = self.body[self._patch_starts[:-1]]

        vertex_triangles = self._vertex_incidence(np.arange(len(patch)))
        vertex_patches = self._vertex_incidence(patch)
        patch_vertices = vertex_patches.T.tocsr()
        patch_adjacency = patch_vertices @ vertex_patches
        group_bits = np.column_stack([_node_bits(patch_group == group) for group in CollisionGroup])

        topology = Topology()
        topology.triangles = to_warp(self.triangles, wp.vec3i)
        topology.flags = to_warp(_edge_flags(self.triangles), int)
        topology.patch_starts = to_warp(self._patch_starts, int)
        topology.patch_group = to_warp(patch_group, int)
        topology.patch_vertex_starts = to_warp(patch_vertices.indptr, int)
        topology.patch_vertices = to_warp(patch_vertices.indices, int)
        topology.patch_neighbour_starts = to_warp(patch_adjacency.indptr, int)
        topology.patch_neighbours = to_warp(patch_adjacency.indices, int)
        topology.group_bits = wp.array(group_bits, dtype=int, device="cpu")
        topology.exempt_bits = to_warp(np.zeros(len(group_bits)), int)
        topology.triangle_patch = to_warp(patch, int)
        topology.vertices = to_warp(np.flatnonzero(np.diff(vertex_triangles.indptr)), int)
        topology.vertex_triangle_starts = to_warp(vertex_triangles.indptr, int)
        topology.vertex_triangles = to_warp(vertex_triangles.indices, int)
        self.topology = topology

    def exempt(self, vertices: np.ndarray) -> None:
        """Let the triangles around the vertices of a mask (V,) pass through other groups."""
        flags = self.topology.flags.numpy()
        flags[vertices[self.triangles].any(axis=1)] |= EXEMPT
        is_patch_exempt = np.minimum.reduceat(flags & EXEMPT, self._patch_starts[:-1]) > 0
        self.topology.exempt_bits.numpy()[:] = _node_bits(is_patch_exempt)

    def _vertex_incidence(self, labels: np.ndarray) -> sparse.csr_matrix:
        """Return the boolean matrix (V, L) of which labels (T,) the triangles around each vertex have."""
        rows = self.triangles.ravel()
        columns = np.repeat(labels, 3)
        return sparse.csr_matrix((np.ones(len(rows), bool), (rows, columns)), (self.vertex_count, labels.max() + 1))


def _node_bits(mask: np.ndarray) -> np.ndarray:
    """Pack a mask (P,) of the patches into one 32-bit integer for each of their parents in the BVH."""
    padded = np.pad(mask, (0, -len(mask) % BRANCHING_FACTOR))
    return np.packbits(padded, bitorder="little").view("<i4")


def _edge_flags(triangles: np.ndarray) -> np.ndarray:
    """Return each triangle's flags (T,) for the edges that it owns, and BOUNDARY."""
    first_half_edge, edge = edge_ids(triangles)
    owned_edges = index_mask(first_half_edge, len(edge)).reshape(-1, 3) @ (1, 2, 4)
    triangles_on_edge = np.bincount(edge)[edge].reshape(-1, 3)
    at_boundary = (triangles_on_edge != 2).any(axis=1)
    return (owned_edges + np.where(at_boundary, BOUNDARY, 0)).astype(np.int32)


def _patch_labels(triangles: np.ndarray, groups: np.ndarray, poses: list[np.ndarray]) -> np.ndarray:
    """Return each triangle's patch (T,): a connected component of a leaf of a k-d tree over centroids and normals."""
    centroids = [pose[triangles].mean(axis=1) for pose in poses]
    normals = PATCH_NORMAL_WEIGHT_MM * unit_vectors(area_normals(poses[0], triangles))
    leaf = _kd_tree_leaves(np.column_stack([*centroids, normals, GROUP_SEPARATION_MM * groups]))

    first_half_edge, edge = edge_ids(triangles)
    neighbours = np.c_[first_half_edge[edge], np.arange(len(edge))] // 3
    in_one_leaf = leaf[neighbours[:, 0]] == leaf[neighbours[:, 1]]
    component = component_labels(neighbours[in_one_leaf], len(triangles))
    cluster = leaf.astype(np.int64) * len(triangles) + component

    # A k-d tree cannot split coincident triangles, so a cluster may still be too large. Cut it into chunks.
    order = np.argsort(cluster, kind="stable")
    rank_in_cluster = np.empty_like(cluster)
    rank_in_cluster[order] = np.arange(len(cluster)) - np.searchsorted(cluster[order], cluster[order])
    chunk = rank_in_cluster // MAX_PATCH_TRIANGLES
    return np.unique(cluster * (chunk.max() + 1) + chunk, return_inverse=True)[1]


def _kd_tree_leaves(features: np.ndarray) -> np.ndarray:
    """Return a label (N,) for the k-d tree leaf of each of the points (N, D). Labels rise in the tree's order."""
    tree = cKDTree(features, leafsize=MAX_PATCH_TRIANGLES)
    leaf = np.zeros(len(features), int)
    stack = [tree.tree]
    while stack:
        node = stack.pop()
        if node.lesser is None:
            leaf[tree.indices[node.start_idx : node.end_idx]] = node.start_idx
        else:
            stack += [node.lesser, node.greater]
    return leaf
