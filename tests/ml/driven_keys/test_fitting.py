import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from fleshkeys.jobs.common.progress import no_progress
from fleshkeys.ml.driven_keys import fitting
from fleshkeys.ml.driven_keys.dataset import Dataset
from fleshkeys.ml.driven_keys.drivers import MAX_EXPRESSION_BYTES, DriverTerm
from fleshkeys.ml.driven_keys.pose_space import PoseSpace
from fleshkeys.protocol.driver_table import Driver, drive
from fleshkeys.protocol.errors import FleshKeysError

LINE = np.linspace((0, 0, 0), (1, 0, 0), 90)
BUMPS = np.kron(np.eye(3), np.hanning(30))[:, :, None] * (0, 0, 0.01)  # three shapes on separate thirds of the line


def fit_correctives(samples, vertices, budget, **options):
    """Fit ten weights, each of which moves every vertex, with no contact."""
    space = PoseSpace(np.ones((10, *vertices.shape)), "abcdefghij")
    return fitting.fit_correctives(Dataset.collect(samples, vertices), space, None, budget, no_progress, **options)


def true_corrections(weights):
    """A combination, a gap that three weights close, and an in-between."""
    a, b, c, d, e, f = weights.T[:6]
    values = [a * b, np.maximum(c + 0.6 * d - 0.8 * e - 0.5, 0), np.clip(2 * f, 0, 1) * np.clip(2 - 2 * f, 0, 1)]
    return np.tensordot(np.transpose(values), BUMPS, 1)


def poses(count, seed):
    """Random weights (count, 10). The first pose is the neutral."""
    weights = np.random.default_rng(seed).random((count, 10))
    weights[0] = 0
    return weights


def rms(corrections):
    return np.sqrt(np.square(corrections).sum(axis=-1).mean())


@pytest.fixture(scope="module")
def fit():
    weights = poses(400, 0)
    weights[10::10] *= np.resize(np.eye(10), (39, 10))  # one shape alone, as `PoseSpace` samples them
    noise = np.random.default_rng(1).normal(0, 2e-5, (400, *LINE.shape))
    return fit_correctives(zip(weights, true_corrections(weights) + noise, strict=True), LINE, 8)


def test_combinations_gaps_and_in_betweens_are_recovered(fit):
    unseen = poses(300, 2)
    assert rms(fit.correction(unseen) - true_corrections(unseen)) < 0.05 * rms(true_corrections(unseen))


def test_the_errors_are_those_of_unseen_poses_and_the_best_keys_come_first(fit):
    assert len(fit.errors) == len(fit.terms) + 1 <= 9
    assert fit.errors[0] == pytest.approx(rms(true_corrections(poses(2000, 3))), rel=0.15)
    assert fit.errors[3] < 0.5 * fit.errors[0]
    assert fit.errors[-1] < 0.1 * fit.errors[0]


def test_keys_are_off_at_rest_and_bounded_in_any_pose(fit):
    assert not fit.correction(np.zeros(10)).any()
    values = np.array([term(np.random.default_rng(4).normal(0, 10, (500, 10))) for term in fit.terms])
    assert (values.min(), values.max()) == (0, 1)


def test_a_key_leaves_unrelated_skin_alone(fit):
    weights = np.zeros(10)
    weights[:2] = 0.9
    correction = np.abs(fit.correction(weights))
    assert correction[35:].max() < 0.03 * correction.max()


def test_weights_of_any_sign_and_scale_are_fitted():
    weights = 2 * poses(200, 5) - 1
    corrections = np.maximum(-weights[:, 3, None, None] - 0.2, 0) * BUMPS[0]
    fit = fit_correctives(zip(weights, corrections, strict=True), LINE, 2)
    assert rms(fit.correction(weights) - corrections) < 0.03 * rms(corrections)
    units = np.linspace(0.005, 0.5, 10)
    np.testing.assert_allclose(fit.terms[0].in_units(units)(weights * units), fit.terms[0](weights), atol=1e-3)


def test_a_rest_key_holds_what_every_pose_has():
    weights = poses(100, 6)
    fit = fit_correctives(zip(weights, BUMPS[1] + weights[:, :1, None] * BUMPS[0], strict=True), LINE, 2, rest_key=True)
    assert [fit.terms[0].expression(), len(fit.terms)] == ["1", 2]
    np.testing.assert_allclose(fit.correction(np.zeros(10)), BUMPS[1], atol=1e-7)
    assert fit.errors[-1] < 0.02 * fit.errors[0]


def test_nothing_to_correct_needs_no_keys():
    fit = fit_correctives(((row, np.zeros_like(LINE)) for row in poses(20, 7)), LINE, 8)
    assert (fit.terms, fit.errors.tolist()) == ((), [0.0])


@pytest.mark.parametrize(
    ("count", "value", "budget", "words"), [(4, 0, 8, "only 4"), (9, np.nan, 8, "NaN"), (9, 0, 0, "budget")]
)
def test_bad_input_is_refused(count, value, budget, words):
    with pytest.raises(FleshKeysError, match=words):
        fit_correctives(((row, LINE + value) for row in poses(count, 8)), LINE, budget)


@given(arrays(float, (2, 20), elements=st.floats(-500, 500)), arrays(float, 20, elements=st.floats(-0.01, 0.01)))
def test_an_expression_fits_blender_and_evaluates_to_its_term(slopes, weights):
    term = DriverTerm(slopes, np.array([-0.1234, 1.0])).rounded_for_blender()
    names = {letter: weights[index] for letter, index in term.variables().items()}
    assert len(term.expression().encode()) <= MAX_EXPRESSION_BYTES
    assert eval(term.expression(), {"clamp": lambda x: min(max(x, 0), 1), **names}) == pytest.approx(term(weights))

    shapes = [*map(str, range(20)), "key"]
    variables = {letter: shapes[index] for letter, index in term.variables().items()}
    driver = Driver.from_expression("key", term.expression(), variables)
    assert drive([driver], shapes, [[*weights, 0]])[0, -1] == pytest.approx(term(weights))
