"""Learn Muscles: a model of what drives this mesh's flesh, in a new file in the cache folder."""

from collections.abc import Iterator

import bpy

from ..client.worker import Task
from ..job_properties import job_properties
from ..protocol.messages import Message
from ..scene.head import Head
from ..scene.pose import read_pose, without_corrections
from ..scene.timeline import preserve_frame_and_pose
from .job import frame_range
from .pose_source import SOURCES, PoseSourceOperator, evaluate_poses, source_properties
from .training import TrainingOperator, as_weights, run_training, with_progress

_FRAMES = ("FRAMES", "Frame Range", "The mesh as the scene's frames deform it, by any means. It needs no shape keys")
MAX_FRAMES = 1000  # of the frame range, which is thinned to these
MAX_BONE_POSES = 400  # each has Blender pose the rig


class FLESHKEYS_OT_learn_muscles(TrainingOperator, PoseSourceOperator):
    """Learn what drives this flesh from its poses, for a puppet that stays physical. If cancelled, it resumes"""

    bl_idname = "fleshkeys.learn_muscles"
    bl_label = "Learn Muscles"
    poses = 2000

    __annotations__ = {
        **source_properties((*SOURCES, _FRAMES)),
        **job_properties("learn", "decoder", "steps", "latent_size", "body"),
    }

    def run(self, face: bpy.types.Object) -> Task[str]:
        head = Head(face)
        if self.source == "FRAMES" or not head.channels():
            summary = yield from self._learn_from_frames(head)
        else:
            summary = yield from self._learn_from_poses(head)
        face.fleshkeys.puppet.use = True
        return summary

    def _learn_from_frames(self, head: Head) -> Task[str]:
        scene = bpy.context.scene
        numbers = frame_range(scene)
        numbers = numbers[:: len(numbers) // MAX_FRAMES + 1]

        def frames() -> Iterator[Message]:
            for number in numbers:
                scene.frame_set(number)
                yield Message("frame", {}, {"pose": read_pose(head)})

        inputs = Message("inputs", {"shaped": bool(head.shapes)})
        with preserve_frame_and_pose(head, head.channels()), without_corrections(head):
            return (yield from run_training(self, "learn", head, inputs, with_progress(self, frames(), len(numbers))))

    def _learn_from_poses(self, head: Head) -> Task[str]:
        channels, rows = yield from self.chosen_poses(head)
        weights = as_weights(head, channels, rows)
        if weights is not None:
            inputs = Message("inputs", {"shaped": bool(head.shapes)}, {"weights": weights})
            return (yield from run_training(self, "learn", head, inputs))
        rows = rows[:: len(rows) // MAX_BONE_POSES + 1]
        with without_corrections(head) as overrides:
            poses = (Message("frame", {}, {"pose": pose}) for pose in evaluate_poses(head, channels, rows, overrides))
            frames = with_progress(self, poses, len(rows))
            return (yield from run_training(self, "learn", head, Message("inputs", {"shaped": True}), frames))
