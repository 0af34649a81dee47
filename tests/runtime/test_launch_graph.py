import gc
from concurrent.futures import ThreadPoolExecutor

from fleshkeys.runtime.launch_graph import LaunchGraph, Loop
from fleshkeys.runtime.warp_setup import record_launch, to_warp, wp


@wp.kernel
def add(amount: wp.array[int], total: wp.array[int], running: wp.array[int]):
    total[0] += amount[0]
    running[0] = 1


@wp.kernel
def double_up_to(limit: int, total: wp.array[int], running: wp.array[int]):
    total[0] *= 2
    running[0] = wp.where(total[0] < limit, 1, 0)


def test_graphs_with_loops_are_built_and_run_on_many_threads_and_keep_their_arrays():
    def run(limit):
        state = [wp.zeros(1, dtype=int, device="cpu") for _ in range(2)]
        loop = Loop(record_launch(double_up_to, 1, limit, *state), state[1])
        before, after = (record_launch(add, 3, to_warp([amount], int), *state) for amount in (1, 10))
        graph = LaunchGraph([*before, loop, *after])
        gc.collect(0)
        graph.run()
        return int(state[0].numpy()[0])

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, [3 << n for n in range(1, 20)])) == [30 + (3 << n) for n in range(1, 20)]
