"""Train the shipped corrector's network on synthetic rigs, against the contact solve.

The loss is on the vertices, so gradients pass through the whole unrolled solve. It adds the depth of the intersections
that the network leaves, which are searched for in every step.
"""

from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from itertools import pairwise

import numpy as np
import torch

from fleshkeys.anatomy.head import find_head
from fleshkeys.data.builtin import builtin_head
from fleshkeys.data.pose_sampling import find_shape_relations, sample_poses
from fleshkeys.fem.constraints import ContactConstraints
from fleshkeys.geometry.mesh import row_norms, vertex_areas
from fleshkeys.inference import contact_network
from fleshkeys.inference.contact_network import ArrayOps, ContactNetwork
from fleshkeys.ml.checkpoints import CheckpointStore
from fleshkeys.ml.corrector import parameters
from fleshkeys.ml.corrector.gaps import Gaps, seam_detector, touching_pairs
from fleshkeys.ml.corrector.island_binding import bind_islands
from fleshkeys.ml.corrector.pressed_poses import press_poses
from fleshkeys.ml.corrector.synthetic_rigs import synthetic_rig
from fleshkeys.ml.metrics import error_metrics
from fleshkeys.ml.model_files import with_prefix
from fleshkeys.ml.parameters import LAST_LAYER_GAIN, MOVING_SKIN_MM
from fleshkeys.ml.trainer import NamedParameters, deterministic_torch, to_numpy, to_tensor, train_module
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.protocol.messages import Message
from fleshkeys.protocol.settings import Settings
from fleshkeys.sim.contact.solver import ContactSolver
from fleshkeys.sim.contact.surfaces import head_contact_surfaces
from fleshkeys.sim.controls.sticky_lips import StickyLips
from fleshkeys.sim.parameters import EYE_LEVEL_MM

TORCH_OPS = ArrayOps(
    constant=to_tensor,
    relu=torch.relu,
    concatenate=torch.cat,
    product=torch.matmul,
    largest=partial(torch.amax, dim=-1, keepdim=True),
    detach=torch.detach,
)


class TrainingFace:
    """A synthetic rig in a random material, bound to the network, with N poses that the solver has corrected."""

    def __init__(self, seed: int, pool: np.ndarray, store: CheckpointStore) -> None:
        random = np.random.default_rng([seed, 1])
        rig = synthetic_rig(seed)
        head = find_head(rig, {})
        count = len(head.vertices)
        material = {
            name: np.full(count, random.uniform(*limits) * (random.random() < probability))
            for name, (limits, probability) in parameters.CONTACT_MATERIALS.items()
        }
        surfaces = head_contact_surfaces(head, np.exp(material["log_stiffness"]))
        contact = ContactSolver(surfaces, material["preserve_volume"])
        sticky_lips = StickyLips(contact, material["sticky_lips"])
        self.islands = bind_islands(head, contact, sticky_lips, material["preserve_volume"])
        if not contact.seams or not self.islands:
            raise FleshKeysError("The lips and lids of this rig never meet.")
        self._intersections = contact.intersections
        self._rest = surfaces.rest.astype(np.float32)
        self._shapes = surfaces.shapes.astype(np.float32)
        self._areas = np.minimum(vertex_areas(surfaces.rest, head.skin), parameters.MAX_VERTEX_AREA_MM2)

        def simulate() -> Message:
            weights = _mix_poses(pool, random)
            mirrored = find_shape_relations(rig.shape_deltas, rig.shape_names).mirrored
            pressed = press_poses(weights, Gaps.from_head(head), mirrored, random)
            weights = np.where(random.random((len(weights), 1)) < parameters.GENERAL_PRESSED_FRACTION, pressed, weights)
            offsets = []
            for pose in self._poses(weights):
                ties = sticky_lips.tie_constraints(pose, sticky_lips.peel(pose))
                offsets.append(contact.solve(pose, pose, ties).vertices - pose)
            return Message("done", {}, {"weights": weights, "offsets": np.array(offsets, np.float16)})

        simulated = store.load_or_compute(f"person {seed}", simulate).arrays
        self.weights = simulated["weights"]
        self._offsets = simulated["offsets"]
        detector = seam_detector(contact.seams.triangles, contact.seams.samples, contact.reference_pose)
        self._shut = [touching_pairs(detector, pose) for pose in self._poses(self.weights) + self._offsets]

    def loss(self, layers: dict[str, torch.Tensor], rows: np.ndarray) -> torch.Tensor:
        """Return the error of the lips and of the lids in some poses, plus the depth of the intersections."""
        predicted = self._predict(layers, rows)
        true = to_tensor(self._offsets[rows])
        is_at_eyes = self._rest[:, 2] > EYE_LEVEL_MM
        areas = to_tensor(np.c_[is_at_eyes, ~is_at_eyes] * self._areas[:, None] / parameters.CONTACT_AREA_MM2)
        errors = ((predicted - true).square().sum(2) @ areas + 1e-5).sqrt()
        sizes = (true.square().sum(2) @ areas).sqrt() + parameters.SMALL_CORRECTION_MM
        error = (errors / sizes**parameters.RELATIVE_ERROR_EXPONENT).mean()

        poses = to_tensor(self._poses(self.weights[rows])) + predicted
        crossed = [self._intersections.separating_contacts(pose, parameters.CLEARANCE_MM) for pose in to_numpy(poses)]
        gaps, shares = _gaps(crossed, poses)
        intersections = (1 + gaps.detach() - gaps) @ shares  # its value counts them, and its slope parts them
        gaps, shares = _gaps([self._shut[row] for row in rows], poses)
        slits = (gaps - parameters.SHUT_GAP_MM).relu() @ shares
        return error + parameters.INTERSECTION_LOSS_WEIGHT * intersections + parameters.SLIT_LOSS_WEIGHT * slits

    def validate(self, layers: dict[str, torch.Tensor]) -> tuple[np.ndarray, np.ndarray, int, int]:
        """Return the errors and the corrections of the moving skin, and the intersections before and after."""
        with torch.no_grad():
            predicted = to_numpy(self._predict(layers, np.arange(len(self.weights))))
        poses = self._poses(self.weights)
        true = self._offsets.astype(np.float32)
        moving = (self._areas > 0) & (row_norms(self._shapes).max(axis=0) > MOVING_SKIN_MM)
        before, after = (
            sum(len(self._intersections.find(x).skin) for x in each) for each in (poses, poses + predicted)
        )
        return row_norms(predicted - true)[:, moving].ravel(), row_norms(true)[:, moving].ravel(), before, after

    def _predict(self, layers: dict[str, torch.Tensor], rows: np.ndarray) -> torch.Tensor:
        weights = to_tensor(self.weights[rows, None])
        offsets = torch.zeros(len(rows), len(self._rest), 3)
        for island, points in self.islands:
            displacements = ContactNetwork(island, layers, TORCH_OPS).displacements(weights)
            offsets = offsets.index_add(1, torch.from_numpy(points), displacements.swapaxes(1, 2))
        return offsets

    def _poses(self, weights: np.ndarray) -> np.ndarray:
        return self._rest + np.tensordot(weights, self._shapes, 1)


