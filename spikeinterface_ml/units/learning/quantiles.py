"""Quantiles of the few hundred values of one cluster. NumPy's own spend far longer on checks than on sorting."""

import numpy as np

from .compiler import also_in_kernels


@also_in_kernels
def _quantile_of_sorted(values: np.ndarray, share: float) -> float:
    below, beyond = divmod(share * (len(values) - 1), 1)
    lower = float(values[int(below)])
    upper = float(values[min(int(below) + 1, len(values) - 1)])
    return lower + beyond * (upper - lower)


@also_in_kernels
def quantile(values: np.ndarray, share: float) -> float:
    return _quantile_of_sorted(np.sort(values), share)


@also_in_kernels
def median(values: np.ndarray) -> float:
    return quantile(values, 0.5)


@also_in_kernels
def central_range(values: np.ndarray, share: float) -> float:
    """The width of the range that holds that share of the values, with as many below it as above."""
    values = np.sort(values)
    return _quantile_of_sorted(values, (1 + share) / 2) - _quantile_of_sorted(values, (1 - share) / 2)


def quantiles(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    return np.interp(shares * (len(values) - 1), np.arange(len(values)), np.sort(values))
