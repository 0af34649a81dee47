"""Give a head the shapes, or a performance, of another face."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fleshkeys.data.rig import Rig
from fleshkeys.data.shape_names import format_names, match_names
from fleshkeys.data.take import UNTIMED_FPS, Take
from fleshkeys.io import load_labels
from fleshkeys.io.gltf_labels import RigLabels
from fleshkeys.io.lip_edits import load_lip_edits
from fleshkeys.io.markers import load_markers
from fleshkeys.io.paint import load_paint
from fleshkeys.jobs.common.face_options import MaterialOptions
from fleshkeys.jobs.common.inputs import GivenRig, GivenTake, read_rig, read_take
from fleshkeys.jobs.common.job import Job
from fleshkeys.jobs.common.options import FilePath, argument, option, output_option
from fleshkeys.jobs.common.output import (
    CACHE_SUFFIXES,
    RigOrigin,
    check_output,
    check_rig_output,
    frame_times,
    write_cache,
    write_rig,
)
from fleshkeys.jobs.common.piece_choices import chosen_roles, describe_pieces, load_roles, validated_roles
from fleshkeys.jobs.common.progress import with_progress
from fleshkeys.jobs.common.report import Report, count_of
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.protocol.limits import check_rig_size
from fleshkeys.protocol.pc2 import read_pc2
from fleshkeys.protocol.piece_roles import CHOOSABLE_ROLES
from fleshkeys.protocol.settings import REST_SHAPE
from fleshkeys.retarget.artist_input import ArtistInput
from fleshkeys.retarget.builtin_source import SHAPE_SETS, retarget_source, with_shape_sets
from fleshkeys.retarget.key_checks import fault_warnings
from fleshkeys.retarget.mouth_builder.builder import build_mouth
from fleshkeys.retarget.mouth_builder.built_rig import BuiltRig
from fleshkeys.retarget.registered_pair import RegisteredPair, register_rigs, require_shapes
from fleshkeys.retarget.retargeter import Retargeter
from fleshkeys.retarget.target.hints import TargetHints
from fleshkeys.runtime.devices import CpuFallback, choose_device
from fleshkeys.runtime.progress import Progress

MAX_LISTED_COLUMNS = 100


def _load_patch_weights(arguments: list[str]) -> dict[str, np.ndarray]:
    weights = {}
    for each in arguments:
        name, _, path = each.partition("=")
        if not name or not path:
            raise FleshKeysError(f"{each!r} is not EXAMPLE=FILE. Give --patch-weights as in grin=cheeks.txt.")
        weights[name] = load_paint(path)
    return weights


@dataclass(frozen=True, kw_only=True)
class RetargetOptions(MaterialOptions):
    source: GivenRig = argument("SOURCE", help="A rig with shapes, or `builtin` for the 52 ARKit shapes")
    target: GivenRig = argument("TARGET", help="A head of any topology: .npz, .gltf, .glb, .vrm, .obj or .ply")
    output: FilePath = output_option("OUT", "An .npz, .glb or .vrm rig. For a performance, a .pc2, .mdd or .glb cache")
    performance: GivenTake | None = option(
        None, metavar="FILE", help="A take (.csv, .json, .txt) or a cache (.pc2) of the source, to play on the target"
    )
    examples: GivenRig | None = option(
        None,
        metavar="RIG",
        help="The target with sculpts as its shapes. One that is named after a shape of the source stands for it",
    )
    patch_weights: Mapping[str, ArrayLike] | None = option(
        None,
        metavar="EXAMPLE=FILE",
        repeated=True,
        load=_load_patch_weights,
        help="A weight for each vertex of the target: how far that example counts there",
        python="A mapping from the example's name to (V,) weights.",
    )
    role: Mapping[str, str] | None = option(
        None,
        metavar="PIECE=ROLE",
        repeated=True,
        load=load_roles,
        help="What to take a piece for. PIECE is a name or a number from the report of --json, and ROLE is one of "
        + ", ".join(role.name.lower() for role in CHOOSABLE_ROLES),
        python="A mapping from piece to role.",
    )
    lip_contour: ArrayLike | None = option(
        None,
        metavar="FILE",
        load=load_paint,
        help="A weight for each vertex of the target: those that keep the form of the source's lips",
        python="An array (V,).",
    )
    lip_edits: Mapping[str, Mapping[int, ArrayLike]] | None = option(
        None,
        metavar="FILE",
        load=load_lip_edits,
        help="Control points that move the lips of some shapes, as SHAPE VERTEX x y z on each line: the offset to add",
        python="A mapping from the shape's name to one from the target's vertex to its offset (3,).",
    )
    markers: ArrayLike | None = option(
        None,
        metavar="FILE",
        load=load_markers,
        help="Points on the source and their places on the target, as x y z x y z on each line",
        python="An array (M, 2, 3).",
    )
    build_mouth: bool = option(
        False,
        label="Build Mouth",
        help="On a copy, cut fused lips and lids open, and add what is missing of mouth, teeth, tongue and eyes",
    )
    visemes: bool = option(False, label="Visemes", help="Add the 15 visemes for lip sync, blended from ARKit shapes")
    vrm_presets: bool = option(
        False, label="VRM Presets", help="Add VRM's 17 preset expressions, blended from ARKit shapes"
    )
    fast: bool = option(False, label="Fast", help="Plain deformation transfer, with no anatomy or contact")
    overwrite: bool = option(False, label="Overwrite", help="Replace the target's shapes that have the source's names")
    force: bool = option(False, label="Accept a Poor Fit", help="Go on even if the source fits the target poorly")


@dataclass
class RetargetReport(Report):
    shapes: list[str] = field(default_factory=list)  # those that were made
    kept: list[str] = field(default_factory=list)  # the target's own, where the source has the same name
    company: dict[str, str] = field(default_factory=dict)  # shape -> the shape that it was solved together with
    followed: list[str] = field(default_factory=list)  # the target's own blink and open mouth
    faults: dict[str, list[str]] = field(default_factory=dict)  # shape -> what is still wrong with it
    pieces: list[dict[str, Any]] = field(default_factory=list)  # what each was taken for
    frames: int = 0
    fit_mean_mm: float = 0.0
    built: str = ""  # what Build Mouth did

    def __str__(self) -> str:
        made = count_of(self.frames, "frame") if self.frames else count_of(len(self.shapes), "shape")
        lines = [
            f"{made} in {self.seconds:.1f} s",
            f"The fitted source lies {self.fit_mean_mm:.2f} mm from the target on average",
        ]
        lines += [f"{shape} was solved together with {other}" for shape, other in self.company.items()]
        if REST_SHAPE in self.shapes:
            lines.append(f"The neutral is as it was. Set the shape {REST_SHAPE} to 1 for its new weight and sag")
        if self.followed:
            lines.append(f"Followed your own {format_names(self.followed)}")
        return "\n".join(filter(None, [self.built, *lines]))


def run(options: RetargetOptions, progress: Progress) -> RetargetReport:
    """Write the target with the source's shapes, or playing its `performance`.

    On any error an existing `output` is left as it was. Warnings go to the "fleshkeys" logger and into the report.
    """
    inputs = (options.source, options.target, options.performance, options.examples)
    origin = RigOrigin(options.target)
    if options.performance is None:
        check_rig_output(options.output, origin, inputs)
    elif options.lip_edits:
        raise FleshKeysError(
            "Lip edits are for shapes. Retarget the shapes with them, and play the take on the result."
        )
    else:
        check_output(options.output, "a performance", CACHE_SUFFIXES, inputs)
    source = retarget_source() if options.source == "builtin" else read_rig(options.source)
    target = read_rig(options.target)
    require_shapes(source)
    source = with_shape_sets(source, [name for name in SHAPE_SETS if getattr(options, name)])
    labels = RigLabels() if isinstance(options.target, Rig) else load_labels(options.target)
    report = RetargetReport()
    if options.build_mouth:
        progress("Building the mouth", 0, 1)
        built = build_mouth(source, target, options.markers)
        labels, options = _carried_over(built, labels, options)
        target = built.rig
        origin = replace(origin, remeshing=built.remeshing())
        report.built = built.summary
        report.warn(*built.warnings)
    if options.performance is None:
        rig = _retarget_shapes(source, target, labels, options, report, progress)
        report.warn(*write_rig(options.output, rig, origin))
    else:
        poses, times, warnings = _read_performance(source, options.performance)
        retargeter = _prepare(source, target, labels, options, report, progress)
        report.warn(*warnings)
        results = retargeter.stream(Retargeter.retarget_poses, poses)
        frames = (target.vertices + offsets for offsets in with_progress(results, progress, "Retargeting", len(times)))
        report.warn(*write_cache(options.output, target, frames, times, origin))
        report.frames = len(times)
    return report


def mean_fit_distance_mm(pair: RegisteredPair) -> float:
    """How far the registered source lies from the target's outer skin."""
    distances = pair.registration.distance[pair.registration.matched & pair.target.outer]
    return float(np.sum(distances) / max(len(distances), 1))


