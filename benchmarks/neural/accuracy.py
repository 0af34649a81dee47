"""Correctors against the simulation, on a person and on faces that they were not trained on."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np

from benchmarks.neural.training import TRAINING_TAKE, corrector
from benchmarks.outside import DATA, row, table, tool
from fleshkeys import FleshKeysError, Rig, Settings, load_rig, load_take, play, simulate, train
from fleshkeys.data.pose_sampling import sample_poses
from fleshkeys.data.welding import weld_rig
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.inference.corrector import Corrector
from fleshkeys.jobs.common.corrector import bind_to_rig, load_corrector
from fleshkeys.ml.corrector import parameters
from fleshkeys.ml.corrector.binding import bind_corrector, find_mesh_binding
from fleshkeys.ml.metrics import error_metrics
from fleshkeys.parallel.face_setup import FaceSetup
from fleshkeys.protocol.messages import Message
from fleshkeys.protocol.pc2 import read_pc2
from fleshkeys.protocol.settings import PRESETS

SHORT, CLIP = DATA / "takes/short.csv", DATA / "takes/clip.csv"
PRESSED = DATA / "takes/pressed.csv"
CLOSEUP = "slit_mm2", "kinks_mm", "lopsided_mm", "pop", "rider_strain"
HYPERNETWORK_MATERIALS = 6
STRIDE = 16  # of short, where there are many faces or materials to simulate
IDENTITIES = 3
OTHER_RIGS = {
    "facecap": "rigs/facecap.npz",
    "valid": "rigs/valid_body.glb",
    "uka": "characters/uka.glb",
    "gene": "characters/gene.glb",
    "fox": "characters/fox.glb",
}
LIFELIKE_RIGS = ("ICT identity 1", "facecap")
MATERIALS = {
    "Heavier": Settings(volume=1.22, stiffness=0.7, gravity=1.3),
    "Older": Settings(volume=0.9, stiffness=0.45, slack=0.5, gravity=1.8),
    "Tight, painted on the left half": Settings(strain_limit=1.25),
}
WOBBLY = Settings(inertia=3.0, damping=0.2)


def own(folder, rigs):
    figures = "Correction", "Mean error", "99th percentile", "Unexplained", "Crossings left, %"
    table("Rig", "Preset", "Seconds", "Peak MB", *figures)
    for name in rigs:
        for preset in "natural", "lifelike":
            model, seconds, megabytes = corrector(folder, name, preset)
            row(name, preset, seconds, megabytes, *_match(name, SHORT, model, folder, PRESETS[preset]).values())


def pressed_poses(folder, rigs):
    """The ablation: the same training, with no poses pressed."""
    table("Rig", "Pressed poses", "Unexplained", "Crossings left, %", "Unexplained on pressed", *CLOSEUP)
    for name in rigs:
        rig, ablated = DATA / f"rigs/{name}.npz", folder / "ablated.safetensors"
        with patch.object(parameters, "PRESSED_FRACTION", 0):
            train(rig, [TRAINING_TAKE], ablated)
        for label, model in ("With", corrector(folder, name)[0]), ("Without", ablated):
            short, pressed = (_match(name, take, model, folder) for take in (SHORT, PRESSED))
            closeup = tool("closeup").closeup(rig, PRESSED, folder / "played.pc2")
            figures = short["unexplained"], short["crossings_left_pct"], pressed["unexplained"]
            row(name, label, *figures, *(float(closeup[figure]) for figure in CLOSEUP))


def own_materials(folder, rigs):
    """The ablation of the hypernetwork, which only a training with `materials` has."""
    table("Rig", "Material", "Correction", "Mean error", "Unexplained", "Without the hypernetwork")
    for name in rigs:
        model = corrector(folder, name, materials=HYPERNETWORK_MATERIALS)[0]
        _materials(name, load_rig(DATA / f"rigs/{name}.npz"), model, folder)


def shipped(folder, rigs):
    """The ablations: the same iteration with fixed gains in place of the MLPs, and the solver's linear part alone."""
    model = load_corrector(None)
    is_output = f"{len(parameters.GENERAL_HIDDEN_SIZES)}"
    fixed = replace(model, arrays={name: a * (not name.endswith(is_output)) for name, a in model.arrays.items()})
    figures = "Unexplained", "Crossings left, %"
    table("Face", "Preset", "Correction", *figures, "With fixed gains", "Crossings left, %", "Without the network")
    for name, rig in _unseen_rigs().items():
        for preset in ("natural", "lifelike") if name in LIFELIKE_RIGS else ("natural",):
            setup = FaceSetup(rig, PRESETS[preset]).quasistatic()
            face, (weights, true) = setup.build_face(), _simulated(setup)
            bound = bind_to_rig(model, setup)
            parts = bound, replace(bound, arrays=bound.arrays | fixed.arrays), _without(bound, "islands")
            made = [_played(part, weights) for part in parts]
            errors = [_figures(rig, each, true, face.millimetre) for each in made]
            had, *left = (_crossings(face, rig.pose(weights) + each) for each in (0, *made[:2]))
            results = [
                (error["unexplained"], 100 * count / max(had, 1)) for error, count in zip(errors, left, strict=False)
            ]
            row(name, preset, errors[0]["correction_mm"], *results[0], *results[1], errors[2]["unexplained"])


