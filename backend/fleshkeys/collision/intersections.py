"""Discrete intersection detection: find every edge that passes through a triangle, in one pose.

The broad phase tests the BVH against itself, 32 patches at a time. Adjacent patches whose normals lie in one narrow
cone cannot intersect, and are culled [Volino1994]. The narrow phase tests a triangle against a whole patch at once,
and then the few that remain edge by edge. After the first pose, only what has moved is searched again.
"""

from typing import Any, no_type_check

import numpy as np

from fleshkeys.collision.bvh import (
    BRANCHING_FACTOR,
    aabb_lower,
    aabb_upper,
    clear_lowest_bit,
    lowest_set_bit,
    overlapping_children,
)
from fleshkeys.collision.mesh import CollisionGroup, CollisionMesh, Topology
from fleshkeys.collision.packets import intersecting_lanes, lanes_in_aabb
from fleshkeys.collision.parameters import FLAT_CONE_SPAN_RAD, FOLD_CONE_SPAN_RAD
from fleshkeys.collision.posed_mesh import Geometry, PosedMesh, angle_of_cosine, is_dirty, triangle_corners
from fleshkeys.collision.primitives import has_vertex, intersect_segment_triangle
from fleshkeys.fem.constraints import STENCIL_SIZE, vec5i
from fleshkeys.fem.simd import LANES
from fleshkeys.runtime.cpu_launch import launch_on_cpu
from fleshkeys.runtime.warp_setup import wp

CAPACITY = 100_000  # intersections in one pose
COPLANAR_TOLERANCE_MM = 3e-4  # an edge that rises less than this lies in the plane, as on a flat subdivided facet
SKIN = wp.constant(int(CollisionGroup.SKIN))


@wp.struct
class _IntersectionBuffer:
    pairs: wp.array[vec5i]
    patches: wp.array[wp.vec2i]  # the two that each was found between
    count: wp.array[int]  # (1,) it counts on past the end of `pairs`, which shows an overflow


@wp.func
@no_type_check
def _cone_span(a: wp.vec4, b: wp.vec4) -> float:
    """Return the widest angle between a normal in one cone and a normal in the other."""
    return a[3] + b[3] + angle_of_cosine(a[0] * b[0] + a[1] * b[1] + a[2] * b[2])


@wp.func
@no_type_check
def _is_beside_fold(mesh: Topology, geometry: Geometry, p: int) -> bool:
    """Return whether patch p folds over a neighbour. Two flat patches can intersect if a third between them has."""
    for k in range(mesh.patch_neighbour_starts[p], mesh.patch_neighbour_starts[p + 1]):
        if _cone_span(geometry.cones[p], geometry.cones[mesh.patch_neighbours[k]]) > FOLD_CONE_SPAN_RAD:
            return True
    return False


@wp.func
@no_type_check
def _are_adjacent_and_flat(mesh: Topology, geometry: Geometry, p: int, q: int) -> bool:
    for k in range(mesh.patch_neighbour_starts[p], mesh.patch_neighbour_starts[p + 1]):
        if mesh.patch_neighbours[k] == q:
            return _cone_span(geometry.cones[p], geometry.cones[q]) < FLAT_CONE_SPAN_RAD
    return False


@wp.func
@no_type_check
def _intersect_edges(mesh: Topology, x: wp.array[wp.vec3], p: int, s: int, q: int, t: int, buffer: _IntersectionBuffer):
    """Record the edges that triangle s of patch p owns and that pass through triangle t of patch q."""
    own = triangle_corners(mesh, p, s)
    other = triangle_corners(mesh, q, t)
    a = x[other[0]]
    b = x[other[1]]
    c = x[other[2]]
    normal = wp.cross(b - a, c - a)
    height = wp.vec3(0.0)  # of each corner of s over the plane of t, times |normal|; exactly 0 for a shared vertex
    for k in range(3):
        height[k] = wp.where(has_vertex(other, own[k]), 0.0, wp.dot(normal, x[own[k]] - a))
    if wp.min(height) >= 0.0 or wp.max(height) <= 0.0:
        return
    for k in range(3):
        i = own[k]
        j = own[(k + 1) % 3]
        is_owned = (int(mesh.owned_edges[LANES * p + s]) >> k) & 1 != 0
        crosses_plane = height[k] * height[(k + 1) % 3] < 0.0
        rise = height[k] - height[(k + 1) % 3]
        is_transverse = rise * rise > COPLANAR_TOLERANCE_MM * COPLANAR_TOLERANCE_MM * wp.length_sq(normal)
        if is_owned and crosses_plane and is_transverse:
            if intersect_segment_triangle(x[i], x[j] - x[i], a, b, c)[3] >= 0.0:
                slot = buffer.count[0]
                buffer.count[0] = slot + 1
                if slot < buffer.pairs.shape[0]:
                    buffer.pairs[slot] = vec5i(i, j, other[0], other[1], other[2])
                    buffer.patches[slot] = wp.vec2i(p, q)


