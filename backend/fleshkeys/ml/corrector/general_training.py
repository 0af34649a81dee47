"""Train the shipped corrector on synthetic people: the built-in head with random identities and sculpting styles.

The styles are the augmentation that matters most. Rigs differ more in how their shapes were sculpted than in their
neutrals, and a model that had seen one sculptor's shapes would overfit to that sculptor's faults.
"""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial

import numpy as np

from fleshkeys.anatomy.head import Head, find_head
from fleshkeys.anatomy.parts import Part
from fleshkeys.anatomy.skull import orbits_sdf
from fleshkeys.data.builtin import builtin_head
from fleshkeys.data.identities import random_identity
from fleshkeys.data.pose_sampling import sample_poses
from fleshkeys.data.rig import Rig
from fleshkeys.geometry.mesh import index_mask, row_norms, smoothstep
from fleshkeys.geometry.transform import fit_transform
from fleshkeys.ml.checkpoints import CheckpointStore
from fleshkeys.ml.corrector import parameters
from fleshkeys.ml.corrector.dataset import SkinPoints, Subject, static_shard_task
from fleshkeys.ml.corrector.inertia import fit_oscillators, shake_task
from fleshkeys.ml.corrector.material import random_material
from fleshkeys.ml.corrector.trainer import CorrectorTrainer
from fleshkeys.ml.datasets import offsets_at
from fleshkeys.ml.model_files import with_prefix
from fleshkeys.ml.trainer import deterministic_torch
from fleshkeys.parallel.face_setup import FaceSetup
from fleshkeys.parallel.worker_process import Task
from fleshkeys.protocol.messages import Message
from fleshkeys.protocol.settings import Settings


def train_general(people: int, gradients: bool, store: CheckpointStore) -> Message:
    """Simulate so many people, and return the model. With `gradients` its output is deformation gradients."""
    points, subjects, lags = _simulate_people(people, store)
    with deterministic_torch():
        trainer = CorrectorTrainer(subjects, points, parameters.GENERAL_ARCHITECTURE, store)
        trainer.train_on_poses(parameters.POSE_STEPS_PER_PERSON * people)
        trainer.train_on_materials(parameters.MATERIAL_STEPS_PER_PERSON * people)
    arrays = trainer.arrays(gradients) | with_prefix("lag", fit_oscillators(subjects[0].rest, lags))
    fields = {"settings": asdict(Settings()), "figures": trainer.validation_errors(), "curves": trainer.curves}
    return Message("corrector", fields, arrays)


def synthetic_rig(head: Head, rig: Rig, seed: int) -> Rig:
    """Return the built-in rig with a random identity and restyled shapes. Seed 0 gives the rig itself."""
    if not seed:
        return rig
    random = np.random.default_rng(seed)
    vertices = rig.vertices + random.uniform(*parameters.IDENTITY_GAINS) * random_identity(random)
    on_face = rig.shape_deltas.any(axis=(0, 2)).astype(float)
    vertices = fit_transform(vertices, rig.vertices, on_face, scaled=True)(vertices)

    positions = head.vertices[head.welded_indices]
    rigid = index_mask(head.triangles[np.isin(head.part, (Part.TEETH, Part.EYE))], len(head.vertices))
    orbit_fade = smoothstep(orbits_sdf(head, positions, parameters.ORBIT_RADIUS_MM), 0, parameters.ORBIT_FADE_MM)
    style_mask = ~rigid[head.welded_indices] * (1 - parameters.ORBIT_STYLE_REDUCTION * orbit_fade)

    deltas = []
    for name, delta in zip(rig.shape_names, rig.shape_deltas, strict=True):
        gains = parameters.BLINK_GAINS if name.startswith("eyeBlink") else parameters.SHAPE_GAINS
        gain = random.uniform(*gains)
        along = parameters.STYLE_ALONG_MOTION * _smooth_noise(positions, 1, random) * delta
        across = parameters.STYLE_ACROSS_MOTION * _smooth_noise(positions, 3, random) * row_norms(delta)[:, None]
        deltas.append(gain * (delta + style_mask[:, None] * (along + across)))
    return Rig(vertices, rig.triangles, rig.shape_names, np.array(deltas))


def _smooth_noise(positions: np.ndarray, channels: int, random: np.random.Generator) -> np.ndarray:
    """Return a sum of random plane waves (V, channels), of unit variance, at positions (V, 3) in mm."""
    count = parameters.STYLE_WAVES
    wave_vectors = random.normal(size=(3, count))
    wavelengths = random.uniform(*parameters.STYLE_WAVELENGTHS_MM, count)
    wave_vectors *= 2 * np.pi / (np.linalg.norm(wave_vectors, axis=0) * wavelengths)
    phases = random.uniform(0, 2 * np.pi, count)
    amplitudes = random.normal(0, (count / 2) ** -0.5, (count, channels))
    return np.sin(positions @ wave_vectors + phases) @ amplitudes


def _mix_poses(pool: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return one person's poses, as mixes of the pool's: a performance uses more shapes at once, and each less."""
    count = parameters.POSES_PER_PERSON
    mixes = random.dirichlet(parameters.POSE_MIX_CONCENTRATIONS, count)
    mixes *= random.uniform(*parameters.POSE_MIX_GAINS, (count, 1))
    sources = pool[random.integers(len(pool), size=mixes.shape)]
    return np.einsum("pm,pmk->pk", mixes, sources).clip(0, 1)


def _simulate_people(people: int, store: CheckpointStore) -> tuple[SkinPoints, list[Subject], np.ndarray]:
    """Return the points, a subject for each person, and the first person's lags (F, n, 3) in a shake."""
    rig = builtin_head()
    head = find_head(rig, {})
    pool = sample_poses(rig.shape_deltas, rig.shape_names, count=parameters.POSE_POOL_SIZE)
    random = np.random.default_rng(0)
    has_base_material = [(person + 1) % parameters.OTHER_MATERIAL_ONE_IN > 0 for person in range(people)]
    poses = []
    materials = []
    for person in range(people):
        poses.append(_mix_poses(pool, random))
        materials.append(Settings() if has_base_material[person] else random_material(Settings(), random))

    def setup(person: int) -> FaceSetup:
        """Each person is simulated once. Cached, they would only push out the artist's faces."""
        return FaceSetup(synthetic_rig(head, rig, person), materials[person], device=store.device, cache=False)

    def task(person: int) -> Task:
        return static_shard_task(setup(person), poses[person], with_rig=True)

    tasks: dict[str, Callable[[], Task]] = {f"person {person}": partial(task, person) for person in range(people)}
    tasks["shake"] = partial(shake_task, setup(0), head.features.to_head, parameters.GENERAL_SHAKE_FRAMES)
    shards = store.simulate_shards(tasks)

    points = SkinPoints.from_shards(head, shards.values())
    subjects = []
    for person, weights in enumerate(poses):
        validation = np.full(len(weights), person % parameters.VALIDATION_ONE_IN == 1)
        shard = shards[f"person {person}"]
        subject = Subject.from_shards(setup(person), weights, [shard], points, validation, has_base_material[person])
        subjects.append(subject)
    return points, subjects, offsets_at(shards["shake"], points.rig_indices)
