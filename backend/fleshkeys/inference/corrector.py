"""Inference of the neural corrector: correction = MLP(shape weights) · precomputed tensor.

This is SoftDECA's factorisation [Wagner2025, SoftDECA Eq. 18]. The shipped corrector has a `ContactNetwork` instead.
Either is evaluated at the model's n points, which lie in head space.
Each of the rig's V vertices then copies one point, or interpolates three.
"""

from collections.abc import Iterator, Mapping
from functools import reduce
from itertools import pairwise
from operator import iadd

import numpy as np

from ..protocol.messages import Message
from .contact_network import ContactNetwork
from .inertia import DampedOscillators
from .mlp import evaluate_mlp, read_mlp_layers
from .parameters import RANK_STEP
from .poisson import PoissonSolver

_ZERO_VECTOR = np.zeros((1, 3), np.float32)  # for the vertices that are bound to no point


class SubspaceNetworks:
    """R MLPs, each with a linear basis. Together they give `vector_count` vectors of three numbers.

    Network r's latents times `tensor/r` are added to the entries `rows/r` of the flattened result. The rows come in
    whole vectors. `transform` (3, 3) right-multiplies each vector; it is folded into the bases.
    """

    def __init__(
        self, arrays: Mapping[str, np.ndarray], vector_count: int, transform: np.ndarray | None = None
    ) -> None:
        self.layers = read_mlp_layers(arrays)
        self.blocks: list[tuple[int, np.ndarray, np.ndarray]] = []  # a network's index, rows (m,) and basis (rank, m)
        for network in range(len(arrays["weight/0"])):
            basis = arrays[f"tensor/{network}"]
            if transform is not None:
                basis = (basis.reshape(-1, 3) @ transform).reshape(basis.shape)
            self.blocks += [(network, *block) for block in _split_by_rank(arrays[f"rows/{network}"], basis)]
        self._ends = np.cumsum([0, *(len(rows) for _, rows, _ in self.blocks)]).tolist()
        targets = np.concatenate([np.zeros(0, int), *(rows for _, rows, _ in self.blocks)])
        self._gather_table = _gather_table(targets, 3 * vector_count)

    def evaluate(self, weights: np.ndarray) -> np.ndarray:
        """Return the vectors (vector_count, 3) for the shape weights (K,), in float32."""
        latents = evaluate_mlp(self.layers, weights[None])[:, 0]
        products = np.zeros(self._ends[-1] + 1, np.float32)  # the last entry stays zero, as padding
        for (network, _, basis), (start, end) in zip(self.blocks, pairwise(self._ends), strict=True):
            np.dot(latents[network, : len(basis)], basis, out=products[start:end])
        return reduce(iadd, (_gather(products, indices) for indices in self._gather_table)).reshape(-1, 3)


