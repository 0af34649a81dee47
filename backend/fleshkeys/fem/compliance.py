"""The flesh's compliance, condensed to its surface: how far a force on one vertex displaces every other.

The compliance is a Green's function. It is not derived from finite elements: it is a sum of four compactly supported,
positive definite radial basis functions, (1 - r)⁵ (5 r + 1) [Wendland1995]. The widest stands for flesh on bone. The
narrower ones are ever stiffer, as a shell is against ever tighter bends.

Distance is Euclidean, so it runs through the flesh, and both walls of a lip or a lid move as one. A fourth coordinate
separates parts that only touch, such as the two lips. Nothing is meshed or factored, so the model holds at any
thickness and any resolution.
"""

# mypy: disable-error-code="valid-type, empty-body"
# Warp reads the return type of a native function from its annotations, which `no_type_check` would hide.

from copy import copy
from dataclasses import dataclass
from typing import Any, no_type_check

import numpy as np

from fleshkeys.fem.vector_ops import VECTORISE_PRAGMA
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.runtime.cpu_launch import launch_on_cpu
from fleshkeys.runtime.lazy_scipy import cKDTree
from fleshkeys.runtime.warp_setup import to_warp, wp

BLOCK_SIZE = 32  # neighbouring vertices, which are culled together by one bounding sphere
NEGLIGIBLE_MM = 1e-3  # a smaller response is dropped, so that less of the mesh has to be searched again


@dataclass(frozen=True)
class ComplianceKernels:
    """Four radial basis functions, widest first, and each vertex's extra compliance to its own load, in mm/mN."""

    radii_mm: tuple[float, float, float, float]
    compliances: tuple[float, float, float, float]
    diagonal_compliance: float


@wp.struct
class GreensFunction:
    """`ComplianceKernels` over a `SurfaceCompliance`, in the form that Warp's kernels read."""

    coordinates: wp.array[wp.vec4]  # (V,)
    softness: wp.array[float]  # (V,)
    inverse_radii: wp.vec4
    compliances: wp.vec4
    diagonal_compliance: float


@wp.struct
class Loads:
    """Forces on distinct vertices."""

    vertices: wp.array[int]
    sources: wp.array[wp.vec4]  # their coordinates
    forces: wp.array[wp.vec3]  # mN, times their softness
    count: wp.array[int]  # (1,)


def _response_code(kernel_count: int) -> str:
    """Return C++ that sets `total` to point i's response to a unit force at `source`, from the widest few kernels."""
    return f"""
    const float dx = x[i] - source[0], dy = y[i] - source[1], dz = z[i] - source[2], dw = w[i] - source[3];
#ifdef __CUDA_ARCH__
    const float distance = sqrtf(dx * dx + dy * dy + dz * dz + dw * dw);
#else
    const float distance = __builtin_elementwise_sqrt(dx * dx + dy * dy + dz * dz + dw * dw);
#endif
    float total = 0.0f;
#pragma unroll
    for (int k = 0; k < {kernel_count}; ++k) {{
        const float r = distance * inverse_radii[k];
        const float s = r < 1.0f ? 1.0f - r : 0.0f;
        total += compliances[k] * (s * s) * (s * s) * s * (5.0f * r + 1.0f);
    }}
"""


@wp.func_native(
    f"""
const int row = coordinates.shape[1];
const float *x = coordinates.data, *y = x + row, *z = y + row, *w = z + row;
float* sum = out.data;
{VECTORISE_PRAGMA}
for (int i = 0; i < count; ++i) {{
    {_response_code(4)}
    sum[i] += total;
}}
"""
)
def add_response(
    coordinates: wp.array2d[float],
    count: int,
    source: wp.vec4,
    compliances: wp.vec4,
    inverse_radii: wp.vec4,
    out: wp.array[float],
) -> None:
    """Add to `out` the response of the first `count` of the points (4, N) to a unit force at `source`."""


def _block_loop(kernel_count: int) -> str:
    return f"""
{VECTORISE_PRAGMA}
for (int i = 0; i < {BLOCK_SIZE}; ++i) {{
    {_response_code(kernel_count)}
    sum[0][i] += total * force[0], sum[1][i] += total * force[1], sum[2][i] += total * force[2];
}}
"""


