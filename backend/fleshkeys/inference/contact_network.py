"""The shipped corrector's network: a few learned iterations of the contact solve, on any face.

An island is the mouth, or both eyes. Its n nodes are points of the lips or lids. Each is paired by attention with the
surface opposite it, and small MLPs, which all nodes of all faces share, turn its depth into a force. The face's own
compliance and muscles carry that force to the other nodes, as messages, and at last to the vertices.

The nodes come in three runs: the upper side of the seam, its lower side, and those that meet teeth or eyeballs.
Arrays are (..., channels, n), in millimetres of head space. The same code plays in numpy, trains in torch and is traced
for ONNX, so it uses only operators, slices and an `ArrayOps`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

# The architecture, which is part of the model's format.
ROUNDS = (2, 2)  # of forces, after each pairing
PAIR_FEATURES = 26  # half of them are the node's own, which no pose changes
STATE_SIZE = 8

PAIR_SOFTENING_MM2 = 1.5  # of the attention: about the square of half the nodes' spacing
SURFACE_SOFTENING_MM2 = 6.0  # more, so that the surface between two lips is smooth
SURFACE_CLEARANCE_MM = 0.09  # of each side from that surface. The network may change it by half.
SURFACE_MAX_GAP_MM = 2.0  # Where the sides are farther apart, that surface does not act.
MAX_SEPARATION_MM = 1.0  # that a point is moved onto its side of it
SEPARATED_FRACTION = 0.97  # of the way there, so that points keep their order
SEAM_METRIC = np.array([[1.0], [1.0], [0.1]], np.float32)  # lips and lids pair along Z, at any depth
MIN_FACING = 0.3  # the cosine between a force and a surface, below which the gap along that force is not trusted
MAX_CLEARANCE_MM = 0.4  # that the network may add to a depth
OPENING_WEIGHT = 0.3  # of a seam that is prised open, beside a penetration, in the trial load
MAX_PRESSURE_KPA = 100.0  # which bounds the forces, whatever the network says
MIN_COMPLIANCE_MM_PER_MN = 0.004  # of a node to its own trial load

# What the network's outputs are added to. Alone they make a damped Jacobi iteration, which is the ablation.
# Four gains on the penetration: for the forces on skin, flesh and muscles, and for the skin's again, as if only
# the skin gave way. Four such on the opening. Three on those forces so far.
DEFAULT_GAINS = np.array((0.7, 0.7, 0.7, 0.2, -0.3, -0.3, -0.3, -0.1, 0.0, 0.0, 0.0))

Array = Any


class ArrayOps(NamedTuple):
    """What numpy, torch and ONNX spell differently."""

    constant: Callable[[np.ndarray], Array]
    relu: Callable[[Array], Array]
    concatenate: Callable[[Sequence[Array], int], Array]
    product: Callable[[Array, Array], Array]  # of a few rows and a large matrix
    largest: Callable[[Array], Array]  # along the last axis, which is kept
    detach: Callable[[Array], Array]  # no gradient passes


NUMPY_OPS = ArrayOps(
    constant=partial(np.asarray, dtype=np.float32),
    relu=partial(np.maximum, np.float32(0)),
    concatenate=np.concatenate,
    product=lambda rows, matrix: (rows[:, None] @ matrix)[:, 0],  # BLAS is several times faster one row at a time
    largest=partial(np.max, axis=-1, keepdims=True),
    detach=np.asarray,
)


@dataclass(frozen=True, eq=False)
class Loads:
    """What moves the vertices."""

    on_skin: Array  # (..., 3, n) mN
    on_flesh: Array  # (..., 4, r) in the flesh's r modes. The last row makes it bulge.
    yielded: Array  # (..., W, K) the change of each shape's weight, in each window


@dataclass(frozen=True, eq=False)
class Pairs:
    """Each node with the surface opposite it."""

    attention: Array  # (..., upper, lower), not normalised
    scales: Array  # (..., 1, n) which normalise it
    directions: Array  # (..., 3, n) of the force on each node
    gap_gradients: Array  # (..., 3, n)
    depths: Array  # (..., 1, n) of these pairs in the linear pose
    features: Array  # (..., PAIR_FEATURES, n)
    plausibility: Array  # (..., 1, n) positive where the two face each other, and have not slid past


@dataclass(frozen=True, eq=False)
class _Contacts:
    """What the network makes of the pairs. All are (..., 1, n)."""

    depths: Array  # with a clearance
    areas: Array  # mm², faded where a pair is not to be trusted
    trust: Array  # from 0 to 1
    bulge_gains: Array


class ContactNetwork:
    """The trained `layers`, bound to the arrays of one `island`, which `ml.corrector.island_binding` makes."""

    def __init__(
        self, island: Mapping[str, np.ndarray], layers: Mapping[str, Array], ops: ArrayOps = NUMPY_OPS
    ) -> None:
        self._ops = ops
        self._layers = layers
        self._island = {name: ops.constant(array) for name, array in island.items() if array.dtype.kind == "f"}
        upper_count, lower_count = island["may_pair"].shape
        self._upper = np.s_[..., :upper_count]
        self._lower = np.s_[..., upper_count : upper_count + lower_count]
        self._in_seam = np.s_[..., : upper_count + lower_count]
        self._at_obstacles = np.s_[..., upper_count + lower_count :]
        self._has_obstacles = "obstacles" in island
        self._metric = ops.constant(SEAM_METRIC)
        self._up = ops.constant(np.array([[0.0], [0.0], [1.0]]))
        self._default_gains = ops.constant(DEFAULT_GAINS[:, None])

    def displacements(self, weights: Array) -> Array:
        """Return those (..., 3, m) of the island's m points, for the rig's shape weights (..., 1, K)."""
        ops = self._ops
        island = self._island
        weights = weights @ island["selection"]
        nodes = self._blend("nodes", weights, 6)
        linear = nodes[..., :3, :]
        obstacles = self._blend("obstacles", weights, 6) if self._has_obstacles else None
        forces = 0 * linear  # on the skin, the flesh and the muscles
        motion = 0 * linear
        loads = None
        for stage, rounds in enumerate(ROUNDS):
            normals = nodes[..., 3:, :]
            if loads:
                normals = normals + self._yield(loads.yielded, island["nodes/normal_shapes"], "nodes")
            pairs = self.pair(linear, ops.detach(motion), ops.detach(normals), obstacles)
            contacts, state = self._judge(f"pair {stage}", pairs, forces)
            for index in range(rounds):
                depths = contacts.depths - self._opening(pairs, motion)
                name = f"round {stage} {index}"
                forces, state = self._update_forces(name, pairs, contacts, weights, depths, forces, state)
                loads = self._loads(pairs, contacts, weights, forces)
                motion = self._respond(loads, "nodes")
        assert loads
        moved = self._respond(loads, "points")
        if "seam" not in island:
            return moved
        depths = pairs.depths - self._opening(pairs, motion)
        clearances = SURFACE_CLEARANCE_MM * (1 + 0.5 * _squash(state[..., :1, :]))
        seam = self._blend("seam", weights, 3) + moved[..., : island["seam"].shape[-1]]
        rises = self.separation(pairs, linear + motion, depths, contacts.trust, clearances, seam)
        return self._add_to_first(moved, rises * self._up)

    def pair(self, linear: Array, motion: Array, normals: Array, obstacles: Array) -> Pairs:
        """Pair the nodes where a motion from their linear pose leaves them. These and the normals are (..., 3, n).

        `obstacles` (..., 6, q) are positions and normals, or None. A node's normal is as long as the skin is stretched.
        """
        ops = self._ops
        island = self._island
        x = linear + motion
        stretch = _length(normals)
        normals = normals / stretch
        flattened = x * self._metric
        attention = self._attention(flattened[self._upper], flattened[self._lower], PAIR_SOFTENING_MM2)
        attention *= island["may_pair"]
        totals = self._across(attention, 1 + 0 * stretch) + 1e-24
        scales = island["in_seam"] / totals
        opposite = scales * self._across(attention, ops.concatenate([x, normals, linear], -2))
        if self._has_obstacles:
            to_obstacles = self._attention(obstacles[..., :3, :], x[self._at_obstacles], PAIR_SOFTENING_MM2)
            nearness = to_obstacles.sum(-2, keepdims=True)
            nearest = ops.product(obstacles, to_obstacles) / nearness
            nearest = ops.concatenate([nearest, nearest[..., :3, :]], -2)
            opposite = ops.concatenate([opposite[self._in_seam], nearest], -1)
            totals = ops.concatenate([totals[self._in_seam], nearness], -1)

        opposite_normals = opposite[..., 3:6, :]
        plane = opposite_normals - island["in_seam"] * normals
        plane = plane / _length(plane)
        directions = island["directions"] + (1 - island["in_seam"]) * plane
        facing = _dot(plane, directions)
        gap_gradients = directions + (plane - facing * directions) / (MIN_FACING + ops.relu(facing - MIN_FACING))
        linear_offsets = linear - opposite[..., 6:, :]
        linear_depths = island["clearances"] - _dot(gap_gradients, linear_offsets)
        if "tie_release" in island:
            linear_depths = linear_depths - self._released(linear_depths)
        offsets = x - opposite[..., :3, :]
        depths = linear_depths - _dot(gap_gradients, offsets - linear_offsets)
        slide = _length(offsets - _dot(offsets, directions) * directions)

        blur = totals**-0.125  # the distance to the nearest opposite nodes
        lengths = [slide, 0.5 * blur, 2 * depths, 0.3 * depths, linear_depths, _dot(motion, directions), stretch - 1]
        features = [_squash(ops.concatenate(lengths, -2)), _dot(normals, directions), facing, plane[..., 1:, :]]
        features += [_dot(opposite_normals, directions), _length(opposite_normals), island["features"] + 0 * facing]
        plausibility = 6 * facing - 3 * slide * (island["is_sliding"] + 1 - island["in_seam"])
        return Pairs(
            attention, scales, directions, gap_gradients, linear_depths, ops.concatenate(features, -2), plausibility
        )

    def separation(self, pairs: Pairs, nodes: Array, depths: Array, trust: Array, clearances: Array, x: Array) -> Array:
        """Return how far (..., 1, s) each of the seam's points x (..., 3, s) must rise to be on its own side.

        The nodes are too coarse to unfold the corner of a mouth. But two sheets cannot cross while one smooth surface
        lies between them. That is a height field, blended from the planes halfway across the nodes' gaps.
        `nodes` (..., 3, n) is where those are, and the other arrays are (..., 1, n).
        """
        ops = self._ops
        centres = nodes + 0.5 * depths * pairs.directions
        normals = pairs.gap_gradients * pairs.directions[..., 2:, :]  # toward the upper side, with a Z of 1
        strengths = 3 * _squash(ops.relu(depths + SURFACE_MAX_GAP_MM))
        values = ops.concatenate([normals, _dot(normals, centres), clearances, strengths, 1 + 0 * depths], -2)
        values = values * self._island["is_sliding"] * (trust + 0.01) / (1 + depths * depths)
        flat_centres, flat_x = (ops.detach(points) * self._metric for points in (centres[self._in_seam], x))
        values = ops.product(values[self._in_seam], self._attention(flat_centres, flat_x, SURFACE_SOFTENING_MM2))
        values = values[..., :6, :] / (values[..., 6:, :] + 1e-12)

        sides = self._island["seam/sides"]
        heights = _dot(values[..., :3, :], x) - values[..., 3:4, :]
        shortfalls = ops.relu(values[..., 4:5, :] - sides[..., :1, :] * heights)
        shortfalls = shortfalls - ops.relu(shortfalls - MAX_SEPARATION_MM)
        strengths = values[..., 5:, :] - ops.relu(values[..., 5:, :] - SEPARATED_FRACTION)
        return sides[..., 1:, :] * strengths * shortfalls

    def _judge(self, name: str, pairs: Pairs, forces: Array) -> tuple[_Contacts, Array]:
        """Return the contacts of new pairs, and their first state (..., STATE_SIZE, n)."""
        ops = self._ops
        outputs = self._mlp(name, ops.concatenate([pairs.features, _squash(0.2 * forces[..., :1, :])], -2))
        fading = ops.relu(_squash(pairs.plausibility + 8 * outputs[..., :1, :]))
        areas = self._island["areas"] * fading * (1 + _squash(outputs[..., 2:3, :]))
        depths = pairs.depths + MAX_CLEARANCE_MM * _squash(outputs[..., 1:2, :])
        return _Contacts(depths, areas, areas / (areas + 0.1), outputs[..., 3:4, :]), outputs[..., 4:, :]

    def _update_forces(
        self, name: str, pairs: Pairs, contacts: _Contacts, weights: Array, depths: Array, forces: Array, state: Array
    ) -> tuple[Array, Array]:
        """Return the next forces (..., 3, n) and state. A trial load tells how far the face would give way."""
        ops = self._ops
        island = self._island
        penetrations = ops.relu(depths)
        linear_gaps = ops.relu(-contacts.depths)
        openings = ops.relu(-linear_gaps - depths)
        trial = contacts.areas * (penetrations + OPENING_WEIGHT * openings / (1 + linear_gaps * linear_gaps))
        load = self._balanced(pairs, trial * island["trial_signs"] * pairs.directions)
        modes = island["nodes/flesh"]
        skin = self._opening(pairs, ops.product(load, island["nodes/skin"]))
        flesh = self._opening(pairs, ops.product(ops.product(load, modes.swapaxes(-1, -2)), modes))
        muscles = abs(self._opening(pairs, self._yield(self._yielded(weights, load), island["nodes/shapes"], "nodes")))
        skin = abs(skin) + MIN_COMPLIANCE_MM_PER_MN * trial + 1e-4
        whole = skin + abs(flesh) + muscles

        lengths = [4 * depths, 0.5 * depths, contacts.depths, 2 * openings, 0.2 * forces, 0.08 * trial / skin]
        inputs = [_squash(ops.concatenate(lengths, -2)), skin / whole, muscles / whole, state]
        outputs = self._mlp(name, ops.concatenate(inputs, -2))
        gains = outputs[..., :11, :] + self._default_gains
        moves = gains[..., :4, :] * penetrations + gains[..., 4:8, :] * openings
        forces = forces * (1 + _squash(gains[..., 8:, :])) * (contacts.trust + 1e-6) ** 0.25
        forces = forces + moves[..., :3, :] * (trial / whole)
        forces = ops.concatenate([forces[..., :1, :] + moves[..., 3:, :] * (trial / skin), forces[..., 1:, :]], -2)
        return forces / (1 + abs(forces) / (MAX_PRESSURE_KPA * island["areas"])), state + outputs[..., 11:, :]

    def _loads(self, pairs: Pairs, contacts: _Contacts, weights: Array, forces: Array) -> Loads:
        ops = self._ops
        vectors = ops.concatenate([forces[..., row : row + 1, :] * pairs.directions for row in range(3)], -2)
        vectors = self._balanced(pairs, vectors)
        on_flesh = ops.concatenate([vectors[..., 3:6, :], forces[..., 1:2, :] * contacts.bulge_gains], -2)
        on_flesh = ops.product(on_flesh, self._island["nodes/flesh"].swapaxes(-1, -2))
        return Loads(vectors[..., :3, :], on_flesh, self._yielded(weights, vectors[..., 6:, :]))

    def _respond(self, loads: Loads, where: str) -> Array:
        """Return the displacements (..., 3, n or m) of the nodes or of the points."""
        island = self._island
        product = self._ops.product
        flesh = product(loads.on_flesh, island[f"{where}/flesh"])
        flesh = flesh[..., :3, :] + flesh[..., 3:, :] * island[f"{where}/bulge"]
        elastic = self._add_to_first(flesh, product(loads.on_skin, island[f"{where}/skin"]))
        return self._add_to_first(self._yield(loads.yielded, island[f"{where}/shapes"], where), elastic)

    def _add_to_first(self, whole: Array, part: Array) -> Array:
        """Add displacements to those of the first points, which are the nearest to the contact."""
        count = part.shape[-1]
        if count == whole.shape[-1]:
            return whole + part
        return self._ops.concatenate([whole[..., :count] + part, whole[..., count:]], -1)

    def _yielded(self, weights: Array, load: Array) -> Array:
        """Return how far (..., W, K) a load (..., 3, n) undoes each shape. None is made stronger."""
        island = self._island
        windowed = load[..., None, :, :] * island["nodes/windows"]
        work = self._ops.product(windowed.reshape(*windowed.shape[:-2], -1), island["nodes/shapes"].swapaxes(-1, -2))
        return self._ops.relu(-weights * work) * (-island["muscle_compliances"] * weights / (abs(weights) + 1e-6))

    def _yield(self, yielded: Array, shapes: Array, where: str) -> Array:
        """Return the sum (..., 3, n) of shapes (K, 3 n), with weights (..., W, K) in the windows."""
        blends = self._ops.product(yielded, shapes)
        return (blends.reshape(*blends.shape[:-1], 3, -1) * self._island[f"{where}/windows"]).sum(-3)

    def _released(self, openings: Array) -> Array:
        """Return how much (..., 1, n) of its opening each tie of sticky lips allows. Other nodes get zero."""
        relu = self._ops.relu
        release = self._island["tie_release"]
        openings = relu(openings) * release[..., :1, :]
        progress = (self._ops.largest(openings) - release[..., 1:2, :]) * release[..., 2:, :]
        progress = relu(progress) - relu(progress - 1)
        return openings * progress * progress * (3 - 2 * progress) + 5 * relu(progress - 0.9) * release[..., :1, :]

    def _blend(self, name: str, weights: Array, channels: int) -> Array:
        """Return the positions, and any normals, (..., channels, n) of some points in the linear pose."""
        flat = weights @ self._island[f"{name}/motions"]
        return self._island[name] + flat.reshape(*flat.shape[:-2], channels, -1)

    def _attention(self, a: Array, b: Array, softening: float) -> Array:
        """Return Shepard's weights (..., A, B) between points (..., 3, A) and (..., 3, B). They fall as distance⁻⁸."""
        concatenate = self._ops.concatenate
        a_squared = _dot(a, a)
        b_squared = _dot(b, b)
        rows = concatenate([-2 * a, a_squared + softening, 1 + 0 * a_squared], -2)
        inverse = 1 / (rows.swapaxes(-1, -2) @ concatenate([b, 1 + 0 * b_squared, b_squared], -2))
        inverse *= inverse
        inverse *= inverse
        return inverse

    def _across(self, attention: Array, values: Array) -> Array:
        """Return each node's weighted sum of the values (..., C, n) on the other side of the seam."""
        product = self._ops.product
        parts = [product(values[self._lower], attention.swapaxes(-1, -2)), product(values[self._upper], attention)]
        if self._has_obstacles:
            parts.append(0 * values[self._at_obstacles])
        return self._ops.concatenate(parts, -1)

    def _opening(self, pairs: Pairs, motion: Array) -> Array:
        """Return how far (..., 1, n) a motion (..., 3, n) opens each gap."""
        return _dot(pairs.gap_gradients, motion - pairs.scales * self._across(pairs.attention, motion))

    def _balanced(self, pairs: Pairs, forces: Array) -> Array:
        """Return the forces (..., C, n) with their reactions on the other side of the seam."""
        return forces - self._across(pairs.attention, pairs.scales * forces)

    def _mlp(self, name: str, x: Array) -> Array:
        layers = self._layers
        for depth in range(3):
            x = layers[f"{name}/weight {depth}"] @ (self._ops.relu(x) if depth else x) + layers[f"{name}/bias {depth}"]
        return x


def mlp_sizes() -> dict[str, tuple[int, int]]:
    """Return the name of each MLP, with how many inputs and outputs it has."""
    sizes = {}
    for stage, rounds in enumerate(ROUNDS):
        sizes[f"pair {stage}"] = PAIR_FEATURES + 1, 4 + STATE_SIZE
        sizes |= {f"round {stage} {index}": (STATE_SIZE + 10, 11 + STATE_SIZE) for index in range(rounds)}
    return sizes


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(-2, keepdims=True)


def _length(vectors: Array) -> Array:
    return (_dot(vectors, vectors) + 1e-6) ** 0.5


def _squash(x: Array) -> Array:
    """The softsign function, which runs from -1 to 1."""
    return x / (1 + abs(x))
