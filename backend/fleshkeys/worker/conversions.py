"""Frames, results and anatomy, to and from messages."""

from dataclasses import asdict
from typing import Any

import numpy as np

from fleshkeys.data.collider import Collider
from fleshkeys.ml.actuation.contact_only_body import ContactOnlyBody
from fleshkeys.protocol.messages import Message
from fleshkeys.sim.face import Face
from fleshkeys.sim.frames import Corrected, Frame


def anatomy_reply(face: Face | ContactOnlyBody) -> Message:
    landmarks = {f"landmark/{name}": np.asarray(point, float) for name, point in face.landmarks.items()}
    return Message("done", {"millimetre": float(face.millimetre)}, {"axes": np.asarray(face.axes, float), **landmarks})


def frame_from_message(message: Message) -> Frame:
    world: dict[str, Any] = {
        name: message.arrays[name] for name in ("to_world", "gravity", "wind") if name in message.arrays
    }
    if collider := message.group("collider"):
        world["collider"] = Collider(collider["vertices"], collider["triangles"], collider.get("fingertips"))
    return Frame(message.arrays["pose"].astype(np.float64), message.fields.get("time", 0.0), **world)


def result_message(kind: str, corrected: Corrected) -> Message:
    figures = {name: float(value) for name, value in asdict(corrected.figures).items()}
    arrays = {"vertices": np.asarray(corrected.vertices, np.float32)}
    if corrected.collider_offsets is not None:
        arrays["collider_offsets"] = np.asarray(corrected.collider_offsets, np.float32)
    return Message(kind, figures, arrays)
