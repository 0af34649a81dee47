"""The manual's three walks in a real Blender window, by real clicks. It checks each result, and takes the screenshots.

Run it in a folder that holds the Linux zip, on a 1600 by 1000 screen, with xdotool and ImageMagick installed:

    xvfb-run -s "-screen 0 1600x1000x24" blender --factory-startup --python walk.py

The JPEGs that it leaves are those of docs/images. The PNGs show each folded panel and the preferences.
"""

import subprocess
import sys
import time
import traceback
from pathlib import Path

import bpy
import numpy as np
from mathutils import Euler

MODULE = "bl_ext.user_default.fleshkeys"
BUTTONS = {"simulate": 131, "retarget": 166, "preview": 200, "sample": 230}  # down the screen, in pixels
PANELS = [
    "bake",
    "retarget",
    "pieces",
    "review",
    "touch",
    "flesh",
    "paint",
    "anatomy",
    "capture",
    "neural",
    "puppet",
    "scans",
]
SIDEBAR = 1170
FIRST_PANEL = 262
PANEL_STEP = 26
VIEW = "1020x620+300+80"
PANEL = "295x825+1028+80"


def xdotool(*arguments):
    """Run xdotool without blocking, so that Blender goes on drawing. Each step yields the seconds to sleep."""
    process = subprocess.Popen(["xdotool", *map(str, arguments)])
    while process.poll() is None:
        yield 0.1
    yield 0.7


def click(x, y):
    yield from xdotool("mousemove", x - 4, y, "sleep", 0.3, "mousemove", x, y, "sleep", 0.5, "click", 1)


def press(*keys):
    yield from xdotool("mousemove", 400, 800, "sleep", 0.3, "key", "--delay", 400, *keys)


def screenshot(name, crop=VIEW):
    yield from xdotool("mousemove", 400, 800)
    yield 1
    subprocess.run(["import", "-window", "root", "-crop", crop, "+repage", "-quality", "85", name], check=True)


def until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "It took too long"
        yield 0.3


def addon():
    return sys.modules[MODULE]


def wait_for_job():
    yield from until(lambda: not addon().operators.progress.running.job)
    assert not addon().diagnostics.last_error.message, addon().diagnostics.last_error.details


def viewport():
    return next(area for area in bpy.context.window_manager.windows[0].screen.areas if area.type == "VIEW_3D")


def look(at, distance, turn):
    view = viewport().spaces[0].region_3d
    view.view_rotation = Euler((np.pi / 2, 0, turn)).to_quaternion()
    view.view_location = at
    view.view_distance = distance


def evaluated_positions(obj):
    return addon().scene.arrays.positions(obj.evaluated_get(bpy.context.evaluated_depsgraph_get()).data)


def pose(obj, **weights):
    for key in obj.data.shape_keys.key_blocks[1:]:
        key.value = weights.get(key.name, 0.0)


def install():
    yield from click(800, 900)  # the splash screen
    (archive,) = Path.cwd().glob("fleshkeys-*.zip")
    bpy.ops.extensions.package_install_files(filepath=str(archive), repo="user_default", enable_on_install=True)
    yield from press("n")
    yield from click(1308, 260)  # the tab


def show_an_error():
    yield from click(SIDEBAR, BUTTONS["simulate"])  # on the cube
    yield from until(lambda: addon().diagnostics.last_error.message)
    yield from screenshot("error.png", PANEL)
    addon().diagnostics.clear_error()
    yield from until(lambda: not addon().operators.progress.running.job)
    yield from press("a", "Delete")
    yield from until(lambda: not addon().client.warm_up.status(), 600)  # its line moves the buttons
    yield from screenshot("nothing_selected.png", PANEL)