def _carried_over(built: BuiltRig, labels: RigLabels, options: RetargetOptions) -> tuple[RigLabels, RetargetOptions]:
    """Return the labels and options with all that is for each vertex carried over to the built target."""
    if options.examples is not None:
        options = replace(options, examples=built.carried_examples(read_rig(options.examples)))
    if options.lip_contour is not None:
        options = replace(options, lip_contour=built.carried(options.lip_contour, "The lip contour's weights"))
    if options.patch_weights is not None:
        weights = {name: built.carried(each, "The patch weights") for name, each in options.patch_weights.items()}
        options = replace(options, patch_weights=weights)
    if options.paint:
        paint = {name: built.carried(each, "The paint weights") for name, each in options.paint.items()}
        options = replace(options, paint=paint)
    if labels.name_indices is not None:
        indices = labels.name_indices[built.vertex_origins]
        indices[built.old_vertex_count :] = len(labels.names)
        labels = replace(labels, names=(*labels.names, ""), name_indices=indices)
    return labels, options


def _prepare(
    source: Rig, target: Rig, labels: RigLabels, options: RetargetOptions, report: RetargetReport, progress: Progress
) -> CpuFallback[Retargeter]:
    """Check the artist's input, and register the source to the target."""
    device = choose_device(options.device)
    examples = None if options.examples is None else read_rig(options.examples)
    artist_input = ArtistInput.validated(
        source.shape_names, target, examples, options.patch_weights, options.lip_contour, options.overwrite
    )
    artist_input = artist_input.with_material(target, options.settings, options.paint or {})
    artist_input = artist_input.with_lip_edits(source.shape_names, target, options.lip_edits or {})
    progress("Registering", 0, 1)
    pair = _register(source, target, labels, options, report)
    if not options.force:
        pair.require_good_fit(pair.faults)
    retargeter = CpuFallback(lambda device: Retargeter(pair, artist_input, options.fast, device), device)
    report.fit_mean_mm = mean_fit_distance_mm(pair)
    report.followed = retargeter.instance.own_shapes.names
    report.warn(*pair.faults, *retargeter.instance.warnings)
    return retargeter


