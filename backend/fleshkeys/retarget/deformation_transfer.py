"""Deformation transfer [Sumner2004]: each triangle of the target takes the deformation gradient of the source's skin.

The source's form and its copied delta are both taken at the target's vertices, so that triangles correspond one to one.
Gradients that were resampled from the source's own triangles would be blurred, and that weakens the motion.
"""

import numpy as np

from fleshkeys.geometry.mesh import row_dots, row_norms, smoothstep, unit_vectors
from fleshkeys.retarget import parameters
from fleshkeys.retarget.correspondence import Correspondence


class DeformationTransfer:
    """The target's Poisson system, factorised once for a pair of heads."""

    def __init__(self, correspondence: Correspondence) -> None:
        rest = correspondence.target.vertices
        self._laplacian = laplacian = correspondence.target_laplacian
        self._source_rest = rest - correspondence.form_offsets
        self._source_frames = _frames(self._source_rest, laplacian.triangles)
        frames = _frames(rest, laplacian.triangles)

        # Where the registration crushed, stretched or folded the source, the copy is left as it is.
        stretches = np.linalg.svd(self._source_frames @ np.linalg.inv(frames), compute_uv=False)
        least, most = parameters.FEATURE_SCALE_RANGE
        is_usable = (stretches[:, -1] > least) & (stretches[:, 0] < most)
        is_usable &= row_dots(self._source_frames[..., 2], frames[..., 2]) > 0
        self._is_usable = is_usable & correspondence.matched[laplacian.triangles].all(axis=1)

        in_plane = np.eye(3) - frames[:, :, 2:] * frames[:, None, :, 2]
        self._to_gradients = np.zeros_like(frames)
        self._to_gradients[is_usable] = np.linalg.solve(self._source_frames[is_usable], in_plane[is_usable])
        self._system = laplacian.factorize_screened(parameters.DEFORMATION_TRANSFER_DECAY_MM)

    def correction(self, copied: np.ndarray) -> np.ndarray:
        """Return what the target's own form adds (Vt, 3) to a delta that was copied to it. Still skin stays still."""
        laplacian = self._laplacian
        frame_changes = _frames(self._source_rest + copied, laplacian.triangles) - self._source_frames
        residuals = frame_changes @ self._to_gradients - laplacian.gradients(copied)
        residuals[~self._is_usable] = 0
        is_moving = smoothstep(row_norms(copied), *parameters.ACTIVE_MOTION_MM)[:, None]
        return is_moving * self._system.solve(laplacian.divergence(residuals))


def _frames(vertices: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Return matrices (T, 3, 3) whose columns are two edges of each triangle and its unit normal."""
    a, b, c = (vertices.take(corners, axis=0) for corners in triangles.T)
    return np.stack([b - a, c - a, unit_vectors(np.cross(b - a, c - a))], axis=2)
