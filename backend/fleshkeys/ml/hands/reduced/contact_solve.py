"""Contact, friction and pinches on a linear compliance, by projected Gauss-Seidel [Duriez2006].

The springs are the simulator's (`sim.touch.deformation`), and so is the jaw's law (`sim.touch.jaw`). Forces are in mN.
"""

from dataclasses import dataclass
from typing import no_type_check

import numpy as np

from fleshkeys.geometry.mesh import row_dots
from fleshkeys.ml.hands.reduced import parameters as params
from fleshkeys.ml.hands.reduced.skin import ReducedSkin
from fleshkeys.runtime.cpu_launch import launch_on_cpu
from fleshkeys.runtime.warp_setup import wp
from fleshkeys.sim.touch import parameters as touch

LOAD_KINDS = 3  # Push, drag and pinch.


@dataclass(frozen=True, eq=False)
class SensorSprings:
    """N springs, as float32. One with a normal is a contact with friction. One without is a pinch's."""

    sensors: np.ndarray  # (N,)
    normals: np.ndarray  # (N, 3) out of the collider, or zero
    targets: np.ndarray  # (N, 3) the displacement at which the spring is slack
    areas: np.ndarray  # (N,) mm², times the strength
    forces: np.ndarray  # (N, 3) the first guess, which the solve overwrites


@dataclass(frozen=True, eq=False)
class JawSpring:
    """What acts on the jaw's shift (J,) besides the flesh, as float32."""

    limits: np.ndarray  # (2, J)
    proxy: np.ndarray  # (2, J) the force at no shift of a proxy that the bone holds back, and its stiffness


@wp.kernel
@no_type_check
def _gather_compliance(
    loaded: wp.array[int],
    row_of_node: wp.array[int],
    starts: wp.array[int],
    nodes: wp.array[int],
    blocks: wp.array[wp.mat33],
    among_loaded: wp.array2d[wp.mat33],
) -> None:
    a = wp.tid()
    for entry in range(starts[loaded[a]], starts[loaded[a] + 1]):
        b = row_of_node[nodes[entry]]
        if b >= 0:
            among_loaded[a, b] = blocks[entry]


@wp.kernel
@no_type_check
def _add_responses(
    loaded: wp.array[int],
    loads: wp.array2d[wp.vec3],
    starts: wp.array[int],
    nodes: wp.array[int],
    blocks: wp.array[wp.mat33],
    responses: wp.array2d[wp.vec3],
) -> None:
    a = wp.tid()
    for kind in range(LOAD_KINDS):
        load = loads[kind, a]
        if wp.length_sq(load) > 0.0:
            for entry in range(starts[loaded[a]], starts[loaded[a] + 1]):
                node = nodes[entry]
                responses[kind, node] = responses[kind, node] + blocks[entry] * load


@wp.func
@no_type_check
def _limit(vector: wp.vec3, length: float) -> wp.vec3:
    return vector * wp.min(length / (wp.length(vector) + 1.0e-9), 1.0)


@wp.func
@no_type_check
def _next_force(force: wp.vec3, miss: wp.vec3, normal: wp.vec3, area: float, own: wp.mat33, friction: float) -> wp.vec3:
    """Return a spring's force after one step. It is `miss` short of its target, and `own` is the flesh's compliance.

    Across the normal that compliance is taken as a share of its trace, which is large enough not to overshoot.
    """
    trace = wp.max(wp.trace(own), 0.0)
    if wp.length_sq(normal) == 0.0:
        spring = 1.0 / (touch.PINCH_STIFFNESS_KPA_PER_MM * area)
        return _limit(force + (miss - spring * force) / (spring + 0.5 * trace), touch.MAX_PINCH_STRESS_KPA * area)

    along = wp.clamp(wp.dot(normal, own * normal), 0.0, trace)
    spring = 1.0 / (touch.CONTACT_STIFFNESS_KPA_PER_MM * area)
    push = wp.dot(force, normal)
    push = wp.max(push + (wp.dot(miss, normal) - spring * push) / (spring + along), 0.0)

    spring = 1.0 / (touch.STICKING_STIFFNESS_KPA_PER_MM * area)
    drag = force + (miss - spring * force) / (spring + 0.7 * (trace - along))
    adhesion = touch.ADHESIVE_SHEAR_KPA * wp.min(push / (area * touch.ADHESION_ONSET_KPA), 1.0)
    strength = adhesion + wp.min(push / area, touch.MAX_FRICTION_PRESSURE_KPA)
    return push * normal + _limit(drag - wp.dot(drag, normal) * normal, friction * strength * area)


@wp.func
@no_type_check
def _add_force(responses: wp.array2d[wp.mat33], i: int, force: wp.vec3, moved: wp.array[wp.vec3]) -> None:
    if wp.length_sq(force) > 0.0:
        for a in range(moved.shape[0]):
            moved[a] = moved[a] + responses[i, a] * force


