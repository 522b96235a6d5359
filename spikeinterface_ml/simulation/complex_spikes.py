"""Shapes of complex spikes, and of the slow events that are not complex spikes.

The onset, at index PEAK, is the peak of the initial fast spike or, where there is none, the start of the slow wave.
"""

from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from .shapes import FINE_PER_MS, PEAK, lobe, log_uniform, sometimes

_TIME_MS = (np.arange(32 * FINE_PER_MS) - PEAK) / FINE_PER_MS
_FADE = np.clip((_TIME_MS[-1] - _TIME_MS) / 8, 0, 1)
_LATEST_SPIKELET_MS = 18
_LENGTH_RANGE_MS = (3, 12)


@dataclass(frozen=True)
class ComplexShape:
    """One cell's habits, from which each of its complex spikes is drawn."""

    first_spike: np.ndarray
    spikelet: np.ndarray
    spikelet_sizes: np.ndarray
    intervals_ms: np.ndarray
    fewest_spikelets: int
    irregularity: float
    slow_size: float
    slow_rise_ms: float
    slow_fall_ms: float
    rebound: float
    rounded: bool

    def _draw_spikes(self, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """The first spike with its spikelets, and the time of the last of them."""
        count = int(rng.integers(self.fewest_spikelets, len(self.intervals_ms) + 1))
        delays_ms = np.cumsum(self.intervals_ms[:count] * np.exp(rng.normal(0, 0.6 * self.irregularity, count)))
        spikes = np.zeros(len(_TIME_MS), np.float32)
        spikes[: len(self.first_spike)] = self.first_spike * rng.normal(1, 0.07)
        for delay_ms, size in zip(delays_ms[delays_ms < _LATEST_SPIKELET_MS], self.spikelet_sizes):
            start = round(delay_ms * FINE_PER_MS)
            spikes[start : start + len(self.spikelet)] += (
                self.spikelet * size * np.exp(rng.normal(0, self.irregularity))
            )
        return spikes, delays_ms.max(initial=0)

    def _draw_wave(self, rng: np.random.Generator, last_spikelet_ms: float) -> tuple[np.ndarray, float]:
        """The slow wave, and its length."""
        stretch = rng.uniform(0.85, 1.15)
        since_ms = _TIME_MS.clip(0)
        if self.rounded:  # lasts as long as the burst
            length_ms = min(last_spikelet_ms + self.slow_fall_ms * stretch, 20)
            skew = min(0.5 + self.slow_rise_ms, 1.1)
            wave = np.sin(np.pi * (since_ms / length_ms).clip(0, 1) ** skew) ** 2
        else:
            length_ms = self.slow_rise_ms + 1.5 * self.slow_fall_ms * stretch
            wave = (1 - np.exp(-((since_ms / self.slow_rise_ms) ** 1.5))) * np.exp(-((since_ms / length_ms) ** 1.6))
        rebound = lobe(_TIME_MS - 1.4 * length_ms, rise_ms=0.35 * length_ms, fall_ms=0.5 * length_ms)
        wave = wave / wave.max() - self.rebound * rebound
        return (wave * _FADE * self.slow_size * rng.normal(1, 0.15)).astype(np.float32), length_ms

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, float]:
        """An event's fast part, its slow part, and its length in milliseconds."""
        spikes, last_spikelet_ms = self._draw_spikes(rng)
        wave, wave_ms = self._draw_wave(rng, last_spikelet_ms)
        return spikes, wave, float(np.clip(max(last_spikelet_ms + 1, wave_ms), *_LENGTH_RANGE_MS))


