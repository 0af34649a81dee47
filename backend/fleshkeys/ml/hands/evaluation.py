"""How far a hand network is from the simulator, on shards of the dataset."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from fleshkeys.geometry.mesh import row_norms
from fleshkeys.ml.datasets import offsets_at
from fleshkeys.ml.hands.dataset import shard_frames
from fleshkeys.ml.hands.parameters import ERROR_THRESHOLD_MM
from fleshkeys.ml.hands.player import HandPlayer
from fleshkeys.ml.metrics import error_metrics
from fleshkeys.protocol.messages import Message

if TYPE_CHECKING:
    from fleshkeys.sim.face import Face


def evaluate(player: HandPlayer, face: "Face", shards: Iterable[Message]) -> dict[str, float]:
    """Return mean errors in mm over the skin that moves, and counts of frames: in contact, and out of distribution."""
    errors, magnitudes = [], []
    touching_count = 0
    out_of_distribution_count = 0
    for shard in shards:
        simulated_frames = offsets_at(shard, np.arange(len(face.rig.vertices)))
        for frame, simulated in zip(shard_frames(face, shard), simulated_frames, strict=True):
            error, magnitude = compare_offsets(player.offsets(*frame) @ shard.arrays["to_head"].T, simulated)
            errors.append(error)
            magnitudes.append(magnitude)
            touching_count += int(player.touching)
            out_of_distribution_count += int(not player.in_distribution)
    return {"held_back": touching_count, **error_metrics(errors, magnitudes), "handed_over": out_of_distribution_count}


def compare_offsets(predicted: np.ndarray, simulated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the errors and the simulated lengths, at the vertices that either of two offsets (V, 3) in mm moves."""
    moves = np.maximum(row_norms(simulated), row_norms(predicted)) > ERROR_THRESHOLD_MM
    return row_norms(predicted - simulated)[moves], row_norms(simulated)[moves]
