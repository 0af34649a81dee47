"""The soft bodies that can be actuated: a face on its skull, or any solid on the bones that its motion reveals."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from fleshkeys.anatomy.attachments import find_bone_attachments
from fleshkeys.anatomy.bone_motion import BoneMarkers, rigid_patches
from fleshkeys.anatomy.flesh_samples import head_zone, sample_solid
from fleshkeys.anatomy.head import Head, find_head
from fleshkeys.anatomy.lattice import Lattice, build_lattice, lattice_from_samples
from fleshkeys.anatomy.parameters import FADE_MM
from fleshkeys.anatomy.riders import rider_weights
from fleshkeys.anatomy.skull import place_skull
from fleshkeys.data.rig import Rig
from fleshkeys.data.welding import weld_rig
from fleshkeys.geometry.components import manifold_components
from fleshkeys.geometry.mesh import area_normals, index_mask, row_norms, vertex_areas
from fleshkeys.geometry.transform import Transform
from fleshkeys.ml.actuation import parameters
from fleshkeys.ml.parameters import MOVING_SKIN_MM
from fleshkeys.parallel.face_setup import FaceSetup
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.sim.contact.self_intersections import SelfIntersections
from fleshkeys.sim.contact.surfaces import ContactSurfaces, head_contact_surfaces, solid_contact_surfaces
from fleshkeys.sim.controls.paralysis import paralysis_weights

FIXED_BONE = -1  # in place of a bone's index, for an attachment that never moves


@dataclass(frozen=True, eq=False)
class Attachments:
    """P points of the flesh that springs tie to bones."""

    points: np.ndarray  # (P, 3)
    cell: np.ndarray  # (P,)
    area: np.ndarray  # (P,) mm²
    bone: np.ndarray  # (P,) an index into `SoftBody.bones`, or FIXED_BONE


class SoftBody(ABC):
    """A welded mesh of V vertices, in millimetres of its own space."""

    from_rig: Transform  # from the rig's space
    rig_indices: np.ndarray  # (V,) each vertex's index in the rig
    welded_indices: np.ndarray  # each of the rig's vertices' index here
    vertices: np.ndarray  # (V, 3)
    deltas: np.ndarray  # (K, V, 3)
    skin: np.ndarray  # (T, 3) the triangles that are embedded in the flesh
    riders: sparse.csr_matrix  # (V, V) from the skin's motion to that of all that it carries
    intersection_free_pose: np.ndarray  # (V, 3) in which no two surfaces lie together
    bones: list[BoneMarkers]  # those that move
    slides_over_bones = False
    cranium: np.ndarray  # the rig's vertices that show how it has moved as a whole. A solid has none

    @abstractmethod
    def discretise(self, cell_size: float) -> tuple[Lattice, Attachments]:
        """Return a hexahedral lattice with cells of this size in mm, and its attachments to the bones."""

    @abstractmethod
    def contact_surfaces(self) -> ContactSurfaces:
        """Return what can touch itself."""

    def paralysis(self, painted: np.ndarray, side: float) -> np.ndarray:
        """Return each vertex's paralysis (V,), from the painted control (V,) and Paralysis Side."""
        return painted

    def motions_from_rig(self, motions: np.ndarray) -> np.ndarray:
        """Convert displacements of the rig's vertices to those of the body's (..., V, 3), in its space."""
        return self.from_rig.apply_to_vectors(motions[..., self.rig_indices, :]).astype(np.float32)

    @property
    def moving_vertices(self) -> np.ndarray:
        """The vertices of the skin that some shape moves."""
        on_skin = index_mask(self.skin, len(self.vertices))
        return np.flatnonzero(on_skin & (row_norms(self.deltas).max(axis=0) > MOVING_SKIN_MM))


