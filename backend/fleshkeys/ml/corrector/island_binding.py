"""Bind the shipped network to a face: precompute its nodes' features, and how its flesh and muscles give way.

This takes the place of SoftDECA's hypernetwork [Wagner2025, SoftDECA Eq. 18]: it runs once, and leaves a frame only
matrix products. `inference.contact_network` reads the arrays.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.riders import rider_weights
from fleshkeys.collision.mesh import CollisionGroup, CollisionMesh
from fleshkeys.collision.proximity import CollisionSamples, SeamDetector
from fleshkeys.geometry.mesh import (
    adjacency_matrix,
    smoothstep,
    unique_edges,
    area_normals,
    row_norms,
    scatter_sum,
    unit_vectors,
    vertex_areas,
    vertex_normals,
)
from fleshkeys.geometry.raycast import cast_rays
from fleshkeys.ml.corrector import parameters
from fleshkeys.ml.corrector.contact_nodes import Island, NodeKind, find_islands, obstacle_normals
from fleshkeys.sim import parameters as sim_parameters
from fleshkeys.sim.contact.muscle_yield import window_weights
from fleshkeys.sim.contact.obstacles import RAY_OFFSET_MM
from fleshkeys.sim.contact.solver import ContactSolver
from fleshkeys.sim.controls.sticky_lips import StickyLips

Arrays = dict[str, np.ndarray]


def bind_islands(
    head: Head, contact: ContactSolver, sticky_lips: StickyLips, preserve_volume: np.ndarray
) -> list[tuple[Arrays, np.ndarray]]:
    """Return each island's arrays, and the head's vertices (m,) that are its points."""
    riders = rider_weights(head)
    return [_bind_island(contact, island, preserve_volume, riders) for island in find_islands(contact, sticky_lips)]


def _bind_island(
    contact: ContactSolver, island: Island, preserve_volume: np.ndarray, riders: sparse.csr_matrix
) -> tuple[Arrays, np.ndarray]:
    surfaces = contact.surfaces
    count = len(surfaces.rest)
    to_nodes = island.nodes.matrix(count)
    to_obstacles = island.obstacles.matrix(count)
    in_use = sparse.vstack([to_nodes, to_obstacles])
    motions = np.array([row_norms(in_use @ shape).max() for shape in surfaces.shapes])
    used = np.flatnonzero(motions > parameters.NODE_MIN_MOTION_MM)
    shapes = surfaces.shapes[used]

    arrays = {"selection": np.eye(len(motions))[:, used], **_node_arrays(contact, island, to_nodes, shapes)}
    if len(island.obstacles):
        posed = partial(_with_normals, to_obstacles, partial(obstacle_normals, contact))
        arrays["obstacles"], arrays["obstacles/motions"] = _linearise(posed, surfaces.rest, shapes)

    max_motions = np.array([(row_norms(shape) * (surfaces.mobility > 0)).max() for shape in shapes]) + 1e-6
    arrays["muscle_compliances"] = surfaces.muscles[used] / (max_motions * sim_parameters.MUSCLE_FORCE_MN)
    muscles = (shapes * surfaces.muscles[used, None, None]).transpose(1, 0, 2).reshape(count, -1)
    windows = window_weights(surfaces)
    windows = windows[:, (to_nodes @ windows).max(axis=0) > parameters.MIN_WINDOW_WEIGHT]
    skin, flesh = _compliances(contact, to_nodes)
    fraction = sim_parameters.MIN_CONTACT_SWELLING_FRACTION
    swelling = (fraction + (1 - fraction) * preserve_volume) * surfaces.exposure
    bulge = _smooth_normals(contact) * swelling[:, None]

    sides = _seam_sides(contact, island)
    reaches = [
        sides != 0,
        riders @ skin.max(axis=1) > parameters.NEGLIGIBLE_COMPLIANCE_MM_PER_MN,
        riders @ np.abs(flesh @ (to_nodes @ flesh).T).max(axis=1) > parameters.NEGLIGIBLE_COMPLIANCE_MM_PER_MN,
        riders @ (windows.max(axis=1) * np.abs(muscles).max(axis=1, initial=0)) > parameters.NODE_MIN_MOTION_MM,
    ]
    nested = np.logical_or.accumulate(reaches)
    seam_count, skin_count, flesh_count, point_count = nested.sum(axis=1)
    points = np.argsort(-nested.sum(axis=0), kind="stable")[:point_count]
    seam = points[:seam_count]
    arrays["seam"], arrays["seam/motions"] = _linearise(lambda pose: pose[seam].T, surfaces.rest, shapes)
    arrays["seam/sides"] = np.array([np.sign(sides[seam]), sides[seam]])
    to_points = riders[points]
    for name, matrix, near, nearer in (
        ("nodes", to_nodes, to_nodes, to_nodes),
        ("points", to_points, to_points[:flesh_count], to_points[:skin_count]),
    ):
        arrays[f"{name}/skin"] = (nearer @ skin).T
        arrays[f"{name}/flesh"] = (near @ flesh).T
        arrays[f"{name}/bulge"] = (near @ bulge).T
        arrays[f"{name}/windows"] = (matrix @ windows).T[:, None]
        arrays[f"{name}/shapes"] = (matrix @ muscles).T.reshape(len(shapes), 3 * matrix.shape[0])
    return {name: np.ascontiguousarray(array, np.float32) for name, array in arrays.items()}, points


def _node_arrays(contact: ContactSolver, island: Island, to_nodes: sparse.csr_matrix, shapes: np.ndarray) -> Arrays:
    """Return where the nodes are in any pose, and what the MLPs are told of each."""
    surfaces = contact.surfaces
    nodes = island.nodes
    count = len(surfaces.rest)
    skin = surfaces.skin[np.isin(surfaces.skin, nodes.vertices).any(axis=1)]
    is_fixed = np.isin(nodes.kinds, (NodeKind.RIM, NodeKind.TIE))

    def summed_normals(pose: np.ndarray) -> np.ndarray:
        return scatter_sum(skin.ravel(), np.repeat(area_normals(pose, skin), 3, axis=0), count)

    rest_lengths = row_norms(summed_normals(surfaces.rest))[:, None] + 1e-9

    def posed(pose: np.ndarray) -> np.ndarray:
        """A normal's length is the skin's stretch in area."""
        rows = _with_normals(to_nodes, lambda pose: summed_normals(pose) / rest_lengths, pose)
        rows[3:, is_fixed] = -nodes.directions[is_fixed].T
        return rows

    at_rest, motions = _linearise(posed, surfaces.rest, shapes)
    inward = -unit_vectors(to_nodes @ vertex_normals(surfaces.rest, skin))
    thickness = cast_rays(surfaces.rest, surfaces.skin, at_rest[:3].T + RAY_OFFSET_MM * inward, inward)
    edge_lengths = to_nodes @ np.sqrt(vertex_areas(surfaces.rest, skin))
    features = [nodes.kinds == kind for kind in NodeKind]
    features += [
        np.full(len(nodes), island.is_at_eyes),
        nodes.directions[:, 2],
        np.log(nodes.areas + 0.1) / 2,
        np.log(edge_lengths + 0.1),
        np.minimum(thickness / parameters.MAX_THICKNESS_MM, 1),
        to_nodes @ surfaces.exposure,
        np.log(to_nodes @ contact.intersections.compliance.softness + 0.1),
        np.tanh(nodes.clearances),
    ]
    arrays = {
        "nodes": at_rest,
        "nodes/motions": motions,
        "nodes/normal_shapes": motions[:, 3 * len(nodes) :],
        "features": np.array(features, float),
        "may_pair": island.may_pair,
        "in_seam": (nodes.kinds != NodeKind.OBSTACLE)[None],
        "is_sliding": (nodes.kinds == NodeKind.SEAM)[None],
        "directions": nodes.directions.T,
        "clearances": nodes.clearances[None],
        "areas": nodes.areas[None] + 1e-3,
        "trial_signs": np.where(nodes.kinds == NodeKind.TIE, -1, 1)[None],  # so that a tie does not cancel a contact
    }
    if NodeKind.TIE in nodes.kinds:
        start, end = nodes.releases.T
        arrays["tie_release"] = np.array([nodes.kinds == NodeKind.TIE, start, 1 / (end - start + 1e-3)])
    return arrays


def _seam_sides(contact: ContactSolver, island: Island) -> np.ndarray:
    """Return 1 for the vertices (V,) of the seam's upper side and -1 for the lower, fading to 0 away from it.

    Those that face each other in the reference pose are sure. The others take the side of the nearest along the skin.
    """
    surfaces = contact.surfaces
    closed = surfaces.closed_pose
    nodes = island.nodes[island.nodes.kinds == NodeKind.SEAM]
    distances = cKDTree(nodes.matrix(len(closed)) @ closed).query(closed, distance_upper_bound=parameters.CORNER_MM)[0]
    skin = surfaces.skin[np.isfinite(distances)[surfaces.skin].any(axis=1)]
    if not len(skin):
        return np.zeros(len(closed))
    vertices = np.unique(skin)
    reference = contact.reference_pose
    mesh = CollisionMesh(skin, np.full(len(skin), CollisionGroup.SKIN), [reference], connected=False)
    samples = CollisionSamples(np.c_[vertices, vertices], np.ones(len(vertices)))
    pairs = SeamDetector(mesh, samples, reference, sim_parameters.SEAM_SEARCH_RANGE_MM).detect(closed)
    pairs = pairs[(pairs.gaps < parameters.SEAM_MAX_GAP_MM) & (pairs.weights > parameters.SEAM_MIN_PAIR_WEIGHT)]
    if not len(pairs.samples):
        return np.zeros(len(closed))
    sides = np.zeros(len(closed))
    sides[vertices[pairs.samples]] = pairs.contacts.normals[:, 2]
    edges = unique_edges(skin)
    graph = adjacency_matrix(edges, len(closed), row_norms(closed[edges[:, 0]] - closed[edges[:, 1]]) + 1e-6)
    far, near = parameters.SEAM_FADE_MM
    distances, _, nearest = dijkstra(graph, indices=np.flatnonzero(sides), min_only=True, return_predecessors=True)
    return sides[np.maximum(nearest, 0)] * smoothstep(distances, far, near) * surfaces.mobility


def _with_normals(matrix: sparse.csr_matrix, normals: Callable[[np.ndarray], np.ndarray], pose: np.ndarray) -> np.ndarray:
    """Return the positions and normals (6, n) of the points that a matrix (n, V) interpolates in a pose (V, 3)."""
    return np.c_[matrix @ pose, matrix @ normals(pose)].T


def _linearise(
    function: Callable[[np.ndarray], np.ndarray], rest: np.ndarray, shapes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a function of the pose at rest (6, n), and how each of the shapes (K, V, 3) changes it (K, 6 n)."""
    at_rest = function(rest)
    return at_rest, np.array([function(rest + shape) - at_rest for shape in shapes]).reshape(len(shapes), at_rest.size)


