"""Closest-point penalty contact between bodies: lips on teeth, lids on eyes, the tongue on teeth, lips and cheeks."""

from typing import no_type_check

import numpy as np

from fleshkeys.collision.mesh import CollisionGroup, CollisionMesh
from fleshkeys.collision.proximity import MIN_PAIR_WEIGHT, ClosestPointDetector, CollisionSamples, PairBuffer
from fleshkeys.collision.proxy import decimate_mesh, sample_collision_points
from fleshkeys.fem.constraint_buffer import ConstraintArray, ConstraintBuffer
from fleshkeys.geometry.mesh import area_normals, unit_vectors
from fleshkeys.geometry.raycast import cast_rays
from fleshkeys.runtime.lazy_scipy import cKDTree
from fleshkeys.runtime.per_thread import per_thread
from fleshkeys.runtime.warp_setup import record_launch, to_warp, wp
from fleshkeys.sim import parameters
from fleshkeys.sim.contact.penalty import LoadStep, append_penalty, fade, is_near_contact, pair_contact
from fleshkeys.sim.contact.surfaces import ContactSurfaces
from fleshkeys.sim.parameters import ObstacleParameters

TEETH = (CollisionGroup.UPPER_TEETH, CollisionGroup.LOWER_TEETH)
RAY_OFFSET_MM = 0.01  # so that a ray does not hit the triangle that it starts on

_RANGE_FADE = wp.vec2(*parameters.OBSTACLE_RANGE_FADE)
_OUTWARD_COSINE_FADE = wp.vec2(*parameters.OUTWARD_COSINE_FADE)
_MOUTH_AXIS_MM = wp.vec3(*parameters.MOUTH_AXIS_MM)


@wp.struct
class _Flesh:
    """The samples, and those of the `ObstacleParameters` that a kernel needs."""

    area: wp.array[float]
    clearance: wp.array[float]
    search_radius_mm: float
    max_pressure_kpa: float
    pushes_outward_only: bool


@wp.kernel
@no_type_check
def _add_constraints(
    flesh: _Flesh,
    pairs: PairBuffer,
    searched: wp.array[wp.vec3],
    target: wp.array[wp.vec3],
    first_id: int,
    constraints: ConstraintArray,
) -> None:
    """Append the pairs of the pose `searched` that nearly touch. Those that are too deep, or push inward, fade out."""
    for row in range(flesh.area.shape[0]):
        weight = pairs.pair_weights[row]
        if weight <= MIN_PAIR_WEIGHT:
            continue
        contact = pair_contact(pairs, row, flesh.clearance[row])
        weight *= fade(-pairs.gaps[row] / flesh.search_radius_mm, _RANGE_FADE)
        if flesh.pushes_outward_only:
            from_axis = searched[contact.vertices[0]] - _MOUTH_AXIS_MM
            outward = wp.normalize(wp.vec3(from_axis[0], from_axis[1], 0.0))
            weight *= fade(wp.dot(contact.normal, outward), _OUTWARD_COSINE_FADE)
        if is_near_contact(contact, pairs.gaps[row], weight, target):
            area = flesh.area[row] * weight + 1.0e-9
            append_penalty(constraints, first_id + row, contact, area, flesh.max_pressure_kpa)


class ObstacleContact:
    """A `ContactSource`: S sample points of some flesh against the triangles of a mesh.

    `clearance` (S,) is the least gap that each sample keeps, in mm; it is negative for one that penetrates at rest.
    """

    yield_factor = parameters.OBSTACLE_YIELD_FACTOR

    def __init__(
        self,
        options: ObstacleParameters,
        mesh: CollisionMesh,
        samples: CollisionSamples,
        clearance: np.ndarray,
        reference_pose: np.ndarray,
    ) -> None:
        self.vertices = np.union1d(mesh.triangles, samples.ends)
        self.id_count = len(samples)
        self.options = options
        self.samples = samples
        self.mesh = mesh
        self.clearance = clearance
        self._flesh = _Flesh()
        self._flesh.area = to_warp(samples.area, float)
        self._flesh.clearance = to_warp(clearance, float)
        self._flesh.search_radius_mm = options.search_radius_mm
        self._flesh.max_pressure_kpa = options.max_pressure_kpa
        self._flesh.pushes_outward_only = options.pushes_outward_only
        detector = ClosestPointDetector(mesh, samples, options.search_radius_mm)
        detector.search(to_warp(reference_pose, wp.vec3))
        self._reference_pairs = detector.pairs

    @per_thread
    def _detector(self) -> ClosestPointDetector:
        return ClosestPointDetector(self.mesh, self.samples, self.options.search_radius_mm)

    def record_constraints(self, step: LoadStep, first_id: int, constraints: ConstraintBuffer) -> list[wp.Launch]:
        is_predicted = self.options.pairs_at_predicted_pose
        searched = step.predicted if is_predicted else step.start
        launches = []
        if not step.starts_at_reference:
            launches += self._detector.record_search(searched)
            pairs = self._detector.pairs
        elif is_predicted:  # the first load step has no prediction, and so no pairs
            return []
        else:
            pairs = self._reference_pairs
        arguments = [self._flesh, pairs, searched, step.target, first_id, constraints.array]
        return launches + record_launch(_add_constraints, 1, *arguments)


