"""Correctors under Preserve Volume and Sticky Lips."""

from dataclasses import replace

import numpy as np
import pytest

import fleshkeys
from fleshkeys import Take
from fleshkeys.inference.corrector import Corrector
from fleshkeys.parallel.face_setup import FaceSetup
from tests.meshes import with_shapes
from tests.ml.conftest import COARSE
from tests.ml.stored_models import SHIPPED_CORRECTOR, bind

SHAPES = ("jawOpen", "eyeBlinkLeft", "eyeBlinkRight")
BOTH_CONTROLS = replace(COARSE, preserve_volume=1.0, sticky_lips=1.0)


@pytest.fixture(scope="module")
def three_shapes(head):
    return with_shapes(head, *SHAPES)


def unexplained(model, setup, weights):
    face = setup.build_face()
    corrector = Corrector(bind(model, setup))
    true = np.array([face.correct(pose).vertices - pose for pose in setup.rig.pose(weights)])
    return np.linalg.norm(list(map(corrector.correction, weights)) - true) / np.linalg.norm(true)


def test_a_corrector_learns_both_controls(three_shapes, tmp_path):
    recorded = Take(SHAPES, np.random.default_rng(0).random((60, 3)))
    fleshkeys.train(three_shapes, [recorded], tmp_path / "model", BOTH_CONTROLS, poses=80, materials=0)
    weights = np.array([(0.13, 0.2, 0.0), (0.27, 0.0, 0.5), (0.66, 0.3, 0.3)])
    assert unexplained(tmp_path / "model", FaceSetup(three_shapes, BOTH_CONTROLS), weights) < 0.3


def test_the_shipped_corrector_gives_volume_back(three_shapes):
    setup = FaceSetup(three_shapes, replace(COARSE, preserve_volume=1.0))
    assert unexplained(SHIPPED_CORRECTOR, setup, np.array([(0.5, 0, 0), (0.8, 0.3, 0.3)])) < 0.4


def test_the_solver_gives_what_another_material_does_to_each_shape(rig, model):
    setup = FaceSetup(rig, replace(COARSE, preserve_volume=1.0))
    assert unexplained(model, setup, np.array([(0, 0, 0.5, 0, 0, 0), (0.3, 0.3, 0.8, 0, 0, 0)])) < 0.4
