"""The contact solve: the least deformation of the flesh that keeps a face from penetrating itself.

One energy is minimised. It sums the elastic energy of flesh and skin (through their compliance), that of muscles which
yield, a penalty on contact, and the adhesion of closed seams. It is convex once its constraints are chosen, so it is
solved as a sequence of quadratic programs (QPs) in the contact forces, each by an active-set method [Stark1995]:

1. Load steps lead from the intersection-free reference pose to the target. Proximity pairs are found before each.
2. Untangling: the pairs are only samples, so an edge can still pass through a triangle. Each such intersection joins
   the same QP as a nearly hard constraint, for a bounded number of rounds. Any that are left are reported.

Nothing is carried from one frame to the next. A pose always gives the same result, and frames run in any order.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fleshkeys.fem.active_set import ActiveSetSolver, CompliantConstraints
from fleshkeys.fem.compliance import ComplianceOperator
from fleshkeys.fem.constraints import ContactConstraints
from fleshkeys.runtime.per_thread import per_thread
from fleshkeys.sim import parameters
from fleshkeys.sim.contact.muscle_yield import MuscleYield, YieldModes
from fleshkeys.sim.contact.obstacles import find_obstacles
from fleshkeys.sim.contact.penalty import ConstraintGroup, LoadStep, WarmStart
from fleshkeys.sim.contact.rims import find_rims
from fleshkeys.sim.contact.seams import find_seams
from fleshkeys.sim.contact.self_intersections import Intersections, SelfIntersections
from fleshkeys.sim.contact.surfaces import ContactSurfaces
from fleshkeys.sim.contact.swelling import ContactSwelling

ColliderQuery = Callable[[np.ndarray], ContactConstraints]
"""Returns the contacts that would take a pose (V, 3) out of an external collider."""

NO_CONTACTS = ContactConstraints.zeros(0)
NO_CONSTRAINTS = CompliantConstraints(NO_CONTACTS, np.zeros(0), np.zeros(0))
NO_MODES = np.zeros((0, 0), np.float32)


@dataclass(frozen=True, eq=False)
class ContactResult:
    vertices: np.ndarray  # (V, 3) float32, mm
    remaining: Intersections  # those that `vertices` still has
    overflowed: bool  # whether a buffer was full, so that some contacts were not resolved


class _QuadraticProgram:
    """The state of one pose's solve: its `constraints`, their `forces` (N,) in mN, and two poses (V, 3).

    `target` is where the flesh would be with no forces, and `x` is where it is with them.
    """

    def __init__(self, solver: ActiveSetSolver, target: np.ndarray) -> None:
        self._solver = solver
        self.target = np.asarray(target, np.float32)
        self.x = self.target
        self.constraints = NO_CONSTRAINTS
        self.forces = np.zeros(0)
        self.overflowed = False

    def add_constraints(self, constraints: CompliantConstraints) -> None:
        self.constraints += constraints
        self.forces = np.concatenate([self.forces, np.zeros(len(constraints))])

    def drop_inactive_constraints(self) -> None:
        is_near = self.constraints.contacts.penetration_depths(self.x) > -parameters.INACTIVE_GAP_MM
        kept = np.flatnonzero(is_near | (self.forces > 0))
        self.constraints = self.constraints[kept]
        self.forces = self.forces[kept]

    def switch_response(self, response: ComplianceOperator) -> None:
        """Shift the target so that the present forces give the present solution under another compliance."""
        if self.forces.any():
            self.target = self.x - response.apply(*self.constraints.contacts.vertex_forces(self.forces))

    def solve(
        self,
        response: ComplianceOperator,
        mode_jacobian: np.ndarray = NO_MODES,
        min_depth: float = parameters.CONTACT_TOLERANCE_MM,
    ) -> None:
        """Find the forces, and set `x` to the target plus the flesh's elastic displacement.

        The forces allow for extra compliant modes (M, N), but the caller must add those modes' motion. Nothing moves
        unless some constraint is violated by more than `min_depth` mm.
        """
        depths = self.constraints.contacts.penetration_depths(self.target)
        if not (depths > min_depth).any():
            self.x = self.target
            self.forces = np.zeros(len(depths))
            return
        solution = self._solver.solve(
            response, self.constraints, depths, mode_jacobian, self.forces, parameters.CONTACT_TOLERANCE_MM
        )
        self.x = self.target + solution.displacement
        self.forces = solution.forces
        self.overflowed = solution.overflowed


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
        self.seams = find_seams(surfaces, self.reference_pose)
        rims = find_rims(surfaces, self.reference_pose)
        obstacles = find_obstacles(surfaces, self.reference_pose)
        self._contact_sources = [source for source in (self.seams, rims, *obstacles) if source]
        self._swelling = ContactSwelling(surfaces, self.seams.triangles, preserve_volume) if self.seams else None
        self._muscles = MuscleYield(surfaces)

        # Until the last load step, only the vertices of the collision proxies need to move.
        self._soft_vertices = np.flatnonzero(surfaces.mobility).astype(np.int32)
        in_proxies = np.concatenate([np.zeros(0, np.int32), *(source.vertices for source in self._contact_sources)])
        self._proxy_vertices = np.intersect1d(in_proxies, self._soft_vertices).astype(np.int32)
        compliance = self.intersections.compliance
        self._full_response = ComplianceOperator(compliance, parameters.FLESH_COMPLIANCE, self._soft_vertices)
        self._proxy_response = ComplianceOperator(compliance, parameters.FLESH_COMPLIANCE, self._proxy_vertices)

    @per_thread
    def _active_set_solver(self) -> ActiveSetSolver:
        return ActiveSetSolver()

    def solve(
        self, target: np.ndarray, sculpt: np.ndarray | None = None, ties: CompliantConstraints = NO_CONSTRAINTS
    ) -> ContactResult:
        """Return the flesh in equilibrium under self-contact, where without contact it would be at `target` (V, 3).

        `sculpt` (V, 3) is the pose that the rig's shapes made, if forces have since moved the target from it. `ties`
        are more constraints to meet, such as those of sticky lips.
        """
        program = _QuadraticProgram(self._active_set_solver, target)
        if self._contact_sources:
            shape_weights = self._muscles.fit_weights(target if sculpt is None else sculpt)
            self._run_load_steps(program, shape_weights, ties)
            # The muscles and the wide deformation are now fixed. Untangling makes only fine changes.
            program.drop_inactive_constraints()
            program.switch_response(self.intersections.fine_response)
        return self._untangle(program, None)

    def solve_with_collider(self, x: np.ndarray, collider: ColliderQuery) -> ContactResult:
        """Push the pose x (V, 3), which is nearly free of self-intersections, out of a collider and of itself."""
        program = _QuadraticProgram(self._active_set_solver, x)
        program.add_constraints(_stiff_constraints(collider(program.x)))
        program.solve(self.intersections.fine_response)
        return self._untangle(program, collider)

    def solve_collider_only(self, x: np.ndarray, collider: ColliderQuery) -> np.ndarray:
        """Return the pose x (V, 3) pushed out of a collider, ignoring self-contact."""
        program = _QuadraticProgram(self._active_set_solver, x)
        for _ in range(parameters.MAX_COLLIDER_ONLY_ROUNDS):
            contacts = collider(program.x)
            if not len(contacts):
                break
            program.add_constraints(_stiff_constraints(contacts))
            program.solve(self.intersections.fine_response)
        return program.x

    def self_contacts(self, x: np.ndarray) -> ContactConstraints:
        """Return contacts wherever lips, lids, teeth or tongue meet in the pose x (V, 3), if any of them intersect."""
        contacts = NO_CONTACTS
        found = self.intersections.find(x, everywhere=False)
        if len(self.intersections.solvable(np.r_[found.skin, found.hard])):
            step = LoadStep(start=x, target=x, predicted=x)
            for source in self._contact_sources:
                contact_group = source.build_constraints(step)[0]  # the second group is its adhesion
                contacts = contacts + contact_group.constraints.contacts
        return contacts

    def _run_load_steps(
        self, program: _QuadraticProgram, shape_weights: np.ndarray, ties: CompliantConstraints
    ) -> None:
        """Move from the reference pose to the program's target, whose shapes have these weights (K,).

        `target` is one step's share of the way to `final_target`. The program is solved against that plus the swelling
        of the step before, and its own target then also takes up how far the muscles yielded.
        """
        reference = self.reference_pose
        final_target = program.target
        target = reference
        program.x = reference
        elastic_displacement = None  # of the previous step, if it had any contact force
        warm_start = WarmStart()
        for index, fraction in enumerate(parameters.LOAD_STEPS):
            is_last = index == len(parameters.LOAD_STEPS) - 1
            correction = program.x - target
            target = final_target if fraction == 1 else reference + np.float32(fraction) * (final_target - reference)
            step = LoadStep(program.x, target, predicted=target + correction, starts_at_reference=index == 0)
            groups = [group for source in self._contact_sources for group in source.build_constraints(step)]
            if fraction == 1:  # the full load is solved more than once
                groups.append(ConstraintGroup(ties, np.arange(len(ties))))

            program.target = target
            if elastic_displacement is not None and self.seams and self._swelling:
                program.target = target + self._swelling.displacement(elastic_displacement, self.seams.vertex_normals())
            program.constraints = sum((group.constraints for group in groups), NO_CONSTRAINTS)
            program.forces = warm_start.initial_forces(groups)
            modes = self._yield_modes(fraction * shape_weights, groups, program.constraints, target)
            response = self._full_response if is_last else self._proxy_response
            program.solve(response, modes.jacobian, parameters.MIN_LOAD_STEP_DEPTH_MM)
            warm_start.store(groups, program.forces)

            if program.forces.any():
                elastic_displacement = program.x - program.target
                program.target = program.target.copy()
                vertices = self._soft_vertices if is_last else self._proxy_vertices
                self._muscles.apply(modes, program.forces, vertices, program.target)
                program.x = program.target + elastic_displacement
            else:
                elastic_displacement = None
                program.target = target
                program.x = target

    def _yield_modes(
        self,
        shape_weights: np.ndarray,
        groups: list[ConstraintGroup],
        constraints: CompliantConstraints,
        target: np.ndarray,
    ) -> YieldModes:
        """Return the muscles' modes for the groups, whose constraints are concatenated in `constraints`."""
        # A constraint that can bear less than 1 mN counts in proportion, so that the modes change continuously.
        depths = constraints.contacts.penetration_depths(target) * np.minimum(constraints.max_force, 1)
        yield_factors = np.concatenate([np.full(len(group.ids), group.yield_factor) for group in groups])
        return self._muscles.build_modes(shape_weights, constraints.contacts, depths, yield_factors)

    def _untangle(self, program: _QuadraticProgram, collider: ColliderQuery | None) -> ContactResult:
        """Add a constraint for each intersection and solve, in rounds. Return the round that left fewest."""
        intersections = self.intersections
        best = None
        best_counts = (np.inf, np.inf)
        for round_index in range(parameters.MAX_UNTANGLING_ROUNDS):
            found = intersections.find(program.x, everywhere=False)
            skin = intersections.solvable(found.skin)
            with_teeth = intersections.solvable(found.hard)
            collider_contacts = collider(program.x) if collider else NO_CONTACTS
            overflowed = found.overflowed or program.overflowed
            counts = (len(skin), len(with_teeth) + len(collider_contacts))  # compared in order, so the skin comes first
            if counts < best_counts:
                best = ContactResult(program.x, found, overflowed)
                best_counts = counts
            skin_only = round_index >= parameters.MAX_OBSTACLE_ROUNDS
            if overflowed or not any(counts) or (skin_only and not len(skin)):
                break

            # Later rounds slide less and ask for more clearance, which is slower but converges more surely.
            clearance = parameters.CLEARANCE_MM * (1 + parameters.CLEARANCE_GROWTH_PER_ROUND * round_index)
            # A contact normal keeps at least this cosine to the way back to the reference pose.
            min_cosine = parameters.INITIAL_ALIGNMENT + parameters.ALIGNMENT_GROWTH_PER_ROUND * round_index
            min_cosine = min(min_cosine, parameters.MAX_ALIGNMENT)
            to_undo = skin if skin_only else np.r_[skin, with_teeth]
            constraints = intersections.untangling_constraints(to_undo, self.reference_pose, min_cosine, clearance)
            program.add_constraints(constraints + _stiff_constraints(collider_contacts))
            program.solve(intersections.fine_response)
        assert best
        return replace(best, overflowed=best.overflowed or program.overflowed)


def _stiff_constraints(contacts: ContactConstraints) -> CompliantConstraints:
    """Return the contacts as constraints with next to no compliance."""
    compliance = np.full(len(contacts), parameters.HARD_COMPLIANCE_MM_PER_MN)
    max_force = np.full(len(contacts), parameters.MAX_SELF_CONTACT_FORCE_MN)
    return CompliantConstraints(contacts, compliance, max_force)
