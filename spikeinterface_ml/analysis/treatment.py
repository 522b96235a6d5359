"""The same units before and after a treatment."""

from typing import Any

import numpy as np
import pandas as pd
from spikeinterface.core import BaseRecording, BaseSorting, NumpySorting, append_recordings

from ..core.errors import InputError
from ..core.jobs import Job
from ..core.spike_trains import timeline_trains
from ..signal.calibration import microvolts_per_unit
from ..signal.periods import blind_periods
from ..signal.waveforms import check_same_clock
from .units import refractory_violations, unit_table


def relative_change(before: Any, after: Any) -> Any:
    """-1 means silenced; undefined where there was nothing before."""
    before = np.asarray(before, float)
    return (after - before) / np.where(before > 0, before, np.nan)


def check_same_units(before: BaseSorting, after: BaseSorting) -> None:
    channels = [sorting.get_property("main_channel_id") for sorting in (before, after)]
    moved = channels[0] is not None and channels[1] is not None and not np.array_equal(*channels)
    if not np.array_equal(before.unit_ids, after.unit_ids) or moved:
        raise InputError("The two sortings have different units. Sort both with one model, as sort_before_after does.")


def sort_before_after(before: BaseRecording, after: BaseRecording, **params: Any) -> tuple[NumpySorting, NumpySorting]:
    """Fit PseudoSorter on both recordings together, so that units keep their ids, and sort each.

    Stimulus times and excluded periods among the `params` take one list for each segment, `before`'s first.
    """
    from ..pseudosorter.model import PseudoSorterModel
    from ..pseudosorter.params import PseudoSorterParams

    same_gains = np.array_equal(*(np.nan_to_num(np.array(microvolts_per_unit(own), float)) for own in (before, after)))
    same_type = before.get_dtype() == after.get_dtype() and before.sampling_frequency == after.sampling_frequency
    if not (np.array_equal(before.channel_ids, after.channel_ids) and same_type and same_gains):
        raise InputError("The recordings differ in channels, rate, data type or gain. Convert one to match the other.")
    pooled, settings = append_recordings([before, after]), PseudoSorterParams.resolve(params)
    PseudoSorterModel._check(pooled, settings)
    model, source = PseudoSorterModel._fit(pooled, settings, blind_periods(pooled, settings), job := Job(settings))
    sorting, spikes, first = model._sort(source, settings, job), [], before.get_num_segments()
    for start, count in ((0, first), (first, after.get_num_segments())):
        own = np.concatenate(sorting.to_spike_vector(concatenated=False)[start : start + count])
        own["segment_index"] -= start
        spikes.append(NumpySorting(own, sorting.sampling_frequency, sorting.unit_ids, count))
        sorting.copy_metadata(spikes[-1])
    return spikes[0], spikes[1]


def _rates_hz(sorting: BaseSorting, recording: BaseRecording) -> np.ndarray:
    check_same_clock(sorting, recording)
    return np.array([len(train) for train in timeline_trains(sorting)]) / recording.get_total_duration()


def treatment_effects(
    sorting_before: BaseSorting,
    sorting_after: BaseSorting,
    recording_before: BaseRecording,
    recording_after: BaseRecording,
    *,
    refractory_ms: float = 2.0,
    max_violation_rate: float = 0.001,
) -> pd.DataFrame:
    """Each unit's relative change in rate, beside its width and amplitude at baseline.

    Rates are over each recording's whole length. ``passes_refractory`` is the paper's filter, over both recordings;
    ``substantial_loss`` is a fall of more than half.
    """
    check_same_units(sorting_before, sorting_after)
    table = unit_table(sorting_before, recording_before)[
        ["unit_id", "channel_id", "x_um", "y_um", "amplitude_uv", "snr", "fwhm_ms"]
    ]
    before, after = _rates_hz(sorting_before, recording_before), _rates_hz(sorting_after, recording_after)
    violations = sum(
        refractory_violations(own, refractory_ms=refractory_ms)["violations"] for own in (sorting_before, sorting_after)
    )
    spikes = before * recording_before.get_total_duration() + after * recording_after.get_total_duration()
    change, violation_rate = relative_change(before, after), violations / spikes.clip(1)
    return table.assign(
        rate_before_hz=before,
        rate_after_hz=after,
        rate_change=change,
        substantial_loss=change < -0.5,
        violation_rate=violation_rate,
        passes_refractory=violation_rate < max_violation_rate,
    )


def culture_rate_change(
    sorting_before: BaseSorting,
    sorting_after: BaseSorting,
    recording_before: BaseRecording,
    recording_after: BaseRecording,
) -> pd.DataFrame:
    """One row: the rate of all sorted spikes before and after, and its relative change."""
    before, after = _rates_hz(sorting_before, recording_before).sum(), _rates_hz(sorting_after, recording_after).sum()
    return pd.DataFrame(
        [{"rate_before_hz": before, "rate_after_hz": after, "rate_change": float(relative_change(before, after))}]
    )
