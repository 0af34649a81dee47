"""How deep the skin has sunk: a contact for each vertex that lies inside another lip, lid or tooth.

A sunken vertex looks back into its own flesh and sees the other surface from behind. The search floods outward from
the crossings, so it costs only as much as the overlap is large.
"""

from typing import no_type_check

import numpy as np

from fleshkeys.contact.contacts import Contacts, vec5, vec5i
from fleshkeys.contact.crossings import Bounds, Detector, overlap
from fleshkeys.contact.surface import HARD, Mesh, blend, pierce, triangle_normal, vertex_normal
from fleshkeys.physics.runtime import on_device, wp

REACH_MM = 12.0
SQUARE_ON = 0.25  # the least cosine between a vertex's inward normal and the surface that it sees


@wp.func
@no_type_check
def _look(mesh: Mesh, bounds: Bounds, vertex: int, ray: wp.vec3, with_hard: bool):
    """The first skin that the ray meets, or else the last tooth or gum that it leaves: a triangle and a hit."""
    origin = bounds.x[vertex]
    low, high = wp.min(origin, origin + ray), wp.max(origin, origin + ray)
    skin, skin_hit = int(-1), wp.vec4(2.0)
    hard, hard_hit = int(-1), wp.vec4(0.0)
    query = wp.bvh_query_aabb(bounds.tree, low, high)
    patch = int(0)
    while wp.bvh_query_next(query, patch):
        for t in range(mesh.patch_starts[patch], mesh.patch_starts[patch + 1]):
            corners = mesh.triangles[t]
            own = corners[0] == vertex or corners[1] == vertex or corners[2] == vertex
            if not own and overlap(low, high, bounds.low[t], bounds.high[t]):
                hit = pierce(origin, ray, bounds.x[corners[0]], bounds.x[corners[1]], bounds.x[corners[2]])
                if mesh.flags[t] & HARD == 0:
                    if hit[3] >= 0.0 and hit[3] < skin_hit[3]:
                        skin = t
                        skin_hit = hit
                elif with_hard and hit[3] > hard_hit[3] and wp.dot(ray, triangle_normal(bounds.x, corners)) > 0.0:
                    hard = t
                    hard_hit = hit
    return skin, skin_hit, hard, hard_hit


@wp.func
@no_type_check
def _way_out(
    mesh: Mesh, x: wp.array[wp.vec3], parted: wp.array[wp.vec3], vertex: int, inward: wp.vec3, t: int, hit: wp.vec4
):
    """The direction that frees the vertex from behind triangle t, or zero if it belongs on that side."""
    if t < 0:
        return wp.vec3(0.0)
    corners = mesh.triangles[t]
    facing = wp.normalize(triangle_normal(x, corners))
    if wp.dot(facing, inward) < SQUARE_ON:
        return wp.vec3(0.0)
    out = wp.normalize(facing + inward)
    if mesh.flags[t] & HARD != 0:
        return out
    was = parted[vertex] - blend(parted, corners, wp.vec3(hit[0], hit[1], hit[2]))
    faced = wp.normalize(triangle_normal(parted, corners)) - vertex_normal(mesh, parted, vertex)
    return wp.where(wp.dot(was, faced) > 0.0 and wp.dot(was, out) > 0.0, out, wp.vec3(0.0))


@wp.kernel
@no_type_check
def _flood(
    mesh: Mesh,
    bounds: Bounds,
    parted: wp.array[wp.vec3],
    meets_hard: wp.array[wp.bool],
    seen: wp.array[wp.bool],
    queue: wp.array[int],
    counts: wp.array[int],
    vertices: wp.array[vec5i],
    weights: wp.array[vec5],
    normals: wp.array[wp.vec3],
) -> None:
    """counts holds the length of the queue, then the number of contacts."""
    done = int(0)
    while done < counts[0] and counts[1] < vertices.shape[0]:
        vertex = queue[done]
        done += 1
        inward = -vertex_normal(mesh, bounds.x, vertex)
        t, hit, hard, hard_hit = _look(mesh, bounds, vertex, inward * REACH_MM, meets_hard[vertex])
        out = _way_out(mesh, bounds.x, parted, vertex, inward, t, hit)
        if wp.length_sq(out) == 0.0 and hard_hit[3] < hit[3]:
            t = hard
            hit = hard_hit
            out = _way_out(mesh, bounds.x, parted, vertex, inward, t, hit)
        if wp.length_sq(out) > 0.0:
            corners = mesh.triangles[t]
            slot = wp.atomic_add(counts, 1, 1)
            vertices[slot] = vec5i(vertex, vertex, corners[0], corners[1], corners[2])
            weights[slot] = vec5(1.0, 0.0, -hit[0], -hit[1], -hit[2])
            normals[slot] = out
            for k in range(mesh.fan_starts[vertex], mesh.fan_starts[vertex + 1]):
                for corner in range(3):
                    neighbour = mesh.triangles[mesh.fans[k]][corner]
                    if not seen[neighbour]:
                        seen[neighbour] = True
                        queue[wp.atomic_add(counts, 0, 1)] = neighbour


def sunken(
    detector: Detector, seeds: np.ndarray, parted: np.ndarray, movable: np.ndarray, meets_hard: np.ndarray
) -> Contacts:
    """Contacts for the sunken vertices connected to `seeds`, in the detector's last pose.

    `parted` (V, 3) is a pose without crossings. The masks (V,) tell skin, and the skin that collides with teeth.
    """
    seeds = np.unique(seeds[movable[seeds]])
    if not len(seeds):
        return Contacts.blank(0)
    seen, queue, counts = ~movable, np.empty(len(movable), np.int32), np.array([len(seeds), 0], np.int32)
    seen[seeds], queue[: len(seeds)] = True, seeds
    contacts = Contacts.blank(min(20 * len(seeds), len(movable)))
    inputs = on_device(parted, wp.vec3), on_device(meets_hard, wp.bool), on_device(seen, wp.bool)
    work = on_device(queue, int), on_device(counts, int), *contacts.arrays()[:3]
    wp.launch(_flood, 1, [detector.surface.mesh, detector.bounds, *inputs, *work], device="cpu")
    return contacts[: counts[1]]
