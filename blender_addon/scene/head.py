"""Joins a face object with its teeth, eyes and lashes into the one rest mesh and rig that the backend works on."""

from collections.abc import Container
from dataclasses import dataclass
from functools import cached_property

import bpy
import numpy as np

from ..inference.affine import invert_affine
from ..properties import SKULL_BONES
from ..protocol.errors import FleshKeysError
from ..protocol.limits import check_rig_size
from . import parameters
from .anatomy_overlay import anatomy_role
from .arrays import (
    component_labels,
    coordinates,
    group_weights,
    has_invertible_transform,
    key_count,
    relative_matrix,
    rest_coordinates,
    stretch_matrix,
    transform_points,
    triangles,
)
from .channels import BONE_TRANSFORMS, Channel, bone_full_value
from .collider_lists import all_colliders, listed_colliders
from .fit_overlay import is_fit_object
from .likeness import likeness_keys
from .manifest import artist_keys
from .mirror import Mirror
from .modifiers import find_armature, is_bound_to, unmasked_vertices
from .overrides import Overrides
from .piece_overlay import is_piece_overlay
from .skeleton import AABB, FaceBone, find_face_bones, find_head_bone, skin_weights

_MIN_ANCHOR_ASPECT = 0.05  # height over base


@dataclass(frozen=True, eq=False)
class Part:
    """One object of a head. With a `mirror`, the vertices that its mesh stores are followed by their images."""

    object: bpy.types.Object
    start: int  # of its vertices among the head's
    to_face: np.ndarray  # (4, 4) from its space to the face's, at rest
    mirror: Mirror | None

    @cached_property
    def stored_count(self) -> int:
        return len(self.object.data.vertices)

    @cached_property
    def vertex_count(self) -> int:
        return self.stored_count + (int(np.count_nonzero(~self.mirror.on_seam)) if self.mirror else 0)

    @property
    def evaluated_count(self) -> int:
        """How many vertices the object shows while its pose is read."""
        return self.stored_count * (2 if self.mirror else 1)

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + self.vertex_count)

    @property
    def stored_rows(self) -> slice:
        return slice(self.start, self.start + self.stored_count)

    @cached_property
    def groups(self) -> dict[str, np.ndarray]:
        """The weights (V,) of each vertex group, by name."""
        groups = group_weights(self.object)
        return self.mirror.whole_groups(groups) if self.mirror else groups

    def rest(self) -> np.ndarray:
        """Return the positions (V, 3) of the basis, in the face's space."""
        points = _checked_rest(self.object)
        return transform_points(self.to_face, self.mirror.whole_points(points) if self.mirror else points)

    def triangles(self) -> np.ndarray:
        """Return the triangles (T, 3), by the part's own vertices, without the loose pieces that a Mask hides."""
        corners = triangles(self.object.data)
        corners = self.mirror.whole_triangles(corners) if self.mirror else corners
        if any(modifier.type == "MASK" for modifier in self.object.modifiers):
            is_shown = unmasked_vertices(self.object, self.groups, self.vertex_count)[corners].all(axis=1)
            piece = component_labels(self.rest(), corners)
            corners = corners[np.isin(piece, piece[is_shown])] if is_shown.any() else corners
        return corners

    def key_delta(self, key: bpy.types.ShapeKey) -> np.ndarray:
        """Return a shape key's delta (V, 3) at value 1, in the face's space, with its relative key and vertex group."""
        offsets = coordinates(key.points) - coordinates(key.relative_key.points)
        if key.vertex_group in self.groups:
            offsets *= self.groups[key.vertex_group][: len(offsets), None]
        offsets = self.mirror.whole_vectors(offsets) if self.mirror else offsets
        return (offsets @ self.to_face[:3, :3].T).astype(np.float32)

    def local_offsets(self, offsets: np.ndarray) -> np.ndarray:
        """Return the offsets of a shape key of this part that come nearest to the head's offsets (V, 3)."""
        local = offsets[self.rows] @ invert_affine(self.to_face[:3, :3]).T
        return self.mirror.stored_vectors(local) if self.mirror else local

    def from_evaluated(self, points: np.ndarray) -> np.ndarray:
        """Return the part's vertices (V, 3), given those that the object shows while its pose is read."""
        return self.mirror.merge(*np.split(points, 2)) if self.mirror else points

    def to_evaluated(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `from_evaluated`."""
        return np.concatenate([values[: self.stored_count], values[self.mirror.image_rows]]) if self.mirror else values


class Head:
    """The head at rest. Objects in `exclude` do not become parts, and hidden ones only `with_hidden`.

    "The face's space" is that of the face object with any non-uniform scale applied: the head has the form that shows.

    parts: the face first, then the meshes that lie in it.
    vertices, triangles: (V, 3) and (T, 3) of all parts, concatenated. The likeness keys are applied.
    likeness: the value of each of those keys, which are no channels. With `with_likeness` off there are none.
    bounds: the AABB of the head alone, where the face object is a whole body.
    skull: the vertices and triangles of the cranium and the mandible, where the artist supplies them.
    """

    def __init__(
        self,
        face: bpy.types.Object,
        exclude: Container[bpy.types.Object] = (),
        *,
        with_hidden: bool = False,
        with_likeness: bool = True,
    ) -> None:
        _check_face(face)
        self.face = face
        self.armature: bpy.types.Object = find_armature(face)  # or None
        self.likeness: dict[Channel, float] = {}
        self._with_likeness = with_likeness
        self._anchors: dict[Part, np.ndarray] = {}
        with Overrides() as overrides:
            if self.armature:
                overrides.set(self.armature.data, "pose_position", "REST")
            bpy.context.view_layer.update()
            self.stretch = stretch_matrix(face)
            self.parts = [Part(face, 0, self.stretch, Mirror.of(face))]
            rests = [self._resting(self.parts[0])]
            self.head_bone, self._head_weights = self._find_head_bone()
            in_head = self._head_weights > parameters.MAJORITY_WEIGHT
            self.bounds = AABB.from_points(rests[0][in_head] if in_head.any() else rests[0])
            self._join_parts(exclude, with_hidden)
            self.armature_to_face = self.matrix_from(self.armature or face)
            self.skull = _supplied_skull(self)
        bpy.context.view_layer.update()
        self.vertices = np.concatenate([*rests, *map(self._resting, self.parts[1:])])
        self.triangles = np.concatenate([part.triangles() + part.start for part in self.parts])

    def matrix_from(self, obj: bpy.types.Object) -> np.ndarray:
        """Return the matrix (4, 4) from an object's space to the face's, in the current frame."""
        return self.stretch @ relative_matrix(obj, self.face)

    @property
    def to_world(self) -> np.ndarray:
        """The matrix (4, 4) from the face's space to the world, in the current frame."""
        return np.array(self.face.matrix_world) @ invert_affine(self.stretch)

    def has_other_likeness(self) -> bool:
        """Return whether the artist has changed a likeness key since the head was read."""
        for channel, value in self.likeness.items():
            if all((key.name, key.value) != (channel.name, value) for key in artist_keys(channel.owner)):
                return True
        return False

    def _likeness_keys(self, obj: bpy.types.Object) -> list[bpy.types.ShapeKey]:
        """A part's key goes with the face's key of the same name, if there is one."""
        if not self._with_likeness:
            return []
        if obj == self.face:
            return likeness_keys(obj, obj)
        on_face = {key.name for key in artist_keys(self.face)}
        shared = [key for key in artist_keys(obj) if Channel(self.face, key.name) in self.likeness and not key.mute]
        has_own = any(key.value and key.name not in on_face for key in artist_keys(obj))
        own = likeness_keys(obj, self.face) if has_own else []
        return shared + [key for key in own if key.name not in on_face]

    def _resting(self, part: Part) -> np.ndarray:
        """Note a part's likeness keys, and return its positions (V, 3) with them applied."""
        points = part.rest()
        for key in self._likeness_keys(part.object):
            self.likeness[Channel(part.object, key.name)] = key.value
            points = points + key.value * part.key_delta(key)
        return points

    def _find_head_bone(self) -> tuple[str | None, np.ndarray]:
        """Return the head bone's name, and the weight (V,) that it and its children have on the face object."""
        part = self.parts[0]
        head_weights = np.zeros(part.vertex_count)
        if not self.armature:
            return None, head_weights
        min_offset = parameters.KEYED_MIN_OFFSET * AABB.from_points(part.rest()).diagonal
        keys_per_vertex = np.zeros(part.vertex_count)
        for key in self._expression_keys(part):
            is_moved = np.abs(part.key_delta(key)) > min_offset
            keys_per_vertex += is_moved @ np.ones(3, bool)  # `any(axis=1)`, but faster
        weights = skin_weights(self.face, self.armature, part.groups)
        name = find_head_bone(self.armature, weights, keys_per_vertex, self.face.fleshkeys.head_bone)
        if name:
            head_bone = self.armature.data.bones[name]
            for bone in (head_bone, *head_bone.children_recursive):
                if bone.name in weights:
                    head_weights += weights[bone.name]
        return name, head_weights

    def _expression_keys(self, part: Part) -> list[bpy.types.ShapeKey]:
        return [key for key in artist_keys(part.object) if Channel(part.object, key.name) not in self.likeness]

    def _join_parts(self, exclude: Container[bpy.types.Object], with_hidden: bool) -> None:
        """Add as a part each related mesh that lies in the head, is smaller than it, and does not follow it already."""
        face = self.face
        skull = [getattr(face.fleshkeys, name) for name in SKULL_BONES]
        attached = related_meshes(face, selected=False)
        colliders = listed_colliders(face) + [obj for obj in all_colliders(face) if obj not in attached]
        for obj in related_meshes(face)[1:]:
            if not (obj.data.polygons and (with_hidden or obj.visible_get()) and has_invertible_transform(obj)):
                continue
            if obj in skull or obj in colliders or obj in exclude or obj.data == face.data or is_bound_to(obj, face):
                continue
            if _is_on_other_rig(obj, self.armature):
                continue
            to_face = self.matrix_from(obj)
            points = rest_coordinates(obj.data)
            for key in self._likeness_keys(obj):
                points = points + key.value * (coordinates(key.points) - coordinates(key.relative_key.points))
            points = transform_points(to_face, points)
            if self.bounds.contains(points, parameters.PART_MARGIN).mean() < parameters.PART_MIN_FRACTION_INSIDE:
                continue
            if AABB.from_points(points).diagonal <= parameters.PART_MAX_SIZE * self.bounds.diagonal:
                self.parts.append(Part(obj, self.parts[-1].rows.stop, to_face, Mirror.of(obj)))

    def anchors(self, part: Part) -> np.ndarray:
        """Return three of a part's stored vertices (3,) that lie far apart, and move with the skull if any do."""
        if part not in self._anchors:
            count = part.stored_count
            motion = np.zeros(count)
            for key in artist_keys(part.object):
                motion += np.linalg.norm(part.key_delta(key)[:count], axis=1) / self.bounds.diagonal
            motion += sum(bone.weights[part.stored_rows] for bone in self.bones)
            if part is self.parts[0]:
                motion += 1 - self._head_weights[:count]
            candidates = np.unique(triangles(part.object.data))
            inside = self.bounds.contains(self.vertices[part.stored_rows][candidates], parameters.PART_MARGIN)
            candidates = candidates[inside] if inside.any() else candidates
            stillest = motion[candidates] <= np.quantile(motion[candidates], parameters.ANCHOR_QUANTILE) + 1e-6
            self._anchors[part] = _widest_triangle(self.vertices[part.stored_rows], candidates[stillest], candidates)
        return self._anchors[part]

    @cached_property
    def bones(self) -> list[FaceBone]:
        """The bones that deform only the face, such as those of the jaw, lids and eyes."""
        if not self.armature:
            return []
        weights: dict[str, np.ndarray] = {}
        for part in self.parts:
            for name, part_weights in skin_weights(part.object, self.armature, part.groups).items():
                if name not in weights:
                    weights[name] = np.zeros(len(self.vertices), np.float32)
                weights[name][part.rows] = part_weights
        inside = self.bounds.contains(self.vertices, parameters.FACE_BONE_MARGIN)
        return find_face_bones(self.armature, self.armature_to_face, weights, self.head_bone, inside)

    @cached_property
    def shapes(self) -> dict[Channel, list[tuple[Part, bpy.types.ShapeKey]]]:
        """The artist's unmuted shape keys. Keys of several parts with matching names share the first one's channel."""
        shapes: dict[Channel, list[tuple[Part, bpy.types.ShapeKey]]] = {}
        for part in self.parts:
            for key in self._expression_keys(part):
                if key.mute:
                    continue
                matches = [
                    other for other in shapes if other.owner != part.object and _names_match(key.name, other.name)
                ]
                channel = max(matches, key=lambda match: len(match.name), default=Channel(part.object, key.name))
                shapes.setdefault(channel, []).append((part, key))
        return shapes

    def shares_mesh(self, part: Part) -> bool:
        """Return whether another part uses the same mesh datablock, as a left and a right eye may."""
        return any(other is not part and other.object.data == part.object.data for other in self.parts)

    def moved_parts(self, offsets: np.ndarray) -> list[Part]:
        """Return the parts that offsets (V, 3) move by more than a negligible distance."""
        threshold = parameters.NEGLIGIBLE_OFFSET * self.bounds.diagonal
        return [part for part in self.parts if np.abs(offsets[part.rows]).max() > threshold]

    def keyed_parts(self, offsets: np.ndarray) -> list[Part]:
        """Return the parts that get a shape key for offsets (V, 3): the face, and moved parts with their own mesh."""
        moved = [part for part in self.moved_parts(offsets) if not self.shares_mesh(part)]
        return list(dict.fromkeys([self.parts[0], *moved]))

    def channels(self) -> list[Channel]:
        """Return every channel that poses the face: the shape keys, then six for each face bone."""
        bones = [Channel(self.armature, bone.name, kind) for bone in self.bones for kind in BONE_TRANSFORMS]
        return [*self.shapes, *bones]

    def full_value(self, channel: Channel) -> float:
        """Return the value at which a channel is fully on. For a shape key it is 1, unless its slider stops short."""
        if channel.transform:
            armature_scale = float(np.linalg.norm(self.armature_to_face[:3, 0]))
            return bone_full_value(channel.transform, self.bounds.diagonal / armature_scale)
        key = channel.key
        return float(min(key.slider_max, 1.0) if key.slider_max > 0 else max(key.slider_min, -1.0))

    def delta(self, channel: Channel) -> np.ndarray:
        """Return the displacement (V, 3) from rest when one channel is fully on."""
        if channel.transform:
            bone = next(bone for bone in self.bones if bone.name == channel.name)
            axis = "XYZ".index(channel.transform[-1])
            if channel.transform.startswith("ROT"):
                return bone.rotation_delta(self.vertices, axis, self.full_value(channel))
            return bone.translation_delta(self.vertices, axis, self.full_value(channel))
        delta = np.zeros(self.vertices.shape, np.float32)
        for part, key in self.shapes[channel]:
            delta[part.rows] += self.full_value(channel) * part.key_delta(key)
            if not np.isfinite(delta[part.rows]).all():
                raise FleshKeysError(
                    f'The shape key "{key.name}" of "{part.object.name}" has NaN positions. Repair, mute or delete it.'
                )
        return delta


def related_meshes(face: bpy.types.Object, selected: bool = True) -> list[bpy.types.Object]:
    """Return the face, then by name its children, its siblings, the meshes on its armature and the selected ones."""
    armature = find_armature(face)
    parents = [face, face.parent] if face.parent else [face]
    others = []
    for obj in bpy.context.view_layer.objects:
        if not obj or obj.type != "MESH" or obj == face or is_overlay(obj):  # None: removed since the last update
            continue
        if (selected and obj.select_get()) or obj.parent in parents or (armature and find_armature(obj) == armature):
            others.append(obj)
    return [face, *sorted(others, key=lambda obj: obj.name)]


def is_overlay(obj: bpy.types.Object) -> bool:
    """Return whether an object was added by Show Anatomy, Show Fit or Show Piece, and so is no part of any head."""
    return bool(anatomy_role(obj)) or is_fit_object(obj) or is_piece_overlay(obj)


def _is_on_other_rig(obj: bpy.types.Object, armature: bpy.types.Object | None) -> bool:
    """Two characters may stand in one place at rest. A face rig that hangs from the body's is no other character."""
    other = find_armature(obj)
    if not (other and armature) or other == armature:
        return False
    return other not in armature.children_recursive and armature not in other.children_recursive


def _check_face(face: bpy.types.Object) -> None:
    """Raise FleshKeysError for an object that is empty, scaled to 0, hidden or too large."""
    mesh = face.data
    if not mesh.polygons:
        raise FleshKeysError(f'"{face.name}" has no faces. Select the mesh of a head.')
    if not has_invertible_transform(face):
        raise FleshKeysError(f'"{face.name}" is scaled to nothing. Give it a scale other than 0 on every axis.')
    if not face.visible_get():
        raise FleshKeysError(f'"{face.name}" is hidden, so Blender may not pose it. Show it in the viewport.')
    triangle_count = len(mesh.loops) - 2 * len(mesh.polygons)
    shape_count = max(key_count(mesh) - 1, 0)
    check_rig_size(len(mesh.vertices), triangle_count, shape_count)


def _names_match(name: str, channel_name: str) -> bool:
    """Return whether two objects' keys are one shape, as `teeth.t_MouthOpen` and `face.MouthOpen` are."""

    def stem(text: str) -> str:
        after_dot = text.partition(".")[2]
        is_prefixed = len(after_dot) > len("001")  # not Blender's ".001", nor a side such as ".L"
        return (after_dot if is_prefixed else text).casefold()

    return stem(name) == stem(channel_name) or stem(name).endswith(f"_{stem(channel_name)}")


def _checked_rest(obj: bpy.types.Object) -> np.ndarray:
    points = rest_coordinates(obj.data)
    if not np.isfinite(points).all():
        raise FleshKeysError(f'"{obj.name}" has vertices at NaN positions. Repair or delete them in Edit Mode.')
    return points


def _widest_triangle(points: np.ndarray, preferred: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the indices (3,) of a large triangle among points (V, 3): of the `preferred`, unless those are in line."""
    for indices in preferred, others:
        chosen = points[indices]
        first = np.linalg.norm(chosen - chosen.mean(axis=0), axis=1).argmax()
        second = np.linalg.norm(chosen - chosen[first], axis=1).argmax()
        side = chosen[second] - chosen[first]
        areas = np.linalg.norm(np.cross(side, chosen - chosen[first]), axis=1)
        if areas.max() > _MIN_ANCHOR_ASPECT * side @ side:
            break
    return indices[[first, second, areas.argmax()]]


def _supplied_skull(head: Head) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Read the vertices, in the face's space, and the triangles of each skull bone that the artist has chosen."""
    skull = {}
    for name in SKULL_BONES:
        obj = getattr(head.face.fleshkeys, name)
        if not obj:
            continue
        if obj.type != "MESH" or not obj.data.polygons:
            raise FleshKeysError(
                f'"{obj.name}" has no faces, so it cannot be a bone. Choose a mesh, or clear the field.'
            )
        skull[name] = transform_points(head.matrix_from(obj), _checked_rest(obj)), triangles(obj.data)
    return skull
