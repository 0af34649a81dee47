"""Learn Muscles, and working the puppet."""

import bpy
import numpy as np
import pytest

from blender_addon import preview
from fleshkeys import Rig
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.protocol.pc2 import write_pc2
from tests.blender.previews import no_preview_delays, tick_until  # noqa: F401
from tests.blender.scenes import (
    MM,
    add_ball,
    add_bone_face,
    add_face,
    depth_in,
    distance,
    key_names,
    points,
    press,
    set_pose,
    snapshot,
)
from tests.ml.soft_bodies import arm, bent, random_bends

SHAPES = ("jawOpen", "mouthSmileLeft")


def learn_muscles(obj, folder, **options):
    obj.fleshkeys.cell_size = 12.0
    obj.fleshkeys.cache_folder = str(folder)
    before = snapshot()
    assert bpy.ops.fleshkeys.learn_muscles(decoder="sparse", steps=200, **options) == {"FINISHED"}
    assert snapshot() == before
    assert obj.fleshkeys.puppet.use
    return obj.fleshkeys.puppet


@pytest.fixture(scope="module")
def two_shapes(head):
    return Rig(head.vertices, head.triangles, SHAPES, head.shape_deltas[[head.shape_names.index(n) for n in SHAPES]])


@pytest.fixture(scope="module")
def learned_file(two_shapes, tmp_path_factory):
    folder = tmp_path_factory.mktemp("puppet")
    bpy.ops.wm.read_homefile(use_empty=True)
    bpy.context.scene.frame_end = 3
    learn_muscles(add_face(two_shapes), folder)
    bpy.ops.wm.save_as_mainfile(filepath=str(folder / "puppet.blend"))
    return folder / "puppet.blend"


@pytest.fixture
def learned_face(learned_file):
    bpy.ops.wm.open_mainfile(filepath=str(learned_file))
    return bpy.data.objects["Face"]


def baked_frame(face, frame):
    assert bpy.ops.fleshkeys.bake_cache() == {"FINISHED"}
    shown = points(face, frame)
    assert bpy.ops.fleshkeys.remove(what="CACHE") == {"FINISHED"}
    return shown


def test_a_face_follows_a_handle_blends_and_bakes(two_shapes, learned_face):
    rig = two_shapes
    face = learned_face
    smile = rig.pose([0, 0.8])
    gape = rig.pose([0.5, 0])
    puppet = face.fleshkeys.puppet
    face.location = (1, 2, 3)

    def near(pose, shown):
        return np.linalg.norm(shown - pose) < 0.3 * np.linalg.norm(pose - rig.vertices)

    corner = int(row_norms(rig.shape_deltas[1]).argmax())
    face.data.vertices.foreach_set("select", np.arange(len(smile)) == corner)
    assert bpy.ops.fleshkeys.add_handles() == {"FINISHED"}
    assert bpy.ops.fleshkeys.live_preview() == {"FINISHED"}
    puppet.handles[0].object.location = smile[corner]
    tick_until(lambda: preview.current().caught_up)
    assert near(smile, points(face))
    assert row_norms(points(face) - smile)[corner] < MM
    assert bpy.ops.fleshkeys.live_preview() == {"FINISHED"}
    assert bpy.ops.fleshkeys.store_expression(slot="first") == {"FINISHED"}
    assert bpy.ops.fleshkeys.release_handles() == {"FINISHED"}

    with pytest.raises(RuntimeError, match="posed copy"):
        bpy.ops.fleshkeys.fit_shape()
    add_face(Rig(gape, rig.triangles), shapes=False).select_set(True)
    bpy.context.view_layer.objects.active = face
    assert bpy.ops.fleshkeys.fit_shape() == {"FINISHED"}
    for frame, blend in (1, 0.0), (3, 1.0):
        puppet.blend = blend
        puppet.keyframe_insert("blend", frame=frame)
    for obj in bpy.context.selected_objects:
        obj.select_set(obj == face)
    assert bpy.ops.fleshkeys.bake_cache() == {"FINISHED"}
    assert all(near(pose, points(face, n)) for n, pose in enumerate((smile, (smile + gape) / 2, gape), 1))

    assert bpy.ops.fleshkeys.remove(what="CACHE") == {"FINISHED"}
    puppet.use_blend = False
    set_pose(face, {"jawOpen": 0.5})
    assert bpy.ops.fleshkeys.simulate_corrective() == {"FINISHED"}
    assert key_names(face)[-1] == "FK Puppet"
    assert near(gape, points(face))


