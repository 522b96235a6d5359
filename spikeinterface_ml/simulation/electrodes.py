"""Unrelated single electrodes, as varied as possible, for training a spike detector."""

import numpy as np

from .noise import background
from .shapes import add_train, log_uniform, spike_shape
from .tissue import grid_positions


def varied_electrodes(
    rng: np.random.Generator, count: int, duration_s: float, rate_hz: float
) -> tuple[np.ndarray, list[np.ndarray]]:
    """(samples, count) traces in noise of about 1, and each electrode's sorted peak times in samples."""
    hum = log_uniform(rng, 0.3, 10) * (rng.random() < 0.3)
    samples = round(duration_s * rate_hz)
    traces = background(rng, grid_positions(count, 1000.0), samples, rate_hz, rng.uniform(0, 10), hum)
    peaks = []
    for trace in traces.T:
        distant_s = rng.uniform(0, duration_s, rng.poisson(rng.uniform(0, 400) * duration_s))
        add_train(trace, rate_hz, spike_shape(rng), distant_s, rng.uniform(0.3, 1.8, len(distant_s)))
        times_s = rng.uniform(0, duration_s, rng.poisson(log_uniform(rng, 15, 90) * duration_s))
        followers_s = times_s[rng.random(len(times_s)) < 0.1]
        times_s = np.sort(np.r_[times_s, followers_s + rng.uniform(0.0002, 0.002, len(followers_s))])
        times_s = times_s[(np.diff(times_s, prepend=-1) > 0.0002) & (times_s < duration_s)]
        for own_s in np.array_split(rng.permutation(times_s), 6):
            size = log_uniform(rng, 2.5, 12) if rng.random() < 0.7 else log_uniform(rng, 10, 120)
            add_train(trace, rate_hz, spike_shape(rng), own_s, size * rng.uniform(0.8, 1.2, len(own_s)))
        peaks.append(times_s * rate_hz)
    return traces, peaks
