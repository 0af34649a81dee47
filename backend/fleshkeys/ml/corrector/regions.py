"""Split the face into overlapping regions by weighted k-means, each with a PCA basis of its offsets.

A lid's correction does not depend on the lips. An MLP that sees only its own neighbourhood therefore generalises to
combinations that it never met, which one MLP for the whole face would have to learn one by one.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fleshkeys.geometry.mesh import row_norms, scatter_sum
from fleshkeys.inference.parameters import RANK_STEP
from fleshkeys.ml.corrector import parameters
from fleshkeys.ml.corrector.features import input_projection
from fleshkeys.ml.corrector.mirror import Mirror
from fleshkeys.ml.pca import farthest_point_indices, randomised_pca


@dataclass(frozen=True, eq=False)
class Region:
    centre: np.ndarray  # (3,)
    points: np.ndarray  # (m,)
    blend_weights: np.ndarray  # (m,) a point's weights sum to about 1 over the regions
    basis: np.ndarray  # (L, m, 3) the offsets that each latent adds
    projection: np.ndarray  # (M, inputs), see `features.input_projection`
    latents: np.ndarray  # (N, L) of the training poses

    @property
    def rows(self) -> np.ndarray:
        """The region's entries (3 m,) in the flattened offsets of all the points."""
        return flat_indices(self.points, 3)

    @property
    def flat_basis(self) -> np.ndarray:
        """The basis as a matrix (L, 3 m)."""
        return self.basis.reshape(len(self.basis), -1)


def flat_indices(rows: np.ndarray, width: int) -> np.ndarray:
    """Return the indices of whole rows of an array (n, width), once it is flattened."""
    return (width * rows[:, None] + np.arange(width)).ravel()


