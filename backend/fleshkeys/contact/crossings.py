"""Find every edge that passes through a triangle. After the first pose, only patches that moved are looked at."""

from typing import no_type_check

import numpy as np

from fleshkeys.contact.boxes import (
    Boxes,
    empty_boxes,
    first_patch,
    high_of,
    low_of,
    lowest,
    meeting,
    next_patch,
    set_box,
    without_lowest,
)
from fleshkeys.contact.contacts import vec5i
from fleshkeys.contact.planes import straddled
from fleshkeys.contact.surface import HARD, RIM, ROOTED, Mesh, Surface, pierce
from fleshkeys.physics.runtime import recorded, wp

MOST_CROSSINGS = 100_000
FLAT = 2.2  # radians: normals that span less than this belong to a surface that does not fold
FOLDED = 2.6
ROUNDING_MM = 3e-4  # an edge that rises less than this lies in the plane, as on a flat subdivided facet


@wp.struct
class Bounds:
    """One pose, the boxes of its triangles and patches, and the patches' normal cones."""

    x: wp.array[wp.vec3]
    boxes: Boxes
    normals: wp.array[wp.vec3]  # of the triangles
    cones: wp.array[wp.vec4]  # axis and half-angle
    stale: wp.array[int]  # for each patch: whether its crossings must be looked for again


@wp.struct
class Found:
    """Crossings, as the ends of an edge and then the corners of the triangle that it passes."""

    crossings: wp.array[vec5i]
    counts: wp.array[int]  # of all, and of those within the skin; then 1 if a hard triangle has moved


@wp.kernel
@no_type_check
def _compare(x: wp.array[wp.vec3], seen: wp.array[wp.vec3], moved: wp.array[wp.bool], any_moved: wp.array[int]) -> None:
    v = wp.tid()
    moved[v] = x[v][0] != seen[v][0] or x[v][1] != seen[v][1] or x[v][2] != seen[v][2]
    if moved[v]:
        seen[v] = x[v]
        any_moved[0] = 1


@wp.kernel
@no_type_check
def _recheck(found: Found, moved: wp.array[wp.bool], mesh: Mesh) -> None:
    for k in range(5):
        vertex = found.crossings[wp.tid()][k]
        if mesh.movable[vertex]:
            moved[vertex] = True


@wp.kernel
@no_type_check
def _bound(mesh: Mesh, bounds: Bounds, moved: wp.array[wp.bool], found: Found) -> None:
    p = wp.tid()
    first, last = mesh.patch_starts[p], mesh.patch_starts[p + 1]
    stale = int(0)
    for t in range(first, last):
        corners = mesh.triangles[t]
        if moved[corners[0]] or moved[corners[1]] or moved[corners[2]]:
            stale = 1
            break
    bounds.stale[p] = stale
    if stale == 0:
        return
    low, high, axis = wp.vec3(wp.inf), wp.vec3(-wp.inf), wp.vec3(0.0)
    for t in range(first, last):
        corners = mesh.triangles[t]
        a, b, c = bounds.x[corners[0]], bounds.x[corners[1]], bounds.x[corners[2]]
        least, most = wp.min(a, wp.min(b, c)), wp.max(a, wp.max(b, c))
        set_box(bounds.boxes, t, least, most)
        low = wp.min(low, least)
        high = wp.max(high, most)
        normal = wp.cross(b - a, c - a)
        normal *= 1.0 / (wp.length(normal) + 1.0e-20)
        bounds.normals[t] = normal
        axis += normal
    set_box(bounds.boxes, bounds.boxes.levels[0] + p, low, high)
    if mesh.flags[first] & HARD != 0:
        found.counts[2] = 1
        return
    axis = wp.normalize(axis)
    widest = float(1.0)
    for t in range(first, last):  # a flat sheet can still slide over its own border
        widest = wp.min(widest, wp.where(mesh.flags[t] & RIM != 0, -1.0, wp.dot(axis, bounds.normals[t])))
    bounds.cones[p] = wp.vec4(axis[0], axis[1], axis[2], wp.acos(widest))


