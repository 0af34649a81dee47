"""Closest-point and signed-distance queries from the skin to a collider, through the BVH of a Warp mesh.

A connected piece of the collider that is closed, or nearly so like a hand that is open at the wrist, is a solid: it has
an inside, however its triangles were wound. Any other piece is a sheet, and pushes with either side.
"""

from dataclasses import dataclass
from typing import no_type_check

import numpy as np

from fleshkeys.collision.triangle_penetration import find_penetration
from fleshkeys.geometry.components import manifold_components
from fleshkeys.geometry.mesh import (
    area_normals,
    component_labels,
    edge_ids,
    half_edges,
    row_dots,
    row_norms,
    scatter_sum,
)
from fleshkeys.runtime.cpu_launch import launch_on_cpu
from fleshkeys.runtime.warp_setup import to_warp, wp

# All chosen by eye.
SOLID_MAX_HOLE_SHARE = 0.25  # A piece whose holes add up to less than this share of its area is a solid.
HEAD_CENTRE_MM = wp.constant(wp.vec3(0.0, 85.0, 45.0))  # In head space.
THIN_FLESH_RADIUS_MM = 3.0  # Half the thickness of an ear or a nostril.
OUTWARD_PUSH_COSINE = 0.5  # A push that agrees this well with the outward direction comes from within the head.
REVERSED_PUSH_COSINE = -0.5  # A sheet's push that has turned this far since the last step has changed sides.
BELOW_SKIN_COSINE = 0.3  # With no last step, a sheet in the flesh that pushes outward by this has passed the skin.
GRAZING_COSINE = 0.5  # A triangle leaves a solid by the shortest way if that agrees less with the way under it.
# A solid that passes through a triangle is sought under it as far as this many times the depth of the intersection's
# middle, plus this length. Chosen by eye, on pinches.
TRIANGLE_REACH_PER_DEPTH = 2.0
TRIANGLE_REACH_MM = 2.0

_COINCIDENT_MM = 1e-3
_SIGN_EPSILON = 1e-4


@dataclass(frozen=True, eq=False)
class CollisionSpheres:
    """N spheres that lie under points of the skin, and touch it from within. With a radius of 0 they are the points.

    A sheet has no inside, so a sphere stays on the side that the sheet last pushed it to. If it was not pushed, a sheet
    that has entered the medial ball, the largest ball of flesh under the point, counts as having passed the skin.
    """

    indices: np.ndarray  # (N,) the caller's numbers for the points
    positions: np.ndarray  # (N, 3) of the points on the skin, mm
    normals: np.ndarray  # (N, 3) of the skin, unit
    radii: np.ndarray  # (N,) mm
    last_pushes: np.ndarray  # (N, 3) the unit direction in which the collider last pushed, or zero
    medial_radii: np.ndarray  # (N,) mm

    def __getitem__(self, rows: np.ndarray) -> "CollisionSpheres":
        return CollisionSpheres(*(values.take(rows, axis=0) for values in vars(self).values()))

    def accepts_push(self, directions: np.ndarray) -> np.ndarray:
        """Return the mask (N,) of the spheres that may be pushed along `directions` (N, 3): outward only if thin."""
        is_inward = row_dots(directions, self.normals) < OUTWARD_PUSH_COSINE
        return is_inward | (self.medial_radii < THIN_FLESH_RADIUS_MM)


@dataclass(frozen=True, eq=False)
class ClosestPoints:
    """For each of N collision spheres, the closest point on the collider."""

    indices: np.ndarray  # (N,) as in `CollisionSpheres`
    corners: np.ndarray  # (N, 3) the vertices of the collider's triangle
    barycentric: np.ndarray  # (N, 3)
    normals: np.ndarray  # (N, 3) the unit direction out of the collider
    gaps: np.ndarray  # (N,) signed distance in mm. A negative gap is a penetration depth

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, rows: np.ndarray) -> "ClosestPoints":
        return ClosestPoints(
            self.indices[rows], self.corners[rows], self.barycentric[rows], self.normals[rows], self.gaps[rows]
        )

    def interpolate(self, values: np.ndarray) -> np.ndarray:
        """Interpolate values (V, 3) of the collider's vertices at the closest points (N, 3)."""
        return np.einsum("nk,nkd->nd", self.barycentric, values[self.corners])


