"""The triangles that collide, grouped into small patches so that flat skin can be passed over wholesale.

A connected piece of surface whose normals all lie in one narrow cone cannot cross itself. See "Efficient
Self-Collision Detection on Smoothly Discretized Surface Animations Using Geometrical Shape Regularity".
"""

from typing import no_type_check

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from fleshkeys.contact.boxes import BRANCHES
from fleshkeys.physics.runtime import on_device, wp
from fleshkeys.rig.topology import area_normals, components, edge_ids, edges, graph, unit, used

PATCH_TRIANGLES = BRANCHES

# Bits of a triangle's flags. The lowest three say which of its sides it answers for: each edge has one owner.
HARD = wp.constant(8)  # teeth or gums
ROOTED = wp.constant(16)  # skin that the artist sank into teeth or gums, and that may go on crossing them
RIM = wp.constant(32)  # at the open border of a sheet


@wp.struct
class Mesh:
    """What the kernels read. Triangles are sorted by patch; lists of lists are stored as starts and items."""

    triangles: wp.array[wp.vec3i]
    flags: wp.array[int]
    patch_starts: wp.array[int]
    touching_starts: wp.array[int]  # for each patch, those that share a vertex with it
    touching: wp.array[int]
    fan_starts: wp.array[int]  # for each vertex, its triangles
    fans: wp.array[int]
    movable: wp.array[wp.bool]  # for each vertex: skin that is not welded to anything hard
    excused: wp.array[wp.bool]  # its crossings are the artist's


@wp.func
@no_type_check
def triangle_normal(x: wp.array[wp.vec3], t: wp.vec3i) -> wp.vec3:
    """Twice the area, along the normal."""
    return wp.cross(x[t[1]] - x[t[0]], x[t[2]] - x[t[0]])


@wp.func
@no_type_check
def vertex_normal(mesh: Mesh, x: wp.array[wp.vec3], vertex: int) -> wp.vec3:
    total = wp.vec3(0.0)
    for k in range(mesh.fan_starts[vertex], mesh.fan_starts[vertex + 1]):
        total += triangle_normal(x, mesh.triangles[mesh.fans[k]])
    return wp.normalize(total)


@wp.func
@no_type_check
def blend(x: wp.array[wp.vec3], t: wp.vec3i, weights: wp.vec3) -> wp.vec3:
    return weights[0] * x[t[0]] + weights[1] * x[t[1]] + weights[2] * x[t[2]]


@wp.func
@no_type_check
def pierce(p: wp.vec3, d: wp.vec3, a: wp.vec3, b: wp.vec3, c: wp.vec3) -> wp.vec4:
    """Where the segment p + s d passes through the triangle: its three weights, then s. If it does not, s is -1."""
    a, b, c = a - p, b - p, c - p
    n = wp.cross(b - a, c - a)
    start, along = wp.dot(n, a), wp.dot(n, d)
    if start * (start - along) < 0.0:
        u, v, w = wp.dot(d, wp.cross(b, c)), wp.dot(d, wp.cross(c, a)), wp.dot(d, wp.cross(a, b))
        if u * v >= 0.0 and v * w >= 0.0 and w * u >= 0.0 and u + v + w != 0.0:
            return wp.vec4(u / (u + v + w), v / (u + v + w), w / (u + v + w), start / along)
    return wp.vec4(-1.0)


class Surface:
    """Skin and hard triangles over V vertices. `poses` are a few typical ones (V, 3): patches stay whole in them."""

    def __init__(self, skin: np.ndarray, hard: np.ndarray, poses: list[np.ndarray], device: str = "cpu") -> None:
        self.device, self.count = device, (count := len(poses[0]))
        self.movable, self._excused = used(skin, count) & ~used(hard, count), np.zeros(count, bool)
        triangles = np.r_[skin, hard]
        is_hard = np.arange(len(triangles)) >= len(skin)
        patch = _patches(triangles, is_hard, poses)
        order = np.argsort(patch, kind="stable")
        self.triangles, self.hard, patch = triangles[order].astype(np.int32), is_hard[order], patch[order]
        self.patch_count = int(patch[-1]) + 1
        self.neighbours = graph(edges(self.triangles[~self.hard]), count)

        first, edge = edge_ids(self.triangles)
        owned = used(first, len(edge)).reshape(-1, 3) @ (1, 2, 4)
        rim = (np.bincount(edge)[edge] != 2).reshape(-1, 3).any(axis=1)
        self._flags = (owned + HARD * self.hard + RIM * rim).astype(np.int32)
        corners = np.ones(self.triangles.size, bool), (self.triangles.ravel(), np.repeat(np.arange(len(patch)), 3))
        fans = sparse.csr_matrix(corners, shape=(count, len(patch)))
        members = sparse.csr_matrix((corners[0], (corners[1][0], np.repeat(patch, 3))), (count, self.patch_count))
        touching = (members.T @ members).tocsr()

        self.mesh = mesh = Mesh()
        mesh.triangles, mesh.flags = on_device(self.triangles, wp.vec3i, device), on_device(self._flags, int, device)
        mesh.movable, mesh.excused = (on_device(mask, wp.bool, device) for mask in (self.movable, self._excused))
        starts = np.searchsorted(patch, np.arange(self.patch_count + 1))
        mesh.patch_starts, mesh.touching_starts, mesh.touching, mesh.fan_starts, mesh.fans = (
            on_device(items, int, device)
            for items in (starts, touching.indptr, touching.indices, fans.indptr, fans.indices)
        )

    def excuse(self, vertices: np.ndarray) -> None:
        """Pass over all crossings that any of these vertices, a list or a mask, take part in."""
        self._excused[vertices] = True
        self.mesh.excused.assign(self._excused)

    def root(self, vertices: np.ndarray) -> None:
        """Let the skin around the vertices in this mask (V,) pass through teeth and gums."""
        self._flags[vertices[self.triangles].any(axis=1) & ~self.hard] |= ROOTED
        self.mesh.flags.assign(self._flags)


def _patches(triangles: np.ndarray, hard: np.ndarray, poses: list[np.ndarray]) -> np.ndarray:
    """Labels (T,): the leaves of a k-d tree over place and facing, split into their connected pieces."""
    facing = 3.0 * unit(area_normals(poses[0], triangles))
    tree = cKDTree(np.c_[(*(pose[triangles].mean(axis=1) for pose in poses), facing, 1e4 * hard)], PATCH_TRIANGLES)
    leaf, pending = np.zeros(len(triangles), int), [tree.tree]
    while pending:
        node = pending.pop()
        if node.lesser is None:
            leaf[tree.indices[node.start_idx : node.end_idx]] = node.start_idx
        else:
            pending += [node.lesser, node.greater]
    first, edge = edge_ids(triangles)
    pairs = np.c_[first[edge], np.arange(len(edge))] // 3
    piece = components(pairs[leaf[pairs[:, 0]] == leaf[pairs[:, 1]]], len(triangles))
    key = leaf * len(triangles) + piece
    order = np.argsort(key, kind="stable")  # a leaf of triangles that all lie in one place may be too large: cut it up
    rank = np.empty_like(key)
    rank[order] = np.arange(len(key)) - np.searchsorted(key[order], key[order])
    return np.unique(key * (rank.max() // PATCH_TRIANGLES + 1) + rank // PATCH_TRIANGLES, return_inverse=True)[1]
