"""When each unit's spikes could have been found. Rates and histograms count only that time."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from spikeinterface.core import BaseRecording, BaseSorting
from spikeinterface.core.base import unit_period_dtype

from ..core.errors import InputError, SortingWarning
from ..core.params import SorterParams
from ..core.spike_trains import SEGMENT_GAP, timeline_trains
from ..files.times import TIME_COLUMN, times_by_segment, to_samples
from ..signal.checks import check_same_clock
from ..signal.spans import CLEAR_AFTER_MS, CLEAR_BEFORE_MS
from ..signal.waveforms import is_complex

# A spike's time is hidden this long before and after unusable samples. CUSP keeps further from them, since a gap rings.
_MARGINS_MS = (CLEAR_AFTER_MS, CLEAR_BEFORE_MS)
_COMPLEX_MARGIN_MS = 2.0
_LONG_GAP_MS = 5.0
_LONG_GAP_MARGIN_MS = 10.0
_MAX_BINS = 100_000


class Periods:
    """Ranges of samples on the timeline where segments lie SEGMENT_GAP apart. Those that overlap become one."""

    def __init__(self, starts: np.ndarray, stops: np.ndarray) -> None:
        order = np.argsort(starts)
        starts, stops = starts[order], np.maximum.accumulate(stops[order])
        is_first = np.ones(len(starts), bool)
        is_first[1:] = starts[1:] > stops[:-1]
        self.starts, self.stops = starts[is_first], stops[np.roll(is_first, -1)]

    def samples_before(self, times: np.ndarray) -> np.ndarray:
        """How many of their samples lie before each time."""
        begun = np.searchsorted(self.starts, times)
        totals = np.append(0, np.cumsum(self.stops - self.starts))
        return totals[begun] - (np.append(-np.inf, self.stops)[begun] - times).clip(0)

    def hold(self, times: np.ndarray) -> np.ndarray:
        return times < np.append(-np.inf, self.stops)[np.searchsorted(self.starts, times, "right")]


def _stored_blind(sorting: BaseSorting, recording: BaseRecording | None) -> pd.DataFrame:
    """With the channels as a range of the sorter's. A sorting that was cut short keeps the annotation of the whole."""
    facts: dict[str, Any] = sorting.get_annotation("spikeinterface_ml") or {}
    blind = facts.get("blind", {"periods": {}})
    rows = [(*row, cause) for cause, periods in blind["periods"].items() for row in periods]
    was_dropped = not facts and "estimated_accuracy" in sorting.get_property_keys()
    if was_dropped or (rows and len(blind["lengths"]) != sorting.get_num_segments()):
        message = (
            "This sorting no longer says when its sorter was blind, so any such time counts as silence. "
            "After curation, pass on the annotation 'spikeinterface_ml'; and select segments before you sort."
        )
        warnings.warn(message, SortingWarning, stacklevel=2)
        rows = []
    table = pd.DataFrame(rows, columns=["segment", "start", "stop", "first_channel", "stop_channel", "cause"])
    table = table.astype(dict.fromkeys(table.columns[:-1], np.int64))
    for segment in table["segment"].unique().tolist():
        if recording is not None and recording.get_num_samples(segment) != blind["lengths"][segment]:
            cut_s = recording.get_start_time(segment) - blind["starts_s"][segment]
            table.loc[table["segment"] == segment, ["start", "stop"]] -= round(cut_s * sorting.sampling_frequency)
    table.attrs["channel_ids"] = blind.get("channel_ids", [])
    return table


