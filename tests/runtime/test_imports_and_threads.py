"""Lazy and quick imports, and work in chunks."""

import gc
import sys

import numpy as np
import pytest

from fleshkeys.runtime import lazy_scipy
from fleshkeys.runtime.quick_import import quick_import
from fleshkeys.runtime.threads import map_chunks


def test_every_lazy_name_stands_for_its_namesake():
    for name in lazy_scipy.__all__:
        assert getattr(lazy_scipy, name)._target.__name__.rpartition(".")[2] == name
    assert lazy_scipy.cKDTree(np.eye(3)).query([0, 0.9, 0])[1] == 1
    assert np.array_equal(lazy_scipy.Rotation.identity().as_matrix(), np.eye(3))


def test_the_collector_rests_during_a_quick_import_only(tmp_path, monkeypatch):
    (tmp_path / "notes_collector.py").write_text("import gc\nwas_enabled = gc.isenabled()")
    monkeypatch.syspath_prepend(tmp_path)
    assert not quick_import("notes_collector").was_enabled
    del sys.modules["notes_collector"]
    with pytest.raises(ImportError):
        quick_import("no_such_module")
    assert gc.isenabled() and not gc.get_freeze_count()


@pytest.mark.parametrize("cores", ["1", "3"])
@pytest.mark.parametrize("count", [0, 1, 8, 9])
def test_chunks_cover_the_range_in_order(monkeypatch, cores, count):
    monkeypatch.setenv("FLESHKEYS_CORES", cores)
    items = np.arange(count)
    assert np.array_equal(np.concatenate(map_chunks(items.__getitem__, count, 4)), items)
