"""Turn a rig into a `Head`: weld it, move it to head space, remove the head's rigid motion, and segment it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from fleshkeys.anatomy import parameters as params
from fleshkeys.anatomy.bone_motion import BoneMarkers, cranium_markers, jaw_skinning_weights
from fleshkeys.anatomy.eyes import find_blink_delta, find_eyes
from fleshkeys.anatomy.features import Features, find_features
from fleshkeys.anatomy.mouth import label_mouth
from fleshkeys.anatomy.parts import Eyeball, Part, find_jaw
from fleshkeys.anatomy.props import find_props
from fleshkeys.anatomy.rims import Openings, find_openings
from fleshkeys.anatomy.visibility import find_outer_skin
from fleshkeys.data.rig import Rig
from fleshkeys.data.welding import weld_rig
from fleshkeys.geometry.components import manifold_components, most_stretched_component
from fleshkeys.geometry.mesh import (
    area_normals,
    index_mask,
    inside_aabb,
    row_norms,
    triangle_areas,
    triangle_centroids,
    vertex_areas,
    vertex_normals,
)
from fleshkeys.geometry.transform import Transform
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.runtime.threads import run_concurrently


@dataclass(frozen=True, eq=False)
class Head:
    """A segmented head. All positions are in head space (see `features`), and all indices count welded vertices."""

    features: Features
    rig_indices: np.ndarray  # (V,) one vertex of the rig for each welded one
    welded_indices: np.ndarray  # the welded vertex of each of the rig's
    vertices: np.ndarray  # (V, 3)
    deltas: np.ndarray  # (K, V, 3), without the motion of the head as a whole
    triangles: np.ndarray  # (T, 3), wound outward
    part: np.ndarray  # (T,) Part
    outer: np.ndarray  # (V,) mask of the skin that is visible from outside
    eyeballs: list[Eyeball]
    cranium: BoneMarkers
    jaw: BoneMarkers

    @cached_property
    def skin(self) -> np.ndarray:
        """The skin's triangles (S, 3)."""
        return self.triangles[self.part == Part.SKIN]

    @cached_property
    def on_skin(self) -> np.ndarray:
        """The mask (V,) of the skin's vertices."""
        return index_mask(self.skin, len(self.vertices))

    @cached_property
    def normals(self) -> np.ndarray:
        """The skin's unit normals (V, 3), which are zero off the skin."""
        return vertex_normals(self.vertices, self.skin)

    @cached_property
    def jaw_open_delta(self) -> np.ndarray:
        """The delta (V, 3) of the shape that opens the jaw, or zero if there is none."""
        return _jaw_open_delta(self.features, self.vertices, self.deltas)

    @cached_property
    def blink_delta(self) -> np.ndarray:
        """The delta (V, 3) that closes both eyes."""
        return find_blink_delta(self.vertices, self.skin, self.deltas, self.eyes)

    @cached_property
    def jaw_weights(self) -> np.ndarray:
        """The jaw's skinning weights (V,), from 0 to 1."""
        return jaw_skinning_weights(self.vertices, self.jaw_open_delta, self.jaw)

    @cached_property
    def eyes(self) -> np.ndarray:
        """The left and right eye landmarks (2, 3): the centres of the apertures between the lids."""
        return _eye_landmarks(self.features)

    @cached_property
    def eye_centres(self) -> np.ndarray:
        """The centres (2, 3) of the eyeballs, or of where they would be."""
        if len(self.eyeballs) == 2:
            return np.array([ball.centre for ball in self.eyeballs])
        return self.eyes + params.MEAN_EYEBALL_OFFSET_MM

    @cached_property
    def chin(self) -> float:
        """The height of the bottom of the chin, in mm. It is the mean head's if no chin is found."""
        x, y, z = self.vertices[self.outer].T
        min_height, max_height = params.CHIN_HEIGHT_RANGE_MM
        near_chin = (np.abs(x) < params.CHIN_HALF_WIDTH_MM) & (y < params.CHIN_MAX_DEPTH_MM) & (z > min_height)
        lowest = z[near_chin].min(initial=0)
        return float(lowest) if lowest < max_height else params.MEAN_CHIN_MM

    @cached_property
    def openings(self) -> Openings:
        """The rims of the mouth and the eyes."""
        is_sheet = np.isin(self.part, (Part.SKIN, Part.TEETH, Part.TONGUE))
        component = manifold_components(self.vertices, self.triangles[is_sheet])[0]
        is_skin = np.isin(component, component[self.part[is_sheet] == Part.SKIN])  # with teeth that are welded to it
        loose = self.triangles[np.isin(self.part, (Part.EYE, Part.RIDER))]
        return find_openings(self.vertices, self.triangles[is_sheet][is_skin], loose, self.eyes)

    def relabelled(self, head: "Head") -> "Head":
        """Return `head`, which has this one's skin, with the openings that were traced here."""
        vars(head)["openings"] = self.openings
        return head

    def locate(self, pose: np.ndarray) -> Transform:
        """Return the transform from the rig's space to head space, for a pose (V, 3) of a head that may move."""
        return self.locate_by_markers(pose[self.cranium.vertices])

    def locate_by_markers(self, markers: np.ndarray) -> Transform:
        """Return the same transform, given only where the cranium's markers (M, 3) are."""
        to_head = self.features.to_head
        return self.cranium.fit(to_head(markers), scaled=True).inverse() @ to_head


