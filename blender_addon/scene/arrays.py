"""Mesh data as numpy arrays, through `foreach_get` and `foreach_set`, and transforms between objects' spaces."""

from typing import Any

import bpy
import numpy as np
from mathutils.kdtree import KDTree

from ..inference.affine import invert_affine

_MIN_STRETCH = 1e-3
_STRETCH_DECIMALS = 3


def coordinates(points: Any) -> np.ndarray:
    """Read (V, 3) float32 from a mesh's vertices or a shape key's `points`, which are far faster than its `data`."""
    flat = np.empty(3 * len(points), np.float32)
    points.foreach_get("co", flat)
    return flat.reshape(-1, 3)


def set_coordinates(points: Any, values: np.ndarray) -> None:
    points.foreach_set("co", np.asarray(values, np.float32).ravel())


def positions(mesh: bpy.types.Mesh) -> np.ndarray:
    """Read a mesh's positions (V, 3) as float32. The attribute is one memory copy, much faster than the vertices."""
    flat = np.empty(3 * len(mesh.vertices), np.float32)
    if len(flat):
        mesh.attributes["position"].data.foreach_get("vector", flat)
    return flat.reshape(-1, 3)


def set_positions(mesh: bpy.types.Mesh, values: np.ndarray) -> None:
    if len(values):
        mesh.attributes["position"].data.foreach_set("vector", np.asarray(values, np.float32).ravel())


def corner_vertices(mesh: bpy.types.Mesh) -> np.ndarray:
    """Read the vertex index (L,) of each face corner. The mesh must have faces."""
    flat = np.empty(len(mesh.loops), np.int32)
    mesh.attributes[".corner_vert"].data.foreach_get("value", flat)
    return flat


def key_blocks(obj: bpy.types.Object) -> list[bpy.types.ShapeKey]:
    """Return an object's shape keys, the basis first. The list is empty if it has none."""
    keys = getattr(obj.data, "shape_keys", None)
    return list(keys.key_blocks) if keys else []


def key_count(mesh: bpy.types.Mesh) -> int:
    """Count the shape keys, including the basis."""
    return len(mesh.shape_keys.key_blocks) if mesh.shape_keys else 0


def rest_coordinates(mesh: bpy.types.Mesh) -> np.ndarray:
    """Read the rest positions (V, 3): those of the basis key, or of the mesh if it has no keys."""
    return coordinates(mesh.shape_keys.reference_key.points) if mesh.shape_keys else positions(mesh)


def triangles(mesh: bpy.types.Mesh) -> np.ndarray:
    """Read the vertex indices (T, 3) as int32, with faces triangulated as the viewport does it."""
    flat = np.empty(3 * len(mesh.loop_triangles), np.int32)
    mesh.loop_triangles.foreach_get("vertices", flat)
    return flat.reshape(-1, 3)


def group_weights(obj: bpy.types.Object) -> dict[str, np.ndarray]:
    """Read the weights (V,) of every vertex group, by name."""
    weights = np.zeros((len(obj.vertex_groups), len(obj.data.vertices)), np.float32)
    if len(weights):
        for vertex in obj.data.vertices:
            for member in vertex.groups:
                if member.group < len(weights):
                    weights[member.group, vertex.index] = member.weight
    return {group.name: weights[group.index] for group in obj.vertex_groups}


def new_mesh(name: str, vertices: np.ndarray, triangles: np.ndarray) -> bpy.types.Mesh:
    """Create a mesh datablock from vertices (V, 3) and triangles (T, 3)."""
    mesh = bpy.data.meshes.new(name)
    mesh.from_pydata(vertices.tolist(), [], triangles.tolist())
    return mesh


def nearest_point(points: np.ndarray, query: np.ndarray) -> int:
    """Return the index of the point of `points` (V, 3) that is nearest to `query` (3,)."""
    return int(np.linalg.norm(points - query, axis=1).argmin())


def nearest_points(points: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """Return the index (N,) of the point of `points` (V, 3) that is nearest to each of `queries` (N, 3)."""
    tree = KDTree(len(points))
    for index, point in enumerate(points):
        tree.insert(point, index)
    tree.balance()
    return np.array([tree.find(query)[1] for query in queries], int)


def component_labels(vertices: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Return a label (T,) for each connected component. Vertices (V, 3) that coincide, as at a UV seam, are one."""
    welded = np.unique(vertices, axis=0, return_inverse=True)[1].ravel()[triangles]
    labels = np.arange(len(vertices))
    while (labels[welded] != labels[welded[:, :1]]).any():
        roots = labels[welded]
        np.minimum.at(labels, roots, roots.min(axis=1, keepdims=True))
        while (labels[labels] != labels).any():
            labels = labels[labels]
    return labels[welded[:, 0]]


def has_invertible_transform(obj: bpy.types.Object) -> bool:
    """Return False if an object's world matrix has a scale of 0 on some axis, or holds NaN."""
    return bool(abs(np.linalg.det(np.array(obj.matrix_world))) > 0)


def transform_points(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Apply an affine matrix (4, 4) to points (V, 3)."""
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def stretch_matrix(obj: bpy.types.Object) -> np.ndarray:
    """Return the part (4, 4) of an object's world matrix that distorts it: its scale and shear, at constant volume.

    It is rounded, so that it stays the same while the object turns.
    """
    stretch = np.eye(4)
    _, scales, axes = np.linalg.svd(np.array(obj.matrix_world)[:3, :3])
    if scales[0] > (1 + _MIN_STRETCH) * scales[2] > 0:
        stretch[:3, :3] = np.round(axes.T * scales @ axes / np.cbrt(scales.prod()), _STRETCH_DECIMALS) + 0.0
    return stretch


def to_object_space(points: np.ndarray, source: bpy.types.Object, target: bpy.types.Object) -> np.ndarray:
    """Transform points (V, 3) from the source's space to the target's. If the two are equal, nothing is copied."""
    if source.matrix_world == target.matrix_world:
        return points
    return transform_points(relative_matrix(source, target), points)


def relative_matrix(source: bpy.types.Object, target: bpy.types.Object) -> np.ndarray:
    """Return the matrix (4, 4) from the source's space to the target's, as the depsgraph last evaluated them."""
    if source.matrix_world == target.matrix_world:
        return np.eye(4)
    return invert_affine(np.array(target.matrix_world)) @ np.array(source.matrix_world)
