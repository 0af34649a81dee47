"""Shapes and poses of the built-in head retargeted to another identity."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial import cKDTree

from fleshkeys.anatomy.head import find_head
from fleshkeys.anatomy.parts import Part
from fleshkeys.data.builtin import builtin_parts
from fleshkeys.data.rig import Rig
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.geometry.transform import fit_transform
from fleshkeys.io import load_rig
from fleshkeys.retarget.artist_input import ArtistInput
from fleshkeys.retarget.combination_shapes import CombinationDependency
from fleshkeys.retarget.registered_pair import register_rigs
from fleshkeys.retarget.registration import Registration
from fleshkeys.retarget.retargeter import Retargeter
from fleshkeys.retarget.skin_transfer import SkinTransfer
from fleshkeys.retarget.target.hints import TargetHints
from fleshkeys.retarget.target.pieces import find_pieces
from fleshkeys.sim.contact.self_intersections import SelfIntersections
from fleshkeys.sim.contact.surfaces import head_contact_surfaces
from tests.retarget import measures
from tests.retarget.measures import shape
from tests.retarget.people import SHAPES, UNITS, with_shapes

MM = UNITS / 1000


def all_shapes(retargeter, truth):
    deltas = list(retargeter.retarget_shapes(range(len(truth.shape_names))))
    return Rig(truth.vertices, truth.triangles, truth.shape_names, np.array(deltas))


def same_topology(pairing, vertices):
    """The source on itself with other vertices, with no error of registration."""
    head = pairing.source
    bare = replace(head, vertices=vertices, part=np.where(head.part == Part.SKIN, Part.SKIN, Part.RIDER))
    target, pieces = find_pieces(bare, TargetHints())
    same = sparse.identity(len(vertices), format="csr")
    fit = Registration(vertices, same, target.on_skin, np.zeros(len(vertices)), (), has_like_cavity=True)
    return replace(pairing, target=target, pieces=pieces, registration=fit)


def with_taller_left_eye(head, vertices):
    """The vertices with the left eye 1.6 times as tall: too tall for a copied blink."""
    from_eye = vertices - head.eyes[0]
    stretch = 0.6 * from_eye[:, 2] * np.exp(-((row_norms(from_eye) / 22) ** 2))
    return vertices + np.outer(stretch, (0, 0, 1))


@pytest.fixture(scope="module")
def retargeter(pairing):
    return Retargeter(pairing, ArtistInput())


@pytest.fixture(scope="module")
def anatomical(retargeter, truth):
    return all_shapes(retargeter, truth)


@pytest.fixture(scope="module")
def plain(pairing, truth):
    return all_shapes(Retargeter(pairing, ArtistInput(), fast=True), truth)


def test_both_methods_come_near_the_true_shapes(anatomical, plain, truth, true_head):
    """The true shapes are the source's own, which a face of other proportions should follow only roughly."""
    motion = measures.mean_error(true_head, 0 * truth.shape_deltas, truth.shape_deltas)
    for rig in (anatomical, plain):
        assert measures.mean_error(true_head, rig.shape_deltas, truth.shape_deltas) < 0.2 * motion


@pytest.mark.parametrize("fast", [True, False])
def test_a_head_of_the_sources_own_form_gets_its_motion_in_full(pairing, source, fast):
    """Gradients that were resampled would weaken it."""
    head = pairing.source
    names = ("mouthSmileLeft", "eyeLookInLeft", "jawOpen", "mouthPressLeft")
    transfer = SkinTransfer(same_topology(pairing, head.vertices), fast)
    for delta in head.deltas[[SHAPES.index(name) for name in names]]:
        error = (transfer.transfer(delta)[0] - delta)[head.outer]
        assert np.linalg.norm(error) < 0.04 * np.linalg.norm(delta[head.outer])


def test_blinks_close_the_eyes(anatomical, truth, true_head):
    for eye, name in enumerate(("eyeBlinkLeft", "eyeBlinkRight")):
        assert measures.eye_left_open(true_head, shape(anatomical, name), shape(truth, name), eye) < 0.02


