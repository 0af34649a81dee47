"""A collider's flattened finger pads, in a bake and in the preview."""

from pathlib import Path

import bpy
import numpy as np
import pytest

from blender_addon import preview
from blender_addon.scene.cache import PADDING_FRAMES
from fleshkeys.protocol.pc2 import read_pc2
from tests.blender.previews import no_preview_delays, tick_until  # noqa: F401
from tests.blender.scenes import MM, add_group, distance, played_without_addon, points, press, snapshot


@pytest.fixture
def finger(face, ball):
    """The ball as a fingertip, with a modifier of the artist's, pressed in at frame 2 alone."""
    rest = points(ball)
    add_group(ball, "tip", rest @ ball["outward"] == (rest @ ball["outward"]).min())
    hand = face.fleshkeys.touch.hands.add()
    hand.object = ball
    hand.thumb = hand.index = "tip"
    ball.scale = (1.0, 1.0, -1.0)
    ball.modifiers.new("Subdivision", "SUBSURF").levels = 1
    for frame, depth in enumerate((-3, 7, -3), 1):
        press(ball, depth, frame)
    face.fleshkeys.finger_pads = 1.0
    return ball


def test_a_bake_flattens_the_pad_at_any_subdivision_and_is_removed_with_the_faces(face, finger):
    rigid = points(finger, 2)
    before = snapshot()
    bpy.ops.fleshkeys.bake_cache()
    flat = points(finger, 2)
    dented = points(face)
    assert 0.8 * MM < distance(flat, rigid) < 3.1 * MM
    (path,) = Path(face.fleshkeys.cache_folder).glob("Ball_pads_*.pc2")
    assert distance(flat - rigid, read_pc2(path)[PADDING_FRAMES + 1, len(rigid) :]) < 0.01 * MM
    assert ((flat - rigid) @ finger["outward"]).max() > 0.8 * MM
    assert distance(points(finger, 1), rigid) == distance(points(finger, 9), rigid) == 0

    bpy.ops.fleshkeys.bake_cache()  # which must read the finger without its pads
    assert distance(points(finger, 2), flat) < 0.05 * MM
    assert distance(points(face), dented) < 0.05 * MM
    assert len(finger.modifiers) == 2
    finger.modifiers["Subdivision"].levels = 2
    assert distance(points(finger)[: len(finger.data.vertices)], flat[: len(finger.data.vertices)]) < 0.2 * MM

    finger.modifiers["Subdivision"].levels = 1
    bpy.ops.fleshkeys.remove(what="CACHE")
    assert snapshot() == before
    assert not bpy.data.node_groups


@pytest.mark.slow
def test_a_bake_without_pads_leaves_the_collider_alone(face, finger):
    bpy.ops.fleshkeys.bake_cache()
    face.fleshkeys.finger_pads = 0.0
    bpy.ops.fleshkeys.bake_cache()
    assert [modifier.name for modifier in finger.modifiers] == ["Subdivision"]


@pytest.mark.slow
def test_the_pads_play_without_the_addon(face, finger, tmp_path):
    bpy.ops.fleshkeys.bake_cache()
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "shot.blend"))
    played = played_without_addon(tmp_path / "shot.blend", finger.name, [1, 2])
    assert np.array_equal(played, [points(finger, 1), points(finger, 2)])
    assert distance(*played) > 0.8 * MM


def test_the_preview_shows_the_pad_without_reading_it_back_and_leaves_nothing(face, finger):
    rigid = points(finger, 2)
    before = snapshot()
    preview.start(face)
    session = preview.current()
    tick_until(lambda: session.settled)
    flat = points(finger)
    assert 0.8 * MM < distance(flat, rigid) < 3.1 * MM
    session.tag_changed()
    preview.tick()
    assert session.updates == 1
    assert np.array_equal(points(finger), flat)
    preview.stop()
    assert snapshot() == before