def find_regions(
    rest: np.ndarray,
    offsets: np.ndarray,
    features: np.ndarray,
    feature_points: np.ndarray,
    architecture: parameters.Architecture,
    mirror: Mirror | None = None,
) -> Iterator[Region]:
    """Yield the regions of points (n, 3), for the training set's offsets (N, n, 3) and centred features (N, M).

    The features are the motion of the `feature_points` (M / 3,). Regions are smallest where the offsets are largest.
    With a mirror of the points, each region is followed by its twin.
    """
    energy = np.einsum("fnd,fnd->n", offsets, offsets) + 1e-9
    largest_offsets = row_norms(offsets).max(axis=0)
    if mirror:
        energy = energy + energy[mirror.twins]
        largest_offsets = np.maximum(largest_offsets, largest_offsets[mirror.twins])
        is_left = mirror.distances > 0
        centres = _weighted_k_means(rest[is_left], energy[is_left], architecture.regions // 2)
        distances = row_norms(rest[:, None] - np.r_[centres, mirror.of_points(centres)])
        feature_mirror = mirror.among(feature_points)
        features = np.r_[features, _mirror_rows(feature_mirror, features)]
    else:
        centres = _weighted_k_means(rest, energy, architecture.regions)
        distances = row_norms(rest[:, None] - centres)
    feature_positions = np.repeat(rest[feature_points], 3, axis=0)
    min_offset = min(architecture.min_offset_mm, parameters.MAX_PRUNED_FRACTION * largest_offsets.max())
    blend_weights = _partition_of_unity(distances)
    for centre, distance, weights in zip(centres, distances.T, blend_weights.T, strict=False):  # not the twins
        points = np.flatnonzero((weights > 0) & (weights * largest_offsets >= min_offset))
        if not len(points):
            continue
        root_weights = np.repeat(np.sqrt(weights[points]), 3).astype(np.float32)
        local_offsets = offsets.take(points, axis=1)
        if mirror:
            local_offsets = np.r_[local_offsets, offsets.take(mirror.twins[points], axis=1) @ mirror.reflection]
        local_offsets = local_offsets.reshape(len(local_offsets), -1) * root_weights
        components = randomised_pca(_equalise(local_offsets), architecture.latents)[0]
        latents = local_offsets @ components.T
        basis = (components * root_weights).reshape(architecture.latents, -1, 3)
        basis = _truncate(basis, latents, parameters.TRUNCATION_FRACTION * min_offset)

        radius = max(np.sqrt(np.average(distance**2, weights=weights * energy)), parameters.MIN_FEATURE_RADIUS_MM)
        window = (1 + (row_norms(feature_positions - centre) / radius) ** 2) ** parameters.FEATURE_WINDOW_EXPONENT
        projection = input_projection(features, window, architecture.inputs, architecture.whitening)
        region = Region(centre, points, weights[points], basis, projection, latents[: len(offsets)])
        yield region
        if mirror:
            yield _twin(region, mirror, feature_mirror, latents[len(offsets) :])


def _twin(region: Region, mirror: Mirror, feature_mirror: Mirror, latents: np.ndarray) -> Region:
    """Return the region that does for any pose what this one does for its mirror image, mirrored back."""
    points = np.flatnonzero(np.isin(mirror.twins, region.points))
    sources = np.searchsorted(region.points, mirror.twins[points])
    basis = region.basis[:, sources] @ mirror.reflection
    projection = _mirror_rows(feature_mirror, region.projection.T).T
    return Region(mirror.of_points(region.centre), points, region.blend_weights[sources], basis, projection, latents)


def _mirror_rows(mirror: Mirror, rows: np.ndarray) -> np.ndarray:
    """Return the mirror images of flattened fields of vectors (N, 3 n)."""
    return mirror.of_field(rows.reshape(len(rows), -1, 3)).reshape(rows.shape)


def decode_offsets(regions: list[Region], latents: np.ndarray, point_count: int) -> np.ndarray:
    """Return the offsets (N, n, 3) of all the points, from each region's latents (R, N, L)."""
    offsets = np.zeros((point_count, 3, latents.shape[1]), np.float32)
    for region, region_latents in zip(regions, latents, strict=True):
        offsets[region.points] += np.tensordot(region.basis, region_latents, (0, 1))
    return np.ascontiguousarray(offsets.transpose(2, 0, 1))


def _equalise(rows: np.ndarray) -> np.ndarray:
    """Scale rows (N, D) to the square roots of their lengths, so that a few deep contacts do not decide a basis."""
    return rows / np.sqrt(np.linalg.norm(rows, axis=1, keepdims=True) + 1e-6)


def _truncate(basis: np.ndarray, latents: np.ndarray, tolerance: float) -> np.ndarray:
    """Zero the last entries of a basis (L, m, 3) at each point, as far as that changes its offset by a tolerance in mm.

    The change is measured at the mean magnitudes of the `latents` (N, L). Only points near a contact need them all.
    """
    contributions = np.square(np.abs(latents).mean(axis=0)[:, None] * row_norms(basis))
    remainders = np.sqrt(np.cumsum(contributions[::-1], axis=0)[::-1])
    step_starts = np.arange(len(basis)) // RANK_STEP * RANK_STEP
    return basis * (remainders[step_starts] >= tolerance)[..., None]


def _weighted_k_means(points: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Return up to `count` cluster centres of points (n, 3), by Lloyd's algorithm. Empty clusters are dropped."""
    centres = points[farthest_point_indices(points, count, np.sqrt(weights))]
    for _ in range(parameters.K_MEANS_ITERATIONS):
        nearest = row_norms(points[:, None] - centres).argmin(axis=1)
        masses = np.bincount(nearest, weights, len(centres))
        moments = scatter_sum(nearest, points * weights[:, None], len(centres))
        centres = moments[masses > 0] / masses[masses > 0, None]
    return centres


def _partition_of_unity(distances: np.ndarray) -> np.ndarray:
    """Return continuous blend weights (n, R) over each point's two nearest centres, from its distances (n, R)."""
    third_nearest = np.sort(distances, axis=1)[:, min(2, distances.shape[1] - 1), None]
    is_nearest = distances == distances.min(axis=1, keepdims=True)
    weights = np.maximum(third_nearest - distances, 0) + 1e-6 * is_nearest
    return weights / weights.sum(axis=1, keepdims=True)
