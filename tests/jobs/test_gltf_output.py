"""Each job that is given a glTF file writes that file, whole."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

from fleshkeys import load_rig, retarget_face
from fleshkeys.cli import main
from fleshkeys.io.gltf_file import GltfFile
from fleshkeys.jobs import batch
from fleshkeys.jobs.common.face_options import FaceOptions
from fleshkeys.jobs.common.shot import Shot
from fleshkeys.parallel.face_setup import FaceSetup
from fleshkeys.protocol.pc2 import read_pc2
from fleshkeys.sim.frames import Corrected, Figures
from fleshkeys.worker.jobs import run_job
from tests.io.gltf_scenes import Scene
from tests.retarget.fused import cartoon_rig, corner_markers

VRM = {"VRMC_vrm": {"specVersion": "1.0", "meta": {"name": "Ada"}}}


@pytest.fixture(autouse=True)
def _avatar(head, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scene = Scene()
    shapes = {
        name: head.shape_deltas[head.shape_names.index(name)] for name in ("jawOpen", "eyeBlinkLeft", "eyeBlinkRight")
    }
    face = scene.mesh(np.float32(head.vertices), shapes)
    face["indices"] = scene.accessor(np.uint16(head.triangles.ravel()), "SCALAR")
    (tmp_path / "avatar.vrm").write_text(json.dumps(scene | {"extensions": VRM}))
    (tmp_path / "take.csv").write_text("jawOpen\n0\n1\n")


@pytest.mark.parametrize(
    "command", ["simulate avatar.vrm take.csv -o take.glb", "batch avatar.vrm take.csv -o . --format glb"]
)
def test_a_cache_is_the_avatar_with_an_animation(tmp_path, monkeypatch, command):
    def play(frames):
        return (Corrected(each.pose, Figures(0, 0, 0, 0, 0, 0, 0)) for each in frames)

    eyes = {"left_eye": np.ones(3), "right_eye": -np.ones(3)}
    face = SimpleNamespace(play=play, axes=np.eye(3), millimetre=0.001, landmarks=eyes)
    monkeypatch.setattr(FaceSetup, "build_face", lambda setup: face)
    monkeypatch.setattr(batch, "run_tasks", lambda tasks, *_: ((name, run_job(job, None)) for name, (job,) in tasks))
    assert main(command.split()) == 0
    assert GltfFile.read(tmp_path / "take.glb").document["extensions"] == VRM
    rig = load_rig("take.glb")
    assert rig.shape_names[3:] == ("frame_0000", "frame_0001")
    np.testing.assert_allclose(rig.shape_deltas[4], rig.shape_deltas[0], atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "command", ["correctives avatar.vrm --keys 2 --poses 16 --cell-size 12", "retarget builtin avatar.vrm --fast"]
)
def test_a_rig_is_the_avatar_with_more_shapes(tmp_path, command):
    assert main([*command.split(), "-o", "out.vrm"]) == 0
    extensions = GltfFile.read(tmp_path / "out.vrm").document["extensions"]
    expressions = extensions["VRMC_vrm"].pop("expressions", {"custom": {}})
    assert extensions == VRM
    assert len(expressions["custom"]) == (52 if command.startswith("retarget") else 0)
    before, after = load_rig("avatar.vrm"), load_rig("out.vrm")
    np.testing.assert_array_equal(after.shape_deltas[:3], before.shape_deltas)
    assert len(after.shape_names) > 3


@pytest.mark.slow
def test_build_mouth_keeps_the_uvs_and_gives_every_format_one_vertex_order(head, tmp_path):
    cartoon = cartoon_rig()
    scene = Scene()
    face = scene.mesh(np.float32(cartoon.vertices))
    face["indices"] = scene.accessor(np.uint16(cartoon.triangles.ravel()), "SCALAR")
    face["attributes"]["TEXCOORD_0"] = scene.accessor(np.float32(cartoon.vertices[:, ::2]), "VEC2")
    (tmp_path / "fused.gltf").write_text(json.dumps(scene))
    options = {"build_mouth": True, "fast": True, "force": True, "markers": corner_markers(head)}
    retarget_face("avatar.vrm", "fused.gltf", "out.glb", **options)
    retarget_face("avatar.vrm", "fused.gltf", "out.pc2", performance="take.csv", **options)
    file = GltfFile.read(tmp_path / "out.glb")
    assert {"Teeth", "Tongue", "Iris"} < {each["name"] for each in file.document["materials"]}
    skin = file.item("meshes", 0)["primitives"][0]["attributes"]
    points = file.array(skin["POSITION"], "VEC3")
    on_forehead = points[:, 2] > 45
    np.testing.assert_array_equal(file.array(skin["TEXCOORD_0"], "VEC2")[on_forehead], points[on_forehead, ::2])
    np.testing.assert_allclose(read_pc2("out.pc2")[0], load_rig("out.glb").vertices, atol=0.01)


def test_only_a_vrm_is_written_as_one(capsys):
    assert main(["correctives", "builtin", "-o", "out.vrm"]) == 1
    assert "End the name in .glb" in capsys.readouterr().err


def test_a_take_plays_an_expression_by_its_name(head, tmp_path):
    scene = json.loads((tmp_path / "avatar.vrm").read_text())
    binds = [{"node": 0, "index": 0, "weight": 0.5}]
    scene["extensions"]["VRMC_vrm"]["expressions"] = {"preset": {"aa": {"morphTargetBinds": binds}}}
    (tmp_path / "avatar.vrm").write_text(json.dumps(scene))
    (tmp_path / "take.csv").write_text("aa\n1\n")
    shot = Shot.read(FaceOptions(rig="avatar.vrm").face_setup(), "take.csv")
    half_open = head.vertices + head.shape_deltas[head.shape_names.index("jawOpen")] / 2
    np.testing.assert_allclose(shot.rig.pose(shot.weights[0]), half_open, atol=1e-6)
