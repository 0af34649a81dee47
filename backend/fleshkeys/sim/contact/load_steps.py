"""The load steps of the contact solve, which lead from the intersection-free reference pose to the target.

Before each, the sources of contact find their pairs in the last solution. The step then solves for the forces, under
which the flesh gives way and the muscles yield. Until the last step, only the collision proxies' vertices move.
"""

from dataclasses import dataclass
from typing import Any, no_type_check

import numpy as np

from fleshkeys.fem.active_set import ActiveSetSolver
from fleshkeys.fem.compliance import ComplianceOperator, SurfaceCompliance
from fleshkeys.fem.constraint_buffer import NO_ID, CompliantConstraints, ConstraintArray, ConstraintBuffer
from fleshkeys.runtime.cpu_launch import launch_on_cpu
from fleshkeys.runtime.per_thread import per_thread
from fleshkeys.runtime.warp_setup import to_warp, wp
from fleshkeys.sim import parameters
from fleshkeys.sim.contact.muscle_yield import MuscleYield
from fleshkeys.sim.contact.obstacles import find_obstacles
from fleshkeys.sim.contact.penalty import ContactSource, LoadStep
from fleshkeys.sim.contact.rims import find_rims
from fleshkeys.sim.contact.seams import find_seams
from fleshkeys.sim.contact.surfaces import ContactSurfaces
from fleshkeys.sim.contact.swelling import ContactSwelling


@dataclass(frozen=True, eq=False)
class _Buffers:
    """One thread's Warp arrays."""

    target: Any  # (V,) this step's share of the way to the final target
    predicted: Any  # (V,) see `LoadStep`
    elastic_displacement: Any  # (V,) under the last step's forces
    last_forces: Any  # of the last step's constraints, by id


@wp.kernel
@no_type_check
def _advance_target(
    vertices: wp.array[int],
    reference: wp.array[wp.vec3],
    final_target: wp.array[wp.vec3],
    fraction: float,
    is_first: bool,
    x: wp.array[wp.vec3],
    target: wp.array[wp.vec3],
    predicted: wp.array[wp.vec3],
) -> None:
    v = vertices[wp.tid()]
    if is_first:
        x[v] = reference[v]
        target[v] = reference[v]
    correction = x[v] - target[v]
    target[v] = wp.where(fraction == 1.0, final_target[v], wp.lerp(reference[v], final_target[v], fraction))
    predicted[v] = target[v] + correction


@wp.kernel
@no_type_check
def _copy_rows(vertices: wp.array[int], source: wp.array[wp.vec3], x: wp.array[wp.vec3]) -> None:
    v = vertices[wp.tid()]
    x[v] = source[v]


@wp.kernel
@no_type_check
def _add_rows(vertices: wp.array[int], addend: wp.array[wp.vec3], x: wp.array[wp.vec3]) -> None:
    v = vertices[wp.tid()]
    x[v] = x[v] + addend[v]


@wp.kernel
@no_type_check
def _zero_rows(vertices: wp.array[int], x: wp.array[wp.vec3]) -> None:
    x[vertices[wp.tid()]] = wp.vec3(0.0)


@wp.kernel
@no_type_check
def _store_forces(constraints: ConstraintArray, last_forces: wp.array[float]) -> None:
    for id in range(last_forces.shape[0]):
        last_forces[id] = 0.0
    for row in range(constraints.count[0]):
        if constraints.rows[row].id != NO_ID:
            last_forces[constraints.rows[row].id] = constraints.rows[row].force


@wp.kernel
@no_type_check
def _guess_forces(constraints: ConstraintArray, last_forces: wp.array[float]) -> None:
    row = wp.tid()
    constraint = constraints.rows[row]
    if constraint.id != NO_ID:
        constraint.force = last_forces[constraint.id]
        constraints.rows[row] = constraint


