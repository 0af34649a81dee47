"""The stages of a corrector's training, its validation and its export. The shipped model and a rig's share these."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from fleshkeys.geometry.mesh import row_norms
from fleshkeys.ml.checkpoints import CheckpointStore
from fleshkeys.ml.corrector import parameters
from fleshkeys.ml.corrector.contact_constraints import IntersectionDetector
from fleshkeys.ml.corrector.dataset import SkinPoints, Subject
from fleshkeys.ml.corrector.deformation_gradients import fit_gradient_bases
from fleshkeys.ml.corrector.features import feature_matrix
from fleshkeys.ml.corrector.gaps import Gaps
from fleshkeys.ml.corrector.hypernetwork import train_hypernetwork
from fleshkeys.ml.corrector.input_layer import InputLayer
from fleshkeys.ml.corrector.region_networks import RegionNetworks
from fleshkeys.ml.corrector.regions import decode_offsets, find_regions
from fleshkeys.ml.metrics import error_metrics
from fleshkeys.ml.model_files import with_prefix
from fleshkeys.ml.parameters import MOVING_SKIN_MM
from fleshkeys.ml.pca import farthest_point_indices

_GRADIENT_BATCH_SIZE = 40  # poses


class CorrectorTrainer:
    """Trains one corrector. The first of the `subjects` is the base: the model's own face and material."""

    def __init__(
        self,
        subjects: list[Subject],
        points: SkinPoints,
        architecture: parameters.Architecture,
        store: CheckpointStore,
        gaps: Gaps | None = None,
    ) -> None:
        base = subjects[0]
        self.curves: dict[str, list[float]] = {}
        self._base = base
        self._subjects = subjects
        self._in_base_material = [subject for subject in subjects if subject.has_base_material]
        self._points = points
        self._architecture = architecture
        self._store = store
        self._hypernetwork_arrays: dict[str, np.ndarray] = {}

        offsets = np.concatenate([subject.offsets[~subject.validation] for subject in self._in_base_material])
        energy = np.einsum("fnd,fnd->n", offsets, offsets) + 1e-6
        importance = energy**parameters.FEATURE_IMPORTANCE_EXPONENT * base.deltas.any(axis=(0, 2))
        self._feature_points = farthest_point_indices(base.rest, parameters.FEATURE_POINTS, importance)
        features = np.concatenate(
            [
                subject.weights[~subject.validation] @ feature_matrix(subject.deltas, self._feature_points)
                for subject in self._in_base_material
            ]
        )
        self._feature_mean = features.mean(axis=0)
        features -= self._feature_mean

        feature_positions = np.repeat(base.rest[self._feature_points], 3, axis=0)
        regions = []
        for region in find_regions(base.rest, offsets, features, feature_positions, architecture):
            regions.append(region)
            store.progress("Finding the regions", len(regions), architecture.regions)
        self._inputs = InputLayer.from_regions(regions)
        if gaps and len(gaps.positions) and architecture.gaps:
            chosen = np.array([gaps.nearest(region.centre, architecture.gaps) for region in regions])
            to_features = feature_matrix(base.deltas, self._feature_points)
            self._inputs = self._inputs.with_depths(gaps, chosen, to_features, self._feature_mean)
        self._networks = RegionNetworks(regions, self._inputs, features, len(base.rest), store)

    def train_on_poses(self, steps: int) -> None:
        """Train the regions' MLPs on the simulated poses of the base material."""
        self.curves["poses"] = self._networks.train_on_poses(steps, self._architecture.weight_decay)

    def train_on_contact(self, detector: IntersectionDetector, poses: np.ndarray, steps: int) -> None:
        """Fine-tune them against intersections, in poses (N, K) of the base face that need not have been simulated."""
        features_of = partial(self._features, self._base)
        self.curves["contact"] = self._networks.train_on_contact(detector, poses, features_of, steps)

    def train_on_materials(self, steps: int) -> None:
        """Train the hypernetwork on what the regions' MLPs leave of the other subjects' offsets, if there are any."""
        others = [subject for subject in self._subjects[1:] if not subject.validation.all()]
        if not others:
            return
        features = []
        residuals = []
        for subject in others:
            is_training = ~subject.validation
            features.append(self._features(subject, subject.weights[is_training]))
            residuals.append(subject.offsets[is_training] - self._networks.offsets(features[-1]))
        self._hypernetwork_arrays, self.curves["materials"] = train_hypernetwork(
            others, features, residuals, self._base, self._architecture, steps, self._store
        )

    def validation_errors(self) -> dict[str, float]:
        """Return the number of validation poses in the base material, and the `error_metrics` on them."""
        errors = []
        corrections = []
        for subject in self._in_base_material:
            target = subject.offsets[subject.validation]
            moving = row_norms(subject.deltas).max(axis=0) > MOVING_SKIN_MM
            errors.append(row_norms(self._predict_validation(subject) - target)[:, moving].ravel())
            corrections.append(row_norms(target)[:, moving].ravel())
        count = int(sum(subject.validation.sum() for subject in self._in_base_material))
        return {"held_back": count, **error_metrics(errors, corrections)}

    def validation_intersections(self, detector: IntersectionDetector) -> dict[str, float]:
        """Return the intersections in the base face's validation poses, without the corrector and with it."""
        poses = self._base.weights[self._base.validation]
        return {
            "crossings_before": sum(map(detector.count, poses)),
            "crossings_after": sum(map(detector.count, poses, self._predict_validation(self._base))),
        }

    def arrays(self, gradients: bool) -> dict[str, np.ndarray]:
        """Return the model's arrays, with deformation gradients for its output or with displacements."""
        regions = self._networks.regions
        if gradients:
            bases = fit_gradient_bases(regions, self._points.triangles, self._base.rest, self._predicted_batches())
        else:
            bases = [(region.points, region.flat_basis) for region in regions]
        networks = self._inputs.prepend_to(self._networks.mlps.arrays())
        for index, (points_or_triangles, basis) in enumerate(bases):
            networks[f"items/{index}"] = points_or_triangles.astype(np.int32)
            networks[f"tensor/{index}"] = basis.astype(np.float16)
        return {
            "points": self._points.rig_indices,
            "triangles": self._points.triangles.astype(np.int32),
            "own_material": self._base.material,
            "sensors": self._feature_points,
            "centre": self._feature_mean,
            **with_prefix("gradients" if gradients else "regions", networks),
            **self._hypernetwork_arrays,
        }

    def _features(self, subject: Subject, weights: np.ndarray) -> np.ndarray:
        """Return the centred features (N, M) of a subject's poses (N, K)."""
        return weights @ feature_matrix(subject.deltas, self._feature_points) - self._feature_mean

    def _predict_validation(self, subject: Subject) -> np.ndarray:
        return self._networks.offsets(self._features(subject, subject.weights[subject.validation]))

    def _predicted_batches(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield batches of predicted latents (R, N, L), with their poses and decoded offsets (N, n, 3)."""
        pose_count = sum(len(subject.weights) for subject in self._in_base_material)
        stride = pose_count // parameters.GRADIENT_FIT_POSES + 1
        for subject in self._in_base_material:
            poses = subject.weights[::stride]
            for start in range(0, len(poses), _GRADIENT_BATCH_SIZE):
                weights = poses[start : start + _GRADIENT_BATCH_SIZE]
                latents = self._networks.latents(self._features(subject, weights))
                offsets = decode_offsets(self._networks.regions, latents, len(subject.rest))
                yield latents, subject.poses(weights), offsets
