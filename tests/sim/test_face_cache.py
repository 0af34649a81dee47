"""Prepared faces on disk."""

import logging
import shutil
from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest

from fleshkeys import PRESETS, Collider, Face, FleshKeysError, Frame, Rig, Settings, load_rig
from fleshkeys.parallel.face_setup import FaceSetup
from fleshkeys.protocol.cache import cache_folder
from fleshkeys.runtime.disk_cache import write_entry
from fleshkeys.runtime.object_graph import flatten
from fleshkeys.runtime.warp_setup import EMULATED_GPU
from fleshkeys.sim import face as face_module
from fleshkeys.sim import face_cache, pipeline
from fleshkeys.sim.controls.paint import per_vertex_settings
from fleshkeys.sim.stored_classes import STORED_CLASSES
from tests.meshes import PRESSED, SHUT, posed, with_shapes
from tests.sim.touch.colliders import ball

EVERYTHING = replace(PRESETS["lifelike"], volume=1.1, paralysis=0.3, gravity=1.0, strain_limit=1.8, cell_size=10.0)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, head):
    monkeypatch.setenv("FLESHKEYS_CACHE", str(tmp_path))
    monkeypatch.delenv("FLESHKEYS_CACHE_MB")
    return cache_folder("faces")


@pytest.fixture
def preparations(monkeypatch):
    """A list that grows whenever a face is prepared, which takes no time."""
    heads = []
    monkeypatch.setattr(face_module, "find_head", lambda *_: heads.append(None) or FakeHead())
    monkeypatch.setattr(face_module, "Pipeline", lambda *_: FakePipeline())
    monkeypatch.setattr(face_module, "Player", lambda *_: None)
    monkeypatch.setattr(face_cache, "STORED_CLASSES", {f"{__name__}.FakeHead", f"{__name__}.FakePipeline"})
    return heads


class FakeHead:
    rig_indices = slice(None)


class FakePipeline:
    pass


def play(face, pose):
    """Return the bytes and figures of a short shot that ends with a ball pressed on the mouth."""
    vertices, triangles = ball()
    touching = face.landmarks["mouth"] + face.millimetre * (vertices + np.array([0, -6, 0])) @ face.axes
    frames = [Frame(face.rig.vertices), Frame(pose, 0.04), Frame(pose, 0.08, collider=Collider(touching, triangles))]
    results = list(face.play(frames))
    assert results[-1].figures.touch_depth_before_mm > 0
    return [(result.vertices.tobytes(), result.figures) for result in results]


def assert_loads_the_same(monkeypatch, rig, pose, *arguments, **keywords):
    fresh = Face(rig, *arguments, **keywords)
    assert fresh._pipeline.touch_model
    flatten(fresh._pipeline, STORED_CLASSES, {"device": fresh.device})  # its error says what cannot be stored
    expected = play(fresh, pose)
    for module, builder in (face_module, "find_head"), (pipeline, "build_lattice"):
        monkeypatch.setattr(module, builder, lambda *_: pytest.fail("It was prepared again"))
    assert play(Face(rig, *arguments, **keywords), pose) == expected


def test_a_loaded_face_gives_the_same_bits_with_every_stage_on(monkeypatch, head):
    assert_loads_the_same(monkeypatch, head, posed(head, **PRESSED, **SHUT), EVERYTHING)


@pytest.mark.slow
@pytest.mark.parametrize(("preset", "device"), [("natural", "cpu"), ("aged", "cpu"), ("cartoon", EMULATED_GPU)])
def test_a_loaded_preset_gives_the_same_bits(monkeypatch, head, preset, device):
    settings = replace(PRESETS[preset], cell_size=9.0)
    assert_loads_the_same(monkeypatch, head, posed(head, **PRESSED, **SHUT), settings, device=device)


@pytest.mark.slow
def test_other_peoples_characters_can_be_stored(data):
    """They have parts that the built-in head lacks, such as props, and lids that are open borders."""
    for name in "characters/gene.glb", "characters/koala.glb", "rigs/facecap.npz":
        flatten(Face(load_rig(data / name), Settings(cell_size=12.0), cache=False)._pipeline, STORED_CLASSES, {})


