"""Transfer a correction of the skin to what is attached to it: lashes, brows, beards, hair and props. In head space.

`Riders` does so with rotations, through `flexible_riders` and `rigid_props`. `rider_weights` is its linear
approximation, for uses that need a fixed matrix.
"""

from typing import no_type_check

import numpy as np
from scipy import sparse

from fleshkeys.anatomy import parameters as params
from fleshkeys.anatomy.binding import Binding, bind_to_skin
from fleshkeys.anatomy.flexible_riders import FlexibleRiders
from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.parts import Part, any_in_group
from fleshkeys.anatomy.rigid_props import RigidProps, prop_contact_weights
from fleshkeys.geometry.mesh import index_mask, row_norms, smoothstep, vertex_areas
from fleshkeys.runtime.cpu_launch import launch_on_cpu
from fleshkeys.runtime.launch_graph import LaunchGraph
from fleshkeys.runtime.lazy_scipy import cdist
from fleshkeys.runtime.per_thread import per_thread
from fleshkeys.runtime.warp_setup import record_launch, to_warp, wp


@wp.kernel
@no_type_check
def _keep_simulated(is_simulated: wp.array[wp.bool], correction: wp.array[wp.vec3], motion: wp.array[wp.vec3]) -> None:
    v = wp.tid()
    motion[v] = wp.where(is_simulated[v], correction[v], wp.vec3(0.0))


@wp.kernel
@no_type_check
def _write_outputs(
    outputs: wp.array[int], displacement: wp.array[wp.vec3], fade: wp.array[float], motion: wp.array[wp.vec3]
) -> None:
    row = wp.tid()
    if outputs[row] >= 0:
        motion[outputs[row]] = fade[0] * displacement[row]


class Riders:
    """Transfers a correction of a head's skin to its riders and props."""

    def __init__(self, head: Head) -> None:
        count = len(head.vertices)
        is_soft = index_mask(head.triangles[np.isin(head.part, (Part.SKIN, Part.TONGUE))], count)
        is_hard = index_mask(head.triangles[np.isin(head.part, (Part.TEETH, Part.EYE))], count)
        self._simulated = to_warp(is_soft & ~is_hard, wp.bool)

        binding = bind_to_skin(head)
        from_face = row_norms(head.vertices[binding.vertices] - params.FACE_CENTRE_MM)
        is_hair = any_in_group(binding.piece, from_face > params.FACE_RADIUS_MM)
        attachment = _attachment_strength(head, binding, is_hair)
        is_attached = ~binding.is_prop & any_in_group(binding.piece, attachment > 0)
        root_in_front = binding.roots.interpolate(head.vertices)[:, 1] < params.FACE_CENTRE_MM[1]
        is_fringe = is_hair & any_in_group(binding.piece, (attachment > 0) & root_in_front)

        # Facial hair, the fringe and the rest of the hair get a solver each, so that what is still can be skipped.
        groups = [(~is_hair, params.RIDER_ITERATIONS), (is_fringe, 0), (is_hair & ~is_fringe, 0)]
        self._solvers: list[FlexibleRiders | RigidProps] = []
        for in_group, iterations in groups:
            mask = is_attached & in_group
            if mask.any():
                self._solvers.append(FlexibleRiders(head, binding, mask, attachment[mask], iterations))
        if binding.is_prop.any():
            self._solvers.append(RigidProps(head, binding))

    def follow(self, pose: np.ndarray, correction: np.ndarray) -> np.ndarray:
        """Extend a correction (V, 3) of a pose (V, 3) from the skin and the tongue to every other vertex.

        The result is float32. Teeth and eyes get zero, also where they share a vertex with the skin.
        """
        own_pose, motion, fade, graphs = self._recording
        arguments = [self._simulated, np.ascontiguousarray(correction, np.float32), motion]
        launch_on_cpu(_keep_simulated, len(motion), *arguments)
        has_pose = False
        for solver, graph in zip(self._solvers, graphs, strict=True):
            largest = float(np.abs(motion.take(solver.inputs, axis=0)).max(initial=0))
            if largest > params.RIDER_CORRECTION_FADE_MM[0]:
                if not has_pose:
                    own_pose[:] = pose
                    has_pose = True
                fade[0] = smoothstep(largest, *params.RIDER_CORRECTION_FADE_MM)
                graph.run()
        return motion.copy()

    @per_thread
    def _recording(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[LaunchGraph]]:
        """A pose (V, 3), its motion (V, 3), a fade (1,), and for each solver the graph that works on those."""
        pose = wp.empty(len(self._simulated), dtype=wp.vec3, device="cpu")
        motion = wp.empty_like(pose)
        fade = wp.empty(1, dtype=float, device="cpu")
        graphs = []
        for solver in self._solvers:
            launches, displacement = solver.record(pose, motion)
            outputs = to_warp(solver.outputs, int)
            launches += record_launch(_write_outputs, len(outputs), outputs, displacement, fade, motion)
            graphs.append(LaunchGraph(launches))
        return pose.numpy(), motion.numpy(), fade.numpy(), graphs


