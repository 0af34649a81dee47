"""Builds Blender objects from the worker's arrays: a head with shape keys, a rigged hand, and the sample shot."""

import bpy
import numpy as np
from mathutils import Matrix

from ..protocol.messages import Message
from .animation import assign_new_action, scene_fps, write_fcurve
from .arrays import new_mesh, set_coordinates
from .materials import add_appearance, new_material

_NAME = "FleshKeys Sample"
_HEAD_COLOUR = (0.8, 0.55, 0.44, 1.0)
_HAND_COLOUR = (0.62, 0.4, 0.3, 1.0)
_ROUGHNESS = 0.5
_MIN_TRANSLATION = 1e-6  # a bone that translates less gets no location keyframes


def add_sample(sample: Message) -> tuple[bpy.types.Object, int]:
    """Build the sample shot at the 3D cursor, at the scene's frame rate. Return the head and the last frame."""
    scene = bpy.context.scene
    fields = sample.fields
    hand_arrays = sample.group("hand")
    collection = bpy.data.collections.new(_NAME)
    scene.collection.children.link(collection)

    frames = scene.frame_start + np.arange(len(hand_arrays["motion"])) * scene_fps(scene) / fields["fps"]
    hand = add_rigged_hand(collection, "Sample Hand", fields["bone_names"], hand_arrays, frames)

    head = add_head(collection, "Sample Head", fields["shape_names"], sample.group("head"), colour=None)
    add_appearance(head.data, dict(fields["materials"]), sample.group("appearance"))
    head.fleshkeys.touch.colliders.add().object = hand
    head.location = hand.parent.location = scene.cursor.location

    for name, index in fields["markers"].items():
        frame = round(frames[index])
        if not any((marker.name, marker.frame) == (name, frame) for marker in scene.timeline_markers):
            scene.timeline_markers.new(name, frame=frame).select = False
    select_only(head)
    return head, int(np.ceil(frames[-1]))


def add_head(
    collection: bpy.types.Collection,
    name: str,
    shape_names: list[str],
    arrays: dict[str, np.ndarray],
    colour: tuple[float, ...] | None = _HEAD_COLOUR,
) -> bpy.types.Object:
    """Add a mesh with shape keys, from `vertices` (V, 3), `triangles` (T, 3) and `shape_deltas` (K, V, 3)."""
    head = _add_mesh(collection, name, arrays, colour)
    head.shape_key_add(name="Basis", from_mix=False)
    for shape_name, delta in zip(shape_names, arrays["shape_deltas"], strict=True):
        key = head.shape_key_add(name=shape_name, from_mix=False)
        set_coordinates(key.points, arrays["vertices"] + delta)
        key.value = 0.0
    return head


def add_rigged_hand(
    collection: bpy.types.Collection, name: str, bones: list[str], arrays: dict[str, np.ndarray], frames: np.ndarray
) -> bpy.types.Object:
    """Add a skinned mesh and its parent armature, with the `motion` keyframed at `frames` (F,). Return the mesh."""
    rig = _add_armature(collection, f"{name} Rig", bones, arrays)
    _keyframe_bones(rig, bones, arrays["motion"], frames)
    hand = _add_mesh(collection, name, arrays, _HAND_COLOUR)
    for bone, weights in zip(bones, arrays["weights"].T, strict=True):
        group = hand.vertex_groups.new(name=bone)
        for index in np.flatnonzero(weights).tolist():
            group.add([index], float(weights[index]), "REPLACE")
    hand.parent = rig
    hand.hide_select = True  # so that a click selects the armature, which is what moves the hand
    hand.modifiers.new("Armature", "ARMATURE").object = rig
    return hand


def _add_mesh(
    collection: bpy.types.Collection, name: str, arrays: dict[str, np.ndarray], colour: tuple[float, ...] | None
) -> bpy.types.Object:
    mesh = new_mesh(name, arrays["vertices"], arrays["triangles"])
    mesh.shade_smooth()
    if colour:
        mesh.materials.append(new_material(name, colour, _ROUGHNESS))
    obj = bpy.data.objects.new(name, mesh)
    collection.objects.link(obj)
    return obj


def _add_armature(
    collection: bpy.types.Collection, rig_name: str, names: list[str], arrays: dict[str, np.ndarray]
) -> bpy.types.Object:
    rig = bpy.data.objects.new(rig_name, bpy.data.armatures.new(rig_name))
    rig.data.display_type = "WIRE"
    rig.show_in_front = True
    collection.objects.link(rig)
    select_only(rig)  # or other selected armatures would enter Edit Mode with it
    bpy.ops.object.mode_set(mode="EDIT")
    bones = [rig.data.edit_bones.new(name) for name in names]
    for bone, head, tail, parent in zip(bones, arrays["heads"], arrays["tails"], arrays["parents"], strict=True):
        bone.head = head
        bone.tail = tail
        bone.parent = bones[parent] if parent >= 0 else None
    bpy.ops.object.mode_set(mode="OBJECT")
    return rig


def _keyframe_bones(rig: bpy.types.Object, names: list[str], skinning: np.ndarray, frames: np.ndarray) -> None:
    """Keyframe the bones to give the skinning matrices (F, B, 4, 4). The object stays free for the artist to drag."""
    assign_new_action(rig, rig.name)
    for index, name in enumerate(names):
        bone = rig.pose.bones[name]
        relative_to_parent = skinning[:, index]
        if bone.parent:
            relative_to_parent = np.linalg.solve(skinning[:, names.index(bone.parent.name)], relative_to_parent)
        rest = np.array(bone.bone.matrix_local)
        local = np.linalg.inv(rest) @ relative_to_parent @ rest
        channels = {"rotation_quaternion": _continuous_quaternions(local)}
        if np.abs(local[:, :3, 3]).max() > _MIN_TRANSLATION:
            channels["location"] = local[:, :3, 3]
        for channel, values in channels.items():
            for axis, curve in enumerate(values.T):
                write_fcurve(rig, bone.path_from_id(channel), frames, curve, axis)


def _continuous_quaternions(matrices: np.ndarray) -> np.ndarray:
    """Convert matrices (F, 4, 4) to quaternions (F, 4), each in the hemisphere of the one before."""
    quaternions = np.array([Matrix(matrix.tolist()).to_quaternion() for matrix in matrices])
    flips = (quaternions[1:] * quaternions[:-1]).sum(axis=1) < 0
    quaternions[1:] *= np.cumprod(np.where(flips, -1, 1))[:, None]
    return quaternions


def select_only(obj: bpy.types.Object) -> None:
    """Make an object the active one and the only selected one."""
    layer = bpy.context.view_layer
    layer.update()
    for other in list(layer.objects.selected):
        other.select_set(False)
    obj.select_set(True)
    layer.objects.active = obj
