"""The worker's request to fit driven keys."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from fleshkeys.ml.driven_keys.dataset import Dataset
from fleshkeys.parallel.face_setup import FaceSetup
from fleshkeys.protocol.messages import Message
from fleshkeys.worker.dispatch import Dispatcher
from tests.meshes import with_shapes
from tests.ml.conftest import COARSE

STICKY = replace(COARSE, preserve_volume=1.0, sticky_lips=1.0)
OPENING = np.array([(0.2, 0, 0), (1.0, 0, 0), (0.2, 0, 0)])


def test_a_pose_that_driven_keys_are_fitted_to_does_not_depend_on_the_one_before(head, monkeypatch):
    rig = with_shapes(head, "jawOpen", "eyeBlinkLeft", "eyeBlinkRight")
    corrections = []
    collect = Dataset.collect

    def spy(samples, vertices):
        samples = list(samples)
        corrections.extend(correction for _, correction in samples)
        return collect(samples * 2, vertices)

    monkeypatch.setattr(Dataset, "collect", spy)
    frames = [Message("frame", arrays={"pose": rig.pose(row), "weights": row}) for row in OPENING]
    worker = Dispatcher(SimpleNamespace(pull=lambda: iter(frames), progress=lambda *_: None))
    worker.answer(FaceSetup(rig, STICKY).to_message())
    arrays = {"effects": rig.shape_deltas, "signed": np.zeros(3, bool), "units": np.ones(3)}
    worker.answer(Message("fit", {"budget": 1, "rest_key": False, "names": rig.shape_names}, arrays))
    np.testing.assert_allclose(corrections[2], corrections[0], atol=1e-5)
