"""Penalty contact and adhesion at the seams: the lines where the two lips, or two lids, meet.

Points are paired with triangles along Z, the direction in which seams close, and in the order that the reference pose
has them in. Unlike closest points, such pairs hold at any penetration depth.
"""

from typing import Any, no_type_check

import numpy as np

from fleshkeys.collision.mesh import CollisionGroup, CollisionMesh
from fleshkeys.collision.poisson_disk import poisson_disk_subsample
from fleshkeys.collision.proximity import MIN_PAIR_WEIGHT, CollisionSamples, PairBuffer, ProximityPairs, SeamDetector
from fleshkeys.collision.proxy import decimate_mesh, sample_collision_points
from fleshkeys.fem.constraint_buffer import ConstraintArray, ConstraintBuffer, Contact, relative_position, signed_gap
from fleshkeys.geometry.mesh import row_dots, row_norms
from fleshkeys.runtime.lazy_scipy import cKDTree
from fleshkeys.runtime.per_thread import per_thread
from fleshkeys.runtime.warp_setup import record_launch, to_warp, wp
from fleshkeys.sim import parameters
from fleshkeys.sim.contact.penalty import (
    LoadStep,
    append_adhesion,
    append_penalty,
    fade,
    is_near_contact,
    pair_contact,
)
from fleshkeys.sim.contact.surfaces import ContactSurfaces

_GAP_FADE_MM = wp.vec2(*parameters.ADHESION_GAP_FADE_MM)


@wp.struct
class _Seam:
    """What kernels read of the S samples."""

    area: wp.array[float]
    sections: wp.array[int]  # see `_cross_sections`
    reference_pose: wp.array[wp.vec3]  # (V,)


@wp.struct
class _AdhesionScratch:
    ranks: wp.array[float]  # (S,) the gap by which a section's pairs are ranked, mm
    areas: wp.array[float]  # (S,) mm² that adhere
    section_ranks: wp.array[float]  # the least of each section
    section_areas: wp.array[float]  # the sum of each section


@wp.func
@no_type_check
def _seam_contact(pairs: PairBuffer, row: int, target: wp.array[wp.vec3]) -> Contact:
    """Only pairs that penetrate in the target ask for clearance, so surfaces that just touch are left as they are."""
    depth = -signed_gap(pair_contact(pairs, row, 0.0), target)
    return pair_contact(pairs, row, wp.clamp(depth, 0.0, parameters.CLEARANCE_MM))


@wp.kernel
@no_type_check
def _add_contact(
    seam: _Seam, pairs: PairBuffer, target: wp.array[wp.vec3], first_id: int, constraints: ConstraintArray
) -> None:
    for row in range(seam.area.shape[0]):
        weight = pairs.pair_weights[row]
        if weight > MIN_PAIR_WEIGHT:
            contact = _seam_contact(pairs, row, target)
            if is_near_contact(contact, pairs.gaps[row], weight, target):
                area = seam.area[row] * weight + 1.0e-9
                append_penalty(constraints, first_id + row, contact, area, parameters.MAX_PRESSURE_KPA)


@wp.kernel
@no_type_check
def _add_adhesion(
    seam: _Seam,
    pairs: PairBuffer,
    target: wp.array[wp.vec3],
    section_force: float,
    scratch: _AdhesionScratch,
    first_id: int,
    constraints: ConstraintArray,
) -> None:
    """Append a bounded pull that keeps each cross-section of a seam as closed as it is in the target.

    Without it, contact at one place would prise the seam open at another. Only the narrowest part of a section is
    pulled, so lips stay round.
    """
    count = seam.area.shape[0]
    for section in range(scratch.section_ranks.shape[0]):
        scratch.section_ranks[section] = wp.inf
        scratch.section_areas[section] = parameters.ADHESION_MIN_AREA_MM2
    for row in range(count):
        weight = pairs.pair_weights[row]
        scratch.areas[row] = 0.0
        if weight > MIN_PAIR_WEIGHT:
            reference_gap = wp.length(relative_position(pair_contact(pairs, row, 0.0), seam.reference_pose))
            on_seam = fade(reference_gap - pairs.gaps[row], wp.vec2(0.0, parameters.ADHESION_APPROACH_MM))
            rank = wp.max(pairs.gaps[row], 0.0)
            rank += parameters.NON_SEAM_GAP_PENALTY_MM * (1.0 - on_seam)
            rank += parameters.FADED_GAP_PENALTY_MM * (1.0 - weight)
            scratch.ranks[row] = rank
            scratch.areas[row] = seam.area[row] * weight * on_seam
            section = seam.sections[row]
            scratch.section_ranks[section] = wp.min(scratch.section_ranks[section], rank)
    for row in range(count):
        if scratch.areas[row] > 0.0:
            section = seam.sections[row]
            excess = scratch.ranks[row] - scratch.section_ranks[section]
            scratch.areas[row] = scratch.areas[row] * fade(excess, wp.vec2(parameters.ADHESION_BAND_MM, 0.0))
            scratch.section_areas[section] = scratch.section_areas[section] + scratch.areas[row]
    for row in range(count):
        if scratch.areas[row] > 0.0:
            contact = _seam_contact(pairs, row, target)
            target_gap = signed_gap(contact, target)
            fraction = scratch.areas[row] / scratch.section_areas[seam.sections[row]] * fade(target_gap, _GAP_FADE_MM)
            if fraction > MIN_PAIR_WEIGHT:
                append_adhesion(constraints, first_id + row, contact, target_gap, fraction * section_force)


