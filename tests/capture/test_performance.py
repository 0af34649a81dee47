from dataclasses import replace

import numpy as np
import pytest

from fleshkeys import (
    Face,
    FleshKeysError,
    Frame,
    LandmarkTake,
    Settings,
    load_landmarks,
    load_take,
    save_rig,
    track,
)
from fleshkeys.capture.calibration import TrackingHints, calibrate
from fleshkeys.capture.character import Character
from fleshkeys.capture.fill_in import SkinFill
from fleshkeys.capture.flesh import LandmarkConstraints
from fleshkeys.capture.hands import collider_at
from fleshkeys.capture.performance import build_layout, embed_landmarks, track_performance
from fleshkeys.capture.solver import solve_take
from fleshkeys.cli import main
from fleshkeys.data.identities import random_identity
from fleshkeys.geometry.mesh import row_norms, smoothstep
from fleshkeys.protocol.pc2 import read_pc2
from tests.capture.performers import filmed, no_progress, pointing_at, speech

BLINK = 26  # the frame of `speech`
LOWER_LIP = 57  # of the 68 landmarks


@pytest.fixture(scope="module")
def character(head):
    return Character(head, {}, False, None, no_progress)


@pytest.fixture(scope="module")
def landmark_vertices(character):
    """The vertices nearest to the 68 places."""
    embedding = embed_landmarks(character, LandmarkTake(np.arange(204.0).reshape(1, 68, 3)), TrackingHints())
    return character.head.rig_indices[np.asarray(embedding.argmax(axis=1)).ravel()]


@pytest.fixture(scope="module")
def poses(head):
    return head.pose(speech(head.shape_names))


def relative_error(performance, head, poses):
    """Return the error as a share of the true motion: 1 for a face that does not move."""
    frames = range(0, len(poses), 4)
    error = np.array([head.vertices + performance.motion(frame) - poses[frame] for frame in frames])
    return np.linalg.norm(error) / np.linalg.norm(poses[frames] - head.vertices)


@pytest.mark.parametrize(("depth", "limit"), [(3, 0.1), (2, 0.25)])
def test_its_own_landmarks_give_the_face_back_whatever_the_head_does(
    character, head, poses, landmark_vertices, depth, limit
):
    performance = track_performance(
        character,
        LandmarkTake(filmed(poses[:, landmark_vertices], depth), None, landmark_vertices),
        TrackingHints(),
        no_progress,
    )
    assert performance.figures["same_face"]
    assert relative_error(performance, head, poses) < limit
    assert performance.weights[:, head.shape_names.index("tongueOut")].max() < 1e-3


def test_noise_gaps_and_lost_frames_are_bridged(character, head, poses, landmark_vertices):
    random = np.random.default_rng(0)
    points = poses[:, landmark_vertices] + random.normal(0, 1e-3, (len(poses), 68, 3))
    points[random.random(points.shape[:2]) < 0.2] = np.nan
    points[20] = 0
    performance = track_performance(
        character, LandmarkTake(points, None, landmark_vertices), TrackingHints(), no_progress
    )
    assert performance.figures["noise_mm"] == pytest.approx(1, abs=0.25)
    assert "lost in 1 of 40" in performance.warnings[0]
    assert relative_error(performance, head, poses) < 0.25


def test_another_performer_transfers_motion_but_not_identity_and_shuts_the_lids(
    character, head, landmark_vertices, poses
):
    other = replace(head, vertices=head.vertices + random_identity(np.random.default_rng(3)))
    points = other.pose(speech(head.shape_names))[:, landmark_vertices]
    for upper, lower in (37, 41), (38, 40), (43, 47), (44, 46):  # these eyes, too, are shut in the blink
        points[:, upper, 2] -= speech(("eyeBlink",))[:, 0] * (points[BLINK, upper, 2] - points[BLINK, lower, 2])
    performance = track_performance(character, LandmarkTake(filmed(points)), TrackingHints(), no_progress)
    assert row_norms(performance.motion(0)).max() < 5e-4
    assert relative_error(performance, head, poses) < 0.35
    blink = character.head.features.to_head(head.vertices + performance.motion(BLINK))[character.head.rig_indices]
    assert max(eye.heights(blink).max() for eye in character.apertures[:2]) < 0.3


def test_the_jaw_takes_the_teeth_along_when_borrowed_shapes_do_not_suit_the_face(head, landmark_vertices):
    character = Character(head, {}, False, None, no_progress)
    character.retargeted = True
    jaw = head.shape_names.index("jawOpen")
    x = character.head.features.to_head(head.vertices)
    unlike = head.shape_deltas[jaw] * (1 - 0.6 * smoothstep(np.abs(x[:, :1]), 8, 30))
    points = (head.vertices + np.array([0, 0.5])[:, None, None] * unlike)[:, landmark_vertices]
    performance = track_performance(
        character, LandmarkTake(points, None, landmark_vertices), TrackingHints(same_face=True), no_progress
    )
    assert performance.weights[1, jaw] == pytest.approx(0.5, abs=0.08)


