import bpy
import numpy as np
import pytest
from scipy.spatial import cKDTree

from blender_addon.scene.head import Head
from blender_addon.scene.manifest import read_manifest
from blender_addon.scene.timeline import sample_actions
from fleshkeys import Face, load_rig
from fleshkeys.io.drivers import read_drivers
from fleshkeys.protocol.driver_table import drive
from tests.blender.scenes import (
    CLASH,
    MM,
    add_bone_face,
    add_face,
    add_head_bone,
    distance,
    key_names,
    played_without_addon,
    points,
    set_pose,
    snapshot,
)

FRAMES = range(1, 13)


def bake(**options):
    assert bpy.ops.fleshkeys.bake_correctives(**{"budget": 8, "poses": 60} | options) == {"FINISHED"}


def play(face, world=False):
    return np.array([points(face, frame, world) for frame in FRAMES])


def simulation(face):
    bpy.ops.fleshkeys.bake_cache()
    frames = play(face)
    bpy.ops.fleshkeys.remove(what="CACHE")
    return frames


def rms(a, b):
    return np.sqrt(np.square(a - b).sum(axis=-1).mean())


@pytest.fixture(scope="module")
def baked(head, tmp_path_factory):
    """A file with an animated head under a posed armature, baked, and what it was before that."""
    folder = tmp_path_factory.mktemp("baked")
    bpy.ops.wm.read_homefile(use_empty=True)
    bpy.context.scene.frame_end = FRAMES[-1]
    face = add_face(head)
    face.fleshkeys.cache_folder = str(folder)
    set_pose(face, dict.fromkeys(CLASH, 0.0), frame=FRAMES[0])
    set_pose(face, CLASH, frame=FRAMES[-1])
    add_head_bone(face).pose.bones["Head"].rotation_euler = (0.3, 1.5, 0.0)
    results = {
        "simulated": simulation(face),
        "linear": play(face),
        "before": snapshot(),
        "path": folder / "baked.blend",
    }
    bake()
    bpy.ops.wm.save_as_mainfile(filepath=str(results["path"]))
    return results


def reopen(baked):
    bpy.ops.wm.open_mainfile(filepath=str(baked["path"]))
    return bpy.data.objects["Face"]


def test_the_keys_halve_the_error_without_the_addon_or_auto_run(baked):
    played = played_without_addon(baked["path"], "Face", FRAMES)
    assert rms(played, baked["simulated"]) < 0.5 * rms(baked["linear"], baked["simulated"])
    assert distance(played[0], baked["linear"][0]) == 0


def test_the_drivers_are_simple_and_the_errors_are_kept(baked):
    face = reopen(baked)
    manifest = read_manifest(face)
    drivers = face.data.shape_keys.animation_data.drivers
    assert 0 < len(drivers) == len(manifest.baked) == len(manifest.errors_mm) - 1 <= 8
    assert all(curve.driver.is_valid and curve.driver.is_simple_expression for curve in drivers)
    assert manifest.errors_mm[-1] < manifest.errors_mm[0]


def test_remove_restores_the_rig_exactly_even_after_keyframing(baked):
    reopen(baked)
    bpy.ops.fleshkeys.bake_drivers()
    assert snapshot()["actions"] != baked["before"]["actions"]
    bpy.ops.fleshkeys.remove(what="KEYS")
    assert snapshot() == baked["before"]


def test_baking_again_replaces_only_our_keys(baked, head, tmp_path):
    face = reopen(baked)
    set_pose(face, {"jawOpen": 0.3})
    face.data.shape_keys.key_blocks[read_manifest(face).baked[0]].name = "Adopted"
    rows = "".join(f"{weight},{weight}\n" for weight in np.linspace(0, 1, 20))
    (tmp_path / "take.csv").write_text("EyeBlinkRight,EyeSquintRight\n" + rows)  # which no key corrects yet
    bake(source="TAKE", take=str(tmp_path / "take.csv"), budget=2, poses=40)
    assert key_names(face) == ["Basis", *head.shape_names, "Adopted", *read_manifest(face).baked]
    assert 0 < len(read_manifest(face).baked) <= 2
    assert face.data.shape_keys.key_blocks["jawOpen"].value == pytest.approx(0.3)


