"""`fleshkeys simulate`."""

import argparse
from dataclasses import replace
from typing import TYPE_CHECKING

from fleshkeys.portable.settings import CONTROLS, PRESETS, Settings

if TYPE_CHECKING:
    from fleshkeys.report import Report

SUMMARY = "play a take on a rig, and write the simulated face as a cache"


def run(options: argparse.Namespace) -> "Report":
    given = {name: value for name in CONTROLS if (value := getattr(options, name)) is not None}
    settings = replace(PRESETS[options.preset], **given)

    from fleshkeys.formats.paint import load_paint
    from fleshkeys.simulation import simulate

    return simulate(
        options.rig,
        options.take,
        options.output,
        settings,
        fps=options.fps,
        paint={name: load_paint(path) for name, path in options.paint},
        wind=options.wind_velocity,
        head_motion=options.head_motion,
        device=options.device,
        progress=not options.quiet,
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("rig", metavar="RIG", help=".npz, .gltf, .glb, .vrm, .obj, a folder of OBJs, or `builtin`")
    parser.add_argument("take", metavar="TAKE", nargs="?", help=".csv or .json (default: the neutral, one frame)")
    parser.add_argument("-o", "--output", metavar="OUT", required=True, help=".pc2, .mdd or .glb")
    parser.add_argument("--fps", type=float, help="resample the take by its times (default: a frame for each row)")
    _add_controls(parser)


def _add_controls(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("controls", "A flag overrides the preset. The defaults are those of `natural`.")
    group.add_argument("--preset", choices=PRESETS, default="natural", help="a starting point for the controls")
    for name, control in CONTROLS.items():
        default = getattr(Settings(), name)
        triple = isinstance(default, tuple)
        shown = " ".join(f"{value:g}" for value in (default if triple else [default]))
        group.add_argument(
            f"--{name.replace('_', '-')}",
            type=float,
            nargs=3 if triple else None,
            metavar=("WIDTH", "LENGTH", "HEIGHT") if triple else "N",
            help=f"{control.tooltip} ({control.low:g} to {control.high:g}; default {shown})".replace("%", "%%"),
        )
    paintable = ", ".join(name.replace("_", "-") for name, control in CONTROLS.items() if control.paintable)
    group.add_argument(
        "--paint",
        type=_paint,
        action="append",
        default=[],
        metavar="CONTROL=FILE",
        help=f"a weight for each vertex (.npy, or text with one on each line) for any of: {paintable}",
    )
    group.add_argument("--wind-velocity", type=float, nargs=3, metavar=("X", "Y", "Z"), help="m/s, in the rig's axes")
    group.add_argument("--head-motion", action="store_true", help="let the flesh feel the take's head rotation")


def _paint(argument: str) -> tuple[str, str]:
    name, _, path = argument.partition("=")
    if not name or not path:
        raise argparse.ArgumentTypeError(f"{argument!r} is not CONTROL=FILE, such as paralysis=left_side.txt")
    return name.replace("-", "_"), path
