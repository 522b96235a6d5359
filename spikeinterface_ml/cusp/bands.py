"""The two bands and their analytic signals.

One FFT does the zero-phase filtering, the Hilbert transform and the change to the network's rate.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.signal

from ..signal.calibration import MAD_TO_SIGMA
from ..signal.geometry import Layout
from ..signal.source import Chunk, Source, Span
from .views import Views

AP_BAND_HZ, LFP_BAND_HZ = (300.0, 3000.0), (30.0, 400.0)
WORKING_RATE_HZ = 10_000.0
STEPS_PER_MS = 10
AP, LFP = 0, 2  # in `Block.bands`; each is followed by its Hilbert transform
BLOCK_MS, MARGIN_MS = 1920, 64
_WIDE_BAND_HZ = (8.0, np.inf)
_HUM_HZ = (50, 150, 250, 60, 180, 300)
_LONG_GAP_MS = 5


def _response(frequencies_hz: np.ndarray, band_hz: tuple[float, float], order: int = 4) -> np.ndarray:
    """The gain of a Butterworth band-pass run forwards and backwards."""
    frequencies_hz = frequencies_hz.clip(1e-3)
    detuning = (frequencies_hz**2 - band_hz[0] * band_hz[1]) / (frequencies_hz * (band_hz[1] - band_hz[0]))
    return (1 / (1 + detuning ** (2 * order))).astype(np.float32)


@lru_cache(maxsize=8)
def _hum_basis(samples: int, rate_hz: float) -> np.ndarray:
    """Orthonormal mains waves whose size and phase may change slowly."""
    waves = np.exp(2j * np.pi * np.outer(np.arange(samples) / rate_hz, _HUM_HZ))
    waves = np.concatenate([waves, waves * np.linspace(-1, 1, samples)[:, None]], axis=1)
    return np.linalg.qr(np.concatenate([waves.real, waves.imag], axis=1).astype(np.float32))[0]


def analytic_bands(traces: np.ndarray, rate_hz: float, steps: int, bands_hz: list[tuple[float, float]]) -> np.ndarray:
    """(samples, channels) traces as (signal and transform of each band, channels, steps), over the same time."""
    samples = len(traces)
    taper = scipy.signal.windows.tukey(samples, MARGIN_MS / 1000 * rate_hz / samples).astype(np.float32)
    planes = np.empty((2 * len(bands_hz), traces.shape[1], steps), np.float32)
    frequencies_hz = scipy.fft.rfftfreq(samples, 1 / rate_hz)[: steps // 2]
    responses = [_response(frequencies_hz, band_hz) * np.float32(2 * steps / samples) for band_hz in bands_hz]
    for first in range(0, traces.shape[1], 16):
        part = slice(first, first + 16)
        spectrum = scipy.fft.rfft(np.ascontiguousarray(traces[:, part].T) * taper)[:, : len(frequencies_hz)]
        for index, response in enumerate(responses):
            analytic = scipy.fft.ifft(spectrum * response, steps)
            planes[2 * index, part], planes[2 * index + 1, part] = analytic.real, analytic.imag
    return planes


def _bridge(chunk: Chunk, reach: int) -> None:
    """The filter holds the last value through a gap. If that was a spike's peak, it would pass for a slow wave."""
    for channel in np.flatnonzero(chunk.flags.any(axis=0)) if chunk.flags.any() else []:
        trace, masked = chunk.traces[:, channel], chunk.flags[:, channel] > 0
        if len(good := np.flatnonzero(~masked)):
            trace[masked] = np.interp(
                np.flatnonzero(masked), good, scipy.ndimage.median_filter(trace[good], 2 * reach + 1)
            )


def _without_hum(chunk: Chunk, length: int, rate_hz: float) -> np.ndarray:
    traces = chunk.traces
    inside = traces[max(-chunk.first_sample, 0) : length - chunk.first_sample]
    if len(inside) > 0.4 * rate_hz:  # in less, the fit would take signal too
        basis = _hum_basis(len(inside), rate_hz)
        inside -= basis @ (basis.T @ inside)
    return traces


