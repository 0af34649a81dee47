"""Finds the edges that pass through triangles, with Warp's BVH and none of FleshKeys' collision code."""

from dataclasses import dataclass

import numpy as np

from fleshkeys.runtime.warp_setup import wp

INITIAL_CAPACITY = 4096  # crossings


@dataclass(frozen=True, eq=False)
class Crossings:
    vertices: np.ndarray  # (N, 5): the edge's two, then the triangle's three
    coordinates: np.ndarray  # (N, 3): how far along the edge, and the triangle's second and third barycentric ones

    def __len__(self):
        return len(self.vertices)

    def without(self, is_excluded):
        """Return those that have none of the vertices in a mask (V,)."""
        is_kept = ~is_excluded[self.vertices].any(axis=1)
        return Crossings(self.vertices[is_kept], self.coordinates[is_kept])

    def separations(self, points):
        """Return the vectors (N, 3) between the two points that met in each crossing, for other `points` (V, 3)."""
        start, end, a, b, c = points[self.vertices.T]
        t, u, v = self.coordinates.T[..., None]
        return start + t * (end - start) - (a + u * (b - a) + v * (c - a))


class CrossingSearch:
    """For one topology. The BVH is built on the `rest` positions, and refitted to each pose."""

    def __init__(self, rest, edges, triangles):
        self._edges = wp.array(edges, dtype=wp.vec2i, device="cpu")
        self._triangles = wp.array(triangles, dtype=wp.vec3i, device="cpu")
        self._points = wp.array(rest, dtype=wp.vec3, device="cpu")
        self._lowers = wp.empty(len(triangles), dtype=wp.vec3, device="cpu")
        self._uppers = wp.empty(len(triangles), dtype=wp.vec3, device="cpu")
        self._bound()
        self._bvh = wp.Bvh(self._lowers, self._uppers)

    def find(self, points):
        self._points.numpy()[:] = points
        self._bound()
        self._bvh.refit()
        capacity = INITIAL_CAPACITY
        while True:
            count = wp.zeros(1, dtype=int, device="cpu")
            pairs = wp.empty(capacity, dtype=wp.vec2i, device="cpu")
            coordinates = wp.empty(capacity, dtype=wp.vec3d, device="cpu")
            inputs = [self._bvh.id, self._points, self._edges, self._triangles]
            wp.launch(_intersect_edges, len(self._edges), inputs, [count, pairs, coordinates], device="cpu")
            found = int(count.numpy()[0])
            if found <= capacity:
                break
            capacity = found
        edges, triangles = pairs.numpy()[:found].T
        vertices = np.hstack([self._edges.numpy()[edges], self._triangles.numpy()[triangles]])
        return Crossings(vertices, coordinates.numpy()[:found].copy())

    def _bound(self):
        inputs = [self._points, self._triangles]
        wp.launch(_bound_triangles, len(self._triangles), inputs, [self._lowers, self._uppers], device="cpu")


@wp.kernel
def _bound_triangles(
    points: wp.array[wp.vec3], triangles: wp.array[wp.vec3i], lowers: wp.array[wp.vec3], uppers: wp.array[wp.vec3]
):
    index = wp.tid()
    a = points[triangles[index][0]]
    b = points[triangles[index][1]]
    c = points[triangles[index][2]]
    lowers[index] = wp.min(a, wp.min(b, c))
    uppers[index] = wp.max(a, wp.max(b, c))


@wp.func
def _has_corner(triangle: wp.vec3i, vertex: int):
    return triangle[0] == vertex or triangle[1] == vertex or triangle[2] == vertex


@wp.func
def _line_coordinates(start: wp.vec3d, end: wp.vec3d, a: wp.vec3d, b: wp.vec3d, c: wp.vec3d):
    """Solve for where a line meets a triangle's plane, by Cramer's rule. If they are parallel, it is not finite."""
    direction = end - start
    across = wp.cross(direction, c - a)
    lever = wp.cross(start - a, b - a)
    numerators = wp.vec3d(wp.dot(c - a, lever), wp.dot(start - a, across), wp.dot(direction, lever))
    return numerators / wp.dot(b - a, across)


@wp.kernel
def _intersect_edges(
    bvh: wp.uint64,
    points: wp.array[wp.vec3],
    edges: wp.array[wp.vec2i],
    triangles: wp.array[wp.vec3i],
    count: wp.array[int],
    pairs: wp.array[wp.vec2i],
    coordinates: wp.array[wp.vec3d],
):
    """Count every crossing, and list as many as fit. An edge that only touches a triangle does not cross it."""
    edge = edges[wp.tid()]
    start = points[edge[0]]
    end = points[edge[1]]
    query = wp.bvh_query_aabb(bvh, wp.min(start, end), wp.max(start, end))
    candidate = wp.int32(0)
    while wp.bvh_query_next(query, candidate):
        triangle = triangles[candidate]
        if not (_has_corner(triangle, edge[0]) or _has_corner(triangle, edge[1])):
            a = wp.vec3d(points[triangle[0]])
            b = wp.vec3d(points[triangle[1]])
            c = wp.vec3d(points[triangle[2]])
            hit = _line_coordinates(wp.vec3d(start), wp.vec3d(end), a, b, c)
            if wp.min(hit) > wp.float64(0.0) and wp.max(hit[0], hit[1] + hit[2]) < wp.float64(1.0):
                slot = wp.atomic_add(count, 0, 1)
                if slot < len(pairs):
                    pairs[slot] = wp.vec2i(wp.tid(), candidate)
                    coordinates[slot] = hit
