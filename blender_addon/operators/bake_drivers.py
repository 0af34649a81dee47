"""Bake Drivers to Keyframes: glTF and FBX carry keyframes, but no drivers."""

import bpy
import numpy as np

from ..backend import Steps
from ..portable.errors import FleshKeysError
from ..scene.animation import driver_of
from ..scene.channels import Channel, read_channels
from ..scene.head import Head
from ..scene.keys import keyframe
from ..scene.ledger import our_keys
from ..scene.pose import uncorrected
from ..scene.recorded import keeping_time
from .job import Job, frame_range
from .progress import Progress


class FLESHKEYS_OT_bake_drivers(Job):
    """Key the driven correctives on every frame of the scene's range, so that they arrive in an exported file"""

    bl_idname = "fleshkeys.bake_drivers"
    bl_label = "Bake Drivers to Keyframes"

    def run(self, face: bpy.types.Object) -> Steps[str]:
        scene, head = bpy.context.scene, Head(face)
        driven = [Channel(p.object, key.name) for p in head.parts for key in our_keys(p.object) if driver_of(key)]
        if not driven:
            raise FleshKeysError(f'"{face.name}" has no driven correctives. Press Bake Correctives first.')
        frames = np.array(frame_range(scene))
        values = np.zeros((len(frames), len(driven)))
        self.progress = Progress("Frame", len(frames))
        with keeping_time(head, head.channels()), uncorrected(head):
            for row, frame in zip(values, frames.tolist(), strict=True):
                scene.frame_set(frame)
                row[:] = read_channels(driven)
                self.progress.done += 1
                yield False
        for part in head.parts:
            if curves := {c.name: values[:, i] for i, c in enumerate(driven) if c.owner == part.object}:
                keyframe(part.object, frames, curves)
        return f"Keyed {len(driven)} correctives on {len(frames)} frames."