def test_an_expression_that_never_leaves_the_face_is_not_taken_for_identity(character, head, landmark_vertices):
    """The smile and the jaw each relax, but never together."""
    other = replace(head, vertices=head.vertices + random_identity(np.random.default_rng(3)))
    ramp = np.linspace(0, 1, 24)[:, None]
    weights = 0.5 * ramp * [name.startswith("mouthSmile") for name in head.shape_names]
    weights += 0.2 * (1 - ramp) * [name == "jawOpen" for name in head.shape_names]
    take = LandmarkTake(filmed(other.pose(weights)[:, landmark_vertices]), None, landmark_vertices)
    performance = track_performance(character, take, TrackingHints(), no_progress)
    assert not performance.figures["same_face"]
    assert relative_error(performance, head, head.pose(weights)) < 0.3


@pytest.fixture(scope="module")
def unsuited(character, head, landmark_vertices):
    """A borrowed layout, and its own face in a take whose motions the shapes make only roughly."""
    take = LandmarkTake(head.vertices[None, landmark_vertices], None, landmark_vertices)
    layout, embedding = build_layout(character, take, TrackingHints())
    rest = layout.model.rest
    weights = np.clip(np.linspace(-0.3, 1, 16), 0, 1)[:, None] * speech(head.shape_names).max(axis=0)
    motions = (layout.model.points(weights) - rest) * (1 + 0.6 * np.sin(rest[:, [2, 0, 2]] / 14))
    return replace(layout, borrowed=True), embedding, rest + motions


def test_shapes_that_do_not_suit_a_face_neither_make_it_a_stranger_nor_move_its_head(unsuited):
    layout, _, points = unsuited
    take = LandmarkTake(filmed(points / 1000))
    calibration = calibrate(layout, take, TrackingHints())
    assert calibration.same_face
    assert calibrate(layout, LandmarkTake(layout.to_rig(points)), TrackingHints()).fixed_camera
    own_shapes = replace(calibration, layout=replace(layout, borrowed=False))
    rigid, joint = (solve_take(each, take.points, no_progress).points for each in (calibration, own_shapes))
    assert row_norms(rigid - points).mean() < 0.7 * row_norms(joint - points).mean()


def test_only_calm_frames_tell_whose_face_it_is(unsuited):
    layout = unsuited[0]
    rest = layout.model.rest
    beyond_shapes = np.clip(np.linspace(-0.3, 1, 16), 0, 1)[:, None, None] * 3.5 * np.sin(rest[:, [2, 0, 2]] / 14)
    assert calibrate(layout, LandmarkTake(filmed((rest + beyond_shapes) / 1000)), TrackingHints()).same_face


def test_a_landmark_drags_the_flesh_of_its_own_lip_only(character, unsuited):
    head = character.head
    embedding = unsuited[1][[LOWER_LIP]]
    constraints = LandmarkConstraints(head, character.tissue, embedding)
    assert np.abs(constraints.displacement(head.vertices, np.zeros((1, 3)))).max() < 1e-3
    pull = np.array([(0.0, 0.0, -3.0)])
    motion = constraints.displacement(head.vertices, pull)
    mouth = character.apertures[2]
    assert embedding @ motion == pytest.approx(pull, abs=0.3)
    assert row_norms(mouth.upper.points @ motion).max() < 0.3 * row_norms(mouth.lower.points @ motion).max()
    assert row_norms(mouth.lower.points @ motion).max() > 1


def test_flesh_meets_the_landmarks_with_less_change_of_volume_than_a_smooth_field(character, unsuited):
    layout, embedding, points = unsuited
    head = character.head
    tissue = character.tissue
    covariance = layout.model.stray
    solved = solve_take(calibrate(layout, LandmarkTake(points), TrackingHints(same_face=True)), points, no_progress)
    blended = np.tensordot(solved.weights[-1], head.deltas, 1)
    fill = SkinFill(character, embedding, covariance)
    in_flesh = fill.simulated(blended, solved.forces[-1])

    def volumes(motion):
        pose = head.vertices + blended + motion
        return tissue.volume * tissue.volume_ratios(tissue.fit(pose, head.jaw.motion(pose)))

    flesh, smooth = (
        np.abs(volumes(motion) - volumes(0)).sum() for motion in (in_flesh, fill.smooth(solved.forces[-1]))
    )
    assert row_norms(embedding @ in_flesh - covariance @ solved.forces[-1]).mean() < 0.1
    assert flesh < 0.9 * smooth


