"""What the C++ snippets that use SIMD instructions share: their vector types, and arrays that are aligned for them."""

from typing import Any

import numpy as np

from fleshkeys.runtime.warp_setup import wp

LANES = 16  # floats in a vector. The compiler splits it for a processor whose registers are narrower.

_PRELUDE = f"""
typedef float Lanes __attribute__((vector_size({4 * LANES}), aligned(4)));
typedef int IntLanes __attribute__((vector_size({4 * LANES}), aligned(4)));
typedef bool BoolLanes __attribute__((ext_vector_type({LANES})));
#define BITS(mask) ((int)__builtin_bit_cast(unsigned short, __builtin_convertvector(mask, BoolLanes)))
#define LEAST(a, b) ((a) < (b) ? (a) : (b))
#define GREATEST(a, b) ((a) > (b) ? (a) : (b))
#define DOT3(a, b) (a[0] * b[0] + a[1] * b[1] + a[2] * b[2])
#define CROSS3(a, b) {{a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]}}
#define MINUS3(a, b) {{a[0] - b[0], a[1] - b[1], a[2] - b[2]}}
// These fold a vector in half four times, and leave the result in every lane.
#define FOLD(v, OP, ...) {{ const Lanes other = __builtin_shufflevector(v, v, __VA_ARGS__); v = OP(v, other); }}
#define REDUCE(v, OP) \\
    FOLD(v, OP, 8, 9, 10, 11, 12, 13, 14, 15, 0, 1, 2, 3, 4, 5, 6, 7) \\
    FOLD(v, OP, 4, 5, 6, 7, 0, 1, 2, 3, 12, 13, 14, 15, 8, 9, 10, 11) \\
    FOLD(v, OP, 2, 3, 0, 1, 6, 7, 4, 5, 10, 11, 8, 9, 14, 15, 12, 13) \\
    FOLD(v, OP, 1, 0, 3, 2, 5, 4, 7, 6, 9, 8, 11, 10, 13, 12, 15, 14)
#define SUM(a, b) ((a) + (b))
"""


def simd_snippet(code: str, on_gpu: str = "") -> str:
    """Return a snippet for `wp.func_native` that may use the types and macros above. It is for the CPU alone."""
    return f"#ifdef __CUDA_ARCH__\n{on_gpu}\n#else\n{_PRELUDE}\n{code}\n#endif\n"


def aligned_zeros(shape: tuple[int, ...]) -> Any:
    """Return a Warp array of floats on the CPU that starts on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape))
    memory = np.zeros(size + LANES, np.float32)
    first = -memory.ctypes.data % (4 * LANES) // 4
    return wp.array(memory[first : first + size].reshape(shape), dtype=float, device="cpu", copy=not size)
