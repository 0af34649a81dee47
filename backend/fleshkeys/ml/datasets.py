"""Dataset generation: the simulations that a worker runs for a training.

Each returns one shard of the dataset. It holds the `offsets` (F, N, 3) that the simulation adds in F frames, at the N
`vertices` that it moves, in millimetres of head space. A function's name is the kind of the message that asks for it.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from fleshkeys.data.collider import Collider
from fleshkeys.data.rig import Rig
from fleshkeys.inference.parameters import MAX_FRAME_GAP_SECONDS
from fleshkeys.ml import parameters
from fleshkeys.protocol.messages import Message
from fleshkeys.sim.frames import Frame

if TYPE_CHECKING:
    from fleshkeys.sim.face import Face

_linearised_rigs: "WeakKeyDictionary[Face, Rig]" = WeakKeyDictionary()  # kept from one shard to the next


def linearised_rig(face: "Face") -> Rig:
    """Return the face's rig with its material's linear part added. It is the rig itself if there is none.

    What a material does to the neutral and to each shape alone takes one solve each, so it is not learned.
    """
    from fleshkeys.sim.face import rig_with_controls, single_shape_corrections  # which starts Warp

    rig = rig_with_controls(face)
    corrections = single_shape_corrections(face)
    return replace(rig, shape_deltas=rig.shape_deltas + corrections) if corrections.any() else rig


def simulate_poses(face: "Face", request: Message) -> Message:
    """Simulate the independent poses `weights` (F, K). The offsets are from the face's linearised rig.

    With the field `with_rig`, the shard holds that rig too.
    """
    weights = request.arrays["weights"]
    if face not in _linearised_rigs:
        _linearised_rigs[face] = linearised_rig(face)
    linearised = _linearised_rigs[face]
    # Time steps back, so that no pose follows from the one before it: sticky lips would remember that one.
    results = face.play(Frame(face.rig.pose(row), -index) for index, row in enumerate(weights))
    offsets = (result.vertices - linearised.pose(row) for result, row in zip(results, weights, strict=True))
    shard = _make_shard(face, offsets)
    if request.fields["with_rig"] and linearised is not face.rig:
        shard.arrays["rest"] = linearised.vertices
        shard.arrays["deltas"] = linearised.shape_deltas
    return shard


def simulate_sequence(face: "Face", request: Message) -> Message:
    """Simulate a sequence that has `to_world` matrices, a collider or both.

    The offsets are from the same poses with no touch and no inertia. The shard repeats the request's arrays.
    """
    weights = request.arrays["weights"]
    times = request.arrays["times"]

    def offsets() -> Iterator[np.ndarray]:
        # A preview has the memory of sticky lips too. A pause before the first frame clears it.
        face.preview(Frame(face.rig.pose(weights[0]), float(times[0]) - 2 * MAX_FRAME_GAP_SECONDS))
        for row, time, result in zip(weights, times, face.play(_sequence_frames(face, request)), strict=True):
            yield result.vertices - face.preview(Frame(face.rig.pose(row), float(time))).vertices

    shard = _make_shard(face, offsets())
    return Message("done", {}, shard.arrays | request.arrays)


def offsets_at(shard: Message, vertices: np.ndarray) -> np.ndarray:
    """Return a shard's offsets (F, n, 3) at the rig's `vertices` (n,), as float32."""
    _, in_result, in_shard = np.intersect1d(vertices, shard.arrays["vertices"], return_indices=True)
    offsets = np.zeros((len(shard.arrays["offsets"]), len(vertices), 3), np.float32)
    offsets[:, in_result] = shard.arrays["offsets"].take(in_shard, axis=1)
    return offsets


def _sequence_frames(face: "Face", request: Message) -> Iterator[Frame]:
    arrays = request.arrays
    animated = request.group("collider")
    for index, row in enumerate(arrays["weights"]):
        to_world = arrays["to_world"][index] if "to_world" in arrays else np.eye(4)
        collider = None
        if animated:
            collider = Collider(animated["frames"][index], animated["triangles"], animated.get("fingertips"))
        yield Frame(face.rig.pose(row), float(arrays["times"][index]), to_world, collider=collider)


def _make_shard(face: "Face", offsets: Iterable[np.ndarray]) -> Message:
    to_head = face.axes / face.millimetre
    in_head_space = np.array([(offset @ to_head.T).astype(np.float32) for offset in offsets])
    vertices = np.flatnonzero(np.abs(in_head_space).max(axis=(0, 2)) > parameters.NEGLIGIBLE_OFFSET_MM)
    arrays = {
        "vertices": vertices,
        "offsets": in_head_space.take(vertices, axis=1),
        "to_head": to_head,
        "mouth": face.landmarks["mouth"],
    }
    return Message("done", {}, arrays)