class Corrector:
    """A corrector model for one rig of V vertices and K shapes, and one material. `bind_corrector` makes `bound`."""

    def __init__(self, bound: Message) -> None:
        arrays = bound.arrays
        self.bound = bound
        self.from_head = arrays["from_head"]  # (4, 4) from head space to the rig's
        self._to_rig = np.ascontiguousarray(self.from_head[:3, :3].T, np.float32)
        self._points = arrays["points"]
        self.displacement_networks = [
            SubspaceNetworks(bound.group(name), len(self._points), self._to_rig)
            for name in ("regions", "material")
            if bound.group(name)
        ]
        layers = bound.group("contact")
        self._islands = [(ContactNetwork(each, layers), _flat_indices(each["rows"])) for each in bound_islands(bound)]
        self._gradient_model: tuple[SubspaceNetworks, PoissonSolver] | None = None
        if bound.group("gradients"):
            poisson = PoissonSolver(bound.group("integrator"))
            self._gradient_model = SubspaceNetworks(bound.group("gradients"), 3 * poisson.triangle_count), poisson

        self._corners = _flat_indices(arrays["corners"].T)
        self._corner_weights = np.repeat(arrays["shares"].T[..., None], 3, axis=2)
        # Each vertex's row in the concatenation of the points, the zero vector and the interpolated vertices.
        sources = arrays["follows"].copy()
        sources[arrays["blended"]] = len(self._points) + 1 + np.arange(len(arrays["blended"]))
        self._vertex_sources = _flat_indices(sources)

    def correction(self, weights: np.ndarray, lag: np.ndarray | None = None) -> np.ndarray:
        """Return the displacements (V, 3) to add to the linear blend of the weights (K,), in the rig's space.

        `lag` (n, 3) is the inertial displacement of the model's points, from `step_inertia`.
        """
        weights = np.asarray(weights, np.float32)
        at_points = self._point_displacements(weights, lag)
        interpolated = (_gather(at_points, self._corners) * self._corner_weights).sum(axis=0)
        at_vertices = _gather(np.concatenate([at_points, _ZERO_VECTOR, interpolated]), self._vertex_sources)
        arrays = self.bound.arrays
        if "solved/rows" in arrays:
            solved = arrays["solved/tensor"]  # the solver's linear part: a row for each shape, and then one at rest
            at_vertices.reshape(-1)[arrays["solved/rows"]] += weights @ solved[:-1] + solved[-1]
        return at_vertices

    def new_oscillators(self) -> DampedOscillators | None:
        """Return the inertial state of flesh at rest, for a new sequence. None if the material has no inertia."""
        arrays = self.bound.group("lag")
        return DampedOscillators(arrays) if arrays else None

    def step_inertia(
        self, oscillators: DampedOscillators | None, weights: np.ndarray, to_world: np.ndarray, time: float
    ) -> np.ndarray | None:
        """Advance to a frame in which `to_world` (4, 4) places the rig. Return the previous frame's lag (n, 3)."""
        if oscillators is None:
            return None
        head_to_world = (to_world @ self.from_head)[:3]
        scale = np.cbrt(abs(np.linalg.det(head_to_world[:, :3])))
        return oscillators.step(time, self._posed_points(weights), head_to_world / scale)

    def _point_displacements(self, weights: np.ndarray, lag: np.ndarray | None) -> np.ndarray:
        """Return the sum (n, 3) of all the networks' outputs and the lag, in the rig's space."""
        terms = [networks.evaluate(weights) for networks in self.displacement_networks]
        for network, rows in self._islands:
            terms.append(np.zeros_like(self._points))
            terms[-1].put(rows, network.displacements(weights[None]).T @ self._to_rig)
        if lag is not None:
            terms.append(lag.astype(np.float32) @ self._to_rig)
        if self._gradient_model:
            networks, poisson = self._gradient_model
            gradients = networks.evaluate(weights).reshape(-1, 3, 3)
            integrated = poisson.solve(gradients, self._posed_points(weights))
            terms.append(integrated.astype(np.float32) @ self._to_rig)
        return reduce(iadd, terms) if terms else np.zeros_like(self._points)

    def _posed_points(self, weights: np.ndarray) -> np.ndarray:
        """Return the model's points (n, 3) in the linear pose. It needs a model with gradients or inertia."""
        return self._points + np.tensordot(np.asarray(weights, np.float32), self.bound.arrays["point_deltas"], 1)


def bound_islands(bound: Message) -> list[dict[str, np.ndarray]]:
    """Return the arrays of each of the shipped corrector's islands. Their `rows` are indices into the points."""
    names = [name for name in bound.arrays if name.startswith("islands/") and name.endswith("/rows")]
    return [bound.group(name.removesuffix("/rows")) for name in names]


def _split_by_rank(rows: np.ndarray, basis: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Split a basis (L, m) and its rows (m,) into blocks, which leave out the zeros at the end of its columns."""
    used = (np.arange(1, len(basis) + 1)[:, None] * (basis != 0)).max(axis=0).reshape(-1, 3).max(axis=1)
    ranks = np.repeat(-(-used // RANK_STEP) * RANK_STEP, 3)
    for rank in np.unique(ranks[ranks > 0]):
        yield rows[ranks == rank], np.ascontiguousarray(basis[:rank, ranks == rank])


def _flat_indices(rows: np.ndarray) -> np.ndarray:
    """Return the indices (..., 3) of some rows (...) of an array of vectors, once it is flattened."""
    return np.ascontiguousarray(3 * rows[..., None] + np.arange(3))


def _gather(values: np.ndarray, flat_indices: np.ndarray) -> np.ndarray:
    """Return entries of the flattened values. No index wraps, but that mode is twice as fast as the one that checks."""
    return values.take(flat_indices, mode="wrap")


def _gather_table(targets: np.ndarray, count: int) -> np.ndarray:
    """Invert a scatter-add of T terms into `count` targets, since a gather is several times faster.

    Column j of the result lists the terms whose target is j, padded with the index T.
    """
    order = np.argsort(targets, kind="stable")
    sorted_targets = targets[order]
    rank = np.arange(len(targets)) - np.searchsorted(sorted_targets, sorted_targets)
    table = np.full((rank.max(initial=0) + 1, count), len(targets))
    table[rank, sorted_targets] = order
    return table
