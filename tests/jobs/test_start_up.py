"""What a command imports, which is most of its time once the face is cached."""

import subprocess
import sys

from fleshkeys import save_rig, simulate
from tests.meshes import PRESSED, SHUT, with_shapes

SLOW_TO_IMPORT = (
    "scipy.interpolate",
    "scipy.linalg",
    "scipy.ndimage",
    "scipy.optimize",
    "scipy.sparse.csgraph",
    "scipy.sparse.linalg",
    "scipy.spatial",
    "scipy.special",
    "PIL",
    "safetensors",
    "torch",
    "tqdm",
    "trimesh",
    "fleshkeys.capture",
    "fleshkeys.io.gltf",
    "fleshkeys.ml",
    "fleshkeys.retarget",
    "fleshkeys.sim.gestures",
)


def test_a_second_run_gives_the_same_file_and_imports_only_what_frames_need(tmp_path, monkeypatch, head):
    monkeypatch.setenv("FLESHKEYS_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("FLESHKEYS_CACHE_MB")
    weights = PRESSED | SHUT
    save_rig(tmp_path / "rig.npz", with_shapes(head, *weights))
    rows = [weights, [0] * len(weights), weights.values()]
    (tmp_path / "take.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    assert simulate(tmp_path / "rig.npz", tmp_path / "take.csv", tmp_path / "first.pc2").crossings_before

    command = "'simulate rig.npz take.csv -o second.pc2 --quiet'.split()"
    script = f"import sys, fleshkeys.cli; assert not fleshkeys.cli.main({command}); print(*sys.modules)"
    output = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert (tmp_path / "second.pc2").read_bytes() == (tmp_path / "first.pc2").read_bytes()
    imported = [name for name in SLOW_TO_IMPORT if name in output.stdout.split()]
    assert not imported, "Import them where they are used, or from runtime/lazy_scipy.py"
