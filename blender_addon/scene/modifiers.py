"""The modifier stack. A head is simulated, and its cache is put, before the first change of topology.

A Mirror modifier does not count as one: see `mirror`.
"""

import bpy
import numpy as np

from .mirror import find_mirror_modifier
from .overrides import Overrides

CACHE_NAME = "FleshKeys Cache"
PADS_NAME = "FleshKeys Pads"  # of the modifier that flattens a collider's finger pads
INDEX_NAME = "FleshKeys Index"  # of the modifier that numbers the vertices ahead of a Mirror, for the cache
TENSION_NAME = "FleshKeys Tension"  # of the modifier that measures stretch and compression

_DEFORMERS = {
    "ARMATURE", "CAST", "CLOTH", "CORRECTIVE_SMOOTH", "CURVE", "DISPLACE", "HOOK", "LAPLACIANDEFORM",
    "LAPLACIANSMOOTH", "LATTICE", "MESH_CACHE", "MESH_DEFORM", "MESH_SEQUENCE_CACHE", "SHRINKWRAP", "SIMPLE_DEFORM",
    "SMOOTH", "SOFT_BODY", "SURFACE_DEFORM", "WARP", "WAVE",
}  # fmt: skip
# These move each point by where it is, so they do to a coarse mesh what they do to its subdivision.
_SPACE_DEFORMERS = {"ARMATURE", "CAST", "CURVE", "LATTICE", "SIMPLE_DEFORM", "WARP"}
# These may carry a head's pose, but only on the topology that they were made for.
_BOUND_DEFORMERS = {"HOOK", "MESH_CACHE", "MESH_DEFORM", "MESH_SEQUENCE_CACHE", "SURFACE_DEFORM"}
# These change neither positions nor topology.
_ATTRIBUTE_MODIFIERS = {
    "COLLISION", "DATA_TRANSFER", "NORMAL_EDIT", "PARTICLE_SYSTEM", "SURFACE", "UV_PROJECT", "UV_WARP",
    "VERTEX_WEIGHT_EDIT", "VERTEX_WEIGHT_MIX", "VERTEX_WEIGHT_PROXIMITY", "WEIGHTED_NORMAL",
}  # fmt: skip
# The nodes that pass a mesh on with the vertices that it has.
_TOPOLOGY_KEEPING_NODES = {
    "BAKE", "CAPTURE_ATTRIBUTE", "GROUP_INPUT", "REMOVE_ATTRIBUTE", "REPEAT_INPUT", "REPEAT_OUTPUT", "REROUTE",
    "SET_ID", "SET_MATERIAL", "SET_MATERIAL_INDEX", "SET_POSITION", "SET_SHADE_SMOOTH", "SIMULATION_INPUT",
    "SIMULATION_OUTPUT", "STORE_NAMED_ATTRIBUTE", "SWITCH", "TRANSFORM_GEOMETRY",
}  # fmt: skip
_BINDINGS = {"SURFACE_DEFORM": "target", "SHRINKWRAP": "target", "MESH_DEFORM": "object"}


def find_cache_modifier(obj: bpy.types.Object) -> bpy.types.Modifier | None:
    """Return the add-on's cache: Geometry Nodes that add a correction, or a Mesh Cache of the whole mesh."""
    for modifier in obj.modifiers:
        if modifier.type in ("NODES", "MESH_CACHE") and modifier.name.startswith(CACHE_NAME):
            return modifier
    return None


def is_tension(modifier: bpy.types.Modifier) -> bool:
    return bool(modifier.type == "NODES" and modifier.name.startswith(TENSION_NAME))


def artist_modifiers(obj: bpy.types.Object) -> list[bpy.types.Modifier]:
    cache = find_cache_modifier(obj)
    return [modifier for modifier in obj.modifiers if modifier != cache and modifier.name != INDEX_NAME]


def is_deformer(modifier: bpy.types.Modifier) -> bool:
    if modifier.type == "NODES":
        return bool(modifier.node_group) and not is_tension(modifier) and _keeps_topology(modifier.node_group)
    return modifier.type in _DEFORMERS


def split_stack(obj: bpy.types.Object) -> tuple[list[bpy.types.Modifier], list[bpy.types.Modifier]]:
    """Split the artist's modifiers into early and late, after the last deformer before any change of topology."""
    modifiers = artist_modifiers(obj)
    mirror = find_mirror_modifier(obj)
    end = 0
    for index, modifier in enumerate(modifiers):
        if modifier == mirror or is_deformer(modifier):
            end = index + 1
        elif not _sets_only_attributes(modifier) and (modifier.show_viewport or modifier.show_render):
            break
    return modifiers[:end], modifiers[end:]


