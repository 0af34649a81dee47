"""Simulate a take on a rig, into a cache."""

import os
import tempfile
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from itertools import tee

import numpy as np
from numpy.typing import ArrayLike

from fleshkeys.jobs.common.face_options import FaceOptions, TimingOptions
from fleshkeys.jobs.common.inputs import GivenCollider, GivenTake, collider_list
from fleshkeys.jobs.common.job import Job
from fleshkeys.jobs.common.options import FilePath, argument, option, output_option
from fleshkeys.jobs.common.output import CACHE_HELP, CACHE_SUFFIXES, RigOrigin, check_output, write_cache
from fleshkeys.jobs.common.progress import with_progress
from fleshkeys.jobs.common.shot import Shot, between_eyes
from fleshkeys.jobs.common.simulation_report import SimulationReport
from fleshkeys.jobs.common.tension_output import check_tension_output, tension_option, with_tension
from fleshkeys.protocol.atomic import check_writable
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.protocol.pc2 import write_pc2
from fleshkeys.runtime.progress import Progress


@dataclass(frozen=True, kw_only=True)
class SimulateOptions(TimingOptions, FaceOptions):
    take: GivenTake | None = argument(
        "TAKE", None, help="A .csv, .json or .txt take. Without one the face stays neutral", python="Or a Take."
    )
    output: FilePath = output_option("OUT", CACHE_HELP)
    collider: GivenCollider | Sequence[GivenCollider] | None = option(
        None,
        metavar="FILE",
        repeated=True,
        help="What touches the face: an .npz of frames, or a still mesh, in the rig's space",
        python="Or a Collider or ColliderTake, or a list of any of these.",
    )
    collider_output: FilePath | None = option(
        None,
        metavar="FILE",
        help="A .pc2 cache of the colliders' vertices, in their order, as Finger Pads flattens them",
    )
    tension: FilePath | None = tension_option()
    wind: ArrayLike | None = option(
        None,
        flags=("--wind-velocity",),
        metavar=("X", "Y", "Z"),
        words=3,
        help="A steady wind in m/s, in the rig's axes",
    )


def run(options: SimulateOptions, progress: Progress) -> SimulationReport:
    """Play a take on a rig, and stream the simulated frames to `output`.

    `settings`, `paint`, `landmarks`, `skull` and `device` are as for `Face`. All input is checked before the simulation
    starts. On any error an existing `output` is left as it was. Warnings go to the "fleshkeys" logger and the report.
    """
    colliders = collider_list(options.collider)
    check_output(options.output, "a cache", CACHE_SUFFIXES, (options.rig, options.take, *colliders))
    check_tension_output(options.tension, (options.rig, options.take))
    setup = options.face_setup()
    _check_collider_output(options, colliders)
    shot = Shot.read(setup, options.take, colliders, options.fps, options.head_motion, options.wind)
    report = SimulationReport()

    def simulated_frames() -> Generator[np.ndarray, None, None]:
        report.warn(*shot.warnings)
        progress("Preparing", 0, len(shot))
        face = setup.build_face()
        report.warn(*shot.collider_warnings(face.millimetre))
        frames = shot.frames(between_eyes(face.landmarks), face.axes, face.millimetre)
        if setup.settings.finger_pads and colliders and not options.collider_output:
            report.warn("The skin fits flattened finger pads, which are not written. Give a collider output.")
        with tempfile.TemporaryFile() as spool:
            frames, given = tee(frames)
            results = with_progress(face.play(frames), progress, "Simulating", len(shot))
            for corrected, frame in zip(results, given, strict=True):
                report.add(corrected.figures)
                if options.collider_output and frame.collider:
                    offsets = 0.0 if corrected.collider_offsets is None else corrected.collider_offsets
                    np.save(spool, np.asarray(frame.collider.vertices + offsets, np.float32))
                yield corrected.vertices
            if options.collider_output:  # as the last step of writing the face's cache, so that both fail together
                spool.seek(0)
                write_pc2(options.collider_output, (np.load(spool) for _ in range(len(shot))))

    origin = RigOrigin(options.rig, setup.landmarks)
    frames = with_tension(options.tension, setup.rig, simulated_frames(), len(shot))
    report.warn(*write_cache(options.output, setup.rig, frames, shot.times, origin))
    report.warn(report.too_deep_warning(), report.overflow_warning())
    return report


def _check_collider_output(options: SimulateOptions, colliders: Sequence[GivenCollider]) -> None:
    path = options.collider_output
    if path is None:
        return
    if not colliders:
        raise FleshKeysError("There is no collider to write. Give one, or leave the collider output out.")
    check_output(path, "the colliders' cache", (".pc2",), (options.rig, options.take, *colliders))
    if os.path.normcase(os.path.realpath(path)) == os.path.normcase(os.path.realpath(options.output)):
        raise FleshKeysError(f"The face and the colliders would both be written to {path}. Give two names.")
    check_writable(path)


JOB = Job("play a take on a rig, and write the simulated face as a cache", SimulateOptions, run)
simulate = JOB.public_function("simulate", "rig", "take", "output", "settings")
