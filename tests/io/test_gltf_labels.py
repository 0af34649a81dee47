"""Names and eye joints."""

import json

import numpy as np
import pytest

from fleshkeys.io import load_labels
from fleshkeys.protocol.asset_names import find_eye_bones
from tests.io.gltf_scenes import Scene

VRM_0 = {"humanoid": {"humanBones": [{"bone": "leftEye", "node": 3}, {"bone": "rightEye", "node": 2}]}}
VRM_1 = {"humanoid": {"humanBones": {"leftEye": {"node": 3}, "rightEye": {"node": 2}}}}


def labels(tmp_path, **more):
    scene = Scene()
    face = scene.mesh(name="Face", skin=0)
    face["attributes"]["JOINTS_0"] = scene.accessor(np.uint8([[0, 1, 0, 0]] * 3), "VEC4")
    face["attributes"]["WEIGHTS_0"] = scene.accessor(np.float32([[1, 0, 0, 0]] * 2 + [[0.2, 0.8, 0, 0]]), "VEC4")
    scene.mesh(name="Wig")["material"] = 0
    scene.add("nodes", {"name": "LeftEye", "translation": [1, 0, 0]})
    scene.add("nodes", {"name": "RightEye", "translation": [-1, 0, 0]})
    path = tmp_path / "head.gltf"
    path.write_text(json.dumps(scene | {"skins": [{"joints": [2, 3]}], "materials": [{"name": "Red"}]} | more))
    return load_labels(path)


def test_each_vertex_is_named_after_its_material_node_and_joint(tmp_path):
    read = labels(tmp_path)
    names = [read.names[index] for index in read.name_indices]
    assert names == ["Face / LeftEye"] * 2 + ["Face / RightEye"] + ["Red / Wig"] * 3
    assert read.eye_bones[:, 0].tolist() == [1, -1]


@pytest.mark.parametrize("extensions", [{"VRM": VRM_0}, {"VRMC_vrm": VRM_1}])
def test_vrm_gives_the_eyes(tmp_path, extensions):
    read = labels(tmp_path, extensions=extensions)
    assert read.eye_bones[:, 0].tolist() == [-1, 1]


def test_a_damaged_vrm_extension_is_ignored(tmp_path):
    read = labels(tmp_path, extensions={"VRMC_vrm": {"humanoid": 3, "expressions": []}})
    assert read.eye_bones[:, 0].tolist() == [1, -1]


@pytest.mark.parametrize(
    "pair",
    [
        ("mixamorig:LeftEye", "mixamorig:RightEye"),
        ("DEF-eye.L", "DEF-eye.R"),
        ("J_Adj_L_FaceEye", "J_Adj_R_FaceEye"),
        ("Bip01 LEye", "Bip01 REye"),
        ("CC_Base_L_Eye", "CC_Base_R_Eye"),
        ("FACIAL_L_Eye", "FACIAL_R_Eye"),
        ("左目", "右目"),
        ("目.L", "目.R"),
    ],
)
def test_the_eye_bones_of_the_usual_rigs_are_found(pair):
    others = ["Bip01 LEyeBlinkTop", "eyebrow.L", "eye_target.R", "両目", "左目先"]
    assert find_eye_bones([*others, *pair]) == (5, 6)
    assert find_eye_bones(others) is None
