"""Noise that the reference adds to all channels.

SpikeInterface's common median gives every channel the same share, and subtracts a quarter of a tetrode's spikes. This
measures each channel's share, subtracts nothing unless distant channels share noise, and lets spikes out of the mean.
"""

from dataclasses import dataclass

import numpy as np
from numba import njit

from ...core.kernels import allocating_kernel
from ..filters import GOOD
from ..geometry import Layout
from ..spans import Weighting, weighted_rows

# All tuned.
_DISTANT_UM = 80.0  # closer channels share the noise of the cells around them
_MIN_CHANNELS = 3  # of fewer, none can be outvoted
_MIN_GROUP_CHANNELS = 8  # a shank or a well this large may have a reference of its own
# A tetrode or a short probe is *compact*: most of its channels lie this close to one of them, and share each spike.
_SPIKE_REACH_UM = 120.0
# The correlation between distant channels that is worth removing. Whitening deals with some of it among close ones.
_MIN_SPARSE_CORRELATION = 0.3
_MIN_DENSE_CORRELATION = 0.6
_MIN_COMPACT_CORRELATION = 0.75
_MIN_NOISY_SHARE = 0.12  # of the sampled spans
_PARTS_OF_A_SPAN = 4  # all must be correlated, which a short artefact is not
_KEPT_QUANTILE = 0.97  # larger samples may hold spikes or artefacts
_OUTLIER_SIZE = 1.2

# These bound the work.
_MAX_ANCHORS = 32
_MAX_VOTERS = 9
_SAMPLE_STRIDE = 3
_MAX_KEPT_SPANS = 12
_LOADING_ROUNDS = 20
_MEAN_ROUNDS = 2


