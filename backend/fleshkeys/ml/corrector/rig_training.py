"""Train a corrector on one rig: simulate its dataset, run the three stages of training, and assemble the model."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from fleshkeys.anatomy.head import Head, find_head
from fleshkeys.anatomy.riders import rider_weights
from fleshkeys.data.pose_sampling import ShapeRelations, find_shape_relations, sample_poses
from fleshkeys.data.rig import Rig
from fleshkeys.geometry.mesh import index_mask
from fleshkeys.ml.checkpoints import CheckpointStore
from fleshkeys.ml.corrector import parameters
from fleshkeys.ml.corrector.contact_constraints import IntersectionDetector, combine_poses
from fleshkeys.ml.corrector.dataset import SkinPoints, Subject, static_shard_task
from fleshkeys.ml.corrector.gaps import Gaps
from fleshkeys.ml.corrector.inertia import fit_oscillators, shake_task
from fleshkeys.ml.corrector.material import random_material
from fleshkeys.ml.corrector.mirror import Mirror, find_mirror
from fleshkeys.ml.corrector.pressed_poses import press_poses
from fleshkeys.ml.corrector.trainer import CorrectorTrainer
from fleshkeys.ml.datasets import offsets_at
from fleshkeys.ml.fingerprint import rig_fingerprint
from fleshkeys.ml.model_files import with_prefix
from fleshkeys.ml.trainer import deterministic_torch, validation_mask
from fleshkeys.parallel.face_setup import FaceSetup
from fleshkeys.parallel.worker_process import Task
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.protocol.messages import Message

CORRECTOR_VERSION = 2  # In version 1 the networks also learned what the material does to each shape alone.

_POSES_PER_SHARD = 100


@dataclass(frozen=True, eq=False)
class CorrectorDatasetSpec:
    """What a corrector is trained on."""

    simulated_poses: np.ndarray  # (N, K) weights, with those of a recording in its order
    contact_poses: np.ndarray  # (M, K) more, which are only searched for intersections
    materials: int  # how many others to learn
    gradients: bool  # whether the output is deformation gradients

    @staticmethod
    def from_poses(rig: Rig, poses: np.ndarray, materials: int, gradients: bool) -> "CorrectorDatasetSpec":
        """Augment the poses (N, K) with combinations that are likely to intersect.

        Another performer will combine shapes that this one used apart, and that is when lids, lips and teeth intersect.
        The contact poses are variations of the training poses, and two in three are such combinations. So are some of
        the simulated poses.
        """
        random = np.random.default_rng(0)
        is_training = ~validation_mask(len(poses))
        count = parameters.CONTACT_POSES_PER_SIMULATED * len(poses)
        varied = random.permutation(sample_poses(rig.shape_deltas, rig.shape_names, poses[is_training], count))
        combined = _overlapping_combinations(rig, varied, random)
        is_combined = np.arange(len(varied)) % parameters.UNCOMBINED_POSE_ONE_IN > 0
        contact_poses = np.where(is_combined[:, None], combined, varied).astype(np.float32)

        simulated_poses = poses.astype(np.float32)
        replaced = is_training & poses.any(axis=1) & (random.random(len(poses)) < parameters.COMBINED_FRACTION)
        simulated_poses[replaced] = combined[: replaced.sum()]
        return CorrectorDatasetSpec(simulated_poses, contact_poses, materials, gradients)

    def with_pressed_poses(self, rig: Rig, gaps: Gaps) -> "CorrectorDatasetSpec":
        """Return the spec with lips and lids pressed together in some poses. The held-out ones stay as they are."""
        random = np.random.default_rng(0)
        mirrored = find_shape_relations(rig.shape_deltas, rig.shape_names).mirrored

        def press_some(poses: np.ndarray, is_kept: np.ndarray | bool) -> np.ndarray:
            is_kept = is_kept | (random.random(len(poses)) >= parameters.PRESSED_FRACTION) | ~poses.any(axis=1)
            return np.where(is_kept[:, None], poses, press_poses(poses, gaps, mirrored, random))

        simulated_poses = press_some(self.simulated_poses, validation_mask(len(self.simulated_poses)))
        return replace(self, simulated_poses=simulated_poses, contact_poses=press_some(self.contact_poses, False))

    def message(self) -> Message:
        """Return all that the simulations and the networks depend on, as a key for the checkpoint store."""
        return Message("dataset", {"materials": self.materials}, {"weights": self.simulated_poses})


def train_on_rig(
    setup: FaceSetup,
    spec: CorrectorDatasetSpec,
    store: CheckpointStore,
    architecture: parameters.Architecture = parameters.RIG_ARCHITECTURE,
) -> Message:
    """Return a corrector model for the setup's rig."""
    setup = setup.quasistatic()
    head = find_head(setup.rig, setup.landmarks)
    gaps = Gaps.from_head(head)
    spec = spec.with_pressed_poses(setup.rig, gaps)
    mirror = find_mirror(head, setup)
    points, subjects, arrays = _simulate_dataset(setup, head, mirror, spec, store)

    pose_count = len(spec.simulated_poses)
    contact_steps = parameters.CONTACT_BASE_STEPS + pose_count // parameters.POSES_PER_CONTACT_STEP
    material_steps = parameters.STEPS_PER_MATERIAL * spec.materials + pose_count // parameters.POSES_PER_MATERIAL_STEP
    with deterministic_torch():
        trainer = CorrectorTrainer(head, gaps, mirror, subjects, points, architecture, store)
        detector = IntersectionDetector(head, points, subjects[0])
        trainer.train_on_poses(parameters.POSE_BASE_STEPS + parameters.STEPS_PER_POSE * pose_count)
        trainer.train_on_contact(detector, spec.contact_poses, contact_steps)
        trainer.train_on_materials(material_steps)

    csr = _points_to_vertices(head, points, spec.gradients)
    arrays |= trainer.arrays(spec.gradients)
    arrays |= rig_fingerprint(setup.rig)
    arrays |= with_prefix("following", {"data": csr.data, "indices": csr.indices, "indptr": csr.indptr})
    arrays |= with_prefix("paint", {name: np.asarray(values, np.float32) for name, values in setup.paint.items()})
    arrays["cranium"] = head.rig_indices[head.cranium.vertices]
    fields = {
        "corrector_version": CORRECTOR_VERSION,
        "settings": asdict(setup.settings),
        "figures": trainer.validation_errors() | trainer.validation_intersections(detector),
        "curves": trainer.curves,
    }
    return Message("corrector", fields, arrays)


