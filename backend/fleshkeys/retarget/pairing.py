"""Find the face on a source and on a target, and fit the one to the other."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fleshkeys.anatomy.head import Head, find_head
from fleshkeys.anatomy.relief import landmarks_from_shape
from fleshkeys.portable.errors import FleshKeysError
from fleshkeys.retarget.parts import relabelled
from fleshkeys.retarget.registration import Registration, register
from fleshkeys.rig.pieces import busiest_sheet, sheets
from fleshkeys.rig.placement import fit_placement
from fleshkeys.rig.rig import Rig, numbers
from fleshkeys.rig.topology import lengths
from fleshkeys.rig.weld import weld

MOST_MARKERS = 200
ASTRAY_MM = 25.0  # a face that was found this far from where the markers put it is not the one that they mean


@dataclass(frozen=True, eq=False)
class Pairing:
    source: Head
    target: Head
    fit: Registration

    def fitted_source(self) -> tuple[np.ndarray, np.ndarray]:
        """The source's skin as it was fitted to the target: vertices in the target rig's space, and triangles."""
        vertices, triangles = np.unique(self.source.skin, return_inverse=True)
        return self.target.features.to_head.inverse()(self.fit.fitted[vertices]), triangles.reshape(-1, 3)

    def require_good_fit(self) -> None:
        if self.fit.doubts:
            raise FleshKeysError(
                f"The source does not fit the target well. {' '.join(self.fit.doubts)} "
                "Place markers on both heads, or force the retarget."
            )


def pair_heads(source: Rig, target: Rig, markers: ArrayLike | None = None) -> Pairing:
    """`markers` (M, 2, 3) are points on the source and their places on the target, each in its own rig's space.

    Raises FleshKeysError if the source has no shapes, or either rig shows no face.
    """
    require_shapes(source)
    marks = _checked_markers(markers)
    ours = _found(source)
    if ours is None:
        raise FleshKeysError("No face was found on the source. Choose a human head whose shapes open its jaw.")
    theirs = _target_head(target, _marked_landmarks(ours, marks))
    in_head = np.stack([ours.features.to_head(marks[:, 0]), theirs.features.to_head(marks[:, 1])], axis=1)
    return Pairing(ours, theirs, register(ours, theirs, in_head if len(marks) else None))


def require_shapes(source: Rig) -> None:
    if not source.shape_deltas.any():
        raise FleshKeysError(
            "The source has no shapes that move it, so there is nothing to retarget. Choose a rigged face as the "
            "source, or the built-in head."
        )


def _checked_markers(markers: ArrayLike | None) -> np.ndarray:
    marks = numbers([] if markers is None else markers, np.float64, "The markers")
    if marks.size and (marks.shape[1:] != (2, 3) or not np.isfinite(marks).all() or len(marks) > MOST_MARKERS):
        raise FleshKeysError(
            f"The markers have shape {marks.shape} or are not finite. Give up to {MOST_MARKERS} pairs of points: "
            "x, y, z on the source, then x, y, z on the target."
        )
    return marks.reshape(-1, 2, 3)


def _found(rig: Rig) -> Head | None:
    """The head by how its shapes move it or, if they show no jaw, by its form."""
    if rig.shape_names:
        with suppress(FleshKeysError):
            if (head := find_head(rig, {})).features.jaw_probe is not None:
                return head
    welded = weld(rig)[0]
    sheet, triangles = sheets(welded.vertices, welded.triangles)
    skin = triangles[busiest_sheet(welded.vertices, triangles, sheet, welded.shape_deltas)]
    landmarks = landmarks_from_shape(welded.vertices, skin)
    return None if landmarks is None else find_head(rig, landmarks)


def _target_head(rig: Rig, marked: dict[str, np.ndarray] | None) -> Head:
    head = _found(rig)
    if marked and (head is None or _strays(head, marked)):
        head = find_head(rig, marked)
    if head is None:
        raise FleshKeysError(
            "No face was found on the target. Choose a head; if it is a stylised one, place markers on the mouth and "
            "both eyes."
        )
    return relabelled(head)


def _strays(head: Head, marked: dict[str, np.ndarray]) -> bool:
    found = head.features
    return bool(np.linalg.norm(found.landmarks["mouth"] - marked["mouth"]) * found.to_head.scale > ASTRAY_MM)


def _marked_landmarks(source: Head, marks: np.ndarray) -> dict[str, np.ndarray] | None:
    """Where markers put the source's mouth and eyes on the target; None unless three or more span a face."""
    if len(marks) < 3:
        return None
    points, places = source.features.to_head(marks[:, 0]), marks[:, 1]
    if np.linalg.svd(points - points.mean(axis=0), compute_uv=False)[1] < 15 or not np.ptp(places, axis=0).any():
        return None
    placed = fit_placement(points, places, np.ones(len(marks)), scaled=True)
    landmarks = {}
    for name, landmark in source.features.landmarks.items():
        point = source.features.to_head(landmark)
        nearness = 1 / (lengths(points - point) ** 2 + 25) ** 2
        landmarks[name] = placed(point) + nearness @ (places - placed(points)) / nearness.sum()
    return landmarks
