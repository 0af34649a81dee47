import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fleshkeys.inference.affine import invert_affine


@given(st.integers(0, 2**32 - 1), st.sampled_from([3, 4]), st.sampled_from([1e-4, 1.0, 1e3]))
def test_the_inverse_is_numpys(seed, size, scale):
    matrix = np.eye(size)
    matrix[:3] = scale * np.random.default_rng(seed).normal(size=(3, size))
    assert invert_affine(matrix) == pytest.approx(np.linalg.inv(matrix), rel=1e-7)


def test_a_flattening_transform_has_none():
    with pytest.raises(np.linalg.LinAlgError):
        invert_affine(np.diag([1.0, 0.0, 1.0, 1.0]))
