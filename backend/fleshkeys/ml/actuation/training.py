"""Train the actuation model of one rig: its latent, and then the two stages of [Srinivasan2021, Sec. 5]."""

import math
from dataclasses import asdict, dataclass, replace

import numpy as np

from fleshkeys.data.rig import Rig
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.geometry.transform import Transform
from fleshkeys.inference.subsampling import subsample
from fleshkeys.inference.weight_estimation import fit_head_motion
from fleshkeys.ml.actuation import parameters
from fleshkeys.ml.actuation.active_lattice import ActiveLattice
from fleshkeys.ml.actuation.actuation_model import ActuationModel
from fleshkeys.ml.actuation.dataset import ActuationDataset, fit_pca_code, select_basis_frames
from fleshkeys.ml.actuation.decoders import DECODERS
from fleshkeys.ml.actuation.latent import decode_latent, encode_latent, initial_latent_weights
from fleshkeys.ml.actuation.losses import ActuationNetworks, latent_loss
from fleshkeys.ml.actuation.soft_body import build_soft_body, detect_face
from fleshkeys.ml.checkpoints import CheckpointStore
from fleshkeys.ml.fingerprint import rig_fingerprint
from fleshkeys.ml.layers import Weights
from fleshkeys.ml.model_files import to_half_precision, with_prefix
from fleshkeys.ml.parameters import MIN_EXAMPLES_TO_VALIDATE
from fleshkeys.ml.shape_compression import compress_shapes, decompress_shapes
from fleshkeys.ml.trainer import Loss, NamedParameters, deterministic_torch, train_module, validation_mask
from fleshkeys.parallel.face_setup import FaceSetup
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.protocol.messages import Message
from fleshkeys.sim.contact.solver import ContactSolver

LATENT_STAGE = "Latent"
WARM_START_STAGE = "Warm start"
SIMULATION_STAGE = "Through the simulator"


@dataclass(frozen=True, eq=False)
class ActuationDatasetSpec:
    """What to train on: weights of the rig's shapes (N, K), or poses (F, V, 3), or both. Either may be empty."""

    weights: np.ndarray
    frames: np.ndarray
    decoder: str
    steps: int
    body: bool  # whether to take the rig for a body, even if it looks like a face
    latent_size: int = parameters.MAX_CODE_SIZE

    def message(self) -> Message:
        """Return all that the training depends on, as a key for the checkpoint store."""
        fields = {"decoder": self.decoder, "steps": self.steps, "body": self.body, "latent_size": self.latent_size}
        return Message("dataset", fields, {"weights": self.weights, "frames": self.frames})


@dataclass(frozen=True)
class Method:
    """The parts of the method. The benchmark's ablations change one at a time."""

    learned_latent: bool = True  # or else a truncated PCA
    residual: bool = True  # or else the decoder gives the whole actuation, and the skin has no detail
    simulated: bool = True  # the stage through the simulator
    contact: bool = False  # in that stage, for mesh sequences. It takes longer and gains nothing in the benchmark


