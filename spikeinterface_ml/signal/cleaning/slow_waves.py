"""Ripples, sharp waves and other field potentials that pass the filter. They are subtracted, and their spikes kept.

All fits are to the means of half frames, which hold little noise and little of any spike. An oscillation is fitted
on each channel over a few milliseconds. Any other slow wave must reach distant channels, which then show its
course.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...core.kernels import allocating_kernel, entry_kernel_using, kernel
from .artefact_rules import MIN_FAR_CHANNELS, ArtefactRules
from .reference import common_of, median_of

# All tuned.
_WINDOW_FRAMES = 8  # of a fit
_LATER_FRAMES = (4, 7, 0)  # in a window, after the one that it is for: a wave's middle, start and end
_LOUD_POWER = 1.1**2  # of a frame's means
_SPIKE_SIZE = 0.8  # in a mean: more than this is left out of the fits
_FIT_ROUNDS = 3
# An oscillation.
_MIN_LOUD_FRAMES = 7
_MIN_LOUD_CHANNELS = 3  # if there are so many close together: a wide spike can be loud on one or two
OSCILLATION_BAND_HZ = (110.0, 500.0)
_FREQUENCIES = 24
_MIN_PURITY = 0.9  # the share of the means' power that the fit explains
_MAX_CREST = 2.0  # its peak over its median size: 1.4 for a sine wave, and more for a wide spike
# A wave that reaches far.
_FAR_SIZES = (2.5, 0.7)  # at which it starts, and ends
_FAR_SPIKE_SIZE = 1.0
_MAX_STEP_POWER = 0.8  # from each mean to the next, over their own: that of 300 Hz. Spikes have 1.2 or more.
_SMOOTH_OVER_FRAMES = 1.2  # with this share of noise, that passes up to about 500 Hz:
_NOISE_SHARE = 1e-3


class _Fits(NamedTuple):
    """Matrices that are applied to means. The first three have one for each frequency, and take a window."""

    steady: np.ndarray  # gives their fit by a sine wave
    changing: np.ndarray  # the same with a size and a phase that change steadily
    samples: np.ndarray  # (frequencies, frames, samples, means): gives that wave in each frame
    smoothing: np.ndarray  # takes all means, and gives their slow part in the present frame


class _FarWave(NamedTuple):
    """The one that is being subtracted."""

    far_channels: np.ndarray  # those of the channel on which it was largest at its start
    loadings: np.ndarray
    energy: np.ndarray  # one value: the most so far, or 0 between waves


@allocating_kernel
def _times(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    result = np.zeros(len(matrix), np.float32)
    for row, column in np.ndindex(matrix.shape):
        result[row] += matrix[row, column] * values[column]
    return result


@allocating_kernel
def _near(values: np.ndarray, fit: np.ndarray, limit: float) -> np.ndarray:
    """The values, pulled to within that limit of their fit."""
    near = np.empty(len(values), np.float32)
    for index, value in enumerate(values):
        near[index] = min(max(value, fit[index] - limit), fit[index] + limit)
    return near


@allocating_kernel
def _count_loud(means: np.ndarray, channel: int) -> int:
    """Of a window's frames."""
    count = 0
    for part in range(0, len(means), 2):
        count += means[part, channel] ** 2 + means[part + 1, channel] ** 2 > 2 * _LOUD_POWER
    return count


