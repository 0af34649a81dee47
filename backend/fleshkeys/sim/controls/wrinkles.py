"""Wrinkles, by the buckling of slack skin. They are far finer than the lattice, so they are solved on the mesh itself.

The skin is a thin plate on an elastic (Winkler) foundation: the Föppl-von Kármán model without in-plane motion. For a
height w along the normal,

    energy = ∫ (Δw)² / q⁴ + w² + Y |E - ∇w ∇wᵀ / 2|²

where E is the excess strain: the skin's slack plus the pose's compression. Past a critical strain the flat plate is
unstable, and folds of wave number q form across the compression. A faint fixed imperfection decides where they lie, so
that they stay in place from frame to frame.
"""

from typing import Any, no_type_check

import numpy as np
from scipy import sparse

from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.lattice import Lattice
from fleshkeys.anatomy.skull import lips_sdf, nose_sdf, orbits_sdf
from fleshkeys.fem.energies.buckling import BucklingEnergy
from fleshkeys.fem.energies.external_forces import external_force_term
from fleshkeys.fem.energies.membrane import MembraneEnergy
from fleshkeys.fem.linear_solvers.sparse_cholesky import SparseCholesky
from fleshkeys.fem.solver import TotalEnergy, record_minimisation
from fleshkeys.fem.vector_ops import as_scalars, pack_scalars
from fleshkeys.geometry.mesh import row_norms, smoothstep, vertex_areas
from fleshkeys.runtime.launch_graph import Step
from fleshkeys.runtime.warp_setup import record_launch, to_warp, wp
from fleshkeys.sim import parameters
from fleshkeys.sim.parameters import WRINKLE_MAX_STRAIN, WRINKLE_REST_STRAIN
from fleshkeys.sim.tissue.normals import AreaNormals


@wp.kernel
@no_type_check
def _gather_points(
    vertices: wp.array[int], pose: wp.array[wp.vec3], displacement: wp.array[wp.vec3], points: wp.array[wp.vec3]
) -> None:
    p = wp.tid()
    points[p] = pose[vertices[p]] + displacement[vertices[p]]


@wp.kernel
@no_type_check
def _compute_excess_strain(slack: wp.array[float], tensors: wp.array[wp.mat22]) -> None:
    """Turn each triangle's stretch tensor into its excess strain."""
    t = wp.tid()
    strain = wp.identity(2, dtype=float) * (1.0 + WRINKLE_REST_STRAIN) - tensors[t]
    for i in range(2):
        for j in range(2):
            strain[i, j] = wp.clamp(strain[i, j], -WRINKLE_MAX_STRAIN, WRINKLE_MAX_STRAIN)
    tensors[t] = strain * slack[t]


@wp.kernel
@no_type_check
def _add_heights(
    vertices: wp.array[int],
    slack: wp.array[float],
    heights: wp.array[float],
    normals: wp.array[wp.vec3],
    displacement: wp.array[wp.vec3],
) -> None:
    p = wp.tid()
    if slack[p] > 0.0:
        displacement[vertices[p]] += heights[p] * wp.normalize(normals[p])


