"""Turn a crossing into a contact that undoes it.

Which side is the right one is read from a parted pose, one in which nothing crosses. Every contact pushes two points
of the surface apart in a direction that the parted pose agrees with. So the parted pose meets all of them at once,
and however many pile up they never contradict one another.

Skin slides too far over teeth for that offset to mean much, so there the side is simply the outside of the teeth.
While no parted pose is known, surfaces are taken to have met front to front.
"""

from typing import Any, no_type_check

from fleshkeys.contact.contacts import vec5
from fleshkeys.contact.crossings import Detector, Found
from fleshkeys.contact.ledger import Entries, Ledger, enter
from fleshkeys.contact.surface import Mesh, blend, pierce, triangle_normal, vertex_normal
from fleshkeys.physics.runtime import wp


@wp.func
@no_type_check
def _direction(facing: wp.vec3, edge_facing: wp.vec3, was: wp.vec3, agreement: float) -> wp.vec3:
    """The way to push the edge off the triangle: across both sheets, and within a cone around the parted offset."""
    across = wp.normalize(facing + edge_facing * wp.sign(wp.dot(facing, edge_facing)))
    was = wp.normalize(was)
    cosine = wp.dot(across, was)
    across *= wp.sign(cosine)
    if wp.abs(cosine) >= agreement:
        return across
    return agreement * was + wp.sqrt(1.0 - agreement * agreement) * wp.normalize(across - wp.abs(cosine) * was)


@wp.kernel
@no_type_check
def _part(
    mesh: Mesh,
    x: wp.array[wp.vec3],
    parted: wp.array[wp.vec3],
    found: Found,
    agreement: float,
    gap: float,
    deepest: float,
    entries: Entries,
) -> None:
    vertices, movable = found.crossings[wp.tid()], mesh.movable
    i, j = vertices[0], vertices[1]
    t = wp.vec3i(vertices[2], vertices[3], vertices[4])
    a, b, c, edge = x[t[0]], x[t[1]], x[t[2]], x[j] - x[i]
    hit = pierce(x[i], edge, a, b, c)
    at, s = wp.vec3(hit[0], hit[1], hit[2]), hit[3]
    if s < 0.0:
        return
    area = triangle_normal(x, t)
    edge_facing = wp.normalize(wp.lerp(vertex_normal(mesh, x, i), vertex_normal(mesh, x, j), s))
    was = wp.lerp(parted[i], parted[j], s) - blend(parted, t, at)
    edge_gives, triangle_gives = movable[i] or movable[j], movable[t[0]] or movable[t[1]] or movable[t[2]]
    sided = edge_gives and triangle_gives and wp.length_sq(was) > 1.0e-8
    if sided:
        out = _direction(wp.normalize(area), edge_facing, was, agreement)
    else:
        out = wp.normalize(wp.normalize(area) * wp.where(edge_gives, 2.0, 0.5) - edge_facing)

    # Seen along `out`, follow the edge downhill to its end or to the triangle's border: the deepest pair of points.
    facing = wp.dot(area, out)
    if wp.abs(facing) > 0.1 * wp.length(area):
        rise = wp.dot(area, edge) / facing
        across = wp.cross(out, edge)
        drift = wp.vec3(wp.dot(across, c - b), wp.dot(across, a - c), wp.dot(across, b - a)) / -facing
        way = -wp.sign(rise)
        travel = wp.min(wp.where(way > 0.0, 1.0 - s, s), deepest / (wp.abs(rise) + 1.0e-9))
        for corner in range(3):
            if way * drift[corner] < 0.0:
                travel = wp.min(travel, -at[corner] / (way * drift[corner]))
        deep_s, deep_at = s + way * travel, at + way * travel * drift
        deep_was = wp.lerp(parted[i], parted[j], deep_s) - blend(parted, t, deep_at)
        if wp.dot(deep_was, out) > 0.5 * wp.dot(was, out) or not sided:
            s = deep_s
            at = deep_at
            was = deep_was
    floor = wp.where(sided, wp.min(gap, wp.dot(was, out)), gap)
    enter(entries, vertices, vec5(1.0 - s, s, -at[0], -at[1], -at[2]), out, floor, wp.inf)


def parting(
    detector: Detector, ledger: Ledger, parted: Any, agreement: float, gap: float, deepest: float = 1.0
) -> None:
    """Enter a contact for each of the crossings that the detector has just found, asking for `gap` mm of air.

    `agreement` is the least cosine between a push and the offset of the same two points in the device array `parted`.
    Low values let surfaces slide; high ones send them back the way they came. One contact undoes at most `deepest` mm.
    """
    if detector.count:
        given = detector.surface.mesh, detector.x, parted, detector.found
        wp.launch(_part, detector.count, [*given, agreement, gap, deepest, ledger.entries], device=ledger.device)
