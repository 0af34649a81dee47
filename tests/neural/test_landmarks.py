from dataclasses import replace

import numpy as np
import pytest

from fleshkeys import FleshKeysError, LandmarkTake, track, train_landmarks
from fleshkeys.portable.pc2 import read_pc2
from fleshkeys.rig.topology import lengths
from tests.capture.performers import filmed
from tests.neural.conftest import COARSE, SHAPES


def test_a_landmark_network_plays_unseen_poses_with_markers_hidden(rig, face, take, model, tmp_path):
    moving = np.flatnonzero(lengths(rig.shape_deltas).max(axis=0) > 5e-4)
    marked = np.r_[moving[:: len(moving) // 50], np.arange(0, 3000, 300)]
    recorded = np.random.default_rng(0).random((30, len(SHAPES))) * (1, 1, 0.2, 1, 1, 1)
    path, output = tmp_path / "landmarks.safetensors", tmp_path / "out.pc2"
    taken = LandmarkTake(rig.pose(recorded)[:, marked], None, marked)
    report = train_landmarks(rig, [taken], path, COARSE, poses=30, materials=0)
    assert report.curves["landmarks"][-1] < report.curves["landmarks"][0]

    poses = rig.pose(take.weights)
    true, points = np.array([result.vertices for result in face.play(poses)]), filmed(poses[:, marked])
    points[:, ::5] = np.nan
    assert track(rig, LandmarkTake(points), output, model=path, same_face=True).by_network
    assert np.linalg.norm(read_pc2(output) - true) < 0.25 * np.linalg.norm(true - rig.vertices)

    for other, seen, file, told in (
        (rig, points[:, 1:], path, "are expected"),
        (replace(rig, shape_deltas=2 * rig.shape_deltas), points, path, "changed or reordered"),
        (rig, points, model, "Give a landmark network"),
    ):
        with pytest.raises(FleshKeysError, match=told):
            track(other, LandmarkTake(seen), output, model=file)
