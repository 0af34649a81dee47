"""The capture pipeline: embed a take's landmarks on a character, calibrate, solve each frame, and track the hands."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fleshkeys.capture.calibration import Calibration, TrackingHints, calibrate, sample_frames
from fleshkeys.capture.character import Character
from fleshkeys.capture.closure import ApertureSealer
from fleshkeys.capture.embedding import embed_at_vertices, embed_markers, embed_remaining, embed_scheme
from fleshkeys.capture.fill_in import SkinFill
from fleshkeys.capture.fitting import LandmarkFit
from fleshkeys.capture.hands import PosedHand, track_hands
from fleshkeys.capture.layout import LandmarkLayout
from fleshkeys.capture.parameters import EXPRESSION_PENALTY, FRONTAL_BONUS, POOR_FIT_MM
from fleshkeys.capture.schemes import scheme_of
from fleshkeys.capture.solver import solve_take
from fleshkeys.data.landmark_take import LandmarkTake
from fleshkeys.data.rig import Rig
from fleshkeys.runtime.progress import Progress


@dataclass(frozen=True, eq=False)
class Performance:
    """F frames of a rig. Its first K shapes are those that have `weights`."""

    rig: Rig
    cranium: np.ndarray  # (M,) vertices that move rigidly with the skull
    weights: np.ndarray  # (F, K)
    motion: Callable[[int], np.ndarray]  # from a frame's number to its offsets (V, 3) from the neutral
    figures: dict[str, float]  # as a TrackReport has them
    warnings: list[str]
    hands: Sequence[PosedHand] = ()


def track_performance(
    character: Character, take: LandmarkTake, hints: TrackingHints, progress: Progress, in_flesh: bool = True
) -> Performance:
    """Return the take as the character performs it. It has no contact yet, nor what the artist's settings add.

    Without `in_flesh` the landmarks do not enter the simulation, and a smooth field alone fills in between them.
    """
    head = character.head
    layout, embedding = build_layout(character, take, hints)
    calibration = calibrate(layout, take, hints)
    solved = solve_take(calibration, take.points, progress)
    sealer = ApertureSealer(
        head, character.laplacian, character.apertures, layout.gaps, layout.model.rest, calibration.same_face
    )
    fill = SkinFill(character, embedding, layout.model.stray)

    def motion(frame: int) -> np.ndarray:
        weights = solved.weights[frame].astype(np.float32)
        blended = np.tensordot(weights, head.deltas, 1)
        forces = solved.forces[frame]
        residual = fill.simulated(blended, forces) if in_flesh else fill.smooth(forces)
        sealed = sealer.seal(blended + residual, solved.points[frame])
        return np.tensordot(weights, character.rig.shape_deltas, 1) + character.motion_in_rig(sealed - blended)

    lost = sum(pose is None for pose in solved.head_poses)
    figures = take_figures(calibration, lost) | {"noise_mm": solved.noise_mm, "miss_mm": solved.residual_mm}
    warnings = [*take.warnings, *character.warnings, *lost_frames_warnings(lost, len(take))]
    if solved.residual_mm > POOR_FIT_MM:
        warnings.append(
            f"The face misses its landmarks by {solved.residual_mm:.1f} mm on average. Check that they are in the "
            "order of their scheme or vertices. If the rig has few shapes, use the built-in ones."
        )
    hands = track_hands(head, calibration, solved, take, progress)
    for side in take.hands.keys() - {hand.side for hand in hands}:
        warnings.append(f"The {side} hand is left out, as some of its 21 landmarks are never seen.")
    cranium = head.rig_indices[head.cranium.vertices]
    return Performance(character.rig, cranium, solved.weights, motion, figures, warnings, hands)


def build_layout(
    character: Character, take: LandmarkTake, hints: TrackingHints
) -> tuple[LandmarkLayout, sparse.csr_matrix]:
    """Return the layout of a take's landmarks on the character, and the embedding (N, V) of those that are used."""
    embedding = embed_landmarks(character, take, hints)
    layout = character.layout(embedding, exact=take.vertices is not None or hints.on_head)
    return layout, embedding[layout.used]


def embed_landmarks(character: Character, take: LandmarkTake, hints: TrackingHints) -> sparse.csr_matrix:
    """Return the embedding (L, V): from the take's vertices, from markers on the head, or else from its scheme."""
    head = character.head
    if take.vertices is not None:
        return embed_at_vertices(head, take.vertices)
    if hints.on_head:
        return embed_markers(head, take.points[int(hints.neutral or 0)])
    count = take.points.shape[1]
    scheme = scheme_of(count)
    embedding = embed_scheme(scheme, count, head, character.apertures, character.registered_builtin)
    if len(scheme.places) == count:
        return embedding

    calibration = calibrate(character.layout(embedding, exact=False), take, hints)
    points, fit = _clearest_frame(calibration, take)
    observed = fit.head_pose.normalise(points * calibration.axis_scales)
    observed[[*scheme.pupils, *scheme.unused]] = np.nan
    pose = head.vertices + np.tensordot(fit.weights, head.deltas, 1)
    return embed_remaining(head, pose, embedding, observed, fit.head_pose.rotation)


def take_figures(calibration: Calibration, lost: int) -> dict[str, float]:
    """Return the figures of a TrackReport that need no solve. `lost` counts the frames with no face."""
    return {"landmarks": len(calibration.layout.used), "same_face": calibration.same_face, "lost_frames": lost}


def lost_frames_warnings(lost: int, frames: int) -> list[str]:
    """Return a warning if any frames lost the face."""
    if not lost:
        return []
    return [f"The face was lost in {lost:,} of {frames:,} frames. They are bridged from their neighbours."]


def _clearest_frame(calibration: Calibration, take: LandmarkTake) -> tuple[np.ndarray, LandmarkFit]:
    """Return the landmarks (L, D) and the fit of the frame that is the most complete, frontal and neutral."""
    frames = take.points[sample_frames(take.points[:, calibration.layout.used])]
    fitter = calibration.performer_fitter()
    fits = [fitter.fit(observed) for observed in calibration.observations(frames)]
    scores = []
    for points, fit in zip(frames, fits, strict=True):
        frontality = fit.head_pose.rotation[2, 1] if fit.dimensions == 2 else 0.0
        scores.append(np.isfinite(points).mean() + FRONTAL_BONUS * frontality - EXPRESSION_PENALTY * fit.weights.sum())
    best = int(np.argmax(scores))
    return frames[best], fits[best]