class ActuationTrainer:
    """Builds the dataset and the lattices, and then trains.

    The model keeps a copy of the rig's shapes, so that it plays whatever becomes of them afterwards.
    """

    def __init__(self, setup: FaceSetup, spec: ActuationDatasetSpec, store: CheckpointStore) -> None:
        self._spec = spec
        self._store = store
        self._decoder = DECODERS[spec.decoder]
        self._has_own_shapes = bool(setup.rig.shape_deltas.any())
        frames = subsample(spec.frames, parameters.MAX_FRAMES)
        motions, self._is_face = _stabilise_frames(setup, frames, spec.body)
        rig = _ensure_shapes(setup.rig, motions)

        # Train on the shapes as they will be stored.
        nominal_millimetre = float(np.abs(rig.shape_deltas).max()) / parameters.NOMINAL_LARGEST_DELTA_MM
        self._stored_shapes = compress_shapes(rig.shape_deltas, nominal_millimetre)
        rig = replace(rig, shape_deltas=decompress_shapes(self._stored_shapes, len(rig.vertices)))
        self._setup = replace(setup, rig=rig)
        body = build_soft_body(self._setup, self._is_face)
        if not len(body.moving_vertices):
            raise FleshKeysError(
                "The examples hardly move the surface, so there is nothing to learn. Give larger ones."
            )

        motions = body.motions_from_rig(motions)
        self._dataset = ActuationDataset.build(body.deltas, spec.weights, motions, bounded=self._has_own_shapes)
        weights = self._dataset.weights
        self._validation = validation_mask(len(weights)) & (len(weights) >= MIN_EXAMPLES_TO_VALIDATE)
        is_scarce = len(frames) > 0  # recorded frames are few, whereas poses of the shapes can be drawn at will
        self._to_code, self._from_code = fit_pca_code(body.deltas, weights[~self._validation], scarce=is_scarce)
        self._principal_motions = np.tensordot(self._from_code, body.deltas, 1)
        self._lattices: list[ActiveLattice] = []
        for ratio in self._decoder.cell_size_ratios:
            store.progress("Filling the flesh", len(self._lattices), len(self._decoder.cell_size_ratios))
            cell_size = ratio * setup.settings.cell_size
            self._lattices.append(ActiveLattice(body, cell_size, self._principal_motions, store.device or "cpu"))

    def train(self, method: Method | None = None) -> Message:
        """Return the trained model."""
        method = method or Method()
        dataset = self._dataset
        is_training = ~self._validation
        training_set = ActuationDataset(dataset.basis, dataset.coefficients[is_training], dataset.weights[is_training])
        components = training_set.weights @ self._to_code
        latent = self._train_latent(components, method)
        codes = decode_latent(latent, encode_latent(latent, components, np), np)
        linear_weights = method.residual * codes @ self._from_code
        networks = ActuationNetworks(self._decoder, self._lattices, training_set, codes, linear_weights)

        def run_stage(stage: str, loss: Loss, step_fraction: float, learning_rate: float) -> list[float]:
            steps = math.ceil(step_fraction * self._spec.steps)
            return train_module(networks, loss, steps, learning_rate, stage, self._store, weight_decay=0)

        curves = {}
        with deterministic_torch():
            curves["warm start"] = run_stage(
                WARM_START_STAGE,
                networks.warm_start_loss(),
                self._decoder.warm_start_fraction,
                parameters.WARM_START_LEARNING_RATE,
            )
            warm_start_error = self._validate(networks, latent, method)["error_mm"]
            is_exact = self._validation.any() and warm_start_error < parameters.PLAY_TOLERANCE_MM
            if method.simulated and not is_exact:
                contact = None
                if method.contact and len(self._spec.frames):  # a shape is sculpted as if there were no contact
                    contact = ContactSolver(self._lattices[0].soft_body.contact_surfaces())
                curves["simulated"] = run_stage(
                    SIMULATION_STAGE,
                    networks.simulation_loss(contact),
                    parameters.SIMULATION_STEP_FRACTION,
                    parameters.SIMULATION_LEARNING_RATE,
                )
        figures = self._validate(networks, latent, method) | {"warm_start_error_mm": warm_start_error}
        return self._export(networks, latent, method, figures, curves)

    def _train_latent(self, components: np.ndarray, method: Method) -> Weights:
        """Return the autoencoder for poses' principal components (N, P). It is empty if the code holds them all."""
        if self._spec.latent_size >= components.shape[1]:
            return {}
        moving = self._lattices[0].soft_body.moving_vertices
        deviations = np.sqrt(np.square(self._principal_motions).sum(axis=(1, 2)) / len(moving))
        latent = NamedParameters(initial_latent_weights(np.random.default_rng(0), deviations, self._spec.latent_size))
        if method.learned_latent:
            steps = math.ceil(parameters.LATENT_STEP_FRACTION * self._spec.steps)
            loss = latent_loss(latent, components, deviations)
            with deterministic_torch():
                train_module(latent, loss, steps, parameters.LATENT_LEARNING_RATE, LATENT_STAGE, self._store)
        return latent.arrays()

    def _validate(self, networks: ActuationNetworks, latent: Weights, method: Method) -> dict[str, float]:
        """Simulate some validation poses. Return the mean error and the mean motion of the moving skin, in mm."""
        dataset = self._dataset
        lattice = self._lattices[0]
        moving = lattice.soft_body.moving_vertices
        model = ActuationModel(
            lattice,
            self._decoder,
            networks.muscles.arrays(),
            networks.bones.arrays(),
            latent,
            self._from_code,
            method.residual,
        )
        rows = subsample(np.flatnonzero(self._validation), parameters.MAX_VALIDATION_POSES)
        per_pose = []
        for row in rows:
            target = np.tensordot(dataset.coefficients[row], dataset.basis[:, moving], 1)
            simulated = model.simulate_skin(encode_latent(latent, dataset.weights[row] @ self._to_code, np))[moving]
            per_pose.append((row_norms(simulated - target).mean(), row_norms(target).mean()))
        error, motion = np.mean(per_pose or [(0, 0)], axis=0).tolist()
        return {"is_face": self._is_face, "held_back": len(rows), "error_mm": error, "motion_mm": motion}

    def _export(
        self,
        networks: ActuationNetworks,
        latent: Weights,
        method: Method,
        figures: dict[str, float],
        curves: dict[str, list[float]],
    ) -> Message:
        setup = self._setup
        setup_arrays = setup.to_message().arrays
        arrays = {
            "to_code": self._to_code,
            "from_code": self._from_code,
            "lowest": self._dataset.weights.min(axis=0),
            **rig_fingerprint(setup.rig),
            **with_prefix("shapes", self._stored_shapes),
            **with_prefix("muscles", to_half_precision(networks.muscles.arrays())),
            **with_prefix("latent", latent),
            **with_prefix("bones", networks.bones.arrays()),
            **{name: array for name, array in setup_arrays.items() if name.startswith(("landmark", "skull", "paint"))},
        }
        fields = {
            "shape_names": setup.rig.shape_names,
            "named": self._has_own_shapes,
            "is_face": self._is_face,
            "decoder": self._spec.decoder,
            "muscles_version": parameters.RESIDUAL_VERSION if method.residual else 1,
            "settings": asdict(setup.settings),
            "figures": figures,
            "curves": curves,
        }
        return Message("muscles", fields, arrays)