def late_deformers(obj: bpy.types.Object) -> list[bpy.types.Modifier]:
    """Return the armatures and their like that come after a change of topology. They are part of the pose."""
    return [each for each in split_stack(obj)[1] if each.type in _SPACE_DEFORMERS and each.show_viewport]


def stack_warnings(obj: bpy.types.Object) -> list[str]:
    return [
        f'"{modifier.name}" on "{obj.name}" comes after a change of topology, so its pose was not simulated. '
        "Move it up the stack."
        for modifier in split_stack(obj)[1]
        if modifier.type in _BOUND_DEFORMERS and modifier.show_viewport
    ]


def show_modifier(modifier: bpy.types.Modifier, is_shown: bool, overrides: Overrides) -> None:
    """Turn a modifier on or off in the viewport until `overrides` ends, even if a driver has a say in that."""
    obj = modifier.id_data
    drivers = obj.animation_data.drivers if obj.animation_data else ()
    is_switch = [curve.data_path == modifier.path_from_id("show_viewport") for curve in drivers]
    if any(is_switch) and modifier.show_viewport != is_shown:
        # Unlike assignment, `foreach_set` does not make Blender replay the actions over unkeyed poses.
        muted = [curve.mute for curve in drivers]
        overrides.defer(lambda: obj.animation_data.drivers.foreach_set("mute", muted))
        obj.animation_data.drivers.foreach_set("mute", np.logical_or(muted, is_switch).tolist())
    overrides.set(modifier, "show_viewport", is_shown)


def find_armature(obj: bpy.types.Object) -> bpy.types.Object | None:
    """Return the armature that deforms an object or, failing that, is its parent."""
    for modifier in obj.modifiers:
        if modifier.type == "ARMATURE" and modifier.object and modifier.show_viewport:
            return modifier.object
    return obj.parent if obj.parent and obj.parent.type == "ARMATURE" else None


def is_bound_to(obj: bpy.types.Object, face: bpy.types.Object) -> bool:
    """Return whether a modifier makes an object follow the face's surface, corrections included."""
    bindings = [modifier for modifier in obj.modifiers if modifier.type in _BINDINGS and modifier.show_viewport]
    return any(getattr(modifier, _BINDINGS[modifier.type]) == face for modifier in bindings)


def unmasked_vertices(obj: bpy.types.Object, groups: dict[str, np.ndarray], count: int) -> np.ndarray:
    """Return the mask (V,) of the vertices that the render's Mask modifiers leave, given the groups' weights (V,)."""
    is_shown = np.ones(count, bool)
    for modifier in obj.modifiers:
        is_on = modifier.type == "MASK" and modifier.show_render and modifier.mode == "VERTEX_GROUP"
        if is_on and modifier.vertex_group in groups:
            is_shown &= (groups[modifier.vertex_group] > modifier.threshold) != modifier.invert_vertex_group
    return is_shown


def disable_late_modifiers(obj: bpy.types.Object, overrides: Overrides) -> None:
    """Have an object show its pose on the stored topology, without our cache, until `overrides` ends.

    A Mirror stays on, but merges nothing.
    """
    mirror = find_mirror_modifier(obj)
    kept = [mirror, *late_deformers(obj)]
    for modifier in [*split_stack(obj)[1], find_cache_modifier(obj)]:
        if modifier and modifier not in kept:
            show_modifier(modifier, False, overrides)
    if mirror:
        overrides.set(mirror, "use_mirror_merge", False)
        overrides.set(mirror, "use_bisect_axis", (False, False, False))


def _sets_only_attributes(modifier: bpy.types.Modifier) -> bool:
    return modifier.type in _ATTRIBUTE_MODIFIERS or is_tension(modifier)


def _keeps_topology(tree: bpy.types.NodeTree) -> bool:
    """Whether the geometry that a node group puts out is its input, with only positions and attributes changed."""
    sources: dict[bpy.types.Node, list[bpy.types.Node]] = {}
    for link in tree.links:
        if link.from_socket.type == "GEOMETRY" and not link.is_muted:
            sources.setdefault(link.to_node, []).append(link.from_node)
    pending = [source for node, linked in sources.items() if node.type == "GROUP_OUTPUT" for source in linked]
    visited = set()
    while pending:
        node = pending.pop()
        is_kept = node.node_tree and _keeps_topology(node.node_tree) if node.type == "GROUP" else False
        if not (is_kept or node.mute or node.type in _TOPOLOGY_KEEPING_NODES):
            return False
        visited.add(node)
        pending += [source for source in sources.get(node, []) if source not in visited]
    return any(node.type == "GROUP_INPUT" for node in visited)
