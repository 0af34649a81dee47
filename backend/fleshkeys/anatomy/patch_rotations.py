"""The least-squares rotation of each patch of skin from one pose to another, in closed form.

Rotations are Cayley vectors: w is the axis times 2 tan(angle / 2). A rotation displaces a point by exactly
w x (the midpoint of its two positions), so the fit is linear and needs no SVD.
"""

from typing import no_type_check

import numpy as np
from scipy import sparse

from fleshkeys.anatomy import parameters as params
from fleshkeys.anatomy.head import Head
from fleshkeys.geometry.mesh import adjacency_matrix, index_mask, unique_edges, vertex_areas
from fleshkeys.runtime.lazy_scipy import cKDTree
from fleshkeys.runtime.warp_setup import wp


def skin_patches(head: Head, centres: np.ndarray) -> sparse.csr_matrix:
    """Return weights (C, V) over the skin around each of the vertices `centres` (C,). Each row sums to one.

    Distance includes the difference in motion under a blink and the jaw, which keeps a patch on its own lid or lip.
    """
    count = len(head.vertices)
    skin = np.flatnonzero(head.on_skin)
    blink = params.PATCH_MOTION_WEIGHT * head.blink_delta
    jaw_open = params.PATCH_MOTION_WEIGHT * head.jaw_open_delta
    coordinates = np.c_[head.vertices, blink, jaw_open]
    tree = cKDTree(coordinates[skin], balanced_tree=False)
    distance, neighbours = tree.query(coordinates[centres], params.PATCH_MAX_VERTICES)
    radius = np.clip(distance[:, -1:], 1e-6, params.PATCH_RADIUS_MM)
    falloff = (1 - np.minimum(distance / radius, 1) ** 2) ** 2
    rows = np.arange(len(centres)).repeat(params.PATCH_MAX_VERTICES)
    weights = sparse.csr_matrix((falloff.ravel(), (rows, skin[neighbours].ravel())), (len(centres), count))

    # On a coarse mesh there may be no other vertex within the radius, so the one-ring always counts a little.
    incident = head.skin[index_mask(centres, count)[head.skin].any(axis=1)]
    one_ring = adjacency_matrix(unique_edges(incident), count)[centres]
    area = vertex_areas(head.vertices, head.skin) + 1e-9
    weights = (weights + params.PATCH_ONE_RING_WEIGHT * one_ring) @ sparse.diags(area)
    row_sums = weights @ np.ones(count)
    return sparse.csr_matrix(sparse.diags(1 / row_sums) @ weights)


@wp.kernel
@no_type_check
def fit_patch_rotations(
    row_starts: wp.array[int],
    vertices: wp.array[int],
    weights: wp.array[float],
    points: wp.array[wp.vec3],
    displacement: wp.array[wp.vec3],
    damping: float,
    rotations: wp.array[wp.vec3],
) -> None:
    """Set the Cayley vector that best fits a displacement of the points over each patch, a row of a CSR matrix.

    This solves I w = L, with I the patch's inertia tensor plus `damping` in mm², and L its angular momentum.
    """
    patch = wp.tid()
    centre = wp.vec3(0.0)
    mean_displacement = wp.vec3(0.0)
    for k in range(row_starts[patch], row_starts[patch + 1]):
        centre += weights[k] * (points[vertices[k]] + 0.5 * displacement[vertices[k]])
        mean_displacement += weights[k] * displacement[vertices[k]]
    covariance = wp.mat33(0.0)
    angular_momentum = wp.vec3(0.0)
    for k in range(row_starts[patch], row_starts[patch + 1]):
        arm = points[vertices[k]] + 0.5 * displacement[vertices[k]] - centre
        covariance += wp.outer(weights[k] * arm, arm)
        angular_momentum += weights[k] * wp.cross(arm, displacement[vertices[k]] - mean_displacement)
    inertia = wp.diag(wp.vec3(wp.trace(covariance) + damping)) - covariance
    rotations[patch] = wp.inverse(inertia) * angular_momentum


@wp.func
@no_type_check
def rotation_displacement(rotation: wp.vec3, vector: wp.vec3) -> wp.vec3:
    """Return R v - v, for a rotation R given as a Cayley vector."""
    first_order = wp.cross(rotation, vector)
    second_order = 0.5 * wp.cross(rotation, first_order)
    return (first_order + second_order) * (1.0 / (1.0 + 0.25 * wp.length_sq(rotation)))
