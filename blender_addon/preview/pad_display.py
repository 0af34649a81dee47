"""Shows flattened finger pads by writing to the colliders' evaluated meshes, as `display` does for the head."""

from contextlib import suppress

import bpy
import numpy as np

from ..protocol.messages import Message
from ..scene.arrays import positions
from ..scene.colliders import ColliderSurface, rigid_positions, split_offsets
from .display import draw_positions


class PadDisplay:
    """Call `restore` before the colliders are read, so that they are not flattened twice."""

    def __init__(self) -> None:
        self._offsets: dict[bpy.types.Object, np.ndarray] = {}  # (V, 3) in each collider's own space
        self._shown: dict[bpy.types.Object, tuple[np.ndarray, np.ndarray]] = {}  # what was written, and over what

    def take(self, surfaces: list[ColliderSurface], result: Message, correction: np.ndarray) -> None:
        """Take a result's pads. Those of the face's own hands are added to its `correction` (V, 3)."""
        self._offsets = {}
        for surface, offsets in split_offsets(surfaces, result):
            if surface.pose_rows is not None:
                correction[surface.pose_rows] += offsets
            elif offsets.any() and not surface.is_instance:
                self._offsets[surface.object] = surface.in_own_space(offsets)[1]

    def show(self, depsgraph: bpy.types.Depsgraph) -> None:
        self.restore(depsgraph)
        for obj, offsets in self._offsets.items():
            mesh = _evaluated_mesh(obj, depsgraph)
            if mesh and len(mesh.vertices) == len(offsets):
                written = (rigid_positions(mesh) + offsets).astype(np.float32)
                self._shown[obj] = written, positions(mesh)
                draw_positions(mesh, written)

    def restore(self, depsgraph: bpy.types.Depsgraph) -> None:
        """Put back the positions that Blender evaluated, where a mesh still has those from `show`."""
        for obj, (written, unmodified) in self._shown.items():
            with suppress(ReferenceError):  # the object was deleted
                mesh = _evaluated_mesh(obj, depsgraph)
                if mesh and np.array_equal(positions(mesh), written):
                    draw_positions(mesh, unmodified)
        self._shown = {}


def _evaluated_mesh(obj: bpy.types.Object, depsgraph: bpy.types.Depsgraph) -> bpy.types.Mesh | None:
    """Return the mesh that may be written: none that is the artist's, or that other objects may share."""
    evaluated = obj.evaluated_get(depsgraph)
    is_own = evaluated.is_evaluated and obj.visible_get() and obj.mode != "EDIT"
    return evaluated.data if is_own and (obj.data.users == 1 or obj.modifiers) else None
