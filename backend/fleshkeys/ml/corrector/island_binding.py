"""Bind the shipped network to a face: precompute how its skin, flesh and muscles give way to the nodes' forces.

This takes the place of SoftDECA's hypernetwork [Wagner2025, SoftDECA Eq. 18]: it runs once, and leaves a frame only
matrix products. `inference.contact_network` reads the arrays.
"""

from functools import reduce
from operator import iadd

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.riders import rider_weights
from fleshkeys.geometry.mesh import (
    row_norms,
    unit_vectors,
)
from fleshkeys.ml.corrector import parameters
from fleshkeys.ml.corrector.contact_nodes import Island, find_islands
from fleshkeys.ml.corrector.node_binding import node_arrays, seam_sides
from fleshkeys.sim import parameters as sim_parameters
from fleshkeys.sim.contact.muscle_yield import window_weights
from fleshkeys.sim.contact.solver import ContactSolver
from fleshkeys.sim.controls.sticky_lips import StickyLips

Arrays = dict[str, np.ndarray]


def bind_islands(
    head: Head, contact: ContactSolver, sticky_lips: StickyLips, preserve_volume: np.ndarray
) -> list[tuple[Arrays, np.ndarray]]:
    """Return each island's arrays, and the head's vertices (m,) that are its points."""
    riders = rider_weights(head)
    surfaces = contact.surfaces
    poses = surfaces.rest, surfaces.rest + surfaces.blink / 2, surfaces.closed_pose, contact.reference_pose
    solved = [contact.solve(pose.astype(np.float32)).vertices for pose in poses]
    islands = find_islands(contact, sticky_lips)
    return [_bind_island(contact, island, preserve_volume, riders, solved) for island in islands]


def _bind_island(
    contact: ContactSolver,
    island: Island,
    preserve_volume: np.ndarray,
    riders: sparse.csr_matrix,
    solved_poses: list[np.ndarray],
) -> tuple[Arrays, np.ndarray]:
    """The points come in order: the seam's, those that the skin's response reaches, the flesh's, and the muscles'."""
    surfaces = contact.surfaces
    count = len(surfaces.rest)
    to_nodes = island.nodes.matrix(count)
    in_use = (island.nodes + island.obstacles).matrix(count)
    motions = np.array([row_norms(in_use @ shape).max() for shape in surfaces.shapes])
    used = np.flatnonzero(motions >= min(parameters.NODE_MIN_MOTION_MM, motions.max()))
    shapes = surfaces.shapes[used]

    max_motions = np.array([(row_norms(shape) * (surfaces.mobility > 0)).max() for shape in shapes]) + 1e-6
    muscles = (shapes * surfaces.muscles[used, None, None]).transpose(1, 0, 2).reshape(count, -1)
    windows = window_weights(surfaces, np.unique(island.nodes.vertices))
    windows = windows[:, (to_nodes @ windows).max(axis=0) > parameters.MIN_WINDOW_WEIGHT]
    near, skin, flesh = _compliances(contact, to_nodes)
    fraction = sim_parameters.MIN_CONTACT_SWELLING_FRACTION
    swelling = (fraction + (1 - fraction) * preserve_volume) * surfaces.exposure
    outward = unit_vectors((surfaces.rest - sim_parameters.MOUTH_AXIS_MM) * (1, 1, 0))

    sides = seam_sides(contact, island)
    flesh_compliances = np.abs(flesh @ (to_nodes[:, near] @ flesh).T).max(axis=1)
    reaches = [
        sides != 0,
        riders[:, near] @ skin.max(axis=1) > parameters.NEGLIGIBLE_COMPLIANCE_MM_PER_MN,
        riders[:, near] @ flesh_compliances > parameters.NEGLIGIBLE_COMPLIANCE_MM_PER_MN,
        riders @ (windows.max(axis=1) * np.abs(muscles).max(axis=1)) > parameters.NODE_MIN_MOTION_MM,
    ]
    nested = np.logical_or.accumulate(reaches)
    seam_count, skin_count, flesh_count, point_count = nested.sum(axis=1)
    points = np.argsort(-nested.sum(axis=0), kind="stable")[:point_count]
    seam = points[:seam_count]

    arrays = node_arrays(contact, island, shapes, seam, sides[seam], solved_poses)
    arrays["selection"] = np.eye(len(motions))[:, used]
    arrays["muscle_compliances"] = surfaces.muscles[used] / (max_motions * sim_parameters.MUSCLE_FORCE_MN)
    to_points = riders[points]
    for name, to_all, to_flesh, to_skin in (
        ("nodes", to_nodes, to_nodes, to_nodes),
        ("points", to_points, to_points[:flesh_count], to_points[:skin_count]),
    ):
        arrays[f"{name}/skin"] = (to_skin[:, near] @ skin).T
        arrays[f"{name}/flesh"] = (to_flesh[:, near] @ flesh).T
        arrays[f"{name}/bulge"] = (to_flesh @ (outward * swelling[:, None])).T
        arrays[f"{name}/windows"] = (to_all @ windows).T[:, None]
        arrays[f"{name}/shapes"] = (to_all @ muscles).T.reshape(len(shapes), -1)
    return {name: np.ascontiguousarray(array, np.float32) for name, array in arrays.items()}, points


def _compliances(contact: ContactSolver, to_nodes: sparse.csr_matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the N vertices near the nodes, the skin's response (N, n) to each node, and the flesh's modes (N, r).

    The flesh is the solver's widest kernel. It is smooth, so a Nyström approximation of low rank holds it. Its modes
    have unit stiffness.
    """
    compliance = contact.intersections.compliance
    coordinates = to_nodes @ compliance.coordinates
    flesh_radius = sim_parameters.FLESH_COMPLIANCE.radii_mm[0]
    near = np.flatnonzero(cKDTree(coordinates).query(compliance.coordinates)[0] < flesh_radius)
    distances = cdist(compliance.coordinates[near], coordinates).astype(np.float32)
    softness = np.outer(compliance.softness[near], to_nodes @ compliance.softness).astype(np.float32)

    def response(radius: float, scale: float) -> np.ndarray:
        """Wendland's function, as in `fem.compliance`."""
        inside = np.maximum(1 - distances / radius, 0)
        return scale * softness * np.square(inside * inside) * inside * (6 - 5 * inside)

    flesh = response(flesh_radius, sim_parameters.FLESH_COMPLIANCE.compliances[0])
    gram = to_nodes[:, near] @ flesh
    values, vectors = np.linalg.eigh((gram + gram.T) / 2)
    kept = values > parameters.FLESH_MODE_TOLERANCE * values[-1]
    modes = flesh @ (vectors[:, kept] / np.sqrt(values[kept])).astype(np.float32)
    return near, reduce(iadd, (response(*kernel) for kernel in parameters.SKIN_KERNELS)), modes
