"""Writes retargeted shape keys. They then belong to the artist; a stored digest shows which have been edited."""

import hashlib
import json
from collections.abc import Container, Iterable, Mapping
from contextlib import suppress

import bpy
import numpy as np

from .animation import find_driver, find_fcurve
from .arrays import coordinates, key_blocks, set_coordinates
from .channels import Channel
from .head import Head, Part, related_meshes
from .keys import preserve_key_values, set_driver

VERSION = 1
_PROPERTY = "fleshkeys_retargeted"


def unedited_keys(obj: bpy.types.Object) -> set[str]:
    """Return the names of the keys that are still as a retarget wrote them."""
    keys = obj.data.shape_keys
    digests = _stored_digests(keys) if keys else {}
    return {key.name for key in keys.key_blocks if digests.get(key.name) == _digest(key)} if digests else set()


def is_unedited(key: bpy.types.ShapeKey) -> bool:
    return _stored_digests(key.id_data).get(key.name) == _digest(key)


def retargeted_names(obj: bpy.types.Object) -> list[str]:
    """Return the names of the keys that a retarget wrote, edited or not, in the object's order."""
    digests = _stored_digests(obj.data.shape_keys)
    return [key.name for key in key_blocks(obj) if key.name in digests]


def key_carriers(face: bpy.types.Object, name: str | None = None) -> list[bpy.types.Object]:
    """Return the face and its parts that have the named retargeted key, or with no name any."""
    related = related_meshes(face, selected=False)
    carriers: dict[bpy.types.Mesh, bpy.types.Object] = {}
    for obj in (face, *bpy.context.scene.objects):
        names = retargeted_names(obj) if obj.type == "MESH" else []
        if name in names or (names and name is None):
            drivers = _driving_keys(obj, names)
            is_part = (
                face.data.shape_keys in drivers if drivers else obj in related and not obj.fleshkeys_review.entries
            )
            if obj == face or is_part:
                carriers.setdefault(obj.data, obj)
    return list(carriers.values())


def write_retargeted_keys(
    head: Head,
    shapes: Mapping[str, np.ndarray],
    sources: Mapping[str, Channel],
    overwrite: bool,
    still: Container[Part] = (),
    driven: bool = True,
) -> None:
    """Add a key to the face for each delta (V, 3) in `shapes`, and one `driven` by it to each other part that moves.

    A new key takes the slider range of the key with its name in `sources`. An overwritten key keeps its range, its
    driver and its keyframes. The `still` parts are left alone.
    """
    parts = [part for part in head.parts if not head.shares_mesh(part) and part not in still]
    for name, offsets in shapes.items():
        moved = head.keyed_parts(offsets)
        for part in parts:
            obj = part.object
            key = obj.data.shape_keys.key_blocks.get(name) if obj.data.shape_keys else None
            if key is None and part in moved:
                key = _new_key(obj, name, sources.get(name))
                if driven and obj != head.face:
                    set_driver(key, "a", {"a": Channel(head.face, name)})
            elif key is None or not overwrite or key == key.id_data.reference_key:
                continue
            set_coordinates(key.data, coordinates(key.relative_key.data) + part.local_offsets(offsets))
            store_digest(key)
            obj.data.update_tag()


def remove_unedited_keys(obj: bpy.types.Object, names: Iterable[str]) -> None:
    """Remove those of the named keys that are as a retarget wrote them, and then a basis that is left alone."""
    removed = unedited_keys(obj) & set(names)
    for name in removed:
        key = obj.data.shape_keys.key_blocks[name]
        key.driver_remove("value")
        obj.shape_key_remove(key)
    if removed and len(key_blocks(obj)) == 1:
        obj.shape_key_clear()


def copy_drivers(face: bpy.types.Object, source: Head, channels: Iterable[Channel]) -> int:
    """Copy the drivers of the source's `channels` to the face's keys that nothing animates. Return how many."""
    keys = face.data.shape_keys
    copied = 0
    with preserve_key_values(keys):
        for channel in channels:
            key = keys.key_blocks[channel.name]
            original = find_driver(channel.key)
            if original and not find_driver(key) and not find_fcurve(key):
                animation_data = keys.animation_data or keys.animation_data_create()
                curve = animation_data.drivers.from_existing(src_driver=original)
                _redirect_variables(curve.driver, source, face)
                copied += 1
    return copied


def _driving_keys(obj: bpy.types.Object, names: list[str]) -> set[bpy.types.Key]:
    """Return the shape keys of other meshes that drive an object's named keys."""
    keys = obj.data.shape_keys
    curves = filter(None, (find_driver(keys.key_blocks[name]) for name in names))
    targets = [target for curve in curves for variable in curve.driver.variables for target in variable.targets]
    return {target.id for target in targets if target.id_type == "KEY"} - {keys, None}


def _redirect_variables(driver: bpy.types.Driver, source: Head, face: bpy.types.Object) -> None:
    """Make the variables that read the source's shape keys read the face's."""
    source_keys = [part.object.data.shape_keys for part in source.parts if part.object.data.shape_keys]
    for variable in driver.variables:
        for target in variable.targets:
            if target.id in source_keys:
                target.id = face.data.shape_keys
            elif target.id in (source.face, source.face.data) and "key_blocks[" in target.data_path:
                target.id = face if target.id == source.face else face.data


def _new_key(obj: bpy.types.Object, name: str, source: Channel | None) -> bpy.types.ShapeKey:
    if not obj.data.shape_keys:
        obj.shape_key_add(name="Basis" if name != "Basis" else "Rest", from_mix=False)
    key = obj.shape_key_add(name=name, from_mix=False)
    if source:
        key.slider_min = -10.0  # the lowest allowed, since Blender clamps the maximum to stay above the minimum
        key.slider_max = source.key.slider_max
        key.slider_min = source.key.slider_min
    key.value = 0.0
    return key


def _digest(key: bpy.types.ShapeKey) -> str:
    return hashlib.sha256(coordinates(key.data).tobytes()).hexdigest()[:16]


def store_digest(key: bpy.types.ShapeKey) -> None:
    digests = _stored_digests(key.id_data) | {key.name: _digest(key)}
    key.id_data[_PROPERTY] = json.dumps({"version": VERSION, "keys": digests})


def _stored_digests(keys: bpy.types.Key) -> dict[str, str]:
    """Return the digests by key name. With a missing or damaged property, all keys count as edited."""
    with suppress(KeyError, TypeError, ValueError):
        return dict(json.loads(keys[_PROPERTY])["keys"])
    return {}
