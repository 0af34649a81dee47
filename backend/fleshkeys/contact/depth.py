"""How deep the skin has sunk: a contact for each vertex that lies inside another lip, lid or tooth.

A sunken vertex looks back into its own flesh and sees the other surface from behind. The search floods outward from
the crossings, so it costs only as much as the overlap is large.
"""

from typing import Any, no_type_check

from fleshkeys.contact.boxes import first_patch, lowest, meeting, next_patch, without_lowest
from fleshkeys.contact.contacts import vec5, vec5i
from fleshkeys.contact.crossings import Bounds, Detector, Found
from fleshkeys.contact.ledger import Entries, Ledger, enter
from fleshkeys.contact.surface import HARD, Mesh, blend, pierce, triangle_normal, vertex_normal
from fleshkeys.physics.runtime import on_device, recorded, repeat, wp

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
    query = first_patch(bounds.boxes, low, high)
    while query.patch >= 0:
        first = mesh.patch_starts[query.patch]
        near = meeting(bounds.boxes.sides, first, mesh.patch_starts[query.patch + 1], low, high)
        query = next_patch(bounds.boxes, query)
        while near != 0:
            t = first + lowest(near)
            near = without_lowest(near)
            corners = mesh.triangles[t]
            if corners[0] != vertex and corners[1] != vertex and corners[2] != vertex:
                hit = pierce(origin, ray, bounds.x[corners[0]], bounds.x[corners[1]], bounds.x[corners[2]])
                if mesh.flags[t] & HARD == 0:
                    if hit[3] >= 0.0 and hit[3] < skin_hit[3]:
                        skin = t
                        skin_hit = hit
                elif with_hard and hit[3] > hard_hit[3]:
                    if wp.dot(ray, triangle_normal(bounds.x, corners)) > 0.0:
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


@wp.struct
class _Flood:
    waves: wp.array[int]  # for each vertex, the wave that reaches it, from 1; or 0
    progress: wp.array[int]  # the present wave, and whether it has reached anything new


@wp.kernel
@no_type_check
def _seed(found: Found, flood: _Flood) -> None:
    for k in range(5):
        flood.waves[found.crossings[wp.tid()][k]] = 1


@wp.kernel
@no_type_check
def _wave(
    mesh: Mesh,
    bounds: Bounds,
    parted: wp.array[wp.vec3],
    meets_hard: wp.array[wp.bool],
    floor: float,
    flood: _Flood,
    entries: Entries,
) -> None:
    vertex, wave = wp.tid(), flood.progress[0]
    if flood.waves[vertex] != wave or not mesh.movable[vertex]:
        return
    inward = -vertex_normal(mesh, bounds.x, vertex)
    t, hit, hard, hard_hit = _look(mesh, bounds, vertex, inward * REACH_MM, meets_hard[vertex])
    out = _way_out(mesh, bounds.x, parted, vertex, inward, t, hit)
    if wp.length_sq(out) == 0.0 and hard_hit[3] < hit[3]:
        t = hard
        hit = hard_hit
        out = _way_out(mesh, bounds.x, parted, vertex, inward, t, hit)
    if wp.length_sq(out) > 0.0:
        corners = mesh.triangles[t]
        weights = vec5(1.0, 0.0, -hit[0], -hit[1], -hit[2])
        enter(entries, vec5i(vertex, vertex, corners[0], corners[1], corners[2]), weights, out, floor, wp.inf)
        for k in range(mesh.fan_starts[vertex], mesh.fan_starts[vertex + 1]):
            for corner in range(3):
                neighbour = mesh.triangles[mesh.fans[k]][corner]
                if flood.waves[neighbour] == 0:
                    flood.waves[neighbour] = wave + 1
                    flood.progress[1] = 1


@wp.kernel
@no_type_check
def _tick(flood: _Flood, going: wp.array[int]) -> None:
    going[0] = flood.progress[1]
    flood.progress[0] = flood.progress[0] + 1
    flood.progress[1] = 0


def sunken(detector: Detector, ledger: Ledger, parted: Any, meets_hard: Any, gap: float, seeds: Any = None) -> None:
    """Enter a contact, for `gap` mm of air, for each sunken vertex that is connected to the detector's crossings.

    The device arrays (V,) are a pose without crossings, the mask of the skin that collides with teeth, and 1 for more
    vertices to start from.
    """
    if not detector.count and seeds is None:
        return
    surface, device, flood = detector.surface, ledger.device, _Flood()
    flood.waves = wp.zeros(surface.count, dtype=int, device=device) if seeds is None else wp.clone(seeds)
    flood.progress, going = on_device([1, 0], int, device), on_device([1], int, device)
    if detector.count:
        wp.launch(_seed, detector.count, [detector.found, flood], device=device)
    arguments = surface.mesh, detector.bounds, parted, meets_hard, gap, flood, ledger.entries
    repeat(recorded(_wave, surface.count, *arguments) + recorded(_tick, 1, flood, going), going, device)
