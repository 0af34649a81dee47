"""Deform lashes, brows, beards and hair with the skin, by Poisson mesh editing [Yu2004]. In head space.

The skin's rotations at the roots are diffused over the rider and rotate its edges. One Poisson solve then joins the
edges up again, with springs that hold the roots. A few local-global iterations of a mass-spring system [Liu2013]
restore the edges' lengths. All three steps use one prefactored matrix: the Laplacian plus the springs.
"""

from typing import Any, no_type_check

import numpy as np
from scipy import sparse

from fleshkeys.anatomy import parameters as params
from fleshkeys.anatomy.binding import Binding
from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.patch_rotations import fit_patch_rotations, rotation_displacement, skin_patches
from fleshkeys.fem.embedding import Embedding
from fleshkeys.fem.linear_solvers.sparse_cholesky import SparseCholesky
from fleshkeys.fem.vector_ops import gather
from fleshkeys.geometry.mesh import row_norms, smoothstep, unique_edges, vertex_areas
from fleshkeys.runtime.warp_setup import csr_to_warp, record_launch, to_warp, wp

_SHORT_EDGE_MM2 = params.RIDER_SHORT_EDGE_MM**2


@wp.struct
class _RiderMesh:
    """M vertices and E edges."""

    vertices: wp.array[int]  # (M,) the head's
    springs: wp.array[float]  # (M,) the stiffness that holds each to its anchor
    edges: wp.array[wp.vec2i]  # (E,) among the M
    edge_weights: wp.array[float]  # (E,)


@wp.kernel
@no_type_check
def _pull_to_anchors(
    mesh: _RiderMesh,
    row_starts: wp.array[int],
    anchors: wp.array[int],
    weights: wp.array[float],
    pose: wp.array[wp.vec3],
    motion: wp.array[wp.vec3],
    rotations: wp.array[wp.vec3],
    points: wp.array[wp.vec3],
    spring_terms: wp.array[wp.vec3],
) -> None:
    """Set each vertex's position, and its spring's part of the right-hand side."""
    m = wp.tid()
    points[m] = pose[mesh.vertices[m]]
    spring_terms[m] = wp.vec3(0.0)
    if mesh.springs[m] > 0.0:
        from_anchor = points[m] - gather(anchors, weights, pose, row_starts[m], row_starts[m + 1])
        anchor_motion = gather(anchors, weights, motion, row_starts[m], row_starts[m + 1])
        spring_terms[m] = mesh.springs[m] * (anchor_motion + rotation_displacement(rotations[m], from_anchor))


@wp.func
@no_type_check
def _add_edge_change(mesh: _RiderMesh, e: int, change: wp.vec3, rhs: wp.array[wp.vec3]):
    edge = mesh.edges[e]
    rhs[edge[0]] = rhs[edge[0]] + mesh.edge_weights[e] * change
    rhs[edge[1]] = rhs[edge[1]] - mesh.edge_weights[e] * change


@wp.kernel
@no_type_check
def _rotate_edges(
    mesh: _RiderMesh,
    points: wp.array[wp.vec3],
    spring_terms: wp.array[wp.vec3],
    rotations: wp.array[wp.vec3],
    rhs: wp.array[wp.vec3],
) -> None:
    """Set the right-hand side of the Poisson solve, in one thread."""
    for m in range(rhs.shape[0]):
        rhs[m] = spring_terms[m]
    for e in range(mesh.edges.shape[0]):
        edge = mesh.edges[e]
        rotation = 0.5 * (rotations[edge[0]] + rotations[edge[1]])
        _add_edge_change(mesh, e, rotation_displacement(rotation, points[edge[0]] - points[edge[1]]), rhs)


@wp.kernel
@no_type_check
def _project_edges(
    mesh: _RiderMesh,
    points: wp.array[wp.vec3],
    spring_terms: wp.array[wp.vec3],
    displacement: wp.array[wp.vec3],
    rhs: wp.array[wp.vec3],
) -> None:
    """The local step, in one thread: set the right-hand side that gives each edge its length in the pose again."""
    for m in range(rhs.shape[0]):
        rhs[m] = spring_terms[m]
    for e in range(mesh.edges.shape[0]):
        edge = mesh.edges[e]
        posed = points[edge[0]] - points[edge[1]]
        current = posed + displacement[edge[0]] - displacement[edge[1]]
        scale = wp.sqrt((wp.length_sq(posed) + _SHORT_EDGE_MM2) / (wp.length_sq(current) + _SHORT_EDGE_MM2))
        _add_edge_change(mesh, e, scale * current - posed, rhs)


@wp.kernel
@no_type_check
def _over_relax(solution: wp.array[wp.vec3], displacement: wp.array[wp.vec3]) -> None:
    m = wp.tid()
    displacement[m] = displacement[m] + params.RIDER_OVER_RELAXATION * (solution[m] - displacement[m])


