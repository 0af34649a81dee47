"""The head that a gesture is aimed at: its skin in head space, its named places, and signed distances to it."""

from typing import TYPE_CHECKING, no_type_check

import numpy as np
from numpy.typing import ArrayLike

from fleshkeys.anatomy.features import find_features
from fleshkeys.data.builtin import builtin_head, builtin_parts
from fleshkeys.data.welding import weld_rig
from fleshkeys.geometry.components import manifold_components, most_stretched_component
from fleshkeys.geometry.mesh import area_normals, row_norms, unit_vectors
from fleshkeys.geometry.raycast import cast_rays
from fleshkeys.geometry.sampling import sample_surface
from fleshkeys.geometry.transform import Transform
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.runtime.warp_setup import to_warp, wp
from fleshkeys.sim.gestures.parameters import NAMED_PLACES, NORMAL_RADIUS_MM, SKIN_SAMPLE_SPACING_MM

if TYPE_CHECKING:
    from fleshkeys.sim.face import Face

NO_SKIN_MESSAGE = "The head has no skin where the gesture goes. Choose another place."
_MAX_DISTANCE_MM = 30.0
_RAY_START_MM = 150.0  # Outside any head.


@wp.kernel
@no_type_check
def _signed_distance(mesh: wp.uint64, points: wp.array[wp.vec3], distances: wp.array[float]) -> None:
    i = wp.tid()
    hit = wp.mesh_query_point_sign_winding_number(mesh, points[i], _MAX_DISTANCE_MM)
    distances[i] = _MAX_DISTANCE_MM
    if hit.result:
        distances[i] = hit.sign * wp.length(wp.mesh_eval_position(mesh, hit.face, hit.u, hit.v) - points[i])


class MeshSdf:
    """Signed distances to a mesh that is wound outward, in mm. The sign is from the winding number."""

    def __init__(self, vertices: np.ndarray, triangles: np.ndarray) -> None:
        self._mesh = wp.Mesh(to_warp(vertices, wp.vec3), to_warp(triangles, int), support_winding_number=True)

    def distances(self, points: np.ndarray) -> np.ndarray:
        """Return the distances (N,) of points (N, 3): negative inside, and _MAX_DISTANCE_MM for any beyond that."""
        distances = np.empty(len(points), np.float32)
        arguments = [self._mesh.id, to_warp(points, wp.vec3), to_warp(distances, float)]
        wp.launch(_signed_distance, len(points), arguments, device="cpu")
        return distances


class GestureTarget:
    """A skin (vertices and triangles in the rig's space), with `mouth`, `axes` and `millimetre` as `Face` gives them.

    Its attributes and results are in head space: life-size millimetres from the mouth; left, back and up.
    """

    def __init__(
        self, vertices: np.ndarray, triangles: np.ndarray, mouth: np.ndarray, axes: np.ndarray, millimetre: float
    ) -> None:
        self.to_rig = Transform(millimetre * np.asarray(axes, float).T, np.asarray(mouth, float))
        used, corners = np.unique(triangles, return_inverse=True)
        self.vertices = self.to_rig.inverse()(vertices[used])
        self.triangles = corners.reshape(-1, 3)
        from_centre = self.vertices[self.triangles[:, 0]] - self.vertices.mean(axis=0)
        is_inside_out = (area_normals(self.vertices, self.triangles) * from_centre).sum() < 0
        if is_inside_out:
            self.triangles = self.triangles[:, ::-1]
        self.sdf = MeshSdf(self.vertices, self.triangles)

    @classmethod
    def from_face(cls, face: "Face", weights: np.ndarray | None = None, hand_size: float = 1.0) -> "GestureTarget":
        """Return a prepared face without its teeth, eyes and lashes: its neutral, or the pose of some weights (K,).

        `hand_size` scales the target's millimetre, and so the hand and all the lengths of a gesture.
        """
        rig = weld_rig(face.rig)[0]
        piece, triangles = manifold_components(rig.vertices, rig.triangles)
        skin = triangles[most_stretched_component(rig.vertices, triangles, piece, rig.shape_deltas)]
        pose = rig.vertices if weights is None else rig.pose(weights)
        return cls(pose, skin, face.landmarks["mouth"], face.axes, hand_size * face.millimetre)

    @classmethod
    def builtin(cls) -> "GestureTarget":
        """Return the built-in head, which needs no preparing: it is upright, life-size and in metres."""
        head = builtin_head()
        skin = head.triangles[np.isin(head.triangles[:, 0], builtin_parts()["skin"])]
        mouth = find_features(head.vertices, skin, head.shape_deltas, {}).landmarks["mouth"]
        return cls(head.vertices, skin, mouth, np.eye(3), 0.001)

    def place(self, where: str | ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return the position (3,) of a vertex of the skin, and the outward normal (3,) around it.

        where: one of NAMED_PLACES, which is the left one of a pair, or a point in the rig's space.
        """
        if not isinstance(where, str):
            point = self.to_rig.inverse()(np.asarray(where, float))
            outward = unit_vectors(point - self.vertices.mean(axis=0))
        elif where in NAMED_PLACES:
            guess, direction = NAMED_PLACES[where]
            outward = unit_vectors(np.array(direction))
            point = self.project_onto_skin(np.array([guess]), outward)[0]
        else:
            names = ", ".join(NAMED_PLACES)
            raise FleshKeysError(f"There is no place called {where!r}. Give a point, or one of {names}.")
        point = self.vertices[row_norms(self.vertices - point).argmin()]
        normals = area_normals(self.vertices, self._triangles_near(point, NORMAL_RADIUS_MM))
        faces_outward = normals @ outward > 0  # Not the inside of a lip, or the back of an ear.
        if faces_outward.any():
            normals = normals[faces_outward]
        return point, unit_vectors(normals.sum(axis=0))

    def project_onto_skin(self, points: np.ndarray, outward: np.ndarray) -> np.ndarray:
        """Return the outermost skin (N, 3) on the line through each point (N, 3) along the unit vector `outward`."""
        origins = points + _RAY_START_MM * outward
        distances = cast_rays(self.vertices, self.triangles, origins, np.tile(-outward, (len(points), 1)))
        if not np.isfinite(distances).all():
            raise FleshKeysError(NO_SKIN_MESSAGE)
        return origins - distances[:, None] * outward

    def sample_skin(self, centre: np.ndarray, radius: float) -> np.ndarray:
        """Return points (N, 3) spread over the skin within `radius` mm of a point, however coarse its mesh is."""
        triangles = self._triangles_near(centre, radius)
        return sample_surface(self.vertices, triangles, SKIN_SAMPLE_SPACING_MM)[0] @ self.vertices

    def _triangles_near(self, centre: np.ndarray, radius: float) -> np.ndarray:
        is_near = row_norms(self.vertices - centre) < radius
        return self.triangles[is_near[self.triangles].any(axis=1)]
