"""How far the running job has come, and how long it still needs."""

import time
from dataclasses import dataclass, field
from typing import Any

_took: dict[str, float] = {}  # by stage: the seconds of its last long run


@dataclass
class _Running:
    job: Any = None  # the one under a button


running = _Running()


@dataclass
class Progress:
    """The stage that a job is at. One that cannot be counted has no `total`, and is taken to last as it did before."""

    stage: str
    total: int = 0
    done: int = 0
    curve: list[float] = field(default_factory=list)  # of a training's loss
    started: float = field(default_factory=time.monotonic)

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started

    @property
    def fraction(self) -> float:
        if self.total:
            return self.done / self.total
        share = self.elapsed / _took[self.stage] if self.stage in _took else 0.0
        return share if share < 1 else 0.0

    @property
    def title(self) -> str:
        return f"{self.stage} {self.done}/{self.total}" if self.total else self.stage

    @property
    def clock(self) -> str:
        fraction = self.fraction
        minutes, seconds = divmod(round(self.elapsed * (1 / fraction - 1 if fraction else 1)), 60)
        return f"{minutes}:{seconds:02} {'left' if fraction else 'so far'}"

    def end(self) -> None:
        if self.elapsed > 1:  # anything quicker was reused
            _took[self.stage] = self.elapsed

    def __str__(self) -> str:
        return f"{self.title}{f', loss {self.curve[-1]:.3f}' if self.curve else ''}, {self.clock}"
