"""Gaussian mixtures on a line. A fit makes thousands of them, which takes scikit-learn minutes."""

import numpy as np
from numba import njit

_MAX_ITERATIONS = 60
_CONVERGED_GAIN = 1e-3  # in log-likelihood, for each value
_MIN_VARIANCE = 0.25  # half a bin, squared: narrower components would each take one bin
_STARTING_SEPARATION = 0.2  # in bins: components that start in one bin could never part


@njit(cache=True, nogil=True, error_model="numpy")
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


def best_mixture(bins: np.ndarray, *, fewest: int, most: int) -> np.ndarray:
    """Labels for whole numbers, from the mixture with the lowest BIC."""
    values, inverse, counts = np.unique(bins, return_inverse=True, return_counts=True)
    ordered = np.sort(bins)
    best_bic = np.inf
    best_labels = np.zeros(len(values), np.int64)
    for size in range(fewest, min(most, len(values)) + 1):
        middles_of_equal_parts = ordered[(2 * np.arange(size) + 1) * len(bins) // (2 * size)]
        means = middles_of_equal_parts + np.linspace(-_STARTING_SEPARATION, _STARTING_SEPARATION, size)
        bic, labels = _fit(values.astype(float), counts.astype(float), means)
        if bic < best_bic:
            best_bic = bic
            best_labels = labels
    return best_labels[inverse]