def train_general(people: int, steps: int, store: CheckpointStore) -> Message:
    """Simulate so many people, and return the model."""
    rig = builtin_head()
    pool = sample_poses(rig.shape_deltas, rig.shape_names, count=parameters.POSE_POOL_SIZE)
    faces = []
    for seed in range(people):
        try:
            faces.append(TrainingFace(seed, pool, store))
        except FleshKeysError:  # so distorted that no face or seam is found
            continue
        store.progress("Simulating", seed + 1, people)
    held_back = faces[:: parameters.VALIDATION_ONE_IN]
    return train_on_faces([face for face in faces if face not in held_back], held_back, steps, store)


def train_on_faces(
    faces: Sequence[TrainingFace], held_back: Sequence[TrainingFace], steps: int, store: CheckpointStore
) -> Message:
    module = NamedParameters(_initial_layers())
    layers = module.tensors()

    def loss(random: np.random.Generator) -> torch.Tensor:
        face = faces[random.integers(len(faces))]
        return face.loss(layers, random.choice(len(face.weights), parameters.GENERAL_BATCH_SIZE, replace=False))

    limit = parameters.GENERAL_MAX_GRADIENT
    with deterministic_torch():
        curve = train_module(
            module, loss, steps, parameters.GENERAL_LEARNING_RATE, "Learning", store, max_gradient=limit
        )
    errors, corrections, before, after = zip(*(face.validate(layers) for face in held_back), strict=True)
    figures = {"held_back": sum(len(face.weights) for face in held_back), **error_metrics(errors, corrections)}
    figures |= {"crossings_before": sum(before), "crossings_after": sum(after)}
    fields = {"settings": asdict(Settings()), "figures": figures, "curves": {"poses": curve}}
    return Message("corrector", fields, with_prefix("contact", module.arrays()))


def _gaps(per_pose: list[ContactConstraints], poses: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the gaps (C,) of each pose's contacts in the poses (N, V, 3), and each one's share (C,) in a loss."""
    counts = [len(contacts) for contacts in per_pose]
    contacts = sum(per_pose, ContactConstraints.zeros(0))
    corners = poses[np.repeat(np.arange(len(poses)), counts)[:, None], contacts.vertices]
    distances = (corners * to_tensor(contacts.weights[..., None] * contacts.normals[:, None])).sum((1, 2))
    shares = 1 / (len(poses) * (np.repeat(counts, counts) + parameters.FEW_CONTACTS))
    return distances - to_tensor(contacts.lower_bounds), to_tensor(shares)


def _initial_layers() -> dict[str, np.ndarray]:
    random = np.random.default_rng(0)
    layers = {}
    for name, (inputs, outputs) in contact_network.mlp_sizes().items():
        sizes = (inputs, *parameters.GENERAL_HIDDEN_SIZES, outputs)
        for depth, (fan_in, fan_out) in enumerate(pairwise(sizes)):
            gain = LAST_LAYER_GAIN**2 if depth == len(sizes) - 2 else 2**0.5
            layers[f"{name}/weight {depth}"] = random.normal(0, gain / fan_in**0.5, (fan_out, fan_in))
            layers[f"{name}/bias {depth}"] = np.zeros((fan_out, 1))
    return layers


def _mix_poses(pool: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return one person's poses, as mixes of the pool's: a performance uses more shapes at once, and each less."""
    count = parameters.POSES_PER_PERSON
    mixes = random.dirichlet(parameters.POSE_MIX_CONCENTRATIONS, count)
    mixes *= random.uniform(*parameters.POSE_MIX_GAINS, (count, 1))
    sources = pool[random.integers(len(pool), size=mixes.shape)]
    return np.einsum("pm,pmk->pk", mixes, sources).clip(0, 1).astype(np.float32)
