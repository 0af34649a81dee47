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
ROUNDS = (2, 2, 1)  # of forces, after each pairing
NODE_FEATURES = 12
STATE_SIZE = 8

PAIR_SOFTENING_MM2 = 1.5  # of the attention: about the square of half the nodes' spacing
SURFACE_SOFTENING_MM2 = 6.0  # more, so that the surface between two lips is smooth
SURFACE_CLEARANCE_MM = 0.08  # of each side from that surface. The network may take it away, or double it.
MAX_SEPARATION_MM = 1.0  # that a point is moved onto its side of it
SEPARATED_FRACTION = 0.97  # of the way there, so that points keep their order
SEAM_METRIC = np.array([[1.0], [1.0], [0.1]], np.float32)  # lips and lids pair along Z, at any depth
MIN_FACING = 0.3  # the cosine between a force and a surface, below which the gap along that force is not trusted
MAX_CLEARANCE_MM = 0.4  # that the network may add to a depth
OPENING_WEIGHT = 0.3  # of a seam that is prised open, beside a penetration, in the trial load
MAX_PRESSURE_KPA = 100.0  # which bounds the forces, whatever the network says
MIN_COMPLIANCE_MM_PER_MN = 0.004  # of a node to its own trial load

# What the network's outputs are added to. These alone are the ablation: a damped, normalised Jacobi iteration.
# Rows: the forces on the skin, the flesh and the muscles. Columns: the gains on the depth and on the opening, by the
# step for the whole response, and on the force so far. The last row has the skin's step for its own response.
DEFAULT_GAINS = np.array([(0.7, -0.3, 0.0), (0.7, -0.3, 0.0), (0.7, -0.3, 0.0), (0.2, -0.1, 0.0)], np.float32)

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
class _Pairs:
    attention: Array  # (..., upper, lower), not normalised
    scales: Array  # (..., 1, n) which normalise it
    directions: Array  # (..., 3, n) of the force on each node
    planes: Array  # (..., 3, n) the unit normals of the surface between the two sides
    gap_gradients: Array  # (..., 3, n)
    depths: Array  # (..., 1, n) of these pairs in the linear pose
    clearances: Array  # (..., 1, n) the part of those that the network has added
    areas: Array  # (..., 1, n) mm², faded where a pair is not to be trusted
    bulge_gains: Array  # (..., 1, n)
    state: Array  # (..., STATE_SIZE, n)


