"""Gaussian mixtures on a line. A fit makes thousands of them, which takes scikit-learn minutes."""

import numpy as np
from numba import njit

_ITERATIONS = 60


@njit(cache=True, nogil=True, error_model="numpy")
def _fit(values: np.ndarray, counts: np.ndarray, means: np.ndarray, floor: float) -> tuple[float, np.ndarray]:
    """The BIC and each value's likeliest component, by expectation-maximisation on a histogram."""
    size, total = len(means), counts.sum()
    weights, variances = np.full(size, 1 / size), np.full(size, floor + (values[-1] - values[0]) ** 2 / (16 * size**2))
    labels, chances, previous, likelihood = np.zeros(len(values), np.int64), np.zeros(size), -np.inf, 0.0
    for _ in range(_ITERATIONS):
        moments, likelihood = np.zeros((size, 3)), 0.0
        for index, value in enumerate(values):
            density = 1e-300
            for part in range(size):
                chances[part] = weights[part] * np.exp(-0.5 * (value - means[part]) ** 2 / variances[part])
                chances[part] /= np.sqrt(2 * np.pi * variances[part])
                density += chances[part]
                labels[index] = part if part == 0 or chances[part] > chances[labels[index]] else labels[index]
            likelihood += counts[index] * np.log(density)
            for part in range(size):
                for power in range(3):
                    moments[part, power] += counts[index] * chances[part] / density * value**power
        for part in range(size):
            mass = moments[part, 0] + 1e-12
            weights[part], means[part] = mass / total, moments[part, 1] / mass
            variances[part] = max(moments[part, 2] / mass - means[part] ** 2, floor)
        if likelihood - previous < 1e-3 * total:
            break
        previous = likelihood
    return (3 * size - 1) * np.log(total) - 2 * likelihood, labels


def best_mixture(bins: np.ndarray, fewest: int, most: int) -> np.ndarray:
    """Labels from the mixture with the lowest BIC.

    The values are whole numbers. No component may be narrower than half a bin, or each bin would get its own.
    """
    values, inverse, counts = np.unique(bins, return_inverse=True, return_counts=True)
    values, ordered, best = values.astype(float), np.sort(bins), (np.inf, np.zeros(len(values), np.int64))
    for size in range(fewest, min(most, len(values)) + 1):
        means = ordered[(2 * np.arange(size) + 1) * len(bins) // (2 * size)] + np.linspace(-0.2, 0.2, size)
        best = min(best, _fit(values, counts.astype(float), means, 0.25), key=lambda fit: fit[0])
    return best[1][inverse]
