"""A collision mesh in one pose: its BVH, triangle normals and normal cones.

Only patches with a vertex that has moved are refitted. Most patches never reach a narrow phase, so the AABBs and
normals of their triangles are computed on demand, by `fit_triangles`. That relies on a kernel's threads taking turns.
"""

from typing import Any, no_type_check

import numpy as np

from fleshkeys.collision.bvh import (
    BRANCHING_FACTOR,
    BVH,
    allocate_bvh,
    lower_corner,
    refit_inner_nodes,
    set_aabb,
    upper_corner,
)
from fleshkeys.collision.mesh import BOUNDARY, CollisionMesh, Topology
from fleshkeys.runtime.warp_setup import to_warp, wp


@wp.struct
class Geometry:
    """What kernels read of a pose."""

    x: wp.array[wp.vec3]
    bvh: BVH
    normals: wp.array[wp.vec3]  # of the triangles
    cones: wp.array[wp.vec4]  # the cone that bounds each patch's normals: its axis, then its half-angle in radians
    dirty_bits: wp.array[int]  # for each run of 32 patches: a bit for each that moved in the last refit
    has_triangles: wp.array[wp.bool]  # for each patch: whether its triangles' AABBs and normals are of this pose
    moved: wp.array[wp.bool]  # for each vertex


@wp.func
@no_type_check
def angle_of_cosine(cosine: float) -> float:
    """Return acos, to 0.0001 radians and several times as fast [Abramowitz1964, Eq. 4.4.45]."""
    c = wp.abs(cosine)
    angle = wp.sqrt(wp.abs(1.0 - c)) * (1.5707288 + c * (-0.2121144 + c * (0.0742610 - 0.0187293 * c)))
    return wp.where(cosine < 0.0, wp.PI - angle, angle)


@wp.func
@no_type_check
def _unit_normal(a: wp.vec3, b: wp.vec3, c: wp.vec3) -> wp.vec3:
    normal = wp.cross(b - a, c - a)
    return normal * (1.0 / (wp.length(normal) + 1.0e-20))


@wp.func
@no_type_check
def fit_triangles(mesh: Topology, geometry: Geometry, p: int):
    """Make sure that the AABBs and the normals of patch p's triangles are those of the present pose."""
    if geometry.has_triangles[p]:
        return
    geometry.has_triangles[p] = True
    for t in range(mesh.patch_starts[p], mesh.patch_starts[p + 1]):
        corners = mesh.triangles[t]
        a = geometry.x[corners[0]]
        b = geometry.x[corners[1]]
        c = geometry.x[corners[2]]
        set_aabb(geometry.bvh, t, lower_corner(a, lower_corner(b, c)), upper_corner(a, upper_corner(b, c)))
        geometry.normals[t] = _unit_normal(a, b, c)


@wp.func
@no_type_check
def _fit_cone(mesh: Topology, geometry: Geometry, p: int):
    first = mesh.patch_starts[p]
    last = mesh.patch_starts[p + 1]
    axis = wp.vec3(0.0)
    flags = int(0)
    for t in range(first, last):
        corners = mesh.triangles[t]
        normal = _unit_normal(geometry.x[corners[0]], geometry.x[corners[1]], geometry.x[corners[2]])
        geometry.normals[t] = normal
        axis += normal
        flags = flags | mesh.flags[t]
    axis = wp.normalize(axis)
    # A flat sheet can still slide over its own boundary, so a patch there gets the full cone and is never culled.
    min_cosine = wp.where(flags & BOUNDARY != 0, -1.0, 1.0)
    for t in range(first, last):
        cosine = wp.dot(axis, geometry.normals[t])
        min_cosine = wp.where(cosine < min_cosine, cosine, min_cosine)
    geometry.cones[p] = wp.vec4(axis[0], axis[1], axis[2], angle_of_cosine(min_cosine))


