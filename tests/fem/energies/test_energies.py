"""Every energy's gradient against finite differences, and its value against a closed form."""

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial import Delaunay
from scipy.spatial.transform import Rotation

from fleshkeys.collision.friction import friction_term
from fleshkeys.collision.penalty import penalty_contact_term
from fleshkeys.fem.embedding import Embedding
from fleshkeys.fem.energies.attachment import AttachmentSprings
from fleshkeys.fem.energies.bending import BendingEnergy
from fleshkeys.fem.energies.buckling import BucklingEnergy
from fleshkeys.fem.energies.external_forces import external_force_term
from fleshkeys.fem.energies.membrane import MembraneEnergy
from fleshkeys.fem.solver import TotalEnergy
from fleshkeys.geometry.mesh import unit_vectors
from fleshkeys.runtime.warp_setup import EMULATED_GPU, to_warp, wp
from tests.fem.blocks import Block, every_device


def sheet(count=5):
    """A square of equilateral triangles with edges of 1."""
    row, column = np.indices((count, count)).reshape(2, -1)
    flat = np.c_[column + row / 2, row * np.sqrt(3) / 2]
    return np.c_[flat, np.zeros(len(flat))], Delaunay(flat).simplices


def recorded(record, x, device, *arguments):
    """Run the launches that `record` returns for the points x, and return what they fill."""
    launches, result = record(to_warp(x, wp.vec3, device), *arguments)
    for launch in launches:
        launch.launch()
    return result


def terms(device):
    random = np.random.default_rng(1)
    block = Block((2, 2, 2), bulk=15.0, limit=1.15, device=device)
    rest = block.nodes
    count = len(rest)
    other = rest + 0.1 * random.normal(size=rest.shape)
    normals = unit_vectors(random.normal(size=rest.shape))
    stiffness = random.uniform(1, 3, count)
    triangles = Delaunay(rest[:, :2] + 0.3 * rest[:, 2:] * (1, 0.37)).simplices
    membrane = MembraneEnergy(rest, triangles, 2.0, device)
    attachment = AttachmentSprings(stiffness, 0.1 * stiffness, device).energy_term(other, normals)
    plate = BucklingEnergy(membrane.stiffness_matrix(), membrane.gradient_operator(), membrane.area, device)
    mixing = sparse.random(count, count, 0.2, random_state=0) / 3
    actuation = recorded(block.cells.record_volume_restoring_actuation, other, device, np.full(8, 0.3))
    return rest, {
        "hexahedra": block.cells.energy_term(actuation),
        "attachment": attachment,
        "embedded": Embedding(mixing, device).embed_terms(attachment),
        "penalty": penalty_contact_term(normals, (normals * other).sum(axis=1), stiffness, device),
        "friction": friction_term(other, normals, 10 * stiffness, 3 * stiffness, device),
        "buckling": plate.energy_term(np.tile([(0.2, 0.1), (0.1, -0.1)], (len(membrane.area), 1, 1))),
        "external": external_force_term(normals, rest, device),
        "membrane": membrane.energy_term(recorded(membrane.record_stretch_tensors, other, device)),
        "bending": recorded(BendingEnergy(rest, triangles, 1.0, 0.5, device).record_energy, other, device),
    }


@every_device
@pytest.mark.parametrize(
    "name",
    ["hexahedra", "attachment", "embedded", "penalty", "buckling", "friction", "external", "membrane", "bending"],
)
def test_gradient_matches_finite_differences(device, name):
    rest, terms_by_name = terms(device)
    energy = TotalEnergy([terms_by_name[name]], len(rest), device)
    random = np.random.default_rng(2)
    x = Rotation.from_rotvec((0.2, 0.1, -0.3)).apply(rest) + 0.12 * random.normal(size=rest.shape)
    gradient = energy(x)[1]
    assert np.abs(gradient).max() > 0.1
    for direction in random.normal(size=(5, *x.shape)):
        slope = (energy(x + 1e-3 * direction)[0] - energy(x - 1e-3 * direction)[0]) / 2e-3
        assert slope == pytest.approx(np.vdot(gradient, direction), abs=5e-3 * np.linalg.norm(gradient))