@wp.func_native(
    f"""
const float *x = block.data, *y = x + {BLOCK_SIZE}, *z = y + {BLOCK_SIZE}, *w = z + {BLOCK_SIZE};
const float far = radius + 1.0f / inverse_radii[0], near = radius + 1.0f / inverse_radii[1];
float sum[3][{BLOCK_SIZE}] = {{}};
bool in_range = false;
for (int j = 0; j < count; ++j) {{
    const wp::vec4 source = sources.data[j];
    const float distance_sq = wp::length_sq(source - centre);
    if (distance_sq >= far * far) continue;
    in_range = true;
    const wp::vec3 force = forces.data[j];
    if (distance_sq < near * near) {{
        {_block_loop(4)}
    }} else {{  // only the widest kernel reaches this far
        {_block_loop(1)}
    }}
}}
if (in_range)
    for (int i = 0; i < {BLOCK_SIZE}; ++i) out.data[i] = wp::vec3(sum[0][i], sum[1][i], sum[2][i]);
return in_range;
"""
)
def _block_response(
    block: wp.array2d[float],
    centre: wp.vec4,
    radius: float,
    sources: wp.array[wp.vec4],
    forces: wp.array[wp.vec3],
    count: int,
    compliances: wp.vec4,
    inverse_radii: wp.vec4,
    out: wp.array[wp.vec3],
) -> bool:
    """Return whether any of `count` forces reaches a block of points (4, BLOCK_SIZE). If so, `out` is its response."""


@wp.struct
class _Blocks:
    vertices: wp.array[int]
    coordinates: wp.array3d[float]  # (B, 4, BLOCK_SIZE)
    centres: wp.array[wp.vec4]
    radii: wp.array[float]


@wp.kernel
@no_type_check
def _add_displacements(green: GreensFunction, blocks: _Blocks, loads: Loads, x: wp.array[wp.vec3]) -> None:
    count = loads.count[0]
    response = wp.zeros(shape=BLOCK_SIZE, dtype=wp.vec3)
    for block in range(blocks.radii.shape[0]):
        if _block_response(
            blocks.coordinates[block],
            blocks.centres[block],
            blocks.radii[block],
            loads.sources,
            loads.forces,
            count,
            green.compliances,
            green.inverse_radii,
            response,
        ):
            first = BLOCK_SIZE * block
            for i in range(wp.min(BLOCK_SIZE, blocks.vertices.shape[0] - first)):
                if wp.length_sq(response[i]) > NEGLIGIBLE_MM * NEGLIGIBLE_MM:
                    v = blocks.vertices[first + i]
                    x[v] = x[v] + green.softness[v] * response[i]
    for j in range(count):
        v = loads.vertices[j]
        x[v] = x[v] + green.diagonal_compliance * green.softness[v] * loads.forces[j]


class SurfaceCompliance:
    """A surface's vertices at `coordinates` (V, 4) in mm. `softness` (V,) scales each one's load and displacement."""

    def __init__(self, coordinates: np.ndarray, softness: np.ndarray) -> None:
        self.coordinates = np.ascontiguousarray(coordinates, np.float32)
        self.softness = np.asarray(softness, np.float32)


class ComplianceOperator:
    """Applies the compliance matrix-free: from forces on any vertices to the displacement of `vertices` (M,)."""

    def __init__(self, compliance: SurfaceCompliance, material: ComplianceKernels, vertices: np.ndarray) -> None:
        green = GreensFunction()
        green.coordinates = to_warp(compliance.coordinates, wp.vec4)
        green.softness = to_warp(compliance.softness, float)
        green.inverse_radii = wp.vec4(*(1 / radius for radius in material.radii_mm))
        green.compliances = wp.vec4(*material.compliances)
        green.diagonal_compliance = material.diagonal_compliance
        self.greens_function = green

        vertices = vertices[compliance.softness[vertices] > 0]
        if len(vertices):
            spatial_order = cKDTree(compliance.coordinates[vertices], leafsize=BLOCK_SIZE // 2).indices
            vertices = vertices[spatial_order]
        padding = np.repeat(vertices[-1:], -len(vertices) % BLOCK_SIZE)
        points = compliance.coordinates[np.r_[vertices, padding]].reshape(-1, BLOCK_SIZE, 4)
        centres = points.mean(axis=1)
        blocks = _Blocks()
        blocks.vertices = to_warp(vertices, int)
        blocks.coordinates = wp.array(np.ascontiguousarray(points.transpose(0, 2, 1)), dtype=float, device="cpu")
        blocks.centres = to_warp(centres, wp.vec4)
        blocks.radii = to_warp(row_norms(points - centres[:, None]).max(axis=1), float)
        self._blocks = blocks

    def widened(self, factor: float) -> "ComplianceOperator":
        """Return the operator with each kernel's radius multiplied by a factor. The two share their arrays."""
        green = GreensFunction()
        for name in ("coordinates", "softness", "compliances", "diagonal_compliance"):
            setattr(green, name, getattr(self.greens_function, name))
        green.inverse_radii = wp.vec4(*np.divide(self.greens_function.inverse_radii, factor))
        operator = copy(self)
        operator.greens_function = green
        return operator

    def add_displacement(self, loads: Any, x: Any) -> None:
        """Add the displacement in mm under some `Loads` to x, a Warp array (V,).

        A vertex outside the operator's own moves only by the diagonal compliance, under its own load.
        """
        launch_on_cpu(_add_displacements, 1, self.greens_function, self._blocks, loads, x)
