"""Whether one channel's unexplained events hold cells that have no template.

Events of one shape are proposed as a birth. As in learning, the score may split it, and it must survive deletion.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...signal.cleaning.odd_shapes import rings
from ...signal.interpolation import delayed
from ..bank import Bank
from ..kriging import Kriging
from ..learning.cluster import Cluster, to_bank
from ..learning.compact import compact, expand
from ..learning.compare import align, compare_as_matched
from ..learning.deletion import is_needless
from ..learning.merge import group_into_cells
from ..learning.modes import Scale
from ..learning.sample import Extent
from ..learning.score import holds_many_cells, most_change_of_shape
from ..learning.split import split
from ..learning.widening import is_cut_short
from ..matching.rules import Rules
from ..matching.scores import MIN_AMPLITUDE
from .shifted import MovingTemplate

# All chosen. Sizes and distances are in units of the noise.

# The proposal.
MIN_EVENTS = 12
_MIN_LIFE_S = 0.2  # from its first event to its last
_FEATURE_RANK = 4  # shapes in time
_NOISE_VARIANCE = 1.3  # of one feature, with the distant cells
_NOISE_SDS = 2.5
_MAX_UNEXPLAINED_SHARE = 0.08  # of an event's energy, beyond the noise
_AMPLITUDE_RANGE = (0.6, 1.5)
_ROUNDS = 2
_MAX_SHIFT_MS = 0.1  # between its events

_MIN_TAKEOVER_SIMILARITY = 0.85  # to a known template that has stopped

# A neuron.
_MIN_SIZE = 10.0
_MAX_EVEN_RATIO = 0.6  # of the median channel's size to the largest one's, on this many channels or more:
_MIN_CHANNELS_FOR_EVEN = 8


class Event(NamedTuple):
    time: int
    shift_um: float  # the tissue's
    filtered: np.ndarray  # compact (samples, channels), as `CellFinder.cut` gives them


class Known(NamedTuple):
    """The templates that reach a channel."""

    bank: Bank  # as they are now
    last_sure_times: np.ndarray  # when each last fitted a spike surely


class Verdict(NamedTuple):
    cells: list[MovingTemplate]
    spent_times: np.ndarray  # of the events that formed a group, and need no second look


def _features(snippets: np.ndarray, extent: Extent) -> np.ndarray:
    """(events, features)"""
    parts = snippets[:, : extent.feature_channels, extent.window.matched]
    rows = parts.reshape(-1, parts.shape[2])
    shapes = np.linalg.eigh(rows.T @ rows).eigenvectors[:, -_FEATURE_RANK:]
    return (rows @ shapes).reshape(len(snippets), -1)


def _are_fitted(features: np.ndarray, means: np.ndarray, *, mean_count: int) -> np.ndarray:
    """(means, events). Each mean is of that many events."""
    variance = _NOISE_VARIANCE * (1 + 1 / mean_count)
    noise = variance * (features.shape[1] + _NOISE_SDS * np.sqrt(2 * features.shape[1]))
    energies = (features**2).sum(axis=1)
    products = means @ features.T
    amplitudes = (products / (means**2).sum(axis=1, keepdims=True)).clip(*_AMPLITUDE_RANGE)
    left = energies - 2 * amplitudes * products + amplitudes**2 * (means**2).sum(axis=1, keepdims=True)
    return left < noise + _MAX_UNEXPLAINED_SHARE * energies


def _largest_group(features: np.ndarray) -> np.ndarray:
    """Which events have one shape."""
    are_alike = _are_fitted(features, features, mean_count=1)
    is_member = are_alike[are_alike.sum(axis=1).argmax()]
    for _ in range(_ROUNDS):
        if is_member.sum() < MIN_EVENTS:
            break
        is_member = _are_fitted(features, features[is_member].mean(axis=0)[None], mean_count=is_member.sum())[0]
    return is_member


def _life_s(cluster: Cluster) -> float:
    return float(np.ptp(cluster.times)) / cluster.extent.window.rate_hz


def _is_own_cell(cluster: Cluster, waveform: np.ndarray, *, has_stopped: bool) -> bool:
    """Whether it may be a known template's poorest fits, or have taken over from it as the tissue moved.

    The score would need that template's spikes, which a stream does not keep. So only the two means are compared.
    """
    window = cluster.extent.window
    comparison = compare_as_matched(cluster.denoised, waveform, window)
    smaller, larger = comparison.sizes
    if smaller < MIN_AMPLITUDE * larger:
        return False
    scale = Scale.of(comparison.first, comparison.second, rate_hz=window.rate_hz)
    took_over = has_stopped and comparison.similarity > _MIN_TAKEOVER_SIMILARITY
    return took_over or comparison.shape_distance < most_change_of_shape(scale)


@dataclass(frozen=True)
class CellFinder:
    extent: Extent
    rules: Rules
    kriging: Kriging
    min_snr: float
    inputs: list[np.ndarray]  # for each main channel, those that are needed to whiten its support

    @property
    def samples_before(self) -> int:
        """That an event needs: its template's, and those that whitening starts from."""
        return self.extent.window.before + self.extent.whitening.temporal.shape[1]

    def cut(self, filtered: np.ndarray, *, row: int, channel: int) -> np.ndarray:
        window = self.extent.window
        rows = slice(row - self.samples_before, row - window.before + window.length)
        return compact(filtered[rows].take(self.inputs[channel], axis=1))

    def _whitened(self, channel: int, events: list[Event]) -> np.ndarray:
        """(events, support, samples)"""
        inputs = self.inputs[channel]
        end_to_end = expand(np.concatenate([event.filtered for event in events]))
        whitened = self.extent.whitening.among(inputs).apply(end_to_end)[:, : len(end_to_end)]
        by_event = whitened.reshape(len(inputs), len(events), -1)[:, :, -self.extent.window.length :]
        with_spare = np.concatenate([by_event, np.zeros_like(by_event[:1])])
        return with_spare[np.searchsorted(inputs, self.extent.support[channel])].swapaxes(0, 1)

    def _aligned(self, snippets: np.ndarray) -> np.ndarray:
        """The events' times were whole samples."""
        mean = snippets.mean(axis=0)
        reach = self.extent.window.samples(_MAX_SHIFT_MS)
        return np.array([delayed(snippet, align(mean, snippet, reach).shift) for snippet in snippets])

    def _cluster(self, channel: int, snippets: np.ndarray, times: np.ndarray) -> Cluster:
        extent = self.extent
        mean = snippets.mean(axis=0)
        return Cluster(
            extent=extent,
            channel=channel,
            mean=mean,
            keyframe_offsets=np.zeros((1, *mean.shape), np.int16),
            keyframe_counts=np.array([len(times)], float),
            snippets=compact((snippets - mean)[:, : extent.feature_channels, extent.window.matched]),
            snippet_times=times,
            times=times,
            typical_residual=None,
            typical_gain=0.0,
        )

    def _is_known(self, cluster: Cluster, known: Known) -> bool:
        for waveform, channel, last_time in zip(known.bank.waveforms, known.bank.support[:, 0], known.last_sure_times):
            moved = self.extent.move(waveform, from_channel=channel, to_channel=cluster.channel)
            if _is_own_cell(cluster, moved, has_stopped=last_time < np.median(cluster.times)):
                return True
        return is_needless(cluster, known.bank, self.rules, duration_s=_life_s(cluster))

    def _is_neuron(self, cluster: Cluster) -> bool:
        is_large = cluster.energy > max(_MIN_SIZE, self.min_snr) ** 2
        return is_large and not holds_many_cells(cluster.violations) and not self._looks_like_an_artefact(cluster)

    def _looks_like_an_artefact(self, cluster: Cluster) -> bool:
        is_used = self.extent.support[cluster.channel] < len(self.extent.support)
        sizes = np.abs(cluster.filtered[is_used]).max(axis=1)
        is_even = len(sizes) >= _MIN_CHANNELS_FOR_EVEN and np.median(sizes) > _MAX_EVEN_RATIO * sizes.max()
        return bool(is_even) or rings(cluster.filtered[sizes.argmax()])

    def _new_cell(self, cluster: Cluster, *, shift_um: float) -> MovingTemplate:
        bank = replace(to_bank([cluster], self.extent, duration_s=_life_s(cluster)), lags=np.array([cluster.lag]))
        return MovingTemplate.of(bank, np.array([shift_um]), self.kriging)

    def look(self, channel: int, events: list[Event], known: Known) -> Verdict:
        snippets = self._whitened(channel, events)
        is_member = _largest_group(_features(snippets, self.extent))
        times = np.array([event.time for event in events], float)
        if is_member.sum() < MIN_EVENTS or np.ptp(times[is_member]) < _MIN_LIFE_S * self.extent.window.rate_hz:
            return Verdict(cells=[], spent_times=np.empty(0))

        proposal = self._cluster(channel, self._aligned(snippets[is_member]), times[is_member])
        shift_um = float(np.median(np.array([event.shift_um for event in events])[is_member]))
        cells = [
            self._new_cell(cluster, shift_um=shift_um)
            for cluster in group_into_cells(split(proposal))
            # A stream cannot lengthen its templates, and one that is too short would spoil the others' fits.
            if self._is_neuron(cluster) and not is_cut_short(cluster) and not self._is_known(cluster, known)
        ]
        return Verdict(cells, spent_times=proposal.times)
