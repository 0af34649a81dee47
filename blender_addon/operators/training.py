"""What the operators that train share."""

import json
import secrets
from collections.abc import Iterator

import bpy
import numpy as np

from .. import bundle
from ..backend import Steps, worker
from ..portable.messages import Message
from ..properties import read_settings
from ..scene.cache import cache_folder, file_stem, stored_path
from ..scene.channels import Channel
from ..scene.head import Head
from ..scene.requests import prepare_request
from .job import Job
from .progress import Progress

NO_TRAINING = "To train, press Install Training in the add-on's preferences"


class TrainingJob(Job):
    @classmethod
    def obstacle(cls, context: bpy.types.Context) -> str:
        return super().obstacle(context) or ("" if bundle.can_train() else NO_TRAINING)


def as_weights(head: Head, channels: list[Channel], rows: np.ndarray) -> np.ndarray | None:
    """The rows as weights of the head's probes. None if bones or driven keys have a say: then the rig must be posed."""
    if head.bones or channels != [channel for channel in head.shapes if head.effect(channel).any()]:
        return None
    return rows / np.array([head.unit(channel) for channel in channels])


def counted(job: Job, frames: Iterator[Message], count: int) -> Iterator[Message]:
    job.progress = Progress("Reading the poses", count)
    for frame in frames:
        job.progress.done += 1
        yield frame


def train(job: Job, head: Head, network: str, request: Message, frames: Iterator[Message] | None = None) -> Steps[str]:
    """An earlier model stays in its file, for undo and for other scenes."""
    path = cache_folder(head.face) / f"{file_stem(head.face)}_{network}_{secrets.token_hex(4)}.safetensors"
    rig, job.progress = prepare_request(head, read_settings(head.face)), Progress("Preparing the anatomy")
    request = Message(request.kind, rig.fields | request.fields | {"path": str(path)}, rig.arrays | request.arrays)
    report = (yield from worker.ask(request, frames, job.show_progress)).fields
    settings, figures = getattr(head.face.fleshkeys, network), report["figures"]
    settings.model = stored_path(path)
    settings.report = json.dumps({"model": settings.model, **report})
    job.warnings += [warning for warning in head.warnings if warning not in job.warnings]
    if not figures["held_back"]:
        return f"Trained {path.name}."
    error, whole = figures["error_mm"], figures.get("motion_mm") or figures["correction_mm"]
    return f"Trained {path.name}. Error on poses held back: {error:.3f} mm, of {whole:.3f}."
