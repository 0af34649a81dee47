"""Segment the eyes: the components that fill the aperture between the lids and do not move with them. In head space.

Rays cast from the front show what fills the aperture. An eyeball is such a component that a sphere fits.
"""

from functools import partial

import numpy as np

from fleshkeys.anatomy import parameters as params
from fleshkeys.anatomy.parts import Eyeball, group_indices, mean_in_group
from fleshkeys.anatomy.visibility import wind_toward
from fleshkeys.geometry.mesh import index_mask, row_dots, row_norms, triangle_areas, triangle_centroids, vertex_areas
from fleshkeys.geometry.raycast import RayTarget
from fleshkeys.runtime.lazy_scipy import cKDTree
from fleshkeys.runtime.threads import map_chunks

_FORWARD = np.array((0.0, -1.0, 0.0))
_FRONT_VIEW_AXES = [0, 2]  # X and Z
_VERTICES_PER_CHUNK = 4096  # with all their shapes, they fit in the processor's cache


def find_eyes(
    vertices: np.ndarray,
    triangles: np.ndarray,
    deltas: np.ndarray,
    component: np.ndarray,
    is_skin: np.ndarray,
    landmarks: np.ndarray,
) -> tuple[np.ndarray, list[Eyeball], np.ndarray]:
    """Find the eyes behind the two eye landmarks (2, 3), among the components (T,) that are not skin.

    Returns the mask (T,) of the eyes, the eyeballs among them, and all triangles (T, 3) with the eyes wound outward.
    """
    area = triangle_areas(vertices, triangles)
    centroids = triangle_centroids(vertices, triangles)
    blink = find_blink_delta(vertices, triangles[is_skin], deltas, landmarks)
    triangles = triangles.copy()
    in_eyes = np.zeros(len(triangles), bool)
    eyeballs = []
    for landmark in landmarks:
        in_range = row_norms(centroids - landmark) < params.EYE_SEARCH_MM
        lids = triangles[is_skin & in_range]
        component_in_range = mean_in_group(component, area, in_range) > params.EYE_MIN_AREA_IN_RANGE
        candidates = group_indices(component, ~is_skin & component_in_range)
        if not len(lids) or not candidates:
            continue
        bodies, details = _select_eye_components(vertices, triangles, deltas, blink, candidates, lids, landmark)
        if not bodies:
            continue

        in_eye = index_mask(np.concatenate(bodies + details), len(triangles))
        in_eyes |= in_eye
        for group in group_indices(component, in_eye):
            triangles[group] = wind_toward(vertices, triangles[group], _FORWARD)

        # A convex iris in a flat or hollow eye is no eyeball, so only components about as large as the eye are tried.
        min_area = params.EYEBALL_MIN_AREA * max(area[group].sum() for group in bodies)
        fits = [_fit_sphere(vertices, triangles[group], landmark) for group in bodies if area[group].sum() > min_area]
        spheres = [fit for fit in fits if fit]
        if spheres:
            centre, radius = max(spheres, key=lambda sphere: sphere[1])
            eyeballs.append(Eyeball(triangles[in_eye], centre, radius))
    return in_eyes, eyeballs, triangles