@wp.kernel
@no_type_check
def _solve_forces(
    friction: float,
    rows: wp.array2d[int],
    weights: wp.array2d[float],
    responses: wp.array2d[wp.mat33],
    normals: wp.array[wp.vec3],
    targets: wp.array[wp.vec3],
    areas: wp.array[float],
    over_jaw: wp.array[float],
    jaw_directions: wp.array2d[wp.vec3],
    jaw_limits: wp.array2d[float],
    proxy: wp.array2d[float],
    shift: wp.array[float],
    forces: wp.array[wp.vec3],
    moved: wp.array[wp.vec3],
) -> None:
    """In one thread. Spring i sits on the loaded nodes `rows[i]`, and its force moves them all by `responses[i]`."""
    for i in range(forces.shape[0]):
        _add_force(responses, i, forces[i], moved)
    for _ in range(params.SWEEPS):
        for i in range(forces.shape[0]):
            miss = targets[i]
            for k in range(rows.shape[1]):
                miss -= weights[i, k] * moved[rows[i, k]]
            for j in range(shift.shape[0]):
                miss -= shift[j] * jaw_directions[i, j]
            if wp.length_sq(forces[i]) > 0.0 or wp.dot(miss, normals[i]) >= 0.0:
                own = wp.mat33(0.0)
                for k in range(rows.shape[1]):
                    own += weights[i, k] * responses[i, rows[i, k]]
                force = _next_force(forces[i], miss, normals[i], areas[i], own, friction)
                _add_force(responses, i, force - forces[i], moved)
                forces[i] = force
        for j in range(shift.shape[0]):
            load = proxy[0, j]
            flesh = wp.float32(0.0)
            for i in range(forces.shape[0]):
                if wp.length_sq(forces[i]) > 0.0:
                    load += over_jaw[i] * wp.dot(forces[i], jaw_directions[i, j])
                    flesh += over_jaw[i] * params.JAW_STEP_KPA_PER_MM * areas[i] * wp.length_sq(jaw_directions[i, j])
            pull = load + flesh * shift[j]
            excess = wp.sign(pull) * wp.max(wp.abs(pull) - params.JAW_HOLDING_FORCE_MN, 0.0)
            stiffness = flesh + proxy[1, j] + touch.JAW_STIFFNESS_MN_PER_MM
            shift[j] = wp.clamp(excess / stiffness, jaw_limits[0, j], jaw_limits[1, j])


def solve_springs(
    skin: ReducedSkin, springs: SensorSprings, friction: float, jaw: JawSpring, jaw_shift: np.ndarray
) -> np.ndarray:
    """Update the springs' forces and the jaw's shift (J,). Return how each kind of load moves the nodes (3, M, 3)."""
    nodes = skin.sensor_nodes.columns.take(springs.sensors, axis=0)
    weights = skin.sensor_nodes.weights.take(springs.sensors, axis=0)
    loaded = np.flatnonzero(np.bincount(nodes.ravel())).astype(np.int32)
    row_of_node = np.full(skin.node_count, -1, np.int32)
    row_of_node[loaded] = np.arange(len(loaded))
    rows = row_of_node.take(nodes)
    places = rows + len(loaded) * np.arange(len(rows))[:, None]
    sums = np.bincount(places.ravel(), weights.ravel(), len(rows) * len(loaded))
    spread = sums.astype(np.float32).reshape(len(rows), len(loaded))  # (N, A)

    among_loaded = np.zeros((len(loaded), len(loaded), 3, 3), np.float32)
    launch_on_cpu(_gather_compliance, len(loaded), loaded, row_of_node, *skin.compliance, among_loaded)
    per_force = (spread @ among_loaded.reshape(len(loaded), -1)).reshape(len(rows), len(loaded), 3, 3)
    jaw_directions = np.ascontiguousarray(skin.sensor_jaw_directions.take(springs.sensors, axis=0).swapaxes(1, 2))
    launch_on_cpu(
        _solve_forces,
        1,
        params.FRICTION_GAIN * friction,
        *(rows, weights, per_force, springs.normals, springs.targets, springs.areas),
        *(skin.sensors["over_jaw"].take(springs.sensors), jaw_directions, jaw.limits, jaw.proxy, jaw_shift),
        springs.forces,
        np.zeros((len(loaded), 3), np.float32),
    )

    pushes = springs.normals * row_dots(springs.normals, springs.forces)[:, None]
    pinches = springs.forces * ~springs.normals.any(axis=1, keepdims=True)
    loads = spread.T @ np.array([pushes, springs.forces - pushes - pinches, pinches])
    responses = np.zeros((LOAD_KINDS, skin.node_count, 3), np.float32)
    launch_on_cpu(_add_responses, len(loaded), loaded, loads, *skin.compliance, responses)
    return responses
