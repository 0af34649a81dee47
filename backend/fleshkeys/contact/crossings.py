"""Find every edge that passes through a triangle. After the first pose, only patches that moved are looked at."""

from typing import no_type_check

import numpy as np

from fleshkeys.contact.contacts import vec5i
from fleshkeys.contact.surface import HARD, RIM, ROOTED, Mesh, Surface, pierce, triangle_normal
from fleshkeys.physics.runtime import on_device, wp

MOST_CROSSINGS = 100_000
FLAT = 2.2  # radians: normals that span less than this belong to a surface that does not fold
FOLDED = 2.6


@wp.struct
class Bounds:
    """One pose, and the boxes and normal cones of its triangles and patches."""

    x: wp.array[wp.vec3]
    low: wp.array[wp.vec3]
    high: wp.array[wp.vec3]
    patch_low: wp.array[wp.vec3]
    patch_high: wp.array[wp.vec3]
    cones: wp.array[wp.vec4]  # axis and half-angle
    stale: wp.array[int]  # for each patch: whether its crossings must be looked for again
    tree: wp.uint64


@wp.func
@no_type_check
def overlap(low: wp.vec3, high: wp.vec3, other_low: wp.vec3, other_high: wp.vec3) -> bool:
    a, b = high - other_low, other_high - low
    return a[0] >= 0.0 and b[0] >= 0.0 and a[2] >= 0.0 and b[2] >= 0.0 and a[1] >= 0.0 and b[1] >= 0.0


@wp.kernel
@no_type_check
def _bound(mesh: Mesh, bounds: Bounds, moved: wp.array[wp.bool]) -> None:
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
        bounds.low[t] = wp.min(a, wp.min(b, c))
        bounds.high[t] = wp.max(a, wp.max(b, c))
        low = wp.min(low, bounds.low[t])
        high = wp.max(high, bounds.high[t])
        axis += wp.normalize(wp.cross(b - a, c - a))
    axis = wp.normalize(axis)
    widest = float(1.0)
    for t in range(first, last):
        widest = wp.min(widest, wp.dot(axis, wp.normalize(triangle_normal(bounds.x, mesh.triangles[t]))))
        if mesh.flags[t] & RIM != 0:  # a flat sheet can still slide over its own border
            widest = -1.0
    bounds.patch_low[p] = low
    bounds.patch_high[p] = high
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
def _sides_through(mesh: Mesh, x: wp.array[wp.vec3], s: int, t: int, count: wp.array[int], found: wp.array[vec5i]):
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
        if (mesh.flags[s] >> k) & 1 != 0 and height[k] * height[(k + 1) % 3] < 0.0:
            if pierce(x[i], x[j] - x[i], a, b, c)[3] >= 0.0:
                slot = wp.atomic_add(count, 0, 1)
                if slot < found.shape[0]:
                    found[slot] = vec5i(i, j, other[0], other[1], other[2])


@wp.kernel
@no_type_check
def _search(mesh: Mesh, bounds: Bounds, with_hard: bool, count: wp.array[int], found: wp.array[vec5i]) -> None:
    p = wp.tid()
    hard = mesh.flags[mesh.patch_starts[p]] & HARD != 0
    if bounds.stale[p] == 0 or hard:
        return
    calm = not _beside_a_fold(mesh, bounds, p)
    query = wp.bvh_query_aabb(bounds.tree, bounds.patch_low[p], bounds.patch_high[p])
    q = int(0)
    while wp.bvh_query_next(query, q):
        passed = int(0)
        if mesh.flags[mesh.patch_starts[q]] & HARD != 0:
            passed = ROOTED
            if not with_hard:
                continue
        elif (q < p and bounds.stale[q] != 0) or (calm and _flat_together(mesh, bounds, p, q)):
            continue
        for s in range(mesh.patch_starts[p], mesh.patch_starts[p + 1]):
            low, high = bounds.low[s], bounds.high[s]
            if mesh.flags[s] & passed == 0 and overlap(low, high, bounds.patch_low[q], bounds.patch_high[q]):
                for t in range(wp.where(p == q, s + 1, mesh.patch_starts[q]), mesh.patch_starts[q + 1]):
                    if overlap(low, high, bounds.low[t], bounds.high[t]):
                        _sides_through(mesh, bounds.x, s, t, count, found)
                        _sides_through(mesh, bounds.x, t, s, count, found)


class Detector:
    """Crossings of one surface, pose after pose. It holds a pose's bounds, so each thread needs its own."""

    def __init__(self, surface: Surface, typical: np.ndarray) -> None:
        self.surface = surface
        self.x = np.array(typical, np.float32)
        self.bounds = bounds = Bounds()
        bounds.x = on_device(self.x, wp.vec3)
        bounds.low, bounds.high = (wp.zeros(len(surface.triangles), dtype=wp.vec3, device="cpu") for _ in range(2))
        bounds.patch_low, bounds.patch_high, bounds.cones, bounds.stale = (
            wp.zeros(surface.patch_count, dtype=dtype, device="cpu") for dtype in (wp.vec3, wp.vec3, wp.vec4, int)
        )
        self._moved, self._count = np.ones(surface.count, bool), np.zeros(1, np.int32)
        self._found = np.zeros((MOST_CROSSINGS, 5), np.int32)
        self._views = on_device(self._moved, wp.bool), on_device(self._count, int), on_device(self._found, vec5i)
        self._bound()
        self._tree = wp.Bvh(bounds.patch_low, bounds.patch_high)
        bounds.tree = self._tree.id

    def find(self, x: np.ndarray, with_hard: bool = True, since: np.ndarray | None = None) -> np.ndarray:
        """Crossings (N, 5) in the pose x (V, 3): the ends of an edge, then the corners of the triangle it passes.

        `since` is what the last call found. Given that, and hard triangles that stayed put, the search is local.
        """
        if since is None:
            self._moved[:] = True
        else:
            changed = x != self.x
            self._moved[:] = changed[:, 0] | changed[:, 1] | changed[:, 2]
            self._moved[since] = True
        self.x[:] = x
        self._bound()
        self._tree.refit()
        self._count[0] = 0
        arguments = [self.surface.mesh, self.bounds, with_hard, *self._views[1:]]
        wp.launch(_search, self.surface.patch_count, arguments, device="cpu")
        return self._found[: self._count[0]].copy()

    def _bound(self) -> None:
        wp.launch(_bound, self.surface.patch_count, [self.surface.mesh, self.bounds, self._views[0]], device="cpu")
