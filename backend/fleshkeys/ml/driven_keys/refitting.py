"""Refits a rig's own shapes, for apps that can run no drivers, so that their usual combinations cross less.

A linear rig cannot stop a lid when it lands. So it is a trade: what shuts at full weight still shuts, and the
combinations that overshot stop short instead.

Shapes: N poses, K weights of the rig, V vertices.
"""

from dataclasses import dataclass, replace

import numpy as np

from fleshkeys.ml.driven_keys import parameters
from fleshkeys.ml.driven_keys.contact_training import ContactTrainer, RegionKeys
from fleshkeys.ml.driven_keys.dataset import Dataset, split_rows
from fleshkeys.ml.driven_keys.face_contact import FaceContact
from fleshkeys.ml.driven_keys.pose_space import PoseSpace
from fleshkeys.ml.driven_keys.regions import Region, find_regions
from fleshkeys.runtime.progress import Progress


@dataclass(frozen=True, eq=False)
class Refit:
    offsets: np.ndarray  # (K, V, 3) float32, to add to the shapes' deltas
    crossings: tuple[int, int]  # in the validation poses, before and after


def refit_poses(space: PoseSpace, contact: FaceContact, count: int) -> np.ndarray:
    """Return the weights (count + K, K) to simulate for a refit: usual poses, and then each shape alone."""
    return np.vstack([space.sample(count, contact.seam_gaps()), space.singles()])


def refit_shapes(dataset: Dataset, space: PoseSpace, contact: FaceContact, progress: Progress) -> Refit:
    """Refit to the dataset of the `refit_poses`. A shape changes only in the regions that it moves."""
    progress("Fitting", 0, parameters.ROUNDS)
    usual_rows, single_rows = np.split(np.arange(len(dataset.weights)), [-len(space.deltas)])
    training_rows, validation_rows = (usual_rows[rows] for rows in split_rows(len(usual_rows)))
    training = dataset.select(np.r_[training_rows, single_rows])
    seams = contact.seam_gaps()
    is_blink = _shuts_alone(seams, len(space.deltas))
    keys = [_region_keys(region, is_blink) for region in find_regions(training, contact.layout(), space.deltas)]

    offsets = np.zeros(space.deltas.shape, np.float32)
    if keys:
        usual = space.sample(parameters.REFIT_POSES_PER_SAMPLE * len(usual_rows), seams)
        usual = contact.known_poses(usual, training.weights)
        singles = np.resize(dataset.weights[single_rows], (max(len(usual_rows) // 2, len(offsets)), len(offsets)))
        penalties = np.repeat([parameters.SLIT_PENALTY, parameters.SINGLE_SLIT_PENALTY], [len(usual), len(singles)])
        ContactTrainer(contact, keys, offsets[0]).train(np.vstack([usual, singles]), penalties, progress)
    for each in keys:
        offsets[each.region.inputs] += each.region.offsets(each.shapes, offsets.shape[1])
    validation = dataset.weights[validation_rows]
    return Refit(offsets, contact.count_crossings(validation, validation, offsets))


def _region_keys(region: Region, is_blink: np.ndarray) -> RegionKeys:
    """Return the keys of a region whose last K samples are the shapes alone. A blink (K,) is held at its simulation."""
    usual_count = len(region.scores) - len(is_blink)
    # The shapes alone count as much as all other samples, so that each stays near what the artist sculpted.
    repeats = np.repeat([1, usual_count // len(is_blink) + 1], [usual_count, len(is_blink)])
    rows = np.arange(len(repeats)).repeat(repeats)
    balanced = replace(region, weights=region.weights[rows], scores=region.scores[rows])
    keys = RegionKeys(balanced, None, parameters.REFIT_SIMULATION_WEIGHT)
    keys.is_held = is_blink[region.inputs]
    keys.shapes[keys.is_held] = region.scores[usual_count + region.inputs[keys.is_held]]
    return keys


def _shuts_alone(seams: list[tuple[np.ndarray, np.ndarray]], shape_count: int) -> np.ndarray:
    """Mask (K,) the shapes that shut a part of a seam that is wide open at rest."""
    shuts = np.zeros(shape_count, bool)
    for at_rest, changes in seams:
        is_open = at_rest > parameters.WIDE_OPEN_MM
        shuts |= (at_rest + changes < parameters.SHUT_APERTURE * at_rest)[:, is_open].any(axis=1)
    return shuts
