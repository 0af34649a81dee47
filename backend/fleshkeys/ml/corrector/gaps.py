"""The gaps in the linear pose, measured at fixed pairs of points: across lips and lids, and from lips to teeth.

A gap is linear in the shape weights, so it tells which poses are in contact, and how deep, without a simulation.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from fleshkeys.anatomy.head import Head
from fleshkeys.collision.mesh import CollisionGroup, CollisionMesh
from fleshkeys.collision.proximity import CollisionSamples, SeamDetector
from fleshkeys.fem.constraints import ContactConstraints
from fleshkeys.geometry.mesh import row_dots, row_norms
from fleshkeys.inference.subsampling import subsample
from fleshkeys.ml.corrector import parameters
from fleshkeys.ml.pca import farthest_point_indices
from fleshkeys.sim import parameters as sim_parameters
from fleshkeys.sim.contact.seams import find_seams
from fleshkeys.sim.contact.self_intersections import SelfIntersections
from fleshkeys.sim.contact.surfaces import ContactSurfaces, head_contact_surfaces


@dataclass(frozen=True, eq=False)
class Gaps:
    """G gaps, in mm: `at_rest + weights @ per_shape`. A negative one is a penetration."""

    positions: np.ndarray  # (G, 3) in the neutral
    at_rest: np.ndarray  # (G,)
    per_shape: np.ndarray  # (K, G)
    motions: np.ndarray  # (K, G) how far each shape moves one side against the other, in any direction
    is_across_seam: np.ndarray  # (G,) the others lead to the teeth
    pairs: ContactConstraints  # of the head's vertices, between which they are measured

    @staticmethod
    def from_head(head: Head) -> "Gaps":
        surfaces = head_contact_surfaces(head)
        seam_pairs = _seam_pairs(surfaces, SelfIntersections(surfaces).reference_pose)
        pairs = seam_pairs + _teeth_pairs(surfaces, head.normals)
        relative = np.array([pairs.relative_positions(shape) for shape in surfaces.shapes])
        return Gaps(
            positions=surfaces.rest[pairs.vertices[:, 0]],
            at_rest=-pairs.penetration_depths(surfaces.rest),
            per_shape=(relative * pairs.normals).sum(axis=2),
            motions=row_norms(relative),
            is_across_seam=np.arange(len(pairs)) < len(seam_pairs),
            pairs=pairs,
        )

    def of_shapes(self, shapes: np.ndarray) -> np.ndarray:
        """Return `per_shape` for other shapes (K, V, 3) of the head."""
        return np.array([row_dots(self.pairs.relative_positions(shape), self.pairs.normals) for shape in shapes])

    def seams(self) -> list[np.ndarray]:
        """Return the indices of the lips' gaps and of the lids', where there are any."""
        is_at_eyes = self.positions[:, 2] > sim_parameters.EYE_LEVEL_MM
        masks = self.is_across_seam & ~is_at_eyes, self.is_across_seam & is_at_eyes
        return [np.flatnonzero(mask) for mask in masks if mask.any()]

    def nearest(self, point: np.ndarray, count: int) -> np.ndarray:
        """Return the indices of `count` gaps that are spread around a point (3,). Some repeat if there are too few."""
        nearness = (1 + np.square(row_norms(self.positions - point) / parameters.GAP_WINDOW_MM)) ** -2
        return np.resize(farthest_point_indices(self.positions, count, nearness), count)


def seam_detector(triangles: np.ndarray, samples: CollisionSamples, reference_pose: np.ndarray) -> SeamDetector:
    """Return a detector that pairs the samples with some triangles (T, 3) of the skin, across the seams."""
    mesh = CollisionMesh(triangles, np.full(len(triangles), CollisionGroup.SKIN), [reference_pose], connected=False)
    return SeamDetector(mesh, samples, reference_pose, sim_parameters.SEAM_SEARCH_RANGE_MM)


def touching_pairs(detector: SeamDetector, pose: np.ndarray) -> ContactConstraints:
    """Return a sample of the pairs at which a pose (V, 3) has its lips or lids shut."""
    pairs = detector.detect(pose)
    is_shut = (np.abs(pairs.gaps) < parameters.SHUT_GAP_MM) & (pairs.weights > parameters.SHUT_MIN_PAIR_WEIGHT)
    return pairs.contacts[subsample(np.flatnonzero(is_shut), parameters.MAX_CONSTRAINTS_PER_POSE)]


def _seam_pairs(surfaces: ContactSurfaces, reference_pose: np.ndarray) -> ContactConstraints:
    """Return evenly spread pairs that nearly touch when the mouth and the eyes are closed."""
    seams = find_seams(surfaces, reference_pose)
    if not seams:
        return ContactConstraints.zeros(0)
    closed = surfaces.closed_pose
    pairs = seam_detector(seams.triangles, seams.samples, reference_pose).detect(closed)
    opening = row_norms(pairs.contacts.relative_positions(reference_pose - closed))
    pairs = pairs[opening > sim_parameters.SEAM_MIN_OPENING_MM]
    nearness = pairs.weights / (1 + np.maximum(pairs.gaps, 0) / parameters.GAP_NEARNESS_MM)
    return pairs.contacts[farthest_point_indices(closed[pairs.contacts.vertices[:, 0]], parameters.GAP_COUNT, nearness)]


def _teeth_pairs(surfaces: ContactSurfaces, normals: np.ndarray) -> ContactConstraints:
    """Return evenly spread pairs of a vertex of the lips' lining and the nearest of the teeth, along its normal."""
    rest = surfaces.rest
    is_teeth = np.isin(surfaces.body, (CollisionGroup.UPPER_TEETH, CollisionGroup.LOWER_TEETH))
    teeth = np.unique(surfaces.triangles[is_teeth])
    lips = np.flatnonzero(surfaces.lips & (surfaces.mobility > 0))
    if not len(teeth) or not len(lips):
        return ContactConstraints.zeros(0)
    distances, nearest = cKDTree(rest[teeth]).query(rest[lips])
    faces_teeth = row_dots(normals[lips], rest[teeth[nearest]] - rest[lips]) > 0
    nearness = faces_teeth / (1 + distances / parameters.TEETH_GAP_NEARNESS_MM)
    chosen = farthest_point_indices(rest[lips], parameters.TEETH_GAP_COUNT, nearness)
    pairs = ContactConstraints.zeros(len(chosen))
    pairs.vertices[:, :2] = np.c_[lips[chosen], teeth[nearest[chosen]]]
    pairs.weights[:, :2] = 1, -1
    pairs.normals[:] = -normals[lips[chosen]]
    return pairs
