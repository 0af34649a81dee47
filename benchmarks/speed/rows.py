"""The table, and whether a row meets its targets."""

import operator
from dataclasses import dataclass, replace

from benchmarks.speed.runs import Run
from benchmarks.tables import row, table

RELATIONS = {"≥": operator.ge, ">": operator.gt, "≤": operator.le, "<": operator.lt}
# The heading and the limit of each figure of `jobs.quality`. Lengths are in millimetres.
FIGURES = {
    "crossings_left": ("Crossings left, %", 1.0),
    "crossing_frames": ("Frames crossing, %", 5.0),
    "gap": ("Gap", 0.8),
    "mean_move": ("Mean move", 0.6),
    "largest_move": ("Largest", 10.0),
    "creases": ("Creases", 5.0),
    "roughness": ("Roughness", 1.25),
    "seam_gap": ("Seam gap", 0.001),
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
    has_failed: bool = False


def side_by_side(cpu_rows, gpu_rows):
    """Yield each row of the CPU's, and then its twin of the GPU's. A row that both have, a peer's, comes once."""
    twins = {line.label: line for line in gpu_rows}
    for line in cpu_rows:
        twin = twins.pop(line.label, line)
        if twin == line or line.has_failed:
            yield line
            continue
        note = f"{line.seconds / twin.seconds:.3g} times the CPU's speed. {twin.note}".strip()
        yield replace(line, label=f"{line.label}: CPU")
        yield replace(twin, label=f"{line.label}: GPU", note=note)
    for twin in twins.values():
        yield replace(twin, label=f"{twin.label}: GPU")


def show(rows, measured, trial):
    """`measured` holds the figures of each run that made a cache."""
    met = "Met (a trial)" if trial else "Met"
    figures = (heading for heading, _ in FIGURES.values())
    table("What", "Seconds", "Iterations", "Peak MB", "Ratio", "Target", met, "Quality", *figures, "Note")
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
            *_quality(measured, line.run),
            line.note,
        )
        row(*("" if cell is None else cell for cell in cells))


def _quality(measured, run):
    if not (figures := measured.get(run)):
        return ["could not measure" if run in measured else "", *[""] * len(FIGURES)]
    over = [name for name, (_, limit) in FIGURES.items() if not figures[name] <= limit]
    shown = (f"{round(figures[name], 3):g}" + (" (over)" if name in over else "") for name in FIGURES)
    return ["FAILS" if over else "passes", *shown]
