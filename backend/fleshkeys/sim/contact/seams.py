"""Penalty contact and adhesion at the seams: the lines where the two lips, or two lids, meet.

Points are paired with triangles along Z, the direction in which seams close, and in the order that the reference pose
has them in. Unlike closest points, such pairs hold at any penetration depth.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from fleshkeys.collision.mesh import CollisionGroup, CollisionMesh
from fleshkeys.collision.poisson_disk import poisson_disk_subsample
from fleshkeys.collision.proximity import MIN_PAIR_WEIGHT, CollisionSamples, ProximityPairs, SeamDetector
from fleshkeys.collision.proxy import decimate_mesh, sample_collision_points
from fleshkeys.geometry.mesh import row_norms, smoothstep
from fleshkeys.runtime.per_thread import per_thread
from fleshkeys.sim import parameters
from fleshkeys.sim.contact.penalty import ConstraintGroup, LoadStep, adhesion_constraints, penalty_group
from fleshkeys.sim.contact.surfaces import ContactSurfaces


class SeamContact:
    """Pairs are found on a decimated proxy of the skin's `triangles` (T, 3). `reference_pose` is (V, 3)."""

    def __init__(self, surfaces: ContactSurfaces, reference_pose: np.ndarray, triangles: np.ndarray) -> None:
        self._surfaces = surfaces
        self._reference_pose = reference_pose
        symmetry = surfaces.symmetry_distance
        self.triangles = decimate_mesh(reference_pose, triangles, parameters.SEAM_PROXY_SPACING_MM, symmetry)
        self.vertices = np.unique(self.triangles)
        samples = sample_collision_points(reference_pose, self.triangles, parameters.SEAM_SAMPLE_SPACING_MM, symmetry)
        samples = samples[surfaces.mobility[samples.ends].min(axis=1) > 0]
        self._samples = samples
        self._sections = _cross_sections(surfaces, samples)
        self._mesh = _skin_mesh(self.triangles, reference_pose)
        self._reference_pairs = self._detector.detect(reference_pose)

    @per_thread
    def _detector(self) -> SeamDetector:
        return SeamDetector(self._mesh, self._samples, self._reference_pose, parameters.SEAM_RANGE_MM)

    def build_constraints(self, step: LoadStep) -> list[ConstraintGroup]:
        """Return the contact constraints of a load step, then those of adhesion."""
        pairs = self._reference_pairs if step.starts_at_reference else self._detector.detect(step.start)
        # Only pairs that penetrate ask for clearance, so surfaces that just touch are left as they are.
        clearance = np.clip(pairs.contacts.penetration_depths(step.target), 0, parameters.CLEARANCE_MM)
        contacts = replace(pairs.contacts, lower_bounds=pairs.contacts.lower_bounds + clearance)
        pairs = replace(pairs, contacts=contacts)
        contact = penalty_group(self._samples, pairs, step.target, parameters.MAX_PRESSURE_KPA)
        return [contact, self._adhesion_group(pairs, step.target)]

    def vertex_normals(self) -> np.ndarray:
        """Return the proxy's normals (V, 3) in the last pose that this thread searched."""
        return self._detector.normals.numpy()

    def lip_pairs_at_rest(self) -> ProximityPairs:
        """Return the narrowest pair between the two lips in each cross-section of the neutral's mouth."""
        pairs = self._detector.detect(self._surfaces.rest)
        on_lips = self._surfaces.lips[pairs.contacts.vertices].all(axis=1)
        opening = row_norms(pairs.contacts.relative_positions(self._surfaces.opening))
        return _narrowest_pairs(pairs[on_lips & (opening > parameters.LIP_MIN_OPENING_MM)], self._sections)

    def _adhesion_group(self, pairs: ProximityPairs, target: np.ndarray) -> ConstraintGroup:
        """Return a bounded pull that keeps each cross-section of a seam as closed as it is in the target (V, 3).

        Without it, contact at one place would prise the seam open at another. Only the narrowest part of a section is
        pulled, so lips stay round.
        """
        target_gaps = -pairs.contacts.penetration_depths(target)
        approach = row_norms(pairs.contacts.relative_positions(self._reference_pose)) - pairs.gaps
        on_seam = smoothstep(approach, 0.0, parameters.ADHESION_APPROACH_MM)
        gaps = (
            np.maximum(pairs.gaps, 0)
            + parameters.NON_SEAM_GAP_PENALTY_MM * (1 - on_seam)
            + parameters.FADED_GAP_PENALTY_MM * (1 - pairs.weights)
        )
        section = self._sections[pairs.samples]
        narrowest = np.full(len(self._sections), np.inf)
        np.minimum.at(narrowest, section, gaps)

        # Each pair's fraction of its section's force.
        fractions = self._samples.area[pairs.samples] * pairs.weights * on_seam
        fractions *= smoothstep(gaps - narrowest[section], parameters.ADHESION_BAND_MM, 0.0)
        fractions /= np.bincount(section, fractions)[section] + parameters.ADHESION_MIN_AREA_MM2
        fractions *= smoothstep(target_gaps, *parameters.ADHESION_GAP_FADE_MM)

        rows = np.flatnonzero(fractions > MIN_PAIR_WEIGHT)
        max_force = parameters.ADHESION_MN_PER_MM * parameters.ADHESION_SECTION_MM * fractions[rows]
        constraints = adhesion_constraints(pairs.contacts[rows], target_gaps[rows], max_force)
        return ConstraintGroup(constraints, pairs.samples[rows])


