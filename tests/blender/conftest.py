"""The add-on under the real bpy. One worker serves every test; each test starts from an empty file."""

import atexit
import os
import sys

import bpy
import pytest

import blender_addon
from tests.blender.scenes import add_ball, add_face


def pytest_sessionfinish(exitstatus):
    """bpy 4 can hang in its own teardown after a long run, so the process ends before that, with pytest's status."""

    def leave():
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(int(exitstatus))

    if bpy.app.version < (5, 0):
        atexit.register(leave)


@pytest.fixture(scope="session", autouse=True)
def _addon():
    blender_addon.register()
    yield
    blender_addon.unregister()


@pytest.fixture(autouse=True)
def _empty_file():
    bpy.ops.wm.read_homefile(use_empty=True)
    bpy.context.scene.frame_end = 3


@pytest.fixture
def face(head, tmp_path):
    """The built-in head as the active object."""
    obj = add_face(head)
    obj.fleshkeys.cache_folder = str(tmp_path / "caches")
    return obj


@pytest.fixture
def ball(face, head):
    """A collider of the face, just off its left cheek. `press` moves it in."""
    obj = add_ball(head)
    face.fleshkeys.touch.colliders.add().object = obj
    return obj
