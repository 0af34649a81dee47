"""Facial paralysis: flesh that has lost its muscles follows only the jaw, by linear blend skinning."""

import numpy as np
from scipy import sparse

from fleshkeys.anatomy.head import Head
from fleshkeys.geometry.mesh import adjacency_matrix, smoothstep, unique_edges, vertex_areas
from fleshkeys.geometry.transform import Transform
from fleshkeys.runtime.lazy_scipy import csgraph, spsolve
from fleshkeys.sim import parameters


def paralysis_weights(head: Head, painted: np.ndarray, side: float) -> np.ndarray:
    """Return how paralysed (V,) the skin is, from 0 to 1, given the setting at each vertex (V,).

    `side` runs from -1 (the right half only) to 1 (the left half only). A sharp edge in the paint is softened on its
    healthy side, by a screened Poisson solve.
    """
    x, _, z = head.vertices.T
    weights = painted * head.on_skin * np.where(x * side < 0, 1 - abs(side), 1)
    if not weights.any():
        return weights
    screening = vertex_areas(head.vertices, head.skin) / parameters.PARALYSIS_DIFFUSION_MM**2 + 1e-6
    laplacian = csgraph.laplacian(adjacency_matrix(unique_edges(head.skin), len(weights))) * 0.5
    diffused = spsolve((laplacian + sparse.diags(screening)).tocsc(), screening * weights)
    # Diffusion halves the value at an edge, so doubling it continues the paralysed side without a step.
    softened = np.clip(2 * diffused, weights, weights.max())
    neck, face = (head.chin + height for height in parameters.PARALYSIS_NECK_FADE_MM)
    return softened * smoothstep(z, neck, face)


def paralyse(head: Head, weights: np.ndarray, pose: np.ndarray, jaw: Transform) -> np.ndarray:
    """Return the pose (V, 3) blended by `weights` (V,) toward what the jaw's motion alone would give."""
    passive = head.vertices + head.jaw_weights[:, None] * (jaw(head.vertices) - head.vertices)
    return pose + weights[:, None] * (passive - pose)
