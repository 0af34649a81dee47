"""The correction pass: remove the penetration that the lattice leaves, at the resolution of the artist's mesh.

After [Wagner2025, Ch. 6, Eq. 10], which draws each penetrating vertex to the closest point of the hand. Here each gives
an inequality constraint to the contact solver, and so does each penetrated triangle. The lattice's displacement is
smoothed first, to hide its cells.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.lattice import Lattice
from fleshkeys.collision.collider_queries import ClosestPoints, ColliderMesh, CollisionSpheres
from fleshkeys.fem.active_set import ActiveSetSolver
from fleshkeys.fem.compliance import ComplianceOperator, SurfaceCompliance
from fleshkeys.fem.constraint_buffer import CompliantConstraints
from fleshkeys.fem.constraints import ContactConstraints
from fleshkeys.fem.energies.membrane import MembraneEnergy
from fleshkeys.fem.linear_solvers.sparse_cholesky import SparseCholesky
from fleshkeys.geometry.mesh import index_mask, row_dots, row_norms, vertex_areas
from fleshkeys.runtime.lazy_scipy import cKDTree
from fleshkeys.runtime.per_thread import per_thread
from fleshkeys.runtime.warp_setup import to_warp, wp
from fleshkeys.sim.contact.penalty import stiff_constraints
from fleshkeys.sim.contact.solver import NO_CONTACTS, ColliderQuery
from fleshkeys.sim.parameters import CONTACT_TOLERANCE_MM
from fleshkeys.sim.touch.parameters import (
    COARSE_EDGE_MM,
    COARSE_WIDENING,
    COLLIDER_GAP_MM,
    CORRECTION_COMPLIANCE,
    MAX_COLLIDER_FORCE_MN,
    MAX_CORRECTED_DEPTH_MM,
    MAX_CORRECTION_ROUNDS,
    MAX_PUSH_MARGIN_MM,
    MAX_PUSH_PER_DEPTH,
    MAX_REPORTED_DEPTH_MM,
    NEGLIGIBLE_MOTION_MM,
    SAMPLE_NORMAL_WEIGHT_MM,
    SEAL_MARGIN_MM,
    SMOOTHING_CELLS,
    TRIANGLE_SINK_MM,
)

FULLY_SIMULATED = 0.99  # Skin can be touched where `Lattice.fade` is above this.
_MIN_AREA_MM2 = 1e-3

SpheresAt = Callable[[np.ndarray], CollisionSpheres]  # From the indices of some samples to their spheres.


@dataclass(frozen=True, eq=False)
class NearSkin:
    """The part of the mesh that a collider may touch in one frame."""

    vertices: CollisionSpheres  # (N) as points that have the normals and the history of their samples
    triangles: np.ndarray  # (T, 3)
    triangle_samples: CollisionSpheres  # (T) the sample of each triangle


class CorrectionPass:
    """Tests the skin's vertices and triangles against a collider.

    Each belongs to the nearest of the skin's samples, whose rest positions and normals (S, 3) are given.
    """

    def __init__(
        self,
        head: Head,
        lattice: Lattice,
        compliance: SurfaceCompliance,
        samples: np.ndarray,
        sample_normals: np.ndarray,
    ) -> None:
        rest = head.vertices
        is_embedded = lattice.vertex_cell >= 0
        skin = head.skin[is_embedded[head.skin].all(axis=1)]
        self._embedded = np.flatnonzero(is_embedded)
        self._areas = vertex_areas(rest, skin)[self._embedded, None] + _MIN_AREA_MM2
        diffusion_time = 0.5 * (SMOOTHING_CELLS * lattice.size) ** 2
        laplacian = MembraneEnergy(rest, skin, diffusion_time).stiffness_matrix()[self._embedded][:, self._embedded]
        self._diffusion = SparseCholesky(sparse.diags(self._areas[:, 0]) + laplacian)

        is_touchable = lattice.fade > FULLY_SIMULATED
        self._vertices = np.flatnonzero(is_touchable)
        self._triangles = skin[is_touchable[skin].all(axis=1)].astype(np.int32)
        tree = cKDTree(np.c_[samples, SAMPLE_NORMAL_WEIGHT_MM * sample_normals])
        features = np.c_[rest, SAMPLE_NORMAL_WEIGHT_MM * head.normals]
        self._vertex_samples = tree.query(features[self._vertices])[1]
        self._triangle_samples = tree.query(features[self._triangles].mean(axis=1))[1]
        self._edge_lengths = np.sqrt(vertex_areas(rest, skin))  # (V,) as on a square grid
        self._sample_corners = lattice.flesh.skin_weights
        self._response = ComplianceOperator(compliance, CORRECTION_COMPLIANCE, np.flatnonzero(head.on_skin))

    @per_thread
    def _solver(self) -> ActiveSetSolver:
        return ActiveSetSolver(self._sample_corners.shape[1])

    def smooth(self, displacements: np.ndarray) -> np.ndarray:
        """Return the vertices' displacements (V, 3) after one implicit step of diffusion over the skin."""
        diffused = self._diffusion.solve(self._areas * displacements.take(self._embedded, axis=0))
        fade = np.clip(row_norms(diffused) / NEGLIGIBLE_MOTION_MM - 1, 0, 1)
        result = np.zeros_like(displacements)
        result[self._embedded] = diffused * fade[:, None]
        return result

    def near_skin(self, samples: np.ndarray, spheres_at: SpheresAt) -> NearSkin:
        """Return the vertices that belong to some samples or bear them, and all the triangles around those."""
        sample_count, vertex_count = self._sample_corners.shape
        is_near = index_mask(self._sample_corners[samples].indices, vertex_count)
        is_near[self._vertices[index_mask(samples, sample_count)[self._vertex_samples]]] = True
        vertices = np.flatnonzero(is_near[self._vertices])
        first, second, third = is_near.take(self._triangles.T)
        triangles = np.flatnonzero(first | second | third)
        spheres = spheres_at(self._vertex_samples[vertices])
        points = replace(spheres, indices=self._vertices[vertices], radii=np.zeros(len(vertices), np.float32))
        return NearSkin(points, self._triangles[triangles], spheres_at(self._triangle_samples[triangles]))

    def push_out(
        self, collider: ColliderMesh, near: NearSkin, skin: np.ndarray, ties: CompliantConstraints
    ) -> tuple[np.ndarray, ColliderQuery]:
        """Return the skin (V, 3) pushed out of a collider and held by `ties`, and the query that keeps it out.

        If a thin collider has pierced the skin, the ways out contradict each other, and meeting them all would tear the
        face. Every point then goes straight into its own flesh. If that fails too, the skin is left where it is.
        """
        for straight_in in (False, True):
            query = partial(find_contacts, collider, near, straight_in)
            pushed = np.array(skin, np.float32)
            self._solver.constraints.clear()
            contacts = query(pushed)
            if not len(contacts) and not len(ties):
                return pushed, partial(_query_unless_at, pushed, contacts, query)
            unmet = contacts + ties.contacts
            depths = np.maximum(unmet.penetration_depths(pushed), 1e-6)
            edge_length = np.average(self._edge_lengths[unmet.vertices[:, :3]].mean(axis=1), weights=depths)
            response = self._response.widened(float(np.interp(edge_length, COARSE_EDGE_MM, COARSE_WIDENING)))
            contacts = self._push_in_rounds(response, pushed, contacts, query)
            if len(ties):
                self._resolve(response, pushed, collider_constraints(query(pushed, SEAL_MARGIN_MM)) + ties)
                contacts = self._push_in_rounds(response, pushed, query(pushed), query)
            if np.abs(pushed - skin).max() <= MAX_PUSH_PER_DEPTH * depths.max() + MAX_PUSH_MARGIN_MM:
                return pushed, partial(_query_unless_at, pushed, contacts, query)
        return skin, lambda _: NO_CONTACTS

    def _push_in_rounds(
        self, response: ComplianceOperator, skin: np.ndarray, contacts: ContactConstraints, query: ColliderQuery
    ) -> ContactConstraints:
        """Move the skin (V, 3) in place, starting with its `contacts`, and return those that are left."""
        for _ in range(MAX_CORRECTION_ROUNDS):
            if not len(contacts):
                break
            self._resolve(response, skin, collider_constraints(contacts))
            contacts = query(skin)
        return contacts

    def _resolve(self, response: ComplianceOperator, skin: np.ndarray, constraints: CompliantConstraints) -> None:
        """Add constraints, and move the skin (V, 3) in place to meet all so far."""
        x = to_warp(skin, wp.vec3)
        self._solver.constraints.extend(constraints)
        if self._solver.solve(response, x, CONTACT_TOLERANCE_MM):
            response.add_displacement(self._solver.loads, x)


