"""The losses of the training [Yang2022, Sec. 5.1]: of the latent, of a warm start, and through the simulator."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import sparse

from fleshkeys.geometry.mesh import index_mask
from fleshkeys.ml.actuation import parameters
from fleshkeys.ml.actuation.active_lattice import ActiveLattice
from fleshkeys.ml.actuation.bone_network import encode_rigid_motion, initial_bone_weights, predict_bone_motions
from fleshkeys.ml.actuation.dataset import ActuationDataset
from fleshkeys.ml.actuation.decoders import Decoder
from fleshkeys.ml.actuation.differentiable_solver import differentiable_equilibrium
from fleshkeys.ml.actuation.latent import decode_latent, encode_latent
from fleshkeys.ml.trainer import Loss, NamedParameters, smooth_norms, to_numpy, to_tensor
from fleshkeys.sim.contact.solver import ContactSolver


def latent_loss(latent: NamedParameters, components: np.ndarray, deviations: np.ndarray) -> Loss:
    """Return the autoencoder's error in mm on poses' principal components (N, P), of sizes `deviations` (P,) mm."""
    examples = to_tensor(components)
    sizes = to_tensor(deviations)

    def loss(random: np.random.Generator) -> torch.Tensor:
        weights = latent.tensors()
        batch = examples[random.integers(len(examples), size=parameters.LATENT_BATCH_SIZE)]
        codes = encode_latent(weights, batch, torch)
        noise = to_tensor(random.normal(0, parameters.LATENT_NOISE, codes.shape))
        error = smooth_norms((decode_latent(weights, codes + noise, torch) - batch) * sizes).mean()
        drift = (codes - batch[:, : codes.shape[1]]).square().mean()
        return error + parameters.LATENT_DRIFT_WEIGHT_MM * drift

    return loss


class ActuationNetworks(torch.nn.Module):
    """The weights of a decoder (`muscles`) and of a bone network (`bones`), and their losses on a dataset.

    `lattices` are one soft body at several resolutions. `codes` (N, P) are the principal components that the latent
    gives the dataset's poses. The decoder adds to the lattices' `linear_part` for the `linear_weights` (N, K).
    """

    def __init__(
        self,
        decoder: Decoder,
        lattices: Sequence[ActiveLattice],
        dataset: ActuationDataset,
        codes: np.ndarray,
        linear_weights: np.ndarray,
    ) -> None:
        super().__init__()
        first = lattices[0]
        self._decoder = decoder
        self._lattices = lattices
        self._basis = dataset.basis
        self._coefficients = to_tensor(dataset.coefficients)
        self._linear_weights = linear_weights
        self._codes = to_tensor(codes)
        self._bone_targets = to_tensor(_bone_targets(first, dataset))
        random = np.random.default_rng(0)
        self.muscles = NamedParameters(
            decoder.initial_weights(random, codes.shape[1], first.field_coordinates, first.cell_size)
        )
        self.bones = NamedParameters(initial_bone_weights(random, codes, self._bone_targets.numpy()))

    def warm_start_loss(self) -> Loss:
        """Return the mean squared error from `ActiveLattice.target_actuations`, and from the mesh's bone motions."""
        targets = [to_tensor(lattice.target_actuations(self._basis)) for lattice in self._lattices]
        probabilities = list(map(_cell_probabilities, self._lattices, targets))
        residuals = self._coefficients.clone()
        residuals[:, : self._linear_weights.shape[1]] -= to_tensor(
            self._linear_weights
        )  # the basis starts with the shapes

        def loss(random: np.random.Generator) -> torch.Tensor:
            level = random.integers(len(self._lattices))
            lattice = self._lattices[level]
            rows = random.integers(len(self._codes), size=self._decoder.batch_size)
            cells: np.ndarray | slice = slice(None)
            if len(self._lattices) > 1:  # a field, which can be evaluated at any few elements
                cells = random.choice(
                    len(probabilities[level]), parameters.WARM_START_BATCH_CELLS, p=probabilities[level]
                )
            codes = self._codes[rows]
            noise = to_tensor(random.normal(size=codes.shape))
            actuations, regularisation = self._decode(lattice, cells, codes, noise)
            target = torch.tensordot(residuals[rows], targets[level][:, cells], 1)
            actuation_loss = (actuations - target).square().mean() / parameters.TYPICAL_STRAIN**2
            bone_motions = predict_bone_motions(self.bones.tensors(), codes, torch)
            bone_loss = (bone_motions - self._bone_targets[rows]).square().mean()
            return actuation_loss + regularisation + parameters.WARM_START_BONE_LOSS_WEIGHT * bone_loss

        return loss

    def simulation_loss(self, contact: ContactSolver | None) -> Loss:
        """Return the loss on the simulated skin's positions and normals [Yang2022, Eq. 17].

        With `contact`, the skin and the example are compared once it has resolved each. So the muscles may press lips
        together as hard as they need. The backward pass takes the contact's displacement as constant.
        """
        body = self._lattices[0].soft_body
        is_moving = index_mask(body.moving_vertices, len(body.vertices))
        vertices, triangles = np.unique(body.skin[is_moving[body.skin].any(axis=1)], return_inverse=True)
        triangles = triangles.reshape(-1, 3)
        rest = to_tensor(body.vertices[vertices])
        basis = to_tensor(self._basis[:, vertices])
        embeddings = [lattice.skin_embedding[vertices] for lattice in self._lattices]

        def resolve(solver: ContactSolver, motions: torch.Tensor, rows: np.ndarray) -> torch.Tensor:
            poses = body.vertices + np.tensordot(to_numpy(self._coefficients[rows]), self._basis, 1)  # for the teeth
            poses[:, vertices] = to_numpy(rest + motions)
            return motions + to_tensor(np.array([(solver.solve(pose).vertices - pose)[vertices] for pose in poses]))

        def loss(random: np.random.Generator) -> torch.Tensor:
            level = random.integers(len(self._lattices))
            lattice = self._lattices[level]
            rows = random.integers(len(self._codes), size=parameters.SIMULATION_BATCH_POSES)
            actuations, _ = self._decode(lattice, slice(None), self._codes[rows])
            linear, shifts, details = map(
                np.array, zip(*map(lattice.linear_part, self._linear_weights[rows]), strict=True)
            )
            actuations = actuations + to_tensor(linear)
            if not self._linear_weights.any():  # with no linear part, the flesh is tied to the bones
                bone_motions = predict_bone_motions(self.bones.arrays(), to_numpy(self._codes[rows]), np)
                shifts = lattice.attachment_displacements(bone_motions)
            at_nodes = differentiable_equilibrium(
                lattice.body,
                actuations,
                to_tensor(shifts),
                parameters.TRAINING_TOLERANCE_MM,
                parameters.ADJOINT_ACCURACY,
            )
            simulated = _SparseMatMul.apply(embeddings[level], at_nodes) + to_tensor(details[:, vertices])
            target = torch.tensordot(self._coefficients[rows], basis, 1)
            if contact:
                simulated = resolve(contact, simulated, rows)
                target = resolve(contact, target, rows)

            sampled = triangles[random.integers(len(triangles), size=parameters.SIMULATION_BATCH_TRIANGLES)]
            cosines = (_unit_normals(rest + simulated, sampled) * _unit_normals(rest + target, sampled)).sum(dim=-1)
            normal_loss = (1 - cosines).mean()
            position_loss = smooth_norms(simulated - target).mean()
            return position_loss + parameters.NORMAL_LOSS_WEIGHT * normal_loss

        return loss

    def _decode(
        self, lattice: ActiveLattice, cells: np.ndarray | slice, codes: torch.Tensor, noise: torch.Tensor | None = None
    ) -> tuple[torch.Tensor, Any]:
        weights = self.muscles.tensors()
        coordinates = to_tensor(lattice.field_coordinates[cells])
        features = self._decoder.cell_features(weights, coordinates, lattice.cell_size, torch)
        return self._decoder.actuation(weights, features, codes, torch, noise)


