"""Units that fall silent for longer than their rate explains. Their cells may have drifted out of reach."""

import numpy as np

from ..core.jobs import Job
from ..signal.source import Source
from ..units.found import SpanSpikes

# A unit is lost after a silence of this many of its usual intervals, and of at least this time.
_LOST_INTERVALS = 30
_LOST_S = 10.0


def longest_silences_s(rates_hz: np.ndarray) -> np.ndarray:
    return np.maximum(_LOST_INTERVALS / rates_hz.clip(1e-9), _LOST_S)


def warn_of_lost_units(found: list[SpanSpikes], source: Source, job: Job, *, unit_rates_hz: np.ndarray) -> None:
    last_spikes = np.zeros((len(source.lengths), len(unit_rates_hz)), np.int64)
    for spikes in found:
        np.maximum.at(last_spikes[spikes.segment], spikes.units, spikes.samples)
    for segment, length in enumerate(source.lengths):
        lost = np.flatnonzero(length - last_spikes[segment] > longest_silences_s(unit_rates_hz) * source.rate_hz)
        if len(lost):
            job.warn(f"Units {lost.tolist()} were lost or fell silent before the end of segment {segment}.")
