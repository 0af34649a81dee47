"""What the hand network sees of a reduced model's state, at each node that has moved.

[Wagner2025, Ch. 6, Eq. 13] gives the network the hands' vertices. These features are measured on the skin instead, so
that one network serves any hand. The network weights a few vectors, by what it reads from scalars. So it turns with the
touch, and a hand that is away gives exactly zero.
"""

from dataclasses import dataclass
from typing import no_type_check

import numpy as np

from fleshkeys.geometry.mesh import row_norms
from fleshkeys.ml.hands.reduced.contact_solve import LOAD_KINDS
from fleshkeys.ml.hands.reduced.skin import ReducedSkin, SkinPose
from fleshkeys.ml.hands.reduced.touch import ReducedState
from fleshkeys.runtime.cpu_launch import launch_on_cpu
from fleshkeys.runtime.warp_setup import wp

VECTOR_COUNT = LOAD_KINDS + 3
_NODE_SCALARS = 4 * LOAD_KINDS + 12
SCALAR_COUNT = _NODE_SCALARS + LOAD_KINDS + 4

# The sizes at which the inputs begin to saturate. Chosen by eye.
_DISPLACEMENT_MM = 3.0
_DISTANCE_MM = 20.0
_POSITION_MM = 40.0
_AREA_MM2 = 200.0
_NEAR_MM = 3.0  # Loaded sensors within this distance count alike, in the direction from the touch.


@dataclass(frozen=True, eq=False)
class NodeFeatures:
    """For N nodes. The vectors are the responses to push, drag and pinch, and then three directions, each as long as
    the node's displacement: the skin's normal, the way from the touch, and the way out of the bone.
    """

    nodes: np.ndarray  # (N,)
    vectors: np.ndarray  # (N, VECTOR_COUNT, 3) mm
    scalars: np.ndarray  # (N, SCALAR_COUNT)


@wp.func
@no_type_check
def _squash(value: float, size: float) -> float:
    """Return a value that grows as `value / size` does near zero, and as its root far from it."""
    ratio = value / size
    return 2.0 * ratio / wp.sqrt(1.0 + 2.0 * wp.abs(ratio))


@wp.kernel
@no_type_check
def _describe_nodes(
    nodes: wp.array[int],
    responses: wp.array2d[wp.vec3],
    positions: wp.array[wp.vec3],
    normals: wp.array[wp.vec3],
    is_outer: wp.array[wp.bool],
    rest_clearances: wp.array[float],
    clearances: wp.array[float],
    bone_normals: wp.array[wp.vec3],
    loaded: wp.array[wp.vec3],
    peak: wp.vec3,
    of_frame: wp.array[float],
    vectors: wp.array2d[wp.vec3],
    scalars: wp.array2d[float],
) -> None:
    """`peak` is the greatest displacement. `clearances` and `bone_normals` are those of the displaced `nodes`."""
    i = wp.tid()
    node = nodes[i]
    position = positions[node]
    normal = normals[node]
    from_touch = wp.vec3(0.0)
    total = wp.float32(0.0)
    for s in range(loaded.shape[0]):
        offset = position - loaded[s]
        nearness = 1.0 / (wp.length_sq(offset) + _NEAR_MM * _NEAR_MM)
        from_touch += nearness * nearness * offset
        total += nearness * nearness
    distance = wp.length(from_touch) / total
    away = from_touch / (total * (distance + _NEAR_MM))
    heading = wp.normalize(peak)

    displacement = wp.vec3(0.0)
    for kind in range(LOAD_KINDS):
        response = responses[kind, node]
        displacement += response
        vectors[i, kind] = response
        scalars[i, 4 * kind] = _squash(wp.length(response), _DISPLACEMENT_MM)
        scalars[i, 4 * kind + 1] = _squash(wp.dot(response, normal), _DISPLACEMENT_MM)
        scalars[i, 4 * kind + 2] = _squash(wp.dot(response, heading), _DISPLACEMENT_MM)
        scalars[i, 4 * kind + 3] = _squash(wp.dot(response, away), _DISPLACEMENT_MM)
    size = wp.length(displacement)
    vectors[i, LOAD_KINDS] = size * normal
    vectors[i, LOAD_KINDS + 1] = size * away
    vectors[i, LOAD_KINDS + 2] = size * bone_normals[i]

    first = 4 * LOAD_KINDS
    scalars[i, first] = _squash(size, 0.5 * wp.length(peak))
    scalars[i, first + 1] = wp.dot(normal, heading)
    scalars[i, first + 2] = wp.dot(away, heading)
    scalars[i, first + 3] = wp.dot(away, normal)
    scalars[i, first + 4] = wp.dot(bone_normals[i], normal)
    scalars[i, first + 5] = _squash(distance, _DISTANCE_MM)
    scalars[i, first + 6] = _squash(rest_clearances[node], _DISTANCE_MM)
    scalars[i, first + 7] = _squash(clearances[i], 2.0 * _DISPLACEMENT_MM)
    scalars[i, first + 8] = wp.where(is_outer[node], 1.0, 0.0)
    scalars[i, first + 9] = wp.abs(position[0]) / _POSITION_MM
    scalars[i, first + 10] = position[1] / _POSITION_MM
    scalars[i, first + 11] = position[2] / _POSITION_MM
    for k in range(of_frame.shape[0]):
        scalars[i, _NODE_SCALARS + k] = _squash(of_frame[k], 2.0 * _DISPLACEMENT_MM)


def contact_area(skin: ReducedSkin, state: ReducedState) -> float:
    """Return the area of the skin that is pushed or pinched, in mm²."""
    return float(skin.sensors["areas"].take(state.loaded).sum())


def node_features(skin: ReducedSkin, pose: SkinPose, state: ReducedState, lag: np.ndarray) -> NodeFeatures:
    """Return the features of a state that has some load. The proxy lags by (3,)."""
    sizes = row_norms(state.displacements)
    nodes = np.flatnonzero(sizes).astype(np.int32)
    peak = sizes.argmax()
    displaced = (pose.nodes + state.displacements).take(nodes, axis=0)
    area = contact_area(skin, state) * 2 * _DISPLACEMENT_MM / _AREA_MM2
    of_frame = [*row_norms(state.responses[:, peak]), sizes[peak], area, row_norms(lag), row_norms(state.jaw_shift)]
    vectors = np.empty((len(nodes), VECTOR_COUNT, 3), np.float32)
    scalars = np.empty((len(nodes), SCALAR_COUNT), np.float32)
    launch_on_cpu(
        _describe_nodes,
        len(nodes),
        *(nodes, state.responses, pose.nodes),
        *(skin.nodes[name] for name in ("normals", "is_outer", "clearances")),
        *skin.bones.clearance(displaced, pose.bones),
        skin.sensor_vertices.interpolate(state.loaded, pose.vertices),
        *(state.displacements[peak], np.array(of_frame, np.float32), vectors, scalars),
    )
    return NodeFeatures(nodes, vectors, scalars)
