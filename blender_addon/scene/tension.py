"""The modifier that measures tension on whatever the face shows: the rig, its keys, and any kind of bake."""

import bpy
import numpy as np

from ..protocol.errors import FleshKeysError
from .head import Head
from .libraries import is_local
from .modifiers import TENSION_NAME, find_cache_modifier, is_tension, late_deformers, split_stack
from .tension_nodes import LIKENESS_ATTRIBUTE, WRINKLES_NAME, tension_tree, wrinkles_tree


def find_tension(obj: bpy.types.Object) -> bpy.types.Modifier | None:
    return next(filter(is_tension, obj.modifiers), None)


def add_tension(head: Head) -> list[str]:
    """Give the face the modifier anew, and the file the shader's node group if it lacks it. Return warnings."""
    face = head.face
    if any(modifier.type == "MULTIRES" for modifier in face.modifiers):
        raise FleshKeysError(
            f'"{face.name}" has a Multiresolution modifier, ahead of which tension cannot be measured. '
            "Bake its detail to a map, and use Subdivision Surface."
        )
    check_tension_removable(face)
    exported_keys = face.data.shape_keys and all(modifier.type == "ARMATURE" for modifier in face.modifiers)
    remove_tension(face)
    modifier = face.modifiers.new(TENSION_NAME, "NODES")
    modifier.node_group = tension_tree()
    modifier.show_in_editmode = False
    modifier.show_expanded = False
    face.add_rest_position_attribute = True
    place_tension(face)
    if WRINKLES_NAME not in bpy.data.node_groups:
        wrinkles_tree().use_fake_user = True
    warnings = [
        f'"{each.name}" comes after a change of topology, so tension does not see it. Move it up the stack.'
        for each in late_deformers(face)
    ]
    if exported_keys:
        warnings.append("An export with Apply Modifiers on drops the shape keys under Tension. Turn that off for it.")
    return warnings + _store_likeness(head)


def place_tension(obj: bpy.types.Object) -> None:
    """Move the modifier, if there is one, to just after the deformers and the cache."""
    if tension := find_tension(obj):
        others = [modifier for modifier in obj.modifiers if modifier != tension]
        ahead = [*split_stack(obj)[0], find_cache_modifier(obj)]
        slot = max((index + 1 for index, modifier in enumerate(others) if modifier in ahead), default=0)
        if slot != obj.modifiers.find(tension.name) and not _is_linked(obj):
            obj.modifiers.move(obj.modifiers.find(tension.name), slot)


def check_tension_removable(obj: bpy.types.Object) -> None:
    if _is_linked(obj):
        raise FleshKeysError(f'The tension of "{obj.name}" is part of the linked character. Change it in that file.')


def remove_tension(obj: bpy.types.Object) -> None:
    """Add Rest Position stays on, since hair may have come to need it."""
    if not (modifier := find_tension(obj)):
        return
    tree = modifier.node_group
    obj.modifiers.remove(modifier)
    if tree and not tree.users:
        bpy.data.node_groups.remove(tree)
    if LIKENESS_ATTRIBUTE in obj.data.attributes and is_local(obj.data):
        obj.data.attributes.remove(obj.data.attributes[LIKENESS_ATTRIBUTE])


def _is_linked(obj: bpy.types.Object) -> bool:
    """Return whether an object's tension was added in the file that it is linked from."""
    linked = obj.override_library.reference if obj.override_library else obj if obj.library else None
    return bool(linked and find_tension(linked))


def _store_likeness(head: Head) -> list[str]:
    """Likeness keys shape the character, so the skin is at rest with them on."""
    part = head.parts[0]
    mesh = head.face.data
    offsets = part.local_offsets(head.vertices[part.rows] - part.rest())
    if not offsets.any():
        return []
    if not is_local(mesh):
        return ["The mesh is linked, so its likeness keys count as tension. Add Tension in its own file instead."]
    attribute = mesh.attributes.get(LIKENESS_ATTRIBUTE) or mesh.attributes.new(
        LIKENESS_ATTRIBUTE, "FLOAT_VECTOR", "POINT"
    )
    attribute.data.foreach_set("vector", offsets.astype(np.float32).ravel())
    return []
