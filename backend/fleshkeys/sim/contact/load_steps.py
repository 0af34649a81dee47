"""The load steps of the contact solve, which lead from the intersection-free reference pose to the target.

Before each, the sources of contact find their pairs in the last solution. The step then solves for the forces, under
which the flesh gives way and the muscles yield. Until the last step, only the collision proxies' vertices move.
"""

from dataclasses import replace
from typing import Any, no_type_check

import numpy as np

from fleshkeys.fem.active_set import ActiveSetSolver
from fleshkeys.fem.compliance import ComplianceOperator, SurfaceCompliance
from fleshkeys.fem.constraint_buffer import NO_ID, CompliantConstraints, ConstraintArray, ConstraintBuffer
from fleshkeys.fem.constraints import ContactConstraints
from fleshkeys.runtime.cpu_launch import launch_on_cpu
from fleshkeys.runtime.launch_graph import LaunchGraph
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


class _PairSearch:
    """Replaces the `constraints` with those of all the sources in a load step, by one graph. It serves one thread."""

    def __init__(self, sources: list[ContactSource], step: LoadStep, constraints: ConstraintBuffer) -> None:
        self.constraints = constraints
        self._sources = sources
        self._step = step
        self._id_count = sum(source.id_count for source in sources)
        self._recorded: tuple[Any, LaunchGraph] | None = None  # the rows that a graph writes to, and the graph

    def run(self) -> None:
        constraints = self.constraints
        constraints.clear()
        constraints.reserve(self._id_count)
        if not self._recorded or self._recorded[0] is not constraints.array.rows:  # the buffer has grown
            self._recorded = constraints.array.rows, self._record()
        self._recorded[1].run()

    def _record(self) -> LaunchGraph:
        launches = []
        first_id = 0
        for source in self._sources:
            launches += source.record_constraints(self._step, first_id, self.constraints)
            first_id += source.id_count
        return LaunchGraph(launches)


class Workspace:
    """One thread's solver, and the pose that it works on: `x` for kernels, and the same memory as `vertices` (V, 3)."""

    def __init__(self, sources: list[ContactSource], vertex_count: int) -> None:
        self.solver = ActiveSetSolver(vertex_count)
        self.x: Any = wp.zeros(vertex_count, dtype=wp.vec3, device="cpu")
        self.vertices: np.ndarray = self.x.numpy()
        self.target = wp.zeros_like(self.x)  # this step's share of the way to the final target
        self.predicted = wp.zeros_like(self.x)  # see `LoadStep`
        self.elastic_displacement = wp.zeros_like(self.x)  # under the last step's forces
        id_count = sum(source.id_count for source in sources)
        self.last_forces = wp.zeros(id_count, dtype=float, device="cpu")  # of the last step's constraints, by id

        step = LoadStep(self.x, self.target, self.predicted)
        self.first_search = _PairSearch(sources, replace(step, starts_at_reference=True), self.solver.constraints)
        self.later_search = _PairSearch(sources, step, self.solver.constraints)
        in_target = LoadStep(self.target, self.target, self.target, has_adhesion=False)
        self.target_search = _PairSearch(sources, in_target, ConstraintBuffer())

    def start_at(self, pose: np.ndarray) -> None:
        """Begin a solve with no load steps and no constraints, at a pose (V, 3)."""
        self.vertices[:] = pose
        self.solver.constraints.clear()
        self.solver.overflowed = False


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
    def workspace(self) -> Workspace:
        return Workspace(self.sources, len(self._reference_pose))

    def find_contacts(self, pose: np.ndarray) -> ContactConstraints:
        """Return the sources' contacts in a pose (V, 3) of float32. The workspace's solve is not disturbed."""
        work = self.workspace
        _launch(_copy_rows, self._proxy_vertices, pose, work.target)
        work.target_search.run()
        return work.target_search.constraints.contacts()

    def run(self, final_target: np.ndarray, sculpt: np.ndarray, ties: CompliantConstraints) -> None:
        """Set the workspace's pose to the solution for `final_target`, and leave its forces in the workspace's solver.

        Poses are (V, 3) float32. `sculpt` and `ties` are as in `ContactSolver.solve`.
        """
        work = self.workspace
        x = work.x
        constraints = work.solver.constraints
        self._muscles.fit_weights(sculpt)
        was_loaded = False
        for index, fraction in enumerate(parameters.LOAD_STEPS):
            is_first = index == 0
            way = [self._reference_pose, final_target, fraction, is_first]
            _launch(_advance_target, self._proxy_vertices, *way, x, work.target, work.predicted)
            (work.first_search if is_first else work.later_search).run()
            if fraction == 1:  # the full load is solved more than once
                constraints.extend(ties)
            if was_loaded:
                launch_on_cpu(_guess_forces, len(constraints), constraints.array, work.last_forces)

            if index < len(parameters.LOAD_STEPS) - 1:
                _launch(_copy_rows, self._proxy_vertices, work.target, x)
                was_loaded = self._solve_step(work, fraction, was_loaded, work.target, is_last=False)
                launch_on_cpu(_store_forces, 1, constraints.array, work.last_forces)
            else:
                work.vertices[:] = final_target
                self._solve_step(work, fraction, was_loaded, final_target, is_last=True)

    def _solve_step(self, work: Workspace, fraction: float, was_loaded: bool, target: Any, is_last: bool) -> bool:
        """Move the pose from the step's target to its solution, and return whether there is any contact force.

        The flesh swells by the volume that the step before displaced.
        """
        solver = work.solver
        x = work.x
        vertices = self._soft_vertices if is_last else self._proxy_vertices
        response = self._full_response if is_last else self._proxy_response
        elastic_displacement = work.elastic_displacement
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
