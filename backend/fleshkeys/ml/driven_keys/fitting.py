"""Fits a budget of driven shape keys, so that a rig needs no physics to keep its lips and lids from crossing.

The simulated corrections of each region are reduced by PCA, and projection pursuit finds drivers that explain them.
Drivers and shapes are then trained together on contact, as inequalities.

Shapes: N samples, K weights of the rig, M keys, V vertices, U of them that ever move.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from fleshkeys.ml.driven_keys import parameters
from fleshkeys.ml.driven_keys.contact_training import ContactTrainer, RegionKeys
from fleshkeys.ml.driven_keys.dataset import Dataset, split_rows
from fleshkeys.ml.driven_keys.drivers import DriverTerm
from fleshkeys.ml.driven_keys.face_contact import FaceContact
from fleshkeys.ml.driven_keys.pose_space import PoseSpace
from fleshkeys.ml.driven_keys.projection_pursuit import pursue_terms
from fleshkeys.ml.driven_keys.regions import Layout, find_regions
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.runtime.progress import Progress
from fleshkeys.sim.face import Face
from fleshkeys.sim.frames import Frame


@dataclass(frozen=True, eq=False)
class Correctives:
    """Shape keys and their drivers, the most useful first. Lengths are in the rig's units."""

    terms: tuple[DriverTerm, ...]
    offsets: np.ndarray  # (M, V, 3) float32
    errors: np.ndarray  # (M + 1,) RMS validation error over the vertices that move, with 0, 1... keys
    crossings: tuple[int, int]  # in the validation poses, without the keys and with them

    def correction(self, weights: np.ndarray) -> np.ndarray:
        """Return what the keys add (..., V, 3) to the pose of the rig's weights (..., K)."""
        return np.tensordot(_evaluate_terms(self.terms, weights).astype(np.float32), self.offsets, 1)


def simulate_samples(
    face: Face, space: PoseSpace, weights: np.ndarray, progress: Progress
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each row of the space's weights (N, K), with the correction (V, 3) of its pose.

    The face should have no inertia: the poses are no sequence, and a driver has no memory.
    """
    rig = replace(face.rig, shape_names=tuple(space.names), shape_deltas=space.deltas)
    # Time runs backward, so that no frame takes any history from the one before it.
    frames = (Frame(rig.pose(row), time=-index) for index, row in enumerate(weights))
    for done, (row, corrected) in enumerate(zip(weights, face.play(frames), strict=True), 1):
        progress("Simulating", done, len(weights))
        yield row, corrected.vertices - rig.pose(row)


def fit_correctives(
    dataset: Dataset,
    space: PoseSpace,
    contact: FaceContact | None,
    budget: int,
    progress: Progress,
    *,
    rest_key: bool = False,
    inequalities: bool = True,
) -> Correctives:
    """Fit at most `budget` keys. Blocks of the dataset are held out, to measure the error and to order the keys.

    Every key is 0 at rest. With `rest_key`, for flesh that differs even at rest, the first is always 1 instead, and
    holds the first sample's correction. Without `contact` or `inequalities`, the keys only follow the dataset.
    """
    if budget < 1:
        raise FleshKeysError(f"The budget is {budget} keys. Allow at least one.")
    progress("Fitting", 0, parameters.ROUNDS)
    weight_count, vertex_count, _ = space.deltas.shape
    training, validation = map(dataset.select, split_rows(len(dataset.weights)))
    at_rest = np.zeros((vertex_count, 3), np.float32)
    if rest_key:
        at_rest[dataset.moving] = dataset.corrections[0]
        training = replace(training, corrections=training.corrections - dataset.corrections[0])

    regions = find_regions(training, contact.layout() if contact else Layout.uniform(vertex_count), space.deltas)
    all_ramps = pursue_terms(regions, budget - rest_key)
    driven = zip(regions, all_ramps, strict=True)
    keys = [RegionKeys(region, ramps, parameters.SIMULATION_WEIGHT) for region, ramps in driven if len(ramps)]
    if contact and inequalities and keys:
        poses = space.sample(parameters.CONTACT_POSES_PER_SAMPLE * len(dataset.weights), contact.seam_gaps())
        poses = contact.known_poses(poses, training.weights)
        ContactTrainer(contact, keys, at_rest).train(poses, np.full(len(poses), parameters.SLIT_PENALTY), progress)

    terms = [DriverTerm(np.zeros((0, weight_count)), np.zeros(0))] if rest_key else []
    shapes = [at_rest[None][: len(terms)]]
    for each in keys:
        assert each.ramps
        region_terms, gains = each.ramps.driver_terms(np.eye(weight_count)[each.region.inputs])
        terms += [term for term, gain in zip(region_terms, gains, strict=True) if gain]
        shapes.append(each.region.offsets((gains[:, None] * each.shapes)[gains > 0], vertex_count))
    offsets = np.concatenate(shapes)
    values = _evaluate_terms(terms, validation.weights)
    order, errors = _order_by_usefulness(values, offsets[:, dataset.moving], validation.corrections, int(rest_key))
    crossings = contact.count_crossings(validation.weights, values, offsets) if contact else (0, 0)
    return Correctives(tuple(terms[index] for index in order), offsets[order], errors, crossings)


def _evaluate_terms(terms: Iterable[DriverTerm], weights: np.ndarray) -> np.ndarray:
    """Return the terms' values (..., M) for the rig's weights (..., K)."""
    columns = [term(weights) for term in terms]
    return np.stack(columns, axis=-1) if columns else np.zeros((*weights.shape[:-1], 0))


def _order_by_usefulness(
    values: np.ndarray, offsets: np.ndarray, corrections: np.ndarray, fixed_count: int
) -> tuple[list[int], np.ndarray]:
    """Order the keys greedily by the error that they remove, after the first `fixed_count`.

    Given are their values (N, M) and offsets (M, U, 3), and the corrections (N, U, 3). Returns the order, and the RMS
    error (M + 1,) with 0, 1... keys.
    """
    sample_count, moving_count, _ = corrections.shape
    shapes = offsets.reshape(len(offsets), 3 * moving_count).astype(float)
    targets = corrections.reshape(sample_count, 3 * moving_count)
    gram = (values.T @ values) * (shapes @ shapes.T)
    moments = (values * (targets @ shapes.T)).sum(axis=0)
    order: list[int] = []
    squared_errors = [np.square(targets).sum(dtype=float)]
    for place in range(len(offsets)):
        gains = 2 * (moments - gram[:, order].sum(axis=1)) - np.diag(gram)
        gains[order] = -np.inf
        order.append(place if place < fixed_count else int(gains.argmax()))
        squared_errors.append(squared_errors[-1] - gains[order[-1]])
    return order, np.sqrt(np.maximum(squared_errors, 0) / (sample_count * max(moving_count, 1)))
