import os
import signal
import sys
import time
from contextlib import contextmanager

import bpy
import numpy as np
import pytest

import blender_addon
from blender_addon import preview
from blender_addon.client.worker import worker
from blender_addon.redraw import viewport_areas
from tests.blender.previews import no_preview_delays, tick_until  # noqa: F401
from tests.blender.scenes import (
    MM,
    activate,
    add_ball,
    add_face,
    add_head_bone,
    depth_in,
    distance,
    points,
    press,
    set_pose,
    snapshot,
)

DENT = 2.5 * MM  # less than a press of 5 mm makes
halts_worker = pytest.mark.skipif(sys.platform == "win32", reason="needs a signal to halt the worker")


def update():
    tick_until(lambda: preview.current().caught_up)


@pytest.fixture
def playing(monkeypatch):
    """A change of frame counts as playback, which needs a window. However busy the machine, it waits long enough."""
    monkeypatch.setattr(preview.handlers, "_is_playing", lambda: True)
    monkeypatch.setattr(preview.parameters, "PLAYBACK_WAIT_SECONDS", 60.0)


@pytest.fixture(params=[False, True], ids=["cpu", "gpu"])
def on_gpu(request, monkeypatch):
    """Whether to take the way that GPU Subdivision needs. With no window, the CPU subdivides what that would draw."""
    monkeypatch.setattr(preview.display, "subdivides_on_gpu", lambda obj: request.param)
    return request.param


