"""Proximity queries: pair sample points of a surface with the triangles that they are near or have penetrated.

Each pair has a signed gap and a linearised point-triangle constraint. There are two ways to pair:

- `SeamDetector` pairs lips and lids along Z, the direction in which they close. That holds at any penetration depth,
  and its forces cannot make one lid slip behind the other.
- `ClosestPointDetector` pairs different bodies by closest points, so lips slide over teeth.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, no_type_check

import numpy as np

from fleshkeys.collision.bvh import aabb_lower, aabb_upper, query_aabb, query_next, upper_corner
from fleshkeys.collision.mesh import CollisionMesh, Topology
from fleshkeys.collision.packets import lanes_facing_z, lanes_in_aabb, nearest_lane
from fleshkeys.collision.parameters import (
    BEHIND_BIAS_MM,
    BEHIND_COSINE_END,
    BEHIND_COSINE_START,
    MIN_PAIR_WEIGHT,
    NORMAL_BLEND_MM,
    SEAM_FULL_WEIGHT_NORMAL_Z,
    SEAM_LATERAL_RANGE_MM,
    SEAM_REFERENCE_COSINE_END,
    SEAM_REFERENCE_COSINE_START,
    SEAM_SKIP_FACTOR,
    SEAM_Z_SCALE,
)
from fleshkeys.collision.posed_mesh import Geometry, PosedMesh, triangle_corners, vertex_normal
from fleshkeys.collision.primitives import closest_to_origin, has_vertex, interpolate
from fleshkeys.fem.constraints import ContactConstraints, vec5, vec5i
from fleshkeys.runtime.warp_setup import record_launch, to_warp, wp


@dataclass(frozen=True, eq=False)
class CollisionSamples:
    """S points of a collision mesh: vertices, and midpoints of long edges."""

    ends: np.ndarray  # (S, 2) the vertices that each is the midpoint of; the same one twice for a vertex
    area: np.ndarray  # (S,) mm² of surface that each stands for

    def __len__(self) -> int:
        return len(self.area)

    def __getitem__(self, rows: np.ndarray) -> "CollisionSamples":
        return CollisionSamples(self.ends[rows], self.area[rows])

    def interpolate(self, values: np.ndarray) -> np.ndarray:
        """Return the values (V, ...) of the vertices at the samples (S, ...)."""
        return values[self.ends].mean(axis=1)


@dataclass(frozen=True, eq=False)
class ProximityPairs:
    """N samples, each paired with a point of a triangle. A contact's penetration depth is minus its gap."""

    samples: np.ndarray  # (N,) indices
    contacts: ContactConstraints
    gaps: np.ndarray  # (N,) mm, in the pose that was searched; negative where the sample has penetrated
    weights: np.ndarray  # (N,) from 0 to 1: they fade out where a pair is about to be lost, to keep forces continuous

    def __getitem__(self, rows: np.ndarray) -> "ProximityPairs":
        return ProximityPairs(self.samples[rows], self.contacts[rows], self.gaps[rows], self.weights[rows])


@wp.struct
class PairBuffer:
    """For kernels: the arrays of a `ProximityPairs`, with a row for every sample."""

    vertices: wp.array[vec5i]
    stencil_weights: wp.array[vec5]
    normals: wp.array[wp.vec3]
    lower_bounds: wp.array[float]
    gaps: wp.array[float]
    pair_weights: wp.array[float]  # zero where a sample has no pair


@wp.func
@no_type_check
def _store_pair(
    pairs: PairBuffer,
    row: int,
    ends: wp.vec2i,
    corners: wp.vec3i,
    barycentric: wp.vec3,
    offset: wp.vec3,
    normal: wp.vec3,
    gap: float,
    weight: float,
):
    """Write one sample's pair. `offset` runs from the triangle's point to the sample."""
    pairs.vertices[row] = vec5i(ends[0], ends[1], corners[0], corners[1], corners[2])
    pairs.stencil_weights[row] = vec5(0.5, 0.5, -barycentric[0], -barycentric[1], -barycentric[2])
    pairs.normals[row] = normal
    pairs.lower_bounds[row] = wp.dot(normal, offset) - gap
    pairs.gaps[row] = gap
    pairs.pair_weights[row] = weight


