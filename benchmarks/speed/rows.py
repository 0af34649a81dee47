"""The table, and whether a row meets its targets."""

import operator
from dataclasses import dataclass

from benchmarks.outside import row, table
from benchmarks.speed.runs import Run

RELATIONS = {"≥": operator.ge, ">": operator.gt, "≤": operator.le, "<": operator.lt}
FIGURES = {
    "crossings_left_pct": "Crossings left, %",
    "crossing_frames_pct": "Frames crossing, %",
    "gap_mm": "Gap",
    "moved_mean_mm": "Mean move",
    "moved_max_mm": "Largest",
    "new_creases_per_frame": "Creases",
    "roughness": "Roughness",
    "seam_gap_mm": "Seam gap",
}


@dataclass(frozen=True)
class Target:
    value: float | None  # None if the peer that it needs is missing
    relation: str
    limit: float
    unit: str = ""

    def __str__(self):
        return f"{self.relation} {self.limit:g}{self.unit}"

    @property
    def verdict(self):
        if self.value is None:
            return "not measured"
        return "yes" if RELATIONS[self.relation](self.value, self.limit) else "NO"


@dataclass(frozen=True)
class Row:
    label: str
    seconds: float | str | None = None
    run: Run | None = None  # for its peak memory and its cache
    ratio: str = ""
    targets: tuple[Target, ...] = ()
    iterations: float | None = None
    megabytes: float | None = None  # where that is not the run's
    note: str = ""


def show(rows, judged, trial):
    """`judged` holds the judge's figures for each run that made a cache."""
    met = "Met (a trial)" if trial else "Met"
    table("What", "Seconds", "Iterations", "Peak MB", "Ratio", "Target", met, "Judge", *FIGURES.values(), "Note")
    for line in rows:
        megabytes = line.megabytes or (line.run and line.run.megabytes)
        cells = (
            line.label,
            line.seconds,
            line.iterations,
            megabytes and round(megabytes),
            line.ratio,
            ", ".join(map(str, line.targets)),
            ", ".join(target.verdict for target in line.targets),
            *_judgement(judged, line.run),
            line.note,
        )
        row(*("" if cell is None else cell for cell in cells))


def _judgement(judged, run):
    if not (figures := judged.get(run)):
        return ["could not judge" if run in judged else "", *[""] * len(FIGURES)]
    shown = (f"{round(figures[name], 3):g}" + (" (over)" if name in figures["short"] else "") for name in FIGURES)
    return ["FAILS" if figures["short"] else "passes", *shown]