@dataclass(frozen=True, eq=False)
class TriangleContacts:
    """For each of N triangles of the skin that a collider penetrates, the point that must move farthest."""

    rows: np.ndarray  # (N,) among the triangles that were tested
    barycentric: np.ndarray  # (N, 3)
    normals: np.ndarray  # (N, 3) the unit direction out of the collider
    depths: np.ndarray  # (N,) how far along it, in mm
    inside_depths: np.ndarray  # (N,) how far the triangle is inside: less, if a thin solid has sunk wholly under it


@wp.kernel
@no_type_check
def _find_near_points(mesh: wp.uint64, points: wp.array[wp.vec3], radius: float, is_near: wp.array[wp.bool]) -> None:
    i = wp.tid()
    query = wp.mesh_query_sphere(mesh, points[i], radius)
    face = int(0)
    is_near[i] = wp.mesh_query_next(query, face)


@wp.func
@no_type_check
def _way_out(mesh: wp.uint64, is_solid: wp.array[wp.bool], point: wp.vec3, max_depth: float):
    """Return the shortest vector out of a solid, or zero from outside, and whether a solid is what lies closest."""
    hit = wp.mesh_query_point_sign_normal(mesh, point, max_depth, _SIGN_EPSILON)
    if not hit.result or not is_solid[hit.face]:
        return wp.vec3(0.0), False
    return (wp.mesh_eval_position(mesh, hit.face, hit.u, hit.v) - point) * wp.where(hit.sign < 0.0, 1.0, 0.0), True


@wp.kernel
@no_type_check
def _find_triangle_contacts(
    mesh: wp.uint64,
    is_solid: wp.array[wp.bool],
    skin: wp.array[wp.vec3],
    triangles: wp.array[wp.vec3i],
    max_depth: float,
    contacts: wp.array2d[wp.vec4],
) -> None:
    """A row of `contacts` gets barycentric coordinates and the depth, then the normal and the depth inside."""
    t = wp.tid()
    corners = wp.matrix_from_rows(skin[triangles[t][0]], skin[triangles[t][1]], skin[triangles[t][2]])
    deepest, normal, crossings = find_penetration(mesh, is_solid, corners, max_depth)
    if deepest[3] <= 0.0:
        return
    middle = wp.vec3(crossings[0], crossings[1], crossings[2]) / wp.max(crossings[3], 1.0)
    middle_way = wp.vec3(0.0)
    if crossings[3] > 0.0:
        middle_way, middle_is_at_solid = _way_out(mesh, is_solid, middle * corners, max_depth)
        # What lies far deeper than the solid that is inside the triangle is another part of it, beyond a fold.
        reach = TRIANGLE_REACH_PER_DEPTH * wp.length(middle_way) + TRIANGLE_REACH_MM
        if middle_is_at_solid and deepest[3] > reach:
            deepest, normal, _crossings = find_penetration(mesh, is_solid, corners, reach)
    weights = wp.where(deepest[3] > 0.0, wp.vec3(deepest[0], deepest[1], deepest[2]), middle)
    depth = deepest[3]
    way, is_at_solid = _way_out(mesh, is_solid, weights * corners, max_depth)
    inside_depth = wp.where(is_at_solid, wp.length(way), depth)
    if crossings[3] == 0.0 and wp.length(way) == 0.0:  # It is some other skin that has the collider in it.
        return
    is_enclosed = wp.length(way) > 0.0
    if wp.dot(way, normal) < GRAZING_COSINE * wp.length(way):
        normal = wp.normalize(way)
        depth = wp.length(way)
    if crossings[3] > 0.0:  # The middle of the intersection may be deeper, as where a finger passes through aslant.
        way = middle_way
        inside_depth = wp.max(inside_depth, wp.length(way))
        is_outward = wp.dot(normal, wp.normalize(middle * corners - HEAD_CENTRE_MM)) > OUTWARD_PUSH_COSINE
        goes_around = is_outward and not is_enclosed  # As the back of a card would, away from the head.
        if goes_around or wp.length(way) > depth:
            weights = middle
            normal = wp.normalize(way)
            depth = wp.length(way)
    contacts[t, 0] = wp.vec4(weights[0], weights[1], weights[2], depth)
    contacts[t, 1] = wp.vec4(normal[0], normal[1], normal[2], inside_depth)