@wp.kernel
@no_type_check
def _compute_vertex_normals(mesh: Topology, geometry: Geometry, normals: wp.array[wp.vec3]) -> None:
    vertex = mesh.vertices[wp.tid()]
    normals[vertex] = vertex_normal(mesh, geometry, vertex)


@wp.func
@no_type_check
def _seam_pair_weight(sample_facing: float, triangle_facing: float, reference_cosine: float, lateral: float) -> float:
    """Return a seam pair's weight. Each `facing` is the Z component of one side's unit normal, toward the other."""
    sample_weight = wp.smoothstep(0.0, SEAM_FULL_WEIGHT_NORMAL_Z, sample_facing)
    triangle_weight = wp.smoothstep(0.0, SEAM_FULL_WEIGHT_NORMAL_Z, triangle_facing)
    reference_weight = wp.smoothstep(SEAM_REFERENCE_COSINE_START, SEAM_REFERENCE_COSINE_END, reference_cosine)
    lateral_weight = 1.0 - wp.smoothstep(0.0, SEAM_LATERAL_RANGE_MM, lateral)
    return (sample_weight * triangle_weight) * (reference_weight * lateral_weight)


@wp.kernel
@no_type_check
def _find_seam_pairs(
    mesh: Topology,
    geometry: Geometry,
    normals: wp.array[wp.vec3],
    reference: Geometry,
    samples: wp.array[wp.vec2i],
    max_gap: float,
    max_penetration: float,
    pairs: PairBuffer,
) -> None:
    """Pair each sample with the closest triangle along Z that faces it, here and in the reference pose."""
    row = wp.tid()
    x = geometry.x
    reference_x = reference.x
    ends = samples[row]
    pairs.pair_weights[row] = 0.0
    normal_z = wp.normalize(normals[ends[0]] + normals[ends[1]])[2]
    if wp.smoothstep(0.0, SEAM_FULL_WEIGHT_NORMAL_Z, wp.abs(normal_z)) < SEAM_SKIP_FACTOR * MIN_PAIR_WEIGHT:
        return
    push_z = -wp.sign(normal_z)  # the direction in which contact pushes the sample
    point = 0.5 * (x[ends[0]] + x[ends[1]])
    reference_point = 0.5 * (reference_x[ends[0]] + reference_x[ends[1]])

    range_below = wp.where(push_z > 0.0, max_gap, max_penetration)
    range_above = wp.where(push_z > 0.0, max_penetration, max_gap)
    lower = point - wp.vec3(SEAM_LATERAL_RANGE_MM, SEAM_LATERAL_RANGE_MM, range_below)
    upper = point + wp.vec3(SEAM_LATERAL_RANGE_MM, SEAM_LATERAL_RANGE_MM, range_above)
    # The far wall of the same lip also has the opposite normal, but in the reference pose it is behind.
    ahead_lower = wp.vec3(-wp.inf, -wp.inf, wp.where(push_z > 0.0, -wp.inf, reference_point[2]))
    ahead_upper = wp.vec3(wp.inf, wp.inf, wp.where(push_z > 0.0, reference_point[2], wp.inf))
    metric = wp.vec3(1.0, 1.0, SEAM_Z_SCALE)
    best_distance_sq = float(1.0e30)
    query = query_aabb(geometry.bvh, lower, upper)
    while query.patch >= 0:
        p = query.patch
        query = query_next(geometry.bvh, query)
        candidates = mesh.lanes[p] & lanes_facing_z(geometry.packets, p, push_z)
        if candidates != 0:
            candidates = candidates & lanes_in_aabb(reference.packets, p, ahead_lower, ahead_upper)
        if candidates != 0:
            candidates = candidates & lanes_in_aabb(geometry.packets, p, lower, upper)
        while candidates != 0:  # nearest first, until one will do
            nearest = nearest_lane(geometry.packets, p, candidates, point, SEAM_Z_SCALE, best_distance_sq)
            if nearest[0] < 0.0:
                break
            candidates = candidates & ~(1 << int(nearest[0]))
            corners = triangle_corners(mesh, p, int(nearest[0]))
            if has_vertex(corners, ends[0]) or has_vertex(corners, ends[1]):
                continue
            barycentric = closest_to_origin(
                wp.cw_mul(x[corners[0]] - point, metric),
                wp.cw_mul(x[corners[1]] - point, metric),
                wp.cw_mul(x[corners[2]] - point, metric),
            )
            offset = point - interpolate(x, corners, barycentric)
            lateral = wp.length(wp.vec2(offset[0], offset[1]))
            if lateral >= SEAM_LATERAL_RANGE_MM:
                continue
            reference_offset = reference_point - interpolate(reference_x, corners, barycentric)
            reference_cosine = push_z * wp.normalize(reference_offset)[2]
            if reference_cosine <= SEAM_REFERENCE_COSINE_START:
                continue
            best_distance_sq = nearest[1]
            candidates = 0
            triangle_normal_z = wp.normalize(interpolate(normals, corners, barycentric))[2]
            weight = _seam_pair_weight(-push_z * normal_z, push_z * triangle_normal_z, reference_cosine, lateral)
            gap = push_z * offset[2]
            _store_pair(pairs, row, ends, corners, barycentric, offset, wp.vec3(0.0, 0.0, push_z), gap, weight)


