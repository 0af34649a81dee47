"""A corrector that was trained on one rig, against the simulation."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import onnxruntime
import pytest
from scipy.spatial.transform import Rotation

import fleshkeys
from fleshkeys import Face, FleshKeysError, Rig, Take, save_rig
from fleshkeys.cli import main
from fleshkeys.inference.corrector import Corrector
from fleshkeys.inference.weight_estimation import LiveCorrector
from fleshkeys.parallel.face_setup import FaceSetup
from fleshkeys.protocol.cache import cache_folder
from fleshkeys.protocol.pc2 import read_pc2
from tests.ml.conftest import COARSE, SHAPES
from tests.ml.stored_models import bind, released_tensor_names, tensor_names


def played(rig, take, folder, *arguments, **options):
    fleshkeys.play(rig, take, folder / "played.pc2", *arguments, **options)
    return read_pc2(folder / "played.pc2")


def simulated(face, take):
    return np.array([result.vertices for result in face.play(face.rig.pose(take.weights))])


def unexplained(predicted, true, linear):
    return np.linalg.norm(predicted - true) / np.linalg.norm(true - linear)


def test_a_trained_corrector_follows_the_simulation_on_new_poses(rig, face, take, model, tmp_path):
    predicted = played(rig, take, tmp_path, model=model)
    linear = rig.pose(take.weights)
    assert unexplained(predicted, simulated(face, take), linear) < 0.45
    before, after = (sum(face.problems(pose)["crossings"].sum() for pose in poses[:2]) for poses in (linear, predicted))
    assert before > 100
    assert after < 0.4 * before


def test_the_tensors_are_those_of_the_first_release_with_one_more_layer_and_fewer_regions(model):
    per_region = {f"regions/{name}/{region}" for name in ("items", "tensor") for region in range(12, 20)}
    expected = released_tensor_names("corrector") - per_region | {"regions/weight/3", "regions/bias/3"}
    assert tensor_names(model) == expected


def test_the_report_has_falling_losses_and_the_error_on_poses_held_back(training):
    report = training[1]
    assert list(report.curves) == ["poses", "contact", "materials"]
    assert report.curves["poses"][-1] < 0.2 * report.curves["poses"][0]
    assert report.figures["held_back"] == 8
    assert report.figures["error_mm"] < 0.6 * report.figures["correction_mm"]
    assert "held back" in str(report)
    assert json.loads(report.to_json())["figures"] == report.figures
    assert not list(cache_folder("training").glob("*/poses*"))


def test_a_material_can_be_painted_after_the_training(rig, take, model, tmp_path):
    heavy = replace(COARSE, volume=1.3, paralysis=1.0)
    left = 1.0 * (rig.vertices[:, 0] > 0)
    paint = {"volume": left, "paralysis": left}
    take = Take(SHAPES, take.weights[:2])
    true = simulated(Face(rig, heavy, paint=paint), take)
    assert (
        unexplained(played(rig, take, tmp_path, heavy, model=model, paint=paint), true, rig.pose(take.weights)) < 0.25
    )


def test_the_hypernetwork_acts_only_where_the_material_differs(rig, take, model):
    left = 1.0 * (rig.vertices[:, 0] > 0)
    plain = Corrector(bind(model, FaceSetup(rig, COARSE)))
    tight = Corrector(bind(model, FaceSetup(rig, replace(COARSE, strain_limit=1.2), {"strain_limit": left})))
    ablated = Corrector(with_zeroed_networks(tight.bound, "material"))
    change = np.linalg.norm(tight.correction(take.weights[0]) - ablated.correction(take.weights[0]), axis=1)
    assert not plain.bound.group("material")
    assert change[rig.vertices[:, 0] < -0.005].max() < 1e-7 < 1e-5 < change.max()


def test_strength_scales_the_correction(rig, take, model):
    whole, half = (bind(model, FaceSetup(rig, replace(COARSE, strength=s))) for s in (1.0, 0.5))
    correction = Corrector(whole).correction(take.weights[0])
    assert np.abs(correction).max() > 1e-4
    np.testing.assert_allclose(correction, 2 * Corrector(half).correction(take.weights[0]), atol=1e-7)


def test_flesh_lags_behind_a_shaking_head_as_in_the_simulation(rig, model, tmp_path):
    times = np.arange(14) / 48
    wobbly = replace(COARSE, inertia=3.0)
    take = Take(SHAPES, np.zeros((14, len(SHAPES))), times, np.outer(1 - np.cos(25 * times), (0.1, 0.05, 0)))
    fleshkeys.simulate(rig, take, tmp_path / "true.pc2", wobbly, head_motion=True)
    true = read_pc2(tmp_path / "true.pc2")[:-1]
    predicted = played(rig, take, tmp_path, wobbly, model=model, head_motion=True)[:-1]
    assert np.abs(true - rig.vertices).max() > 5e-4
    assert unexplained(predicted, true, rig.vertices) < 0.5


def test_the_weights_and_the_motion_of_the_head_are_read_off_the_mesh(rig, take, model):
    bound = bind(model, FaceSetup(rig, COARSE))
    rotation = Rotation.from_rotvec((0.3, 1.0, -0.5))
    found = LiveCorrector(bound).correction(2 * rotation.apply(rig.pose(take.weights[0])) + 5, np.eye(4), 0.0)
    np.testing.assert_allclose(found, 2 * rotation.apply(Corrector(bound).correction(take.weights[0])), atol=2e-5)


def test_renamed_and_reordered_shapes_are_the_same_rig(rig, take, model):
    other = Rig(rig.vertices.astype(np.float32), rig.triangles, tuple("abcdef"), rig.shape_deltas[::-1])
    ours, theirs = (Corrector(bind(model, FaceSetup(each, COARSE))) for each in (rig, other))
    np.testing.assert_allclose(theirs.correction(take.weights[0, ::-1]), ours.correction(take.weights[0]), atol=1e-6)


def test_another_rig_is_refused_and_the_old_output_stays(rig, take, model, tmp_path):
    (tmp_path / "played.pc2").write_text("old")
    nudged = rig.vertices.copy()
    sculpted = rig.shape_deltas.copy()
    nudged[100:140] += 0.002
    sculpted[2] *= 1.1
    for other, message in (
        (Rig(np.eye(3), [[0, 1, 2]], ("jawOpen",), [np.eye(3)]), "another rig: one of"),
        (replace(rig, vertices=nudged), "edited"),
        (replace(rig, shape_deltas=sculpted), "changed after the training: jawOpen."),
    ):
        with pytest.raises(FleshKeysError, match=message):
            played(other, take, tmp_path, model=model)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_playing_a_trained_model_starts_neither_the_solver_nor_torch(rig, model, tmp_path):
    save_rig(tmp_path / "rig.npz", rig)
    (tmp_path / "take.csv").write_text("EyeBlinkLeft\n0\n1\n")
    script = "import sys; sys.modules.update(warp=None, torch=None); from fleshkeys.cli import start; start()"
    command = [sys.executable, "-c", script, "play", "rig.npz", "-o", "out.pc2", "take.csv", "--model", model, "--json"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout)["largest_correction_mm"] > 0.3
    assert len(read_pc2(tmp_path / "out.pc2")) == 2


def onnx_correction(path, weights):
    return onnxruntime.InferenceSession(path).run(["correction"], {"weights": weights[None]})[0]


def test_the_onnx_export_gives_the_same_correction(rig, take, model, tmp_path):
    save_rig(tmp_path / "rig.npz", rig)
    arguments = tmp_path / "rig.npz", "--model", model, "--strain-limit", 1.3, "-o", tmp_path / "out.onnx"
    assert main(["export", *map(str, arguments)]) == 0
    ours = Corrector(bind(model, FaceSetup(rig, replace(COARSE, strain_limit=1.3))))
    for weights in take.weights:
        np.testing.assert_allclose(onnx_correction(tmp_path / "out.onnx", weights), ours.correction(weights), atol=1e-7)


def with_zeroed_networks(bound, group=""):
    """Return the bound corrector with the networks' output zeroed, in one group or in all. The linear part stays."""
    zeroed = {name: np.zeros_like(array) for name, array in bound.arrays.items() if f"{group}/tensor/" in name}
    return replace(bound, arrays=bound.arrays | zeroed)