def simulate_corrective():
    yield from click(SIDEBAR, BUTTONS["sample"] + 20)  # under the reason why the others are disabled
    yield from wait_for_job()
    head = bpy.data.objects["Sample Head"]
    overlay = viewport().spaces[0].overlay
    overlay.show_floor = overlay.show_cursor = overlay.show_bones = overlay.show_outline_selected = False
    overlay.show_axis_x = overlay.show_axis_y = overlay.show_relationship_lines = False
    pose(head, jawOpen=0.1, mouthClose=0.4, mouthPucker=0.5)
    front = evaluated_positions(head)[evaluated_positions(head)[:, 1].argmin()]
    look(front + np.array([0, 0.02, 0]), 0.3, 0.35)
    yield from screenshot("posed.png")
    before = evaluated_positions(head)
    yield from click(SIDEBAR, BUTTONS["simulate"])
    yield from screenshot("progress.png", PANEL)
    yield from wait_for_job()
    assert head.data.shape_keys.key_blocks[-1].name == "FK Corrective"
    assert abs(evaluated_positions(head) - before).max() > 5e-4
    yield from screenshot("corrected.png")
    left = "(", "posed.png", "-crop", "440x620+200+0", "+repage", ")"
    right = "(", "corrected.png", "-crop", "820x620+200+0", "+repage", ")"
    subprocess.run(["convert", *left, *right, "+append", "-quality", "85", "simulate_corrective.jpg"], check=True)
    yield from press("ctrl+z")
    head = bpy.data.objects["Sample Head"]
    assert "FK Corrective" not in head.data.shape_keys.key_blocks
    pose(head)
    return front


def retarget(front):
    head = bpy.data.objects["Sample Head"]
    other = bpy.data.objects.new("Other Head", head.data.copy())
    bpy.context.scene.collection.objects.link(other)
    other.shape_key_clear()
    other.location.x = -0.22
    other.scale = (1.15, 1, 0.92)
    head.select_set(True)
    other.select_set(True)
    bpy.context.view_layer.objects.active = other
    yield from click(SIDEBAR, BUTTONS["retarget"])
    yield from wait_for_job()
    assert len(other.data.shape_keys.key_blocks) == 53
    for each in head, other:
        pose(each, jawOpen=0.4, mouthSmileLeft=0.8, mouthSmileRight=0.8, eyeBlinkLeft=1, browInnerUp=0.7)
    look(front + np.array([-0.1, 0.05, 0]), 0.62, 0)
    yield from screenshot("retarget.jpg")
    pose(head)
    bpy.data.objects.remove(other)
    bpy.context.view_layer.objects.active = head


def while_dragging(name, head, session, rest, begin, end):
    """Run xdotool's commands that `begin` a drag, check that the preview follows before it is over, and `end` it."""
    before = evaluated_positions(head)
    yield from xdotool(*begin)
    yield from until(lambda: session.caught_up and abs(evaluated_positions(head) - before).max() > 0.001, 30)
    yield 2
    assert 0.002 < abs(evaluated_positions(head) - rest).max() < 0.012  # a dent, and no lip through the other
    subprocess.run(["import", "-window", "root", f"drag_{name}.png"], check=True)
    yield from xdotool(*end)
    yield from until(lambda: session.caught_up)


def drags(head, session, rest):
    """The preview follows a slider, the hand's rig and one of its bones, and survives a render."""

    def slider(header, _):
        header.layout.prop(head.data.shape_keys.key_blocks["mouthClose"], "value")

    bpy.types.VIEW3D_HT_header.prepend(slider)
    bpy.context.preferences.inputs.use_mouse_continuous = False
    viewport().tag_redraw()
    yield 3
    grab = *moves((66, 42), (70, 42)), "sleep", 1, "mousedown", 1, *moves((80, 42), (120, 42), (180, 42))
    yield from while_dragging("slider", head, session, rest, grab, ("key", "Escape", "mouseup", 1))
    bpy.types.VIEW3D_HT_header.remove(slider)

    rig = next(obj for obj in bpy.data.objects if obj.type == "ARMATURE")
    head.select_set(False)
    rig.select_set(True)
    bpy.context.view_layer.objects.active = rig
    grab = *moves((700, 500)), "key", "g", *moves((699, 503), (697, 510), (694, 520))
    yield from while_dragging("hand", head, session, rest, grab, ("key", "Escape"))
    yield from press("ctrl+Tab", "a")
    assert rig.mode == "POSE"
    yield from while_dragging("bone", head, session, rest, grab, ("key", "Escape"))
    yield from press("ctrl+Tab")
    rig.select_set(False)
    head.select_set(True)
    bpy.context.view_layer.objects.active = head

    subdivision = head.modifiers.new("Subdivision", "SUBSURF")
    yield 2
    yield from until(lambda: session.settled)
    yield from screenshot("subdivided.png")
    render(bpy.context.scene)
    head.modifiers.remove(subdivision)
    yield from until(lambda: session.settled)


