"""The worker's requests about networks. Each carries a rig as `prepare` does."""

import os
from collections.abc import Callable, Iterator
from dataclasses import asdict

import numpy as np

from fleshkeys import training
from fleshkeys.anatomy.head import find_head
from fleshkeys.corrective.face import Face
from fleshkeys.farm.setup import Setup
from fleshkeys.neural import files
from fleshkeys.neural.hand.player import HandPreview
from fleshkeys.neural.mark import check_mesh
from fleshkeys.playback import bound_to, load_corrector, trained_settings
from fleshkeys.portable.errors import FleshKeysError
from fleshkeys.portable.follower import Follower
from fleshkeys.portable.messages import Message


class Networks:
    def __init__(self, send: Callable[[Message], None], pull: Callable[[], Iterator[Message]]) -> None:
        self._send, self._pull = send, pull
        self._hands: dict[tuple[str, float, int], tuple[HandPreview | None, str]] = {}
        self._face: Face | None = None  # kept, so that no other takes its id

    def bind(self, request: Message) -> Message:
        """The corrector in the file `model`, or the shipped one, ready to play."""
        bound = bound_to(load_corrector(request.fields["model"]), Setup.read(request))
        return Message("done", bound.fields, bound.arrays)

    def train_corrector(self, request: Message) -> Message:
        """On the poses `weights`, or on those that are pulled if there are none."""
        setup, fields, weights = Setup.read(request), request.fields, request.arrays.get("weights")
        if weights is None:
            follower = _follower(setup)
            weights = np.array([follower.read(frame.arrays["pose"])[0] for frame in self._pull()])
        course = weights, fields["materials"], fields["gradients"]
        return Message("done", asdict(training.train_corrector(setup, *course, fields["path"], self._progress)))

    def train_hands(self, request: Message) -> Message:
        """On `gestures`, and on the shot whose frames are pulled. Motion of the head goes into the collider's."""
        setup, shots = (
            Setup.read(request),
            list[tuple[dict[str, np.ndarray], list[tuple[np.ndarray, float, np.ndarray]]]](),
        )
        follower, last = _follower(setup), np.zeros(0)
        for frame in self._pull():
            triangles = frame.arrays.get("collider/triangles", np.zeros(0))
            if len(triangles):
                if not np.array_equal(triangles, last):
                    shots.append((frame.group("collider"), []))
                weights, motion = follower.read(frame.arrays["pose"])
                hand = (frame.arrays["collider/vertices"] - motion[:3, 3]) @ np.linalg.inv(motion[:3, :3]).T
                shots[-1][1].append((weights, frame.fields["time"], hand))
            last = triangles
        requests = []
        for collider, frames in shots:
            rows, times, hands = zip(*frames, strict=True)
            requests.append(
                training.shot_request(rows, times, hands, collider["triangles"], collider.get("fingertips"))
            )
        fields = request.fields
        report = training.train_hand_network(setup, fields["gestures"], requests, fields["path"], self._progress)
        return Message("done", asdict(report))

    def hands(self, path: str | None, setup: Setup, face: Face) -> tuple[HandPreview | None, str]:
        """The preview by the hand network in this file, or why there is none."""
        if not path:
            return None, ""
        if (key := (path, os.path.getmtime(path) if os.path.exists(path) else 0.0, id(face))) not in self._hands:
            self._face = face
            try:
                check_mesh(model := files.load(path, "hands"), setup.rig)
                if trained_settings(model) != setup.still().settings or setup.settings.strength != 1:
                    raise FleshKeysError("It was trained with other controls. Train it again.")
                self._hands = {key: (HandPreview(face, model), "")}
            except FleshKeysError as error:
                self._hands = {key: (None, f"The hand network is not used: {error}")}
        return self._hands[key]

    def _progress(self, stage: str, done: int, total: int, curve: list[float]) -> None:
        self._send(Message("progress", {"stage": stage, "done": done, "total": total, "curve": curve}))


def _follower(setup: Setup) -> Follower:
    head, rig = find_head(setup.rig, setup.landmarks), setup.rig
    return Follower(Follower.arrays_for(rig.vertices, rig.shape_deltas, head.kept[head.cranium.vertices]))
