"""Train a hand network on one rig, after [Wagner2025, Ch. 6, Sec. 3.5].

1. Simulate the dataset, and hold some of its shards out.
2. Condense the flesh where the dataset touches it, into a reduced model.
3. Follow each frame with that model, and train an MLP on what it leaves of the simulated offsets.
4. Evaluate on the held-out shards.
"""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import partial

import numpy as np

from fleshkeys.anatomy.head import Head, find_head
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.ml.checkpoints import CheckpointStore
from fleshkeys.ml.datasets import offsets_at
from fleshkeys.ml.fingerprint import rig_fingerprint
from fleshkeys.ml.hands import parameters as params
from fleshkeys.ml.hands.dataset import gesture_requests, sample_target_vertices, shard_frames
from fleshkeys.ml.hands.evaluation import evaluate
from fleshkeys.ml.hands.features import contact_area
from fleshkeys.ml.hands.gains import Example, train_gains
from fleshkeys.ml.hands.network import HandNetwork, TouchFollower
from fleshkeys.ml.hands.reduced.condensation import condense
from fleshkeys.ml.model_files import with_prefix
from fleshkeys.ml.trainer import deterministic_torch
from fleshkeys.parallel.face_setup import FaceSetup
from fleshkeys.parallel.worker_process import Task
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.protocol.messages import Message
from fleshkeys.sim.face import Face, with_touch_model

_NO_TOUCH_MESSAGE = "The hand never touches the face in these shots. Give one where it does, or add gestures."


@dataclass(frozen=True, eq=False)
class HandDatasetSpec:
    """What to simulate for the dataset."""

    gestures: int  # How many random ones.
    expressions: np.ndarray  # (N, K) weights, for the face to wear during them.
    shots: Sequence[Message]  # The artist's, as `datasets.simulate_sequence` takes them.

    def messages(self) -> list[Message]:
        """Return the spec as messages, whose digest identifies the dataset."""
        return [Message("practice", {"gestures": self.gestures}, {"expressions": self.expressions}), *self.shots]


def train_hand_model(setup: FaceSetup, spec: HandDatasetSpec, store: CheckpointStore) -> Message:
    """Return the trained model, as a model file holds it."""
    setup = setup.quasistatic()
    head = find_head(setup.rig, setup.landmarks)
    training_shards, validation_shards = _simulate_dataset(setup, head, spec, store)
    touched = head.welded_indices[np.concatenate([_touched_vertices(shard) for shard in training_shards])]
    if not len(touched):
        raise FleshKeysError(_NO_TOUCH_MESSAGE)

    face = setup.build_face()
    measure = partial(condense, touched=np.unique(touched), progress=store.progress)
    skin = store.load_or_compute("flesh", lambda: Message("done", {}, with_touch_model(face, measure)))
    arrays = {**skin.arrays, **with_prefix("rig", _rig_arrays(face, head)), **rig_fingerprint(setup.rig)}
    fields = {"hands_version": params.HANDS_VERSION, "settings": asdict(setup.settings)}
    model = _with_gains(Message("hands", fields, arrays), face, training_shards, store)
    model.fields["figures"] = evaluate(HandNetwork(model), face, validation_shards)
    return model


def _simulate_dataset(
    setup: FaceSetup, head: Head, spec: HandDatasetSpec, store: CheckpointStore
) -> tuple[list[Message], list[Message]]:
    """Return the shards for training, and those for validation. The artist's shots are never held out."""

    def task(request: Message) -> Task:
        return [setup.to_message(), request]

    tasks: dict[str, Callable[[], Task]] = {f"shot {n}": partial(task, shot) for n, shot in enumerate(spec.shots)}
    held_out = set()
    if spec.gestures:
        vertices = sample_target_vertices(head, spec.gestures)
        for number, request in enumerate(gesture_requests(vertices, spec.expressions)):
            name = f"gestures {number}"
            tasks[name] = partial(task, request)
            if number % params.VALIDATION_PERIOD == 1:
                held_out.add(name)
    shards = store.simulate_shards(tasks)
    training = [shard for name, shard in shards.items() if name not in held_out]
    validation = [shard for name, shard in shards.items() if name in held_out]
    return training, validation


def _touched_vertices(shard: Message) -> np.ndarray:
    """Return the rig's vertices that are in the middle of a dent in some frame."""
    sizes = row_norms(shard.arrays["offsets"].astype(np.float32))
    thresholds = np.maximum(params.TOUCHED_SHARE * sizes.max(axis=1, keepdims=True, initial=0), params.TOUCHED_MM)
    return np.asarray(shard.arrays["vertices"][(sizes > thresholds).any(axis=0)])


def _rig_arrays(face: Face, head: Head) -> dict[str, np.ndarray]:
    """Return what takes `TouchFollower` from the rig's vertices to the welded ones in head space, and back."""
    cranium = head.rig_indices[head.cranium.vertices]
    return {
        "vertices": head.rig_indices,
        "welded": head.welded_indices,
        "cranium": cranium,
        "cranium_rest": face.rig.vertices[cranium],
        "to_head": face.axes / face.millimetre,
        "mouth": face.landmarks["mouth"],
    }


def _with_gains(model: Message, face: Face, shards: Sequence[Message], store: CheckpointStore) -> Message:
    """Return a model that has only its reduced part, with the MLP trained on what that leaves of the shards."""
    follower = TouchFollower(model)
    skin = follower.skin
    rig = model.group("rig")
    moving = np.unique(rig["welded"][np.concatenate([shard.arrays["vertices"] for shard in shards])])
    vertices = np.sort(np.random.default_rng(0).permutation(moving)[: params.MAX_LOSS_VERTICES])
    examples = []
    largest_area = 0.0
    for done, shard in enumerate(shards, 1):
        for frame, simulated in zip(
            shard_frames(face, shard), offsets_at(shard, rig["vertices"][vertices]), strict=True
        ):
            state = follower.advance(*frame)
            if len(state.loaded):
                reduced = follower.vertex_offsets(state.displacements)
                examples.append(Example(follower.features(), simulated - reduced[vertices]))
                largest_area = max(largest_area, contact_area(skin, state))
        store.progress("Measuring the touches", done, len(shards))
    if not examples:
        raise FleshKeysError(_NO_TOUCH_MESSAGE)

    basis = skin.basis.matrix(skin.node_count)[vertices]
    with deterministic_torch():
        arrays, curve = train_gains(examples, basis, store)
    fields = {"largest_contact_mm2": largest_area, "curves": {"touch": curve}}
    return Message(model.kind, model.fields | fields, model.arrays | arrays)
