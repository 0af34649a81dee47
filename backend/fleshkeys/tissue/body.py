"""Cells, their hold on the bones and their skin, as one energy and one matrix: for all the flesh, or a part of it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fleshkeys.physics.anchors import Anchors
from fleshkeys.physics.cells import VOLUME_SHARE, Actuation, Cells
from fleshkeys.physics.embedding import Embedding
from fleshkeys.physics.solver import Energy, Term
from fleshkeys.rig.placement import Placement
from fleshkeys.rig.topology import unit
from fleshkeys.tissue.coarse_skin import CoarseSkin


@dataclass(frozen=True, eq=False)
class Springs:
    """Anchors on points that the cells carry. `cell` (P,) is where each point lies.

    Where the anchors are stiffer across a surface than along it, `normals` (P, 3) are that surface's at rest, and
    `on_jaw` (P,) says how far each turns with the jaw.
    """

    points: Embedding
    anchors: Anchors
    cell: np.ndarray
    normals: np.ndarray | None = None
    on_jaw: np.ndarray | None = None

    def stiffness(self) -> sparse.csr_matrix:
        return self.points.stiffness(self.anchors.stiffness())

    def turned(self, jaw: Placement) -> np.ndarray | None:
        """The normals once the jaw has moved."""
        if self.normals is None or self.on_jaw is None:
            return self.normals
        return unit(self.normals + self.on_jaw[:, None] * (jaw.turn(self.normals) - self.normals))

    def at_ease(self, nodes: np.ndarray, jaw: Placement) -> Term:
        return self.points.of(self.anchors.toward(self.points(nodes), self.turned(jaw)))

    def within(self, cells: np.ndarray, nodes: np.ndarray) -> "Springs":
        """Those in the cells of a mask (C,), over the `nodes` of these cells."""
        rows = np.flatnonzero(cells[self.cell])
        anchors = Anchors(self.anchors.across[rows], self.anchors.along[rows], self.anchors.device)
        surface = (None if values is None else values[rows] for values in (self.normals, self.on_jaw))
        return Springs(self.points.within(rows, nodes), anchors, self.cell[rows], *surface)


@dataclass(frozen=True, eq=False)
class Body:
    cells: Cells
    on_bone: Springs
    skin: CoarseSkin

    def matrix(self, springs: Springs, volume_share: float = VOLUME_SHARE) -> sparse.csr_matrix:
        return self.cells.stiffness(volume_share) + self.on_bone.stiffness() + springs.stiffness()

    def energy(self, nodes: np.ndarray, jaw: Placement, shapes: Actuation, springs: Springs) -> Energy:
        """Cells that want `shapes`, with bone attachments, skin and `springs` all at ease at `nodes` (N, 3)."""
        terms = [
            self.cells.toward(shapes),
            self.on_bone.at_ease(nodes, jaw),
            springs.at_ease(nodes, jaw),
            self.skin.toward(nodes),
        ]
        return Energy(terms, len(nodes), self.cells.device)

    def within(self, cells: np.ndarray, nodes: np.ndarray) -> "Body":
        """The cells of a mask (C,) alone, over their `nodes`, which are sorted."""
        return Body(self.cells.within(cells, nodes), self.on_bone.within(cells, nodes), self.skin.within(cells, nodes))
