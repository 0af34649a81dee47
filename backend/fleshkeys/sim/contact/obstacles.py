"""Closest-point penalty contact between bodies: lips on teeth, lids on eyes, the tongue on teeth, lips and cheeks."""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from fleshkeys.collision.mesh import CollisionGroup, CollisionMesh
from fleshkeys.collision.proximity import ClosestPointDetector, CollisionSamples, ProximityPairs
from fleshkeys.collision.proxy import decimate_mesh, sample_collision_points
from fleshkeys.geometry.mesh import area_normals, row_dots, smoothstep, unit_vectors
from fleshkeys.geometry.raycast import cast_rays
from fleshkeys.runtime.per_thread import per_thread
from fleshkeys.sim import parameters
from fleshkeys.sim.contact.penalty import ConstraintGroup, LoadStep, penalty_group
from fleshkeys.sim.contact.surfaces import ContactSurfaces
from fleshkeys.sim.parameters import ObstacleParameters

TEETH = (CollisionGroup.UPPER_TEETH, CollisionGroup.LOWER_TEETH)
RAY_OFFSET_MM = 0.01  # so that a ray does not hit the triangle that it starts on


class ObstacleContact:
    """S sample points of some flesh against the triangles of a mesh.

    `clearance` (S,) is the least gap that each sample keeps, in mm; it is negative for one that penetrates at rest.
    """

    def __init__(
        self,
        options: ObstacleParameters,
        mesh: CollisionMesh,
        samples: CollisionSamples,
        clearance: np.ndarray,
        reference_pose: np.ndarray,
    ) -> None:
        self._options = options
        self._samples = samples
        self._clearance = clearance
        self.vertices = np.union1d(mesh.triangles, samples.ends)
        self._mesh = mesh
        self._reference_pairs = self._find_pairs(reference_pose)
        if options.pairs_at_predicted_pose:  # the first load step has no prediction, and so no pairs
            self._reference_pairs = self._reference_pairs[np.arange(0)]

    @per_thread
    def _detector(self) -> ClosestPointDetector:
        return ClosestPointDetector(self._mesh, self._samples, self._options.search_radius_mm)

    def build_constraints(self, step: LoadStep) -> list[ConstraintGroup]:
        """Return the contact constraints of a load step."""
        if step.starts_at_reference:
            pairs = self._reference_pairs
        elif self._options.pairs_at_predicted_pose:
            pairs = self._find_pairs(step.predicted)
        else:
            pairs = self._find_pairs(step.start)
        contact = penalty_group(self._samples, pairs, step.target, self._options.max_pressure_kpa)
        return [replace(contact, yield_factor=parameters.OBSTACLE_YIELD_FACTOR)]

    def _find_pairs(self, x: np.ndarray) -> ProximityPairs:
        """Return the closest-point pairs of a pose (V, 3). Those that are too deep, or push inward, fade out."""
        pairs = self._detector.detect(x)
        pairs.contacts.lower_bounds[:] += self._clearance[pairs.samples]
        deepest, deep = (-fraction * self._options.search_radius_mm for fraction in parameters.OBSTACLE_RANGE_FADE)
        pairs.weights[:] *= smoothstep(pairs.gaps, deepest, deep)
        if self._options.pushes_outward_only:
            positions = x.take(pairs.contacts.vertices[:, 0], axis=0)
            outward = unit_vectors((positions - parameters.MOUTH_AXIS_MM) * (1, 1, 0))
            pairs.weights[:] *= smoothstep(row_dots(pairs.contacts.normals, outward), *parameters.OUTWARD_COSINE_FADE)
        return pairs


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
        mesh = CollisionMesh(np.concatenate(list(obstacles.values())), triangle_groups, [reference_pose])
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
