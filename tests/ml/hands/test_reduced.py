"""The reduced model's contact solve, against closed forms on one node."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

from fleshkeys.ml.hands.reduced import parameters
from fleshkeys.ml.hands.reduced.contact_solve import JawSpring, SensorSprings, solve_springs
from fleshkeys.ml.hands.reduced.stencils import Stencils
from fleshkeys.sim.touch import parameters as touch

COMPLIANCE = 0.01  # mm/mN
AREA = 10.0  # mm²


def solve(normal, target, friction=1.0):
    """The force on one sensor that sits on one node, and the node's response to push, drag and pinch."""
    skin = SimpleNamespace(
        node_count=1,
        sensor_nodes=Stencils.from_matrix(sparse.identity(1), 2),
        compliance=(np.int32([0, 1]), np.int32([0]), COMPLIANCE * np.eye(3, dtype=np.float32)[None]),
        sensor_jaw_directions=np.zeros((1, 3, 0), np.float32),
        sensors={"over_jaw": np.zeros(1, np.float32)},
    )
    springs = SensorSprings(np.array([0]), *map(np.float32, ([normal], [target], [AREA], [(0, 0, 0)])))
    no_jaw = np.zeros((2, 0), np.float32)
    responses = solve_springs(skin, springs, friction, JawSpring(no_jaw, no_jaw), no_jaw[0])
    return springs.forces[0], responses[:, 0]


def in_series(stiffness_kpa_per_mm):
    return 1 / (COMPLIANCE + 1 / (stiffness_kpa_per_mm * AREA))


def test_a_contact_that_sticks_is_two_springs_in_series_with_the_flesh():
    force, responses = solve((0, 0, 1), (0.5, 0, 2))
    drag = 0.5 * in_series(touch.STICKING_STIFFNESS_KPA_PER_MM)
    push = 2 * in_series(touch.CONTACT_STIFFNESS_KPA_PER_MM)
    assert force == pytest.approx((drag, 0, push), rel=1e-3)
    assert responses == pytest.approx(COMPLIANCE * np.array([(0, 0, push), (drag, 0, 0), (0, 0, 0)]), rel=1e-3)


def test_a_contact_slips_at_the_shear_strength_and_never_pulls():
    strength = (touch.ADHESIVE_SHEAR_KPA + touch.MAX_FRICTION_PRESSURE_KPA) * AREA
    assert solve((0, 0, 1), (20, 0, 2), 0.5)[0][0] == pytest.approx(0.5 * parameters.FRICTION_GAIN * strength, rel=1e-3)
    assert not solve((0, 0, 1), (20, 0, -0.1))[0].any()


def test_a_pinch_pulls_up_to_its_greatest_stress():
    assert solve((0, 0, 0), (0, 0, -2))[0][2] == pytest.approx(-2 * in_series(touch.PINCH_STIFFNESS_KPA_PER_MM), 1e-3)
    assert solve((0, 0, 0), (0, 0, -50))[0][2] == pytest.approx(-touch.MAX_PINCH_STRESS_KPA * AREA, rel=1e-3)
