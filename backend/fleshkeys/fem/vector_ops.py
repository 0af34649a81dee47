"""Level-1 BLAS and sparse row products for kernels to call, in C++, since Warp does not vectorise loops on a CPU.

All compile for both devices and need contiguous arrays. Those on arrays of vec3 work on the entries from `first` up to
`last`. Those on arrays of scalars work on the first `count` entries.
"""

# mypy: disable-error-code="valid-type, empty-body"
# Warp reads the return type of a native function from its annotations, which `no_type_check` would hide.

from typing import Any, no_type_check

import numpy as np

from fleshkeys.runtime.warp_setup import is_gpu, record_launch, wp

VECTORISE_PRAGMA = """
#ifndef __CUDA_ARCH__
#pragma clang loop vectorize(enable) interleave_count(2)
#endif
"""
_FOR_SCALARS = VECTORISE_PRAGMA + "for (int i = 0; i < count; ++i)"
_FOR_COMPONENTS = """
#ifndef __CUDA_ARCH__
#pragma clang loop vectorize(enable) interleave_count(4)
#endif
for (int i = 3 * first; i < 3 * last; ++i)
"""
_AXPY = f"{_FOR_SCALARS} y.data[i] += scale * x.data[i];"

GPU_CHUNK_SIZE = 4
CPU_CHUNK_SIZE = 512


def chunk_size(device: str) -> int:
    """Return how many entries of an array of vec3 one thread should take."""
    return GPU_CHUNK_SIZE if is_gpu(device) else CPU_CHUNK_SIZE


def pack_scalars(values: np.ndarray) -> np.ndarray:
    """Return scalars (N,) three to a row, with zeros to fill the last. So the solvers of vec3 serve scalars too."""
    return np.pad(values, (0, -len(values) % 3)).reshape(-1, 3)


def as_scalars(vectors: Any) -> Any:
    """Return a view (3 N,) of the components of a device array (N,) of vec3."""
    return vectors.view(wp.float32).flatten()


@wp.func_native(_AXPY)
def axpy(scale: float, x: wp.array[float], y: wp.array[float], count: int) -> None:
    """y += scale · x."""


@wp.func_native(_AXPY)
def axpy64(scale: wp.float64, x: wp.array[wp.float64], y: wp.array[wp.float64], count: int) -> None:
    """y += scale · x, in double precision."""


@wp.func_native(f"double sum = 0.0; {_FOR_SCALARS} sum += a.data[i] * b.data[i]; return sum;")
def dot64(a: wp.array[wp.float64], b: wp.array[wp.float64], count: int) -> wp.float64:
    """Return a · b, in double precision."""


@wp.func_native(
    f"""float *x = (float*)a.data, *y = (float*)b.data;
{_FOR_COMPONENTS} x[i] = alpha * x[i] + beta * y[i];"""
)
def axpby(alpha: float, a: wp.array[wp.vec3], beta: float, b: wp.array[wp.vec3], first: int, last: int) -> None:
    """a = alpha · a + beta · b."""


@wp.func_native(
    f"""float *x = (float*)a.data, *y = (float*)b.data, *d = (float*)difference.data;
{_FOR_COMPONENTS} d[i] = y[i] - x[i], x[i] = y[i];"""
)
def assign_with_difference(
    a: wp.array[wp.vec3], b: wp.array[wp.vec3], difference: wp.array[wp.vec3], first: int, last: int
) -> None:
    """difference = b - a, then a = b."""


@wp.func_native(f"float* x = (float*)a.data; {_FOR_COMPONENTS} x[i] = 0.0f;")
def set_zero(a: wp.array[wp.vec3], first: int, last: int) -> None:
    """a = 0."""


@wp.func_native(
    f"""float *x = (float*)a.data, *y = (float*)b.data, sum = 0.0f;
{_FOR_COMPONENTS} sum += x[i] * y[i];
return sum;"""
)
def inner_product(a: wp.array[wp.vec3], b: wp.array[wp.vec3], first: int, last: int) -> float:
    """Return a · b."""


