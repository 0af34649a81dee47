"""Condense a face's flesh to its skin: nodes, sensors, and the compliance between nodes, measured on the simulator.

The compliance is the flesh's Green's function [James1999]. Each node is pulled a few millimetres in three directions,
so it is a secant. `skin` describes the arrays.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from fleshkeys.anatomy.riders import rider_weights
from fleshkeys.collision.collider_queries import ClosestPoints
from fleshkeys.fem.constraints import STENCIL_SIZE, ContactConstraints
from fleshkeys.fem.linear_solvers.sparse_cholesky import SparseCholesky
from fleshkeys.geometry.mesh import longest_edges, row_norms, smoothstep, unit_vectors, vertex_areas, voxel_labels
from fleshkeys.geometry.sampling import cluster_means
from fleshkeys.geometry.transform import Transform
from fleshkeys.ml.hands.reduced import parameters as params
from fleshkeys.ml.hands.reduced.basis import skin_basis
from fleshkeys.ml.hands.reduced.bones import bone_arrays
from fleshkeys.ml.hands.reduced.stencils import Stencils
from fleshkeys.ml.model_files import with_prefix
from fleshkeys.runtime.lazy_scipy import cKDTree
from fleshkeys.runtime.parallel_map import parallel_map
from fleshkeys.runtime.progress import Progress
from fleshkeys.runtime.threads import core_count
from fleshkeys.runtime.warp_setup import is_gpu
from fleshkeys.sim.gestures.hand_placement import tangent_toward
from fleshkeys.sim.touch.deformation import TouchDeformation
from fleshkeys.sim.touch.model import TouchModel, UntouchedPose
from fleshkeys.sim.touch.parameters import JAW_BONE_FADE
from fleshkeys.sim.touch.pinch import PinchTargets

_NO_CONTACTS = ClosestPoints(np.zeros(0, int), np.zeros((0, 3), int), np.zeros((0, 3)), np.zeros((0, 3)), np.zeros(0))


def condense(model: TouchModel, touched: np.ndarray, progress: Progress) -> dict[str, np.ndarray]:
    """Return the arrays of a `ReducedSkin`. Its compliance is measured near the `touched` vertices (N,)."""
    head = model.head
    lattice = model.tissue.lattice
    pose = UntouchedPose(model, head.vertices, Transform())
    nodes, sample_basis, vertex_basis = skin_basis(head, lattice.flesh)
    basis = rider_weights(head) @ sparse.diags(lattice.fade) @ vertex_basis
    is_wanted = cKDTree(head.vertices[touched]).query(pose.samples[nodes])[0] < params.PROBE_REACH_MM
    is_wanted &= np.isin(nodes, model.sphere_samples)
    surface = model.contact.intersections.compliance
    is_coarse = longest_edges(head.vertices, head.skin) > params.COARSE_TRIANGLE_MM
    is_coarse &= (lattice.fade[head.skin] > 0).all(axis=1)
    return {
        "nodes/normals": pose.normals[nodes],
        "nodes/is_outer": model.is_outer[nodes],
        "nodes/clearances": model.rigid_sdf.clearance(pose.samples[nodes], Transform())[0],
        "mesh/coordinates": surface.coordinates,
        "mesh/coarse_triangles": head.skin[is_coarse],
        "mesh/softness": surface.softness,
        "mesh/edge_lengths": np.sqrt(vertex_areas(head.vertices, head.skin), dtype=np.float32),
        **_stencil_arrays("nodes/vertices", lattice.flesh.skin_weights[nodes], STENCIL_SIZE),
        **_stencil_arrays("basis", basis, params.BASIS_WIDTH),
        **with_prefix("bones", bone_arrays(model.rigid_sdf, head.vertices[touched])),
        **with_prefix("compliance", _measure_compliance(model, pose, nodes, sample_basis, is_wanted, progress)),
        **with_prefix("sensors", _sensor_arrays(model, pose, sample_basis)),
        **with_prefix("jaw", _jaw_arrays(model)),
    }


def _stencil_arrays(name: str, matrix: sparse.spmatrix, width: int) -> dict[str, np.ndarray]:
    return with_prefix(name, vars(Stencils.from_matrix(matrix, width)))


def _sensor_arrays(model: TouchModel, pose: UntouchedPose, sample_basis: sparse.csr_matrix) -> dict[str, np.ndarray]:
    """Merge the simulator's collision spheres that share a voxel and face alike."""
    spheres = model.sphere_samples
    facing = np.abs(pose.normals[spheres]).argmax(axis=1)
    is_positive = pose.normals[spheres, facing] > 0
    keys = 6 * voxel_labels(pose.samples[spheres], params.SENSOR_SPACING_MM) + 2 * facing + is_positive
    clusters = np.full(len(pose.samples), -1)
    clusters[spheres] = np.unique(keys, return_inverse=True)[1]
    means, areas = cluster_means(clusters, model.weighted_areas)
    on_vertices = means @ model.tissue.lattice.flesh.skin_weights
    values = {
        "normals": unit_vectors(means @ pose.normals),
        "areas": areas,
        "radii": means @ model.sphere_radii,
        "medial_radii": means @ model.medial_radii,
        "over_jaw": smoothstep(on_vertices @ model.head.jaw_weights, *JAW_BONE_FADE),
    }
    return {
        **{name: value.astype(np.float32) for name, value in values.items()},
        "is_outer": means @ model.is_outer > 0.5,
        **_stencil_arrays("vertices", on_vertices, STENCIL_SIZE),
        **_stencil_arrays("nodes", means @ sample_basis, params.SENSOR_NODES),
    }


