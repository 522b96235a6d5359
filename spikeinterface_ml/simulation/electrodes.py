"""Unrelated single electrodes, as varied as possible, for training a spike detector."""

import numpy as np

from .artefacts import add_random_artefacts
from .noise import background
from .shapes import add_train, log_uniform, sometimes, spike_shape
from .tissue import grid_positions, refractory

_CELLS_PER_ELECTRODE = 6
_MIN_GAP_S = 0.0002  # closer peaks could not be told apart


def _add_distant_cells(rng: np.random.Generator, trace: np.ndarray, *, duration_s: float, rate_hz: float) -> None:
    """Too small to be detected, so part of the noise."""
    firing_hz = rng.uniform(0, 400)
    times_s = rng.uniform(0, duration_s, rng.poisson(firing_hz * duration_s))
    add_train(trace, rate_hz, spike_shape(rng), times_s, sizes=rng.uniform(0.3, 1.8, len(times_s)))


def _times_with_collisions(rng: np.random.Generator, duration_s: float) -> np.ndarray:
    firing_hz = log_uniform(rng, 15, 90)
    times_s = rng.uniform(0, duration_s, rng.poisson(firing_hz * duration_s))
    followed_s = times_s[rng.random(len(times_s)) < 0.1]
    followers_s = followed_s + rng.uniform(_MIN_GAP_S, 0.002, len(followed_s))
    times_s = refractory(np.r_[times_s, followers_s], gap_s=_MIN_GAP_S)
    return times_s[times_s < duration_s]


def varied_electrodes(
    rng: np.random.Generator, *, count: int, duration_s: float, rate_hz: float
) -> tuple[np.ndarray, list[np.ndarray]]:
    """(samples, count) traces in noise of about 1, and each electrode's sorted peak times in samples."""
    hum = sometimes(rng, log_uniform(rng, 0.3, 10), chance=0.3)
    positions_um = grid_positions(count, pitch_um=1000.0)
    traces = background(rng, positions_um, round(duration_s * rate_hz), rate_hz, field=rng.uniform(0, 10), hum=hum)
    peaks = []
    for trace in traces.T:
        _add_distant_cells(rng, trace, duration_s=duration_s, rate_hz=rate_hz)
        times_s = _times_with_collisions(rng, duration_s)
        for cell_s in np.array_split(rng.permutation(times_s), _CELLS_PER_ELECTRODE):
            size = log_uniform(rng, 2.5, 12) if rng.random() < 0.7 else log_uniform(rng, 10, 120)
            add_train(trace, rate_hz, spike_shape(rng), cell_s, sizes=size * rng.uniform(0.8, 1.2, len(cell_s)))
        peaks.append(times_s * rate_hz)
        artefact_hz = sometimes(rng, rng.uniform(2, 14), chance=0.4)
        add_random_artefacts(rng, trace[:, None], rate_hz, per_second=artefact_hz, spread=0)
    return traces, peaks
