"""How kernels that call each other across files are compiled, and telling the user of it."""

import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from numba import njit
from numba.core import event
from tqdm.auto import tqdm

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


def is_cached(entry_kernel: Any) -> bool:
    """Whether any run has compiled it, as its sources now are."""
    name = f"*.{entry_kernel.py_func.__qualname__}-*.py{sys.version_info.major}{sys.version_info.minor}.nbi"
    return any(Path(entry_kernel.stats.cache_path).glob(name))


class _Counter(event.Listener):
    def __init__(self) -> None:
        self.bar: tqdm | None = None

    def on_start(self, event: Any) -> None:
        if self.bar is None:
            self.bar = tqdm(desc="compiling, in the first run only", unit=" functions", leave=False, delay=1)

    def on_end(self, event: Any) -> None:
        if self.bar is not None:
            self.bar.update()


@contextmanager
def showing_compilation() -> Iterator[None]:
    """With a progress bar, if anything is compiled."""
    counter = _Counter()
    with event.install_listener("numba:compile", counter):
        try:
            yield
        finally:
            if counter.bar is not None:
                counter.bar.close()
