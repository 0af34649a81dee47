"""The quasistatic FEM model of one head's soft tissue. A pose goes through up to three solves:

1. `fit`: passive tissue follows the posed skin over rigid bones. This is one linear solve.
2. Actuation, the inverse simulation [Wagner2025, Sec. 3.3, Eq. 10 and 15]: each element targets its fitted shape at its
   rest volume, while springs hold the skin near the pose.
3. The forward simulation: the shapes that the elements reached become their shape targets [Srinivasan2021], the skin is
   released, and the tissue deforms under external forces. With no forces it stays exactly where it is.

Shapes: V vertices, N nodes, C cells (hexahedral elements), S samples of the skin.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fleshkeys.anatomy.attachments import find_bone_attachments
from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.lattice import Lattice, Tissue
from fleshkeys.anatomy.skull import Skull
from fleshkeys.fem.embedding import Embedding
from fleshkeys.fem.energies.attachment import AttachmentSprings
from fleshkeys.fem.energies.external_forces import external_force_term
from fleshkeys.fem.hexahedra import HexElements
from fleshkeys.fem.linear_solvers.sparse_cholesky import SparseCholesky
from fleshkeys.fem.solver import minimise_energy, record_minimisation
from fleshkeys.geometry.mesh import row_dots
from fleshkeys.geometry.transform import Transform
from fleshkeys.runtime.launch_graph import Step
from fleshkeys.runtime.warp_setup import to_warp, wp
from fleshkeys.sim import parameters
from fleshkeys.sim.parameters import DENSITY_KG_PER_MM3, LAME_LAMBDA_KPA, SHEAR_MODULUS_KPA
from fleshkeys.sim.tissue.body import ElasticBody, EmbeddedSprings, transform_rows
from fleshkeys.sim.tissue.fit import LatticeFit
from fleshkeys.sim.tissue.skin_shell import SkinShell
from fleshkeys.sim.tissue.skin_springs import SkinSprings, eyelid_weights


class TissueModel:
    """`stiffness` and `strain_limit` are the settings at each vertex (V,)."""

    def __init__(
        self, head: Head, skull: Skull, lattice: Lattice, stiffness: np.ndarray, strain_limit: np.ndarray, device: str
    ) -> None:
        self.lattice = lattice
        self.device = device
        self.grid_coordinates = np.rint(lattice.nodes / lattice.size).astype(int)  # (N, 3)
        self.volume = lattice.fill * lattice.size**3  # (C,) mm³
        corner_mass = DENSITY_KG_PER_MM3 * self.volume / 8
        self.mass = np.bincount(lattice.cells.ravel(), np.repeat(corner_mass, 8))  # (N,) kg, lumped

        flesh = lattice.flesh
        sample_count = len(flesh.area)
        vertex_weights = lattice.weights(head.vertices, lattice.vertex_cell)
        self.vertex_embedding = sparse.diags(lattice.fade) @ vertex_weights  # (V, N)
        self.sample_embedding = lattice.weights(flesh.points[:sample_count], lattice.sample_cell[:sample_count])
        # (N, V): from tractions at the vertices in kPa to forces on the nodes in mN.
        self.traction_matrix = (self.sample_embedding.T @ sparse.diags(flesh.area) @ flesh.skin_weights).tocsr()

        cell_stiffness = lattice.from_skin(stiffness)
        cell_strain_limit = lattice.from_skin(strain_limit)
        self.cells = _build_elements(head, lattice, cell_stiffness, cell_strain_limit, device)
        self.skin_springs = SkinSprings(head, lattice, self.sample_embedding, cell_stiffness, cell_strain_limit, device)

        bone = find_bone_attachments(skull, lattice)
        bone_points = Embedding(lattice.weights(bone.points, bone.cell), device)
        bone_area = bone.area * cell_stiffness[bone.cell]
        normal_stiffness = parameters.BONE_NORMAL_SPRING_KPA_PER_MM * bone_area
        tangential_stiffness = parameters.BONE_TANGENTIAL_SPRING_KPA_PER_MM * bone_area
        springs = AttachmentSprings(normal_stiffness, tangential_stiffness, device)
        bone_springs = EmbeddedSprings(bone_points, springs, bone.cell, bone.normals, bone.on_jaw)
        self.body = ElasticBody(self.cells, bone_springs, SkinShell.from_head(head, lattice, stiffness, device))
        self.fit = LatticeFit(lattice, head.vertices, self.sample_embedding, bone, self.grid_coordinates)

    def record_actuation(self, fitted: Any, jaw: Any) -> tuple[list[Step], Any]:
        """Return the steps of the inverse simulation, which restores volume and limits strain, and its nodes (N,).

        The arguments are device arrays: the `fitted` nodes (N,), and the jaw's `transform_rows`.
        """
        max_restored = parameters.MAX_RESTORED_VOLUME * np.sqrt(self.lattice.fill)
        find_actuation, actuation = self.cells.record_volume_restoring_actuation(fitted, max_restored)
        relax, energy = self.body.record_energy(fitted, jaw, actuation, self.skin_springs.targeting)
        minimise, nodes = record_minimisation(energy, self.actuation_factor, fitted, parameters.ACTUATION_TOLERANCE_MM)
        return [*find_actuation, *relax, *minimise], nodes

    def record_forward(self, actuated: Any, jaw: Any, forces: Any) -> tuple[list[Step], Any]:
        """Return the steps that bring the tissue into equilibrium with external forces, and its nodes (N,) there.

        The arguments are device arrays: the `actuated` nodes (N,), the jaw's `transform_rows`, and `forces` (N,) in mN.
        """
        find_actuation, actuation = self.cells.record_stress_free_actuation(actuated)
        relax, energy = self.body.record_energy(actuated, jaw, actuation, self.skin_springs.ligaments)
        energy = energy.with_terms(external_force_term(forces, actuated, self.device))
        minimise, nodes = record_minimisation(energy, self.forward_factor, actuated, parameters.FORWARD_TOLERANCE_MM)
        return [*find_actuation, *relax, *minimise], nodes

    def growth_solver(self, fitted: np.ndarray, jaw: Transform) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function from the cells' target volume ratios (C,) to the nodes (N, 3) in equilibrium.

        The bones and the lining of the mouth stay as they are in `fitted` (N, 3).
        """
        springs = self.skin_springs.for_growth
        factor = self.factorise(self.body.stiffness_matrix(springs))
        rest_state = to_warp(fitted, wp.vec3, self.device), to_warp(transform_rows(jaw), wp.vec3, self.device)

        def solve(volume_ratios: np.ndarray) -> np.ndarray:
            stretch = np.cbrt(volume_ratios)[:, None, None] * np.eye(3)
            relax, energy = self.body.record_energy(*rest_state, self.cells.actuation_from_stretch(stretch), springs)
            for launch in relax:
                launch.launch()
            return minimise_energy(energy, factor, fitted, parameters.GROWTH_TOLERANCE_MM).x

        return solve

    def shear_stiffness(self) -> sparse.csr_matrix:
        """Return the stiffness (N, N) against motion that keeps volume, as secondary motion does, in mN/mm."""
        return self.body.stiffness_matrix(self.skin_springs.ligaments, volume_fraction=0.0)

    def volume_ratios(self, nodes: np.ndarray) -> np.ndarray:
        """Return det F (C,) for nodes (N, 3): each cell's volume over its volume at rest."""
        gradients = self.cells.deformation_gradients(nodes)
        return row_dots(gradients[:, 0], np.cross(gradients[:, 1], gradients[:, 2]))

    def factorise(self, matrix: sparse.spmatrix, nodes: np.ndarray | slice = slice(None)) -> SparseCholesky:
        """Return the Cholesky factor of a matrix over the lattice's nodes, or over some of them."""
        return SparseCholesky(matrix, self.device, self.grid_coordinates[nodes])

    @cached_property
    def actuation_factor(self) -> SparseCholesky:
        volume_fraction = parameters.ACTUATION_VOLUME_STIFFNESS_FRACTION
        return self.factorise(self.body.stiffness_matrix(self.skin_springs.targeting, volume_fraction))

    @cached_property
    def forward_factor(self) -> SparseCholesky:
        return self.factorise(self.body.stiffness_matrix(self.skin_springs.ligaments))


def _build_elements(
    head: Head, lattice: Lattice, stiffness: np.ndarray, strain_limit: np.ndarray, device: str
) -> HexElements:
    """Give each cell its material. `stiffness` and `strain_limit` are the settings in each cell (C,)."""
    min_fill = np.where(lattice.tissue == Tissue.CARTILAGE, parameters.MIN_CARTILAGE_FILL, parameters.MIN_CELL_FILL)
    volume = np.maximum(lattice.fill, min_fill) * lattice.size**3
    shear_factors = np.array([parameters.TISSUE_SHEAR_FACTORS[tissue] for tissue in Tissue])
    shear_modulus = SHEAR_MODULUS_KPA * stiffness * shear_factors[lattice.tissue]
    lame_lambda = LAME_LAMBDA_KPA * stiffness * np.minimum(lattice.fill / parameters.MIN_CELL_FILL, 1)
    # Lids unfold rather than stretch, which no cell resolves, so their limit is squared.
    strain_limit = strain_limit ** (1 + eyelid_weights(head, lattice))
    return HexElements(lattice.cells, lattice.size, volume, shear_modulus, lame_lambda, strain_limit, device)
