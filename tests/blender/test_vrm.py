"""Avatars that the VRM add-on makes and reads, through the command and through Retarget."""

import bpy
import numpy as np
import pytest

from blender_addon.scene.head import Head
from blender_addon.scene.stand_in import stand_in
from fleshkeys import load_rig, retarget_face
from fleshkeys.data.builtin import builtin_parts
from tests.blender.scenes import MM, activate, add_armature, add_face, add_group, distance, key_names, points, set_pose
from tests.blender.test_command_glb import contents
from tests.meshes import with_shapes
from tests.retarget.measures import shape

BLINK_WEIGHT = 0.95
NAMES = ("eyeBlinkLeft", "eyeBlinkRight", "jawOpen")

pytestmark = pytest.mark.parametrize("version", ["0.0", "1.0"])


@pytest.fixture(scope="module", autouse=True)
def _vrm_addon():
    pytest.importorskip("io_scene_vrm")
    bpy.ops.preferences.addon_enable(module="io_scene_vrm")
    yield
    bpy.ops.wm.read_homefile(use_empty=True)
    bpy.ops.preferences.addon_disable(module="io_scene_vrm")


def expression(name):
    """Return the add-on's entry for an expression of the scene's avatar, whatever its capitals."""
    settings = bpy.data.armatures[0].vrm_addon_extension
    if settings.spec_version == "1.0":
        entries = settings.vrm1.expressions.all_name_to_expression_dict()
    else:
        entries = {group.name: group for group in settings.vrm0.blend_shape_master.blend_shape_groups}
    return {key.lower(): entry for key, entry in entries.items()}[name.lower()]


def motion(name, *objects):
    """Return how far (V,) the add-on moves each vertex when it plays an expression."""
    rest = np.concatenate([points(obj, world=True) for obj in objects])
    expression(name).preview = 1.0
    moved = np.concatenate([points(obj, world=True) for obj in objects])
    expression(name).preview = 0.0
    return np.linalg.norm(moved - rest, axis=1)


def skeleton():
    """Return the start and the parent of each bone that VRM requires, under the built-in head."""
    bones = {"hips": ((0, 0, -0.6), None)}
    chains = [("hips", {"spine": (0, 0, -0.5), "chest": (0, 0, -0.3), "neck": (0, 0, -0.1), "head": (0, 0, 0)})]
    for side, x in ("left", 0.1), ("right", -0.1):
        arm = {f"{side}{name}": (n * x, 0, -0.2) for n, name in enumerate(("UpperArm", "LowerArm", "Hand"), 2)}
        leg = {f"{side}{name}": (x, 0, -0.3 * n) for n, name in enumerate(("UpperLeg", "LowerLeg", "Foot"), 2)}
        chains += [("chest", arm), ("hips", leg)]
    for parent, chain in chains:
        for name, start in chain.items():
            bones[name] = start, parent
            parent = name
    return bones


@pytest.fixture
def avatar(head, version):
    """The built-in head and its lower teeth on a humanoid. Its only keys are nameless, and make up its blink."""
    lower = builtin_parts()["lower_teeth"]
    teeth = add_face(head, lower, "Teeth", shapes=False)
    face = add_face(with_shapes(head, *NAMES[:2]), np.setdiff1d(np.arange(len(head.vertices)), lower))
    bones = {name: (start, np.add(start, (0, 0, 0.05)), parent, None) for name, (start, parent) in skeleton().items()}
    armature = add_armature(face, bones)
    teeth.modifiers.new("Armature", "ARMATURE").object = armature
    for obj in face, teeth:
        obj.parent = armature
        obj.data.materials.append(bpy.data.materials.new(obj.name))
        obj.data.shade_smooth()
        add_group(obj, "head", np.ones(len(obj.data.vertices)))
    armature.data.vrm_addon_extension.spec_version = version
    assign = getattr(bpy.ops.vrm, f"assign_vrm{version[0]}_humanoid_human_bones_automatically")
    assign(armature_object_name=armature.name)
    group = armature.data.vrm_addon_extension.vrm0.blend_shape_master.blend_shape_groups.add()
    group.name, group.preset_name = "Blink", "blink"
    blink = expression("blink")
    for number, key in enumerate(face.data.shape_keys.key_blocks[1:]):
        key.name = f"m{number}"
        bind = (blink.morph_target_binds if version == "1.0" else blink.binds).add()
        (bind.node if version == "1.0" else bind.mesh).mesh_object_name = face.name
        bind.index = key.name
        bind.weight = BLINK_WEIGHT
    face.fleshkeys.retarget.fast = True
    return activate(face), teeth


