"""Learned muscles: on soft bodies with and without bones, and on a face."""

import json
from dataclasses import replace

import numpy as np
import pytest

from fleshkeys import FleshKeysError, LandmarkTake, Puppet, Rig, Settings, Take, learn, play, save_rig
from fleshkeys.cli import main
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.ml import model_files
from fleshkeys.ml.actuation.soft_body import SolidBody
from fleshkeys.ml.actuation.training import ActuationDatasetSpec, ActuationTrainer, Method
from fleshkeys.ml.checkpoints import CheckpointStore
from fleshkeys.parallel.face_setup import FaceSetup
from fleshkeys.protocol.pc2 import read_pc2, write_pc2
from fleshkeys.runtime.assets import asset_path
from tests.ml.soft_bodies import arm, bent, random_bends
from tests.ml.stored_models import released_tensor_names, tensor_names

COARSE = Settings(cell_size=12.0)
ARM = arm()


def relative_error(predicted, true, rest):
    return row_norms(predicted - true).mean() / row_norms(true - rest).mean()


@pytest.fixture(scope="module")
def elbow(tmp_path_factory):
    """The path of a SIREN model, learned from a mesh sequence by the command line."""
    folder = tmp_path_factory.mktemp("elbow")
    save_rig(folder / "arm.npz", ARM)
    write_pc2(folder / "moves.pc2", random_bends(ARM, 60))
    files = [str(folder / "arm.npz"), "--take", str(folder / "moves.pc2"), "-o", str(folder / "muscles")]
    assert main(["learn", *files, "--steps=80", "--cell-size=12"]) == 0
    return folder / "muscles"


@pytest.fixture(scope="module")
def muscles(rig, tmp_path_factory):
    path = tmp_path_factory.mktemp("face") / "muscles"
    report = learn(rig, [], path, COARSE, decoder="sparse", steps=200)
    assert report.figures["is_face"]
    assert report.figures["error_mm"] < 0.2 * report.figures["motion_mm"]
    return path


def test_the_tensor_names_are_those_of_the_first_release(elbow, muscles):
    assert tensor_names(elbow) == released_tensor_names("siren_muscles")
    assert tensor_names(muscles) == released_tensor_names("sparse_muscles")


