"""The first step of a retarget: find the face on both rigs, and register the source to the target."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree

from fleshkeys.anatomy.head import Head, find_head
from fleshkeys.anatomy.rims import Rims
from fleshkeys.data.rig import Rig, as_real_array
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.geometry.transform import fit_transform
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.retarget import parameters
from fleshkeys.retarget.registration import Registration, register
from fleshkeys.retarget.target.hints import TargetHints
from fleshkeys.retarget.target.locate import Target
from fleshkeys.retarget.target.pieces import Pieces, find_pieces

MAX_MARKERS = 200


class NoTargetFaceError(FleshKeysError):
    """No face was found on the target. The error carries the `source`, so that markers can be suggested on it."""

    def __init__(self, source: Head) -> None:
        super().__init__(
            "No face was found on the target: it has no open eyes and mouth, and no human form. In Blender, press "
            "Pick Face and click the points that it asks for. On the command line, give --markers."
        )
        self.source = source


@dataclass(frozen=True, eq=False)
class RegisteredPair:
    """Two heads, the target's pieces, and the registration of the source to the target."""

    source: Head
    target: Head
    registration: Registration
    pieces: Pieces
    source_names: tuple[str, ...]  # of the shapes
    target_names: tuple[str, ...]
    markers: np.ndarray  # (M, 2, 3) a source point and a target point, each in its own head space

    @property
    def faults(self) -> tuple[str, ...]:
        """What is wrong with the fit for a retarget.

        A stylised head is far from any fit of the source. That is no fault as long as the eyes and the mouth are
        matched by their rims, and no marker contradicts those. On a human head a poor fit does show a misplaced marker.
        """
        is_anchored = all((self.target.openings.mouth, *self.target.openings.eyes))
        is_stylised = self.registration.stylisation > parameters.MAX_HUMAN_STYLISATION
        if is_anchored and (not len(self.markers) or (is_stylised and self._markers_agree_with_rims())):
            return ()
        return self.registration.diagnostics

    def _markers_agree_with_rims(self) -> bool:
        """Whether each marker that is on an opening of the source is on the same opening of the target."""
        on_rims = []
        for head, points in zip((self.source, self.target), self.markers.swapaxes(0, 1), strict=True):
            on_rims.append([_is_near(head, rims, points) for rims in (head.openings.mouth, *head.openings.eyes)])
        on_source, on_target = np.array(on_rims)
        return bool(on_target[on_source].all())

    def require_good_fit(self, faults: tuple[str, ...]) -> None:
        if faults:
            raise FleshKeysError(
                f"The source does not fit the target well. {' '.join(faults)} "
                "Press Show Fit to move the markers, or turn on Accept a Poor Fit (--force)."
            )


def _is_near(head: Head, rims: Rims | None, points: np.ndarray) -> np.ndarray:
    """Return the mask (N,) of the points (N, 3) that are on these rims, as closely as a click can be."""
    if rims is None:
        return np.zeros(len(points), bool)
    distance = cKDTree(rims.dense_points(head.vertices)).query(points)[0]
    return distance < parameters.MARKER_ON_RIM_SHARE * rims.width(head.vertices)


def register_rigs(
    source: Rig, target: Rig, markers: ArrayLike | None = None, hints: TargetHints | None = None
) -> RegisteredPair:
    """Register one rig to another. Raises FleshKeysError if the source has no shapes, or either rig has no face.

    markers: (M, 2, 3) points on the source and their places on the target, each in its own rig's space.
    """
    require_shapes(source)
    marker_pairs = _validated_markers(markers)
    hints = hints or TargetHints()
    with ThreadPoolExecutor(1) as pool:
        found_source = pool.submit(find_source, source)
        located = Target(target, hints.eye_bones)
        marked = _landmarks_from_markers(found_source.result(), marker_pairs) if len(marker_pairs) else None
        target_head = located.head(marked)
        if target_head is None:
            raise NoTargetFaceError(found_source.result())
        target_head, pieces = find_pieces(target_head, hints)
        source_head = found_source.result()

    source_markers = source_head.features.to_head(marker_pairs[:, 0])
    target_markers = target_head.features.to_head(marker_pairs[:, 1])
    in_head_space = np.stack([source_markers, target_markers], axis=1)
    registration = register(source_head, target_head, in_head_space)
    names = (source.shape_names, target.shape_names)
    return RegisteredPair(source_head, target_head, registration, pieces, *names, in_head_space)


def find_source(rig: Rig) -> Head:
    try:
        head = find_head(rig, {})
    except FleshKeysError as error:
        raise FleshKeysError("No face was found on the source. Choose a rigged head, or the built-in one.") from error
    head.openings  # noqa: B018 (traced here, while the target is searched)
    return head


def require_shapes(source: Rig) -> None:
    """Raise FleshKeysError if no shape moves the source."""
    if not source.shape_deltas.any():
        raise FleshKeysError(
            "The source has no shapes that move it, so there is nothing to retarget. Choose a rigged face as the "
            "source, or the built-in head."
        )


def _validated_markers(markers: ArrayLike | None) -> np.ndarray:
    pairs = as_real_array([] if markers is None else markers, np.float64, "The markers")
    if pairs.size and (pairs.shape[1:] != (2, 3) or not np.isfinite(pairs).all() or len(pairs) > MAX_MARKERS):
        raise FleshKeysError(
            f"The markers have shape {pairs.shape} or are not finite. Give up to {MAX_MARKERS} pairs of points: "
            "x, y, z on the source, then x, y, z on the target."
        )
    return pairs.reshape(-1, 2, 3)


def _landmarks_from_markers(source: Head, marker_pairs: np.ndarray) -> dict[str, np.ndarray] | None:
    """Map the source's landmarks to the target, by a similarity fit plus inverse-distance weighting of its residuals.

    marker_pairs: (M, 2, 3), each point in its own rig's space. The result is in the target rig's, or None unless three
    or more markers span a face.
    """
    source_points = source.features.to_head(marker_pairs[:, 0])
    target_points = marker_pairs[:, 1]
    if len(source_points) < 3:
        return None
    spread = np.linalg.svd(source_points - source_points.mean(axis=0), compute_uv=False)[1]
    if spread < parameters.MIN_MARKER_SPREAD_MM or not np.ptp(target_points, axis=0).any():
        return None
    to_target = fit_transform(source_points, target_points, np.ones(len(source_points)), scaled=True)
    residuals = target_points - to_target(source_points)
    landmarks = {}
    for name, landmark in source.features.landmarks.items():
        point = source.features.to_head(landmark)
        weights = 1 / (row_norms(source_points - point) ** 2 + parameters.MARKER_SOFTENING_MM2) ** 2
        landmarks[name] = to_target(point) + weights @ residuals / weights.sum()
    return landmarks
