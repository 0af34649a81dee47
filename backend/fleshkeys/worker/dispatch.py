"""The table of the worker's requests."""

from collections.abc import Callable

from fleshkeys.ml import datasets
from fleshkeys.ml.hands.dataset import simulate_gestures
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.protocol.messages import Message
from fleshkeys.runtime.devices import choose_device
from fleshkeys.worker.channel import Channel
from fleshkeys.worker.compilation import compile_kernels
from fleshkeys.worker.face import FaceSession
from fleshkeys.worker.jobs import run_job
from fleshkeys.worker.mouth_building import build_mouth
from fleshkeys.worker.networks import CorrectorSession
from fleshkeys.worker.retargeting import RetargetSession, source_markers
from fleshkeys.worker.sample import sample
from fleshkeys.worker.self_test import self_test
from fleshkeys.worker.takes import choose_poses, read_take
from fleshkeys.worker.tracking import TrackingSession


def device(request: Message) -> Message:
    """Choose the device, after a self-test if one is due. The server then describes it."""
    choose_device(None)
    return Message("done")


class Dispatcher:
    """A "job" runs any job of the registry. The other requests are steps of an operator, on state that is kept."""

    def __init__(self, channel: Channel) -> None:
        face = FaceSession(channel)
        retarget = RetargetSession(channel)
        tracking = TrackingSession(channel)
        self.handlers: dict[str, Callable[[Message], Message]] = {
            "job": lambda request: run_job(request, channel),
            "compile": lambda request: compile_kernels(channel),
            "device": device,
            "self_test": self_test,
            "sample": sample,
            "take": read_take,
            "source_markers": source_markers,
            "poses": choose_poses,
            "build_mouth": build_mouth,
            "bind": CorrectorSession().bind,
            # On the face of the last "prepare":
            "prepare": face.prepare,
            "correct": face.correct,
            "play": face.play,
            "preview": face.preview,
            "anatomy": face.anatomy,
            "problems": face.problems,
            "code": face.latent_code,
            "key_poses": face.key_poses,
            "fit": face.fit_driven_keys,
            "refit": face.refit_shapes,
            "static": lambda request: datasets.simulate_poses(face.face, request),
            "moving": lambda request: datasets.simulate_sequence(face.face, request),
            "gestures": lambda request: simulate_gestures(face.face, request),
            # On the heads of the last "pair":
            "pair": retarget.pair,
            "show_fit": retarget.show_fit,
            "pieces": retarget.pieces,
            "shapes": retarget.shapes,
            "perform": retarget.perform,
            # On the performance of the last "track":
            "track": tracking.track,
            "play_tracked": tracking.play_tracked,
        }

    def answer(self, request: Message) -> Message:
        if request.kind not in self.handlers:
            raise FleshKeysError(f"The worker has no job called {request.kind!r}. Install FleshKeys again.")
        return self.handlers[request.kind](request)
