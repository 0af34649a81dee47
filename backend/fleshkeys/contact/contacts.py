"""Contacts as linear inequalities on the vertices."""

from dataclasses import dataclass, fields

import numpy as np
from scipy import sparse

from fleshkeys.physics.runtime import wp
from fleshkeys.rig.topology import dots

WIDTH = 5  # an edge and a triangle
vec5i = wp.types.vector(length=WIDTH, dtype=int)
vec5 = wp.types.vector(length=WIDTH, dtype=float)


@dataclass(frozen=True, eq=False)
class Contacts:
    """Each row asks that normal · Σ weight · x[vertex] >= floor."""

    vertices: np.ndarray  # (N, 5) int32
    weights: np.ndarray  # (N, 5) float32
    normals: np.ndarray  # (N, 3) float32
    floors: np.ndarray  # (N,) float32

    @staticmethod
    def blank(count: int) -> "Contacts":
        floats = (np.zeros(shape, np.float32) for shape in ((count, WIDTH), (count, 3), count))
        return Contacts(np.zeros((count, WIDTH), np.int32), *floats)

    def __len__(self) -> int:
        return len(self.floors)

    def __add__(self, other: "Contacts") -> "Contacts":
        return Contacts(*(np.concatenate([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self)))

    def __getitem__(self, rows: np.ndarray | slice) -> "Contacts":
        return Contacts(*(getattr(self, f.name)[rows] for f in fields(self)))

    def matrix(self, count: int) -> sparse.csr_matrix:
        """The weights as a matrix (N, V)."""
        rows = self.weights.ravel().copy(), self.vertices.ravel().copy(), WIDTH * np.arange(len(self) + 1)
        return sparse.csr_matrix(rows, shape=(len(self), count))

    def depths(self, x: np.ndarray) -> np.ndarray:
        """How far (N,) each contact is from being met; negative where it is."""
        return self.floors - dots(self.normals, np.einsum("nk,nkd->nd", self.weights, x[self.vertices]))

    def arrays(self) -> list[object]:
        """Warp's views of the four arrays, for a kernel to read or fill."""
        types = (vec5i, vec5, wp.vec3, float)
        return [
            wp.array(getattr(self, f.name), dtype=dtype, device="cpu", copy=False)
            for f, dtype in zip(fields(self), types, strict=True)
        ]
