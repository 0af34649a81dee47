"""The collision surfaces of a head, with the per-vertex data that the contact solve needs. The solve reads no more."""

from dataclasses import dataclass

import numpy as np

from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.parts import Part
from fleshkeys.collision.mesh import CollisionGroup
from fleshkeys.geometry.components import manifold_components
from fleshkeys.geometry.mesh import (
    adjacency_matrix,
    boundary_edges,
    index_mask,
    row_norms,
    smoothstep,
    unique_edges,
    unit_vectors,
)
from fleshkeys.geometry.symmetry import symmetry_plane_distance
from fleshkeys.runtime.lazy_scipy import csgraph
from fleshkeys.sim import parameters


@dataclass(frozen=True, eq=False)
class ContactSurfaces:
    """Lengths are millimetres in head space."""

    rest: np.ndarray  # (V, 3)
    triangles: np.ndarray  # (T, 3)
    body: np.ndarray  # (T,) CollisionGroup
    in_skin: np.ndarray  # (T,) mask of the skin, with any teeth that are modelled in one sheet with it
    shapes: np.ndarray  # (K, V, 3) the rig's shape deltas
    muscles: np.ndarray  # (K,) mask of the shapes that yield under a load
    opening: np.ndarray  # (V, 3) the shape that opens the jaw, or zero
    blink: np.ndarray  # (V, 3) the shapes that close the eyes, or zero
    symmetry_distance: np.ndarray  # (V,) signed distance from the plane of symmetry
    side: np.ndarray  # (V,) a fourth coordinate, in which opposite lips and lids lie far apart
    mobility: np.ndarray  # (V,) 0 for what is rigid, 1 for free flesh
    stiffness: np.ndarray  # (V,) the Stiffness setting, lowered where the skin ends with no flesh behind it
    exposure: np.ndarray  # (V,) 1 for visible skin, falling to 0 inside the mouth and the eyes
    near_seams: np.ndarray  # (V,) mask of what is around the mouth and the eyes
    lips: np.ndarray  # (V,) mask of the skin that collides with teeth and tongue
    lids: np.ndarray  # (V,) mask of the skin that collides with the eyes

    @property
    def skin(self) -> np.ndarray:
        """The triangles of the skin alone."""
        return self.triangles[self.body == CollisionGroup.SKIN]

    @property
    def closed_pose(self) -> np.ndarray:
        """The neutral (V, 3) with its eyes closed, so that every seam is."""
        return self.rest + self.blink

    @property
    def coordinates(self) -> np.ndarray:
        """Position and side (V, 4). Vertices that are near in these are connected through the flesh."""
        return np.c_[self.rest, self.side]


def head_contact_surfaces(head: Head, stiffness: np.ndarray | float = 1.0) -> ContactSurfaces:
    """Return the skin, teeth, tongue and eyeballs of a head. `stiffness` (V,) is the setting."""
    vertices = head.vertices
    count = len(vertices)
    triangles, part = _colliding_triangles(head)
    sheet = manifold_components(vertices, triangles)[0]
    in_skin = np.isin(sheet, sheet[part == Part.SKIN]) & (part != Part.EYE)

    is_soft_triangle = np.isin(part, (Part.SKIN, Part.TONGUE))
    soft_triangles = triangles[is_soft_triangle]
    is_soft = index_mask(soft_triangles, count)
    is_rigid = index_mask(triangles[~is_soft_triangle], count)
    on_rim = index_mask(boundary_edges(head.skin), count)
    from_rigid = _geodesic_distance(vertices, soft_triangles, is_soft & is_rigid, parameters.ROOTED_MM)
    from_visible = _geodesic_distance(vertices, head.skin, head.outer, parameters.LIP_DEPTH_MM)
    from_rim = _geodesic_distance(vertices, head.skin, on_rim, parameters.RIM_SOFTENING_MM)
    rim_softening = parameters.RIM_SOFTENING * smoothstep(from_rim, parameters.RIM_SOFTENING_MM, 0.0)

    near_mouth = row_norms(vertices - parameters.MOUTH_CENTRE_MM) < parameters.MOUTH_ZONE_MM
    near_eyes = distance_to_eyes(head) < parameters.EYE_ZONE_MM
    near_seams = near_mouth | near_eyes

    jaw_direction = unit_vectors(head.jaw_open_delta.sum(axis=0))
    travel = head.jaw_open_delta @ jaw_direction - head.blink_delta[:, 2]
    on_tongue = index_mask(triangles[(part == Part.TONGUE) & ~in_skin], count)
    return ContactSurfaces(
        rest=vertices,
        triangles=triangles,
        body=_collision_groups(head, triangles, part),
        in_skin=in_skin,
        shapes=head.deltas,
        muscles=_yielding_shapes(head),
        opening=head.jaw_open_delta,
        blink=head.blink_delta,
        symmetry_distance=symmetry_plane_distance(vertices, head.normals, np.flatnonzero(near_seams & head.outer)),
        side=parameters.SIDE_SCALE * travel + parameters.TONGUE_SIDE_MM * on_tongue,
        mobility=is_soft * smoothstep(from_rigid, 0.0, parameters.ROOTED_MM),
        stiffness=stiffness / (1 + rim_softening),
        exposure=head.on_skin * smoothstep(from_visible, parameters.EXPOSURE_DEPTH_MM, 0.0),
        near_seams=near_seams,
        lips=near_mouth & ~near_eyes & (from_visible <= parameters.LIP_DEPTH_MM),
        lids=near_eyes & head.outer,
    )


