"""Contact forces, as the solution of a bound-constrained convex quadratic program (QP), by an active-set method.

Let J be the constraints' Jacobian, G the flesh's compliance, U some extra modes of motion, and C the diagonal of the
constraints' own compliances. With the Delassus matrix W = J G Jᵀ + Uᵀ U + C and the penetration depths d, the forces f

    minimise  fᵀ W f / 2 - fᵀ d    subject to  0 <= f <= max_force

That is the dual of minimising the elastic energy under the constraints. Its gradient, W f - d, is each contact's gap.
W is positive definite, so the solution is unique: a warm start changes the time and not the answer.

The solver is bounded-variable least squares (BVLS) [Stark1995]. A force is free, or held at one of its bounds. Columns
of W are formed only for forces that leave zero, and one Cholesky factor is updated as the free set changes.
"""

# mypy: disable-error-code="assignment"
# Warp makes arrays of any rank with one function.

from typing import Any, no_type_check

from fleshkeys.fem.compliance import ComplianceOperator, GreensFunction, Loads, add_response
from fleshkeys.fem.constraint_buffer import ConstraintArray, ConstraintBuffer, signed_gap
from fleshkeys.fem.constraints import STENCIL_SIZE, vec5, vec5i
from fleshkeys.fem.islands import label_islands
from fleshkeys.fem.linear_solvers.dense_cholesky import cholesky_append, cholesky_remove, cholesky_solve
from fleshkeys.fem.vector_ops import axpy
from fleshkeys.runtime.cpu_launch import launch_on_cpu
from fleshkeys.runtime.warp_setup import wp

MAX_FREE_FORCES = 1000  # that may lie strictly between their bounds
MAX_PIVOTS = 6 * MAX_FREE_FORCES
# A free force whose gap is within this fraction of the tolerance is in balance but for rounding. Taking its gap as zero
# leaves a contact that is already solved, such as the eyes' while the mouth's is not, exactly as it is.
ROUNDING_FRACTION = 0.01


@wp.struct
class Modes:
    """U: how far each of some extra modes of motion, of unit stiffness, opens each constraint's gap."""

    jacobian: wp.array2d[float]  # at least (modes, constraints)
    count: wp.array[int]  # (1,)


@wp.struct
class _QuadraticProgram:
    """An island's N constraints, over the U soft vertices that they use. The arrays have spare room."""

    islands: wp.array[int]  # the label of each of all the constraints
    sizes: wp.array[int]  # N and U
    rows: wp.array[int]  # among all the constraints
    stencils: wp.array[vec5i]  # indices into those vertices
    weights: wp.array[vec5]  # times the vertices' softness
    normals: wp.array[wp.vec3]
    compliance: wp.array[float]
    max_force: wp.array[float]
    forces: wp.array[float]
    gaps: wp.array[float]  # W f - d
    base_gaps: wp.array[float]  # -d, plus the effect of each force that is held at its maximum
    columns: wp.array2d[float]  # of W, for the free forces
    vertices: wp.array[int]  # (U,) of the mesh
    coordinates: wp.array2d[float]  # (4, U)
    response: wp.array[float]  # (U,) scratch space
    local_indices: wp.array[int]  # (V,) each of the mesh's vertices among the U. Between solves, all are -1.


@wp.struct
class _FreeSet:
    """Its entry j is the force `rows[j]`, whose column of W is cached in the program's `columns[column_slots[j]]`."""

    rows: wp.array[int]
    column_slots: wp.array[int]
    factor: wp.array2d[wp.float64]  # the Cholesky factor of W over the free set
    gradient: wp.array[wp.float64]
    step: wp.array[wp.float64]


