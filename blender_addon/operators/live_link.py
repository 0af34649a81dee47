"""Listen and Record: Live Link Face from a phone."""

from typing import ClassVar

import bpy
import numpy as np

from ..backend import Steps, worker
from ..portable.errors import FleshKeysError
from ..portable.live_link import NAMES, Receiver
from ..portable.messages import Message
from ..preview import live
from ..scene.animation import driver_of
from ..scene.head import Head
from .base import Button
from .import_take import key_take, takeable
from .job import Job
from .progress import running


class FLESHKEYS_OT_listen(Job):
    """Let Live Link Face on a phone drive the shape keys, through the neural corrector. Press again to stop"""

    bl_idname = "fleshkeys.listen"
    bl_label = "Listen"
    bl_options: ClassVar[set[str]] = set()

    @classmethod
    def obstacle(cls, context: bpy.types.Context) -> str:
        if not (phone := live.phone()) or running.job:
            return super().obstacle(context)
        return "End the recording first" if phone.recording and phone.face else ""

    def execute(self, context: bpy.types.Context) -> set[str]:
        if not live.phone():
            return super().execute(context)
        live.hang_up()
        return {"FINISHED"}

    def run(self, face: bpy.types.Object) -> Steps[str]:
        head, settings = Head(face), bpy.context.window_manager.fleshkeys_live
        channels, each_alone = takeable(head), {"times": np.arange(len(NAMES)), "values": np.eye(len(NAMES))}
        take = yield from worker.ask(Message("take", {"names": [channel.name for channel in channels]}, each_alone))
        matched = np.flatnonzero(take.arrays["matched"]).tolist()
        keys = [(part.object.session_uid, key.name, row) for row in matched for part, key in head.shapes[channels[row]]]
        receiver = Receiver(settings.address, settings.port)
        live.listen(live.Phone(face, receiver, keys, take.arrays["weights"]))
        if driven := [channels[row].name for row in matched if driver_of(channels[row].key)]:
            self.warnings.append(f"Drivers override the phone on {', '.join(driven[:8])}. Mute them to see it.")
        return f"Listening on {receiver.address}, port {receiver.port}, for {len(matched)} shape keys."


class FLESHKEYS_OT_record(Job):
    """Record what the phone sends. Press again to make it an action. Earlier actions are stashed, not overwritten"""

    bl_idname = "fleshkeys.record"
    bl_label = "Record"

    @classmethod
    def obstacle(cls, context: bpy.types.Context) -> str:
        face = (phone := live.phone()) and phone.face
        return Button.obstacle(context) or ("" if face and face.mode == "OBJECT" else "Listen first, in Object Mode")

    def run(self, face: bpy.types.Object) -> Steps[str]:
        phone = live.phone()
        assert phone and phone.face
        if phone.recording is None:
            phone.receiver.poll()
            phone.recording = []
            return "Recording. Press Record again to end the take."
        phone.tick()
        if not phone.recording:
            phone.recording = None
            raise FleshKeysError("No face came while recording. Check the address and the port on the phone.")
        _, times, values = zip(*phone.recording, strict=True)
        take = Message("take", {}, {"times": np.array(times), "values": np.array(values)})
        keyed = yield from key_take(self, Head(phone.face), "Live Take", take, rotation=True)
        phone.recording = None
        return f"Recorded {keyed}."
