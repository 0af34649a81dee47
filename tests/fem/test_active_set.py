import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from fleshkeys.fem import active_set
from fleshkeys.fem.active_set import ActiveSetSolver, Modes
from fleshkeys.fem.compliance import ComplianceOperator, SurfaceCompliance
from fleshkeys.fem.constraint_buffer import CompliantConstraints
from fleshkeys.fem.constraints import ContactConstraints
from fleshkeys.runtime.warp_setup import to_warp, wp
from fleshkeys.sim.parameters import FLESH_COMPLIANCE

VERTICES = 150
ROWS = 60


def dense_compliance(coordinates, softness):
    r = cdist(coordinates, coordinates)[..., None] / FLESH_COMPLIANCE.radii_mm
    kernels = np.maximum(1 - r, 0) ** 5 * (5 * r + 1)
    return np.outer(softness, softness) * (
        kernels @ FLESH_COMPLIANCE.compliances + FLESH_COMPLIANCE.diagonal_compliance * np.eye(len(softness))
    )


def solve(response, constraints, depths, jacobian, guess, tolerance):
    """The solver after a solve with every vertex at the origin, and where they then are."""
    x = to_warp(np.zeros((len(response.greens_function.softness), 3)), wp.vec3)
    solver = ActiveSetSolver(len(x))
    constraints.contacts.lower_bounds[:] = depths
    solver.constraints.extend(constraints)
    solver.constraints.rows["force"] = guess
    modes = Modes()
    modes.jacobian = wp.array(jacobian, dtype=float, device="cpu")
    modes.count = to_warp([len(jacobian)], int)
    solver.solve(response, x, tolerance, modes=modes)
    response.add_displacement(solver.loads, x)
    return solver, x.numpy()


def random_problem(seed, islands=1):
    random = np.random.default_rng(seed)
    coordinates = random.normal(size=(VERTICES, 4)) * 8
    softness = random.uniform(0.5, 1.5, VERTICES) * (random.random(VERTICES) > 0.1)
    contacts = ContactConstraints.zeros(ROWS)
    contacts.vertices[:] = random.integers(VERTICES, size=(ROWS, 5))
    if islands > 1:
        coordinates = coordinates / 3 + random.uniform(0, 90, (islands, 4))[np.arange(VERTICES) % islands]
        contacts.vertices[:] = contacts.vertices // islands * islands + np.arange(ROWS)[:, None] % islands
    contacts.weights[:] = random.normal(size=(ROWS, 5)) / 2
    contacts.normals[:] = random.normal(size=(ROWS, 3))
    constraints = CompliantConstraints(contacts, random.uniform(1e-4, 1e-2, ROWS), random.uniform(2, 60, ROWS))
    response = ComplianceOperator(SurfaceCompliance(coordinates, softness), FLESH_COMPLIANCE, np.arange(VERTICES))
    depths = random.normal(size=ROWS)
    modes = random.normal(size=(4, ROWS)) / 5
    return response, constraints, depths, modes, dense_compliance(coordinates, softness)


@settings(max_examples=30)
@given(st.integers(0, 2**32 - 1), st.sampled_from([1, 3, 15]))
def test_forces_are_those_of_a_bounded_least_squares_whatever_the_guess(seed, islands):
    response, constraints, depths, modes, compliance = random_problem(seed, islands)
    modes = modes if islands == 1 else modes[:0]
    contacts = constraints.contacts
    weights = contacts.weight_matrix(VERTICES).toarray()
    matrix = (weights @ compliance @ weights.T) * (contacts.normals @ contacts.normals.T)
    root = linalg.cholesky(matrix + modes.T @ modes + np.diag(constraints.compliance))
    expected = optimize.lsq_linear(root, linalg.solve(root.T, depths), (0, constraints.max_force), "bvls", tol=1e-12).x

    for guess in np.zeros(ROWS), np.random.default_rng(seed).uniform(0, 40, ROWS):
        solver, x = solve(response, constraints, depths, modes, guess, 1e-5)
        assert solver.constraints.rows["force"] == pytest.approx(expected, abs=0.02)
        assert x == pytest.approx(compliance @ weights.T @ (expected[:, None] * contacts.normals), abs=2e-3)
        assert not solver.overflowed


def test_one_contact_has_the_closed_form_of_springs_in_series():
    response = ComplianceOperator(SurfaceCompliance(np.zeros((1, 4)), np.array([0.5])), FLESH_COMPLIANCE, np.arange(1))
    contacts = ContactConstraints.from_vertex_depths(
        np.zeros((1, 3)), np.arange(1), np.array([(0, 0, 1.0)]), np.ones(1)
    )
    constraints = CompliantConstraints(contacts, np.array([0.01]), np.array([1e3]))
    solver, x = solve(response, constraints, np.ones(1), np.array([[0.2]]), np.zeros(1), 1e-6)
    flesh = 0.5**2 * (sum(FLESH_COMPLIANCE.compliances) + FLESH_COMPLIANCE.diagonal_compliance)
    assert solver.constraints.rows["force"][0] == pytest.approx(1 / (flesh + 0.2**2 + 0.01), rel=1e-5)
    assert x[0] == pytest.approx((0, 0, flesh * solver.constraints.rows["force"][0]), rel=1e-5)


def test_constraints_that_are_added_to_a_solved_pose_give_the_answer_of_all_at_once():
    response, constraints, depths, _, _ = random_problem(1)
    _, expected = solve(response, constraints, depths, np.zeros((1, ROWS)), 0, 1e-5)
    solver, x = solve(response, constraints[:30], depths[:30], np.zeros((1, 30)), 0, 1e-5)
    assert np.abs(x - expected).max() > 0.1
    solver.constraints.extend(constraints[30:])
    assert solver.solve(response, to_warp(x, wp.vec3), 1e-5)
    response.add_displacement(solver.loads, to_warp(x, wp.vec3))
    assert x == pytest.approx(expected, abs=2e-3)
    assert not solver.solve(response, to_warp(x, wp.vec3), 1e-2)


def test_too_many_free_forces_set_the_overflow_flag(monkeypatch):
    response, constraints, depths, modes, _ = random_problem(0)
    assert not solve(response, constraints, depths, modes, 1, 1e-5)[0].overflowed
    monkeypatch.setattr(active_set, "MAX_FREE_FORCES", 3)
    solver, x = solve(response, constraints, depths, modes, 1, 1e-5)
    assert solver.overflowed
    assert np.isfinite(x).all()
