"""Driven keys and the refit, fitted on range of motion and judged on short, which is another person's take."""

import time
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.outside import DATA, RIGS, row, run_parts, table, tool
from fleshkeys import Face, load_rig, load_take
from fleshkeys.jobs.common.progress import no_progress
from fleshkeys.ml.driven_keys.dataset import Dataset
from fleshkeys.ml.driven_keys.face_contact import FaceContact
from fleshkeys.ml.driven_keys.fitting import fit_correctives, simulate_samples
from fleshkeys.ml.driven_keys.pose_space import PoseSpace
from fleshkeys.ml.driven_keys.refitting import refit_poses, refit_shapes
from fleshkeys.protocol.settings import PRESETS, changes_neutral

KEYS = 64
POSES = 600
SLIT_STRIDE = 8  # of short's frames
FIGURES = "Crossings left, %", "Widest slit, mm²", "Mean slit, mm²"
MM = 1000


class Subject:
    """A rig, with what the command would fit it to, and the judge's view of it."""

    def __init__(self, name, preset="natural"):
        path = DATA / f"rigs/{name}.npz"
        self.rig = load_rig(path)
        self.settings = replace(PRESETS[preset], inertia=0.0)
        self.face = Face(self.rig, self.settings)
        recorded, self.short = (
            load_take(DATA / f"takes/{take}.csv").weights_for(self.rig.shape_names)
            for take in ("range_of_motion", "short")
        )
        self.space = PoseSpace(self.rig.shape_deltas, self.rig.shape_names, recorded)
        self.contact = FaceContact(self.face, self.space.deltas)
        self._judged = tool("judge").Rig(path)
        self._crossed = [self._crossings(self.rig.pose(weights)) for weights in self.short]

    def simulate(self, weights):
        return Dataset.collect(simulate_samples(self.face, self.space, weights, no_progress), self.rig.vertices)

    def simulated_correction(self, weights):
        pose = self.rig.pose(weights)
        return self.face.correct(pose).vertices - pose

    def figures(self, correction):
        """The `FIGURES` of a function from weights (K,) to offsets (V, 3)."""
        left = sum(len(self._crossings(self.rig.pose(weights) + correction(weights))) for weights in self.short)
        return 100 * left / sum(map(len, self._crossed)), *self.slits(correction)

    def slits(self, correction):
        frames = list(zip(self.short, self._crossed, strict=True))[::SLIT_STRIDE]
        slits = [self.slit(weights, correction, crossed) for weights, crossed in frames if len(crossed)]
        return float(max(slits)), float(np.mean(slits))

    def slit(self, weights, correction, crossed=None):
        pose = self.rig.pose(weights)
        around = np.unique(self._crossings(pose) if crossed is None else crossed)
        return float(tool("closeup").view(self._judged, MM * pose, MM * (pose + correction(weights)), around)[0])

    def _crossings(self, pose):
        return self._judged.crossings(MM * pose)[0]


def driven(folder, rigs, preset="natural"):
    """The ablation has the same poses, regions and search for drivers, and only least squares."""
    table("Rig", "Fit", "Keys", "Processor seconds", "Unexplained", *FIGURES)
    for name in rigs:
        subject = Subject(name, preset)
        start = time.process_time()
        dataset = subject.simulate(subject.space.sample(POSES, subject.contact.seam_gaps()))
        simulating = time.process_time() - start
        for label, inequalities in ("Inequalities", True), ("Least squares", False):
            start = time.process_time()
            options = {"rest_key": changes_neutral(subject.settings), "inequalities": inequalities}
            fit = fit_correctives(dataset, subject.space, subject.contact, KEYS, no_progress, **options)
            seconds = round(simulating + time.process_time() - start)
            unexplained = float(fit.errors[-1] / fit.errors[0])
            row(name, label, len(fit.terms), seconds, unexplained, *subject.figures(fit.correction))
        row(name, "The simulation", "", "", "", "", *subject.slits(subject.simulated_correction))


def refit(folder, rigs):
    table("Rig", "Processor seconds", *FIGURES, "Slit in a full blink", "The simulation's")
    for name in rigs:
        subject = Subject(name)
        start = time.process_time()
        dataset = subject.simulate(refit_poses(subject.space, subject.contact, POSES))
        offsets = refit_shapes(dataset, subject.space, subject.contact, no_progress).offsets
        seconds = round(time.process_time() - start)
        correction = partial(np.tensordot, b=offsets, axes=1)
        blink = np.array([shape.startswith("eyeBlink") for shape in subject.rig.shape_names], np.float32)
        slits = (subject.slit(blink, each) for each in (correction, subject.simulated_correction))
        row(name, seconds, *subject.figures(correction), *slits)


if __name__ == "__main__":
    parts = {"driven": driven, "lifelike": partial(driven, preset="lifelike"), "refit": refit}
    run_parts("correctives", __doc__, parts, "--rig", RIGS)
