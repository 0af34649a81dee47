"""The speed benchmark on a machine with the mock GPU, and with no data."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.machines import mock_gpu

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="the benchmark needs Linux")]

ROOT = Path(__file__).resolve().parents[2]
PLUG_IN = """
from fleshkeys.protocol.messages import Message
from fleshkeys.runtime import gpu_verdict
from tests.machines import mock_gpu
mock_gpu.install()
gpu_verdict._run_self_test = lambda: Message("done", {"difference_mm": 0.0, "speeds": {"speech": 0.5}})
"""


@pytest.mark.parametrize("fault", ["", "memory"])
def test_a_gpu_gets_a_row_under_the_cpus_unless_the_cpu_did_its_work(fault, tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(PLUG_IN)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(str, (tmp_path, ROOT, ROOT / "backend"))))
    monkeypatch.setenv(mock_gpu.USE_MARK, str(tmp_path / "used"))
    monkeypatch.setenv(mock_gpu.FAULT, fault)
    monkeypatch.delenv("FLESHKEYS_DATA", raising=False)
    command = [sys.executable, "-m", "benchmarks.speed", "frames", "--rows", "3"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == bool(fault), result.stderr
    cpu, gpu = (line for line in result.stdout.splitlines()[2:] if line.startswith("|"))
    assert "passes" in cpu
    if fault:
        assert "frames: failed: GPU" in gpu
    else:
        assert "3 rows: CPU" in cpu and "3 rows: GPU" in gpu
        assert "passes" in gpu and "times the CPU's speed" in gpu
        assert (tmp_path / "used").exists()
