"""The flesh around a touch, solved by itself. A dent dies out within a few centimetres, and so may the work."""

import numpy as np
from scipy import sparse

from fleshkeys.physics.anchors import Anchors
from fleshkeys.physics.solver import Energy
from fleshkeys.rig.placement import Placement
from fleshkeys.tissue.model import SHEAR_KPA, TissueModel

BEYOND = 0.5  # the flesh outside holds the rim by a spring of this times μ h for each of its cells at a node


class Region:
    """The cells of a mask (C,). `nodes` (M,) are their nodes, in the lattice's numbering."""

    def __init__(self, tissue: TissueModel, cells: np.ndarray) -> None:
        lattice = tissue.lattice
        self.cells, self.nodes = cells, np.unique(lattice.cells[cells])
        self._body = tissue.body.within(cells, self.nodes)
        self._ligaments = tissue.taut.within(cells, self.nodes)
        outside = np.bincount(lattice.cells[~cells].ravel(), minlength=len(lattice.nodes))[self.nodes]
        rim = BEYOND * SHEAR_KPA * lattice.size * outside
        self._rim = Anchors(rim, rim, tissue.device)
        self.factor = tissue.factor(self._body.matrix(self._ligaments) + sparse.diags(rim), self.nodes)

    def at_ease(self, fitted: np.ndarray, jaw: Placement) -> Energy:
        """The energy over the region's nodes that is least where the lattice's are `fitted` (N, 3)."""
        nodes, body = fitted[self.nodes], self._body
        return body.energy(nodes, jaw, body.cells.holding(nodes), self._ligaments).adding(self._rim.toward(nodes))
