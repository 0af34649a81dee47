"""Joins the evaluated meshes of a head's colliders into the one triangle mesh that the backend takes."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import bpy
import numpy as np

from ..properties import FINGERS, SKULL_BONES
from ..protocol.errors import FleshKeysError
from ..protocol.messages import Message
from .arrays import corner_vertices, group_weights, key_blocks, positions, relative_matrix, transform_points, triangles
from .cache_nodes import PAD_ATTRIBUTE
from .channels import preserve_transform
from .collider_lists import all_colliders, listed_colliders
from .fingers import find_fingertips, find_hands
from .head import Head, is_overlay
from .modifiers import find_armature
from .overrides import Overrides
from .own_hands import own_hand_triangles

_NO_FINGERTIPS = np.zeros((0, len(FINGERS)), np.int32)


@dataclass(frozen=True, eq=False)
class _Topology:
    """Cached while a mesh deforms: Blender would triangulate it differently in each frame, which resets contact."""

    indices: np.ndarray  # of a collider, the vertex at each face corner; of the face's own hands, their rows in a pose
    triangles: np.ndarray  # (T, 3)
    fingertips: np.ndarray  # (H, 5) vertex indices, or -1


class ColliderSurface(NamedTuple):
    """One collider in one frame."""

    vertices: np.ndarray  # (V, 3) in the face's space
    triangles: np.ndarray
    fingertips: np.ndarray
    object: bpy.types.Object  # the collider; or the face, for its own hands
    to_face: np.ndarray  # (4, 4) from the space of its mesh
    is_instance: bool = False  # as opposed to the object's own evaluated mesh
    pose_rows: np.ndarray | None = None  # (V,) of the face's own hands

    def in_own_space(self, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the vertices (V, 3) and some offsets (V, 3) of them in the space of the collider's mesh."""
        to_mesh = np.linalg.inv(self.to_face)
        return transform_points(to_mesh, self.vertices), offsets @ to_mesh[:3, :3].T


def split_offsets(surfaces: list[ColliderSurface], result: Message) -> Iterator[tuple[ColliderSurface, np.ndarray]]:
    """Yield each surface of a frame with the offsets (V, 3) that flatten its finger pads, if the result has any."""
    offsets = result.arrays.get("collider_offsets")
    if offsets is not None:
        ends = np.cumsum([len(surface.vertices) for surface in surfaces])
        yield from zip(surfaces, np.split(offsets, ends[:-1]), strict=True)


def rigid_positions(mesh: bpy.types.Mesh) -> np.ndarray:
    """Return an evaluated collider's positions (V, 3) without the finger pads of any bake."""
    points = positions(mesh)
    attribute = mesh.attributes.get(PAD_ATTRIBUTE)
    if attribute is None or (attribute.domain, attribute.data_type) != ("POINT", "FLOAT_VECTOR"):
        return points
    offsets = np.empty_like(points)
    attribute.data.foreach_get("vector", offsets.ravel())
    return points - offsets


