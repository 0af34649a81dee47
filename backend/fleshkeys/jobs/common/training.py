"""What the jobs that train a model share."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any

import numpy as np

from fleshkeys.jobs.common.face_options import FaceOptions
from fleshkeys.jobs.common.inputs import GivenTake
from fleshkeys.jobs.common.options import FilePath, option, output_option
from fleshkeys.jobs.common.report import Report
from fleshkeys.jobs.common.scene import Scene
from fleshkeys.jobs.common.shot import Shot
from fleshkeys.ml import model_files
from fleshkeys.ml.checkpoints import CheckpointStore
from fleshkeys.parallel.face_setup import FaceSetup
from fleshkeys.protocol.atomic import check_writable
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.protocol.messages import Message
from fleshkeys.runtime.devices import choose_device
from fleshkeys.runtime.progress import Progress

MODEL_HELP = "A safetensors file"
STEP_LIMITS = (10, 1_000_000)

_SPARKLINE_LEVELS = "_.:-=+*#"  # characters that any console can print
_SPARKLINE_WIDTH = 41


@dataclass(frozen=True, kw_only=True)
class TrainingOptions(FaceOptions):
    output: FilePath = output_option("MODEL", MODEL_HELP)
    scene: Scene | None = None  # set when Blender runs the job, whose examples then come from the scene


def poses_option(default: int) -> Any:
    return option(default, label="Poses", metavar="N", limits=(20, 20_000), help="How many poses to simulate")


def materials_option() -> Any:
    help = "How many other materials to learn, so that the controls can change afterwards"
    return option(0, label="Materials", metavar="N", limits=(0, 100), help=help)


@dataclass
class TrainingReport(Report):
    figures: dict[str, float] = field(default_factory=dict)  # measured on the poses that were held back
    curves: dict[str, list[float]] = field(default_factory=dict)  # each stage's loss, from its start to its end

    def __str__(self) -> str:
        figures = self.figures
        lines = [f"Trained in {self.seconds:.0f} s"]
        for stage, curve in self.curves.items():
            if curve:
                lines.append(f"Loss, {stage:<10}{curve[0]:7.3f} {_sparkline(curve)} {curve[-1]:.3f}")
        if not figures["held_back"]:
            return "\n".join([*lines, "There was too little to hold any back, so the error is unknown."])
        lines.append(f"On {figures['held_back']:,} poses held back:")
        whole = "motion" if "motion_mm" in figures else "correction"
        lines.append(f"  mean error {figures['error_mm']:.3f} mm, of a {whole} of {figures[f'{whole}_mm']:.3f} mm")
        if "landmark_error_mm" in figures:
            lines.append(f"  {figures['landmark_error_mm']:.3f} mm more from landmarks that are noisy, hidden or flat")
        if "crossings_before" in figures:
            lines.append(f"  crossings {figures['crossings_before']:,} before, {figures['crossings_after']:,} after")
        return "\n".join(lines)


def check_can_train(output: FilePath) -> None:
    if not find_spec("torch"):
        raise FleshKeysError("Training needs PyTorch, which is not installed. Run: pip install torch")
    check_writable(output)


def recorded_weights(setup: FaceSetup, takes: Iterable[GivenTake], report: Report) -> np.ndarray | None:
    """The rows (F, K) of all the takes, or None if there are none."""
    shots = [Shot.read(setup.quasistatic(), take) for take in takes]
    for shot in shots:
        report.warn(*shot.warnings)
    return np.concatenate([shot.weights for shot in shots]) if shots else None


def checkpoint_store(
    setup: FaceSetup, inputs: list[Message], progress: Progress, cluster: str | None = None
) -> CheckpointStore:
    """The store of a training whose result depends on `setup` and `inputs` alone."""
    device = setup.device if cluster else choose_device(setup.device)  # a cluster's workers choose for themselves
    return CheckpointStore([setup.quasistatic().to_message(), *inputs], progress, cluster, device)


def save_model(model: Message, output: FilePath, checkpoints: CheckpointStore, report: TrainingReport) -> None:
    """Write the model, copy its figures to the report, and delete the checkpoints, which are no longer needed."""
    model_files.save(output, model)
    checkpoints.clear()
    report.figures = model.fields["figures"]
    report.curves = model.fields["curves"]


def _sparkline(curve: list[float]) -> str:
    """A loss curve in one line, on a logarithmic scale."""
    heights = np.log(np.maximum(curve[:: len(curve) // _SPARKLINE_WIDTH + 1], 1e-9))
    shares = (heights - heights.min()) / (np.ptp(heights) + 1e-9)
    levels = np.rint(shares * (len(_SPARKLINE_LEVELS) - 1)).astype(int)
    return "".join(_SPARKLINE_LEVELS[level] for level in levels)