def exported(path):
    assert bpy.ops.export_scene.vrm(filepath=str(path)) == {"FINISHED"}
    return path


def imported(path):
    bpy.ops.wm.read_homefile(use_empty=True)
    assert bpy.ops.import_scene.vrm(filepath=str(path)) == {"FINISHED"}
    return bpy.data.objects["Face"], bpy.data.objects["Teeth"]


@pytest.mark.slow
def test_the_command_gives_the_avatar_back_whole_with_perfect_sync(head, avatar, tmp_path):
    path = exported(tmp_path / "in.vrm")
    both_lids = shape(head, NAMES[0]) + shape(head, NAMES[1])
    assert distance(shape(load_rig(path), "blink"), 0) == pytest.approx(
        BLINK_WEIGHT * distance(both_lids, 0), abs=0.01 * MM
    )
    report = retarget_face(with_shapes(head, *NAMES), path, tmp_path / "out.vrm", fast=True)
    assert report.followed == ["blink"]
    meshes = imported(path)
    before = contents(meshes), bpy.data.armatures[0].bones.keys(), motion("blink", *meshes).tolist()
    meshes = imported(tmp_path / "out.vrm")
    assert (contents(meshes), bpy.data.armatures[0].bones.keys(), motion("blink", *meshes).tolist()) == before
    rig = load_rig(tmp_path / "out.vrm")
    for name in NAMES:
        assert motion(name, *meshes).max() == pytest.approx(distance(shape(rig, name), 0), abs=0.01 * MM)
    assert motion("jawOpen", meshes[1]).max() > 10 * MM


@pytest.mark.slow
def test_retarget_follows_the_blink_and_makes_expressions_that_export(head, avatar, tmp_path, capfd):
    face, teeth = avatar
    source = add_face(with_shapes(head, *NAMES), name="Source")
    source.location.x = 1
    source.select_set(True)
    set_pose(activate(face), {"m0": 0.25})
    assert bpy.ops.fleshkeys.retarget() == {"FINISHED"}
    assert "Made 3 VRM expressions. Followed your own blink." in capfd.readouterr().out
    assert face.data.shape_keys.key_blocks["m0"].value == 0.25
    assert key_names(teeth) == ["Basis", "jawOpen"]
    bpy.data.objects.remove(source)
    set_pose(face, {"m0": 0.0})
    face, teeth = imported(exported(tmp_path / "out.vrm"))
    assert motion("jawOpen", teeth).max() > 10 * MM
    on_left = points(face, world=True)[:, 0] > 0
    assert motion("eyeBlinkLeft", face).max() == pytest.approx(motion("blink", face)[on_left].max(), abs=0.5 * MM)


def test_a_copy_that_stands_in_for_the_face_plays_its_expressions_unless_the_job_fails(avatar, version):
    face, _ = avatar
    blink = expression("blink")
    with pytest.raises(KeyboardInterrupt), stand_in(Head(face)):
        raise KeyboardInterrupt
    assert len(blink.morph_target_binds if version == "1.0" else blink.binds) == 2
    expected = motion("blink", face)
    with stand_in(Head(face)) as copy:
        pass
    np.testing.assert_allclose(motion("blink", copy), expected, atol=1e-6)