@wp.func
@no_type_check
def _assemble(
    green: GreensFunction, constraints: ConstraintArray, island: int, x: wp.array[wp.vec3], qp: _QuadraticProgram
):
    """Fill the program from the constraints of one island, in the pose x."""
    row_count = int(0)
    for row in range(constraints.count[0]):
        if qp.islands[row] == island:
            qp.rows[row_count] = row
            row_count += 1
    vertex_count = int(0)
    for row in range(row_count):
        constraint = constraints.rows[qp.rows[row]]
        stencil = vec5i(0)
        weights = vec5(0.0)
        for corner in range(STENCIL_SIZE):
            v = constraint.contact.vertices[corner]
            weight = constraint.contact.weights[corner] * green.softness[v]
            if weight != 0.0:
                if qp.local_indices[v] < 0:
                    qp.local_indices[v] = vertex_count
                    qp.vertices[vertex_count] = v
                    for axis in range(4):
                        qp.coordinates[axis, vertex_count] = green.coordinates[v][axis]
                    vertex_count += 1
                stencil[corner] = qp.local_indices[v]
                weights[corner] = weight
        if stencil[0] == stencil[1]:  # a vertex that is given as an edge's two ends needs one response, not two
            weights[0] = weights[0] + weights[1]
            weights[1] = 0.0
        qp.stencils[row] = stencil
        qp.weights[row] = weights
        qp.normals[row] = constraint.contact.normal
        qp.compliance[row] = constraint.compliance
        qp.max_force[row] = constraint.max_force
        qp.forces[row] = wp.min(constraint.force, constraint.max_force)
        qp.base_gaps[row] = signed_gap(constraint.contact, x)
    for i in range(vertex_count):
        qp.local_indices[qp.vertices[i]] = -1
    qp.sizes[0] = row_count
    qp.sizes[1] = vertex_count


@wp.func_native(
    f"""
const int* stencil = (const int*)stencils.data;
const float* weight = (const float*)weights.data;
for (int i = 0; i < count; ++i, stencil += {STENCIL_SIZE}, weight += {STENCIL_SIZE}) {{
    float total = 0.0f;
    for (int corner = 0; corner < {STENCIL_SIZE}; ++corner) total += weight[corner] * response.data[stencil[corner]];
    column.data[i] = total * wp::dot(normal, normals.data[i]);
}}
"""
)
@no_type_check
def _project_response(
    stencils: wp.array[vec5i],
    weights: wp.array[vec5],
    normals: wp.array[wp.vec3],
    normal: wp.vec3,
    response: wp.array[float],
    count: int,
    column: wp.array[float],
) -> None:
    """Set how far each gap opens as the vertices move by their `response` along one normal."""


@wp.func
@no_type_check
def _compute_column(green: GreensFunction, qp: _QuadraticProgram, modes: Modes, row: int, column: wp.array[float]):
    """Set `column` to that of W for the constraint `row`."""
    row_count = qp.sizes[0]
    vertex_count = qp.sizes[1]
    response = qp.response
    for i in range(wp.max(vertex_count, 1)):
        response[i] = 0.0
    for corner in range(STENCIL_SIZE):
        weight = qp.weights[row][corner]
        v = qp.stencils[row][corner]
        if weight != 0.0:
            source = green.coordinates[qp.vertices[v]]
            compliances = weight * green.compliances
            add_response(qp.coordinates, vertex_count, source, compliances, green.inverse_radii, response)
            response[v] = response[v] + weight * green.diagonal_compliance

    _project_response(qp.stencils, qp.weights, qp.normals, qp.normals[row], response, row_count, column)
    for k in range(modes.count[0]):
        if modes.jacobian[k, row] != 0.0:
            axpy(modes.jacobian[k, row], modes.jacobian[k], column, row_count)
    column[row] = column[row] + qp.compliance[row]


@wp.func
@no_type_check
def _append_to_free_set(qp: _QuadraticProgram, free: _FreeSet, size: int, row: int, column: wp.array[float]):
    """Append the force `row`, with its column of W, to a free set that has `size` entries."""
    free.rows[size] = row
    for j in range(size + 1):
        free.step[j] = wp.float64(column[free.rows[j]])
    cholesky_append(free.factor, size, free.step, wp.float64(qp.compliance[row]))


