"""Counting coincidences between sorted spike trains."""

import numpy as np


def count_pairs(first: np.ndarray, second: np.ndarray, low: float, high: float) -> int:
    """Pairs in which the spike of `second` comes from `low` to just under `high` after that of `first`."""
    return int((np.searchsorted(second, first + high) - np.searchsorted(second, first + low)).sum())


def nearest_index(times: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each time, the index of the nearest of the sorted `others`, which must not be empty."""
    after = np.searchsorted(others, times).clip(0, len(others) - 1)
    before = (after - 1).clip(0)
    return np.where(np.abs(others[before] - times) <= np.abs(others[after] - times), before, after)


def nearest_offsets(times: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each time, the nearest of the sorted `others` minus that time; infinite if there are none."""
    return others[nearest_index(times, others)] - times if len(others) else np.full(len(times), np.inf)


def pairs_within(first: np.ndarray, second: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The indices of all pairs that are at most `reach` apart. `second` must be sorted."""
    low, high = np.searchsorted(second, first - reach), np.searchsorted(second, first + reach, "right")
    rows = np.repeat(np.arange(len(first)), high - low)
    return rows, low[rows] + np.arange(len(rows)) - np.searchsorted(rows, rows)


def match_events(first: np.ndarray, second: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """The indices of one-to-one pairs, closest first. `second` must be sorted."""
    rows, columns = pairs_within(first, second, tolerance)
    partners, taken = np.full(len(first), -1), np.zeros(len(second), dtype=bool)
    order = np.argsort(np.abs(first[rows] - second[columns]), kind="stable")
    for row, column in zip(rows[order].tolist(), columns[order].tolist()):
        if partners[row] < 0 and not taken[column]:
            partners[row], taken[column] = column, True
    return np.flatnonzero(partners >= 0), partners[partners >= 0]


def precision_recall_f1(hits: int, found: int, true: int) -> tuple[float, float, float]:
    return hits / max(found, 1), hits / max(true, 1), 2 * hits / max(found + true, 1)
