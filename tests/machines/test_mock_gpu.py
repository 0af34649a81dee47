"""The self-test and every job, on the mock GPU."""

import subprocess
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from fleshkeys import Face, Frame, Take, save_rig
from fleshkeys.cli import main
from fleshkeys.data.collider_take import ColliderTake
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.io.collider_npz import write_collider
from fleshkeys.io.take_csv import write_csv_take
from fleshkeys.jobs import demo, job_names
from fleshkeys.protocol.live_link import Receiver
from fleshkeys.protocol.messages import Message, read_message, worker_command, write_message
from fleshkeys.protocol.pc2 import read_pc2, write_pc2
from fleshkeys.protocol.settings import PRESETS
from fleshkeys.runtime import devices, gpu_verdict
from fleshkeys.runtime.warp_setup import wp
from fleshkeys.sim.gestures import animation
from fleshkeys.sim.gestures.target import GestureTarget
from fleshkeys.sim.pipeline import Pipeline
from fleshkeys.sim.tissue_stage import GPU_BATCH_FRAMES
from tests.jobs.test_demo import short_poke
from tests.live_link_sender import packet, send
from tests.machines import mock_gpu
from tests.meshes import PRESSED, with_shapes
from tests.ml.soft_bodies import arm, random_bends
from tests.sim.touch.colliders import ball, collider_frames

pytestmark = pytest.mark.slow

SHAPES = (*PRESSED, "eyeBlinkLeft", "eyeBlinkRight")
COARSE = "--cell-size 12"
JOBS = {
    "anatomy": f"anatomy rig.npz -o out.obj {COARSE}",
    "batch": f"batch rig.npz take.csv -o out {COARSE}",
    "correctives": f"correctives rig.npz -o out.npz --poses 16 --keys 2 {COARSE}",
    "demo": "demo -o out",
    "export": f"export rig.npz -o out.onnx {COARSE} --preserve-volume 1",
    "fit": "fit scan.npz -o out.npz",
    "generalise": "generalise -o out.model --people 2 --steps 10",
    "learn": f"learn arm.npz --take bends.pc2 -o out.model --body --decoder sparse --steps 16 {COARSE}",
    "listen": "listen -o out.csv --port 0 --seconds 0.2",
    "play": f"play rig.npz take.csv -o out.pc2 {COARSE} --preserve-volume 1",
    "retarget": "retarget rig.npz scan.npz -o out.npz --gravity 1",
    "simulate": f"simulate rig.npz take.csv -o out.pc2 --gravity 1 --inertia 1 --slack 0.5 {COARSE}",
    "track": f"track rig.npz landmarks.npz -o out.pc2 --same-face {COARSE}",
    "train": f"train rig.npz -o out.model --poses 20 --materials 0 {COARSE}",
    "train_hands": f"train rig.npz -o out.model --hands --shot ball.npz --gestures 0 {COARSE}",
    "train_landmarks": f"train rig.npz -o out.model --landmarks landmarks.npz --poses 20 --materials 0 {COARSE}",
}
FIXED_TRAINING_STEPS = (
    "corrector.parameters.POSE_BASE_STEPS",
    "corrector.parameters.CONTACT_BASE_STEPS",
    "hands.parameters.MIN_TRAINING_STEPS",
    "landmarks.parameters.BASE_STEPS",
)
CPU_ONLY_JOBS = ("anatomy", "generalise", "listen")  # they solve nothing, or not on the device


@pytest.fixture(autouse=True)
def _gpu(monkeypatch, tmp_path):
    mock_gpu.install(monkeypatch)
    monkeypatch.delenv("FLESHKEYS_DEVICE")
    monkeypatch.setenv(mock_gpu.USE_MARK, str(tmp_path / "used"))
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def target(head):
    return GestureTarget.builtin()


@pytest.fixture
def _inputs(head, target, monkeypatch):
    """The files that JOBS name, and a GPU that has passed its self-test."""
    passed = Message("done", {"difference_mm": 0.0, "speeds": {"speech": 2.0}})
    monkeypatch.setattr(gpu_verdict, "_run_self_test", lambda: passed)
    for steps in FIXED_TRAINING_STEPS:
        monkeypatch.setattr(f"fleshkeys.ml.{steps}", 5)
    rig = with_shapes(head, *SHAPES)
    weights = np.linspace(0, 1, 3)[:, None] * [PRESSED.get(name, 1.0) for name in rig.shape_names]
    take = Take(rig.shape_names, weights, np.arange(3) / 30)
    save_rig("rig.npz", rig)
    save_rig("scan.npz", replace(with_shapes(head), vertices=head.vertices * (1.05, 1, 1)))
    write_csv_take("take.csv", take)
    monkeypatch.setattr(demo, "speech_take", lambda: take)
    monkeypatch.setattr(animation, "sample_shot", short_poke)
    marked = np.flatnonzero(row_norms(rig.shape_deltas).max(axis=0) > 5e-4)[::30]
    marked = np.union1d(marked, np.arange(0, 3000, 300))
    np.savez("landmarks.npz", landmarks=rig.pose(weights)[:, marked], landmark_vertices=marked)
    point, outward = target.place("cheek")
    sphere, triangles = ball()
    frames = [target.to_rig(sphere + point + height * outward) for height in (9, 7, 5, 4)]
    write_collider("ball.npz", ColliderTake(np.array(frames), triangles))
    save_rig("arm.npz", arm())
    write_pc2("bends.pc2", random_bends(arm(), 12))


