"""Subtracting the mains and steady tones offline. Each second has a fit of its own, so they may come and go."""

from collections import OrderedDict
from typing import TYPE_CHECKING

import numpy as np

from ...core.turns import PortableLock
from ..filters import GOOD
from ..noise_scale import robust_size
from ..spans import Chunk, Span
from .cycles import Cycle
from .frames import FRAME_MS, Frames, measure_frames
from .lines import MIN_SEARCHED_S, find_cycles, hann_window

if TYPE_CHECKING:
    from ..source import Source

_BLOCK_MS = 1000
BLOCK_MARGIN_MS = 50
_FADE_MS = 20  # on each side of a block's edge, so that no step is left there
_KEPT_BYTES = 64 * 2**20  # of fits, since fitting units reads the same blocks many times
_NOISIER_FACTOR = 1.3  # tuned: a channel this much noisier than the others is searched on its own too
_MIN_GOOD_SHARE = 0.9  # of the channels, at a sample that is used
# Tuned: the first glance at a block.
_POWER_STRIDE = 3
_RAISED_POWER = 1.15
_PULSE_POWER = 4.0
_PULSE_LINES_HZ = np.array([50, 60, 100, 120])
_MIN_PULSE_STRENGTH = 15.0


class Blocks:
    """A recording's seconds. A segment's last block also takes what is left over."""

    def __init__(self, source: "Source") -> None:
        self._samples = source.samples(_BLOCK_MS)
        self._lengths = source.lengths
        self.margin = source.samples(BLOCK_MARGIN_MS)

    def overlapping(self, span: Span) -> list[Span]:
        length = self._lengths[span.segment]
        last = max(length // self._samples - 1, 0)
        first, final = (min(max(sample // self._samples, 0), last) for sample in (span.start, span.stop - 1))
        return [
            Span(span.segment, index * self._samples, length if index == last else (index + 1) * self._samples)
            for index in range(first, final + 1)
        ]

    def all(self) -> list[Span]:
        segments = [Span(segment, 0, length) for segment, length in enumerate(self._lengths) if length]
        return [block for segment in segments for block in self.overlapping(segment)]


def _usable_samples(chunk: Chunk, source: "Source") -> np.ndarray:
    """Those inside the segment, after the filter has settled, and not masked on most of the living channels."""
    samples = chunk.first_sample + np.arange(len(chunk.traces))
    is_usable = samples >= max(chunk.first_sample, 0) + source.samples(_FADE_MS) // 4
    is_usable &= samples < source.lengths[chunk.span.segment]
    if chunk.flags.any():
        counts = (chunk.flags == GOOD).sum(axis=1)
        is_usable &= counts >= max(_MIN_GOOD_SHARE * counts[is_usable].max(initial=0), 1)
    return is_usable


def _for_all_channels(cycles: list[Cycle], traces: np.ndarray, is_good: np.ndarray) -> list[Cycle]:
    """The cycles of one trace, fitted to each channel in turn and subtracted from `traces`."""
    fitted = []
    for cycle in cycles:
        is_used = cycle.harmonics[:, 0] != 0
        cycle = cycle.fitted_to(traces, is_good, is_used=is_used)
        traces -= cycle.waves(0, len(traces))
        fitted.append(cycle)
    return fitted


def fit_interference(chunk: Chunk, source: "Source") -> list[Cycle]:
    """Sought in the mean of the channels, and then in the noisiest one."""
    is_good = _usable_samples(chunk, source)
    traces = chunk.traces
    noise = robust_size(traces[chunk.inside])
    is_alive = noise > 0
    if not is_alive.any():
        return []
    mixture = (is_alive / np.where(is_alive, noise, 1) / is_alive.sum()).astype(np.float32)
    cycles = find_cycles(traces @ mixture, is_good, rate_hz=source.rate_hz, channel_noise=1.0)
    if cycles:
        traces = traces.copy()
        cycles = _for_all_channels(cycles, traces, is_good)
        noise = robust_size(traces[chunk.inside])

    sizes = noise / np.where(source.gains > 0, source.gains, np.inf)
    if sizes.max() > _NOISIER_FACTOR * np.sort(sizes[is_alive])[(is_alive.sum() - 1) // 2]:
        own_cycles = find_cycles(traces[:, sizes.argmax()], is_good, rate_hz=source.rate_hz)
        cycles += _for_all_channels(own_cycles, traces.copy(), is_good) if own_cycles else []
    return cycles


def _could_have_interference(powers: np.ndarray, frames_per_s: float) -> bool:
    """For (frames, channels) in units of the noise. Interference raises a channel's noise, or comes in pulses."""
    is_raised = powers[::_POWER_STRIDE] > _RAISED_POWER
    if 2 * is_raised.sum(axis=0).max() >= len(is_raised):
        return True
    envelope = np.minimum(powers, _PULSE_POWER).mean(axis=1)
    spectrum = np.abs(np.fft.rfft((envelope - envelope.mean()) * hann_window(len(envelope)))) ** 2
    lines = (_PULSE_LINES_HZ * len(envelope) / frames_per_s).round().astype(int)
    return bool(spectrum[lines].max() > _MIN_PULSE_STRENGTH * np.sort(spectrum)[len(spectrum) // 2])


class Hum:
    """A correction that fits each block of an uncorrected source when it is first read."""

    def __init__(self, source: "Source", band_hz: tuple[float, float], *, knows_noise: bool = True) -> None:
        """If the source is in units of the noise, most blocks can be passed over at a glance."""
        self._knows_noise = knows_noise
        self._source = source
        self._band_hz = band_hz
        self._blocks = Blocks(source)
        self._fade = source.samples(_FADE_MS)
        self._lock = PortableLock()
        self._kept: OrderedDict[Span, list[Cycle]] = OrderedDict()
        self._kept_bytes = 0
        self._frequencies_hz: dict[Span, tuple[float, ...]] = {}  # of every block that was searched

    def seconds_by_frequency(self) -> dict[int, float]:
        """How long each was subtracted, by whole hertz."""
        seconds: dict[int, float] = {}
        for block, frequencies_hz in sorted(self._frequencies_hz.items()):
            for rounded in {round(frequency_hz) for frequency_hz in frequencies_hz}:
                seconds[rounded] = seconds.get(rounded, 0.0) + block.samples / self._source.rate_hz
        return seconds

    def frequencies_in(self, block: Span) -> tuple[float, ...]:
        """Of a block that was searched."""
        return self._frequencies_hz[block]

    def take_over(self, block: Span, frequencies_hz: tuple[float, ...]) -> None:
        """What a copy on another machine found."""
        with self._lock:
            self._frequencies_hz[block] = frequencies_hz

    def _fit(self, chunk: Chunk, frames: Frames | None) -> list[Cycle]:
        if chunk.span.samples < MIN_SEARCHED_S * self._source.rate_hz:
            return []
        if self._knows_noise:
            frame = self._source.samples(FRAME_MS)
            frames = frames or measure_frames(chunk.traces[chunk.margin % frame :], frame)
            if not _could_have_interference(frames.powers, self._source.rate_hz / frame):
                return []
        cycles = fit_interference(chunk, self._source)
        return [cycle.before_filter(self._band_hz, self._source.gains) for cycle in cycles]

    def cycles_in(self, block: Span, chunk: Chunk | None = None, frames: Frames | None = None) -> list[Cycle]:
        """The last two save reading the block, if the caller has done that."""
        with self._lock:
            if self._frequencies_hz.get(block) == ():
                return []
            if block in self._kept:
                return self._kept[block]
        chunk = chunk or self._source.filtered(block, margin=self._blocks.margin, band_hz=self._band_hz)
        cycles = self._fit(chunk, frames)
        self._keep(block, cycles)
        return cycles

    def _keep(self, block: Span, cycles: list[Cycle]) -> None:
        with self._lock:
            self._frequencies_hz[block] = tuple(cycle.frequency_hz for cycle in cycles)
            if not cycles or block in self._kept:
                return
            self._kept[block] = cycles
            self._kept_bytes += sum(cycle.harmonics.nbytes for cycle in cycles)
            while self._kept_bytes > _KEPT_BYTES:
                _, oldest = self._kept.popitem(last=False)
                self._kept_bytes -= sum(cycle.harmonics.nbytes for cycle in oldest)

    def _fading(self, block: Span, samples: np.ndarray) -> np.ndarray:
        """A block's share of each sample."""
        rising = (samples - block.start + self._fade) / (2 * self._fade) if block.start else 1
        is_last = block.stop == self._source.lengths[block.segment]
        falling = 1 if is_last else (block.stop + self._fade - samples) / (2 * self._fade)
        return np.broadcast_to(np.minimum(np.minimum(rising, falling), 1), samples.shape).astype(np.float32)

    def touches(self, span: Span) -> bool:
        return any(self.cycles_in(block) for block in self._blocks.overlapping(span.widened(self._fade)))

    def subtract(self, raw: np.ndarray, span: Span) -> None:
        for block in self._blocks.overlapping(span.widened(self._fade)):
            cycles = self.cycles_in(block)
            rows = span.rows_of(block.start - self._fade, block.stop + self._fade)
            if not cycles or rows.start == rows.stop:
                continue
            start = span.start + rows.start - (block.start - self._blocks.margin)
            waves = sum(cycle.waves(start, start + rows.stop - rows.start) for cycle in cycles)
            waves *= self._fading(block, span.start + np.arange(rows.start, rows.stop))[:, None]
            raw[rows] -= waves
