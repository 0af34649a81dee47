"""The regions of a face, each with a PCA basis of its corrections. A key acts in one region, and in its basis.

So a blink's key cannot twitch the lips, and every key is as smooth as the simulation that it is a mixture of.

Shapes: N samples, K weights of the rig, V vertices, n of them in a region, L components.
"""

from dataclasses import dataclass

import numpy as np

from fleshkeys.geometry.mesh import row_dots
from fleshkeys.ml.driven_keys import parameters
from fleshkeys.ml.driven_keys.dataset import Dataset
from fleshkeys.ml.pca import randomised_pca


@dataclass(frozen=True, eq=False)
class Layout:
    """How a mesh is divided, and how much an error counts at each vertex."""

    partition: np.ndarray  # (R, V) smooth weights that sum to 1 at each vertex
    areas: np.ndarray  # (V,) mm², raised where the skin can touch
    millimetre: float  # in the rig's units

    @staticmethod
    def uniform(vertex_count: int) -> "Layout":
        """Return one region, for a mesh that is no face."""
        return Layout(np.ones((1, vertex_count)), np.ones(vertex_count), 1.0)


@dataclass(frozen=True, eq=False)
class Region:
    """Scores are in mm²: the square of their norm is the squared correction, integrated over the layout's areas."""

    vertices: np.ndarray  # (n,)
    basis: np.ndarray  # (L, n, 3) in the rig's units
    inputs: np.ndarray  # the indices of the weights that move it
    weights: np.ndarray  # (N, inputs) of the samples
    scores: np.ndarray  # (N, L) of the samples

    def offsets(self, scores: np.ndarray, vertex_count: int) -> np.ndarray:
        """Return the offsets (M, V, 3) that scores (M, L) stand for."""
        offsets = np.zeros((len(scores), vertex_count, 3), np.float32)
        offsets[:, self.vertices] = np.tensordot(scores.astype(np.float32), self.basis, 1)
        return offsets


def find_regions(dataset: Dataset, layout: Layout, deltas: np.ndarray) -> list[Region]:
    """Return a region for each part of the layout that has corrections, and that the deltas (K, V, 3) move."""
    regions = []
    for blend in layout.partition[:, dataset.moving]:
        inside = blend > 0
        vertices = dataset.moving[inside]
        corrections = dataset.corrections[:, inside] * blend[inside, None].astype(np.float32)
        metric = (np.sqrt(layout.areas[vertices]) / layout.millimetre).astype(np.float32)
        measured = corrections * metric[:, None]
        inputs = _moving_weights(deltas[:, vertices], row_dots(measured, measured).sum(axis=0))
        if len(inputs):
            scores, basis = _principal_components(measured, corrections)
            regions.append(Region(vertices, basis, inputs, dataset.weights[:, inputs], scores))
    return regions


def robust_sample_weights(scores: np.ndarray) -> np.ndarray:
    """Return a factor (N, 1) on each sample's residual, so that a few extreme scores (N, L) cannot take every key."""
    norms = np.linalg.norm(scores, axis=1, keepdims=True)
    threshold = np.percentile(norms[norms > parameters.NEGLIGIBLE_NORM * norms.max()], parameters.OUTLIER_PERCENTILE)
    return threshold / np.maximum(norms, threshold)


def _moving_weights(deltas: np.ndarray, importance: np.ndarray) -> np.ndarray:
    """Return the indices of the deltas (K, n, 3) that move the vertices with an `importance` (n,)."""
    motions = np.sqrt(row_dots(deltas, deltas) @ importance.astype(float))
    return np.flatnonzero(motions > parameters.MIN_INPUT_MOTION * motions.max(initial=0))


def _principal_components(measured: np.ndarray, corrections: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the scores (N, L) of `measured` (N, n, 3), and the basis (L, n, 3) that turns them into `corrections`.

    Each sample is scaled down first, since the slight contacts matter as much as the deep ones.
    """
    rows = measured.reshape(len(measured), -1)
    factors = robust_sample_weights(rows).astype(np.float32)
    components, rms = randomised_pca(factors * rows, parameters.PCA_COMPONENTS)
    scores = (rows @ components[rms > 0].T).astype(float)
    mixtures = (np.linalg.pinv(factors * scores) * factors.T).astype(np.float32)
    return scores, np.tensordot(mixtures, corrections, 1)
