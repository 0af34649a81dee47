"""Play a take through a neural corrector, learned muscles or driven correctives, into a cache."""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fleshkeys.data.rig import Rig
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.geometry.transform import Transform
from fleshkeys.inference.corrector import Corrector
from fleshkeys.io import is_gltf
from fleshkeys.jobs.common.corrector import SHIPPED_CORRECTOR, bind_to_rig
from fleshkeys.jobs.common.face_options import FaceOptions, TimingOptions, trained_settings
from fleshkeys.jobs.common.inputs import GivenCollider, collider_list
from fleshkeys.jobs.common.job import Job
from fleshkeys.jobs.common.morph_targets import MorphTargets
from fleshkeys.jobs.common.options import FilePath, argument, option, output_option
from fleshkeys.jobs.common.output import CACHE_HELP, CACHE_SUFFIXES, RigOrigin, check_output, write_cache
from fleshkeys.jobs.common.progress import with_progress
from fleshkeys.jobs.common.report import Report, count_of
from fleshkeys.jobs.common.shot import Shot
from fleshkeys.jobs.common.simulation_report import SimulationReport
from fleshkeys.ml import model_files
from fleshkeys.ml.fingerprint import check_same_mesh
from fleshkeys.ml.hands.player import hand_player
from fleshkeys.protocol.driver_table import drive
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.protocol.messages import Message
from fleshkeys.protocol.settings import Settings
from fleshkeys.runtime.assets import asset_path
from fleshkeys.runtime.parallel_map import with_neighbours
from fleshkeys.runtime.progress import Progress
from fleshkeys.sim.frames import Frame

BETWEEN_EYES_MM = np.array((0.0, 18.0, 68.0))  # in head space, on the built-in head


@dataclass(frozen=True, kw_only=True)
class PlayOptions(TimingOptions, FaceOptions):
    take: Any = argument(
        "TAKE",
        None,
        help="A take, as for simulate. Muscles also fit a mesh sequence or markers. Without one the face stays neutral",
    )
    output: FilePath = output_option("OUT", CACHE_HELP)
    model: FilePath | None = option(
        None, help="From `train` or `learn`; its controls are the defaults. Otherwise the shipped corrector"
    )
    hand_model: FilePath | None = option(None, metavar="MODEL", help="A hand network from `train --hands`")
    collider: GivenCollider | Sequence[GivenCollider] | None = option(
        None, metavar="FILE", repeated=True, help="What touches the face, for the hand network or for muscles"
    )
    drivers: bool = option(
        False, help="Play the rig's driven correctives, and no network. A .glb gets an animation of its own shapes"
    )

    def default_settings(self) -> Settings:
        return Settings() if self.drivers else trained_settings(_load_model(self.model))


@dataclass
class PlaybackReport(Report):
    frames: int = 0
    largest_correction_mm: float = 0.0
    unfamiliar_frames: int = 0  # in which the collider does what the hand network was not trained on

    def __str__(self) -> str:
        frames = count_of(self.frames, "frame")
        return f"{frames} in {self.seconds:.1f} s. Largest correction {self.largest_correction_mm:.2f} mm."


@dataclass
class DrivenPlaybackReport(Report):
    frames: int = 0
    correctives: int = 0

    def __str__(self) -> str:
        return f"{count_of(self.frames, 'frame')} with {count_of(self.correctives, 'driven corrective')}."


def run(options: PlayOptions, progress: Progress) -> PlaybackReport | DrivenPlaybackReport:
    """As `simulate`, with networks in place of the solver. Learned muscles do need the solver.

    Without `settings` or `paint`, those that the model was trained with are used.
    """
    inputs = (options.rig, options.take, options.model, options.hand_model, *collider_list(options.collider))
    check_output(options.output, "a cache", CACHE_SUFFIXES, inputs)
    if options.drivers:
        return _play_drivers(options, progress)
    model = _load_model(options.model)
    if model.kind == "muscles":
        return _play_muscles(model, options, progress)
    return _play_corrector(model, options, progress)


def _play_drivers(options: PlayOptions, progress: Progress) -> DrivenPlaybackReport:
    from fleshkeys.io.drivers import read_drivers  # which spares networks the time to import glTF

    has_controls = options.settings not in (None, Settings()) or options.paint or options.skull or options.head_motion
    if options.model or options.hand_model or options.collider or has_controls:
        raise FleshKeysError(
            "Drivers read the weights alone. Leave out models, colliders and head motion, and give controls to "
            "`correctives`."
        )
    if isinstance(options.rig, Rig):
        raise FleshKeysError("Drivers are kept with a rig's file. Give the path that `correctives` wrote.")
    writes_animation = Path(options.output).suffix.lower() == ".glb"
    if writes_animation and not is_gltf(options.rig):
        raise FleshKeysError("An animation is added to the rig's own file. Give the rig as .glb, or write a .pc2.")
    setup = options.face_setup()
    origin = RigOrigin(options.rig, setup.landmarks)
    targets = MorphTargets.of(setup.rig, origin)
    rig = targets.rig
    drivers = read_drivers(options.rig)
    driven = {driver.shape for driver in drivers}
    own = setup.rig.with_shapes([index for index, name in enumerate(setup.rig.shape_names) if name not in driven])
    shot = Shot.read(replace(setup, rig=own), options.take, fps=options.fps)
    weights = drive(drivers, rig.shape_names, shot.weights @ targets.matrix(own.shape_names, rig.shape_names))

    report = DrivenPlaybackReport(len(shot), len(drivers))
    report.warn(*shot.warnings)
    if writes_animation:
        character = origin.character(rig)
        character.write_weights(options.output, weights, shot.times)
        report.warn(*character.warnings)
    else:
        frames = (rig.pose(row) for row in with_progress(iter(weights), progress, "Playing", len(shot)))
        report.warn(*write_cache(options.output, rig, frames, shot.times, origin))
    return report


