"""L-BFGS with a backtracking (Armijo) line search, as four kernels that follow each evaluation of the energy.

The initial Hessian is the prefactored matrix K of projective dynamics [Liu2017]. With g the gradient, the history holds
the steps s and z = K⁻¹ y, where y is the change of g over a step. Each z is a difference of two values of the
preconditioned gradient K⁻¹ g, so an iteration needs only one linear solve. The two-loop recursion runs on inner
products alone, as in vector-free L-BFGS [Chen2014].
"""

# mypy: disable-error-code="valid-type, assignment"
# Warp's vector and array types are made at run time.

import math
from typing import Any, no_type_check

import numpy as np

from fleshkeys.fem.vector_ops import assign_with_difference, axpby, chunk_size, inner_product, max_norm, set_zero
from fleshkeys.runtime.warp_setup import read_back, record_launch, wp

HISTORY_SIZE = 8  # pairs (s, z)
SLOTS = HISTORY_SIZE + 1  # of a ring buffer: the history, and the trial step
MAX_BACKTRACKS = 12
MIN_BACKTRACK_SCALE = 0.1
MAX_BACKTRACK_SCALE = 0.5
ARMIJO_CONSTANT = 1e-4
ENERGY_ROUNDING = 1e-6  # the relative change of energy that float32 elements cannot resolve

_SlotVector = wp.types.vector(length=SLOTS, dtype=float)
_SlotMatrix = wp.types.matrix(shape=(SLOTS, SLOTS), dtype=float)


@wp.struct
class _State:
    """The scalars of the iteration. The iterate is the last point that the line search accepted."""

    energy: wp.float64  # at the iterate
    slope: float  # the energy's directional derivative along the trial step
    backtrack_scale: float  # the fraction of the trial step to try next, or 0 for a new direction
    iterates: int  # accepted so far, counting the start
    backtracks: int  # along this direction
    head: int  # the slot of the trial step
    history_length: int  # pairs, in the slots before the head
    sy: _SlotMatrix  # s_i · y_j
    zy: _SlotMatrix  # z_i · y_j
    gradient_weight: float  # the next direction is gradient_weight · K⁻¹ g + Σ s_weights · s + Σ z_weights · z
    s_weights: _SlotVector
    z_weights: _SlotVector


@wp.struct
class _Buffers:
    state: wp.array[_State]  # (1,)
    x: wp.array[wp.vec3]  # the iterate
    gradient: wp.array[wp.vec3]  # g at the iterate
    preconditioned_gradient: wp.array[wp.vec3]  # K⁻¹ g
    y: wp.array[wp.vec3]  # of the last step
    s: wp.array2d[wp.vec3]  # (SLOTS, N)
    z: wp.array2d[wp.vec3]  # (SLOTS, N)
    products: wp.array[wp.vec4]  # for each slot s·g, s·y, z·g and z·y; then g·K⁻¹g
    residual: wp.array[float]  # (1,) the max norm of K⁻¹ g
    limits: wp.array[float]  # (2,) the tolerance, and the most iterations
    result: wp.array[wp.vec3]  # (1,) iterations and residual, for the host


@wp.func
@no_type_check
def _slot(head: int, age: int) -> int:
    """Return the slot of the step that was taken `age` steps before the head's."""
    return (head + SLOTS - age) % SLOTS


@wp.func
@no_type_check
def _is_accepted(buffers: _Buffers, trial_energy: wp.float64) -> bool:
    """Return whether the trial point meets the Armijo condition of sufficient decrease. The start always does."""
    energy = buffers.state[0].energy
    decrease = wp.float64(ARMIJO_CONSTANT) * wp.float64(buffers.state[0].slope)
    rounding = wp.float64(ENERGY_ROUNDING) * wp.abs(energy)
    return trial_energy <= energy + decrease + rounding or buffers.state[0].iterates == 0


@wp.kernel
@no_type_check
def _restart(
    buffers: _Buffers, chunk: int, gradient: wp.array[wp.vec3], energy: wp.array[wp.float64], running: wp.array[int]
) -> None:
    """Forget the last minimisation, and zero the gradient and the energy."""
    first = wp.tid() * chunk
    set_zero(gradient, first, wp.min(first + chunk, gradient.shape[0]))
    if first == 0:
        buffers.state[0] = _State()
        energy[0] = wp.float64(0.0)
        running[0] = 1


