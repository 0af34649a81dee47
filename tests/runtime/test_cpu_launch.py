import gc
import weakref

import numpy as np
import pytest

from fleshkeys.runtime.cpu_launch import launch_on_cpu
from fleshkeys.runtime.warp_setup import to_warp, wp


@wp.struct
class Shift:
    vector: wp.vec3


@wp.kernel
def transform(matrix: wp.mat33, shift: Shift, scale: float, first: int, negate: bool, x: wp.array[wp.vec3]):
    v = first + wp.tid()
    x[v] = wp.where(negate, -scale, scale) * (matrix * x[v]) + shift.vector


def arguments(seed):
    random = np.random.default_rng(seed)
    shift = Shift()
    shift.vector = wp.vec3(*random.normal(size=3))
    return [wp.mat33(*random.normal(size=9)), shift, random.normal(), seed, seed % 2 == 0]


def test_each_launch_does_what_warps_own_does():
    for seed in range(4):
        expected = np.random.default_rng(seed).normal(size=(9, 3)).astype(np.float32)
        x = expected.copy()
        wp.launch(transform, 5, [*arguments(seed), expected], device="cpu")
        launch_on_cpu(transform, 5, *arguments(seed), x if seed < 2 else to_warp(x, wp.vec3))
        assert np.array_equal(x, expected)


def test_an_array_of_another_type_or_layout_is_refused_and_none_is_kept_alive():
    x = np.zeros((9, 3), np.float32)
    launch_on_cpu(transform, 5, *arguments(0), x)
    for wrong in np.zeros((9, 3)), np.zeros((9, 4), np.float32), np.zeros((18, 3), np.float32)[::2]:
        with pytest.raises(TypeError, match="contiguous"):
            launch_on_cpu(transform, 5, *arguments(0), wrong)
    alive = weakref.ref(x)
    del x
    gc.collect()
    assert alive() is None
