"""A copy of a head that takes the original's place in the scene."""

from collections.abc import Iterator
from contextlib import contextmanager

import bpy

from .cache import remove_cache
from .fit_overlay import markers
from .head import Head
from .vrm import bound_to_copies

_SUFFIX = " Rigged"


@contextmanager
def stand_in(head: Head) -> Iterator[bpy.types.Object]:
    """Copy the face with its child parts and its markers, hide the originals, and make the copy active.

    If the block fails or is cancelled, the scene is put back as it was.
    """
    children = [part.object for part in head.parts if part.object.parent == head.face]
    with stand_ins(head, children, _SUFFIX) as copies:
        yield copies[head.face]


@contextmanager
def stand_ins(
    head: Head, parts: list[bpy.types.Object], suffix: str
) -> Iterator[dict[bpy.types.Object, bpy.types.Object]]:
    """As `stand_in`, with these other parts. Yield the copy of each original."""
    face = head.face
    layer = bpy.context.view_layer
    originals = [face, *parts, *markers(face)]
    states = [(obj.select_get(), obj.hide_get(), obj.hide_render) for obj in originals]
    kinds = bpy.data.objects, bpy.data.meshes, bpy.data.materials, bpy.data.actions
    existing = {block for kind in kinds for block in kind}
    try:
        copies = {obj: _copy(obj, suffix) for obj in originals}
        for original, copy in copies.items():
            _redirect(copy, copies)
            copy.select_set(original.select_get())
            original.select_set(False)
            original.hide_set(True)
            original.hide_render = True
        layer.objects.active = copies[face]
        layer.update()
        with bound_to_copies(head.armature, copies):
            yield copies
    except BaseException:
        bpy.data.batch_remove([block for kind in kinds for block in kind if block not in existing])
        for obj, (selected, hidden, hidden_in_render) in zip(originals, states, strict=True):
            obj.hide_set(hidden)
            obj.hide_render = hidden_in_render
            obj.select_set(selected)
        layer.objects.active = face
        raise


def _copy(obj: bpy.types.Object, suffix: str) -> bpy.types.Object:
    copy = obj.copy()
    copy.name = obj.name + suffix
    if obj.data:
        copy.data = obj.data.copy()
        copy.data.name = copy.name
    for collection in obj.users_collection:
        collection.objects.link(copy)
    remove_cache(copy)  # it holds the old vertices
    for tag in copy.values():  # see `overlay`
        if hasattr(tag, "get") and tag.get("name") == obj.name:
            tag["name"] = copy.name
    return copy


def _redirect(copy: bpy.types.Object, copies: dict[bpy.types.Object, bpy.types.Object]) -> None:
    """Make a copy's parent, its pieces, and what the drivers of its keys read, the other copies."""
    if copy.parent in copies:
        parent_inverse = copy.matrix_parent_inverse.copy()
        copy.parent = copies[copy.parent]
        copy.matrix_parent_inverse = parent_inverse
    for row in copy.fleshkeys.retarget.pieces:
        for member in row.members:
            member.object = copies.get(member.object, member.object)
    keys = copy.data.shape_keys if copy.data else None
    if not (keys and keys.animation_data):
        return
    blocks = dict(copies)
    for original, other in copies.items():
        if original.data and original.data.shape_keys:
            blocks |= {original.data: other.data, original.data.shape_keys: other.data.shape_keys}
    for curve in keys.animation_data.drivers:
        for variable in curve.driver.variables:
            for target in variable.targets:
                if target.id in blocks and "key_blocks[" in target.data_path:
                    target.id = blocks[target.id]
