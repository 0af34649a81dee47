"""Vertex-edge contact for lids and lips that end in an open mesh boundary (a rim), as a cartoon's do.

They have no thickness to press on. Each vertex of a rim is paired once with the closest edge of the opposite lid or
lip, and the pair acts along Z. The two may overlap about as far as they do in the artist's blink.
"""

from typing import no_type_check

import numpy as np

from fleshkeys.collision.proximity import PairBuffer, allocate_pairs
from fleshkeys.fem.constraint_buffer import ConstraintArray, ConstraintBuffer, signed_gap
from fleshkeys.fem.constraints import ContactConstraints
from fleshkeys.geometry.mesh import edge_ids, half_edges, row_dots, row_norms
from fleshkeys.runtime.lazy_scipy import cKDTree
from fleshkeys.runtime.warp_setup import record_launch, to_warp, wp
from fleshkeys.sim import parameters
from fleshkeys.sim.contact.penalty import LoadStep, append_adhesion, append_penalty, fade, pair_contact
from fleshkeys.sim.contact.surfaces import ContactSurfaces

_GAP_FADE_MM = wp.vec2(*parameters.ADHESION_GAP_FADE_MM)


@wp.kernel
@no_type_check
def _add_constraints(
    pairs: PairBuffer,
    lengths: wp.array[float],
    target: wp.array[wp.vec3],
    has_adhesion: bool,
    first_id: int,
    constraints: ConstraintArray,
) -> None:
    count = lengths.shape[0]
    for row in range(count):
        contact = pair_contact(pairs, row, 0.0)
        area = parameters.RIM_WIDTH_MM * lengths[row]
        append_penalty(constraints, first_id + row, contact, area, parameters.MAX_PRESSURE_KPA)
        if has_adhesion:
            target_gap = signed_gap(contact, target)
            max_force = 0.5 * parameters.ADHESION_MN_PER_MM * lengths[row]  # each of two rims bears half
            max_force = max_force * fade(target_gap, _GAP_FADE_MM) + 1.0e-6
            append_adhesion(constraints, first_id + count + row, contact, target_gap, max_force)


class RimContact:
    """A `ContactSource` of fixed vertex-edge pairs. `lengths` (N,) is how much of a rim each stands for, in mm."""

    yield_factor = 1.0

    def __init__(self, contacts: ContactConstraints, lengths: np.ndarray) -> None:
        self.vertices = np.unique(contacts.vertices)
        self.id_count = 2 * len(contacts)
        self.contacts = contacts
        self.lengths = lengths
        self._lengths = to_warp(lengths, float)
        pairs = allocate_pairs(len(contacts))
        arrays = pairs.vertices, pairs.stencil_weights, pairs.normals, pairs.lower_bounds
        for array, values in zip(arrays, contacts.arrays(), strict=True):
            array.assign(values)
        self._pairs = pairs

    def record_constraints(self, step: LoadStep, first_id: int, constraints: ConstraintBuffer) -> list[wp.Launch]:
        arguments = [self._pairs, self._lengths, step.target, step.has_adhesion, first_id, constraints.array]
        return record_launch(_add_constraints, 1, *arguments)


def find_rims(surfaces: ContactSurfaces, reference_pose: np.ndarray) -> RimContact | None:
    """Set up the contact of the open boundaries at the mouth and the eyes, if there are any that meet."""
    closed = surfaces.closed_pose
    first_half_edge, half_edge_ids = edge_ids(surfaces.skin)
    edges = half_edges(surfaces.skin)[first_half_edge]
    is_boundary = np.bincount(half_edge_ids) == 1
    is_near = (surfaces.near_seams & (surfaces.exposure > 0))[edges].all(axis=1)
    rim_edges = edges[is_near & is_boundary]
    if not len(rim_edges):
        return None
    lift = (reference_pose - closed)[:, 2]
    pairs = _pair_with_opposite_edges(np.unique(rim_edges), edges[is_near], closed, lift)
    if not pairs:
        return None

    vertices, starts, ends, fractions, signs = map(np.array, zip(*pairs, strict=True))
    contacts = ContactConstraints.zeros(len(pairs))
    contacts.vertices[:] = np.c_[vertices, vertices, starts, ends, ends]
    contacts.weights[:, 0] = 1
    contacts.weights[:, 2:4] = np.c_[fractions - 1, -fractions]
    contacts.normals[:, 2] = signs
    closed_gaps = signs * contacts.relative_positions(closed)[:, 2]
    contacts.lower_bounds[:] = np.minimum(closed_gaps, 0) - parameters.RIM_OVERLAP_MM

    edge_lengths = row_norms(closed[rim_edges[:, 1]] - closed[rim_edges[:, 0]])
    vertex_lengths = np.bincount(rim_edges.ravel(), np.repeat(edge_lengths / 2, 2))
    return RimContact(contacts, vertex_lengths[vertices] + 1e-3)


def _pair_with_opposite_edges(
    vertices: np.ndarray, edges: np.ndarray, closed: np.ndarray, lift: np.ndarray
) -> list[tuple[int, int, int, float, float]]:
    """Pair vertices with the closest of the edges (E, 2), in the `closed` pose (V, 3), that opening moves away.

    `lift` (V,) is each vertex's motion along Z as lids and lips open. A pair is the vertex, the edge's start and end,
    the fraction of the way along the edge, and +1 or -1 as the vertex belongs above or below it.
    """
    midpoints = cKDTree(closed[edges].mean(axis=1))
    pairs = []
    for vertex in vertices:
        starts, ends = edges[midpoints.query_ball_point(closed[vertex], 2 * parameters.RIM_RANGE_MM)].T
        directions = closed[ends] - closed[starts]
        offsets = closed[vertex] - closed[starts]
        fractions = np.clip(row_dots(offsets, directions) / (row_dots(directions, directions) + 1e-12), 0, 1)
        distances = row_norms(offsets - fractions[:, None] * directions)
        opening = lift[vertex] - (1 - fractions) * lift[starts] - fractions * lift[ends]
        on_same_side = np.abs(opening) < parameters.RIM_MIN_OPENING_MM + parameters.RIM_MAX_STRETCH * distances
        distances[on_same_side] = np.inf
        if distances.min(initial=np.inf) < parameters.RIM_RANGE_MM:
            closest = distances.argmin()
            pairs.append((vertex, starts[closest], ends[closest], fractions[closest], np.sign(opening[closest])))
    return pairs
