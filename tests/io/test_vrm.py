"""A VRM's expressions as shapes, and shapes as its expressions, in both versions."""

import json

import numpy as np
import pytest

from fleshkeys import Rig, load_rig
from fleshkeys.io.gltf_character import GltfCharacter
from fleshkeys.io.gltf_file import GltfFile
from tests.io.gltf_scenes import TRIANGLE, Scene

X, Y, Z = np.float32(np.eye(3)[:, None].repeat(3, axis=1))
STILL = 0 * X
TARGETS = ("lid", "mouth", "cheekPuff")
OLD_PRESETS = {"blink": "blink", "aa": "a", "happy": "joy"}


@pytest.fixture(params=[0, 1], ids=["0.x", "1.0"])
def version(request):
    return request.param


@pytest.fixture
def avatar(version, tmp_path):
    """Write a face and teeth, whose nodes and meshes are numbered apart. Binds are (mesh, target, weight)."""

    def write(expressions, **more):
        scene = Scene()
        scene.add("nodes", {"name": "Root"})
        scene.mesh(targets=dict(zip(TARGETS, (X, Y, Z), strict=True)))
        scene.mesh(TRIANGLE + 1, {"mouth": 2 * Y})
        groups, table = [], {"preset": {}, "custom": {}}
        for name, binds in expressions.items():
            old = [{"mesh": mesh, "index": index, "weight": 100 * weight} for mesh, index, weight in binds]
            new = [{"node": mesh + 1, "index": index, "weight": weight} for mesh, index, weight in binds]
            groups.append({"name": name, "presetName": OLD_PRESETS.get(name, "unknown"), "binds": old, **more})
            table["preset" if name in OLD_PRESETS else "custom"][name] = {"morphTargetBinds": new, **more}
        scene["extensions"] = (
            {"VRMC_vrm": {"expressions": table}}
            if version
            else {"VRM": {"blendShapeMaster": {"blendShapeGroups": groups}}}
        )
        (tmp_path / "in.vrm").write_text(json.dumps(scene))
        return tmp_path / "in.vrm"

    return write


def shapes(path):
    rig = load_rig(path)
    return dict(zip(rig.shape_names, rig.shape_deltas, strict=True))


def written(path, **changed):
    """Write the avatar with some shapes new or changed. Return the output, and its binds by each expression's name."""
    old, deltas = load_rig(path), shapes(path) | changed
    rig = Rig(old.vertices, old.triangles, tuple(deltas), np.array(list(deltas.values())))
    output = path.with_name("out.vrm")
    GltfCharacter.read(path, rig).write_shapes(output, rig)
    extensions = GltfFile.read(output).document["extensions"]
    if "VRM" in extensions:
        groups = extensions["VRM"]["blendShapeMaster"]["blendShapeGroups"]
        return output, {g["name"]: [(b["mesh"], b["index"], b["weight"] / 100) for b in g["binds"]] for g in groups}
    table = extensions["VRMC_vrm"]["expressions"]
    entries = (table["preset"] | table["custom"]).items()
    return output, {n: [(b["node"] - 1, b["index"], b["weight"]) for b in e["morphTargetBinds"]] for n, e in entries}


def test_an_expression_is_the_weighted_sum_of_its_targets(avatar):
    read = shapes(avatar({"aa": [(0, 1, 0.5), (1, 0, 0.25), (0, 0, 1)], "JawOpen": [(1, 0, 1)], "happy": []}))
    assert list(read) == [*TARGETS, "aa", "jawOpen"]
    np.testing.assert_array_equal(read["aa"], np.r_[X + Y / 2, Y / 2])
    np.testing.assert_array_equal(read["jawOpen"], np.r_[STILL, 2 * Y])


@pytest.mark.parametrize("weight", [1, 0.5])
def test_an_expression_takes_the_place_of_the_target_with_its_name(avatar, weight):
    read = shapes(avatar({"CheekPuff": [(0, 2, weight)]}))
    assert tuple(read) == TARGETS
    np.testing.assert_array_equal(read["cheekPuff"], np.r_[weight * Z, STILL])


def test_binds_to_nothing_are_left_out(avatar):
    read = shapes(avatar({"blink": [(0, 9, 1), (7, 0, 1), (0, -1, 1), (0, [], 1), (0, 1, np.nan), (0, 0, 5)]}))
    np.testing.assert_array_equal(read["blink"], np.r_[X, STILL])


def test_new_arkit_shapes_become_perfect_sync_and_new_presets_fill_the_empty_ones(avatar, version):
    blink = [(0, 0, 0.5)]
    path = avatar({"blink": blink, "happy": []})
    output, binds = written(path, jawOpen=np.r_[Z, Z], happy=np.r_[Y, STILL], sad=np.r_[X, STILL], mine=np.r_[X, X])
    jaw, cheek, sad = ("jawOpen", "cheekPuff", "sad") if version else ("JawOpen", "CheekPuff", "Sorrow")
    assert binds == {
        "blink": blink,
        "happy": [(0, 4, 1)],
        jaw: [(0, 3, 1), (1, 1, 1)],
        cheek: [(0, 2, 1)],
        sad: [(0, 5, 1)],
    }
    assert set(shapes(output)) == {*TARGETS, "blink", "jawOpen", "happy", "sad", "mine"}


def test_other_shapes_leave_the_expressions_alone(avatar):
    expressions = {"blink": [(0, 0, 0.5)], "aa": [(0, 1, 1), (1, 0, 1)]}
    output, binds = written(avatar(expressions), corrective=np.r_[X, X])
    assert binds == expressions
    assert GltfFile.read(output).item("meshes", 0)["extras"]["targetNames"] == [*TARGETS, "corrective"]


def test_an_expression_that_only_changes_a_material_is_the_artists(avatar):
    path = avatar({"blink": []}, materialValues=[{}], textureTransformBinds=[{}])
    assert written(path, blink=np.r_[X, X])[1] == {"blink": []}


@pytest.mark.parametrize("name", ["blink", "cheekPuff"])
def test_a_changed_expression_spares_the_targets_that_others_play(avatar, name):
    path = avatar({name: [(0, 2, 0.5)], "happy": [(0, 2, 1)]})
    output, binds = written(path, **{name: np.r_[Y, X]})
    assert binds[name] == [(0, 3, 1), (1, 1, 1)]
    np.testing.assert_array_equal(shapes(output)[name], np.r_[Y, X])
    np.testing.assert_array_equal(shapes(output)["happy"], np.r_[Z, STILL])


def test_a_target_that_comes_to_move_another_mesh_moves_it_in_its_expressions(avatar):
    output, _ = written(avatar({"blink": [(0, 0, 0.5)]}), lid=np.r_[X, Z])
    np.testing.assert_array_equal(shapes(output)["blink"], np.r_[X, Z] / 2)
