"""Subtracting ripples as the signal arrives: each frame of one is predicted from the few milliseconds before it."""

from typing import NamedTuple

import numpy as np
from numba import njit

# All tuned.
_PAST_FRAMES = 7
_MIN_LOUD_FRAMES = 6
_LOUD_POWER = 1.5**2
_PARTS_OF_A_FRAME = 2  # the fit is to their means, which have little noise and little of any spike
_FREQUENCIES_HZ = np.geomspace(110, 500, 24)
_MIN_PURITY = 0.9  # the share of those means' power that the fit explains
_SPIKE_SIZE = 0.8  # in such a mean
_FIT_ROUNDS = 3


_PAST_PARTS = _PAST_FRAMES * _PARTS_OF_A_FRAME


class _Fits(NamedTuple):
    """For each frequency, a matrix that is applied to the past means."""

    steady: np.ndarray  # gives their fit by a sine wave
    changing: np.ndarray  # the same with a size and a phase that change steadily
    next_frame: np.ndarray  # gives that wave's next samples


class _Past(NamedTuple):
    """The first two are rings, with a column for each channel."""

    means: np.ndarray
    was_loud: np.ndarray
    loud_counts: np.ndarray


@njit(no_cpython_wrapper=True)
def _times(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    result = np.zeros(len(matrix), np.float32)
    for row in range(len(matrix)):
        for column in range(len(values)):
            result[row] += matrix[row, column] * values[column]
    return result


@njit(no_cpython_wrapper=True)
def _clipped(values: np.ndarray, limit: float) -> np.ndarray:
    return np.minimum(np.maximum(values, np.float32(-limit)), np.float32(limit))


@njit(no_cpython_wrapper=True)
def _subtract_wave(frame: np.ndarray, channels: np.ndarray, means: np.ndarray, fits: _Fits) -> bool:
    """From a frame's loud channels, which have those (channels, parts) past means. False if most do not oscillate."""
    sizes = np.array([np.median(np.abs(row)) for row in means])
    pilot = _clipped(means[sizes.argmax()], 2 * sizes.max())
    best = np.array([(_times(steady, pilot) * pilot).sum() for steady in fits.steady]).argmax()

    waves = np.zeros((len(channels), len(frame)), np.float32)
    pure_count = 0
    for index, heard in enumerate(means):
        fit = heard
        cleaned = heard
        for _ in range(_FIT_ROUNDS):
            fit = _times(fits.changing[best], cleaned)
            cleaned = fit + _clipped(heard - fit, _SPIKE_SIZE)
        if np.median(np.abs(heard - fit)) ** 2 < (1 - _MIN_PURITY) * sizes[index] ** 2:
            pure_count += 1
            for row, value in enumerate(_times(fits.next_frame[best], cleaned)):
                waves[index, row] = value
    if 2 * pure_count <= len(channels):
        return False
    for index, row in np.ndindex(waves.shape):
        frame[row, channels[index]] -= waves[index, row]
    return True


@njit(no_cpython_wrapper=True)
def _remember(frame: np.ndarray, powers: np.ndarray, past: _Past, place: int) -> None:
    """At that place of the rings."""
    for part in range(_PARTS_OF_A_FRAME):
        start = -(-part * len(frame) // _PARTS_OF_A_FRAME)
        stop = -(-(part + 1) * len(frame) // _PARTS_OF_A_FRAME)
        share = np.float32(1 / (stop - start))
        means = past.means[place * _PARTS_OF_A_FRAME + part]
        means[:] = 0
        for row in range(start, stop):
            for channel in range(len(means)):
                means[channel] += share * frame[row, channel]
    for channel in range(len(powers)):
        is_loud = np.int32(powers[channel] > np.float32(_LOUD_POWER))
        past.loud_counts[channel] += is_loud - past.was_loud[place, channel]
        past.was_loud[place, channel] = is_loud


@njit(no_cpython_wrapper=True)
def _has_loud(past: _Past) -> bool:
    most = 0
    for channel in range(len(past.loud_counts)):
        most = max(most, past.loud_counts[channel])
    return most >= _MIN_LOUD_FRAMES


@njit(cache=True, nogil=True)
def _subtract(traces: np.ndarray, powers: np.ndarray, frames_done: int, past: _Past, fits: _Fits) -> bool:
    length = fits.next_frame.shape[1]
    has_ripples = False
    for index in range(len(traces) // length):
        frame = traces[index * length : (index + 1) * length]
        oldest = (frames_done + index) % _PAST_FRAMES
        if not _has_loud(past):
            _remember(frame, powers[index], past, oldest)
            continue
        loud = np.flatnonzero(past.loud_counts >= _MIN_LOUD_FRAMES)
        means = np.empty((len(loud), _PAST_PARTS), np.float32)
        for row, part in np.ndindex(means.shape):
            means[row, part] = past.means[(oldest * _PARTS_OF_A_FRAME + part) % _PAST_PARTS, loud[row]]
        _remember(frame, powers[index], past, oldest)
        has_ripples |= _subtract_wave(frame, loud, means, fits)
    return has_ripples


def _fits_for(*, rate_hz: float, frame: int) -> _Fits:
    past = _PAST_FRAMES * frame
    times_s = (np.arange(past + frame) - past) / rate_hz
    waves = np.exp(2j * np.pi * np.outer(_FREQUENCIES_HZ, times_s))
    waves = np.stack([waves, waves * times_s * 100], axis=2)
    bases = np.concatenate([waves.real, waves.imag], axis=2)  # (frequencies, samples, 4)
    parts = np.arange(past) * _PARTS_OF_A_FRAME // frame
    averaging = (np.eye(_PAST_PARTS)[parts] / np.bincount(parts)).T
    fitted = averaging @ bases[:, :past]
    solving = np.linalg.pinv(fitted)
    return _Fits(
        steady=(fitted[..., ::2] @ np.linalg.pinv(fitted[..., ::2])).astype(np.float32),
        changing=(fitted @ solving).astype(np.float32),
        next_frame=(bases[:, past:] @ solving).astype(np.float32),
    )


class RipplePredictor:
    """Fits a sine wave whose size and phase change steadily."""

    def __init__(self, channels: int, *, rate_hz: float, frame: int) -> None:
        self._fits = _fits_for(rate_hz=rate_hz, frame=frame)
        self._past = _Past(
            means=np.zeros((_PAST_PARTS, channels), np.float32),
            was_loud=np.zeros((_PAST_FRAMES, channels), np.int32),
            loud_counts=np.zeros(channels, np.int32),
        )
        self._frame = frame
        self._frames_done = 0

    def subtract(self, traces: np.ndarray, powers: np.ndarray) -> bool:
        """In place, from the signal's next frames, whose `powers` come first. Returns whether it had ripples."""
        has_ripples = _subtract(traces, powers, self._frames_done, self._past, self._fits)
        self._frames_done += len(traces) // self._frame
        return has_ripples