@pytest.mark.parametrize("noise", [0.02, 0.15, 0.6])
def test_the_simd_elements_agree_with_the_scalar_ones(noise):
    """With more noise, more elements are past the strain limit or inverted, and take the scalar path on a CPU too."""
    results = []
    for device in "cpu", EMULATED_GPU:
        block = Block((5, 3, 3), bulk=15.0, limit=1.3, device=device)
        random = np.random.default_rng(4)
        relaxed = block.nodes + 0.1 * random.normal(size=block.nodes.shape)
        actuation = recorded(block.cells.record_stress_free_actuation, relaxed, device)
        x = Rotation.from_rotvec((2.0, 0.5, -1.0)).apply(block.nodes + noise * random.normal(size=block.nodes.shape))
        results.append(TotalEnergy([block.cells.energy_term(actuation)], len(x), device)(x))
    (simd_energy, simd_gradient), (scalar_energy, scalar_gradient) = results
    assert simd_energy == pytest.approx(scalar_energy, rel=1e-5)
    assert np.abs(simd_gradient - scalar_gradient).max() < 1e-4 * np.abs(scalar_gradient).max()
    if noise < 0.1:  # the two paths round differently, so equal bits would mean that the SIMD one took no element
        assert not np.array_equal(simd_gradient, scalar_gradient)


def test_friction_sticks_like_a_spring_then_slips_at_its_bound():
    term = friction_term(np.zeros((2, 3)), np.array([(0.0, 0, 1)] * 2), np.full(2, 4.0), np.full(2, 2.0))
    _, gradient = TotalEnergy([term], 2)(np.array([(0.25, 0, 7), (0, 3, 7)]))
    assert gradient == pytest.approx(np.array([(1, 0, 0), (0, 2, 0)]))


def test_stretched_skin_stores_its_closed_form_in_any_orientation():
    rest, triangles = sheet()
    skin = MembraneEnergy(rest, triangles, 3.0)
    x = Rotation.from_rotvec((1.0, 2.0, 0.5)).apply(rest * (1.3, 0.9, 1))
    stretches = recorded(skin.record_stretch_tensors, rest, "cpu")
    value = TotalEnergy([skin.energy_term(stretches)], len(rest))(x)[0]
    assert value == pytest.approx(3.0 * skin.area.sum() * (0.3**2 + 0.1**2), rel=1e-4)
    assert skin.area.sum() == pytest.approx(16 * np.sqrt(3) / 2)


def test_skin_rolled_on_a_cylinder_stores_half_its_rigidity_times_curvature_squared():
    rest, triangles = sheet(30)
    radius = 12.0
    rolled = np.c_[radius * np.sin(rest[:, 0] / radius), rest[:, 1], radius * np.cos(rest[:, 0] / radius)]
    term = recorded(BendingEnergy(rest, triangles, 2.0, 0.1).record_energy, rest, "cpu")
    value = TotalEnergy([term], len(rest))(rolled)[0]
    assert value == pytest.approx(2.0 / 2 * 28**2 * np.sqrt(3) / 2 / radius**2, rel=0.03)


def test_the_actuation_restores_volume_up_to_a_bound():
    block = Block((2, 1, 1), limit=3.0)
    squashed = block.nodes * (1, 1, 0.6)
    actuation = recorded(block.cells.record_volume_restoring_actuation, squashed, "cpu", np.array([1.0, 0.1]))
    assert np.linalg.det(actuation.target_f.numpy()) == pytest.approx([1.0, 0.7], rel=1e-4)


def test_the_stress_free_actuation_has_no_forces_even_past_the_strain_limit():
    block = Block((2, 2, 2), bulk=15.0, limit=1.1)
    x = block.nodes + 0.2 * np.random.default_rng(3).normal(size=block.nodes.shape)
    assert block.principal_stretches(x).max() > 1.2
    _, passive_gradient = block.energy()(x)
    assert np.abs(passive_gradient).max() > 1
    term = block.cells.energy_term(recorded(block.cells.record_stress_free_actuation, x, "cpu"))
    _, gradient = TotalEnergy([term], len(x))(x)
    assert np.abs(gradient).max() < 1e-3
