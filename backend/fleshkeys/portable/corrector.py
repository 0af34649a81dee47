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
    """Networks side by side. The latents of each, times its `tensor`, add to its `rows` of `size` numbers in all."""

    def __init__(self, arrays: Mapping[str, np.ndarray], size: int) -> None:
        self.layers = layers_of(arrays)
        self.blocks = [(arrays[f"rows/{r}"], arrays[f"tensor/{r}"]) for r in range(len(self.layers[0][0]))]
        # To gather the two or three terms of each number is several times faster than to scatter them.
        rows = np.concatenate([rows for rows, _ in self.blocks])
        order = np.argsort(rows, kind="stable")
        rank = np.arange(len(rows)) - np.searchsorted(rows[order], rows[order])
        self._terms = np.full((rank.max() + 1, size), len(rows))
        self._terms[rank, rows[order]] = order

    def values(self, weights: np.ndarray) -> np.ndarray:
        latents = run_layers(self.layers, weights[None])[:, 0]
        products = [own @ tensor for own, (_, tensor) in zip(latents, self.blocks, strict=True)]
        return np.concatenate([*products, _STILL[0]]).take(self._terms).sum(axis=0)


class Corrector:
    """A model that has been bound to one rig of V vertices and K shapes, and to one material."""

    def __init__(self, bound: Message) -> None:
        self.bound, arrays = bound, bound.arrays
        self._points, self.from_head = arrays["points"], arrays["from_head"]  # (4, 4) to the rig's space
        self._to_rig = np.ascontiguousarray(self.from_head[:3, :3].T, np.float32)
        self.banks = [Bank(g, self._points.size) for name in ("regions", "material") if (g := bound.group(name))]
        self._gradients: tuple[Bank, Integrator] | None = None
        if group := bound.group("gradients"):
            integrator = Integrator(bound.group("integrator"))
            self._gradients = Bank(group, 9 * integrator.triangle_count), integrator
        self._corners, self._shares = arrays["corners"].T.copy(), np.repeat(arrays["shares"].T[..., None], 3, axis=2)
        self._sources = arrays["follows"].copy()
        self._sources[arrays["blended"]] = len(self._points) + 1 + np.arange(len(arrays["blended"]))

    def correction(self, weights: np.ndarray, lag: np.ndarray | None = None) -> np.ndarray:
        """What to add (V, 3) to the linear blend of the weights (K,), with the `lag` of the model's points if any."""
        arrays, weights = self.bound.arrays, np.asarray(weights, np.float32)
        moved = np.zeros_like(self._points) if lag is None else lag.astype(np.float32)
        for bank in self.banks:
            moved += bank.values(weights).reshape(-1, 3)
        if self._gradients:
            bank, integrator = self._gradients
            moved += integrator.offsets(bank.values(weights).reshape(-1, 3, 3), self._posed_points(weights))
        moved = moved @ self._to_rig
        blends = (moved.take(self._corners, axis=0) * self._shares).sum(axis=0)
        followed = np.concatenate([moved, _STILL, blends]).take(self._sources, axis=0)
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