@wp.func
@no_type_check
def _remove_from_free_set(free: _FreeSet, size: int, index: int):
    """Remove one entry from a free set that has `size` entries. Its column's slot is the next to be used."""
    slot = free.column_slots[index]
    cholesky_remove(free.factor, size, index)
    for j in range(index, size - 1):
        free.rows[j] = free.rows[j + 1]
        free.column_slots[j] = free.column_slots[j + 1]
        free.gradient[j] = free.gradient[j + 1]
    free.column_slots[size - 1] = slot


@wp.func
@no_type_check
def _minimise_over_free_set(qp: _QuadraticProgram, free: _FreeSet, initial_size: int) -> int:
    """Take Newton steps in the free forces, and hold each that meets a bound. Returns the free set's new size."""
    forces = qp.forces
    size = int(initial_size)
    while size > 0:
        for j in range(size):
            free.step[j] = -free.gradient[j]
        cholesky_solve(free.factor, size, free.step)

        # The ratio test: the longest step that keeps every force within its bounds.
        step_length = float(1.0)
        blocking = int(-1)
        for j in range(size):
            step = float(free.step[j])
            row = free.rows[j]
            distance_to_bound = wp.where(step < 0.0, forces[row], qp.max_force[row] - forces[row])
            if wp.abs(step) * step_length > distance_to_bound:
                step_length = distance_to_bound / wp.abs(step)
                blocking = j
        for j in range(size):
            row = free.rows[j]
            forces[row] = wp.clamp(forces[row] + step_length * float(free.step[j]), 0.0, qp.max_force[row])
            free.gradient[j] = free.gradient[j] * wp.float64(1.0 - step_length)
        if blocking < 0:
            break

        row = free.rows[blocking]
        forces[row] = wp.where(free.step[blocking] < wp.float64(0.0), 0.0, qp.max_force[row])
        axpy(forces[row], qp.columns[free.column_slots[blocking]], qp.base_gaps, qp.sizes[0])
        _remove_from_free_set(free, size, blocking)
        size -= 1
    return size


@wp.func
@no_type_check
def _compute_gaps(qp: _QuadraticProgram, free: _FreeSet, size: int):
    """Set the gaps to the base gaps, plus the effect of the free forces."""
    for i in range(qp.sizes[0]):
        qp.gaps[i] = qp.base_gaps[i]
    for j in range(size):
        axpy(qp.forces[free.rows[j]], qp.columns[free.column_slots[j]], qp.gaps, qp.sizes[0])


@wp.func
@no_type_check
def _most_violated(qp: _QuadraticProgram, tolerance: float) -> int:
    """Return the row that most violates the KKT conditions, or -1 if none does by more than `tolerance`.

    A force at zero must have no penetration, and one at its maximum must have no open gap.
    """
    worst = float(tolerance)
    worst_row = int(-1)
    for row in range(qp.sizes[0]):
        violation = wp.where(qp.forces[row] > 0.0, qp.gaps[row], -qp.gaps[row])
        if violation > worst:
            worst = violation
            worst_row = row
    return worst_row


@wp.func
@no_type_check
def _warm_start(
    green: GreensFunction,
    constraints: ConstraintArray,
    qp: _QuadraticProgram,
    modes: Modes,
    free: _FreeSet,
    capacity: int,
) -> int:
    """Make the free set of the guessed forces, and return its size. Applied forces are taken out of the base gaps."""
    for j in range(capacity + 1):
        free.column_slots[j] = j
    size = int(0)
    for row in range(qp.sizes[0]):
        applied = constraints.rows[qp.rows[row]].applied_force
        if size == capacity:
            qp.forces[row] = 0.0
        force = qp.forces[row]
        if force > 0.0 or applied > 0.0:
            column = qp.columns[free.column_slots[size]]
            _compute_column(green, qp, modes, row, column)
            is_free = force > 0.0 and force < qp.max_force[row]
            axpy(wp.where(is_free, 0.0, force) - applied, column, qp.base_gaps, qp.sizes[0])
            qp.base_gaps[row] = qp.base_gaps[row] + applied * qp.compliance[row]  # the spring's own stretch stays
            if is_free:
                _append_to_free_set(qp, free, size, row, column)
                size += 1
    return size


