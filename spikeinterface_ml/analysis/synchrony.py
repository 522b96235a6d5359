"""Synchrony as the mutual information of binned spike trains."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from spikeinterface.core import BaseRecording, BaseSorting

from ..core.errors import InputError
from ..core.spike_trains import SEGMENT_GAP
from ..signal.checks import check_same_clock
from ..signal.geometry import read_layout
from .measured import measure_units
from .observed import observed_by_unit
from .treatment import relative_change, same_units

_BUSY_PERCENTILE = 75  # from the PseudoSorter paper
_MIN_BINS = 4
_MIN_OBSERVED_SHARE = 0.9  # chosen: of a bin. A gap that two units share would otherwise pass for synchrony.
_DISTANCE_TOLERANCE = 1.001  # an electrode at exactly the neighbour distance counts, despite rounding


def _mutual_information(counts: np.ndarray) -> np.ndarray:
    """Between all (trains, bins) rows, in bits, over the bins in which neither is NaN.

    NaN for a train with itself, or with under two spikes.
    """
    seen = [row[np.isfinite(row)] for row in counts]
    limits = np.array([np.percentile(row, _BUSY_PERCENTILE) if len(row) else 0 for row in seen])[:, None]
    states = ((counts <= limits).astype(float), (counts > limits).astype(float))
    table = np.array([[first @ second.T for second in states] for first in states]).clip(1)  # (2, 2, trains, trains)
    joint = table / table.sum(axis=(0, 1))
    over_independent = joint / joint.sum(axis=0, keepdims=True) / joint.sum(axis=1, keepdims=True)
    bits = (joint * np.log2(over_independent)).sum(axis=(0, 1))
    is_active = np.nansum(counts, axis=1) >= 2
    return np.where(np.triu(np.outer(is_active, is_active), 1), bits, np.nan)


class _Mean(NamedTuple):
    bits: float
    pairs: int

    @staticmethod
    def of(values: np.ndarray) -> "_Mean":
        values = values[np.isfinite(values)]
        return _Mean(bits=float(values.mean()) if len(values) else np.nan, pairs=len(values))


def _binned_counts(sorting: BaseSorting, recording: BaseRecording, bin_ms: float) -> np.ndarray:
    """(units, bins) over the whole bins of all segments; NaN where a unit was blind for much of a bin."""
    size = round(bin_ms * recording.sampling_frequency / 1000)
    bins = [recording.get_num_samples(segment) // max(size, 1) for segment in range(recording.get_num_segments())]
    if size < 1 or sum(bins) < _MIN_BINS:
        raise InputError(f"bin_ms={bin_ms} must be at least a sample, and leave four whole bins. Choose another.")
    spikes = sorting.to_spike_vector()
    spikes = spikes[spikes["sample_index"] // size < np.array(bins)[spikes["segment_index"]]]
    spike_bins = np.cumsum([0, *bins])[spikes["segment_index"]] + spikes["sample_index"] // size
    counts = np.zeros((sorting.get_num_units(), sum(bins)))
    np.add.at(counts, (spikes["unit_index"], spike_bins), 1)
    starts = np.concatenate([segment * SEGMENT_GAP + size * np.arange(count) for segment, count in enumerate(bins)])
    for row, observed in zip(counts, observed_by_unit(sorting, recording)):
        samples = observed.samples_before(starts + size) - observed.samples_before(starts)
        row[samples < _MIN_OBSERVED_SHARE * size] = np.nan
    return counts


def _main_channels(sorting: BaseSorting, recording: BaseRecording) -> np.ndarray:
    """As indices into the recording's channels."""
    stated = sorting.get_property("main_channel_id")
    if stated is None:
        units = measure_units(sorting, recording)
        return units.source.channels[units.main_channels]
    return recording.ids_to_indices(stated) if len(stated) else np.empty(0, int)


def synchrony(
    sorting: BaseSorting, recording: BaseRecording, *, bin_ms: float = 100.0, neighbour_um: float = 200.0
) -> pd.DataFrame:
    """Mean mutual information at three scales, with the number of pairs behind each.

    "global" is over all pairs of electrodes and "short_range" over those up to `neighbour_um` apart, each electrode
    with its units pooled. "local" is over pairs of units on one electrode, and then over electrodes.
    """
    check_same_clock(sorting, recording)
    counts = _binned_counts(sorting, recording, bin_ms)
    channels = _main_channels(sorting, recording)
    electrodes = np.unique(channels)
    pooled = np.reshape([counts[channels == electrode].sum(axis=0) for electrode in electrodes], (-1, counts.shape[1]))
    between = _mutual_information(pooled)
    are_near = read_layout(recording).distances_um[np.ix_(electrodes, electrodes)] <= neighbour_um * _DISTANCE_TOLERANCE
    within = [_Mean.of(_mutual_information(counts[channels == electrode])) for electrode in electrodes]
    local = _Mean(
        bits=_Mean.of(np.array([mean.bits for mean in within])).bits, pairs=sum(mean.pairs for mean in within)
    )
    rows = [("global", *_Mean.of(between)), ("short_range", *_Mean.of(between[are_near])), ("local", *local)]
    return pd.DataFrame(rows, columns=["scale", "mutual_information_bits", "pairs"])


def synchrony_change(
    sorting_before: BaseSorting,
    sorting_after: BaseSorting,
    recording_before: BaseRecording,
    recording_after: BaseRecording,
    **options: float,
) -> pd.DataFrame:
    """`synchrony` before and after, and its relative change at each scale."""
    sorting_before, sorting_after = same_units(sorting_before, sorting_after)
    before = synchrony(sorting_before, recording_before, **options)
    after = synchrony(sorting_after, recording_after, **options)
    table = pd.DataFrame(
        {
            "scale": before["scale"],
            "before_bits": before["mutual_information_bits"],
            "after_bits": after["mutual_information_bits"],
        }
    )
    return table.assign(change=relative_change(table["before_bits"], table["after_bits"]))
