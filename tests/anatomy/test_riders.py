"""How lashes and props follow a correction of the skin."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import cKDTree
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from fleshkeys import load_rig
from fleshkeys.anatomy.head import find_head
from fleshkeys.anatomy.parts import Part
from fleshkeys.anatomy.riders import Riders, rider_weights, root_weights
from fleshkeys.geometry.mesh import component_labels, index_mask, row_norms, unique_edges
from tests.anatomy.variations import bump, glasses, with_static_meshes


def part_mask(head, part):
    return index_mask(head.triangles[head.part == part], len(head.vertices))


def strain(head, pose, motion):
    """The 99th percentile of the change in length of the riders' edges."""
    a, b = unique_edges(head.triangles[head.part == Part.RIDER]).T
    rest, before, after = (row_norms(x[a] - x[b]) for x in (head.vertices, pose, pose + motion))
    return np.percentile((np.abs(after - before) / rest)[rest > 0.3], 99)


def corrections(head):
    """Three corrections (V, 3) of the upper lid: a quarter of a blink undone, and a bump forward and upward."""
    margin = head.vertices[np.argmin(head.blink_delta[:, 2] * head.outer)]
    return (
        -0.25 * head.blink_delta * head.on_skin[:, None],
        bump(head, margin, (0, -3, 0)),
        bump(head, margin, (0, 0, 2)),
    )


@pytest.fixture(scope="module")
def riders(segmented):
    return Riders(segmented)


def test_only_riders_are_changed(segmented, riders):
    correction = np.random.default_rng(0).normal(size=segmented.vertices.shape)
    result = riders.follow(segmented.vertices, correction)
    soft = segmented.on_skin | part_mask(segmented, Part.TONGUE)
    assert np.array_equal(result[soft], np.float32(correction[soft]))
    assert not result[part_mask(segmented, Part.TEETH) | part_mask(segmented, Part.EYE)].any()
    assert np.array_equal(result, riders.follow(segmented.vertices, correction * soft[:, None]))
    assert not riders.follow(segmented.vertices + segmented.blink_delta, 0 * correction).any()


def test_lashes_keep_their_form(segmented, riders):
    pose = segmented.vertices + segmented.blink_delta
    for correction in corrections(segmented):
        result = riders.follow(pose, correction)
        assert strain(segmented, pose, result) < 0.1
        assert row_norms(result[part_mask(segmented, Part.RIDER)]).max() > 0.4 * row_norms(correction).max()


def test_lashes_turn_with_the_skin(segmented, riders):
    pose = segmented.vertices + 0.5 * segmented.blink_delta
    turned = Rotation.from_rotvec((0.3, 0.1, -0.1)).apply(pose) - pose
    result = riders.follow(pose, turned * segmented.on_skin[:, None])
    assert row_norms(result - turned)[part_mask(segmented, Part.RIDER)].max() < 0.5


def test_the_result_is_continuous_and_symmetric(segmented, riders):
    pose = segmented.vertices + segmented.blink_delta
    correction = corrections(segmented)[0]
    steps = np.array([riders.follow(pose, share * correction) for share in np.linspace(0, 1, 41)])
    assert np.abs(np.diff(steps, 2, axis=0)).max() < 0.01
    to_rig = segmented.features.to_head.inverse()
    lashes = part_mask(segmented, Part.RIDER)
    assert row_norms(steps[-1, lashes]).max() > 1
    rest = to_rig(segmented.vertices[lashes])
    motion = to_rig.apply_to_vectors(steps[-1, lashes])
    mirror = cKDTree(rest).query(rest * (-1, 1, 1))[1]
    assert row_norms(motion - motion[mirror] * (-1, 1, 1)).max() < 5e-5


def test_lashes_keep_to_their_lid_on_a_head_whose_eyes_are_nearly_shut(segmented):
    lashes = part_mask(segmented, Part.RIDER)
    shut = segmented.vertices + 0.9 * segmented.blink_delta
    piece = component_labels(unique_edges(segmented.triangles[segmented.part == Part.RIDER]), len(shut))
    upper = lashes & (np.bincount(piece, -segmented.blink_delta[:, 2]) > 4 * np.bincount(piece))[piece]
    middle = np.abs(np.abs(shut[:, 0]) - 33) < 8
    lower_lid = (
        segmented.on_skin
        & (segmented.blink_delta[:, 2] > -1)
        & (segmented.vertices[:, 2] < segmented.eyes[0, 2])
        & middle
    )
    correction = np.outer(lower_lid, (0, 0, -2.0))
    head = replace(segmented, vertices=shut)
    for result in Riders(head).follow(shut, correction), root_weights(head) @ correction:
        assert np.percentile(row_norms(result[upper & middle]), 90) < 0.2
        assert row_norms(result[lashes & ~upper & middle]).mean() > 0.4


def test_glasses_move_with_the_nose_and_do_not_bend(head, segmented):
    rig, spectacles = with_static_meshes(head, segmented, glasses())
    other = find_head(rig, {})
    glasses_vertices = other.welded_indices[spectacles]
    correction = np.outer(np.exp(-((other.vertices[:, 0] / 20) ** 2)) * other.on_skin, (0, -1.0, 2.0))
    moved = other.vertices + Riders(other).follow(other.vertices, correction)
    assert np.abs(pdist(moved[glasses_vertices]) - pdist(other.vertices[glasses_vertices])).max() < 1e-6
    assert row_norms(moved - other.vertices)[glasses_vertices].max() > 0.5
    translation = (rider_weights(other) @ correction)[glasses_vertices]
    assert np.ptp(translation, axis=0).max() < 1e-9
    assert row_norms(translation).min() > 0.5


def test_welded_lashes_and_films_stretch_little(data):
    head = find_head(load_rig(data / "rigs/ict.npz"), {})
    pose = head.vertices + head.blink_delta
    riders = Riders(head)
    for correction in corrections(head):
        result = riders.follow(pose, correction)
        assert np.array_equal(result[head.on_skin], np.float32(correction[head.on_skin]))
        assert strain(head, pose, result) < 0.11  # the edges next to a welded vertex must stretch
