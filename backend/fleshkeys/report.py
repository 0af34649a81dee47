"""The figures of a whole take, gathered frame by frame."""

import json
from dataclasses import asdict, dataclass, field

from fleshkeys.corrective.frames import Figures

VERSION = 1  # of the JSON


@dataclass
class Report:
    """What a simulation did to a take. Crossings are summed over the frames; volume errors are means."""

    frames: int = 0
    crossings_before: int = 0
    crossings_after: int = 0
    crossing_frames_before: int = 0
    crossing_frames_after: int = 0
    hard_crossings_before: int = 0
    hard_crossings_after: int = 0
    volume_error_before: float = 0.0
    volume_error_after: float = 0.0
    largest_correction_mm: float = 0.0
    largest_correction_frame: int = 0  # counted from 0, as the samples of a cache are
    seconds: float = 0.0
    warnings: list[str] = field(default_factory=list)

    def add(self, figures: Figures) -> None:
        if figures.largest_correction_mm > self.largest_correction_mm:
            self.largest_correction_mm = float(figures.largest_correction_mm)
            self.largest_correction_frame = self.frames
        self.frames += 1
        self.crossings_before += int(figures.crossings_before)
        self.crossings_after += int(figures.crossings_after)
        self.crossing_frames_before += bool(figures.crossings_before)
        self.crossing_frames_after += bool(figures.crossings_after)
        self.hard_crossings_before += int(figures.hard_crossings_before)
        self.hard_crossings_after += int(figures.hard_crossings_after)
        self.volume_error_before += (float(figures.volume_error_before) - self.volume_error_before) / self.frames
        self.volume_error_after += (float(figures.volume_error_after) - self.volume_error_after) / self.frames

    def to_json(self) -> str:
        return json.dumps({"version": VERSION, **asdict(self)}, indent=2)

    def __str__(self) -> str:
        rows = (
            ("Skin crossings", ",", self.crossings_before, self.crossings_after),
            ("Frames with skin crossings", ",", self.crossing_frames_before, self.crossing_frames_after),
            ("Crossings with teeth and gums", ",", self.hard_crossings_before, self.hard_crossings_after),
            ("Tissue volume change", ".2%", self.volume_error_before, self.volume_error_after),
        )
        title = f"{self.frames:,} frame{'s' * (self.frames != 1)} in {self.seconds:.1f} s"
        return "\n".join(
            [
                f"{title:<30}{'before':>12}{'after':>12}",
                *(f"{label:<30}{before:>12{style}}{after:>12{style}}" for label, style, before, after in rows),
                f"{'Largest correction':<42}{self.largest_correction_mm:>9.2f} mm"
                f" (frame {self.largest_correction_frame})",
            ]
        )
