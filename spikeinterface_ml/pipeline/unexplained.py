"""Accounting for large events: which of them no unit's spike explains, and where they gather."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..core.jobs import Job
from ..core.params import SorterParams
from ..core.spike_trains import SEGMENT_GAP, pairs_within
from ..signal.cleaning.artefact_units import ArtefactJudge
from ..signal.cleaning.summary import describe_time, name_some
from ..signal.geometry import Layout
from ..signal.peaks import Peaks
from ..signal.source import Source

MAX_UNEXPLAINED_SHARE = 0.05  # of an electrode's large events in a minute
MIN_UNEXPLAINED_EVENTS = 5  # fewer are no pattern
BIN_S = 60.0
# Tuned: a large peak is a unit's spike if it lies this close to the spike's time, and to the unit's main channel.
_SAME_SPIKE_MS = 1.0
_SAME_SPIKE_UM = 60.0
_MIN_EXPLAINING_SIZE = 3.0  # derived: noise and a large amplitude seldom lift less than this to a large peak
_PEAKS_AT_A_TIME = 10_000  # bounds the memory


class UnitWaveform(NamedTuple):
    unit: int
    channels: np.ndarray
    waveform: np.ndarray  # (channels, samples), filtered, in units of the noise
    lags: np.ndarray  # of its samples, from the spike's time


@dataclass(frozen=True)
class Reach:
    """For (units, channels): the least and the greatest lag, in samples, at which a peak is that unit's spike."""

    first: np.ndarray  # NaN where it has no peak
    last: np.ndarray

    @staticmethod
    def on(is_reached: np.ndarray, *, before: float, after: float) -> "Reach":
        lags = np.where(is_reached, np.float32(0), np.nan)
        return Reach(first=lags - before, last=lags + after)

    @staticmethod
    def near(main_channels: np.ndarray, layout: Layout, *, rate_hz: float, stretch: float = 1.0) -> "Reach":
        """For units of which no more is known."""
        samples = stretch * _SAME_SPIKE_MS * rate_hz / 1000
        return Reach.on(are_nearby(layout, main_channels), before=samples, after=samples)

    @cached_property
    def furthest(self) -> float:
        return float(np.nanmax(np.abs([self.first, self.last]), initial=0))

    def followed_by(self, other: "Reach") -> "Reach":
        return Reach(first=np.r_[self.first, other.first], last=np.r_[self.last, other.last])

    def with_moves(self, moves: Iterable[tuple[int, int]], layout: Layout) -> "Reach":
        """Each of those units has also been around that channel."""
        first, last = self.first.copy(), self.last.copy()
        for unit, channel in moves:
            first[unit, are_nearby(layout, channel)] = np.nanmin(first[unit])
            last[unit, are_nearby(layout, channel)] = np.nanmax(last[unit])
        return Reach(first, last)

    def with_waveforms(self, waveforms: Iterable[UnitWaveform]) -> "Reach":
        """A unit also explains the peaks wherever its mean is large: in a late lobe, or along an axon."""
        first, last = self.first.copy(), self.last.copy()
        for unit, channels, waveform, lags in waveforms:
            large_lags = np.where(np.abs(waveform) > _MIN_EXPLAINING_SIZE, lags, np.nan)
            first[unit, channels] = np.fmin(first[unit, channels], np.fmin.reduce(large_lags, axis=1))
            last[unit, channels] = np.fmax(last[unit, channels], np.fmax.reduce(large_lags, axis=1))
        return Reach(first, last)


def are_nearby(layout: Layout, channels: np.ndarray | int | slice = slice(None)) -> np.ndarray:
    """For each of those channels, which channels one spike could peak on as well."""
    return layout.distances_um[channels] <= _SAME_SPIKE_UM


def find_unexplained(peaks: Peaks, times: np.ndarray, units: np.ndarray, reach: Reach) -> np.ndarray:
    """Which peaks have no spike within reach. The spikes must be in order of time."""
    is_unexplained = np.ones(len(peaks.times), bool)
    for first in range(0, len(peaks.times), _PEAKS_AT_A_TIME):
        near_peaks, near_spikes = pairs_within(peaks.times[first : first + _PEAKS_AT_A_TIME], times, reach.furthest)
        near_peaks += first
        lags = peaks.times[near_peaks] - times[near_spikes]
        places = units[near_spikes], peaks.channels[near_peaks]
        is_unexplained[near_peaks[(lags >= reach.first[places]) & (lags <= reach.last[places])]] = False
    return is_unexplained


def is_too_many(unexplained: Any, large: Any) -> Any:
    return (unexplained >= MIN_UNEXPLAINED_EVENTS) & (unexplained > MAX_UNEXPLAINED_SHARE * large)


