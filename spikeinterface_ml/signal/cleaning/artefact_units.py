"""Telling a train of artefacts from a neuron, by its mean waveform, which shows what single events are too small to.

Some shapes no spike has, and those trains are no unit. Others a spike seldom has: such a train is no unit if it is
also locked to a stimulus or a clock, and is otherwise doubted. Being locked is not enough, since a driven neuron is.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from ...core.jobs import Job
from ...core.params import SorterParams
from ...core.spike_trains import SEGMENT_GAP
from ..filters import filter_clean
from ..geometry import Layout
from ..peaks import Peaks
from ..periods import blank_samples
from ..source import Source
from ..spans import Span
from .artefact_rules import make_artefact_rules
from .far_reach import MIN_FAR_CORRELATION, Footprint, does_not_fade
from .lookalikes import resembles_masked
from .odd_shapes import MIN_FAST_SHARE, fast_share, is_edge, is_part_of_longer_wave, is_step, is_sudden, rings
from .patches import Patches
from .stimuli import stimulus_starts
from .summary import name_some

_SPIKE = 0
_DOUBTED = 1
_ARTEFACT = 2

# All tuned.
_AVERAGED_EVENTS = 12
_MIN_ALONE_SHARE = 0.1  # fewer spikes without a neighbour's may be a train's errors
_NEIGHBOUR_UM = 100.0
_NEAR_CHANNELS = 128  # of a larger array, only these and a few far ones are read
_HALF_MS = 2.5
_BAND_HZ = (300.0, 6000.0)
_BODY_MS = 1.0
_SLOW_HZ = 400.0
_MAX_RARE_SPIKES = 20
_FOOTPRINT_RATIO = 0.1

_EDGE_RISE_MS = 0.07
_EDGE_HOLD_MS = 0.5
_MIN_RATE_FOR_RISE_HZ = 19_000  # below it, spikes rise between two samples too

# Locked: this share of the intervals, or of the latencies after the stimuli, lie this close to one value.
_MIN_LOCKED_EVENTS = 20
_MIN_LOCKED_SHARE = 0.5
_LOCK_MS = 0.05
_CLOCK_WANDER = 0.0005  # of an interval

# A flat footprint is this even on all channels, with one shape.
_MIN_FLAT_RATIO = 0.6
_MIN_FLAT_CHANNELS = 4
_MIN_FLAT_CORRELATION = 0.97
_MIN_DOUBTED_SIZE = 10.0  # the mean of smaller events is too noisy to tell


class _Signs(NamedTuple):
    """What speaks against a train's being a neuron."""

    is_impossible: bool  # no spike has this shape or footprint
    is_locked: bool
    is_lookalike: bool  # of the artefacts that were masked
    is_rare_among_artefacts: bool = False  # it may be another unit's collisions with them
    is_tail: bool = False  # of something earlier
    is_odd: bool = False  # in its shape
    is_flat: bool = False
    size: float = 0.0  # in units of the noise

    def verdict(self) -> int:
        """One sign makes a doubt, and two of different sorts make an artefact."""
        if self.is_impossible or (self.is_locked and (self.is_lookalike or self.is_tail or self.is_odd)):
            return _ARTEFACT
        if self.is_lookalike and (self.is_flat or self.is_odd):
            return _ARTEFACT
        if self.is_tail and self.is_flat:  # not an odd shape, which the second spike of a doublet has too
            return _ARTEFACT
        if self.is_lookalike or self.is_tail or self.is_rare_among_artefacts or (self.is_locked and self.is_flat):
            return _DOUBTED
        # A flat footprint alone is no sign: a cell before the middle of a tetrode has one.
        return _DOUBTED if self.is_odd and self.size > _MIN_DOUBTED_SIZE else _SPIKE


def _share_at_one_value(values: np.ndarray, tolerances: np.ndarray | float) -> float:
    values = np.sort(values)
    counts = np.searchsorted(values, values + tolerances, "right") - np.searchsorted(values, values - tolerances)
    return float(counts.max() / len(values))