def somatic_shape(rng: np.random.Generator, simple: np.ndarray, *, prominence: float) -> ComplexShape:
    """The cell's simple spike, then smaller spikelets, mostly on a slow wave."""
    most = int(rng.integers(2, 7))
    spikelet = scipy.ndimage.gaussian_filter1d(simple, log_uniform(rng, 0.005, 0.2) * FINE_PER_MS)
    slow_size = prominence * sometimes(rng, log_uniform(rng, 0.12, 0.9), chance=0.9)
    return ComplexShape(
        first_spike=simple * rng.uniform(0.8, 1.3),
        spikelet=spikelet / np.abs(spikelet).max(),
        spikelet_sizes=prominence * rng.uniform(0.15, 0.55) * rng.uniform(0.7, 1.3, most),
        intervals_ms=rng.uniform(1.1, 2.3) * rng.uniform(0.95, 1.2) ** np.arange(most),
        fewest_spikelets=int(rng.integers(1, most // 2 + 1)) if slow_size else max(2, most - 2),
        irregularity=rng.uniform(0.05, 0.4),
        slow_size=slow_size * (1 if rng.random() < 0.65 else -1),
        slow_rise_ms=log_uniform(rng, 0.3, 2),
        slow_fall_ms=rng.uniform(1.5, 5),
        rebound=sometimes(rng, rng.uniform(0, 0.5), chance=0.4),
        rounded=rng.random() < 0.5,
    )


def dendritic_shape(rng: np.random.Generator, simple: np.ndarray) -> ComplexShape:
    """A slow wave of either sign with broad ripples, with or without a fast spike at its start."""
    most = int(rng.integers(1, 5))
    sign = rng.choice([-1.0, 1.0])
    time_ms = _TIME_MS[: len(simple)]
    width_ms = log_uniform(rng, 0.15, 0.7)
    ripple = lobe(time_ms, rise_ms=width_ms, fall_ms=width_ms * rng.uniform(1, 1.6))
    ripple -= rng.uniform(0, 0.8) * lobe(time_ms + 2.2 * width_ms, rise_ms=0.7 * width_ms, fall_ms=width_ms)
    first = sometimes(rng, simple * rng.choice([-1, 1]) * log_uniform(rng, 0.1, 1.3), chance=0.7)
    hump = lobe(time_ms - rng.uniform(0.3, 0.8), rise_ms=0.15, fall_ms=rng.uniform(0.2, 0.6))
    return ComplexShape(
        first_spike=first + sometimes(rng, sign * hump * rng.uniform(0, 1), chance=0.6),
        spikelet=ripple * np.hanning(len(ripple)) ** 0.5 * sign * (1 if rng.random() < 0.7 else -1),
        spikelet_sizes=log_uniform(rng, 0.08, 0.7) * rng.uniform(0.5, 1) ** np.arange(most),
        intervals_ms=rng.uniform(1.3, 2.8, most),
        fewest_spikelets=int(rng.integers(0, most + 1)),
        irregularity=rng.uniform(0.03, 0.3),
        slow_size=sign * rng.uniform(0.5, 1),
        slow_rise_ms=log_uniform(rng, 0.25, 2.5),
        slow_fall_ms=log_uniform(rng, 1.2, 6),
        rebound=sometimes(rng, rng.uniform(0, 0.6), chance=0.5),
        rounded=False,
    )


def field_transient(rng: np.random.Generator) -> np.ndarray:
    """A smooth bump or a few waves, with no sharp onset."""
    width_ms = log_uniform(rng, 2, 15)
    time_ms = np.arange(-4 * width_ms, 5 * width_ms, 1 / FINE_PER_MS)
    waves = np.cos(time_ms / width_ms * rng.uniform(0, 2) + rng.uniform(0, 7))
    return (lobe(time_ms, rise_ms=width_ms, fall_ms=1.3 * width_ms) * waves).astype(np.float32)


def artefact(rng: np.random.Generator) -> np.ndarray:
    """A stimulus pulse with its decay, or the rattle of a movement."""
    if rng.random() < 0.5:
        width_ms = log_uniform(rng, 0.1, 1.2)
        pulse = ((_TIME_MS >= 0) & (width_ms > _TIME_MS)).astype(float)
        is_biphasic = rng.integers(2) == 1
        if is_biphasic:
            pulse -= np.roll(pulse, round(width_ms * FINE_PER_MS))
        decay_size = rng.normal(0, 0.1)
        decay = np.where(_TIME_MS > 0, np.exp(-_TIME_MS.clip(0) / rng.uniform(0.5, 5)), 0)
        shape = pulse + decay_size * decay
    else:
        shape = scipy.ndimage.gaussian_filter1d(rng.normal(size=len(_TIME_MS)), log_uniform(rng, 8, 100))
        shape *= np.hanning(len(shape))
    return (shape * _FADE / np.abs(shape).max()).astype(np.float32)
