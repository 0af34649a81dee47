"""Train the hand network's MLP, which gives each node the gains on its feature vectors.

[Wagner2025, Ch. 6, Eq. 14] takes the squared error in its subspace. This loss is on the vertices, and is the root of
each frame's squared error. Otherwise the few frames in which the skin slips a frame early or late would decide it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse

from fleshkeys.ml.checkpoints import CheckpointStore
from fleshkeys.ml.hands import parameters as params
from fleshkeys.ml.hands.features import SCALAR_COUNT, VECTOR_COUNT, NodeFeatures
from fleshkeys.ml.mlp import BatchedMLP
from fleshkeys.ml.model_files import with_prefix
from fleshkeys.ml.trainer import to_numpy, to_tensor, train_module


class Example(NamedTuple):
    """One frame that has contact."""

    features: NodeFeatures
    residuals: np.ndarray  # (n, 3) the simulator's offsets less the reduced model's, in mm


def train_gains(
    examples: Sequence[Example], basis: sparse.csr_matrix, store: CheckpointStore
) -> tuple[dict[str, np.ndarray], list[float]]:
    """Return the model's arrays and the loss curve. `basis` (n, M) gives the vertices.

    A batch is small and ragged, so it stays on the CPU.
    """
    mlp = BatchedMLP(1, (SCALAR_COUNT, *params.HIDDEN_SIZES, VECTOR_COUNT))
    to_nodes = sparse.csr_matrix(basis.T)

    def loss(random: np.random.Generator) -> torch.Tensor:
        batch = [examples[row] for row in random.integers(len(examples), size=params.BATCH_FRAMES)]
        nodes = np.concatenate([example.features.nodes for example in batch])
        frames = np.repeat(np.arange(len(batch)), [len(example.features.nodes) for example in batch])
        scalars = to_tensor(np.concatenate([example.features.scalars for example in batch]))
        vectors = to_tensor(np.concatenate([example.features.vectors for example in batch]))
        changes = (mlp(scalars[None])[0, :, :, None] * vectors).sum(dim=1)

        # The vertices are linear in those changes, so scipy takes the error there and its gradient back.
        at_nodes = np.zeros((basis.shape[1], len(batch), 3), np.float32)
        at_nodes[nodes, frames] = to_numpy(changes)
        errors = (basis @ at_nodes.reshape(len(at_nodes), -1)).reshape(-1, len(batch), 3)
        errors -= np.stack([example.residuals for example in batch], axis=1)
        norms = np.sqrt(np.einsum("nfd,nfd->f", errors, errors) + params.LOSS_FLOOR_MM2)
        slopes = errors / (len(batch) * norms[:, None])
        node_slopes = (to_nodes @ slopes.reshape(len(slopes), -1)).reshape(at_nodes.shape)[nodes, frames]
        tangent = (changes * to_tensor(node_slopes)).sum()
        return tangent - tangent.detach() + float(norms.mean())

    steps = params.MIN_TRAINING_STEPS + int(params.STEPS_PER_FRAME * len(examples))
    curve = train_module(mlp, loss, steps, params.LEARNING_RATE, "Learning the touch", store, params.WEIGHT_DECAY)
    return with_prefix("gains", mlp.arrays()), curve
