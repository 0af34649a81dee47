"""A jaw that gives way: a collider changes the weights of the rig's own jaw shapes, against the muscles that hold them.

The flesh's deformation rides on the pose, so by virtual work the force on a shape is the collider's force on the skin
over the bone, summed along that shape. Teeth, tongue and flesh then move as the artist made them, and no farther than
the rig goes.
"""

import numpy as np
from scipy import sparse

from fleshkeys.anatomy.head import Head
from fleshkeys.geometry.mesh import row_dots, row_norms, smoothstep
from fleshkeys.sim.touch.loads import SkinForces
from fleshkeys.sim.touch.parameters import (
    JAW_BONE_FADE,
    JAW_HOLDING_FORCE_MN,
    JAW_MAX_SHAPE_COSINE,
    JAW_MAX_SHAPE_ERROR,
    JAW_MIN_TRAVEL_MM,
    JAW_PROXY_STIFFNESS_MN_PER_MM,
    JAW_STIFFNESS_MN_PER_MM,
)

_SWEEPS = 8  # Of coordinate descent.


class JawShapes:
    """The J shapes that move the jaw and little else, each in a direction of its own. `to_samples` is (S, V).

    A shift (J,) says how far the jaw has been pushed along each, in mm.
    """

    def __init__(self, head: Head, to_samples: sparse.csr_matrix) -> None:
        self._markers = head.jaw
        self._is_over_bone = smoothstep(to_samples @ head.jaw_weights, *JAW_BONE_FADE)  # (S,)
        deltas = head.deltas[_choose_shapes(head)]
        on_markers = deltas[:, head.jaw.vertices]
        self._travels = row_norms(on_markers).sum(axis=1) / max(len(head.jaw.vertices), 1)  # (J,) at full weight, mm
        self.directions = (deltas / self._travels[:, None, None]).astype(np.float32)  # (J, V, 3)
        at_samples = [to_samples @ direction for direction in self.directions]
        self.sample_directions = np.array(at_samples, np.float32).reshape(len(deltas), to_samples.shape[0], 3)
        self._marker_directions = self.directions[:, head.jaw.vertices].reshape(len(deltas), head.jaw.rest.size)

    def __len__(self) -> int:
        return len(self._travels)

    def limits(self, skin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest shift (J,) of a pose (V, 3) that keep every weight between 0 and 1."""
        motion = (skin[self._markers.vertices] - self._markers.rest).ravel()
        directions = self._marker_directions
        nothing = np.zeros(len(self))
        posed = _minimise(directions @ directions.T, directions @ motion, 0.0, (nothing, self._travels), nothing)
        return -posed, self._travels - posed

    def balance(self, shift: np.ndarray, skin: np.ndarray, loads: SkinForces, lags: np.ndarray) -> np.ndarray:
        """Return the shift (J,) of a pose (V, 3) at which the muscles would balance the loads that came with `shift`.

        It is a Newton step: the loads fall as the jaw retreats, by the flesh's stiffness. Where the flesh is spent and
        the proxy `lags` (N, 3) behind the collider, the bone bears the rest.
        """
        directions = self.sample_directions[:, loads.samples]
        borne = self._is_over_bone[loads.samples]  # Elsewhere the flesh passes its load to the cranium.
        sizes = row_norms(loads.normal_forces)
        shares = sizes / max(sizes.sum(), 1e-9) * (row_norms(lags) > 0)
        coupling = JAW_PROXY_STIFFNESS_MN_PER_MM * shares
        forces = np.einsum("jnd,nd,n->j", directions, loads.forces - coupling[:, None] * lags, borne)
        if not shift.any() and np.abs(forces).max(initial=0) < JAW_HOLDING_FORCE_MN:
            return shift
        flesh = np.einsum("jnd,knd,n->jk", directions, directions, borne * (loads.stiffness + coupling))
        stiffness = flesh + JAW_STIFFNESS_MN_PER_MM * np.eye(len(self))
        return _minimise(stiffness, forces + flesh @ shift, JAW_HOLDING_FORCE_MN, self.limits(skin), shift)


def _minimise(
    matrix: np.ndarray, force: np.ndarray, holding: float, limits: tuple[np.ndarray, np.ndarray], start: np.ndarray
) -> np.ndarray:
    """Return the x (J,) within limits that minimises xᵀ matrix x / 2 - forceᵀ x + holding Σ |x|."""
    x = start.astype(float)
    for _ in range(_SWEEPS):
        for j in range(len(x)):
            pull = force[j] - matrix[j] @ x + matrix[j, j] * x[j]
            free = np.sign(pull) * max(abs(pull) - holding, 0) / matrix[j, j]
            x[j] = min(max(free, limits[0][j]), limits[1][j])
    return x


def _choose_shapes(head: Head) -> list[int]:
    """Return the shapes that the jaw's rigid motion explains best. Of those that move it alike, only one is kept."""
    if not len(head.jaw.vertices):
        return []
    on_markers = head.deltas[:, head.jaw.vertices]
    skin = np.flatnonzero(head.outer)
    points = head.vertices[skin]
    errors = {}
    for shape in np.flatnonzero(row_norms(on_markers).mean(axis=1) > JAW_MIN_TRAVEL_MM).tolist():
        bone = head.jaw.fit(head.jaw.rest + on_markers[shape])
        skinned = head.jaw_weights[skin, None] * (bone(points) - points)
        delta = head.deltas[shape, skin]
        errors[shape] = np.linalg.norm(delta - skinned) / np.linalg.norm([delta, skinned], axis=(1, 2)).max()

    chosen: list[int] = []
    for shape in sorted(errors, key=errors.__getitem__):
        others = on_markers[chosen]
        sizes = np.linalg.norm(on_markers[shape]) * np.linalg.norm(others, axis=(1, 2))
        cosines = row_dots(others, on_markers[shape]).sum(axis=1) / sizes
        is_of_jaw = errors[shape] < JAW_MAX_SHAPE_ERROR or shape == head.features.jaw_shape
        if is_of_jaw and (cosines < JAW_MAX_SHAPE_COSINE).all():
            chosen.append(shape)
    return chosen
