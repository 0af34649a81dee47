"""The solver against closed forms."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

from fleshkeys.collision.penalty import penalty_contact_term
from fleshkeys.fem.energies.external_forces import external_force_term
from fleshkeys.fem.linear_solvers.sparse_cholesky import SparseCholesky
from fleshkeys.fem.solver import minimise_energy
from fleshkeys.runtime.warp_setup import to_warp, wp
from tests.fem.blocks import Block, every_device


def uniaxial(factor, device, stiffness=50.0, **material):
    """A bar between two frictionless plates."""
    bar = Block((6, 2, 2), device=device, **material)
    pulled = bar.nodes * (factor, 1, 1)
    bar.attach((bar.nodes[:, 0] == 0) | (bar.nodes[:, 0] == 6), pulled, (1.0, 0.0, 0.0), stiffness)
    return bar, bar.solve(pulled).x


@every_device
@pytest.mark.parametrize("factor", [1.02, 1.5])
def test_a_stretched_bar_narrows_to_the_minimum_of_its_energy(device, factor):
    shear = 1.7
    bulk = 26.0
    bar, x = uniaxial(factor, device, shear=shear, bulk=bulk)
    axial = (x[-1, 0] - x[0, 0]) / 6
    # d/dt of μ((s-1)² + 2(t-1)²) + λ(s t² - 1)²/2
    lateral = brentq(lambda t: 4 * shear * (t - 1) + 2 * bulk * (axial * t * t - 1) * axial * t, 0.3, 1)
    assert axial > 1 + 0.9 * (factor - 1)
    assert np.abs(bar.principal_stretches(x) - (axial, lateral, lateral)).max() < 1e-3


@every_device
def test_small_strain_shows_youngs_modulus_and_poissons_ratio(device):
    young = 5.0
    poisson = 0.47
    stress = 0.02
    shear = young / (2 * (1 + poisson))
    bar = Block((4, 1, 1), 10, shear, 2 * shear * poisson / (1 - 2 * poisson), device=device)
    end = np.select([bar.nodes[:, 0] == 40, bar.nodes[:, 0] == 0], [1.0, -1.0])
    bar.terms.append(external_force_term(np.outer(end, (stress * 100 / 4, 0, 0)), bar.nodes, device))
    axial, lateral, _ = bar.principal_stretches(bar.solve().x).mean(axis=0) - 1
    assert stress / axial == pytest.approx(young, rel=0.02)
    assert -lateral / axial == pytest.approx(poisson, rel=0.02)


@every_device
def test_a_kept_energy_is_solved_again_as_a_new_one_is_and_allocates_nothing(device, monkeypatch):
    block = Block((3, 2, 2), bulk=15.0, device=device)
    block.attach(block.nodes[:, 0] == 0, block.nodes)
    forces = to_warp(np.full(block.nodes.shape, np.nan), wp.vec3, device)
    block.terms.append(external_force_term(forces, block.nodes, device))
    energy = block.energy()
    factor = SparseCholesky(block.matrix, device)
    minimise_energy(energy, factor, block.nodes, 1.0, 3)
    forces.assign(np.outer(block.mass, (0, 0, 0.02)).astype(np.float32))
    fresh = block.solve(tolerance=1e-4)
    for name in "zeros", "empty", "launch":
        monkeypatch.delattr(wp, name)
    again = minimise_energy(energy, factor, block.nodes, 1e-4)
    assert minimise_energy(energy, factor, block.nodes, 1e-4, 2).iterations == 2 < again.iterations
    assert np.abs(again.x - fresh.x).max() < 1e-3 < 0.1 < np.abs(again.x - block.nodes).max()


@every_device
def test_a_squeezed_block_keeps_its_volume(device):
    bar, x = uniaxial(0.7, device, bulk=400.0)
    stretches = bar.principal_stretches(x)
    assert stretches[:, 2].max() < 0.73
    assert np.abs(stretches.prod(axis=1) - 1).max() < 0.003
    assert stretches[:, 0] == pytest.approx(stretches[:, 2] ** -0.5, rel=0.003)


@every_device
def test_a_uniform_shape_target_is_reached(device):
    target = np.array([[1.3, 0.2, 0.0], [0.2, 0.8, -0.1], [0.0, -0.1, 1.1]])
    block = Block((3, 3, 3), bulk=15.0, device=device)
    f = block.cells.deformation_gradients(block.solve(stretch=target).x)
    assert np.abs(f.transpose(0, 2, 1) @ f - target @ target).max() < 2e-3


@every_device
def test_rigid_motion_costs_nothing_and_is_followed(device):
    block = Block((3, 2, 2), bulk=15.0, limit=1.5, device=device)
    moved = Rotation.from_rotvec((0.9, -0.4, 0.7)).apply(block.nodes) + np.array((5, -2, 1))
    value, gradient = block.energy()(moved)
    assert value < 1e-8
    assert np.abs(gradient).max() < 1e-4
    block.attach(block.nodes[:, 0] == 0, moved)
    assert np.abs(block.solve().x - moved).max() < 2e-3


@every_device
@pytest.mark.parametrize("damage", ["mirrored", "flattened", "scrambled"])
def test_inverted_elements_recover(device, damage):
    block = Block((3, 3, 3), bulk=15.0, limit=2.0, device=device)
    noise = np.random.default_rng(0).normal(size=block.nodes.shape)
    starts = {
        "mirrored": block.nodes * (1, 1, -0.6),
        "flattened": block.nodes * (1, 1, 0),
        "scrambled": block.nodes + noise,
    }
    assert np.linalg.det(block.cells.deformation_gradients(starts[damage])).min() <= 0
    x = block.solve(starts[damage]).x
    assert np.linalg.det(block.cells.deformation_gradients(x)).min() > 0.99
    assert np.abs(block.principal_stretches(x) - 1).max() < 0.01


@every_device
def test_the_strain_limit_stiffens_a_cell_fivefold(device):
    cube = Block((1, 1, 1), limit=1.2, device=device)
    cube.terms.append(external_force_term(np.outer(2 * cube.nodes[:, 0] - 1, (2.0 / 4, 0, 0)), cube.nodes, device))
    # A stress of 2 = 2μ(s - 1) + 8μ(s - 1.2). With no limit, s would be 2.
    assert cube.principal_stretches(cube.solve().x)[0, 0] == pytest.approx(1.36, abs=1e-3)


@every_device
def test_flesh_slides_along_a_bone_but_not_off_it(device):
    block = Block((2, 2, 1), device=device)
    base = block.nodes[:, 2] == 0
    block.attach(base, block.nodes, (0.0, 0.0, 1.0), stiffness=50.0)
    block.attach(~base, block.nodes + np.array((0.5, 0, 0.2)), stiffness=50.0)
    moved = (block.solve().x - block.nodes)[base]
    assert moved[:, 0] == pytest.approx(0.5, abs=2e-3)
    assert np.abs(moved[:, 2]).max() < 0.01


@every_device
def test_a_block_penetrates_a_penalty_plane_by_its_weight_over_the_stiffness(device):
    block = Block((1, 1, 1), shear=10.0, device=device)
    block.terms.append(external_force_term(np.tile((0, 0, -0.1), (8, 1)), block.nodes, device))
    block.terms.append(penalty_contact_term(np.tile((0, 0, 1), (8, 1)), np.zeros(8), np.full(8, 4.0), device))
    assert block.solve().x[block.nodes[:, 2] == 0, 2] == pytest.approx(-0.8 / 16, abs=1e-3)


def test_the_solver_stops_at_the_tolerance():
    bar = Block((8, 2, 2), bulk=15.0)
    bar.attach(bar.nodes[:, 0] % 8 == 0, bar.nodes * (1.3, 1, 1))
    loose = bar.solve(tolerance=1e-2)
    tight = bar.solve(tolerance=1e-4)
    assert loose.residual <= 1e-2
    assert tight.residual <= 1e-4
    assert 0 < loose.iterations < tight.iterations < 60
    assert bar.solve(tight.x, tolerance=1e-3).iterations == 0


def test_a_hanging_column_converges_at_second_order():
    """With λ = 0 the exact sag is w (2 L z - z²) / 4μ."""
    errors = []
    for count in 2, 4, 8:
        column = Block((count // 2, count // 2, count), 8 / count, shear=2.0)
        column.attach(column.nodes[:, 2] == 0, column.nodes, stiffness=1e5)
        column.terms.append(external_force_term(np.outer(column.mass, (0, 0, 0.05)), column.nodes))
        axis = (column.nodes[:, :2] == 0).all(axis=1)
        z = np.linspace(0, 8, 401)
        sag = np.interp(z, column.nodes[axis, 2], (column.solve().x - column.nodes)[axis, 2])
        errors.append(np.abs(sag - 0.05 * (16 * z - z**2) / 8).max())
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)
    assert errors[1] / errors[2] == pytest.approx(4, rel=0.05)


def test_a_nearly_incompressible_beam_converges_without_locking():
    tips = []
    for count in 2, 4, 8:
        beam = Block((3 * count, count, count), 4 / count, shear=1.7, bulk=26.0)
        beam.attach(beam.nodes[:, 0] == 0, beam.nodes, stiffness=1e4)
        beam.terms.append(external_force_term(np.outer(beam.mass, (0, 0, -0.002)), beam.nodes))
        tips.append(-(beam.solve().x - beam.nodes)[beam.nodes[:, 0] == 12, 2].mean())
    timoshenko = 1.5 * 0.002 * 12**4 / (5.0 * 4**2) + 0.002 * 12**2 / (2 * 0.85 * 1.7)
    assert abs(tips[2] - tips[1]) < 0.6 * abs(tips[1] - tips[0])
    assert tips[2] == pytest.approx(timoshenko, rel=0.1)
    assert tips[0] > 0.75 * tips[2]
