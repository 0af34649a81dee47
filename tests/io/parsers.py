"""Every parser of ours with small samples to damage, for the tests and for `benchmarks.fuzz`."""

import io
import json
import re
import zipfile
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fleshkeys import FleshKeysError, Rig, save_rig
from fleshkeys.io import load_collider, load_landmarks, load_rig, load_sequence, load_take
from fleshkeys.io.markers import load_markers
from fleshkeys.io.paint import load_paint
from fleshkeys.ml import model_files
from fleshkeys.protocol import live_link
from fleshkeys.protocol.messages import Message, encode, read_message
from fleshkeys.protocol.pc2 import write_pc2
from tests.io.gltf_scenes import VRM_EXTENSIONS, every_feature
from tests.io.ply_files import ENCODINGS, FACES, SQUARE, ply_bytes
from tests.live_link_sender import packet

WORDS = (
    *(b",", b";", b"\t", b"\n", b"\r", b'"', b"-", b":", b"%", b"#", b"\\\n", b"\0", b"\xff\xfe", b"\xc2\xb2"),
    *(b"nan", b"NaN", b"Infinity", b"1e999", b"1e300", b"1e-320", b"9" * 20, b"null", b"true", b"[]", b"{}", b'""'),
)
TRIANGLE = Rig(np.eye(3), [[0, 1, 2]], ("jawOpen",), np.ones((1, 3, 3)))
CATEGORIES = [{"categoryName": "jawOpen", "score": 0.5}]
MEDIAPIPE = {"frames": [{"timestampMs": t, "faceBlendshapes": [{"categories": CATEGORIES}]} for t in (0, 40)]}
POINTS = [{"x": 0.1, "y": 0.2, "z": 0}, {"x": 0.3, "y": 0.1, "z": 1}]
HAND = [[0, 1, n] for n in range(21)]

_ODD_VALUES = (None, True, -1, 0, 1, 2, 0.5, 10**12, 1e308, -1e308, float("nan"), "", "x", [], [0], [[]], {})
_MEMBER_SEPARATOR = b"<member>"


class Parser(NamedTuple):
    suffix: str
    read: Callable  # a path
    samples: Callable  # a list of bytes, given a folder to work in


def assert_read_or_refused(parser, raw, folder):
    """Returns whether it was read."""
    path = folder / f"damaged{parser.suffix}"
    path.write_bytes(raw)
    try:
        result = parser.read(path)
    except FleshKeysError as error:
        assert str(error).startswith(str(path)) or not parser.suffix
        return False
    for name in "vertices", "shape_deltas", "weights", "times", "frames", "values":
        array = getattr(result, name, None)
        assert not isinstance(array, np.ndarray) or np.isfinite(array).all()
    return True


def with_one_value_changed(raw, random):
    """In JSON, a member is dropped, doubled or replaced. Anywhere else, a word or a number is replaced."""

    def slots(value):
        if not isinstance(value, dict | list):
            return
        for key in list(value) if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from slots(value[key])

    with suppress(ValueError, IndexError, RecursionError):
        document = json.loads(raw)
        all_slots = list(slots(document))
        owner, key = random.choice(all_slots)
        other, other_key = random.choice(all_slots)
        value = json.loads(json.dumps(random.choice((other[other_key], random.choice(_ODD_VALUES)))))
        if random.random() < 0.2:
            del owner[key]
        elif isinstance(owner, list) and random.random() < 0.3:
            owner.insert(key, value)
        else:
            owner[key] = value
        return json.dumps(document).encode()
    words = list(re.finditer(rb"[\w.]+", raw))
    if not words:
        return raw
    word = random.choice(words)
    new = random.choice((*WORDS, b"", b"0", b"-1", b"1e308", random.choice(words)[0]))
    return raw[: word.start()] + new + raw[word.end() :]


def _texts(*samples):
    return lambda folder: [(each if isinstance(each, str) else json.dumps(each)).encode() for each in samples]


def _written(write, name, folder):
    write(folder / name)
    raw = (folder / name).read_bytes()
    (folder / name).unlink()
    return raw


def _npy(values):
    stream = io.BytesIO()
    np.save(stream, values)
    return stream.getvalue()


def _archives(folder):
    """A whole archive, and others as their bare members: damage to those would otherwise stop at the checksum."""
    mesh = {"vertices": TRIANGLE.vertices, "triangles": TRIANGLE.triangles}
    contents = (
        mesh | {"version": 1, "shape_names": [b"a"], "shape_deltas": TRIANGLE.shape_deltas},
        {"frames": [np.eye(3)], "triangles": TRIANGLE.triangles, "fingertips": [[0, 1, -1, -1, -1]]},
        {"landmarks": [np.eye(3)], "landmark_vertices": [0, 1, 2], "confidence": [1], "fps": 30, "image_size": [9, 9]},
        {"landmarks": [np.eye(2)], "times": [0.0], "left_hand": np.arange(42, dtype="i1").reshape(1, 21, 2)},
    )
    loose = [
        b"".join(_MEMBER_SEPARATOR + name.encode() + b"=" + _npy(a) for name, a in each.items()) for each in contents
    ]
    return [_written(lambda path: save_rig(path, TRIANGLE), "rig.npz", folder), *loose]