def _likeness(body: np.ndarray, main: int) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's size over the main one's, and their correlation."""
    energies = (body**2).sum(axis=0) + 1e-9
    products = np.abs(body[:, main] @ body)
    return products / energies[main], products / np.sqrt(energies[main] * energies)


@njit(cache=True, nogil=True)
def _mean_of_steps(events: np.ndarray) -> np.ndarray:
    """The events' mean, from 0. Steps are averaged, since those can be 0 where samples are missing."""
    count, samples, channels = events.shape
    mean = np.zeros((samples, channels))
    for sample in range(1, samples):
        for channel in range(channels):
            mean[sample, channel] = mean[sample - 1, channel]
        for event in range(count):
            for channel in range(channels):
                step = events[event, sample, channel] - events[event, sample - 1, channel]
                mean[sample, channel] += step * (1 / count) if abs(step) < np.inf else 0.0
    return mean


class ArtefactJudge:
    def __init__(self, source: Source, layout: Layout, params: SorterParams) -> None:
        self.source = source
        self.layout = layout
        self._near = layout.neighbours(np.inf, _NEAR_CHANNELS)
        self._rules = make_artefact_rules(
            layout, rate_hz=source.rate_hz, frame=source.samples(_BODY_MS), has_slow_spikes=params.SEEKS_SLOW_SPIKES
        )
        self._stimuli = stimulus_starts(source.blind, blank=sum(blank_samples(params, source.rate_hz)))
        self._has_slow_waves = params.SEEKS_SLOW_SPIKES

    def _is_locked(self, train: np.ndarray) -> bool:
        if len(train) < _MIN_LOCKED_EVENTS:
            return False
        tolerance = max(_LOCK_MS * self.source.rate_hz / 1000, 1)
        for count in (1, 2):  # a pulse's two edges alternate
            intervals = np.sort(train[count:] - train[:-count])
            if _share_at_one_value(intervals, tolerance + _CLOCK_WANDER * intervals) > _MIN_LOCKED_SHARE:
                return True
        if not len(self._stimuli):
            return False
        latencies = train - self._stimuli[(np.searchsorted(self._stimuli, train) - 1).clip(0)]
        return _share_at_one_value(latencies, tolerance) > _MIN_LOCKED_SHARE

    def _channels_around(self, main: int) -> np.ndarray:
        """In order."""
        if self.source.plan.reference is not None:  # it is measured on all
            return np.arange(len(self._near))
        far = self._rules.far_channels[main]
        return np.union1d(self._near[main], far[far >= 0])

    def _some_events(self, train: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """(events, samples, channels), unfiltered, from all over the train.

        Each starts as an event after a long pause does, and ends as one before a long pause. Or else a fast burst would
        look like ringing.
        """
        half = self.source.samples(_HALF_MS)
        parts = np.array_split(np.arange(len(train)), min(_AVERAGED_EVENTS, len(train)))
        pauses = np.diff(train, prepend=-np.inf, append=np.inf)

        def at_longest(pauses: np.ndarray) -> np.ndarray:
            picks = train[[part[pauses[part].argmax()] for part in parts]].round().astype(np.int64)
            spans = [Span(segment, sample, sample) for segment, sample in np.c_[np.divmod(picks, SEGMENT_GAP)].tolist()]
            return np.array([self.source.read_on(channels, span, margin=half) for span in spans])

        events, endings = at_longest(pauses[:-1]), at_longest(pauses[1:])
        join = half + half // 3
        events[:, join:] = endings[:, join:] + (events - endings)[:, join, None]
        return events

    def _mean(self, events: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """In units of the noise, from 0."""
        mean = _mean_of_steps(events) * self.source.gains[channels]
        return mean - mean[: len(mean) // 8].mean(axis=0)

    def _follows_saturation(self, on_main: np.ndarray, main: int) -> bool:
        """For the (events, samples) on the main channel."""
        repeats = (np.diff(on_main[:, : on_main.shape[1] // 2], axis=1) == 0).sum(axis=1)
        return bool(np.median(repeats) >= self.source.stuck_samples[main])

    def _filtered(self, mean: np.ndarray) -> np.ndarray:
        filtered = filter_clean(mean.astype(np.float32), self.source.rate_hz, _BAND_HZ)
        if self.source.plan.reference is not None:
            self.source.plan.reference.subtract(filtered, np.zeros(filtered.shape, np.uint8))
        return filtered

    def _reaches_far(self, ratios: np.ndarray, correlations: np.ndarray, channels: np.ndarray, main: int) -> bool:
        close, far = (
            np.searchsorted(channels, each[main][each[main] >= 0])
            for each in (self._rules.close_channels, self._rules.far_channels)
        )
        if not len(far):
            return False
        is_alike = (correlations > MIN_FAR_CORRELATION) & (ratios > self._rules.least_far_ratio)
        footprint = Footprint(
            close_mean=ratios[close].sum() / max(len(close), 1),
            far_mean=ratios[far].mean(),
            spread=np.sqrt((ratios[far].var() + (ratios[close].var() if len(close) else 0)) / 2),
            far_count=len(far),
            alike_count=int(is_alike[far].sum()),
        )
        return does_not_fade(footprint, self._rules.far_ratios[main])

    def _masks_on(self, channels: np.ndarray) -> np.ndarray:
        """The masks that touch any of the channels, which must be sorted."""
        masks = self.source.plan.masks.table
        stops = np.searchsorted(channels, masks["stop_channel"])
        return masks[stops > np.searchsorted(channels, masks["first_channel"])]

    def _is_fringe_of_masks(self, train: np.ndarray, main: int) -> bool:
        """An artefact is still there on the channels where it has faded too far to be masked."""
        near = np.flatnonzero(self.layout.distances_um[main] <= _NEIGHBOUR_UM)
        masks = self._masks_on(near)
        brief = masks[masks["stop"] - masks["start"] <= 2 * self.source.samples(_HALF_MS)]
        return bool(Patches([brief]).cover(train, reach=0).mean() > _MIN_LOCKED_SHARE)

    def _alone(self, train: np.ndarray, neighbours: list[np.ndarray]) -> np.ndarray:
        """The spikes with no neighbour's and no slow wave beside them, whose mean is their own."""
        half = self.source.samples(_HALF_MS)
        is_alone = ~self.source.are_in_slow_waves(train)
        for other in neighbours:
            is_alone &= np.searchsorted(other, train - 2 * half) == np.searchsorted(other, train + half)
        return train[is_alone]

    def _signs(self, train: np.ndarray, main: int, neighbours: list[np.ndarray]) -> _Signs:
        source = self.source
        alone = self._alone(train, neighbours)
        is_own = len(alone) >= min(max(_AVERAGED_EVENTS, _MIN_ALONE_SHARE * len(train)), len(train))
        channels = self._channels_around(main)
        column = int(np.searchsorted(channels, main))
        events = self._some_events(alone if is_own else train, channels)
        on_main = events[:, :, column]
        mean = self._mean(events, channels)
        filtered = self._filtered(mean)
        middle = len(mean) // 2
        reach = source.samples(_BODY_MS)
        ratios, correlations = _likeness(filtered[middle - reach : middle + reach], column)
        reaches_far = self._reaches_far(ratios, correlations, channels, main)
        is_even = (ratios > _MIN_FLAT_RATIO) & (correlations > _MIN_FLAT_CORRELATION)
        if self.layout.may_be_one_bundle:  # its wires may be close, so only an even footprint tells
            reaches_far &= bool(is_even.all())
        is_impossible = reaches_far or self._follows_saturation(on_main, main) or self._is_fringe_of_masks(train, main)
        is_locked = self._is_locked(train)
        is_lookalike = resembles_masked(filtered, channels, source, main_channel=main, band_hz=_BAND_HZ)
        if self._has_slow_waves:  # the olive's timing varies by milliseconds
            return _Signs(is_impossible=is_impossible or is_locked, is_locked=is_locked, is_lookalike=is_lookalike)

        trace = mean[:, column]
        is_odd = is_own and (is_step(trace) or rings(filtered[:, column]))
        if not source.are_in_slow_waves(train).any():
            tapered = filtered[:, column] * np.hanning(len(filtered))
            is_odd |= fast_share(tapered, above_hz=_SLOW_HZ, rate_hz=source.rate_hz) < MIN_FAST_SHARE
        if source.rate_hz >= _MIN_RATE_FOR_RISE_HZ:
            rise = max(source.samples(_EDGE_RISE_MS), 1)
            # From just before the spike on, so that the field potential has had little time to move.
            body = trace[middle - reach :] - trace[middle - reach : middle - reach // 2].mean()
            is_impossible |= is_edge(body, rise=rise, hold=source.samples(_EDGE_HOLD_MS))
            is_odd |= is_sudden(body[: 2 * reach], rise=rise)
        mask_count = len(self._masks_on(channels[ratios > _FOOTPRINT_RATIO]))
        return _Signs(
            is_impossible=is_impossible,
            is_locked=is_locked,
            is_lookalike=is_lookalike,
            is_rare_among_artefacts=len(train) < min(_MAX_RARE_SPIKES, mask_count),
            is_tail=is_own and is_part_of_longer_wave(on_main * source.gains[main], reach=reach),
            is_odd=is_odd,
            is_flat=len(ratios) >= _MIN_FLAT_CHANNELS and bool(is_even.all()),
            size=np.abs(filtered[:, column]).max(),
        )

    def _verdict(self, train: np.ndarray, main: int, neighbours: list[np.ndarray]) -> int:
        periods = self.source.plan.periods
        if periods is not None:  # a failed channel does not show the events' shape
            train = train[periods.are_trusted(train, main)]
        with np.errstate(invalid="ignore"):  # infinite samples
            return self._signs(train, main, neighbours).verdict() if len(train) else _SPIKE

    def _verdicts(
        self, trains: list[np.ndarray], main_channels: np.ndarray | list[int], others: Peaks, job: Job
    ) -> np.ndarray:
        def of_unit(unit: int) -> int:
            is_near = self.layout.distances_um[main_channels[unit]] <= _NEIGHBOUR_UM
            neighbours = [trains[other] for other in np.flatnonzero(is_near[main_channels]) if other != unit]
            return self._verdict(
                trains[unit], main_channels[unit], [*neighbours, others.times[is_near[others.channels]]]
            )

        return np.array(list(job.map(of_unit, range(len(trains)))), int)

    def are_doubted(
        self, trains: list[np.ndarray], main_channels: np.ndarray, unexplained: Peaks, job: Job
    ) -> np.ndarray:
        """Of a model's units, in the recording that was sorted."""
        verdicts = self._verdicts(trains, main_channels, unexplained, job) != _SPIKE
        if verdicts.any():
            job.warn(
                f"Units {name_some(np.flatnonzero(verdicts).tolist())} have a waveform more like an artefact's than a "
                "spike's, and are labelled 'mua'. Look at them before you use them."
            )
        return verdicts

    def are_artefacts(self, trains: list[np.ndarray], main_channels: list[int], job: Job) -> np.ndarray:
        """The trains' segments lie SEGMENT_GAP apart."""
        verdicts = self._verdicts(trains, main_channels, Peaks.none(), job) == _ARTEFACT
        if verdicts.any():
            channels = np.unique(np.array(main_channels)[verdicts])
            job.warn(
                f"Events that repeat on channels {name_some(self.source.channel_ids[channels].tolist())} lack a "
                "spike's shape or footprint. They were taken as artefacts, and are no unit."
                + self.layout.may_be_one_bundle
                * " If these wires are one tetrode, attach a probe or give them one group."
            )
        return verdicts
