"""Fit Scan and Fit Photo."""

from dataclasses import replace

import bpy
import numpy as np
import pytest

from fleshkeys import load_landmarks
from fleshkeys.data.builtin import builtin_parts
from fleshkeys.data.shape_names import ARKIT_NAMES
from fleshkeys.geometry.mesh import row_norms
from tests.blender.scenes import MM, add_face, key_names, points, set_pose, snapshot


@pytest.mark.slow
def test_a_scan_gets_the_shapes_that_it_lacks_in_one_undo_step(head):
    face = add_face(replace(head, shape_names=("jawLeft",), shape_deltas=head.shape_deltas[:1]))
    bpy.ops.ed.undo_push(message="Mine")
    before = snapshot()
    assert bpy.ops.fleshkeys.fit_scan("EXEC_DEFAULT", True) == {"FINISHED"}
    assert set(key_names(face)[1:]) == set(ARKIT_NAMES)
    set_pose(face, {"jawLeft": 1.0, "jawOpen": 1.0})
    expected = head.vertices + head.shape_deltas[0] + head.shape_deltas[ARKIT_NAMES.index("jawOpen")]
    errors = row_norms(points(face) - expected)
    teeth = builtin_parts()["lower_teeth"]
    assert errors[builtin_parts()["skin"]].mean() < 0.5 * MM
    assert errors[teeth].mean() < 0.15 * row_norms(expected - head.vertices)[teeth].mean()
    bpy.ops.ed.undo()
    assert snapshot() == before


@pytest.mark.slow
def test_two_selected_heads_blend_into_a_new_one(head):
    wide = add_face(replace(head, vertices=head.vertices * (1.15, 1, 1)), name="Wide", shapes=False)
    wide.location.x = 0.5
    wide.select_set(True)
    face = add_face(head, shapes=False)
    bpy.context.view_layer.update()
    assert bpy.ops.fleshkeys.fit_scan(amount=1.0) == {"FINISHED"}
    blend = bpy.context.active_object
    assert blend.name == "Face Fitted"
    assert key_names(blend)[1:] == list(ARKIT_NAMES)
    assert not face.data.shape_keys
    is_moved = row_norms(head.shape_deltas).max(axis=0) > MM
    spreads = points(blend)[is_moved].std(axis=0) / head.vertices[is_moved].std(axis=0)
    assert spreads[0] / spreads[2] == pytest.approx(1.15, abs=0.06)


def test_a_photo_gives_a_head_that_its_camera_faces(data, tmp_path):
    """The picture lies on its side, with the forehead to the right."""
    path = tmp_path / "photo.npz"
    np.savez(path, landmarks=load_landmarks(data / "landmarks/mediapipe_468.npz").points[:1, :, :2])
    assert bpy.ops.fleshkeys.fit_photo(filepath=str(path)) == {"FINISHED"}
    head = bpy.context.active_object
    bpy.context.view_layer.update()
    camera = np.array(head.children[0].matrix_world)
    assert len(key_names(head)) == 53
    assert camera[1, 3] < -0.3
    assert camera[:3, 0] == pytest.approx((0, 0, 1), abs=0.4)
    assert -camera[:3, 2] == pytest.approx(-camera[:3, 3] / np.linalg.norm(camera[:3, 3]), abs=0.15)
