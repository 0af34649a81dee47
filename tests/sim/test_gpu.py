"""The whole pipeline with the GPU's algorithms: on a GPU if there is one, and always emulated on the CPU."""

import numpy as np
import pytest

from fleshkeys import Face, Frame
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.runtime.launch_graph import LaunchGraph
from fleshkeys.runtime.warp_setup import is_gpu
from fleshkeys.sim.gestures.target import GestureTarget
from tests.fem.blocks import DEVICES
from tests.meshes import PRESSED, SHUT, posed
from tests.sim.touch.colliders import ball, collider_frames


@pytest.mark.parametrize("name", [name for name in DEVICES if name != "cpu"])
def test_it_agrees_with_the_cpu_and_falls_back_to_it(head, name, monkeypatch, caplog):
    face = Face(head, device=DEVICES[name])
    pose = posed(head, **PRESSED, **SHUT)
    target = GestureTarget.builtin()
    point, out = target.place("cheek")
    shot = [Frame(pose), *collider_frames(target, ball(), [point + 3 * out], head.vertices)]
    separated, touched = map(face.correct, shot)
    assert not caplog.messages
    assert separated.figures.crossings_before > 300
    assert separated.figures.crossings_after == 0
    assert touched.figures.touch_depth_before_mm > 1 > 0.25 > touched.figures.touch_depth_after_mm

    def out_of_memory(graph, run=LaunchGraph.run):
        if is_gpu(face.device):
            raise RuntimeError("Failed to allocate")
        run(graph)

    monkeypatch.setattr(LaunchGraph, "run", out_of_memory)
    for on_gpu, on_cpu, frame in zip((separated, touched), face.play(shot), shot, strict=True):
        difference = row_norms(on_cpu.vertices - on_gpu.vertices)
        correction = row_norms(on_cpu.vertices - frame.pose)
        assert np.linalg.norm(difference) < 0.2 * np.linalg.norm(correction)
    assert face.device == "cpu"
    assert "The GPU failed" in caplog.text
