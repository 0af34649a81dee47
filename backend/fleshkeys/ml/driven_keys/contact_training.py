"""Trains keys on contact as inequalities, by hard example mining.

Each round plays the keys on poses that were never simulated, and turns their contacts into linear inequalities on the
regions' scores. Drivers and shapes then descend together on a hinge loss over all the inequalities found so far, while
a second loss keeps them near the simulation.

Shapes: N poses, K weights of the rig, M keys of a region, L its components, C inequalities, W welded vertices.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fleshkeys.fem.constraints import STENCIL_SIZE
from fleshkeys.geometry.mesh import row_dots
from fleshkeys.ml.driven_keys import parameters
from fleshkeys.ml.driven_keys.adam import Adam, learning_rate_decay
from fleshkeys.ml.driven_keys.face_contact import FaceContact, Violations
from fleshkeys.ml.driven_keys.projection_pursuit import ridge_regression
from fleshkeys.ml.driven_keys.ramps import Ramps
from fleshkeys.ml.driven_keys.regions import Region, robust_sample_weights
from fleshkeys.runtime.parallel_map import parallel_map
from fleshkeys.runtime.progress import Progress
from fleshkeys.runtime.threads import core_count


@dataclass(frozen=True, eq=False)
class _Batch:
    """Inequality c asks that coefficients[c] · scores[poses[c]] >= lower_bounds[c]."""

    weights: np.ndarray  # (N, inputs)
    poses: np.ndarray  # (C,) sorted
    coefficients: np.ndarray  # (C, L) float32
    lower_bounds: np.ndarray  # (C,) mm
    penalties: np.ndarray  # (C,) the loss for each mm of violation

    def gradient(self, scores: np.ndarray) -> np.ndarray:
        """Return the gradient (N, L) of the mean hinge loss. It is quadratic at first, and logarithmic at last."""
        reached = np.einsum("cl,cl->c", self.coefficients, scores.astype(np.float32)[self.poses])
        depths = np.maximum(self.lower_bounds - reached, 0)
        forces = self.penalties * np.minimum(depths / parameters.HINGE_MM, 1) / (1 + depths / parameters.DEEP_MM)
        active = np.flatnonzero(forces)
        by_pose = np.zeros((len(scores), len(active)), np.float32)
        by_pose[self.poses[active], np.arange(len(active))] = forces[active]
        return -by_pose @ self.coefficients[active] / len(scores)


class RegionKeys:
    """The keys of one region. Without `ramps`, the rig's own weights drive them.

    `simulation_weight` is the loss for each mm² of distance from a simulated score.
    """

    def __init__(self, region: Region, ramps: Ramps | None, simulation_weight: float) -> None:
        self.region = region
        self.ramps = ramps
        factors = robust_sample_weights(region.scores)
        self.shapes = ridge_regression(factors * self.values(region.weights), factors * region.scores)  # (M, L)
        self.is_held = np.zeros(len(self.shapes), bool)  # the shapes that are not trained
        self.batches: list[_Batch] = []
        self._simulation_weight = simulation_weight
        self._adam = Adam()
        if ramps:
            ramps.restart()

    def values(self, weights: np.ndarray) -> np.ndarray:
        """Return the keys' values (N, M) for the region's own weights (N, inputs)."""
        return weights if self.ramps is None else self.ramps.values(weights)

    def scores(self, weights: np.ndarray) -> np.ndarray:
        """Return the correction (N, L) for all the rig's weights (N, K)."""
        return self.values(weights[:, self.region.inputs]) @ self.shapes

    def descend(self, random: np.random.Generator, rate: float) -> None:
        """Take one step, on a batch of inequalities and on as many simulated samples."""
        batch = self.batches[random.integers(len(self.batches))]
        count = len(batch.weights)
        samples = random.integers(len(self.region.weights), size=count)
        weights = np.vstack([batch.weights, self.region.weights[samples]])
        values = self.values(weights)
        scores = values @ self.shapes

        errors = scores[count:] - self.region.scores[samples]
        norms = np.sqrt(np.square(errors).sum(axis=1, keepdims=True) + parameters.SMALL_ERROR_MM2**2)
        gradient = np.vstack([batch.gradient(scores[:count]), self._simulation_weight / count * errors / norms])
        if self.ramps:
            self.ramps.descend(weights, gradient @ self.shapes.T, rate * parameters.RAMP_RATE)
        mean, rms = self._adam.moments((values * ~self.is_held).T @ gradient)
        self.shapes -= rate * parameters.SHAPE_RATE_MM2 * mean / (rms + 1e-12)


