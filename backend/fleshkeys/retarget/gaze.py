"""Turn the target's eyeballs, or slide its flat irises, as the source looks."""

import numpy as np
from scipy.spatial.transform import Rotation

from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.parts import group_indices
from fleshkeys.data.shape_names import match_names
from fleshkeys.geometry.mesh import index_mask
from fleshkeys.geometry.transform import fit_transform
from fleshkeys.protocol.piece_roles import Role
from fleshkeys.retarget import parameters
from fleshkeys.retarget.target.eye_pieces import fit_eyeball
from fleshkeys.retarget.target.pieces import Pieces

_FORWARD = np.array((0.0, -1.0, 0.0))
_SIDES = {"Left": 1, "Right": -1}
_LOOK_AXES = {"Up": (-1, 0, 0), "Down": (1, 0, 0), "In": (0, 0, -1), "Out": (0, 0, 1)}  # for the left eye


def measure_gaze(source: Head, delta: np.ndarray) -> np.ndarray:
    """Return the rotation vectors (2, 3) of the source's left and right eyeball under a delta (V, 3)."""
    gaze = np.zeros((2, 3))
    for ball in source.eyeballs:
        indices = np.flatnonzero(index_mask(ball.triangles, len(delta)))
        if delta[indices].any():
            rest = source.vertices[indices]
            rotation = fit_transform(rest, rest + delta[indices], np.ones(len(rest))).linear
            gaze[int(ball.centre[0] < 0)] = Rotation.from_matrix(rotation).as_rotvec()
    return gaze


def named_gazes(shape_names: tuple[str, ...]) -> np.ndarray:
    """Return the gaze (K, 2, 3) that each shape's name implies, for a source whose eyeballs do not turn."""
    gazes = np.zeros((len(shape_names), 2, 3))
    looks = [(direction, side) for direction in _LOOK_AXES for side in _SIDES]
    for shape, look in enumerate(match_names([f"eyeLook{d}{s}" for d, s in looks], shape_names).channels):
        if look is not None:
            direction, side = looks[look]
            axis = np.multiply(_LOOK_AXES[direction], (1, 1, _SIDES[side]))
            gazes[shape, int(side == "Right")] = np.radians(parameters.LOOK_DEGREES) * axis
    return gazes


class Eyes:
    def __init__(self, head: Head, pieces: Pieces) -> None:
        self._rest = head.vertices
        self._balls = []
        self._irises = []
        for eye, side in enumerate(_SIDES.values()):
            on_side = side * head.vertices[head.triangles[:, 0], 0] > 0
            groups = group_indices(pieces.labels, on_side & pieces.triangle_mask(Role.EYEBALL))
            if groups:
                ball = fit_eyeball(head.vertices, [head.triangles[group] for group in groups])
                self._balls.append((eye, _loose_vertices(head, np.concatenate(groups)), ball))
            iris = _loose_vertices(head, on_side & pieces.triangle_mask(Role.IRIS))
            rims = head.openings.eyes[eye]
            if len(iris) and rims:
                size = np.array((rims.width(head.vertices), 0, rims.gaps(head.vertices).max()))
                self._irises.append((eye, iris, parameters.IRIS_TRAVEL * size[:, None] * rims.axes))

    def look(self, delta: np.ndarray, gaze: np.ndarray) -> np.ndarray:
        """Return the delta (V, 3) with the eyes moved by a gaze (2, 3)."""
        delta = delta.copy()
        rotations = Rotation.from_rotvec(gaze)
        for eye, vertices, ball in self._balls:
            on_sphere = (self._rest[vertices] - ball.centre) / ball.radii
            delta[vertices] = (rotations[eye].apply(on_sphere) - on_sphere) * ball.radii
        for eye, vertices, to_slide in self._irises:
            delta[vertices] = (rotations[eye].apply(_FORWARD) - _FORWARD) @ to_slide
        return delta


def _loose_vertices(head: Head, selection: np.ndarray) -> np.ndarray:
    return np.setdiff1d(head.triangles[selection], head.skin)
