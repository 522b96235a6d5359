"""Which clusters are neurons, and which belong to the same one."""

from typing import NamedTuple

import numpy as np

from ...core.spike_trains import count_pairs
from ..bank import BACKGROUND
from .cluster import Cluster
from .compare import Comparison, compare, neighbouring_pairs
from .merge import are_one_unit
from .pieces import are_pieces
from .refractory import FIRST_COUNTED_MS, count_violations
from .takeovers import took_over

# All tuned.

# A neuron.
_GAIN_SLACK = 5  # a spike's gain is less than its energy by the costs of its amplitude and its rarity

# Clusters that may be one cell.
_MIN_OVERLAP = 0.8  # of the footprints
_MIN_SIMILARITY_BY_SHAPE = 0.8
_MIN_SIMILARITY_BY_TIMING = 0.7

# A fragment of a changing waveform: many of its spikes crowd around a larger unit's.
_FRAGMENT_MS = 3
_FRAGMENT_FLANK_MS = 30
_MIN_FRAGMENT_SHARE = 0.2
_MAX_FRAGMENT_ENERGY_SHARE = 0.6  # of the larger one's; cells of one size crowd together as a network burst starts
_MIN_FRAGMENT_EXCESS = 2  # over the rate in the flanks

# One cell by a shared refractory period. Longer silences count only between very similar shapes.
_SILENCES_MS = (2.0, 5.0)
_LONG_SILENCES_MS = (10.0, 20.0)
_MIN_SIMILARITY_FOR_LONG_SILENCES = 0.9
_SILENCE_FLANK_FACTORS = (2, 10)  # the rate is measured between these multiples of the silence
_MIN_EXPECTED_IN_SILENCE = 9.0  # then an empty one is a chance of about 1 in 8,000
_MAX_SHARE_IN_SILENCE = 0.1

# One cell by bursts: its smaller spikes come late in bursts that its larger ones start.
_BURST_INTERVAL_MS = 40.0
_MIN_LARGER_STARTING_SHARE = 0.25
_HARDLY_EVER_STARTING_SHARE = 0.03
_SELDOM_STARTING_SHARE = 0.3  # enough if the smaller spikes follow the larger this many times as often as they lead:
_MIN_FOLLOWING_FACTOR = 2
_MIN_FOLLOWING_SHARE = 0.8
_MIN_FOLLOWING_PAIRS = 15
# In long bursts, few of the smaller spikes are near a larger one. Then the two must have one shape.
_MIN_SIMILARITY_IN_LONG_BURSTS = 0.985
_MIN_STARTED_BURSTS = 3


class _Neighbour(NamedTuple):
    """A larger cluster on similar channels."""

    larger: int
    comparison: Comparison


def _is_neuron(cluster: Cluster, min_snr: float) -> bool:
    """Whether it stands clear of the noise. If it holds several cells, its quality will say so."""
    return min(cluster.energy, cluster.typical_gain + _GAIN_SLACK) >= min_snr**2


def _is_fragment(times: np.ndarray, unit_times: np.ndarray, rate_hz: float) -> bool:
    per_ms = rate_hz / 1000
    close = count_pairs(unit_times, times, -_FRAGMENT_MS * per_ms, _FRAGMENT_MS * per_ms)
    in_flanks = count_pairs(unit_times, times, -_FRAGMENT_FLANK_MS * per_ms, _FRAGMENT_FLANK_MS * per_ms) - close
    flank_widths = (_FRAGMENT_FLANK_MS - _FRAGMENT_MS) / _FRAGMENT_MS
    return close > _MIN_FRAGMENT_SHARE * len(times) and close > _MIN_FRAGMENT_EXCESS * in_flanks / flank_widths


def _share_a_refractory_period(larger: np.ndarray, smaller: np.ndarray, similarity: float, rate_hz: float) -> bool:
    """Two cells would sometimes fire close together."""
    silences_ms = list(_SILENCES_MS)
    if similarity > _MIN_SIMILARITY_FOR_LONG_SILENCES:
        silences_ms += _LONG_SILENCES_MS
    near, far = _SILENCE_FLANK_FACTORS
    for silence_ms in silences_ms:
        observed, expected = count_violations(
            larger,
            smaller,
            rate_hz=rate_hz,
            period_ms=(FIRST_COUNTED_MS, silence_ms),
            flank_ms=(near * silence_ms, far * silence_ms),
        )
        if expected >= _MIN_EXPECTED_IN_SILENCE and observed <= _MAX_SHARE_IN_SILENCE * expected:
            return True
    return False


def _come_late_in_bursts(larger: np.ndarray, smaller: np.ndarray, rate_hz: float) -> bool:
    reach = _BURST_INTERVAL_MS * rate_hz / 1000
    both = np.sort(np.r_[larger, smaller])
    starts_a_burst = np.diff(both, prepend=-np.inf) > reach
    larger_starting = starts_a_burst[np.searchsorted(both, larger)].mean()
    smaller_starting = starts_a_burst[np.searchsorted(both, smaller)].mean()
    following = count_pairs(larger, smaller, 1, reach)
    leading = count_pairs(smaller, larger, 1, reach)

    hardly_ever_starts = smaller_starting < _HARDLY_EVER_STARTING_SHARE
    mostly_follows = smaller_starting < _SELDOM_STARTING_SHARE and following > _MIN_FOLLOWING_FACTOR * leading
    return bool(
        larger_starting > _MIN_LARGER_STARTING_SHARE
        and (hardly_ever_starts or mostly_follows)
        and following > max(_MIN_FOLLOWING_SHARE * len(smaller), _MIN_FOLLOWING_PAIRS)
    )


