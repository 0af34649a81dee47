"""The contact solve: the least deformation of the flesh that keeps a face from penetrating itself.

One energy is minimised. It sums the elastic energy of flesh and skin (through their compliance), that of muscles which
yield, a penalty on contact, and the adhesion of closed seams. It is convex once its constraints are chosen, so it is
solved as a sequence of quadratic programs (QPs) in the contact forces, each by an active-set method [Stark1995]:

1. Load steps lead from the intersection-free reference pose to the target (`load_steps`).
2. Untangling: the pairs are only samples, so an edge can still pass through a triangle. Each such intersection joins
   the same QP as a nearly hard constraint, for a bounded number of rounds. Any that are left are reported.

Nothing is carried from one frame to the next. A pose always gives the same result, and frames run in any order.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fleshkeys.fem.constraint_buffer import CompliantConstraints
from fleshkeys.fem.constraints import ContactConstraints
from fleshkeys.sim import parameters
from fleshkeys.sim.contact.intersection_kinds import Intersections
from fleshkeys.sim.contact.load_steps import LoadStepper
from fleshkeys.sim.contact.penalty import stiff_constraints
from fleshkeys.sim.contact.self_intersections import SelfIntersections
from fleshkeys.sim.contact.surfaces import ContactSurfaces

ColliderQuery = Callable[[np.ndarray], ContactConstraints]
"""Returns the contacts that would take a pose (V, 3) out of an external collider."""

NO_CONTACTS = ContactConstraints.zeros(0)
NO_CONSTRAINTS = CompliantConstraints(NO_CONTACTS, np.zeros(0), np.zeros(0))


@dataclass(frozen=True, eq=False)
class ContactResult:
    vertices: np.ndarray  # (V, 3) float32, mm
    remaining: Intersections  # those that `vertices` still has
    overflowed: bool  # whether a buffer was full, so that some contacts were not resolved


class ContactSolver:
    """Resolves contact in any pose of one face. Threads may share a solver.

    `preserve_volume` (V,) runs from 0 to 1. Passing `intersections` saves building them again.
    """

    def __init__(
        self,
        surfaces: ContactSurfaces,
        preserve_volume: np.ndarray | float = 0.0,
        intersections: SelfIntersections | None = None,
    ) -> None:
        self.surfaces = surfaces
        self.intersections = intersections or SelfIntersections(surfaces)
        self.reference_pose = self.intersections.reference_pose
        self._load_steps = LoadStepper(surfaces, self.reference_pose, self.intersections.compliance, preserve_volume)
        self.seams = self._load_steps.seams
        self.sources = self._load_steps.sources

    def solve(
        self, target: np.ndarray, sculpt: np.ndarray | None = None, ties: CompliantConstraints = NO_CONSTRAINTS
    ) -> ContactResult:
        """Return the flesh in equilibrium under self-contact, where without contact it would be at `target` (V, 3).

        `sculpt` (V, 3) is the pose that the rig's shapes made, if forces have since moved the target from it. `ties`
        are more constraints to meet, such as those of sticky lips.
        """
        work = self._load_steps.workspace
        if self._load_steps.sources:
            target = np.ascontiguousarray(target, np.float32)
            sculpt = target if sculpt is None else np.ascontiguousarray(sculpt, np.float32)
            self._load_steps.run(target, sculpt, ties)
            # The muscles and the wide deformation are now fixed. Untangling makes only fine changes.
            work.solver.constraints.drop_inactive(work.x, parameters.INACTIVE_GAP_MM)
        else:
            work.start_at(target)
        return self._untangle(None)

    def solve_with_collider(self, x: np.ndarray, collider: ColliderQuery) -> ContactResult:
        """Push the pose x (V, 3), which is nearly free of self-intersections, out of a collider and of itself."""
        work = self._load_steps.workspace
        work.start_at(x)
        self._resolve(stiff_constraints(collider(work.vertices), parameters.MAX_SELF_CONTACT_FORCE_MN))
        return self._untangle(collider)

    def self_contacts(self, x: np.ndarray) -> ContactConstraints:
        """Return contacts wherever lips, lids, teeth or tongue meet in the pose x (V, 3), if any of them intersect."""
        pose = np.ascontiguousarray(x, np.float32)
        found = self.intersections.find(pose, everywhere=False)
        if not (len(found.solvable_skin) or len(found.solvable_hard)):
            return NO_CONTACTS
        return self._load_steps.find_contacts(pose)

    def _resolve(self, *added: CompliantConstraints) -> None:
        """Add constraints, and move the workspace's pose to meet all that it has, by fine deformation."""
        work = self._load_steps.workspace
        response = self.intersections.fine_response
        for constraints in added:
            work.solver.constraints.extend(constraints)
        if work.solver.solve(response, work.x, parameters.CONTACT_TOLERANCE_MM, parameters.CONTACT_TOLERANCE_MM):
            response.add_displacement(work.solver.loads, work.x)

    def _untangle(self, collider: ColliderQuery | None) -> ContactResult:
        """Add a constraint for each intersection and solve, in rounds. Return the round that left fewest."""
        intersections = self.intersections
        work = self._load_steps.workspace
        has_room = True
        best = None
        best_counts = (np.inf, np.inf)
        for round_index in range(parameters.MAX_UNTANGLING_ROUNDS):
            found = intersections.find(work.x, everywhere=False)
            skin = found.solvable_skin
            with_teeth = found.solvable_hard
            # Teeth that show through a lip leave it no room under the collider. They win, as the collider hides it.
            has_room = has_room and not (self.surfaces.exposure[with_teeth] == 1).any()
            collider_contacts = collider(work.vertices) if collider and has_room else NO_CONTACTS
            overflowed = found.overflowed or work.solver.overflowed
            counts = (len(skin), len(with_teeth) + len(collider_contacts))  # compared in order, so the skin comes first
            if counts < best_counts:
                best = ContactResult(work.vertices.copy(), found, overflowed)
                best_counts = counts
            skin_only = round_index >= parameters.MAX_OBSTACLE_ROUNDS
            if overflowed or not any(counts) or (skin_only and not len(skin)):
                break

            # Later rounds slide less and ask for more clearance, which is slower but converges more surely.
            clearance = parameters.CLEARANCE_MM * (1 + parameters.CLEARANCE_GROWTH_PER_ROUND * round_index)
            # A contact normal keeps at least this cosine to the way back to the reference pose.
            min_cosine = parameters.INITIAL_ALIGNMENT + parameters.ALIGNMENT_GROWTH_PER_ROUND * round_index
            min_cosine = min(min_cosine, parameters.MAX_ALIGNMENT)
            to_undo = skin if skin_only or collider else np.concatenate([skin, with_teeth])
            constraints = intersections.untangling_constraints(to_undo, self.reference_pose, min_cosine, clearance)
            if collider and not skin_only:  # no load steps have kept the lips in front of the teeth
                constraints += intersections.outward_constraints(with_teeth, min_cosine, clearance)
            self._resolve(constraints, stiff_constraints(collider_contacts, parameters.MAX_SELF_CONTACT_FORCE_MN))
        assert best
        return replace(best, overflowed=best.overflowed or work.solver.overflowed)
