"""Using the memory of one chunk's large arrays again for the next chunk's.

Otherwise each is handed back to the system, which clears it anew. That took a tenth of the time of sorting.
"""

import math
import mmap
import threading
import weakref
from collections import defaultdict
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

_CACHE_LINE_BYTES = 64
_SIZE_STEP_BYTES = 2**19  # sizes are rounded up to it, so that similar arrays fit; smaller ones are not kept


class _Recycling:
    """Memory is kept only while some thread is inside this context."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._free: defaultdict[int, list[np.ndarray]] = defaultdict(list)

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._free.clear()

    def _give_back(self, memory: np.ndarray) -> None:
        if self._users:
            self._free[len(memory)].append(memory)

    def take(self, size: int) -> np.ndarray:
        """At least that many bytes. They come back once no array looks at them."""
        if size < _SIZE_STEP_BYTES or not self._users:
            return np.empty(size, np.uint8)
        size += -size % _SIZE_STEP_BYTES
        try:
            memory = self._free[size].pop()
        except IndexError:
            memory = np.empty(size, np.uint8)
        lent = np.frombuffer(memory.data, np.uint8)  # every view of it keeps it alive
        weakref.finalize(lent, self._give_back, memory)
        return lent


recycling = _Recycling()


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> np.ndarray:
    """An array that starts on a line of the CPU's cache. Otherwise each vector would straddle two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = recycling.take(size + _CACHE_LINE_BYTES)
    start = -memory.ctypes.data % _CACHE_LINE_BYTES
    return memory[start : start + size].view(dtype).reshape(shape)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> np.ndarray:
    array = aligned_empty(shape, dtype)
    array.fill(0)
    return array


def empty(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> np.ndarray:
    """For an array that may be large. A small one, as in a live stream, takes no longer than with NumPy."""
    if math.prod(shape) * np.dtype(dtype).itemsize < _SIZE_STEP_BYTES:
        return np.empty(shape, dtype)
    return aligned_empty(shape, dtype)


def zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> np.ndarray:
    array = empty(shape, dtype)
    array.fill(0)
    return array


def sparse_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Only the parts that are written to take memory. NumPy asks for pages so large that all would be."""
    count = math.prod(shape)
    pages = mmap.mmap(-1, max(count * np.dtype(dtype).itemsize, 1), access=mmap.ACCESS_COPY)
    return np.frombuffer(pages, dtype, count).reshape(shape)
