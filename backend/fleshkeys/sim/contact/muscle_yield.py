"""Muscle force saturation: a shape that drives flesh into flesh is partly undone.

Each shape of the pose, in each of a few smooth windows of the face, is one more compliant mode of the contact solve.
Its compliance grows with the shape's weight, so the contact force levels off however deep the penetration is. A lip
that is posed right through the other goes back along its own sculpted path and stops there, instead of being crushed.

Shapes: K shapes of the rig that can yield, padded to whole SIMD vectors; W windows, N contacts.
"""

# mypy: disable-error-code="valid-type, empty-body, assignment"
# Warp reads the return type of a native function from its annotations, which `no_type_check` would hide.
# It makes arrays of any rank with one function.

from typing import Any, no_type_check

import numpy as np

from fleshkeys.fem.active_set import Modes
from fleshkeys.fem.constraint_buffer import NO_ID, ConstraintArray, ConstraintBuffer, signed_gap
from fleshkeys.fem.constraints import STENCIL_SIZE
from fleshkeys.fem.simd import LANES, aligned_zeros, simd_snippet
from fleshkeys.fem.vector_ops import VECTORISE_PRAGMA
from fleshkeys.geometry.mesh import row_norms, smoothstep, unit_vectors
from fleshkeys.runtime.cpu_launch import launch_on_cpu
from fleshkeys.runtime.lazy_scipy import cKDTree
from fleshkeys.runtime.per_thread import per_thread
from fleshkeys.runtime.warp_setup import to_warp, wp
from fleshkeys.sim import parameters
from fleshkeys.sim.contact.penalty import fade
from fleshkeys.sim.contact.surfaces import ContactSurfaces

WINDOW_COUNT = 2 * parameters.YIELD_COLUMNS
NEGLIGIBLE_MM = 0.002  # a shape that yields less than this is not applied
REACH_CELL_MM = 2.0  # distances from the contact are taken to a grid of this size, which is far quicker

_window_vector = wp.types.vector(length=WINDOW_COUNT, dtype=float)
_RELIEF_FADE = wp.vec2(*parameters.YIELD_RELIEF_FADE)
_WORK_FADE = wp.vec2(*parameters.YIELD_WORK_FADE)


@wp.struct
class _Muscles:
    rows: wp.array[int]  # (V,) each vertex's place among the U soft vertices of the collision proxies, or -1
    deltas: wp.array3d[float]  # (U, 3, K)
    windows: wp.array[_window_vector]  # (U,)
    max_motion: wp.array[float]  # (K,) mm
    fit_vertices: wp.array[int]  # (F,)
    fit_rest: wp.array[wp.vec3]  # (F,)
    pseudoinverse: wp.array3d[float]  # (F, 3, K) from their motion to the shapes' weights


@wp.struct
class _Blocks:
    """Some vertices in B blocks of LANES, with E entries: one for each block and each shape that moves any of it."""

    vertices: wp.array2d[int]  # (B, LANES) spare lanes are -1
    windows: wp.array3d[float]  # (B, W, LANES)
    entry_starts: wp.array[int]  # (B + 1,)
    entry_shapes: wp.array[int]  # (E,)
    entry_deltas: wp.array3d[float]  # (E, 3, LANES)


@wp.struct
class _State:
    """One pose's. Each array (W, K) has an entry for each shape in each window."""

    weights: wp.array[float]  # (K,) of the shapes in the pose
    gap_rates: wp.array3d[float]  # (N, W, K) how far each, at weight 1, opens each contact
    work: wp.array3d[float]  # (3, W, K) that of the penetrations on each: net, gross, and gross times the yield factor
    amplitudes: wp.array2d[float]  # (W, K) the shape's weight in its mode of unit stiffness, or zero if it has no mode
    yielded: wp.array[_window_vector]  # (K,) the change of its weight under the contact forces
    has_yielded: wp.array[wp.bool]  # (K,)
    modes: Modes  # those with an amplitude, in order