def _points_to_vertices(head: Head, points: SkinPoints, gradients: bool) -> sparse.csr_matrix:
    """Return the matrix (V, n) by which the rig's vertices copy their own points, or else ride on the skin.

    Deformation gradients move the skin alone, so with them every rider follows its root.
    """
    copies = 1.0 * index_mask(points.welded_indices, len(head.vertices)) * (not gradients)
    weights = sparse.csr_matrix(sparse.diags(copies) + sparse.diags(1 - copies) @ rider_weights(head))
    return sparse.csr_matrix(weights[head.welded_indices][:, points.welded_indices], dtype=np.float32)


def _overlapping_combinations(rig: Rig, poses: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return as many combinations of two of the poses (N, K), which are strong in shapes that move the same skin."""
    count = len(poses)
    strongest = np.argsort(-np.abs(poses), axis=0)[: count // parameters.STRONG_POSE_ONE_IN + 1]  # for each shape
    relations = find_shape_relations(rig.shape_deltas, rig.shape_names)
    overlap = relations.overlap + 1e-3
    shapes = random.integers(len(overlap), size=count)
    partners = (overlap[shapes] / random.exponential(size=poses.shape)).argmax(axis=1)  # in proportion to the overlap
    first = poses[strongest[random.integers(len(strongest), size=count), shapes]]
    second = poses[strongest[random.integers(len(strongest), size=count), partners]]
    return _restyle(combine_poses(first, second), relations, random)


def _restyle(poses: np.ndarray, relations: ShapeRelations, random: np.random.Generator) -> np.ndarray:
    """Return the poses (N, K) as other performers might make them: with each action scaled, and some more added."""
    gains = random.uniform(*parameters.RESTYLE_GAINS, poses.shape)
    is_added = random.random(poses.shape) < random.uniform(0, parameters.RESTYLE_MAX_ADDED_FRACTION, (len(poses), 1))
    added = is_added * random.uniform(0, parameters.RESTYLE_MAX_ADDED_WEIGHT, poses.shape)
    for left, right in relations.mirrored:
        gains[:, left] = gains[:, right]
        added[:, left] = added[:, right]
    for a, b in relations.opposed:
        added[:, [a, b]] *= random.permuted(np.tile([0, 1], (len(poses), 1)), axis=1)
    limits = np.maximum(np.abs(poses), 1)
    restyled = np.clip(combine_poses(gains * poses, added), -limits, limits)
    for shape, required in relations.dependencies:
        excess = np.maximum(poses[:, shape] - poses[:, required], 0)
        restyled[:, shape] = np.minimum(restyled[:, shape], np.maximum(restyled[:, required], 0) + excess)
    return restyled


def _simulate_dataset(
    setup: FaceSetup, head: Head, mirror: Mirror | None, spec: CorrectorDatasetSpec, store: CheckpointStore
) -> tuple[SkinPoints, list[Subject], dict[str, np.ndarray]]:
    """Return the points, a subject for each material with the base one first, and the arrays that need no training."""
    poses = spec.simulated_poses
    random = np.random.default_rng(0)
    poses_per_material = min(len(poses) // parameters.MATERIAL_POSE_ONE_IN, parameters.MAX_POSES_PER_MATERIAL)
    materials = {}
    for index in range(spec.materials):
        material_setup = replace(setup, settings=random_material(setup.settings, random))
        materials[f"material {index}"] = material_setup, random.permutation(poses)[:poses_per_material]
    shard_starts = {f"poses {start}": start for start in range(0, len(poses), _POSES_PER_SHARD)}
    shake_frames = int(np.clip(len(poses) // parameters.POSES_PER_SHAKE_FRAME, *parameters.SHAKE_FRAME_RANGE))

    tasks: dict[str, Callable[[], Task]] = {"shake": partial(shake_task, setup, head.features.to_head, shake_frames)}
    for name, (material_setup, weights) in materials.items():
        tasks[name] = partial(static_shard_task, material_setup, weights, with_rig=True)
    for name, start in shard_starts.items():
        tasks[name] = partial(static_shard_task, setup, poses[start : start + _POSES_PER_SHARD], with_rig=start == 0)
    shards = store.simulate_shards(tasks)

    points = SkinPoints.from_shards(head, shards.values(), mirror)
    if not len(points.triangles):
        raise FleshKeysError("The simulation leaves every pose of this rig as it is, so there is nothing to learn.")
    pose_shards = [shards[name] for name in shard_starts]
    base = Subject.from_shards(setup, poses, pose_shards, points, validation_mask(len(poses)))
    subjects = [base]
    for name, (material_setup, weights) in materials.items():
        validation = np.zeros(len(weights), bool)
        subjects.append(Subject.from_shards(material_setup, weights, [shards[name]], points, validation))

    first = pose_shards[0].arrays
    arrays = with_prefix("lag", fit_oscillators(base.rest, offsets_at(shards["shake"], points.rig_indices)))
    arrays |= {"to_head": first["to_head"], "mouth": first["mouth"]}
    if "rest" in first:  # the linearised rig, so that the base material plays without the solver
        arrays |= {"linear/rest": first["rest"], "linear/deltas": first["deltas"]}
    return points, subjects, arrays
