"""Compactly supported radial basis functions (RBFs) that move with the contact, and carry the plain dent.

A PCA basis holds only the places that the training touched. These functions are centred on the hand, wherever it is, so
the PCA basis is left with what is special to a place, such as a lip that slides or a nose that bends.
"""

import numpy as np

from fleshkeys.ml.hands.version_1.parameters import RBF_MAX_CENTRES, RBF_RADII_MM
from fleshkeys.ml.hands.version_1.touch_features import TouchFeatures, is_inside_aabb, squared_distances

RBF_COUNT = 5 * len(RBF_RADII_MM)  # At each radius: dent, drag, and a pinch's pull, rise and squeeze.
_RADII_MM = np.array(RBF_RADII_MM, np.float32)


def evaluate_rbfs(skin: np.ndarray, features: TouchFeatures) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices (m,) of the points `skin` (n, 3) near a touch, and the functions there (m, RBF_COUNT, 3)."""
    pinches = features.pinches
    depths = np.linalg.norm(features.penetrations, axis=1)
    stride = len(depths) // RBF_MAX_CENTRES + 1
    chosen = np.argsort(-depths, kind="stable")[::stride]
    depths = depths[chosen]
    contact_centres = (features.points - features.penetrations)[chosen]
    centres = np.r_[contact_centres, pinches.positions].astype(np.float32)

    near = np.flatnonzero(is_inside_aabb(skin, centres, RBF_RADII_MM[-1]))
    falloff = np.maximum(1 - squared_distances(skin[near], centres) / _RADII_MM[:, None, None] ** 2, 0)
    kernels = falloff * falloff * falloff  # (radii, m, centres)
    contact_kernels, pinch_kernels = np.split(kernels, [len(chosen)], axis=2)

    pressures = contact_kernels * depths
    shares = pressures / (pressures.sum(axis=2, keepdims=True) + 1e-9)
    dent_directions = shares @ (features.penetrations[chosen] / depths[:, None])
    dent = pressures.max(axis=2, keepdims=True, initial=0) * dent_directions
    adherence = (contact_kernels * np.tanh(depths)).max(axis=2, keepdims=True, initial=0)
    drag = adherence * (shares @ features.drags[chosen])

    pull = pinch_kernels @ pinches.pulls
    rise = pinch_kernels @ pinches.rises
    offsets = skin[near, None] - pinches.positions
    toward_thumb = np.einsum("mpd,pd->mp", offsets, pinches.squeezes) / np.linalg.norm(pinches.squeezes, axis=1)
    squeeze = pinch_kernels * np.tanh(toward_thumb / _RADII_MM[0]) @ pinches.squeezes
    return near, np.concatenate([dent, drag, pull, rise, squeeze], dtype=np.float32).transpose(1, 0, 2)


def rbf_offsets(skin: np.ndarray, features: TouchFeatures, gains: np.ndarray) -> np.ndarray:
    """Return the offsets (n, 3) of the points `skin` (n, 3): the functions, weighted by `gains` (n, RBF_COUNT)."""
    near, functions = evaluate_rbfs(skin, features)
    offsets = np.zeros_like(skin)
    offsets[near] = np.einsum("mf,mfd->md", gains[near], functions)
    return offsets
