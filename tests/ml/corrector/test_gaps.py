"""The gaps of lips and lids: as inputs of the networks, and as a guide to poses with contact."""

import numpy as np
import pytest

from fleshkeys.anatomy.head import find_head
from fleshkeys.inference.mlp import evaluate_mlp, read_mlp_layers
from fleshkeys.ml.corrector import parameters
from fleshkeys.ml.corrector.gaps import Gaps
from fleshkeys.ml.corrector.input_layer import InputLayer
from fleshkeys.ml.corrector.pressed_poses import press_poses
from tests.ml.conftest import SHAPES


@pytest.fixture(scope="module")
def gaps(rig):
    return Gaps.from_head(find_head(rig, {}))


def test_a_blink_closes_the_lids_and_the_jaw_opens_the_lips(gaps):
    lips, lids = gaps.seams()
    blinks = gaps.per_shape[:2].sum(axis=0)
    assert np.median(gaps.at_rest[lids]) > 3
    assert -3 < np.median((gaps.at_rest + blinks)[lids]) < 0.5  # the lids of this head overlap
    assert np.median(gaps.per_shape[SHAPES.index("jawOpen"), lips]) > 10
    assert not gaps.is_across_seam.all()


def test_pressed_poses_close_both_seams_with_weights_in_range(gaps):
    poses = press_poses(np.zeros((200, len(SHAPES))), gaps, [(0, 1)], np.random.default_rng(0))
    assert poses.min() == 0 and poses.max() <= 1
    for seam in gaps.seams():
        narrowest = (gaps.at_rest + poses @ gaps.per_shape)[:, seam].min(axis=1)
        assert np.mean(narrowest < 0) > 0.2


def test_the_stored_first_layer_gives_the_projection_and_the_depths(gaps):
    random = np.random.default_rng(0)
    to_features = random.normal(size=(len(SHAPES), 20))
    weights = random.random((50, len(SHAPES))) * (1.3, 1.3, 0, 1, 1, 1)
    mean = weights.mean(axis=0) @ to_features
    features = weights @ to_features - mean
    projection = random.normal(size=(2, 20, 3))
    chosen = np.array([seam[:4] for seam in gaps.seams()])
    layer = InputLayer(projection, np.zeros((2, 1, 0)))
    layer = layer.with_depths(gaps.at_rest[chosen], gaps.per_shape[:, chosen].swapaxes(0, 1), to_features, mean)

    stored = layer.prepend_to({"weight/0": np.tile(np.eye(7), (2, 1, 1)), "bias/0": np.zeros((2, 1, 7))})
    found = evaluate_mlp(read_mlp_layers(stored), features @ stored["projection"])
    depths = np.maximum(-(gaps.at_rest + weights @ gaps.per_shape), 0)[:, chosen].swapaxes(0, 1)
    assert 0 < np.mean(depths > 0) < 1
    np.testing.assert_allclose(found[..., :3], features @ projection, atol=1e-4)
    np.testing.assert_allclose(found[..., 3:] * parameters.GAP_UNIT_MM, depths, atol=1e-3)
    np.testing.assert_allclose(found, layer.evaluate(features), atol=1e-4)
