"""Tension against closed forms."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from fleshkeys.geometry.tension import Tension
from tests.tension_forms import FORMS, sheet


@pytest.mark.parametrize("name", FORMS)
def test_a_linear_map_gives_its_principal_strains_however_it_is_turned(name):
    vertices, _, triangles = sheet()
    matrix, expected = FORMS[name]
    pose = Rotation.from_rotvec((1, 2, 3)).apply(vertices @ matrix.T) + 5
    np.testing.assert_allclose(Tension(vertices, triangles)(pose), np.tile(expected, (len(vertices), 1)), atol=1e-9)


def test_a_vertex_weighs_its_triangles_by_area_and_a_loose_one_has_none():
    rest = np.array([(0, 0, 0), (0, 1, 0), (3, 0, 0), (-1, 0, 0), (9, 9, 9.0)])
    pose = rest * np.array([1, 1, 1.2, 0.6, 2])[:, None]
    tension = Tension(rest, np.array([(0, 2, 1), (0, 1, 3), (4, 4, 0)]))(pose)
    np.testing.assert_allclose(tension, [(0.15, 0.1), (0.15, 0.1), (0.2, 0), (0, 0.4), (0, 0)], atol=1e-12)
