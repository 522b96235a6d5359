"""Artefacts that repeat. Their sharp *core* is masked, since a tiny error in its timing would leave a false spike.

Their *tail* is measured over many of them and subtracted. Only smooth decays are fitted to it, so that a spike which
follows every stimulus stays in the signal.
"""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from ...core.spike_trains import SEGMENT_GAP
from ..spans import Span
from .patches import PATCH

if TYPE_CHECKING:
    from ..source import Source

# All tuned.
MIN_REPEATS = 8
_MEASURED_REPEATS = 40
_BASELINE_MS = 1.0
_TAIL_MS = 25.0  # ... or up to the next artefact
_SHORT_INTERVAL_QUANTILE = 0.1
_LARGE_SIZE_QUANTILE = 0.9
_DECAYS_MS = (0.6, 1.5, 4.0, 10.0)
_MIN_TAIL_MS = 2.0
_MIN_TAIL_SIZE = 3.0
_FIT_ROUNDS = 4
_SPIKE_SIZE = 1.5  # in a median of many repeats
# The core lasts while the signal changes by this much in this time, with no longer pause than the third.
_SHARP_SIZE = 5.0
_SHARP_MS = 0.1
_MAX_PAUSE_MS = 0.4
CORE_PAD_MS = 0.15

# Telling kinds of artefact apart.
SNIPPET_MS = 1.5
_SNIPPET_CHANNELS = 4
_MIN_CORRELATION = 0.9
_MAX_KINDS = 32


@dataclass(frozen=True)
class Repeat:
    """A correction for one kind of artefact."""

    onsets: np.ndarray  # in order, with segments SEGMENT_GAP apart
    sizes: np.ndarray
    channels: slice
    core: int  # the samples from an onset to its tail
    tail: np.ndarray  # (samples, channels) at a size of 1; empty if it is too small to matter

    def cores(self) -> np.ndarray:
        patches = np.empty(len(self.onsets), PATCH)
        patches["segment"], patches["start"] = np.divmod(self.onsets, SEGMENT_GAP)
        patches["stop"] = patches["start"] + self.core
        patches["first_channel"] = self.channels.start
        patches["stop_channel"] = self.channels.stop
        return patches

    def _indices_in(self, span: Span) -> range:
        origin = span.segment * SEGMENT_GAP - self.core
        return range(*np.searchsorted(self.onsets, [origin + span.start - len(self.tail) + 1, origin + span.stop]))

    def touches(self, span: Span) -> bool:
        return len(self.tail) > 0 and len(self._indices_in(span)) > 0

    def subtract(self, raw: np.ndarray, span: Span) -> None:
        for index in self._indices_in(span):
            start = int(self.onsets[index] % SEGMENT_GAP) + self.core
            covered = Span(span.segment, start, start + len(self.tail))
            tail = self.tail[covered.rows_of(span.start, span.stop)]
            raw[span.rows_of(covered.start, covered.stop), self.channels] -= np.float32(self.sizes[index]) * tail