@wp.func
@no_type_check
def _solve_bvls(
    green: GreensFunction,
    qp: _QuadraticProgram,
    modes: Modes,
    free: _FreeSet,
    initial_size: int,
    capacity: int,
    tolerance: float,
) -> bool:
    """Pivot until the KKT conditions hold. Return False if the solver stops short of that."""
    size = int(initial_size)
    _compute_gaps(qp, free, size)
    for j in range(size):
        gap = qp.gaps[free.rows[j]]
        free.gradient[j] = wp.float64(wp.where(wp.abs(gap) < ROUNDING_FRACTION * tolerance, 0.0, gap))

    for _pivot in range(MAX_PIVOTS):
        size = _minimise_over_free_set(qp, free, size)
        _compute_gaps(qp, free, size)
        for j in range(size):
            qp.gaps[free.rows[j]] = 0.0
            free.gradient[j] = wp.float64(0.0)
        entering = _most_violated(qp, tolerance)
        if entering < 0:
            return True
        if size == capacity:
            break
        column = qp.columns[free.column_slots[size]]
        _compute_column(green, qp, modes, entering, column)
        # A force that was held at its maximum is part of the base gaps, and must leave them as it becomes free.
        axpy(-qp.forces[entering], column, qp.base_gaps, qp.sizes[0])
        _append_to_free_set(qp, free, size, entering, column)
        free.gradient[size] = wp.float64(qp.gaps[entering])
        size += 1
    return False


@wp.func
@no_type_check
def _collect_loads(green: GreensFunction, constraints: ConstraintArray, qp: _QuadraticProgram, loads: Loads):
    """Store the forces, and append to the loads Jᵀ times what they add to those that were applied."""
    count = int(loads.count[0])
    vertex_forces = loads.forces[count:]
    for i in range(wp.max(qp.sizes[1], 1)):
        vertex_forces[i] = wp.vec3(0.0)
    for row in range(qp.sizes[0]):
        constraint = constraints.rows[qp.rows[row]]
        change = qp.forces[row] - constraint.applied_force
        constraint.force = qp.forces[row]
        constraint.applied_force = qp.forces[row]
        constraints.rows[qp.rows[row]] = constraint
        if change != 0.0:
            for corner in range(STENCIL_SIZE):
                i = qp.stencils[row][corner]
                vertex_forces[i] = vertex_forces[i] + change * qp.weights[row][corner] * qp.normals[row]
    for i in range(qp.sizes[1]):
        if wp.length_sq(vertex_forces[i]) > 0.0:
            loads.vertices[count] = qp.vertices[i]
            loads.sources[count] = green.coordinates[qp.vertices[i]]
            loads.forces[count] = vertex_forces[i]
            count += 1
    loads.count[0] = count


@wp.kernel
@no_type_check
def _solve_forces(
    green: GreensFunction,
    constraints: ConstraintArray,
    x: wp.array[wp.vec3],
    modes: Modes,
    qp: _QuadraticProgram,
    free: _FreeSet,
    capacity: int,
    min_depth: float,
    tolerance: float,
    loads: Loads,
    overflowed: wp.array[wp.bool],
) -> None:
    """Solve in one thread, with at most `capacity` free forces in an island."""
    overflowed[0] = False
    loads.count[0] = 0
    deepest = float(0.0)
    for row in range(constraints.count[0]):
        deepest = wp.max(deepest, -signed_gap(constraints.rows[row].contact, x))
        qp.islands[row] = 0
    island_count = int(1)
    if modes.count[0] == 0:  # modes reach across the face
        island_count = label_islands(green, constraints, qp.islands)
    for island in range(island_count):
        _assemble(green, constraints, island, x, qp)
        if deepest > min_depth:
            size = _warm_start(green, constraints, qp, modes, free, capacity)
            if not _solve_bvls(green, qp, modes, free, size, capacity, tolerance):
                overflowed[0] = True
        else:
            for row in range(qp.sizes[0]):
                qp.forces[row] = constraints.rows[qp.rows[row]].applied_force
        _collect_loads(green, constraints, qp, loads)