def find_obstacles(surfaces: ContactSurfaces, reference_pose: np.ndarray) -> list[ObstacleContact]:
    """Set up the contact of lips, lids and tongue with whichever other bodies the head has near them."""
    proxies = {
        group: _collision_proxy(surfaces, group, reference_pose)
        for group in CollisionGroup
        if group != CollisionGroup.TONGUE
    }
    skin = surfaces.skin
    lips = skin[surfaces.lips[skin].all(axis=1)]
    lids = skin[surfaces.lids[skin].all(axis=1)]
    tongue = surfaces.triangles[surfaces.body == CollisionGroup.TONGUE]
    contacts = []
    for flesh, groups, options in (
        (lips, TEETH, parameters.LIP_OBSTACLES),
        (lids, (CollisionGroup.EYES,), parameters.LID_OBSTACLES),
        (tongue, (*TEETH, CollisionGroup.SKIN), parameters.TONGUE_OBSTACLES),
    ):
        obstacles = {group: proxy for group, proxy in proxies.items() if group in groups and len(proxy)}
        if not obstacles or not len(flesh):
            continue
        triangle_groups = np.repeat(list(obstacles), [len(proxy) for proxy in obstacles.values()])
        mesh = CollisionMesh(
            np.concatenate(list(obstacles.values())), triangle_groups, [reference_pose], connected=False
        )
        samples, clearance = _sample_flesh(surfaces, flesh, mesh, options, reference_pose)
        if len(samples):
            contacts.append(ObstacleContact(options, mesh, samples, clearance, reference_pose))
    return contacts


def _sample_flesh(
    surfaces: ContactSurfaces,
    flesh: np.ndarray,
    obstacles: CollisionMesh,
    options: ObstacleParameters,
    reference_pose: np.ndarray,
) -> tuple[CollisionSamples, np.ndarray]:
    """Return the samples of some triangles (T, 3) that can collide with the obstacles, and their clearances (S,).

    A sample that penetrates an obstacle at rest may stay as deep.
    """
    spacing = parameters.OBSTACLE_SAMPLE_SPACING_MM
    samples = sample_collision_points(reference_pose, flesh, spacing, surfaces.symmetry_distance)
    detector = ClosestPointDetector(obstacles, samples, options.rest_range_mm)
    min_gaps = np.full(len(samples), np.inf)
    for pose in surfaces.closed_pose, surfaces.rest, reference_pose:
        pairs = detector.detect(pose)
        min_gaps[pairs.samples] = np.minimum(min_gaps[pairs.samples], pairs.gaps)

    positions = samples.interpolate(reference_pose)
    is_embedded = min_gaps < -options.max_rest_penetration_mm
    distance_to_embedded, _ = cKDTree(positions[is_embedded]).query(positions)
    is_rooted = distance_to_embedded < parameters.ROOTED_MM
    kept = np.isfinite(min_gaps) & ~is_rooted & (surfaces.mobility[samples.ends].min(axis=1) > 0)
    clearance = np.minimum(min_gaps[kept] - parameters.REST_PENETRATION_LEEWAY_MM, parameters.OBSTACLE_CLEARANCE_MM)
    return samples[kept], clearance


def _collision_proxy(surfaces: ContactSurfaces, group: CollisionGroup, reference_pose: np.ndarray) -> np.ndarray:
    """Return the coarse triangles (T, 3) that stand for a body as an obstacle. The skin is one only to the tongue."""
    triangles = surfaces.triangles[surfaces.body == group]
    if group == CollisionGroup.SKIN:
        has_tongue = CollisionGroup.TONGUE in surfaces.body
        meets_tongue = surfaces.near_seams & ~surfaces.lids & has_tongue
        triangles = triangles[meets_tongue[triangles].all(axis=1)]
    elif len(triangles):
        normals = unit_vectors(area_normals(reference_pose, triangles))
        origins = reference_pose[triangles].mean(axis=1) + RAY_OFFSET_MM * normals
        free_distance = cast_rays(reference_pose, triangles, origins, normals)
        triangles = triangles[free_distance > parameters.COVERED_MM]
    return decimate_mesh(reference_pose, triangles, parameters.OBSTACLE_PROXY_SPACING_MM, surfaces.symmetry_distance)
