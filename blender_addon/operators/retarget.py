"""Retarget: transfers the selected face's shape keys to the active head."""

import bpy
import numpy as np

from ..client.worker import Task, worker
from ..protocol.errors import FleshKeysError
from ..protocol.messages import Message
from ..protocol.settings import REST_SHAPE
from ..scene.applied_mirror import apply_mirror
from ..scene.cache import cache_warnings
from ..scene.head import Head, Part
from ..scene.key_adjustment import clear_head_space, store_head_space, unadjusted_keys
from ..scene.keys import check_keyable
from ..scene.manifest import read_manifest
from ..scene.mirror import find_mirror_modifier
from ..scene.pieces import drop_stale_pieces
from ..scene.retarget_controls import is_replaceable, lip_edits, require_replaceable
from ..scene.retarget_pair import RetargetPair
from ..scene.retargeted_keys import copy_drivers, remove_unedited_keys, retargeted_names, write_retargeted_keys
from ..scene.review import record_faults
from ..scene.stand_in import stand_in
from ..scene.vrm import add_expressions, is_avatar
from .build_mouth import with_built_mouth
from .progress import Progress
from .retarget_base import RetargetOperator


class FLESHKEYS_OT_retarget(RetargetOperator):
    """Give the active head the shape keys of the selected one or, with no other selected, the 52 ARKit shapes"""

    bl_idname = "fleshkeys.retarget"
    bl_label = "Retarget"

    def run(self, face: bpy.types.Object) -> Task[str]:
        if not find_mirror_modifier(face):
            return (yield from self._retarget_whole(face))
        check_keyable(face)
        head = RetargetPair(face).target
        with stand_in(head) as copy:  # a key cannot move one side of a Mirror alone
            for obj in (copy, *copy.children):
                if obj.type == "MESH":
                    apply_mirror(obj)
            summary = yield from self._retarget_whole(copy)
        return f'Applied the Mirror on the copy "{copy.name}". {summary}'

    def _retarget_whole(self, face: bpy.types.Object) -> Task[str]:
        if face.fleshkeys.retarget.build_mouth:
            return (yield from with_built_mouth(self, face, self._retarget))
        return (yield from self._retarget(face))

    def _retarget(self, face: bpy.types.Object) -> Task[str]:
        pair = RetargetPair(face)
        settings = face.fleshkeys.retarget
        for part in pair.target.parts:
            check_keyable(part.object)
        request = pair.transfer_request("shapes")
        names = yield from self.fit_source(pair)
        kept = _names_to_keep(pair, names)
        edits = lip_edits(pair.target)
        for name in kept & edits.keys():
            require_replaceable(pair.target, name)
        kept -= edits.keys()
        request.arrays.update({f"lip_edits/{name}": offsets for name, offsets in edits.items()})
        wanted = [name for name in names if name not in kept]
        if not wanted:
            raise FleshKeysError(
                f'"{face.name}" already has every key of {pair.source_name}. Turn on Overwrite to replace them.'
            )
        results: list[np.ndarray] = []

        def on_result(result: Message) -> None:
            results.append(result.arrays["offsets"])
            self.progress.done += 1

        self.progress = Progress("Shape", len(wanted))
        request.fields["chosen"] = [names.index(name) for name in wanted]
        reply = yield from worker.call(request, on_result=on_result)

        shapes = dict(zip(wanted, results, strict=True))
        channels = [pair.source_shapes[name] for name in shapes if name in pair.source_shapes]  # not those of a set
        if pair.source:
            for channel in channels:
                shapes[channel.name] = shapes[channel.name] / pair.source.full_value(channel)
        still = [part for part in pair.target.parts[1:] if reply.arrays["still"][part.rows].all()]
        summary = f"Retargeted {len(shapes)} keys from {pair.source_name}"
        driven = not is_avatar(pair.target)  # the VRM add-on would export a driven key as one that moves nothing
        with unadjusted_keys(pair.target):
            remade = {name: shapes[name] for name in edits if name in shapes and is_replaceable(pair.target, name)}
            if "rest_delta" in reply.arrays and (settings.overwrite or is_replaceable(pair.target, REST_SHAPE)):
                remade[REST_SHAPE] = reply.arrays["rest_delta"]
                summary += f", with the new weight and sag in {REST_SHAPE}"
            write_retargeted_keys(pair.target, shapes, pair.source_shapes, settings.overwrite, still, driven)
            write_retargeted_keys(pair.target, remade, pair.source_shapes, overwrite=True, still=still, driven=driven)
            if settings.overwrite:
                for part in still:
                    remove_unedited_keys(part.object, shapes)
            _store_head_space(pair.target, reply.arrays["head_space"])
        record_faults(face, shapes, reply.fields["faults"])
        if pair.source and settings.drivers:
            driver_count = copy_drivers(face, pair.source, channels)
            summary += f", with {driver_count} drivers"
        summary += f", and kept {len(kept)} that were there." if kept else "."
        made, warnings = add_expressions(pair.target, reply.fields["expressions"], shapes if settings.overwrite else ())
        self.warnings += warnings
        if made:
            summary += f" Made {made} VRM expressions."
        if followed := reply.fields["followed"]:
            summary += f" Followed your own {', '.join(followed)}."
        if faults := reply.fields["faults"]:
            summary += f" Still wrong: {len(faults)}."
        self.warnings += drop_stale_pieces(face) + _part_warnings(pair, still) + cache_warnings(face)
        self.warnings += reply.fields["warnings"]  # last, as the status bar shows only the last
        return summary


def _store_head_space(head: Head, points: np.ndarray) -> None:
    """Have the objects with retargeted keys remember where their vertices (V, 3) lie, for the regions of a review."""
    for part in head.parts:
        if retargeted_names(part.object):
            store_head_space(part.object, points[part.stored_rows])
        else:
            clear_head_space(part.object)


def _names_to_keep(pair: RetargetPair, names: list[str]) -> set[str]:
    """Return the `names` whose keys stay as they are. Overwrite spares the basis, the correctives and the examples."""
    face = pair.target.face
    keys = face.data.shape_keys
    settings = face.fleshkeys.retarget
    if not keys:
        return set()
    if not settings.overwrite:
        return set(names) & set(keys.key_blocks.keys())
    protected = {keys.reference_key.name, *read_manifest(face).names}
    if settings.examples:
        protected.update(pair.sculpts)
    return set(names) & protected


def _part_warnings(pair: RetargetPair, still: list[Part]) -> list[str]:
    objects = [part.object for part in pair.target.parts if pair.target.shares_mesh(part) and part not in still]
    mirrored = [part.object for part in pair.target.parts if part.mirror and part not in still]
    warnings = [
        f'"{obj.name}" shares its mesh with another part, so it got no keys. Make it a single user and retarget again.'
        for obj in objects
    ]
    for obj in mirrored:
        warnings.append(f'"{obj.name}" has a Mirror, so its keys move both sides. Apply it, and retarget again.')
    return warnings
