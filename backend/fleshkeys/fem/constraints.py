"""Contact constraints: non-penetration, linearised to one inequality on the vertices for each contact."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fleshkeys.geometry.mesh import row_dots
from fleshkeys.runtime.warp_setup import wp

STENCIL_SIZE = 5  # the vertices of an edge and of a triangle
vec5i = wp.types.vector(length=STENCIL_SIZE, dtype=int)
vec5 = wp.types.vector(length=STENCIL_SIZE, dtype=float)


@dataclass(frozen=True, eq=False)
class ContactConstraints:
    """N constraints, each normal · Σ weight · x[vertex] >= lower bound. `+` concatenates, and indexing selects rows.

    Between two surfaces the weights are barycentric, and negative on the triangle, so the sum is a relative position.
    """

    vertices: np.ndarray  # (N, 5) int32
    weights: np.ndarray  # (N, 5) float32
    normals: np.ndarray  # (N, 3) float32
    lower_bounds: np.ndarray  # (N,) float32, mm

    @staticmethod
    def zeros(count: int) -> "ContactConstraints":
        """Return `count` constraints that are all zero, to be filled in."""
        return ContactConstraints(
            vertices=np.zeros((count, STENCIL_SIZE), np.int32),
            weights=np.zeros((count, STENCIL_SIZE), np.float32),
            normals=np.zeros((count, 3), np.float32),
            lower_bounds=np.zeros(count, np.float32),
        )

    @staticmethod
    def from_vertex_depths(
        x: np.ndarray, vertices: np.ndarray, normals: np.ndarray, depths: np.ndarray
    ) -> "ContactConstraints":
        """Return constraints that move single vertices (N,) from x (V, 3) along normals (N, 3) by depths (N,) in mm."""
        contacts = ContactConstraints.zeros(len(vertices))
        contacts.vertices[:] = vertices[:, None]
        contacts.weights[:, 0] = 1
        contacts.normals[:] = normals
        contacts.lower_bounds[:] = row_dots(normals, x[vertices]) + depths
        return contacts

    def as_upper_bounds(self, slack: np.ndarray | float) -> "ContactConstraints":
        """Return the opposite constraints, as for adhesion: each gap is at most its lower bound plus `slack` mm."""
        return ContactConstraints(self.vertices, self.weights, -self.normals, -self.lower_bounds - slack)

    def __len__(self) -> int:
        return len(self.lower_bounds)

    def __add__(self, other: "ContactConstraints") -> "ContactConstraints":
        pairs = zip(self.arrays(), other.arrays(), strict=True)
        return ContactConstraints(*(np.concatenate(pair) for pair in pairs))

    def __getitem__(self, rows: np.ndarray | slice) -> "ContactConstraints":
        return ContactConstraints(*(array[rows] for array in self.arrays()))

    def weight_matrix(self, count: int) -> sparse.csr_matrix:
        """Return the weights as a matrix (N, V) over `count` vertices."""
        values = self.weights.flatten()
        columns = self.vertices.flatten()
        row_starts = STENCIL_SIZE * np.arange(len(self) + 1)
        return sparse.csr_matrix((values, columns, row_starts), shape=(len(self), count))

    def penetration_depths(self, x: np.ndarray) -> np.ndarray:
        """Return by how many mm (N,) the pose x (V, 3) violates each constraint; negative where it satisfies it."""
        return self.lower_bounds - row_dots(self.normals, self.relative_positions(x))

    def relative_positions(self, x: np.ndarray) -> np.ndarray:
        """Return the weighted sums (N, 3) of the vertices x (V, 3)."""
        return np.einsum("nk,nkd->nd", self.weights, x.take(self.vertices, axis=0))

    def arrays(self) -> list[np.ndarray]:
        """Return the fields, in the constructor's order."""
        return [self.vertices, self.weights, self.normals, self.lower_bounds]
