"""Background signals: coloured noise, field potentials and mains hum."""

import numpy as np
import scipy.signal
from scipy.spatial.distance import cdist

from .shapes import log_uniform


def _white(rng: np.random.Generator, channels: int, samples: int) -> np.ndarray:
    return rng.standard_normal((channels, samples), dtype=np.float32)


def _filtered(signal: np.ndarray, order: int, corner_hz: float, rate_hz: float) -> np.ndarray:
    """Low-passed along the last axis, with a variance of 1."""
    sections = scipy.signal.butter(order, corner_hz, fs=rate_hz, output="sos").astype(np.float32)
    signal = scipy.signal.sosfilt(sections, signal)
    return signal / signal.std()


def _mixing(positions_um: np.ndarray, sources_um: np.ndarray, length_um: float) -> np.ndarray:
    distances = cdist(positions_um, sources_um)
    weights = np.exp(-(distances - distances.min(axis=1, keepdims=True)) / length_um)
    return (weights / np.linalg.norm(weights, axis=1, keepdims=True)).astype(np.float32)


def background(
    rng: np.random.Generator,
    positions_um: np.ndarray,
    samples: int,
    rate_hz: float,
    field: float = 4.0,
    hum: float = 0.0,
) -> np.ndarray:
    """(samples, channels) noise whose fast part has a standard deviation of 1; `field` and `hum` are on that scale."""
    count = len(positions_um)
    fast = _white(rng, count, samples)
    pink = np.float32(rng.uniform(0, 0.6))
    corner_hz, order = min(log_uniform(rng, 3000, 14_000), 0.45 * rate_hz), int(rng.integers(1, 5))
    pink_hz = log_uniform(rng, 200, 1500)
    for row in fast:
        row[:] = _filtered(row, order, corner_hz, rate_hz)
        row += pink * _filtered(_white(rng, 1, samples)[0], 1, pink_hz, rate_hz)
    traces = fast.T @ (_mixing(positions_um, positions_um, log_uniform(rng, 3, 14)).T / np.hypot(1, pink))
    if field:
        sources = positions_um[rng.permutation(count)[: rng.integers(3, 9)]]
        slow = _filtered(_white(rng, len(sources), samples), 1, log_uniform(rng, 4, 40), rate_hz)
        traces += slow.T @ (np.float32(field) * _mixing(positions_um, sources, log_uniform(rng, 40, 400)).T)
    if hum:
        phase = 2 * np.pi * (rng.choice([50, 60]) + rng.normal(0, 0.03)) * np.arange(samples) / rate_hz
        wave = sum(np.sin(order * phase + rng.uniform(0, 7)) / order**2 for order in (1, 3, 5))
        traces += np.outer(np.float32(wave), (hum * rng.uniform(0.7, 1.3, count)).astype(np.float32))
    return traces
