"""Assembly of the tissue's total energy and stiffness matrix, for the whole lattice or a subset of its cells."""

from dataclasses import dataclass
from typing import Any, no_type_check

import numpy as np
from scipy import sparse

from fleshkeys.fem.embedding import Embedding
from fleshkeys.fem.energies.attachment import AttachmentSprings
from fleshkeys.fem.hexahedra import VOLUME_STIFFNESS_FRACTION, Actuation, HexElements
from fleshkeys.fem.solver import EnergyTerm, TotalEnergy
from fleshkeys.geometry.transform import Transform
from fleshkeys.runtime.warp_setup import record_launch, to_warp, wp
from fleshkeys.sim.tissue.skin_shell import SkinShell

TRANSFORM_ROWS = 4


def transform_rows(transform: Transform) -> np.ndarray:
    """Return a transform (TRANSFORM_ROWS, 3) as kernels read it: the rows of its linear part, and then its shift."""
    return np.concatenate([transform.linear, transform.shift[None]], dtype=np.float32)


@wp.func
@no_type_check
def turn_normal(normal: wp.vec3, jaw: wp.array[wp.vec3], jaw_weight: float) -> wp.vec3:
    """Return a normal that follows a fraction of the jaw's rotation."""
    return wp.normalize(normal + jaw_weight * (wp.matrix_from_rows(jaw[0], jaw[1], jaw[2]) * normal - normal))


@wp.kernel
@no_type_check
def _turn_normals(
    normals: wp.array[wp.vec3], jaw: wp.array[wp.vec3], jaw_weights: wp.array[float], turned: wp.array[wp.vec3]
) -> None:
    p = wp.tid()
    turned[p] = turn_normal(normals[p], jaw, jaw_weights[p])


@dataclass(frozen=True, eq=False)
class EmbeddedSprings:
    """Zero-length springs on P points that are embedded in the lattice."""

    points: Embedding
    springs: AttachmentSprings
    cell: np.ndarray  # (P,) the cell that each point lies in
    # Only for springs whose normal and tangential stiffnesses differ:
    normals: np.ndarray | None = None  # (P, 3) at rest
    jaw_weights: np.ndarray | None = None  # (P,) how far each normal turns with the jaw, from 0 to 1

    def stiffness_matrix(self) -> sparse.csr_matrix:
        """Return the stiffness (N, N) on the lattice's nodes, in mN/mm."""
        return self.points.project_stiffness(self.springs.stiffness_matrix())

    def record_energy(self, rest_nodes: Any, jaw: Any) -> tuple[list[wp.Launch], EnergyTerm]:
        """Return the launches that anchor the springs where their points are, and the energy: see `ElasticBody`."""
        launches, anchors = self.points.record(rest_nodes)
        normals = None
        if self.normals is not None:
            device = self.points.device
            normals = wp.empty_like(anchors)
            inputs = to_warp(self.normals, wp.vec3, device), jaw, to_warp(self.jaw_weights, float, device)
            launches += record_launch(_turn_normals, len(normals), *inputs, normals)
        return launches, self.points.embed_terms(self.springs.energy_term(anchors, normals))

    def subset(self, cells: np.ndarray, nodes: np.ndarray) -> "EmbeddedSprings":
        """Return the springs in the cells of a mask (C,), over the `nodes` (M,) of those cells."""
        rows = np.flatnonzero(cells[self.cell])
        springs = AttachmentSprings(
            self.springs.normal_stiffness[rows], self.springs.tangential_stiffness[rows], self.springs.device
        )
        normals = None if self.normals is None else self.normals[rows]
        jaw_weights = None if self.jaw_weights is None else self.jaw_weights[rows]
        return EmbeddedSprings(self.points.subset(rows, nodes), springs, self.cell[rows], normals, jaw_weights)


@dataclass(frozen=True, eq=False)
class ElasticBody:
    """The parts that every solve on the lattice shares. Each solve adds its own springs on the skin."""

    elements: HexElements
    bone_springs: EmbeddedSprings
    shell: SkinShell

    def stiffness_matrix(
        self, skin_springs: EmbeddedSprings, volume_fraction: float = VOLUME_STIFFNESS_FRACTION
    ) -> sparse.csr_matrix:
        """Return the constant matrix (N, N) of projective dynamics, with a fraction of the volume term's stiffness."""
        return (
            self.elements.stiffness_matrix(volume_fraction)
            + self.bone_springs.stiffness_matrix()
            + skin_springs.stiffness_matrix()
        )

    def record_energy(
        self, rest_nodes: Any, jaw: Any, actuation: Actuation, skin_springs: EmbeddedSprings
    ) -> tuple[list[wp.Launch], TotalEnergy]:
        """Return the launches that put all springs and the shell at rest, and their energy with the actuated elements.

        The launches read two device arrays: `rest_nodes` (N,), and the jaw's `transform_rows`.
        """
        anchor_bone, bone = self.bone_springs.record_energy(rest_nodes, jaw)
        anchor_skin, skin = skin_springs.record_energy(rest_nodes, jaw)
        relax_shell, shell = self.shell.record_energy(rest_nodes)
        terms = [self.elements.energy_term(actuation), bone, skin, shell]
        return anchor_bone + anchor_skin + relax_shell, TotalEnergy(terms, len(rest_nodes), self.elements.device)

    def subset(self, cells: np.ndarray, nodes: np.ndarray) -> "ElasticBody":
        """Return the body in the cells of a mask (C,), over the sorted `nodes` (M,) of those cells."""
        return ElasticBody(
            self.elements.subset(cells, nodes), self.bone_springs.subset(cells, nodes), self.shell.subset(cells, nodes)
        )
