"""A set of templates as it is stored, and as the kernels use it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core import simd
from ..core.storage import expect

BACKGROUND = -1
DRIFT_RANK = 3
_BEFORE_MS = 1.0


@dataclass(frozen=True)
class Window:
    """The parts of a template, in samples."""

    rate_hz: float
    matched_after_ms: float
    after_ms: float
    stretch: float = 1.0  # lengthens every part, for unusually wide spikes

    def samples(self, duration_ms: float) -> int:
        return round(duration_ms * self.stretch * self.rate_hz / 1000)

    @property
    def before(self) -> int:
        """The index of the spike's time."""
        return self.samples(_BEFORE_MS)

    @property
    def length(self) -> int:
        """What is subtracted."""
        return simd.padded(self.before + self.samples(self.after_ms))

    @property
    def matched(self) -> slice:
        """What is compared."""
        start = self.before - self.samples(0.7)
        return slice(start, start + (self.samples(0.7 + self.matched_after_ms) + 3) // 4 * 4)


class Rules(NamedTuple):
    """How matching decides. Times are in samples; gains are twice a log-likelihood ratio."""

    before: int
    matched_start: int
    matched_stop: int
    hop: int
    look_ahead: int  # signal needed after an event before it is first fitted
    settle: int  # ... and before it is final
    refractory: int
    overlap: int  # spikes closer than this are fitted together
    min_gain: float
    residual_threshold: float
    pair_trials: int
    adapt_interval: float  # the interval at which templates adapt at their nominal rate; 0 freezes them


class Packed(NamedTuple):
    """Flat arrays for the kernels. A row of the first three is keyframe * templates + template."""

    waveforms: np.ndarray
    channel_energy: np.ndarray
    summary: np.ndarray  # energy, the largest channel's energy, and that channel
    support: np.ndarray
    share: np.ndarray  # (templates, channels): energy relative to the largest channel
    owners: np.ndarray  # (channels, most): template * support width + slot, filled with -1
    basis: np.ndarray
    stiffness: np.ndarray
    bias: np.ndarray
    roughness: np.ndarray
    variance: np.ndarray
    last_adapted: np.ndarray


@dataclass(frozen=True)
class Bank:
    waveforms: np.ndarray  # (templates, support, samples), whitened
    support: np.ndarray  # channel indices, filled with the number of channels
    basis: np.ndarray  # (templates, rank, samples): the shapes along which a template may drift
    drift: np.ndarray  # (keyframes, templates, support, rank)
    amplitude_spread: np.ndarray
    rates_hz: np.ndarray
    roughness: np.ndarray  # energy that a template typically leaves unexplained, beyond the noise
    units: np.ndarray  # a unit may have several templates; BACKGROUND ones are subtracted but not reported

    def __len__(self) -> int:
        return len(self.units)

    def check(self, window: Window, channels: int, units: int) -> None:
        count, width = self.support.shape
        expect(self.support, np.int64, (count, max(width, 1)), (0, channels))
        expect(self.support[:, 0], np.int64, (count,), (0, channels - 1))
        expect(self.waveforms, np.float32, (count, width, window.length))
        expect(self.basis, np.float32, (count, DRIFT_RANK, window.length))
        expect(self.drift, np.float32, (int(np.clip(len(self.drift), 1, 256)), count, width, DRIFT_RANK))
        for values in (self.amplitude_spread, self.rates_hz):
            expect(values, np.float64, (count,), (1e-9, np.inf))
        expect(self.roughness, np.float64, (count,), (0, np.inf))
        expect(self.units, np.int64, (count,), (BACKGROUND, units - 1))

    def pack(self, variance: np.ndarray, keyframes: slice = slice(None)) -> Packed:
        """A fresh copy, which adaptation may change. `Matcher` fills in the energies."""
        (count, width, length), channels = self.waveforms.shape, len(variance)
        drift = self.drift[keyframes]
        waveforms = (self.waveforms + drift @ self.basis).reshape(-1, width, length)
        slots = np.argsort(self.support, axis=None, kind="stable")
        rows = self.support.ravel()[slots]
        columns = np.arange(len(rows)) - np.searchsorted(rows, rows)
        real = rows < channels
        owners = np.full((channels + 1, columns[real].max(initial=0) + 1), -1, np.int64)
        owners[rows[real], columns[real]] = slots[real]
        return Packed(
            waveforms=np.ascontiguousarray(waveforms, np.float32),
            channel_energy=np.zeros((len(waveforms), width)),
            summary=np.zeros((len(waveforms), 3)),
            support=np.array(self.support, order="C"),
            share=np.zeros((count, channels + 1), np.float32),
            owners=owners,
            basis=np.array(self.basis, order="C"),
            stiffness=self.amplitude_spread**-2,
            bias=2 * np.log((self.rates_hz / 5).clip(0.02, 5)),
            roughness=self.roughness.copy(),
            variance=np.append(variance, 0).astype(np.float64),
            last_adapted=np.full(count, -np.inf),
        )
