"""Inference of the hand network: a recurrent MLP between two PCA subspaces.

After [Wagner2025, Ch. 6, Eq. 15], which adapts Subspace Neural Physics [Holden2019]:

    z = e · linear + MLP(e, tanh(z_previous / sizes))        offsets = z · basis + RBF offsets

e are the PCA coefficients of the touch features, and z those of the offsets. The MLP has no biases and sees its own
past only through a tanh, so it cannot drift. As in the simulator, the state is reset as soon as the hand is away.
"""

from collections.abc import Mapping

import numpy as np

from fleshkeys.inference.mlp import evaluate_mlp, read_mlp_layers
from fleshkeys.ml.hands.version_1.parameters import (
    HAND_POINT_RADIUS_MM,
    MAX_EXTRAPOLATION,
    MAX_PCA_RESIDUAL,
    NEGLIGIBLE_PUSH_MM,
)
from fleshkeys.ml.hands.version_1.radial_basis import rbf_offsets
from fleshkeys.ml.hands.version_1.touch_features import TouchFeatures, is_inside_aabb, squared_distances
from fleshkeys.protocol.messages import Message

_FIELDS = ("push", "drag", "pinch")  # Of `TouchFeatures`, in the order of the network's inputs.


def encode_features(subspaces: Mapping[str, np.ndarray], features: TouchFeatures) -> np.ndarray:
    """Return the network's inputs (E,): each field of the features, projected on its PCA subspace."""
    return np.concatenate([subspaces[name] @ getattr(features, name).ravel() for name in _FIELDS], dtype=np.float32)


class HandNetwork:
    """The network with its recurrent state, for one sequence. `model` must have float32 arrays."""

    def __init__(self, model: Message) -> None:
        self._arrays = model.arrays
        self._subspaces = model.group("subspace")
        self._layers = read_mlp_layers(model.group("step"))
        self._latents = np.zeros(len(self._arrays["basis"]), np.float32)

    def step(self, features: TouchFeatures, skin: np.ndarray) -> np.ndarray:
        """Advance a frame. Return the offsets (n, 3) in mm of the model's points, which are at `skin` if untouched."""
        arrays = self._arrays
        if not features.is_touching:
            self._latents = np.zeros_like(self._latents)
            return np.zeros_like(skin)
        inputs = encode_features(self._subspaces, features)
        mlp_inputs = np.r_[inputs, np.tanh(self._latents / arrays["sizes"])]
        self._latents = inputs @ arrays["linear"] + evaluate_mlp(self._layers, mlp_inputs[None])[0, 0]
        offsets = (self._latents @ arrays["basis"]).reshape(-1, 3) + rbf_offsets(skin, features, arrays["gains"])
        depths = _remaining_penetration(skin + offsets, arrays["normals"], features)
        return offsets - arrays["normals"] * depths[:, None]

    def is_in_distribution(self, features: TouchFeatures) -> bool:
        """Return whether the training set had pushes in such a place, as deep and as broad."""
        push = features.push
        if push.max() < NEGLIGIBLE_PUSH_MM:
            return True
        components = self._arrays["pushes"]
        max_depth, max_norm = MAX_EXTRAPOLATION * self._arrays["extremes"]
        norm = np.linalg.norm(push)
        residual = np.linalg.norm(push - components.T @ (components @ push))
        return not (residual > MAX_PCA_RESIDUAL * norm or push.max() > max_depth or norm > max_norm)


def _remaining_penetration(skin: np.ndarray, normals: np.ndarray, features: TouchFeatures) -> np.ndarray:
    """Return how far (n,) points (n, 3) must still move against their normals to be clear of the hand, in mm.

    Each penetrating point of the hand counts as the tip of a paraboloid.
    """
    points = features.points
    near = np.flatnonzero(is_inside_aabb(skin, points, 3 * HAND_POINT_RADIUS_MM))
    heights = np.sum(skin[near] * normals[near], axis=1)[:, None] - normals[near] @ points.T  # (m, Q)
    squared_lateral = squared_distances(skin[near], points) - heights**2
    inside_paraboloid = heights - squared_lateral / (2 * HAND_POINT_RADIUS_MM)
    untouched_depths = -normals[near] @ features.penetrations.T
    depths = np.zeros(len(skin), np.float32)
    depths[near] = np.minimum(inside_paraboloid, untouched_depths).max(axis=1, initial=0)
    return depths
