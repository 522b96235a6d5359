"""Interference as a waveform that repeats: fitting one to a second of signal, and subtracting it.

A notch filter rings after every spike, and must be wide to follow the mains' wandering frequency. A fitted waveform
leaves spikes alone, and takes in any number of harmonics at one cost.
"""

from dataclasses import dataclass, replace

import numpy as np
from numba import njit

from ..filters import frequency_response
from ..noise_scale import robust_size

# All tuned.
_PHASE_DEGREE = 3  # of the polynomials by which phase and size change over the fitted stretch
_SIZE_DEGREE = 2
_RIDGE = 1e-4
_TIMING_ROUNDS = 6
_SETTLED_POWER = 0.002  # of the noise's: a round that gains less is the last
_CLIP_SIZE = 3.0  # times the noise: what is larger is a spike, and counts no more than this
_MIN_HARMONIC_POWER = 4.0  # times that of the noise at its frequency
_FLOOR_BINS = 100
_MAX_HARMONIC_SHARE = 0.48  # of the sampling rate
_BINS_PER_HARMONIC = 8  # enough to interpolate linearly between them
_MIN_BINS = 128
_MIN_FILTER_GAIN = 0.01


@njit(cache=True, nogil=True, fastmath=True)
def _polynomial(coefficients: np.ndarray, start: int, stop: int, length: int) -> np.ndarray:
    """At those samples of a stretch that runs from -1 to 1."""
    values = np.zeros(stop - start)
    for coefficient in coefficients[::-1]:
        for index in range(len(values)):
            values[index] = values[index] * ((start + index) * (2 / length) - 1) + coefficient
    return values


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
    floors = np.append(medians, medians[-1]).clip(1e-30) / float(np.log(2))
    return np.repeat(floors, _FLOOR_BINS)[: len(power)]


@dataclass(frozen=True)
class Cycle:
    """Samples count from the start of the fitted stretch."""

    frequency_hz: float
    rate_hz: float
    length: int
    phase_change: np.ndarray  # a polynomial's coefficients, in cycles
    size_change: np.ndarray
    harmonics: np.ndarray  # (harmonics, channels) complex amplitudes, from the 0th

    @property
    def bins(self) -> int:
        return max(_MIN_BINS, 2 ** int(np.ceil(np.log2(_BINS_PER_HARMONIC * len(self.harmonics)))))

    def _smoothing(self, bins: int) -> np.ndarray:
        """What linear interpolation does to each harmonic."""
        return np.sinc(np.arange(len(self.harmonics)) / bins)[:, None] ** 2

    def phases(self, start: int, stop: int) -> np.ndarray:
        """In cycles."""
        steady = np.arange(start, stop) * (self.frequency_hz / self.rate_hz)
        return steady + _polynomial(self.phase_change, start, stop, self.length)

    def _places_and_sizes(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        phases = self.phases(start, stop)
        places = np.minimum((phases - np.floor(phases)) * self.bins, self.bins - 1e-6)
        return places, (1 + _polynomial(self.size_change, start, stop, self.length)).astype(np.float32)

    def table(self, bins: int | None = None) -> np.ndarray:
        """(bins, channels): one cycle."""
        bins = bins or self.bins
        table = np.fft.irfft(self.harmonics / self._smoothing(bins), bins, axis=0) * (bins / 2)
        return np.ascontiguousarray(table, np.float32)

    def waves(self, start: int, stop: int) -> np.ndarray:
        """(samples, channels)."""
        return _unfold(*self._places_and_sizes(start, stop), self.table())

    def slope(self) -> "Cycle":
        """The change of the waveform with its phase."""
        return replace(self, harmonics=self.harmonics * (2j * np.pi * np.arange(len(self.harmonics)))[:, None])

    def before_filter(self, band_hz: tuple[float, float], gains: np.ndarray) -> "Cycle":
        """As it is in the recording, for a cycle that was fitted after the filter."""
        response = frequency_response(np.arange(len(self.harmonics)) * self.frequency_hz, self.rate_hz, band_hz)
        factors = np.conj(response) / (np.abs(response) ** 2).clip(_MIN_FILTER_GAIN**2)
        harmonics = self.harmonics * factors[:, None] / np.where(gains > 0, gains, np.inf)
        return replace(self, harmonics=harmonics.astype(np.complex64))

    def refitted(self, traces: np.ndarray, is_good: np.ndarray, *, noise: np.ndarray, is_used: np.ndarray) -> "Cycle":
        """One step towards the waveform that (samples, channels) traces have at this timing, in the used harmonics."""
        places, sizes = self._places_and_sizes(0, len(traces))
        sizes *= is_good
        sums = _fold(traces, places, sizes, self.table(), (_CLIP_SIZE * noise).astype(np.float32))
        changes = np.fft.rfft(sums, axis=0)[: len(is_used)] / self._smoothing(self.bins)
        return replace(self, harmonics=is_used[:, None] * (self.harmonics + changes * 2 / max(sizes @ sizes, 1.0)))

    def fitted_to(self, traces: np.ndarray, is_good: np.ndarray, *, is_used: np.ndarray) -> "Cycle":
        """From nothing: first the plain mean of the cycles, and then without the spikes in it."""
        cycle = replace(self, harmonics=np.zeros((len(self.harmonics), traces.shape[1]), complex))
        cycle = cycle.refitted(traces, is_good, noise=np.full(traces.shape[1], np.inf), is_used=is_used)
        noise = robust_size((traces - cycle.waves(0, len(traces)))[is_good])
        for _ in range(2):
            cycle = cycle.refitted(traces, is_good, noise=noise, is_used=is_used)
        return cycle


def _retimed(cycle: Cycle, wave: np.ndarray, left: np.ndarray, is_good: np.ndarray) -> tuple[Cycle, float]:
    """One step towards the phases and sizes that explain what a cycle's wave has left; and the power that it gains."""
    powers = np.linspace(-1, 1, len(left), dtype=np.float32)[None].repeat(_PHASE_DEGREE, axis=0).cumprod(axis=0)
    powers = np.concatenate([is_good[None], powers * is_good])
    design = np.concatenate([powers * cycle.slope().waves(0, len(left))[:, 0], powers[: _SIZE_DEGREE + 1] * wave])
    products = design @ left
    scales = np.linalg.norm(design, axis=1) + 1e-30
    normal = (design @ design.T) / np.outer(scales, scales) + _RIDGE * np.eye(len(design))
    steps = np.linalg.solve(normal, products / scales) / scales
    retimed = replace(
        cycle,
        phase_change=cycle.phase_change + steps[: _PHASE_DEGREE + 1],
        size_change=cycle.size_change + steps[_PHASE_DEGREE + 1 :],
    )
    return retimed, float(steps @ products) / len(left)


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
    cycle = cycle.fitted_to(trace[:, None], is_good, is_used=is_used)
    for _ in range(_TIMING_ROUNDS):
        wave = cycle.waves(0, len(trace))[:, 0]
        left = (trace - wave) * is_good
        noise = robust_size(left[is_good, None])
        left = left.clip(-_CLIP_SIZE * noise[0], _CLIP_SIZE * noise[0])
        cycle, gained_power = _retimed(cycle, wave, left, is_good)
        cycle = cycle.refitted(trace[:, None], is_good, noise=noise, is_used=is_used)
        if gained_power < _SETTLED_POWER * noise[0] ** 2:
            break
    return replace(cycle, harmonics=cycle.harmonics * _significant_harmonics(cycle, left)[:, None])
