"""A whole take from a rig to a cache file: what `fleshkeys simulate` and `fleshkeys.simulate` both run."""

import logging
import os
import time
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from fleshkeys.corrective.frames import Frame
from fleshkeys.corrective.paint import checked_paint
from fleshkeys.formats import load_collider, load_rig, load_take
from fleshkeys.output import CACHE_SUFFIXES, check_output, frame_times, progress_bar, write_cache
from fleshkeys.portable.errors import FleshKeysError
from fleshkeys.portable.settings import CONTROLS, Settings
from fleshkeys.report import Report
from fleshkeys.rig.collider import Collider
from fleshkeys.rig.collider_take import ColliderTake, joined_topology
from fleshkeys.rig.names import listed, match_names
from fleshkeys.rig.rig import Rig, numbers
from fleshkeys.rig.take import UNTIMED_FPS, Take

if TYPE_CHECKING:
    from fleshkeys.corrective.face import Face

MAX_WIND = 100.0  # m/s

_EYES_TO_NECK = np.array([0.0, 95.0, -40.0])  # mm left, back and up, to the joint on which the head turns
_NEAR_MM = 30.0  # a collider that stays farther than this from the neutral is likely in another space
_SPECK_MM = 1.0  # and one smaller than this in other units

GivenCollider = Collider | ColliderTake | str | os.PathLike[str]

_log = logging.getLogger("fleshkeys")


def simulate(
    rig: Rig | str | os.PathLike[str],
    take: Take | str | os.PathLike[str] | None,
    output: str | os.PathLike[str],
    settings: Settings | None = None,
    *,
    collider: GivenCollider | Sequence[GivenCollider] | None = None,
    fps: float | None = None,
    paint: Mapping[str, ArrayLike] | None = None,
    landmarks: Mapping[str, np.ndarray] | None = None,
    skull: Mapping[str, tuple[np.ndarray, np.ndarray]] | None = None,
    wind: ArrayLike | None = None,
    head_motion: bool = False,
    device: str | None = None,
    progress: bool = False,
) -> Report:
    """Play a take on a rig, and stream the simulated frames to `output` (.pc2, .mdd or .glb).

    take: None is the neutral, for as many frames as the longest collider has, or else for one.
    collider: one thing that touches the face, or several at once. Frame i of each goes with row i of the take.
    fps: resample the take by its times, and the colliders with it; otherwise there is one frame for each row.
    paint: name of a setting -> (V,) weights in 0..1.
    landmarks, skull: corrections to the anatomy, as for `Face`.
    wind: (3,) air velocity in m/s, in the rig's axes.
    head_motion: let inertia, gravity and wind feel the take's head rotation. The cache stays in the rig's own space.

    All input is checked before the simulation starts. On any error an existing `output` is left as it was.
    Warnings go to the "fleshkeys" logger and into the report.
    """
    started = time.perf_counter()
    touching = _listed_colliders(collider)
    check_output(output, "a cache", CACHE_SUFFIXES, (rig, take, *touching))
    breeze = _checked_wind(wind)
    source = rig if isinstance(rig, Rig) else load_rig(rig)
    painted = {name: checked_paint(name, weights, len(source.vertices)) for name, weights in (paint or {}).items()}
    colliders = [(_label(given, place, len(touching)), _collider(given)) for place, given in enumerate(touching, 1)]
    recorded = _performance(source, take, max((len(moving) for _, moving in colliders), default=1))
    performance = recorded if fps is None else recorded.resampled(fps)
    weights = performance.weights if take is None else performance.weights_for(source.shape_names)
    times = frame_times(performance)
    turns = _head_rotation(performance) if head_motion else None
    report = Report(warnings=_warnings(source, performance, settings or Settings(), painted, head_motion))
    report.warnings += _length_warnings(colliders, len(recorded))
    rows = np.arange(len(recorded), dtype=float)
    rows = rows if recorded.times is None else np.interp(times, frame_times(recorded), rows)

    def warn(warning: str | None) -> None:
        if warning:
            report.warnings.append(warning)
            _log.warning(warning)

    def simulated() -> Generator[np.ndarray, None, None]:
        """Runs once the writer has opened its file, so that a bad output costs no preparation."""
        for warning in report.warnings:
            _log.warning(warning)
        with progress_bar(len(times), "frame", progress) as bar:
            from fleshkeys.corrective.face import Face

            face = Face(source, settings, paint=painted, landmarks=landmarks, skull=skull, device=device)
            for label, moving in colliders:
                warn(_space_warning(label, moving, source, face.millimetre, len(recorded)))
            bar.set_description("Simulating", refresh=False)
            bar.reset()
            moments = _frames(face, source, weights, times, turns, breeze)
            for corrected in face.play(_touched(moments, [moving for _, moving in colliders], rows)):
                report.add(corrected.figures)
                bar.update()
                yield corrected.vertices

    with closing(simulated()) as frames:
        write_cache(output, source, frames, times)
    warn(report.too_deep_warning())
    report.seconds = time.perf_counter() - started
    return report


def _checked_wind(wind: ArrayLike | None) -> np.ndarray | None:
    if wind is None:
        return None
    velocity = numbers(wind, np.float64, "The wind's components")
    if velocity.shape != (3,) or not np.abs(velocity).max() <= MAX_WIND:
        raise FleshKeysError(
            f"The wind is {velocity.tolist()}. Give three numbers in m/s, each within {MAX_WIND:g} of 0."
        )
    return velocity


