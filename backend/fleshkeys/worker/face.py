"""The worker's requests about the prepared face."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fleshkeys.ml import model_files
from fleshkeys.ml.actuation.contact_only_body import ContactOnlyBody
from fleshkeys.ml.actuation.puppet import PuppetSimulator
from fleshkeys.ml.driven_keys.dataset import Dataset
from fleshkeys.ml.driven_keys.face_contact import FaceContact
from fleshkeys.ml.driven_keys.fitting import fit_correctives
from fleshkeys.ml.driven_keys.pose_space import PoseSpace
from fleshkeys.ml.driven_keys.refitting import refit_poses, refit_shapes
from fleshkeys.parallel.digest import message_digest
from fleshkeys.parallel.face_setup import FaceSetup
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.protocol.messages import Message
from fleshkeys.sim.face import Face
from fleshkeys.sim.frames import Frame
from fleshkeys.worker.channel import Channel
from fleshkeys.worker.conversions import anatomy_reply, frame_from_message, result_message
from fleshkeys.worker.networks import HandPreviewCache
from fleshkeys.worker.puppets import actuated_frame, frame_code


@dataclass(frozen=True, eq=False)
class PreparedFace:
    digest: bytes  # of the request that it was prepared for
    setup: FaceSetup
    flesh: Face | ContactOnlyBody
    puppet: PuppetSimulator | None

    def frame(self, message: Message) -> Frame:
        return actuated_frame(self.puppet, message) if self.puppet else frame_from_message(message)


class FaceSession:
    """Keeps the last prepared face between requests."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._last: PreparedFace | None = None
        self._hand_previews = HandPreviewCache()

    @property
    def _prepared(self) -> PreparedFace:
        if not self._last:
            raise FleshKeysError("The worker has no face to work on. Run the job again.")
        return self._last

    @property
    def face(self) -> Face:
        flesh = self._prepared.flesh
        if not isinstance(flesh, Face):
            raise FleshKeysError("This puppet is a soft body, and only a face has an anatomy. Choose a head.")
        return flesh

    def prepare(self, request: Message) -> Message:
        """Give a rig its anatomy, unless the last request was for the very same one."""
        digest = message_digest(request)
        is_reused = self._last is not None and self._last.digest == digest
        if not is_reused:
            self._last = None  # which frees its memory first
            setup = FaceSetup.from_message(request)
            muscles = request.fields.get("puppet")
            puppet = PuppetSimulator(setup, model_files.load(muscles, "muscles")) if muscles else None
            self._last = PreparedFace(digest, setup, puppet.flesh if puppet else setup.build_face(), puppet)
        reply = anatomy_reply(self._prepared.flesh)
        reply.fields["reused"] = is_reused
        return reply

    def correct(self, request: Message) -> Message:
        return result_message("done", self._prepared.flesh.correct(self._prepared.frame(request)))

    def latent_code(self, request: Message) -> Message:
        """The puppet's code in a frame."""
        puppet = self._prepared.puppet
        if not puppet:
            raise FleshKeysError("The worker has no puppet to work on. Run the job again.")
        weights, head_motion = puppet.estimate_weights(request.arrays["pose"])
        return Message("done", arrays={"code": frame_code(puppet, request, weights, head_motion)})

    def play(self, request: Message) -> Message:
        """Send a "result" for each frame that is pulled, in order."""
        for corrected in self._prepared.flesh.play(map(self._prepared.frame, self._channel.pull())):
            self._channel.send(result_message("result", corrected))
        return Message("done")

    def preview(self, request: Message) -> Message:
        """Follow on from the last previewed frame. With `refine`, a hand network leaves it to the simulator."""
        flesh = self._prepared.flesh
        frame = self._prepared.frame(request)
        hand_preview, note = None, ""
        if isinstance(flesh, Face):
            hand_preview, note = self._hand_previews.get(request.fields.get("hand_model"), self._prepared.setup, flesh)
        refine = request.fields.get("refine", False)
        reply = result_message("done", hand_preview.preview(frame, refine) if hand_preview else flesh.preview(frame))
        reply.fields.update(by_network=bool(hand_preview and hand_preview.by_network), note=note)
        return reply

    def anatomy(self, request: Message) -> Message:
        arrays = {}
        for name, (vertices, triangles) in self.face.anatomy().items():
            arrays[f"vertices/{name}"] = np.asarray(vertices, np.float32)
            arrays[f"triangles/{name}"] = np.asarray(triangles, np.int32)
        return Message("done", arrays=arrays)

    def problems(self, request: Message) -> Message:
        problems = self.face.problems(frame_from_message(request))
        return Message("done", arrays={name: np.asarray(values, np.float32) for name, values in problems.items()})

    def key_poses(self, request: Message) -> Message:
        """The weights of the poses to simulate for a "fit" or, with `refit`, for a "refit"."""
        space = PoseSpace.from_message(request)
        contact = self._contact(space)
        count = request.fields["count"]
        if request.fields["refit"]:
            return Message("done", arrays={"weights": refit_poses(space, self._required(contact), count)})
        return Message("done", arrays={"weights": space.sample(count, contact.seam_gaps() if contact else ())})

    def fit_driven_keys(self, request: Message) -> Message:
        """Simulate frames, and fit driven keys to them. Drivers read values, of which `units` make a weight of 1."""
        space = PoseSpace.from_message(request)
        contact = self._contact(space)
        dataset, overflowed_poses = self._simulate_samples(contact)
        budget, rest_key = request.fields["budget"], request.fields["rest_key"]
        fit = fit_correctives(dataset, space, contact, budget, self._channel.progress, rest_key=rest_key)
        terms = [term.in_units(request.arrays["units"]) for term in fit.terms]
        fields = {
            "drivers": [{"expression": term.expression(), "variables": term.variables()} for term in terms],
            "errors_mm": (fit.errors / self._prepared.flesh.millimetre).tolist(),
            "crossings": fit.crossings,
            "overflowed_poses": overflowed_poses,
        }
        return Message("done", fields, {"offsets": fit.offsets})

    def refit_shapes(self, request: Message) -> Message:
        """Simulate frames, and return the `offsets` (K, V, 3) that refit the shapes at a weight of 1."""
        space = PoseSpace.from_message(request)
        contact = self._required(self._contact(space))
        dataset, overflowed_poses = self._simulate_samples(contact)
        refit = refit_shapes(dataset, space, contact, self._channel.progress)
        fields = {"crossings": refit.crossings, "overflowed_poses": overflowed_poses}
        return Message("done", fields, {"offsets": refit.offsets})

    def _contact(self, space: PoseSpace) -> FaceContact | None:
        """A puppet has none, because its muscles, and not the weights, make the pose."""
        return None if self._prepared.puppet else FaceContact(self.face, space.deltas)

    @staticmethod
    def _required(contact: FaceContact | None) -> FaceContact:
        if not contact:
            raise FleshKeysError("A puppet's shape keys cannot be refitted. Clear its muscles first.")
        return contact

    def _simulate_samples(self, contact: FaceContact | None) -> tuple[Dataset, int]:
        """Simulate frames that carry their `weights`. Return them, and the number in which a buffer overflowed.

        A frame's `pull_back` (V, 3, 3) turns its correction into a shape key's offsets. It holds until the next one.
        """
        prepared = self._prepared
        in_flight: deque[Message] = deque()
        overflowed: list[bool] = []

        def frames() -> Iterator[Frame]:
            for index, message in enumerate(self._channel.pull()):
                in_flight.append(message)
                yield replace(prepared.frame(message), time=-index)  # time steps back, so no pose follows from another

        def samples() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            pull_back = np.eye(3)
            for corrected in prepared.flesh.play(frames()):
                arrays = in_flight.popleft().arrays
                overflowed.append(corrected.figures.overflowed)
                if contact:
                    contact.observe(arrays["weights"], arrays["pose"])
                pull_back = arrays.get("pull_back", pull_back)
                correction = corrected.vertices - arrays["pose"]
                yield arrays["weights"], (pull_back @ correction[..., None])[..., 0]

        return Dataset.collect(samples(), prepared.flesh.rig.vertices), int(sum(overflowed))
