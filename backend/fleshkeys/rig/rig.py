"""A mesh and its linear shapes."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Rig:
    """A triangle mesh with linear shapes, in any units, orientation and vertex order."""

    vertices: np.ndarray  # (V, 3) float64
    triangles: np.ndarray  # (T, 3) int32
    shape_names: tuple[str, ...] = ()
    shape_deltas: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 3), np.float32))  # (K, V, 3) float32

    def pose(self, weights: np.ndarray) -> np.ndarray:
        """The linear blend (V, 3) of one weight for each shape."""
        return self.vertices + np.tensordot(np.asarray(weights, np.float32), self.shape_deltas, 1)
