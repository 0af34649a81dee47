"""The files and the interface of every release still work. Never make these fixtures again to get a test to pass."""

import numpy as np
import pytest

from tests.released.uses import RELEASES, USES, interface, unpacked


@pytest.fixture(scope="module", params=RELEASES, ids=lambda path: path.name)
def release(request, tmp_path_factory):
    return unpacked(request.param, tmp_path_factory.mktemp("released"))


@pytest.mark.parametrize("name", USES)
def test_a_model_gives_what_it_gave(release, name, tmp_path):
    with np.load(release / "results.npz") as results:
        then = results[name]
    assert np.linalg.norm(USES[name](release, tmp_path / "out.pc2") - then) < 0.03 * np.linalg.norm(then)


def test_no_name_argument_or_flag_is_gone(release):
    assert not set((release / "interface.txt").read_text().splitlines()) - set(interface())