@dataclass
class Block:
    """About two seconds of a recording, in units of the action-potential band's noise."""

    source: Source
    layout: Layout
    span: Span
    lfp_source: Source | None = None

    @cached_property
    def chunk(self) -> Chunk:
        chunk = self.source.filtered(self.span, self.source.samples(MARGIN_MS), _WIDE_BAND_HZ)
        _bridge(chunk, self.source.samples(3))
        _without_hum(chunk, self.source.lengths[self.span.segment], self.source.rate_hz)
        return chunk

    def steps(self, rate_hz: float) -> int:
        return round(len(self.chunk.traces) * rate_hz / self.source.rate_hz)

    def to_samples(self, steps: np.ndarray, rate_hz: float = WORKING_RATE_HZ) -> np.ndarray:
        """Indices into the chunk."""
        return np.round(steps * (len(self.chunk.traces) / self.steps(rate_hz))).astype(np.int64)

    def to_steps(self, samples: np.ndarray, rate_hz: float = WORKING_RATE_HZ) -> np.ndarray:
        return samples * (self.steps(rate_hz) / len(self.chunk.traces))

    @cached_property
    def bands(self) -> np.ndarray:
        """(4, channels, steps) at the working rate."""
        steps = self.steps(WORKING_RATE_HZ)
        planes = analytic_bands(self.chunk.traces, self.source.rate_hz, steps, [AP_BAND_HZ, LFP_BAND_HZ])
        if self.lfp_source is not None:
            planes[LFP:] = self._separate_lfp(self.lfp_source, steps)
        return planes

    def _separate_lfp(self, lfp: Source, steps: int) -> np.ndarray:
        ratio = lfp.rate_hz / self.source.rate_hz
        first, length = self.chunk.first_sample * ratio, lfp.lengths[self.span.segment]
        start = min(round(self.span.start * ratio), length - 1)
        span = Span(self.span.segment, start, min(max(round(self.span.stop * ratio), start + 1), length))
        chunk = lfp.filtered(span, lfp.samples(MARGIN_MS) + 2, _WIDE_BAND_HZ)
        traces = _without_hum(chunk, length, lfp.rate_hz)
        own_steps = round(len(traces) * WORKING_RATE_HZ / lfp.rate_hz)
        planes = analytic_bands(traces, lfp.rate_hz, own_steps, [LFP_BAND_HZ])
        places = first - chunk.first_sample + np.arange(steps) * (len(self.chunk.traces) * ratio / steps)
        return planes[:, :, np.round(places * own_steps / len(traces)).astype(int).clip(0, own_steps - 1)]

    @cached_property
    def inside(self) -> slice:
        """The steps of the span itself."""
        start, stop = self.to_steps(np.array([self.chunk.margin, self.chunk.margin + self.span.samples]))
        return slice(int(start), int(stop) + 1)

    @cached_property
    def lfp_noise(self) -> np.ndarray:
        sizes = np.abs(self.bands[LFP, :, self.inside][:, ::STEPS_PER_MS])
        # Masked stretches are silent, and must not count as low noise.
        sizes = np.sort(np.where(sizes > 0.02, sizes, np.inf), axis=1)
        middle = sizes[np.arange(len(sizes)), np.isfinite(sizes).sum(axis=1) // 2]
        return (np.where(np.isfinite(middle), middle, 1) * MAD_TO_SIGMA).astype(np.float32)

    @cached_property
    def views(self) -> Views:
        return Views(self.bands, self.bands[LFP, :, self.inside][:, ::STEPS_PER_MS], self.lfp_noise, self.layout)

    def is_usable(self, samples: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """Onsets in the span, outside masked samples, and away from the edges of long gaps, which ring."""
        chunk, reach = self.chunk, self.source.samples(2 * _LONG_GAP_MS)
        window = (samples[:, None] + np.arange(-reach, reach + 1)).clip(0, len(chunk.flags) - 1)
        masked = chunk.flags[window, channels[:, None]] > 0
        in_long_gap = scipy.ndimage.minimum_filter1d(masked, self.source.samples(_LONG_GAP_MS), axis=1)
        return chunk.owns(samples) & ~masked[:, reach] & ~in_long_gap.any(axis=1)