def find_seams(surfaces: ContactSurfaces, reference_pose: np.ndarray) -> SeamContact | None:
    """Set up contact on the band of skin around where the lips meet at rest and the lids in a blink, if they do."""
    skin = surfaces.skin
    skin = skin[surfaces.near_seams[skin].any(axis=1)]
    vertices = np.unique(skin)
    vertices = vertices[surfaces.exposure[vertices] > 0]
    if not len(vertices):
        return None
    spacing = parameters.SEAM_SEARCH_SPACING_MM
    probes = vertices[poisson_disk_subsample(reference_pose[vertices], spacing, surfaces.symmetry_distance[vertices])]
    samples = CollisionSamples(np.c_[probes, probes], np.ones(len(probes)))

    closed = surfaces.closed_pose
    detector = SeamDetector(_skin_mesh(skin, reference_pose), samples, reference_pose, parameters.SEAM_SEARCH_RANGE_MM)
    pairs = detector.detect(closed)
    opening = row_norms(pairs.contacts.relative_positions(reference_pose - closed))
    pairs = _narrowest_pairs(pairs[opening > parameters.SEAM_MIN_OPENING_MM], _cross_sections(surfaces, samples))
    if not len(pairs.samples):
        return None

    seam_vertices = pairs.contacts.vertices[:, [0, 2]].ravel()  # one from each side of a pair
    distance, nearest = cKDTree(closed[seam_vertices]).query(closed)
    is_near_lid = surfaces.rest[seam_vertices[nearest], 2] > parameters.EYE_LEVEL_MM
    in_band = distance < np.where(is_near_lid, parameters.LID_BAND_MM, parameters.LIP_BAND_MM)
    return SeamContact(surfaces, reference_pose, skin[in_band[skin].any(axis=1)])


def _skin_mesh(triangles: np.ndarray, reference_pose: np.ndarray) -> CollisionMesh:
    return CollisionMesh(triangles, np.full(len(triangles), CollisionGroup.SKIN), [reference_pose])


def _cross_sections(surfaces: ContactSurfaces, samples: CollisionSamples) -> np.ndarray:
    """Return the index (S,) of the cross-section of the mouth or the eyes that each sample lies in."""
    column = np.rint(samples.interpolate(surfaces.symmetry_distance) / parameters.ADHESION_SECTION_MM)
    is_at_eyes = samples.interpolate(surfaces.rest[:, 2]) > parameters.EYE_LEVEL_MM
    _, sections = np.unique(2 * column + is_at_eyes, return_inverse=True)
    return sections


def _narrowest_pairs(pairs: ProximityPairs, sections: np.ndarray) -> ProximityPairs:
    """Return the pair with the least gap in each cross-section, given the samples' `sections` (S,)."""
    order = np.argsort(pairs.gaps + parameters.SEAM_SEARCH_FADED_PENALTY_MM * (1 - pairs.weights))
    _, first_in_section = np.unique(sections[pairs.samples[order]], return_index=True)
    return pairs[order[first_in_section]]