@wp.kernel
@no_type_check
def _update_history(
    buffers: _Buffers,
    chunk: int,
    x: wp.array[wp.vec3],
    gradient: wp.array[wp.vec3],
    energy: wp.array[wp.float64],
    preconditioned_gradient: wp.array[wp.vec3],
) -> None:
    """If the trial point x is accepted, make it the iterate, and store s, z and y of the step to it."""
    if not _is_accepted(buffers, energy[0]):
        return
    head = buffers.state[0].head
    first = wp.tid() * chunk
    last = wp.min(first + chunk, x.shape[0])
    assign_with_difference(buffers.x, x, buffers.s[head], first, last)
    assign_with_difference(buffers.preconditioned_gradient, preconditioned_gradient, buffers.z[head], first, last)
    assign_with_difference(buffers.gradient, gradient, buffers.y, first, last)
    wp.atomic_max(buffers.residual, 0, max_norm(preconditioned_gradient, first, last))
    wp.atomic_add(buffers.products, SLOTS, wp.vec4(inner_product(preconditioned_gradient, gradient, first, last)))


@wp.kernel
@no_type_check
def _compute_inner_products(buffers: _Buffers, chunk: int, energy: wp.array[wp.float64]) -> None:
    """If the trial point is accepted, take the products of each s and z with the new g and y."""
    chunk_index, age = wp.tid()
    if age > buffers.state[0].history_length or not _is_accepted(buffers, energy[0]):
        return
    slot = _slot(buffers.state[0].head, age)
    first = chunk_index * chunk
    last = wp.min(first + chunk, buffers.x.shape[0])
    sg = inner_product(buffers.s[slot], buffers.gradient, first, last)
    sy = inner_product(buffers.s[slot], buffers.y, first, last)
    zg = inner_product(buffers.z[slot], buffers.gradient, first, last)
    zy = inner_product(buffers.z[slot], buffers.y, first, last)
    wp.atomic_add(buffers.products, slot, wp.vec4(sg, sy, zg, zy))


@wp.func
@no_type_check
def _two_loop_recursion(state: _State, products: wp.array[wp.vec4]) -> _State:
    """Return the state with the next search direction, gamma · (Σ alpha z - K⁻¹ g) + Σ (beta - alpha) s."""
    alpha = _SlotVector(0.0)
    gamma = float(1.0)
    for age in range(1, state.history_length + 1):
        i = _slot(state.head, age)
        alpha[i] = (products[i][0] - wp.dot(state.sy[i], alpha)) / state.sy[i, i]
        if age == 1:
            gamma = state.sy[i, i] / wp.max(state.zy[i, i], 1.0e-30)

    s_weights = _SlotVector(0.0)
    slope = -gamma * products[SLOTS][0]
    for age in range(state.history_length, 0, -1):
        i = _slot(state.head, age)
        sg = products[i][0]
        zg = products[i][2]
        y_dot_r = gamma * (zg - wp.dot(state.zy[i], alpha)) - wp.dot(wp.transpose(state.sy)[i], s_weights)
        beta = y_dot_r / state.sy[i, i]
        s_weights[i] = beta - alpha[i]
        slope += gamma * alpha[i] * zg + s_weights[i] * sg

    state.gradient_weight = -gamma
    state.z_weights = gamma * alpha
    state.s_weights = s_weights
    state.slope = wp.min(slope, 0.0)
    state.backtrack_scale = 0.0
    state.backtracks = 0
    return state


@wp.kernel
@no_type_check
def _line_search(buffers: _Buffers, energy: wp.array[wp.float64], running: wp.array[int]) -> None:
    """Choose what to try next: a new direction, a shorter step, or a restart with no history. Runs in one thread."""
    state = buffers.state[0]
    if _is_accepted(buffers, energy[0]):
        if state.iterates > 0 and buffers.products[state.head][1] > 0.0:  # the curvature condition, s·y > 0
            for age in range(state.history_length + 1):
                i = _slot(state.head, age)
                state.sy[i, state.head] = buffers.products[i][1]
                state.zy[i, state.head] = buffers.products[i][3]
                state.zy[state.head, i] = buffers.products[i][3]
            state.head = (state.head + 1) % SLOTS
            state.history_length = wp.min(state.history_length + 1, HISTORY_SIZE)
        state.energy = energy[0]
        buffers.result[0] = wp.vec3(float(state.iterates), buffers.residual[0], 0.0)
        state.iterates = state.iterates + 1
        state = _two_loop_recursion(state, buffers.products)
        has_iterations_left = float(state.iterates) <= buffers.limits[1]
        running[0] = wp.where(buffers.residual[0] > buffers.limits[0] and has_iterations_left, 1, 0)
    elif state.backtracks < MAX_BACKTRACKS:
        # Quadratic interpolation: the minimum of the parabola through both energies. NaN takes the shortest step.
        scale = state.slope / (2.0 * (float(state.energy - energy[0]) + state.slope))
        capped_scale = wp.min(scale, MAX_BACKTRACK_SCALE)
        state.backtrack_scale = wp.where(scale > MIN_BACKTRACK_SCALE, capped_scale, MIN_BACKTRACK_SCALE)
        state.slope = state.slope * state.backtrack_scale
        state.backtracks = state.backtracks + 1
    else:
        # The line search failed. Drop the history, or stop if there was none.
        running[0] = wp.min(state.history_length, 1)
        state.history_length = 0
        state = _two_loop_recursion(state, buffers.products)
    buffers.state[0] = state
    for i in range(SLOTS + 1):
        buffers.products[i] = wp.vec4(0.0)
    buffers.residual[0] = 0.0
    energy[0] = wp.float64(0.0)


