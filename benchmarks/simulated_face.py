"""Muscles learned from a simulated face, which no linear model fits. The learner sees its surface and nothing else.

python -m benchmarks.simulated_face [poses] [loads] [ablation] [--rig NAME]...

The settings of the method were chosen on facecap. The built-in head is held out.
"""

from dataclasses import replace

import numpy as np

from benchmarks.outside import DATA, row, run_parts, table
from fleshkeys import Face, Frame, Puppet, Rig, Settings, Take, load_rig
from fleshkeys.data.builtin import builtin_head
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.jobs.common.training import checkpoint_store
from fleshkeys.ml import model_files
from fleshkeys.ml.actuation.training import SIMULATION_STAGE, ActuationDatasetSpec, ActuationTrainer, Method
from fleshkeys.ml.pca import farthest_point_indices
from fleshkeys.parallel.face_setup import FaceSetup
from fleshkeys.sim.gestures.animation import poke
from fleshkeys.sim.gestures.target import GestureTarget

HIDDEN = Settings(stiffness=0.5, gravity=1.0, preserve_volume=1.0, sticky_lips=0.5, slack=0.15, cell_size=6.0)
CONTROLS = (  # Each drives some shapes, up to these weights.
    {"jawOpen": 0.6},
    {"mouthClose": 0.4},
    {"mouthPucker": 1},
    {"mouthRollUpper": 0.8},
    {"mouthRollLower": 0.8},
    {"mouthShrugLower": 1},
    {"mouthPressLeft": 1, "mouthPressRight": 1},
    {"mouthSmileLeft": 1, "mouthSmileRight": 1},
    {"mouthLeft": 0.7},
    {"eyeBlinkLeft": 1, "eyeBlinkRight": 1},
    {"eyeSquintLeft": 1, "eyeSquintRight": 1, "cheekSquintLeft": 0.6, "cheekSquintRight": 0.6},
    {"browInnerUp": 1},
)
VARIANTS = {
    "Default": Method(),
    "PCA for a latent": Method(learned_latent=False),
    "No linear part": Method(residual=False),
    "Contact in the training": Method(contact=True),
    "Warm start only": Method(simulated=False),
}
ACTIVE_FRACTION = 0.4  # of the controls, in a pose
SEEN, HELD_OUT = 600, 30  # poses
STEPS = 400
MARKERS = 35
MOVING_MM = 1.0
WIND_M_S = 30.0
POKE_MM = 5.0


class Subject:
    """The hidden face, its poses, and the bare mesh that the learner gets: the face at rest, with no shapes."""

    def __init__(self, folder, name):
        self.folder, self.name = folder, name
        rig = builtin_head() if name == "builtin" else load_rig(DATA / f"rigs/{name}.npz")
        self.face = Face(rig, HIDDEN)
        gains = np.array([Take(tuple(c), np.array([[*c.values()]])).weights_for(rig.shape_names)[0] for c in CONTROLS])
        random, shape = np.random.default_rng(0), (SEEN + HELD_OUT, len(CONTROLS))
        sculpts = rig.pose((random.random(shape) * (random.random(shape) < ACTIVE_FRACTION)) @ gains)
        if not (path := folder / f"{name}.npy").exists():
            np.save(path, [self.face.correct(pose).vertices for pose in sculpts])
        self.seen, self.held_out = np.split(np.load(path), [SEEN])
        self.sculpts = sculpts[SEEN:]
        self.mesh = Rig(self.face.correct(rig.vertices).vertices, rig.triangles)
        head = self.face._head
        self.reach = row_norms(self.seen - self.mesh.vertices).max(axis=0) / self.face.millimetre
        self.moving = np.flatnonzero(head.on_skin[head.welded_indices] & (self.reach > MOVING_MM))
        outer = self.moving[head.outer[head.welded_indices[self.moving]]]
        self.markers = outer[farthest_point_indices(rig.vertices[outer], MARKERS, self.reach[outer] ** 0.5)]

    def error(self, poses):
        """The mean distance in mm from the held-out poses, over the skin that moves."""
        return float(row_norms(np.array(poses) - self.held_out)[:, self.moving].mean() / self.face.millimetre)

    def pca(self, size, vertices):
        """The held-out poses by a PCA of the moving skin with its mean, fitted to some vertices by least squares."""
        mean = self.seen.mean(axis=0)
        centred = self.seen - mean
        axes = np.linalg.svd(centred[:, self.moving].reshape(SEEN, -1), full_matrices=False)[0][:, :size]
        motions = np.tensordot(axes.T, centred, 1)
        targets = (self.held_out - mean)[:, vertices].reshape(HELD_OUT, -1)
        codes = np.linalg.lstsq(motions[:, vertices].reshape(size, -1).T, targets.T, rcond=None)[0]
        return mean + np.tensordot(codes.T, motions, 1)

    def model(self, variant="Default"):
        """The path of the muscles, learned by one of the `VARIANTS`."""
        if not (path := self.folder / f"{self.name} {variant}.safetensors").exists():
            setup = FaceSetup(self.mesh, landmarks=self.face.landmarks)
            spec = ActuationDatasetSpec(np.zeros((0, 0)), self.seen, "siren", STEPS, False, len(CONTROLS))
            checkpoints = checkpoint_store(setup, [spec.message()], lambda *_: None, None)
            method = VARIANTS[variant]
            # The ablations of the last stage share one latent and one warm start.
            checkpoints.folder = self.folder / f"{self.name} {method.learned_latent} {method.residual}"
            model_files.save(path, ActuationTrainer(setup, spec, checkpoints).train(method))
            (checkpoints.folder / SIMULATION_STAGE).unlink(missing_ok=True)
        return path

    def codes(self, puppet, vertices):
        return [puppet.fit(pose[vertices], vertices) for pose in self.held_out]

    def errors(self, path):
        """Fitted to the whole skin; those codes on cells of 5 and 10 mm; and fitted to markers. All with contact."""
        puppet = Puppet(self.mesh, path)
        codes = self.codes(puppet, self.moving)
        puppets = puppet, *(Puppet(self.mesh, path, Settings(cell_size=size)) for size in (5.0, 10.0))
        whole = [self.error([each.pose(code) for code in codes]) for each in puppets]
        return *whole, self.error([puppet.pose(code) for code in self.codes(puppet, self.markers)])


