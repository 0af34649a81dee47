"""Training and playing networks. The trainings are as short as they may be, on coarse cells."""

import json
from dataclasses import replace
from pathlib import Path

import bpy
import numpy as np
import pytest

from blender_addon import preview
from blender_addon.client.worker import worker
from fleshkeys import Rig
from tests.blender.previews import no_preview_delays, tick_until  # noqa: F401
from tests.blender.scenes import MM, add_bone_face, add_face, distance, points, press, set_pose, snapshot

SHAPES = ("eyeBlinkLeft", "eyeBlinkRight", "jawOpen")


def coarse(face, folder):
    face.fleshkeys.cell_size = 12.0
    face.fleshkeys.cache_folder = str(folder)
    return face


def test_a_trained_corrector_plays_without_the_worker_and_leaves_no_trace(head, tmp_path):
    deltas = head.shape_deltas[[head.shape_names.index(name) for name in SHAPES]]
    face = coarse(add_face(Rig(head.vertices, head.triangles, SHAPES, deltas)), tmp_path)
    for frame, weight in (1, 0.0), (3, 1.0):
        set_pose(face, {"eyeBlinkLeft": weight}, frame)
    linear = points(face, 3)
    before = snapshot()
    assert bpy.ops.fleshkeys.train_corrector(poses=30, materials=0) == {"FINISHED"}
    network = face.fleshkeys.corrector
    assert Path(network.model).parent == tmp_path
    assert json.loads(network.report)["figures"]["held_back"]

    assert bpy.ops.fleshkeys.play_corrector() == {"FINISHED"}
    tick_until(lambda: preview.current().settled)
    worker.stop()
    for frame, low, high in (1, 0, 0.3), (3, 0.8, 8):
        plain = points(face, frame)
        preview.tick()
        assert low * MM <= distance(points(face), plain) < high * MM
    assert not worker.is_alive
    assert "your model" in preview.current().status

    face.data.shape_keys.reference_key.data[0].co.x += 0.1
    face.data.vertices[0].co.x += 0.1
    face.data.update()
    tick_until(lambda: preview.current().error)
    assert "edited" in preview.current().error
    face.data.shape_keys.reference_key.data[0].co = face.data.vertices[0].co = head.vertices[0]
    assert bpy.ops.fleshkeys.play_corrector() == {"FINISHED"}
    assert not preview.current()
    assert distance(points(face, 3), linear) < 1e-6
    assert snapshot() == before


@pytest.mark.slow
def test_a_face_of_bones_is_trained_on_its_real_poses(head, tmp_path):
    # A symmetric face's corrector is symmetric, and the little that the simulation is not would stay in its loss.
    lopsided = replace(head, vertices=head.vertices + 0.05 * np.maximum(head.vertices[:, :1], 0) * (0, 1, 1))
    face, armature = add_bone_face(lopsided)
    jaw = armature.pose.bones["b1"]
    jaw.lock_rotation = False, True, True
    for frame, angle in (1, -0.02), (3, 0.02):
        jaw.rotation_euler.x = angle
        jaw.keyframe_insert("rotation_euler", frame=frame)
    coarse(face, tmp_path)
    before = snapshot()
    assert bpy.ops.fleshkeys.train_corrector(poses=20, materials=0) == {"FINISHED"}
    curve = json.loads(face.fleshkeys.corrector.report)["curves"]["poses"]
    assert curve[-1] < 0.1 * curve[0]
    assert snapshot() == before


def test_live_preview_uses_the_hand_network_and_says_when_it_cannot(face, ball, tmp_path):
    coarse(face, tmp_path)
    for frame, depth in (1, -2), (3, 6):
        press(ball, depth, frame)
    rest = points(face, 1)
    before = snapshot()
    assert bpy.ops.fleshkeys.train_hands(gestures=0) == {"FINISHED"}
    assert snapshot() == before
    bpy.context.scene.frame_set(3)
    assert bpy.ops.fleshkeys.live_preview() == {"FINISHED"}
    tick_until(lambda: preview.current().caught_up)
    assert preview.current().status.startswith("Hand network")
    assert distance(points(face), rest) > 2.5 * MM

    Path(face.fleshkeys.hand_network.model).write_text("damaged")
    bpy.context.scene.frame_set(2)
    tick_until(lambda: preview.current().caught_up)
    assert preview.current().status.startswith("Full quality")
    assert "not a model" in preview.current().status