@wp.kernel
@no_type_check
def _take_step(buffers: _Buffers, chunk: int, x: wp.array[wp.vec3], gradient: wp.array[wp.vec3]) -> None:
    """Set x to the next trial point, and zero the gradient for the energy terms to add to."""
    state = buffers.state[0]
    first = wp.tid() * chunk
    last = wp.min(first + chunk, x.shape[0])
    set_zero(gradient, first, last)
    if state.backtrack_scale > 0.0:
        axpby(1.0, x, -1.0, buffers.x, first, last)
        axpby(state.backtrack_scale, x, 1.0, buffers.x, first, last)
        return
    set_zero(x, first, last)
    axpby(1.0, x, state.gradient_weight, buffers.preconditioned_gradient, first, last)
    for age in range(1, state.history_length + 1):
        i = _slot(state.head, age)
        axpby(1.0, x, state.s_weights[i], buffers.s[i], first, last)
        axpby(1.0, x, state.z_weights[i], buffers.z[i], first, last)
    axpby(1.0, x, 1.0, buffers.x, first, last)


class LBFGS:
    """Minimisations over device arrays: the trial point x (N,), its gradient g (N,), its energy (1,) and K⁻¹ g (N,).

    `restart` begins one at x. Once the others are evaluated, `launches` move x to the next trial point and zero the
    gradient and the energy. They set `running` (1,) to 0 on convergence, when the iterations run out, or when the line
    search fails. `iterate` (N,) is the last point that was accepted.
    """

    def __init__(self, x: Any, gradient: Any, energy: Any, preconditioned_gradient: Any, device: str) -> None:
        count = len(x)
        self._output = wp.zeros(count + 1, dtype=wp.vec3, device=device)  # one array, for one read-back
        self.iterate = self._output[:count]
        self.running = wp.zeros(1, dtype=int, device=device)
        buffers = _Buffers()
        buffers.state = wp.zeros(1, dtype=_State, device=device)
        buffers.x = self.iterate
        buffers.gradient = wp.zeros_like(x)
        buffers.preconditioned_gradient = wp.zeros_like(x)
        buffers.y = wp.zeros_like(x)
        buffers.s = wp.empty((SLOTS, count), dtype=wp.vec3, device=device)
        buffers.z = wp.empty((SLOTS, count), dtype=wp.vec3, device=device)
        buffers.products = wp.zeros(SLOTS + 1, dtype=wp.vec4, device=device)
        buffers.residual = wp.zeros(1, dtype=float, device=device)
        buffers.limits = wp.zeros(2, dtype=float, device=device)
        buffers.result = self._output[count:]
        self._buffers = buffers
        self._limits = 0.0, 0

        chunk = chunk_size(device)
        chunk_count = math.ceil(count / chunk)
        self.restart = record_launch(_restart, chunk_count, buffers, chunk, gradient, energy, self.running)
        self.launches = [
            *record_launch(_update_history, chunk_count, buffers, chunk, x, gradient, energy, preconditioned_gradient),
            *record_launch(_compute_inner_products, (chunk_count, SLOTS), buffers, chunk, energy),
            *record_launch(_line_search, 1, buffers, energy, self.running),
            *record_launch(_take_step, chunk_count, buffers, chunk, x, gradient),
        ]

    def set_limits(self, tolerance: float, max_iterations: int) -> None:
        """Set the residual in mm at which a minimisation stops, and the most iterations that it takes."""
        if self._limits != (tolerance, max_iterations):
            self._limits = tolerance, max_iterations
            self._buffers.limits.assign(np.array(self._limits, np.float32))

    def result(self) -> tuple[np.ndarray, int, float]:
        """Return the last accepted point (N, 3), the number of iterations, and the residual there."""
        output = read_back(self._output)
        iterations, residual, _ = output[-1].tolist()
        return output[:-1], int(iterations), residual