def find_head(rig: Rig, landmarks: Mapping[str, np.ndarray]) -> Head:
    """Find and segment a rig's head. Raises FleshKeysError if it has no face.

    `landmarks` may give any of mouth, left_eye and right_eye (3,), in the rig's space, to override the detected ones.
    """
    if not triangle_areas(rig.vertices, rig.triangles).any():
        raise FleshKeysError("The rig's faces have no area. Give the surface of a head.")
    rig, rig_indices, welded_indices = weld_rig(rig)
    component, triangles = manifold_components(rig.vertices, rig.triangles)
    is_skin = most_stretched_component(rig.vertices, triangles, component, rig.shape_deltas)
    features = find_features(rig.vertices, triangles[is_skin], rig.shape_deltas, landmarks)
    vertices = features.to_head(rig.vertices)
    eyes = _eye_landmarks(features)

    in_head = inside_aabb(vertices, params.HEAD_BOX_MM)[triangles].all(axis=1)
    triangles = triangles[in_head]
    component = component[in_head]
    is_skin = is_skin[in_head]
    if is_skin.sum() < params.MIN_SKIN_TRIANGLES:
        raise FleshKeysError(
            "The face has too few polygons to simulate. "
            f"Give it at least {params.MIN_SKIN_TRIANGLES} triangles of skin."
        )
    if is_wound_inward(vertices, triangles[is_skin]):
        triangles = np.ascontiguousarray(triangles[:, ::-1])
    skin = triangles[is_skin]

    def stabilise_and_find_eyes(triangles: np.ndarray) -> tuple[Any, ...]:
        cranium, deltas = _stabilise_shapes(vertices, skin, rig.shape_deltas, features.to_head)
        return cranium, deltas, *find_eyes(vertices, triangles, deltas, component, is_skin, eyes)

    outer, (cranium, deltas, in_eyes, eyeballs, triangles) = run_concurrently(
        partial(find_outer_skin, vertices, skin), partial(stabilise_and_find_eyes, triangles)
    )
    for ball in eyeballs:  # visibility was tested against the skin alone, but the eyeball hides its socket
        outer &= ~_in_socket(vertices, ball)
    part = np.select([is_skin, in_eyes], [Part.SKIN, Part.EYE], Part.RIDER)
    part, triangles = label_mouth(vertices, triangles, deltas, component, part, outer)
    part[find_props(vertices, triangles, deltas, part, eyes)] = Part.PROP

    jaw = find_jaw(vertices, triangles, part, deltas, _jaw_open_delta(features, vertices, deltas))
    return Head(features, rig_indices, welded_indices, vertices, deltas, triangles, part, outer, eyeballs, cranium, jaw)


def is_wound_inward(vertices: np.ndarray, skin: np.ndarray) -> bool:
    """Return whether the skin's signed volume about the centre of the head is negative."""
    offsets = triangle_centroids(vertices, skin) - params.HEAD_CENTRE_MM
    return bool(np.sum(area_normals(vertices, skin) * offsets) < 0)


def _in_socket(vertices: np.ndarray, ball: Eyeball) -> np.ndarray:
    """Return the mask (V,) of the vertices that lie close around the back half of an eyeball."""
    is_close = row_norms(vertices - ball.centre) <= params.SOCKET_LINING_RADII * ball.radius
    return is_close & (vertices[:, 1] >= ball.centre[1] - params.SOCKET_LINING_FRONT_MM)


def _stabilise_shapes(
    vertices: np.ndarray, skin: np.ndarray, rig_deltas: np.ndarray, to_head: Transform
) -> tuple[BoneMarkers, np.ndarray]:
    """Return the cranium's markers, and the rig's shapes (K, V, 3) in head space with the cranium's motion removed."""
    deltas = rig_deltas @ to_head.linear.T.astype(np.float32)
    cranium = cranium_markers(vertices, deltas, vertex_areas(vertices, skin))
    for delta in deltas:
        if delta[cranium.vertices].any():
            pose = vertices + delta
            to_rest = cranium.motion(pose, scaled=True).inverse()
            delta[:] = to_rest(pose) - vertices
    return cranium, deltas


def _jaw_open_delta(features: Features, vertices: np.ndarray, deltas: np.ndarray) -> np.ndarray:
    return np.zeros_like(vertices) if features.jaw_shape is None else deltas[features.jaw_shape]


def _eye_landmarks(features: Features) -> np.ndarray:
    return features.to_head(np.array([features.landmarks["left_eye"], features.landmarks["right_eye"]]))
