"""Bind each vertex of a rider or a prop to its root: the point of the skin that it grows from. In head space.

Closest points alone would bind the tip of a lash to the brow or to the other lid. So the closest point is chosen over
several poses, and a vertex far from the skin inherits the root at the end of its shortest path along the rider.
"""

from dataclasses import dataclass

import numpy as np

from fleshkeys.anatomy import parameters as params
from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.parts import Part, any_in_group
from fleshkeys.geometry.closest_point import SurfacePoints, closest_points
from fleshkeys.geometry.mesh import adjacency_matrix, component_labels, index_mask, row_norms, scatter_sum, unique_edges
from fleshkeys.runtime.lazy_scipy import csgraph


@dataclass(frozen=True, eq=False)
class Binding:
    """The N vertices of a head's riders and props, counted in the order of `vertices`."""

    vertices: np.ndarray  # (N,) indices among the head's vertices
    triangles: np.ndarray  # (T, 3) indices among these N
    piece: np.ndarray  # (N,) a label for each connected piece, counted from zero
    is_prop: np.ndarray  # (N,)
    is_free: np.ndarray  # (N,) false where the vertex is welded to another part
    roots: SurfacePoints  # (N,) on the skin
    root_distance: np.ndarray  # (N,) mm


def bind_to_skin(head: Head) -> Binding:
    """Find the root of every vertex of the head's riders and props."""
    is_bound = np.isin(head.part, (Part.RIDER, Part.PROP))
    vertices, corners = np.unique(head.triangles[is_bound].ravel(), return_inverse=True)
    triangles = corners.reshape(-1, 3)
    edges = unique_edges(triangles)
    piece = component_labels(edges, len(vertices))
    is_prop = index_mask(head.triangles[head.part == Part.PROP], len(head.vertices))[vertices]
    is_free = ~index_mask(head.triangles[~is_bound], len(head.vertices))[vertices]

    rest = head.vertices[vertices]
    closest, distance = _closest_skin_over_poses(head, vertices, piece)
    root = _root_vertices(edges, rest, np.where(head.on_skin[vertices], 0.0, distance))
    roots = SurfacePoints(closest.corners[root], closest.barycentric[root])
    root_distance = row_norms(rest - roots.interpolate(head.vertices))
    return Binding(vertices, triangles, piece, is_prop, is_free, roots, root_distance)


def _closest_skin_over_poses(head: Head, vertices: np.ndarray, piece: np.ndarray) -> tuple[SurfacePoints, np.ndarray]:
    """Return the points of the skin that stay closest to the vertices (N,) as the lids and the jaw move.

    Also returns the largest distance (N,) between each vertex and its point over those poses, in mm.
    """
    rest = head.vertices[vertices]
    closest = closest_points(head.vertices, head.skin, rest)
    rest_distance = row_norms(rest - closest.interpolate(head.vertices))

    own_blink = head.blink_delta[vertices]
    lid_blink = _blink_of_touched_lid(closest.interpolate(head.blink_delta), rest_distance, piece)
    blink = np.where(_moves_piece(own_blink, piece)[:, None], own_blink, lid_blink)
    jaw_open = head.jaw_open_delta[vertices]
    moves_with_jaw = _moves_piece(jaw_open, piece)

    def max_distance(points: SurfacePoints, subset: np.ndarray) -> np.ndarray:
        """Return the largest distance (M,), over the poses, between a subset (M,) of the vertices and their points."""
        offset = rest[subset] - points.interpolate(head.vertices)
        blink_change = blink[subset] - points.interpolate(head.blink_delta)
        jaw_change = moves_with_jaw[subset, None] * (jaw_open[subset] - points.interpolate(head.jaw_open_delta))
        changes = (0.0, blink_change, params.WIDE_EYE_BLINK * blink_change, jaw_change)
        return np.max([row_norms(offset + change) for change in changes], axis=0)

    distance = max_distance(closest, np.arange(len(rest)))
    drifting = np.flatnonzero(distance > rest_distance + params.BINDING_MIN_MOTION_MM)
    if not len(drifting):
        return closest, distance
    for weight in (1.0, params.WIDE_EYE_BLINK):
        posed_skin = head.vertices + weight * head.blink_delta
        candidates = closest_points(posed_skin, head.skin, (rest + weight * blink)[drifting])
        candidate_distance = max_distance(candidates, drifting)
        better = candidate_distance < distance[drifting]
        closest.corners[drifting[better]] = candidates.corners[better]
        closest.barycentric[drifting[better]] = candidates.barycentric[better]
        distance[drifting[better]] = candidate_distance[better]
    return closest, distance


def _blink_of_touched_lid(skin_blink: np.ndarray, distance: np.ndarray, piece: np.ndarray) -> np.ndarray:
    """Estimate the blink (N, 3) of pieces (N,) that have none of their own, as one translation for each piece.

    It is the mean blink (N, 3) of the closest skin, weighted by inverse distance (N,), or zero on the lower lid.
    """
    contact = 1 / (1 + distance) ** 4
    total_contact = np.bincount(piece, contact)
    translation = scatter_sum(piece, contact[:, None] * skin_blink, len(total_contact)) / total_contact[:, None]
    on_lower_lid = row_norms(skin_blink) < params.LOWER_LID_MAX_BLINK_MM
    lower_lid_contact = np.bincount(piece, contact * on_lower_lid)
    translation[lower_lid_contact > params.LOWER_LID_MIN_CONTACT * total_contact] = 0
    return translation[piece]


def _moves_piece(delta: np.ndarray, piece: np.ndarray) -> np.ndarray:
    """Return for each vertex (N,) whether a shape (N, 3) moves any of its piece (N,)."""
    return any_in_group(piece, row_norms(delta) > params.BINDING_MIN_MOTION_MM)


def _root_vertices(edges: np.ndarray, rest: np.ndarray, skin_distance: np.ndarray) -> np.ndarray:
    """Return the vertex (N,) at which each vertex's shortest path along the edges (E, 2) reaches the skin.

    The skin is one extra node of the graph, joined to every vertex at a cost that grows with `skin_distance` (N,).
    """
    count = len(rest)
    skin_node = count
    skin_edges = np.c_[np.arange(count), np.full(count, skin_node)]
    edge_lengths = row_norms(rest[edges[:, 0]] - rest[edges[:, 1]])
    costs = np.r_[edge_lengths, params.ROOT_DISTANCE_FACTOR * skin_distance] + 1e-6
    graph = adjacency_matrix(np.r_[edges, skin_edges], count + 1, costs)
    predecessor = csgraph.dijkstra(graph, indices=skin_node, return_predecessors=True)[1][:count]
    root = np.where(predecessor == skin_node, np.arange(count), predecessor)
    while (root[root] != root).any():
        root = root[root]
    return root
