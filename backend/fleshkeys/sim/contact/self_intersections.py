"""Detection and classification of a face's self-intersections, and the reference pose that untangles them.

Real neutrals intersect themselves, so methods that need an intersection-free start, such as IPC with CCD, do not apply.
Instead one pose of the rig is found in which the skin is free of intersections: the reference pose. It tells which side
of each other two surfaces belong on. Intersections that the neutral has and no shape opens are "pre-existing": they are
counted, and left alone.

An intersection is five vertex indices: the ends of an edge, then the corners of the triangle that it passes through.
"""

from typing import Any

import numpy as np

from fleshkeys.collision.intersections import IntersectionDetector
from fleshkeys.collision.mesh import CollisionGroup, CollisionMesh
from fleshkeys.collision.untangling import untangling_contacts
from fleshkeys.fem.active_set import ActiveSetSolver
from fleshkeys.fem.compliance import ComplianceOperator, SurfaceCompliance
from fleshkeys.fem.constraint_buffer import CompliantConstraints
from fleshkeys.fem.constraints import ContactConstraints
from fleshkeys.geometry.mesh import (
    adjacency_matrix,
    boundary_edges,
    component_labels,
    dilate_mask,
    index_mask,
    row_norms,
    unique_edges,
    unit_vectors,
)
from fleshkeys.runtime.lazy_scipy import cKDTree
from fleshkeys.runtime.per_thread import per_thread
from fleshkeys.runtime.warp_setup import to_warp, wp
from fleshkeys.sim import parameters
from fleshkeys.sim.contact.intersection_kinds import IntersectionClassifier, Intersections, VertexFlag
from fleshkeys.sim.contact.penalty import stiff_constraints
from fleshkeys.sim.contact.surfaces import ContactSurfaces


