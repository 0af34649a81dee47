"""Non-penetration constraints, projected from the points onto the regions' latents."""

import numpy as np

from fleshkeys.fem.constraints import STENCIL_SIZE
from fleshkeys.ml.corrector.contact_constraints import LatentConstraints
from fleshkeys.ml.corrector.regions import Region, decode_offsets
from fleshkeys.protocol.messages import Message


def test_a_minibatch_of_constraints_measures_the_decoded_offsets():
    random = np.random.default_rng(0)
    regions = [
        Region(np.zeros(3), points, np.ones(8), random.normal(size=(4, 8, 3)), np.zeros((0, 0)), np.zeros((0, 4)))
        for points in (np.arange(8), np.arange(4, 12))
    ]
    contacts = {
        "poses": np.array([0, 0, 1, 3, 3, 3]),
        "vertices": random.integers(12, size=(6, STENCIL_SIZE)),
        "weights": random.normal(size=(6, STENCIL_SIZE)),
        "normals": random.normal(size=(6, 3)),
        "floors": np.arange(6.0),
    }
    batch = LatentConstraints.from_contacts([Message("demands", {}, contacts)], regions, 12).select(np.array([3, 2, 0]))
    rows = [3, 4, 5, 0, 1]
    assert batch.lower_bounds.tolist() == rows
    assert batch.poses.tolist() == [0, 0, 0, 2, 2]

    latents = random.normal(size=(2, 3, 4))
    term_latents = latents[batch.term_regions, batch.poses[batch.term_constraints]]
    separations = np.bincount(batch.term_constraints, (term_latents * batch.term_coefficients).sum(axis=1))
    offsets = decode_offsets(regions, latents, 12)[batch.poses[:, None], contacts["vertices"][rows]]
    expected = np.einsum("cs,csd,cd->c", contacts["weights"][rows], offsets, contacts["normals"][rows])
    np.testing.assert_allclose(separations, expected, atol=1e-4)