@wp.kernel
@no_type_check
def _find_closest_points(
    mesh: wp.uint64,
    is_solid: wp.array[wp.bool],
    positions: wp.array[wp.vec3],
    skin_normals: wp.array[wp.vec3],
    radii: wp.array[float],
    medial_radii: wp.array[float],
    last_pushes: wp.array[wp.vec3],
    max_gap: float,
    faces: wp.array[int],
    barycentric: wp.array[wp.vec3],
    normals: wp.array[wp.vec3],
    gaps: wp.array[float],
) -> None:
    """One thread for each sphere. The last four arrays are outputs, and the face is -1 where there is no contact."""
    i = wp.tid()
    centre = positions[i] - radii[i] * skin_normals[i]
    hit = wp.mesh_query_point_sign_normal(mesh, centre, radii[i] + max_gap, _SIGN_EPSILON)
    faces[i] = -1
    if not hit.result:
        return
    closest = wp.mesh_eval_position(mesh, hit.face, hit.u, hit.v)
    distance = wp.length(centre - closest)
    normal = wp.normalize(centre - closest)

    is_behind = hit.sign < 0.0
    if not is_solid[hit.face]:
        if wp.length_sq(last_pushes[i]) > 0.0:
            is_behind = wp.dot(normal, last_pushes[i]) < REVERSED_PUSH_COSINE
        else:
            medial_centre = positions[i] - medial_radii[i] * skin_normals[i]
            is_in_flesh = wp.length(medial_centre - closest) < medial_radii[i]
            is_behind = is_in_flesh and wp.dot(normal, skin_normals[i]) > BELOW_SKIN_COSINE

    if distance < _COINCIDENT_MM:
        normal = wp.mesh_eval_face_normal(mesh, hit.face)
        normal *= -wp.sign(wp.dot(normal, skin_normals[i]))
    elif is_behind:
        distance = -distance
        normal = -normal
    if not is_solid[hit.face] and wp.dot(normal, wp.normalize(centre - HEAD_CENTRE_MM)) > OUTWARD_PUSH_COSINE:
        return  # Skin that has got behind a sheet must not be dragged away with it.
    faces[i] = hit.face
    barycentric[i] = wp.vec3(hit.u, hit.v, 1.0 - hit.u - hit.v)
    normals[i] = normal
    gaps[i] = distance - radii[i]


