"""Fixtures for every test."""

import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    """Keep tests, and the processes that they start, out of the user's cache. Warp's kernel cache is shared.

    No prepared face is kept, since a test may patch what preparing depends on. The tests of that cache turn it on.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FLESHKEYS_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("FLESHKEYS_CACHE_MB", "0")
        patch.setenv("FLESHKEYS_DEVICE", "cpu")  # tests that mean to use a GPU name it
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of other people's rigs and takes. Tests that ask for it are skipped without it."""
    folder = os.environ.get("FLESHKEYS_DATA")
    if not folder:
        pytest.skip("FLESHKEYS_DATA is not set")
    assert Path(folder).is_dir(), f"FLESHKEYS_DATA is {folder}, which is not a folder"
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def head(_private_cache):
    """The built-in head. Every test shares it: copy an array before changing it."""
    from fleshkeys.data.builtin import builtin_head

    return builtin_head()