def _performance(rig: Rig, take: Take | str | os.PathLike[str] | None, neutral_frames: int) -> Take:
    if take is None:
        return Take(rig.shape_names, np.zeros((neutral_frames, len(rig.shape_names)), np.float32))
    if not rig.shape_names:
        raise FleshKeysError(
            "The rig has no shapes for the take to drive. Give a rig with shapes, or leave the take out."
        )
    return take if isinstance(take, Take) else load_take(take)


def _listed_colliders(given: GivenCollider | Sequence[GivenCollider] | None) -> list[GivenCollider]:
    if isinstance(given, Sequence) and not isinstance(given, str):
        return list(given)
    return [] if given is None else [given]


def _collider(given: GivenCollider) -> ColliderTake:
    if isinstance(given, Collider):
        return ColliderTake(given.vertices[None], given.triangles, given.fingertips)
    if not isinstance(given, ColliderTake | str | os.PathLike):
        raise FleshKeysError(f"A collider cannot be a {type(given).__name__}. Give a path, Collider or ColliderTake.")
    return given if isinstance(given, ColliderTake) else load_collider(given)


def _label(given: GivenCollider, place: int, count: int) -> str:
    """What a warning calls a collider."""
    if isinstance(given, str | os.PathLike):
        return f"The collider {given}"
    return "The collider" if count == 1 else f"Collider {place}"


def _length_warnings(colliders: Iterable[tuple[str, ColliderTake]], rows: int) -> list[str]:
    return [
        f"{label} has {len(moving):,} frames and the shot has {rows:,}, so "
        + ("its last frame is held." if len(moving) < rows else "the rest are left out.")
        for label, moving in colliders
        if len(moving) not in (1, rows)
    ]


def _space_warning(label: str, moving: ColliderTake, rig: Rig, millimetre: float, rows: int) -> str | None:
    fix = "Check that it is in the rig's units, axes and space."
    if np.ptp(moving.frames[:rows], axis=1).max() < _SPECK_MM * millimetre:
        return f"{label} is under {_SPECK_MM:g} mm across, for a life-size head. {fix}"
    if not moving.comes_within(_NEAR_MM * millimetre, rig.vertices, rows):
        return f"{label} never comes within {_NEAR_MM:g} mm of the face. {fix}"
    return None


def _head_rotation(take: Take) -> np.ndarray:
    if take.head_rotation is None:
        raise FleshKeysError(
            "Head motion needs a take with HeadYaw, HeadPitch and HeadRoll columns. Give one, or turn head motion off."
        )
    return take.head_rotation


def _warnings(rig: Rig, take: Take, settings: Settings, paint: Iterable[str], head_motion: bool) -> list[str]:
    """What the reader mended, and whatever was given that will have no effect."""
    match = match_names(take.names, rig.shape_names)
    warnings = list(take.warnings)
    if match.unmatched_shapes:
        warnings.append(f"No column of the take drives these shapes: {listed(match.unmatched_shapes, 100)}.")
    if match.unused_channels:
        warnings.append(f"The rig has no shape for these columns: {listed(match.unused_channels, 100)}.")
    if take.times is None and len(take) > 1 and settings.inertia:
        warnings.append(f"The take has no times, so inertia plays it at {UNTIMED_FPS:g} fps. Give its frame rate.")
    if head_motion and not (settings.inertia or settings.gravity):
        warnings.append("Head motion cannot shake the flesh while inertia is 0. Raise inertia.")
    idle = [name for name in paint if getattr(settings, name) == CONTROLS[name].unpainted]
    return warnings + [
        f"The paint of {name} has no effect while {name} is {getattr(settings, name):g}." for name in idle
    ]


def _frames(
    face: "Face", rig: Rig, weights: np.ndarray, times: np.ndarray, turns: np.ndarray | None, wind: np.ndarray | None
) -> Iterator[Frame]:
    for row, moment in enumerate(times):
        to_world = np.eye(4) if turns is None else _turned(face, rig, *turns[row])
        yield Frame(rig.pose(weights[row]), float(moment), to_world, wind=wind)


def _touched(frames: Iterable[Frame], colliders: Sequence[ColliderTake], rows: np.ndarray) -> Iterator[Frame]:
    """The frames with the colliders joined into one. `rows` (F,) is where each frame falls among theirs."""
    if not colliders:
        yield from frames
        return
    triangles, fingertips = joined_topology(colliders)
    for frame, row in zip(frames, rows, strict=True):
        vertices = np.concatenate([moving.at(row) for moving in colliders])
        yield replace(frame, collider=Collider(vertices, triangles, fingertips))


def _turned(face: "Face", rig: Rig, yaw: float, pitch: float, roll: float) -> np.ndarray:
    """(4, 4): the head turned on its neck, whichever way it lies in the rig's space."""
    eyes = [face.landmarks[name] for name in ("left_eye", "right_eye") if name in face.landmarks]
    neck = np.mean(eyes or rig.vertices, axis=0) + face.millimetre * _EYES_TO_NECK @ face.axes
    matrix = np.eye(4)
    matrix[:3, :3] = face.axes.T @ Rotation.from_euler("ZXY", [yaw, pitch, -roll]).as_matrix() @ face.axes
    matrix[:3, 3] = neck - matrix[:3, :3] @ neck
    return matrix
