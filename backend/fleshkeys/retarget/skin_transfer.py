"""The geometry-driven transfer of a delta to the target's skin: by feature, and with lids and lips that meet."""

import numpy as np

from fleshkeys.anatomy.head import Head
from fleshkeys.geometry.mesh import row_norms, smoothstep
from fleshkeys.geometry.transform import Transform
from fleshkeys.retarget import parameters
from fleshkeys.retarget.apertures import find_mouth_aperture
from fleshkeys.retarget.correspondence import Correspondence
from fleshkeys.retarget.deformation_transfer import DeformationTransfer
from fleshkeys.retarget.feature_transfer import FeatureTransfer
from fleshkeys.retarget.lids import Lids
from fleshkeys.retarget.lips import Lips
from fleshkeys.retarget.registered_pair import RegisteredPair
from fleshkeys.runtime.threads import run_concurrently


class SkinTransfer:
    """With `fast` it is plain deformation transfer.

    Otherwise that adapts the motion to a head of human form only. A stylised one is scaled by its features instead.
    """

    def __init__(self, pair: RegisteredPair, fast: bool) -> None:
        source = pair.source
        target = pair.target
        self.fused_eyes = [side for side in (0, 1) if source.openings.eyes[side] and not target.openings.eyes[side]]
        self.correspondence, (self.source_mouth, target_mouth) = run_concurrently(
            lambda: Correspondence(source, target, pair.registration, _lid_mask(pair, self.fused_eyes)),
            lambda: (find_mouth_aperture(source), None if fast else find_mouth_aperture(target)),
        )
        self._fast = fast
        self._likeness = float(smoothstep(pair.registration.stylisation, *parameters.HUMAN_STYLISATION))
        self._deformation = DeformationTransfer(self.correspondence)
        self.features = FeatureTransfer(self.correspondence, self._likeness)
        self.lids = Lids(self.correspondence, pair.pieces)
        self._lips = None
        if self.source_mouth and target_mouth:
            scale = self.correspondence.alignment.scale * self.features.mouth_scale
            self._lips = Lips(self.correspondence, self.source_mouth, target_mouth, scale)

    def transfer(self, source_delta: np.ndarray) -> tuple[np.ndarray, Transform]:
        """Return the delta (Vt, 3) of the target's skin for a delta (Vs, 3) of the source, and its jaw's motion."""
        if self._fast:
            source = self.correspondence.source
            alignment = self.correspondence.alignment
            jaw = alignment @ source.jaw.motion(source.vertices + source_delta) @ alignment.inverse()
            delta = self.correspondence.copy_delta(source_delta)
            return delta + self._deformation.correction(delta), jaw
        motions = self.lids.motions(source_delta)
        delta, jaw = self.features.transfer(self.lids.without_blinks(source_delta, motions))
        if self._likeness:
            delta += self._likeness * self._deformation.correction(delta)
        return self.close_lips(self.lids.apply(delta, motions), source_delta), jaw

    def close_lips(self, delta: np.ndarray, source_delta: np.ndarray) -> np.ndarray:
        """Return the delta (Vt, 3) with its lips together wherever the source's are."""
        return self._lips.apply(delta, source_delta) if self._lips else delta


def _lid_mask(pair: RegisteredPair, sides: list[int]) -> np.ndarray:
    """Return the mask (Vt,) of the target's vertices that are on these eyes' lids, or are matched to the source's."""

    def on_lids(points: np.ndarray, head: Head) -> np.ndarray:
        from_centres = points - head.eyes[sides][:, None] - parameters.CLOSED_LID_OFFSET_MM
        return (row_norms(from_centres / parameters.CLOSED_LID_RADII_MM) < 1).any(axis=0)

    on_source = pair.registration.weights @ pair.source.vertices
    return on_lids(pair.target.vertices, pair.target) | on_lids(on_source, pair.source)
