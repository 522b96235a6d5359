"""Artefacts that repeat. Their sharp *core* is masked, since a tiny error in its timing would leave a false spike.

Their *tail* is measured over many of them and subtracted. Only smooth decays are fitted to it, so that a spike which
follows every stimulus stays in the signal.
"""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...core.spike_trains import SEGMENT_GAP
from ..filters import MAX_BRIDGED_STEP
from ..spans import Chunk, Span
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
_DECAYS_MS = np.geomspace(0.3, 30, 25)
_MAX_DECAYS = 6
_DECAY_COST_MS = 1.5  # a decay must gain as much as half a millisecond of a spike would lose
_FITTED_CHANNELS = 4
_MIN_TAIL_MS = 2.0
_MIN_TAIL_SIZE = 1.0
_FIT_ROUNDS = 5
# The core lasts while the signal bends within this time, by this size and this share of its most, with no longer pause.
_SHARP_MS = 0.1
_SHARP_SIZE = 5.0
_SHARP_SHARE = 0.15
_MAX_PAUSE_MS = 0.4
_CORE_PAD_MS = 0.15

# Telling kinds of artefact apart.
_SNIPPET_MS = 1.5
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

    def without(self, onsets: np.ndarray) -> "Repeat":
        is_kept = ~np.isin(self.onsets, onsets)
        return replace(self, onsets=self.onsets[is_kept], sizes=self.sizes[is_kept])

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


def _trial(source: "Source", onset: int, *, length: int) -> np.ndarray:
    """(samples, channels) from that onset on, less the level just before."""
    before = source.samples(_BASELINE_MS)
    segment, start = divmod(int(onset), SEGMENT_GAP)
    raw = source.read(Span(segment, start - before, start + length))
    return raw[before:] - raw[: before // 2].mean(axis=0)


def median_around(source: "Source", onsets: np.ndarray, sizes: np.ndarray, *, length: int) -> np.ndarray:
    """Of some trials, at a size of 1. The smallest would mostly add noise."""
    large = np.flatnonzero(np.abs(sizes) >= np.median(np.abs(sizes)))
    indices = np.unique(large[np.linspace(0, len(large) - 1, _MEASURED_REPEATS).astype(int)])
    trials = [_trial(source, onsets[index], length=length) / sizes[index] for index in indices]
    return np.ma.median(np.ma.masked_invalid(np.array(trials, np.float32)), axis=0).filled(0)


def sizes_of_tails(source: "Source", repeat: Repeat) -> np.ndarray:
    """Each one's, from how it starts. By a median, so that neither a spike nor a missing sample counts."""
    length = repeat.core + source.samples(_MIN_TAIL_MS)
    usual = median_around(source, repeat.onsets, repeat.sizes, length=length)[repeat.core :]
    weights = (usual * source.gains) ** 2
    is_telling = weights >= max(np.quantile(weights, _LARGE_SIZE_QUANTILE), _MIN_TAIL_SIZE**2)

    def size_at(onset: int) -> float:
        ratios = _trial(source, onset, length=length)[repeat.core :][is_telling] / usual[is_telling]
        ratios = ratios[np.isfinite(ratios)]
        return float(np.median(ratios)) if len(ratios) else 1.0

    return np.array([size_at(onset) for onset in repeat.onsets])


def _core_length(shape: np.ndarray, source: "Source", *, at_least: int) -> int:
    """For a shape in units of the noise: up to the last bend about as sharp as any in its first `at_least` samples."""
    lag = max(source.samples(_SHARP_MS), 1)
    bends = np.abs(shape[2 * lag :] - 2 * shape[lag:-lag] + shape[: -2 * lag]).max(axis=1, initial=0)
    most = bends[:at_least].max(initial=0)
    end = lag + int(np.flatnonzero(bends[:at_least] > max(_SHARP_SIZE, most / 2)).max(initial=-lag))
    for sample in lag + np.flatnonzero(bends > max(_SHARP_SIZE, _SHARP_SHARE * most)):
        if sample > end + source.samples(_MAX_PAUSE_MS):
            break
        end = max(end, int(sample))
    return end + source.samples(_CORE_PAD_MS)


def _fit_around_spikes(basis: np.ndarray, shape: np.ndarray) -> tuple[float, np.ndarray]:
    """The cost of a (samples, channels) shape's fit, in which large errors count little; and its samples' weights."""
    weights = np.ones((len(shape), 1))
    for _ in range(_FIT_ROUNDS):
        left = shape - basis @ np.linalg.lstsq(basis * weights, shape * weights)[0]
        weights = (1 + (left**2).mean(axis=1, keepdims=True)) ** -0.5
    return float(-2 * np.log(weights).sum()), weights


def _smooth_tail(shape: np.ndarray, rate_hz: float) -> np.ndarray:
    """A level and as few decays as fit a shape. More could take the shape of a spike that follows each artefact."""
    decays = np.exp(-np.arange(len(shape)) * 1000 / rate_hz / _DECAYS_MS[:, None])
    largest = shape[:, np.argsort(shape.var(axis=0))[-_FITTED_CHANNELS:]]
    basis = np.ones((len(shape), 1))
    cost, weights = _fit_around_spikes(basis, largest)
    for _ in range(_MAX_DECAYS):
        fits = [_fit_around_spikes(np.c_[basis, decay], largest) for decay in decays]
        best = int(np.argmin([cost for cost, _ in fits]))
        if fits[best][0] > cost - _DECAY_COST_MS * rate_hz / 1000:
            break
        basis = np.c_[basis, decays[best]]
        cost, weights = fits[best]
    fit = basis @ np.linalg.lstsq(basis * weights, shape * weights)[0]
    # It must end at 0. The filter drops a large step across the core, but would ring after a small one.
    fading = np.cos(np.linspace(0, np.pi / 2, len(fit)))[:, None] ** 2
    return fit - fit[-1] + fading * np.where(np.abs(fit[-1]) < 2 * MAX_BRIDGED_STEP, fit[-1], 0)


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


class Transient(NamedTuple):
    patch: np.void
    snippet: np.ndarray  # what tells its kind


def transient_of(patch: np.void, chunk: Chunk, *, rate_hz: float) -> Transient:
    _, start, _, first_channel, stop_channel = patch.tolist()
    rows = start - chunk.first_sample + np.arange(round(_SNIPPET_MS * rate_hz / 1000))
    stride = 1 + (stop_channel - first_channel) // _SNIPPET_CHANNELS
    return Transient(patch, chunk.traces[rows, first_channel:stop_channel:stride])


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

    def add(self, transient: Transient) -> None:
        patch, snippet = transient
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
