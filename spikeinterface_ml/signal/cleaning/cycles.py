"""Interference as a waveform that repeats. A phase-locked loop follows its timing and size, sample by sample.

A notch filter rings after every spike, and must be wide to follow the mains' wandering frequency. A waveform leaves
spikes alone, and takes in any number of harmonics at one cost.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
from numba import njit

from ..noise_scale import robust_size

# All tuned.
_LOOP_HZ = 3.0  # how fast the timing and the size follow
_LOOP_DAMPING = 0.8
CLIP_SIZE = 3.5  # times the noise: what is larger is a spike, and counts no more than this
_MIN_HARMONIC_POWER = 4.0  # times that of the noise at its frequency
_NEAR_HARMONICS = 11  # one steers the loop only if so many around it have that power on average
_FLOOR_BINS = 100
_BINS_PER_HARMONIC = 8  # enough to interpolate linearly between them
_MIN_BINS = 128
_ROUNDS = 2
NO_LIMIT = np.finfo(np.float32).max


class Course(NamedTuple):
    """Of a cycle, at each sample."""

    phases: np.ndarray  # from 0 to 1
    sizes: np.ndarray  # about 1

    def select(self, rows: slice | np.ndarray) -> "Course":
        return Course(self.phases[rows], self.sizes[rows])

    def where(self, is_good: np.ndarray) -> "Course":
        return Course(self.phases, self.sizes * is_good)


class Lesson(NamedTuple):
    """What `fold` does. The last two have a value for each channel."""

    sums: np.ndarray  # (bins, channels). If these are the waves themselves, they learn as they go.
    rate: float
    limits: np.ndarray
    shares: np.ndarray  # of the waves, which are subtracted meanwhile


@njit(cache=True, nogil=True, fastmath=True)
def _follow(
    trace: np.ndarray, is_good: np.ndarray, loop: np.ndarray, tables: np.ndarray, speed: float, limit: float
) -> Course:
    """Subtract the wave. `tables` has it, and the errors of phase and of size that a residual shows at each phase."""
    phase, step, size = loop
    course = Course(np.empty(len(trace)), np.empty(len(trace), np.float32))
    for row in range(len(trace)):
        course.phases[row] = phase
        course.sizes[row] = size
        if is_good[row]:
            place = int(phase * len(tables) + 0.5) % len(tables)
            trace[row] -= size * tables[place, 0]
            error = min(max(trace[row], -limit), limit)
            phase += 2 * _LOOP_DAMPING * speed * error * tables[place, 1]
            step += speed**2 * error * tables[place, 1]
            size += speed * error * tables[place, 2]
        phase = (phase + step) % 1
    loop[0], loop[1], loop[2] = phase, step, size
    return course


@njit(cache=True, nogil=True, fastmath=True)
def subtract_waves(traces: np.ndarray, course: Course, waves: np.ndarray) -> None:
    """(bins, channels) waves from (samples, channels) traces."""
    for row in range(len(traces)):
        place = course.phases[row] * len(waves)
        first, second = int(place) % len(waves), int(place + 1) % len(waves)
        late = np.float32(place - int(place)) * course.sizes[row]
        early = course.sizes[row] - late
        for channel in range(traces.shape[1]):
            traces[row, channel] -= early * waves[first, channel] + late * waves[second, channel]


@njit(cache=True, nogil=True, fastmath=True)
def fold(traces: np.ndarray, course: Course, waves: np.ndarray, lesson: Lesson) -> None:
    """Add what the waves leave of the traces, clipped, to the lesson's sums at its phase."""
    sums, rate, limits, shares = lesson
    for row in range(len(traces)):
        place = course.phases[row] * len(waves)
        first, second = int(place) % len(waves), int(place + 1) % len(waves)
        late = np.float32(place - int(place)) * course.sizes[row]
        early = course.sizes[row] - late
        for channel in range(traces.shape[1]):
            wave = early * waves[first, channel] + late * waves[second, channel]
            left = np.float32(rate) * min(max(traces[row, channel] - wave, -limits[channel]), limits[channel])
            traces[row, channel] -= shares[channel] * wave
            sums[first, channel] += early * left
            sums[second, channel] += late * left


