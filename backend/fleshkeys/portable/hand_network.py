"""The hand network at play: a recurrent step between two subspaces, after section 3.5 of NePHIM.

    z = B e + N(e, tanh z_before)        offsets = z · basis

e is what the skin feels, in principal components. The step has no biases and sees its own past only through a tanh,
so it cannot drift; and like the solver's flesh, it forgets as soon as the hand is away.
"""

from collections.abc import Mapping

import numpy as np

from .feeling import Felt, squared_distances
from .layers import layers_of, run_layers
from .messages import Message

FIELDS = ("push", "drag", "pinch")
STRANGEST = 0.6  # of a push, the most that may lie outside its subspace
BEYOND = 1.25  # times the deepest and the broadest push of the training
SLIGHT_MM = 1.0  # a push that is no deeper is never too strange
BLUNT_MM = 3.0  # the radius of the dent that one point of the hand leaves


def encoded(subspaces: Mapping[str, np.ndarray], felt: Felt) -> np.ndarray:
    return np.concatenate([subspaces[name] @ getattr(felt, name).ravel() for name in FIELDS], dtype=np.float32)


class HandNetwork:
    """One sequence. `model` must have float32 arrays."""

    def __init__(self, model: Message) -> None:
        self._arrays, self._subspaces, self._layers = (
            model.arrays,
            model.group("subspace"),
            layers_of(model.group("step")),
        )
        self._latents = np.zeros(len(self._arrays["basis"]), np.float32)

    def step(self, felt: Felt) -> np.ndarray:
        """The offsets (n, 3) of the model's points in the next frame."""
        arrays = self._arrays
        if felt.any():
            inputs = encoded(self._subspaces, felt)
            both = np.r_[inputs, np.tanh(self._latents / arrays["sizes"])]
            self._latents = inputs @ arrays["linear"] + run_layers(self._layers, both[None])[0, 0]
        else:
            self._latents = np.zeros_like(self._latents)
        return (self._latents @ arrays["basis"]).reshape(-1, 3)

    def knows(self, felt: Felt) -> bool:
        """Whether the training had pushes in such a place, as deep and as broad."""
        deepest, broadest = BEYOND * self._arrays["extremes"]
        size, directions = np.linalg.norm(felt.push), self._arrays["pushes"]
        strange = np.linalg.norm(felt.push - directions.T @ (directions @ felt.push)) > STRANGEST * size
        return bool(felt.push.max() < SLIGHT_MM or not (strange or felt.push.max() > deepest or size > broadest))


def imprint(skin: np.ndarray, normals: np.ndarray, sunk: np.ndarray) -> np.ndarray:
    """How far (n,) points of the skin must still give along their normals, to lie under the hand's points (Q, 3).

    A subspace gives the broad dent. This puts the fingertip's own form into it.
    """
    depths = np.zeros(len(skin), np.float32)
    if len(sunk):
        margin = 4 * BLUNT_MM
        near = np.flatnonzero(((skin > sunk.min(axis=0) - margin) & (skin < sunk.max(axis=0) + margin)).all(axis=1))
        under = np.sum(skin[near] * normals[near], axis=1)[:, None] - normals[near] @ sunk.T
        squares = squared_distances(skin[near], sunk)
        left = np.where(squares < margin**2, under - (squares - under**2) / (2 * BLUNT_MM), 0)
        depths[near] = left.max(axis=1, initial=0)
    return depths
