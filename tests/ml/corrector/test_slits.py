"""The constraints that keep a trained corrector from prising shut lips open."""

import numpy as np

from fleshkeys.anatomy.head import find_head
from fleshkeys.ml.corrector.contact_constraints import IntersectionDetector
from fleshkeys.ml.corrector.dataset import SkinPoints, Subject
from tests.ml.conftest import SHAPES


def test_lips_that_overlap_in_the_pose_are_asked_to_shut_again(rig):
    head = find_head(rig, {})
    everything = np.arange(len(head.vertices))
    subject = Subject(head.vertices, head.deltas, *[np.zeros(0)] * 4)
    detector = IntersectionDetector(head, SkinPoints(everything, head.rig_indices, head.skin), subject)
    jaw = np.eye(len(SHAPES))[[SHAPES.index("jawOpen")]]

    def demands(weights, opened):
        offsets = subject.poses(opened) - subject.poses(weights)
        return detector.constraints(weights, offsets, 0).arrays["floors"]

    assert len(demands(-0.15 * jaw, 0.05 * jaw)) > 5
    assert not len(demands(0.05 * jaw, 0.1 * jaw))
