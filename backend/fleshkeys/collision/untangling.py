"""Untangling: turn each edge-triangle intersection into a contact constraint that undoes it.

It needs no history, and so no CCD. The correct side is read from a reference pose, in which nothing intersects. Each
constraint pushes two points apart in a direction in which the reference pose has them apart. So the constraints do not
contradict one another, however many accumulate.

Skin slides too far over teeth and tongue for the reference offset to mean much, so there the correct side is given by
the normals. The same holds while no reference pose is known: surfaces are assumed to have met front to front.

A pair of points is a vec4: the barycentric coordinates of one on the triangle, then the other's parameter on the edge.
"""

from typing import no_type_check

import numpy as np

from fleshkeys.collision.mesh import CollisionMesh, Topology
from fleshkeys.collision.parameters import (
    EDGE_ON_COSINE,
    MAX_DETOUR_RATIO,
    MAX_UNTANGLING_DEPTH_MM,
    MIN_GAP_FRACTION,
    MIN_REFERENCE_SEPARATION_FRACTION,
    RIGID_EDGE_TRIANGLE_WEIGHT,
    SNAP_TO_Z_COSINE,
    SOFT_EDGE_TRIANGLE_WEIGHT,
)
from fleshkeys.collision.posed_mesh import Geometry, PosedMesh, vertex_normal
from fleshkeys.collision.primitives import intersect_segment_triangle
from fleshkeys.fem.constraints import ContactConstraints, vec5, vec5i
from fleshkeys.runtime.cpu_launch import launch_on_cpu
from fleshkeys.runtime.warp_setup import wp


@wp.func
@no_type_check
def _separation_direction(
    triangle_normal: wp.vec3, edge_normal: wp.vec3, reference_offset: wp.vec3, min_cosine: float
) -> wp.vec3:
    """Return the mean normal of the two surfaces, clamped to a cone around the reference offset."""
    normal = wp.normalize(triangle_normal + edge_normal * wp.sign(wp.dot(triangle_normal, edge_normal)))
    axis = wp.normalize(reference_offset)
    cosine = wp.dot(normal, axis)
    normal *= wp.sign(cosine)
    if wp.abs(cosine) >= min_cosine:
        return normal
    perpendicular = wp.normalize(normal - wp.abs(cosine) * axis)
    return min_cosine * axis + wp.sqrt(1.0 - min_cosine * min_cosine) * perpendicular


@wp.func
@no_type_check
def _deepest_pair(hit: wp.vec4, edge: wp.vec3, a: wp.vec3, b: wp.vec3, c: wp.vec3, direction: wp.vec3) -> wp.vec4:
    """Return the pair of points, of an edge and the triangle abc, with the deepest penetration along `direction`.

    From the intersection `hit` it follows the edge to its end, or until its projection leaves the triangle.
    """
    area_normal = wp.cross(b - a, c - a)
    projected_area = wp.dot(area_normal, direction)
    if wp.abs(projected_area) <= EDGE_ON_COSINE * wp.length(area_normal):
        return hit
    # The rates at which the edge's height over the triangle, and its barycentric coordinates, change along it.
    height_rate = wp.dot(area_normal, edge) / projected_area
    lateral = wp.cross(direction, edge)
    rates = wp.vec3(wp.dot(lateral, c - b), wp.dot(lateral, a - c), wp.dot(lateral, b - a)) / -projected_area

    downhill = -wp.sign(height_rate)
    step_to_end = wp.where(downhill > 0.0, 1.0 - hit[3], hit[3])
    step = wp.min(step_to_end, MAX_UNTANGLING_DEPTH_MM / (wp.abs(height_rate) + 1.0e-9))
    for corner in range(3):
        if downhill * rates[corner] < 0.0:
            step = wp.min(step, -hit[corner] / (downhill * rates[corner]))
    return hit + downhill * step * wp.vec4(rates[0], rates[1], rates[2], 1.0)


@wp.func
@no_type_check
def _pair_offset(x: wp.array[wp.vec3], vertices: vec5i, pair: wp.vec4) -> wp.vec3:
    """Return the vector from the triangle's point to the edge's, in the pose x."""
    on_triangle = pair[0] * x[vertices[2]] + pair[1] * x[vertices[3]] + pair[2] * x[vertices[4]]
    return wp.lerp(x[vertices[0]], x[vertices[1]], pair[3]) - on_triangle


