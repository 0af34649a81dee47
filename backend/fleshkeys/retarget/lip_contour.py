"""The artist's two controls of the lip contour. Each gives goals to its vertices, and soft constraints move the skin.

A painted contour keeps the form of the source's lips [Wagner2025, Ch. 5, Eq. 16, 17 and A.4]. The paper copies the
source's contour itself, which would change the target's lips even at rest. Here it is the target's, displaced as the
source's is, in proportion to its size.

An edit moves a few control points in one shape, and the rest of the lips follow by an RBF space warp (Sec. 4.6).
"""

from collections.abc import Mapping

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from fleshkeys.anatomy.head import Head
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.geometry.transform import fit_transform
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.retarget import parameters
from fleshkeys.retarget.correspondence import Correspondence
from fleshkeys.retarget.surface_laplacian import SurfaceLaplacian

ControlPoints = Mapping[int, np.ndarray]  # a vertex of the target rig -> its offset (3,) in that rig's space


class SoftConstraints:
    """Penalty springs on the N `vertices` that have a weight (V,), and the skin's Laplacian, factorised once."""

    def __init__(self, laplacian: SurfaceLaplacian, weights: np.ndarray) -> None:
        self.vertices = np.flatnonzero(weights)
        stiffness = sparse.diags(weights * laplacian.area / parameters.CONTOUR_SMOOTHING_MM**2, format="csc")
        self._springs = stiffness[:, self.vertices]
        self._system = laplacian.factorize_screened(parameters.CONTOUR_DECAY_MM, stiffness)

    def spread(self, goals: np.ndarray) -> np.ndarray:
        """Return the skin's motion (V, D) when the springs pull toward offsets (N, D)."""
        return self._system.solve(self._springs @ goals)


class PaintedContour:
    """`weights` (Vt,) are the artist's. Raises FleshKeysError if they are not on the face."""

    def __init__(self, correspondence: Correspondence, weights: np.ndarray) -> None:
        weights = weights * correspondence.matched
        if np.count_nonzero(weights) < 3:
            raise FleshKeysError("The Lip Contour is not on the skin of the face. Mark a loop around both lips.")
        self._correspondence = correspondence
        self._constraints = SoftConstraints(correspondence.target_laplacian, weights)
        contour = self._constraints.vertices
        self._weights = weights[contour]
        self._rest = correspondence.target.vertices[contour]
        on_source = self._rest - correspondence.form_offsets[contour]
        scale = fit_transform(on_source, self._rest, self._weights, scaled=True).scale
        self._scale = np.clip(scale, *parameters.FEATURE_SCALE_RANGE)

    def apply(self, delta: np.ndarray, source_delta: np.ndarray) -> np.ndarray:
        """Return the delta (Vt, 3) with the contour where it puts it, in the form that the source's (Vs, 3) gives."""
        contour = self._constraints.vertices
        form = self._rest + self._scale * self._correspondence.copy_delta(source_delta)[contour]
        posed = self._rest + delta[contour]
        return delta + self._constraints.spread(fit_transform(form, posed, self._weights)(form) - posed)


class LipEdits:
    """The control points of each edited shape, by its name. Raises FleshKeysError if a shape has none on the lips.

    The lips are the skin near the mouth's rims, and the `painted` (Vt,) contour if there is one.
    """

    def __init__(
        self, correspondence: Correspondence, edits: Mapping[str, ControlPoints], painted: np.ndarray | None
    ) -> None:
        target = correspondence.target
        on_lips = _find_lips(target, painted)
        self._rest = target.vertices
        self._constraints = SoftConstraints(correspondence.target_laplacian, 1.0 * on_lips)
        self._radius = parameters.LIP_WARP_RADIUS * np.ptp(target.vertices[on_lips, 0])
        self._edits = {}
        self.warnings = []
        for name, points in edits.items():
            vertices = target.welded_indices[list(points)]
            offsets = target.features.to_head.apply_to_vectors(np.array(list(points.values())))
            is_used = on_lips[vertices]
            if not is_used.any():
                raise FleshKeysError(f"The lip edit of {name} moves no vertex of the lips. Move some, or remove it.")
            if row_norms(offsets).max() > self._radius:
                raise FleshKeysError(
                    f"The lip edit of {name} moves a vertex by over half the mouth's width. "
                    "Give only the change to the retargeted shape, in the target's units."
                )
            if not is_used.all():
                self.warnings.append(f"The lip edit of {name} also moves vertices off the lips. Those were left out.")
            self._edits[name] = vertices[is_used], offsets[is_used]

    def apply(self, delta: np.ndarray, name: str) -> np.ndarray:
        """Return the delta (Vt, 3) of the shape of this name, with its edit if it has one.

        The kernels lie in the posed shape, so lips that touch move together and lips that are apart do not. They are
        fitted after the soft constraints have acted, so the control points arrive all the same.
        """
        if name not in self._edits:
            return delta
        controls, offsets = self._edits[name]
        pose = self._rest + delta
        centres = pose[controls[:: 1 + len(controls) // parameters.MAX_LIP_WARP_KERNELS]]
        distances = np.minimum(cdist(pose[self._constraints.vertices], centres) / self._radius, 1)
        kernels = self._constraints.spread((1 - distances) ** 4 * (4 * distances + 1))  # [Wendland1995]
        at_controls = kernels[controls].astype(float)
        gram = at_controls.T @ at_controls + parameters.LIP_WARP_RIDGE * np.eye(len(centres))
        return delta + kernels @ np.linalg.solve(gram, at_controls.T @ offsets)


def _find_lips(head: Head, painted: np.ndarray | None) -> np.ndarray:
    """Return the mask (V,) of the lips."""
    on_lips = np.zeros(len(head.vertices), bool) if painted is None else painted > 0
    if rims := head.openings.mouth:
        height = max(parameters.LIP_HEIGHT * rims.width(head.vertices), parameters.MIN_LIP_HEIGHT_MM)
        on_lips |= cKDTree(rims.dense_points(head.vertices)).query(head.vertices)[0] < height
    if not (on_lips & head.on_skin).any():
        raise FleshKeysError("The target's lips are one surface. To edit them, mark them as the Lip Contour.")
    return on_lips & head.on_skin
