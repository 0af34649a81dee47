import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fleshkeys import Rig
from fleshkeys.sim.blending import blend_poses


@settings(max_examples=20, deadline=None)
@given(st.integers(0, 2**32 - 1), st.integers(3, 700), st.integers(0, 6), st.integers(1, 9))
def test_a_take_blends_as_each_of_its_poses_does(seed, vertex_count, shape_count, frame_count):
    random = np.random.default_rng(seed)
    deltas = random.normal(size=(shape_count, vertex_count, 3))
    for delta in deltas:
        delta[: random.integers(vertex_count)] = 0
    rig = Rig(random.normal(size=(vertex_count, 3)), [(0, 1, 2)], tuple("abcdef"[:shape_count]), deltas)
    weights = random.normal(size=(frame_count, shape_count)) * (random.random((frame_count, shape_count)) < 0.7)
    assert np.array(list(blend_poses(rig, weights))) == pytest.approx(rig.pose(weights), abs=1e-5)