class ColliderMesh:
    """A collider's triangles (T, 3) and vertices (V, 3) in head space, with a BVH over them."""

    def __init__(self, vertices: np.ndarray, triangles: np.ndarray) -> None:
        welded = np.unique(np.rint(vertices / _COINCIDENT_MM), axis=0, return_inverse=True)[1].ravel()
        triangles, is_solid = _orient_outward(vertices, triangles, welded)
        caps = _cap_holes(vertices, triangles, welded, is_solid)
        self.triangles = np.r_[triangles, caps].astype(np.int32)
        self.vertices = np.array(vertices, np.float32)
        self._is_solid = to_warp(np.r_[is_solid, np.ones(len(caps), bool)], wp.bool)
        self._mesh = wp.Mesh(to_warp(self.vertices, wp.vec3), to_warp(self.triangles, int))

    def move(self, vertices: np.ndarray) -> None:
        """Set the vertices (V, 3), whose memory the Warp mesh shares, and refit the BVH."""
        if not np.array_equal(vertices, self.vertices):
            self.vertices[:] = vertices
            self._mesh.refit()

    def is_near(self, points: np.ndarray, radius: float) -> np.ndarray:
        """Return the mask (N,) of the points (N, 3) within `radius` mm of the surface. No closest point is sought."""
        is_near = np.empty(len(points), bool)
        points = np.ascontiguousarray(points, np.float32)
        launch_on_cpu(_find_near_points, len(points), self._mesh.id, points, radius, is_near)
        return is_near

    def triangle_contacts(self, skin: np.ndarray, triangles: np.ndarray, max_depth: float) -> TriangleContacts:
        """Return contacts of up to `max_depth` mm between the corners of triangles (T, 3) of the skin (V, 3)."""
        contacts = np.zeros((len(triangles), 2, 4), np.float32)
        surface = np.ascontiguousarray(skin, np.float32), np.ascontiguousarray(triangles, np.int32)
        launch_on_cpu(
            _find_triangle_contacts, len(triangles), self._mesh.id, self._is_solid, *surface, max_depth, contacts
        )
        rows = np.flatnonzero(contacts[:, 0, 3])
        points, normals = contacts[rows].transpose(1, 0, 2)
        return TriangleContacts(rows, points[:, :3], normals[:, :3], points[:, 3], normals[:, 3])

    def closest_points(self, spheres: CollisionSpheres, max_gap: float) -> ClosestPoints:
        """Return the closest point for each sphere that is within `max_gap` mm of the surface, on either side."""
        count = len(spheres.indices)
        faces = np.empty(count, np.int32)
        barycentric = np.empty((count, 3), np.float32)
        normals = np.empty((count, 3), np.float32)
        gaps = np.empty(count, np.float32)
        inputs = spheres.positions, spheres.normals, spheres.radii, spheres.medial_radii, spheres.last_pushes
        arrays = [np.ascontiguousarray(values, np.float32) for values in inputs]
        outputs = faces, barycentric, normals, gaps
        launch_on_cpu(_find_closest_points, count, self._mesh.id, self._is_solid, *arrays, max_gap, *outputs)
        found = np.flatnonzero(faces >= 0)
        corners = self.triangles[faces[found]]
        return ClosestPoints(spheres.indices[found], corners, barycentric[found], normals[found], gaps[found])


def _orient_outward(vertices: np.ndarray, triangles: np.ndarray, welded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the triangles (T, 3) with each piece wound outward, and the mask (T,) of those that bound a solid.

    `welded` (V,) gives coincident vertices one number.
    """
    positions = np.zeros((welded.max() + 1, 3))
    positions[welded] = vertices
    piece, consistent = manifold_components(positions, welded[triangles])
    piece_count = piece.max() + 1
    normals = area_normals(positions, consistent)
    areas = row_norms(normals)
    first_corners = positions[consistent[:, 0]]

    piece_areas = np.bincount(piece, areas) + 1e-30
    centroids = scatter_sum(piece, first_corners * areas[:, None], piece_count) / piece_areas[:, None]
    signed_volumes = np.bincount(piece, row_dots(normals, first_corners - centroids[piece]))
    hole_areas = row_norms(scatter_sum(piece, normals, piece_count))  # A closed surface's normals add up to zero.
    is_solid = (hole_areas < SOLID_MAX_HOLE_SHARE * piece_areas)[piece]

    was_rewound = (consistent != welded[triangles]).any(axis=1)
    must_flip = was_rewound != (signed_volumes < 0)[piece]
    return np.where(must_flip[:, None], triangles[:, ::-1], triangles), is_solid


def _cap_holes(vertices: np.ndarray, triangles: np.ndarray, welded: np.ndarray, is_solid: np.ndarray) -> np.ndarray:
    """Return triangles (C, 3) that close each hole of a solid with a fan."""
    welded_count = welded.max() + 1
    edge = edge_ids(welded[triangles])[1]
    is_boundary = np.bincount(edge)[edge] == 1
    boundary = half_edges(triangles)[is_boundary & np.repeat(is_solid, 3)]
    hole = component_labels(welded[boundary], welded_count)[welded[boundary[:, 0]]]
    fan_centres = np.zeros(welded_count, int)
    fan_centres[hole] = boundary[:, 0]
    caps = np.c_[boundary[:, ::-1], fan_centres[hole]]
    return caps[row_norms(area_normals(vertices, caps)) > 0]
