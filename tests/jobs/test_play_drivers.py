"""`play --drivers`, on drivers that are written by hand."""

import json

import numpy as np
import pytest

from fleshkeys import FleshKeysError, Rig, Take, load_rig, play
from fleshkeys.cli import main
from fleshkeys.io.drivers import store_table
from fleshkeys.io.gltf_character import GltfCharacter
from fleshkeys.io.npz import write_npz
from fleshkeys.protocol.driver_table import Driver, from_table
from fleshkeys.protocol.pc2 import read_pc2

NAMES = ("jawOpen", 'blink "L"]', "FleshKeys_01")
RIG = Rig(np.eye(3), [(0, 1, 2)], NAMES, np.repeat(np.eye(3)[:, None], 3, axis=1))  # each shape moves along an axis
ROW = {"shape": NAMES[2], "expression": "clamp(2*a-0.5)*clamp(-1*b+1)", "variables": {"a": NAMES[0], "b": NAMES[1]}}
TAKE = Take(NAMES[:2], [(0, 0), (0.5, 0.2), (1, 0.5)])
WEIGHTS = [(0, 0, 0), (0.5, 0.2, 0.4), (1, 0.5, 0.5)]


@pytest.fixture(autouse=True)
def _rigs(tmp_path, monkeypatch):
    """A rig with a table, and two with their drivers beside them, as release 0.1.0 wrote them."""
    monkeypatch.chdir(tmp_path)
    write_npz("old.npz", RIG)
    write_beside({"drivers": [ROW], "errors_mm": [0.2, 0.1], "version": 1})
    for path, drivers in (("old.glb", None), ("new.glb", [Driver.from_expression(**ROW)])):
        character = GltfCharacter.bare(RIG, np.eye(3))
        store_table(character.file, drivers)
        character.write_shapes(path, RIG)


def write_beside(content):
    with open("old.drivers.json", "w", encoding="utf-8") as file:
        json.dump(content, file)


@pytest.mark.parametrize("rig", ["new.glb", "old.glb", "old.npz"])
def test_a_cache_has_the_driven_shapes(rig):
    report = play(rig, TAKE, "out.pc2", drivers=True)
    assert (report.frames, report.correctives, report.warnings) == (3, 1, [])
    np.testing.assert_allclose(read_pc2("out.pc2"), RIG.pose(WEIGHTS), atol=1e-6)


def test_a_glb_gets_curves_for_its_own_shapes_and_no_new_ones():
    play("new.glb", TAKE, "out.glb", drivers=True)
    rig = load_rig("out.glb")
    assert rig.shape_names == NAMES
    file = GltfCharacter.read("out.glb", rig).file
    ((sampler,),) = (animation["samplers"] for animation in file.document["animations"])
    np.testing.assert_allclose(file.array(sampler["output"], "SCALAR").reshape(3, 3), WEIGHTS, atol=1e-6)


def test_a_vrms_expression_drives_through_the_morph_targets_that_it_plays():
    character = GltfCharacter.read("new.glb", load_rig("new.glb"))
    binds = [{"node": 0, "index": 0, "weight": 0.5}, {"node": 0, "index": 1, "weight": 0.2}]
    expressions = {"preset": {"happy": {"morphTargetBinds": binds}}}
    character.file.document["extensions"] = {"VRMC_vrm": {"expressions": expressions}}
    character.write_shapes("avatar.vrm", RIG)
    play("avatar.vrm", Take(["happy"], [(0,), (1,)]), "out.pc2", drivers=True)
    np.testing.assert_allclose(read_pc2("out.pc2"), RIG.pose(WEIGHTS[:2]), atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("plain.npz -o out.pc2", "holds no drivers"),
        ("old.npz -o out.glb", "Give the rig as .glb"),
        ("new.glb -o out.pc2 --preset lifelike", "read the weights alone"),
        ("new.glb -o out.pc2 --model new.glb", "read the weights alone"),
    ],
)
def test_what_cannot_be_played_is_named(capsys, arguments, message):
    write_npz("plain.npz", RIG)
    assert main(["play", *arguments.split(), "--drivers"]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"version": 2, "drivers": []}, "newer"),
        ({"version": 1}, "damaged"),
        ({"version": 1, "drivers": [ROW | {"expression": "clamp(2*a)+max(a)"}]}, "not a product of ramps"),
        ({"version": 1, "drivers": [ROW | {"variables": {"a": "jawOpen"}}]}, "no shape for b"),
        ({"version": 1, "drivers": [ROW | {"shape": "gone"}]}, 'needs the shape "gone"'),
        ({"version": 1, "drivers": [ROW, ROW]}, "two drivers"),
    ],
)
def test_a_bad_file_of_drivers_is_refused(content, message):
    write_beside(content)
    with pytest.raises(FleshKeysError, match=message):
        play("old.npz", TAKE, "out.pc2", drivers=True)


@pytest.mark.parametrize(
    ("version", "ramp", "message"),
    [
        (2, {}, "newer"),
        (1, {"bias": 0}, "damaged"),
        (1, {"bias": float("nan"), "slopes": {}}, "damaged"),
        (1, {"bias": 0, "slopes": {"a": "1"}}, "damaged"),
        (1, {"bias": 0, "slopes": {"key": 1}}, "reads a driven shape"),
    ],
)
def test_a_bad_table_is_refused(version, ramp, message):
    with pytest.raises(FleshKeysError, match=message):
        from_table({"version": version, "drivers": [{"shape": "key", "ramps": [ramp]}]})
