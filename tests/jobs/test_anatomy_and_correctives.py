"""The commands that write anatomy and driven correctives, on the real solver."""

import json

import numpy as np
import pytest
import trimesh

from fleshkeys import Face, Settings, load_rig, save_rig
from fleshkeys.cli import main
from fleshkeys.geometry.mesh import row_norms
from tests.meshes import with_shapes

SHAPES = ("jawOpen", "eyeBlinkLeft", "eyeBlinkRight", "mouthSmileLeft")


@pytest.fixture
def rig(head, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_rig("rig.npz", with_shapes(head, *SHAPES))
    return load_rig("rig.npz")


def test_anatomy_writes_each_tissue_and_takes_the_artists_mouth_and_bone(rig, capsys):
    centre = rig.vertices.mean(axis=0) + np.array((0, 0.05, 0.06))
    trimesh.creation.icosphere(2, 0.03).apply_translation(centre).export("ball.obj")
    mouth = rig.vertices[row_norms(rig.shape_deltas[0]).argmax()] + np.array((0, 0, 0.02))
    command = ["anatomy", "rig.npz", "-o", "out.obj", "--json", "--cell-size", "10", "--cranium", "ball.obj"]
    assert main([*command, "--mouth", *(f"{value:.6f}" for value in mouth)]) == 0
    assert json.loads(capsys.readouterr().out)["landmarks"]["mouth"] == pytest.approx(mouth, abs=1e-6)
    meshes = trimesh.load("out.obj", split_objects=True, group_material=False, process=False).geometry
    assert set(meshes) == {"cranium", "mandible", "muscle", "cartilage", "flesh"}
    assert row_norms(meshes["cranium"].vertices - centre) == pytest.approx(0.03, abs=0.002)


def test_correctives_and_their_drivers_bring_the_rig_nearer_to_the_simulation(rig, tmp_path):
    command = ["correctives", "rig.npz", "-o", "out.glb", "--keys", "6", "--poses", "80", "--cell-size", "10", "-q"]
    assert main(command) == 0
    baked, drivers = load_rig("out.glb"), json.loads((tmp_path / "out.drivers.json").read_text())["drivers"]
    assert baked.shape_names == (*SHAPES, *(driver["shape"] for driver in drivers))
    assert 0 < len(drivers) <= 6

    weights = dict(zip(SHAPES, (0.5, 1.0, 0.0, 0.6), strict=True))
    values = [
        eval(
            d["expression"], {"clamp": lambda x: min(max(x, 0), 1)}, {v: weights[s] for v, s in d["variables"].items()}
        )
        for d in drivers
    ]
    linear = rig.pose(list(weights.values()))
    simulated = Face(rig, Settings(cell_size=10)).correct(linear).vertices
    assert np.linalg.norm(baked.pose([*weights.values(), *values]) - simulated) < 0.6 * np.linalg.norm(
        linear - simulated
    )


@pytest.mark.slow
def test_a_refit_takes_out_earlier_correctives_and_their_table(rig, tmp_path, capsys):
    options = ["--poses", "20", "--cell-size", "10", "--json"]
    assert main(["correctives", "rig.npz", "-o", "driven.glb", "--keys", "2", *options]) == 0
    capsys.readouterr()
    assert main(["correctives", "driven.glb", "-o", "refit.glb", "--refit", *options]) == 0
    assert json.loads(capsys.readouterr().out)["drivers"] == []
    refit = load_rig("refit.glb")
    assert refit.shape_names == SHAPES
    assert row_norms(refit.shape_deltas - rig.shape_deltas).max() > 1e-4
    np.testing.assert_allclose(refit.vertices, rig.vertices, atol=1e-7)
    assert b"driverTable" in (tmp_path / "driven.glb").read_bytes()
    assert b"driverTable" not in (tmp_path / "refit.glb").read_bytes()
    assert not (tmp_path / "refit.drivers.json").exists()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("correctives rig.npz -o rig.npz", "also an input"),
        ("correctives rig.npz -o out.pc2", "one of .npz, .glb"),
        ("correctives rig.npz -o out.npz --keys 0", "1 to 256"),
        ("correctives rig.npz -o out.npz --refit --preset aged", "keeps the resting face"),
        ("anatomy rig.npz -o out.obj --mandible missing.obj", "missing.obj"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(rig, tmp_path, capsys, command, message):
    assert main(command.split()) == 1
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["rig.npz"]