def are_alarming(unexplained: np.ndarray, large: np.ndarray, nearby: scipy.sparse.csr_array) -> np.ndarray:
    """Whether a cell may be missing, from (..., electrodes) counts of peaks and the matrix of `are_nearby`.

    A cell between electrodes peaks on each in turn, so each is also counted together with those nearby.
    """
    together = is_too_many(unexplained @ nearby, large @ nearby) & (unexplained > MAX_UNEXPLAINED_SHARE * large)
    return is_too_many(unexplained, large) | together


def _cells(peaks: Peaks, source: Source) -> tuple[np.ndarray, tuple[int, ...]]:
    """Each peak's flat index in a table of segments, minutes and electrodes; and the table's shape."""
    bin_samples = round(BIN_S * source.rate_hz)
    segments, samples = np.divmod(peaks.times.astype(np.int64), SEGMENT_GAP)
    shape = (len(source.lengths), max(source.lengths) // bin_samples + 1, len(source.channels))
    return np.ravel_multi_index((segments, samples // bin_samples, peaks.channels), shape), shape


def _rows(peaks: Peaks, is_unexplained: np.ndarray, source: Source) -> list[dict[str, Any]]:
    """One for each electrode and minute that has an unexplained event."""
    bin_samples = round(BIN_S * source.rate_hz)
    cells, shape = _cells(peaks, source)
    large = np.bincount(cells)
    rows = []
    for cell, count in zip(*np.unique(cells[is_unexplained], return_counts=True)):
        segment, minute, channel = map(int, np.unravel_index(cell, shape))
        start_s, stop_s = source.clock_s(segment, np.array([minute, minute + 1]) * bin_samples).tolist()
        rows.append(
            {
                "channel_id": str(source.channel_ids[channel]),
                "segment": segment,
                "start_s": round(start_s, 3),
                "stop_s": round(stop_s, 3),
                "large_events": int(large[cell]),
                "unexplained": int(count),
            }
        )
    return rows


def _alarming_electrodes(peaks: Peaks, is_unexplained: np.ndarray, source: Source, layout: Layout) -> np.ndarray:
    """Those with too many unexplained peaks in some minute, or in all."""
    cells, shape = _cells(peaks, source)
    table = (shape[0] * shape[1], shape[2])
    counts = [np.bincount(each, minlength=np.prod(table)).reshape(table) for each in (cells[is_unexplained], cells)]
    unexplained, large = (np.vstack([by_minute, by_minute.sum(axis=0)]) for by_minute in counts)
    return np.flatnonzero(are_alarming(unexplained, large, scipy.sparse.csr_array(are_nearby(layout))).any(axis=0))


def _warn_of_unsorted(rows: list[dict[str, Any]], source: Source, job: Job, *, are_returned: bool) -> None:
    rows = sorted(rows, key=lambda row: -row["unexplained"])
    worst = rows[0]
    job.warn(
        f"Over {MAX_UNEXPLAINED_SHARE:.0%} of the large events belong to no unit on channels "
        f"{name_some(list(dict.fromkeys(row['channel_id'] for row in rows)))}. The most are on channel "
        f"{worst['channel_id']} {describe_time(source, worst['segment'], worst['start_s'], worst['stop_s'])}: "
        f"{worst['unexplained']} of {worst['large_events']}. They may be a cell that the model lacks. "
        + ("They are returned with the quality 'unsorted'." if are_returned else "keep_unsorted=True returns them.")
    )


class Account(NamedTuple):
    """Of the large events that are no unit's spikes."""

    returned: Peaks  # as unsorted
    artefacts: Peaks
    facts: dict[str, Any]


def account_for(
    events: Peaks,
    is_unexplained: np.ndarray,
    judge: ArtefactJudge,
    params: SorterParams,
    job: Job,
    *,
    least_alarming_size: float,
) -> Account:
    source, layout = judge.source, judge.layout
    electrodes = _alarming_electrodes(events, is_unexplained & (events.sizes >= least_alarming_size), source, layout)
    left = events.select(is_unexplained)
    # An artefact peaks now on one channel, and now on the next.
    trains = [left.times[are_nearby(layout, electrode)[left.channels]] for electrode in electrodes]
    is_artefact = np.isin(events.channels, electrodes[judge.are_artefacts(trains, electrodes.tolist(), job)])
    is_spike = is_unexplained & ~is_artefact
    rows = _rows(events, is_spike, source)

    are_returned = params.keep_unsorted or params.preset != "paper"  # a preset stays as published
    is_unsorted = is_spike & np.isin(events.channels, electrodes)
    if is_unsorted.any():
        names = source.channel_ids[electrodes].astype(str).tolist()
        _warn_of_unsorted([row for row in rows if row["channel_id"] in names], source, job, are_returned=are_returned)
    return Account(
        returned=events.select(is_unexplained if params.keep_unsorted else is_unsorted & are_returned),
        artefacts=events.select(is_unexplained & is_artefact),
        facts={"large_events": len(events.times), "unexplained_events": int(is_spike.sum()), "unexplained": rows},
    )
