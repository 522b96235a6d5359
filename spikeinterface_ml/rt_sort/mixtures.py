"""Gaussian mixtures on a line. With scikit-learn's, a fit of 64 channels took about 60% longer."""

import numpy as np
from numba import njit

_MAX_ITERATIONS = 60
_CONVERGED_GAIN = 1e-3  # in log-likelihood, for each value
_MIN_VARIANCE = 0.25  # half a bin, squared: narrower components would each take one bin
_STARTING_SEPARATION = 0.2  # in bins: components that start in one bin could never part


@njit(no_cpython_wrapper=True, error_model="numpy")
def _fit(values: np.ndarray, counts: np.ndarray, means: np.ndarray) -> tuple[float, np.ndarray]:
    """The BIC and each value's likeliest component, by expectation-maximisation on a histogram."""
    size = len(means)
    total = counts.sum()
    weights = np.full(size, 1 / size)
    variances = np.full(size, _MIN_VARIANCE + (values[-1] - values[0]) ** 2 / (4 * size) ** 2)
    labels = np.zeros(len(values), np.int64)
    chances = np.zeros(size)
    previous = -np.inf
    log_likelihood = 0.0
    for _ in range(_MAX_ITERATIONS):
        moments = np.zeros((size, 3))
        log_likelihood = 0.0
        for index, value in enumerate(values):
            density = 1e-300
            for part in range(size):
                chances[part] = weights[part] * np.exp(-0.5 * (value - means[part]) ** 2 / variances[part])
                chances[part] /= np.sqrt(2 * np.pi * variances[part])
                density += chances[part]
            labels[index] = chances.argmax()
            log_likelihood += counts[index] * np.log(density)
            for part in range(size):
                for power in range(3):
                    moments[part, power] += counts[index] * chances[part] / density * value**power

        for part in range(size):
            mass, value_sum, square_sum = moments[part]
            mass += 1e-12
            weights[part] = mass / total
            means[part] = value_sum / mass
            variances[part] = max(square_sum / mass - means[part] ** 2, _MIN_VARIANCE)
        if log_likelihood - previous < _CONVERGED_GAIN * total:
            break
        previous = log_likelihood
    free_parameters = 3 * size - 1
    return free_parameters * np.log(total) - 2 * log_likelihood, labels


@njit(no_cpython_wrapper=True, error_model="numpy")
def _starting_means(values: np.ndarray, counts: np.ndarray, size: int) -> np.ndarray:
    """The middles of that many equal parts of the histogram."""
    means = np.empty(size)
    index = 0
    seen = counts[0]
    for part in range(size):
        while seen <= (2 * part + 1) * counts.sum() // (2 * size):
            index += 1
            seen += counts[index]
        means[part] = values[index] + _STARTING_SEPARATION * (2 * part / max(size - 1, 1) - 1)
    return means


@njit(cache=True, nogil=True, error_model="numpy")
def _best_labels(values: np.ndarray, counts: np.ndarray, fewest: int, most: int) -> np.ndarray:
    """For each of the values that occur."""
    best_bic = np.inf
    best_labels = np.zeros(len(values), np.int64)
    for size in range(fewest, min(most, len(values)) + 1):
        bic, labels = _fit(values, counts, _starting_means(values, counts, size))
        if bic < best_bic:
            best_bic = bic
            best_labels = labels
    return best_labels


def best_mixture(bins: np.ndarray, *, fewest: int, most: int) -> np.ndarray:
    """Labels for whole numbers in a small range, from the mixture with the lowest BIC."""
    lowest = int(bins.min())
    steps = bins.astype(np.int64) - lowest
    counts = np.bincount(steps)
    occurring = np.flatnonzero(counts)
    labels = np.zeros_like(counts)
    labels[occurring] = _best_labels((lowest + occurring).astype(float), counts[occurring], fewest, most)
    return labels[steps]
