"""Driven keys and the refit on the lids of the built-in head, judged on poses that they were not fitted to."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from fleshkeys import Face, Settings
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.jobs.common.progress import no_progress
from fleshkeys.ml.driven_keys.dataset import Dataset
from fleshkeys.ml.driven_keys.face_contact import FaceContact
from fleshkeys.ml.driven_keys.fitting import fit_correctives, simulate_samples
from fleshkeys.ml.driven_keys.pose_space import PoseSpace
from fleshkeys.ml.driven_keys.refitting import refit_poses, refit_shapes
from tests.meshes import with_shapes

SHAPES = ("eyeBlinkLeft", "eyeSquintLeft", "eyeLookDownLeft", "eyeBlinkRight", "jawOpen")
UNSEEN = np.random.default_rng(5).uniform((0.6, 0, 0, 0, 0), (1, 0.8, 0.6, 0, 0.5), (40, len(SHAPES)))


@pytest.fixture(scope="module")
def lids(head):
    rig = with_shapes(head, *SHAPES)
    face = Face(rig, Settings(cell_size=10))
    space = PoseSpace(rig.shape_deltas, rig.shape_names, np.random.default_rng(0).random((200, len(SHAPES))))
    contact = FaceContact(face, space.deltas)
    samples = simulate_samples(face, space, refit_poses(space, contact, 100), no_progress)
    return Dataset.collect(samples, rig.vertices), space, contact


def widest_slit(contact, weights, offsets):
    """In mm, beyond what is allowed."""
    found = [contact.violations(*each) for each in zip(contact.poses(weights), contact.to_head(offsets), strict=True)]
    return np.array([each.depths[each.is_slit].max() for each in found])


@pytest.mark.slow
def test_inequalities_take_out_the_crossings_that_least_squares_leaves(lids):
    contact = lids[2]
    left = {}
    for inequalities in (False, True):
        fit = fit_correctives(*lids, 12, no_progress, inequalities=inequalities)
        values = np.transpose([term(UNSEEN) for term in fit.terms])
        before, after = contact.count_crossings(UNSEEN, values, fit.offsets)
        left[inequalities] = after / before
    assert left[True] < 0.1 < left[False]
    assert np.median(widest_slit(contact, UNSEEN, fit.correction(UNSEEN))) < 0.2
    assert not fit.correction(np.zeros(len(SHAPES))).any()


@pytest.mark.slow
def test_a_refit_halves_the_crossings_and_a_blink_still_shuts(lids):
    dataset, space, contact = lids
    refit = refit_shapes(*lids, no_progress)
    before, after = contact.count_crossings(UNSEEN, UNSEEN, refit.offsets)
    assert after < 0.5 * before
    simulated = np.zeros_like(refit.offsets[0])
    simulated[dataset.moving] = dataset.corrections[-len(SHAPES)]
    slit, simulated_slit = widest_slit(contact, np.eye(len(SHAPES))[[0, 0]], np.array([refit.offsets[0], simulated]))
    assert slit < simulated_slit + 0.02
    on_other_lid = row_norms(space.deltas[3]) > row_norms(space.deltas[0]) + 0.003
    assert row_norms(refit.offsets[0][on_other_lid]).max() < 0.05 * row_norms(refit.offsets[0]).max()


def test_a_rig_is_taken_as_linear_only_where_it_was_seen_to_be(head):
    rig = with_shapes(head, *SHAPES)
    contact = FaceContact(Face(rig, Settings(cell_size=10)), rig.shape_deltas)
    observed = np.eye(len(SHAPES))[:2]
    turn = Rotation.from_euler("z", 1.0)
    with_combination = rig.pose(observed[1] + (0.5, 0, 0, 0, 0))
    contact.observe(observed[0], turn.apply(rig.pose(observed[0])))
    contact.observe(observed[1], turn.apply(with_combination))
    known = contact.known_poses(0.9 * observed, observed)
    np.testing.assert_array_equal(known, [0.9 * observed[0], observed[1]])
    np.testing.assert_allclose(contact.poses(known), [rig.pose(known[0]), with_combination], atol=1e-5)


def test_a_seam_is_shut_in_many_more_poses_than_the_take_has():
    recorded = np.random.default_rng(0).random((500, 2)) ** 4
    space = PoseSpace(np.eye(2)[:, :, None] * np.ones(3), ("blink", "other"), recorded)
    seam = np.array([10.0]), np.array([[-11.0], [0.0]])
    plain, shut = ((space.sample(300, seams)[:, 0] > 0.88).mean() for seams in ([], [seam]))
    assert shut > 2 * plain
    assert not space.sample(300, [seam])[0].any()