class LoadStepper:
    """The sources of contact in one face, and how its flesh and muscles answer them. Threads may share it."""

    def __init__(
        self,
        surfaces: ContactSurfaces,
        reference_pose: np.ndarray,
        compliance: SurfaceCompliance,
        preserve_volume: np.ndarray | float,
    ) -> None:
        self.seams = find_seams(surfaces, reference_pose)
        found = self.seams, find_rims(surfaces, reference_pose), *find_obstacles(surfaces, reference_pose)
        self.sources: list[ContactSource] = [source for source in found if source]
        self._reference_pose = to_warp(reference_pose, wp.vec3)
        self._swelling = ContactSwelling(surfaces, self.seams.triangles, preserve_volume) if self.seams else None
        id_counts = np.array([source.id_count for source in self.sources], int)
        self._yield_factors = to_warp(np.repeat([source.yield_factor for source in self.sources], id_counts), float)

        soft = np.flatnonzero(surfaces.mobility)
        in_proxies = np.unique(np.concatenate([soft[:0], *(source.vertices for source in self.sources)]))
        self._muscles = MuscleYield(surfaces, in_proxies)
        self._soft_vertices = to_warp(soft, int)
        self._proxy_vertices = to_warp(in_proxies, int)
        self._full_response = ComplianceOperator(compliance, parameters.FLESH_COMPLIANCE, soft)
        self._proxy_response = ComplianceOperator(compliance, parameters.FLESH_COMPLIANCE, in_proxies)

    @per_thread
    def _buffers(self) -> _Buffers:
        return _Buffers(
            target=wp.zeros_like(self._reference_pose),
            predicted=wp.zeros_like(self._reference_pose),
            elastic_displacement=wp.zeros_like(self._reference_pose),
            last_forces=wp.zeros_like(self._yield_factors),
        )

    def find_constraints(self, step: LoadStep, constraints: ConstraintBuffer) -> None:
        """Replace the constraints with those of all the sources in a load step."""
        constraints.clear()
        constraints.reserve(len(self._yield_factors))
        first_id = 0
        for source in self.sources:
            source.add_constraints(step, first_id, constraints)
            first_id += source.id_count

    def run(self, solver: ActiveSetSolver, final_target: Any, sculpt: Any, ties: CompliantConstraints, x: Any) -> None:
        """Set the pose x to the solution for `final_target`, and leave its constraints and forces in the solver.

        Poses are Warp arrays (V,). `sculpt` and `ties` are as in `ContactSolver.solve`.
        """
        buffers = self._buffers
        constraints = solver.constraints
        self._muscles.fit_weights(sculpt)
        was_loaded = False
        for index, fraction in enumerate(parameters.LOAD_STEPS):
            is_first = index == 0
            poses = [x, buffers.target, buffers.predicted]
            _launch(
                _advance_target, self._proxy_vertices, self._reference_pose, final_target, fraction, is_first, *poses
            )
            self.find_constraints(
                LoadStep(x, buffers.target, buffers.predicted, starts_at_reference=is_first), constraints
            )
            if fraction == 1:  # the full load is solved more than once
                constraints.extend(ties)
            if was_loaded:
                launch_on_cpu(_guess_forces, len(constraints), constraints.array, buffers.last_forces)

            if index < len(parameters.LOAD_STEPS) - 1:
                _launch(_copy_rows, self._proxy_vertices, buffers.target, x)
                was_loaded = self._solve_step(solver, fraction, was_loaded, buffers.target, x, is_last=False)
                launch_on_cpu(_store_forces, 1, constraints.array, buffers.last_forces)
            else:
                wp.copy(x, final_target)
                self._solve_step(solver, fraction, was_loaded, final_target, x, is_last=True)

    def _solve_step(
        self, solver: ActiveSetSolver, fraction: float, was_loaded: bool, target: Any, x: Any, is_last: bool
    ) -> bool:
        """Move x from the step's target to its solution, and return whether there is any contact force.

        The flesh swells by the volume that the step before displaced.
        """
        vertices = self._soft_vertices if is_last else self._proxy_vertices
        response = self._full_response if is_last else self._proxy_response
        elastic_displacement = self._buffers.elastic_displacement
        if was_loaded and self.seams and self._swelling:
            self._swelling.add_bulge(elastic_displacement, self.seams.vertex_normals(), vertices, x)

        modes = self._muscles.build_modes(fraction, solver.constraints, self._yield_factors, target)
        if not solver.solve(response, x, parameters.CONTACT_TOLERANCE_MM, parameters.MIN_LOAD_STEP_DEPTH_MM, modes):
            _launch(_copy_rows, vertices, target, x)
            return False
        self._muscles.apply(solver.constraints, x, proxies_only=not is_last)
        if is_last:
            response.add_displacement(solver.loads, x)
        else:
            _launch(_zero_rows, vertices, elastic_displacement)
            response.add_displacement(solver.loads, elastic_displacement)
            _launch(_add_rows, vertices, elastic_displacement, x)
        return True


def _launch(kernel: Any, vertices: Any, *arguments: Any) -> None:
    """Launch a kernel with one thread for each of some vertices."""
    launch_on_cpu(kernel, len(vertices), vertices, *arguments)
