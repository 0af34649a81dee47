"""A neural corrector at play: small networks of the rig's weights, times tensors that were computed beforehand.

The method is that of "SoftDECA: Computationally Efficient Physics-Based Facial Animations", section 3.5. It works on
the model's own points, in head space. Each of the rig's vertices then follows one of them, or blends three.
"""

from collections.abc import Mapping

import numpy as np

from .integration import Integrator
from .lag import Lag
from .layers import layers_of, run_layers
from .messages import Message

_STILL = np.zeros((1, 3), np.float32)  # the last point, for the vertices that follow none


class Bank:
    """Networks side by side. The latents of each, times its `tensor`, add to its `rows` of one flat result."""

    def __init__(self, arrays: Mapping[str, np.ndarray]) -> None:
        self.layers = layers_of(arrays)
        self.blocks = [(arrays[f"rows/{r}"], arrays[f"tensor/{r}"]) for r in range(len(self.layers[0][0]))]

    def add_to(self, result: np.ndarray, weights: np.ndarray) -> None:
        flat = result.reshape(-1)
        for latents, (rows, tensor) in zip(run_layers(self.layers, weights[None])[:, 0], self.blocks, strict=True):
            flat[rows] += latents @ tensor


class Corrector:
    """A model that has been bound to one rig of V vertices and K shapes, and to one material."""

    def __init__(self, bound: Message) -> None:
        self.bound, arrays = bound, bound.arrays
        self._points, self.from_head = arrays["points"], arrays["from_head"]  # (4, 4) to the rig's space
        self._to_rig = self.from_head[:3, :3].T.astype(np.float32)
        self._banks = [Bank(group) for name in ("regions", "material") if (group := bound.group(name))]
        self._gradients = Bank(group) if (group := bound.group("gradients")) else None
        self._integrator = Integrator(bound.group("integrator")) if self._gradients else None

    def correction(self, weights: np.ndarray, lag: np.ndarray | None = None) -> np.ndarray:
        """What to add (V, 3) to the linear blend of the weights (K,), with the `lag` of the model's points if any."""
        arrays, weights = self.bound.arrays, np.asarray(weights, np.float32)
        moved = np.zeros_like(self._points) if lag is None else lag.astype(np.float32)
        for bank in self._banks:
            bank.add_to(moved, weights)
        if self._gradients and self._integrator:
            gradients = np.zeros((self._integrator.triangle_count, 3, 3), np.float32)
            self._gradients.add_to(gradients, weights)
            moved += self._integrator.offsets(gradients, self._posed_points(weights))
        moved = np.concatenate([moved @ self._to_rig, _STILL])
        followed = moved.take(arrays["follows"], axis=0)
        followed[arrays["blended"]] = np.einsum("vm,vmd->vd", arrays["shares"], moved.take(arrays["corners"], axis=0))
        if "solved/rows" in arrays:
            tensor = arrays["solved/tensor"]  # for each shape, and then at rest
            followed.reshape(-1)[arrays["solved/rows"]] += weights @ tensor[:-1] + tensor[-1]
        return followed

    def lag(self) -> Lag | None:
        """Flesh at rest, for a new sequence. None if the material has no inertia."""
        return Lag(group) if (group := self.bound.group("lag")) else None

    def lagging(self, lag: Lag | None, weights: np.ndarray, to_world: np.ndarray, time: float) -> np.ndarray | None:
        """Give the `lag` its next frame, in which `to_world` (4, 4) places the rig. See `Lag.step` for the result."""
        if lag is None:
            return None
        placed = (to_world @ self.from_head)[:3]
        return lag.step(time, self._posed_points(weights), placed / np.cbrt(abs(np.linalg.det(placed[:, :3]))))

    def _posed_points(self, weights: np.ndarray) -> np.ndarray:
        """The model's points (n, 3) in the linear pose. Only a model with gradients or inertia can tell."""
        return self._points + np.tensordot(np.asarray(weights, np.float32), self.bound.arrays["point_deltas"], 1)
