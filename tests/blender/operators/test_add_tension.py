"""The tension attributes, against closed forms and the backend, and the wrinkle maps in a render."""

import subprocess
import sys

import bpy
import numpy as np
import pytest

from blender_addon import preview
from blender_addon.scene.staleness import stale_warnings
from fleshkeys.geometry.tension import Tension
from tests.blender.buttons import assert_refused
from tests.blender.libraries import link_character, reopen
from tests.blender.previews import no_preview_delays, tick_until  # noqa: F401
from tests.blender.scenes import (
    CLASH,
    MM,
    activate,
    add_head_bone,
    add_mesh,
    animate,
    distance,
    points,
    set_pose,
    snapshot,
)
from tests.tension_forms import FORMS, sheet

ATTRIBUTES = ("fleshkeys_stretch", "fleshkeys_compression")

_REOPEN = f"""
import os, sys, bpy, numpy as np
bpy.ops.wm.open_mainfile(filepath=sys.argv[1], use_scripts=False)
bpy.context.scene.frame_set(3)
mesh = bpy.data.objects["Face"].evaluated_get(bpy.context.evaluated_depsgraph_get()).data
np.save(sys.argv[1] + ".npy", [[each.value for each in mesh.attributes[name].data] for name in {ATTRIBUTES}])
os._exit(0)
"""


def tension(obj):
    mesh = obj.evaluated_get(bpy.context.evaluated_depsgraph_get()).data
    return np.array([[each.value for each in mesh.attributes[name].data] for name in ATTRIBUTES]).T


def add_tension():
    assert bpy.ops.fleshkeys.add_tension() == {"FINISHED"}


@pytest.fixture
def skin():
    """A sheet of quads with a key for each closed form."""
    vertices, quads, _ = sheet()
    shapes = [(name, vertices @ matrix.T - vertices) for name, (matrix, _) in FORMS.items()]
    return activate(add_mesh("Skin", vertices, quads, shapes))


@pytest.mark.parametrize("modifier", [None, "SUBSURF", "MIRROR"])
def test_each_closed_form(skin, modifier):
    if modifier == "MIRROR":
        skin.modifiers.new("Mirror", modifier).use_mirror_merge = False
    else:
        add_head_bone(skin).pose.bones["Head"].rotation_euler = (1, 2, 3)
    if modifier == "SUBSURF":
        skin.modifiers.new("Subdivision", modifier)
    add_tension()
    for name, (_, expected) in FORMS.items():
        set_pose(skin, dict.fromkeys(FORMS, 0.0) | {name: 1.0})
        assert np.abs(tension(skin) - expected).max() < 1e-4, name


def test_a_likeness_key_is_no_tension(face):
    key = face.shape_key_add(name="Broad head", from_mix=False)
    for point in key.data:
        point.co.x *= 1.3
    key.value = 1.0
    add_tension()
    assert tension(face).max() < 1e-3
    key.value = 0.0
    assert tension(face).max() > 0.2


@pytest.mark.parametrize("store", ["CACHE", "KEYS", "MESH"])
def test_it_follows_each_kind_of_bake(head, face, store, tmp_path):
    animate(face)
    add_tension()
    add_head_bone(face)  # which lands after it in the stack
    bpy.context.scene.frame_start = 3
    face.fleshkeys.bake_as = store
    measure = Tension(head.vertices, head.triangles)
    unbaked = measure(points(face, 3))
    assert bpy.ops.fleshkeys.bake_cache() == {"FINISHED"}
    expected = measure(points(face, 3))
    assert np.abs(expected - unbaked).max() > 0.1
    np.testing.assert_allclose(tension(face), expected, atol=2e-3)
    add_tension()
    assert not stale_warnings([face])
    np.testing.assert_allclose(tension(face), expected, atol=2e-3)
    if store == "CACHE":
        path = tmp_path / "shot.blend"
        bpy.ops.wm.save_as_mainfile(filepath=str(path))
        subprocess.run([sys.executable, "-c", _REOPEN, str(path)], check=True, capture_output=True)
        np.testing.assert_allclose(np.load(f"{path}.npy").T, expected, atol=2e-3)


def test_a_library_override_keeps_it(face, tmp_path):
    animate(face)
    link_character(tmp_path)
    add_tension()
    face = reopen()
    bpy.context.scene.frame_set(1)
    assert tension(face).max() < 1e-3
    bpy.context.scene.frame_set(3)
    assert tension(face).max() > 0.5


def test_live_preview_shows_through_it(face):
    set_pose(face, CLASH)
    add_tension()
    posed = points(face)
    assert bpy.ops.fleshkeys.live_preview() == {"FINISHED"}
    tick_until(lambda: preview.current().caught_up)
    assert 0.3 * MM < distance(points(face), posed) < 10 * MM


def test_it_undoes_in_one_step_and_can_be_removed(skin):
    before = snapshot()
    bpy.ops.ed.undo_push(message="Mine")
    bpy.ops.fleshkeys.add_tension("EXEC_DEFAULT", True)
    bpy.ops.ed.undo()
    assert snapshot() == before
    add_tension()
    add_tension()
    assert bpy.data.node_groups.keys() == ["FleshKeys Tension", "FleshKeys Wrinkles"]
    assert bpy.ops.fleshkeys.remove(what="TENSION") == {"FINISHED"}
    assert snapshot() == before


def test_multiresolution_is_refused(skin):
    skin.modifiers.new("Multires", "MULTIRES")
    assert_refused("add_tension", "Multiresolution")


def test_a_render_blends_the_maps_by_the_tension(skin, tmp_path):
    add_tension()
    set_pose(skin, {"pulled and pinched": 1.0})
    material = bpy.data.materials.new("Skin")
    if not material.node_tree:  # before Blender 5
        material.use_nodes = True
    nodes = material.node_tree.nodes
    group = nodes.new("ShaderNodeGroup")
    group.node_tree = bpy.data.node_groups["FleshKeys Wrinkles"]
    colours = {"Neutral": (0, 0, 0.3, 1), "Stretched": (1, 0, 0.3, 1), "Compressed": (0, 1, 0.3, 1)}
    for name, value in (colours | {"Full Compression": 0.4}).items():
        group.inputs[name].default_value = value
    material.node_tree.links.new(group.outputs["Color"], nodes["Material Output"].inputs["Surface"])
    skin.data.materials.append(material)
    scene = bpy.context.scene
    bpy.ops.object.camera_add(location=(*points(skin)[12, :2], 1))
    scene.camera = bpy.context.active_object
    scene.camera.data.lens = 5000
    scene.render.engine = "CYCLES"
    scene.cycles.samples = 1
    scene.cycles.use_denoising = False
    scene.render.resolution_x = scene.render.resolution_y = 4
    scene.render.image_settings.file_format = "OPEN_EXR"
    scene.render.filepath = str(tmp_path / "render.exr")
    bpy.ops.render.render(write_still=True)
    assert bpy.data.images.load(scene.render.filepath).pixels[:3] == pytest.approx((1, 0.5, 0.3), abs=0.01)
