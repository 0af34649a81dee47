"""Hexahedral elements on a regular lattice: shape targeting, volume preservation and a strain limit in one kernel.

The energy density of an element is

    Ψ = μ |F - R A|² + μ |H - R B|² + λ (det F - det A)² / 2 + STRAIN_LIMIT_STIFFNESS · μ |F - clamp(F)|²

F (3, 3) is the deformation gradient at its centre, and H (3, 4) holds its hourglass modes. They are weighted so that
|F|² + |H|² is the exact mean of |∇x|² over the trilinear element. The actuation A, B is their target, and R the
best-fit rotation. Each term has its file in `energies`.

This is one-point quadrature with hourglass stabilisation [McAdams2011]. With one volume constraint for each element,
nearly incompressible tissue does not lock as it does on linear tetrahedra.
"""

import math
from dataclasses import dataclass
from typing import Any, no_type_check

import numpy as np
from scipy import sparse

from fleshkeys.fem.energies.shape_targeting import mat34, shape_residual
from fleshkeys.fem.energies.strain_limit import strain_excess
from fleshkeys.fem.energies.volume import volume_energy
from fleshkeys.fem.hexahedra_simd import SIMD_LANES, add_elements_simd, vec8i
from fleshkeys.fem.parameters import STRAIN_LIMIT_STIFFNESS, VOLUME_STIFFNESS_FRACTION
from fleshkeys.fem.polar_decomposition import nearest_rotation
from fleshkeys.fem.solver import EnergyState, EnergyTerm
from fleshkeys.runtime.warp_setup import is_gpu, record_launch, to_warp, wp

HEX_CORNERS = np.array([(i & 1, i >> 1 & 1, i >> 2) for i in range(8)])

# The modes at the corners of the cube [-1, 1]³: x, y and z (8, 3), then xz, xy, yz and xyz (8, 4).
_LINEAR_MODES = 2.0 * HEX_CORNERS - 1.0
_HOURGLASS_MODES = np.c_[
    _LINEAR_MODES * np.roll(_LINEAR_MODES, 1, axis=1) * np.sqrt(2 / 3),
    _LINEAR_MODES.prod(axis=1) * np.sqrt(1 / 3),
]
# The shape functions' gradients at the centre of a unit cube, and their counterparts for H.
SHAPE_GRADIENTS = wp.constant(wp.types.matrix(shape=(8, 3), dtype=float)(_LINEAR_MODES / 4))
HOURGLASS_VECTORS = wp.constant(wp.types.matrix(shape=(8, 4), dtype=float)(_HOURGLASS_MODES / 4))


@wp.func
@no_type_check
def deformation_modes(x: wp.array[wp.vec3], nodes: vec8i, size: float):
    """Return the deformation gradient F at the centre of an element, and its hourglass modes H."""
    f = wp.mat33(0.0)
    h = mat34(0.0)
    origin = x[nodes[0]]
    for k in range(1, 8):
        corner = (x[nodes[k]] - origin) * (1.0 / size)
        f += wp.outer(corner, SHAPE_GRADIENTS[k])
        h += wp.outer(corner, HOURGLASS_VECTORS[k])
    return f, h


