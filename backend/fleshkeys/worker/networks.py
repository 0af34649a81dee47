"""The worker's requests about networks. Each carries a rig as `prepare` does."""

import os
from collections.abc import Hashable
from dataclasses import asdict, replace
from itertools import groupby

import numpy as np

from fleshkeys import training
from fleshkeys.anatomy.head import find_head
from fleshkeys.corrective.face import Face
from fleshkeys.farm.digest import digest
from fleshkeys.farm.setup import Setup
from fleshkeys.neural import files
from fleshkeys.neural.corrector.binding import bind, seat
from fleshkeys.neural.corrector.seating import Seating
from fleshkeys.neural.hand.player import HandPreview
from fleshkeys.neural.mark import check_mesh
from fleshkeys.playback import load_corrector, trained_settings
from fleshkeys.portable.errors import FleshKeysError
from fleshkeys.portable.follower import Follower
from fleshkeys.portable.messages import Message
from fleshkeys.rig.placement import Placement
from fleshkeys.worker.line import Line


class Networks:
    def __init__(self, line: Line) -> None:
        self._line = line
        self._hands: dict[tuple[str, float, int], tuple[HandPreview | None, str]] = {}
        self._bound: dict[Hashable, Message] = {}
        self._seated: dict[Hashable, Seating] = {}
        self._face: Face | None = None  # kept, so that no other takes its id

    def bind(self, request: Message) -> Message:
        """The corrector in the file `model`, or the shipped one, ready to play.

        Undo asks for the last one again, and a change of a control for the same seating, so both are kept.
        """
        path, setup = request.fields["model"], Setup.read(request)
        if (key := (digest(request), _modified(path))) not in self._bound:
            model, place = (
                load_corrector(path),
                (digest(Setup(setup.rig, landmarks=setup.landmarks).message()), path, key[1]),
            )
            if place not in self._seated:
                self._seated = {place: seat(model, setup)}
            self._bound = {key: bind(model, setup, self._seated[place])}
        return replace(self._bound[key], kind="done")

    def train_corrector(self, request: Message) -> Message:
        """On the poses `weights`, or on those that are pulled if there are none."""
        setup, fields, weights = Setup.read(request), request.fields, request.arrays.get("weights")
        if weights is None:
            follower = _follower(setup)
            weights = np.array([follower.read(frame.arrays["pose"])[0] for frame in self._line.pull()])
        course = weights, fields["materials"], fields["gradients"]
        return Message("done", asdict(training.train_corrector(setup, *course, fields["path"], self._line.progress)))

    def train_hands(self, request: Message) -> Message:
        """On `gestures`, and on the shot whose frames are pulled. Motion of the head goes into the collider's."""
        setup = Setup.read(request)
        follower, requests = _follower(setup), []
        touched = (frame for frame in self._line.pull() if frame.group("collider"))
        for _, frames in groupby(touched, lambda frame: frame.arrays["collider/triangles"].tobytes()):
            moments = []
            for frame in frames:
                (weights, motion), collider = follower.read(frame.arrays["pose"]), frame.group("collider")
                hand = Placement.of(motion).inverse()(collider["vertices"])
                moments.append((weights, frame.fields["time"], hand))
            rows, times, hands = zip(*moments, strict=True)
            requests.append(
                training.shot_request(rows, times, hands, collider["triangles"], collider.get("fingertips"))
            )
        fields = request.fields
        report = training.train_hand_network(setup, fields["gestures"], requests, fields["path"], self._line.progress)
        return Message("done", asdict(report))

    def hands(self, path: str | None, setup: Setup, face: Face) -> tuple[HandPreview | None, str]:
        """The preview by the hand network in this file, or why there is none."""
        if not path:
            return None, ""
        if (key := (path, _modified(path), id(face))) not in self._hands:
            self._face = face
            try:
                check_mesh(model := files.load(path, "hands"), setup.rig)
                if trained_settings(model) != setup.still().settings or setup.settings.strength != 1:
                    raise FleshKeysError("It was trained with other controls. Train it again.")
                self._hands = {key: (HandPreview(face, model), "")}
            except FleshKeysError as error:
                self._hands = {key: (None, f"The hand network is not used: {error}")}
        return self._hands[key]


def _modified(path: str) -> float:
    return os.path.getmtime(path) if os.path.exists(path) else 0.0


def _follower(setup: Setup) -> Follower:
    head, rig = find_head(setup.rig, setup.landmarks), setup.rig
    return Follower(Follower.arrays_for(rig.vertices, rig.shape_deltas, head.kept[head.cranium.vertices]))