def spectrum_floor(power: np.ndarray) -> np.ndarray:
    """The mean power of the noise under a spectrum's lines."""
    bands = power[: len(power) // _FLOOR_BINS * _FLOOR_BINS].reshape(-1, _FLOOR_BINS)
    medians = np.sort(bands, axis=1)[:, _FLOOR_BINS // 2]
    floors = np.append(medians, medians[-1]).clip(1e-30) / float(np.log(2))
    return np.repeat(floors, _FLOOR_BINS)[: len(power)]


def _smoothing(harmonics: int, bins: int) -> np.ndarray:
    """What linear interpolation between the bins does to each harmonic."""
    return np.sinc(np.arange(harmonics) / bins)[:, None] ** 2


def waves_of(harmonics: np.ndarray, *, bins_per_harmonic: int = _BINS_PER_HARMONIC) -> np.ndarray:
    """One cycle as (bins, channels), from (harmonics, channels) complex amplitudes that start with the 0th."""
    bins = max(_MIN_BINS, scipy.fft.next_fast_len(bins_per_harmonic * len(harmonics), real=True))
    waves = scipy.fft.irfft(harmonics / _smoothing(len(harmonics), bins), bins, axis=0) * (bins / 2)
    return np.ascontiguousarray(waves, np.float32)


def fit_harmonics(traces: np.ndarray, course: Course, *, is_used: np.ndarray) -> np.ndarray:
    """Those that (samples, channels) traces have along a course: their plain mean, and then without the spikes."""
    harmonics = np.zeros((len(is_used), traces.shape[1]), np.complex64)
    limits = np.full(traces.shape[1], NO_LIMIT)
    some = np.flatnonzero(course.sizes)[:: 1 + len(traces) // 1000]
    for _ in range(1 + _ROUNDS):
        waves = waves_of(harmonics)
        if harmonics.any():
            left = traces[some]
            subtract_waves(left, course.select(some), waves)
            limits = (CLIP_SIZE * robust_size(left)).astype(np.float32)
        sums = np.zeros_like(waves)
        fold(traces, course, waves, Lesson(sums, rate=1.0, limits=limits, shares=np.zeros_like(limits)))
        changes = scipy.fft.rfft(sums, axis=0)[: len(is_used)] / _smoothing(len(is_used), len(waves))
        harmonics += is_used[:, None] * changes * 2 / max(course.sizes @ course.sizes, 1.0)
    return harmonics


class Cycle:
    """Of one float32 trace. It is fitted to about a second of that, and can then follow the rest."""

    def __init__(self, trace: np.ndarray, is_good: np.ndarray, *, frequency_hz: float, rate_hz: float) -> None:
        self.frequency_hz = frequency_hz
        self._rate_hz = rate_hz
        step = frequency_hz / rate_hz
        self.course = Course(np.arange(len(trace)) * step % 1, np.ones(len(trace), np.float32))  # in the fitted trace
        self._loop = np.array([len(trace) * step % 1, step, 1.0])
        for _ in range(_ROUNDS):
            self._learn_wave(trace, is_good)
            self._turn_round()  # so that the loop is locked from the first sample on
            self.follow(trace[::-1].copy(), is_good[::-1].copy())
            self._turn_round()
            self.left = trace.copy()  # what it leaves of the fitted trace
            self.course = self.follow(self.left, is_good)

    def _turn_round(self) -> None:
        self._loop[1] *= -1
        self.skip(1)

    def _learn_wave(self, trace: np.ndarray, is_good: np.ndarray) -> None:
        orders = np.arange(1 + max(int(0.48 * self._rate_hz / self.frequency_hz), 1))  # those that can be sampled
        course = self.course.where(is_good)
        harmonics = fit_harmonics(trace[:, None], course, is_used=orders > 0)
        left = trace[:, None].copy()
        subtract_waves(left, course, waves_of(harmonics))
        self._limit = CLIP_SIZE * float(robust_size(left[is_good])[0])
        left = left[:, 0].clip(-self._limit, self._limit) * is_good
        floor = spectrum_floor(np.abs(np.fft.rfft(left) * (2 / len(left))) ** 2)
        floor = floor[(orders * self.frequency_hz * len(left) / self._rate_hz).astype(int), None]
        self.harmonics = harmonics * (np.abs(harmonics) ** 2 > _MIN_HARMONIC_POWER * floor)

        # Each has a say by how far it stands above the noise. A high one that chance had let in would outvote the rest.
        strengths = np.abs(harmonics) ** 2 / floor
        is_sure = scipy.ndimage.uniform_filter1d(strengths, _NEAR_HARMONICS, axis=0) > _MIN_HARMONIC_POWER
        floor = floor.clip(floor.mean())  # clipping spreads errors into the bands that the filter has emptied
        changes = self.harmonics * is_sure * np.c_[2j * np.pi * orders, np.ones(len(orders))]  # with phase, and size
        information = (np.abs(changes) ** 2 / floor).sum(axis=0) / 2
        tables = np.c_[self.harmonics, changes / floor / information.clip(1e-30)]
        self._tables = waves_of(tables, bins_per_harmonic=8 * _BINS_PER_HARMONIC)  # so that the nearest bin will do

    def follow(self, trace: np.ndarray, is_good: np.ndarray) -> Course:
        """Subtract it from the trace's next samples."""
        return _follow(trace, is_good, self._loop, self._tables, 2 * np.pi * _LOOP_HZ / self._rate_hz, self._limit)

    def skip(self, samples: int) -> None:
        self._loop[0] = (self._loop[0] + samples * self._loop[1]) % 1
