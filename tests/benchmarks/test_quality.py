"""The speed benchmark's own measures, on a strip that is folded over itself."""

import numpy as np
import pytest

from benchmarks.speed.jobs import quality
from fleshkeys import Rig, Take, save_rig
from fleshkeys.io.take_csv import write_csv_take
from fleshkeys.protocol.pc2 import write_pc2

MM = 0.001
TIP = 5


@pytest.fixture
def measure(tmp_path):
    """A floor, a wall and a roof, whose tip a shape lowers from 2 mm above the floor to 2 mm below it."""
    vertices = MM * np.array([(0, -10, 0), (0, 10, 0), (20, 0, 0), (0, 1, 2), (0, -1, 2), (10, 0, 2)], float)
    triangles = np.array([(0, 1, 2), (1, 0, 3), (0, 4, 3), (3, 4, TIP)])
    deltas = np.zeros((1, 6, 3))
    deltas[0, TIP, 2] = -4 * MM
    rig = Rig(vertices, triangles, ("press",), deltas)
    weights = np.array([[0.0], [1.0], [0.0], [0.25]])
    files = [tmp_path / name for name in ("rig.npz", "take.csv", "out.pc2")]
    save_rig(files[0], rig)
    write_csv_take(files[1], Take(rig.shape_names, weights, np.arange(4) / 30))

    def with_lowest_tip(height_mm):
        frames = rig.pose(weights)
        frames[:, TIP, 2] = np.maximum(frames[:, TIP, 2], height_mm * MM)
        write_pc2(files[2], frames)
        return quality.measure(*files)

    return with_lowest_tip


def test_the_poses_themselves_keep_their_crossings(measure):
    expected = {"crossings_left": 100, "crossing_frames": 25, "gap": 0, "largest_move": 0, "roughness": 1}
    figures = measure(-np.inf)
    assert {name: figures[name] for name in expected} == pytest.approx(expected, abs=1e-4)


def test_a_tip_that_stops_above_the_floor(measure):
    """The roof's edges crossed at their middles. The tip's second differences were 8 and -5, and are 2 and -2."""
    expected = {
        "crossings_left": 0,
        "crossing_frames": 0,
        "gap": 1.5,
        "mean_move": 0.75,
        "largest_move": 3,
        "creases": 0,
        "roughness": np.hypot(2, 2) / np.hypot(8, 5),
        "seam_gap": 0,
    }
    assert measure(1.0) == pytest.approx(expected, abs=1e-3)
