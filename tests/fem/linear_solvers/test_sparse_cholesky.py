import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import cKDTree

from fleshkeys.fem.linear_solvers.nested_dissection import dissect
from fleshkeys.fem.linear_solvers.sparse_cholesky import SparseCholesky
from fleshkeys.geometry.mesh import adjacency_matrix
from fleshkeys.runtime.launch_graph import LaunchGraph
from fleshkeys.runtime.warp_setup import to_warp, wp
from tests.fem.blocks import Block, every_device


def random_laplacian(seed, count, radius):
    """Return the graph Laplacian of random points, in one connected component or many, plus a small diagonal."""
    random = np.random.default_rng(seed)
    pairs = cKDTree(random.random((count, 2))).query_pairs(radius / np.sqrt(count), output_type="ndarray")
    adjacency = adjacency_matrix(pairs, count, random.uniform(0.1, 10, len(pairs)))
    return sparse.csr_matrix(sparse.diags(adjacency @ np.ones(count) + 0.05) - adjacency)


@every_device
@settings(max_examples=20)
@given(st.integers(0, 10**6), st.integers(1, 400), st.sampled_from([0.3, 1.0, 2.0, 30.0]), st.integers(1, 7))
def test_solutions_agree_with_scipy(device, seed, count, radius, columns):
    matrix = random_laplacian(seed, count, radius)
    rhs = np.random.default_rng(seed).normal(size=(count, columns))
    expected = spsolve(matrix.tocsc(), rhs).reshape(count, columns)
    assert np.abs(SparseCholesky(matrix, device).solve(rhs) - expected).max() < 1e-4 * np.abs(expected).max()


@every_device
@pytest.mark.parametrize("count", [3, 333])
def test_one_packed_right_hand_side_agrees_with_scipy(device, count):
    matrix = random_laplacian(0, count, 2.0)
    rhs = np.random.default_rng(0).normal(size=count)
    launches, solution = SparseCholesky(matrix).on_device(device).record_solve(to_warp(rhs, wp.vec3, device))
    LaunchGraph(launches, device).run()
    assert solution.numpy().ravel() == pytest.approx(spsolve(matrix.tocsc(), rhs), abs=1e-3)


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.integers(1, 600), st.sampled_from([0.5, 1.2, 2.0]))
def test_fronts_hold_each_node_once_and_link_only_to_their_ancestors(seed, count, radius):
    adjacency = abs(random_laplacian(seed, count, radius))
    fronts = dissect(adjacency)
    assert sorted(np.concatenate([front.nodes for front in fronts])) == list(range(count))
    owner = np.zeros(count, int)
    is_descendant = np.eye(len(fronts), dtype=bool)
    for index, front in enumerate(fronts):
        owner[front.nodes] = index
        is_descendant[index] |= is_descendant[front.children].any(axis=0)
    a, b = owner[np.array(adjacency.nonzero())]
    assert (is_descendant[a, b] | is_descendant[b, a]).all()


def test_a_slab_of_four_times_the_nodes_fills_in_less_than_a_band_would():
    small, large = (
        SparseCholesky(block.matrix, grid_coordinates=block.nodes.astype(int))
        for block in map(Block, [(20, 20, 1), (40, 40, 1)])
    )
    assert large.entries_per_solve < 6 * small.entries_per_solve  # a band grows eightfold


def test_a_matrix_that_is_not_positive_definite_is_refused():
    with pytest.raises(np.linalg.LinAlgError):
        SparseCholesky(sparse.diags([1.0, -1.0]))
