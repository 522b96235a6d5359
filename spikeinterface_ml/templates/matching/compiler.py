"""How the engine's kernels are compiled."""

import hashlib
from pathlib import Path
from typing import Any

from numba import njit

_PACKAGE = Path(__file__).parents[2]
_SHARED_SOURCES = ("templates/matching/*.py", "templates/*.py", "core/simd.py", "signal/interpolation.py")


def _digest_of_sources() -> str:
    paths = [path for pattern in _SHARED_SOURCES for path in sorted(_PACKAGE.glob(pattern))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:8]


_DIGEST = _digest_of_sources()

# Called only from other kernels. Python wrappers for their many arrays would double the time to compile.
# No kernel allocates, so numba's reference counting is left out: it would cost more than the arithmetic.
kernel = njit(error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def entry_kernel(function: Any) -> Any:
    """A kernel that Python calls, cached on disk.

    numba renews a cached kernel only when its own file changes, and would keep old code for the kernels that it
    calls. It files the cache under the function's name, so the name gets a digest of all their sources.
    """
    function.__qualname__ += f"_{_DIGEST}"
    return njit(cache=True, nogil=True, error_model="numpy", _nrt=False)(function)