@pytest.mark.parametrize("suffix", ["glb", "fbx"])
def test_keyframed_correctives_arrive_in_an_exported_file(baked, tmp_path, suffix):
    face = reopen(baked)
    path = str(tmp_path / f"face.{suffix}")
    bpy.data.objects["Armature"].pose.bones["Head"].rotation_euler = (0, 0, 0)
    wanted = play(face, world=True)
    bpy.ops.fleshkeys.bake_drivers()
    if suffix == "glb":
        bpy.ops.export_scene.gltf(filepath=path)
    else:
        bpy.ops.export_scene.fbx(
            filepath=path, bake_anim_use_all_actions=False, bake_anim_use_nla_strips=False, bake_anim_simplify_factor=0
        )
    bpy.ops.wm.read_homefile(use_empty=True)
    if suffix == "glb":
        bpy.ops.import_scene.gltf(filepath=path)
    else:
        bpy.ops.import_scene.fbx(filepath=path, anim_offset=0)
    (imported,) = (obj for obj in bpy.data.objects if obj.type == "MESH" and obj.data.shape_keys)
    for shown, frame in zip(play(imported, world=True), wanted, strict=True):
        assert cKDTree(frame).query(shown)[0].max() < 0.05 * MM


@pytest.fixture
def _enabled_addon():
    """The exporter looks for its hooks among the add-ons of the preferences."""
    addons = bpy.context.preferences.addons
    addons.new().module = "blender_addon"
    yield
    addons.remove(addons["blender_addon"])


@pytest.mark.usefixtures("_enabled_addon")
def test_an_exported_glb_carries_the_drivers_unless_one_was_edited(baked, tmp_path):
    face = reopen(baked)
    keys = face.data.shape_keys
    keys.key_blocks["eyeBlinkLeft"].name = 'blink "L"]'
    bpy.context.scene.frame_set(FRAMES[-2])
    shown = {key.name: key.value for key in keys.evaluated_get(bpy.context.evaluated_depsgraph_get()).key_blocks}
    bpy.ops.export_scene.gltf(filepath=str(tmp_path / "face.glb"), export_animations=False)
    drivers = read_drivers(tmp_path / "face.glb")
    assert [driver.shape for driver in drivers] == read_manifest(face).baked
    names = load_rig(tmp_path / "face.glb").shape_names
    given = [[0 if name.startswith("FleshKeys_") else shown[name] for name in names]]
    np.testing.assert_allclose(drive(drivers, names, given)[0], [shown[name] for name in names], atol=1e-5)

    keys.animation_data.drivers[0].driver.expression += "/2"
    bpy.ops.export_scene.gltf(filepath=str(tmp_path / "face.glb"), export_animations=False, export_morph_normal=False)
    assert b"driverTable" not in (tmp_path / "face.glb").read_bytes()


@pytest.mark.slow
def test_a_refit_works_on_a_copy_that_crosses_less(baked, head):
    face = reopen(baked)
    bpy.ops.fleshkeys.bake_drivers()
    original = play(face)
    original_names = key_names(face)
    actions = snapshot()["actions"]
    assert bpy.ops.fleshkeys.refit_keys(poses=40) == {"FINISHED"}
    copy = bpy.context.active_object
    assert (copy.name, key_names(copy)) == ("Face Refit", ["Basis", *head.shape_names])
    assert not copy.data.shape_keys.animation_data.drivers
    assert not face.visible_get()
    assert (key_names(face), snapshot()["actions"]) == (original_names, actions)

    refitted = play(copy)
    assert distance(refitted[0], baked["linear"][0]) == 0
    flesh = Face(head)
    before, after = (flesh.correct(frames[-1]).figures.crossings_before for frames in (baked["linear"], refitted))
    assert after < 0.9 * before
    face.hide_set(False)
    np.testing.assert_array_equal(play(face), original)


def test_stashed_actions_are_read_and_left_as_they_were(face, tmp_path):
    for name in ("jawOpen", "cheekPuff"):
        (tmp_path / f"{name}.csv").write_text(f"{name}\n0\n0.75\n")
        bpy.ops.fleshkeys.import_take(filepath=str(tmp_path / f"{name}.csv"))
    before = snapshot()
    head = Head(face)
    channels = head.channels()
    most = np.max(list(sample_actions(head, channels)), axis=0)
    assert {c.name: value for c, value in zip(channels, most, strict=True) if value} == {
        "jawOpen": 0.75,
        "cheekPuff": 0.75,
    }
    assert snapshot() == before


def test_bones_alone_drive_the_keys(head, tmp_path):
    face, armature = add_bone_face(head)
    face.fleshkeys.cache_folder = str(tmp_path)
    bpy.context.scene.frame_end = FRAMES[-1]
    jaw = armature.pose.bones["b1"]
    skull = armature.pose.bones["b0"]
    for frame, angle in ((FRAMES[0], -0.05), (FRAMES[-1], 0.05)):
        jaw.rotation_euler.x = angle
        skull.rotation_euler.y = 10 * angle
        for bone in (jaw, skull):
            bone.keyframe_insert("rotation_euler", frame=frame)
    simulated = simulation(face)
    linear = play(face)
    before = snapshot()
    bake(poses=40)
    assert rms(play(face), simulated) < 0.5 * rms(linear, simulated)
    bpy.ops.fleshkeys.bake_drivers()
    bpy.ops.fleshkeys.remove()
    assert snapshot() == before
