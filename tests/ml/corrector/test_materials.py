"""Correctors of a symmetric rig, under Preserve Volume and Sticky Lips."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import cKDTree

import fleshkeys
from fleshkeys import Take
from fleshkeys.anatomy.head import find_head
from fleshkeys.inference.corrector import Corrector
from fleshkeys.ml.corrector.mirror import find_mirror
from fleshkeys.parallel.face_setup import FaceSetup
from tests.meshes import with_shapes
from tests.ml.conftest import COARSE
from tests.ml.stored_models import SHIPPED_CORRECTOR, bind

SHAPES = ("jawOpen", "eyeBlinkLeft", "eyeBlinkRight")
BOTH_CONTROLS = replace(COARSE, preserve_volume=1.0, sticky_lips=1.0)


@pytest.fixture(scope="module")
def three_shapes(head):
    return with_shapes(head, *SHAPES)


def without_networks(bound):
    return replace(bound, arrays={name: array for name, array in bound.arrays.items() if "regions/" not in name})


def unexplained(model, setup, weights):
    face = setup.build_face()
    corrector = Corrector(bind(model, setup))
    true = np.array([face.correct(pose).vertices - pose for pose in setup.rig.pose(weights)])
    return np.linalg.norm(list(map(corrector.correction, weights)) - true) / np.linalg.norm(true)


@pytest.fixture(scope="module")
def trained(three_shapes, tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "model"
    recorded = Take(SHAPES, np.random.default_rng(0).random((60, 3)))
    fleshkeys.train(three_shapes, [recorded], path, BOTH_CONTROLS, poses=80, materials=0)
    return path


def test_a_symmetric_rig_gets_a_symmetric_corrector(three_shapes, trained):
    corrector = Corrector(bind(trained, FaceSetup(three_shapes, BOTH_CONTROLS)))
    keys = np.c_[three_shapes.vertices, 0.01 * three_shapes.shape_deltas.sum(axis=0)[:, 2]]
    twins = cKDTree(keys).query(keys * (-1, 1, 1, 1))[1]
    left, right = (
        corrector.correction(weights) - Corrector(without_networks(corrector.bound)).correction(weights)
        for weights in ((0.1, 1, 0.4), (0.1, 0.4, 1))
    )
    assert np.abs(left).max() > 1e-3
    assert np.linalg.norm(left - right[twins] * (-1, 1, 1)) < 0.02 * np.linalg.norm(left)


def test_only_a_symmetric_face_in_a_symmetric_material_has_a_mirror(three_shapes):
    rig = three_shapes
    head = find_head(rig, {})
    assert find_mirror(head, FaceSetup(rig))
    assert not find_mirror(head, FaceSetup(rig, replace(COARSE, paralysis=1.0, paralysis_side=1.0)))
    assert not find_mirror(
        head, FaceSetup(rig, replace(COARSE, volume=1.3), {"volume": 1.0 * (rig.vertices[:, 0] > 0)})
    )
    bent = replace(rig, vertices=rig.vertices + 0.05 * np.maximum(rig.vertices[:, :1], 0) * (0, 1, 1))
    assert not find_mirror(find_head(bent, {}), FaceSetup(bent))


def test_a_corrector_learns_both_controls(three_shapes, trained):
    weights = np.array([(0.13, 0.2, 0.0), (0.27, 0.0, 0.5), (0.66, 0.3, 0.3)])
    assert unexplained(trained, FaceSetup(three_shapes, BOTH_CONTROLS), weights) < 0.3


def test_the_shipped_corrector_gives_volume_back(three_shapes):
    setup = FaceSetup(three_shapes, replace(COARSE, preserve_volume=1.0))
    assert unexplained(SHIPPED_CORRECTOR, setup, np.array([(0.5, 0, 0), (0.8, 0.3, 0.3)])) < 0.4


def test_the_solver_gives_what_another_material_does_to_each_shape(rig, model):
    setup = FaceSetup(rig, replace(COARSE, preserve_volume=1.0))
    assert unexplained(model, setup, np.array([(0, 0, 0.5, 0, 0, 0), (0.3, 0.3, 0.8, 0, 0, 0)])) < 0.4
