"""Background signals: coloured noise, field potentials and mains hum."""

import numpy as np
import scipy.signal
from scipy.spatial.distance import cdist

from .shapes import log_uniform


def _white(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.standard_normal(shape, dtype=np.float32)


def _low_passed(signal: np.ndarray, *, order: int, corner_hz: float, rate_hz: float) -> np.ndarray:
    """Along the last axis, with a variance of 1."""
    sections = scipy.signal.butter(order, corner_hz, fs=rate_hz, output="sos").astype(np.float32)
    signal = scipy.signal.sosfilt(sections, signal)
    return signal / signal.std()


def _mixing(positions_um: np.ndarray, sources_um: np.ndarray, *, length_um: float) -> np.ndarray:
    """(channels, sources) weights that fall with distance, and keep the variance."""
    distances = cdist(positions_um, sources_um)
    weights = np.exp(-(distances - distances.min(axis=1, keepdims=True)) / length_um)
    return (weights / np.linalg.norm(weights, axis=1, keepdims=True)).astype(np.float32)


def _fast_noise(
    rng: np.random.Generator, white_rng: np.random.Generator, positions_um: np.ndarray, samples: int, rate_hz: float
) -> np.ndarray:
    sources = _white(white_rng, len(positions_um), samples)
    pink_size = np.float32(rng.uniform(0, 0.6))
    corner_hz = min(log_uniform(rng, 3000, 14_000), 0.45 * rate_hz)
    order = int(rng.integers(1, 5))
    pink_hz = log_uniform(rng, 200, 1500)
    for row in sources:
        row[:] = _low_passed(row, order=order, corner_hz=corner_hz, rate_hz=rate_hz)
        row += pink_size * _low_passed(_white(white_rng, samples), order=1, corner_hz=pink_hz, rate_hz=rate_hz)
    mixing = _mixing(positions_um, positions_um, length_um=log_uniform(rng, 3, 14))
    return sources.T @ (mixing.T / np.hypot(1, pink_size))


def _field_potential(
    rng: np.random.Generator,
    white_rng: np.random.Generator,
    positions_um: np.ndarray,
    samples: int,
    rate_hz: float,
    size: float,
) -> np.ndarray:
    sources_um = positions_um[rng.permutation(len(positions_um))[: rng.integers(3, 9)]]
    sources = _white(white_rng, len(sources_um), samples)
    sources = _low_passed(sources, order=1, corner_hz=log_uniform(rng, 4, 40), rate_hz=rate_hz)
    mixing = _mixing(positions_um, sources_um, length_um=log_uniform(rng, 40, 400))
    return sources.T @ (np.float32(size) * mixing.T)


def _hum(rng: np.random.Generator, channels: int, samples: int, rate_hz: float, size: float) -> np.ndarray:
    mains_hz = rng.choice([50, 60]) + rng.normal(0, 0.03)
    phase = 2 * np.pi * mains_hz * np.arange(samples) / rate_hz
    wave = sum(np.sin(harmonic * phase + rng.uniform(0, 7)) / harmonic**2 for harmonic in (1, 3, 5))
    sizes = size * rng.uniform(0.7, 1.3, channels)
    return np.outer(np.float32(wave), sizes.astype(np.float32))


def background(
    rng: np.random.Generator,
    positions_um: np.ndarray,
    samples: int,
    rate_hz: float,
    field: float = 4.0,
    hum: float = 0.0,
    white_rng: np.random.Generator | None = None,
) -> np.ndarray:
    """(samples, channels) noise whose fast part has a standard deviation of 1; `field` and `hum` are on that scale.

    With `white_rng`, `rng` draws only the kind of noise, so that its seed gives more of the same kind.
    """
    white_rng = white_rng or rng
    traces = _fast_noise(rng, white_rng, positions_um, samples, rate_hz)
    if field:
        traces += _field_potential(rng, white_rng, positions_um, samples, rate_hz, size=field)
    if hum:
        traces += _hum(rng, len(positions_um), samples, rate_hz, size=hum)
    return traces
