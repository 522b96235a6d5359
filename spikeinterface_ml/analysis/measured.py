"""A sorting's units with the recording's noise and their mean waveforms, measured once for many tables and plots."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting

from ..core.errors import InputError
from ..core.jobs import Job
from ..core.spike_trains import timeline_trains
from ..signal.averages import Averages, average, channels_near_units, stated_main_channels
from ..signal.calibration import Calibration
from ..signal.checks import check_same_clock
from ..signal.source import Source
from ..signal.waveforms import open_source

_HALF_MS = 2.0


@dataclass(frozen=True)
class MeasuredUnits:
    sorting: BaseSorting
    calibration: Calibration
    source: Source
    averages: Averages
    main_channels: np.ndarray  # among the source's channels: the sorter's, if it names them

    @cached_property
    def trains(self) -> list[np.ndarray]:
        return timeline_trains(self.sorting)

    def select(self, unit_ids: Sequence[Any] | np.ndarray) -> "MeasuredUnits":
        rows = [self.sorting.id_to_index(unit_id) for unit_id in unit_ids]
        return replace(
            self,
            sorting=self.sorting.select_units(unit_ids),
            averages=self.averages.select(rows),
            main_channels=self.main_channels[rows],
        )


def measure_units(
    sorting: BaseSorting, recording: BaseRecording, job: Job | None = None, *, on_all_channels: bool = False
) -> MeasuredUnits:
    job = job or Job.silent()
    check_same_clock(sorting, recording)
    calibration, source = open_source(recording, sorting=sorting, job=job)
    if not calibration.used:
        raise InputError("Every channel of the recording is flat, so no waveform can be measured.")
    stated = stated_main_channels(sorting, source)
    channels = None if on_all_channels else channels_near_units(stated, calibration.layout)
    averages = average(source, sorting, job, half=source.samples(_HALF_MS), channels=channels)
    return MeasuredUnits(sorting, calibration, source, averages, main_channels=averages.main_channels(stated))


def check_has_unit(sorting: BaseSorting, unit_id: object) -> None:
    if unit_id not in sorting.unit_ids.tolist():
        raise InputError(f"The sorting has no unit {unit_id!r}. Its units are {sorting.unit_ids.tolist()[:20]}.")


def measure_one_unit(sorting: BaseSorting, recording: BaseRecording, unit_id: object) -> MeasuredUnits:
    check_has_unit(sorting, unit_id)
    return measure_units(sorting.select_units([unit_id]), recording)
