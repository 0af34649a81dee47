"""Move glasses and piercings with the skin: each by the least-squares rigid motion of the skin that it touches."""

from typing import Any, no_type_check

import numpy as np
from scipy import sparse

from fleshkeys.anatomy import parameters as params
from fleshkeys.anatomy.binding import Binding
from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.patch_rotations import fit_patch_rotations, rotation_displacement
from fleshkeys.fem.vector_ops import gather
from fleshkeys.geometry.mesh import component_labels, smoothstep, vertex_areas
from fleshkeys.runtime.lazy_scipy import cKDTree
from fleshkeys.runtime.warp_setup import csr_to_warp, record_launch, to_warp, wp


@wp.kernel
@no_type_check
def _move_bodies(
    row_starts: wp.array[int],
    contacts: wp.array[int],
    weights: wp.array[float],
    rotations: wp.array[wp.vec3],
    vertex_starts: wp.array[int],
    vertices: wp.array[int],
    pose: wp.array[wp.vec3],
    motion: wp.array[wp.vec3],
    result: wp.array[wp.vec3],
) -> None:
    body = wp.tid()
    translation = gather(contacts, weights, motion, row_starts[body], row_starts[body + 1])
    pivot = gather(contacts, weights, pose, row_starts[body], row_starts[body + 1])
    for k in range(vertex_starts[body], vertex_starts[body + 1]):
        result[k] = translation + rotation_displacement(rotations[body], pose[vertices[k]] - pivot)


class RigidProps:
    """The props of a binding, as rigid bodies in head space. It moves the head's `outputs` by its `inputs`."""

    def __init__(self, head: Head, binding: Binding) -> None:
        body, contacts = prop_contact_weights(head, binding)
        by_body = np.argsort(body, kind="stable")
        self.inputs = np.unique(contacts.indices)
        self.outputs = binding.vertices[binding.is_prop][by_body]
        self._contacts = csr_to_warp(contacts)
        vertex_starts = np.searchsorted(body[by_body], np.arange(contacts.shape[0] + 1))
        self._bodies = [to_warp(vertex_starts, int), to_warp(self.outputs, int)]

    def record(self, pose: Any, motion: Any) -> tuple[list[wp.Launch], Any]:
        """Return the launches that follow the skin's `motion` (V,) from a pose (V,), and the outputs' motion (O,)."""
        count = len(self._contacts[0]) - 1
        rotations = wp.empty(count, dtype=wp.vec3, device="cpu")
        result = wp.empty(len(self.outputs), dtype=wp.vec3, device="cpu")
        return [
            *record_launch(
                fit_patch_rotations, count, *self._contacts, pose, motion, params.PROP_DAMPING_MM2, rotations
            ),
            *record_launch(_move_bodies, count, *self._contacts, rotations, *self._bodies, pose, motion, result),
        ], result


def prop_contact_weights(head: Head, binding: Binding) -> tuple[np.ndarray, sparse.csr_matrix]:
    """Return the rigid body (P,) of each vertex of a prop, and each body's weights (B, V) on the skin that it touches.

    A row sums to one, or to zero if the body touches no skin.
    """
    props = np.flatnonzero(binding.is_prop)
    vertices = binding.vertices[props]
    piece = np.unique(binding.piece[props], return_inverse=True)[1]
    body = _join_pieces(head.vertices[vertices], piece)

    area = vertex_areas(head.vertices, binding.vertices[binding.triangles])[vertices] + 1e-9
    contact = area * smoothstep(binding.root_distance[props], *params.PROP_CONTACT_FADE_MM)
    contact /= np.maximum(np.bincount(body, contact), 1e-30)[body]
    body_weights = sparse.csr_matrix((contact, (body, props)), (body.max(initial=-1) + 1, len(binding.vertices)))
    return body, sparse.csr_matrix(body_weights @ binding.roots.matrix(len(head.vertices)))


def _join_pieces(points: np.ndarray, piece: np.ndarray) -> np.ndarray:
    """Return a rigid body's label (P,) for each point (P, 3). Pieces (P,) that nearly touch are one body."""
    trees = [cKDTree(points[piece == label]) for label in range(piece.max(initial=-1) + 1)]
    low = np.reshape([tree.mins for tree in trees], (-1, 3))
    high = np.reshape([tree.maxes for tree in trees], (-1, 3))
    starts_before_end = (low[:, None] < high + params.PROP_JOIN_MM).all(axis=2)
    aabb_pairs = np.argwhere(np.triu(starts_before_end & starts_before_end.T, 1))
    touching = [(a, b) for a, b in aabb_pairs if trees[a].count_neighbors(trees[b], params.PROP_JOIN_MM)]
    return component_labels(np.reshape(touching, (-1, 2)).astype(int), len(trees))[piece]
