"""Live Preview of the built-in head in playback, from a change of frame to the evaluated mesh. Nothing is drawn."""

import time

import bpy

from benchmarks.speed.jobs import addon
from blender_addon import preview
from blender_addon.client.worker import worker
from blender_addon.scene.pose import evaluated_points
from fleshkeys.data.builtin import builtin_head
from fleshkeys.demo import speech
from tests.blender.scenes import add_face, set_pose

POLL_SECONDS = 0.001  # between ticks. With no window there is no timer
TIMEOUT_SECONDS = 300.0


def measure(in_contact=None, fps=speech.FPS, most=None):
    """Time the frames `in_contact` of Add Sample's shot, counted from 0, or else `most` frames of the demo's speech."""
    addon.start()
    scene = bpy.context.scene
    scene.render.fps = round(fps)
    if in_contact:
        bpy.ops.fleshkeys.add_sample()
    timed = in_contact or _add_speaking_head(most)
    head = bpy.context.active_object
    preview.handlers._is_playing = lambda: True  # which only a window can be
    bpy.ops.fleshkeys.live_preview()
    _show(head, scene.frame_start + timed[-1])  # prepares the head
    seconds = [_show(head, scene.frame_start + index) for index in range(timed[-1] + 1)]
    megabytes = addon.peak_megabytes()
    preview.stop()
    print(*worker.notices, sep="\n")
    return {"seconds": [seconds[index] for index in timed], "megabytes": megabytes}


def _add_speaking_head(most):
    """Return the frames that it has keys on, counted from 0."""
    rig = builtin_head()
    head = add_face(rig)
    weights = speech.speech_take().weights_for(rig.shape_names)[:most]
    for frame, row in enumerate(weights, bpy.context.scene.frame_start):
        set_pose(head, dict(zip(rig.shape_names, row, strict=True)), frame)
    return range(len(weights))


def _show(head, frame):
    session = preview.current()
    start = time.perf_counter()
    bpy.context.scene.frame_set(frame)
    preview.tick()
    while not session.settled:
        if session.error or time.perf_counter() > start + TIMEOUT_SECONDS:
            raise RuntimeError(f"The preview did not answer: {session.status}")
        time.sleep(POLL_SECONDS)
        preview.tick()
    evaluated_points(head)
    return time.perf_counter() - start