@contextmanager
def halted_worker():
    os.kill(worker.process.pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(worker.process.pid, signal.SIGCONT)


def start_pressed(ball):
    """Turn the preview on, with the ball 5 mm into the cheek."""
    press(ball, 5)
    assert bpy.ops.fleshkeys.live_preview() == {"FINISHED"}
    update()
    return preview.current()


def stored(obj):
    """The mesh as the artist's file holds it."""
    blocks = [obj.data.vertices, *(key.data for key in obj.data.shape_keys.key_blocks[:2])]
    return np.array([[point.co for point in block] for block in blocks])


def test_a_drag_dents_the_cheek_at_once_and_leaves_nothing(face, ball, monkeypatch):
    viewport_areas()[0].spaces[0].shading.type = "MATERIAL"  # for which the face is evaluated again with each result
    set_pose(face, {"jawOpen": 0.0}, frame=1)
    set_pose(face, {"jawOpen": 0.1})  # and not keyed
    before = snapshot()
    data = stored(face)
    posed = points(face)
    handlers = len(bpy.app.handlers.depsgraph_update_post)
    bpy.ops.fleshkeys.live_preview()
    update()
    activate(ball).select_set(True)
    monkeypatch.setattr(preview.parameters, "EDIT_WAIT_SECONDS", 60.0)
    press(ball, 5)
    preview.tick()
    assert distance(points(face), posed) > DENT
    assert preview.current().settled
    assert preview.current().status == "Full quality"
    assert depth_in(ball, points(face)) < 0.8 * MM
    assert (stored(face) == data).all()
    press(ball, 40)
    update()
    assert preview.current().too_deep_mm > 1
    bpy.ops.fleshkeys.live_preview()
    assert snapshot() == before
    assert len(bpy.app.handlers.depsgraph_update_post) == handlers


@pytest.mark.parametrize("with_collider", [False, True])
def test_a_face_that_nothing_touches_is_solved_once(face, with_collider, request, monkeypatch):
    if with_collider:
        request.getfixturevalue("ball")
    monkeypatch.setattr(preview.parameters, "REFINE_DELAY_SECONDS", 0.0)
    set_pose(face, {"eyeBlinkLeft": 1.0, "eyeSquintLeft": 1.0})
    posed = points(face)
    preview.start(face)
    tick_until(lambda: preview.current().settled)
    preview.tick()
    assert (preview.current().updates, preview.current().status) == (1, "Full quality")
    assert distance(points(face), posed) > 0.3 * MM


@halts_worker
def test_no_tick_hangs_on_the_worker_and_the_newest_pose_wins(face, ball):
    copies = ball.modifiers.new("Array", "ARRAY")
    copies.count = 1
    copies.relative_offset_displace = (2, 0, 0)
    rest = points(face)
    session = start_pressed(ball)
    shown = session.updates
    slowest = 0.0
    copies.count = 250
    with halted_worker():
        for depth in (6, 7, 8, -30):
            press(ball, depth)
            bpy.context.view_layer.update()
            start = time.monotonic()
            preview.tick()  # the first has a frame that no pipe holds
            slowest = max(slowest, time.monotonic() - start)
            copies.count = 1
    assert slowest < 1.0
    update()
    assert session.updates - shown == 2
    assert distance(points(face), rest) < 0.5 * MM


def test_scrubbing_back_gives_what_that_frame_gives_alone(face, ball):
    for frame, depth in ((1, 3), (3, 7)):
        press(ball, depth, frame)
    bpy.context.scene.frame_set(1)
    preview.start(face)
    update()
    alone = points(face)
    for frame in (2, 3):
        bpy.context.scene.frame_set(frame)
        update()
    assert distance(points(face), alone) > MM
    bpy.context.scene.frame_set(1)
    update()
    assert distance(points(face), alone) < 0.01 * MM


@pytest.mark.usefixtures("playing")
def test_a_played_frame_has_its_own_correction_with_no_tick(face, ball, on_gpu):
    viewport_areas()[0].spaces[0].shading.type = "MATERIAL"  # which evaluates the face in the handler
    rest = points(face)
    for frame, depth in ((1, -3), (2, 5), (3, -30)):
        press(ball, depth, frame)
    session = preview.start(face)
    update()
    assert distance(points(face, 2), rest) > DENT
    assert depth_in(ball, points(face)) < 0.8 * MM
    assert distance(points(face, 3), rest) < 0.5 * MM
    preview.tick()
    assert session.updates == 3


def test_a_step_of_the_artists_keeps_the_correction_through_blenders_own_change_of_frame(face, ball):
    rest = points(face)
    start_pressed(ball)
    bpy.context.scene.frame_current = 2
    preview.handlers._on_timer()
    assert distance(points(face, 2), rest) > DENT
    assert distance(points(face, 2), rest) == 0  # now a script


@halts_worker
@pytest.mark.usefixtures("playing")
def test_without_an_answer_a_frame_has_the_last_correction_and_only_the_first_waits(face, ball, monkeypatch):
    monkeypatch.setattr(preview.parameters, "PLAYBACK_WAIT_SECONDS", 0.05)
    set_pose(face, {"browInnerUp": 1.0}, frame=2)
    set_pose(face, {"browInnerUp": 0.0}, frame=1)
    raised = points(face, 2)
    rest = points(face, 1)
    start_pressed(ball)
    dent = points(face) - rest
    with halted_worker():
        assert distance(points(face, 2), raised + dent) < 0.01 * MM < DENT < distance(dent, 0)
        monkeypatch.setattr(worker, "wait", lambda seconds: pytest.fail("It waited again"))
        assert distance(points(face, 1), rest + dent) < 0.01 * MM


@pytest.mark.usefixtures("playing")
def test_an_error_in_playback_is_left_to_the_tick(face, ball):
    session = start_pressed(ball)
    ball.data.vertices[0].co.x = np.nan
    bpy.context.scene.frame_set(2)
    assert not session.error
    preview.tick()
    assert "NaN" in session.error


def test_a_still_scene_is_not_read_again(face, ball, on_gpu, monkeypatch):
    face.modifiers.new("Subdivision", "SUBSURF").subdivision_type = "SIMPLE"
    session = start_pressed(ball)
    monkeypatch.setattr(session.head_state, "update_pose", lambda depsgraph: pytest.fail("It was read"))
    bpy.context.view_layer.update()  # as the main loop does
    preview.tick()


@pytest.mark.parametrize("shapes", [False, True])
def test_gpu_subdivision_gets_a_corrected_cage_and_the_file_does_not(head, shapes, monkeypatch):
    obj = add_face(head, shapes=shapes)
    if shapes:
        set_pose(obj, {"jawOpen": 0.5})
    add_head_bone(obj).pose.bones["Head"].location.x = 20 * MM
    obj.modifiers.new("Subdivision", "SUBSURF").subdivision_type = "SIMPLE"
    before = snapshot()
    plain = points(obj)
    monkeypatch.setattr(preview.display, "subdivides_on_gpu", lambda obj: True)
    monkeypatch.setattr(preview.display, "draw_positions", lambda *_: pytest.fail("The GPU would not draw that mesh"))
    display = preview.display.Display(obj)
    depsgraph = bpy.context.evaluated_depsgraph_get()
    pose = display.pose(depsgraph)
    display.show(pose + np.array([1, 0, 0]), depsgraph)
    depsgraph.update()
    obj.pass_index = 1  # which copies the object again, but does not evaluate its mesh
    assert distance(points(obj), plain + np.array([1, 0, 0])) < 0.01 * MM
    assert distance(display.pose(depsgraph), pose) == 0
    assert distance(np.array([vertex.co for vertex in obj.data.vertices]), head.vertices) < 1e-7
    display.restore(depsgraph)
    assert snapshot() == before


def test_an_object_that_is_disabled_meanwhile_is_not_written_to(head):
    obj = add_face(head, shapes=False)
    display = preview.display.Display(obj)
    obj.hide_viewport = True
    display.show(head.vertices + 1, bpy.context.evaluated_depsgraph_get())
    assert distance(np.array([vertex.co for vertex in obj.data.vertices]), head.vertices) < 1e-7


def test_saving_undo_and_rendering_get_none_of_it(face, ball, on_gpu, tmp_path):
    rest = points(face)
    data = stored(face)
    scene = bpy.context.scene
    scene.render.engine = "CYCLES"
    scene.cycles.samples = 1
    scene.cycles.use_denoising = False
    scene.render.resolution_x = scene.render.resolution_y = 4
    scene.camera = bpy.data.objects.new("Camera", bpy.data.cameras.new("Camera"))
    session = start_pressed(ball)
    rendered = []

    def spy(scene, depsgraph):
        if depsgraph.mode == "RENDER":
            shown = session.updates
            preview.tick()
            rendered.append(([v.co[:] for v in face.evaluated_get(depsgraph).data.vertices], session.updates - shown))

    bpy.app.handlers.frame_change_post.append(spy)
    bpy.ops.render.render()
    bpy.app.handlers.frame_change_post.remove(spy)
    assert distance(np.array(rendered[0][0]), rest) == rendered[0][1] == 0

    bpy.ops.ed.undo_push(message="Pressed")
    press(ball, -30)
    bpy.ops.ed.undo_push(message="Lifted")
    update()
    for step, dented in ((bpy.ops.ed.undo, True), (bpy.ops.ed.redo, False), (bpy.ops.ed.undo, True)):
        step()
        face = bpy.data.objects["Face"]
        assert distance(points(face), rest) == 0
        update()
        assert (distance(points(face), rest) > DENT) == dented

    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "shot.blend"))
    assert distance(points(face), rest) > DENT
    bpy.ops.wm.open_mainfile(filepath=str(tmp_path / "shot.blend"))
    assert preview.current() is None
    assert (stored(bpy.data.objects["Face"]) == data).all()
    assert distance(points(bpy.data.objects["Face"]), rest) == 0


