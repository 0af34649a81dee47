"""Build the Blender extension: the add-on, the built-in head, and wheels of the backend and its dependencies.

python build_addon.py [--python-version 3.13] [-o dist]
"""

import argparse
import json
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
import zipfile
from pathlib import Path

from fleshkeys import FleshKeysError, load_rig
from fleshkeys.rig.makehuman import BUNDLED, CREDIT

ROOT = Path(__file__).resolve().parent
ADDON = ROOT / "blender_addon"
PORTABLE = ROOT / "backend" / "fleshkeys" / "portable"

# Blender brings numpy, so the wheels must accept the oldest one that comes with each Python.
OLDEST_NUMPY = {"3.11": "1.24.3", "3.13": "2.2.4"}

_SYSTEMS = {"linux": "linux", "win32": "windows", "darwin": "macos"}
_MACHINES = {"x86_64": "x64", "amd64": "x64", "arm64": "arm64", "aarch64": "arm64"}


def blender_platform() -> str:
    try:
        return f"{_SYSTEMS[sys.platform]}-{_MACHINES[platform.machine().lower()]}"
    except KeyError:
        raise SystemExit(f"Blender has no extensions for {sys.platform} on {platform.machine()}.") from None


def download_wheels(folder: Path, dependencies: list[str], python: str) -> None:
    """Fetch the wheels of the dependencies and of theirs, but for numpy."""
    others = [wanted for wanted in dependencies if not re.match(r"numpy\b", wanted)]
    target = ("--only-binary", ":all:", "--python-version", python)
    _pip("download", *target, "--dest", str(folder), f"numpy=={OLDEST_NUMPY[python]}", *others)
    for wheel in folder.glob("numpy-*.whl"):
        wheel.unlink()


def copy_backend(folder: Path) -> None:
    """A copy of the package's sources, to build its wheel from, with the built-in head and hand among its assets."""
    for name in ("backend", "assets"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    derived = folder / "assets" / BUNDLED
    derive = "from fleshkeys.rig import builtin, hand; builtin.builtin_head(); hand.builtin_hand()"
    subprocess.run([sys.executable, "-c", derive], env=os.environ | {"FLESHKEYS_CACHE": str(derived)}, check=True)
    for file in list(derived.iterdir()):
        file.rename(file.with_stem(file.stem.rpartition("-")[0]))  # the cache adds a digest to each name


def write_extension(path: Path, version: str, wheels: list[Path]) -> None:
    """Zip the add-on with the real `portable` package and the wheels."""
    added = {"version": version, "platforms": [blender_platform()], "wheels": [f"./wheels/{w.name}" for w in wheels]}
    manifest = (ADDON / "blender_manifest.toml").read_text("utf-8")
    manifest += "".join(f"{name} = {json.dumps(value)}\n" for name, value in added.items())
    files = {source.relative_to(ADDON).as_posix(): source for source in ADDON.rglob("*.py")}
    files |= {f"portable/{source.name}": source for source in PORTABLE.glob("*.py")}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
        archive.writestr("builtin_head.txt", f"{CREDIT}.\n")
        archive.writestr("blender_manifest.toml", manifest)
        archive.write(ROOT / "LICENSE", "LICENSE")
        for name, source in sorted(files.items()):
            archive.write(source, name)
        for wheel in wheels:
            archive.write(wheel, f"wheels/{wheel.name}", zipfile.ZIP_STORED)


def _pip(*arguments: str) -> None:
    if subprocess.run([sys.executable, "-m", "pip", "--disable-pip-version-check", "--quiet", *arguments]).returncode:
        raise SystemExit(f"`pip {arguments[0]}` failed, for the reason above. No zip was written.")


def main() -> None:
    parser = argparse.ArgumentParser(description="Build the Blender extension for this platform.")
    parser.add_argument(
        "--python-version",
        choices=OLDEST_NUMPY,
        default="3.11",
        help="Blender's Python: 3.11 for Blender 4.2 to 5.0, 3.13 from 5.1 (default: %(default)s)",
    )
    parser.add_argument("-o", "--output", type=Path, default=ROOT / "dist", help="folder for the zip (default: dist)")
    options = parser.parse_args()
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    path = options.output / f"fleshkeys-{project['version']}-{blender_platform()}-py{options.python_version}.zip"
    try:
        load_rig("builtin")  # before any download
    except FleshKeysError as error:
        raise SystemExit(f"{error}\nNo zip was written.") from None
    options.output.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=options.output) as folder:
        with tempfile.TemporaryDirectory() as sources:
            copy_backend(Path(sources))
            _pip("wheel", "--no-deps", "--wheel-dir", folder, sources)
        download_wheels(Path(folder), project["dependencies"], options.python_version)
        write_extension(Path(folder, path.name), project["version"], sorted(Path(folder).glob("*.whl")))
        Path(folder, path.name).replace(path)
    print(path)


if __name__ == "__main__":
    main()
