"""The outer skin as a thin shell: membrane and bending energies on a mesh that is decimated to the lattice's cells.

The membrane term plays the part of the skin strain energy of [Wagner2025, Sec. 3.3, Eq. 11].
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.lattice import Lattice
from fleshkeys.fem.embedding import Embedding
from fleshkeys.fem.energies.bending import BendingEnergy
from fleshkeys.fem.energies.membrane import MembraneEnergy
from fleshkeys.fem.solver import EnergyTerm
from fleshkeys.geometry.mesh import vertex_areas
from fleshkeys.geometry.sampling import cluster_means, vertex_clusters
from fleshkeys.runtime.warp_setup import wp
from fleshkeys.sim import parameters


@dataclass(frozen=True, eq=False)
class SkinShell:
    """Both terms are soft beside the flesh, so they stay out of the prefactored matrix, which they would fill in."""

    points: Embedding
    rest: np.ndarray  # (P, 3) mm
    triangles: np.ndarray  # (T, 3) over the points
    stiffness: np.ndarray  # (P,) the Stiffness setting
    cell: np.ndarray  # (P,) the cell that each point lies in
    cell_size: float  # mm

    @staticmethod
    def from_head(head: Head, lattice: Lattice, stiffness: np.ndarray, device: str) -> "SkinShell":
        """Decimate the outer skin by clustering its vertices in each cell. `stiffness` is (V,)."""
        is_simulated = head.outer & (lattice.vertex_cell >= 0)
        skin = head.skin[is_simulated[head.skin].all(axis=1)]
        clusters = vertex_clusters(skin, lattice.vertex_cell)
        means, _ = cluster_means(clusters, vertex_areas(head.vertices, skin))
        triangles = clusters[skin]
        has_distinct_corners = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)
        first_members = means.indices[means.indptr[:-1]]
        return SkinShell(
            points=Embedding(means @ lattice.weights(head.vertices, lattice.vertex_cell), device),
            rest=means @ head.vertices,
            triangles=triangles[has_distinct_corners],
            stiffness=means @ stiffness,
            cell=lattice.vertex_cell[first_members],
            cell_size=lattice.size,
        )

    def record_energy(self, rest_nodes: Any) -> tuple[list[wp.Launch], EnergyTerm]:
        """Return the launches that free the shell of stress at the device array `rest_nodes` (N,), and its energy."""
        find_points, points = self.points.record(rest_nodes)
        find_stretches, stretches = self._membrane.record_stretch_tensors(points)
        find_curvatures, bending = self._bending.record_energy(points)
        term = self.points.embed_terms(self._membrane.energy_term(stretches), bending)
        return find_points + find_stretches + find_curvatures, term

    def subset(self, cells: np.ndarray, nodes: np.ndarray) -> "SkinShell":
        """Return the shell in the cells of a mask (C,), over the `nodes` (M,) of those cells."""
        kept = cells[self.cell]
        new_indices = np.cumsum(kept) - 1
        triangles = new_indices[self.triangles[kept[self.triangles].all(axis=1)]]
        points = self.points.subset(np.flatnonzero(kept), nodes)
        return SkinShell(points, self.rest[kept], triangles, self.stiffness[kept], self.cell[kept], self.cell_size)

    @cached_property
    def _membrane(self) -> MembraneEnergy:
        stiffness = parameters.SKIN_MEMBRANE_KPA_MM * self.stiffness[self.triangles].mean(axis=1)
        return MembraneEnergy(self.rest, self.triangles, stiffness, self.points.device)

    @cached_property
    def _bending(self) -> BendingEnergy:
        rigidity = parameters.SKIN_FLEXURAL_RIGIDITY_KPA_MM3 * self.stiffness
        min_span = parameters.SKIN_MIN_BENDING_SPAN_CELLS * self.cell_size
        return BendingEnergy(self.rest, self.triangles, rigidity, min_span, self.points.device)