def _play_corrector(model: Message, options: PlayOptions, progress: Progress) -> PlaybackReport:
    colliders = collider_list(options.collider)
    if bool(colliders) != bool(options.hand_model):
        raise FleshKeysError("A collider and a hand network go together. Give both or neither, or simulate the shot.")
    hand_model = model_files.load(options.hand_model, "hands") if options.hand_model else None
    setup = options.face_setup(model)
    shot = Shot.read(setup, options.take, colliders, options.fps, options.head_motion)
    if hand_model:
        check_same_mesh(hand_model, setup.rig)
    report = PlaybackReport()

    def played_frames() -> Generator[np.ndarray, None, None]:
        progress("Preparing", 0, len(shot))
        corrector = Corrector(bind_to_rig(model, setup))
        hand = hand_player(hand_model) if hand_model else None
        from_head = Transform.from_matrix(corrector.from_head)
        millimetre = from_head.scale
        report.warn(*shot.warnings, *corrector.bound.fields["warnings"], *shot.collider_warnings(millimetre))
        poses = map(setup.rig.pose, shot.weights)
        frames = shot.frames(from_head(BETWEEN_EYES_MM), from_head.linear.T / millimetre, millimetre, poses)
        corrections = _corrections(corrector, shot.weights, frames)
        for frame, correction in with_progress(corrections, progress, "Playing", len(shot)):
            if hand and frame.collider:
                correction += hand.offsets(frame.pose, frame.collider, frame.time, frame.pose + correction)
                report.unfamiliar_frames += not hand.in_distribution
            largest_mm = float(row_norms(correction).max()) / millimetre
            report.largest_correction_mm = max(report.largest_correction_mm, largest_mm)
            report.frames += 1
            yield frame.pose + correction

    origin = RigOrigin(options.rig, setup.landmarks)
    report.warn(*write_cache(options.output, setup.rig, played_frames(), shot.times, origin))
    if report.unfamiliar_frames:
        frames = f"{report.unfamiliar_frames:,} frames"
        report.warn(f"In {frames} the collider does what the hand network has not seen. Train on this shot too.")
    return report


def _play_muscles(model: Message, options: PlayOptions, progress: Progress) -> PlaybackReport:
    if options.hand_model:
        raise FleshKeysError("Muscles feel a collider by themselves. Leave the hand network out.")

    from fleshkeys.jobs.common.puppet_shot import PuppetShot  # this starts Warp

    colliders = collider_list(options.collider)
    setup = options.face_setup(model)
    puppet_shot = PuppetShot.read(setup, model, options.take, colliders, options.fps, options.head_motion)
    shot = puppet_shot.shot
    report = PlaybackReport()
    figures = SimulationReport()

    def played_frames() -> Generator[np.ndarray, None, None]:
        for corrected in with_progress(puppet_shot.play(), progress, "Playing", len(shot)):
            figures.add(corrected.figures)
            yield corrected.vertices

    report.warn(*shot.warnings)
    origin = RigOrigin(options.rig, setup.landmarks)
    report.warn(*write_cache(options.output, shot.rig, played_frames(), shot.times, origin))
    report.warn(figures.overflow_warning())
    report.frames = figures.frames
    report.largest_correction_mm = figures.largest_correction_mm
    return report


def _load_model(path: FilePath | None) -> Message:
    model = model_files.load(path or asset_path(SHIPPED_CORRECTOR))
    if model.kind not in ("corrector", "muscles"):
        kind = model_files.KINDS.get(model.kind, "unknown")
        raise FleshKeysError(f"The model is {kind}. Give a corrector, or muscles.")
    return model


def _corrections(
    corrector: Corrector, weights: np.ndarray, frames: Iterator[Frame]
) -> Iterator[tuple[Frame, np.ndarray]]:
    """Each frame with its correction (V, 3).

    A frame's inertial lag is known one step later. The last frame has no successor, and keeps the lag before it.
    """
    oscillators = corrector.new_oscillators()
    steps = (
        (row, frame, corrector.step_inertia(oscillators, row, frame.to_world, frame.time))
        for row, frame in zip(weights, frames, strict=True)
    )
    for _, (row, frame, earlier_lag), following in with_neighbours(steps):
        lag = following[2] if following else earlier_lag
        yield frame, corrector.correction(row, lag)


JOB = Job("play a take through a corrector, muscles or drivers, and write the face as a cache", PlayOptions, run)
play = JOB.public_function("play", "rig", "take", "output", "settings")