@allocating_kernel
def _subtract_oscillation(frame: np.ndarray, means: np.ndarray, fits: _Fits, place: int, least_loud: int) -> bool:
    """From the loud channels of that frame of a window. False, with no change, if most of them do not oscillate."""
    loud = np.array([channel for channel in range(means.shape[1]) if _count_loud(means, channel) >= _MIN_LOUD_FRAMES])
    if len(loud) < least_loud:
        return False
    sizes = np.array([median_of(np.abs(means[:, channel])) for channel in loud])
    pilot = _near(means[:, loud[sizes.argmax()]], np.zeros(len(means), np.float32), 2 * sizes.max())
    best = np.array([(_times(steady, pilot) * pilot).sum() for steady in fits.steady]).argmax()

    waves = np.zeros((len(loud), len(frame)), np.float32)
    pure_count = 0
    for index, channel in enumerate(loud):
        fit = cleaned = means[:, channel].copy()
        for _ in range(_FIT_ROUNDS):
            fit = _times(fits.changing[best], cleaned)
            cleaned = _near(means[:, channel], fit, _SPIKE_SIZE)
        is_steady = np.abs(fit).max() < _MAX_CREST * sizes[index]
        if is_steady and median_of(np.abs(means[:, channel] - fit)) ** 2 < (1 - _MIN_PURITY) * sizes[index] ** 2:
            pure_count += 1
            for row, value in enumerate(_times(fits.samples[best, place], cleaned)):
                waves[index, row] = value
    if 2 * pure_count <= len(loud):
        return False
    for index, row in np.ndindex(waves.shape):
        frame[row, loud[index]] -= waves[index, row]
    return True


@allocating_kernel
def _fit_loadings(means: np.ndarray, course: np.ndarray, loadings: np.ndarray) -> None:
    energy = (course**2).sum()
    for channel in range(len(loadings)):
        cleaned = means[:, channel].copy()
        for _ in range(1 + _FIT_ROUNDS):
            loadings[channel] = (cleaned * course).sum() / energy
            cleaned = _near(means[:, channel], loadings[channel] * course, _SPIKE_SIZE)


@allocating_kernel
def _subtract_far_wave(frame: np.ndarray, means: np.ndarray, wave: _FarWave, smoothing: np.ndarray) -> bool:
    """If its far channels share a slow wave. Each channel's share of it is fitted where it is largest."""
    far = wave.far_channels[wave.far_channels >= 0]
    loadings = wave.loadings
    if len(far) < MIN_FAR_CHANNELS:
        return False
    course = np.array([median_of(row[far]) for row in means], np.float32)
    energy = (course**2).sum()
    is_slow = ((course[1:] - course[:-1]) ** 2).sum() < _MAX_STEP_POWER * energy
    size = np.abs(course[2 * _WINDOW_FRAMES - 6 : 2 * _WINDOW_FRAMES + 4]).max()  # around this frame
    if not is_slow or size < _FAR_SIZES[int(wave.energy[0] > 0)]:
        wave.energy[0] = 0
        return False
    if energy > wave.energy[0]:
        wave.energy[0] = energy
        _fit_loadings(means, course, loadings)
    for part, values in enumerate(means):
        course[part] = common_of(values, loadings, median_of(values[far] / loadings[far]), _SPIKE_SIZE / 4)
    for row, slow in enumerate(_times(smoothing, course)):
        # Spikes reach far channels a little too, so a faster part is subtracted only as far as it is large.
        fast = common_of(frame[row], loadings, slow, _SPIKE_SIZE) - slow
        value = slow + fast * max(1 - (_FAR_SPIKE_SIZE / fast) ** 2, 0)
        for channel, loading in enumerate(loadings):
            frame[row, channel] -= value * loading
    return True


@kernel
def _take_in(means: np.ndarray, frame: np.ndarray, energies: np.ndarray) -> None:
    """Drop the two oldest, and add those of a frame, which may be empty. Fills in each channel's sum of squares."""
    middle = (len(frame) + 1) // 2
    energies[:] = 0
    for part, mean in enumerate(means):
        later = means[part + 2 : part + 3]
        if not len(later):
            later = frame[:middle] if part == len(means) - 2 else frame[middle:]
        mean[:] = 0
        for row in range(len(later)):
            share = np.float32(1 / len(later))
            for channel in range(len(mean)):
                mean[channel] += share * later[row, channel]
        for channel in range(len(mean)):
            energies[channel] += mean[channel] ** 2