@wp.func
@no_type_check
def _intersect_patches(mesh: Topology, geometry: Geometry, p: int, q: int, buffer: _IntersectionBuffer):
    """The narrow phase: test the triangles of two patches against each other."""
    bvh = geometry.bvh
    p_lanes = mesh.lanes[p] & lanes_in_aabb(geometry.packets, p, aabb_lower(bvh, q), aabb_upper(bvh, q))
    q_lanes = mesh.lanes[q] & lanes_in_aabb(geometry.packets, q, aabb_lower(bvh, p), aabb_upper(bvh, p))
    if mesh.patch_group[p] != mesh.patch_group[q]:
        p_lanes = p_lanes & ~mesh.exempt_lanes[p]
        q_lanes = q_lanes & ~mesh.exempt_lanes[q]
    while p_lanes != 0 and q_lanes != 0:
        s = lowest_set_bit(p_lanes)
        p_lanes = clear_lowest_bit(p_lanes)
        hits = intersecting_lanes(mesh.corners, geometry.packets, p, s, q, wp.where(p == q, p_lanes, q_lanes))
        while hits != 0:
            t = lowest_set_bit(hits)
            hits = clear_lowest_bit(hits)
            _intersect_edges(mesh, geometry.x, p, s, q, t, buffer)
            _intersect_edges(mesh, geometry.x, q, t, p, s, buffer)


@wp.func
@no_type_check
def _intersect_nodes(
    mesh: Topology, geometry: Geometry, beside_fold: wp.array[wp.bool], a: int, b: int, buffer: _IntersectionBuffer
):
    """Test the patches of node a against those of node b, where a <= b."""
    bvh = geometry.bvh
    p_candidates = overlapping_children(bvh, 0, a, bvh.level_starts[1] + b)
    if geometry.dirty_bits[b] == 0:
        p_candidates = p_candidates & geometry.dirty_bits[a]
    while p_candidates != 0:
        bit = lowest_set_bit(p_candidates)
        p_candidates = clear_lowest_bit(p_candidates)
        p = BRANCHING_FACTOR * a + bit
        group = mesh.patch_group[p]
        q_candidates = wp.where(group == SKIN, mesh.group_bits[b, SKIN], 0)
        if (mesh.exempt_bits[a] >> bit) & 1 == 0:
            q_candidates = q_candidates | ~(mesh.group_bits[b, group] | mesh.exempt_bits[b])
        if not is_dirty(geometry, p):
            q_candidates = q_candidates & geometry.dirty_bits[b]
        if a == b:
            q_candidates = q_candidates & ~((1 << bit) - 1)
        if q_candidates != 0:
            q_candidates = q_candidates & overlapping_children(bvh, 0, b, p)
        while q_candidates != 0:
            q = BRANCHING_FACTOR * b + lowest_set_bit(q_candidates)
            q_candidates = clear_lowest_bit(q_candidates)
            same_group = mesh.patch_group[q] == group
            if same_group and (p == q or not (beside_fold[p] or beside_fold[q])):
                if _are_adjacent_and_flat(mesh, geometry, p, q):
                    continue
            _intersect_patches(mesh, geometry, p, q, buffer)


@wp.func
@no_type_check
def _keep_unmoved(geometry: Geometry, buffer: _IntersectionBuffer):
    """Keep those of the last pose's intersections that are between two patches that have not moved."""
    kept = int(0)
    for row in range(wp.min(buffer.count[0], buffer.pairs.shape[0])):
        patches = buffer.patches[row]
        if not (is_dirty(geometry, patches[0]) or is_dirty(geometry, patches[1])):
            buffer.pairs[kept] = buffer.pairs[row]
            buffer.patches[kept] = patches
            kept += 1
    buffer.count[0] = kept


