"""Show Problems: where the present pose needs correcting."""

import bpy

from ..backend import Steps, worker
from ..portable.errors import FleshKeysError
from ..scene.head import Head
from ..scene.pose import read_pose, uncorrected
from ..scene.problems import show_problems
from ..scene.requests import frame_request
from .job import Job
from .progress import Progress


class FLESHKEYS_OT_show_problems(Job):
    """Colour the face in its present pose: crossings red, strain yellow, and the size of the correction blue"""

    bl_idname = "fleshkeys.show_problems"
    bl_label = "Show Problems"

    def run(self, face: bpy.types.Object) -> Steps[str]:
        if face.data.library:
            raise FleshKeysError(f'The mesh of "{face.name}" is linked from another file. Make it local to colour it.')
        head = Head(face)
        with uncorrected(head):
            pose = read_pose(head)
        yield from self.prepare(head)
        self.progress = Progress("Simulating")
        reply = yield from worker.ask(frame_request("problems", head, pose))
        crossings, strain, correction = (
            reply.arrays[n][head.parts[0].rows] for n in ("crossings", "strain", "correction")
        )
        show_problems(face.data, crossings, strain, correction)
        return f"{(crossings > 0).sum()} vertices at crossings. Largest correction {correction.max():.1f} mm."
