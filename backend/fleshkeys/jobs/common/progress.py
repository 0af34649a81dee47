"""A job's progress as a bar on standard error."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, TypeVar

from fleshkeys.runtime.progress import Progress

if TYPE_CHECKING:
    from tqdm import tqdm

TERMINAL_INTERVAL_SECONDS = 0.1
LOG_INTERVAL_SECONDS = 5.0  # a farm's log needs few updates

Item = TypeVar("Item")


class ConsoleBar:
    """Appears with the first progress, so that bad input gets its message and no bar."""

    def __init__(self) -> None:
        self._bar: tqdm | None = None
        self._stage = ""

    def __call__(self, stage: str, done: int, total: int, curve: Sequence[float] = (), /) -> None:
        if self._bar is None:
            from tqdm import tqdm  # which a quiet command need not wait for

            interval = TERMINAL_INTERVAL_SECONDS if sys.stderr.isatty() else LOG_INTERVAL_SECONDS
            self._bar = tqdm(desc=stage, total=total, unit="", leave=False, mininterval=interval)
        elif stage != self._stage:
            self._bar.set_description(stage, refresh=False)
            self._bar.reset(total)
        self._stage = stage
        self._bar.set_postfix_str(f"loss {curve[-1]:.3f}" if curve else "", refresh=False)
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def no_progress(stage: str, done: int, total: int, curve: Sequence[float] = (), /) -> None:
    """The `Progress` of a job that nobody watches."""


@contextmanager
def console_progress(is_shown: bool) -> Iterator[Progress]:
    with closing(ConsoleBar()) as bar:
        yield bar if is_shown else no_progress


def with_progress(items: Iterable[Item], progress: Progress, stage: str, total: int) -> Iterator[Item]:
    progress(stage, 0, total)
    for done, item in enumerate(items, 1):
        progress(stage, done, total)
        yield item
