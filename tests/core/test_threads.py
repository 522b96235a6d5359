"""Work that is handed in out of order, and memory that is used again."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from spikeinterface_ml.core import memory
from spikeinterface_ml.core.turns import InOrder

LARGE = (600, 1000)


@given(order=st.permutations(range(30)), threads=st.integers(1, 5))
def test_tasks_run_in_order_however_they_are_handed_in(order, threads):
    done = []
    in_order = InOrder()
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda number: in_order.hand_in(number, partial(done.append, number)), order))
    assert done == list(range(30))


def test_memory_is_used_again_only_once_its_last_view_is_gone():
    with memory.recycling:
        array = memory.zeros(LARGE)
        address = array.ctypes.data
        view = array.T[5:].view(np.int32)
        del array
        other = memory.empty(LARGE)
        other[:] = 1
        assert not view.any()

        view[:] = 1
        del view
        again = memory.zeros(LARGE)
        assert again.ctypes.data == address and address % 64 == 0 and not again.any()