def test_an_exporter_that_steps_through_frames_gets_the_plain_face(face, ball, on_gpu):
    rest = points(face)
    start_pressed(ball)
    assert distance(points(face, 2), rest) == 0
    update()
    assert distance(points(face), rest) > DENT


def test_edit_mode_and_deleting_pause_it_and_an_error_is_a_sentence(face, ball):
    rest = points(face)
    data = stored(face)
    session = start_pressed(ball)
    bpy.ops.object.mode_set(mode="EDIT")
    tick_until(lambda: "Object Mode" in session.status)
    bpy.ops.object.mode_set(mode="OBJECT")
    update()
    assert distance(points(face), rest) > DENT
    assert (stored(face) == data).all()

    mirror = face.modifiers.new("Mirror", "MIRROR")
    mirror.use_bisect_axis[0] = True
    tick_until(lambda: session.error)
    assert session.status.endswith("that Bisect cuts off.")
    face.modifiers.remove(mirror)
    update()
    bpy.data.objects.remove(ball)
    update()
    assert distance(points(face), rest) < 0.5 * MM
    bpy.data.objects.remove(face)
    tick_until(lambda: "deleted" in session.status)


def test_under_an_armature_a_cache_our_keys_and_subdivision_it_deforms_once(face, ball):
    bone = add_head_bone(face).pose.bones["Head"]
    bone.location.x = 2 * MM
    face.modifiers.new("Subdivision", "SUBSURF")
    bpy.context.scene.frame_end = 1
    plain = points(face)
    session = start_pressed(ball)
    shown = points(face)
    assert len(shown) > len(face.data.vertices)
    assert DENT < distance(shown, plain) < 12 * MM

    press(ball, 6)
    preview.tick()  # so the jobs find the worker busy
    press(ball, 5)
    bpy.ops.fleshkeys.simulate_corrective()
    keyed = points(face)
    bpy.ops.fleshkeys.bake_cache()
    before = snapshot()
    baked = points(face)
    assert distance(keyed, shown) < 1.5 * MM
    assert distance(baked, keyed) < 0.1 * MM
    update()
    assert distance(points(face), shown) < 0.01 * MM
    press(ball, -30)
    update()
    assert distance(points(face), plain) < 0.5 * MM
    assert preview.current() is session
    preview.stop()
    assert snapshot() == before


