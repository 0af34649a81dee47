"""Sorts a face's intersections into those of the skin, those with teeth or tongue, and those that are left alone."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, no_type_check

import numpy as np

from fleshkeys.fem.constraints import STENCIL_SIZE, vec5i
from fleshkeys.runtime.cpu_launch import launch_on_cpu
from fleshkeys.runtime.warp_setup import to_warp, wp
from fleshkeys.sim import parameters


@dataclass(frozen=True, eq=False)
class Intersections:
    """The edge-triangle intersections of one pose. A solvable one involves soft skin, and its correct side is known."""

    skin: np.ndarray  # (N, 5) of the skin with itself
    hard: np.ndarray  # (M, 5) between lips, teeth and tongue
    solvable_skin: np.ndarray  # some of `skin`
    solvable_hard: np.ndarray  # some of `hard`
    preexisting: int  # how many more are left alone: folds that no shape opens, joints between pieces, and the bite
    overflowed: bool  # whether there were too many to list


class VertexFlag(IntEnum):
    IN_SKIN = 1
    SOFT_SKIN = 2
    AT_JOINT = 4  # near the boundary of a lesser component of the skin, which may be tucked into another
    IN_REST_FOLD = 8  # in an intersection of the neutral's skin that no shape opens
    IN_REST_BITE = 16  # in an intersection of the neutral between rigid parts
    UNKNOWN_SIDE = 32  # in an intersection of the reference pose


_PREEXISTING = wp.constant(0)
_SKIN = wp.constant(1)
_HARD = wp.constant(2)
_SOLVABLE = wp.constant(4)  # a bit that is added to either of the last two


@wp.struct
class _Vertices:
    flags: wp.array[int]
    side: wp.array[float]
    component: wp.array[int]
    position_label: wp.array[int]


@wp.func
@no_type_check
def _is_rest_fold(vertices: _Vertices, pair: vec5i, any_flags: int) -> bool:
    """Return whether an intersection is within one lip or lid, and lies at a fold of the neutral or at a split seam."""
    at_fold = any_flags & VertexFlag.IN_REST_FOLD != 0
    for end in range(2):
        for corner in range(2, STENCIL_SIZE):
            if vertices.position_label[pair[end]] == vertices.position_label[pair[corner]]:
                at_fold = True
    edge_side = (vertices.side[pair[0]] + vertices.side[pair[1]]) / 2.0
    triangle_side = (vertices.side[pair[2]] + vertices.side[pair[3]] + vertices.side[pair[4]]) / 3.0
    return at_fold and wp.abs(edge_side - triangle_side) < parameters.OPPOSITE_SIDES_MM


@wp.kernel
@no_type_check
def _classify(vertices: _Vertices, pairs: wp.array[vec5i], kinds: wp.array[int]) -> None:
    row = wp.tid()
    pair = pairs[row]
    any_flags = int(0)
    all_flags = int(-1)
    for k in range(STENCIL_SIZE):
        any_flags = any_flags | vertices.flags[pair[k]]
        all_flags = all_flags & vertices.flags[pair[k]]

    in_skin = all_flags & VertexFlag.IN_SKIN != 0
    joins_components = vertices.component[pair[0]] != vertices.component[pair[2]]
    is_joint_overlap = any_flags & VertexFlag.AT_JOINT != 0 and joins_components
    in_bite = all_flags & VertexFlag.IN_REST_BITE != 0
    if in_bite or (in_skin and (is_joint_overlap or _is_rest_fold(vertices, pair, any_flags))):
        kinds[row] = _PREEXISTING
    else:
        is_solvable = any_flags & VertexFlag.SOFT_SKIN != 0 and any_flags & VertexFlag.UNKNOWN_SIDE == 0
        kinds[row] = wp.where(in_skin, _SKIN, _HARD) | wp.where(is_solvable, _SOLVABLE, 0)


class IntersectionClassifier:
    """For each vertex (V,): its `side`, its `component` of the skin, and a label that its coincident copies share."""

    def __init__(self, side: np.ndarray, component: np.ndarray, position_label: np.ndarray) -> None:
        self._vertices = _Vertices()
        self._vertices.flags = to_warp(np.zeros(len(side)), int)
        self._vertices.side = to_warp(side, float)
        self._vertices.component = to_warp(component, int)
        self._vertices.position_label = to_warp(position_label, int)

    def set_flag(self, flag: VertexFlag, vertices: np.ndarray) -> None:
        """Set a flag on some vertices: a mask (V,), or indices of any shape."""
        self._vertices.flags.numpy()[vertices] |= int(flag)

    def classify(self, found: np.ndarray, pairs: Any, overflowed: bool) -> Intersections:
        """Sort the intersections `found` (N, 5), with which the Warp array `pairs` starts."""
        if not len(found):
            return Intersections(found, found, found, found, 0, overflowed)
        kinds = np.empty(len(found), np.int32)
        launch_on_cpu(_classify, len(found), self._vertices, pairs, kinds)
        skin = found[kinds & _SKIN != 0]
        hard = found[kinds & _HARD != 0]
        solvable_skin = found[kinds == _SKIN | _SOLVABLE]
        solvable_hard = found[kinds == _HARD | _SOLVABLE]
        return Intersections(skin, hard, solvable_skin, solvable_hard, len(found) - len(skin) - len(hard), overflowed)