def moves(*points):
    return [word for x, y in points for word in ("sleep", 0.5, "mousemove", x, y)]


def render(scene):
    camera = bpy.data.objects.new("Camera", bpy.data.cameras.new("Camera"))
    scene.collection.objects.link(camera)
    scene.camera = camera
    scene.render.engine = "BLENDER_WORKBENCH"
    scene.render.resolution_percentage = 10
    assert bpy.ops.render.render() == {"FINISHED"}
    bpy.data.objects.remove(camera)


def live_preview(front):
    head = bpy.data.objects["Sample Head"]
    scene = bpy.context.scene
    rest = evaluated_positions(head)
    look(front + np.array([0.03, 0.04, -0.01]), 0.34, 0.1)
    yield from click(SIDEBAR, BUTTONS["preview"])
    session = addon().preview.current()
    yield from until(lambda: session.settled)
    deepest = 0.0
    while True:  # step forward until the poke is deep, and has stopped getting deeper
        depth = abs(evaluated_positions(head) - rest).max()
        if 0.004 <= depth <= deepest + 2e-4:
            break
        deepest = max(depth, deepest)
        yield from press("Right", "Right")
        yield from until(lambda: session.caught_up)
        assert scene.frame_current < 60
    yield from until(lambda: session.settled)
    yield from screenshot("live_preview.jpg")
    yield from drags(head, session, rest)
    yield from click(SIDEBAR, BUTTONS["preview"])
    assert not addon().preview.current()
    assert np.array_equal(evaluated_positions(head), rest)


def panels():
    yield from until(lambda: not addon().client.warm_up.status())  # its line moves the panels down
    for number, name in enumerate(PANELS):
        yield from click(SIDEBAR - 90, FIRST_PANEL + PANEL_STEP * number)
        yield from screenshot(f"panel_{number}_{name}.png", PANEL)
        yield from click(SIDEBAR - 90, FIRST_PANEL + PANEL_STEP * number)


def bake_cache():
    """Cancel one bake with Esc, let another finish, and then make its cache stale."""
    head = bpy.data.objects["Sample Head"]
    scene = bpy.context.scene
    yield from click(SIDEBAR - 90, FIRST_PANEL)
    yield from click(SIDEBAR, FIRST_PANEL + 56)
    yield from until(lambda: addon().operators.progress.running.job.progress.done > 5)
    yield from screenshot("baking.png", PANEL)
    yield from press("Escape")
    assert not addon().operators.progress.running.job
    assert not head.modifiers
    scene.frame_end = 3
    yield from click(SIDEBAR, FIRST_PANEL + 56)
    yield from wait_for_job()
    assert head.modifiers[0].type == "NODES"
    yield from press("Tab", "Tab")
    assert not addon().scene.staleness.stale_warnings([head])
    yield from press("Tab", "a", "s", "2", "Return", "Tab")
    yield from screenshot("stale.png", PANEL)


def preferences():
    yield from xdotool("mousemove", 700, 400)  # the window opens there
    with bpy.context.temp_override(window=bpy.context.window_manager.windows[0], area=viewport()):
        bpy.ops.preferences.addon_show(module=MODULE)
    yield 3
    yield from screenshot("preferences.png", "687x541+357+130")


def walk():
    yield from install()
    yield from show_an_error()
    front = yield from simulate_corrective()
    yield from retarget(front)
    yield from live_preview(front)
    yield from panels()
    yield from bake_cache()
    yield from preferences()
    print("The walk went well.")


def run(steps):
    def tick():
        try:
            return next(steps)
        except StopIteration:
            pass
        except Exception:
            traceback.print_exc()
            subprocess.run(["import", "-window", "root", "failed.png"])
        bpy.ops.wm.quit_blender()

    bpy.app.timers.register(tick, first_interval=2, persistent=True)


if __name__ == "__main__":
    run(walk())
