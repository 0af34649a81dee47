"""Writes refitted shape keys to a copy of the head."""

from collections.abc import Mapping

import bpy
import numpy as np

from .arrays import coordinates, key_blocks, set_coordinates
from .channels import Channel
from .head import Head
from .manifest import KeyManifest, generated_keys, write_manifest
from .stand_in import stand_ins

_SUFFIX = " Refit"


def refitted_copy(head: Head, offsets: Mapping[Channel, np.ndarray]) -> bpy.types.Object:
    """Copy the head, add offsets (V, 3) to what its channels do when fully on, and return the copy of the face."""
    parts = [part for part in head.parts if part.object.parent == head.face or key_blocks(part.object)]
    local_offsets: dict[bpy.types.Object, dict[str, np.ndarray]] = {part.object: {} for part in parts}
    for channel, channel_offsets in offsets.items():
        for part, key in head.shapes[channel]:
            if not head.shares_mesh(part):
                local_offsets[part.object][key.name] = part.local_offsets(channel_offsets) / head.full_value(channel)
    with stand_ins(head, [part.object for part in parts if part.object != head.face], _SUFFIX) as copies:
        for original, by_name in local_offsets.items():
            _remove_correctives(copies[original])
            _add_to_deltas(copies[original], by_name)
    return copies[head.face]


def _remove_correctives(obj: bpy.types.Object) -> None:
    """They were fitted to the old shapes. Their keyframes stay, because the original plays the same action."""
    for key in generated_keys(obj):
        key.driver_remove("value")
        obj.shape_key_remove(key)
    write_manifest(obj, KeyManifest())


def _add_to_deltas(obj: bpy.types.Object, offsets: Mapping[str, np.ndarray]) -> None:
    """Add offsets (V, 3) to the named keys. A key that is relative to one of them keeps its own delta."""
    for key in key_blocks(obj)[1:]:
        chain = [key]
        while chain[-1].relative_key not in chain:
            chain.append(chain[-1].relative_key)
        if moves := [offsets[each.name] for each in chain if each.name in offsets]:
            set_coordinates(key.points, coordinates(key.points) + np.sum(moves, axis=0))
    obj.data.update_tag()
