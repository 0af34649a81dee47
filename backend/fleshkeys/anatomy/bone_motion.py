"""Estimate the rigid motions of the cranium and the jaw from a pose (rigid stabilisation).

A bone's markers are the vertices that move rigidly under every shape. They are found by iteratively reweighted least
squares (IRLS), and the bone's motion is their weighted Procrustes fit [Umeyama1991].
"""

from dataclasses import dataclass

import numpy as np

from fleshkeys.anatomy import parameters as params
from fleshkeys.geometry.mesh import component_labels, row_dots, row_norms, triangle_areas, unique_edges
from fleshkeys.geometry.transform import Transform, fit_transform
from fleshkeys.inference.pose_estimation import nearest_rotation


@dataclass(frozen=True, eq=False)
class BoneMarkers:
    """The M vertices that move rigidly with one bone."""

    vertices: np.ndarray  # (M,) indices
    rest: np.ndarray  # (M, 3) positions
    weights: np.ndarray  # (M,) in the fit

    def motion(self, pose: np.ndarray, scaled: bool = False) -> Transform:
        """Return the bone's transform from rest to a pose (V, 3)."""
        return self.fit(pose[self.vertices], scaled)

    def fit(self, points: np.ndarray, scaled: bool = False) -> Transform:
        """Return the bone's transform from the markers' posed positions (M, 3). With no markers it is the identity."""
        if not len(self.rest):
            return Transform()
        return fit_transform(self.rest, points, self.weights, scaled)


def cranium_markers(vertices: np.ndarray, deltas: np.ndarray, area: np.ndarray) -> BoneMarkers:
    """Return the vertices of the upper head that the shapes (K, V, 3) move most rigidly.

    All arguments are in head space. Vertices whose `area` (V,) is zero are left out.
    """
    centre, radius = params.CRANIUM_BALL_MM
    in_upper_head = (vertices[:, 2] > params.CRANIUM_MIN_HEIGHT_MM) & (row_norms(vertices - centre) < radius)
    return _most_rigid_vertices(vertices, deltas, area, in_upper_head & (area > 0))


def jaw_markers(vertices: np.ndarray, deltas: np.ndarray, area: np.ndarray, jaw_open: np.ndarray) -> BoneMarkers:
    """Return the vertices that the shapes (K, V, 3) move most rigidly, among those that `jaw_open` (V, 3) moves far.

    All arguments are in head space. Vertices whose `area` (V,) is zero are left out.
    """
    centre, radius = params.JAW_BALL_MM
    near_jaw = (row_norms(vertices - centre) < radius) & (area > 0)
    travel = np.where(near_jaw, row_norms(jaw_open), 0)
    return _most_rigid_vertices(vertices, deltas, area, travel > params.JAW_MARKER_MIN_TRAVEL * travel.max())


def jaw_skinning_weights(vertices: np.ndarray, jaw_open: np.ndarray, jaw: BoneMarkers) -> np.ndarray:
    """Return weights (V,) from 0 to 1: the projection of the shape `jaw_open` (V, 3) onto the jaw's rigid motion."""
    rigid = jaw.motion(vertices + jaw_open)(vertices) - vertices
    weights = row_dots(jaw_open, rigid) / (row_dots(rigid, rigid) + params.JAW_WEIGHT_REGULARISER_MM2)
    return np.clip(weights, 0.0, 1.0)


def rigid_patches(vertices: np.ndarray, triangles: np.ndarray, deltas: np.ndarray) -> list[np.ndarray]:
    """Return the vertex indices of each sizeable connected patch that every shape (K, V, 3) moves rigidly."""
    previous = np.roll(triangles, 1, axis=1)
    rest_edges = vertices[triangles] - vertices[previous]
    rest_lengths = row_norms(rest_edges)
    relative, absolute = params.RIGID_PATCH_TOLERANCE
    unstretched = np.ones(len(triangles), bool)
    for delta in deltas:
        lengths = row_norms(rest_edges + delta[triangles] - delta[previous])
        unstretched &= (np.abs(lengths - rest_lengths) <= relative * rest_lengths + absolute).all(axis=1)

    area = triangle_areas(vertices, triangles)
    labels = component_labels(unique_edges(triangles[unstretched]), len(vertices))
    patch_areas = np.bincount(labels[triangles[unstretched, 0]], area[unstretched])
    patches = []
    for label in np.flatnonzero(patch_areas > params.RIGID_PATCH_MIN_AREA * area.sum()):
        patch = np.flatnonzero(labels == label)
        residuals = _rigid_fit_residuals(vertices[patch], vertices[patch] + deltas[:, patch], np.ones(len(patch)))
        if residuals.mean() < len(deltas) * params.MARKER_RESIDUAL_MM**2:  # a patch can bend without stretching
            patches.append(patch)
    return patches


def _most_rigid_vertices(vertices: np.ndarray, deltas: np.ndarray, area: np.ndarray, mask: np.ndarray) -> BoneMarkers:
    """Return the masked vertices (V,) that one rigid motion for each shape fits best, by IRLS."""
    candidates = np.flatnonzero(mask)
    if len(candidates) < 3:
        return BoneMarkers(candidates[:0], vertices[:0], area[:0])
    candidates, prior = _systematic_resample(candidates, np.sqrt(area[candidates]), params.MARKER_MAX_CANDIDATES)
    rest = vertices[candidates]
    displacements = deltas.take(candidates, axis=1)
    poses = rest + displacements[displacements.any(axis=(1, 2))]

    weights = prior
    for _ in range(params.MARKER_IRLS_ITERATIONS):
        residuals = _rigid_fit_residuals(rest, poses, weights)
        weights = prior / (residuals + params.MARKER_RESIDUAL_MM**2) ** 2  # the Geman-McClure loss

    min_count, max_count = params.MARKER_COUNT_RANGE
    markers, marker_weights = _systematic_resample(candidates, weights, max_count)
    if len(markers) < min_count:
        return BoneMarkers(candidates, rest, weights)
    return BoneMarkers(markers, vertices[markers], marker_weights)


def _rigid_fit_residuals(rest: np.ndarray, poses: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Fit a rigid motion to each pose (K, M, 3), and return each point's squared residual (M,), summed over them."""
    weights = weights / weights.sum()
    centred_rest = rest - weights @ rest
    centred_poses = poses - (weights @ poses)[:, None]
    rotations = nearest_rotation((centred_rest.T * weights) @ centred_poses)
    residuals = centred_poses - centred_rest @ rotations
    return np.einsum("kmd,kmd->m", residuals, residuals)


def _systematic_resample(items: np.ndarray, weights: np.ndarray, draws: int) -> tuple[np.ndarray, np.ndarray]:
    """Return at most `draws` of the weighted items (N,), and new weights that stand for the same distribution."""
    if len(items) <= draws:
        kept = weights > params.MARKER_MIN_WEIGHT * weights.max()
        return items[kept], weights[kept]
    positions = (np.arange(draws) + 0.5) * weights.sum() / draws
    drawn, counts = np.unique(np.searchsorted(np.cumsum(weights), positions), return_counts=True)
    return items[drawn], counts.astype(float)