def _attachment_strength(head: Head, binding: Binding, is_hair: np.ndarray) -> np.ndarray:
    """Return how firmly (N,) the skin holds each of a binding's vertices, from 0 to 1.

    A piece that the shapes move belongs to the face, and is held where it comes nearest, as a floating cartoon brow
    is. Any other is held only where it touches. Hair (N,) is never held by a lid, so that a fringe does not blink.
    """
    is_animated = np.zeros(len(binding.vertices), bool)
    for delta in head.deltas:
        is_animated |= row_norms(delta.take(binding.vertices, axis=0)) > params.RIDER_MIN_MOTION_MM
    piece_distance = np.full(len(binding.vertices), np.inf)
    np.minimum.at(piece_distance, binding.piece, binding.root_distance)
    clearance = np.where(any_in_group(binding.piece, is_animated), piece_distance[binding.piece], 0.0)
    strength = smoothstep(binding.root_distance - clearance, params.RIDER_ATTACHMENT_MM, 0.0)

    root_on_lid = row_norms(binding.roots.interpolate(head.blink_delta)) > params.RIDER_MIN_MOTION_MM
    strength[is_hair & root_on_lid] = 0.0
    strength[~binding.is_free] = 1.0
    return strength


def rider_weights(head: Head) -> sparse.csr_matrix:
    """Return the matrix (V, V) that extends a correction of the skin to riders and props, with no rotation.

    It blends `film_weights` on the eyeballs with `root_weights` everywhere else.
    """
    film = film_weights(head)
    film_fraction = film @ np.ones(film.shape[1])
    return sparse.csr_matrix(sparse.diags(1 - film_fraction) @ root_weights(head) + film)


def root_weights(head: Head) -> sparse.csr_matrix:
    """Return the matrix (V, V) that moves each rider as its root, and each prop as the mean of the skin it touches.

    The skin's own rows are the identity.
    """
    binding = bind_to_skin(head)
    count = len(head.vertices)
    scatter = sparse.identity(count, format="csc")[:, binding.vertices]
    is_free_rider = binding.is_free & ~binding.is_prop
    rider_roots = sparse.diags(is_free_rider.astype(float)) @ binding.roots.matrix(count)
    weights = sparse.diags(head.on_skin.astype(float)) + scatter @ rider_roots
    if binding.is_prop.any():
        body, contacts = prop_contact_weights(head, binding)
        weights += scatter[:, binding.is_prop] @ contacts[body]
    return sparse.csr_matrix(weights)


def film_weights(head: Head) -> sparse.csr_matrix:
    """Return the weights (V, V) on the lids of the films: tear lines and shadow strips, which lie on an eyeball.

    A film stretches from lid to lid, so it is interpolated between them by inverse distance weighting [Shepard1968].
    A row sums to how far its vertex is such a film, from 0 to 1.
    """
    count = len(head.vertices)
    is_rider = head.part == Part.RIDER
    riders = np.flatnonzero(index_mask(head.triangles[is_rider], count) & ~index_mask(head.triangles[~is_rider], count))
    outer_area = vertex_areas(head.vertices, head.skin) * head.outer
    weights = sparse.csr_matrix((count, count))
    for ball in head.eyeballs:
        radii = row_norms(head.vertices - ball.centre) / ball.radius
        film_fraction = smoothstep(radii, *params.FILM_FADE_RADII)
        film = riders[film_fraction[riders] > 0]
        lids = np.flatnonzero((outer_area > 0) & (radii < params.FILM_FADE_RADII[0] + params.FILM_LID_MARGIN_RADII))
        if not len(film) or not len(lids):
            continue
        lids = lids[:: 1 + len(lids) // params.FILM_MAX_LID_VERTICES]
        squared_distances = cdist(head.vertices[film], head.vertices[lids], "sqeuclidean")
        block = outer_area[lids] / (squared_distances + params.FILM_SHEPARD_MM2) ** 2
        block[block <= params.FILM_MIN_WEIGHT * block.max(axis=1, keepdims=True)] = 0.0
        block *= (film_fraction[film] / block.sum(axis=1))[:, None]
        rows, columns = np.nonzero(block)
        weights += sparse.csr_matrix((block[rows, columns], (film[rows], lids[columns])), weights.shape)
    return weights
