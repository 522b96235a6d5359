"""About two seconds of a recording, with all that CUSP derives from it. Each part is computed when first used."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.ndimage

from ..signal.cleaning.channel_periods import MIN_TRUSTED_WEIGHT
from ..signal.filters import ARTEFACT, GOOD
from ..signal.geometry import Layout
from ..signal.noise_scale import MAD_TO_SIGMA
from ..signal.source import Source
from ..signal.spans import Chunk, Span
from .bands import AP, AP_BAND_HZ, LFP, LFP_BAND_HZ, MARGIN_MS, STEPS_PER_MS, WORKING_RATE_HZ, analytic_bands
from .cleaning import bridge_gaps, fill_failed_channels, subtract_fast_reference
from .views import Views, near_channels

_WIDE_BAND_HZ = (8.0, np.inf)  # well below the slow band, whose shape the causal filter must not change
_BRIDGE_MS = 3
_FAST_REFERENCE_MS = 3  # what is slower than this is the field potential, which differs between channels
_ARTEFACT_GUARD_MS = 2  # an onset this close to a masked artefact may be what is left of it
_LONG_GAP_MS = 5  # a longer gap rings, for up to twice this on each side
_SILENT_SIZE = 0.02  # of the fast band's noise: a smaller slow band is a masked stretch


@dataclass
class BandChunk:
    """In units of the action-potential band's noise."""

    source: Source
    layout: Layout
    span: Span
    lfp_source: Source | None = None

    @cached_property
    def chunk(self) -> Chunk:
        """The wide-band signal."""
        # A change across a gap is kept here: if it is a spike's, dropping it would leave a step, which is a slow wave.
        source = self.source.with_plan(replace(self.source.plan, reference=None, max_bridged_step=np.inf))
        chunk = source.filtered(self.span, margin=source.samples(MARGIN_MS), band_hz=_WIDE_BAND_HZ)
        if self.source.plan.reference is not None:
            subtract_fast_reference(chunk, self.source.plan.reference, width=source.samples(_FAST_REFERENCE_MS))
        bridge_gaps(chunk, reach=self.source.samples(_BRIDGE_MS))
        fill_failed_channels(chunk, near=near_channels(self.layout))
        return chunk

    @property
    def timeline_origin(self) -> int:
        return self.source.timeline_origin(self.chunk)

    def steps(self, rate_hz: float) -> int:
        return round(len(self.chunk.traces) * rate_hz / self.source.rate_hz)

    def to_samples(self, steps: np.ndarray, rate_hz: float = WORKING_RATE_HZ) -> np.ndarray:
        """Indices into the chunk."""
        return np.round(steps * (len(self.chunk.traces) / self.steps(rate_hz))).astype(np.int64)

    def to_steps(self, samples: np.ndarray, rate_hz: float = WORKING_RATE_HZ) -> np.ndarray:
        return samples * (self.steps(rate_hz) / len(self.chunk.traces))

    @cached_property
    def planes(self) -> np.ndarray:
        """(4, channels, steps) at the working rate; see `AP` and `LFP`."""
        steps = self.steps(WORKING_RATE_HZ)
        planes = analytic_bands(
            self.chunk.traces, rate_hz=self.source.rate_hz, steps=steps, bands_hz=[AP_BAND_HZ, LFP_BAND_HZ]
        )
        if self.lfp_source is not None:
            planes[LFP:] = self._planes_of_lfp_stream(self.lfp_source, steps)
        return planes

    @cached_property
    def fast_power_each_ms(self) -> np.ndarray:
        """(channels, milliseconds): the square of the fast band's envelope, at its largest."""
        length = self.planes.shape[2] // STEPS_PER_MS * STEPS_PER_MS
        power = self.planes[AP, :, :length] ** 2 + self.planes[AP + 1, :, :length] ** 2
        return np.maximum.reduce([power[:, offset::STEPS_PER_MS] for offset in range(STEPS_PER_MS)])

    def _planes_of_lfp_stream(self, lfp: Source, steps: int) -> np.ndarray:
        ratio = lfp.rate_hz / self.source.rate_hz
        length = lfp.lengths[self.span.segment]
        start = min(round(self.span.start * ratio), length - 1)
        stop = min(max(round(self.span.stop * ratio), start + 1), length)
        margin = lfp.samples(MARGIN_MS) + 2  # the two streams' samples do not line up
        lfp_chunk = lfp.filtered(Span(self.span.segment, start, stop), margin=margin, band_hz=_WIDE_BAND_HZ)
        lfp_samples = len(lfp_chunk.traces)
        lfp_steps = round(lfp_samples * WORKING_RATE_HZ / lfp.rate_hz)
        planes = analytic_bands(lfp_chunk.traces, rate_hz=lfp.rate_hz, steps=lfp_steps, bands_hz=[LFP_BAND_HZ])

        # Where each of this chunk's steps lies in that one.
        first = self.chunk.first_sample * ratio - lfp_chunk.first_sample
        in_samples = first + np.arange(steps) * (len(self.chunk.traces) * ratio / steps)
        in_steps = np.round(in_samples * lfp_steps / lfp_samples).astype(int)
        return planes[:, :, in_steps.clip(0, lfp_steps - 1)]

    @cached_property
    def inside(self) -> slice:
        """The steps of the span itself."""
        start, stop = self.to_steps(np.array([self.chunk.inside.start, self.chunk.inside.stop]))
        return slice(int(start), int(stop) + 1)

    @property
    def _slow_each_ms(self) -> np.ndarray:
        return self.planes[LFP, :, self.inside][:, ::STEPS_PER_MS]

    @cached_property
    def lfp_noise(self) -> np.ndarray:
        sizes = np.abs(self._slow_each_ms)
        # Masked stretches must not count as low noise, so they are sorted to the end, past each channel's median.
        sizes = np.sort(np.where(sizes > _SILENT_SIZE, sizes, np.inf), axis=1)
        medians = sizes[np.arange(len(sizes)), np.isfinite(sizes).sum(axis=1) // 2]
        return (np.where(np.isfinite(medians), medians, 1) * MAD_TO_SIGMA).astype(np.float32)

    @cached_property
    def views(self) -> Views:
        return Views(self.planes, self.layout, slow_sample=self._slow_each_ms, slow_noise=self.lfp_noise)

    @cached_property
    def is_working(self) -> np.ndarray:
        """Which channels are neither dead nor very noisy anywhere in the chunk."""
        weights = [weighting.weights for weighting in self.chunk.weightings]
        return np.min([np.ones(len(self.layout)), *weights], axis=0) >= MIN_TRUSTED_WEIGHT

    def is_usable(self, samples: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """Onsets in the span, outside masked samples, and away from the edges of long gaps."""
        reach = self.source.samples(2 * _LONG_GAP_MS)
        window = (samples[:, None] + np.arange(-reach, reach + 1)).clip(0, len(self.chunk.flags) - 1)
        flags = self.chunk.flags[window, channels[:, None]]
        is_masked = flags != GOOD
        is_in_long_gap = scipy.ndimage.minimum_filter1d(is_masked, self.source.samples(_LONG_GAP_MS), axis=1)
        guard = self.source.samples(_ARTEFACT_GUARD_MS)
        is_by_artefact = (flags[:, reach - guard : reach + guard + 1] == ARTEFACT).any(axis=1)
        return self.chunk.owns(samples) & ~is_masked[:, reach] & ~is_in_long_gap.any(axis=1) & ~is_by_artefact
