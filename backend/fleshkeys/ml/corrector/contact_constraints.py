"""Non-penetration constraints for training the corrector, found by hard example mining.

The simulation leaves lips just touching, so the least error makes them intersect again. The corrector is therefore run
on poses that were never simulated, and each intersection that it leaves becomes a linear inequality on its latents.
So does each slit between lips that should be shut. Detecting these costs a fraction of what simulating does.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fleshkeys.anatomy.head import Head
from fleshkeys.collision.proximity import SeamDetector
from fleshkeys.fem.constraints import STENCIL_SIZE, ContactConstraints
from fleshkeys.inference.subsampling import subsample
from fleshkeys.ml.corrector import parameters
from fleshkeys.ml.corrector.dataset import SkinPoints, Subject
from fleshkeys.ml.corrector.gaps import seam_detector
from fleshkeys.ml.corrector.regions import Region
from fleshkeys.protocol.messages import Message
from fleshkeys.runtime.parallel_map import parallel_map
from fleshkeys.runtime.per_thread import per_thread
from fleshkeys.runtime.threads import core_count
from fleshkeys.sim.contact.seams import find_seams
from fleshkeys.sim.contact.self_intersections import SelfIntersections
from fleshkeys.sim.contact.surfaces import head_contact_surfaces
from fleshkeys.sim.parameters import EYE_LEVEL_MM


class IntersectionDetector:
    """Finds the self-intersections of one subject's skin, given offsets of its n points."""

    def __init__(self, head: Head, points: SkinPoints, subject: Subject) -> None:
        self._points = points
        self._subject = subject
        vertices = head.vertices.copy()
        vertices[points.welded_indices] = subject.rest
        deltas = head.deltas.copy()
        deltas[:, points.welded_indices] = subject.deltas
        self._rest = np.asarray(vertices, np.float32)
        surfaces = head_contact_surfaces(replace(head, vertices=vertices, deltas=deltas))
        self._intersections = SelfIntersections(surfaces)
        self._seams = find_seams(surfaces, self._intersections.reference_pose)
        self._point_of_vertex = np.full(len(vertices), -1)
        self._point_of_vertex[points.welded_indices] = np.arange(len(points.welded_indices))

    def count(self, weights: np.ndarray, offsets: np.ndarray | float = 0.0) -> int:
        """Return the number of intersections in the pose of the weights (K,), with offsets (n, 3) added."""
        return len(self._intersections.find(self._vertices(self._subject.poses(weights) + offsets)).skin)

    def constraints(self, weights: np.ndarray, offsets: np.ndarray, first_pose: int) -> Message:
        """Return the constraints on the offsets (N, n, 3) that would separate the intersections of N poses (N, K).

        The message holds the arrays of a `ContactConstraints`, and each row's pose, numbered from `first_pose`.
        """
        linear = self._subject.poses(weights)

        def of_pose(row: int) -> ContactConstraints:
            return self._pose_constraints(linear[row], offsets[row])

        per_pose = list(parallel_map(of_pose, range(len(weights)), core_count()))
        arrays = {
            "poses": first_pose + np.repeat(np.arange(len(per_pose)), [len(contacts) for contacts in per_pose]),
            "vertices": np.concatenate([contacts.vertices for contacts in per_pose]),
            "weights": np.concatenate([contacts.weights for contacts in per_pose]),
            "normals": np.concatenate([contacts.normals for contacts in per_pose]),
            "floors": np.concatenate([contacts.lower_bounds for contacts in per_pose]),
        }
        return Message("demands", {}, arrays)

    def _pose_constraints(self, linear: np.ndarray, offsets: np.ndarray) -> ContactConstraints:
        pose = self._vertices(linear + offsets)
        contacts = self._intersections.separating_contacts(pose, parameters.CLEARANCE_MM)
        contacts = contacts[subsample(np.lexsort(contacts.vertices.T), parameters.MAX_CONSTRAINTS_PER_POSE)]
        contacts += self._closing_contacts(pose, self._vertices(linear))
        points = self._point_of_vertex[contacts.vertices]
        movable = points >= 0
        pose[contacts.vertices[movable]] = linear[points[movable]]
        depths = contacts.penetration_depths(pose)
        return ContactConstraints(np.maximum(points, 0), contacts.weights * movable, contacts.normals, depths)

    def _closing_contacts(self, pose: np.ndarray, linear: np.ndarray) -> ContactConstraints:
        """Return constraints that shut each slit of a pose (V, 3), between lips that overlap in the linear pose."""
        if not self._lip_detector:
            return ContactConstraints.zeros(0)
        pairs = self._lip_detector.detect(pose)
        pairs = pairs[pairs.weights > parameters.SHUT_MIN_PAIR_WEIGHT]
        pairs = pairs[np.argsort(pairs.gaps)]
        sections = np.rint(pose[pairs.contacts.vertices[:, 0], 0] / parameters.SLIT_SECTION_MM)
        narrowest = pairs[np.unique(sections, return_index=True)[1]]
        was_shut = narrowest.contacts.penetration_depths(linear) > 0
        return narrowest.contacts[was_shut & (narrowest.gaps > parameters.SHUT_GAP_MM)].as_upper_bounds(0.0)

    @per_thread
    def _lip_detector(self) -> SeamDetector | None:
        if not self._seams:
            return None
        samples = self._seams.samples
        on_lips = samples[samples.interpolate(self._rest[:, 2]) < EYE_LEVEL_MM]
        reference_pose = self._intersections.reference_pose
        return seam_detector(self._seams.triangles, on_lips, reference_pose) if len(on_lips) else None

    def _vertices(self, points: np.ndarray) -> np.ndarray:
        """Return the head's vertices (V, 3), with the points (n, 3) in their places and the others at rest."""
        pose = self._rest.copy()
        pose[self._points.welded_indices] = points
        return pose


