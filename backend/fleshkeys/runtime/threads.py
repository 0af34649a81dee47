"""The core count, and concurrent calls. Warp's kernels and numpy's large loops release the GIL, so threads suffice."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

Result = TypeVar("Result")


def core_count() -> int:
    """Return FLESHKEYS_CORES if it is a positive integer, and else the number of cores that this process may use."""
    requested = os.environ.get("FLESHKEYS_CORES", "")
    if requested.isdecimal() and int(requested) > 0:
        return int(requested)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def stop_blas_spinning() -> None:
    """Make OpenBLAS's idle threads sleep at once, and leave their cores to ours. Call it before numpy is imported."""
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")  # they wait 2¹⁶ processor cycles for more work


def run_concurrently(*jobs: Callable[[], Any]) -> list[Any]:
    """Run the jobs at once and return their results. The first runs on this thread, and it alone may use a GPU."""
    with ThreadPoolExecutor(max(core_count() - 1, 1)) as pool:
        futures = [pool.submit(job) for job in jobs[1:]]
        first_result = jobs[0]()
        return [first_result, *(future.result() for future in futures)]


def map_chunks(work: Callable[[slice], Result], count: int, chunk_size: int) -> list[Result]:
    """Split `range(count)` into slices, at least one, and return `work` of each. They run on all cores."""
    chunks = [slice(start, start + chunk_size) for start in range(0, max(count, 1), chunk_size)]
    threads = min(core_count(), len(chunks))
    if threads == 1:
        return [work(chunk) for chunk in chunks]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, chunks))