def test_every_listed_class_exists():
    for name in STORED_CLASSES:
        module, _, class_name = name.rpartition(".")
        assert hasattr(import_module(module), class_name), f"Remove {name} from stored_classes.py"


def test_every_input_is_in_the_key(head):
    rig = with_shapes(head, "jawOpen")
    count = len(rig.vertices)

    def key(rig=rig, settings=PRESETS["aged"], paint=None, landmarks=None, skull=None, device="cpu"):
        values = per_vertex_settings(settings, paint or {}, count)
        return face_cache.face_key(rig, settings, values, landmarks or {}, skull or {}, device)

    def nudged(array):
        changed = array.copy()
        changed.flat[-1] = np.nextafter(changed.flat[-1], array.dtype.type(0.5))
        return changed

    vertices, triangles = ball()
    keys = [
        key(),
        key(replace(rig, vertices=nudged(rig.vertices))),
        key(replace(rig, triangles=rig.triangles[::-1])),
        key(replace(rig, shape_deltas=nudged(rig.shape_deltas))),
        key(settings=replace(PRESETS["aged"], damping=0.31)),
        key(paint={"slack": np.r_[np.ones(count - 1), 0.5]}),
        key(landmarks={"mouth": (0, 0, 0)}),
        key(landmarks={"mouth": (0, 0, 1)}),
        key(landmarks={"left_eye": (0, 0, 0)}),
        key(skull={"cranium": (vertices, triangles)}),
        key(skull={"cranium": (nudged(vertices), triangles)}),
        key(skull={"cranium": (vertices, triangles[1:])}),
        key(skull={"mandible": (vertices, triangles)}),
        key(device="cuda"),
        key(device=EMULATED_GPU),
    ]
    assert len(set(keys)) == len(keys)
    assert key(Rig(rig.vertices.copy(), rig.triangles, ("renamed",), rig.shape_deltas)) == key()


def test_other_code_prepares_again(monkeypatch, tmp_path, head, preparations):
    Face(head)
    copy = shutil.copytree(face_cache.PACKAGE, tmp_path / "copy", ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setattr(face_cache, "PACKAGE", copy)
    assert face_cache.code_fingerprint() == face_cache._CODE
    with open(copy / "anatomy" / "parameters.py", "a") as file:
        file.write("SKULL_VOXEL_MM = 2.0\n")
    monkeypatch.setattr(face_cache, "_CODE", face_cache.code_fingerprint())
    Face(head)
    assert len(preparations) == 2


def test_a_damaged_or_foreign_file_is_replaced(head, folder, preparations):
    Face(head)
    (path,) = folder.iterdir()
    path.write_bytes(path.read_bytes()[:-9])
    Face(head)
    foreign = {"root": [0], "nodes": [["object", "pathlib.Path", {}]], "places": []}
    write_entry(face_cache.Message(path.name, foreign))
    Face(head)
    assert len(preparations) == 3
    Face(head)
    assert len(preparations) == 3


def test_a_face_that_cannot_be_stored_still_works(monkeypatch, head, folder, preparations, caplog):
    monkeypatch.setattr(face_cache, "STORED_CLASSES", set())
    with caplog.at_level(logging.INFO, "fleshkeys.cache"):
        Face(head)
    assert "FakeHead" in caplog.text
    assert not folder.exists()


def test_the_cache_can_be_left_out_even_by_a_worker(monkeypatch, head, folder, preparations):
    FaceSetup.from_message(FaceSetup(head, cache=False).to_message()).build_face()
    monkeypatch.setenv("FLESHKEYS_CACHE_MB", "0")
    Face(head)
    assert not folder.exists()


def test_a_bad_landmark_still_gets_its_message(head):
    with pytest.raises(FleshKeysError, match="landmark 'mouth' is not valid"):
        Face(head, landmarks={"mouth": [0, None, 0]})