@wp.func_native(
    simd_snippet(
        f"""
const int count = deltas.shape[1] / {LANES};
const Lanes* delta = (const Lanes*)deltas.data;
for (int k = 0; k < count; ++k) {{
    const Lanes along = direction[0] * delta[k] + direction[1] * delta[count + k] + direction[2] * delta[2 * count + k];
    for (int w = 0; w < {WINDOW_COUNT}; ++w) ((Lanes*)out.data)[w * count + k] += windows[w] * along;
}}
"""
    )
)
def _add_windowed_projections(
    deltas: wp.array2d[float], windows: _window_vector, direction: wp.vec3, out: wp.array2d[float]
) -> None:
    """Add to `out` (W, K) how far each shape in each window moves a vertex, with `deltas` (3, K), along a direction."""


@wp.func_native(
    simd_snippet(
        f"""
const Lanes* window = (const Lanes*)blocks.windows.data + {WINDOW_COUNT} * block;
Lanes motion[3] = {{}};
bool has_moved = false;
for (int entry = blocks.entry_starts.data[block]; entry < blocks.entry_starts.data[block + 1]; ++entry) {{
    const int k = blocks.entry_shapes.data[entry];
    if (!has_yielded.data[k]) continue;
    has_moved = true;
    Lanes weight = {{}};
    for (int w = 0; w < {WINDOW_COUNT}; ++w) weight += yielded.data[k][w] * window[w];
    for (int i = 0; i < 3; ++i) motion[i] += weight * ((const Lanes*)blocks.entry_deltas.data)[3 * entry + i];
}}
const int* vertex = blocks.vertices.data + {LANES} * block;
for (int lane = 0; has_moved && lane < {LANES} && vertex[lane] >= 0; ++lane)
    x.data[vertex[lane]] += wp::vec3(motion[0][lane], motion[1][lane], motion[2][lane]);
"""
    )
)
def _move_block(
    blocks: _Blocks, block: int, yielded: wp.array[_window_vector], has_yielded: wp.array[wp.bool], x: wp.array[wp.vec3]
) -> None:
    """Add to one block of the pose x the shapes that have yielded, each with its weight in each window."""


@wp.func_native(
    f"""
const int count = rates.shape[0] * rates.shape[1];
float *net = work.data, *gross = net + count, *yielding = gross + count;
{VECTORISE_PRAGMA}
for (int i = 0; i < count; ++i) {{
    const float product = depth * rates.data[i], magnitude = product < 0.0f ? -product : product;
    net[i] += product, gross[i] += magnitude, yielding[i] += yield_factor * magnitude;
}}
"""
)
def _add_work(rates: wp.array2d[float], depth: float, yield_factor: float, work: wp.array3d[float]) -> None:
    """Add the work of one penetration, whose gap has `rates` (W, K), to `work` (3, W, K)."""


@wp.func_native("for (int i = 0; i < values.shape[0] * values.shape[1]; ++i) values.data[i] = 0.0f;")
def _set_zero(values: wp.array2d[float]) -> None:
    """Zero a contiguous array."""


@wp.func_native(
    f"""
const int count = matrix.shape[1];
const float *x = matrix.data, *y = x + count, *z = y + count;
{VECTORISE_PRAGMA}
for (int k = 0; k < count; ++k) out.data[k] += vector[0] * x[k] + vector[1] * y[k] + vector[2] * z[k];
"""
)
def _add_product(vector: wp.vec3, matrix: wp.array2d[float], out: wp.array[float]) -> None:
    """Add the product of a vector and a matrix (3, K) to `out` (K,)."""


@wp.kernel
@no_type_check
def _fit_weights(muscles: _Muscles, pose: wp.array[wp.vec3], weights: wp.array[float]) -> None:
    for k in range(weights.shape[0]):
        weights[k] = 0.0
    for i in range(muscles.fit_vertices.shape[0]):
        _add_product(pose[muscles.fit_vertices[i]] - muscles.fit_rest[i], muscles.pseudoinverse[i], weights)


