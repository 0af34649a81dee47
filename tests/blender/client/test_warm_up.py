"""The warm-up. With no window there is no timer, so the tests tick it themselves."""

import time
from types import SimpleNamespace

import bpy
import psutil
import pytest

from blender_addon import diagnostics
from blender_addon.client import warm_up
from blender_addon.client.worker import worker
from blender_addon.ui.panels import FLESHKEYS_PT_main
from tests.blender.ui.test_panels import draw


@pytest.fixture
def _window(monkeypatch):
    app = SimpleNamespace(background=False, timers=bpy.app.timers)
    monkeypatch.setattr(warm_up, "bpy", SimpleNamespace(app=app))
    monkeypatch.setattr(warm_up, "_state", warm_up._State())
    yield
    warm_up.stop()


def other_processes():
    return [child for child in psutil.Process().children() if not worker.process or child.pid != worker.process.pid]


def test_background_mode_starts_nothing():
    draw(FLESHKEYS_PT_main)
    assert not bpy.app.timers.is_registered(warm_up.tick)


@pytest.mark.usefixtures("_window")
def test_the_panel_starts_it_and_says_so_and_a_press_ends_it_until_the_next_draw():
    draw(FLESHKEYS_PT_main)
    assert bpy.app.timers.is_registered(warm_up.tick)
    assert not other_processes()
    warm_up.tick()
    started = worker.process
    assert len(other_processes()) == 1
    assert "Starting the solver" in str(draw(FLESHKEYS_PT_main).mock_calls)
    assert bpy.ops.fleshkeys.find_device() == {"FINISHED"}
    assert worker.process is started
    assert not (other_processes() or warm_up.status() or bpy.app.timers.is_registered(warm_up.tick))
    draw(FLESHKEYS_PT_main)
    assert bpy.app.timers.is_registered(warm_up.tick)


@pytest.mark.usefixtures("_window")
def test_a_failure_shows_no_error_and_is_not_tried_again():
    diagnostics.clear_error()
    warm_up.start()
    warm_up.tick()
    other_processes()[0].kill()
    while warm_up.tick():
        time.sleep(0.01)
    warm_up.start()
    assert warm_up.tick() is None
    assert not (diagnostics.last_error.message or warm_up.status() or other_processes())


@pytest.mark.slow
@pytest.mark.usefixtures("_window")
def test_it_runs_to_its_end():
    warm_up.start()
    shown = set()
    while warm_up.tick():
        shown.add(warm_up.status().partition(":")[0])
        time.sleep(0.01)
    assert "Compiling the solver" in shown
    assert worker.is_alive
    assert not other_processes()