@wp.func
@no_type_check
def _span(a: wp.vec4, b: wp.vec4) -> float:
    """The widest angle between a normal of one cone and a normal of the other."""
    return a[3] + b[3] + wp.acos(a[0] * b[0] + a[1] * b[1] + a[2] * b[2])


@wp.func
@no_type_check
def _beside_a_fold(mesh: Mesh, bounds: Bounds, p: int) -> bool:
    """Two flat patches can still cross where a third, between them, has turned over."""
    for k in range(mesh.touching_starts[p], mesh.touching_starts[p + 1]):
        if _span(bounds.cones[p], bounds.cones[mesh.touching[k]]) > FOLDED:
            return True
    return False


@wp.func
@no_type_check
def _flat_together(mesh: Mesh, bounds: Bounds, p: int, q: int) -> bool:
    for k in range(mesh.touching_starts[p], mesh.touching_starts[p + 1]):
        if mesh.touching[k] == q:
            return _span(bounds.cones[p], bounds.cones[q]) < FLAT
    return False


@wp.func
@no_type_check
def _record(mesh: Mesh, crossing: vec5i, found: Found):
    for k in range(5):
        if mesh.excused[crossing[k]]:
            return
    edge_gives = mesh.movable[crossing[0]] or mesh.movable[crossing[1]]
    triangle_gives = mesh.movable[crossing[2]] or mesh.movable[crossing[3]] or mesh.movable[crossing[4]]
    if edge_gives or triangle_gives:
        slot = wp.atomic_add(found.counts, 0, 1)
        wp.atomic_add(found.counts, 1, wp.where(edge_gives and triangle_gives, 1, 0))
        if slot < MOST_CROSSINGS:
            found.crossings[slot] = crossing


@wp.func
@no_type_check
def _sides_through(mesh: Mesh, x: wp.array[wp.vec3], s: int, t: int, found: Found):
    """Record the sides that triangle s owns and that pass through triangle t."""
    own, other = mesh.triangles[s], mesh.triangles[t]
    a, b, c = x[other[0]], x[other[1]], x[other[2]]
    normal = wp.cross(b - a, c - a)
    height = wp.vec3(0.0)  # of each corner over the other triangle; none for a corner that they share
    for k in range(3):
        shared = own[k] == other[0] or own[k] == other[1] or own[k] == other[2]
        height[k] = wp.where(shared, 0.0, wp.dot(normal, x[own[k]] - a))
    if wp.min(height) >= 0.0 or wp.max(height) <= 0.0:
        return
    for k in range(3):
        i, j = own[k], own[(k + 1) % 3]
        rise = height[k] - height[(k + 1) % 3]
        steep = rise * rise > ROUNDING_MM * ROUNDING_MM * wp.length_sq(normal)
        if (mesh.flags[s] >> k) & 1 != 0 and height[k] * height[(k + 1) % 3] < 0.0 and steep:
            if pierce(x[i], x[j] - x[i], a, b, c)[3] >= 0.0:
                _record(mesh, vec5i(i, j, other[0], other[1], other[2]), found)