@wp.func
@no_type_check
def _mode_amplitude(muscles: _Muscles, state: _State, weight: float, w: int, k: int) -> float:
    """A shape that holds the lips apart is not made stronger by their contact, so its mode fades out."""
    if wp.abs(weight) * muscles.max_motion[k] <= parameters.YIELD_MIN_MOTION_MM:
        return 0.0
    magnitude = wp.sqrt(wp.abs(weight) / (muscles.max_motion[k] * parameters.MUSCLE_FORCE_MN))
    amplitude = -wp.sign(weight) * magnitude
    gross_work = magnitude * state.work[1, w, k]
    relief = amplitude * state.work[0, w, k] / (gross_work + 1.0e-9)
    mean_yield_factor = magnitude * state.work[2, w, k] / (gross_work + 1.0e-9)
    return amplitude * fade(relief, _RELIEF_FADE) * fade(gross_work, _WORK_FADE) * wp.sqrt(mean_yield_factor)


@wp.kernel
@no_type_check
def _build_modes(
    muscles: _Muscles,
    state: _State,
    fraction: float,
    constraints: ConstraintArray,
    yield_factors: wp.array[float],
    target: wp.array[wp.vec3],
) -> None:
    count = constraints.count[0]
    for part in range(3):
        _set_zero(state.work[part])
    for row in range(count):
        constraint = constraints.rows[row]
        contact = constraint.contact
        rates = state.gap_rates[row]
        _set_zero(rates)
        for corner in range(STENCIL_SIZE):
            u = muscles.rows[contact.vertices[corner]]
            if u >= 0 and contact.weights[corner] != 0.0:
                direction = contact.weights[corner] * contact.normal
                _add_windowed_projections(muscles.deltas[u], muscles.windows[u], direction, rates)
        # A constraint that can bear less than 1 mN counts in proportion, so that the modes change continuously.
        depth = -signed_gap(contact, target) * wp.min(constraint.max_force, 1.0)
        if depth > 0.0:
            yield_factor = float(1.0)
            if constraint.id != NO_ID:
                yield_factor = yield_factors[constraint.id]
            _add_work(rates, depth, yield_factor, state.work)

    mode = int(0)
    for w in range(WINDOW_COUNT):
        for k in range(state.weights.shape[0]):
            amplitude = _mode_amplitude(muscles, state, fraction * state.weights[k], w, k)
            state.amplitudes[w, k] = amplitude
            if amplitude != 0.0:
                for row in range(count):
                    state.modes.jacobian[mode, row] = amplitude * state.gap_rates[row, w, k]
                mode += 1
    state.modes.count[0] = mode


@wp.kernel
@no_type_check
def _yield_to_forces(
    muscles: _Muscles, state: _State, constraints: ConstraintArray, blocks: _Blocks, x: wp.array[wp.vec3]
) -> None:
    _set_zero(state.work[0])
    for row in range(constraints.count[0]):
        if constraints.rows[row].force > 0.0:
            _add_work(state.gap_rates[row], constraints.rows[row].force, 0.0, state.work)

    for k in range(state.weights.shape[0]):
        yielded = _window_vector(0.0)
        for w in range(WINDOW_COUNT):
            yielded[w] = state.amplitudes[w, k] * state.amplitudes[w, k] * state.work[0, w, k]
        state.yielded[k] = yielded
        state.has_yielded[k] = wp.max(wp.abs(yielded)) * muscles.max_motion[k] > NEGLIGIBLE_MM
    for block in range(blocks.vertices.shape[0]):
        _move_block(blocks, block, state.yielded, state.has_yielded, x)


