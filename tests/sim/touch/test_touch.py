"""Colliders on the built-in head. Lengths are millimetres in head space."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from fleshkeys import Collider, Face, Frame, Settings
from fleshkeys.anatomy.lattice import Tissue
from fleshkeys.data.builtin import builtin_parts
from fleshkeys.geometry.mesh import index_mask, row_norms
from fleshkeys.sim.gestures.animation import pinch, poke, stroke
from fleshkeys.sim.gestures.target import GestureTarget
from fleshkeys.sim.touch import correction_pass, jaw, lip_seal, substepping
from tests.meshes import posed, reference_intersections
from tests.sim.touch.colliders import X, Y, Z, ball, card, collider_frames, distance_to_triangles, tube


@pytest.fixture(scope="module")
def face(head):
    return Face(head)


@pytest.fixture(scope="module")
def target(face):
    return GestureTarget.from_face(face)


@pytest.fixture(scope="module")
def rest(head, target):
    return target.to_rig.inverse()(head.vertices)


@pytest.fixture(scope="module")
def on_skin(head):
    return index_mask(builtin_parts()["skin"], len(head.vertices))


@pytest.fixture(scope="module")
def play(face, target, head):
    """The vertices in each frame, and the figures."""

    def play(shape, centres, poses=head.vertices):
        results = list(face.play(collider_frames(target, shape, centres, poses)))
        return target.to_rig.inverse()(np.array([r.vertices for r in results])), [r.figures for r in results]

    return play


def pressing(target, where, depths, radius=8.0):
    """The centres (F, 3) of a ball that is at each of the depths under a place on the skin."""
    point, normal = target.place(where)
    return point + np.outer(radius - np.array(depths), normal)


def test_a_ball_dents_the_cheek_moves_the_mouth_wall_and_leaves_no_trace(face, target, play, rest, on_skin):
    centres = pressing(target, "cheek", [-20, -2, 4, 9, -20])
    x, figures = play(ball(), centres)
    moved = row_norms(x - rest)
    assert moved[[0, 1, 4]].max() < 1e-3
    assert row_norms(rest - centres[3])[on_skin].min() < 5
    assert row_norms(x[3] - centres[3])[on_skin].min() > 7.8
    assert distance_to_triangles(centres[3], x[3][face.rig.triangles]) == pytest.approx(8, abs=0.4)
    assert (moved[3] > 0.3).sum() > 3 * (row_norms(rest - centres[3]) < 8).sum()
    assert moved[3, on_skin & ~face._head.outer[face._head.welded_indices]].max() > 0.7
    assert figures[3].touch_depth_before_mm > 3
    assert figures[3].touch_depth_after_mm < 0.25
    assert not figures[3].too_deep_mm


def test_the_same_push_on_the_forehead_stops_above_the_bone_and_is_reported(face, target, play, rest, on_skin):
    x, figures = play(ball(), pressing(target, "forehead", [-2, 2, 9, 30, -20]))
    skull = face._pipeline.skull
    assert skull.grid.sample(skull.cranium, x[2:4, on_skin]).max() < 0
    dents = ((rest - x) @ target.place("forehead")[1]).max(axis=1)
    assert dents[3] == pytest.approx(dents[2], abs=1.0)
    too_deep = [f.too_deep_mm for f in figures]
    assert too_deep == pytest.approx([0, 0, 9 - dents[2], 30 - dents[3], 0], abs=1.0)
    assert too_deep[2] > 2
    assert row_norms(x[4] - rest).max() < 1e-3


def test_skin_that_cannot_be_got_clear_is_reported(target, play, monkeypatch):
    monkeypatch.setattr(correction_pass, "MAX_PUSH_MARGIN_MM", -100.0)  # every push counts as a tear, and is dropped
    _, (figures,) = play(ball(2.0), pressing(target, "cheek", [3], 2.0))
    assert figures.too_deep_mm == figures.touch_depth_after_mm > 0.5


def test_a_stroke_drags_the_skin_and_less_so_with_less_friction(face, target, play, rest, monkeypatch):
    first, second = pressing(target, "cheek", [-1, 5])
    centres = [first + 6 * Z, *(second + z * Z for z in (6, 0, -6))]
    drags = []
    for friction in (0.0, 0.4, 1.0):
        monkeypatch.setattr(face._pipeline, "friction", friction)
        drags.append((rest - play(ball(), centres)[0][-1])[row_norms(rest - centres[-1]) < 16, 2].mean())
    assert abs(drags[0]) < 0.5
    assert drags[0] + 0.3 < drags[1] < drags[2] - 0.3


def test_substepping_keeps_a_fast_ball_from_tunnelling_into_the_nose(target, play, rest, monkeypatch):
    tip = target.place("nose")[0] + 6 * Y

    def sideways_push(end):
        x, _ = play(ball(9), [tip - 90 * X, tip + end * X])
        return (x[1] - rest)[row_norms(rest - tip) < 12, 0].mean()

    assert sideways_push(-4) > 4
    assert sideways_push(4) > 4  # Past the middle, the closest way out is on the wrong side.
    monkeypatch.setattr(substepping, "MAX_SUBSTEPS", 0)
    assert sideways_push(4) < 0


def test_an_open_card_flattens_the_nose_whichever_way_it_is_wound(target, play, rest, on_skin):
    front = rest[on_skin, 1].min()
    for triangles in (card()[1], card()[1][:, ::-1]):
        x, _ = play((card()[0], triangles), [(front - 20) * Y, (front + 6) * Y, (front - 20) * Y])
        assert x[1, on_skin, 1].min() == pytest.approx(front + 6, abs=0.3)
        assert row_norms(x[2] - rest).max() < 1e-3


def test_an_ear_is_cartilage_and_bends_away_from_a_push(face, play, rest, on_skin):
    rim = rest[np.argmax(rest[:, 0] * (rest[:, 2] > 40))]
    lattice = face._pipeline.touch_model.tissue.lattice
    assert lattice.tissue[row_norms(lattice.centres - rim).argmin()] == Tissue.CARTILAGE
    x, _ = play(ball(), [rim + 10 * X, rim + 4 * X])
    ear = on_skin & (rest[:, 0] > rim[0] - 5) & (np.abs(row_norms(rest - rim) - 14) < 3)
    assert (rest - x[1])[row_norms(rest - rim).argmin(), 0] > 3
    assert (rest - x[1])[ear, 0].min() > 0.4


def test_a_lip_that_is_pushed_up_meets_the_other(head, target, play, rest, on_skin):
    start = target.place("lip")[0] - 6 * Z
    x, figures = play(ball(9), [start - 20 * Y, start - 4 * Y, start - 4 * Y + 4 * Z, start - 4 * Y + 8 * Z])
    assert (x[-1] - rest)[on_skin & (row_norms(rest - (0, 2, 4)) < 6), 2].mean() > 0.5
    skin = head.triangles[on_skin[head.triangles[:, 0]]]
    assert not reference_intersections(x[-1], skin) - reference_intersections(rest, skin)
    assert figures[-1].hard_crossings_after == 0


def test_a_ball_that_is_pulled_out_through_a_lip_does_not_stay_hooked(head, play, rest):
    pose = posed(head, jawOpen=0.5)
    x, _ = play(ball(5), [(0, -5, -10), (0, 9, -12), (0, 12, -22), (0, -45, -30)], pose)
    lower_lip_motion = row_norms(x - x[0])[:, rest[:, 2] < -3].max(axis=1)
    assert lower_lip_motion[2] > 3.0
    assert lower_lip_motion[3] < 1.0


def test_a_pinch_lifts_the_skin_and_lets_it_go(face, head, target, rest):
    gesture = pinch(target)
    colliders = gesture.colliders()
    keyframes = [colliders[gesture.phase_frames[phase]] for phase in ("touched", "pressed", "shut", "pulled", "opened")]
    keyframes = [replace(collider, fingertips=None) for collider in keyframes]
    results = face.play(Frame(head.vertices, collider=collider) for collider in keyframes)
    lift = [((target.to_rig.inverse()(r.vertices) - rest) @ target.place("cheek")[1]).max() for r in results]
    assert lift[1] < 1
    assert lift[3] > max(lift[2], 5)
    assert lift[4] < 0.3


def test_a_touch_rides_on_the_expression_and_on_head_motion(face, head, target):
    pose = posed(head, jawOpen=0.5, cheekPuff=0.6)
    rotation = Rotation.from_rotvec((0.3, -0.2, 0.9))
    (frame,) = collider_frames(target, ball(), pressing(target, "cheek", [2]), pose)
    alone = face.correct(pose).vertices
    touched = face.correct(frame)
    assert 2e-3 < row_norms(touched.vertices - alone).max() < 15e-3
    assert touched.figures.touch_depth_after_mm < 0.25
    moved = Collider(rotation.apply(frame.collider.vertices) + 1, frame.collider.triangles)
    again = face.correct(Frame(rotation.apply(pose) + 1, collider=moved)).vertices
    assert row_norms(again - rotation.apply(touched.vertices) - 1).max() < 0.3e-3


def test_a_preview_is_the_bake_and_a_step_back_drops_the_history(face, head, target):
    centres = pressing(target, "cheek", [-3, 2, 6])
    shot = collider_frames(target, ball(), [*centres, centres[2] - 8 * Z], head.vertices)
    baked = [result.vertices for result in face.play(shot)]
    assert np.array_equal([face.preview(frame).vertices for frame in shot], baked)
    assert np.array_equal(face.preview(shot[3], refine=True).vertices, baked[3])
    back = face.preview(shot[2]).vertices
    face.preview(replace(shot[1], time=9.0))
    assert np.array_equal(face.preview(shot[2]).vertices, back)
    assert row_norms(back - baked[2]).max() < 2e-3


def test_a_ball_between_the_corners_of_a_large_triangle_is_found_measured_and_pushed_out(head, target, play, rest):
    point, normal = target.place("cheek")
    corners = rest[head.triangles]
    centre = corners[row_norms(corners.mean(axis=1) - point).argmin()].mean(axis=0)
    centres = centre + np.outer([8, 1.5], normal)
    assert row_norms(rest - centres[1]).min() > 3
    x, figures = play(ball(3), centres)
    depths = [3 - distance_to_triangles(centres[1], skin[head.triangles]) for skin in (rest, x[1])]
    assert depths[0] > 1
    assert 0 < depths[1] < 0.3
    assert (figures[1].touch_depth_before_mm, figures[1].touch_depth_after_mm) == pytest.approx(depths, abs=0.1)


def test_the_kept_regions_do_not_change_a_result(face, target, head):
    frames = [collider_frames(target, ball(), pressing(target, at, [4]), head.vertices)[0] for at in ("cheek", "lip")]
    face._pipeline.touch_model.kept_regions.clear()
    first, _, again = map(face.correct, [*frames, frames[0]])
    assert len(face._pipeline.touch_model.kept_regions) == 2
    assert np.array_equal(first.vertices, again.vertices)


def test_a_light_stroke_of_a_finger_drags_the_cheek_by_millimetres(face, head, target, rest):
    gesture = stroke(target)
    hands = gesture.colliders()[6:26:2]
    *_, last = face.play(Frame(head.vertices, collider=hand) for hand in hands)
    assert (rest - target.to_rig.inverse()(last.vertices))[:, 2].max() > 4


def test_a_finger_pulls_down_a_lip_and_a_lid(face, target, play, rest, on_skin):
    def lowering(start, end, rim):
        start, end = target.project_onto_skin(np.array([start, end]), -Y)
        x, _ = play(ball(7), [start - 10 * Y, *np.linspace(start - 4 * Y, end - 4 * Y, 4)])
        return (rest - x[-1])[on_skin & (row_norms(rest - rim) < 5), 2].max()

    eye = face._head.eyes[0]
    assert lowering((0, 0, -6), (0, 0, -16), (0, 2, -2)) > 5
    assert lowering(eye - 12 * Z, eye - 22 * Z, eye - 4 * Z) > 2.5


def test_a_push_under_the_chin_closes_the_jaw_as_the_rig_does_and_no_farther(face, head, target, play, monkeypatch):
    pose = posed(head, jawOpen=0.5)
    opened = target.to_rig.inverse()(face.correct(pose).vertices)
    closed = target.to_rig.inverse()(head.vertices)
    chin = row_norms(closed - (0, 18, face._head.chin)).argmin()
    teeth = face._head.rig_indices[face._head.jaw.vertices]
    travel = (closed - opened)[teeth]
    centres = opened[chin] - 18 * Z + np.outer([-0.5, 0.4, 0.9, 1.5, 2.2, -1.0], (closed - opened)[chin])

    def closing():
        moves = (play(ball(20), centres, pose)[0] - opened)[:, teeth]
        shares = np.einsum("fvd,vd->f", moves, travel) / (travel**2).sum()
        return shares, row_norms(moves - shares[:, None, None] * travel).max()

    shares, off_the_path = closing()
    assert 0.2 < shares[2] < 0.9
    assert shares[4] == pytest.approx(1, abs=0.1)
    assert off_the_path < 2
    assert np.abs(shares[[0, 5]]).max() < 1e-4
    monkeypatch.setattr(jaw, "JAW_HOLDING_FORCE_MN", np.inf)
    assert np.abs(closing()[0]).max() < 1e-4


def test_a_poke_on_the_cheek_leaves_the_jaw_alone(face, target, play, rest):
    x, _ = play(ball(), pressing(target, "cheek", [-2, 3, 7]))
    assert row_norms(x - rest)[:, face._head.rig_indices[face._head.jaw.vertices]].max() < 1e-3


def test_lips_close_around_a_straw(face, play, rest, monkeypatch):
    ties = face._pipeline.touch_model.lip_seal._ties
    beside = np.abs(face._head.vertices[ties.vertices[:, 0], 0]) > 9

    def opening():
        x, figures = play(tube(3.2), [7 * Y])
        assert figures[0].touch_depth_after_mm < 0.3
        gaps = [-ties.penetration_depths(skin[face._head.rig_indices]) for skin in (rest, x[0])]
        return (gaps[1] - gaps[0])[beside].max()

    assert opening() < 0.5
    monkeypatch.setattr(lip_seal, "SEAL_OPENING_FADE_MM", (-1.0, -2.0))
    assert opening() > 2


def test_released_flesh_wobbles_back_only_with_inertia(face, target, play, rest, monkeypatch):
    point, normal = target.place("cheek")
    centres = pressing(target, "cheek", [-5, 4, 8, 8, *[-20] * 20])

    def heights():
        return (play(ball(), centres)[0] - rest)[:, row_norms(rest - point).argmin()] @ normal

    still = heights()
    assert np.abs(still[4:]).max() < 1e-3
    monkeypatch.setattr(face._pipeline, "inertia", 1.0)
    wobbling = heights()
    assert wobbling[3] == pytest.approx(still[3], abs=0.3)
    assert wobbling[4] < -2
    assert wobbling[5:].max() > 1
    assert np.abs(wobbling[-1]) < 1e-3


def test_finger_pads_flatten_only_if_asked_and_the_skin_meets_them(face, head, target, rest, monkeypatch):
    gesture = poke(target, "forehead", 3)
    hands = gesture.colliders()
    shot = [Frame(head.vertices, collider=hands[index]) for index in (0, 12, 18, 35)]
    rigid = list(face.play(shot))
    assert Settings().finger_pads == 0
    assert rigid[2].collider_offsets is None
    monkeypatch.setattr(face._pipeline, "finger_pads", 1.0)
    soft = list(face.play(shot))
    offsets = np.array([result.collider_offsets for result in soft]) / face.millimetre
    hand = target.to_rig.inverse()(hands[18].vertices)
    point, normal = target.place("forehead")
    assert not offsets[[0, 3]].any()
    assert not offsets[2, row_norms(hand - point) > 35].any()
    heights = [np.sort((vertices - point) @ normal)[:6] for vertices in (hand, hand + offsets[2])]
    assert 1 < heights[1][0] - heights[0][0] < 3
    assert np.ptp(heights[1]) < np.ptp(heights[0]) / 2
    assert soft[2].figures.touch_depth_after_mm < 0.3
    assert soft[2].figures.largest_correction_mm < rigid[2].figures.largest_correction_mm - 0.5
