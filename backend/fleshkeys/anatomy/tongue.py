"""Segment the tongue from teeth and gums, by ray casting. In head space.

The test is one of form and not of rigidity, because cartoon teeth bend as much as a tongue does.
"""

import numpy as np

from fleshkeys.anatomy import parameters as params
from fleshkeys.anatomy.parts import unstretched_triangles
from fleshkeys.anatomy.visibility import RAY_EPSILON_MM
from fleshkeys.geometry.mesh import (
    area_normals,
    component_labels,
    row_dots,
    row_norms,
    triangle_areas,
    triangle_centroids,
    unique_edges,
    unit_vectors,
)
from fleshkeys.geometry.raycast import RayTarget

_DOWN = np.array((0.0, 0.0, -1.0))
_SIDEWAYS = np.array([(-1.0, 0.0, 0.0), (1.0, 0.0, 0.0)])
_RAYS_PER_SECTION = 41  # odd, so that one lies on the midline
_RAY_START_HEIGHT = 1.1  # of a piece's AABB: just above it
_MISS_HEIGHT_MM = -200.0  # stands for a ray that passes through a hollow arch
_HIT_TOLERANCE_MM = 0.1  # a ray that ends this near to its target has reached it


def find_tongue(
    vertices: np.ndarray, triangles: np.ndarray, deltas: np.ndarray, pieces: list[np.ndarray]
) -> np.ndarray:
    """Return the mask (T,) of the tongue among the pieces in a mouth: arrays of triangle indices, wound outward."""
    is_tongue = np.zeros(len(triangles), bool)
    central = [piece for piece in pieces if _spans_midline(vertices[triangles[piece].ravel()])]
    for piece in central:
        is_tongue[piece] = _is_separate_tongue(vertices, triangles[piece], deltas)
    if not is_tongue.any():
        for piece in central:
            is_tongue[piece] = find_welded_tongue(vertices, triangles[piece])
    return is_tongue


def find_welded_tongue(vertices: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Return the mask (T,) of a tongue that is one piece with the gums: the triangles visible from points inside it."""
    centroids = triangle_centroids(vertices, triangles)
    normals = area_normals(vertices, triangles)
    area = row_norms(normals)
    seen = np.zeros(len(triangles), bool)
    surface = RayTarget(vertices, triangles)
    for point in _interior_points(surface):
        offsets = centroids - point
        distances = row_norms(offsets)
        visible = distances < params.TONGUE_RADIUS_MM
        directions = unit_vectors(offsets[visible])
        hits = surface.cast(np.broadcast_to(point, directions.shape), directions)
        visible[visible] = hits > distances[visible] - _HIT_TOLERANCE_MM

        # A point in the air under the palate sees front faces.
        back_facing_area = area[visible] @ (row_dots(offsets, normals)[visible] > 0)
        is_inside = back_facing_area > params.TONGUE_MIN_BACK_FACING * area[visible].sum()
        # A point under the bare floor of a mouth sees the gums rise on both sides.
        in_section = visible & (np.abs(offsets[:, 1]) < params.TONGUE_SECTION_HALF_WIDTH_MM)
        is_near_top = offsets[in_section, 2].max(initial=0) < params.TONGUE_INTERIOR_MM + params.TONGUE_MAX_GROOVE_MM
        if is_inside and is_near_top:
            seen |= visible

    no_tongue = np.zeros(len(triangles), bool)
    if not seen.any():
        return no_tongue
    tongue = _largest_piece(triangles, seen, area)
    if tongue.all():
        return no_tongue
    gums = _largest_piece(triangles, ~tongue, area)
    tongue = ~gums  # this adds any folds that were hidden from the interior points
    is_narrower_than_gums = np.ptp(centroids[tongue, 0]) < params.TONGUE_MAX_WIDTH * np.ptp(centroids[:, 0])
    return tongue if is_narrower_than_gums else no_tongue


def _spans_midline(points: np.ndarray) -> bool:
    """Return whether points (N, 3) lie on both sides of the midline, and are wide and long enough for a tongue."""
    low = points.min(axis=0)
    high = points.max(axis=0)
    width, length, _ = high - low
    on_both_sides = min(-low[0], high[0]) > params.TONGUE_MIN_HALF_WIDTH_MM
    return bool(on_both_sides and min(width, length) > params.TONGUE_MIN_SIZE_MM)


def _is_separate_tongue(vertices: np.ndarray, triangles: np.ndarray, deltas: np.ndarray) -> bool:
    """Return whether a piece is a tongue and nothing else.

    In a height map from above, a dental arch is hollow or has a trough between its teeth, and a tongue has neither.
    """
    mean_height = np.average(vertices[triangles, 2].mean(axis=1), weights=triangle_areas(vertices, triangles))
    if mean_height > params.TONGUE_MAX_HEIGHT_MM:
        return False

    points = vertices[triangles.ravel()]
    size = np.ptp(points, axis=0)
    y, x = np.meshgrid(np.linspace(*params.TONGUE_SECTIONS), np.linspace(0.0, 1.0, _RAYS_PER_SECTION), indexing="ij")
    origins = points.min(axis=0) + size * np.stack([x, y, np.full_like(y, _RAY_START_HEIGHT)], axis=-1)
    heights = -RayTarget(vertices, triangles).cast_parallel(origins.reshape(-1, 3), _DOWN).reshape(y.shape)
    heights = np.maximum(heights, _MISS_HEIGHT_MM)
    highest_before = np.maximum.accumulate(heights, axis=1)
    highest_after = np.maximum.accumulate(heights[:, ::-1], axis=1)[:, ::-1]
    trough_depths = (np.minimum(highest_before, highest_after) - heights).max(axis=1)
    is_hollow = (heights[:, _RAYS_PER_SECTION // 2] == _MISS_HEIGHT_MM).any()
    if is_hollow or np.median(trough_depths) > params.TONGUE_MAX_GROOVE_MM:
        return False

    # A solid block of teeth has no trough either, but it is broad and no shape deforms it.
    is_narrow = size[0] < params.TONGUE_MAX_ASPECT * size[1]
    return bool(is_narrow or not unstretched_triangles(vertices, triangles, deltas).all())


def _interior_points(surface: RayTarget) -> np.ndarray:
    """Return points (N, 3) on the midline, just under the floor of the mouth, that have a surface on both sides."""
    origins = np.array([(0.0, y, z) for y in params.TONGUE_PROBE_DEPTHS_MM for z in params.TONGUE_PROBE_HEIGHTS_MM])
    to_top = surface.cast_parallel(origins, _DOWN)
    under_top = origins + _DOWN * np.minimum(to_top + RAY_EPSILON_MM, 2 * params.TONGUE_RADIUS_MM)[:, None]
    thickness = surface.cast_parallel(under_top, _DOWN)
    points = under_top + _DOWN * np.minimum(thickness / 2, params.TONGUE_INTERIOR_MM)[:, None]
    to_sides = surface.cast_fans(points, _SIDEWAYS).max(axis=1)
    return points[np.maximum(to_top, to_sides) < params.TONGUE_RADIUS_MM]


def _largest_piece(triangles: np.ndarray, mask: np.ndarray, area: np.ndarray) -> np.ndarray:
    """Return the mask (T,) of the connected piece of the masked triangles (T,) that has the most area (T,)."""
    piece = component_labels(unique_edges(triangles[mask]), triangles.max() + 1)[triangles[:, 0]]
    return mask & (piece == np.bincount(piece, area * mask).argmax())
