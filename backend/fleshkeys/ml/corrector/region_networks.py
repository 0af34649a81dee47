"""Training the regions' MLPs: regression on the simulated poses, and then fine-tuning with a penetration loss."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from fleshkeys.ml.checkpoints import CheckpointStore
from fleshkeys.ml.corrector import parameters
from fleshkeys.ml.corrector.contact_constraints import IntersectionDetector, LatentConstraints, perturb_poses
from fleshkeys.ml.corrector.input_layer import InputLayer
from fleshkeys.ml.corrector.regions import Region, decode_offsets
from fleshkeys.ml.mlp import BatchedMLP
from fleshkeys.ml.trainer import to_numpy, torch_device, train_module
from fleshkeys.protocol.messages import Message

_POSES_PER_CHECKPOINT = 250  # that are searched for intersections


class RegionNetworks:
    """An MLP for each of R regions, from input features to its L latents. `features` (N, M) are the training set's.

    Each MLP serves `copies` consecutive regions: 2 if they are twins in a mirror, and otherwise 1.
    """

    def __init__(
        self,
        regions: list[Region],
        copies: int,
        inputs: InputLayer,
        features: np.ndarray,
        point_count: int,
        store: CheckpointStore,
    ) -> None:
        self.regions = regions
        self._copies = copies
        self._point_count = point_count
        self._store = store
        self._device = torch_device(store.device)
        self._input_layer = inputs
        targets = np.array([region.latents for region in regions])
        latent_rms = np.sqrt(
            np.square(targets).reshape(len(regions) // copies, -1, targets.shape[2]).mean(axis=1, keepdims=True)
        )
        output_scale = np.sqrt(latent_rms * latent_rms[..., :1])
        sizes = (inputs.size, *parameters.REGION_HIDDEN_SIZES, targets.shape[2])
        self.mlps = BatchedMLP(len(regions) // copies, sizes, output_scale).to(self._device)
        self._inputs = self._project(features)
        self._targets = self._tensor(targets)
        self._mean_squares = self._targets.square().sum(2).mean(1, keepdim=True) + 1e-6  # (R, 1)

    def latents(self, features: np.ndarray) -> np.ndarray:
        """Predict the latents (R, N, L) for centred features (N, M)."""
        with torch.no_grad():
            return to_numpy(self._forward(self._project(features)))

    def offsets(self, features: np.ndarray) -> np.ndarray:
        """Predict the points' offsets (N, n, 3) for centred features (N, M)."""
        return decode_offsets(self.regions, self.latents(features), self._point_count)

    def arrays(self) -> dict[str, np.ndarray]:
        """Return each region's MLP, with the input layer before it."""
        mlps = {name: np.repeat(array, self._copies, axis=0) for name, array in self.mlps.arrays().items()}
        return self._input_layer.prepend_to(mlps)

    def train_on_poses(self, steps: int, weight_decay: float) -> list[float]:
        """Regress the simulated poses' latents, and return the loss curve."""

        def loss(random: np.random.Generator) -> torch.Tensor:
            rows = random.integers(self._inputs.shape[1], size=parameters.REGION_BATCH_SIZE)
            return self._regression_loss(self._forward(self._inputs[:, rows]), rows)

        stage = "Learning the poses"
        return train_module(self.mlps, loss, steps, parameters.REGION_LEARNING_RATE, stage, self._store, weight_decay)

    def train_on_contact(
        self,
        detector: IntersectionDetector,
        poses: np.ndarray,
        features_of: Callable[[np.ndarray], np.ndarray],
        steps: int,
    ) -> list[float]:
        """Fine-tune against intersections in the `poses` (N, K), and return the loss curve.

        Each round searches its part of the poses, and perturbations of those that intersected in the round before. It
        then trains for `steps` on all the constraints found so far. `features_of` maps poses to centred features.
        """
        store = self._store
        searched = poses[:0]
        hard_poses = poses[:0]
        batches = []
        curve = []

        def find_constraints(weights: np.ndarray, first_pose: int) -> Message:
            return detector.constraints(weights, self.offsets(features_of(weights)), first_pose)

        for round_number, new_poses in enumerate(np.array_split(poses, parameters.CONTACT_ROUNDS), 1):
            first_new = len(searched)
            searched = np.r_[searched, new_poses, perturb_poses(hard_poses, poses, len(new_poses))]
            starts = range(first_new, len(searched), _POSES_PER_CHECKPOINT)
            for done, start in enumerate(starts, 1):
                chunk = searched[start : start + _POSES_PER_CHECKPOINT]
                batches.append(store.load_or_compute(f"crossings {start}", partial(find_constraints, chunk, start)))
                store.progress(f"Looking for crossings, round {round_number}", done, len(starts))

            constraints = LatentConstraints.from_contacts(batches, self.regions, self._point_count)
            hard_poses = searched[constraints.poses[constraints.poses >= first_new]]  # once for each constraint
            if len(hard_poses):
                inputs = self._project(features_of(searched))
                loss = partial(self._contact_loss, constraints, np.unique(constraints.poses), inputs)
                learning_rate = parameters.CONTACT_LEARNING_RATE / round_number**0.5
                stage = f"Learning contact, round {round_number}"
                curve += train_module(self.mlps, loss, steps, learning_rate, stage, store)
        return curve

    def _contact_loss(
        self,
        constraints: LatentConstraints,
        constrained_poses: np.ndarray,
        inputs: torch.Tensor,
        random: np.random.Generator,
    ) -> torch.Tensor:
        """The regression loss on simulated poses, plus a pseudo-Huber penalty on penetration in constrained poses."""
        batch_size = parameters.REGION_BATCH_SIZE
        rows = random.integers(self._inputs.shape[1], size=batch_size)
        poses = random.choice(constrained_poses, batch_size // 2)
        latents = self._forward(torch.cat([self._inputs[:, rows], inputs[:, poses]], 1))

        batch = constraints.select(poses)
        term_rows = batch.term_regions * latents.shape[1] + batch_size + batch.poses[batch.term_constraints]
        term_latents = latents.flatten(0, 1).index_select(0, self._tensor(term_rows))
        separations = (term_latents * self._tensor(batch.term_coefficients)).sum(1)
        depths = self._tensor(batch.lower_bounds).index_add(0, self._tensor(batch.term_constraints), -separations)
        delta = parameters.CONTACT_HUBER_MM
        penalty = ((depths.relu().square() + delta**2).sqrt() - delta).sum() / len(poses)
        regression = self._regression_loss(latents[:, :batch_size], rows)
        return regression + parameters.CONTACT_LOSS_WEIGHT * penalty / self._mean_squares.sum()

    def _regression_loss(self, latents: torch.Tensor, rows: np.ndarray) -> torch.Tensor:
        """A pseudo-Huber loss, relative to the mean squared offset. The PCA is orthonormal, so nothing is decoded."""
        squared_errors = (latents - self._targets[:, rows]).square().sum(2)
        threshold = parameters.REGION_HUBER_FRACTION * self._mean_squares
        pseudo_huber = 2 * threshold * ((1 + squared_errors / threshold).sqrt() - 1)
        return pseudo_huber.sum(0).mean() / self._mean_squares.sum()

    def _forward(self, inputs: torch.Tensor) -> torch.Tensor:
        """Return the latents (R, N, L) for the inputs (R, N, I)."""
        latents = self.mlps(inputs.reshape(len(inputs) // self._copies, -1, inputs.shape[2]))
        return latents.reshape(*inputs.shape[:2], -1)

    def _project(self, features: np.ndarray) -> torch.Tensor:
        return self._tensor(self._input_layer.evaluate(features))

    def _tensor(self, array: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(array).to(self._device)