@allocating_kernel
def median_of(values: np.ndarray) -> float:
    """Of a few values, which it sorts in place. NumPy's takes numba several seconds to compile."""
    for index in range(1, len(values)):
        for place in range(index, 0, -1):
            if values[place - 1] <= values[place]:
                break
            values[place - 1], values[place] = values[place], values[place - 1]
    return (values[(len(values) - 1) // 2] + values[len(values) // 2]) / 2 if len(values) else 0.0


@allocating_kernel
def common_of(values: np.ndarray, loadings: np.ndarray, guess: float, outlier_size: float) -> float:
    """Of one sample's channels. However large its spike, a channel pulls it no more than one that far off."""
    strictness = np.float32(outlier_size**-2)
    common = np.float32(guess)
    for _ in range(_MEAN_ROUNDS):
        total = np.float32(0)
        norm = np.float32(1e-20)
        for index in range(len(values)):
            error = values[index] - loadings[index] * common
            say = loadings[index] / np.sqrt(np.float32(1) + strictness * error * error)
            total += say * values[index]
            norm += say * loadings[index]
        common = total / norm
    return float(common)


@njit(cache=True, nogil=True)
def _subtract_common(
    traces: np.ndarray, flags: np.ndarray, channels: np.ndarray, loadings: np.ndarray, share: float
) -> None:
    """With a `share` below 1, that much of the plain mean is subtracted, which can be undone and so loses nothing."""
    values = np.empty(len(channels), np.float32)
    present = np.empty(len(channels), np.float32)
    votes = np.empty(_MAX_VOTERS, np.float32)
    for row in range(len(traces)):
        for index, channel in enumerate(channels):
            values[index] = traces[row, channel]
            present[index] = loadings[index] if flags[row, channel] == GOOD else 0
        count = 0
        for index in range(0, len(values), 1 + (len(values) - 1) // len(votes)):
            if present[index]:
                votes[count] = values[index] / present[index]
                count += 1
        common = common_of(values, present, median_of(votes[:count]), np.inf if share < 1 else _OUTLIER_SIZE)
        for index, channel in enumerate(channels):
            traces[row, channel] -= share * present[index] * common


@dataclass(frozen=True)
class Reference:
    """Each array has a value for every channel."""

    scopes: np.ndarray  # channels with the same number share a common signal
    loadings: np.ndarray  # its size in units of the noise; 0 where none is subtracted
    shares: np.ndarray  # how much of it is subtracted

    def select(self, rows: np.ndarray) -> "Reference":
        return Reference(self.scopes[rows], self.loadings[rows], self.shares[rows])

    def scaled(self, factors: np.ndarray) -> "Reference":
        """For channels that are multiplied by these."""
        return Reference(self.scopes, self.loadings * factors, self.shares)

    def subtract(self, traces: np.ndarray, flags: np.ndarray, weightings: tuple[Weighting, ...] = ()) -> None:
        for rows, weighting in weighted_rows(weightings or (Weighting(0, np.ones(len(self.scopes))),), len(traces)):
            loadings = (self.loadings * weighting.factors * weighting.gains).astype(np.float32)
            for scope in set(self.scopes[loadings != 0].tolist()):
                channels = np.flatnonzero((self.scopes == scope) & (loadings != 0))
                if len(channels) >= _MIN_CHANNELS:
                    _subtract_common(traces[rows], flags[rows], channels, loadings[channels], self.shares[channels[0]])


def _find_scopes(layout: Layout, sample_shifts: np.ndarray) -> np.ndarray:
    """A number for each set of channels that have one reference and are sampled at one moment.

    Neuropixels' converters take their channels in turn, so the common noise reaches each turn at another phase.
    """
    has_own_reference = np.bincount(layout.group_indices)[layout.group_indices] >= _MIN_GROUP_CHANNELS
    references = np.where(has_own_reference, layout.group_indices, -1)
    scopes = np.zeros(len(layout), np.int64)
    for reference in np.unique(references):
        channels = np.flatnonzero(references == reference)
        _, turns = np.unique(sample_shifts[channels], return_inverse=True)
        # Where few channels were recorded, successive turns are taken together.
        turn_count = turns.max() + 1
        scope_count = max(min(turn_count, len(channels) // (2 * _MIN_GROUP_CHANNELS)), 1)
        scopes[channels] = scopes.max() + 1 + turns * scope_count // turn_count
    return scopes


class _Scope:
    """Collects the spans in which a scope's channels share noise. Each is compared with a few *anchor* channels."""

    def __init__(self, channels: np.ndarray, layout: Layout) -> None:
        self.channels = channels
        self._anchors = np.unique(np.linspace(0, len(channels) - 1, _MAX_ANCHORS).astype(int))
        distances_um = layout.distances_um[np.ix_(channels, channels[self._anchors])]
        self._are_distant = distances_um >= _DISTANT_UM
        self._are_others = np.arange(len(channels))[:, None] != self._anchors
        self._is_compact = (distances_um < _SPIKE_REACH_UM).mean(axis=0).max() > 0.5
        self._min_correlation = _MIN_DENSE_CORRELATION if layout.pitch_um < _DISTANT_UM else _MIN_SPARSE_CORRELATION
        if self._is_compact or layout.may_be_one_bundle:
            self._min_correlation = _MIN_COMPACT_CORRELATION
        self._noisy_correlations: list[float] = []
        self._noisy_traces: list[np.ndarray] = []

    def _steady_correlation(self, traces: np.ndarray) -> float:
        """From the signs alone, so that spikes count little."""
        are_compared = (self._are_others if self._is_compact else self._are_distant)[self._anchors]
        parts = np.array_split(np.sign(traces[:, self.channels[self._anchors]]), _PARTS_OF_A_SPAN)
        agreement = min(np.median((part.T @ part)[are_compared]) / max(len(part), 1) for part in parts)
        return float(np.sin(np.pi / 2 * agreement))

    def add(self, traces: np.ndarray) -> None:
        correlation = self._steady_correlation(traces)
        if correlation > self._min_correlation:
            self._noisy_correlations.append(correlation)
            self._noisy_traces = [*self._noisy_traces, traces[:, self.channels]][:_MAX_KEPT_SPANS]

    @property
    def noisy_count(self) -> int:
        return len(self._noisy_correlations)

    def loadings(self) -> np.ndarray:
        """The values whose products come closest to the covariances between distant channels."""
        traces = np.concatenate(self._noisy_traces)
        traces = traces[np.abs(traces).max(axis=1) <= np.quantile(np.abs(traces).max(axis=1), _KEPT_QUANTILE)]
        # A channel in the middle of a short probe has no distant partner.
        are_compared = np.where(self._are_distant.any(axis=1, keepdims=True), self._are_distant, self._are_others)
        covariances = traces.T @ traces[:, self._anchors] / len(traces) * are_compared
        loadings = np.ones(len(self.channels))
        for _ in range(_LOADING_ROUNDS):
            of_anchors = loadings[self._anchors]
            best = covariances @ of_anchors / (are_compared @ of_anchors**2).clip(1e-12)
            loadings = (loadings + best) / 2  # half the way, or the scale would swing for ever
        return loadings

    def share(self) -> float:
        """Where spikes are common to the channels too, the common noise is only brought down to their own."""
        if not self._is_compact:
            return 1.0
        correlation = float(np.median(self._noisy_correlations))
        return 1 - ((1 - correlation) / correlation) ** 0.5


class SharedNoise:
    """Measures a reference from short stretches of filtered signal."""

    def __init__(self, layout: Layout, *, sample_shifts: np.ndarray) -> None:
        self._numbers = _find_scopes(layout, sample_shifts)
        members = [np.flatnonzero(self._numbers == number) for number in np.unique(self._numbers)]
        self._scopes = [_Scope(channels, layout) for channels in members if len(channels) >= _MIN_CHANNELS]
        self.span_count = 0

    def add(self, traces: np.ndarray) -> None:
        self.span_count += 1
        for scope in self._scopes:
            scope.add(traces[::_SAMPLE_STRIDE])

    def reference(self, *, min_share: float = _MIN_NOISY_SHARE) -> Reference | None:
        """None unless the channels shared noise in that share of the stretches."""
        reference = Reference(self._numbers, loadings=np.zeros(len(self._numbers)), shares=np.ones(len(self._numbers)))
        for scope in self._scopes:
            if scope.noisy_count >= max(min_share * self.span_count, 1):
                reference.loadings[scope.channels] = scope.loadings()
                reference.shares[scope.channels] = scope.share()
        return reference if reference.loadings.any() else None
