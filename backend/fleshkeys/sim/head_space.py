"""Validation of a frame, and its transform into head space: millimetres, with the head's rigid motion removed."""

from dataclasses import dataclass, replace
from typing import no_type_check

import numpy as np

from fleshkeys.anatomy.head import Head
from fleshkeys.data.collider import Collider
from fleshkeys.data.rig import as_real_array
from fleshkeys.geometry.mesh import row_norms, unit_vectors
from fleshkeys.geometry.transform import Transform
from fleshkeys.inference.affine import invert_affine
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.runtime.cpu_launch import launch_on_cpu
from fleshkeys.runtime.warp_setup import wp
from fleshkeys.sim.frames import Frame

SIZE_SAMPLE_COUNT = 200  # triangles that the head's size in a pose is measured on
MIN_HEAD_SIZE_MM = 1e-3


@wp.kernel
@no_type_check
def _transform_welded(
    rig_indices: wp.array[wp.int64],
    linear: wp.mat33d,
    shift: wp.vec3d,
    pose: wp.array[wp.vec3d],
    out: wp.array[wp.vec3],
) -> None:
    v = wp.tid()
    out[v] = wp.vec3(linear * pose[rig_indices[v]] + shift)


@wp.kernel
@no_type_check
def _add_offsets(
    welded_indices: wp.array[wp.int64],
    linear: wp.mat33d,
    offsets: wp.array[wp.vec3],
    pose: wp.array[wp.vec3d],
    out: wp.array[wp.vec3d],
) -> None:
    v = wp.tid()
    out[v] = pose[v] + linear * wp.vec3d(offsets[welded_indices[v]])


@dataclass(frozen=True, eq=False)
class HeadSpacePose:
    """One frame on the welded vertices, in head space."""

    frame: Frame
    to_head: Transform  # from the rig's space
    linear: np.ndarray  # (V, 3) float32, the artist's pose
    pose: np.ndarray  # (V, 3) the same after paralysis and reshaping
    jaw: Transform  # the jawbone's rigid motion
    inertial_forces: np.ndarray | None = None  # (N, 3) on the lattice's nodes, mN
    lip_peel: float = 0.0  # see `StickyLips.peel`

    @property
    def to_world(self) -> Transform:
        """The transform from head space to the world."""
        return Transform.from_matrix(self.frame.to_world) @ self.to_head.inverse()

    def rotate_from_world(self, vectors: np.ndarray) -> np.ndarray:
        """Return vectors (..., 3) of the world in the head's axes, with their lengths unchanged."""
        directions = unit_vectors(self.to_world.inverse().apply_to_vectors(vectors))
        return directions * row_norms(vectors)[..., None]


def to_head_space(head: Head, given: np.ndarray | Frame) -> HeadSpacePose:
    """Bring a frame, or a bare pose (V, 3), into head space. Raises FleshKeysError if it does not fit the rig."""
    frame = given if isinstance(given, Frame) else Frame(given)
    frame = _validate_frame(frame, len(head.welded_indices))
    sampled = head.rig_indices[head.skin[:: 1 + len(head.skin) // SIZE_SAMPLE_COUNT, 0]]
    size = np.ptp(frame.pose[sampled], axis=0).max() * head.features.to_head.scale
    if not size > MIN_HEAD_SIZE_MM:
        raise FleshKeysError("The head has no size in this pose. Leave out the frames in which it is scaled to zero.")
    to_head = head.locate_by_markers(frame.pose[head.rig_indices[head.cranium.vertices]])
    pose = np.empty((len(head.vertices), 3), np.float32)
    arguments = [np.asarray(head.rig_indices, np.int64), to_head.linear, to_head.shift, frame.pose, pose]
    launch_on_cpu(_transform_welded, len(pose), *arguments)
    return HeadSpacePose(frame, to_head, linear=pose, pose=pose, jaw=head.jaw.motion(pose))


def add_in_rig_space(head: Head, posed: HeadSpacePose, offsets: np.ndarray) -> np.ndarray:
    """Return the frame's own pose, of all the rig's vertices in its space, plus offsets (V, 3) in head space."""
    pose = posed.frame.pose
    result = np.empty_like(pose)
    to_rig = invert_affine(posed.to_head.linear)
    arguments = [np.asarray(head.welded_indices, np.int64), to_rig, np.ascontiguousarray(offsets, np.float32), pose]
    launch_on_cpu(_add_offsets, len(result), *arguments, result)
    return result


def _validate_frame(frame: Frame, count: int) -> Frame:
    """Return the frame with float64 arrays, after checking them against a rig of `count` vertices."""
    pose = as_real_array(frame.pose, np.float64, "The pose's vertices")
    if pose.shape != (count, 3):
        raise FleshKeysError(f"The pose has shape {pose.shape}. Give a position for each of the {count} vertices.")
    if not np.isfinite(pose).all():
        vertex = np.isfinite(pose).all(axis=1).argmin()
        raise FleshKeysError(f"Vertex {vertex} is NaN or infinite in this pose. Repair the key or bone that moves it.")
    if not isinstance(frame.collider, Collider | None):
        raise FleshKeysError("The frame's collider cannot be used. Give a fleshkeys.Collider.")
    to_world = _validate_array(frame.to_world, "to_world", (4, 4))
    gravity = None if frame.gravity is None else _validate_array(frame.gravity, "gravity", (3,))
    wind = None if frame.wind is None else _validate_array(frame.wind, "wind", (3,), (count, 3))
    if not np.linalg.det(to_world[:3, :3]):
        raise FleshKeysError("The object is scaled to zero in this frame. Give it a size, or leave the frame out.")
    return replace(frame, pose=pose, to_world=to_world, gravity=gravity, wind=wind)


def _validate_array(given: np.ndarray, name: str, *shapes: tuple[int, ...]) -> np.ndarray:
    """Return a frame's field as float64. It must be finite, and have one of the shapes."""
    array = as_real_array(given, np.float64, f"The values of the frame's {name}")
    if array.shape not in shapes or not np.isfinite(array).all():
        raise FleshKeysError(f"The frame's {name} cannot be used. Give finite numbers of shape {shapes[0]}.")
    return array
