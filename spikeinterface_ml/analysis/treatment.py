"""The same units before and after a treatment."""

from typing import Any

import numpy as np
import pandas as pd
from spikeinterface.core import BaseRecording, BaseSorting, NumpySorting, append_recordings

from ..core.errors import InputError
from ..core.jobs import Job
from ..signal.calibration import microvolts_per_unit
from ..signal.cleaning.blind import of_segments
from ..signal.periods import blind_periods
from ..units.quality import without_unsorted
from .observed import observed_rates
from .units import refractory_violations, unit_table

_SUBSTANTIAL_LOSS = -0.5  # from the PseudoSorter paper
_BASELINE_COLUMNS = ["unit_id", "channel_id", "x_um", "y_um", "amplitude_uv", "snr", "fwhm_ms"]


def relative_change(before: Any, after: Any) -> Any:
    """-1 means silenced; undefined where there was nothing before."""
    before = np.asarray(before, float)
    return (after - before) / np.where(before > 0, before, np.nan)


def same_units(before: BaseSorting, after: BaseSorting) -> tuple[BaseSorting, BaseSorting]:
    """Both without their unsorted events. The other units must be the same."""
    before, after = without_unsorted(before), without_unsorted(after)
    channels_before = before.get_property("main_channel_id")
    channels_after = after.get_property("main_channel_id")
    both_name_channels = channels_before is not None and channels_after is not None
    have_moved = both_name_channels and not np.array_equal(channels_before, channels_after)
    if have_moved or not np.array_equal(before.unit_ids, after.unit_ids):
        raise InputError("The two sortings have different units. Sort both with one model, as sort_before_after does.")
    return before, after


def _can_be_pooled(before: BaseRecording, after: BaseRecording) -> bool:
    return (
        np.array_equal(before.channel_ids, after.channel_ids)
        and before.sampling_frequency == after.sampling_frequency
        and before.get_dtype() == after.get_dtype()
        and np.array_equal(np.array(microvolts_per_unit(before)), np.array(microvolts_per_unit(after)))
    )


def _of_segments(sorting: BaseSorting, *, start: int, count: int) -> NumpySorting:
    spikes = np.concatenate(sorting.to_spike_vector(concatenated=False)[start : start + count])
    spikes["segment_index"] -= start
    part = NumpySorting(spikes, sorting.sampling_frequency, sorting.unit_ids, count)
    sorting.copy_metadata(part)
    facts = sorting.get_annotation("spikeinterface_ml")
    part.annotate(spikeinterface_ml=facts | {"blind": of_segments(facts["blind"], range(start, start + count))})
    return part


def sort_before_after(before: BaseRecording, after: BaseRecording, **params: Any) -> tuple[NumpySorting, NumpySorting]:
    """Fit PseudoSorter on both recordings together, so that units keep their ids, and sort each.

    Stimulus times and excluded periods among the `params` take one list for each segment, `before`'s first.
    """
    from ..pseudosorter.model import PseudoSorterModel
    from ..pseudosorter.params import PseudoSorterParams

    if not _can_be_pooled(before, after):
        raise InputError("The recordings differ in channels, rate, data type or gain. Convert one to match the other.")
    pooled = append_recordings([before, after])
    settings = PseudoSorterParams.resolve(params)
    PseudoSorterModel._check(pooled, settings)
    job = Job(settings)
    model, source = PseudoSorterModel._fit(pooled, settings, blind=blind_periods(pooled, settings), job=job)
    sorting = model._sort(source, settings, job)
    return (
        _of_segments(sorting, start=0, count=before.get_num_segments()),
        _of_segments(sorting, start=before.get_num_segments(), count=after.get_num_segments()),
    )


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

    Rates are over the time in which each unit was observed. ``passes_refractory`` is the paper's filter, over both
    recordings; ``substantial_loss`` is a fall of more than half.
    """
    sorting_before, sorting_after = same_units(sorting_before, sorting_after)
    table = unit_table(sorting_before, recording_before)[_BASELINE_COLUMNS]
    before_hz, _ = observed_rates(sorting_before, recording_before)
    after_hz, _ = observed_rates(sorting_after, recording_after)
    change = relative_change(before_hz, after_hz)

    violations = refractory_violations(sorting_before, refractory_ms=refractory_ms)["violations"]
    violations += refractory_violations(sorting_after, refractory_ms=refractory_ms)["violations"]
    spikes = sorting_before.count_num_spikes_per_unit("array") + sorting_after.count_num_spikes_per_unit("array")
    violation_rate = violations / spikes.clip(1)
    return table.assign(
        rate_before_hz=before_hz,
        rate_after_hz=after_hz,
        rate_change=change,
        substantial_loss=change < _SUBSTANTIAL_LOSS,
        violation_rate=violation_rate,
        passes_refractory=violation_rate < max_violation_rate,
    )


def culture_rate_change(
    sorting_before: BaseSorting,
    sorting_after: BaseSorting,
    recording_before: BaseRecording,
    recording_after: BaseRecording,
) -> pd.DataFrame:
    """One row: the rate of all spikes, unsorted ones too, before and after, and its relative change."""
    before_hz = observed_rates(sorting_before, recording_before)[0].sum()
    after_hz = observed_rates(sorting_after, recording_after)[0].sum()
    change = float(relative_change(before_hz, after_hz))
    return pd.DataFrame([{"rate_before_hz": before_hz, "rate_after_hz": after_hz, "rate_change": change}])
