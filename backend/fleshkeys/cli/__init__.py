"""The `fleshkeys` command. Its subcommands are the jobs of the registry, each imported only when it is run."""

import argparse
import gc
import io
import logging
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import Any, NoReturn

from fleshkeys.jobs import commands
from fleshkeys.jobs.common.progress import console_progress
from fleshkeys.jobs.common.report import Report
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.runtime.threads import stop_blas_spinning

_INTERRUPTED = 130  # the exit status of a process that Ctrl-C ended


def start() -> NoReturn:
    """The program. Its imports make a million objects that live to the end, and the collector need not visit them."""
    stop_blas_spinning()
    gc.set_threshold(100_000)
    status = main()
    gc.freeze()
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. Figures go to standard output; progress, warnings and errors go to standard error."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # as stderr: on Windows a pipe's encoding lacks most letters
    try:
        parsed = _parse(sys.argv[1:] if arguments is None else arguments)
        with _console():
            report = _run(parsed)
    except KeyboardInterrupt:
        print("fleshkeys: interrupted. The output was not written.", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        if os.environ.get("FLESHKEYS_DEBUG"):
            raise
        print(f"fleshkeys: error: {_explain(error)}", file=sys.stderr)
        return 1
    print(report.to_json() if parsed["json"] else report)
    return 0


def _run(parsed: dict[str, Any]) -> Report:
    job, options = parsed["command"].job_and_options(parsed)
    with console_progress(not parsed["quiet"]) as progress:
        report: Report = job(options, progress)
    return report


def _explain(error: Exception) -> str:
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
    log = logging.getLogger("fleshkeys")
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("fleshkeys: %(message)s"))
    log.addHandler(handler)
    on_terminate = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        signal.signal(signal.SIGTERM, on_terminate)
        log.removeHandler(handler)


class _Parser(argparse.ArgumentParser):
    """Says what is wrong in one line, without a screen of usage."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"fleshkeys: error: {message}. See `{self.prog} --help`.\n")


class _ShowVersion(argparse.Action):
    """Looks the version up only if it is asked for, since that searches all installed packages."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> NoReturn:
        from importlib.metadata import version

        print(f"{parser.prog} {version('fleshkeys')}")
        parser.exit()


def parser(names: Sequence[str] | None = None) -> argparse.ArgumentParser:
    """The parser of the named commands, or of all."""
    from fleshkeys.cli.command import Command  # this imports scipy

    whole = _Parser(prog="fleshkeys", description="Flesh and bone for face rigs.", allow_abbrev=False)
    whole.add_argument(
        "--version",
        action=_ShowVersion,
        nargs=0,
        default=argparse.SUPPRESS,
        help="show program's version number and exit",
    )
    subparsers = whole.add_subparsers(metavar="COMMAND", required=True)
    for name in commands() if names is None else names:
        command = Command(name)
        description = f"{command.summary[0].upper()}{command.summary[1:]}."
        subparser = subparsers.add_parser(name, help=command.summary, description=description, allow_abbrev=False)
        command.add_arguments(subparser)
        subparser.set_defaults(command=command, refuse=subparser.error)
    return whole


def _parse(arguments: Sequence[str]) -> dict[str, Any]:
    named = [name for name in arguments[:1] if name in commands()]
    namespace, rest = parser(named or None).parse_known_args(arguments)
    parsed = vars(namespace)
    # Before Python 3.12, argparse gives up on an optional argument at the first flag.
    for option in parsed["command"].jobs[0].options.declared():
        is_skipped = not option.flags and not option.shown.repeated and option.shown.metavar not in parsed
        if is_skipped and rest and not rest[0].startswith("-"):
            parsed[option.shown.metavar] = rest.pop(0)
    if rest:
        parsed["refuse"](f"unrecognized arguments: {' '.join(rest)}")
    return parsed