class SeamContact:
    """A `ContactSource`. Pairs are found on a decimated proxy of the skin's `triangles` (T, 3)."""

    yield_factor = 1.0

    def __init__(self, surfaces: ContactSurfaces, reference_pose: np.ndarray, triangles: np.ndarray) -> None:
        self._surfaces = surfaces
        self._reference_pose = reference_pose
        symmetry = surfaces.symmetry_distance
        self.triangles = decimate_mesh(reference_pose, triangles, parameters.SEAM_PROXY_SPACING_MM, symmetry)
        self.vertices = np.unique(self.triangles)
        samples = sample_collision_points(reference_pose, self.triangles, parameters.SEAM_SAMPLE_SPACING_MM, symmetry)
        samples = samples[surfaces.mobility[samples.ends].min(axis=1) > 0]
        self.id_count = 2 * len(samples)
        self.samples = samples
        self._sections = _cross_sections(surfaces, samples)
        self._mesh = _skin_mesh(self.triangles, reference_pose)
        self._seam = _Seam()
        self._seam.area = to_warp(samples.area, float)
        self._seam.sections = to_warp(self._sections, int)
        self._seam.reference_pose = to_warp(reference_pose, wp.vec3)
        detector = SeamDetector(self._mesh, samples, reference_pose, parameters.SEAM_RANGE_MM)
        detector.search(self._seam.reference_pose)
        self._reference_pairs = detector.pairs

    @per_thread
    def _detector(self) -> SeamDetector:
        return SeamDetector(self._mesh, self.samples, self._reference_pose, parameters.SEAM_RANGE_MM)

    @per_thread
    def _scratch(self) -> Any:
        section_count = self._sections.max(initial=0) + 1
        scratch = _AdhesionScratch()
        scratch.ranks = wp.empty_like(self._seam.area)
        scratch.areas = wp.empty_like(self._seam.area)
        scratch.section_ranks = to_warp(np.zeros(section_count), float)
        scratch.section_areas = to_warp(np.zeros(section_count), float)
        return scratch

    def record_constraints(self, step: LoadStep, first_id: int, constraints: ConstraintBuffer) -> list[wp.Launch]:
        launches = []
        pairs = self._reference_pairs
        if not step.starts_at_reference:
            launches += self._detector.record_search(step.start)
            pairs = self._detector.pairs
        inputs = [self._seam, pairs, step.target]
        launches += record_launch(_add_contact, 1, *inputs, first_id, constraints.array)
        if step.has_adhesion:
            first_id += len(self.samples)
            section_force = parameters.ADHESION_MN_PER_MM * parameters.ADHESION_SECTION_MM
            arguments = [*inputs, section_force, self._scratch, first_id, constraints.array]
            launches += record_launch(_add_adhesion, 1, *arguments)
        return launches

    def vertex_normals(self) -> Any:
        """Return the proxy's normals, a Warp array (V,), in the last pose that this thread searched."""
        return self._detector.normals

    def narrowest_pairs(self, x: np.ndarray) -> tuple[np.ndarray, ProximityPairs]:
        """Return the cross-sections that have a pair across a seam in the pose x (V, 3), and the narrowest of each.

        Such a pair opens with the jaw or with the eye, which one in a crease does not.
        """
        pairs = self._detector.detect(x)
        opening = pairs.contacts.relative_positions(self._surfaces.opening - self._surfaces.blink)
        is_across = row_dots(pairs.contacts.normals, opening) > parameters.SEAM_MIN_OPENING_MM
        pairs = _narrowest_pairs(pairs[is_across], self._sections)
        return self._sections[pairs.samples], pairs

    def lip_pairs_at_rest(self) -> ProximityPairs:
        """Return the narrowest pair between the two lips in each cross-section of the neutral's mouth."""
        pairs = self._detector.detect(self._surfaces.rest)
        on_lips = self._surfaces.lips[pairs.contacts.vertices].all(axis=1)
        opening = row_norms(pairs.contacts.relative_positions(self._surfaces.opening))
        return _narrowest_pairs(pairs[on_lips & (opening > parameters.LIP_MIN_OPENING_MM)], self._sections)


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
    return CollisionMesh(triangles, np.full(len(triangles), CollisionGroup.SKIN), [reference_pose], connected=False)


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