class ActiveSetSolver:
    """Solves for the forces of its `constraints`, on a mesh of `vertex_count` vertices. Each thread needs its own.

    After a solve, `loads` are the forces on the vertices that the pose has yet to respond to. `overflowed` says whether
    the solver stopped at MAX_FREE_FORCES or MAX_PIVOTS, short of the solution.
    """

    def __init__(self, vertex_count: int) -> None:
        self.constraints = ConstraintBuffer()
        self.overflowed = False
        slots = MAX_FREE_FORCES + 1
        self._free = _FreeSet()
        self._free.rows = _empty(slots, int)
        self._free.column_slots = _empty(slots, int)
        self._free.factor = _empty((slots, slots), wp.float64)
        self._free.gradient = _empty(slots, wp.float64)
        self._free.step = _empty(slots, wp.float64)
        self._no_modes = Modes()
        self._no_modes.count = wp.zeros(1, dtype=int, device="cpu")
        self._qp = _QuadraticProgram()
        self._qp.sizes = _empty(2, int)
        self._qp.local_indices = wp.full(vertex_count, -1, dtype=int, device="cpu")
        self.loads = Loads()
        self.loads.count = _empty(1, int)
        self._overflowed = _empty(1, wp.bool)
        self._results = self.loads.count.numpy(), self._overflowed.numpy()
        self._row_capacity = 0

    def solve(
        self, response: ComplianceOperator, x: Any, tolerance: float, min_depth: float = 0.0, modes: Any = None
    ) -> bool:
        """Find the forces that resolve the pose x, a Warp array (V,), to `tolerance` mm. Return whether they changed.

        `response` is G, and `modes` are `Modes`. The caller moves x, by `response.add_displacement` and along any
        modes. Nothing changes unless some constraint is violated by more than `min_depth` mm.
        """
        count = len(self.constraints)
        if count >= self._row_capacity:
            self._allocate(2 * count + 1)
        problem = [response.greens_function, self.constraints.array, x, modes or self._no_modes]
        limits = [min(MAX_FREE_FORCES, count), min_depth, tolerance]
        launch_on_cpu(_solve_forces, 1, *problem, self._qp, self._free, *limits, self.loads, self._overflowed)
        load_count, overflowed = self._results
        self.overflowed = bool(overflowed[0])
        return bool(load_count[0])

    def _allocate(self, rows: int) -> None:
        self._row_capacity = rows
        vertices = STENCIL_SIZE * rows
        qp = self._qp
        qp.islands = _empty(rows, int)
        qp.rows = _empty(rows, int)
        qp.stencils = _empty(rows, vec5i)
        qp.weights = _empty(rows, vec5)
        qp.normals = _empty(rows, wp.vec3)
        qp.compliance = _empty(rows, float)
        qp.max_force = _empty(rows, float)
        qp.forces = _empty(rows, float)
        qp.gaps = _empty(rows, float)
        qp.base_gaps = _empty(rows, float)
        qp.columns = _empty((min(MAX_FREE_FORCES, rows) + 1, rows), float)
        qp.vertices = _empty(vertices, int)
        qp.coordinates = _empty((4, vertices), float)
        qp.response = _empty(vertices, float)
        self.loads.vertices = _empty(vertices, int)
        self.loads.sources = _empty(vertices, wp.vec4)
        self.loads.forces = _empty(vertices, wp.vec3)


def _empty(shape: int | tuple[int, int], dtype: Any) -> Any:
    return wp.empty(shape, dtype=dtype, device="cpu")
