"""Faults of a rig, each added to a whole simulated recording, for tests and benchmarks."""

from collections.abc import Callable

import numpy as np
import scipy.signal

from .artefacts import add_at, muscle_noise, oscillation, transient
from .shapes import log_uniform

_GUARD_S = 0.002


class Rig:
    """Traces in units of their noise. `hidden` marks the samples at which no sorter could see a spike."""

    def __init__(self, traces: np.ndarray, rate_hz: float, *, seed: int, main_channel: int = 0) -> None:
        sections = scipy.signal.butter(2, 300, "highpass", fs=rate_hz, output="sos")
        first_second = scipy.signal.sosfiltfilt(sections, traces[: round(rate_hz)], axis=0)
        self.noise = float(np.median(np.abs(first_second))) / 0.6745
        self.traces = (traces / self.noise).astype(np.float32)
        self.rate_hz = rate_hz
        self.rng = np.random.default_rng(seed)
        self.main_channel = main_channel  # where a fault of one channel strikes
        self.hidden = np.zeros(len(traces), bool)
        self.time_s = np.arange(len(traces)) / rate_hz

    def gains(self) -> np.ndarray:
        return self.rng.lognormal(0, 0.15, self.traces.shape[1])

    def add_events(self, shape: Callable[[], np.ndarray], *, per_second: float, hides: bool = True) -> None:
        gains = self.gains()
        guard = round(_GUARD_S * self.rate_hz)
        for start in self.rng.integers(len(self.traces), size=round(per_second * self.time_s[-1])):
            event = shape()
            add_at(self.traces, start, event, gains)
            loud = np.flatnonzero(np.abs(event) > 1).max(initial=0)
            self.hidden[max(start - guard, 0) : start + loud + guard] |= hides

    def add_everywhere(self, signal: np.ndarray) -> None:
        add_at(self.traces, 0, signal, self.gains())

    def late_part(self) -> slice:
        return slice(round(self.rng.uniform(0.55, 0.7) * len(self.traces)), None)


def transients(rig: Rig) -> None:
    """Two kinds of sharp artefact, of varying size."""
    for _ in range(2):
        shape = transient(rig.rng, rig.rate_hz)
        rig.add_events(lambda shape=shape: shape * log_uniform(rig.rng, 40, 200), per_second=1.5)  # type: ignore[misc]


def muscle(rig: Rig) -> None:
    rig.add_events(lambda: muscle_noise(rig.rng, rig.rate_hz) * rig.rng.uniform(6, 20), per_second=0.8)


def ripples(rig: Rig) -> None:
    rig.add_events(lambda: oscillation(rig.rng, rig.rate_hz) * rig.rng.uniform(10, 25), per_second=2, hides=False)


def wandering_mains(rig: Rig) -> None:
    """A distorted wave whose frequency wanders by 0.1 Hz, and its size by a tenth."""
    frequency_hz = rig.rng.choice([50, 60]) + 0.1 * np.sin(2 * np.pi * rig.time_s / rig.rng.uniform(8, 20))
    phases = 2 * np.pi * np.cumsum(frequency_hz) / rig.rate_hz
    wave = sum(np.sin(order * phases + rig.rng.uniform(0, 7)) * rig.rng.uniform(0, 2) / order for order in range(1, 40))
    rig.add_everywhere(30 * wave * (1 + 0.1 * np.sin(rig.time_s)))


def tones(rig: Rig) -> None:
    """One throughout, and one that is switched on late."""
    first, second = (np.sin(2 * np.pi * log_uniform(rig.rng, 700, 4500) * rig.time_s) for _ in range(2))
    second[: rig.late_part().start] = 0
    rig.add_everywhere(6 * first)
    rig.add_everywhere(4 * second)


def noisy_reference(rig: Rig) -> None:
    sections = scipy.signal.butter(1, 5000, fs=rig.rate_hz, output="sos")
    noise = scipy.signal.sosfilt(sections, rig.rng.standard_normal(len(rig.traces)))
    rig.traces += (4 * noise / noise.std()).astype(np.float32)[:, None]


def gain_change(rig: Rig) -> None:
    rig.traces[rig.late_part()] *= rig.rng.choice([0.4, 2.5])


def noisy_channel(rig: Rig) -> None:
    trace = rig.traces[rig.late_part(), rig.main_channel]
    trace += rig.rng.normal(0, 15, len(trace))


def dead_channel(rig: Rig) -> None:
    rig.traces[rig.late_part(), rig.main_channel] = 0


# Each with the parameter that deals with it.
TROUBLES: dict[str, tuple[Callable[[Rig], None], str]] = {
    "transients": (transients, "find_artefacts"),
    "muscle": (muscle, "find_artefacts"),
    "ripples": (ripples, "remove_ripples"),
    "wandering_mains": (wandering_mains, "remove_hum"),
    "tones": (tones, "remove_hum"),
    "noisy_reference": (noisy_reference, "remove_reference_noise"),
    "gain_change": (gain_change, "watch_channels"),
    "noisy_channel": (noisy_channel, "watch_channels"),
    "dead_channel": (dead_channel, "watch_channels"),
}
