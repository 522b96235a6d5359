"""How kernels that call each other across files are compiled."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit

_PACKAGE = Path(__file__).parents[1]
_ALWAYS_USED = ("core/simd*.py", "core/references.py")

# Called only from other kernels. Python wrappers for their many arrays would double the time to compile.
# Few kernels allocate, so numba's reference counting is left out: it would cost more than the arithmetic.
kernel = njit(error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
# For a small kernel in an inner loop, where handing over the arrays would take as long as its work.
inlined_kernel = njit(error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)
allocating_kernel = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, fastmath={"reassoc"})


def entry_kernel_using(*sources: str, allocates: bool = False) -> Callable[[Any], Any]:
    """A decorator for kernels that Python calls, which are cached on disk. `sources` are patterns of file names.

    numba renews a cached kernel only when its own file changes, and would keep old code for the kernels that it
    calls. It files the cache under the function's name, so the name gets a digest of all their sources.
    """
    sources += _ALWAYS_USED
    paths = [path for pattern in sources for path in sorted(_PACKAGE.glob(pattern))]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:8]

    def compile_cached(function: Any) -> Any:
        function.__qualname__ += f"_{digest}"
        return njit(cache=True, nogil=True, error_model="numpy", _nrt=allocates)(function)

    return compile_cached