@wp.kernel
@no_type_check
def _compute_constraints(
    mesh: Topology,
    geometry: Geometry,
    reference_x: wp.array[wp.vec3],
    is_soft: wp.array[wp.bool],
    intersections: wp.array[vec5i],
    min_cosine: float,
    gap: float,
    weights: wp.array[vec5],
    normals: wp.array[wp.vec3],
    lower_bounds: wp.array[float],
) -> None:
    row = wp.tid()
    x = geometry.x
    vertices = intersections[row]
    i = vertices[0]
    j = vertices[1]
    edge = x[j] - x[i]
    a = x[vertices[2]]
    b = x[vertices[3]]
    c = x[vertices[4]]
    hit = intersect_segment_triangle(x[i], edge, a, b, c)
    if hit[3] < 0.0:
        return
    triangle_normal = wp.normalize(wp.cross(b - a, c - a))
    edge_normal = wp.normalize(wp.lerp(vertex_normal(mesh, geometry, i), vertex_normal(mesh, geometry, j), hit[3]))
    reference_offset = _pair_offset(reference_x, vertices, hit)
    edge_is_soft = is_soft[i] or is_soft[j]
    triangle_is_soft = is_soft[vertices[2]] or is_soft[vertices[3]] or is_soft[vertices[4]]

    # By default the normals give the direction.
    triangle_weight = wp.where(edge_is_soft, SOFT_EDGE_TRIANGLE_WEIGHT, RIGID_EDGE_TRIANGLE_WEIGHT)
    direction = wp.normalize(triangle_normal * triangle_weight - edge_normal)
    pair = _deepest_pair(hit, edge, a, b, c, direction)
    lower_bound = float(gap)

    if edge_is_soft and triangle_is_soft and wp.length_sq(reference_offset) > 1.0e-8:
        direction = _separation_direction(triangle_normal, edge_normal, reference_offset, min_cosine)
        pair = _deepest_pair(hit, edge, a, b, c, direction)
        depth = wp.length(_pair_offset(x, vertices, pair))

        # Prefer to push along the reference offset itself, unless that is a much longer way out.
        reference_direction = wp.normalize(reference_offset)
        if wp.abs(reference_direction[2]) > SNAP_TO_Z_COSINE:  # as seam pairs push, or the two would add up to a shear
            reference_direction = wp.vec3(0.0, 0.0, wp.sign(reference_direction[2]))
        reference_pair = _deepest_pair(hit, edge, a, b, c, reference_direction)
        reference_depth = wp.length(_pair_offset(x, vertices, reference_pair))
        faces_triangle = wp.abs(wp.dot(triangle_normal, reference_direction)) > EDGE_ON_COSINE
        if faces_triangle and reference_depth < MAX_DETOUR_RATIO * depth + gap:
            direction = reference_direction
            pair = reference_pair

        # The reference pose must keep this pair apart too. If it barely does, constrain the intersection itself.
        min_separation = MIN_REFERENCE_SEPARATION_FRACTION * wp.dot(reference_offset, direction)
        if wp.dot(_pair_offset(reference_x, vertices, pair), direction) <= min_separation:
            pair = hit
        reference_separation = wp.dot(_pair_offset(reference_x, vertices, pair), direction)
        lower_bound = wp.clamp(reference_separation, MIN_GAP_FRACTION * gap, gap)

    weights[row] = vec5(1.0 - pair[3], pair[3], -pair[0], -pair[1], -pair[2])
    normals[row] = direction
    lower_bounds[row] = lower_bound


def untangling_contacts(
    mesh: CollisionMesh,
    posed: PosedMesh,
    intersections: np.ndarray,
    reference_pose: np.ndarray,
    flesh: np.ndarray,
    min_cosine: float,
    gap: float,
) -> ContactConstraints:
    """Return a constraint for each of the intersections (N, 5) of the posed mesh, which asks for `gap` mm of clearance.

    reference_pose: (V, 3) free of intersections, or zeros if none is known.
    flesh: (V,) a mask of the vertices whose correct side the reference pose tells.
    min_cosine: the least between a constraint's normal and its points' offset in the reference pose. Low values
        let surfaces slide, and high ones send them back the way they came.
    """
    contacts = ContactConstraints.zeros(len(intersections))
    if len(contacts):
        contacts.vertices[:] = intersections
        reference_x = np.ascontiguousarray(reference_pose, np.float32)
        inputs = [mesh.topology, posed.geometry, reference_x, flesh, contacts.vertices, min_cosine, gap]
        outputs = [contacts.weights, contacts.normals, contacts.lower_bounds]
        launch_on_cpu(_compute_constraints, len(contacts), *inputs, *outputs)
    return contacts
