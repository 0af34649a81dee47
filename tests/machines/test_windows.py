"""What goes wrong on Windows alone. `make test-windows` runs these there, and they must hold everywhere else too."""

import os
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from fleshkeys import load_rig, save_rig
from fleshkeys.anatomy.flesh_samples import head_zone
from fleshkeys.anatomy.head import find_head
from fleshkeys.anatomy.lattice import _merge_nodes, build_lattice
from fleshkeys.anatomy.skull import place_skull
from fleshkeys.cli import main
from fleshkeys.collision import mesh
from fleshkeys.fem.energies import external_forces
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.runtime.warp_setup import wp
from tests.meshes import with_shapes

on_windows = pytest.mark.skipif(sys.platform != "win32", reason="other tests cover it on other systems")


def run_python(*arguments, **environment):
    command = [sys.executable, *arguments]
    return subprocess.run(command, input=b"", capture_output=True, env=os.environ | environment, check=False)


def test_cells_with_32_bit_numbers_share_their_nodes():
    count = 60_000  # its square needs more than 32 bits
    cells = np.arange(count, dtype=np.int32)
    in_a_row = np.outer(cells, (1, 0, 0))
    assert _merge_nodes(in_a_row, np.c_[cells[:-1], cells[1:]]).max() + 1 == 4 * (count + 1)


def test_patches_of_a_dense_mesh_follow_their_leaves_with_32_bit_numbers(monkeypatch):
    count = 60_000
    leaves = np.arange(count, dtype=np.int32)
    monkeypatch.setattr(mesh, "_kd_tree_leaves", lambda features: leaves)
    triangles = np.arange(3 * count).reshape(-1, 3)
    vertices = np.random.default_rng(0).random((3 * count, 3))
    assert (mesh._patch_labels(triangles, np.zeros(count), [vertices], connected=True) == leaves).all()


@on_windows
def test_the_finest_lattice_of_a_whole_head_is_not_torn(head):
    segmented = find_head(head, {})
    parted = segmented.vertices + 0.25 * segmented.jaw_open_delta
    lattice = build_lattice(segmented, place_skull(segmented, {}), parted, 3.0, head_zone)
    assert len(lattice.cells) ** 2 > 2**31
    assert len(lattice.nodes) < 1.6 * len(lattice.cells)


@on_windows
def test_a_retarget_between_files_with_names_that_are_not_ascii(head, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = with_shapes(head, "jawOpen", "eyeBlinkLeft", "mouthSmileLeft")
    save_rig("Jürgen.npz", source)
    save_rig("顔.npz", replace(with_shapes(head), vertices=2 * head.vertices))
    assert main(["retarget", "Jürgen.npz", "顔.npz", "-o", "新.npz", "-q"]) == 0
    errors = row_norms(load_rig("新.npz").shape_deltas - 2 * source.shape_deltas)
    assert errors.mean() < 0.1 * row_norms(2 * source.shape_deltas).mean()


def test_a_pipe_that_lacks_the_letters_of_a_name_gets_escapes(head, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_rig("rig.npz", with_shapes(head, "jawOpen"))
    Path("顔.csv").write_text("jawOpen\n0.25\n")
    command = "-m fleshkeys batch rig.npz 顔.csv -o out --cell-size 12"
    finished = run_python(*command.split(), PYTHONIOENCODING="cp1252")
    assert finished.returncode == 0, finished.stderr
    assert b"\\u9854.pc2" in finished.stdout
    assert Path("out/顔.pc2").is_file()


def test_warps_native_errors_show_after_its_start():
    code = "from fleshkeys.runtime.warp_setup import context; context.runtime.core.wp_cuda_load_module(None, b'none')"
    assert re.search(rb"Warp (CUDA )?error", run_python("-c", code).stderr)


@on_windows
def test_the_cuda_compiler_works_in_folders_whose_names_are_not_ascii(tmp_path):
    """Under `make test-windows`, Warp's headers and its cache are in such a folder too."""
    for folder in tmp_path / "Jürgen", tmp_path / "顔", Path(wp.config.kernel_cache_dir, tmp_path.parent.name):
        (ptx,) = wp.compile_aot_module(external_forces, arch=86, module_dir=folder, use_ptx=True)
        assert ".entry" in ptx.read_text()