def solid_contact_surfaces(rest: np.ndarray, skin: np.ndarray, shapes: np.ndarray) -> ContactSurfaces:
    """Return the surfaces of a body that is no face. It has no seams, so only its intersections are resolved."""
    count = len(rest)
    nowhere = np.zeros(count, bool)
    return ContactSurfaces(
        rest=rest,
        triangles=skin,
        body=np.full(len(skin), CollisionGroup.SKIN),
        in_skin=np.ones(len(skin), bool),
        shapes=shapes,
        muscles=np.zeros(len(shapes), bool),
        opening=np.zeros_like(rest),
        blink=np.zeros_like(rest),
        symmetry_distance=rest[:, 0],
        side=np.zeros(count),
        mobility=index_mask(skin, count).astype(float),
        stiffness=np.ones(count),
        exposure=np.zeros(count),
        near_seams=nowhere,
        lips=nowhere,
        lids=nowhere,
    )


def distance_to_eyes(head: Head) -> np.ndarray:
    """Return each vertex's distance (V,) from the nearer eye, in mm."""
    return np.min([row_norms(head.vertices - eye) for eye in head.eyes], axis=0)


def _colliding_triangles(head: Head) -> tuple[np.ndarray, np.ndarray]:
    """Return the triangles (T, 3) that collide, and the Part (T,) of each. Flat eyes have no outside, and do not."""
    on_eyeball = np.zeros(len(head.vertices), bool)
    for eyeball in head.eyeballs:
        on_eyeball[eyeball.triangles] = True
    kept = np.isin(head.part, (Part.SKIN, Part.TEETH, Part.TONGUE))
    kept |= (head.part == Part.EYE) & on_eyeball[head.triangles].all(axis=1)
    return head.triangles[kept], head.part[kept]


def _collision_groups(head: Head, triangles: np.ndarray, part: np.ndarray) -> np.ndarray:
    """Return the CollisionGroup (T,) of triangles (T, 3), given the Part (T,) of each."""
    on_jaw = head.jaw_weights[triangles].mean(axis=1) > 0.5
    return np.select(
        [part == Part.SKIN, part == Part.TONGUE, part == Part.EYE, on_jaw],
        [CollisionGroup.SKIN, CollisionGroup.TONGUE, CollisionGroup.EYES, CollisionGroup.LOWER_TEETH],
        CollisionGroup.UPPER_TEETH,
    )


def _yielding_shapes(head: Head) -> np.ndarray:
    """Mask (K,) the shapes that may yield under a load: those that hardly move the jawbone."""
    max_motion = np.array([row_norms(delta).max() for delta in head.deltas])
    mean_jaw_motion = row_norms(head.deltas[:, head.jaw.vertices]).sum(axis=1) / max(len(head.jaw.vertices), 1)
    return mean_jaw_motion < parameters.JAW_SHAPE_FRACTION * max_motion


def _geodesic_distance(vertices: np.ndarray, triangles: np.ndarray, sources: np.ndarray, limit: float) -> np.ndarray:
    """Return the distance (V,) along edges from the vertices of a mask (V,), by Dijkstra; infinite past the limit."""
    if not sources.any():
        return np.full(len(vertices), np.inf)
    edges = unique_edges(triangles)
    lengths = row_norms(vertices[edges[:, 0]] - vertices[edges[:, 1]]) + 1e-6
    graph = adjacency_matrix(edges, len(vertices), lengths)
    return csgraph.dijkstra(graph, indices=np.flatnonzero(sources), min_only=True, limit=limit)
