"""Visibility by ray casting: ambient occlusion tells the outer skin from linings, and a view tells the winding."""

import numpy as np

from fleshkeys.anatomy import parameters as params
from fleshkeys.geometry.mesh import (
    area_normals,
    triangle_centroids,
    unit_vectors,
    vertex_areas,
    vertex_normals,
    voxel_labels,
)
from fleshkeys.geometry.raycast import RayTarget
from fleshkeys.geometry.sampling import cluster_means, fibonacci_sphere, vertex_clusters

SPHERE_DIRECTIONS = fibonacci_sphere(params.VISIBILITY_DIRECTIONS)
RAY_EPSILON_MM = 0.01  # keeps a ray from hitting the triangle that it starts on


def find_outer_skin(vertices: np.ndarray, skin: np.ndarray) -> np.ndarray:
    """Return the mask (V,) of the skin that is visible from outside, unlike the lining of the mouth. In head space."""
    clusters = vertex_clusters(skin, voxel_labels(vertices, params.VISIBILITY_SPACING_MM))
    means = cluster_means(clusters, vertex_areas(vertices, skin))[0]
    normals = unit_vectors(means @ vertex_normals(vertices, skin))
    origins = means @ vertices + params.VISIBILITY_RAY_OFFSET_MM * normals

    ray_weights = np.maximum(normals @ SPHERE_DIRECTIONS.T - params.VISIBILITY_MIN_COSINE, 0.0)
    is_visible = RayTarget(vertices, skin).are_visible(
        origins, SPHERE_DIRECTIONS, ray_weights, params.OUTER_SKIN_MIN_VISIBILITY
    )
    return (clusters >= 0) & is_visible[clusters]


def wind_toward(vertices: np.ndarray, triangles: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Return the triangles (T, 3), all flipped if a distant viewer along a unit vector (3,) sees mostly back faces."""
    projected_area = area_normals(vertices, triangles) @ direction
    origins = triangle_centroids(vertices, triangles) + RAY_EPSILON_MM * direction
    visible_area = projected_area[np.isinf(RayTarget(vertices, triangles).cast_parallel(origins, direction))]
    if visible_area.sum() < -params.BACK_FACE_MAJORITY * np.abs(visible_area).sum():
        return triangles[:, ::-1]
    return triangles
