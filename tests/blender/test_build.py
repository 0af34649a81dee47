import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import bpy
import pytest

import build_addon


@pytest.fixture
def extension(tmp_path):
    wheel = tmp_path / "example-1.0-py3-none-any.whl"
    zipfile.ZipFile(wheel, "w").close()
    build_addon.write_extension(tmp_path / "fleshkeys.zip", "1.2.3", [wheel])
    return tmp_path / "fleshkeys.zip"


def test_blenders_validator_accepts_the_zip(extension):
    validator = Path(bpy.utils.system_resource("SCRIPTS"), "addons_core", "bl_pkg", "cli", "blender_ext.py")
    result = subprocess.run([sys.executable, validator, "validate", extension], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    with zipfile.ZipFile(extension) as archive:
        (wheel,) = tomllib.loads(archive.read("blender_manifest.toml").decode())["wheels"]
        assert wheel.removeprefix("./") in archive.namelist()


def test_the_zip_registers_away_from_the_checkout(extension, tmp_path):
    with zipfile.ZipFile(extension) as archive:
        archive.extractall(tmp_path / "unpacked")
    script = "import bpy, unpacked; unpacked.register(); print(unpacked.portable.messages.__file__)"
    result = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert result.stdout.strip() == str(tmp_path / "unpacked" / "portable" / "messages.py"), result.stderr


def test_the_backend_brings_the_built_in_head_and_hand_and_needs_no_anny(tmp_path, head):
    build_addon.copy_backend(tmp_path)
    script = """
import sys
sys.modules["anny"] = None
sys.path.insert(0, "backend")
from fleshkeys.rig import builtin, hand
print(builtin.builtin_head().shape_deltas.sum(), hand.builtin_hand().fingertips.shape)
"""
    result = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert result.stdout.strip() == f"{head.shape_deltas.sum()!s} (1, 5)", result.stderr


def test_numpy_steers_the_choice_of_wheels_but_is_left_out(tmp_path, monkeypatch):
    shelf, folder = tmp_path / "shelf", tmp_path / "wheels"
    shelf.mkdir()
    for name, version, needs in (("numpy", "2.2.4", ""), ("maths", "1", "numpy>=2"), ("maths", "2", "numpy>=3")):
        with zipfile.ZipFile(shelf / f"{name}-{version}-py3-none-any.whl", "w") as wheel:
            requirement = f"Requires-Dist: {needs}\n" if needs else ""
            wheel.writestr(
                f"{name}-{version}.dist-info/METADATA",
                f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n{requirement}",
            )
            wheel.writestr(f"{name}-{version}.dist-info/WHEEL", "Wheel-Version: 1.0\n")
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(shelf))
    build_addon.download_wheels(folder, ["numpy>=1.26", "maths"], "3.13")
    assert [wheel.name for wheel in folder.iterdir()] == ["maths-1-py3-none-any.whl"]
