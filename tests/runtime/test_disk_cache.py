"""The files of the cache of prepared faces."""

import errno
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from fleshkeys.protocol.cache import cache_bytes, cache_folder, clear_cache
from fleshkeys.protocol.messages import Message
from fleshkeys.runtime import disk_cache
from fleshkeys.runtime.disk_cache import read_entry, write_entry


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("FLESHKEYS_CACHE", str(tmp_path))
    monkeypatch.setenv("FLESHKEYS_CACHE_MB", "1")
    return cache_folder("faces")


def entry(key, size=20, value=7):
    return Message(key, {"value": value}, {"block": np.full(size, value, np.uint8)})


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_an_entry_is_kept_counted_and_cleared():
    assert read_entry("a") is None
    write_entry(entry("a"))
    assert read_entry("a").arrays["block"].tolist() == [7] * 20
    assert cache_bytes() > 20
    clear_cache()
    assert read_entry("a") is None


def test_any_damage_is_noticed(folder):
    write_entry(entry("a"))
    whole = (folder / "a").read_bytes()
    flipped = [whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in range(len(whole))]
    for damaged in [*flipped, *(whole[:at] for at in range(len(whole))), whole + b"\0", bytes(len(whole))]:
        (folder / "a").write_bytes(damaged)
        assert read_entry("a") is None
    (folder / "b").write_bytes(whole)
    assert read_entry("b") is None
    write_entry(entry("a"))
    assert read_entry("a")


def test_the_least_recently_used_make_room(folder):
    for age, key in enumerate("abc"):
        write_entry(entry(key, 300_000))
        os.utime(folder / key, (1000 + age, 1000 + age))
    (folder / "killed.partial").write_bytes(bytes(50_000))
    os.utime(folder / "killed.partial", (0, 0))
    assert read_entry("a")
    write_entry(entry("d", 300_000))
    assert names(folder) == ["a", "c", "d"]
    write_entry(entry("too large", 1_000_000))
    assert names(folder) == ["a", "c", "d"]


@pytest.mark.parametrize("step", [(disk_cache.zlib, "crc32"), (os, "replace")], ids=["full disk", "open on Windows"])
def test_a_failed_write_is_no_error_and_leaves_nothing(folder, monkeypatch, step):
    write_entry(entry("a"))

    def fail(*_):
        raise OSError(errno.ENOSPC, "No")

    with monkeypatch.context() as patch:
        patch.setattr(*step, fail)
        write_entry(entry("a", value=8))
    assert names(folder) == ["a"]
    assert read_entry("a").fields == {"value": 7}


def test_a_folder_that_cannot_be_made_is_no_error(folder):
    folder.write_text("a file")
    write_entry(entry("a"))
    assert read_entry("a") is None


def test_readers_see_whole_entries_while_others_write_and_evict():
    def use(value):
        key = "abcd"[value % 4]
        write_entry(entry(key, 400_000, value))
        found = read_entry(key)
        assert found is None or (found.arrays["block"] == found.fields["value"]).all()
        return bool(found)

    with ThreadPoolExecutor(4) as pool:
        assert any(list(pool.map(use, range(80))))