def find_blink_delta(vertices: np.ndarray, skin: np.ndarray, deltas: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
    """Return a delta (V, 3) that closes both eyes, given their landmarks (2, 3).

    Each half of the head takes the shape (K, V, 3) that lowers its lid most, or zero if none does.
    """
    area = vertex_areas(vertices, skin)
    on_left = (vertices - landmarks.mean(axis=0)) @ (landmarks[0] - landmarks[1]) > 0
    blink = np.zeros_like(vertices)
    for landmark, half in zip(landmarks, (on_left, ~on_left), strict=True):
        lids = np.flatnonzero(row_norms(vertices - landmark) < params.LID_RADIUS_MM)
        downward_travel = np.maximum(-deltas.take(lids, axis=1)[..., 2], 0)
        scores = downward_travel**params.BLINK_EXPONENT @ area[lids]
        if scores.any():
            blink[half] = deltas[scores.argmax(), half]
    return blink


def _select_eye_components(
    vertices: np.ndarray,
    triangles: np.ndarray,
    deltas: np.ndarray,
    blink: np.ndarray,
    candidates: list[np.ndarray],
    lids: np.ndarray,
    landmark: np.ndarray,
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return the candidates that fill one eye's aperture, and those that are details on them, such as an iris.

    Each candidate is an array of triangle indices. `lids` (L, 3) are the skin's triangles around the eye.
    """
    follows_lids = _follow_skin(vertices, triangles, deltas, candidates, lids)
    skin = RayTarget(vertices, lids)
    bodies = [
        group
        for group, follows in zip(candidates, follows_lids, strict=True)
        if _fills_aperture(vertices, triangles[group], skin, landmark, follows)
    ]
    if not bodies:
        return [], []

    eye = triangles[np.concatenate(bodies)]
    eye_blink = blink[eye].mean(axis=(0, 1))
    eye_target = RayTarget(vertices, eye)
    eye_points = vertices[np.unique(eye)]
    eye_box = np.array([eye_points.min(axis=0), eye_points.max(axis=0)])
    details = []
    for group, follows in zip(candidates, follows_lids, strict=True):
        own_blink = blink[triangles[group]].mean(axis=(0, 1))
        moves_with_eye = not follows and np.linalg.norm(own_blink - eye_blink) < params.EYE_DETAIL_MARGIN_MM
        if moves_with_eye and _is_detail(vertices[np.unique(triangles[group])], eye_target, eye_box, skin):
            details.append(group)
    return bodies, details


def _follow_skin(
    vertices: np.ndarray, triangles: np.ndarray, deltas: np.ndarray, groups: list[np.ndarray], skin: np.ndarray
) -> list[bool]:
    """Return for each group of triangle indices whether the shapes move it as they move the nearest skin."""
    skin_vertices = np.unique(skin)
    tree = cKDTree(vertices[skin_vertices])
    follows = []
    for group in groups:
        group_vertices = np.unique(triangles[group])
        distance, nearest = tree.query(vertices[group_vertices])
        weights = 1 / (1 + distance) ** 2
        excess = partial(_excess_error, deltas, group_vertices, skin_vertices[nearest])
        follows.append(bool(np.concatenate(map_chunks(excess, len(weights), _VERTICES_PER_CHUNK)) @ weights < 0))
    return follows


def _excess_error(deltas: np.ndarray, followers: np.ndarray, leaders: np.ndarray, chunk: slice) -> np.ndarray:
    """Return for a chunk of pairs of vertices by how much their motions differ more than a follower's may, in mm²."""
    skin_motion = deltas.take(leaders[chunk], axis=1)
    error = deltas.take(followers[chunk], axis=1) - skin_motion
    excess = row_dots(error, error) - params.LID_FOLLOWER_MAX_ERROR * row_dots(skin_motion, skin_motion)
    return excess.sum(axis=0)


def _pupil_depths(vertices: np.ndarray, triangles: np.ndarray, landmark: np.ndarray) -> np.ndarray:
    """Return how far (P,) behind the landmark each ray through the pupil, from the front, first hits the triangles."""
    origins = landmark + params.PUPIL_RAYS_MM + params.EYE_SEARCH_MM * _FORWARD
    return RayTarget(vertices, triangles).cast_parallel(origins, -_FORWARD) - params.EYE_SEARCH_MM


def _fills_aperture(
    vertices: np.ndarray, triangles: np.ndarray, skin: RayTarget, landmark: np.ndarray, follows_lids: bool
) -> bool:
    """Return whether a component is seen between the lids, and is neither a spectacle lens nor a film on the lids."""
    points = vertices[triangles.ravel()]
    surrounds_landmark = (points.min(axis=0) < landmark) & (landmark < points.max(axis=0))
    if not surrounds_landmark[_FRONT_VIEW_AXES].all():
        return False
    min_depth, max_depth = params.EYE_DEPTH_RANGE_MM
    depths = _pupil_depths(vertices, triangles, landmark)
    if (depths < max_depth).mean() < params.PUPIL_MIN_HITS:
        return False
    behind_skin = np.isfinite(skin.cast_parallel(triangle_centroids(vertices, triangles), _FORWARD))
    covered = np.average(behind_skin, weights=triangle_areas(vertices, triangles))
    if covered > params.EYE_MIN_COVERED and _is_round(points):
        return True  # even if a blink pushes it back to let the lids pass
    return bool(not follows_lids and depths.min() > min_depth)


def _is_round(points: np.ndarray) -> bool:
    """Return whether points (N, 3), seen from the front, are not much wider than they are tall."""
    width, _, height = np.ptp(points, axis=0)
    return bool(height > params.EYE_MIN_ASPECT * width)


def _is_detail(points: np.ndarray, eye: RayTarget, eye_box: np.ndarray, skin: RayTarget) -> bool:
    """Return whether points (N, 3) are an iris, a pupil or a highlight on an eye of this AABB (2, 3), or lie in it."""
    low, high = eye_box
    normalised = (points - (low + high) / 2) / ((high - low) / 2 + params.EYE_DETAIL_MARGIN_MM)
    in_outline = row_norms(normalised[:, _FRONT_VIEW_AXES]) < 1
    front = low[1] - params.EYE_DETAIL_MARGIN_MM
    back = low[1] + params.EYE_DETAIL_MAX_DEPTH * (high - low).max()
    inside = in_outline & (points[:, 1] > front) & (points[:, 1] < back)
    if inside.mean() < params.EYE_DETAIL_MIN_INSIDE:
        return False
    if not _is_round(points) and np.ptp(points, axis=0).max() >= params.HIGHLIGHT_MAX_MM:
        return False

    directions = np.array([_FORWARD, -_FORWARD])
    eye_ahead, eye_behind = eye.cast_fans(points, directions).T
    skin_ahead, skin_behind = skin.cast_fans(points, directions).T
    before_lids = np.isinf(eye_ahead) & np.isinf(skin_ahead) & (skin_behind < eye_behind)
    return bool(before_lids.mean() < params.EYE_DETAIL_MAX_BEFORE_LIDS)


def _fit_sphere(vertices: np.ndarray, triangles: np.ndarray, landmark: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Return the centre (3,) and radius of the algebraic least-squares sphere, or None if it is no eyeball."""
    points = vertices[np.unique(triangles)]
    if len(points) < params.EYEBALL_MIN_VERTICES:
        return None
    design = np.c_[2 * points, np.ones(len(points))]
    centre = np.linalg.lstsq(design, row_dots(points, points), rcond=None)[0][:3]
    radii = row_norms(points - centre)
    radius = float(radii.mean())
    tolerance = params.EYEBALL_SPHERE_ERROR * radius
    min_radius, max_radius = params.EYEBALL_RADIUS_RANGE_MM
    if not min_radius < radius < max_radius or radii.std() > tolerance:
        return None

    pupil = landmark - _FORWARD * np.median(_pupil_depths(vertices, triangles, landmark))
    pupil_on_sphere = abs(np.linalg.norm(pupil - centre) - radius) < 2 * tolerance
    bulges_forward = centre[1] - pupil[1] > params.EYEBALL_MIN_CENTRE_DEPTH * radius
    return (centre, radius) if pupil_on_sphere and bulges_forward else None
