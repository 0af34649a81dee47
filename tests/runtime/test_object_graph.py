"""Flattening a graph of objects to data, and restoring it."""

import json
import threading
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import sparse

from fleshkeys.anatomy.lattice import Tissue
from fleshkeys.collision.bvh import BVH
from fleshkeys.runtime.object_graph import UnstorableError, flatten, restore
from fleshkeys.runtime.per_thread import per_thread
from fleshkeys.runtime.warp_setup import to_warp, wp


@dataclass(frozen=True, eq=False)
class Holder:
    item: object

    @per_thread
    def lock(self):
        return threading.Lock()


CLASSES = {
    f"{__name__}.Holder",
    "fleshkeys.anatomy.lattice.Tissue",
    "fleshkeys.collision.bvh.BVH",
    f"{sparse.csr_matrix.__module__}.csr_matrix",
}


def copied(root, shared=None):
    graph, blocks = flatten(root, CLASSES, shared or {})
    return restore(json.loads(json.dumps(graph)), [block.copy() for block in blocks], CLASSES, shared or {})


def test_plain_values_keep_their_types():
    values = [None, True, 3, 0.1, np.inf, "é", (1, [2]), {4: "a"}, slice(1, None), np.float32(0.1), np.float64(2)]
    values += [np.int64(2**60 + 1), np.bool_(True), Tissue.MUSCLE]
    assert [(type(value), value) for value in copied(values)] == [(type(value), value) for value in values]


def test_arrays_keep_their_layout_and_share_memory_as_they_did():
    whole = np.arange(24.0).reshape(4, 6)
    arrays = [whole, whole.T, whole[::-2, 1:3], np.broadcast_to(whole[0], (9, 6)), np.array(7), whole[:0], whole > 3]
    *copies, on_warp = copied([*arrays, to_warp(whole[1], wp.vec3d)])
    for copy, array in zip(copies, arrays, strict=True):
        assert np.array_equal(copy, array) and copy.dtype == array.dtype
        assert copy.strides == array.strides or not array.size
    copies[0][:] = -1
    assert all((view == -1).all() for view in [*copies[1:4], on_warp.numpy()])
    assert whole.min() == 0
    assert sum(map(len, flatten(arrays[:4], CLASSES, {})[1])) == whole.nbytes


def test_one_object_stays_one_even_in_a_cycle_and_a_shared_one_is_not_copied():
    outside = object()
    holder = Holder([outside])
    holder.item.append(holder)
    assert holder.lock
    first, second = copied((holder, holder), {"outside": outside})
    assert first is second is first.item[1] is not holder
    assert first.item[0] is outside
    assert first.lock is not holder.lock


def test_warp_structs_and_arrays():
    bvh = BVH()
    bvh.aabbs = wp.array(np.arange(12.0).reshape(6, 2), dtype=float, device="cpu")
    bvh.level_starts = wp.vec4i(1, 2, 3, 4)
    types = [wp.bool, wp.uint64, wp.vec3, wp.mat33, wp.types.vector(8, int)]
    struct, *arrays = copied([bvh, to_warp([], wp.vec3i), *(to_warp(np.arange(72), dtype) for dtype in types)])
    assert np.array_equal(struct.aabbs.numpy(), bvh.aabbs.numpy())
    assert list(struct.level_starts) == [1, 2, 3, 4]
    assert all(wp.types.types_equal(a.dtype, b) for a, b in zip(arrays, [wp.vec3i, *types], strict=True))
    assert [len(array) for array in arrays] == [0, 72, 72, 24, 8, 9]


def test_a_restored_sparse_matrix_transposes_without_a_copy():
    matrix = sparse.random(30, 20, 0.3, "csr", random_state=0)
    copy = copied(matrix)
    assert (copy != matrix).nnz == 0
    assert np.shares_memory(copy.T.data, copy.data)


@pytest.mark.parametrize("item", [len, lambda: 0, Holder, threading.Lock(), np.array([None])])
def test_what_is_not_data_is_named_by_its_path(item):
    with pytest.raises(UnstorableError, match=r"Holder.item\['a'\]\[1\] is a \w+\.\w+"):
        flatten(Holder({"a": [0, item]}), CLASSES, {})


@pytest.mark.parametrize(
    "node", [["object", "pathlib.Path", {}], ["array", 0, "|O", [1], [8]], ["array", 0, "<f8", [9], [8]], ["call"]]
)
def test_only_listed_classes_and_numbers_within_their_block_are_restored(node):
    with pytest.raises((LookupError, TypeError, ValueError)):
        restore({"root": [0], "nodes": [node], "places": [[0, 0]]}, [np.zeros(8, np.uint8)], CLASSES, {})