class Wrinkles:
    """`slack` (V,) runs from 0 to 1. The plate is the P vertices and T triangles of the skin that has any."""

    def __init__(self, head: Head, lattice: Lattice, slack: np.ndarray, device: str) -> None:
        slack = _mask_slack(head, lattice, slack)
        skin = head.skin[(slack > 0)[head.skin].any(axis=1)]
        self._vertices, corners = np.unique(skin.ravel(), return_inverse=True)
        self._normals = AreaNormals(corners.reshape(-1, 3), np.arange(len(self._vertices)), device)
        rest = head.vertices[self._vertices]
        # This membrane gives strains and differential operators only. At a stiffness of 0.5 its matrix is a Laplacian.
        membrane = MembraneEnergy(rest, corners.reshape(-1, 3), 0.5, device)
        self._membrane = membrane
        triangles = membrane.triangles
        edge_length = row_norms(rest[triangles] - rest[np.roll(triangles, 1, axis=1)]).mean(axis=1)  # (T,)
        area = vertex_areas(rest, triangles) + 1e-6
        self._vertex_slack = slack[self._vertices]
        is_resolved = smoothstep(edge_length, *parameters.WRINKLE_EDGE_FADE_MM)
        self._triangle_slack = self._vertex_slack[triangles].min(axis=1) * is_resolved

        edge_length_integral = np.bincount(triangles.ravel(), np.repeat(edge_length * membrane.area / 3, 3), len(rest))
        min_wavelength = parameters.WRINKLE_MIN_EDGES_PER_WAVE * edge_length_integral / area
        wave_number = 2 * np.pi / np.maximum(parameters.WRINKLE_WAVELENGTH_MM, min_wavelength)  # (P,) q

        laplacian = membrane.stiffness_matrix()
        bending = laplacian @ sparse.diags(1 / (area * wave_number**4)) @ laplacian
        bending_and_foundation = 2 * (bending + sparse.diags(area)).tocsr()
        gradient = membrane.gradient_operator()  # (2T, P)
        critical_strain = parameters.WRINKLE_CRITICAL_STRAIN
        # Y times area, chosen so that the plate buckles at the critical strain.
        stretch_stiffness = membrane.area * 2 / (critical_strain * wave_number[triangles].mean(axis=1) ** 2)
        self._plate = BucklingEnergy(bending_and_foundation, gradient, stretch_stiffness, device)
        # A constant stand-in for the Hessian of the stretching term, for the prefactored matrix.
        stretching = gradient.T @ sparse.diags(np.repeat(stretch_stiffness, 2) * 4 * critical_strain) @ gradient
        padding = sparse.identity(-len(rest) % 3)  # as `pack_scalars` pads
        matrix = sparse.block_diag([bending_and_foundation + stretching, padding])
        self._factor = SparseCholesky(matrix, device) if len(rest) else None

        imperfection = _imperfection(rest)
        self._load = pack_scalars(parameters.IMPERFECTION_LOAD_MM * area * imperfection * self._vertex_slack)
        self._start = pack_scalars(parameters.IMPERFECTION_START_MM * imperfection * self._vertex_slack)

    def record(self, pose: Any, displacement: Any) -> list[Step]:
        """Return the steps that add to a `displacement` (V,) of a pose (V,) the wrinkles of the displaced pose."""
        if self._factor is None:
            return []
        device = self._factor.device
        count = len(self._vertices)
        vertices = to_warp(self._vertices, int, device)
        points = wp.empty(count, dtype=wp.vec3, device=device)
        find_stretches, strain = self._membrane.record_stretch_tensors(points)
        find_normals, normals = self._normals.record(points)

        load = external_force_term(self._load, np.zeros_like(self._start), device)
        energy = TotalEnergy([self._plate.energy_term(strain), load], len(self._start), device)
        start = to_warp(self._start, wp.vec3, device)
        minimise, heights = record_minimisation(energy, self._factor, start, parameters.WRINKLE_TOLERANCE_MM)
        vertex_slack = to_warp(self._vertex_slack, float, device)
        return [
            *record_launch(_gather_points, count, vertices, pose, displacement, points),
            *find_stretches,
            *find_normals,
            *record_launch(_compute_excess_strain, len(strain), to_warp(self._triangle_slack, float, device), strain),
            *minimise,
            *record_launch(_add_heights, count, vertices, vertex_slack, as_scalars(heights), normals, displacement),
        ]


def _mask_slack(head: Head, lattice: Lattice, slack: np.ndarray) -> np.ndarray:
    """Return the slack (V,) on the simulated outer skin, faded out over the lids, the lips and the nose."""
    orbit_depth = orbits_sdf(head, head.vertices, parameters.WRINKLE_ORBIT_RADIUS_MM)
    off_lids = smoothstep(orbit_depth, *parameters.WRINKLE_ORBIT_FADE_MM)
    off_lips = smoothstep(lips_sdf(head.vertices), *parameters.WRINKLE_LIP_FADE_MM)
    off_nose = smoothstep(nose_sdf(head.vertices), *parameters.WRINKLE_NOSE_FADE_MM)
    return slack * lattice.fade * head.outer * off_lids * (off_lips * off_nose)


def _imperfection(points: np.ndarray) -> np.ndarray:
    """Return a fixed pattern (P,) of plane waves at points (P, 3), which is the same on both sides of the face."""
    mirrored = np.c_[np.abs(points[:, 0]), points[:, 1:]]
    phases = mirrored @ parameters.IMPERFECTION_DIRECTIONS.T * 2 * np.pi / parameters.WRINKLE_WAVELENGTH_MM
    return np.sin(phases) @ parameters.IMPERFECTION_AMPLITUDES
