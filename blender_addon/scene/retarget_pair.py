"""The source and the target of a retarget, by Blender's selected-to-active convention, and the requests for them."""

import bpy
import numpy as np

from ..protocol.errors import FleshKeysError
from ..protocol.messages import Message
from .arrays import key_count
from .channels import Channel
from .fit_overlay import moved_markers
from .head import Head, is_overlay, related_meshes
from .head_motion import rest_to_world
from .manifest import artist_keys
from .parameters import PART_MARGIN
from .pieces import chosen_roles
from .requests import painted_weights
from .retarget_controls import LIP_EDIT_SUFFIX, add_material
from .retargeted_keys import unedited_keys
from .target_hints import read_hints
from .vrm import followed_expressions

BUILT_IN = "the built-in head"
SHAPE_SETS = ("visemes", "vrm_presets")  # the settings that each add a set of shapes to the source


class RetargetPair:
    """The active object's head as the target, and a selected one as the source.

    source: None for the built-in head.
    source_shapes: the shapes to retarget, by name.
    sculpts: the target's shapes that the artist has made or edited, by name. They can serve as examples.
    """

    def __init__(self, face: bpy.types.Object) -> None:
        self.source, self.target = _find_heads(face)
        self.source_name = self.source.face.name if self.source else BUILT_IN
        self.source_shapes = _shapes_by_name(self.source) if self.source else {}
        if self.source and not self.source_shapes:
            raise FleshKeysError(
                f'"{self.source_name}" has no shape keys to retarget. Select a rigged face and then the target, '
                "or the target alone to use the built-in head."
            )
        unedited = unedited_keys(face)
        self.sculpts = {
            name: channel
            for name, channel in _shapes_by_name(self.target).items()
            if channel.owner != face or name not in unedited
        }

    def registration_request(self, with_choices: bool = True) -> Message:
        """Build the request to register the source to the target. The target's sculpts help to find its features."""
        shapes = _deltas(self.target, self.sculpts)
        if not self.target.face.fleshkeys.retarget.examples:  # there every shape would be an example
            shapes |= followed_expressions(self.target)
        fields: dict[str, object] = {"target_names": list(shapes)}
        fields["sets"] = [name for name in SHAPE_SETS if getattr(self.target.face.fleshkeys.retarget, name)]
        arrays = _rig_arrays("target", self.target, shapes)
        if self.source:
            fields["source_names"] = list(self.source_shapes)
            arrays |= self._source_arrays()
        arrays["markers"] = moved_markers(self.target.face, self.source_name)
        hints = self._hints(with_choices)
        return Message("pair", fields | hints.fields, arrays | hints.arrays)

    def pieces_request(self) -> Message:
        hints = self._hints(with_choices=True)
        return Message(
            "pieces", hints.fields | {"grouped": self.target.face.fleshkeys.retarget.group_pieces}, hints.arrays
        )

    def show_fit_request(self) -> Message:
        """Where the head is, and which way up the viewport shows it, are for a target on which no face is found."""
        bounds = self.target.bounds
        margin = PART_MARGIN * bounds.diagonal
        arrays = {"to_world": rest_to_world(self.target)[:3, :3]}
        arrays["bounds"] = np.array((bounds.low - margin, bounds.high + margin))
        return Message("show_fit", arrays=arrays)

    def source_markers_request(self) -> Message:
        return Message("source_markers", {"source_names": list(self.source_shapes)}, self._source_arrays())

    def transfer_request(self, kind: str) -> Message:
        """Build a request to transfer shapes or a performance, with the target's Retarget Options."""
        settings = self.target.face.fleshkeys.retarget
        arrays = {}
        if settings.lip_group:
            arrays["lip_contour"] = painted_weights(self.target, settings.lip_group, "Lip Contour")
        if settings.examples:
            arrays |= self._patch_weights(settings.patch_group)
        fields = {name: getattr(settings, name) for name in ("examples", "fast", "force", "overwrite")}
        request = Message(kind, fields, arrays)
        if settings.material:
            add_material(request, self.target)
        return request

    def _source_arrays(self) -> dict[str, np.ndarray]:
        return _rig_arrays("source", self.source, _deltas(self.source, self.source_shapes)) if self.source else {}

    def _hints(self, with_choices: bool) -> Message:
        fields, arrays = read_hints(self.target)
        if with_choices and (roles := chosen_roles(self.target)) is not None:
            arrays["hints/chosen_roles"] = roles
        return Message("hints", fields, arrays)

    def _patch_weights(self, patch_group: str) -> dict[str, np.ndarray]:
        """Return where (V,) each sculpt counts as an example: the patch group, times a group with the sculpt's name."""
        head = self.target
        if not self.sculpts:
            raise FleshKeysError(
                f'"{head.face.name}" has no shape keys of yours to learn from. Sculpt some, or turn Examples off.'
            )
        everywhere = np.ones(len(head.vertices))
        shared = painted_weights(head, patch_group, "Patch Weights") if patch_group else everywhere
        arrays = {}
        for name in self.sculpts:
            own = painted_weights(head, name, name) if name in head.face.vertex_groups else everywhere
            arrays[f"patch_weights/{name}"] = shared * own
        return arrays