@wp.func_native(
    f"""float *x = (float*)a.data, norm = 0.0f; {_FOR_COMPONENTS}
#ifdef __CUDA_ARCH__
    norm = fmaxf(norm, fabsf(x[i]));
#else
    norm = __builtin_fmaxf(norm, __builtin_fabsf(x[i]));
#endif
return norm;"""
)
def max_norm(a: wp.array[wp.vec3], first: int, last: int) -> float:
    """Return the largest absolute value of any component."""


@wp.func_native(
    """
const int* column = columns.data;
const float *weight = weights.data, *from = (const float*)x.data;
float a = 0.0f, b = 0.0f, c = 0.0f;
for (int k = first; k < last; ++k) {
    const float* v = from + 3 * column[k];
    a += weight[k] * v[0], b += weight[k] * v[1], c += weight[k] * v[2];
}
return wp::vec3(a, b, c);
"""
)
def gather(columns: wp.array[int], weights: wp.array[float], x: wp.array[wp.vec3], first: int, last: int) -> wp.vec3:
    """Return Σ weight · x[column], over the row of a CSR matrix whose entries run from `first` up to `last`."""


_GATHER_SCALAR = """
const int* column = columns.data;
const float *weight = weights.data, *from = x.data;
{0} a = 0, b = 0, c = 0, d = 0;  // several sums at once, to hide latency
int k = first;
for (; k + 3 < last; k += 4) {{
    a += ({0})weight[k] * from[column[k]], b += ({0})weight[k + 1] * from[column[k + 1]];
    c += ({0})weight[k + 2] * from[column[k + 2]], d += ({0})weight[k + 3] * from[column[k + 3]];
}}
for (; k < last; ++k) a += ({0})weight[k] * from[column[k]];
return (a + b) + (c + d);
"""


@wp.func_native(_GATHER_SCALAR.format("double"))
def gather_scalar64(
    columns: wp.array[int], weights: wp.array[float], x: wp.array[float], first: int, last: int
) -> wp.float64:
    """The same as `gather`, for an array of scalars, summed in double precision."""


@wp.func_native(_GATHER_SCALAR.format("float"))
def gather_scalar(columns: wp.array[int], weights: wp.array[float], x: wp.array[float], first: int, last: int) -> float:
    """The same as `gather`, for an array of scalars."""


@wp.func_native(
    """
const int* column = columns.data;
const float* weight = weights.data;
float* into = (float*)x.data;
for (int k = first; k < last; ++k) {
    float *v = into + 3 * column[k], w = weight[k];
    wp::atomic_add(v, w * value[0]), wp::atomic_add(v + 1, w * value[1]), wp::atomic_add(v + 2, w * value[2]);
}
"""
)
def scatter(
    columns: wp.array[int], weights: wp.array[float], x: wp.array[wp.vec3], first: int, last: int, value: wp.vec3
) -> None:
    """x[column] += weight · value, atomically: the transpose of `gather`."""


@wp.kernel
@no_type_check
def _copy(source: wp.array[wp.vec3], destination: wp.array[wp.vec3]) -> None:
    destination[wp.tid()] = source[wp.tid()]


@wp.kernel
@no_type_check
def _clear(values: wp.array[wp.vec3]) -> None:
    values[wp.tid()] = wp.vec3(0.0)


@wp.kernel
@no_type_check
def _sum(a: wp.array[wp.vec3], scale: float, b: wp.array[wp.vec3], total: wp.array[wp.vec3]) -> None:
    total[wp.tid()] = a[wp.tid()] + scale * b[wp.tid()]


def record_clear(values: Any) -> list[wp.Launch]:
    """Return the launch that sets a device array of vec3 to zero."""
    return record_launch(_clear, len(values), values)


def record_sum(a: Any, scale: float, b: Any, total: Any) -> list[wp.Launch]:
    """Return the launch that sets total = a + scale · b, for device arrays of vec3."""
    return record_launch(_sum, len(total), a, scale, b, total)


def record_copy(source: Any, destination: Any) -> list[wp.Launch]:
    """Return the launch that copies one device array of vec3 to another."""
    return record_launch(_copy, len(source), source, destination)