@wp.func
@no_type_check
def _add_element(
    c: int,
    x: wp.array[wp.vec3],
    cells: wp.array[vec8i],
    size: float,
    moduli: wp.array[wp.vec2],
    target_f: wp.array[wp.mat33],
    target_h: wp.array[mat34],
    max_stretch: wp.array[float],
    gradient: wp.array[wp.vec3],
    energy: wp.array[wp.float64],
):
    """Add the energy of element c and its gradient."""
    nodes = cells[c]
    mu = moduli[c][0]
    lam = moduli[c][1]
    f, h = deformation_modes(x, nodes, size)
    residual_f, residual_h = shape_residual(f, h, target_f[c], target_h[c])
    volume_term, volume_stress = volume_energy(f, wp.determinant(target_f[c]))
    excess = strain_excess(f, max_stretch[c])

    shape_term = wp.ddot(residual_f, residual_f) + wp.ddot(residual_h, residual_h)
    limit_term = STRAIN_LIMIT_STIFFNESS * wp.ddot(excess, excess)
    wp.atomic_add(energy, 0, wp.float64(mu * (shape_term + limit_term) + lam * volume_term))

    # The first Piola-Kirchhoff stress ∂Ψ/∂F, and ∂Ψ/∂H, each times the volume over the edge length.
    stress = (2.0 * mu * (residual_f + STRAIN_LIMIT_STIFFNESS * excess) + lam * volume_stress) * (1.0 / size)
    hourglass_stress = residual_h * (2.0 * mu / size)
    for k in range(8):
        wp.atomic_add(gradient, nodes[k], stress * SHAPE_GRADIENTS[k] + hourglass_stress * HOURGLASS_VECTORS[k])


@wp.kernel
@no_type_check
def _add_energy_and_gradient(
    lanes: int,
    x: wp.array[wp.vec3],
    cells: wp.array[vec8i],
    size: float,
    moduli: wp.array[wp.vec2],
    target_f: wp.array[wp.mat33],
    target_h: wp.array[mat34],
    max_stretch: wp.array[float],
    gradient: wp.array[wp.vec3],
    energy: wp.array[wp.float64],
) -> None:
    """Each thread takes `lanes` elements: one on a GPU, and SIMD_LANES on a CPU."""
    first = lanes * wp.tid()
    remaining = int(1)  # a bit for each lane
    if lanes > 1:
        remaining = add_elements_simd(first, x, cells, size, moduli, target_f, target_h, max_stretch, gradient, energy)
    for lane in range(lanes):
        if (remaining >> lane) & 1 != 0:
            _add_element(first + lane, x, cells, size, moduli, target_f, target_h, max_stretch, gradient, energy)


@wp.kernel
@no_type_check
def _compute_deformation_gradients(
    x: wp.array[wp.vec3], cells: wp.array[vec8i], size: float, out: wp.array[wp.mat33]
) -> None:
    c = wp.tid()
    f, _h = deformation_modes(x, cells[c], size)
    out[c] = f


@wp.kernel
@no_type_check
def _compute_unrotated_modes(
    x: wp.array[wp.vec3], cells: wp.array[vec8i], size: float, target_f: wp.array[wp.mat33], target_h: wp.array[mat34]
) -> None:
    """Set A = Rᵀ F and B = Rᵀ H, where R is the rotation of F."""
    c = wp.tid()
    f, h = deformation_modes(x, cells[c], size)
    inverse_rotation = wp.transpose(nearest_rotation(f))
    target_f[c] = inverse_rotation * f
    target_h[c] = inverse_rotation * h


@wp.kernel
@no_type_check
def _restore_volume(max_stretch: wp.array[float], max_change: wp.array[float], target_f: wp.array[wp.mat33]) -> None:
    """Clamp A to the strain limit, then scale it uniformly to bring det A toward 1."""
    c = wp.tid()
    clamped = target_f[c] - strain_excess(target_f[c], max_stretch[c])
    volume = wp.determinant(clamped)
    change = wp.clamp(1.0 - volume, -max_change[c], max_change[c])
    target_f[c] = clamped * wp.cbrt(1.0 + change / volume)


@wp.kernel
@no_type_check
def _disable_exceeded_limits(target_f: wp.array[wp.mat33], max_stretch: wp.array[float], out: wp.array[float]) -> None:
    c = wp.tid()
    excess = strain_excess(target_f[c], max_stretch[c])
    out[c] = wp.where(wp.ddot(excess, excess) > 0.0, 0.0, max_stretch[c])