class MuscleYield:
    """Builds the modes for a pose, and moves the pose along them once the contact forces are known.

    Contacts act on the `proxy_vertices`. Poses are Warp arrays (V,). One thread calls the three methods in order.
    """

    def __init__(self, surfaces: ContactSurfaces, proxy_vertices: np.ndarray) -> None:
        shapes = surfaces.shapes
        soft = np.flatnonzero(surfaces.mobility)
        max_motion = np.zeros(len(shapes))  # of each shape, mm
        vertex_motion = np.zeros(len(soft))  # the most in any shape
        for k, shape in enumerate(shapes):
            motion = row_norms(shape.take(soft, axis=0))
            max_motion[k] = motion.max(initial=0)
            np.maximum(vertex_motion, motion, out=vertex_motion)

        moving = soft[vertex_motion > parameters.YIELD_MIN_MOTION_MM]
        fit_vertices = moving[:: 1 + len(moving) // parameters.YIELD_FIT_VERTICES]
        basis = shapes[:, fit_vertices].reshape(len(shapes), 3 * len(fit_vertices)).astype(float)
        gram = basis @ basis.T
        ridge = np.diag(parameters.YIELD_FIT_RIDGE * np.diag(gram) + 1e-9)
        pseudoinverse = np.linalg.solve(gram + ridge, basis).reshape(len(shapes), len(fit_vertices), 3)

        yielding = np.flatnonzero(surfaces.muscles)
        yielding_shapes = [shapes[k] for k in yielding]
        windows = window_weights(surfaces, proxy_vertices)
        moved = soft[(vertex_motion > NEGLIGIBLE_MM) & windows[soft].any(axis=1)]
        in_proxies = np.intersect1d(moved, proxy_vertices)
        self._all_blocks = _split_into_blocks(surfaces, moved, yielding_shapes, windows)
        self._proxy_blocks = _split_into_blocks(surfaces, in_proxies, yielding_shapes, windows)
        rows = np.full(len(surfaces.rest), -1)
        rows[in_proxies] = np.arange(len(in_proxies))
        muscles = _Muscles()
        muscles.rows = to_warp(rows, int)
        muscles.deltas = _by_vertex(yielding_shapes, in_proxies)
        muscles.windows = to_warp(windows[in_proxies], _window_vector)
        muscles.max_motion = to_warp(np.pad(max_motion[yielding], (0, -len(yielding) % LANES)) + 1e-6, float)
        muscles.fit_vertices = to_warp(fit_vertices, int)
        muscles.fit_rest = to_warp(surfaces.rest[fit_vertices], wp.vec3)
        muscles.pseudoinverse = _by_vertex(list(pseudoinverse[yielding]), np.arange(len(fit_vertices)))
        self._muscles = muscles

    @per_thread
    def _state(self) -> Any:
        shape = (WINDOW_COUNT, len(self._muscles.max_motion))
        state = _State()
        state.weights = wp.empty_like(self._muscles.max_motion)
        state.work = wp.zeros((3, *shape), dtype=float, device="cpu")
        state.amplitudes = wp.empty(shape, dtype=float, device="cpu")
        state.yielded = wp.empty(len(state.weights), dtype=_window_vector, device="cpu")
        state.has_yielded = wp.empty(len(state.weights), dtype=wp.bool, device="cpu")
        state.modes.count = wp.zeros(1, dtype=int, device="cpu")
        return state

    def fit_weights(self, pose: Any) -> None:
        """Find the shapes' weights in a pose by ridge regression, whether keys or bones made it."""
        launch_on_cpu(_fit_weights, 1, self._muscles, pose, self._state.weights)

    def build_modes(self, fraction: float, constraints: ConstraintBuffer, yield_factors: Any, target: Any) -> Any:
        """Return the `Modes` of the shapes, at a fraction of their weights, that would relieve the target's depths.

        A mode's compliance is scaled by the mean yield factor of the contacts that load it, which is looked up by id.
        """
        state = self._state
        if state.gap_rates is None or len(constraints) > len(state.gap_rates):
            rows = 2 * len(constraints) + 1
            state.gap_rates = aligned_zeros((rows, *state.amplitudes.shape))
            state.modes.jacobian = wp.empty((state.amplitudes.size, rows), dtype=float, device="cpu")
        arguments = [self._muscles, state, fraction, constraints.array, yield_factors, target]
        launch_on_cpu(_build_modes, 1, *arguments)
        return state.modes

    def apply(self, constraints: ConstraintBuffer, x: Any, proxies_only: bool) -> None:
        """Move the pose x, in place, as the modes yield to the constraints' forces."""
        blocks = self._proxy_blocks if proxies_only else self._all_blocks
        launch_on_cpu(_yield_to_forces, 1, self._muscles, self._state, constraints.array, blocks, x)


def _split_into_blocks(
    surfaces: ContactSurfaces, vertices: np.ndarray, shapes: list[np.ndarray], windows: np.ndarray
) -> Any:
    """Return the `_Blocks` of some vertices, given K shapes (V, 3) and the weights (V, W) of the windows."""
    if len(vertices):
        vertices = vertices[cKDTree(surfaces.coordinates[vertices], leafsize=LANES // 2).indices]
    table = np.pad(vertices, (0, -len(vertices) % LANES), constant_values=-1).reshape(-1, LANES)
    moves = np.zeros((len(table), len(shapes)), bool)
    for k, shape in enumerate(shapes):
        moves[:, k] = np.abs(shape.take(table, axis=0)).max(axis=(1, 2), initial=0) > NEGLIGIBLE_MM
    entry_blocks, entry_shapes = np.nonzero(moves)
    deltas = np.empty((len(entry_shapes), 3, LANES), np.float32)
    for k, shape in enumerate(shapes):
        entries = np.flatnonzero(entry_shapes == k)
        deltas[entries] = shape.take(table[entry_blocks[entries]], axis=0).transpose(0, 2, 1)
    blocks = _Blocks()
    blocks.vertices = wp.array(table, dtype=int, device="cpu")
    blocks.windows = wp.array(np.ascontiguousarray(windows[table].transpose(0, 2, 1)), dtype=float, device="cpu")
    blocks.entry_starts = to_warp(np.r_[0, np.cumsum(moves.sum(axis=1))], int)
    blocks.entry_shapes = to_warp(entry_shapes, int)
    blocks.entry_deltas = wp.array(deltas, dtype=float, device="cpu", copy=not deltas.size)
    return blocks


def _by_vertex(shapes: list[np.ndarray], vertices: np.ndarray) -> Any:
    """Return some vertices (U,) of K arrays (V, 3) as one Warp array (U, 3, K), with K padded to whole lanes."""
    table = np.zeros((len(vertices), 3, len(shapes) + -len(shapes) % LANES), np.float32)
    for first in range(0, len(shapes), LANES):
        group = np.array([shape.take(vertices, axis=0) for shape in shapes[first : first + LANES]])
        table[:, :, first : first + len(group)] = group.transpose(1, 2, 0)
    return wp.array(table, dtype=float, device="cpu", copy=not table.size)


def window_weights(surfaces: ContactSurfaces, proxy_vertices: np.ndarray) -> np.ndarray:
    """Return each vertex's weight (V, W) in Gaussian columns across the face, at the eyes' level and the mouth's.

    They fade out away from the contact, so that a shape which also moves the ears keeps doing so.
    """
    reach = np.zeros(len(surfaces.rest))
    if len(proxy_vertices):
        cells = np.unique(np.rint(surfaces.rest[proxy_vertices] / REACH_CELL_MM), axis=0)
        distance, _ = cKDTree(REACH_CELL_MM * cells).query(surfaces.rest)
        reach = smoothstep(distance, *parameters.YIELD_REACH_FADE_MM)
    centres = parameters.YIELD_COLUMN_SPACING_MM * (np.arange(parameters.YIELD_COLUMNS) - parameters.YIELD_COLUMNS // 2)
    exponents = -0.5 * ((surfaces.symmetry_distance[:, None] - centres) / parameters.YIELD_COLUMN_SIGMA_MM) ** 2
    gaussians = np.exp(exponents - exponents.max(axis=1, keepdims=True))
    columns = unit_vectors(gaussians) * (reach * surfaces.mobility)[:, None]
    upper = smoothstep(surfaces.rest[:, 2], *parameters.YIELD_UPPER_LEVEL_FADE_MM)[:, None]
    return np.c_[columns * upper, columns * (1 - upper)]
