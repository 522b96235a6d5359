"""Ripples and other brief oscillations. They are physiology, so they are subtracted and their spikes are kept."""

from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from ..noise_scale import robust_size
from ..spans import Span
from .patches import Patches, channels_of, span_of

if TYPE_CHECKING:
    from ..source import Source

# All tuned. A complex spike is shorter than this many frames, most of which must be loud.
_WINDOW_FRAMES = 20
_MIN_LOUD_FRAMES = 16
_LOUD_POWER = 1.6**2
RIPPLE_BAND_HZ = (100.0, 500.0)
_HALF_WIDTH_HZ = 60.0
_MIN_PURITY = 0.6  # the share of the power within that of the main frequency
_SPIKE_SIZE = 2.5  # times the oscillation's: spikes are clipped there
_WIDENED_SHAPE = (33, 5)  # the frames and channels around the loud part, where a ripple is smaller
_FADE_MS = 5.0  # on each side of a patch's edge, so that patches which meet add up
_PADDING_MS = 20.0
_SLOWEST_HZ = 50.0  # below it, the field potential is faded out
_ROBUST_ROUNDS = 4
_LEFT_SPIKE_SIZE = 2.0  # times the noise
_KEPT_CHANNEL_WAVES = 4096  # fitting units reads the same ripples many times
_SKIRT_HZ = 50.0  # over which the subtracted band fades out


class Ripple(NamedTuple):
    start: int
    stop: int
    channels: slice
    frequency_hz: float


def _main_frequency(trace: np.ndarray, rate_hz: float) -> float | None:
    """None if the trace is no slow oscillation."""
    limit = _SPIKE_SIZE * robust_size(trace[:, None])[0]
    samples = scipy.fft.next_fast_len(2 * len(trace), real=True)
    power = np.abs(scipy.fft.rfft(trace.clip(-limit, limit), samples)) ** 2
    frequencies_hz = scipy.fft.rfftfreq(samples, 1 / rate_hz)
    main_hz = float(frequencies_hz[power.argmax()])
    is_near = np.abs(frequencies_hz - main_hz) < _HALF_WIDTH_HZ
    if not RIPPLE_BAND_HZ[0] < main_hz < RIPPLE_BAND_HZ[1] or power[is_near].sum() < _MIN_PURITY * power.sum():
        return None
    return float(np.average(frequencies_hz[is_near], weights=power[is_near]))


def find_ripples(filtered: np.ndarray, powers: np.ndarray, *, frame: int, rate_hz: float) -> list[Ripple]:
    """Frame 0 starts at row 0."""
    counts = np.cumsum(powers > _LOUD_POWER, axis=0, dtype=np.int16)
    is_sustained = counts[_WINDOW_FRAMES:] - counts[:-_WINDOW_FRAMES] >= _MIN_LOUD_FRAMES
    if not is_sustained.any():
        return []
    is_sustained = np.pad(is_sustained, ((_WINDOW_FRAMES // 2, _WINDOW_FRAMES // 2), (0, 0)))
    labels, _ = scipy.ndimage.label(scipy.ndimage.maximum_filter(is_sustained, _WIDENED_SHAPE))
    ripples = []
    for frames, channels in scipy.ndimage.find_objects(labels):
        pilot = channels.start + int(np.median(powers[frames, channels], axis=0).argmax())
        frequency_hz = _main_frequency(filtered[frames.start * frame : frames.stop * frame, pilot], rate_hz)
        if frequency_hz is not None:
            ripples.append(Ripple(frames.start * frame, frames.stop * frame, channels, frequency_hz))
    return ripples


class Ripples:
    """A correction that takes a narrow band out of each ripple, as `source` reads it."""

    def __init__(self, source: "Source", patches: np.ndarray, frequencies_hz: np.ndarray) -> None:
        order = np.lexsort((patches["start"], patches["segment"]))
        self._source = source
        self.patches = Patches([patches[order]])
        self._frequencies_hz = frequencies_hz[order]
        self._fade = source.samples(_FADE_MS)
        self._wave = lru_cache(1 + _KEPT_CHANNEL_WAVES // len(source.channels))(self._fit_wave)

    def __reduce__(self) -> tuple[type, tuple["Source", np.ndarray, np.ndarray]]:
        """Another process gets it without the waves that it has kept."""
        return Ripples, (self._source, self.patches.table, self._frequencies_hz)

    def _fit_wave(self, index: int) -> np.ndarray:
        """From one fade before a patch to one after it."""
        patch = self.patches.table[index]
        padding = self._source.samples(_PADDING_MS)
        raw = self._source.read(span_of(patch), margin=self._fade + padding)[:, channels_of(patch)]
        samples = scipy.fft.next_fast_len(len(raw), real=True)
        frequencies_hz = scipy.fft.rfftfreq(samples, 1 / self._source.rate_hz)
        beyond = ((np.abs(frequencies_hz - self._frequencies_hz[index]) - _HALF_WIDTH_HZ) / _SKIRT_HZ).clip(0, 1)
        band = (np.cos(np.pi / 2 * beyond) ** 2).astype(np.float32)

        def filtered(values: np.ndarray, response: np.ndarray) -> np.ndarray:
            return scipy.fft.irfft(scipy.fft.rfft(values, samples) * response, samples)

        # Steps have no offset, and can be set to 0 where samples are missing. Summing them undoes the difference.
        steps = np.nan_to_num(np.diff(raw, axis=0, prepend=raw[:1]), nan=0, posinf=0, neginf=0)
        steps = np.ascontiguousarray((steps * _ramps(len(steps), padding // 2)).T, np.float32)
        summing = np.r_[0, 1 / (1 - np.exp(-2j * np.pi * frequencies_hz[1:] / self._source.rate_hz))]
        rising = ((frequencies_hz / _SLOWEST_HZ) ** 2).clip(max=1)
        signal = filtered(steps, (summing * rising).astype(np.complex64))

        wave = filtered(signal, band)
        for _ in range(_ROBUST_ROUNDS):  # take the spikes out of it
            left = signal - wave
            limits = (_LEFT_SPIKE_SIZE * robust_size(left.T))[:, None].astype(np.float32)
            wave = filtered(signal - (left - left.clip(-limits, limits)), band)
        wave = wave.T[padding : len(raw) - padding]
        return wave * _ramps(len(wave), 2 * self._fade)

    def touches(self, span: Span) -> bool:
        return len(self.patches.rows_in(span.widened(self._fade))) > 0

    def subtract(self, raw: np.ndarray, span: Span) -> None:
        for index in self.patches.rows_in(span.widened(self._fade)):
            patch = self.patches.table[index]
            covered = span_of(patch).widened(self._fade)
            wave = self._wave(int(index))[covered.rows_of(span.start, span.stop)]
            raw[span.rows_of(covered.start, covered.stop), channels_of(patch)] -= wave


def _ramps(samples: int, fade: int) -> np.ndarray:
    """A column that rises over `fade` samples, and falls again at the end."""
    from_edge = np.minimum(np.arange(samples), np.arange(samples)[::-1]) + 0.5
    return (np.sin(np.pi / 2 * (from_edge / fade).clip(max=1)) ** 2).astype(np.float32)[:, None]