def _unseen_rigs():
    ict = load_rig(DATA / "rigs/ict.npz")
    modes, random = np.load(DATA / "rigs/ict_extras.npz")["identity_modes"], np.random.default_rng(0)
    rigs = {
        f"ICT identity {number}": replace(
            ict, vertices=ict.vertices + np.tensordot(random.normal(size=len(modes)), modes, 1) / 1000
        )
        for number in range(1, IDENTITIES + 1)
    }
    return rigs | {name: load_rig(DATA / path) for name, path in OTHER_RIGS.items()}


def _crossings(face, poses):
    return sum(face.correct(pose).figures.crossings_before for pose in poses)


def _match(name, take, model, folder, settings=None):
    rig = DATA / f"rigs/{name}.npz"
    simulate(rig, take, folder / "simulated.pc2", settings)
    play(rig, take, folder / "played.pc2", settings, model=model)
    figures = tool("judge").match(rig, take, folder / "simulated.pc2", folder / "played.pc2")
    return {figure: float(value) for figure, value in figures.items()}


def _materials(name, rig, path, folder):
    model = load_corrector(path)
    seating = find_mesh_binding(model, FaceSetup(rig))
    for label, settings in MATERIALS.items():
        setup = FaceSetup(rig, settings, {"strain_limit": 1.0 * (rig.vertices[:, 0] > 0)} if "painted" in label else {})
        (weights, true), bound = _simulated(setup), bind_corrector(model, setup, seating)
        whole, plain = (_figures(rig, _played(part, weights), true) for part in (bound, _without(bound, "material")))
        row(name, label, whole["correction_mm"], whole["error_mm"], whole["unexplained"], plain["unexplained"])

    take = load_take(CLIP)
    turns = np.sin(2 * np.pi * np.outer(take.times, (3.1, 4.3, 2.3))) * (0.15, 0.06, 0.05)
    take, linear = replace(take, head_rotation=turns), rig.pose(take.weights_for(rig.shape_names))
    simulate(rig, take, folder / "simulated.pc2", WOBBLY, head_motion=True)
    play(rig, take, folder / "played.pc2", WOBBLY, model=path, head_motion=True)
    whole = _figures(rig, read_pc2(folder / "played.pc2") - linear, read_pc2(folder / "simulated.pc2") - linear)
    row(name, "Wobbly, head shaking", whole["correction_mm"], whole["error_mm"], whole["unexplained"], "")


def _simulated(setup):
    """Frames of short, or plausible poses for a rig whose shapes it does not name, and their corrections."""
    rig: Rig = setup.rig
    take = load_take(SHORT)
    try:
        weights = take.weights_for(rig.shape_names)[::STRIDE]
    except FleshKeysError:
        weights = sample_poses(rig.shape_deltas, rig.shape_names, count=len(take.times[::STRIDE]))
    face = setup.build_face()
    return weights, np.array([face.correct(pose).vertices - pose for pose in rig.pose(weights)])


def _played(bound, weights):
    return np.array(list(map(Corrector(bound).correction, weights)))


def _without(bound, *groups):
    return Message("corrector", {}, {name: a for name, a in bound.arrays.items() if name.split("/")[0] not in groups})


def _figures(rig, made, true, millimetre=0.001):
    """In mm, over the skin that a shape moves by half a millimetre, as the judge has it."""
    judge = tool("judge")
    moved_by = (row_norms(rig.shape_deltas) > 0.5 * millimetre).sum(axis=0)
    activity = row_norms(judge.normals(rig.vertices, rig.triangles)) * moved_by[rig.triangles[:, 0]]
    welded = weld_rig(rig)[2]  # a glTF file splits the skin along its seams
    skin = np.unique(rig.triangles[judge.busiest_piece(welded[rig.triangles], activity, len(rig.vertices))])
    chosen = skin[moved_by[skin] > 0]
    return error_metrics(row_norms(made - true)[:, chosen] / millimetre, row_norms(true)[:, chosen] / millimetre)