def test_closed_lips_stay_closed(anatomical, true_head):
    shapes = measures.shapes_with_dependencies(anatomical)
    at_rest = measures.mouth_open_area(true_head, 0 * anatomical.vertices)
    assert measures.mouth_open_area(true_head, shapes["jawOpen"]) > 500
    for name in ("mouthClose", "mouthPressLeft", "mouthShrugLower"):
        assert measures.mouth_open_area(true_head, shapes[name]) < at_rest + 5


def test_a_small_gap_between_the_sources_lips_does_not_part_the_targets(retargeter, source, true_head):
    head = retargeter.source
    corner = np.exp(-(((head.vertices[:, :1] - 10) / 7) ** 2))
    gap = 1.5 * corner * head.jaw_open_delta / row_norms(head.jaw_open_delta[row_norms(head.vertices) < 10]).max()
    offsets = head.features.to_head.inverse().apply_to_vectors(gap)[head.welded_indices]
    still, with_gap = retargeter.retarget_poses([source.vertices, source.vertices + offsets])
    assert measures.mouth_open_area(head, offsets) > measures.mouth_open_area(head, 0 * offsets) + 5
    assert measures.mouth_open_area(true_head, with_gap) < measures.mouth_open_area(true_head, still) + 1.5


def test_the_jaw_leaves_the_upper_lip(anatomical, true_head):
    assert measures.dragged_upper_lip(true_head, shape(anatomical, "jawOpen")) == 0


def test_contact_clears_what_plain_transfer_leaves(anatomical, plain, true_head):
    intersections = SelfIntersections(head_contact_surfaces(true_head))
    at_rest = len(intersections.find(true_head.vertices).skin)

    def count_added(rig):
        poses = (measures.posed(true_head, delta) for delta in measures.shapes_with_dependencies(rig).values())
        return sum(max(len(intersections.find(pose).skin) - at_rest, 0) for pose in poses)

    assert count_added(plain) > 100
    assert count_added(anatomical) < 0.1 * count_added(plain)


def test_combination_dependencies_are_found_without_names(retargeter):
    assert retargeter.dependencies == {SHAPES.index("mouthClose"): CombinationDependency(SHAPES.index("jawOpen"), 1.0)}


def test_a_key_leaves_the_rest_of_the_face_exactly_alone(anatomical, truth):
    moved = cKDTree(truth.vertices[shape(truth, "eyeBlinkLeft").any(axis=1)])
    far = moved.query(truth.vertices)[0] > 35 * MM
    assert far.sum() > 100
    assert not shape(anatomical, "eyeBlinkLeft")[far].any()


def test_teeth_go_rigidly_with_their_own_bone(anatomical, truth):
    parts = builtin_parts()
    opening = shape(anatomical, "jawOpen")
    assert not opening[parts["upper_teeth"]].any()
    rest = truth.vertices[parts["lower_teeth"]]
    moved = opening[parts["lower_teeth"]]
    assert row_norms(fit_transform(rest, rest + moved, np.ones(len(rest)))(rest) - rest - moved).max() < 0.01 * MM
    assert row_norms(moved - shape(truth, "jawOpen")[parts["lower_teeth"]]).mean() < 0.2 * row_norms(moved).mean()


@pytest.mark.parametrize(
    ("part", "name"),
    [("tongue", "tongueOut"), ("tongue", "jawOpen"), ("eyes", "eyeLookInLeft")],
)
def test_parts_move_as_the_sources_do(anatomical, truth, part, name):
    result, true = (shape(rig, name)[builtin_parts()[part]] for rig in (anatomical, truth))
    if part == "eyes":  # the source's also slides, and ours only turns
        result, true = (delta[true.any(axis=1)] - delta[true.any(axis=1)].mean(axis=0) for delta in (result, true))
    assert row_norms(true).max() > 3 * MM
    assert row_norms(result - true).mean() < 0.3 * row_norms(true).mean()


def test_a_pose_is_its_key_and_head_motion_is_left_out(retargeter, anatomical, source, true_head):
    """But for the lids, which in a key also clear the eyeball at half its value."""
    below_eyes = true_head.vertices[true_head.welded_indices, 2] < 45
    pose = source.vertices + shape(source, "mouthSmileLeft")
    still, rotated = retargeter.retarget_poses([pose, pose[:, [1, 2, 0]] + 0.3])
    assert row_norms(still - shape(anatomical, "mouthSmileLeft"))[below_eyes].max() < 0.5 * MM
    assert row_norms(rotated - still).max() < 0.2 * MM