def _read_archive(path):
    raw = path.read_bytes()
    if raw.startswith(_MEMBER_SEPARATOR):
        members = dict(member.partition(b"=")[::2] for member in raw.split(_MEMBER_SEPARATOR)[1:])
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in members.items():
                if name.replace(b"_", b"").isalpha():
                    archive.writestr(f"{name.decode()}.npy", content)
    for read in load_landmarks, load_rig, load_collider:
        with suppress(FleshKeysError):
            return read(path)
    return load_sequence(path)


def _read_message(path):
    with suppress(EOFError):
        return read_message(io.BytesIO(path.read_bytes()))
    raise FleshKeysError("The sender has gone.")


def _read_packet(path):
    found = live_link.parse_packet(path.read_bytes())
    if found is None:
        raise FleshKeysError("The packet is dropped.")
    return found


_MESSAGE = Message("hands", {"a": [1, 2.5]}, {"b": np.ones((2, 3), "f4"), "c": np.zeros(2, bool)})

PARSERS = {
    "take_csv": Parser(
        ".csv",
        load_take,
        _texts(
            "Timecode,BlendShapeCount,a,HeadYaw\n0:00:00:59.5,61,0.5,1\n0:00:01:00.5,0\n0:00:01:01.5,61,1,0\n",
            "A title\ntime;a;b\n0;0,5;1\n0,1;1;0\n",
            "t,a\n00:00:59;29,5%\n00:01:00;02,1\n",
            "timestamp a\n0:01.5 1\n0:02.5 0\n",
        ),
    ),
    "take_json": Parser(
        ".json",
        load_take,
        _texts(MEDIAPIPE, {"exportFps": 30, "facsNames": ["a"], "weightMat": [[0], [1]]}, '{"t":0,"a":1}\n{"t":1}'),
    ),
    "landmarks_csv": Parser(
        ".csv",
        load_landmarks,
        _texts(
            "face_id,timestamp,success,confidence,x_0,x_1,y_0,y_1\n0,0,1,0.9,1,2,3,4\n0,0.1,0,0,0,0,0,0\n",
            "frame;landmark;x;y;z\n0;a;1;2;3\n0;b;2;1;0\n1;a;1;;\n",
            "chin_x,chin_y,nose_x,nose_y\n1,2,3,4\n",
        ),
    ),
    "landmarks_json": Parser(
        ".json",
        load_landmarks,
        _texts(
            {"fps": 30, "width": 9, "height": 9, "landmark_vertices": [0, 1], "frames": [[[0, 1], [1, 3]], None]},
            [
                {
                    "time": 0,
                    "faceLandmarks": [POINTS],
                    "handLandmarks": [HAND],
                    "handedness": ["Left"],
                }
            ],
        ),
    ),
    "gltf": Parser(
        ".glb",
        load_rig,
        lambda folder: [
            _written(lambda path: save_rig(path, TRIANGLE), "rig.glb", folder),
            *_texts(every_feature(), *(every_feature() | {"extensions": each} for each in VRM_EXTENSIONS))(folder),
        ],
    ),
    "obj": Parser(".obj", load_rig, _texts("v 0 0 0\nv 1 0 0\nv 0 1 \\\n0 # c\nv 1 1 1\nf 1/1 2/2 -1 3\n")),
    "ply": Parser(".ply", load_rig, lambda folder: [ply_bytes(SQUARE, FACES, each) for each in ENCODINGS]),
    "face_cap": Parser(
        ".txt", load_take, _texts("info,a\nbs,a,b\n" + "".join(f"k,{t}{',0.5' * 12}\n" for t in (0, 17)))
    ),
    "npz": Parser(".npz", _read_archive, _archives),
    "paint": Parser(".txt", load_paint, lambda folder: [b"weight\n0\n0,5\n1\n", _npy(np.ones(3))]),
    "markers": Parser(".txt", load_markers, _texts("from, to\n0 0 0, 1 1 1 # a\n0,5;0;0;1;1;1\n")),
    "pc2": Parser(
        ".pc2", load_sequence, lambda folder: [_written(lambda path: write_pc2(path, [np.eye(3)]), "a", folder)]
    ),
    "model": Parser(
        ".safetensors",
        model_files.load,
        lambda folder: [_written(lambda path: model_files.save(path, _MESSAGE), "a", folder)],
    ),
    "message": Parser("", _read_message, lambda folder: [b"".join(encode(_MESSAGE))]),
    "live_link": Parser("", _read_packet, lambda folder: [packet(1, [0.5] * 61)]),
}