def poses(folder, names):
    table("Rig", "Model", "7 mm cells", "5 mm", "10 mm", f"{MARKERS} markers")
    for name in names:
        subject = Subject(folder, name)
        row(name, "Still", subject.error(subject.mesh.vertices), "", "", "")
        for size in len(CONTROLS), 2 * len(CONTROLS):
            whole, marked = (subject.error(subject.pca(size, v)) for v in (subject.moving, subject.markers))
            row(name, f"PCA of {size}", whole, "", "", marked)
        row(name, f"Muscles of {len(CONTROLS)}", *subject.errors(subject.model()))


def ablation(folder, names):
    table("Rig", "Method", "7 mm cells", "5 mm", "10 mm", f"{MARKERS} markers")
    for name in names:
        subject = Subject(folder, name)
        for variant in VARIANTS:
            row(name, variant, *subject.errors(subject.model(variant)))
        model = model_files.load(subject.model())
        model.arrays["muscles/last"] = np.zeros_like(model.arrays["muscles/last"])
        model_files.save(folder / "no field", model)
        row(name, "No field", *subject.errors(folder / "no field"))


def loads(folder, names):
    """What a load adds to a pose: the puppet's error as a fraction of the hidden face's own answer. PCA's is 1."""
    table("Rig", "Load", "Largest answer, mm", "Default settings", "With the face's Stiffness")
    for name in names:
        subject = Subject(folder, name)
        face, path = subject.face, subject.model()
        finger = max(
            poke(GestureTarget.from_face(face), "cheek", POKE_MM).colliders(),
            key=lambda hand: -row_norms(hand.vertices - face.landmarks["mouth"]).mean(),
        )
        puppets = [Puppet(subject.mesh, path, Settings(stiffness=stiffness)) for stiffness in (1.0, HIDDEN.stiffness)]
        codes = [puppets[0].fit(pose) for pose in subject.held_out[:4]]

        def answers(flesh, poses, load, moving=subject.moving):
            frames = map(Frame, poses)
            return np.array([flesh.correct(replace(f, **load)).vertices - flesh.correct(f).vertices for f in frames])[
                :, moving
            ]

        for label, load in ("Wind", {"wind": WIND_M_S * face.axes[1]}), ("Poke", {"collider": finger}):
            true = answers(face, subject.sculpts[: len(codes)], load)
            found = (answers(p._simulator.flesh, [p.pose(c, contact=False) for c in codes], load) for p in puppets)
            errors = (float(np.linalg.norm(answer - true) / np.linalg.norm(true)) for answer in found)
            row(name, label, float(row_norms(true).max() / face.millimetre), *errors)


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (poses, loads, ablation)}
    run_parts("simulated_face", __doc__, PARTS, "--rig", ("facecap", "builtin"))