def combine_poses(poses: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Combine two sets of poses (N, K) row by row, keeping the larger magnitude of each weight."""
    return np.where(np.abs(others) > np.abs(poses), others, poses)


def perturb_poses(hard_poses: np.ndarray, others: np.ndarray, count: int) -> np.ndarray:
    """Return `count` poses near the `hard_poses` (H, K), or none if there are none.

    Half of a pose's weights go part of the way to one of the `others`. Every other pose is then combined with a second
    hard one.
    """
    if not len(hard_poses):
        return hard_poses
    random = np.random.default_rng(len(hard_poses))
    start = random.choice(hard_poses, count)
    end = random.choice(others, count)
    second = random.choice(hard_poses, count)
    per_pose = random.uniform(*parameters.PERTURBATION_RANGE, (count, 1))
    per_weight = random.normal(0, parameters.PERTURBATION_DEVIATION, start.shape)
    is_perturbed = random.random(start.shape) < parameters.PERTURBED_WEIGHT_FRACTION
    perturbed = start + np.clip(per_pose + per_weight, 0, 1) * (end - start) * is_perturbed
    second = second * random.uniform(*parameters.COMBINED_POSE_GAINS, start.shape)
    second[::2] = 0
    return combine_poses(perturbed, second).astype(np.float32)


@dataclass(frozen=True, eq=False)
class LatentConstraints:
    """C linear inequalities on the regions' latents, sorted by pose. They have P terms, sorted by inequality.

    Each asks that the sum over its terms of coefficients · latents[region, pose] is at least its lower bound.
    """

    poses: np.ndarray  # (C,)
    lower_bounds: np.ndarray  # (C,) mm
    term_constraints: np.ndarray  # (P,) the inequality of each term
    term_regions: np.ndarray  # (P,)
    term_coefficients: np.ndarray  # (P, L)

    @staticmethod
    def from_contacts(batches: list[Message], regions: list[Region], point_count: int) -> "LatentConstraints":
        """Project the results of `IntersectionDetector.constraints` onto the regions' bases."""
        contacts = {name: np.concatenate([batch.arrays[name] for batch in batches]) for name in batches[0].arrays}
        count = len(contacts["poses"])
        values = (contacts["weights"][..., None] * contacts["normals"][:, None]).ravel()
        columns = (3 * contacts["vertices"][..., None] + np.arange(3)).ravel()
        row_starts = 3 * STENCIL_SIZE * np.arange(count + 1)
        jacobian = sparse.csr_matrix((values, columns, row_starts), (count, 3 * point_count)).tocsc()
        terms = []
        for index, region in enumerate(regions):
            local = jacobian[:, region.rows].tocsr()
            involved = np.flatnonzero(np.diff(local.indptr))
            terms.append((involved, np.full_like(involved, index), local[involved] @ region.flat_basis.T))
        constraints, region_indices, coefficients = map(np.concatenate, zip(*terms, strict=True))
        order = np.argsort(constraints, kind="stable")
        lower_bounds = np.asarray(contacts["floors"], np.float32)
        return LatentConstraints(
            contacts["poses"], lower_bounds, constraints[order], region_indices[order], coefficients[order]
        )

    def select(self, poses: np.ndarray) -> "LatentConstraints":
        """Return the constraints of a minibatch of poses, which are renumbered by their places in it."""
        rows, row_poses = _find_all(self.poses, poses)
        terms, term_rows = _find_all(self.term_constraints, rows)
        coefficients = self.term_coefficients.take(terms, axis=0)
        return LatentConstraints(row_poses, self.lower_bounds[rows], term_rows, self.term_regions[terms], coefficients)


def _find_all(sorted_keys: np.ndarray, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of all the keys that equal each query in turn, and for each index the query's own."""
    starts = np.searchsorted(sorted_keys, queries, "left")
    ends = np.searchsorted(sorted_keys, queries, "right")
    sizes = ends - starts
    indices = np.repeat(ends - np.cumsum(sizes), sizes) + np.arange(sizes.sum())
    return indices, np.repeat(np.arange(len(queries)), sizes)
