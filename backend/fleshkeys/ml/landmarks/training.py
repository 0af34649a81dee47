"""Train a landmark network for one head and one set of landmarks.

SparseSoftDECA feeds landmarks to the corrector in place of shape weights [Wagner2025, SparseSoftDECA Eq. 25]. Here an
encoder turns them into weights, and an ordinary corrector is trained behind it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fleshkeys.capture.calibration import Calibration, TrackingHints, calibrate
from fleshkeys.capture.character import Character
from fleshkeys.capture.performance import build_layout
from fleshkeys.capture.solver import fit_landmark_targets, solve_take
from fleshkeys.data.landmark_take import LandmarkTake
from fleshkeys.data.pose_sampling import sample_poses, select_diverse_poses
from fleshkeys.data.rig import Rig
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.inference.landmark_encoder import LandmarkEncoder
from fleshkeys.inference.subsampling import subsample
from fleshkeys.ml.checkpoints import CheckpointStore
from fleshkeys.ml.corrector.parameters import LANDMARK_ARCHITECTURE
from fleshkeys.ml.corrector.rig_training import CorrectorDatasetSpec, train_on_rig
from fleshkeys.ml.landmarks import parameters
from fleshkeys.ml.landmarks.encoder_training import augmented_chunks, fit_linear_model, train_encoder
from fleshkeys.ml.landmarks.residual_basis import fit_residual_shapes, rig_with_stored_shapes, shapes_to_store
from fleshkeys.ml.model_files import with_prefix
from fleshkeys.ml.parameters import MOVING_SKIN_MM
from fleshkeys.ml.trainer import deterministic_torch, validation_mask
from fleshkeys.parallel.face_setup import FaceSetup
from fleshkeys.protocol.messages import Message
from fleshkeys.runtime.progress import Progress


@dataclass(frozen=True, eq=False)
class LandmarkDataset:
    """S frames of N landmarks, labelled by the tracking solver with the weights of the K shapes of the `rig`."""

    rig: Rig  # with the residual shapes
    points: np.ndarray  # (S, N, 3)
    weights: np.ndarray  # (S, K)
    landmark_deltas: np.ndarray  # (K, N, 3) the shapes at the landmarks
    skin_deltas: np.ndarray  # (K, n, 3) and at a sample of the moving skin, where errors are measured
    model_entries: Message  # the shapes and the landmarks' layout, which the model stores


def build_landmark_dataset(
    setup: FaceSetup, takes: Sequence[LandmarkTake], hints: TrackingHints, builtin: bool, poses: int, progress: Progress
) -> LandmarkDataset:
    """Solve the takes, augment them to enough examples for `poses` simulations, and label those."""
    character = Character(setup.rig, setup.landmarks, builtin, setup.device, progress)
    head = character.head
    layout, embedding = build_layout(character, takes[0], hints)
    calibrations = [calibrate(layout, take, hints) for take in takes]
    solved = [
        solve_take(calibration, take.points, progress) for calibration, take in zip(calibrations, takes, strict=True)
    ]
    recorded_points = np.concatenate([solution.points for solution in solved])
    recorded_weights = np.concatenate([solution.weights for solution in solved])

    count = parameters.EXAMPLES_PER_SIMULATED_POSE * poses
    points = _sample_landmarks(character, calibrations[0], recorded_points, recorded_weights, count)
    weights, forces = fit_landmark_targets(calibrations[0], points, 0.0)
    residual_shapes, residual_weights = fit_residual_shapes(character, embedding, layout.model.stray, weights, forces)

    retargeted_names = list(character.rig.shape_names) if character.retargeted else []
    stored_shapes = shapes_to_store(character, residual_shapes)
    model_arrays = with_prefix("shapes", stored_shapes) | with_prefix("layout", layout.arrays())
    deltas = np.concatenate([head.deltas, residual_shapes])
    moving = np.flatnonzero(head.on_skin & (row_norms(head.deltas).max(axis=0) > MOVING_SKIN_MM))
    return LandmarkDataset(
        rig=rig_with_stored_shapes(setup.rig, stored_shapes, retargeted_names),
        points=points,
        weights=np.c_[weights, residual_weights],
        landmark_deltas=np.array([embedding @ delta for delta in deltas]),
        skin_deltas=deltas[:, subsample(moving, parameters.ERROR_METRIC_VERTICES)],
        model_entries=Message("examples", {"borrowed": retargeted_names}, model_arrays),
    )


def corrector_spec_for(dataset: LandmarkDataset, materials: int) -> CorrectorDatasetSpec:
    """Return what the corrector behind the encoder is trained on: an even sample of the dataset's poses."""
    poses = dataset.weights[:: parameters.EXAMPLES_PER_SIMULATED_POSE]
    return CorrectorDatasetSpec.from_poses(dataset.rig, poses, materials, gradients=False)