@wp.kernel
@no_type_check
def _refit(mesh: Topology, geometry: Geometry, x: wp.array[wp.vec3], cone_group: int, everywhere: bool) -> None:
    """Refit in one thread. The patches of `cone_group` also get their normals and their normal cones."""
    for k in range(mesh.vertices.shape[0]):
        v = mesh.vertices[k]
        geometry.moved[v] = everywhere or wp.length_sq(x[v] - geometry.x[v]) != 0.0
        geometry.x[v] = x[v]

    for p in range(mesh.patch_group.shape[0]):
        node = p // BRANCHING_FACTOR
        if p % BRANCHING_FACTOR == 0:
            geometry.dirty_bits[node] = 0
        first = mesh.patch_vertex_starts[p]
        last = mesh.patch_vertex_starts[p + 1]
        has_moved = bool(False)
        for k in range(first, last):
            if geometry.moved[mesh.patch_vertices[k]]:
                has_moved = True
                break
        if not has_moved:
            continue
        geometry.dirty_bits[node] = geometry.dirty_bits[node] | (1 << (p % BRANCHING_FACTOR))
        geometry.has_triangles[p] = False
        lower = wp.vec3(wp.inf)
        upper = wp.vec3(-wp.inf)
        for k in range(first, last):
            point = x[mesh.patch_vertices[k]]
            lower = lower_corner(lower, point)
            upper = upper_corner(upper, point)
        set_aabb(geometry.bvh, geometry.bvh.level_starts[0] + p, lower, upper)
        if mesh.patch_group[p] == cone_group:
            _fit_cone(mesh, geometry, p)
    refit_inner_nodes(geometry.bvh)


@wp.func
@no_type_check
def is_dirty(geometry: Geometry, p: int) -> bool:
    return (geometry.dirty_bits[p // BRANCHING_FACTOR] >> (p % BRANCHING_FACTOR)) & 1 != 0


@wp.func
@no_type_check
def vertex_normal(mesh: Topology, geometry: Geometry, vertex: int) -> wp.vec3:
    """Return a vertex's unit normal: the mean of its triangles', each weighted by the sine of half its angle there.

    Like angle weighting, that depends little on how quads were split.
    """
    total = wp.vec3(0.0)
    for k in range(mesh.vertex_triangle_starts[vertex], mesh.vertex_triangle_starts[vertex + 1]):
        t = mesh.vertex_triangles[k]
        fit_triangles(mesh, geometry, mesh.triangle_patch[t])
        corners = mesh.triangles[t]
        edge_1 = geometry.x[wp.where(corners[0] == vertex, corners[2], corners[0])] - geometry.x[vertex]
        edge_2 = geometry.x[wp.where(corners[1] == vertex, corners[2], corners[1])] - geometry.x[vertex]
        cosine = wp.dot(edge_1, edge_2) / wp.sqrt(wp.length_sq(edge_1) * wp.length_sq(edge_2) + 1.0e-20)
        total += wp.sqrt(wp.abs(1.0 - cosine)) * geometry.normals[t]
    return wp.normalize(total)


class PosedMesh:
    """Holds the `geometry` of the last pose that it was refitted to. Each thread needs its own.

    Only the patches of `cone_group`, a CollisionGroup, have normal cones.
    """

    def __init__(self, mesh: CollisionMesh, cone_group: int = -1) -> None:
        geometry = Geometry()
        geometry.x = wp.full(mesh.vertex_count, wp.vec3(np.nan), dtype=wp.vec3, device="cpu")  # so that all have moved
        geometry.bvh = allocate_bvh(len(mesh.triangles), mesh.patch_count)
        geometry.normals = wp.empty(len(mesh.triangles), dtype=wp.vec3, device="cpu")
        geometry.cones = wp.zeros(mesh.patch_count, dtype=wp.vec4, device="cpu")
        geometry.dirty_bits = wp.zeros_like(mesh.topology.exempt_bits)
        geometry.has_triangles = wp.zeros(mesh.patch_count, dtype=wp.bool, device="cpu")
        geometry.moved = wp.zeros(mesh.vertex_count, dtype=wp.bool, device="cpu")
        self.geometry = geometry
        self._topology = mesh.topology
        self._cone_group = int(cone_group)

    def refit(self, x: Any, everywhere: bool = False) -> None:
        """Refit to the pose x (V, 3), a numpy or a Warp array. With `everywhere`, all patches count as moved."""
        pose = x if isinstance(x, wp.array) else to_warp(x, wp.vec3)
        wp.launch(_refit, 1, [self._topology, self.geometry, pose, self._cone_group, everywhere], device="cpu")
