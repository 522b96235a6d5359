"""What a rig and an awake animal add to a recording. Each shape has a peak of 1, and comes at the recording's rate."""

import numpy as np
import scipy.signal

from .shapes import FINE_PER_MS, FINE_RATE_HZ, log_uniform, sometimes


def _fine_time_ms(duration_ms: float) -> np.ndarray:
    return np.arange(round(duration_ms * FINE_PER_MS)) / FINE_PER_MS


def _edge(rng: np.random.Generator) -> np.ndarray:
    """A contact, a relay or a light going on: a jump that leaks away."""
    decay_ms = log_uniform(rng, 0.6, 15)
    time_ms = _fine_time_ms(7 * decay_ms)
    return (1 - np.exp(-time_ms / log_uniform(rng, 0.005, 0.12))) * np.exp(-time_ms / decay_ms)


def _pulse(rng: np.random.Generator) -> np.ndarray:
    """An electrical stimulus of one or two phases, and the charge that it leaves on the electrode."""
    width_ms = log_uniform(rng, 0.25, 4)
    decay_ms = log_uniform(rng, 0.3, 6)
    time_ms = _fine_time_ms(2 * width_ms + 6 * decay_ms)
    second_phase = sometimes(rng, rng.uniform(0.5, 1), chance=0.6)
    pulse = np.select([time_ms < width_ms, time_ms < 2 * width_ms], [1, -second_phase])
    return pulse + rng.normal(0, 0.1) * np.exp(-time_ms / decay_ms)


def _ringing(rng: np.random.Generator) -> np.ndarray:
    """A discharge, or a knock on the headstage."""
    frequency_khz = log_uniform(rng, 0.7, 5)
    decay_ms = rng.uniform(2, 8) / frequency_khz
    time_ms = _fine_time_ms(6 * decay_ms)
    return np.sin(2 * np.pi * frequency_khz * time_ms) * np.exp(-time_ms / decay_ms)


def transient(rng: np.random.Generator, rate_hz: float) -> np.ndarray:
    """A short artefact of any kind, as an amplifier passes it."""
    shape = rng.choice(np.array([_edge, _edge, _pulse, _pulse, _ringing]))(rng)
    corner_hz = min(log_uniform(rng, 5000, 20_000), 0.45 * rate_hz)
    shape = scipy.signal.sosfilt(
        scipy.signal.butter(rng.integers(1, 4), corner_hz, fs=FINE_RATE_HZ, output="sos"), shape
    )
    step = FINE_RATE_HZ / rate_hz
    sampled = shape[np.arange(rng.uniform(0, step), len(shape) - 1, step).astype(int)]
    return (sampled / np.abs(sampled).max()).astype(np.float32)


def muscle_noise(rng: np.random.Generator, rate_hz: float) -> np.ndarray:
    """One contraction. Its size is that of the noise at its height."""
    samples = round(log_uniform(rng, 0.02, 0.2) * rate_hz)
    band_hz = (log_uniform(rng, 40, 400), log_uniform(rng, 700, 3400))
    sections = scipy.signal.butter(rng.integers(1, 4), band_hz, "bandpass", fs=rate_hz, output="sos")
    noise = scipy.signal.sosfilt(sections, rng.standard_normal(samples))
    return (noise / noise.std() * scipy.signal.windows.tukey(samples, rng.uniform(0.2, 1))).astype(np.float32)


def oscillation(rng: np.random.Generator, rate_hz: float) -> np.ndarray:
    """A few tens of cycles, such as a ripple: no artefact, but no spike either."""
    frequency_hz = log_uniform(rng, 120, 450)
    time_s = np.arange(round(rng.uniform(0.025, 0.12) * rate_hz)) / rate_hz
    slowing = rng.uniform(0, 0.15) * time_s / time_s[-1]
    wave = np.sin(2 * np.pi * frequency_hz * time_s * (1 - slowing / 2) + rng.uniform(0, 7))
    return (wave * scipy.signal.windows.tukey(len(time_s), rng.uniform(0.6, 1))).astype(np.float32)


def add_at(traces: np.ndarray, start: int, shape: np.ndarray, gains: np.ndarray) -> None:
    """To (samples, channels) traces, as far as they reach."""
    part = traces[start : start + len(shape)]
    part += np.outer(shape[: len(part)], gains).astype(traces.dtype)


def add_random_artefacts(
    rng: np.random.Generator, traces: np.ndarray, rate_hz: float, *, per_second: float, spread: float
) -> None:
    """To (samples, channels) traces in units of their noise. `spread` is that of an artefact's size over channels."""
    for _ in range(rng.poisson(per_second * len(traces) / rate_hz)):
        choice = rng.random()
        if choice < 0.8:
            shape = transient(rng, rate_hz) * log_uniform(rng, 8, 250)
        elif choice < 0.9:
            shape = muscle_noise(rng, rate_hz) * log_uniform(rng, 2, 20)
        else:
            shape = oscillation(rng, rate_hz) * log_uniform(rng, 3, 25)
        gains = rng.choice([-1, 1]) * rng.lognormal(0, spread, traces.shape[1])
        add_at(traces, int(rng.integers(len(traces))), shape, gains)