class FaceBody(SoftBody):
    """A face. Its one moving bone is the jaw."""

    slides_over_bones = True

    def __init__(self, head: Head, skull: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> None:
        self.head = head
        self.skull = place_skull(head, skull)
        self.from_rig = head.features.to_head
        self.rig_indices = head.rig_indices
        self.welded_indices = head.welded_indices
        self.vertices = head.vertices
        self.deltas = head.deltas
        self.skin = head.skin
        self.riders = rider_weights(head)
        self.intersection_free_pose = SelfIntersections(self.contact_surfaces()).reference_pose
        self.bones = [head.jaw]
        self.cranium = head.rig_indices[head.cranium.vertices]

    def discretise(self, cell_size: float) -> tuple[Lattice, Attachments]:
        """The lattice lies only under the skin that moves, and a margin around it."""
        outer_skin = self.vertices[self.head.outer & self.head.on_skin]
        distance_to_moving = cKDTree(self.vertices[self.moving_vertices]).query(outer_skin)[0]
        depth_in_zone = parameters.FLESH_MARGIN_FADES * FADE_MM - distance_to_moving

        def zone_sdf(head: Head, points: np.ndarray) -> np.ndarray:
            nearest = cKDTree(outer_skin).query(points, workers=-1)[1]
            return np.minimum(depth_in_zone[nearest], head_zone(head, points) + parameters.HEAD_ZONE_MARGIN_MM)

        lattice = build_lattice(self.head, self.skull, self.intersection_free_pose, cell_size, zone_sdf)
        on_bone = find_bone_attachments(self.skull, lattice)
        return lattice, Attachments(on_bone.points, on_bone.cell, on_bone.area, np.where(on_bone.on_jaw, 0, FIXED_BONE))

    def contact_surfaces(self) -> ContactSurfaces:
        return head_contact_surfaces(self.head)

    def paralysis(self, painted: np.ndarray, side: float) -> np.ndarray:
        return paralysis_weights(self.head, painted, side)


class SolidBody(SoftBody):
    """Any solid. Bones lie under the patches of its surface that move rigidly. Small loose pieces are not flesh."""

    def __init__(self, rig: Rig) -> None:
        rig, self.rig_indices, self.welded_indices = weld_rig(rig)
        piece, triangles = manifold_components(rig.vertices, rig.triangles)
        normals = area_normals(rig.vertices, triangles)
        piece_areas = np.bincount(piece, row_norms(normals))
        if not piece_areas.any():
            raise FleshKeysError("The rig's faces have no area. Give the surface of a body.")
        is_flesh = (piece_areas >= parameters.MIN_PIECE_AREA_FRACTION * piece_areas.max())[piece]

        corners = rig.vertices[triangles[is_flesh].ravel()]
        low = corners.min(axis=0)
        high = corners.max(axis=0)
        scale = parameters.BODY_DIAGONAL_MM / float(np.linalg.norm(high - low))
        self.from_rig = Transform(scale * np.eye(3), -scale * (low + high) / 2)
        self.vertices = self.from_rig(rig.vertices)
        self.deltas = rig.shape_deltas * np.float32(scale)
        self.intersection_free_pose = self.vertices
        self.cranium = np.zeros(0, int)

        signed_volumes = np.bincount(piece, np.sum(normals * self.vertices[triangles[:, 0]], axis=1))
        faces_outward = signed_volumes[piece] >= 0
        self.skin = np.where(faces_outward[:, None], triangles, triangles[:, ::-1])[is_flesh]
        self.riders = sparse.diags(index_mask(self.skin, len(self.vertices)).astype(float), format="csr")

        self._patches = rigid_patches(self.vertices, self.skin, self.deltas)
        areas = vertex_areas(self.vertices, self.skin)
        self.bones = [BoneMarkers(patch, self.vertices[patch], areas[patch]) for patch in self._patches]
        self._cores: list[np.ndarray] = []
        for label in np.unique(piece[is_flesh]):
            surface = self.skin[piece[is_flesh] == label]
            if not any(np.isin(patch, surface).any() for patch in self._patches):
                self._add_core(surface)

    def discretise(self, cell_size: float) -> tuple[Lattice, Attachments]:
        flesh = sample_solid(self.vertices, self.skin, cell_size / 2)
        lattice = lattice_from_samples(flesh, cell_size)
        in_bone = []  # for each bone, a mask of the samples
        for patch in self._patches:
            on_patch = flesh.skin_weights @ index_mask(patch, len(self.vertices)) > 0.99
            in_bone.append(on_patch[flesh.nearest])
        core_radius = max(parameters.CORE_RADIUS_MM, parameters.MIN_CORE_RADIUS_CELLS * cell_size)
        for core in self._cores:
            in_bone.append(row_norms(flesh.points - core) < core_radius)
        bone, sample = np.nonzero(np.array(in_bone) & (lattice.sample_cell >= 0))
        areas = np.full(len(bone), cell_size)
        return lattice, Attachments(flesh.points[sample], lattice.sample_cell[sample], areas, bone)

    def contact_surfaces(self) -> ContactSurfaces:
        return solid_contact_surfaces(self.vertices, self.skin, self.deltas)

    def _add_core(self, surface: np.ndarray) -> None:
        """Give a boneless piece (T, 3) a small bone that is deep in its flesh and near its centroid."""
        areas = vertex_areas(self.vertices, surface)
        centroid = areas @ self.vertices / areas.sum()
        flesh = sample_solid(self.vertices, surface, parameters.CORE_RADIUS_MM / 2)
        depths = row_norms(flesh.points - flesh.points[flesh.nearest])
        core = flesh.points[np.argmax(depths - parameters.CORE_CENTRING * row_norms(flesh.points - centroid))]
        self._cores.append(core)
        markers = np.unique(surface)
        falloff = 1 / (row_norms(self.vertices[markers] - core) + parameters.CORE_RADIUS_MM) ** 4
        self.bones.append(BoneMarkers(markers, self.vertices[markers], areas[markers] * falloff))


def detect_face(rig: Rig, landmarks: Mapping[str, np.ndarray]) -> Head | None:
    """Return the head, or None unless the mouth and both eyes are found. A folding elbow could pass for either."""
    try:
        head = find_head(rig, landmarks)
    except FleshKeysError:
        if landmarks:
            raise
        return None
    return None if head.features.guessed and not landmarks else head


def build_soft_body(setup: FaceSetup, is_face: bool) -> SoftBody:
    if is_face:
        return FaceBody(find_head(setup.rig, setup.landmarks), setup.skull)
    return SolidBody(setup.rig)
