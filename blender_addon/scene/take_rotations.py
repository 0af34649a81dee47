"""Keyframes a take's head and eye rotations on a rig's bones, or on the object if it has no armature."""

from collections.abc import Generator

import bpy
import numpy as np
from mathutils import Euler, Matrix, Quaternion

from ..inference.parameters import EYES_TO_NECK_MM
from ..protocol.messages import Message
from . import parameters
from .animation import playing_fcurves
from .channels import preserve_transform
from .head import Head
from .libraries import check_overridable, make_editable
from .overrides import Overrides
from .skeleton import FaceBone
from .takes import check_layerable, layer_take, stash_layers, stash_released_take
from .timeline import preserve_frame_and_pose

_BASIS_PATHS = {"rotation_euler", "rotation_quaternion", "scale"}


def check_rotatable(head: Head) -> None:
    """Raise FleshKeysError if what carries the head cannot take rotations."""
    check_overridable(head.armature or head.face)
    check_layerable(head.armature or head.face)


def rotation_curves(
    head: Head, frames: np.ndarray, angles: dict[str, np.ndarray], prepared: Message, keyed: np.ndarray
) -> Generator[bool, None, tuple[dict[str, np.ndarray], list[str]]]:
    """Return the values (F, N) that rotate the head and the eyes, by data path, and warnings. Nothing is changed.

    angles: (F, 3) yaw, pitch and roll in radians, under the take's names, such as "head_rotation".
    prepared: the worker's reply to "prepare".
    keyed: (V,) which vertices the take's shape keys move. An eye that they rotate already is not rotated again.
    """
    axes = prepared.arrays["axes"]
    landmarks = prepared.group("landmark")
    millimetre = prepared.fields["millimetre"]
    rotations = {part.removesuffix("_rotation"): _rotation_matrices(rows, axes) for part, rows in angles.items()}
    curves: dict[str, np.ndarray] = {}
    if head.head_bone and "head" in rotations:
        curves |= _bone_curves(head, head.head_bone, rotations["head"])
    for eye in rotations.keys() & landmarks.keys():
        bone = _find_eye_bone(head, landmarks[eye], millimetre)
        if bone and keyed[bone.weights > parameters.MAJORITY_WEIGHT].mean() < parameters.EYE_MAX_KEYED_FRACTION:
            curves |= _bone_curves(head, bone.name, rotations[eye])
    if "head" not in rotations or head.head_bone:
        return curves, []
    if head.armature or not _can_rotate_object(head):
        return curves, ["The head's rotation was left out, as nothing carries the whole head. Choose a Head Bone."]
    between_eyes = np.mean([landmarks["left_eye"], landmarks["right_eye"]], axis=0)
    pivot = between_eyes + millimetre * np.array(EYES_TO_NECK_MM) @ axes
    bases = yield from _sample_bases(head, frames)
    return _object_curves(head.face, bases, rotations["head"], pivot), []


def keyframe_rotations(head: Head, name: str, frames: np.ndarray, curves: dict[str, np.ndarray]) -> None:
    """Layer the `curves` of `rotation_curves` on the artist's animation, in place of an earlier take's."""
    carrier = head.armature or head.face
    if carrier.library:
        return
    stash_released_take(carrier, head.face)
    stash_layers(carrier)
    if curves:
        make_editable(carrier)
        layer_take(carrier, name, frames, curves)


def _rotation_matrices(angles: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Convert angles (F, 3) to matrices (F, 3, 3) in the face's space. The rows of `axes` are left, back and up."""
    in_head_frame = np.array([Euler((pitch, -roll, yaw), "YXZ").to_matrix() for yaw, pitch, roll in angles])
    return axes.T @ in_head_frame @ axes


def _find_eye_bone(head: Head, eye: np.ndarray, millimetre: float) -> FaceBone | None:
    """Return the bone with most weight among those that pivot near `eye` (3,) and move their vertices rigidly."""
    candidates = [
        bone
        for bone in head.bones
        if np.linalg.norm(bone.rest[:3, 3] - eye) < parameters.EYE_PIVOT_MAX_DISTANCE_MM * millimetre
        and bone.weights[bone.weights > 0].mean() > parameters.EYE_BONE_MIN_MEAN_WEIGHT
    ]
    return max(candidates, key=lambda bone: bone.weights.sum(), default=None)


def _can_rotate_object(head: Head) -> bool:
    """Return whether every other part is the face's child, and the face has a delta rotation, as axis angle has not."""
    return all(part.object.parent == head.face for part in head.parts[1:]) and head.face.rotation_mode != "AXIS_ANGLE"


def _bone_curves(head: Head, name: str, rotations: np.ndarray) -> dict[str, np.ndarray]:
    """Return the curves for a bone's rotations (F, 3, 3), which are given in the face's space."""
    bone = head.armature.pose.bones[name]
    rest = (head.armature_to_face @ np.array(bone.bone.matrix_local))[:3, :3]
    return _rotation_curves(bone, "rotation", np.linalg.inv(rest) @ rotations @ rest)


def _sample_bases(head: Head, frames: np.ndarray) -> Generator[bool, None, np.ndarray]:
    """Return the face's own rotation and scale: (F, 3, 3) if they are animated, and otherwise (1, 3, 3)."""
    face = head.face

    def basis() -> np.ndarray:
        rotation = face.rotation_quaternion if face.rotation_mode == "QUATERNION" else face.rotation_euler
        return np.array(rotation.to_matrix()) * np.array(face.scale)

    if not any(curve.data_path in _BASIS_PATHS for curve in playing_fcurves(face)):
        return basis()[None]
    bases = []
    with Overrides() as overrides:
        preserve_transform(face, overrides)
        overrides.enter_context(preserve_frame_and_pose(head, head.channels()))
        for frame in frames.tolist():
            bpy.context.scene.frame_set(frame)
            bases.append(basis())
            yield False
    return np.array(bases)


def _object_curves(
    face: bpy.types.Object, bases: np.ndarray, rotations: np.ndarray, pivot: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the curves for rotations (F, 3, 3) about `pivot` (3,). The delta transform leaves the artist's alone."""
    in_parent_space = bases @ rotations @ np.linalg.pinv(bases)
    translations = bases @ pivot - in_parent_space @ bases @ pivot
    return {**_rotation_curves(face, "delta_rotation", in_parent_space), "delta_location": translations}


def _rotation_curves(
    owner: bpy.types.Object | bpy.types.PoseBone, prefix: str, matrices: np.ndarray
) -> dict[str, np.ndarray]:
    """Convert rotations (F, 3, 3) to the owner's rotation mode, without flips from one frame to the next."""
    mode = owner.rotation_mode
    rows = []
    previous = Quaternion()
    euler = Euler()
    for matrix in matrices:
        quaternion = Matrix(matrix).to_quaternion()
        quaternion.make_compatible(previous)
        previous = quaternion
        if mode == "QUATERNION":
            rows.append(tuple(quaternion))
        elif mode == "AXIS_ANGLE":
            rows.append((quaternion.angle, *quaternion.axis))
        else:
            euler = quaternion.to_euler(mode, euler)
            rows.append(tuple(euler))
    suffix = mode.lower() if mode in ("QUATERNION", "AXIS_ANGLE") else "euler"
    return {owner.path_from_id(f"{prefix}_{suffix}"): np.array(rows)}
