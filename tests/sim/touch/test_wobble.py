import numpy as np
import pytest
from scipy.integrate import solve_ivp

from fleshkeys.sim.touch.parameters import WOBBLE_HZ
from fleshkeys.sim.touch.wobble import Wobble


@pytest.mark.parametrize("damping", [0.1, 1.0])
def test_the_skin_follows_a_release_as_a_damped_oscillator_does(damping):
    times = np.arange(8) / 24
    dents = np.array([8.0, 8, 3, 0, 0, 0, 0, 0])
    frequency = 2 * np.pi * WOBBLE_HZ / 2

    def slopes(time, state):
        frame = min(int(24 * time), 6)
        lag_speed = state[1] - 24 * (dents[frame + 1] - dents[frame])
        return state[1], -2 * damping * frequency * lag_speed - frequency**2 * (
            state[0] - np.interp(time, times, dents)
        )

    expected = solve_ivp(slopes, times[[0, -1]], (8, 0), t_eval=times, max_step=2e-4).y[0]
    wobble = Wobble(stiffness=1.0, inertia=4.0, damping=damping)
    lags = [wobble.advance(1 / 24, np.zeros((1, 3)), np.full((1, 3), dent), np.zeros((0, 3)))[0, 0] for dent in dents]
    assert dents + lags == pytest.approx(expected, abs=0.05)