@wp.kernel
@no_type_check
def _find_closest_pairs(
    mesh: Topology,
    geometry: Geometry,
    x: wp.array[wp.vec3],
    samples: wp.array[wp.vec2i],
    max_distance: float,
    pairs: PairBuffer,
) -> None:
    """Pair each sample with the mesh's closest point. The gap is the signed distance, with its sign from the normal."""
    row = wp.tid()
    ends = samples[row]
    point = 0.5 * (x[ends[0]] + x[ends[1]])
    best_distance_sq = float(max_distance * max_distance)
    corners = wp.vec3i(-1)
    bvh = geometry.bvh
    query = query_aabb(bvh, point - wp.vec3(max_distance), point + wp.vec3(max_distance))
    while query.patch >= 0:
        p = query.patch
        to_aabb = upper_corner(upper_corner(aabb_lower(bvh, p) - point, point - aabb_upper(bvh, p)), wp.vec3(0.0))
        if wp.length_sq(to_aabb) < best_distance_sq:
            nearest = nearest_lane(geometry.packets, p, mesh.lanes[p], point, 1.0, best_distance_sq)
            if nearest[0] >= 0.0:
                corners = triangle_corners(mesh, p, int(nearest[0]))
                best_distance_sq = nearest[1]
                query.lower = point - wp.vec3(wp.sqrt(best_distance_sq))
                query.upper = point + wp.vec3(wp.sqrt(best_distance_sq))
        query = query_next(bvh, query)
    pairs.pair_weights[row] = 0.0
    if corners[0] < 0:
        return

    barycentric = closest_to_origin(x[corners[0]] - point, x[corners[1]] - point, x[corners[2]] - point)
    offset = point - interpolate(x, corners, barycentric)
    outward = wp.vec3(0.0)
    for k in range(3):
        outward += barycentric[k] * vertex_normal(mesh, geometry, corners[k])
    outward = wp.normalize(outward)
    side = wp.sign(wp.dot(offset, outward))
    # Past the boundary of an open sheet a point is neither in front nor behind. Its pair stays, with almost no weight.
    behind_cosine = -wp.dot(wp.normalize(offset - BEHIND_BIAS_MM * outward), outward)
    behind_weight = wp.smoothstep(BEHIND_COSINE_START, BEHIND_COSINE_END, behind_cosine)
    weight = wp.where(side > 0.0, 1.0, wp.max(behind_weight, 2.0 * MIN_PAIR_WEIGHT))
    normal = wp.normalize(side * offset + NORMAL_BLEND_MM * outward)
    _store_pair(pairs, row, ends, corners, barycentric, offset, normal, side * wp.length(offset), weight)