def test_a_longer_jaw_carries_the_chin_farther_and_a_taller_eye_still_closes(pairing, source):
    """Copied motion would do neither."""
    head = pairing.source
    vertices = head.vertices.copy()
    vertices[:, 1] -= 12 * np.clip(-(vertices[:, 2] + 12) / 25, 0, 1) * np.clip((70 - vertices[:, 1]) / 60, 0, 1)
    pair = same_topology(pairing, with_taller_left_eye(head, vertices))
    target = pair.target
    chosen = [SHAPES.index("jawOpen"), SHAPES.index("eyeBlinkLeft")]
    opening, blink = Retargeter(pair, ArtistInput()).retarget_shapes(chosen)

    chin = head.outer & (row_norms(head.vertices - (0, 8, head.chin + 8)) < 12)
    drop = (head.vertices + head.jaw_open_delta - measures.posed(head, opening))[chin, 2].mean()
    angle = np.arccos((np.trace(head.jaw.motion(head.vertices + head.jaw_open_delta).linear) - 1) / 2)
    assert 0.25 * 12 * angle < drop < 12 * angle
    assert measures.eye_left_open(target, blink, 1.6 * shape(source, "eyeBlinkLeft"), 0) < 0.02


def test_closed_eyes_are_explained_and_stay_closed(pairing):
    head = pairing.source
    closed = head.vertices + head.deltas[SHAPES.index("eyeBlinkLeft")]
    retargeter = Retargeter(same_topology(pairing, closed), ArtistInput(), fast=True)
    left, right = retargeter.retarget_shapes([SHAPES.index("eyeBlinkLeft"), SHAPES.index("eyeBlinkRight")])
    assert [warning[:34] for warning in retargeter.warnings] == ["An eye of the target is closed, or"]
    skin = head.outer[head.welded_indices]
    assert row_norms(left[skin]).max() < 0.2 * row_norms(right[skin]).max()


def test_an_artists_lip_contour_is_the_one_kept(pairing, anatomical, truth, true_head):
    """A contour that is painted on the cheek constrains the tissue there, in place of the mouth's own."""
    points = true_head.vertices[true_head.welded_indices]
    cheek = 1.0 * (row_norms(points - (45, 30, 15)) < 18)
    artist_input = ArtistInput.validated(SHAPES, measures.without_shapes(truth), lip_contour=cheek)
    (smile,) = Retargeter(pairing, artist_input).retarget_shapes([SHAPES.index("mouthSmileLeft")])
    change = row_norms(smile - shape(anatomical, "mouthSmileLeft"))
    assert change[cheek > 0].max() > 0.05 * MM
    assert not change[points[:, 2] > 110].any()


def test_the_same_identity_gets_closed_lids_without_a_simulation(pairing, source):
    head = pairing.source
    pair = same_topology(pairing, with_taller_left_eye(head, head.vertices))
    target = pair.target
    retargeter = Retargeter(pair, ArtistInput(), same_identity=True)
    (blink,) = retargeter.retarget_shapes([SHAPES.index("eyeBlinkLeft")])
    copied = shape(source, "eyeBlinkLeft")
    assert measures.eye_left_open(target, copied, 1.6 * copied, 0) > 0.05
    assert measures.eye_left_open(target, blink, 1.6 * copied, 0) < 0.02


def test_a_scanned_rig_onto_an_unseen_identity(data):
    names = ("eyeBlinkLeft", "eyeBlinkRight", "jawOpen", "mouthClose", "mouthFunnel", "mouthSmileLeft")
    source, truth = (with_shapes(load_rig(data / f"rigs/{name}.npz"), names) for name in ("ict", "stranger_truth"))
    pairing = register_rigs(source, measures.without_shapes(truth))
    anatomical = all_shapes(Retargeter(pairing, ArtistInput()), truth)
    head = find_head(truth, {})
    assert not pairing.registration.diagnostics
    assert measures.mean_error(head, anatomical.shape_deltas, truth.shape_deltas) < 1.0
    assert row_norms(anatomical.shape_deltas - truth.shape_deltas).max() < 0.015
