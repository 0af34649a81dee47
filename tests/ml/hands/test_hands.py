from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import fleshkeys
from fleshkeys import Collider, FleshKeysError, Frame
from fleshkeys.ml import model_files
from fleshkeys.ml.hands.player import HandPreview, hand_player
from fleshkeys.protocol.pc2 import read_pc2
from fleshkeys.sim.gestures.animation import pinch, poke, stroke
from fleshkeys.sim.gestures.target import GestureTarget
from tests.ml.conftest import COARSE
from tests.sim.touch.colliders import ball

MM = 0.001


@pytest.fixture(scope="module")
def target(face):
    return GestureTarget.from_face(face)


@pytest.fixture(scope="module")
def pressing(target):
    """The frames of a poke, up to its deepest."""
    take = poke(target, "cheek", 5.0).take()
    return replace(take, frames=take.frames[6:19:2])


@pytest.fixture(scope="module")
def hand_model(rig, target, tmp_path_factory):
    hand_model = tmp_path_factory.mktemp("hands") / "hands"
    shots = poke(target, "cheek", 7.0).take(), pinch(target, shut_mm=13.0).take()
    thinned = [(None, replace(shot, frames=shot.frames[8:32:2])) for shot in shots]
    fleshkeys.train_hands(rig, thinned, hand_model, COARSE, gestures=0)
    return hand_model


@pytest.fixture(scope="module")
def trained(hand_model):
    return model_files.load(hand_model)


def collider_at(take, frame, shift=0.0):
    return Collider(take.frames[frame] + shift, take.triangles, take.fingertips)


def played(model, pose, colliders):
    player = hand_player(model)
    return np.array([player.offsets(pose, collider, n / 30, pose) for n, collider in enumerate(colliders)])


def simulated(face, colliders):
    pose = face.rig.vertices
    frames = [Frame(pose, n / 30, collider=collider) for n, collider in enumerate(colliders)]
    return np.array([result.vertices for result in face.play(frames)]) - face.correct(pose).vertices


def unexplained(predicted, true):
    assert np.abs(true).max() > 2 * MM
    return np.linalg.norm(predicted - true) / np.linalg.norm(true)


def test_a_new_poke_dents_the_cheek_as_the_simulator_does(rig, face, hand_model, model, pressing, tmp_path):
    fleshkeys.play(rig, None, tmp_path / "touched.pc2", model=model, hand_model=hand_model, collider=pressing)
    predicted = read_pc2(tmp_path / "touched.pc2")
    true = simulated(face, [collider_at(pressing, n) for n in range(7)])
    assert unexplained(predicted[-1] - predicted[0], true[-1]) < 0.4


def test_a_stroke_drags_the_skin_though_the_training_had_none(rig, face, target, trained):
    hands = stroke(target, length_mm=12.0).colliders()[6:31:3]
    assert unexplained(played(trained, rig.vertices, hands), simulated(face, hands)) < 0.35


def test_a_new_pinch_is_nearer_to_the_simulators_with_the_mlp_than_without(rig, face, target, trained):
    hands = pinch(target, shut_mm=13.0, depth_mm=2.5, pull_mm=5.0).colliders()[7:32:3]
    true = simulated(face, hands)
    no_gains = {name: 0 * array for name, array in trained.arrays.items() if name.startswith("gains/")}
    without = unexplained(played(replace(trained, arrays=trained.arrays | no_gains), rig.vertices, hands), true)
    assert unexplained(played(trained, rig.vertices, hands), true) < min(0.3, 0.9 * without)


def test_a_ball_that_is_there_from_the_start_leaves_no_vertex_inside(rig, face, target, trained):
    point, outward = target.place("cheek")
    sphere, triangles = ball()
    radius = np.linalg.norm(sphere, axis=1).mean()
    centre = point + (radius - 5) * outward
    pressed = [Collider(target.to_rig(sphere + centre), triangles)]
    offsets = played(trained, rig.vertices, pressed)
    assert unexplained(offsets, simulated(face, pressed)) < 0.35
    assert np.linalg.norm(target.to_rig.inverse()(rig.vertices + offsets[0]) - centre, axis=1).min() > radius - 0.3


