"""Synchrony as the mutual information of binned spike trains."""

import numpy as np
import pandas as pd
from spikeinterface.core import BaseRecording, BaseSorting

from ..core.errors import InputError
from ..signal.geometry import read_layout
from ..signal.waveforms import check_same_clock
from .treatment import check_same_units, relative_change
from .units import measure_units


def _mutual_information(counts: np.ndarray) -> np.ndarray:
    """Between all (trains, bins) rows, in bits. NaN for a train with itself, or with under two spikes."""
    busy = (counts > np.percentile(counts, 75, axis=1, keepdims=True)).astype(float)
    table = np.array([[first @ second.T for second in (1 - busy, busy)] for first in (1 - busy, busy)]).clip(1)
    joint = table / table.sum(axis=(0, 1))
    bits = (joint * np.log2(joint / joint.sum(axis=0, keepdims=True) / joint.sum(axis=1, keepdims=True))).sum(
        axis=(0, 1)
    )
    active = counts.sum(axis=1) >= 2
    return np.where(np.triu(np.outer(active, active), 1), bits, np.nan)


def _mean(values: np.ndarray) -> tuple[float, int]:
    values = values[np.isfinite(values)]
    return float(values.mean()) if len(values) else np.nan, len(values)


def synchrony(
    sorting: BaseSorting, recording: BaseRecording, *, bin_ms: float = 100.0, neighbour_um: float = 200.0
) -> pd.DataFrame:
    """Mean mutual information at three scales, with the number of pairs behind each.

    "global" is over all pairs of electrodes and "short_range" over those up to `neighbour_um` apart, each electrode
    with its units pooled. "local" is over pairs of units on one electrode, and then over electrodes.
    """
    check_same_clock(sorting, recording)
    size = round(bin_ms * recording.sampling_frequency / 1000)
    bins = [recording.get_num_samples(segment) // max(size, 1) for segment in range(recording.get_num_segments())]
    if size < 1 or sum(bins) < 4:
        raise InputError(f"bin_ms={bin_ms} must be at least a sample, and leave four whole bins. Choose another.")
    counts, spikes = np.zeros((sorting.get_num_units(), sum(bins))), sorting.to_spike_vector()
    spikes = spikes[spikes["sample_index"] // size < np.array(bins)[spikes["segment_index"]]]
    np.add.at(
        counts,
        (spikes["unit_index"], np.cumsum([0, *bins])[spikes["segment_index"]] + spikes["sample_index"] // size),
        1,
    )
    if (stated := sorting.get_property("main_channel_id")) is not None:
        channels = recording.ids_to_indices(stated) if len(stated) else np.empty(0, int)
    else:
        _, source, _, mains = measure_units(sorting, recording)
        channels = source.channels[mains]
    electrodes = np.unique(channels)
    between = _mutual_information((electrodes[:, None] == channels) @ counts)
    near = read_layout(recording).distances_um[np.ix_(electrodes, electrodes)] <= neighbour_um * 1.001
    local = np.array([_mean(_mutual_information(counts[channels == electrode])) for electrode in electrodes]).reshape(
        -1, 2
    )
    rows = [
        ("global", *_mean(between)),
        ("short_range", *_mean(between[near])),
        ("local", _mean(local[:, 0])[0], int(local[:, 1].sum())),
    ]
    return pd.DataFrame(rows, columns=["scale", "mutual_information_bits", "pairs"])


def synchrony_change(
    sorting_before: BaseSorting,
    sorting_after: BaseSorting,
    recording_before: BaseRecording,
    recording_after: BaseRecording,
    **options: float,
) -> pd.DataFrame:
    """`synchrony` before and after, and its relative change at each scale."""
    check_same_units(sorting_before, sorting_after)
    tables = (
        synchrony(sorting_before, recording_before, **options),
        synchrony(sorting_after, recording_after, **options),
    )
    before, after = (table["mutual_information_bits"] for table in tables)
    return pd.DataFrame(
        {
            "scale": tables[0]["scale"],
            "before_bits": before,
            "after_bits": after,
            "change": relative_change(before, after),
        }
    )