def selected_sources(face: bpy.types.Object) -> list[bpy.types.Object]:
    """Return the other selected meshes, the likeliest source first: the one with most keys, and then the largest."""
    others = [obj for obj in bpy.context.view_layer.objects.selected if obj.type == "MESH" and obj != face]
    others = [obj for obj in others if not is_overlay(obj)]
    return sorted(others, key=lambda obj: (key_count(obj.data), obj.dimensions.length), reverse=True)


def _find_heads(face: bpy.types.Object) -> tuple[Head | None, Head]:
    """Return the source and the target. Where they overlap, each object becomes a part of only one."""
    with_likeness = not face.fleshkeys.retarget.examples  # an example may have been left on
    target = Head(face, with_likeness=with_likeness)
    candidates = [obj for obj in selected_sources(face) if not _is_small_part(obj, target)]
    if not candidates:
        return None, target
    source_face = candidates[0]
    source = Head(source_face, exclude=[face])
    shared = {part.object for part in source.parts} & {part.object for part in target.parts}
    if not shared:
        return source, target
    of_source = {obj for obj in shared if _belongs_to_source(obj, source_face, face)}
    source = Head(source_face, exclude=[face, *(shared - of_source)])
    return source, Head(face, exclude=of_source, with_likeness=with_likeness)


def _is_small_part(obj: bpy.types.Object, head: Head) -> bool:
    """Return whether an object is a part such as teeth or eyes. A rigged head placed inside has more keys."""
    return any(part.object == obj for part in head.parts) and len(artist_keys(obj)) <= len(artist_keys(head.face))


def _belongs_to_source(obj: bpy.types.Object, source: bpy.types.Object, target: bpy.types.Object) -> bool:
    """Assign an object that lies in both heads: by its parent, by its armature, or else by whether it has keys."""
    if obj in (source, target) or obj.parent in (source, target):
        return source in (obj, obj.parent)
    on_source = obj in related_meshes(source, selected=False)
    on_target = obj in related_meshes(target, selected=False)
    return on_source if on_source != on_target else bool(artist_keys(obj))


def _shapes_by_name(head: Head) -> dict[str, Channel]:
    """Return a head's shapes, except lip edits, and the unedited keys that a retarget put on its other parts."""
    unedited = {part.object: unedited_keys(part.object) for part in head.parts[1:]}
    shapes = [channel for channel in head.shapes if not channel.name.endswith(LIP_EDIT_SUFFIX)]
    return {channel.name: channel for channel in shapes if channel.name not in unedited.get(channel.owner, ())}


def _deltas(head: Head, channels: dict[str, Channel]) -> dict[str, np.ndarray]:
    return {name: head.delta(channel) for name, channel in channels.items()}


def _rig_arrays(role: str, head: Head, deltas: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    shapes = np.array(list(deltas.values()), np.float32)
    return {f"{role}/vertices": head.vertices, f"{role}/triangles": head.triangles, f"{role}/shapes": shapes}
