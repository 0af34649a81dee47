"""The outer skin, thinned to one point for each cell, as a membrane and a plate on the lattice."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.lattice import Lattice
from fleshkeys.physics.embedding import Embedding
from fleshkeys.physics.skin_bending import SkinBending
from fleshkeys.physics.skin_stretch import SkinStretch
from fleshkeys.physics.solver import Term
from fleshkeys.rig.samples import cluster_means, vertex_clusters
from fleshkeys.rig.topology import vertex_areas

MEMBRANE = 2.0  # kPa·mm
RIGIDITY = 4.0  # kPa·mm³


@dataclass(frozen=True, eq=False)
class CoarseSkin:
    """Both terms are soft beside the flesh, so they stay out of the factored matrix, which they would fill in."""

    points: Embedding
    rest: np.ndarray  # (P, 3)
    triangles: np.ndarray  # (T, 3) over the points
    firm: np.ndarray  # (P,) the artist's stiffness
    cell: np.ndarray  # (P,)
    size: float  # of a cell

    @staticmethod
    def of(head: Head, lattice: Lattice, stiffness: np.ndarray, device: str) -> "CoarseSkin":
        skin = head.skin[(head.outer & (lattice.vertex_cell >= 0))[head.skin].all(axis=1)]
        clusters = vertex_clusters(skin, lattice.vertex_cell)
        means = cluster_means(clusters, vertex_areas(head.vertices, skin))[0]
        triangles = clusters[skin]
        triangles = triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]
        points = Embedding(means @ lattice.weights(head.vertices, lattice.vertex_cell), device)
        cell = lattice.vertex_cell[means.indices[means.indptr[:-1]]]
        return CoarseSkin(points, means @ head.vertices, triangles, means @ stiffness, cell, lattice.size)

    def toward(self, nodes: np.ndarray) -> Term:
        """Skin that is at ease with the nodes at (N, 3)."""
        points, (stretch, bending) = self.points(nodes), self._energies
        return self.points.of(stretch.toward(stretch.stretches(points)), bending.toward(points))

    def within(self, cells: np.ndarray, nodes: np.ndarray) -> "CoarseSkin":
        """The skin on the cells of a mask (C,), over the `nodes` of these cells."""
        kept = cells[self.cell]
        triangles = (np.cumsum(kept) - 1)[self.triangles[kept[self.triangles].all(axis=1)]]
        points = self.points.within(np.flatnonzero(kept), nodes)
        return CoarseSkin(points, self.rest[kept], triangles, self.firm[kept], self.cell[kept], self.size)

    @cached_property
    def _energies(self) -> tuple[SkinStretch, SkinBending]:
        rest, triangles, device = self.rest, self.triangles, self.points.device
        return (
            SkinStretch(rest, triangles, MEMBRANE * self.firm[triangles].mean(axis=1), device),
            SkinBending(rest, triangles, RIGIDITY * self.firm, 0.7 * self.size, device),
        )
