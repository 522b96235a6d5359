"""The decorators of learning's kernels.

Each does much of the arithmetic of one test on one cluster. As many small calls to NumPy, it would hold Python's lock
for most of the time, and two threads would be slower than one.
"""

from numba import njit
from numba.extending import register_jitable

from ...core.kernels import entry_kernel_using

_SHARED_FILES = ("arithmetic", "compact", "quantiles")
kernel = entry_kernel_using(*(f"units/learning/{name}.py" for name in _SHARED_FILES), allocates=True)
# Called only from kernels. Its sums may be taken in any order, so that they use vectors.
inner_kernel = njit(
    error_model="numpy", fastmath={"reassoc", "contract"}, no_cpython_wrapper=True, no_cfunc_wrapper=True
)
# Plain Python, which kernels can call too.
also_in_kernels = register_jitable