def median_around(source: "Source", onsets: np.ndarray, sizes: np.ndarray, *, length: int) -> np.ndarray:
    """(samples, channels) from the onsets on, at a size of 1, less the level just before."""
    before = source.samples(_BASELINE_MS)
    trials = []
    for index in np.unique(np.linspace(0, len(onsets) - 1, _MEASURED_REPEATS).astype(int)):
        segment, onset = divmod(int(onsets[index]), SEGMENT_GAP)
        raw = source.read(Span(segment, onset - before, onset + length))
        trials.append((raw[before:] - raw[: before // 2].mean(axis=0)) / sizes[index])
    return np.ma.median(np.ma.masked_invalid(np.array(trials, np.float32)), axis=0).filled(0)


def _core_length(shape: np.ndarray, source: "Source", *, at_least: int) -> int:
    """For a shape in units of the noise. Whatever is sharp within the first `at_least` samples belongs to it."""
    lag = max(source.samples(_SHARP_MS), 1)
    end = 0
    for sample in lag + np.flatnonzero(np.abs(shape[lag:] - shape[:-lag]).max(axis=1) > _SHARP_SIZE):
        if sample > max(end + source.samples(_MAX_PAUSE_MS), at_least):
            break
        end = int(sample)
    return end + source.samples(CORE_PAD_MS)


def _smooth_tail(shape: np.ndarray, rate_hz: float) -> np.ndarray:
    """The decays that fit a shape, ending at 0."""
    time_ms = np.arange(len(shape))[:, None] * 1000 / rate_hz
    basis = np.linalg.qr(np.c_[np.ones(len(shape)), np.exp(-time_ms / _DECAYS_MS)]).Q
    fit = basis @ (basis.T @ shape)
    for _ in range(_FIT_ROUNDS):
        fit += basis @ (basis.T @ (shape - fit).clip(-_SPIKE_SIZE, _SPIKE_SIZE))
    return fit - fit[-1]


def learn_repeat(
    source: "Source",
    onsets: np.ndarray,
    *,
    sizes: np.ndarray,
    channels: slice,
    masked: int,
    earliest_tail: int = 0,
    longest: float = np.inf,
) -> Repeat:
    """`masked` is the usual length of their masks so far."""
    short_interval = np.quantile(np.diff(onsets), _SHORT_INTERVAL_QUANTILE) - source.samples(_BASELINE_MS)
    length = int(max(min(masked + source.samples(_TAIL_MS), short_interval, longest), 1))
    gains = source.gains[channels]
    shape = median_around(source, onsets, sizes, length=length)[:, channels] * gains
    largest = np.quantile(np.abs(sizes), _LARGE_SIZE_QUANTILE)
    core = max(_core_length(largest * shape, source, at_least=masked), earliest_tail)
    tail = np.empty((0, len(gains)))
    if length - core >= source.samples(_MIN_TAIL_MS):
        tail = _smooth_tail(shape[core:], source.rate_hz)
    if largest * np.abs(tail).max(initial=0) < _MIN_TAIL_SIZE:
        tail = tail[:0]
    return Repeat(onsets, sizes, channels, core, tail=(tail / np.where(gains > 0, gains, np.inf)).astype(np.float32))


def snippet_of(filtered: np.ndarray, start: int, length: int, channels: slice) -> np.ndarray:
    """What tells a transient's kind."""
    return filtered[start : start + length, channels][:, :: 1 + (channels.stop - channels.start) // _SNIPPET_CHANNELS]


@dataclass(eq=False)
class _Kind:
    channels: slice
    first_snippet: np.ndarray
    onsets: list[int] = field(default_factory=list)
    sizes: list[float] = field(default_factory=list)
    mask_lengths: list[int] = field(default_factory=list)

    def size_of(self, snippet: np.ndarray, channels: slice) -> float | None:
        """None if the snippet is of another kind."""
        if channels != self.channels or snippet.shape != self.first_snippet.shape:
            return None
        product = float(np.vdot(snippet, self.first_snippet))
        first_energy = float(np.vdot(self.first_snippet, self.first_snippet))
        if product**2 <= _MIN_CORRELATION**2 * first_energy * np.vdot(snippet, snippet):
            return None
        return product / first_energy


class Kinds:
    """Sorts the transients of a recording, in order of time, by their first snippet."""

    def __init__(self) -> None:
        self._kinds: list[_Kind] = []

    def add(self, patch: np.void, snippet: np.ndarray) -> None:
        channels = slice(int(patch["first_channel"]), int(patch["stop_channel"]))
        for kind in self._kinds:
            size = kind.size_of(snippet, channels)
            if size is not None:
                break
        else:
            if len(self._kinds) == _MAX_KINDS:
                self._kinds.remove(min(self._kinds, key=lambda kind: len(kind.onsets)))
            kind = _Kind(channels, snippet)
            self._kinds.append(kind)
            size = 1.0
        kind.onsets.append(int(patch["segment"] * SEGMENT_GAP + max(patch["start"], 0)))
        kind.sizes.append(size)
        kind.mask_lengths.append(int(patch["stop"] - patch["start"]))

    def repeats(self, source: "Source") -> list[Repeat]:
        """Those with a tail to subtract."""
        repeats = [
            learn_repeat(
                source,
                np.array(kind.onsets),
                sizes=np.array(kind.sizes),
                channels=kind.channels,
                masked=int(np.median(kind.mask_lengths)),
            )
            for kind in self._kinds
            if len(kind.onsets) >= MIN_REPEATS
        ]
        return [repeat for repeat in repeats if len(repeat.tail)]