def collider_constraints(contacts: ContactConstraints) -> CompliantConstraints:
    """Return contacts with a collider as the constraints that clear the skin of it."""
    return stiff_constraints(contacts, MAX_COLLIDER_FORCE_MN)


def _query_unless_at(
    known_skin: np.ndarray, known_contacts: ContactConstraints, query: ColliderQuery, skin: np.ndarray
) -> ContactConstraints:
    return known_contacts if np.array_equal(skin, known_skin) else query(skin)


def find_contacts(
    collider: ColliderMesh, near: NearSkin, straight_in: bool, skin: np.ndarray, margin: float = 0.0
) -> ContactConstraints:
    """Return a constraint for each vertex and triangle of the skin (V, 3) that penetrates the collider.

    Vertices within `margin` mm of it get one too. With `straight_in` they push against the skin's normal.
    """
    corners = _closest_points(collider, near, skin, MAX_CORRECTED_DEPTH_MM)
    faces = collider.triangle_contacts(skin, near.triangles, MAX_CORRECTED_DEPTH_MM)
    depths = np.concatenate([-corners.gaps, faces.depths - TRIANGLE_SINK_MM])
    if not (depths > COLLIDER_GAP_MM - margin).any():
        return NO_CONTACTS
    contacts = ContactConstraints.zeros(len(depths))
    count = len(corners)
    contacts.vertices[:count] = near.vertices.indices[corners.indices, None]
    contacts.weights[:count, 0] = 1
    contacts.vertices[count:] = near.triangles[faces.rows][:, [0, 1, 2, 2, 2]]
    contacts.weights[count:, :3] = faces.barycentric

    at_corners = near.vertices[corners.indices]
    at_faces = near.triangle_samples[faces.rows]
    is_accepted = np.concatenate([at_corners.accepts_push(corners.normals), at_faces.accepts_push(faces.normals)])
    contacts.normals[:] = np.concatenate([corners.normals, faces.normals])
    if straight_in:
        contacts.normals[:] = -np.concatenate([at_corners.normals, at_faces.normals])
    contacts.lower_bounds[:] = depths + COLLIDER_GAP_MM + row_dots(contacts.normals, contacts.relative_positions(skin))
    return contacts[np.flatnonzero(is_accepted & (depths > COLLIDER_GAP_MM - margin))]


def penetration_depth(collider: ColliderMesh, near: NearSkin, skin: np.ndarray) -> float:
    """Return how far the skin's triangles lie inside the collider, in mm."""
    at_corners = abs(float(_closest_points(collider, near, skin, MAX_REPORTED_DEPTH_MM).gaps.min(initial=0)))
    faces = collider.triangle_contacts(skin, near.triangles, MAX_CORRECTED_DEPTH_MM + at_corners)
    return float(faces.inside_depths.max(initial=at_corners))


def _closest_points(collider: ColliderMesh, near: NearSkin, skin: np.ndarray, max_gap: float) -> ClosestPoints:
    """Query the near vertices. The result's indices count among them."""
    vertices = near.vertices.indices
    points = replace(near.vertices, indices=np.arange(len(vertices)), positions=skin.take(vertices, axis=0))
    return collider.closest_points(points, max_gap)
