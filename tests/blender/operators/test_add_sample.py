from types import SimpleNamespace

import bpy
import numpy as np
import pytest

from blender_addon.operators import add_sample
from blender_addon.ui.touch import describe_fingertips
from tests.blender.scenes import MM, activate, add_mesh, distance, key_names, points, snapshot


@pytest.fixture(scope="module")
def sample():
    """What the worker gives the operator. It takes seconds to derive, so it is asked for once."""
    replies = []
    build = add_sample.add_sample
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(add_sample, "add_sample", lambda reply: replies.append(reply) or build(reply))
        assert bpy.ops.fleshkeys.add_sample() == {"FINISHED"}
    return replies[0]


@pytest.fixture
def cached_worker(sample, monkeypatch):
    """Replace the worker by a stub that returns the sample at once."""

    def call(request):
        yield False
        return sample

    monkeypatch.setattr(add_sample, "worker", SimpleNamespace(call=call))


def test_the_hand_plays_the_workers_motion_at_the_scenes_rate(sample, cached_worker):
    scene = bpy.context.scene
    arrays = sample.group("hand")
    scene.render.fps = 2 * round(sample.fields["fps"])
    scene.frame_start = 10
    assert bpy.ops.fleshkeys.add_sample() == {"FINISHED"}
    head = bpy.context.active_object
    hand = head.fleshkeys.touch.colliders[0].object
    assert key_names(head)[1:] == sample.fields["shape_names"]
    assert len(key_names(head)) == 53
    assert distance(points(head), sample.arrays["head/vertices"]) < 0.001 * MM
    assert all(obj.data.polygons[0].use_smooth and obj.active_material for obj in (head, hand))
    assert describe_fingertips(head)[0].endswith("hand, 5 fingertips")
    for name, index in sample.fields["markers"].items():
        assert scene.timeline_markers[name].frame == 10 + 2 * index
        skinning = np.einsum("vb,bij->vij", arrays["weights"], arrays["motion"][index])
        wanted = np.einsum("vij,vj->vi", skinning[:, :3, :3], arrays["vertices"]) + skinning[:, :3, 3]
        assert distance(points(hand, 10 + 2 * index, world=True), wanted) < 0.05 * MM


def test_the_sample_touches_nothing_of_the_artists_and_undoes_in_one_step(cached_worker):
    scene = bpy.context.scene
    activate(add_mesh("Sample Head", np.eye(3), [[0, 1, 2]]))
    before = snapshot()
    timing = (scene.frame_start, scene.frame_end, scene.render.fps)
    bpy.ops.ed.undo_push(message="Mine")
    bpy.ops.fleshkeys.add_sample("EXEC_DEFAULT", True)
    assert snapshot()["Sample Head"] == before["Sample Head"]
    assert (scene.frame_start, scene.frame_end, scene.render.fps) == timing
    assert [obj.name for obj in scene.collection.objects] == ["Sample Head"]
    assert len(bpy.data.collections["FleshKeys Sample"].objects) == 3
    bpy.ops.ed.undo()
    assert snapshot() == before
    assert not bpy.context.scene.timeline_markers


def test_the_head_has_plain_colours_for_solid_view_and_a_packed_texture(cached_worker, tmp_path):
    assert bpy.ops.fleshkeys.add_sample() == {"FINISHED"}
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "sample.blend"))
    bpy.ops.wm.open_mainfile(filepath=str(tmp_path / "sample.blend"))
    head = bpy.data.objects["Sample Head"]

    def seen_at(x, z):
        *_, index = head.ray_cast((x * MM, -1, z * MM), (0, 1, 0))
        return head.data.materials[head.data.polygons[index].material_index]

    places = {"Pupil": (30.8, 31), "Iris": (35, 31), "Sclera": (39, 31), "Lips": (1, -33), "Skin": (1, 70)}
    assert {name: seen_at(*place).name for name, place in places.items()} == {name: f"Sample {name}" for name in places}
    assert {each.material_index for each in head.data.polygons} == set(range(len(head.data.materials)))
    lashes = seen_at(31, 37)
    assert lashes.diffuse_color[3] < 1
    assert lashes.node_tree.nodes["Principled BSDF"].inputs["Alpha"].is_linked
    (image,) = bpy.data.images
    assert min(image.size) > 1
