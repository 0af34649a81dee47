import numpy as np
import pytest
from scipy import sparse

from fleshkeys.fem.newmark import DampedOscillator, NewmarkIntegrator


@pytest.mark.parametrize("fps", [24, 60, 97])
def test_a_mass_on_a_spring_follows_its_closed_form_at_any_frame_rate(fps):
    """Driven by a = c t from rest, with ω = 20 and ζ = 0.2."""
    omega = 20.0
    zeta = 0.2
    c = 1000.0
    oscillator = DampedOscillator(sparse.csr_matrix([[0.5 * omega**2]]), np.array([0.5]), zeta)
    assert oscillator.frequency == pytest.approx(omega)
    integrator = NewmarkIntegrator(oscillator, 0.0)
    t = np.arange(1, fps + 1) / fps
    displacement = [integrator.advance(time, np.array([[c * time, 0, 0]]))[0, 0] / (0.5 * omega**2) for time in t]
    damped = omega * np.sqrt(1 - zeta**2)
    transient = np.exp(-zeta * omega * t) * (
        2 * zeta / omega * np.cos(damped * t) + (2 * zeta**2 - 1) / damped * np.sin(damped * t)
    )
    assert displacement == pytest.approx(-c / omega**2 * (t - 2 * zeta / omega + transient), abs=0.006)


def test_a_prediction_leaves_no_trace_and_an_oscillation_comes_to_rest():
    oscillator = DampedOscillator(sparse.csr_matrix([[200.0]]), np.array([0.5]), 0.5)
    integrator = NewmarkIntegrator(oscillator, 0.0)
    kick = np.array([[1000.0, 0, 0]])
    predicted = integrator.predict(0.1, kick)
    integrator.predict(0.2, -kick)
    assert predicted.any()
    assert np.array_equal(integrator.advance(0.1, kick), predicted)
    assert integrator.advance(0.2, 0.0).any()
    assert not integrator.advance(4.0, 0.0).any()