def test_the_mock_is_as_unforgiving_as_it_says():
    @wp.kernel(module="unique")
    def write_last(values: wp.array[int]):
        values[0] = wp.tid()

    for device, last in ("cpu", 4), ("cuda", 0):
        values = wp.zeros(1, dtype=int, device=device)
        wp.launch(write_last, 5, [values], device=device)
        assert values.numpy()[0] == last
    with pytest.raises(AssertionError, match="mixes devices"):
        wp.launch(write_last, 5, [values], device="cpu")
    assert np.isnan(wp.empty(1, dtype=float, device="cuda").numpy()).all()


@pytest.mark.parametrize(
    ("fault", "words"), [("", "agrees with the CPU"), ("wrong", "differs from the CPU"), ("crash", "it crashed")]
)
def test_a_worker_tells_the_outcome_of_the_self_test(fault, words, monkeypatch, tmp_path):
    monkeypatch.setenv(mock_gpu.FAULT, fault)
    monkeypatch.setenv("FLESHKEYS_CACHE", str(tmp_path))
    with subprocess.Popen(worker_command(), bufsize=0, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as worker:
        assert "not had its self-test" in read_message(worker.stdout).fields["gpu"]
        write_message(worker.stdin, Message("device"))
        described = read_message(worker.stdout).fields
        assert read_message(worker.stdout).kind == "done"
    assert words in described["gpu"]
    assert described == devices.describe_devices()
    assert not fault or described["device"].startswith("CPU")


@pytest.mark.parametrize("preset", ["natural", "lifelike"])
def test_a_frame_is_one_graph_and_a_batch_one_read_back_while_threads_solve_contact(head, preset, monkeypatch):
    monkeypatch.setattr(devices, "_check_gpu", lambda: None)
    settings = replace(PRESETS[preset], cell_size=12.0)
    rig = with_shapes(head, "jawOpen")
    count = 2 * GPU_BATCH_FRAMES
    frames = [Frame(pose, i / 30) for i, pose in enumerate(rig.pose(np.linspace(0.1, 0.8, count)[:, None] ** 2))]
    on_cpu = list(Face(rig, settings, device="cpu").play(frames))
    face = Face(rig, settings, device="cuda")
    face.correct(frames[0])
    threads = set()

    def solve(*arguments, solve=Pipeline.solve):
        threads.add(threading.current_thread())
        return solve(*arguments)

    monkeypatch.setattr(Pipeline, "solve", solve)
    counts = mock_gpu.count_calls(monkeypatch)
    for baked, expected in zip(face.play(frames), on_cpu, strict=True):
        assert row_norms(baked.vertices - expected.vertices).max() < 0.02 * face.millimetre
        assert baked.figures.volume_error_before == pytest.approx(expected.figures.volume_error_before, rel=1e-3)
    assert counts == {"graph launches": count, "read-backs": 2}
    assert threads - {threading.main_thread()}
    counts.clear()
    for frame in frames[:4]:
        face.preview(frame)
    assert counts == {"graph launches": 4, "read-backs": 4}
    assert face.device == "cuda"


def test_a_touch_that_lasts_allocates_and_captures_nothing(head, monkeypatch):
    monkeypatch.setattr(devices, "_check_gpu", lambda: None)
    face = Face(with_shapes(head, "jawOpen"), replace(PRESETS["natural"], cell_size=12.0), device="cuda")
    target = GestureTarget.from_face(face)
    point, outward = target.place("cheek")
    frames = collider_frames(target, ball(), point + np.outer([9, 6, 5, 4, 3], outward), head.vertices)
    for frame in frames[:2]:
        face.preview(frame)
    counts = mock_gpu.count_calls(monkeypatch)
    assert all(face.preview(frame).figures.touch_depth_after_mm < 0.3 for frame in frames[2:])
    assert counts.keys() == {"graph launches", "read-backs"}
    assert 3 <= counts["graph launches"] == counts["read-backs"] <= 6
    assert face.device == "cuda"


@pytest.mark.parametrize("job", job_names())
@pytest.mark.usefixtures("_inputs")
def test_every_job_runs_on_it_to_the_end(job, monkeypatch, caplog):
    def poll(receiver, poll=Receiver.poll):
        send(receiver.port, [packet(0, [0.5] * 61)])
        return poll(receiver)

    monkeypatch.setattr(Receiver, "poll", poll)
    assert main(JOBS[job].split()) == 0
    assert "The GPU failed" not in caplog.text
    assert Path("used").exists() != (job in CPU_ONLY_JOBS)
    if job == "simulate":
        assert main([*JOBS[job].split(), "-o", "cpu.pc2", "--device", "cpu"]) == 0
        assert row_norms(read_pc2("out.pc2") - read_pc2("cpu.pc2")).max() < 1e-4


@pytest.mark.parametrize("job", ["batch", "learn"])
@pytest.mark.usefixtures("_inputs")
def test_a_job_goes_on_with_the_cpu_when_the_gpu_fails(job, monkeypatch, caplog):
    monkeypatch.setenv(mock_gpu.FAULT, "memory")
    assert main(JOBS[job].split()) == 0
    assert "The GPU failed (Failed to allocate" in caplog.text