def _jaw_arrays(model: TouchModel) -> dict[str, np.ndarray]:
    shapes = model.jaw_shapes
    markers = model.head.jaw
    on_markers = shapes.directions[:, markers.vertices].reshape(len(shapes), markers.rest.size)
    return {
        "directions": shapes.directions,
        "travels": shapes.limits(model.head.vertices)[1],
        "markers": markers.vertices,
        "rest": markers.rest,
        "weights": markers.weights,
        "from_markers": np.linalg.pinv(on_markers.T),
    }


def _measure_compliance(
    model: TouchModel,
    pose: UntouchedPose,
    nodes: np.ndarray,
    sample_basis: sparse.csr_matrix,
    is_wanted: np.ndarray,
    progress: Progress,
) -> dict[str, np.ndarray]:
    """Return a sparse matrix of 3 x 3 blocks in mm/N, with a row for each loaded node, which is empty if not wanted."""
    project = _projection(model, nodes, sample_basis)
    weights_of_node = sparse.csr_matrix(sample_basis.T)

    def measure(node: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes (K,) that a force on this one moves, and their blocks (K, 3, 3)."""
        row = weights_of_node[node]
        is_held = row.data > params.PROBE_MIN_SHARE * row.data.max()
        probes = list(_probe(model, pose, row.indices[is_held], row.data[is_held] ** 2))
        motions = np.stack([project(probe.displacements) for probe in probes], axis=2)
        newtons = np.stack([probe.loads.forces.sum(axis=0) for probe in probes], axis=1) / 1000
        sizes = row_norms(motions.reshape(-1, 9))
        fade = smoothstep(sizes / max(sizes.max(), 1e-9), *params.COMPLIANCE_FADE)
        moved = np.flatnonzero(fade)
        blocks = fade[moved, None, None] * motions[moved] @ np.linalg.pinv(newtons)
        return moved.astype(np.int32), blocks.astype(np.float16)

    wanted = np.flatnonzero(is_wanted)
    points = pose.samples[nodes[wanted]]
    patches = cKDTree(model.patch_centres).query(points)[1]
    wanted = wanted[np.lexsort((patches, *np.floor(points / params.PROBE_ORDER_MM).T))]
    rows = [(np.zeros(0, np.int32), np.zeros((0, 3, 3), np.float16))] * len(nodes)
    threads = 0 if is_gpu(model.tissue.device) else core_count()
    for done, measured in enumerate(parallel_map(measure, wanted, threads)):
        rows[wanted[done]] = measured
        progress("Measuring the flesh", done + 1, len(wanted))
    moved, blocks = zip(*rows, strict=True)
    starts = np.cumsum([0, *map(len, moved)], dtype=np.int32)
    return {"starts": starts, "nodes": np.concatenate(moved), "blocks": np.concatenate(blocks)}


def _probe(
    model: TouchModel, pose: UntouchedPose, samples: np.ndarray, weights: np.ndarray
) -> Iterator[TouchDeformation]:
    """Yield the flesh with some samples (N,) pulled inward, and then along each of two tangents."""
    strengths = params.PROBE_AREA_MM2 * weights / (weights @ model.tissue.lattice.flesh.area[samples])
    normal = unit_vectors(weights @ pose.normals[samples])
    tangent = tangent_toward((0.0, 0.0, 1.0), normal)
    for direction in -normal, tangent, np.cross(normal, tangent):
        pull = PinchTargets(samples, pose.samples[samples] + params.PROBE_MM * direction, strengths)
        deformation = TouchDeformation(model)
        deformation.solve(pose, pose.samples, _NO_CONTACTS, np.zeros(0), 0.0, pull, ContactConstraints.zeros(0))
        yield deformation


def _projection(model: TouchModel, nodes: np.ndarray, basis: sparse.csr_matrix) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function that fits the nodes (M, 3) to displacements of the samples (S, 3), by least squares."""
    weighted = sparse.csr_matrix(basis.T @ sparse.diags(model.tissue.lattice.flesh.area), dtype=np.float32)
    mass = weighted @ basis
    ridge = params.PROJECTION_RIDGE * mass.diagonal() + 1e-6
    factor = SparseCholesky(mass + sparse.diags(ridge))
    return lambda displacements: factor.solve(weighted @ displacements + ridge[:, None] * displacements[nodes])
