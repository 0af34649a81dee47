from itertools import pairwise

import numpy as np
import pytest

from fleshkeys.ml.hands.version_1.touch_features import TouchFeatureExtractor
from fleshkeys.sim.touch.parameters import RIDGE_RISE
from fleshkeys.sim.touch.pinch import Pinches
from tests.sim.touch.colliders import Z

SKIN = np.c_[np.indices((31, 31)).reshape(2, -1).T * 2.0 - 30, np.zeros(31**2)]
NORMALS = np.tile(Z, (len(SKIN), 1))


def fingertips(gaps, height):
    """A thumb and a finger (F, 2, 3) that are these distances apart, at one height or one for each frame."""
    heights = np.broadcast_to(height, len(gaps))
    return np.array([[(-gap / 2, 0, z), (gap / 2, 0, z)] for gap, z in zip(gaps, heights, strict=True)])


def squeeze(gaps, height=0.0):
    """The targets at each step, of a thumb and a ring finger that are these distances apart over flat skin."""
    pinches = Pinches(np.array([[0, -1, -1, 1, -1]]), np.arange(len(SKIN)))
    return [pinches.update(a, b, SKIN, NORMALS) for a, b in pairwise(fingertips(gaps, height))]


def test_the_ridge_grows_from_nothing_as_the_fingers_close():
    first, _, last = squeeze([30, 29.5, 24, 18])
    assert first.positions[:, 2].max() == pytest.approx(0.5 * RIDGE_RISE)
    assert first.strengths.max() < 0.05
    assert last.positions[:, 2].max() == pytest.approx(12 * RIDGE_RISE)
    assert last.strengths.min() == 1
    assert np.abs(last.positions[:, 0]).max() < 9


def test_opening_lets_go_well_before_the_fingers_are_back():
    held, loosened, gone, still_gone = squeeze([30, 15, 18, 22, 22])
    assert held.strengths.min() > loosened.strengths.max() > 0
    assert not len(gone.samples)
    assert not len(still_gone.samples)


def test_a_grip_slips_when_the_skin_does_not_follow():
    gripped, lifted, slipped = squeeze([30, 20, 20, 20], height=[0, 0, 25, 25])
    assert len(gripped.samples) == len(lifted.samples) > 0
    assert not len(slipped.samples)


def test_the_networks_features_grip_and_let_go_when_the_simulator_does():
    gaps = [40, 30, 24, 15, 18, 22, 22]
    extractor = TouchFeatureExtractor({"normals": NORMALS, "nodes": np.arange(len(SKIN))})
    features = [extractor.extract(SKIN, tips, tips[None]) for tips in fingertips(gaps, 0.0)]
    expected = [True, True, True, False, False]
    assert [len(frame.pinches.positions) > 0 for frame in features[2:]] == expected
    assert [len(targets.samples) > 0 for targets in squeeze(gaps)[1:]] == expected


@pytest.mark.parametrize(("gaps", "height"), [([20, 20, 20], 0), ([60, 50, 40], 0), ([30, 20, 10], 15)])
def test_fingers_that_rest_are_wide_apart_or_close_in_the_air_grip_nothing(gaps, height):
    assert not any(len(targets.samples) for targets in squeeze(gaps, height))