class ContactTrainer:
    """Trains the keys of all regions. `fixed_offsets` (V, 3) are added to every pose."""

    def __init__(self, contact: FaceContact, keys: list[RegionKeys], fixed_offsets: np.ndarray) -> None:
        self._contact = contact
        self._keys = keys
        self._fixed_offsets = contact.to_head(fixed_offsets)
        self._bases = []  # of each region: its rows among the 3W coordinates, and its basis (rows, L) in head space
        for each in keys:
            identity = np.eye(len(each.region.basis))
            basis = contact.to_head(each.region.offsets(identity, len(fixed_offsets))).reshape(len(identity), -1)
            rows = np.flatnonzero(basis.any(axis=0))
            self._bases.append((rows, np.ascontiguousarray(basis[:, rows].T)))

    def train(self, poses: np.ndarray, slit_penalties: np.ndarray, progress: Progress) -> None:
        """Train on the poses of weights (N, K). `slit_penalties` (N,) weigh a slit in each against an intersection.

        A round takes its share of the poses, and again some of those that still intersected in the round before.
        """
        random = np.random.default_rng(0)
        shares = np.array_split(random.permutation(len(poses)), parameters.ROUNDS)
        rates = np.geomspace(1, parameters.LAST_ROUND_RATE, len(shares))
        step_count = round(parameters.STEPS_PER_POSE * len(shares[0]))
        hard = np.zeros(0, int)
        for done, (share, rate) in enumerate(zip(shares, rates, strict=True), 1):
            rows = random.permutation(np.r_[share, hard])
            batches = np.array_split(rows, max(len(rows) // parameters.BATCH_SIZE, 1))
            intersects = np.concatenate([self._mine(poses[batch], slit_penalties[batch]) for batch in batches])
            hard = rows[intersects][: round(parameters.REVISITED_FRACTION * len(share))]
            for each in self._keys:
                for decay in learning_rate_decay(step_count):
                    each.descend(random, rate * decay)
            progress("Fitting", done, len(shares))

    def _mine(self, weights: np.ndarray, slit_penalties: np.ndarray) -> np.ndarray:
        """Give each region a batch of the inequalities of some poses (N, K). Mask (N,) those that intersect."""
        scores = [each.scores(weights).astype(np.float32) for each in self._keys]
        offsets = np.tile(self._fixed_offsets.ravel(), (len(weights), 1))
        for region_scores, (rows, basis) in zip(scores, self._bases, strict=True):
            offsets[:, rows] += region_scores @ basis.T
        posed = zip(self._contact.poses(weights), offsets.reshape(len(weights), -1, 3), strict=True)
        found = list(parallel_map(lambda pair: self._contact.violations(*pair), posed, core_count()))

        poses = np.repeat(np.arange(len(found)), [len(each.depths) for each in found])
        depths = np.concatenate([each.depths for each in found])
        penalties = np.where(np.concatenate([each.is_slit for each in found]), slit_penalties[poses], 1.0)
        jacobian = _jacobian(found, offsets.shape[1])
        by_region = [jacobian[:, rows] @ basis for rows, basis in self._bases]
        leverages = np.array([row_dots(each, each) for each in by_region])
        for index, keys in enumerate(self._keys):
            own = (leverages.argmax(axis=0) == index) & (leverages[index] > 0)
            coefficients = by_region[index][own]
            lower_bounds = row_dots(coefficients, scores[index][poses[own]]) + depths[own]
            inputs = weights[:, keys.region.inputs]
            keys.batches.append(_Batch(inputs, poses[own], coefficients, lower_bounds, penalties[own]))
        return np.array([each.intersects for each in found])


def _jacobian(found: list[Violations], coordinate_count: int) -> sparse.csr_matrix:
    """Return how the gaps (C,) of all the contacts change with the coordinates (3W,)."""
    contacts = [each.contacts for each in found]
    values = np.concatenate([each.weights[..., None] * each.normals[:, None] for each in contacts])
    columns = 3 * np.concatenate([each.vertices for each in contacts])[..., None] + np.arange(3)
    row_starts = 3 * STENCIL_SIZE * np.arange(len(values) + 1)
    return sparse.csr_matrix((values.ravel(), columns.ravel(), row_starts), (len(values), coordinate_count))