def _go_on_in_long_bursts(larger: np.ndarray, smaller: np.ndarray, rate_hz: float) -> bool:
    """Whether most of the smaller spikes lie in bursts that a larger one started, and never too close to one."""
    both = np.sort(np.r_[larger, smaller])
    starts = both[np.diff(both, prepend=-np.inf) > _BURST_INTERVAL_MS * rate_hz / 1000]
    their_starts = starts[np.searchsorted(starts, smaller, "right") - 1]
    started_by_larger = their_starts[np.isin(their_starts, larger)]
    observed, expected = count_violations(larger, smaller, rate_hz=rate_hz)
    return (
        len(started_by_larger) > _MIN_FOLLOWING_SHARE * len(smaller)
        and len(np.unique(started_by_larger)) >= _MIN_STARTED_BURSTS
        and observed <= _MAX_SHARE_IN_SILENCE * expected
    )


class _Cells:
    """Groups clusters, which come in order of falling size. A cell's label is the index of its largest cluster."""

    def __init__(self, clusters: list[Cluster], rate_hz: float) -> None:
        self.labels = np.full(len(clusters), BACKGROUND)
        self._clusters = clusters
        self._rate_hz = rate_hz
        self._neighbours: list[list[_Neighbour]] = [[] for _ in clusters]
        for pair in neighbouring_pairs(clusters, min_overlap=_MIN_OVERLAP):
            larger, smaller = sorted(pair)
            self._neighbours[smaller].append(_Neighbour(larger, compare(clusters[larger], clusters[smaller])))

    def _times_of(self, label: int, shifts: dict[int, float] | None = None) -> np.ndarray:
        """`shifts` are added to the times of some of its clusters."""
        shifts = shifts or {}
        members = np.flatnonzero(self.labels == label).tolist()
        return np.sort(np.concatenate([self._clusters[member].times + shifts.get(member, 0) for member in members]))

    def _shifts_onto(self, index: int) -> dict[int, float]:
        """A similar cluster may be timed by another lobe, which would bring a burst's next spike too close."""
        return {
            larger: comparison.shift
            for larger, comparison in self._neighbours[index]
            if comparison.similarity > _MIN_SIMILARITY_BY_TIMING
        }

    def _label_by_shape(self, index: int) -> int:
        cluster = self._clusters[index]
        neighbours = [near for near in self._neighbours[index] if self.labels[near.larger] != BACKGROUND]
        neighbours.sort(key=lambda near: -near.comparison.similarity)
        shifts = self._shifts_onto(index)
        for larger, _ in neighbours:
            if cluster.energy >= _MAX_FRAGMENT_ENERGY_SHARE * self._clusters[larger].energy:
                continue
            unit_times = self._times_of(self.labels[larger], shifts=shifts)
            if _is_fragment(cluster.times, unit_times, self._rate_hz):
                return BACKGROUND
        for larger, comparison in neighbours:
            if comparison.similarity <= _MIN_SIMILARITY_BY_SHAPE:
                continue
            other = self._clusters[larger]
            if are_one_unit(other, cluster, comparison, is_takeover=took_over(other, cluster, comparison)):
                return self.labels[larger]
        return index

    def group_by_shape(self) -> None:
        for index in range(len(self._clusters)):
            self.labels[index] = self._label_by_shape(index)

    def _fire_as_one(self, larger_label: int, smaller_label: int, similarity: float) -> bool:
        if similarity <= _MIN_SIMILARITY_BY_TIMING:
            return False
        larger = self._times_of(larger_label)
        smaller = self._times_of(smaller_label)
        if _share_a_refractory_period(larger, smaller, similarity, self._rate_hz):
            return True
        if similarity > _MIN_SIMILARITY_IN_LONG_BURSTS and _go_on_in_long_bursts(larger, smaller, self._rate_hz):
            return True
        return _come_late_in_bursts(larger, smaller, self._rate_hz)

    def join_pieces(self) -> None:
        for index, neighbours in enumerate(self._neighbours):
            for other, comparison in neighbours:
                larger, smaller = sorted(self.labels[[index, other]])
                are_two_cells = larger != BACKGROUND and larger != smaller
                if are_two_cells and are_pieces(self._clusters[other], self._clusters[index], comparison):
                    self.labels[self.labels == smaller] = larger

    def join_by_timing(self) -> None:
        """Until nothing changes, since the evidence grows as a cell's clusters are joined."""
        has_changed = True
        while has_changed:
            has_changed = False
            for index, neighbours in enumerate(self._neighbours):
                for other, comparison in neighbours:
                    larger, smaller = sorted(self.labels[[index, other]])
                    are_two_cells = larger != BACKGROUND and larger != smaller
                    if are_two_cells and self._fire_as_one(larger, smaller, comparison.similarity):
                        self.labels[self.labels == smaller] = larger
                        has_changed = True


def assign_units(clusters: list[Cluster], *, is_excluded: np.ndarray, min_snr: float) -> np.ndarray:
    """Each cluster's unit, numbered by channel and then by size; BACKGROUND for noise."""
    units = np.full(len(clusters), BACKGROUND)
    neurons = [
        index for index in range(len(clusters)) if not is_excluded[index] and _is_neuron(clusters[index], min_snr)
    ]
    if not neurons:
        return units
    neurons.sort(key=lambda index: -clusters[index].energy)
    cells = _Cells([clusters[index] for index in neurons], rate_hz=clusters[0].extent.window.rate_hz)
    cells.group_by_shape()
    cells.join_pieces()
    cells.join_by_timing()

    labels = set(cells.labels.tolist()) - {BACKGROUND}
    for unit, label in enumerate(sorted(labels, key=lambda label: (clusters[neurons[label]].anchor.channel, label))):
        units[np.array(neurons)[cells.labels == label]] = unit
    return units