def _lengths(sorting: BaseSorting, recording: BaseRecording | None) -> np.ndarray:
    segments = range(sorting.get_num_segments())
    return np.array([SEGMENT_GAP // 2 if recording is None else recording.get_num_samples(each) for each in segments])


def blind_periods(sorting: BaseSorting, recording: BaseRecording) -> pd.DataFrame:
    """The samples that the sorter could not use: a row for each period, with its cause and its channels.

    It is empty for another program's sorting.
    """
    check_same_clock(sorting, recording)
    stored = _stored_blind(sorting, recording)
    names = stored.attrs["channel_ids"]
    lengths = _lengths(sorting, recording)[stored["segment"]]
    table = pd.DataFrame(
        {
            "segment_index": stored["segment"],
            "start_sample_index": stored["start"].clip(0, lengths),
            "end_sample_index": stored["stop"].clip(0, lengths),
            "cause": stored["cause"],
            "channel_ids": [names[first:stop] for first, stop in zip(stored["first_channel"], stored["stop_channel"])],
        }
    )
    table = table[table["end_sample_index"] > table["start_sample_index"]]
    return table.sort_values(["segment_index", "start_sample_index"], ignore_index=True)


def observed_by_unit(sorting: BaseSorting, recording: BaseRecording | None) -> list[Periods]:
    """Without the recording, the segments have no end."""
    stored = _stored_blind(sorting, recording)
    lengths = _lengths(sorting, recording)
    origins = np.arange(len(lengths)) * SEGMENT_GAP
    per_ms = sorting.sampling_frequency / 1000
    places = {name: place for place, name in enumerate(stored.attrs["channel_ids"])}
    main_ids = sorting.get_property("main_channel_id")

    def observed_at(place: int, is_complex_unit: bool) -> Periods:
        # A unit that names no channel is blind wherever any channel is.
        is_on_channel = (stored["first_channel"] <= place) & (place < stored["stop_channel"]) | (place < 0)
        segments, starts, stops = stored.loc[is_on_channel, ["segment", "start", "stop"]].to_numpy().T
        before_ms, after_ms = np.array(_MARGINS_MS)
        if is_complex_unit:
            is_long = stops - starts >= _LONG_GAP_MS * per_ms
            before_ms = after_ms = np.where(is_long, _LONG_GAP_MARGIN_MS, _COMPLEX_MARGIN_MS)
        starts = origins[segments] + starts - np.round(before_ms * per_ms).astype(np.int64)
        stops = origins[segments] + stops + np.round(after_ms * per_ms).astype(np.int64)
        # What lies between the segments is blind too.
        blind = Periods(np.r_[starts, -SEGMENT_GAP, origins + lengths], np.r_[stops, 0, origins + SEGMENT_GAP])
        return Periods(blind.stops[:-1], blind.starts[1:])

    units = np.full(sorting.get_num_units(), "") if main_ids is None else main_ids
    keys = [(places.get(str(name), -1), bool(kind)) for name, kind in zip(units, is_complex(sorting))]
    by_key = {key: observed_at(*key) for key in set(keys)}
    return [by_key[key] for key in keys]


def observed_periods(sorting: BaseSorting, recording: BaseRecording) -> np.ndarray:
    """When each unit's spikes could have been found, as SpikeInterface's metrics take their `periods`."""
    check_same_clock(sorting, recording)
    parts = [np.empty(0, unit_period_dtype)]
    for unit, observed in enumerate(observed_by_unit(sorting, recording)):
        part = np.empty(len(observed.starts), unit_period_dtype)
        part["segment_index"], part["start_sample_index"] = np.divmod(observed.starts, SEGMENT_GAP)
        part["end_sample_index"] = observed.stops % SEGMENT_GAP
        part["unit_index"] = unit
        parts.append(part)
    return np.concatenate(parts)


def observed_rates(sorting: BaseSorting, recording: BaseRecording) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's rate in Hz, which is NaN if it was never observed, and the seconds that it is over."""
    check_same_clock(sorting, recording)
    observed = observed_by_unit(sorting, recording)
    counts = np.array([periods.hold(train).sum() for periods, train in zip(observed, timeline_trains(sorting))])
    seconds = np.array([(periods.stops - periods.starts).sum() for periods in observed]) / sorting.sampling_frequency
    return counts / np.where(seconds > 0, seconds, np.nan), seconds


def rate_around(
    onsets: np.ndarray, train: np.ndarray, observed: Periods, *, edges_ms: np.ndarray, rate_hz: float
) -> pd.DataFrame:
    """In each bin: over the time that was observed there, whose share is given too; NaN if there was none."""
    train = train[observed.hold(train)]
    counts, samples = np.zeros((2, len(edges_ms)))
    lags = np.ceil(np.round(edges_ms * rate_hz / 1000, 6)).astype(np.int64)
    for edge, lag in enumerate(lags):
        counts[edge] = np.searchsorted(train, onsets + lag).sum()
        samples[edge] = observed.samples_before(onsets + lag).sum()
    seen = np.diff(samples)
    return pd.DataFrame(
        {
            "lag_ms": edges_ms[:-1],
            "rate_hz": rate_hz * np.diff(counts) / np.where(seen > 0, seen, np.nan),
            "observed_share": seen / (len(onsets) * np.diff(lags)).clip(1),
        }
    )


def stimulus_histogram(
    sorting: BaseSorting,
    recording: BaseRecording,
    stimulus_times_s: Any,
    *,
    before_ms: float = 20.0,
    after_ms: float = 50.0,
    bin_ms: float = 1.0,
) -> pd.DataFrame:
    """Each unit's rate around the stimuli, whose times are given as to a sorter. ``lag_ms`` starts a bin.

    Only observed time counts, and ``observed_share`` says how much of a bin that is. A blind bin's rate is NaN.
    """
    check_same_clock(sorting, recording)
    rate_hz = sorting.sampling_frequency
    if not (bin_ms >= 1000 / rate_hz and 1 <= (before_ms + after_ms) / bin_ms <= _MAX_BINS):
        raise InputError(
            f"before_ms={before_ms}, after_ms={after_ms} and bin_ms={bin_ms} must give 1 to {_MAX_BINS} bins, each of "
            "a sample or more. Choose others."
        )
    name = "stimulus_times_s"
    given = SorterParams.resolve({name: stimulus_times_s}).stimulus_times_s
    times_s = times_by_segment(given, TIME_COLUMN, num_segments=sorting.get_num_segments(), name=name)
    by_segment = [to_samples(recording, segment, each, name=name)[:, 0] for segment, each in enumerate(times_s)]
    onsets = np.concatenate([segment * SEGMENT_GAP + samples for segment, samples in enumerate(by_segment)])
    if not len(onsets):
        raise InputError("stimulus_times_s is empty. Give at least one time, in seconds.")
    edges_ms = bin_ms * np.arange(round((before_ms + after_ms) / bin_ms) + 1) - before_ms
    units = zip(sorting.unit_ids.tolist(), timeline_trains(sorting), observed_by_unit(sorting, recording))
    tables = [
        rate_around(onsets, train, observed, edges_ms=edges_ms, rate_hz=rate_hz).assign(unit_id=unit_id)
        for unit_id, train, observed in units
    ]
    columns = ["unit_id", "lag_ms", "rate_hz", "observed_share"]
    return pd.concat(tables, ignore_index=True)[columns] if tables else pd.DataFrame(columns=columns)
