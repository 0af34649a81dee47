"""The `fleshkeys` command: a thin front over the public functions, which it imports only when they are needed."""

import argparse
import logging
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace
from importlib.metadata import version
from typing import TYPE_CHECKING, NoReturn

from fleshkeys.portable.errors import FleshKeysError
from fleshkeys.portable.settings import CONTROLS, PRESETS, Settings

if TYPE_CHECKING:
    from fleshkeys.report import Report

_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. Figures go to standard output; progress, warnings and errors go to standard error."""
    options = _parse(arguments)
    try:
        with _console():
            report = options.run(options)
    except KeyboardInterrupt:
        print("fleshkeys: interrupted. The output was not written.", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        if os.environ.get("FLESHKEYS_DEBUG"):
            raise
        print(f"fleshkeys: error: {_explained(error)}", file=sys.stderr)
        return 1
    print(report.to_json() if options.json else report)
    return 0


def _explained(error: Exception) -> str:
    if isinstance(error, FleshKeysError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Use a lighter mesh or a larger --cell-size."
    return (
        f"FleshKeys failed ({type(error).__name__}: {error}). This is a bug: "
        "run again with FLESHKEYS_DEBUG=1 and report the traceback."
    )


@contextmanager
def _console() -> Iterator[None]:
    """Show warnings, keep libraries' chatter off standard output, and clean up after `kill` as after Ctrl-C."""
    log, handler = logging.getLogger("fleshkeys"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("fleshkeys: %(message)s"))
    log.addHandler(handler)
    on_terminate = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        signal.signal(signal.SIGTERM, on_terminate)
        log.removeHandler(handler)


def _simulate(options: argparse.Namespace) -> "Report":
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


def _demo(options: argparse.Namespace) -> "Report":
    from fleshkeys.demo import run_demo

    report = run_demo(options.output, device=options.device, progress=not options.quiet)
    print(f"The cache, the picture and the figures are in {options.output}", file=sys.stderr)
    return report


class _Parser(argparse.ArgumentParser):
    """Says what is wrong in one line, without a screen of usage."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"fleshkeys: error: {message}. See `{self.prog} --help`.\n")


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(prog="fleshkeys", description="Flesh and bone for face rigs.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"%(prog)s {version('fleshkeys')}")
    commands = parser.add_subparsers(metavar="COMMAND", dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.", allow_abbrev=False)
        sub.add_argument("--device", choices=("cpu", "cuda"), help="where the solver runs (default: cpu)")
        sub.add_argument("--json", action="store_true", help="print the figures as JSON")
        sub.add_argument("-q", "--quiet", action="store_true", help="show no progress bar")
        return sub

    simulate = command("simulate", "play a take on a rig, and write the simulated face as a cache")
    simulate.set_defaults(run=_simulate)
    _add_files(simulate)
    _add_controls(simulate)
    demo = command("demo", "simulate the built-in head speaking and blinking")
    demo.set_defaults(run=_demo)
    demo.add_argument("-o", "--output", metavar="DIR", default="out/demo", help="folder (default: %(default)s)")

    options, rest = parser.parse_known_args(arguments)
    if options.run is _simulate and options.take is None and rest and not rest[0].startswith("-"):
        options.take = rest.pop(0)  # before Python 3.12, argparse gives up on TAKE at the first flag
    if rest:
        commands.choices[options.command].error(f"unrecognized arguments: {' '.join(rest)}")
    return options


def _add_files(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("rig", metavar="RIG", help=".npz, .gltf, .glb, .vrm, .obj, a folder of OBJs, or `builtin`")
    parser.add_argument("take", metavar="TAKE", nargs="?", help=".csv or .json (default: the neutral, one frame)")
    parser.add_argument("-o", "--output", metavar="OUT", required=True, help=".pc2, .mdd or .glb")
    parser.add_argument("--fps", type=float, help="resample the take by its times (default: a frame for each row)")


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
