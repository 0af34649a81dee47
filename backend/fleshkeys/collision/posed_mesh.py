"""A collision mesh in one pose: its packets of triangles, BVH and normal cones, refitted only where it has moved."""

from typing import Any, no_type_check

import numpy as np

from fleshkeys.collision.bvh import BRANCHING_FACTOR, BVH, allocate_bvh, refit_inner_nodes
from fleshkeys.collision.mesh import CollisionMesh, Topology
from fleshkeys.collision.packets import ANGLE_ROW, NORMAL_ROW, PACKET_ROWS, fit_packet, normal_cone
from fleshkeys.fem.simd import LANES, aligned_zeros
from fleshkeys.runtime.cpu_launch import launch_on_cpu
from fleshkeys.runtime.warp_setup import record_launch, wp


@wp.struct
class Geometry:
    """What kernels read of a pose."""

    x: wp.array[wp.vec3]  # of the mesh's own vertices, and one spare
    packets: wp.array3d[float]  # see `packets`
    bvh: BVH
    cones: wp.array[wp.vec4]  # the cone that bounds each patch's normals: its axis, then its half-angle in radians
    dirty_bits: wp.array[int]  # for each run of 32 patches: a bit for each that moved in the last refit


@wp.func
@no_type_check
def angle_of_cosine(cosine: float) -> float:
    """Return acos, to 0.0001 radians and several times as fast [Abramowitz1964, Eq. 4.4.45]."""
    c = wp.abs(cosine)
    angle = wp.sqrt(wp.abs(1.0 - c)) * (1.5707288 + c * (-0.2121144 + c * (0.0742610 - 0.0187293 * c)))
    return wp.where(cosine < 0.0, wp.PI - angle, angle)


@wp.func
@no_type_check
def is_dirty(geometry: Geometry, p: int) -> bool:
    return (geometry.dirty_bits[p // BRANCHING_FACTOR] >> (p % BRANCHING_FACTOR)) & 1 != 0


@wp.kernel
@no_type_check
def _refit(mesh: Topology, geometry: Geometry, x: wp.array[wp.vec3], cone_group: int, everywhere: bool) -> None:
    """Refit in one thread. Only the patches of `cone_group` get normal cones."""
    for node in range(geometry.dirty_bits.shape[0]):
        geometry.dirty_bits[node] = wp.where(everywhere, -1, 0)
    for k in range(mesh.vertices.shape[0]):
        v = mesh.vertices[k]
        if not everywhere and wp.length_sq(x[v] - geometry.x[v]) > 0.0:
            for corner in range(mesh.vertex_corner_starts[v], mesh.vertex_corner_starts[v + 1]):
                p = mesh.vertex_corners[corner] // (4 * LANES)
                node = p // BRANCHING_FACTOR
                geometry.dirty_bits[node] = geometry.dirty_bits[node] | (1 << (p % BRANCHING_FACTOR))
        geometry.x[v] = x[v]
    for p in range(mesh.lanes.shape[0]):
        if is_dirty(geometry, p):
            fit_packet(mesh.corners, geometry.x, p, geometry.packets, geometry.bvh.aabbs)
            if mesh.patch_group[p] == cone_group:
                cone = normal_cone(geometry.packets, p, mesh.lanes[p])
                # A flat sheet can still slide over its own boundary, so a patch there is never culled.
                cone[3] = wp.where(mesh.patch_at_boundary[p], wp.PI, angle_of_cosine(cone[3]))
                geometry.cones[p] = cone
    refit_inner_nodes(geometry.bvh)


@wp.func
@no_type_check
def triangle_corners(mesh: Topology, p: int, lane: int) -> wp.vec3i:
    return wp.vec3i(mesh.corners[p, 0, lane], mesh.corners[p, 1, lane], mesh.corners[p, 2, lane])


@wp.func
@no_type_check
def vertex_normal(mesh: Topology, geometry: Geometry, vertex: int) -> wp.vec3:
    """Return a vertex's unit normal: the mean of its triangles', each weighted by the sine of half its angle there.

    Like angle weighting, that depends little on how quads were split.
    """
    total = wp.vec3(0.0)
    packets = geometry.packets
    for k in range(mesh.vertex_corner_starts[vertex], mesh.vertex_corner_starts[vertex + 1]):
        corner = mesh.vertex_corners[k]
        p = corner // (4 * LANES)
        lane = (corner >> 2) & (LANES - 1)
        for axis in range(3):
            total[axis] += packets[p, ANGLE_ROW + (corner & 3), lane] * packets[p, NORMAL_ROW + axis, lane]
    return wp.normalize(total)


class PosedMesh:
    """Holds the `geometry` of the last pose that it was refitted to. Each thread needs its own.

    Only the patches of `cone_group`, a CollisionGroup, have normal cones.
    """

    def __init__(self, mesh: CollisionMesh, cone_group: int = -1) -> None:
        geometry = Geometry()
        geometry.x = wp.zeros(mesh.vertex_count + 1, dtype=wp.vec3, device="cpu")
        geometry.packets = aligned_zeros((mesh.patch_count, PACKET_ROWS, LANES))
        geometry.bvh = allocate_bvh(mesh.patch_count)
        geometry.cones = wp.zeros(mesh.patch_count, dtype=wp.vec4, device="cpu")
        geometry.dirty_bits = wp.zeros_like(mesh.topology.exempt_bits)
        self.geometry = geometry
        self._topology = mesh.topology
        self._cone_group = int(cone_group)

    def refit(self, x: Any, everywhere: bool = True) -> None:
        """Refit to the pose x (V, 3), a numpy or a Warp array. With `everywhere`, all patches count as moved."""
        pose = x if isinstance(x, wp.array) else np.ascontiguousarray(x, np.float32)
        launch_on_cpu(_refit, 1, self._topology, self.geometry, pose, self._cone_group, everywhere)

    def record_refit(self, x: Any) -> list[wp.Launch]:
        """Return the launches that refit all of it to the pose in the Warp array x (V,)."""
        return record_launch(_refit, 1, self._topology, self.geometry, x, self._cone_group, True)