class ColliderReader:
    """Reads a head's colliders frame by frame. `prepared` is the worker's reply to the head's "prepare" request.

    surfaces: those of the frame that was last read.
    """

    def __init__(self, head: Head, prepared: Message) -> None:
        face = head.face
        head_objects = [part.object for part in head.parts] + [getattr(face.fleshkeys, name) for name in SKULL_BONES]
        self.objects = [obj for obj in all_colliders(face) if obj not in head_objects and not is_overlay(obj)]
        self.surfaces: list[ColliderSurface] = []
        self._head = head
        self._face = face
        self._own_hands = _own_hands_topology(head, prepared) if face.fleshkeys.touch.own_hands else None
        self._topologies: dict[Hashable, _Topology] = {}
        self._used: set[bpy.types.Object] = set()

    def read(self, pose: np.ndarray) -> dict[str, np.ndarray]:
        """Return the collider arrays of a frame request, in the face's space. Empty if there is no collider.

        The face's own hands come from `pose` (V, 3), which is free of our cache, keys and preview.
        """
        surfaces = list(self._surfaces(bpy.context.evaluated_depsgraph_get()))
        if hands := self._own_hands:
            mesh = pose[hands.indices], hands.triangles, hands.fingertips
            surfaces.append(ColliderSurface(*mesh, self._face, np.eye(4), pose_rows=hands.indices))
        self.surfaces = surfaces
        if not surfaces:
            return {}
        vertices, joined_triangles, fingertips = _join(surfaces)
        arrays = {"collider/vertices": vertices, "collider/triangles": joined_triangles}
        # With no array the backend finds fingertips from the shape. An empty array turns pinching off.
        if len(fingertips) or not self._face.fleshkeys.touch.pinch:
            arrays["collider/fingertips"] = fingertips
        return arrays

    @property
    def warnings(self) -> list[str]:
        """A warning for each listed object that gave no triangles in any frame read so far."""
        return [
            f'The collider "{obj.name}" is deleted, hidden or has no faces, so it was left out.'
            for obj in listed_colliders(self._face)
            if obj not in self._used
        ]

    def preserve_poses(self, overrides: Overrides) -> None:
        """Make `overrides` restore the poses of the colliders, their armatures and their parents, keyed or not."""
        armatures = [find_armature(obj) for obj in self.objects]
        with_ancestors = set()
        for obj in [*self.objects, *armatures]:
            while obj:
                with_ancestors.add(obj)
                obj = obj.parent
        for obj in with_ancestors:
            preserve_transform(obj, overrides)
            for bone in obj.pose.bones if obj.pose else ():
                preserve_transform(bone, overrides)
            for key in key_blocks(obj):
                overrides.preserve(key, "value")

    def _surfaces(self, depsgraph: bpy.types.Depsgraph) -> Iterator[ColliderSurface]:
        world_to_face = np.linalg.inv(self._head.to_world)
        for collider, cache_key, evaluated, to_world in self._evaluated_meshes(depsgraph):
            to_face = world_to_face @ np.array(to_world)
            determinant = np.linalg.det(to_face)
            if not len(evaluated.data.polygons) or determinant == 0:
                continue
            points = rigid_positions(evaluated.data)
            if not (np.isfinite(points).all() and np.isfinite(to_face).all()):
                raise FleshKeysError(
                    f'The collider "{collider.name}" has NaN positions at frame {depsgraph.scene.frame_current}. '
                    "Check its modifiers, drivers and bones."
                )
            topology = self._topology(cache_key, evaluated, points)
            self._used.add(collider)
            outward = topology.triangles if determinant > 0 else topology.triangles[:, ::-1]  # a mirror flips winding
            vertices = transform_points(to_face, points)
            is_instance = cache_key != collider.session_uid
            yield ColliderSurface(vertices, outward, topology.fingertips, collider, to_face, is_instance)

    def _evaluated_meshes(
        self, depsgraph: bpy.types.Depsgraph
    ) -> Iterator[tuple[bpy.types.Object, Hashable, bpy.types.Object, np.ndarray]]:
        """Yield (collider, cache key, evaluated object, world matrix) for each mesh and each instance of one.

        Blender evaluates a curve or a text to an instance of a mesh.
        """
        instancers = set()
        for obj in self.objects:
            if not obj.visible_get():
                continue
            evaluated = obj.evaluated_get(depsgraph)
            if obj.type == "MESH":
                yield obj, obj.session_uid, evaluated, evaluated.matrix_world
            has_geometry_nodes = any(modifier.type == "NODES" for modifier in obj.modifiers)
            if obj.type != "MESH" or obj.is_instancer or has_geometry_nodes:
                instancers.add(obj)
        if not instancers:
            return
        for instance in depsgraph.object_instances:
            if instance.is_instance and instance.object.type == "MESH" and instance.parent.original in instancers:
                obj = instance.parent.original
                yield obj, (obj.session_uid, *instance.persistent_id), instance.object, instance.matrix_world

    def _topology(self, cache_key: Hashable, evaluated: bpy.types.Object, points: np.ndarray) -> _Topology:
        """Return the cached topology of an evaluated mesh, or read it again if its faces have changed."""
        corners = corner_vertices(evaluated.data)
        cached = self._topologies.get(cache_key)
        if cached and np.array_equal(cached.indices, corners) and cached.fingertips.max(initial=0) < len(points):
            return cached
        topology = _Topology(corners, triangles(evaluated.data), self._fingertips(evaluated, points))
        self._topologies[cache_key] = topology
        return topology

    def _fingertips(self, evaluated: bpy.types.Object, points: np.ndarray) -> np.ndarray:
        obj = evaluated.original
        hands = find_hands(self._face, obj) if self._face.fleshkeys.touch.pinch else []
        if not hands:
            return _NO_FINGERTIPS
        armature = find_armature(obj)

        def posed_joint(name: str) -> np.ndarray | None:
            bone = armature.pose.bones.get(name) if armature else None
            return transform_points(relative_matrix(armature, obj), np.array(bone.head)) if bone else None

        return find_fingertips(hands, points, group_weights(evaluated), posed_joint)


def _join(surfaces: list[ColliderSurface]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Concatenate the vertices, triangles and fingertips of surfaces, and offset their vertex indices."""
    all_triangles = []
    all_fingertips = []
    offset = 0
    for surface in surfaces:
        all_triangles.append(surface.triangles + offset)
        all_fingertips.append(np.where(surface.fingertips < 0, surface.fingertips, surface.fingertips + offset))
        offset += len(surface.vertices)
    vertices = np.concatenate([surface.vertices for surface in surfaces], dtype=np.float32)
    return vertices, np.concatenate(all_triangles), np.concatenate(all_fingertips)


def _own_hands_topology(head: Head, prepared: Message) -> _Topology:
    """Extract the hands and forearms of the face's own mesh, as a submesh."""
    hand_triangles = own_hand_triangles(head, prepared.arrays["landmark/mouth"], prepared.fields["millimetre"])
    rows, renumbered = np.unique(hand_triangles, return_inverse=True)

    def rest_joint(name: str) -> np.ndarray | None:
        bone = head.armature.data.bones.get(name) if head.armature else None
        return transform_points(head.armature_to_face, np.array(bone.head_local)) if bone else None

    hands = find_hands(head.face, head.face) if head.face.fleshkeys.touch.pinch else []
    groups = {name: weights[rows] for name, weights in head.parts[0].groups.items()}
    fingertips = find_fingertips(hands, head.vertices[rows], groups, rest_joint)
    return _Topology(rows, renumbered.reshape(-1, 3).astype(np.int32), fingertips)