def _register(
    source: Rig, target: Rig, labels: RigLabels, options: RetargetOptions, report: RetargetReport
) -> RegisteredPair:
    """Register with the file's hints. Roles are chosen for the pieces that this finds, so they take a second run."""
    roles = validated_roles(options.role)
    hints = TargetHints(labels.eye_bones, labels.names, labels.name_indices)
    pair = register_rigs(source, target, options.markers, hints)
    if roles:
        hints = replace(hints, chosen_roles=chosen_roles(pair, hints, roles))
    report.pieces = describe_pieces(pair, hints, target)
    return register_rigs(source, target, options.markers, hints) if roles else pair


def _retarget_shapes(
    source: Rig, target: Rig, labels: RigLabels, options: RetargetOptions, report: RetargetReport, progress: Progress
) -> Rig:
    names = source.shape_names
    check_rig_size(len(target.vertices), len(target.triangles), len({*names, *target.shape_names}))
    report.kept = [] if options.overwrite else [name for name in names if name in target.shape_names]
    report.shapes = [name for name in names if name not in report.kept]
    if not report.shapes:
        raise FleshKeysError("The target already has every shape of the source. Turn overwrite on to replace them.")
    if edited := [name for name in report.kept if name in (options.lip_edits or {})]:
        raise FleshKeysError(f"The target keeps its own {format_names(edited)}. Turn overwrite on to edit those lips.")
    retargeter = _prepare(source, target, labels, options, report, progress)
    if report.kept:
        report.warn(f"The target keeps its own {format_names(report.kept)}. Turn overwrite on to replace them.")
    chosen = [names.index(name) for name in report.shapes]
    dependencies = retargeter.instance.dependencies
    report.company = {names[shape]: names[other.shape] for shape, other in dependencies.items() if shape in chosen}
    results = with_progress(retargeter.stream(Retargeter.retarget_shapes, chosen), progress, "Retargeting", len(chosen))
    shapes = dict(zip(target.shape_names, target.shape_deltas, strict=True))
    shapes.update(zip(report.shapes, results, strict=True))
    rest_delta = retargeter.instance.rest_delta()
    if rest_delta is not None and (options.overwrite or REST_SHAPE not in shapes):
        shapes[REST_SHAPE] = rest_delta
        report.shapes.append(REST_SHAPE)
    elif rest_delta is not None:
        report.warn(f"The target keeps its own {REST_SHAPE}. Turn overwrite on to replace it.")
    report.faults = {
        names[shape]: faults for shape, faults in sorted(retargeter.instance.faults.items()) if shape in chosen
    }
    report.warn(*fault_warnings(report.faults))
    return Rig(target.vertices, target.triangles, tuple(shapes), np.array(list(shapes.values())))


def _read_performance(source: Rig, performance: GivenTake) -> tuple[Iterable[np.ndarray], np.ndarray, list[str]]:
    """The source's poses (V, 3), their times (F,) in seconds, and warnings."""
    if not isinstance(performance, Take) and Path(performance).suffix.lower() == ".pc2":
        frames = read_pc2(performance)
        if frames.shape[1] != len(source.vertices):
            raise FleshKeysError(
                f"{performance} has {frames.shape[1]:,} points and the source {len(source.vertices):,} vertices. "
                "Give a cache of the source."
            )
        return frames, np.arange(len(frames)) / UNTIMED_FPS, []
    take = read_take(performance)
    warnings = list(take.warnings)
    unused = match_names(take.names, source.shape_names).unused_channels
    if unused:
        warnings.append(f"The source has no shape for these columns: {format_names(unused, MAX_LISTED_COLUMNS)}.")
    return map(source.pose, take.weights_for(source.shape_names)), frame_times(take), warnings


JOB = Job("give a head the shapes, or a performance, of another face", RetargetOptions, run)
retarget_face = JOB.public_function("retarget_face", "source", "target", "output")