class _SparseMatMul(torch.autograd.Function):
    """A scipy sparse matrix (V, N) times each matrix of a batch (B, N, 3)."""

    @staticmethod
    def forward(context: Any, matrix: sparse.csr_matrix, batch: torch.Tensor) -> torch.Tensor:
        context.matrix = matrix
        return batch.new_tensor(np.array([matrix @ item for item in batch.numpy()]))

    @staticmethod
    def backward(context: Any, grad_output: torch.Tensor) -> tuple[None, torch.Tensor]:
        return None, grad_output.new_tensor(np.array([context.matrix.T @ item for item in grad_output.numpy()]))


def _bone_targets(lattice: ActiveLattice, dataset: ActuationDataset) -> np.ndarray:
    """Return the bones' motions (N, bones, 6) in the dataset's poses, fitted to their marker vertices."""
    motions = np.zeros((len(dataset.coefficients), len(lattice.pivots), 6))
    for index, (bone, pivot) in enumerate(zip(lattice.soft_body.bones, lattice.pivots, strict=True)):
        poses = bone.rest + np.tensordot(dataset.coefficients, dataset.basis[:, bone.vertices], 1)
        motions[:, index] = [encode_rigid_motion(bone.fit(pose), pivot) for pose in poses]
    return motions


def _cell_probabilities(lattice: ActiveLattice, targets: torch.Tensor) -> np.ndarray:
    """Return importance sampling probabilities (C,), by an element's actuation (M, C, 3, 7) and the skin it embeds."""
    rms_actuation = targets.square().mean(dim=(0, 2, 3)).sqrt().numpy()
    cell_count = len(rms_actuation)
    vertex_cells = lattice.lattice.vertex_cell[lattice.lattice.vertex_cell >= 0]
    relative_vertex_count = np.bincount(vertex_cells, minlength=cell_count) * cell_count / len(vertex_cells)
    importance = (rms_actuation + 1e-3) * (1 + relative_vertex_count) ** 0.5
    return importance / importance.sum()


def _unit_normals(poses: torch.Tensor, triangles: np.ndarray) -> torch.Tensor:
    a, b, c = poses[:, triangles].unbind(2)
    normals = torch.linalg.cross(b - a, c - a)
    return normals / smooth_norms(normals)[..., None]
