"""The worker's requests about landmarks. Each carries a rig as `prepare` does, but for `play_tracked`."""

from collections.abc import Iterator
from dataclasses import asdict, replace

import numpy as np

from fleshkeys import training
from fleshkeys.capture.casting import Hints
from fleshkeys.capture.character import Character
from fleshkeys.capture.hands import collider_at
from fleshkeys.capture.performance import Performance, perform
from fleshkeys.corrective.face import Face
from fleshkeys.corrective.frames import Frame
from fleshkeys.farm.digest import digest
from fleshkeys.farm.setup import Setup
from fleshkeys.formats import load_landmarks
from fleshkeys.neural import files
from fleshkeys.neural.sparse.player import perform_by_network
from fleshkeys.portable.errors import FleshKeysError
from fleshkeys.portable.follower import head_motion
from fleshkeys.portable.messages import Message
from fleshkeys.rig.hand import BONES
from fleshkeys.rig.landmark_take import LandmarkTake
from fleshkeys.rig.placement import Placement
from fleshkeys.worker.line import Line
from fleshkeys.worker.replies import anatomy_of, frame_of, result_of
from fleshkeys.worker.sample import rigged_hand


class Tracking:
    """Keeps the last character, since a head with no shapes takes a while to get some."""

    def __init__(self, line: Line) -> None:
        self._line = line
        self._characters: dict[tuple[bytes, bool], Character] = {}
        self._tracked: tuple[Performance, Face | None] | None = None

    def track(self, request: Message) -> Message:
        """Solve a take. If it is to be `simulated`, the reply also has what that to `prepare` does."""
        setup, fields, self._tracked = Setup.read(request), request.fields, None
        take, hints, face = _take(request), Hints(**fields["hints"]), None
        hints.check(take, placed=bool(fields["model"]))
        if fields["model"]:
            performance = perform_by_network(files.load(fields["model"], "landmarks"), setup, take, hints)
        else:
            key = digest(Setup(setup.rig, landmarks=setup.landmarks).message()), fields["builtin_shapes"]
            if key not in self._characters:
                self._characters = {
                    key: Character(setup.rig, setup.landmarks, key[1], setup.device, self._line.progress)
                }
            performance = perform(self._characters[key], take, hints, self._line.progress)
            if fields["simulated"]:
                self._line.progress("Preparing the anatomy", 0, 0)
                face = replace(setup, rig=performance.rig).face()
        self._tracked, reply = (performance, face), anatomy_of(face) if face else Message("done")
        names = performance.rig.shape_names[: performance.weights.shape[1]]
        reply.fields.update(performance.figures, warnings=performance.warnings, names=names, bone_names=BONES)
        reply.arrays["weights"] = performance.weights
        for each in performance.hands:
            reply.arrays.update(rigged_hand(each.side, each.hand, each.motion))
        return reply

    def play_tracked(self, request: Message) -> Message:
        """Send a "result" for each frame that is pulled: its pose with the tracked motion added, as the head stands."""
        if not self._tracked:
            raise FleshKeysError("The worker has no landmarks to play. Run the job again.")
        performance, face = self._tracked
        rest, motions = performance.rig.vertices[performance.cranium], list[np.ndarray]()

        def frames() -> Iterator[Frame]:
            for number, frame in enumerate(map(frame_of, self._line.pull())):
                motions.append(motion := head_motion(rest, frame.pose[performance.cranium]))
                moved = Placement.of(motion)
                hands = [replace(each, motion=motion @ each.motion[[number]]) for each in performance.hands]
                pose = frame.pose + moved.turn(performance.motion(number))
                yield replace(frame, pose=pose, collider=collider_at(hands, 0, frame.collider))

        if face:
            for corrected in face.play(frames()):
                self._line.send(result_of("result", corrected))
        else:
            for frame in frames():
                self._line.send(Message("result", arrays={"vertices": frame.pose.astype(np.float32)}))
        return Message("done", arrays={"head_motion": np.array(motions)})

    def train_landmarks(self, request: Message) -> Message:
        fields, setup = request.fields, Setup.read(request)
        course = (
            [_take(request)],
            Hints(**fields["hints"]),
            fields["builtin_shapes"],
            fields["poses"],
            fields["materials"],
        )
        return Message(
            "done", asdict(training.train_landmark_network(setup, *course, fields["path"], self._line.progress))
        )


def _take(request: Message) -> LandmarkTake:
    """At the scene's rate, from the `points` or from the file `take`."""
    if "points" in request.arrays:
        return LandmarkTake(request.arrays["points"])
    return load_landmarks(request.fields["take"]).resampled(request.fields["fps"])