class FlexibleRiders:
    """The Poisson solver for some of a binding's pieces. It moves the head's `outputs` by its `inputs`."""

    def __init__(self, head: Head, binding: Binding, mask: np.ndarray, attachment: np.ndarray, iterations: int) -> None:
        """`mask` (N,) selects M of the binding's vertices. `attachment` (M,), from 0 to 1, scales their springs."""
        self._iterations = iterations
        vertices = binding.vertices[mask]
        is_free = binding.is_free[mask]
        self.outputs = np.where(is_free, vertices, -1)  # a vertex that is welded to another part is not ours to move

        # A free vertex is anchored to its root, and one that is welded to another part is anchored to itself.
        count = len(head.vertices)
        roots = sparse.csr_matrix(sparse.diags((attachment > 0).astype(float)) @ binding.roots.matrix(count)[mask])
        selves = sparse.identity(count, format="csr")[vertices]
        anchors = sparse.diags(is_free.astype(float)) @ roots + sparse.diags((~is_free).astype(float)) @ selves
        patch_centres = np.unique(roots.indices)
        patches = skin_patches(head, patch_centres)
        self.inputs = np.union1d(patches.indices, anchors.indices)
        self._patches = csr_to_warp(patches)
        self._anchors = csr_to_warp(sparse.csr_matrix(anchors))

        rest = head.vertices[vertices]
        piece = binding.piece[mask]
        new_index = np.cumsum(mask) - 1
        triangles = new_index[binding.triangles[mask[binding.triangles[:, 0]]]]
        area = vertex_areas(rest, triangles)
        mean_area = np.bincount(piece, area) / np.maximum(np.bincount(piece), 1)
        area += mean_area[piece] + 1e-9  # so that slivers keep their form too

        springs = area / _smoothing_lengths(head, rest, roots, piece) ** 2
        springs *= np.where(is_free, attachment, params.RIDER_WELDED_STIFFNESS)
        self._weighted_roots = Embedding(sparse.csr_matrix(sparse.diags(springs) @ roots[:, patch_centres]), "cpu")

        edges = unique_edges(triangles)
        identity = sparse.identity(len(rest), format="csr")
        gradient = identity[edges[:, 0]] - identity[edges[:, 1]]  # (E, M) from vertices to edge vectors
        edge_weights = area[edges].mean(axis=1) / 3 / (row_norms(gradient @ rest) ** 2 + _SHORT_EDGE_MM2)
        self._factor = SparseCholesky(gradient.T @ sparse.diags(edge_weights) @ gradient + sparse.diags(springs))
        self._mesh = _RiderMesh()
        self._mesh.vertices = to_warp(vertices, int)
        self._mesh.springs = to_warp(springs, float)
        self._mesh.edges = to_warp(edges, wp.vec2i)
        self._mesh.edge_weights = to_warp(edge_weights, float)

    def record(self, pose: Any, motion: Any) -> tuple[list[wp.Launch], Any]:
        """Return the launches that follow the skin's `motion` (V,) from a pose (V,), and the outputs' motion (M,)."""
        mesh = self._mesh
        count = len(mesh.vertices)
        skin_rotations = wp.empty(len(self._patches[0]) - 1, dtype=wp.vec3, device="cpu")
        points, spring_terms, rhs = (wp.empty(count, dtype=wp.vec3, device="cpu") for _ in range(3))
        weigh_rotations, weighted_rotations = self._weighted_roots.record(skin_rotations)
        diffuse_rotations, rotations = self._factor.record_solve(weighted_rotations)
        solve_poisson, displacement = self._factor.record_solve(rhs)
        solve_global, solution = self._factor.record_solve(rhs)
        skin = [pose, motion, params.PATCH_DAMPING_MM2]
        iteration = [
            *record_launch(_project_edges, 1, mesh, points, spring_terms, displacement, rhs),
            *solve_global,
            *record_launch(_over_relax, count, solution, displacement),
        ]
        return [
            *record_launch(fit_patch_rotations, len(skin_rotations), *self._patches, *skin, skin_rotations),
            *weigh_rotations,
            *diffuse_rotations,
            *record_launch(
                _pull_to_anchors, count, mesh, *self._anchors, pose, motion, rotations, points, spring_terms
            ),
            *record_launch(_rotate_edges, 1, mesh, points, spring_terms, rotations, rhs),
            *solve_poisson,
            *self._iterations * iteration,
        ], displacement


def _smoothing_lengths(head: Head, rest: np.ndarray, roots: sparse.csr_matrix, piece: np.ndarray) -> np.ndarray:
    """Return the length (M,) in mm over which each vertex (M, 3) evens out the motion of its roots (M, V).

    It is longer for a film that lies on an eyeball from lid to lid.
    """
    on_eyeball = np.zeros(len(rest))
    for ball in head.eyeballs:
        radii = row_norms(rest - ball.centre) / ball.radius
        on_eyeball = np.maximum(on_eyeball, smoothstep(radii, *params.FILM_FADE_RADII))
    extra_length = (params.FILM_SMOOTHING_MM - params.RIDER_SMOOTHING_MM) * on_eyeball
    return params.RIDER_SMOOTHING_MM + np.where(_spans_both_lids(head, rest, roots, piece), extra_length, 0.0)


def _spans_both_lids(head: Head, rest: np.ndarray, roots: sparse.csr_matrix, piece: np.ndarray) -> np.ndarray:
    """Return for each vertex (M,) whether its piece (M,) has roots (M, V) on both lids, where an eye is widest."""
    has_root = np.diff(roots.indptr) > 0
    from_eye_middle = np.abs(rest[:, :1] - head.eyes[:, 0]).min(axis=1)
    central = has_root & (from_eye_middle < params.FILM_MIDDLE_HALF_WIDTH_MM)
    blink_drop = -(roots @ head.blink_delta[:, 2])
    upper_lid_drop = params.UPPER_LID_MIN_TRAVEL * blink_drop[central].max(initial=0) + params.RIDER_MIN_MOTION_MM
    upper_roots = np.bincount(piece, central & (blink_drop > upper_lid_drop))
    lower_roots = np.bincount(piece, central & (blink_drop < params.RIDER_MIN_MOTION_MM))
    min_roots = params.FILM_MIN_ROOTS_ON_LID * np.bincount(piece, central)
    return ((upper_roots > min_roots) & (lower_roots > min_roots))[piece]