@wp.kernel
@no_type_check
def _search(mesh: Mesh, bounds: Bounds, with_hard: bool, everywhere: bool, found: Found) -> None:
    p, boxes = wp.tid(), bounds.boxes
    first, last = mesh.patch_starts[p], mesh.patch_starts[p + 1]
    anew = everywhere or found.counts[2] != 0
    if mesh.flags[first] & HARD != 0 or (bounds.stale[p] == 0 and not anew):
        return
    calm = not _beside_a_fold(mesh, bounds, p)
    query = first_patch(boxes, low_of(boxes, boxes.levels[0] + p), high_of(boxes, boxes.levels[0] + p))
    while query.patch >= 0:
        q = query.patch
        query = next_patch(boxes, query)
        passed = int(0)
        if mesh.flags[mesh.patch_starts[q]] & HARD != 0:
            passed = ROOTED
            if not with_hard:
                continue
        elif q < p and (anew or bounds.stale[q] != 0):
            continue
        elif calm:
            if _flat_together(mesh, bounds, p, q):
                continue
        box = boxes.levels[0] + q
        ours = meeting(boxes.sides, first, last, low_of(boxes, box), high_of(boxes, box))
        while ours != 0:
            s = first + lowest(ours)
            ours = without_lowest(ours)
            if mesh.flags[s] & passed == 0:
                start = wp.where(p == q, s + 1, mesh.patch_starts[q])
                theirs = meeting(boxes.sides, start, mesh.patch_starts[q + 1], low_of(boxes, s), high_of(boxes, s))
                theirs = straddled(mesh.triangles, bounds.normals, bounds.x, s, start, theirs)
                while theirs != 0:
                    _sides_through(mesh, bounds.x, s, start + lowest(theirs), found)
                    _sides_through(mesh, bounds.x, start + lowest(theirs), s, found)
                    theirs = without_lowest(theirs)


class Detector:
    """Crossings of one surface in the pose `x`, a device array (V,). Each thread needs its own."""

    def __init__(self, surface: Surface) -> None:
        self.surface, device, patches = surface, surface.device, surface.patch_count
        self.x, seen = (wp.full(surface.count, wp.vec3(np.nan), dtype=wp.vec3, device=device) for _ in range(2))
        self.bounds, self.found = bounds, found = Bounds(), Found()
        bounds.boxes, grouping = empty_boxes(len(surface.triangles), patches, device)
        bounds.cones, bounds.stale = (wp.zeros(patches, dtype=dtype, device=device) for dtype in (wp.vec4, int))
        bounds.normals = wp.empty(len(surface.triangles), dtype=wp.vec3, device=device)
        bounds.x, found.counts = self.x, wp.zeros(3, dtype=int, device=device)
        found.crossings = wp.empty(MOST_CROSSINGS, dtype=vec5i, device=device)
        self._seen, self._moved = seen, wp.empty(surface.count, dtype=wp.bool, device=device)
        self._any_moved = wp.zeros(1, dtype=int, device=device)
        self._comparing = recorded(_compare, surface.count, self.x, seen, self._moved, self._any_moved)
        self._bounding = recorded(_bound, patches, surface.mesh, bounds, self._moved, found) + grouping
        self.count = self.in_skin = 0  # of the last search's crossings: all, and those with nothing hard in them
        self._with_hard = False

    def search(self, with_hard: bool = True, everywhere: bool = False) -> None:
        """Find the crossings of `x`. Unless told `everywhere`, it looks only where the last search's may have changed.

        Either finds the same ones, but only a search of everywhere finds them in an order that the pose alone decides.
        """
        mesh, device = self.surface.mesh, self.surface.device
        everywhere |= with_hard > self._with_hard or self.count == MOST_CROSSINGS
        self._any_moved.zero_()
        for launch in self._comparing:
            launch.launch()
        if not everywhere and with_hard == self._with_hard and not self._any_moved.numpy()[0]:
            return
        if self.count and not everywhere:
            wp.launch(_recheck, self.count, [self.found, self._moved, mesh], device=device)
        self.found.counts.zero_()
        for launch in self._bounding:
            launch.launch()
        arguments = [mesh, self.bounds, with_hard, everywhere, self.found]
        wp.launch(_search, self.surface.patch_count, arguments, device=device)
        self.count, self.in_skin = np.minimum(self.found.counts.numpy()[:2], MOST_CROSSINGS).tolist()
        self._with_hard = with_hard

    def crossings(self) -> np.ndarray:
        """What the last search found, (N, 5)."""
        return self.found.crossings[: self.count].numpy().copy() if self.count else np.zeros((0, 5), np.int32)

    def find(self, x: np.ndarray, with_hard: bool = True, everywhere: bool = True) -> np.ndarray:
        """The crossings (N, 5) of the pose x (V, 3)."""
        self.x.assign(np.asarray(x, np.float32))
        self.search(with_hard, everywhere)
        return self.crossings()
