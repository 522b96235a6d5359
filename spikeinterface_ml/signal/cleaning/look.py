"""Looking at one block of a recording for all that needs cleaning."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.params import SorterParams
from ...core.spike_trains import SEGMENT_GAP
from ..geometry import Layout
from ..peaks import Peaks
from ..source import CLEAR_AFTER_MS, Source
from ..spans import Chunk, Span
from .artefact_rules import Signals, make_artefact_rules
from .artefacts import BURST_FRAMES, mark_artefacts
from .extents import Block, Extent, find_extents
from .frames import FRAME_MS, Frames, flags_by_frame, measure_frames
from .hum import Blocks, Hum
from .large_peaks import find_large_peaks
from .levels import LEVEL_FRAMES, Levels, measure_levels
from .patches import PATCH, Patches, clipped
from .repeats import SNIPPET_MS, snippet_of
from .ripples import Ripple, Ripples, find_ripples


class Transient(NamedTuple):
    patch: np.void
    snippet: np.ndarray


class Findings(NamedTuple):
    """Of one block."""

    ripples: np.ndarray  # of PATCH
    ripple_frequencies_hz: np.ndarray
    masks: np.ndarray  # of PATCH
    large_peaks: Peaks  # with segments SEGMENT_GAP apart


class Look(NamedTuple):
    findings: Findings
    levels: Levels | None
    transients: list[Transient]  # those that start in the block
    hum_hz: tuple[float, ...]


class _Signal(NamedTuple):
    """A block with its margins, cut so that a frame starts at the block's first sample."""

    span: Span
    raw: np.ndarray
    filtered: np.ndarray
    flags: np.ndarray
    frames: Frames

    def patches(self, found: Sequence[Extent | Ripple]) -> np.ndarray:
        segment, first, _ = self.span
        rows = [(segment, first + one.start, first + one.stop, one.channels.start, one.channels.stop) for one in found]
        return np.array(rows, PATCH)


class Looker:
    def __init__(
        self, source: Source, layout: Layout, *, band_hz: tuple[float, float], params: SorterParams, counts_peaks: bool
    ) -> None:
        self._uncorrected = source.without_reference()
        self.hum = Hum(self._uncorrected, band_hz) if params.remove_hum else None
        self._layout = layout
        self._band_hz = band_hz
        self._params = params
        self._counts_peaks = counts_peaks
        self._frame = source.samples(FRAME_MS)
        self._margin = Blocks(source).margin
        self._rules = make_artefact_rules(
            layout, rate_hz=source.rate_hz, frame=self._frame, spike_reach_um=params.SPIKE_KIND.reach_um
        )

    def _signal(self, raw: np.ndarray, chunk: Chunk) -> _Signal:
        skipped = self._margin % self._frame
        span = chunk.span.widened(self._margin)._replace(start=chunk.first_sample + skipped)
        filtered = chunk.traces[skipped:]
        return _Signal(span, raw[skipped:], filtered, chunk.flags[skipped:], measure_frames(filtered, self._frame))

    def _read(self, source: Source, block: Span) -> _Signal:
        raw = source.read(block, self._margin)
        return self._signal(raw, source.filter_raw(raw, block, margin=self._margin, band_hz=self._band_hz))

    def _read_first(self, source: Source, block: Span) -> _Signal:
        """Most blocks need no correction, and are read only once."""
        raw = self._uncorrected.read(block, self._margin)
        chunk = self._uncorrected.filter_raw(raw, block, margin=self._margin, band_hz=self._band_hz)
        signal = self._signal(raw, chunk)
        has_hum = self.hum is not None and self.hum.cycles_in(block, chunk, signal.frames)
        has_more = any(correction is not self.hum for correction in source.plan.corrections) or len(source.plan.masks)
        return self._read(source, block) if has_hum or has_more or source.plan.reference is not None else signal

    def _levels(self, signal: _Signal, block: Span) -> Levels | None:
        count = round(block.samples / self._frame / LEVEL_FRAMES)
        if not count:
            return None
        length = block.samples // self._frame // count
        first = self._margin // self._frame
        inside = slice(first, first + count * length)
        flags = flags_by_frame(signal.flags, self._frame)
        starts = block.start + np.arange(count) * (length * self._frame)
        return measure_levels(signal.frames.select(inside), None if flags is None else flags[inside], starts=starts)

    def _extents(self, signal: _Signal, source: Source) -> list[Extent]:
        first_row = BURST_FRAMES * self._frame - self._rules.history
        signals = Signals(signal.raw[first_row:], source.gains, signal.filtered[first_row:], signal.frames)
        marks = np.zeros(signal.frames.powers.shape, np.uint8)
        mark_artefacts(signals, self._rules, BURST_FRAMES, marks[0], marks[BURST_FRAMES:])
        block = Block(signal.raw, source.gains, signal.filtered, signal.frames.powers, self._frame, source.rate_hz)
        return find_extents(block, marks)

    def _large_peaks(self, signal: _Signal, masks: np.ndarray, source: Source, block: Span) -> Peaks:
        """Those next to a mask are lost with it, and are reported with it."""
        if not self._counts_peaks:
            return Peaks.none()
        peaks = find_large_peaks(signal.filtered, signal.frames.peaks, frame=self._frame, layout=self._layout)
        peaks = peaks.between(block.start - signal.span.start, block.stop - signal.span.start)
        if len(masks) or signal.flags.any():
            Patches([masks]).fill(signal.flags, signal.span, 1)
            reach = source.samples(2 * CLEAR_AFTER_MS)
            window = peaks.times[:, None] + np.arange(-reach, reach + 1)
            peaks = peaks.select(~signal.flags[window, peaks.channels[:, None]].any(axis=1))
        return peaks._replace(times=peaks.times + (block.segment * SEGMENT_GAP + signal.span.start))

    def look(self, source: Source, block: Span, *, is_first: bool) -> Look:
        """`source` has the plan so far."""
        signal = self._read_first(source, block) if is_first else self._read(source, block)

        found = []
        if self._params.remove_ripples:
            found = find_ripples(signal.filtered, signal.frames.powers, frame=self._frame, rate_hz=source.rate_hz)
        ripples = signal.patches(found)
        frequencies_hz = np.array([ripple.frequency_hz for ripple in found])
        if found:
            signal = self._read(source.with_plan(source.plan.adding(Ripples(source, ripples, frequencies_hz))), block)
        ripples = clipped(ripples, block)
        is_inside = ripples["stop"] > ripples["start"]

        levels = self._levels(signal, block) if is_first and self._params.watch_channels else None
        extents = self._extents(signal, source) if self._params.find_artefacts else []
        masks = signal.patches(extents)
        length = source.samples(SNIPPET_MS)
        transients = [
            Transient(mask, snippet_of(signal.filtered, extent.start, length, extent.channels).copy())
            for extent, mask in zip(extents, masks)
            if extent.is_transient and block.start <= mask["start"] < block.stop
        ]
        peaks = self._large_peaks(signal, masks, source, block)
        return Look(
            findings=Findings(ripples[is_inside], frequencies_hz[is_inside], clipped(masks, block), peaks),
            levels=levels,
            transients=transients,
            hum_hz=() if self.hum is None else self.hum.frequencies_in(block),
        )