@entry_kernel_using("signal/cleaning/reference.py", allocates=True)
def _subtract(
    traces: np.ndarray, means: np.ndarray, fits: _Fits, far_channels: np.ndarray, least_loud: np.ndarray, wave: _FarWave
) -> np.ndarray:
    """`means` run from the past frames to as far as they look ahead. Returns which frames had a slow wave."""
    length = fits.samples.shape[2]
    ahead = len(means) // 2 - _WINDOW_FRAMES
    energies = np.empty(means.shape[1], np.float32)
    was_slow = np.zeros(len(traces) // length, np.bool_)
    for index in range(-ahead, len(was_slow)):
        _take_in(means, traces[(index + ahead) * length : (index + ahead + 1) * length], energies)
        pilot = energies.argmax()
        if index < 0 or (energies[pilot] < 2 * _FAR_SIZES[0] ** 2 and not wave.energy[0]):
            continue
        if not wave.energy[0]:
            for slot, channel in enumerate(far_channels[pilot]):
                wave.far_channels[slot] = channel
        frame = traces[index * length : (index + 1) * length]
        was_slow[index] = _subtract_far_wave(frame, means, wave, fits.smoothing)
        for later in _LATER_FRAMES:
            window = means[2 * later : 2 * (later + _WINDOW_FRAMES)]
            if not was_slow[index] and later <= ahead and _count_loud(window, pilot) >= _MIN_LOUD_FRAMES:
                place = _WINDOW_FRAMES - 1 - later
                was_slow[index] = _subtract_oscillation(frame, window, fits, place, least_loud[pilot])
    return was_slow


@lru_cache(maxsize=4)
def _fits_for(*, rate_hz: float, frame: int, frames: int) -> _Fits:
    samples = np.arange(_WINDOW_FRAMES * frame)
    times_s = samples / rate_hz
    waves = np.exp(2j * np.pi * np.outer(np.geomspace(*OSCILLATION_BAND_HZ, _FREQUENCIES), times_s))
    waves = np.stack([waves, waves * times_s * 100], axis=2)
    bases = np.concatenate([waves.real, waves.imag], axis=2)  # (frequencies, samples, 4)
    parts = samples * 2 // frame
    fitted = (np.eye(2 * _WINDOW_FRAMES)[parts] / np.bincount(parts)).T @ bases
    # As a Gaussian process.
    centres = np.arange(2 * frames) / 2 + 1 / 4 - (_WINDOW_FRAMES - 1)
    lags = np.r_[(np.arange(frame) + 0.5) / frame, centres][:, None] - centres
    to_samples, among_means = np.split(np.exp(-0.5 * (lags / _SMOOTH_OVER_FRAMES) ** 2), [frame])
    smoothing = to_samples @ np.linalg.inv(among_means + _NOISE_SHARE * np.eye(2 * frames))
    solving = np.linalg.pinv(fitted)
    return _Fits(
        steady=(fitted[..., ::2] @ np.linalg.pinv(fitted[..., ::2])).astype(np.float32),
        changing=(fitted @ solving).astype(np.float32),
        samples=(bases @ solving).reshape(_FREQUENCIES, _WINDOW_FRAMES, frame, -1).astype(np.float32),
        smoothing=smoothing.astype(np.float32),
    )


class SlowWaves:
    """Along one signal. It may look ahead if that comes in one block."""

    def __init__(self, rules: ArtefactRules, *, rate_hz: float, looks_ahead: bool = False) -> None:
        frames = _WINDOW_FRAMES + (max(_LATER_FRAMES) if looks_ahead else 0)
        self._far_channels = far_channels = rules.far_channels
        self._least_loud = (1 + (rules.close_channels >= 0).sum(axis=1)).clip(max=_MIN_LOUD_CHANNELS)
        self._fits = _fits_for(rate_hz=rate_hz, frame=rules.frame, frames=frames)
        self._means = np.zeros((2 * frames, len(far_channels)), np.float32)
        self._wave = _FarWave(far_channels[0].copy(), loadings=self._means[0].copy(), energy=np.zeros(1))
        self.was_slow = np.empty(0, bool)  # for each frame of the last block

    def subtract(self, traces: np.ndarray) -> None:
        """From the signal's next frames."""
        self.was_slow = _subtract(traces, self._means, self._fits, self._far_channels, self._least_loud, self._wave)
