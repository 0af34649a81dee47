"""Where caches are kept, and the modifiers that play them."""

import re
from pathlib import Path

import bpy
import numpy as np

from ..protocol.errors import FleshKeysError
from .cache_nodes import correction_tree, index_tree, pads_tree, tree_helper
from .libraries import is_local
from .manifest import read_manifest
from .mirror import find_mirror_modifier
from .modifiers import CACHE_NAME, INDEX_NAME, PADS_NAME, artist_modifiers, find_cache_modifier, split_stack

# A correction is held for a frame past each end, for motion blur, and is zero from the next.
PADDING_FRAMES = 2
_PADS_OWNER = "fleshkeys_face"  # the property of a helper of pads that says whose bake it is part of


def cache_folder(face: bpy.types.Object) -> Path:
    """Return the folder for a face's caches and models.

    An unsaved .blend has no folder and Blender empties its temporary one, so the user's data folder is used then.
    """
    setting = face.fleshkeys.cache_folder or "//"
    if setting.startswith("//") and not bpy.data.filepath:
        return Path(bpy.utils.user_resource("DATAFILES", path="fleshkeys_cache"))
    return Path(bpy.path.abspath(setting)).absolute()


def file_stem(obj: bpy.types.Object) -> str:
    """Return an object's name in a form that is safe in a file name."""
    return re.sub(r"[^\w-]+", "_", obj.name)[:40]


def stored_path(path: Path) -> str:
    """Return a path as it is saved in the .blend: relative if it lies under its folder, so the project can move."""
    is_in_project = bpy.data.filepath and path.is_relative_to(Path(bpy.data.filepath).parent)
    return str(bpy.path.relpath(str(path))) if is_in_project else str(path)


def find_cache_player(obj: bpy.types.Object) -> bpy.types.MeshCacheModifier | None:
    """Return the Mesh Cache modifier that reads an object's cache file: its own, or its helper's."""
    cache = find_cache_modifier(obj)
    if cache and cache.type == "NODES":
        helper = tree_helper(cache.node_group)
        return find_cache_modifier(helper) if helper else None
    return cache


def cache_path(obj: bpy.types.Object) -> Path | None:
    player = find_cache_player(obj)
    return Path(bpy.path.abspath(player.filepath, library=player.id_data.library)) if player else None


def takes_correction_cache(obj: bpy.types.Object) -> bool:
    """False with a Multiresolution modifier, ahead of which Blender allows no Geometry Nodes."""
    return not any(modifier.type == "MULTIRES" for modifier in obj.modifiers)


def attach_correction(obj: bpy.types.Object, path: Path, first_frame: int, anchors: np.ndarray) -> None:
    """Add a file's offsets, which `cache_nodes` describes, after the early modifiers."""
    count = len(obj.data.vertices)
    mirror = find_mirror_modifier(obj)
    mesh = bpy.data.meshes.new(f"{obj.name} correction")
    mesh.vertices.add(2 * count if mirror else count)
    helper = _add_helper(mesh, path, first_frame)
    if mirror:
        slot = artist_modifiers(obj).index(mirror)
        _insert(obj, INDEX_NAME, "NODES", slot).node_group = index_tree()
    cache = _insert(obj, CACHE_NAME, "NODES", len(split_stack(obj)[0]) + bool(mirror))
    cache.node_group = correction_tree(helper, anchors, count, bool(mirror))


def attach_pads(
    obj: bpy.types.Object, face: bpy.types.Object, path: Path, first_frame: int, count: int, triangles: np.ndarray
) -> None:
    """Add to a collider of `count` evaluated vertices a file of the pads that a face flattens: see `pad_cache`."""
    mesh = bpy.data.meshes.new(f"{obj.name} pads")
    mesh.from_pydata(np.zeros((2 * count, 3)).tolist(), [], triangles.tolist())
    helper = _add_helper(mesh, path, first_frame)
    helper[_PADS_OWNER] = face
    modifier = obj.modifiers.new(PADS_NAME, "NODES")
    modifier.show_in_editmode = False
    modifier.show_expanded = False
    modifier.node_group = pads_tree(helper, count)


