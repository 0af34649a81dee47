"""The springs that a touch puts on the lattice, in buffers that are kept, so that every solve runs the same graph."""

from dataclasses import dataclass, field, fields
from typing import Any, no_type_check

import numpy as np

from fleshkeys.collision.friction import friction_term
from fleshkeys.collision.penalty import penalty_contact_term
from fleshkeys.fem.constraints import STENCIL_SIZE, vec5, vec5i
from fleshkeys.fem.solver import EnergyState
from fleshkeys.geometry.mesh import row_dots, row_norms, unit_vectors
from fleshkeys.runtime.warp_setup import record_launch, to_warp, wp

CORNERS = 8  # of a cell


@dataclass(frozen=True, eq=False)
class SkinForces:
    """What a collider does to N samples of the skin. By default it does nothing."""

    samples: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # (N,)
    forces: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))  # (N, 3) mN
    normal_forces: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))  # (N, 3) without friction and pinches
    stiffness: np.ndarray = field(default_factory=lambda: np.zeros(0))  # (N,) mN/mm: an estimate of the flesh's


@dataclass(frozen=True, eq=False)
class Springs:
    """N springs, each on the motion of some points of the skin since the start of a solve.

    A spring pushes along its normal until it has moved by its depth. Across the normal it holds on to an anchor, up to
    a force. With no normal it holds in every direction. A field may be one value for all.
    """

    points: np.ndarray  # (N,) rows of `EmbeddedPoints`; or (N, 5), for a sum with `weights` (N, 5)
    weights: np.ndarray | float = 1.0
    normals: np.ndarray | float = 0.0  # (N, 3)
    depths: np.ndarray | float = 0.0  # (N,) mm
    stiffness: np.ndarray | float = 0.0  # (N,) mN/mm, along the normal
    anchors: np.ndarray | float = 0.0  # (N, 3) mm from where the point starts
    holding_stiffness: np.ndarray | float = 0.0  # (N,) mN/mm
    max_holding_forces: np.ndarray | float = 0.0  # (N,) mN

    def forces(self, motion: np.ndarray) -> np.ndarray:
        """Return the forces (2, N, 3) in mN with which the springs push and hold, after a motion (N, 3)."""
        normals = np.broadcast_to(self.normals, motion.shape)
        pushes = self.stiffness * np.maximum(self.depths - row_dots(motion, normals), 0)
        to_anchors = self.anchors - motion
        to_anchors -= normals * row_dots(to_anchors, normals)[:, None]
        pulls = np.minimum(self.holding_stiffness * row_norms(to_anchors), self.max_holding_forces)
        return np.array([pushes[:, None] * normals, pulls[:, None] * unit_vectors(to_anchors)])


@wp.struct
class EmbeddedPoints:
    """Points of the skin, each with the nodes (P, 8) of its cell and their trilinear weights (P, 8)."""

    nodes: wp.array2d[int]
    weights: wp.array2d[float]


@wp.kernel
@no_type_check
def _gather_motion(
    embedded: EmbeddedPoints,
    row_of_node: wp.array[int],
    points: wp.array[vec5i],
    weights: wp.array[vec5],
    start: wp.array[wp.vec3],
    x: wp.array[wp.vec3],
    motion: wp.array[wp.vec3],
    gradient: wp.array[wp.vec3],
) -> None:
    """Find each spring's motion, and zero its gradient. Nodes outside the region stand still."""
    s = wp.tid()
    total = wp.vec3(0.0)
    for k in range(STENCIL_SIZE):
        weight = weights[s][k]
        if weight != 0.0:
            point = points[s][k]
            for corner in range(CORNERS):
                row = row_of_node[embedded.nodes[point, corner]]
                if row >= 0:
                    total += (weight * embedded.weights[point, corner]) * (x[row] - start[row])
    motion[s] = total
    gradient[s] = wp.vec3(0.0)


@wp.kernel
@no_type_check
def _scatter_gradient(
    embedded: EmbeddedPoints,
    row_of_node: wp.array[int],
    points: wp.array[vec5i],
    weights: wp.array[vec5],
    spring_gradient: wp.array[wp.vec3],
    gradient: wp.array[wp.vec3],
) -> None:
    s = wp.tid()
    if wp.length_sq(spring_gradient[s]) == 0.0:
        return
    for k in range(STENCIL_SIZE):
        weight = weights[s][k]
        if weight != 0.0:
            point = points[s][k]
            for corner in range(CORNERS):
                row = row_of_node[embedded.nodes[point, corner]]
                if row >= 0:
                    wp.atomic_add(gradient, row, (weight * embedded.weights[point, corner]) * spring_gradient[s])


class SpringLoads:
    """An `EnergyTerm` of up to `capacity` springs on a region's nodes.

    The device array `row_of_node` gives each of the lattice's nodes its row among the region's `count`, or -1.
    """

    def __init__(self, embedded: EmbeddedPoints, row_of_node: Any, count: int, capacity: int, device: str) -> None:
        self.capacity = capacity
        self._embedding = embedded, row_of_node
        types = {"points": vec5i, "weights": vec5, "normals": wp.vec3, "anchors": wp.vec3}
        self._staging: dict[str, np.ndarray] = {}  # On the CPU these share the memory of the device arrays.
        self._arrays: dict[str, Any] = {}
        for name in (each.name for each in fields(Springs)):
            dtype = types.get(name, wp.float32)
            self._staging[name] = wp.zeros(capacity, dtype=dtype, device="cpu").numpy()
            self._arrays[name] = to_warp(self._staging[name], dtype, device)
        self._start = wp.zeros(count, dtype=wp.vec3, device=device)
        self._is_on_cpu = device == "cpu"

    def set(self, groups: list[Springs], start: np.ndarray) -> None:
        """Replace the springs, for a solve that begins with the region's nodes at `start` (M, 3)."""
        for values in self._staging.values():
            values[:] = 0
        first = 0
        for group in groups:
            rows = slice(first, first + len(group.points))
            for name, values in self._staging.items():
                has_one_point = name in ("points", "weights") and group.points.ndim == 1
                values[(rows, 0) if has_one_point else rows] = getattr(group, name)
            first = rows.stop
        self._start.assign(start)
        if not self._is_on_cpu:
            for name, array in self._arrays.items():
                array.assign(self._staging[name])

    def __call__(self, state: EnergyState) -> list[wp.Launch]:
        arrays = self._arrays
        stencils = *self._embedding, arrays["points"], arrays["weights"]
        springs = EnergyState(wp.empty_like(arrays["normals"]), wp.empty_like(arrays["normals"]), state.energy)
        pushing = penalty_contact_term(arrays["normals"], arrays["depths"], arrays["stiffness"])
        holding = friction_term(
            arrays["anchors"], arrays["normals"], arrays["holding_stiffness"], arrays["max_holding_forces"]
        )
        return [
            *record_launch(_gather_motion, self.capacity, *stencils, self._start, state.x, springs.x, springs.gradient),
            *pushing(springs),
            *holding(springs),
            *record_launch(_scatter_gradient, self.capacity, *stencils, springs.gradient, state.gradient),
        ]
