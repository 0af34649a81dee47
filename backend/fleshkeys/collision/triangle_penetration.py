"""Where a collider penetrates the skin's triangles between their corners: vertex-face and edge-edge contacts.

Each edge of the collider is clipped to the prism of flesh under a triangle. An end that stays is a vertex under the
face, and an end that is cut is an edge under an edge. The deepest of those is the triangle's contact.
"""

from typing import no_type_check

from fleshkeys.collision.primitives import intersect_segment_triangle
from fleshkeys.runtime.warp_setup import wp

_MIN_AREA_MM2 = 1e-6


@wp.func
@no_type_check
def _deepest_on_edge(corners: wp.mat33, normal: wp.vec3, start: wp.vec4, end: wp.vec4, edge: wp.vec3, max_depth: float):
    """Return the deepest point of a collider's `edge` under a triangle, and the direction in which the two part.

    Points are barycentric coordinates on the triangle, and then the depth under it. That is 0 if there is none.
    """
    first = float(0.0)
    last = float(1.0)
    first_side = int(-1)
    last_side = int(-1)
    for side in range(3):
        if start[side] < 0.0 and end[side] < 0.0:
            return wp.vec4(0.0), normal
        if start[side] < 0.0 or end[side] < 0.0:
            cut = start[side] / (start[side] - end[side])
            if start[side] < 0.0 and cut > first:
                first = cut
                first_side = side
            if end[side] < 0.0 and cut < last:
                last = cut
                last_side = side
    descends = end[3] > start[3]
    point = start + wp.where(descends, last, first) * (end - start)
    if first > last or point[3] > max_depth:
        return wp.vec4(0.0), normal
    cut_side = wp.where(descends, last_side, first_side)
    if cut_side < 0:
        return point, -normal
    # Two edges part along their common perpendicular.
    across = wp.normalize(wp.cross(edge, corners[(cut_side + 2) % 3] - corners[(cut_side + 1) % 3]))
    cosine = wp.dot(across, normal)
    point[3] = point[3] * wp.abs(cosine)
    return point, -wp.sign(cosine) * across


@wp.func
@no_type_check
def _sum_crossings(corners: wp.mat33, other: wp.mat33) -> wp.vec4:
    """Return the sum of the barycentric coordinates at which another triangle intersects one, and their number."""
    total = wp.vec4(0.0)
    for k in range(3):
        following = (k + 1) % 3
        hit = intersect_segment_triangle(other[k], other[following] - other[k], corners[0], corners[1], corners[2])
        if hit[3] >= 0.0:
            total += wp.vec4(hit[0], hit[1], hit[2], 1.0)
        hit = intersect_segment_triangle(corners[k], corners[following] - corners[k], other[0], other[1], other[2])
        if hit[3] >= 0.0:
            total[k] += 1.0 - hit[3]
            total[following] += hit[3]
            total[3] += 1.0
    return total


@wp.func
@no_type_check
def find_penetration(mesh: wp.uint64, is_solid: wp.array[wp.bool], corners: wp.mat33, max_depth: float):
    """Return a triangle's deepest contact with a collider, its direction, and the `_sum_crossings` with all of it.

    The contact is barycentric coordinates and a depth, which is 0 if there is none. The rows `corners` are wound
    outward.
    """
    deepest = wp.vec4(0.0)
    direction = wp.vec3(0.0)
    crossings = wp.vec4(0.0)
    ab = corners[1] - corners[0]
    ac = corners[2] - corners[0]
    area_normal = wp.cross(ab, ac)
    if wp.length(area_normal) < _MIN_AREA_MM2:
        return deepest, direction, crossings
    normal = wp.normalize(area_normal)
    to_prism = wp.inverse(wp.matrix_from_cols(ab, ac, -normal))
    lower = wp.min(wp.min(corners[0], corners[1]), corners[2]) + wp.min(-max_depth * normal, wp.vec3(0.0))
    upper = wp.max(wp.max(corners[0], corners[1]), corners[2]) + wp.max(-max_depth * normal, wp.vec3(0.0))

    for face in wp.mesh_query_aabb(mesh, lower, upper):
        other = wp.mat33()
        points = wp.matrix(0.0, shape=(3, 4))
        for k in range(3):
            other[k] = wp.mesh_get_point(mesh, 3 * face + k)
            local = to_prism * (other[k] - corners[0])
            points[k] = wp.vec4(1.0 - local[0] - local[1], local[0], local[1], local[2])
        most = wp.max(wp.max(points[0], points[1]), points[2])
        if wp.min(most) < 0.0:  # It is wholly above the triangle, or beyond one side.
            continue
        if wp.min(wp.min(points[0, 3], points[1, 3]), points[2, 3]) < 0.0:
            crossings += _sum_crossings(corners, other)
        faces_outward = wp.dot(wp.cross(other[1] - other[0], other[2] - other[0]), normal) > 0.0
        if is_solid[face] and faces_outward:  # Such as the other finger of a pinch, beyond the fold.
            continue
        for k in range(3):
            following = (k + 1) % 3
            edge = other[following] - other[k]
            point, parting = _deepest_on_edge(corners, normal, points[k], points[following], edge, max_depth)
            if point[3] > deepest[3]:
                deepest = point
                direction = parting
    return deepest, direction, crossings
