"""With no window there is no timer, so the tests tick the preview themselves."""

import time

import numpy as np
import pytest

from blender_addon import preview


@pytest.fixture(autouse=True)
def no_preview_delays(monkeypatch):
    """Turn debouncing off. The hand network's results stay, and are not simulated."""
    monkeypatch.setattr(preview.parameters, "REFINE_DELAY_SECONDS", np.inf)
    monkeypatch.setattr(preview.parameters, "DEBOUNCE_SECONDS", 0.0)
    yield
    preview.stop()


def tick_until(condition):
    deadline = time.monotonic() + 120
    preview.tick()
    while not condition():
        assert time.monotonic() < deadline and not preview.current().error, preview.current().status
        time.sleep(0.002)
        preview.tick()