def train_on_landmarks(
    setup: FaceSetup, dataset: LandmarkDataset, spec: CorrectorDatasetSpec, store: CheckpointStore
) -> Message:
    """Train the encoder and then the corrector, and return the model."""
    validation = np.repeat(validation_mask(len(spec.simulated_poses)), parameters.EXAMPLES_PER_SIMULATED_POSE)
    points = dataset.points[~validation]
    weights = dataset.weights[~validation]
    rest = dataset.model_entries.arrays["layout/model/rest"]
    encoder_arrays = fit_linear_model(rest, dataset.landmark_deltas, points, weights)
    flat_deltas = dataset.skin_deltas.reshape(len(dataset.skin_deltas), -1).astype(float)
    metric = flat_deltas @ flat_deltas.T / dataset.skin_deltas.shape[1]
    with deterministic_torch():
        layers, curve = train_encoder(encoder_arrays, points, weights, metric, store)
    encoder_arrays |= layers
    corrector = train_on_rig(replace(setup, rig=dataset.rig), spec, store, LANDMARK_ARCHITECTURE)

    fields = corrector.fields | dataset.model_entries.fields
    fields["curves"] = {"landmarks": curve, **fields["curves"]}
    fields["figures"]["landmark_error_mm"] = _encoder_error(LandmarkEncoder(encoder_arrays), rest, dataset, validation)
    arrays = corrector.arrays | dataset.model_entries.arrays | with_prefix("encoder", encoder_arrays)
    return Message("landmarks", fields, arrays)


def _encoder_error(encoder: LandmarkEncoder, rest: np.ndarray, dataset: LandmarkDataset, chosen: np.ndarray) -> float:
    """Return the skin's mean error in mm, on augmented copies of the `chosen` (S,) examples. With none it is 0."""
    if not chosen.any():
        return 0.0
    errors = []
    for rows, frames in augmented_chunks(encoder, rest, dataset.points[chosen]):
        weight_errors = encoder.weights(*frames) - dataset.weights[chosen][rows]
        errors.append(row_norms(np.tensordot(weight_errors, dataset.skin_deltas, 1)).mean())
    return float(np.mean(errors))


def _sample_landmarks(
    character: Character, calibration: Calibration, points: np.ndarray, weights: np.ndarray, count: int
) -> np.ndarray:
    """Return landmarks (count, N, 3), roughly in the recording's order: mixes of its frames, and sampled poses."""
    random = np.random.default_rng(0)
    model = calibration.layout.model
    deltas = character.head.deltas
    diverse = select_diverse_poses(deltas, weights, count // parameters.EXAMPLES_PER_RECORDED_FRAME)
    first = np.sort(random.choice(diverse, count))
    second = random.choice(diverse, count)
    low, high = np.transpose(
        [parameters.FRAME_MIX_RANGE, parameters.MOTION_GAIN_RANGE, parameters.RESIDUAL_NOISE_RANGE]
    )
    mix, gain, noise_scale = random.uniform(low, high, (count, 3)).clip(0).T[..., None, None]

    mixed = gain * ((1 - mix) * points[first] + mix * points[second] - model.rest)
    posed = np.tensordot(sample_poses(deltas, character.rig.shape_names, weights, count), model.shapes, 1)
    recorded_residuals = points - model.points(weights)
    posed += mix * 2 * recorded_residuals[second]
    covariance = calibration.layout.scaled_model(calibration.compliance_scale, 1e-4).stray
    noise = np.linalg.cholesky(covariance) @ random.normal(size=posed.shape)
    is_recorded = random.random((count, 1, 1)) < parameters.RECORDED_FRACTION
    return model.rest + np.where(is_recorded, mixed, posed) + noise_scale * noise