def test_markers_of_the_artists_own_bind_where_they_start(character, head, poses):
    outer = character.head.rig_indices[character.head.outer & (character.head.vertices[:, 1] < 50)]
    points = poses[:, outer[:: len(outer) // 45]] + (0, -0.002, 0)
    performance = track_performance(character, LandmarkTake(points), TrackingHints(on_head=True), no_progress)
    assert relative_error(performance, head, poses) < 0.3
    with pytest.raises(FleshKeysError, match="not on the head"):
        track_performance(character, LandmarkTake(points + 1), TrackingHints(on_head=True), no_progress)


def test_media_pipe_opens_the_mouth_with_its_landmarks(character, head, data):
    whole = load_landmarks(data / "landmarks/mediapipe_468.npz")
    take = LandmarkTake(whole.points[::8])
    performance = track_performance(character, take, TrackingHints(), no_progress)
    poses = (character.head.features.to_head(head.vertices + performance.motion(n)) for n in range(len(take)))
    gaps = [character.apertures[2].heights(pose[character.head.rig_indices]).mean() for pose in poses]
    assert np.corrcoef(gaps, row_norms(take.points[:, 13] - take.points[:, 14]))[0, 1] > 0.95
    assert performance.figures["landmarks"] == 468
    assert performance.figures["miss_mm"] < 0.5


@pytest.mark.parametrize(("left", "depth"), [(False, "true"), (True, "true"), (True, "own"), (False, None)])
def test_a_tracked_finger_comes_to_the_cheek(character, head, landmark_vertices, left, depth):
    cheek = head.vertices[row_norms(character.head.features.to_head(head.vertices) - (42, 15, 25)).argmin()]
    tips = cheek + np.outer(np.linspace(-0.02, 0.004, 4), (0, 1, 0))
    observed = filmed(
        np.concatenate([[head.vertices[landmark_vertices]] * 4, pointing_at(tips, left)], axis=1), 3 if depth else 2
    )
    if depth == "own":
        observed[:, 68:, 2] -= observed[:, 68:69, 2]
    side = "left" if left and depth != "true" else "right"  # with true depth, a wrong name does no harm
    hands = track_performance(
        character,
        LandmarkTake(observed[:, :68], None, landmark_vertices, {side: observed[:, 68:]}),
        TrackingHints(),
        no_progress,
    ).hands
    hand = collider_at(hands, 3)
    assert row_norms(hand.vertices[hand.fingertips[0, 1]] - tips[3]) < (0.001 if depth == "true" else 0.012)
    if depth == "own":
        figures = Face(head, Settings(cell_size=12)).correct(Frame(head.vertices, collider=hand)).figures
        assert figures.touch_depth_before_mm > 1
        assert figures.touch_depth_after_mm < 0.3


def test_the_command_writes_a_cache_and_weights(head, poses, landmark_vertices, tmp_path, capsys):
    rows = [0, 16, BLINK]
    save_rig(tmp_path / "head.npz", head)
    np.savez(tmp_path / "take.npz", landmarks=poses[rows][:, landmark_vertices], landmark_vertices=landmark_vertices)
    paths = [str(tmp_path / name) for name in ("head.npz", "take.npz", "out.pc2", "weights.csv")]
    assert main(["track", *paths[:2], "-o", paths[2], "--weights", paths[3], "--cell-size", "12"]) == 0
    assert "68 landmarks of this face" in capsys.readouterr().out
    assert np.linalg.norm(read_pc2(paths[2]) - poses[rows]) < 0.2 * np.linalg.norm(poses[rows] - head.vertices)
    assert load_take(paths[3]).weights_for(["jawOpen"])[:, 0] == pytest.approx([0, 0.5, 0], abs=0.1)


def test_bad_takes_are_refused_before_any_work(head, tmp_path):
    points = np.random.default_rng(0).random((2, 50, 3))
    for take, options, message in (
        (LandmarkTake(points), {}, r"50 landmarks fit no scheme.*68 points.*468 points.*478 points"),
        (LandmarkTake(points[..., :2]), {"on_head": True}, "2D cannot lie on the head"),
        (LandmarkTake(points), {"neutral_frame": 2}, "no frame 2"),
        (LandmarkTake(points[:, :4], None, range(4)), {}, "Fewer than 6"),
    ):
        with pytest.raises(FleshKeysError, match=message):
            track(head, take, tmp_path / "out.pc2", **options)
    assert not list(tmp_path.iterdir())