def attach_whole_mesh(obj: bpy.types.Object, path: Path, first_frame: int) -> None:
    """Play a file's positions in place of the result of the early modifiers."""
    _play(_insert(obj, CACHE_NAME, "MESH_CACHE", len(split_stack(obj)[0])), path, first_frame)


def check_removable(obj: bpy.types.Object) -> None:
    """Raise FleshKeysError if an object's bake was made in the file that it is linked from."""
    linked = obj.override_library.reference if obj.override_library else obj if obj.library else None
    if (linked and find_cache_modifier(linked)) or (not is_local(obj.data) and read_manifest(obj).played):
        raise FleshKeysError(f'The bake of "{obj.name}" is part of the linked character. Remove it in that file.')


def remove_cache(obj: bpy.types.Object) -> None:
    """Remove a bake's modifiers, its colliders' too, and their data once nothing else uses it. The files stay."""
    for modifier in filter(None, (find_cache_modifier(obj), obj.modifiers.get(INDEX_NAME))):
        _remove_modifier(modifier)
    colliders = [each for each in bpy.data.objects if not each.library]
    for modifier in [each for collider in colliders for each in collider.modifiers if _is_pad_cache_of(each, obj)]:
        _remove_modifier(modifier)


def _is_pad_cache_of(modifier: bpy.types.Modifier, face: bpy.types.Object) -> bool:
    helper = tree_helper(modifier.node_group) if modifier.type == "NODES" and PADS_NAME in modifier.name else None
    return bool(helper and helper.get(_PADS_OWNER) == face)


def _remove_modifier(modifier: bpy.types.Modifier) -> None:
    tree = modifier.node_group if modifier.type == "NODES" else None
    helper = tree_helper(tree)
    mesh = helper.data if helper else None
    modifier.id_data.modifiers.remove(modifier)
    for block, blocks in (tree, bpy.data.node_groups), (helper, bpy.data.objects), (mesh, bpy.data.meshes):
        if block and not block.users:
            blocks.remove(block)


def cache_warnings(obj: bpy.types.Object) -> list[str]:
    """Return a warning if a cache of the whole mesh hides the effect of an object's shape keys."""
    cache = find_cache_modifier(obj)
    if cache and cache.type == "MESH_CACHE" and cache.show_viewport:
        return ["The baked cache plays in place of the shape keys. Remove it, or bake it again, to see them."]
    return []


def _add_helper(mesh: bpy.types.Mesh, path: Path, first_frame: int) -> bpy.types.Object:
    """Return an object, in no scene, that plays a padded file on a mesh."""
    helper = bpy.data.objects.new(mesh.name, mesh)
    helper.hide_render = True  # should appending put it into a scene
    _play(helper.modifiers.new(CACHE_NAME, "MESH_CACHE"), path, first_frame - PADDING_FRAMES)
    return helper


def _insert(obj: bpy.types.Object, name: str, kind: str, slot: int) -> bpy.types.Modifier:
    modifier = obj.modifiers.new(name, kind)
    modifier.show_in_editmode = False
    modifier.show_expanded = False
    obj.modifiers.move(obj.modifiers.find(modifier.name), slot)
    return modifier


def _play(player: bpy.types.MeshCacheModifier, path: Path, first_frame: int) -> None:
    """The file has a sample for each frame of the render. The modifier is given the time after Time Stretching."""
    render = bpy.context.scene.render
    player.cache_format = "PC2"
    player.filepath = stored_path(path)
    player.deform_mode = "OVERWRITE"
    player.play_mode = "SCENE"
    player.time_mode = "FRAME"
    player.frame_start = first_frame
    player.frame_scale = render.frame_map_new / render.frame_map_old
