"""Interference as a waveform that repeats: fitting one to a second of signal, and subtracting it.

A notch filter rings after every spike, and must be wide to follow the mains' wandering frequency. A fitted waveform
leaves spikes alone, and takes in any number of harmonics at one cost.
"""

from dataclasses import dataclass, replace

import numpy as np
from numba import njit
from numpy.polynomial import legendre

from ..filters import frequency_response
from ..noise_scale import robust_size

# All tuned.
_PHASE_DEGREE = 3  # of the polynomials by which phase and size change over the fitted stretch
_SIZE_DEGREE = 2
_TIMING_ROUNDS = 4
_CLIPPED_ROUNDS = 3
_CLIP_SIZE = 3.0  # times the noise: what is larger is a spike, and counts no more than this
_MIN_HARMONIC_POWER = 4.0  # times that of the noise at its frequency
_FLOOR_BINS = 100
_MAX_HARMONIC_SHARE = 0.48  # of the sampling rate
_BINS_PER_HARMONIC = 8  # enough to interpolate linearly between them
_MIN_BINS = 128
_MIN_FILTER_GAIN = 0.01
_KNOTS = 200  # the polynomials are evaluated this often, and joined by lines


@njit(cache=True, nogil=True, fastmath=True)
def _fold(
    traces: np.ndarray, places: np.ndarray, sizes: np.ndarray, table: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """Sum what the table leaves of the traces, clipped, by place in the cycle."""
    sums = np.zeros_like(table)
    for row in range(len(traces)):
        first = int(places[row])
        second = (first + 1) % len(table)
        late = np.float32(places[row] - first) * sizes[row]
        early = sizes[row] - late
        for channel in range(traces.shape[1]):
            left = traces[row, channel] - early * table[first, channel] - late * table[second, channel]
            left = min(max(left, -limits[channel]), limits[channel])
            sums[first, channel] += early * left
            sums[second, channel] += late * left
    return sums


@njit(cache=True, nogil=True, fastmath=True)
def _unfold(places: np.ndarray, sizes: np.ndarray, table: np.ndarray) -> np.ndarray:
    waves = np.empty((len(places), table.shape[1]), np.float32)
    for row in range(len(places)):
        first = int(places[row])
        second = (first + 1) % len(table)
        late = np.float32(places[row] - first) * sizes[row]
        early = sizes[row] - late
        for channel in range(table.shape[1]):
            waves[row, channel] = early * table[first, channel] + late * table[second, channel]
    return waves


def spectrum_floor(power: np.ndarray) -> np.ndarray:
    """The mean power of the noise under a spectrum's lines."""
    bands = power[: len(power) // _FLOOR_BINS * _FLOOR_BINS].reshape(-1, _FLOOR_BINS)
    medians = np.sort(bands, axis=1)[:, _FLOOR_BINS // 2]
    centres = (np.arange(len(bands)) + 0.5) * _FLOOR_BINS
    return np.interp(np.arange(len(power)), centres, medians / np.log(2)).clip(1e-30)


@dataclass(frozen=True)
class Cycle:
    """Samples count from the start of the fitted stretch."""

    frequency_hz: float
    rate_hz: float
    length: int
    phase_change: np.ndarray  # Legendre coefficients, in cycles
    size_change: np.ndarray
    harmonics: np.ndarray  # (harmonics, channels) complex amplitudes, from the 0th

    @property
    def bins(self) -> int:
        return max(_MIN_BINS, 2 ** int(np.ceil(np.log2(_BINS_PER_HARMONIC * len(self.harmonics)))))

    def _smoothing(self, bins: int) -> np.ndarray:
        """What linear interpolation does to each harmonic."""
        return np.sinc(np.arange(len(self.harmonics)) / bins)[:, None] ** 2

    def _slowly_changing(self, coefficients: np.ndarray, samples: np.ndarray) -> np.ndarray:
        knots = np.linspace(-1, 1, _KNOTS)
        return np.interp(2 * samples / self.length - 1, knots, legendre.legval(knots, coefficients))

    def phases(self, samples: np.ndarray) -> np.ndarray:
        """In cycles."""
        return samples * (self.frequency_hz / self.rate_hz) + self._slowly_changing(self.phase_change, samples)

    def _places_and_sizes(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        phases = self.phases(samples)
        places = np.minimum((phases - np.floor(phases)) * self.bins, self.bins - 1e-6)
        return places, (1 + self._slowly_changing(self.size_change, samples)).astype(np.float32)

    def table(self, bins: int | None = None) -> np.ndarray:
        """(bins, channels): one cycle."""
        bins = bins or self.bins
        table = np.fft.irfft(self.harmonics / self._smoothing(bins), bins, axis=0) * (bins / 2)
        return np.ascontiguousarray(table, np.float32)

    def waves(self, start: int, stop: int) -> np.ndarray:
        """(samples, channels)."""
        return _unfold(*self._places_and_sizes(np.arange(start, stop)), self.table())

    def slope(self) -> "Cycle":
        """The change of the waveform with its phase."""
        return replace(self, harmonics=self.harmonics * (2j * np.pi * np.arange(len(self.harmonics)))[:, None])

    def before_filter(self, band_hz: tuple[float, float], gains: np.ndarray) -> "Cycle":
        """As it is in the recording, for a cycle that was fitted after the filter."""
        response = frequency_response(np.arange(len(self.harmonics)) * self.frequency_hz, self.rate_hz, band_hz)
        factors = np.conj(response) / (np.abs(response) ** 2).clip(_MIN_FILTER_GAIN**2)
        harmonics = self.harmonics * factors[:, None] / np.where(gains > 0, gains, np.inf)
        return replace(self, harmonics=harmonics.astype(np.complex64))

    def fitted_to(self, traces: np.ndarray, is_good: np.ndarray, *, noise: np.ndarray, is_used: np.ndarray) -> "Cycle":
        """With the waveform that (samples, channels) traces have at this timing, in the harmonics that are used."""
        places, sizes = self._places_and_sizes(np.arange(len(traces)))
        sizes *= is_good
        scale = is_used[:, None] * 2 / max(float(sizes @ sizes), 1.0) / self._smoothing(self.bins)
        cycle = replace(self, harmonics=np.zeros((len(self.harmonics), traces.shape[1]), complex))
        limits = np.full(traces.shape[1], np.finfo(np.float32).max)
        for _ in range(1 + _CLIPPED_ROUNDS):
            sums = _fold(traces, places, sizes, cycle.table(), limits)
            cycle = replace(cycle, harmonics=cycle.harmonics + scale * np.fft.rfft(sums, axis=0)[: len(scale)])
            limits = (_CLIP_SIZE * noise).astype(np.float32)
        return cycle


def _retimed(cycle: Cycle, left: np.ndarray, is_good: np.ndarray) -> Cycle:
    """One step towards the phases and sizes that explain what a cycle has left of a trace."""
    basis = legendre.legvander(np.linspace(-1, 1, len(left), dtype=np.float32), _PHASE_DEGREE)[:, 1:].T
    by_phase = basis * cycle.slope().waves(0, len(left))[:, 0]
    by_size = basis[:_SIZE_DEGREE] * cycle.waves(0, len(left))[:, 0]
    design = np.concatenate([by_phase, by_size]) * is_good
    steps = np.linalg.lstsq((design @ design.T).astype(float), design @ left, rcond=1e-12)[0]
    return replace(
        cycle,
        phase_change=cycle.phase_change + np.r_[0, steps[:_PHASE_DEGREE]],
        size_change=cycle.size_change + np.r_[0, steps[_PHASE_DEGREE:]],
    )


def _significant_harmonics(cycle: Cycle, left: np.ndarray) -> np.ndarray:
    floor = spectrum_floor(np.abs(np.fft.rfft(left) * (2 / len(left))) ** 2)
    bins = np.arange(len(cycle.harmonics)) * cycle.frequency_hz * len(left) / cycle.rate_hz
    return np.abs(cycle.harmonics[:, 0]) ** 2 > _MIN_HARMONIC_POWER * floor[bins.astype(int)]


def fit_cycle(trace: np.ndarray, is_good: np.ndarray, *, frequency_hz: float, rate_hz: float) -> Cycle:
    """To one trace, from a first guess of the frequency. Harmonics that do not stand out of the noise are 0."""
    count = 1 + max(int(_MAX_HARMONIC_SHARE * rate_hz / frequency_hz), 1)
    cycle = Cycle(
        frequency_hz,
        rate_hz,
        length=len(trace),
        phase_change=np.zeros(_PHASE_DEGREE + 1),
        size_change=np.zeros(_SIZE_DEGREE + 1),
        harmonics=np.zeros((count, 1), complex),
    )
    is_used = np.arange(count) > 0
    noise = robust_size(trace[is_good, None])
    for _ in range(_TIMING_ROUNDS):
        cycle = cycle.fitted_to(trace[:, None], is_good, noise=noise, is_used=is_used)
        left = (trace - cycle.waves(0, len(trace))[:, 0]) * is_good
        noise = robust_size(left[is_good, None])
        left = left.clip(-_CLIP_SIZE * noise[0], _CLIP_SIZE * noise[0])
        cycle = _retimed(cycle, left, is_good)
    is_used &= _significant_harmonics(cycle, left)
    return cycle.fitted_to(trace[:, None], is_good, noise=noise, is_used=is_used)