@pytest.mark.parametrize("contact", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_training_through_the_simulator_improves_on_the_warm_start(tmp_path, contact):
    """With no linear part, which would leave nothing to learn."""
    store = CheckpointStore([], lambda *_: None)
    store.folder = tmp_path
    spec = ActuationDatasetSpec(np.zeros((0, 0)), random_bends(ARM, 60), "siren", 80, True)
    model = ActuationTrainer(FaceSetup(ARM, COARSE), spec, store).train(Method(residual=False, contact=contact))
    figures = model.fields["figures"]
    assert figures["error_mm"] < 0.95 * figures["warm_start_error_mm"]


def test_poses_that_the_shapes_span_need_no_training_through_the_simulator(elbow):
    fields = model_files.load(elbow).fields
    assert fields["figures"]["error_mm"] < 0.001 * fields["figures"]["motion_mm"]
    assert "simulated" not in fields["curves"]


def test_the_skin_is_as_near_on_coarse_cells_as_on_fine(rig, take, muscles):
    pose = rig.pose(take.weights[0])
    for size in 9.0, 12.0:
        puppet = Puppet(rig, muscles, Settings(cell_size=size))
        assert relative_error(puppet.pose(puppet.code(take.weights[0]), contact=False), pose, rig.vertices) < 0.05


def test_a_learned_latent_follows_a_curve_that_one_principal_component_cannot(tmp_path):
    frames = np.array([bent(ARM, angle, 0.0) for angle in np.linspace(0, 1.5, 30)])
    learn(ARM, [frames], tmp_path / "muscles", COARSE, decoder="sparse", steps=40, latent_size=1)
    puppet = Puppet(ARM, tmp_path / "muscles")
    pose = bent(ARM, 0.6, 0.0)
    axis = np.linalg.svd((frames - ARM.vertices).reshape(len(frames), -1), full_matrices=False)[2][0]
    by_pca = ARM.vertices + (axis * (axis @ (pose - ARM.vertices).ravel())).reshape(-1, 3)
    tip = ARM.vertices[:, 2].argmax()
    assert puppet.size == 1
    for code in puppet.fit(pose), puppet.fit(pose[[tip]], [tip]):
        assert relative_error(puppet.pose(code), pose, ARM.vertices) < 0.3 * relative_error(by_pca, pose, ARM.vertices)
    assert puppet.pose([0.0]) == pytest.approx(ARM.vertices, abs=1e-5)


def test_bones_are_found_under_what_moves_rigidly():
    for swelling, count in (1.0, 2), (1.1, 1):
        shapes = swelling * random_bends(ARM, 2) - ARM.vertices
        body = SolidBody(replace(ARM, shape_names=("a", "b"), shape_deltas=shapes))
        attachments = body.discretise(12.0)[1]
        heights = np.abs(body.from_rig.inverse()(attachments.points)[:, 2])
        assert len(body.bones) == count
        assert heights.min() > 0.3 if count == 2 else heights.max() < 0.3


@pytest.mark.parametrize("size", [12.0, 11.0])
def test_an_elbow_makes_an_unseen_pose_at_any_resolution(elbow, size):
    puppet = Puppet(ARM, elbow, Settings(cell_size=size))
    pose = bent(ARM, 0.8, 0.2)
    assert relative_error(puppet.pose(puppet.fit(pose)), pose, ARM.vertices) < 0.08
    assert puppet.pose(np.zeros(puppet.size)) == pytest.approx(ARM.vertices, abs=1e-5)


def test_a_dragged_tip_bends_the_arm_and_cannot_tear_it_off(elbow):
    puppet = Puppet(ARM, elbow)
    tip = ARM.vertices[:, 2].argmax()
    pose = bent(ARM, 0.7, 0.15)
    assert relative_error(puppet.pose(puppet.fit(pose[[tip]], [tip])), pose, ARM.vertices) < 0.2
    assert np.abs(puppet.pose(puppet.fit([(0, 500, 0)], [tip]))).max() < 3


def test_a_paralysed_arm_loses_its_bulge_and_a_heavy_one_sags(elbow):
    middle = np.abs(ARM.vertices[:, 2]) < 0.05
    puppet = Puppet(ARM, elbow)
    code = puppet.fit(bent(ARM, 0, 0.3))
    flexed, limp, heavy = (
        Puppet(ARM, elbow, replace(COARSE, **more)).pose(code)[middle]
        for more in ({}, {"paralysis": 1}, {"gravity": 1})
    )
    assert np.ptp(flexed[:, 1]) == pytest.approx(0.78, abs=0.04)
    assert np.ptp(limp[:, 1]) == pytest.approx(0.6, abs=0.02)
    assert -0.05 < (heavy - flexed)[:, 2].mean() < -0.002


def test_a_body_with_no_bones_is_learned_too(tmp_path):
    report = learn(ARM, [random_bends(ARM, 60, 1.0)], tmp_path / "muscles", COARSE, decoder="sparse", steps=300)
    assert report.figures["error_mm"] < 0.07 * report.figures["motion_mm"]
    assert not report.figures["is_face"]


def test_the_command_plays_a_sequence_markers_and_latent_columns(elbow, tmp_path, capsys):
    poses = random_bends(ARM, 2, seed=1)
    marked = np.arange(0, 640, 40)
    output = tmp_path / "out.pc2"
    write_pc2(tmp_path / "poses.pc2", poses)
    np.savez(tmp_path / "markers.npz", landmarks=poses[:, marked], landmark_vertices=marked)
    (tmp_path / "take.csv").write_text("Latent 1\n0\n1\n")
    puppet = Puppet(ARM, elbow)
    posed = [ARM.vertices, puppet.pose(np.eye(puppet.size)[0])]
    for name, true in ("poses.pc2", poses), ("markers.npz", poses), ("take.csv", posed):
        files = [str(elbow.parent / "arm.npz"), str(tmp_path / name), "-o", str(output), "--model", str(elbow)]
        assert main(["play", *files, "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["frames"] == 2
        assert relative_error(read_pc2(output), true, ARM.vertices) < 0.1


def test_a_face_plays_a_take_with_no_crossings_whatever_becomes_of_its_shapes(rig, face, take, muscles, tmp_path):
    play(Rig(rig.vertices, rig.triangles), take, tmp_path / "out.pc2", model=muscles)
    poses = rig.pose(take.weights)
    played = read_pc2(tmp_path / "out.pc2")
    assert np.linalg.norm(played - poses) < 0.4 * np.linalg.norm(poses - rig.vertices)
    assert face.correct(played[0]).figures.crossings_before == 0 < face.correct(poses[0]).figures.crossings_before


def test_bad_input_is_refused(rig, elbow, tmp_path):
    output = tmp_path / "out.pc2"
    puppet = Puppet(ARM, elbow)
    frames = random_bends(ARM, 2)
    for job, message in (
        (lambda: learn(ARM, [], output), "Nothing moves"),
        (lambda: learn(ARM, [frames[:, 1:]], output), "poses of this mesh"),
        (lambda: learn(ARM, [frames * np.nan], output), "NaN"),
        (lambda: learn(ARM, [frames], output, decoder="dense"), "siren or sparse"),
        (lambda: play(rig, None, output, COARSE, model=asset_path("faces.safetensors")), "Give a corrector"),
        (lambda: Puppet(rig, elbow), "another rig"),
        (lambda: puppet.pose([1.0]), "Give . numbers"),
        (lambda: puppet.fit([(0, 0, 0)], [9999]), "for each vertex"),
        (lambda: play(ARM, Take(("jawOpen",), np.ones((1, 1))), output, model=elbow), "no weights drive"),
        (lambda: play(ARM, LandmarkTake(frames[:, :9]), output, model=elbow), "use track"),
    ):
        with pytest.raises(FleshKeysError, match=message):
            job()
    assert not output.exists()