@wp.func
@no_type_check
def _precedes(a: vec5i, b: vec5i) -> bool:
    for k in range(STENCIL_SIZE):
        if a[k] != b[k]:
            return a[k] < b[k]
    return False


@wp.func
@no_type_check
def _sort(buffer: _IntersectionBuffer):
    """Sort the intersections by Shell's method, so that their order does not depend on earlier poses."""
    count = wp.min(buffer.count[0], buffer.pairs.shape[0])
    gap = int(count)
    while gap > 1:
        gap = (gap + 1) // 3 + wp.where(gap > 9, 1, 0)
        for row in range(gap, count):
            pair = buffer.pairs[row]
            patches = buffer.patches[row]
            slot = int(row)
            while slot >= gap:
                if not _precedes(pair, buffer.pairs[slot - gap]):
                    break
                buffer.pairs[slot] = buffer.pairs[slot - gap]
                buffer.patches[slot] = buffer.patches[slot - gap]
                slot -= gap
            buffer.pairs[slot] = pair
            buffer.patches[slot] = patches


@wp.kernel
@no_type_check
def _detect_intersections(
    mesh: Topology, geometry: Geometry, beside_fold: wp.array[wp.bool], buffer: _IntersectionBuffer
) -> None:
    """The broad phase, in one thread: find the pairs of overlapping nodes of level 1, of which one has moved."""
    _keep_unmoved(geometry, buffer)
    for p in range(beside_fold.shape[0]):
        if mesh.patch_group[p] == SKIN and is_dirty(geometry, p):
            beside_fold[p] = _is_beside_fold(mesh, geometry, p)

    bvh = geometry.bvh
    for a in range(bvh.level_starts[2] - bvh.level_starts[1]):
        for parent in range(a // BRANCHING_FACTOR, bvh.level_starts[3] - bvh.level_starts[2]):
            candidates = overlapping_children(bvh, 1, parent, bvh.level_starts[1] + a)
            while candidates != 0:
                b = BRANCHING_FACTOR * parent + lowest_set_bit(candidates)
                candidates = clear_lowest_bit(candidates)
                if b >= a and geometry.dirty_bits[a] | geometry.dirty_bits[b] != 0:
                    _intersect_nodes(mesh, geometry, beside_fold, a, b, buffer)
    _sort(buffer)


class IntersectionDetector:
    """Finds a mesh's edge-triangle intersections. It reuses its buffers, so each thread needs its own.

    `posed` holds the last pose, and `overflowed` is set if that had more than CAPACITY intersections.
    """

    def __init__(self, mesh: CollisionMesh) -> None:
        self.posed = PosedMesh(mesh, cone_group=CollisionGroup.SKIN)
        self.overflowed = False
        self._is_stale = True
        buffer = _IntersectionBuffer()
        buffer.pairs = wp.empty(CAPACITY, dtype=vec5i, device="cpu")
        buffer.patches = wp.empty(CAPACITY, dtype=wp.vec2i, device="cpu")
        buffer.count = wp.zeros(1, dtype=int, device="cpu")
        self.pairs = buffer.pairs  # for kernels: it starts with what `detect` last returned
        self._pairs = buffer.pairs.numpy()
        self._count = buffer.count.numpy()
        beside_fold = wp.zeros(mesh.patch_count, dtype=wp.bool, device="cpu")
        self._arguments = [mesh.topology, self.posed.geometry, beside_fold, buffer]

    def forget(self) -> None:
        """Make the next search a whole one, as it must be once the mesh exempts more of itself."""
        self._is_stale = True

    def detect(self, x: Any, everywhere: bool = False) -> np.ndarray:
        """Return the sorted intersections (N, 5) of the pose x (V, 3): an edge's vertices, then a triangle's.

        Pairs that share a vertex are skipped. `everywhere` also searches what has not moved since the last call.
        """
        self.posed.refit(x, everywhere or self.overflowed or self._is_stale)
        self._is_stale = False
        launch_on_cpu(_detect_intersections, 1, *self._arguments)
        self.overflowed = bool(self._count[0] > len(self._pairs))
        return self._pairs[: self._count[0]].copy()
