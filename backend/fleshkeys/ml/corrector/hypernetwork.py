"""Training the hypernetwork: what another material adds to the regions' result.

As in [Wagner2025, SoftDECA Eqs. 18-20], offsets are z(pose) · T(material, code of the point), where z and T
are small MLPs. T is given each point's own material, so painted materials need no examples of their own.
"""

import numpy as np
import torch

from fleshkeys.inference.subsampling import subsample
from fleshkeys.ml.checkpoints import CheckpointStore
from fleshkeys.ml.corrector import parameters
from fleshkeys.ml.corrector.dataset import Subject
from fleshkeys.ml.corrector.features import input_projection
from fleshkeys.ml.mlp import BatchedMLP
from fleshkeys.ml.model_files import with_prefix
from fleshkeys.ml.pca import randomised_pca
from fleshkeys.ml.trainer import to_numpy, torch_device, train_module


class Hypernetwork(torch.nn.Module):
    """`pose` is the MLP z, `tensor` is the MLP T, and `codes` (n, E) is the points' learned positional encoding."""

    def __init__(self, codes: np.ndarray, condition_size: int) -> None:
        super().__init__()
        hidden = parameters.HYPER_HIDDEN_SIZE
        latents = parameters.HYPER_LATENTS
        tensor_sizes = (condition_size + codes.shape[1], hidden, hidden, 3 * latents)
        self.pose = BatchedMLP(1, (parameters.HYPER_INPUTS, hidden, latents), parameters.HYPER_LATENT_SCALE)
        self.tensor = BatchedMLP(1, tensor_sizes, parameters.HYPER_TENSOR_SCALE_MM)
        self.codes = torch.nn.Parameter(torch.tensor(codes))

    def bases(self, conditions: torch.Tensor, points: np.ndarray) -> torch.Tensor:
        """Return T (B, m, L, 3) for the conditions (B, m, C) at some points (m,)."""
        inputs = torch.cat([conditions, self.codes[points].expand(len(conditions), -1, -1)], 2)
        return self.tensor(inputs.flatten(0, 1)[None]).reshape(*inputs.shape[:2], parameters.HYPER_LATENTS, 3)


def train_hypernetwork(
    subjects: list[Subject],
    features: list[np.ndarray],
    residuals: list[np.ndarray],
    base: Subject,
    architecture: parameters.Architecture,
    steps: int,
    store: CheckpointStore,
) -> tuple[dict[str, np.ndarray], list[float]]:
    """Return the model's arrays and the loss curve, given each subject's centred features and residuals (N, n, 3).

    The output is taken relative to the material of `base`, so it is exactly zero there.
    """
    device = torch_device(store.device)
    conditions = torch.tensor(np.array([subject.material for subject in (*subjects, base)]), device=device)

    projection = input_projection(np.concatenate(features), 1.0, parameters.HYPER_INPUTS, architecture.whitening)
    inputs = [torch.tensor(rows @ projection.astype(np.float32), device=device) for rows in features]
    targets = [torch.tensor(residual, device=device) for residual in residuals]
    mean_square = max(float(np.mean([np.square(residual).mean() for residual in residuals])) * 3, 1e-6)
    network = Hypernetwork(_initial_point_codes(residuals), conditions.shape[2]).to(device)

    def loss(random: np.random.Generator) -> torch.Tensor:
        chosen = random.integers(len(subjects), size=parameters.HYPER_BATCH_SUBJECTS)
        points = random.integers(len(base.rest), size=parameters.HYPER_BATCH_POINTS)
        batch = [(index, random.integers(len(inputs[index]), size=parameters.HYPER_BATCH_POSES)) for index in chosen]
        latents = network.pose(torch.cat([inputs[index][poses] for index, poses in batch])[None])
        bases = network.bases(conditions[:, points][[*chosen, -1]], points)
        latents = latents.reshape(len(chosen), parameters.HYPER_BATCH_POSES, -1)
        predicted = torch.einsum("bpl,bmld->bpmd", latents, bases[:-1] - bases[-1])
        target = torch.stack([targets[index][poses[:, None], points] for index, poses in batch])
        squared_errors = (predicted - target).square().sum(3)
        delta = parameters.HYPER_HUBER_MM
        pseudo_huber = 2 * delta * ((squared_errors + delta**2).sqrt() - delta)
        return pseudo_huber.mean() / mean_square

    stage = "Learning the materials"
    curve = train_module(
        network, loss, steps, parameters.HYPER_LEARNING_RATE, stage, store, parameters.HYPER_WEIGHT_DECAY
    )
    arrays = {"mean_face": base.rest, "identities": np.zeros((0, base.rest.size), np.float32)}  # it knows one face
    arrays |= {"codes": to_numpy(network.codes), **network.tensor.arrays()}
    pose_network = {"projection": projection[None], **network.pose.arrays()}
    return with_prefix("hyper", arrays) | with_prefix("material", pose_network), curve


def _initial_point_codes(residuals: list[np.ndarray]) -> np.ndarray:
    """Return initial codes (n, E): how each point moves in the residuals' principal components, compressed."""
    count = parameters.POINT_CODE_MODES
    rows = subsample(np.concatenate(residuals), parameters.POINT_CODE_PCA_POSES)
    modes = randomised_pca(rows.reshape(len(rows), -1), count)[0].reshape(count, -1, 3)
    to_unit_rms = np.asarray(modes[0].size ** 0.5, np.float32)
    return np.arcsinh(modes.transpose(1, 0, 2).reshape(-1, 3 * count) * to_unit_rms)
