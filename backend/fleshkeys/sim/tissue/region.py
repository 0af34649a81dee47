"""A subdomain of the tissue around a touch, solved by itself: a dent dies out within a few centimetres."""

from typing import Any

import numpy as np
from scipy import sparse

from fleshkeys.fem.energies.attachment import AttachmentSprings
from fleshkeys.fem.solver import TotalEnergy
from fleshkeys.geometry.transform import Transform
from fleshkeys.runtime.launch_graph import LaunchGraph
from fleshkeys.runtime.per_thread import per_thread
from fleshkeys.runtime.warp_setup import wp
from fleshkeys.sim import parameters
from fleshkeys.sim.tissue.body import TRANSFORM_ROWS, transform_rows
from fleshkeys.sim.tissue.model import TissueModel


class TissueRegion:
    """The cells of a mask (C,). Springs on the boundary nodes stand for the tissue outside (a Robin condition).

    nodes: (M,) the region's nodes, in the lattice's numbering.
    factor: the Cholesky factor of its stiffness matrix (M, M).
    """

    def __init__(self, tissue: TissueModel, cells: np.ndarray) -> None:
        lattice = tissue.lattice
        self.cells = cells
        self.nodes = np.unique(lattice.cells[cells])
        self._body = tissue.body.subset(cells, self.nodes)
        self._skin_springs = tissue.skin_springs.for_touch.subset(cells, self.nodes)

        cells_outside = np.bincount(lattice.cells[~cells].ravel(), minlength=len(lattice.nodes))[self.nodes]
        boundary = parameters.REGION_BOUNDARY_STIFFNESS * parameters.SHEAR_MODULUS_KPA * lattice.size * cells_outside
        self._boundary_springs = AttachmentSprings(boundary, boundary, tissue.device)
        matrix = self._body.stiffness_matrix(self._skin_springs) + sparse.diags(boundary)
        self.factor = tissue.factorise(matrix, self.nodes)

    def energy_about(self, fitted: np.ndarray, jaw: Transform) -> TotalEnergy:
        """Return the energy over the region's nodes, free of stress where the lattice's nodes are `fitted` (N, 3).

        It is the same object at each call, about the latest pose. So what was built on it stays valid.
        """
        inputs, relax, energy = self._energy
        inputs.assign(np.concatenate([transform_rows(jaw), fitted.take(self.nodes, axis=0)], dtype=np.float32))
        relax.run()
        return energy

    @per_thread
    def _energy(self) -> tuple[Any, LaunchGraph, TotalEnergy]:
        """A device array of the jaw and the nodes, the graph that frees the energy of stress there, and the energy."""
        device = self.factor.device
        inputs = wp.zeros(TRANSFORM_ROWS + len(self.nodes), dtype=wp.vec3, device=device)
        jaw = inputs[:TRANSFORM_ROWS]
        nodes = inputs[TRANSFORM_ROWS:]
        find_actuation, actuation = self._body.elements.record_stress_free_actuation(nodes)
        relax, energy = self._body.record_energy(nodes, jaw, actuation, self._skin_springs)
        energy = energy.with_terms(self._boundary_springs.energy_term(nodes))
        return inputs, LaunchGraph(find_actuation + relax, device), energy
