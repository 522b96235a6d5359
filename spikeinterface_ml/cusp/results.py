"""What a finder returns for each span, and joining that over a recording."""

import itertools
from typing import NamedTuple

import numpy as np

from ..signal.peaks import Peaks
from ..units.found import Found, SpanSpikes
from ..units.quality import Evidence

# Derived: allowing for their rarity, as the second look does, such an event has the odds of a sure unit. Among a cell's
# many simple spikes, the network gives a few nearly as much.
_ALARMING_PROBABILITY = 0.993


class Verdicts(NamedTuple):
    """For each unit, sums over the places where it may have fired."""

    reported: np.ndarray
    expected_true: np.ndarray  # among the reported
    expected_missed: np.ndarray

    @staticmethod
    def of(units: np.ndarray, chances: np.ndarray, is_reported: np.ndarray, *, unit_count: int) -> "Verdicts":
        def by_unit(values: np.ndarray) -> np.ndarray:
            return np.bincount(units, values, minlength=unit_count)

        return Verdicts(by_unit(is_reported), by_unit(chances * is_reported), by_unit(chances * ~is_reported))


class SpanResult(NamedTuple):
    spikes: SpanSpikes
    sure_events: Peaks = Peaks.none()  # by the network alone; segments lie SEGMENT_GAP apart
    verdicts: Verdicts | None = None


def _each_event_once(parts: list[SpanSpikes], *, repeat: int) -> SpanSpikes:
    """Of one segment, also where two spans or two places saw it."""
    samples = np.concatenate([part.samples for part in parts])
    units = np.concatenate([part.units for part in parts])
    order = np.lexsort((samples, units))
    starts_a_unit = np.diff(units[order], prepend=-1) > 0
    is_first = starts_a_unit | (np.diff(samples[order], prepend=0) > repeat)
    return SpanSpikes(
        segment=parts[0].segment,
        samples=samples[order[is_first]],
        units=units[order[is_first]],
    )


def _evidence(verdicts: list[Verdicts]) -> Evidence:
    reported, true, missed = np.sum(verdicts, axis=0)
    return Evidence(precision=true / reported.clip(1), recall=true / (true + missed).clip(1e-9))


def join_results(results: list[SpanResult], *, repeat: int) -> Found:
    """Spikes of one unit that are no more than `repeat` samples apart are one event."""
    by_segment = itertools.groupby((result.spikes for result in results), key=lambda spikes: spikes.segment)
    verdicts = [result.verdicts for result in results if result.verdicts is not None]
    return Found(
        spans=[_each_event_once(list(parts), repeat=repeat) for _, parts in by_segment],
        large_events=Peaks.join([result.sure_events for result in results]),
        weigh_evidence=(lambda _: _evidence(verdicts)) if verdicts else None,
        least_alarming_size=_ALARMING_PROBABILITY,
    )