class ContactNetwork:
    """The network with its trained `layers`, bound to one `island`. `ml.corrector.island_binding` makes the latter."""

    def __init__(self, island: Mapping[str, np.ndarray], layers: Mapping[str, Array], ops: ArrayOps = NUMPY_OPS) -> None:
        self._ops = ops
        self._layers = layers
        self._island = {name: ops.constant(array) for name, array in island.items() if array.dtype.kind == "f"}
        upper_count, lower_count = island["may_pair"].shape
        self._upper = np.s_[..., :upper_count]
        self._lower = np.s_[..., upper_count : upper_count + lower_count]
        self._free = np.s_[..., upper_count + lower_count :]
        self._has_obstacles = "obstacles" in island
        self._has_ties = "tie_release" in island
        self._metric = ops.constant(SEAM_METRIC)
        self._default_gains = ops.constant(DEFAULT_GAINS.T.reshape(-1, 1))

    def displacements(self, weights: Array) -> Array:
        """Return those (..., 3, m) of the island's m points, for the rig's shape weights (..., 1, K)."""
        island = self._island
        weights = weights @ island["selection"]
        linear = self._blend("nodes", weights, 6)
        obstacles = self._blend("obstacles", weights, 6) if self._has_obstacles else None
        forces = 0 * linear[..., :3, :]  # on the skin, the flesh and the muscles
        motion = forces
        normals = linear[..., 3:, :]
        for stage, rounds in enumerate(ROUNDS):
            if stage:
                normals = linear[..., 3:, :] + self._yield(loads.yielded, island["nodes/normal_shapes"], "nodes")
            pairs = self._pair(stage, linear[..., :3, :], motion, normals, forces, obstacles)
            state = pairs.state
            for index in range(rounds):
                forces, state = self._update_forces(f"round {stage} {index}", pairs, weights, motion, forces, state)
                loads = self._loads(pairs, weights, forces)
                motion = self._respond(loads, "nodes")
        moved = self._respond(loads, "points")
        surface = self._middle_surface(pairs, linear[..., :3, :], motion, forces, state)
        seam = self._blend("seam", weights, 3) + moved[..., : island["seam"].shape[-1]]
        return self._add_to_first(moved, self._separation(surface, seam))

    def _pair(self, stage: int, linear: Array, motion: Array, normals: Array, forces: Array, obstacles: Array) -> _Pairs:
        """Pair the nodes where the last forces have left them."""
        ops = self._ops
        island = self._island
        x = ops.detach(linear + motion)
        normals = ops.detach(normals)
        stretch = _length(normals)
        normals = normals / stretch
        flattened = x * self._metric
        attention = self._attention(flattened[self._upper], flattened[self._lower], PAIR_SOFTENING_MM2) * island["may_pair"]
        totals = self._across(attention, 1 + 0 * stretch) + 1e-24
        scales = island["in_seam"] / totals
        opposite = scales * self._across(attention, ops.concatenate([x, normals, linear], -2))
        if self._has_obstacles:
            to_obstacles = self._attention(obstacles[..., :3, :], x[self._free], PAIR_SOFTENING_MM2)
            nearness = to_obstacles.sum(-2, keepdims=True)
            nearest = ops.product(obstacles, to_obstacles) / nearness
            nearest = ops.concatenate([nearest, nearest[..., :3, :]], -2)
            opposite = ops.concatenate([opposite[..., : self._lower[1].stop], nearest], -1)
            totals = ops.concatenate([totals[..., : self._lower[1].stop], nearness], -1)

        opposite_normals = opposite[..., 3:6, :]
        plane = opposite_normals - island["in_seam"] * normals
        plane = plane / _length(plane)
        directions = island["directions"] + (1 - island["in_seam"]) * plane
        facing = _dot(plane, directions)
        gap_gradients = directions + (plane - facing * directions) / (MIN_FACING + ops.relu(facing - MIN_FACING))
        linear_depths = island["clearances"] - _dot(gap_gradients, linear - opposite[..., 6:, :])
        if self._has_ties:
            linear_depths = linear_depths - self._released(linear_depths)
        offsets = x - opposite[..., :3, :]
        depths = linear_depths - _dot(gap_gradients, x - linear - opposite[..., :3, :] + opposite[..., 6:, :])
        lateral = _length(offsets - _dot(offsets, directions) * directions)

        own_facing = -_dot(normals, directions)
        opposite_facing = _dot(opposite_normals, directions)
        blur = totals**-0.125  # the distance to the nearest opposite nodes
        lengths = [lateral, 0.5 * blur, 2 * depths, 0.3 * depths, linear_depths, _dot(motion, directions)]
        lengths += [0.2 * forces[..., :1, :], stretch - 1]
        inputs = [_squash(ops.concatenate(lengths, -2)), own_facing, opposite_facing, facing, plane[..., 1:, :]]
        inputs += [_length(opposite_normals), island["features"] + 0 * facing]
        outputs = self._mlp(f"pair {stage}", ops.concatenate(inputs, -2))

        trust = _squash(8 * outputs[..., :1, :] + 6 * facing - 3 * lateral * (island["is_sliding"] + 1 - island["in_seam"]))
        clearances = MAX_CLEARANCE_MM * _squash(outputs[..., 1:2, :])
        return _Pairs(
            attention=attention,
            scales=scales,
            directions=directions,
            planes=plane,
            gap_gradients=gap_gradients,
            depths=linear_depths + clearances,
            clearances=clearances,
            areas=island["areas"] * ops.relu(trust) * (1 + _squash(outputs[..., 2:3, :])),
            bulge_gains=outputs[..., 3:4, :],
            state=outputs[..., 4:, :],
        )

    def _update_forces(
        self, name: str, pairs: _Pairs, weights: Array, motion: Array, forces: Array, state: Array
    ) -> tuple[Array, Array]:
        """Return the next forces (..., 3, n) and state. A trial load tells how far the flesh would give."""
        ops = self._ops
        signed_depths = pairs.depths - self._opening(pairs, motion)
        trust = pairs.areas / (pairs.areas + 0.1)
        depths = ops.relu(signed_depths)
        openings = ops.relu(-ops.relu(-pairs.depths) - signed_depths)  # beyond the gap of the linear pose
        trial = pairs.areas * (depths + OPENING_WEIGHT * openings / (1 + ops.relu(-pairs.depths) ** 2))
        load = self._balanced(pairs, trial * self._island["trial_signs"] * pairs.directions)
        fine = self._opening(pairs, ops.product(load, self._island["nodes/skin"]))
        modes = self._island["nodes/flesh"]
        wide = ops.product(ops.product(load, modes.swapaxes(-1, -2)), modes)
        muscles = self._yield(self._yielded(weights, load), self._island["nodes/shapes"], "nodes")
        fine = abs(fine) + MIN_COMPLIANCE_MM_PER_MN * trial + 1e-4
        wide = abs(self._opening(pairs, wide))
        muscles = abs(self._opening(pairs, muscles))
        whole = fine + wide + muscles

        lengths = [4 * signed_depths, 0.5 * signed_depths, pairs.depths, 2 * openings, 0.2 * forces]
        lengths += [MIN_COMPLIANCE_MM_PER_MN * 20 * trial / fine]
        inputs = [_squash(ops.concatenate(lengths, -2)), fine / whole, muscles / whole, state]
        outputs = self._mlp(name, ops.concatenate(inputs, -2))
        gains = outputs[..., :12, :] + self._default_gains
        moves = gains[..., :4, :] * depths + gains[..., 4:8, :] * openings
        kept = forces * (1 + _squash(gains[..., 8:11, :])) * (trust + 1e-6) ** 0.25
        forces = kept + moves[..., :3, :] * (trial / whole)
        on_skin = forces[..., :1, :] + moves[..., 3:, :] * (trial / fine)
        forces = ops.concatenate([on_skin, forces[..., 1:, :]], -2)
        return forces / (1 + abs(forces) / (MAX_PRESSURE_KPA * self._island["areas"])), state + outputs[..., 12:, :]

    def _loads(self, pairs: _Pairs, weights: Array, forces: Array) -> Loads:
        ops = self._ops
        vectors = ops.concatenate([forces[..., row : row + 1, :] * pairs.directions for row in range(3)], -2)
        vectors = self._balanced(pairs, vectors)
        on_flesh = ops.concatenate([vectors[..., 3:6, :], forces[..., 1:2, :] * pairs.bulge_gains], -2)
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

    def _middle_surface(self, pairs: _Pairs, linear: Array, motion: Array, forces: Array, state: Array) -> Array:
        """Return points of the surface between the seam's two sides, and what `_separation` interpolates from them."""
        ops = self._ops
        depths = pairs.depths - pairs.clearances - self._opening(pairs, motion)
        trust = pairs.areas / (pairs.areas + 0.1)
        inputs = _squash(ops.concatenate([4 * depths, depths, pairs.depths, 0.2 * forces[..., :1, :]], -2))
        outputs = _squash(self._mlp("surface", ops.concatenate([inputs, trust, state], -2)))
        centres = linear + motion + (0.5 * depths + MAX_CLEARANCE_MM * outputs[..., :1, :]) * pairs.directions
        normals = pairs.planes * pairs.directions[..., 2:, :]  # toward the upper side
        clearances = SURFACE_CLEARANCE_MM * (1 + outputs[..., 1:2, :])
        strengths = trust * (1 + outputs[..., 2:3, :]) * 2 * _squash(ops.relu(depths + 2))
        values = ops.concatenate([normals, _dot(normals, centres), clearances, strengths, 1 + 0 * depths], -2)
        weights = self._island["is_sliding"] * (trust + 0.01) * (1 + outputs[..., 3:, :]) / (1 + depths * depths)
        return ops.concatenate([centres, values * weights], -2)[..., : self._lower[1].stop]

    def _separation(self, surface: Array, x: Array) -> Array:
        """Return the motion that puts each of the seam's points x (..., 3, s) on its own side of the surface.

        The nodes are too coarse to unfold the corner of a mouth. But two sheets cannot cross while one smooth surface
        lies between them. It is an implicit moving least squares surface [Kolluri2008].
        """
        ops = self._ops
        attention = self._attention(ops.detach(surface[..., :3, :]), ops.detach(x), SURFACE_SOFTENING_MM2)
        values = ops.product(surface[..., 3:, :], attention)
        values = values[..., :6, :] / (values[..., 6:, :] + 1e-12)
        sides = self._island["seam/sides"]
        normals = values[..., :3, :]
        depths = ops.relu(values[..., 4:5, :] - sides[:1] * (_dot(normals, x) - values[..., 3:4, :]))
        depths = depths - ops.relu(depths - MAX_SEPARATION_MM)
        strengths = values[..., 5:, :] - ops.relu(values[..., 5:, :] - SEPARATED_FRACTION)
        return sides[1:] * strengths * depths * normals / (_dot(normals, normals) + 0.01)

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
        openings = relu(openings) * release[:1]
        progress = (self._ops.largest(openings) - release[1:2]) * release[2:]
        progress = relu(progress) - relu(progress - 1)
        return openings * progress * progress * (3 - 2 * progress) + 5 * relu(progress - 0.9) * release[:1]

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
            parts.append(0 * values[self._free])
        return self._ops.concatenate(parts, -1)

    def _opening(self, pairs: _Pairs, motion: Array) -> Array:
        """Return how far (..., 1, n) a motion (..., 3, n) opens each gap."""
        return _dot(pairs.gap_gradients, motion - pairs.scales * self._across(pairs.attention, motion))

    def _balanced(self, pairs: _Pairs, forces: Array) -> Array:
        """Return the forces (..., C, n) with their reactions on the other side of the seam."""
        return forces - self._across(pairs.attention, pairs.scales * forces)

    def _mlp(self, name: str, x: Array) -> Array:
        layers = self._layers
        for depth in range(3):
            x = layers[f"{name}/weight {depth}"] @ (self._ops.relu(x) if depth else x) + layers[f"{name}/bias {depth}"]
        return x


def mlp_sizes() -> dict[str, tuple[int, int]]:
    """Return the name of each MLP, with how many inputs and outputs it has."""
    sizes = {"surface": (STATE_SIZE + 5, 4)}
    for stage, rounds in enumerate(ROUNDS):
        sizes[f"pair {stage}"] = NODE_FEATURES + 14, 4 + STATE_SIZE
        sizes |= {f"round {stage} {index}": (STATE_SIZE + 10, 12 + STATE_SIZE) for index in range(rounds)}
    return sizes


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(-2, keepdims=True)


def _length(vectors: Array) -> Array:
    return (_dot(vectors, vectors) + 1e-6) ** 0.5


def _squash(x: Array) -> Array:
    """The softsign function, which runs from -1 to 1."""
    return x / (1 + abs(x))