def _stabilise_frames(setup: FaceSetup, frames: np.ndarray, body: bool) -> tuple[np.ndarray, bool]:
    """Return the frames' displacements (F, V, 3), without the cranium's motion if it is a face, and whether it is."""
    rig = setup.rig

    def relative_to(vertices: np.ndarray) -> np.ndarray:
        motions = np.empty(frames.shape, np.float32)
        for index, frame in enumerate(frames):
            head_motion = Transform.from_matrix(fit_head_motion(rig.vertices[vertices], frame[vertices]))
            motions[index] = head_motion.inverse()(frame) - rig.vertices
        return motions

    head = None
    if not body:
        every_vertex = np.arange(len(rig.vertices))
        head = detect_face(_ensure_shapes(rig, relative_to(every_vertex)), setup.landmarks)
    cranium = head.rig_indices[head.cranium.vertices] if head else np.zeros(0, int)
    return relative_to(cranium), head is not None


def _ensure_shapes(rig: Rig, motions: np.ndarray) -> Rig:
    """Return the rig. If it has no shapes, it gets a few of the motions (F, V, 3) that span the others."""
    if rig.shape_deltas.any():
        return rig
    chosen = select_basis_frames(motions[:0], motions)
    if not len(chosen):
        raise FleshKeysError("Nothing moves the rig. Give it shapes, or give a mesh sequence.")
    return replace(rig, shape_names=tuple(f"frame {index}" for index in chosen), shape_deltas=motions[chosen])
