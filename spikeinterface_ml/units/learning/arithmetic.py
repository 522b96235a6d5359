"""Steps that several of learning's kernels share. Rows are spikes, and arrays are in C order."""

import numpy as np

from .compiler import inner_kernel


@inner_kernel
def dot(first: np.ndarray, second: np.ndarray) -> float:
    total = first[0] * second[0]
    for index in range(1, len(first)):
        total += first[index] * second[index]
    return float(total)


@inner_kernel
def squared_norms(rows: np.ndarray) -> np.ndarray:
    norms = np.empty(len(rows))
    for index in range(len(rows)):
        norms[index] = dot(rows[index], rows[index])
    return norms


@inner_kernel
def norm(values: np.ndarray) -> float:
    """Never 0, so that it can be divided by."""
    return max(np.sqrt(dot(values, values)), 1e-9)


@inner_kernel
def add_scaled(total: np.ndarray, values: np.ndarray, scale: float) -> None:
    factor = total.dtype.type(scale)
    for index in range(len(total)):
        total[index] += factor * values[index]


@inner_kernel
def mean_of(rows: np.ndarray, is_member: np.ndarray) -> np.ndarray:
    mean = np.zeros(rows.shape[1], rows.dtype)
    share = 1 / np.count_nonzero(is_member)
    for index in range(len(rows)):
        if is_member[index]:
            add_scaled(mean, rows[index], share)
    return mean
