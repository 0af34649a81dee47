"""The stages of training a corrector on one rig, its validation and its export."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from fleshkeys.anatomy.head import Head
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
from fleshkeys.ml.corrector.mirror import Mirror
from fleshkeys.ml.corrector.region_networks import RegionNetworks
from fleshkeys.ml.corrector.regions import decode_offsets, find_regions
from fleshkeys.ml.metrics import error_metrics
from fleshkeys.ml.model_files import with_prefix
from fleshkeys.ml.parameters import MOVING_SKIN_MM
from fleshkeys.ml.pca import farthest_point_indices

_GRADIENT_BATCH_SIZE = 40  # poses


class CorrectorTrainer:
    """Trains one corrector. The first of the `subjects` is the base, in the model's own material.

    `mirror` is that of the head's vertices, if it is symmetric.
    """

    def __init__(
        self,
        head: Head,
        gaps: Gaps,
        mirror: Mirror | None,
        subjects: list[Subject],
        points: SkinPoints,
        architecture: parameters.Architecture,
        store: CheckpointStore,
    ) -> None:
        base = subjects[0]
        self.curves: dict[str, list[float]] = {}
        self._base = base
        self._others = subjects[1:]
        self._points = points
        self._architecture = architecture
        self._store = store
        self._hypernetwork_arrays: dict[str, np.ndarray] = {}

        offsets = base.offsets[~base.validation]
        point_mirror = mirror.among(points.welded_indices) if mirror else None
        self._feature_points = _choose_feature_points(base, offsets, point_mirror)
        to_features = feature_matrix(base.deltas, self._feature_points)
        features = base.weights[~base.validation] @ to_features
        mean = features.mean(axis=0).reshape(-1, 3)
        if point_mirror:
            mean = (mean + point_mirror.among(self._feature_points).of_field(mean)) / 2
        self._feature_mean = mean.ravel()
        features -= self._feature_mean

        regions = []
        for region in find_regions(base.rest, offsets, features, self._feature_points, architecture, point_mirror):
            regions.append(region)
            store.progress("Finding the regions", len(regions), architecture.regions)
        sides = [gaps.per_shape, gaps.of_shapes(mirror.of_field(head.deltas))] if mirror else [gaps.per_shape]
        inputs = InputLayer.from_regions(regions)
        if len(gaps.positions) and architecture.gaps:
            chosen = [gaps.nearest(region.centre, architecture.gaps) for region in regions[:: len(sides)]]
            at_rest = np.repeat(gaps.at_rest[chosen], len(sides), axis=0)
            per_shape = np.array([side[:, rows] for rows in chosen for side in sides])
            inputs = inputs.with_depths(at_rest, per_shape, to_features, self._feature_mean)
        self._networks = RegionNetworks(regions, len(sides), inputs, features, len(base.rest), store)

    def train_on_poses(self, steps: int) -> None:
        """Train the regions' MLPs on the simulated poses of the base material."""
        self.curves["poses"] = self._networks.train_on_poses(steps, self._architecture.weight_decay)

    def train_on_contact(self, detector: IntersectionDetector, poses: np.ndarray, steps: int) -> None:
        """Fine-tune them against intersections, in poses (N, K) of the base face that need not have been simulated."""
        features_of = partial(self._features, self._base)
        self.curves["contact"] = self._networks.train_on_contact(detector, poses, features_of, steps)

    def train_on_materials(self, steps: int) -> None:
        """Train the hypernetwork on what the regions' MLPs leave of the other subjects' offsets, if there are any."""
        if not self._others:
            return
        features = [self._features(subject, subject.weights) for subject in self._others]
        residuals = [
            subject.offsets - self._networks.offsets(rows) for subject, rows in zip(self._others, features, strict=True)
        ]
        self._hypernetwork_arrays, self.curves["materials"] = train_hypernetwork(
            self._others, features, residuals, self._base, self._architecture, steps, self._store
        )

    def validation_errors(self) -> dict[str, float]:
        """Return the number of validation poses, and the `error_metrics` on them."""
        base = self._base
        target = base.offsets[base.validation]
        moving = row_norms(base.deltas).max(axis=0) > MOVING_SKIN_MM
        errors = row_norms(self._predict_validation() - target)[:, moving]
        return {"held_back": len(target), **error_metrics(errors, row_norms(target)[:, moving])}

    def validation_intersections(self, detector: IntersectionDetector) -> dict[str, float]:
        """Return the intersections in the base face's validation poses, without the corrector and with it."""
        poses = self._base.weights[self._base.validation]
        return {
            "crossings_before": sum(map(detector.count, poses)),
            "crossings_after": sum(map(detector.count, poses, self._predict_validation())),
        }

    def arrays(self, gradients: bool) -> dict[str, np.ndarray]:
        """Return the model's arrays, with deformation gradients for its output or with displacements."""
        regions = self._networks.regions
        if gradients:
            bases = fit_gradient_bases(regions, self._points.triangles, self._base.rest, self._predicted_batches())
        else:
            bases = [(region.points, region.flat_basis) for region in regions]
        networks = self._networks.arrays()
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

    def _predict_validation(self) -> np.ndarray:
        return self._networks.offsets(self._features(self._base, self._base.weights[self._base.validation]))

    def _predicted_batches(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield batches of predicted latents (R, N, L), with their poses and decoded offsets (N, n, 3)."""
        base = self._base
        poses = base.weights[:: len(base.weights) // parameters.GRADIENT_FIT_POSES + 1]
        for start in range(0, len(poses), _GRADIENT_BATCH_SIZE):
            weights = poses[start : start + _GRADIENT_BATCH_SIZE]
            latents = self._networks.latents(self._features(base, weights))
            yield latents, base.poses(weights), decode_offsets(self._networks.regions, latents, len(base.rest))


def _choose_feature_points(base: Subject, offsets: np.ndarray, mirror: Mirror | None) -> np.ndarray:
    """Return indices of points that shapes move, densest where the offsets (N, n, 3) are large, with their twins."""
    energy = np.einsum("fnd,fnd->n", offsets, offsets) + 1e-6
    importance = energy**parameters.FEATURE_IMPORTANCE_EXPONENT * base.deltas.any(axis=(0, 2))
    if not mirror:
        return farthest_point_indices(base.rest, parameters.FEATURE_POINTS, importance)
    is_paired = mirror.twins[mirror.twins] == np.arange(len(importance))
    importance = (importance + importance[mirror.twins]) * (is_paired & (mirror.distances > 0))
    left = farthest_point_indices(base.rest, parameters.FEATURE_POINTS // 2, importance)
    return np.union1d(left, mirror.twins[left])
