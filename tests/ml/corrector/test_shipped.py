"""The shipped corrector, on synthetic rigs that it was not trained on."""

from dataclasses import replace

import numpy as np
import onnxruntime
import pytest
from scipy.spatial.transform import Rotation

from fleshkeys import Rig
from fleshkeys.anatomy.head import find_head
from fleshkeys.inference.corrector import Corrector
from fleshkeys.jobs.common.corrector import bind_to_rig, load_corrector
from fleshkeys.ml.checkpoints import CheckpointStore
from fleshkeys.ml.corrector import parameters
from fleshkeys.ml.corrector.general_training import train_general
from fleshkeys.ml.corrector.onnx_export import export_onnx
from fleshkeys.ml.corrector.synthetic_rigs import synthetic_rig
from fleshkeys.parallel.face_setup import FaceSetup
from fleshkeys.protocol.messages import Message
from tests.meshes import with_shapes
from tests.ml.conftest import COARSE, SHAPES
from tests.ml.stored_models import SHIPPED_CORRECTOR

TO_OTHER_SPACE = 0.1 * Rotation.from_rotvec((1.0, 0.2, -2.0)).as_matrix()


@pytest.fixture(scope="module")
def unseen():
    rig = with_shapes(synthetic_rig(9001), *SHAPES)
    return Rig(rig.vertices @ TO_OTHER_SPACE, rig.triangles, SHAPES, rig.shape_deltas @ TO_OTHER_SPACE)


@pytest.fixture(scope="module")
def bound(unseen):
    return bind_to_rig(load_corrector(None), FaceSetup(unseen, COARSE))


def played(bound, weights):
    return np.array(list(map(Corrector(bound).correction, weights)))


def unexplained(face, bound, weights):
    true = np.array([face.correct(pose).vertices - pose for pose in face.rig.pose(weights)])
    return np.linalg.norm(played(bound, weights) - true) / np.linalg.norm(true)


def test_it_follows_the_solver_in_any_space_and_beats_fixed_gains(unseen, bound, take):
    assert SHIPPED_CORRECTOR.stat().st_size < 200_000
    face = FaceSetup(unseen, COARSE).build_face()
    outputs = {name: 0 * a for name, a in bound.arrays.items() if name.startswith("contact/") and name.endswith(" 2")}
    error = unexplained(face, bound, take.weights)
    assert error < 0.35
    assert error < 0.8 * unexplained(face, replace(bound, arrays=bound.arrays | outputs), take.weights)
    linear = unseen.pose(take.weights)
    before, after = (
        sum(face.correct(pose).figures.crossings_before for pose in poses)
        for poses in (linear, linear + played(bound, take.weights))
    )
    assert before > 300
    assert after < 0.3 * before


def test_a_blink_is_corrected_without_a_jump(bound):
    weights = np.linspace(0.5, 1.1, 25)[:, None] * (1, 1, 0, 0, 0, 0)
    steps = np.linalg.norm(np.diff(played(bound, weights), axis=0), axis=2).max(axis=1)
    assert 0 < steps.max() < 0.06  # 0.6 mm, where the lid itself moves by 0.3


def test_sticky_lips_hold_and_export(unseen, tmp_path):
    setup = FaceSetup(unseen, replace(COARSE, sticky_lips=1.0))
    bound = bind_to_rig(load_corrector(None), setup)
    weights = np.array([(0, 0, 0.1, 0, 0, 0), (1, 1, 0.2, 0.5, 0, 0)], np.float32)
    assert unexplained(setup.build_face(), bound, weights) < 0.4
    export_onnx(bound, SHAPES, tmp_path / "out.onnx")
    exported = onnxruntime.InferenceSession(tmp_path / "out.onnx").run(["correction"], {"weights": weights[1:]})[0]
    np.testing.assert_allclose(exported, played(bound, weights)[1], atol=2e-3)  # 0.02 mm


def test_a_face_whose_lips_never_meet_gets_a_warning(head):
    rig = with_shapes(head, "jawOpen")
    skin = find_head(rig, {})
    outer = skin.rig_indices[
        skin.skin[(skin.outer & (np.linalg.norm(skin.vertices, axis=1) > 40))[skin.skin].all(axis=1)]
    ]
    setup = FaceSetup(replace(rig, triangles=outer), landmarks=skin.features.landmarks)
    bound = bind_to_rig(load_corrector(None), setup)
    assert "corrects no contact" in bound.fields["warnings"][0]
    assert not Corrector(bound).correction(np.ones(1)).any()


@pytest.mark.slow
def test_inertia_is_fitted_to_the_face_itself(rig):
    corrector = Corrector(bind_to_rig(load_corrector(None), FaceSetup(rig, replace(COARSE, inertia=3.0))))
    oscillators = corrector.new_oscillators()
    to_world = np.eye(4)
    for frame in range(6):
        to_world[0, 3] = 5 * (frame / 60) ** 2  # 1 g to the left
        lag = corrector.step_inertia(oscillators, np.zeros(len(SHAPES)), to_world, frame / 60)
    assert -30 < lag[:, 0].min() < -0.5


@pytest.mark.slow
def test_a_short_training_makes_a_model_of_the_shipped_form(monkeypatch):
    monkeypatch.setattr(parameters, "POSES_PER_PERSON", 6)
    monkeypatch.setattr(parameters, "POSE_POOL_SIZE", 100)
    monkeypatch.setitem(parameters.REMODELLING_PROBABILITIES, "fine", 0)
    model = train_general(2, 20, CheckpointStore([Message("general")], lambda *_: None))
    assert model.fields["curves"]["poses"][-1] < model.fields["curves"]["poses"][0]
    shapes = [{name: array.shape for name, array in each.arrays.items()} for each in (model, load_corrector(None))]
    assert shapes[0] == shapes[1]
