"""A head that landmarks can drive: its blendshapes, a Gaussian prior on their weights, and its skin's compliance."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from fleshkeys.anatomy.head import find_head
from fleshkeys.anatomy.parts import Part
from fleshkeys.anatomy.riders import rider_weights
from fleshkeys.capture.axes import spans_dimensions
from fleshkeys.capture.closure import find_opposing_landmarks
from fleshkeys.capture.compliance import SkinCompliance
from fleshkeys.capture.embedding import find_apertures
from fleshkeys.capture.fitting import MIN_VISIBLE_LANDMARKS, LandmarkModel
from fleshkeys.capture.flesh import default_tissue
from fleshkeys.capture.layout import LandmarkLayout
from fleshkeys.capture.parameters import (
    PRIOR_CORRELATED_SHARE,
    PRIOR_INDEPENDENT_SHARE,
    PRIOR_POSES,
    UNOBSERVABLE_MOTION_RATIO,
)
from fleshkeys.data.builtin import builtin_head
from fleshkeys.data.pose_sampling import sample_poses
from fleshkeys.data.rig import Rig
from fleshkeys.geometry.mesh import index_mask, row_norms
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.retarget.artist_input import ArtistInput
from fleshkeys.retarget.registered_pair import RegisteredPair, register_rigs
from fleshkeys.retarget.retargeter import Retargeter
from fleshkeys.retarget.surface_laplacian import SurfaceLaplacian
from fleshkeys.runtime.devices import CpuFallback, choose_device
from fleshkeys.runtime.progress import Progress
from fleshkeys.sim.tissue.model import TissueModel

_PINNED_PRECISION = 1e8  # Of a weight that is to stay 0.


class Character:
    """Its `rig` is the given one, or that mesh with the built-in shapes if it has none or `builtin_shapes` is set."""

    def __init__(
        self,
        rig: Rig,
        landmarks: Mapping[str, np.ndarray],
        builtin_shapes: bool,
        device: str | None,
        progress: Progress,
    ) -> None:
        self._given_rig = rig
        self.warnings: list[str] = []
        self.retargeted = builtin_shapes or not rig.shape_deltas.any()
        self.rig = self._retarget_builtin_shapes(choose_device(device), progress) if self.retargeted else rig
        self.head = find_head(self.rig, landmarks)
        self.apertures = find_apertures(self.head)
        self.laplacian = SurfaceLaplacian(self.head.vertices, self.head.skin)
        self._rider_weights = rider_weights(self.head)
        poses = sample_poses(self.head.deltas, self.rig.shape_names, count=PRIOR_POSES)
        self._weight_covariance = _shrunk_second_moment(poses)

    @cached_property
    def compliance(self) -> SkinCompliance:
        """How the skin may move beyond its shapes."""
        deltas = self.head.deltas
        weighted = np.tensordot(self._weight_covariance.astype(np.float32), deltas, 1)
        variances = np.einsum("kvd,kvd->v", weighted, deltas).clip(0) / 3
        return SkinCompliance(self.head, self.laplacian, np.sqrt(variances), self.retargeted)

    @cached_property
    def tissue(self) -> TissueModel:
        """The flesh that landmarks pull on."""
        return default_tissue(self.head)

    @cached_property
    def registered_builtin(self) -> RegisteredPair:
        """The built-in head, registered to this one."""
        pair = register_rigs(builtin_head(), self._given_rig)
        self.warnings += pair.faults
        return pair

    def layout(self, embedding: sparse.csr_matrix, exact: bool) -> LandmarkLayout:
        """Return the layout of a take's landmarks, given their embedding (L, V). See `capture.embedding`."""
        head = self.head
        count = embedding.shape[0]
        used = np.flatnonzero(embedding.getnnz(axis=1))
        embedding = embedding[used]
        rest = embedding @ head.vertices
        if len(used) < MIN_VISIBLE_LANDMARKS or not spans_dimensions(rest, 2):
            raise FleshKeysError(
                f"The landmarks are under {MIN_VISIBLE_LANDMARKS}, or lie along a line. Give some that span the face."
            )
        shapes = np.array([embedding @ delta for delta in head.deltas])
        pinned = np.diag(_PINNED_PRECISION * self._unobservable_shapes(embedding))
        precision = np.linalg.inv(self._weight_covariance) + pinned
        model = LandmarkModel(rest, shapes, self.compliance.covariance(embedding), precision)
        opposing = find_opposing_landmarks(head, self.apertures, embedding)
        return LandmarkLayout(count, used, model, opposing, head.features.to_head.inverse(), self.retargeted, exact)

    def motion_in_rig(self, motion: np.ndarray) -> np.ndarray:
        """Carry a motion (V, 3) of the welded skin in head space to the rig's vertices and space, with its riders."""
        to_rig = self.head.features.to_head.inverse()
        welded_motion = to_rig.apply_to_vectors(self._rider_weights @ motion)
        return welded_motion.take(self.head.welded_indices, axis=0)

    def _unobservable_shapes(self, embedding: sparse.csr_matrix) -> np.ndarray:
        """Return the mask (K,) of the shapes that mostly move eyeballs or a tongue that have no landmark.

        The little that they do to the skin would otherwise roll the eyes, or put the tongue out.
        """
        head = self.head
        is_unobservable = np.zeros(len(head.deltas), bool)
        for part in Part.EYE, Part.TONGUE:
            on_part = index_mask(head.triangles[head.part == part], len(head.vertices)) & ~head.on_skin
            if on_part.any() and not (embedding @ on_part).any():
                part_motion = np.array([row_norms(delta[on_part]).max() for delta in head.deltas])
                skin_motion = np.array([row_norms(delta[head.on_skin]).max() for delta in head.deltas])
                is_unobservable |= part_motion > UNOBSERVABLE_MOTION_RATIO * skin_motion
        return is_unobservable

    def _retarget_builtin_shapes(self, device: str, progress: Progress) -> Rig:
        names = builtin_head().shape_names
        retargeter = CpuFallback(lambda on: Retargeter(self.registered_builtin, ArtistInput(), False, on), device)
        self.warnings += retargeter.instance.warnings
        deltas = []
        for delta in retargeter.stream(Retargeter.retarget_shapes, range(len(names))):
            deltas.append(delta)
            progress("Retargeting", len(deltas), len(names))
        return replace(self._given_rig, shape_names=names, shape_deltas=np.array(deltas))


def _shrunk_second_moment(poses: np.ndarray) -> np.ndarray:
    """Return the second moment (K, K) of weights (N, K), shrunk toward no correlation and toward full correlation."""
    empirical = poses.T @ poses / len(poses)
    rms = np.sqrt(np.square(poses).mean(axis=0) + 1e-6)
    empirical_share = 1 - PRIOR_INDEPENDENT_SHARE - PRIOR_CORRELATED_SHARE
    return (
        empirical_share * empirical
        + PRIOR_INDEPENDENT_SHARE * np.diag(rms**2)
        + PRIOR_CORRELATED_SHARE * np.outer(rms, rms)
    )
