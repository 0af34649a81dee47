"""Segment what lies in the mouth, by position and visibility: its lining, the teeth and the tongue. In head space."""

import numpy as np

from fleshkeys.anatomy import parameters as params
from fleshkeys.anatomy.parts import Part, any_in_group, group_indices, mean_in_group, unstretched_triangles
from fleshkeys.anatomy.tongue import find_tongue, find_welded_tongue
from fleshkeys.anatomy.visibility import SPHERE_DIRECTIONS, wind_toward
from fleshkeys.geometry.closest_point import closest_points
from fleshkeys.geometry.mesh import (
    area_normals,
    boundary_edges,
    inside_aabb,
    row_dots,
    row_norms,
    triangle_areas,
    triangle_centroids,
    unit_vectors,
)
from fleshkeys.geometry.raycast import RayTarget


def label_mouth(
    vertices: np.ndarray,
    triangles: np.ndarray,
    deltas: np.ndarray,
    component: np.ndarray,
    part: np.ndarray,
    outer: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Relabel the components (T,) of riders that lie in the mouth as skin, teeth or tongue.

    `outer` (V,) is the mask of the visible skin. Returns the new parts (T,), and the triangles (T, 3) with those
    components wound to face the air.
    """
    part = part.copy()
    triangles = triangles.copy()
    is_skin = part == Part.SKIN
    skin = triangles[is_skin]

    teeth_or_tongue = []
    for group in _components_in_mouth(vertices, triangles, component, part):
        centre = _centroid(vertices, triangles[group])
        if _is_mouth_bag(vertices, triangles[group], skin):
            part[group] = Part.SKIN
            offsets = triangle_centroids(vertices, triangles[group]) - centre
            faces_the_flesh = row_dots(area_normals(vertices, triangles[group]), offsets).sum() > 0
            if faces_the_flesh:
                triangles[group] = triangles[group, ::-1]
        else:
            part[group] = Part.TEETH
            teeth_or_tongue.append(group)
            view_direction = unit_vectors(np.array((centre[0], -params.TEETH_VIEWPOINT_MM, 0.0)))
            triangles[group] = wind_toward(vertices, triangles[group], view_direction)

    part[find_tongue(vertices, triangles, deltas, teeth_or_tongue)] = Part.TONGUE
    wholly_tongue = ~any_in_group(component, part != Part.TONGUE)
    for group in group_indices(component, wholly_tongue):
        triangles[group] = wind_toward(vertices, triangles[group], unit_vectors(params.TONGUE_VIEW_DIRECTION))

    if not (part == Part.TEETH).any() and len(deltas) > 1:
        is_lining = is_skin & ~outer[triangles].any(axis=1)
        _label_welded_teeth_and_tongue(vertices, triangles, deltas, is_lining, part)
    return part, triangles


def _centroid(vertices: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Return the area-weighted centroid (3,) of a surface."""
    area = triangle_areas(vertices, triangles) + 1e-12
    return np.average(triangle_centroids(vertices, triangles), axis=0, weights=area)


def _components_in_mouth(
    vertices: np.ndarray, triangles: np.ndarray, component: np.ndarray, part: np.ndarray
) -> list[np.ndarray]:
    """Return the triangle indices of each component of riders that is level with the lips and occluded by the skin."""
    area = triangle_areas(vertices, triangles) + 1e-12
    centroids = triangle_centroids(vertices, triangles)
    in_box = mean_in_group(component, area, inside_aabb(centroids, params.MOUTH_BOX_MM)) > params.MOUTH_MIN_AREA_IN_BOX
    level_with_lips = np.abs(mean_in_group(component, area, centroids[:, 2])) < params.MOUTH_MAX_HEIGHT_MM
    candidates = group_indices(component, in_box & level_with_lips & (part == Part.RIDER))
    if not candidates:
        return []

    samples = []
    for group in candidates:
        count = min(len(group), params.MOUTH_VISIBILITY_SAMPLES)
        cumulative_area = np.cumsum(area[group]) / area[group].sum()
        samples.append(group[np.searchsorted(cumulative_area, (np.arange(count) + 0.5) / count)])
    all_samples = np.concatenate(samples)
    forward_directions = SPHERE_DIRECTIONS[SPHERE_DIRECTIONS[:, 1] < 0]
    distances = RayTarget(vertices, triangles[part == Part.SKIN]).cast_fans(centroids[all_samples], forward_directions)
    visibility = np.zeros(len(triangles))
    visibility[all_samples] = np.isinf(distances).mean(axis=1)
    return [
        group
        for group, sample in zip(candidates, samples, strict=True)
        if _is_behind_lips(centroids[sample].mean(axis=0), visibility[sample])
    ]


def _is_behind_lips(centre: np.ndarray, visibility: np.ndarray) -> bool:
    """Return whether a component is hidden, or is seen only between open lips.

    `visibility` (S,) is the fraction of the forward rays that escape from each of its samples.
    """
    if visibility.mean() < params.HIDDEN_MAX_VISIBILITY:
        return True
    between_lips = (np.abs(centre) < params.TEETH_BOX_MM[1]).all()
    return bool(between_lips and visibility[visibility > 0].mean() < params.TEETH_MAX_VISIBILITY)


def _is_mouth_bag(vertices: np.ndarray, triangles: np.ndarray, skin: np.ndarray) -> bool:
    """Return whether a component lines the mouth: it is open only at the front, where its boundary meets the lips."""
    centre = _centroid(vertices, triangles)
    boundary = vertices[boundary_edges(triangles)[:, 0]]
    if not len(boundary) or boundary[:, 1].mean() > params.MOUTH_BAG_MAX_RIM_DEPTH * centre[1]:
        return False
    x = vertices[triangles, 0]
    if min(-x.min(), x.max()) < params.MOUTH_BAG_MIN_HALF_WIDTH_MM:
        return False
    directions = SPHERE_DIRECTIONS[SPHERE_DIRECTIONS[:, 1] > -params.MOUTH_BAG_FRONT_COSINE]
    occlusion = np.isfinite(RayTarget(vertices, triangles).cast_fans(centre[None], directions)).mean()
    if occlusion < params.MOUTH_BAG_MIN_OCCLUSION:
        return False
    gaps = row_norms(closest_points(vertices, skin, boundary).interpolate(vertices) - boundary)
    return bool(np.median(gaps) < params.MOUTH_BAG_MAX_GAP_MM)


def _label_welded_teeth_and_tongue(
    vertices: np.ndarray, triangles: np.ndarray, deltas: np.ndarray, is_lining: np.ndarray, part: np.ndarray
) -> None:
    """Label teeth, gums and a tongue that are welded into the skin's lining (T,). Writes to `part` (T,).

    The teeth are the triangles near the bite that no shape stretches.
    """
    near_bite = np.flatnonzero(is_lining & inside_aabb(vertices, params.TEETH_BOX_MM)[triangles].all(axis=1))
    teeth = near_bite[unstretched_triangles(vertices, triangles[near_bite], deltas)]
    if triangle_areas(vertices, triangles[teeth]).sum() < params.WELDED_TEETH_MIN_AREA_MM2:
        return
    part[teeth] = Part.TEETH
    if not (part == Part.TONGUE).any():
        in_mouth = np.flatnonzero(is_lining & inside_aabb(vertices, params.MOUTH_BOX_MM)[triangles].all(axis=1))
        part[in_mouth[find_welded_tongue(vertices, triangles[in_mouth])]] = Part.TONGUE
