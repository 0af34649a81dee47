"""Fit driven corrective shapes to the simulation, or refit the rig's own shapes, and write the rig with them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from fleshkeys.data.rig import Rig
from fleshkeys.jobs.common.face_options import FaceOptions
from fleshkeys.jobs.common.inputs import GivenTake, read_take
from fleshkeys.jobs.common.job import Job
from fleshkeys.jobs.common.morph_targets import MorphTargets
from fleshkeys.jobs.common.options import FilePath, option, output_option
from fleshkeys.jobs.common.output import RigOrigin, check_rig_output, write_rig
from fleshkeys.jobs.common.report import Report
from fleshkeys.ml.driven_keys.dataset import Dataset
from fleshkeys.ml.driven_keys.pose_space import PoseSpace
from fleshkeys.parallel.face_setup import FaceSetup
from fleshkeys.protocol.atomic import atomic_write, check_not_in_use
from fleshkeys.protocol.driver_table import Driver
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.protocol.key_fit import check_refit_settings, crossings_sentence, driven_key_warnings, refit_warnings
from fleshkeys.protocol.key_names import DRIVEN_KEY_PREFIX, driven_key_name
from fleshkeys.protocol.settings import changes_neutral
from fleshkeys.runtime.progress import Progress


@dataclass(frozen=True, kw_only=True)
class CorrectivesOptions(FaceOptions):
    output: FilePath = output_option(
        "OUT", "An .npz, .glb or .vrm rig. The drivers go into a .glb or .vrm, and to OUT.drivers.json"
    )
    take: GivenTake | None = option(None, help="A take whose poses to fit. Otherwise plausible combinations are used")
    keys: int = option(64, label="Keys", metavar="N", limits=(1, 256), help="Most shape keys to add")
    poses: int = option(600, label="Poses", metavar="N", limits=(16, 10_000), help="How many poses to simulate")
    refit: bool = option(False, help="Add no shapes and no drivers, but refit the rig's own shapes to cross less")


@dataclass
class CorrectivesReport(Report):
    drivers: list[dict[str, Any]] = field(default_factory=list)  # each shape's name, expression and variables
    errors_mm: list[float] = field(default_factory=list)  # RMS on poses held out, with 0, 1, 2... of the shapes
    crossings_before: int = 0  # in the poses held out
    crossings_after: int = 0

    def __str__(self) -> str:
        crossings = crossings_sentence(self.crossings_before, self.crossings_after)
        if not self.errors_mm:
            return crossings
        total = len(self.drivers)
        counts = sorted({0, total, *(2**power for power in range(total.bit_length()))})
        errors = (f"{keys:>4}  {self.errors_mm[keys]:.3f}" for keys in counts)
        return "\n".join(["Keys  RMS error, mm", *errors, crossings])


def run(options: CorrectivesOptions, progress: Progress) -> CorrectivesReport:
    origin = RigOrigin(options.rig, options.landmarks or {})
    check_rig_output(options.output, origin, [options.rig])
    setup = options.face_setup()
    rig = _without_driven_keys(setup.rig)
    recorded = read_take(options.take).weights_for(rig.shape_names) if options.take else None
    setup = replace(setup, rig=rig, settings=replace(setup.settings, inertia=0.0))  # shapes know nothing of the past
    if options.refit:
        return _refit(options, setup, PoseSpace(rig.shape_deltas, rig.shape_names, recorded), origin, progress)
    targets = MorphTargets.of(rig, origin)
    inputs = _without_driven_keys(targets.rig)
    if recorded is not None:
        recorded = recorded @ targets.matrix(rig.shape_names, inputs.shape_names)
    space = PoseSpace(inputs.shape_deltas, inputs.shape_names, recorded)
    return _add_driven_keys(options, setup, space, origin, progress)


def _add_driven_keys(
    options: CorrectivesOptions, setup: FaceSetup, space: PoseSpace, origin: RigOrigin, progress: Progress
) -> CorrectivesReport:
    from fleshkeys.io.drivers import expressions_path, write_expressions

    check_not_in_use(expressions_path(options.output))

    from fleshkeys.ml.driven_keys.face_contact import FaceContact  # this starts Warp
    from fleshkeys.ml.driven_keys.fitting import fit_correctives, simulate_samples

    rig = setup.rig
    with atomic_write(expressions_path(options.output)) as file:
        progress("Preparing", 0, options.poses)
        face = setup.build_face()
        contact = FaceContact(face, space.deltas)
        weights = space.sample(options.poses, contact.seam_gaps())
        dataset = Dataset.collect(simulate_samples(face, space, weights, progress), rig.vertices)
        fit = fit_correctives(dataset, space, contact, options.keys, progress, rest_key=changes_neutral(setup.settings))

        names = [driven_key_name(number) for number in range(1, len(fit.terms) + 1)]
        report = CorrectivesReport([], (fit.errors / face.millimetre).tolist(), *fit.crossings)
        report.warn(*driven_key_warnings(report.errors_mm, *fit.crossings))
        for name, term in zip(names, fit.terms, strict=True):
            variables = {letter: space.names[shape] for letter, shape in term.variables().items()}
            report.drivers.append({"shape": name, "expression": term.expression(), "variables": variables})
        write_expressions(file, report.drivers, report.errors_mm)
        deltas = np.concatenate([rig.shape_deltas, fit.offsets])
        corrected = Rig(rig.vertices, rig.triangles, (*rig.shape_names, *names), deltas)
        drivers = [Driver.from_expression(**each) for each in report.drivers]
        report.warn(*_write(options.output, corrected, origin, drivers))
    return report


def _refit(
    options: CorrectivesOptions, setup: FaceSetup, space: PoseSpace, origin: RigOrigin, progress: Progress
) -> CorrectivesReport:
    check_refit_settings(setup.settings)

    from fleshkeys.ml.driven_keys.face_contact import FaceContact  # this starts Warp
    from fleshkeys.ml.driven_keys.fitting import simulate_samples
    from fleshkeys.ml.driven_keys.refitting import refit_poses, refit_shapes

    rig = setup.rig
    progress("Preparing", 0, options.poses)
    face = setup.build_face()
    contact = FaceContact(face, space.deltas)
    weights = refit_poses(space, contact, options.poses)
    dataset = Dataset.collect(simulate_samples(face, space, weights, progress), rig.vertices)
    refit = refit_shapes(dataset, space, contact, progress)

    report = CorrectivesReport([], [], *refit.crossings)
    report.warn(*refit_warnings(*refit.crossings))
    report.warn(*_write(options.output, replace(rig, shape_deltas=rig.shape_deltas + refit.offsets), origin, None))
    return report


def _write(path: FilePath, rig: Rig, origin: RigOrigin, drivers: Sequence[Driver] | None) -> list[str]:
    """Write the rig, and return warnings. In a glTF, the drivers replace any that it had."""
    from fleshkeys.io.drivers import store_table

    if Path(path).suffix.lower() == ".npz":
        return write_rig(path, rig, origin)
    character = origin.character(rig)
    store_table(character.file, drivers)
    character.write_shapes(path, rig)
    return character.warnings


def _without_driven_keys(rig: Rig) -> Rig:
    """The rig with the artist's shapes alone, so that a second run replaces the keys of the first."""
    kept = [index for index, name in enumerate(rig.shape_names) if not name.startswith(DRIVEN_KEY_PREFIX)]
    if not kept:
        raise FleshKeysError("The rig has no shapes to drive correctives. Give a rig with shapes.")
    return rig.with_shapes(kept)


JOB = Job("fit driven corrective shapes to the simulation, and write the rig with them", CorrectivesOptions, run)