@pytest.mark.parametrize("modifier", [None, "SOLIDIFY"])
def test_a_mesh_with_no_keys_shares_no_memory_with_what_is_drawn(head, modifier):
    obj = add_face(head, shapes=False)
    if modifier:
        obj.modifiers.new(modifier, modifier)
    display = preview.display.Display(obj)
    plain = points(obj)
    depsgraph = bpy.context.evaluated_depsgraph_get()
    rest = display.pose(depsgraph)
    display.show(rest + np.array([1, 0, 0]), depsgraph)
    assert np.median(points(obj) - plain, axis=0) == pytest.approx([1, 0, 0], abs=1e-5)
    assert distance(np.array([vertex.co for vertex in obj.data.vertices]), rest) == 0
    assert distance(display.pose(depsgraph), rest) == 0
    display.restore(depsgraph)
    assert distance(points(obj), plain) == 0


def test_a_new_setting_a_killed_worker_and_unregistering(face, ball):
    rest = points(face)
    session = start_pressed(ball)
    full = distance(points(face), rest)
    face.fleshkeys.strength = 0.5
    tick_until(lambda: session.status == "Preparing" and session.head_state)
    worker.process.kill()
    update()
    assert distance(points(face), rest) == pytest.approx(full / 2, rel=0.3)
    blender_addon.unregister()
    try:
        assert distance(points(face), rest) == 0
        assert preview.current() is worker.process is None
    finally:
        blender_addon.register()


def test_a_touch_shows_on_one_side_of_a_mirror_under_subdivision(head, on_gpu):
    face = add_face(head, np.flatnonzero(head.vertices[:, 0] < 1e-5))
    face.modifiers.new("Mirror", "MIRROR").merge_threshold = 0.2 * MM
    face.modifiers.new("Subdivision", "SUBSURF")
    ball = face.fleshkeys.touch.colliders.add().object = add_ball(head)
    face.modifiers["Subdivision"].show_viewport = not on_gpu  # there it is drawn without
    rest = points(face)
    face.modifiers["Subdivision"].show_viewport = True
    start_pressed(ball)
    dent = np.linalg.norm(points(face) - rest, axis=1)
    assert dent[rest[:, 0] > 0].max() > DENT > 5 * dent[rest[:, 0] < -20 * MM].max()
