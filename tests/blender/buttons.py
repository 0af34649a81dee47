"""Pressing buttons. With no window there are no events, so the test hands them to a modal operator itself."""

import time
from types import SimpleNamespace
from unittest.mock import patch

import bpy
import pytest

from blender_addon.operators import job
from blender_addon.operators.progress import running
from tests.blender.scenes import snapshot


def assert_refused(job, words, **options):
    before = snapshot()
    with pytest.raises(RuntimeError, match=words) as caught:
        getattr(bpy.ops.fleshkeys, job)(**options)
    assert len(str(caught.value).strip().splitlines()) == 1
    assert snapshot() == before


def press(name, **options):
    with patch.object(job, "is_pressed", return_value=True):
        assert getattr(bpy.ops.fleshkeys, name)(**options) == {"RUNNING_MODAL"}


def event(kind):
    return running.job.modal(bpy.context, SimpleNamespace(type=kind))


def run_until(condition):
    """Returns the operator's result, if it ends first."""
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        if (outcome := event("TIMER")) != {"RUNNING_MODAL"}:
            return outcome
    return None


def bake_halfway():
    bpy.context.scene.frame_end = 500
    press("bake_cache")
    assert not run_until(lambda: running.job.progress.done)
