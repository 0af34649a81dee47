"""Ray casts that say which point of a mesh they hit, with the BVH kept from one cast to the next. On the CPU."""

from dataclasses import dataclass
from typing import no_type_check

import numpy as np

from fleshkeys.geometry.closest_point import SurfacePoints
from fleshkeys.runtime.threads import map_chunks
from fleshkeys.runtime.warp_setup import to_warp, wp

_POINTS_PER_CHUNK = 500


@wp.kernel
@no_type_check
def _first_hits_kernel(
    mesh: wp.uint64, origins: wp.array[wp.vec3], directions: wp.array[wp.vec3], hits: wp.array[wp.vec4]
) -> None:
    """Write (distance, triangle index, u, v) for each ray."""
    i = wp.tid()
    hit = wp.mesh_query_ray(mesh, origins[i], directions[i], 1.0e30)
    hits[i] = wp.where(hit.result, wp.vec4(hit.t, float(hit.face), hit.u, hit.v), wp.vec4(wp.inf, -1.0, 0.0, 0.0))


@wp.kernel
@no_type_check
def _visibility_kernel(
    mesh: wp.uint64,
    points: wp.array[wp.vec3],
    directions: wp.array[wp.vec3],
    offset: float,
    enough: float,
    shares: wp.array[float],
) -> None:
    i = wp.tid()
    escaped = float(0.0)
    for k in range(directions.shape[0]):
        if not wp.mesh_query_ray_anyhit(mesh, points[i] + offset * directions[k], directions[k], 1.0e30):
            escaped += 1.0
            if escaped > enough * float(directions.shape[0]):
                break
    shares[i] = escaped / float(directions.shape[0])


@dataclass(frozen=True, eq=False)
class RayHits:
    distance: np.ndarray  # (N,) infinite for a miss
    triangle: np.ndarray  # (N,) -1 for a miss
    points: SurfacePoints  # meaningless for a miss


class RayCaster:
    def __init__(self, vertices: np.ndarray, triangles: np.ndarray) -> None:
        self._triangles = triangles
        self._mesh = wp.Mesh(to_warp(vertices, wp.vec3), to_warp(triangles, int))

    def cast(self, origins: np.ndarray, directions: np.ndarray) -> RayHits:
        """Return the first hits of rays from the origins (N, 3), along unit directions (N, 3) or along one (3,)."""
        hits = np.zeros((len(origins), 4), np.float32)
        directions = np.array(np.broadcast_to(directions, origins.shape))
        arguments = [self._mesh.id, to_warp(origins, wp.vec3), to_warp(directions, wp.vec3), to_warp(hits, wp.vec4)]
        wp.launch(_first_hits_kernel, len(hits), arguments, device="cpu")
        distance, index, u, v = hits.astype(float).T
        triangle = index.astype(int)
        return RayHits(distance, triangle, SurfacePoints(self._triangles[triangle], np.c_[u, v, 1 - u - v]))

    def visibility(self, points: np.ndarray, directions: np.ndarray, offset: float, enough: float = 1.0) -> np.ndarray:
        """Return the share (N,) of the unit directions (D, 3) in which a ray escapes from each point (N, 3).

        Each ray starts `offset` along its way, so the points may lie on the mesh, whatever its winding. Counting stops
        once a share is above `enough`.
        """
        shares = np.zeros(len(points), np.float32)

        def count(rows: slice) -> None:
            arguments = [self._mesh.id, to_warp(points[rows], wp.vec3), to_warp(directions, wp.vec3), offset, enough]
            wp.launch(_visibility_kernel, len(shares[rows]), [*arguments, to_warp(shares[rows], float)], device="cpu")

        map_chunks(count, len(points), _POINTS_PER_CHUNK)
        return shares.astype(float)


def cone_directions(axes: np.ndarray, half_angle_degrees: float, count: int) -> np.ndarray:
    """Return unit vectors (count, 3) spread evenly over a cone about minus the second of the `axes` (3, 3).

    They are mirror images in pairs, about the plane to which the first axis is normal.
    """
    steps = np.arange(count // 2)
    cosine = 1 - (steps + 0.5) / len(steps) * (1 - np.cos(np.radians(half_angle_degrees)))
    azimuth = np.pi * ((0.25 + steps * (np.sqrt(5) - 1) / 2) % 1)
    sine = np.sqrt(1 - cosine**2)
    half = np.c_[sine * np.sin(azimuth), -cosine, sine * np.cos(azimuth)]
    return np.r_[half, half * (-1, 1, 1)] @ axes
