"""Extracellular spike shapes, on a time grid fine enough to be placed between samples."""

from typing import Any

import numpy as np
import scipy.signal

FINE_RATE_HZ = 120_000.0
FINE_PER_MS = 120
PEAK = 2 * FINE_PER_MS
_TIME_MS = (np.arange(6 * FINE_PER_MS) - PEAK) / FINE_PER_MS
_TAPER = scipy.signal.windows.tukey(len(_TIME_MS), 0.3)
KINDS = {"somatic": 0.35, "narrow": 0.25, "wide": 0.15, "axonal": 0.15, "upward": 0.1}
_DOWNSTROKE_MS = {"somatic": (0.06, 0.13), "narrow": (0.04, 0.08), "wide": (0.11, 0.22), "axonal": (0.04, 0.1)}


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


def sometimes(rng: np.random.Generator, value: Any, *, chance: float) -> Any:
    """The value, or else 0."""
    return value * (rng.random() < chance)


def lobe(time_ms: np.ndarray, *, rise_ms: float, fall_ms: float, tail: float = 2.0) -> np.ndarray:
    """A bump of height 1 at time 0. A `tail` of 2 falls like a Gaussian, and 1 like an exponential."""
    rising = 0.5 * (time_ms / rise_ms) ** 2
    falling = ((1 + (time_ms / fall_ms) ** 2) ** (tail / 2) - 1) / tail
    return np.exp(-np.where(time_ms < 0, rising, falling))


def spike_shape(rng: np.random.Generator, kind: str | None = None) -> np.ndarray:
    """Six milliseconds with a main peak of size 1 at index PEAK."""
    kind = kind or str(rng.choice(list(KINDS), p=list(KINDS.values())))
    if kind == "upward":
        return -spike_shape(rng, str(rng.choice(["somatic", "narrow", "wide"])))
    down_ms = log_uniform(rng, *_DOWNSTROKE_MS[kind])
    up_ms = down_ms * rng.uniform(0.8, 1.8)
    shape = -lobe(_TIME_MS, rise_ms=down_ms, fall_ms=up_ms, tail=rng.uniform(1.3, 2))

    rebound_ms = up_ms * rng.uniform(2, 4.5)
    rebound = lobe(
        _TIME_MS - rebound_ms,
        rise_ms=rebound_ms * rng.uniform(0.25, 0.5),
        fall_ms=log_uniform(rng, 0.08, 0.7),
        tail=1.3,
    )
    shape += rng.uniform(0.08, 0.6) * rebound

    leading_size = rng.uniform(0.2, 0.55) if kind == "axonal" else rng.uniform(0, 0.5) ** 2
    leading_ms = down_ms * rng.uniform(2, 3)
    shape += leading_size * lobe(_TIME_MS + leading_ms, rise_ms=down_ms * log_uniform(rng, 0.7, 5), fall_ms=down_ms)

    late_size = rng.normal(0, 0.05)
    shape += late_size * lobe(_TIME_MS - rng.uniform(0.7, 1.6), rise_ms=0.3, fall_ms=0.5)

    if rng.random() < 0.4:  # the amplifier's own high-pass
        numerator, denominator = scipy.signal.butter(1, rng.uniform(100, 300), "high", fs=FINE_RATE_HZ)
        shape = scipy.signal.lfilter(numerator, denominator, shape)
    shape = np.roll(shape, PEAK - shape.argmin()) * _TAPER
    return (shape / -shape[PEAK]).astype(np.float32)


def add_waveform(traces: np.ndarray, rate_hz: float, waveform: np.ndarray, time_s: float, gains: np.ndarray) -> None:
    """Add a fine (time, channels or 1) waveform, times each channel's gain, with its index PEAK at `time_s`."""
    start = (time_s - PEAK / FINE_RATE_HZ) * rate_hz
    first = max(int(np.ceil(start)), 0)
    stop = min(int(start + (len(waveform) - 1) * rate_hz / FINE_RATE_HZ), len(traces))
    if stop > first:
        fine = ((np.arange(first, stop) - start) * (FINE_RATE_HZ / rate_hz) + 0.5).astype(int)
        traces[first:stop] += waveform[fine] * gains


def add_train(trace: np.ndarray, rate_hz: float, shape: np.ndarray, times_s: np.ndarray, sizes: np.ndarray) -> None:
    """Add one shape at many times to a single channel."""
    starts = (times_s - PEAK / FINE_RATE_HZ) * rate_hz
    samples = np.ceil(starts).astype(int)[:, None] + np.arange(int(len(shape) * rate_hz / FINE_RATE_HZ) - 1)
    fine = ((samples - starts[:, None]) * (FINE_RATE_HZ / rate_hz) + 0.5).astype(int)
    inside = (samples >= 0) & (samples < len(trace))
    np.add.at(trace, samples[inside], (shape[fine] * sizes[:, None])[inside].astype(trace.dtype))