@dataclass(frozen=True, eq=False)
class Actuation:
    """The shape target of each element, as device arrays (C,)."""

    target_f: Any  # A, mat33. Its determinant is the target ratio of volume.
    target_h: Any  # B, mat34
    max_stretch: Any  # the strain limit, or 0 for none


class HexElements:
    """Cubic hexahedral elements with edges of `size` mm. The materials are one value for all, or (C,).

    nodes: (C, 8) each element's nodes, in the order of HEX_CORNERS.
    volume: (C,) the tissue in each element, mm³.
    shear, bulk: Lamé's μ and λ, kPa.
    limit: the strain limit, as the largest principal stretch; 0 for none.
    """

    def __init__(
        self,
        nodes: np.ndarray,
        size: float,
        volume: np.ndarray,
        shear: np.ndarray | float,
        lame_lambda: np.ndarray | float,
        limit: np.ndarray | float,
        device: str = "cpu",
    ) -> None:
        self.nodes = nodes
        self.size = float(size)
        self.device = device
        self._mu_volume = shear * volume
        self._lambda_volume = lame_lambda * volume
        self._max_stretch = limit * np.ones(len(nodes))
        self.device_nodes = to_warp(nodes, vec8i, device)
        self.device_moduli = to_warp(np.c_[self._mu_volume, self._lambda_volume], wp.vec2, device)
        self._device_max_stretch = to_warp(self._max_stretch, float, device)

    def subset(self, chosen: np.ndarray, nodes: np.ndarray) -> "HexElements":
        """Return the elements of the mask `chosen` (C,), renumbered over the sorted indices `nodes`."""
        local_nodes = np.searchsorted(nodes, self.nodes[chosen])
        unit_volume = np.ones(len(local_nodes))  # the moduli already include the volume
        materials = self._mu_volume[chosen], self._lambda_volume[chosen], self._max_stretch[chosen]
        return HexElements(local_nodes, self.size, unit_volume, *materials, self.device)

    def energy_term(self, shapes: Actuation) -> EnergyTerm:
        """Return the elastic energy under an actuation."""

        def term(state: EnergyState) -> list[wp.Launch]:
            lanes = 1 if is_gpu(self.device) else SIMD_LANES
            threads = math.ceil(len(self.nodes) / lanes)
            elements = self.device_nodes, self.size, self.device_moduli
            targets = shapes.target_f, shapes.target_h, shapes.max_stretch
            return record_launch(
                _add_energy_and_gradient, threads, lanes, state.x, *elements, *targets, state.gradient, state.energy
            )

        return term

    def stiffness_matrix(self, volume_share: float = VOLUME_STIFFNESS_FRACTION) -> sparse.csr_matrix:
        """Return the constant matrix (N, N) of projective dynamics: the trilinear Laplacian, weighted by the moduli.

        `volume_share` is the fraction of λ that it includes.
        """
        linear_block = _LINEAR_MODES @ _LINEAR_MODES.T
        hourglass_block = _HOURGLASS_MODES @ _HOURGLASS_MODES.T
        blocks = np.multiply.outer(2 * self._mu_volume, linear_block + hourglass_block)
        blocks += np.multiply.outer(volume_share * self._lambda_volume, linear_block)
        rows = np.repeat(self.nodes, 8, axis=1).ravel()
        columns = np.tile(self.nodes, 8).ravel()
        return sparse.csr_matrix((blocks.ravel() / (4 * self.size) ** 2, (rows, columns)))

    def element_mode_matrix(self) -> np.ndarray:
        """Return the matrix (8, 7) from an element's nodes to the columns of its F and H."""
        return (np.c_[_LINEAR_MODES, _HOURGLASS_MODES] / (4 * self.size)).astype(np.float32)

    def mode_matrix(self) -> tuple[sparse.csr_matrix, np.ndarray]:
        """Return the matrix (7 C, N) from the nodes to the columns of every F and H, and their stiffness (7 C,)."""
        values = np.tile(self.element_mode_matrix().T.ravel(), len(self.nodes))
        columns = np.tile(self.nodes, 7).ravel()
        row_starts = np.arange(0, len(values) + 1, 8)
        stiffness = np.repeat(2 * self._mu_volume, 7).astype(np.float32)
        return sparse.csr_matrix((values, columns, row_starts)), stiffness

    def deformation_gradients(self, x: np.ndarray) -> np.ndarray:
        """Return the deformation gradient (C, 3, 3) of each element, with the nodes at x (N, 3)."""
        out = wp.empty(len(self.nodes), dtype=wp.mat33, device=self.device)
        self.launch_at(_compute_deformation_gradients, x, out)
        return out.numpy()

    def record_volume_restoring_actuation(self, x: Any, max_change: np.ndarray) -> tuple[list[wp.Launch], Actuation]:
        """Return the launches that find an actuation from the device array of nodes x (N,), and that actuation.

        It is the elements' shapes, within the strain limit and at rest volume. No element's volume is changed by more
        than `max_change` (C,), as a fraction of its rest volume.
        """
        launches, target_f, target_h = self._record_unrotated_modes(x)
        limits = self._device_max_stretch, to_warp(max_change, float, self.device)
        launches += record_launch(_restore_volume, len(self.nodes), *limits, target_f)
        return launches, Actuation(target_f, target_h, self._device_max_stretch)

    def record_stress_free_actuation(self, x: Any) -> tuple[list[wp.Launch], Actuation]:
        """Return the launches that find the actuation with no stress at the device array x (N,), and that actuation.

        Elements that exceed their strain limit there lose it.
        """
        launches, target_f, target_h = self._record_unrotated_modes(x)
        limits = self._device_max_stretch
        max_stretch = wp.empty_like(limits)
        launches += record_launch(_disable_exceeded_limits, len(self.nodes), target_f, limits, max_stretch)
        return launches, Actuation(target_f, target_h, max_stretch)

    def actuation_from_stretch(self, stretch: np.ndarray) -> Actuation:
        """Return the actuation with B = 0 and a symmetric A: one (3, 3) for all elements, or (C, 3, 3)."""
        count = len(self.nodes)
        target_f = to_warp(np.broadcast_to(stretch, (count, 3, 3)).copy(), wp.mat33, self.device)
        target_h = wp.zeros(count, dtype=mat34, device=self.device)
        return Actuation(target_f, target_h, self._device_max_stretch)

    def actuation_from_modes(self, shapes: np.ndarray) -> Actuation:
        """Return the actuation with A and B side by side in `shapes` (C, 3, 7). Rotating both changes nothing."""
        target_f = to_warp(shapes[..., :3], wp.mat33, self.device)
        target_h = to_warp(shapes[..., 3:], mat34, self.device)
        return Actuation(target_f, target_h, self._device_max_stretch)

    def launch_at(self, kernel: Any, x: np.ndarray, *arguments: Any) -> None:
        """Run `kernel(x, cells, size, *arguments)` with a thread for each element, for nodal values x (N, 3)."""
        inputs = [to_warp(x, wp.vec3, self.device), self.device_nodes, self.size, *arguments]
        wp.launch(kernel, len(self.nodes), inputs, device=self.device)

    def record_at(self, kernel: Any, x: Any, *arguments: Any) -> list[wp.Launch]:
        """Return `launch_at` as a recorded launch, for a device array x (N,)."""
        return record_launch(kernel, len(self.nodes), x, self.device_nodes, self.size, *arguments)

    def _record_unrotated_modes(self, x: Any) -> tuple[list[wp.Launch], Any, Any]:
        target_f = wp.empty(len(self.nodes), dtype=wp.mat33, device=self.device)
        target_h = wp.empty(len(self.nodes), dtype=mat34, device=self.device)
        return self.record_at(_compute_unrotated_modes, x, target_f, target_h), target_f, target_h