class SelfIntersections:
    """Finds the intersections of any pose of a face, and the constraints that would undo them.

    reference_pose: (V, 3) float32. As far as one could be found, its skin has only pre-existing intersections.
    compliance: where the flesh is and how soft, for the contact solve.
    fine_response: the flesh's displacement under the forces that undo intersections.
    """

    def __init__(self, surfaces: ContactSurfaces) -> None:
        rest = surfaces.rest
        count = len(rest)
        kept = surfaces.body != CollisionGroup.EYES
        groups = np.where(surfaces.in_skin, CollisionGroup.SKIN, surfaces.body)
        mesh = CollisionMesh(surfaces.triangles[kept], groups[kept], [rest, rest + surfaces.opening])
        self._mesh = mesh

        skin = surfaces.triangles[surfaces.in_skin]
        is_soft = surfaces.mobility > 0
        self._in_skin = index_mask(skin, count)
        self._is_soft_skin = self._in_skin & is_soft
        component = component_labels(unique_edges(skin), count)
        classifier = IntersectionClassifier(surfaces.side, component, _coincident_vertex_labels(rest))
        classifier.set_flag(VertexFlag.IN_SKIN, self._in_skin)
        classifier.set_flag(VertexFlag.SOFT_SKIN, self._is_soft_skin)
        classifier.set_flag(VertexFlag.AT_JOINT, _joint_mask(rest, skin, component))
        self._classifier = classifier
        self.compliance = SurfaceCompliance(surfaces.coordinates, surfaces.mobility / np.sqrt(surfaces.stiffness))
        self.fine_response = ComplianceOperator(self.compliance, parameters.FINE_COMPLIANCE, np.arange(count))
        mesh.exempt(self._in_skin & ~surfaces.lips)  # only the lips collide with teeth and tongue

        at_rest = self.find(rest)
        max_opening = _opening_by_shapes(at_rest.skin, surfaces.shapes).max(axis=0, initial=0)
        folds = at_rest.skin[max_opening < parameters.PREEXISTING_OPENING_MM]
        classifier.set_flag(VertexFlag.IN_REST_FOLD, folds)
        all_at_rest = np.r_[at_rest.skin, at_rest.hard]
        classifier.set_flag(VertexFlag.IN_REST_BITE, all_at_rest[~is_soft[all_at_rest].any(axis=1)])

        self.reference_pose = self._untangle_front_to_front(self._open_with_shapes(surfaces))
        at_reference = self.find(self.reference_pose)
        classifier.set_flag(VertexFlag.UNKNOWN_SIDE, at_reference.skin)

        self._on_tongue = index_mask(surfaces.triangles[surfaces.body == CollisionGroup.TONGUE], count)
        outward = unit_vectors((rest - parameters.MOUTH_AXIS_MM) * (1, 1, 0))
        in_front = rest + parameters.LIPS_IN_FRONT_MM * outward * self._is_soft_skin[:, None]
        self._lips_in_front = in_front.astype(np.float32)

        is_rooted = is_soft & index_mask(np.r_[at_rest.hard, at_reference.hard], count)
        self._exempt_roots_and_junctions(is_rooted)

    @per_thread
    def _detector(self) -> IntersectionDetector:
        return IntersectionDetector(self._mesh)

    def find(self, x: Any, everywhere: bool = True) -> Intersections:
        """Return the intersections of the pose x (V, 3), a numpy or a Warp array.

        Without `everywhere`, only what has moved since this thread's last search is searched again.
        """
        detector = self._detector
        found = detector.detect(x, everywhere)
        return self._classifier.classify(found, detector.pairs, detector.overflowed)

    def untangling_constraints(
        self, found: np.ndarray, reference_pose: np.ndarray, alignment: float, gap: float
    ) -> CompliantConstraints:
        """Return constraints that undo intersections (N, 5) of this thread's last searched pose, to a `gap` in mm.

        `alignment` is the least cosine between a constraint's normal and the way back to `reference_pose` (V, 3).
        """
        posed_mesh = self._detector.posed
        contacts = untangling_contacts(
            self._mesh, posed_mesh, found, reference_pose, self._is_soft_skin, alignment, gap
        )
        within_skin = self._is_soft_skin[found].all(axis=1)
        max_force = np.where(within_skin, parameters.MAX_SELF_CONTACT_FORCE_MN, parameters.MAX_OBSTACLE_FORCE_MN)
        return stiff_constraints(contacts, max_force)

    def outward_constraints(self, found: np.ndarray, alignment: float, gap: float) -> CompliantConstraints:
        """The same for intersections (N, 5) with teeth or tongue, but with lips always sent to the front of the teeth.

        A lip that is pressed into thin teeth soon passes their backs, whose normals would push it on into the mouth.
        """
        posed_mesh = self._detector.posed
        has_side = ~self._on_tongue
        contacts = untangling_contacts(self._mesh, posed_mesh, found, self._lips_in_front, has_side, alignment, gap)
        return stiff_constraints(contacts, parameters.MAX_OBSTACLE_FORCE_MN)

    def separating_contacts(self, x: np.ndarray, gap: float) -> ContactConstraints:
        """Return contacts that would leave a `gap` in mm wherever the skin intersects itself in the pose x (V, 3)."""
        found = self.find(x, everywhere=False).solvable_skin
        return self.untangling_constraints(found, self.reference_pose, parameters.INITIAL_ALIGNMENT, gap).contacts

    def _exempt_roots_and_junctions(self, is_rooted: np.ndarray) -> None:
        """Ignore collisions between bodies around rooted flesh (V,), and where two bodies share vertices."""
        mesh = self._mesh
        count = len(is_rooted)
        in_groups = [index_mask(mesh.triangles[mesh.body == group], count) for group in CollisionGroup]
        is_junction = (np.sum(in_groups, axis=0) > 1) & ~self._in_skin
        neighbours = adjacency_matrix(unique_edges(mesh.triangles), count)
        near_root = dilate_mask(is_rooted, neighbours)
        near_junction = dilate_mask(is_junction, neighbours, parameters.JUNCTION_RINGS)
        mesh.exempt(near_root | near_junction)
        self._detector.forget()

    def _count_in_skin(self, x: np.ndarray) -> int:
        return len(self.find(x, everywhere=False).skin)

    def _open_with_shapes(self, surfaces: ContactSurfaces) -> np.ndarray:
        """Search greedily for a pose (V, 3) with few intersections: open the jaw a little, then add other shapes."""
        poses = [surfaces.rest + weight * surfaces.opening for weight in parameters.REFERENCE_JAW_OPENINGS]
        pose = poses[0]
        if self._count_in_skin(pose):
            pose = min(poses, key=self._count_in_skin)
        for _ in range(parameters.REFERENCE_SHAPE_COUNT):
            remaining = self.find(pose, everywhere=False).skin
            if not len(remaining):
                break
            ranking = np.argsort(-_opening_by_shapes(remaining, surfaces.shapes).sum(axis=1))
            candidates = surfaces.shapes[ranking[: parameters.REFERENCE_SHAPE_COUNT]]
            trials = [pose + weight * shape for shape in candidates for weight in parameters.REFERENCE_SHAPE_WEIGHTS]
            pose = min([pose, *trials], key=self._count_in_skin)
        return pose.astype(np.float32)

    def _untangle_front_to_front(self, pose: np.ndarray) -> np.ndarray:
        """Return the pose (V, 3) with its intersections pushed apart, if that leaves fewer.

        There is no reference pose yet, so the surfaces are taken to have met front to front.
        """
        solver = ActiveSetSolver(len(pose))
        no_reference = np.zeros_like(pose)
        x = pose.copy()
        shared_x = to_warp(x, wp.vec3)
        for _ in range(parameters.REFERENCE_UNTANGLING_ROUNDS):
            found = self.find(x, everywhere=False).skin
            if not len(found):
                break
            constraints = self.untangling_constraints(found, no_reference, 0.0, parameters.REFERENCE_CLEARANCE_MM)
            solver.constraints.clear()
            solver.constraints.extend(constraints)
            solver.solve(self.fine_response, shared_x, parameters.CONTACT_TOLERANCE_MM)
            self.fine_response.add_displacement(solver.loads, shared_x)
        return min([pose, x], key=self._count_in_skin)


def _coincident_vertex_labels(rest: np.ndarray) -> np.ndarray:
    """Return a label (V,) that the copies of a vertex at a split seam share."""
    distance, nearest = cKDTree(rest).query(rest, 3, distance_upper_bound=parameters.SPLIT_VERTEX_MM)
    vertex, rank = np.nonzero(np.isfinite(distance))
    return component_labels(np.c_[vertex, nearest[vertex, rank]], len(rest))


def _joint_mask(rest: np.ndarray, skin: np.ndarray, component: np.ndarray) -> np.ndarray:
    """Mask (V,) the vertices near the boundary of any `component` (V,) of the skin (T, 3) but the largest."""
    largest = np.bincount(component[skin[:, 0]]).argmax()
    boundary = np.unique(boundary_edges(skin))
    boundary = boundary[component[boundary] != largest]
    if not len(boundary):
        return np.zeros(len(rest), bool)
    distance, _ = cKDTree(rest[boundary]).query(rest, distance_upper_bound=parameters.JOINT_OVERLAP_MM)
    return distance < parameters.JOINT_OVERLAP_MM


def _opening_by_shapes(intersections: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """Return how far (K, N) each shape moves the edge of each intersection against its triangle, in mm."""
    motion = shapes[:, intersections]
    return row_norms(motion[:, :, :2].mean(axis=2) - motion[:, :, 2:].mean(axis=2))
