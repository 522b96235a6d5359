"""Using the memory of one chunk's large arrays again for the next chunk's.

Otherwise each is handed back to the system, which clears it anew. That took a tenth of the time of sorting.
"""

import math
import mmap
import threading
import weakref
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
from numpy.typing import DTypeLike

from .turns import SharedContext

_CACHE_LINE_BYTES = 64
_SIZE_STEP_BYTES = 2**19  # sizes are rounded up to it, so that similar arrays fit; smaller ones are not kept


_free: defaultdict[int, dict[int, list[np.ndarray]]] = defaultdict(dict)  # by size, and by the thread that took it


@contextmanager
def _keeping_memory() -> Iterator[None]:
    yield
    _free.clear()


recycling = SharedContext(_keeping_memory)  # memory is kept only while some thread is inside it


def _give_back(thread: int, memory: np.ndarray) -> None:
    if recycling.users:
        _free[len(memory)].setdefault(thread, []).append(memory)


def _free_or_new(thread: int, size: int) -> np.ndarray:
    """The thread's own if it has any. What another core wrote last must first leave that core's cache."""
    by_thread = _free[size]
    for spare in (by_thread.get(thread, []), *by_thread.copy().values()):
        with suppress(IndexError):
            return spare.pop()
    return np.empty(size, np.uint8)


def _take(size: int) -> np.ndarray:
    """At least that many bytes. They come back once no array looks at them."""
    if size < _SIZE_STEP_BYTES or not recycling.users:
        return np.empty(size, np.uint8)
    size += -size % _SIZE_STEP_BYTES
    thread = threading.get_ident()
    memory = _free_or_new(thread, size)
    lent = np.frombuffer(memory.data, np.uint8)  # every view of it keeps it alive
    weakref.finalize(lent, _give_back, thread, memory)
    return lent


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> np.ndarray:
    """An array that starts on a line of the CPU's cache. Otherwise each vector would straddle two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = _take(size + _CACHE_LINE_BYTES)
    start = -memory.ctypes.data % _CACHE_LINE_BYTES
    return memory[start : start + size].view(dtype).reshape(shape)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> np.ndarray:
    array = aligned_empty(shape, dtype)
    array.fill(0)
    return array


def empty(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> np.ndarray:
    """For an array that may be large. A live stream recycles nothing, and its small blocks come straight from NumPy."""
    return aligned_empty(shape, dtype) if recycling.users else np.empty(shape, dtype)


def zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> np.ndarray:
    array = empty(shape, dtype)
    array.fill(0)
    return array


def sparse_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Only the parts that are written to take memory. NumPy asks for pages so large that all would be."""
    count = math.prod(shape)
    pages = mmap.mmap(-1, max(count * np.dtype(dtype).itemsize, 1), access=mmap.ACCESS_COPY)
    return np.frombuffer(pages, dtype, count).reshape(shape)
