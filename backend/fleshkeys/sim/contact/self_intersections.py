"""Detection and classification of a face's self-intersections, and the reference pose that untangles them.

Real neutrals intersect themselves, so methods that need an intersection-free start, such as IPC with CCD, do not apply.
Instead one pose of the rig is found in which the skin is free of intersections: the reference pose. It tells which side
of each other two surfaces belong on. Intersections that the neutral has and no shape opens are "pre-existing": they are
counted, and left alone.

An intersection is five vertex indices: the ends of an edge, then the corners of the triangle that it passes through.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from fleshkeys.collision.intersections import IntersectionDetector
from fleshkeys.collision.mesh import CollisionGroup, CollisionMesh
from fleshkeys.collision.untangling import untangling_contacts
from fleshkeys.fem.active_set import ActiveSetSolver, CompliantConstraints
from fleshkeys.fem.compliance import ComplianceOperator, SurfaceCompliance
from fleshkeys.fem.constraints import ContactConstraints
from fleshkeys.geometry.mesh import (
    adjacency_matrix,
    boundary_edges,
    component_labels,
    dilate_mask,
    index_mask,
    row_norms,
    unique_edges,
)
from fleshkeys.runtime.per_thread import per_thread
from fleshkeys.sim import parameters
from fleshkeys.sim.contact.surfaces import ContactSurfaces


@dataclass(frozen=True, eq=False)
class Intersections:
    """The edge-triangle intersections of one pose."""

    skin: np.ndarray  # (N, 5) of the skin with itself
    hard: np.ndarray  # (M, 5) between lips, teeth and tongue
    preexisting: int  # how many more are left alone: folds that no shape opens, joints between pieces, and the bite
    overflowed: bool  # whether there were too many to list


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
        self._side = surfaces.side
        self._component = component_labels(unique_edges(skin), count)
        self._at_joint = _joint_mask(rest, skin, self._component)
        self._position_label = _coincident_vertex_labels(rest)
        self.compliance = SurfaceCompliance(surfaces.coordinates, surfaces.mobility / np.sqrt(surfaces.stiffness))
        self.fine_response = ComplianceOperator(self.compliance, parameters.FINE_COMPLIANCE, np.arange(count))
        mesh.exempt(self._in_skin & ~surfaces.lips)  # only the lips collide with teeth and tongue

        # `find` reads these two masks, so they are empty while the neutral is searched.
        self._in_rest_fold = np.zeros(count, bool)
        self._in_rest_bite = np.zeros(count, bool)
        at_rest = self.find(rest)
        max_opening = _opening_by_shapes(at_rest.skin, surfaces.shapes).max(axis=0, initial=0)
        self._in_rest_fold = index_mask(at_rest.skin[max_opening < parameters.PREEXISTING_OPENING_MM], count)
        all_at_rest = np.r_[at_rest.skin, at_rest.hard]
        self._in_rest_bite = index_mask(all_at_rest[~is_soft[all_at_rest].any(axis=1)], count)

        self.reference_pose = self._untangle_front_to_front(self._open_with_shapes(surfaces))
        at_reference = self.find(self.reference_pose)
        self._has_unknown_side = index_mask(at_reference.skin, count)

        is_rooted = is_soft & index_mask(np.r_[at_rest.hard, at_reference.hard], count)
        self._exempt_roots_and_junctions(is_rooted)

    @per_thread
    def _detector(self) -> IntersectionDetector:
        return IntersectionDetector(self._mesh)

    def find(self, x: np.ndarray, everywhere: bool = True) -> Intersections:
        """Return the intersections of the pose x (V, 3).

        Without `everywhere`, only what has moved since this thread's last search is searched again.
        """
        detector = self._detector
        found = detector.detect(x, everywhere)
        in_skin = self._in_skin[found].all(axis=1)
        is_fold_or_joint = self._is_rest_fold(found) | self._is_joint_overlap(found)
        is_preexisting = (in_skin & is_fold_or_joint) | self._in_rest_bite[found].all(axis=1)
        return Intersections(
            skin=found[in_skin & ~is_preexisting],
            hard=found[~in_skin & ~is_preexisting],
            preexisting=int(is_preexisting.sum()),
            overflowed=detector.overflowed,
        )

    def solvable(self, found: np.ndarray) -> np.ndarray:
        """Return those of the intersections (N, 5) that involve soft skin, and whose correct side is known."""
        return found[self._is_soft_skin[found].any(axis=1) & ~self._has_unknown_side[found].any(axis=1)]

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
        return CompliantConstraints(contacts, np.full(len(found), parameters.HARD_COMPLIANCE_MM_PER_MN), max_force)

    def separating_contacts(self, x: np.ndarray, gap: float) -> ContactConstraints:
        """Return contacts that would leave a `gap` in mm wherever the skin intersects itself in the pose x (V, 3)."""
        found = self.solvable(self.find(x, everywhere=False).skin)
        return self.untangling_constraints(found, self.reference_pose, parameters.INITIAL_ALIGNMENT, gap).contacts

    def _is_rest_fold(self, found: np.ndarray) -> np.ndarray:
        """Mask (N,) the intersections within one lip or lid that lie at a fold of the neutral or at a split seam."""
        side = self._side[found]
        side_difference = np.abs(side[:, :2].mean(axis=1) - side[:, 2:].mean(axis=1))
        labels = self._position_label[found]
        at_split_seam = (labels[:, :2, None] == labels[:, None, 2:]).any(axis=(1, 2))
        at_fold = self._in_rest_fold[found].any(axis=1)
        return (at_fold | at_split_seam) & (side_difference < parameters.OPPOSITE_SIDES_MM)

    def _is_joint_overlap(self, found: np.ndarray) -> np.ndarray:
        """Mask (N,) the intersections between two components of the skin, where one is tucked into the other."""
        component = self._component[found]
        return self._at_joint[found].any(axis=1) & (component[:, 0] != component[:, 2])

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
        solver = ActiveSetSolver()
        no_reference = np.zeros_like(pose)
        x = pose
        for _ in range(parameters.REFERENCE_UNTANGLING_ROUNDS):
            found = self.find(x, everywhere=False).skin
            if not len(found):
                break
            constraints = self.untangling_constraints(found, no_reference, 0.0, parameters.REFERENCE_CLEARANCE_MM)
            depths = constraints.contacts.penetration_depths(x)
            no_modes = np.zeros((0, len(found)))
            initial_forces = np.zeros(len(found))
            solution = solver.solve(
                self.fine_response, constraints, depths, no_modes, initial_forces, parameters.CONTACT_TOLERANCE_MM
            )
            x = x + solution.displacement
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