def allocate_pairs(count: int) -> Any:
    """Return a `PairBuffer` for `count` samples, none of which has a pair."""
    pairs = PairBuffer()
    pairs.vertices = wp.zeros(count, dtype=vec5i, device="cpu")
    pairs.stencil_weights = wp.zeros(count, dtype=vec5, device="cpu")
    pairs.normals = wp.zeros(count, dtype=wp.vec3, device="cpu")
    pairs.lower_bounds = wp.zeros(count, dtype=float, device="cpu")
    pairs.gaps = wp.zeros(count, dtype=float, device="cpu")
    pairs.pair_weights = wp.zeros(count, dtype=float, device="cpu")
    return pairs


class _ProximityDetector(ABC):
    """Pairs samples with the triangles of a mesh, into the buffer `pairs`. Each thread needs its own."""

    def __init__(self, mesh: CollisionMesh, samples: CollisionSamples) -> None:
        self.pairs = allocate_pairs(len(samples))
        self._topology = mesh.topology
        self._posed = PosedMesh(mesh)
        self._ends = to_warp(samples.ends, wp.vec2i)

    @abstractmethod
    def record_search(self, x: Any) -> list[wp.Launch]:
        """Return the launches that fill `pairs` for the pose in the Warp array x (V,)."""

    def search(self, x: Any) -> None:
        """Fill `pairs` once."""
        for launch in self.record_search(x):
            launch.launch()

    def detect(self, x: np.ndarray) -> ProximityPairs:
        """Return the pairs of the pose x (V, 3), at most one for each sample."""
        self.search(to_warp(x, wp.vec3))
        pairs = self.pairs
        stencils = pairs.vertices, pairs.stencil_weights, pairs.normals, pairs.lower_bounds
        contacts = ContactConstraints(*(array.numpy() for array in stencils))
        weights = pairs.pair_weights.numpy()
        found = ProximityPairs(np.arange(len(weights)), contacts, pairs.gaps.numpy(), weights)
        return found[np.flatnonzero(weights > MIN_PAIR_WEIGHT)]


class SeamDetector(_ProximityDetector):
    """Finds pairs along Z between skin that faces itself in the reference pose `reference_pose` (V, 3).

    `reach` is the widest gap and the deepest penetration, in mm. `normals` (V,) holds those of the last pose.
    """

    def __init__(
        self, mesh: CollisionMesh, samples: CollisionSamples, reference_pose: np.ndarray, reach: tuple[float, float]
    ) -> None:
        super().__init__(mesh, samples)
        self.normals = wp.zeros(mesh.vertex_count, dtype=wp.vec3, device="cpu")
        self._reference = PosedMesh(mesh)
        self._reference.refit(reference_pose)
        self._reach = reach

    def record_search(self, x: Any) -> list[wp.Launch]:
        surface = [self._topology, self._posed.geometry, self.normals]
        arguments = [*surface, self._reference.geometry, self._ends, *self._reach, self.pairs]
        return [
            *self._posed.record_refit(x),
            *record_launch(_compute_vertex_normals, len(self._topology.vertices), *surface),
            *record_launch(_find_seam_pairs, len(self._ends), *arguments),
        ]


class ClosestPointDetector(_ProximityDetector):
    """Finds each sample's closest point on the mesh, within `reach` mm."""

    def __init__(self, mesh: CollisionMesh, samples: CollisionSamples, reach: float) -> None:
        super().__init__(mesh, samples)
        self._reach = reach

    def record_search(self, x: Any) -> list[wp.Launch]:
        arguments = [self._topology, self._posed.geometry, x, self._ends, self._reach, self.pairs]
        return self._posed.record_refit(x) + record_launch(_find_closest_pairs, len(self._ends), *arguments)
