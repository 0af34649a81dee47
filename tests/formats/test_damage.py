"""Whatever happens to a file, a reader gives a usable result or a FleshKeysError."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fleshkeys import FleshKeysError, load_rig, load_take, save_rig
from fleshkeys.formats.gltf_file import GltfFile
from fleshkeys.formats.paint import load_paint

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

CATEGORIES = [{"categoryName": "jawOpen", "score": 0.5}]
MEDIAPIPE = {"frames": [{"timestampMs": t, "faceBlendshapes": [{"categories": CATEGORIES}]} for t in (0, 40)]}
TEXTS = {
    "live_link.csv": "Timecode,BlendShapeCount,a,HeadYaw\n0:00:00:59.5,61,0.5,1\n0:00:01:00.5,0\n0:00:01:01.5,61,1,0\n",
    "plain.csv": "time;a;b\n0;0,5;1\n0,1;1;0\n",
    "take.json": json.dumps(MEDIAPIPE),
    "mesh.obj": "v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1/1 2/2 -1\n",
    "paint.txt": "0\n0.5\n1\n",
}
READERS = {".csv": load_take, ".json": load_take, ".txt": load_paint, ".npy": load_paint}

SCRAPS = st.sampled_from([b"", b",", b";", b"\n", b'"', b"-", b":", b"nan", b"1e999", b"1e300", b"9" * 400, b"\0"])
EDITS = st.lists(st.tuples(st.integers(0, 9999), st.integers(0, 3), SCRAPS | st.binary(max_size=3)), max_size=3)
ODD_VALUES = st.sampled_from([None, True, -1, 0, 1, 2, 0.5, 10**12, 1e308, float("nan"), "", "x", [], [0], [[]], {}])


def assert_read_or_refused(path):
    try:
        result = READERS.get(path.suffix, load_rig)(path)
    except FleshKeysError as error:
        assert str(error).startswith(f"{path}: ")
    else:
        arrays = [value for value in getattr(result, "__dict__", {}).values() if isinstance(value, np.ndarray)]
        assert all(np.isfinite(array).all() for array in arrays)


def with_one_value_replaced(document, draw):
    def slots(value):
        for key in list(value) if isinstance(value, dict) else range(len(value)):
            yield value, key
            if isinstance(value[key], dict | list):
                yield from slots(value[key])

    copy = json.loads(json.dumps(document))
    owners = list(slots(copy))
    owner, key = owners[draw(st.integers(0, len(owners) - 1))]
    owner[key] = draw(ODD_VALUES)
    return json.dumps(copy)


@pytest.fixture(scope="module")
def samples(tmp_path_factory, pyramid):
    folder = tmp_path_factory.mktemp("samples")
    for name, text in TEXTS.items():
        (folder / name).write_text(text)
    save_rig(folder / "rig.npz", pyramid)
    save_rig(folder / "rig.glb", pyramid)
    np.save(folder / "paint.npy", np.ones(3))
    return folder


@pytest.mark.parametrize("name", [*TEXTS, "rig.npz", "rig.glb", "paint.npy"])
@given(edits=EDITS)
def test_damaged_bytes(samples, saved, name, edits):
    raw = bytearray((samples / name).read_bytes())
    for place, length, scrap in edits:
        start = place % len(raw)
        raw[start : start + length] = scrap.ljust(length, b"\0")[:length] if name.startswith("rig") else scrap
    assert_read_or_refused(saved(name, bytes(raw)))


@given(choices=st.data())
def test_odd_values_in_a_take(saved, choices):
    assert_read_or_refused(saved("take.json", with_one_value_replaced(MEDIAPIPE, choices.draw)))


@given(choices=st.data())
def test_odd_values_in_a_scene(samples, saved, choices):
    document = GltfFile(samples / "rig.glb").document
    saved("rig.bin", (samples / "rig.glb").read_bytes()[-document["buffers"][0]["byteLength"] :])
    document["buffers"][0]["uri"] = "rig.bin"
    assert_read_or_refused(saved("rig.gltf", with_one_value_replaced(document, choices.draw)))
