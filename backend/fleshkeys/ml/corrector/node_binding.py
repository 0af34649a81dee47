"""The shipped network's view of one face: where its nodes are in any pose, their features, and their calibration."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import cKDTree

from fleshkeys.collision.proximity import ClosestPointDetector, CollisionSamples
from fleshkeys.geometry.mesh import (
    adjacency_matrix,
    area_normals,
    row_norms,
    scatter_sum,
    smoothstep,
    unique_edges,
    unit_vectors,
    vertex_areas,
    vertex_normals,
)
from fleshkeys.geometry.raycast import cast_rays
from fleshkeys.inference.contact_network import ContactNetwork, Pairs
from fleshkeys.ml.corrector import parameters
from fleshkeys.ml.corrector.contact_nodes import Island, NodeKind, obstacle_normals
from fleshkeys.ml.corrector.gaps import seam_detector
from fleshkeys.sim import parameters as sim_parameters
from fleshkeys.sim.contact.obstacles import RAY_OFFSET_MM
from fleshkeys.sim.contact.solver import ContactSolver

Arrays = dict[str, np.ndarray]


def node_arrays(
    contact: ContactSolver,
    island: Island,
    shapes: np.ndarray,
    seam: np.ndarray,
    sides: np.ndarray,
    solved_poses: list[np.ndarray],
) -> Arrays:
    """Return where the nodes and the `seam`'s vertices (s,) are in any pose, and what the MLPs are told of each node.

    The `solved_poses` (V, 3) are free of intersections, so a vertex that the network would part there is left alone.
    """
    surfaces = contact.surfaces
    nodes = island.nodes
    count = len(surfaces.rest)
    to_nodes = nodes.matrix(count)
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
    closed_gaps, pair_weights = _exact_gaps(contact, island)
    arrays = {
        "nodes": at_rest,
        "nodes/motions": motions,
        "nodes/normal_shapes": motions[:, 3 * len(nodes) :],
        "features": _features(contact, island, skin, pair_weights),
        "may_pair": island.may_pair,
        "in_seam": (nodes.kinds != NodeKind.OBSTACLE)[None],
        "is_sliding": (nodes.kinds == NodeKind.SEAM)[None],
        "directions": nodes.directions.T,
        "clearances": nodes.clearances[None],
        "areas": nodes.areas[None],
        "trial_signs": np.where(nodes.kinds == NodeKind.TIE, -1, 1)[None],  # so that a tie does not cancel a contact
    }
    if NodeKind.TIE in nodes.kinds:
        start, end = nodes.releases.T
        arrays["tie_release"] = np.array([nodes.kinds == NodeKind.TIE, start, 1 / (end - start + 1e-3)])
    obstacles = partial(_with_normals, island.obstacles.matrix(count), partial(obstacle_normals, contact))
    if len(island.obstacles):
        arrays["obstacles"], arrays["obstacles/motions"] = _linearise(obstacles, surfaces.rest, shapes)
    if len(seam):
        arrays["seam"], arrays["seam/motions"] = _linearise(lambda pose: pose[seam].T, surfaces.rest, shapes)
        arrays["seam/sides"] = np.array([np.sign(sides), sides])
    arrays = {name: np.asarray(array, np.float32) for name, array in arrays.items()}

    def pair(pose: np.ndarray) -> Pairs:
        at_nodes = posed(pose)
        return ContactNetwork(arrays, {}).pair(at_nodes[:3], 0 * at_nodes[:3], at_nodes[3:], obstacles(pose))

    # The nodes are coarse. Where the solver knows better, a small error is taken out, and a large one mutes the node.
    errors = nodes.clearances - pair(surfaces.closed_pose).depths[0] - closed_gaps
    arrays["clearances"] += pair_weights * np.clip(errors, -parameters.MAX_GAP_ERROR_MM, parameters.MAX_GAP_ERROR_MM)
    is_known = (pair_weights > parameters.SEAM_MIN_PAIR_WEIGHT) | (nodes.kinds == NodeKind.OBSTACLE)
    arrays["areas"] *= np.where(is_known, smoothstep(-errors, *parameters.FALSE_DEPTH_FADE_MM), 1)
    arrays["areas"] += 1e-3
    for pose in solved_poses if len(seam) else ():
        pairs = pair(pose)
        trust = smoothstep(pairs.plausibility, 0, 2)
        network = ContactNetwork(arrays, {})
        rises = network.separation(pairs, (to_nodes @ pose).T, pairs.depths, trust, 0 * trust, pose[seam].T)
        arrays["seam/sides"][1] *= smoothstep(np.abs(rises[0]), *parameters.FALSE_SEPARATION_FADE_MM)
    return arrays


def _features(contact: ContactSolver, island: Island, skin: np.ndarray, pair_weights: np.ndarray) -> np.ndarray:
    """Return what the MLPs know of each node (F, n) in every pose. `skin` (T, 3) is the triangles around the nodes."""
    surfaces = contact.surfaces
    nodes = island.nodes
    to_nodes = nodes.matrix(len(surfaces.rest))
    inward = -unit_vectors(to_nodes @ vertex_normals(surfaces.rest, skin))
    thickness = cast_rays(surfaces.rest, surfaces.skin, to_nodes @ surfaces.rest + RAY_OFFSET_MM * inward, inward)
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
        pair_weights,
    ]
    return np.array(features, float)


def _exact_gaps(contact: ContactSolver, island: Island) -> tuple[np.ndarray, np.ndarray]:
    """Return each node's gap (n,) in the closed pose as the solver finds it, and its weight (n,): 0 if it has none."""
    nodes = island.nodes
    reference = contact.reference_pose
    in_seam = np.flatnonzero(nodes.kinds == NodeKind.SEAM)
    at_obstacles = np.flatnonzero(nodes.kinds == NodeKind.OBSTACLE)
    found = []
    if contact.seams and len(in_seam):
        detector = seam_detector(contact.seams.triangles, nodes[in_seam].samples(), reference)
        found.append((in_seam, detector.detect(contact.surfaces.closed_pose)))
    if island.obstacle_mesh and len(at_obstacles):
        reach = sim_parameters.LIP_OBSTACLES.rest_range_mm
        closest = ClosestPointDetector(island.obstacle_mesh, nodes[at_obstacles].samples(), reach)
        found.append((at_obstacles, closest.detect(contact.surfaces.closed_pose)))
    gaps, weights = np.zeros((2, len(nodes)))
    for rows, pairs in found:
        gaps[rows[pairs.samples]] = pairs.gaps
        weights[rows[pairs.samples]] = pairs.weights
    return gaps, weights


def seam_sides(contact: ContactSolver, island: Island) -> np.ndarray:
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
    samples = CollisionSamples(np.c_[vertices, vertices], np.ones(len(vertices)))
    pairs = seam_detector(skin, samples, contact.reference_pose).detect(closed)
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


def _with_normals(
    matrix: sparse.csr_matrix, normals: Callable[[np.ndarray], np.ndarray], pose: np.ndarray
) -> np.ndarray:
    """Return the positions and normals (6, n) of the points that a matrix (n, V) interpolates in a pose (V, 3)."""
    return np.c_[matrix @ pose, matrix @ normals(pose)].T


def _linearise(
    function: Callable[[np.ndarray], np.ndarray], rest: np.ndarray, shapes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a function of the pose at rest (6, n), and how each of the shapes (K, V, 3) changes it (K, 6 n)."""
    at_rest = function(rest)
    return at_rest, np.array([function(rest + shape) - at_rest for shape in shapes]).reshape(len(shapes), at_rest.size)
