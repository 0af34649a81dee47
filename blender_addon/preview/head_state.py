"""The previewed head's pose and correction. It refers to Blender's data, so it must not outlive an undo or a load."""

import operator
import zlib
from collections.abc import Hashable
from contextlib import suppress

import bpy
import numpy as np

from ..inference.weight_estimation import LiveCorrector
from ..properties import FINGERS, SKULL_BONES, model_path, read_settings
from ..protocol.errors import FleshKeysError
from ..protocol.messages import Message
from ..protocol.settings import CONTROLS
from ..redraw import viewport_areas
from ..scene.anatomy_overlay import moved_landmarks
from ..scene.arrays import has_invertible_transform, key_blocks, positions, transform_points
from ..scene.collider_lists import all_colliders
from ..scene.colliders import ColliderReader
from ..scene.head import Head, related_meshes
from ..scene.pose import join_poses
from ..scene.puppet import puppet_model
from ..scene.requests import frame_request, scene_time
from .display import Display
from .pad_display import PadDisplay


class HeadState:
    """Builds frame requests, and shows the latest correction on top of the head's current pose."""

    def __init__(self, head: Head) -> None:
        self.head = head
        self.colliders: ColliderReader | None = None  # set once the worker has prepared the head
        self.correction: np.ndarray | None = None  # (V, 3) offsets from the pose, in the face's space
        self.corrector: LiveCorrector | None = None  # if set, it computes the correction here, without the worker
        self.pads = PadDisplay()
        self._displays = {part: Display(part.object, part.mirror) for part in head.parts}
        self._unshared_parts = [part for part in head.parts if not head.shares_mesh(part)]
        self._part_in_face_space = head.parts[0] if np.array_equal(head.stretch, np.eye(4)) else None
        self._pose = head.vertices
        self._part_poses: list[np.ndarray] | None = None

    @property
    def is_ready(self) -> bool:
        return bool(self.colliders or self.corrector)

    def update_pose(self, depsgraph: bpy.types.Depsgraph) -> bool:
        """Read the current pose. Return whether to `show` again, since Blender's evaluation overwrites what shows."""
        part_poses = [display.pose(depsgraph) for display in self._displays.values()]
        is_unchanged = self._part_poses is not None and all(map(operator.is_, part_poses, self._part_poses))
        if self.corrector and self.correction is not None and is_unchanged:
            return False
        self._pose = join_poses(self.head, part_poses)
        self._part_poses = part_poses
        if self.corrector:
            to_world = self.head.to_world
            self.correction = self.corrector.correction(self._pose, to_world, scene_time())
        return True

    def build_request(self) -> Message:
        """Build a "preview" request from the pose that was last read, and the colliders."""
        assert self.colliders
        face = self.head.face
        if not has_invertible_transform(face):
            raise FleshKeysError(f'"{face.name}" is scaled to nothing. Give it a scale other than 0.')
        self.pads.restore(bpy.context.evaluated_depsgraph_get())
        request = frame_request("preview", self.head, self._pose, **self.colliders.read(self._pose))
        request.fields["hand_model"] = model_path(face.fleshkeys.hand_network)
        return request

    def show(self, depsgraph: bpy.types.Depsgraph) -> None:
        """Draw the pose plus the correction. Parts that share a mesh are skipped: they may share an evaluated one."""
        if self.correction is None:
            return
        corrected = self._pose + self.correction
        for part in self._unshared_parts:
            points = corrected[part.rows]
            if part is not self._part_in_face_space:
                if not has_invertible_transform(part.object):
                    continue
                points = transform_points(np.linalg.inv(self.head.matrix_from(part.object)), points)
            self._displays[part].show(points, depsgraph)
        self.pads.show(depsgraph)

    def invalidate_shadows(self) -> None:
        """Make Blender evaluate the face again, or EEVEE keeps its old shadows. Call it before `show` or `restore`."""
        if any(area.spaces[0].shading.type in ("MATERIAL", "RENDERED") for area in viewport_areas()):
            with suppress(ReferenceError):
                self.head.face.update_tag(refresh={"DATA"})
            bpy.context.evaluated_depsgraph_get()

    def restore(self, depsgraph: bpy.types.Depsgraph) -> None:
        """Take the correction off every part."""
        self._part_poses = None
        self.pads.restore(depsgraph)
        for display in self._displays.values():
            with suppress(ReferenceError):  # the object was deleted, and its evaluated mesh with it
                display.restore(depsgraph)


def setup_fingerprint(face: bpy.types.Object) -> Hashable:
    """Summarise, cheaply, all that preparing a head depends on. When it changes, the head is prepared again."""
    settings = face.fleshkeys
    touch = settings.touch
    colliders = all_colliders(face)
    return (
        read_settings(face),
        tuple(getattr(settings, f"{name}_group") for name, control in CONTROLS.items() if control.paintable),
        tuple(_session_uid(getattr(settings, name)) for name in SKULL_BONES),
        (settings.head_bone, settings.likeness, settings.corrector.model, puppet_model(face)),
        tuple((name, point.tobytes()) for name, point in moved_landmarks(face).items()),
        (touch.own_hands, touch.pinch, tuple(_session_uid(item.object) for item in touch.colliders)),
        tuple((_session_uid(hand.object), *(getattr(hand, finger) for finger in FINGERS)) for hand in touch.hands),
        tuple((obj.session_uid, obj.mode, len(obj.vertex_groups), len(obj.modifiers)) for obj in colliders),
        tuple(_mesh_fingerprint(obj) for obj in related_meshes(face, selected=False)),
        zlib.crc32(positions(face.data).tobytes()),
    )


def _session_uid(obj: bpy.types.Object | None) -> int | None:
    return obj.session_uid if obj else None


def _mesh_fingerprint(obj: bpy.types.Object) -> Hashable:
    mesh = obj.data
    return (
        (obj.session_uid, obj.visible_get(), mesh.session_uid, len(mesh.vertices), len(mesh.loops)),
        tuple((key.name, key.mute, key.vertex_group) for key in key_blocks(obj)),
        tuple((modifier.type, modifier.show_viewport) for modifier in obj.modifiers),
        tuple(obj.vertex_groups.keys()),
    )
