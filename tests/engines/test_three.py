"""The module for three.js, in node, against the reference and the test vectors."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from fleshkeys import Rig, Take, load_rig, play
from fleshkeys.cli import main
from fleshkeys.io.drivers import read_drivers, store_table
from fleshkeys.io.gltf_character import GltfCharacter
from fleshkeys.jobs.common.output import save_rig
from fleshkeys.protocol.driver_table import drive, from_table
from tests.meshes import with_shapes

ENGINES = Path(__file__).parents[2] / "engines"
VECTORS = json.loads((ENGINES / "test_vectors.json").read_text(encoding="utf-8"))
DRIVERS = from_table(VECTORS["table"])
NAMES = tuple(sorted({name for driver in DRIVERS for name in (driver.shape, *driver.inputs)}))
THREE = Path(os.environ.get("FLESHKEYS_THREE", "/usr/share/javascript/three"))

needs_three = pytest.mark.skipif(
    "FLESHKEYS_THREE" not in os.environ and not (THREE.exists() and shutil.which("node")),
    reason="node or Debian's libjs-three is not installed",
)


def in_three(glb, rows):
    command = ["node", Path(__file__).with_name("play_in_three.cjs"), THREE, ENGINES / "fleshkeys-drivers.mjs", glb]
    done = subprocess.run(command, input=json.dumps(rows).encode(), capture_output=True, check=False)
    assert done.returncode == 0, done.stderr.decode()
    return json.loads(done.stdout)


def triangle_with_table(path, drivers):
    rig = Rig(np.eye(3), [(0, 1, 2)], NAMES, np.ones((len(NAMES), 3, 3)))
    character = GltfCharacter.bare(rig, np.eye(3))
    store_table(character.file, drivers)
    character.write_shapes(path, rig)
    return path


@pytest.mark.parametrize("case", VECTORS["cases"])
def test_the_reference_gives_the_test_vectors(case, tmp_path):
    drivers = read_drivers(triangle_with_table(tmp_path / "rig.glb", DRIVERS))
    (weights,) = drive(drivers, NAMES, [[case["weights"].get(name, 0) for name in NAMES]])
    driven = {name: weights[NAMES.index(name)] for name in case["driven"]}
    assert driven == pytest.approx(case["driven"], abs=VECTORS["tolerance"])


@needs_three
def test_the_module_gives_the_test_vectors(tmp_path):
    played = in_three(
        triangle_with_table(tmp_path / "rig.glb", DRIVERS), [each["weights"] for each in VECTORS["cases"]]
    )
    for (shown,), case in zip(played["driven"], VECTORS["cases"], strict=True):
        assert {name: shown[name] for name in case["driven"]} == pytest.approx(case["driven"], abs=VECTORS["tolerance"])


@needs_three
def test_the_module_says_when_there_is_no_table(tmp_path):
    with pytest.raises(AssertionError, match="holds no drivers"):
        in_three(triangle_with_table(tmp_path / "rig.glb", None), [])


@needs_three
@pytest.mark.slow
def test_fitted_drivers_and_their_baked_curves_give_the_references_weights(head, tmp_path):
    shapes = with_shapes(head, "jawOpen", "eyeBlinkLeft", "eyeBlinkRight", "eyeSquintLeft", "mouthPucker")
    names = ('jaw "open"', "blink['L']", "まばたき", "squint\\", "a); b(")
    source, fitted, animated = (tmp_path / name for name in ("in.glb", "fitted.glb", "animated.glb"))
    save_rig(source, Rig(shapes.vertices, shapes.triangles, names, shapes.shape_deltas))
    assert main(["correctives", str(source), "-o", str(fitted), "--keys", "8", "--poses", "30", "-q"]) == 0
    take = Take(names, np.random.default_rng(0).uniform(0, 1.1, (20, len(names))))
    play(fitted, take, animated, drivers=True)

    all_names = load_rig(fitted).shape_names
    given = np.pad(take.weights, ((0, 0), (0, len(all_names) - len(names))))
    wanted = drive(read_drivers(fitted), all_names, given)
    assert (wanted[:, len(names) :].max(axis=0) > 0.1).sum() >= 4
    played = in_three(animated, [dict(zip(names, row, strict=True)) for row in take.weights.tolist()])
    for frames in played.values():
        np.testing.assert_allclose([[shown[name] for name in all_names] for (shown,) in frames], wanted, atol=1e-5)