def test_it_does_not_drift_and_is_still_when_the_hand_is_away(rig, trained, pressing):
    shifts = 2 * MM * np.array([(0, 0, 1), (0, 1, 0), (0, 0, -1), (0, -1, 0)])
    circling = [collider_at(pressing, -1, shifts[n % 4]) for n in range(101)]
    dents = played(trained, rig.vertices, [*circling, collider_at(pressing, 0)])
    assert np.abs(dents[100]).max() > MM
    assert np.abs(dents[100] - dents[20]).max() < 1.5 * MM  # Skin sticks and slips, here as in the simulator.
    assert np.abs(dents[80:]).max() < 1.1 * np.abs(dents[20:40]).max()
    assert not dents[101].any()
    resting = played(trained, rig.vertices, [collider_at(pressing, -1)] * 101)
    assert np.abs(resting[100] - resting[60]).max() < 0.01 * MM


def test_the_dent_goes_with_the_head(rig, trained, pressing):
    rotation = Rotation.from_rotvec((0.5, -1.0, 0.2))
    hand = collider_at(pressing, -1)
    (still,) = played(trained, rig.vertices, [hand])
    (moved,) = played(
        trained, rotation.apply(rig.vertices) + 1, [replace(hand, vertices=rotation.apply(hand.vertices) + 1)]
    )
    assert np.linalg.norm(moved - rotation.apply(still)) < 0.05 * np.linalg.norm(still)


def test_a_face_that_moves_against_a_still_hand_is_dented_as_by_a_moving_one(rig, trained, pressing):
    hands = [collider_at(pressing, n) for n in range(7)]
    player = hand_player(trained)
    for n, hand in enumerate(hands):
        swollen = rig.vertices + (hands[-1].vertices - hand.vertices).mean(axis=0)
        offsets = player.offsets(rig.vertices, hands[-1], n / 30, swollen)
    assert unexplained(offsets, played(trained, rig.vertices, hands)[-1]) < 0.1


def test_a_newer_version_is_refused(trained):
    with pytest.raises(FleshKeysError, match="Update FleshKeys"):
        hand_player(replace(trained, fields=trained.fields | {"hands_version": 3}))


def test_the_simulator_keeps_its_touch_for_as_long_as_the_preview_has_fallen_back(rig, face, target, trained):
    hands = stroke(target, "forehead", length_mm=12.0).colliders()[6:31:3]
    preview = HandPreview(face, trained)
    for n, hand in enumerate(hands):
        result = preview.preview(Frame(rig.vertices, n / 30, collider=hand), False)
    assert not preview.by_network
    assert unexplained(result.vertices - face.correct(rig.vertices).vertices, simulated(face, hands)[-1]) < 0.2


def test_the_preview_falls_back_to_the_simulator_to_refine_and_when_out_of_distribution(
    rig, face, target, hand_model, pressing
):
    preview = HandPreview(face, model_files.load(hand_model))
    used = []
    ear = collider_at(poke(target, "ear", 5.0).take(), 18)
    for time, (hand, refine) in enumerate(
        [(collider_at(pressing, -2), False), (collider_at(pressing, -1), True), (ear, False)]
    ):
        result = preview.preview(Frame(rig.vertices, time / 30, collider=hand), refine)
        used.append(preview.by_network)
        assert np.abs(result.vertices - rig.vertices).max() > MM
    assert used == [True, False, False]


def test_each_kind_of_model_is_refused_in_the_place_of_the_other(rig, hand_model, model, pressing, tmp_path):
    with pytest.raises(FleshKeysError, match=r"is a hand network\. Give a corrector"):
        fleshkeys.play(rig, None, tmp_path / "out.pc2", model=hand_model)
    with pytest.raises(FleshKeysError, match=r"is a corrector\. Give a hand network"):
        fleshkeys.play(rig, None, tmp_path / "out.pc2", model=model, hand_model=model, collider=pressing)
