"""The likeliest density with a single mode. Its logarithm is concave: a parabola, bent down at a few quantiles."""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.optimize import nnls

from .quantiles import quantiles

# Chosen, to bound the work.
_EDGES = np.linspace(-8, 8, 129)  # in standard deviations
_BENDS = np.array([0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98])
_MAX_STEPS = 30
_STEP_SHARES = 0.5 ** np.arange(8)
_LEAST_GAIN = 1e-4  # of a step, for each value
_LEAST_SLOPE = -1e3
_RIDGE = 1e-6  # two bends may fall in one bin

CENTRES = (_EDGES[1:] + _EDGES[:-1]) / 2


def histogram(values: np.ndarray, weights: np.ndarray, *, blur: float = 0.0) -> np.ndarray:
    """On the CENTRES, as if noise with a standard deviation of `blur` had been added."""
    counts = np.bincount(_EDGES[1:-1].searchsorted(values, "right"), weights, minlength=len(CENTRES))
    return gaussian_filter(counts, blur / (_EDGES[1] - _EDGES[0]))


def normalised(log_odds: np.ndarray) -> np.ndarray:
    """As scipy's log_softmax along the last axis, which takes several times as long."""
    log_odds = log_odds - log_odds.max(axis=-1, keepdims=True)
    return log_odds - np.log(np.exp(log_odds).sum(axis=-1, keepdims=True))


def _step(slopes: np.ndarray, curvature: np.ndarray, room: np.ndarray) -> np.ndarray:
    """To the top of that parabola, with no size falling by more than its `room`."""
    root = np.linalg.cholesky(curvature)
    return nnls(root.T, np.linalg.solve(root, slopes) + room @ root)[0] - room


def log_chances_of_single_mode(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Of each bin, where `shares` is the values' histogram.

    By Newton's method, since scipy's `minimize` took a seventh of the time of splitting.
    """
    shapes = np.vstack([CENTRES, -(CENTRES**2) / 2, np.minimum(quantiles(values, _BENDS)[:, None] - CENTRES, 0)])
    least_sizes = np.append(_LEAST_SLOPE, np.zeros(len(shapes) - 1))  # only the slope may have either sign
    sizes = np.eye(len(shapes))[1]
    log_chances = normalised(sizes @ shapes)
    for _ in range(_MAX_STEPS):
        chances = np.exp(log_chances)
        centred = shapes - (shapes @ chances)[:, None]
        slopes = centred @ shares
        curvature = centred * chances @ centred.T + _RIDGE * np.eye(len(shapes))
        trials = sizes + _STEP_SHARES[:, None] * _step(slopes, curvature, room=sizes - least_sizes)
        tried = normalised(trials @ shapes)
        gains = (tried - log_chances) @ shares
        if gains.max() < _LEAST_GAIN:
            break
        sizes, log_chances = trials[gains.argmax()], tried[gains.argmax()]
    return log_chances