def _compliances(contact: ContactSolver, to_nodes: sparse.csr_matrix) -> tuple[np.ndarray, np.ndarray]:
    """Return the skin's response (V, n) to each node's force, and the flesh's modes (V, r) of unit stiffness.

    The flesh is the solver's widest kernel. It is smooth, so a Nyström approximation of low rank holds it.
    """
    compliance = contact.intersections.compliance
    coordinates = to_nodes @ compliance.coordinates
    softness = to_nodes @ compliance.softness
    flesh_radius = sim_parameters.FLESH_COMPLIANCE.radii_mm[0]
    distances = cdist(compliance.coordinates, coordinates).astype(np.float32)

    def response(kernels: list[tuple[float, float]]) -> np.ndarray:
        near = np.flatnonzero((distances.min(axis=1) < kernels[0][0]) & (compliance.softness > 0))
        result = np.zeros_like(distances)
        for radius, scale in kernels:
            inside = np.maximum(1 - distances[near] / radius, 0)
            result[near] += scale * np.square(inside * inside) * inside * (6 - 5 * inside)
        return result * compliance.softness[:, None] * softness.astype(np.float32)

    flesh = response([(flesh_radius, sim_parameters.FLESH_COMPLIANCE.compliances[0])])
    gram = to_nodes @ flesh
    values, vectors = np.linalg.eigh(gram + gram.T)
    kept = values > parameters.FLESH_MODE_TOLERANCE * values[-1]
    modes = flesh @ (vectors[:, kept] / np.sqrt(values[kept] / 2)).astype(np.float32)
    return response(list(parameters.SKIN_KERNELS)), modes


def _smooth_normals(contact: ContactSolver) -> np.ndarray:
    """Return the direction (V, 3) in which the skin bulges: out of the head, and level."""
    return unit_vectors((contact.surfaces.rest - sim_parameters.MOUTH_AXIS_MM) * (1, 1, 0))
