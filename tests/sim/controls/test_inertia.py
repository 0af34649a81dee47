"""Inertia in a preview, against a bake's."""

import numpy as np
import pytest

from fleshkeys import Face, Frame, Settings


@pytest.fixture(scope="module")
def face(head):
    return Face(head, Settings(inertia=3.0, stiffness=0.4, cell_size=12.0))


def swaying(face, count):
    """Frames at 60 a second of a head that sways by 20 mm, twice a second."""
    for time in np.arange(count) / 60:
        to_world = np.eye(4)
        to_world[0, 3] = 20 * face.millimetre * np.sin(4 * np.pi * time)
        yield Frame(face.rig.vertices, time, to_world)


def test_a_preview_lags_and_wobbles_nearly_as_a_bake_does(face):
    frames = list(swaying(face, 16))
    still = face.correct(frames[0]).vertices
    baked = np.array([result.vertices - still for result in face.play(frames)])[:-1]
    previewed = np.array([face.preview(frame).vertices - still for frame in frames])[:-1]
    assert np.abs(baked).max() > 0.5 * face.millimetre
    assert np.linalg.norm(previewed - baked) < 0.2 * np.linalg.norm(baked)


def test_a_repeated_frame_keeps_its_inertia_and_a_step_back_or_an_edit_drops_it(face):
    frames = list(swaying(face, 6))
    still = face.correct(frames[0]).vertices
    *_, moving = (face.preview(frame).vertices for frame in frames)
    assert np.abs(moving - still).max() > 0.1 * face.millimetre
    assert np.array_equal(face.preview(frames[-1], refine=True).vertices, moving)
    moved_while_paused = Frame(frames[-1].pose, frames[-1].time)
    for frame in moved_while_paused, frames[2]:
        assert np.abs(face.preview(frame).vertices - still).max() < 0.01 * face.millimetre
