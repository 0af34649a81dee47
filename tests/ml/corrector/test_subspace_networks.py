"""Bases whose points use only their first latents."""

import numpy as np

from fleshkeys.inference.corrector import SubspaceNetworks
from fleshkeys.inference.parameters import RANK_STEP


def test_zeros_at_the_end_of_a_basis_are_skipped_and_change_nothing():
    random = np.random.default_rng(0)
    size = 3 * RANK_STEP
    ranks = np.array([size, RANK_STEP, 0, 1])
    bases = random.normal(size=(2, size, 4, 3)) * (np.arange(size)[:, None] < ranks)[..., None]
    arrays = {"weight/0": random.normal(size=(2, 5, size)), "bias/0": np.zeros((2, 1, size))}
    arrays |= {f"tensor/{index}": basis.reshape(size, -1) for index, basis in enumerate(bases)}
    arrays = {name: array.astype(np.float32) for name, array in arrays.items()}
    networks = SubspaceNetworks(arrays | {"rows/0": np.arange(12), "rows/1": np.arange(3, 15)}, 6)
    assert sum(basis.size for _, _, basis in networks.blocks) == 2 * 3 * (size + 2 * RANK_STEP)

    weights = random.random(5).astype(np.float32)
    expected = np.zeros((6, 3))
    for index, latents in enumerate(weights @ arrays["weight/0"]):
        expected[index : index + 4] += np.tensordot(latents, bases[index], 1)
    np.testing.assert_allclose(networks.evaluate(weights), expected, atol=1e-4)