@pytest.mark.slow
def test_baked_correctives_give_the_rig_its_muscles_but_not_the_puppets_present_pose(two_shapes, learned_face):
    face = learned_face
    face.fleshkeys.paralysis = 1.0
    set_pose(face, {"mouthSmileLeft": 0.8})
    linear = points(face)
    by_muscles = baked_frame(face, 1)
    face.fleshkeys.puppet.use_blend = True  # which holds the puppet at rest, whatever the shapes do
    face.fleshkeys.puppet.latent[0] = 1.0
    before = snapshot()
    assert bpy.ops.fleshkeys.bake_correctives(budget=4, poses=40) == {"FINISHED"}
    assert distance(linear, by_muscles) > 2 * MM
    assert np.linalg.norm(points(face) - by_muscles) < 0.3 * np.linalg.norm(linear - by_muscles)
    assert bpy.ops.fleshkeys.remove(what="KEYS") == {"FINISHED"}
    assert snapshot() == before


@pytest.mark.slow
def test_a_collider_dents_the_cheek_that_the_muscles_have_moved(head, learned_face):
    face = learned_face
    set_pose(face, {"mouthSmileLeft": 0.8})
    assert bpy.ops.fleshkeys.store_expression(slot="first") == {"FINISHED"}
    set_pose(face, {"mouthSmileLeft": 0.0})
    face.fleshkeys.puppet.use_blend = True
    face.fleshkeys.puppet.blend = 0.0
    untouched = baked_frame(face, 3)
    ball = add_ball(head)
    face.fleshkeys.touch.colliders.add().object = ball
    press(ball, -10, frame=1)
    press(ball, 3, frame=3)
    touched = baked_frame(face, 3)
    assert depth_in(ball, untouched) > 3 * MM
    assert depth_in(ball, touched) < 0.3 * MM
    assert np.linalg.norm(touched - untouched) < np.linalg.norm(touched - head.vertices)


@pytest.mark.slow
def test_a_face_of_bones_is_learned_and_its_jaw_drives_the_muscles(head, tmp_path):
    face, armature = add_bone_face(head)
    jaw = armature.pose.bones["b1"]
    skull = armature.pose.bones["b0"]
    bpy.context.scene.frame_end = 12
    for frame, angle in (1, 0.0), (12, 0.25):
        jaw.rotation_euler.x = angle
        skull.rotation_euler.y = angle
        for bone in jaw, skull:
            bone.keyframe_insert("rotation_euler", frame=frame)
    learn_muscles(face, tmp_path)
    bpy.context.scene.frame_start = bpy.context.scene.frame_end = 8
    by_bones = points(face, 8)
    by_muscles = baked_frame(face, 8)
    face.fleshkeys.puppet.use_blend = True  # the muscles rest, and the head stays turned
    relaxed = baked_frame(face, 8)
    jaw.rotation_euler.x = 0.0
    shut = points(face)
    opening = np.linalg.norm(by_bones - shut)
    assert distance(by_bones, shut) > 10 * MM
    assert np.linalg.norm(by_muscles - by_bones) < 0.15 * opening
    assert np.linalg.norm(relaxed - shut) < 0.15 * opening


def test_a_body_is_learned_from_its_frames_and_follows_a_marker(tmp_path):
    rig = arm()
    scene = bpy.context.scene
    body = add_face(rig, shapes=False)
    scene.frame_end = 30
    pose = bent(rig, 0.7, 0.15)
    write_pc2(tmp_path / "moves.pc2", random_bends(rig, 31))
    played = body.modifiers.new("Mine", "MESH_CACHE")
    played.cache_format = "PC2"
    played.filepath = str(tmp_path / "moves.pc2")
    learn_muscles(body, tmp_path)
    played.show_viewport = False
    tip = rig.vertices[:, 2].argmax()
    marker = bpy.data.objects.new("Marker", None)
    bpy.context.collection.objects.link(marker)
    marker.location = 1.01 * rig.vertices[tip]
    marker.select_set(True)
    assert bpy.ops.fleshkeys.add_handles() == {"FINISHED"}
    marker.location = pose[tip]
    assert bpy.ops.fleshkeys.simulate_corrective() == {"FINISHED"}
    assert row_norms(points(body) - pose).mean() < 0.2 * row_norms(pose - rig.vertices).mean()
    with pytest.raises(RuntimeError, match="soft body"):
        bpy.ops.fleshkeys.show_anatomy()
