"""Learn the muscles of a face or a soft body."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fleshkeys.data.pose_sampling import sample_poses
from fleshkeys.data.rig import Rig
from fleshkeys.jobs.common import training
from fleshkeys.jobs.common.inputs import is_mesh_sequence, read_mesh_sequence
from fleshkeys.jobs.common.job import Job
from fleshkeys.jobs.common.options import option
from fleshkeys.jobs.common.output import check_output
from fleshkeys.jobs.common.training import TrainingOptions, TrainingReport
from fleshkeys.parallel.face_setup import FaceSetup
from fleshkeys.protocol.settings import Settings
from fleshkeys.runtime.devices import CpuFallback, choose_device
from fleshkeys.runtime.progress import Progress

POSE_COUNT = 2000  # poses of the rig's shapes to learn from
FRAMES_PER_POSE = 4  # beside mesh sequences alone, the shapes get one pose for so many of their frames


@dataclass(frozen=True, kw_only=True)
class LearnOptions(TrainingOptions):
    takes: Sequence[Any] = option(
        (),
        flags=("--take",),
        metavar="TAKE",
        repeated=True,
        help="A take, or a mesh sequence (.pc2, .npz). Otherwise plausible combinations of the shapes are used",
        python="Or a Take, or an array (F, V, 3).",
    )
    decoder: str = option(
        "siren",
        label="Decoder",
        choices={
            "siren": ("Field", "Plays at any Cell Size"),
            "sparse": ("Sparse Layer", "Learns sooner, but suits only the Cell Size that it learns on"),
        },
        help="The network that gives each cell its actuation",
    )
    steps: int = option(
        2500,
        label="Steps",
        metavar="N",
        limits=training.STEP_LIMITS,
        help="Steps of the warm start. An eighth as many follow through the simulator",
    )
    latent_size: int = option(
        96,
        label="Latent Size",
        metavar="N",
        limits=(1, 96),
        help="Most numbers in the code of a pose. If the examples need more, an autoencoder is learned",
    )
    body: bool = option(False, label="Soft Body", help="It is no face, even if it looks like one")


def run(options: LearnOptions, progress: Progress) -> TrainingReport:
    """Learn what drives a rig's flesh, and write it to `output` for `play` and `Puppet`. A run cut short resumes."""
    check_output(options.output, "a model", (), (options.rig, *options.takes))
    setup = options.face_setup()
    report = TrainingReport()
    if options.scene:
        request = options.scene.request
        if not request.fields["shaped"]:  # its probes are then no shapes of the artist's
            setup = replace(setup, rig=Rig(setup.rig.vertices, setup.rig.triangles))
        weights = request.arrays.get("weights", np.zeros((0, len(setup.rig.shape_names))))
        sequences = [frame.arrays["pose"][None] for frame in options.scene.frames()]
    else:
        sequences = [read_mesh_sequence(take, setup.rig) for take in options.takes if is_mesh_sequence(take)]
        weights = _sample_shape_poses(options, setup, sum(map(len, sequences)), report)
    training.check_can_train(options.output)

    from fleshkeys.ml.actuation.training import ActuationDatasetSpec, ActuationTrainer  # this imports torch

    frames = np.concatenate([np.zeros((0, *setup.rig.vertices.shape), np.float32), *sequences])
    dataset = ActuationDatasetSpec(
        weights, frames, options.decoder, int(options.steps), options.body, int(options.latent_size)
    )
    checkpoints = training.checkpoint_store(setup, [dataset.message()], progress)

    def build_trainer(device: str) -> ActuationTrainer:
        checkpoints.device = device
        return ActuationTrainer(setup, dataset, checkpoints)

    model = CpuFallback(build_trainer, choose_device(setup.device)).run(ActuationTrainer.train)
    training.save_model(model, options.output, checkpoints, report)
    if not (options.body or report.figures["is_face"]):
        report.warn(
            "No face was found, so the rig was learned as a soft body. If it is a face, mark its mouth and eyes."
        )
    return report


def _sample_shape_poses(
    options: LearnOptions, setup: FaceSetup, frame_count: int, report: TrainingReport
) -> np.ndarray:
    """Weights (N, K) of the poses to learn, beside `frame_count` frames of mesh sequences."""
    rig = setup.rig
    takes = [take for take in options.takes if not is_mesh_sequence(take)]
    recorded = training.recorded_weights(replace(setup, settings=Settings(), paint={}), takes, report)
    if not rig.shape_deltas.any():
        return np.zeros((0, len(rig.shape_names)))
    count = POSE_COUNT
    if frame_count and recorded is None:
        count = min(POSE_COUNT, frame_count // FRAMES_PER_POSE + len(rig.shape_names))
    return sample_poses(rig.shape_deltas, rig.shape_names, recorded, count)


JOB = Job("learn the muscles of a face or a soft body, for a puppet that stays physical", LearnOptions, run)
learn = JOB.public_function("learn", "rig", "takes", "output", "settings")
