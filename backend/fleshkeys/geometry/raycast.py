"""Ray casts against a triangle mesh, through Warp's BVH on the CPU."""

from typing import no_type_check

import numpy as np

from fleshkeys.runtime.threads import map_chunks
from fleshkeys.runtime.warp_setup import to_warp, wp

MAX_QUERY_DISTANCE = 1000.0  # in the mesh's units: a metre in head space
_RAYS_PER_CHUNK = 4096  # some milliseconds of work, far more than a thread costs


@wp.kernel
@no_type_check
def _cast_rays_kernel(
    mesh: wp.uint64, origins: wp.array[wp.vec3], directions: wp.array[wp.vec3], distances: wp.array[float]
) -> None:
    i = wp.tid()
    hit = wp.mesh_query_ray(mesh, origins[i], directions[i], MAX_QUERY_DISTANCE)
    distances[i] = wp.where(hit.result, hit.t, wp.inf)


@wp.kernel
@no_type_check
def _visibility_kernel(
    mesh: wp.uint64,
    origins: wp.array[wp.vec3],
    directions: wp.array[wp.vec3],
    weights: wp.array2d[wp.float64],
    thresholds: wp.array[wp.float64],
    is_visible: wp.array[wp.bool],
) -> None:
    i = wp.tid()
    escaped = wp.float64(0.0)
    for k in range(directions.shape[0]):
        if weights[i, k] > wp.float64(0.0):
            if not wp.mesh_query_ray_anyhit(mesh, origins[i], directions[k], MAX_QUERY_DISTANCE):
                escaped += weights[i, k]
                if escaped > thresholds[i]:
                    is_visible[i] = True
                    return


class RayTarget:
    """A mesh that rays are cast at. Its BVH costs as much as a ray for each triangle, so keep it between casts.

    A cast returns the distance to each ray's first hit, or infinity. Directions are unit vectors.
    """

    def __init__(self, vertices: np.ndarray, triangles: np.ndarray) -> None:
        self._mesh = wp.Mesh(to_warp(vertices, wp.vec3), to_warp(triangles, int))

    def cast(self, origins: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Return the distances (N,) for origins and directions (N, 3)."""
        distances = np.empty(len(origins), np.float32)

        def cast_chunk(rays: slice) -> None:
            arrays = [
                to_warp(origins[rays], wp.vec3),
                to_warp(directions[rays], wp.vec3),
                to_warp(distances[rays], float),
            ]
            wp.launch(_cast_rays_kernel, len(arrays[0]), [self._mesh.id, *arrays], device="cpu")

        map_chunks(cast_chunk, len(origins), _RAYS_PER_CHUNK)
        return distances

    def cast_fans(self, origins: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Return the distances (N, D) of a ray from each of the origins (N, 3) along each of the directions (D, 3)."""
        ray_origins = np.repeat(origins, len(directions), axis=0)
        ray_directions = np.tile(directions, (len(origins), 1))
        return self.cast(ray_origins, ray_directions).reshape(len(origins), len(directions))

    def cast_parallel(self, origins: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Return the distances (N,) of a ray from each of the origins (N, 3) along one direction (3,)."""
        return self.cast_fans(origins, direction[None])[:, 0]

    def are_visible(
        self, origins: np.ndarray, directions: np.ndarray, weights: np.ndarray, min_share: float
    ) -> np.ndarray:
        """Return the mask (N,) of the origins (N, 3) from which more than a share of the rays escapes.

        The rays have directions (D, 3) and weights (N, D). Each origin casts only until enough have escaped.
        """
        is_visible = np.zeros(len(origins), bool)
        arguments = [
            self._mesh.id,
            to_warp(origins, wp.vec3),
            to_warp(directions, wp.vec3),
            to_warp(weights, wp.float64).reshape(weights.shape),
            to_warp(min_share * weights.sum(axis=1), wp.float64),
            to_warp(is_visible, wp.bool),
        ]
        wp.launch(_visibility_kernel, len(origins), arguments, device="cpu")
        return is_visible


def cast_rays(vertices: np.ndarray, triangles: np.ndarray, origins: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the distance (N,) to the first hit of each ray, or infinity. Origins and unit directions are (N, 3)."""
    return RayTarget(vertices, triangles).cast(origins, directions)
