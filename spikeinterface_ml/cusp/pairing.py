"""Pairing complex-spike units with the simple spikes of the same Purkinje cell."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting, NumpySorting

from ..core.errors import InputError
from ..core.spike_trains import count_pairs, pairs_within, sorting_of, timeline_trains
from ..core.storage import expect
from ..signal.geometry import channel_groups
from ..signal.source import Source
from ..signal.waveforms import average, check_same_clock, complex_units, open_source, sample_snippets

if TYPE_CHECKING:
    import pandas as pd

PAUSE_MS, BASELINE_MS, INSIDE_MS = (2.0, 10.0), (-50.0, -5.0), (-1.0, 10.0)
_MIN_EXPECTED = 10
_SPIKELET_SIZE, _MOST_MEASURED = 0.7, 60
_COLUMNS = (
    "complex_unit_id",
    "simple_unit_id",
    "distance_um",
    "baseline_hz",
    "expected_spikes",
    "pause_spikes",
    "pause_ratio",
    "paired",
)


@dataclass(frozen=True)
class Pairing:
    """Indices count the units of the complex and of the simple sorting."""

    partners: list[int]  # for each complex unit; -1 if it has none
    overlaps: list[list[int]]  # [complex, simple]: that unit's spikes during that complex spike are removed
    kept: list[int]  # simple units that are more than fragments of complex spikes
    main_channels: list[int]  # of the complex units, then of all simple units, as indices into the recording's

    def check(self, num_complex: int, num_simple: int, channels: int) -> None:
        overlaps = np.array(self.overlaps or np.empty((0, 2), int))
        for values, length, bounds in (
            (self.partners, num_complex, (-1, num_simple - 1)),
            (overlaps[:, 0].tolist(), None, (0, num_complex - 1)),
            (overlaps[:, 1].tolist() + self.kept, None, (0, num_simple - 1)),
            (self.main_channels, num_complex + num_simple, (0, channels - 1)),
        ):
            expect(np.array(values or np.empty(0, np.int64)), np.int64, (length,), bounds)


def _count(complex_times: np.ndarray, times: np.ndarray, window_ms: tuple[float, float], per_ms: float) -> int:
    return count_pairs(complex_times, times, window_ms[0] * per_ms, window_ms[1] * per_ms)


def _during(times: np.ndarray, complex_times: np.ndarray, window_ms: tuple[float, float], per_ms: float) -> np.ndarray:
    middle, reach = sum(window_ms) / 2 * per_ms, (window_ms[1] - window_ms[0]) / 2 * per_ms
    return np.isin(np.arange(len(times)), pairs_within(times - middle, complex_times, reach)[0])


def _full_size_share(source: Source, times: np.ndarray, template: np.ndarray) -> float:
    """Sorters take some spikelets for simple spikes, and these would fill the pause. They are smaller."""
    template = template * (np.abs(template).max(axis=0) > 0.5 * np.abs(template).max())
    snippets = sample_snippets(source, times, _MOST_MEASURED, len(template) // 2)
    return float(((snippets * template).sum(axis=(1, 2)) >= _SPIKELET_SIZE * (template**2).sum()).mean())


def find_pairing(
    complex_sorting: BaseSorting,
    simple_sorting: BaseSorting,
    recording: BaseRecording,
    max_pause_ratio: float,
    radius_um: float,
) -> tuple[Pairing, list[tuple[Any, ...]]]:
    calibration, source = open_source(recording)
    per_ms = source.rate_hz / 1000
    if not calibration.used:
        return Pairing([-1] * complex_sorting.get_num_units(), [], [], [0] * complex_sorting.get_num_units()), []
    averages = average(source, simple_sorting, source.samples(0.5), sample_s=5.0)
    places = average(source, complex_sorting, source.samples(2), sample_s=0.0).main_channels(complex_sorting, source)
    simple_places = averages.sizes.argmax(axis=1)
    distances_um = calibration.layout.distances_um[places[:, None], simple_places]

    complex_trains, trains = timeline_trains(complex_sorting), timeline_trains(simple_sorting)
    measured, overlaps, fragments = [], [], [np.zeros(len(times), bool) for times in trains]
    for unit, other in np.argwhere(distances_um <= radius_um).tolist():
        events, times = complex_trains[unit], trains[other]
        per_window_ms = _count(events, times, BASELINE_MS, per_ms) / (BASELINE_MS[1] - BASELINE_MS[0])
        expected, in_pause = (
            per_window_ms * (PAUSE_MS[1] - PAUSE_MS[0]),
            times[_during(times, events, PAUSE_MS, per_ms)],
        )
        count = float(len(in_pause))
        if expected >= _MIN_EXPECTED and count:
            count *= _full_size_share(source, in_pause, averages.means[other])
        ratio = count / expected if expected else np.nan
        measured.append((unit, other, 1000 * per_window_ms / max(len(events), 1), expected, count, ratio))
        # Far more spikes at the onset, or in the whole event, than the unit's own rate explains.
        excesses = [
            (_count(events, times, window, per_ms), per_window_ms * (window[1] - window[0]))
            for window in ((-1.0, 1.0), INSIDE_MS)
        ]
        if any(seen > 2 * usual + 4 * np.sqrt(usual + 1) for seen, usual in excesses):
            overlaps.append([unit, other])
            fragments[other] |= _during(times, events, INSIDE_MS, per_ms)
    kept = [index for index, own in enumerate(fragments) if len(own) and own.mean() < 0.5]
    partners = [-1] * len(complex_trains)
    eligible = [row for row in measured if row[3] >= _MIN_EXPECTED and row[5] < max_pause_ratio and row[1] in kept]
    # One spike is added so that, of two empty pauses, the better attested wins.
    for unit, other, *_ in sorted(eligible, key=lambda row: (row[4] + 1) / row[3]):
        if partners[unit] < 0 and other not in partners:
            partners[unit] = other
            overlaps.append([unit, other])
    rows = [
        (
            complex_sorting.unit_ids[unit],
            simple_sorting.unit_ids[other],
            distances_um[unit, other],
            *values,
            partners[unit] == other,
        )
        for unit, other, *values in measured
    ]
    return Pairing(partners, overlaps, kept, source.channels[np.r_[places, simple_places].astype(int)].tolist()), rows


def combine(
    complex_sorting: BaseSorting,
    simple_sorting: BaseSorting,
    pairing: Pairing,
    channel_ids: np.ndarray,
    groups: np.ndarray,
) -> NumpySorting:
    """The complex units, then the kept simple ones without the complex spikes' parts."""
    complex_trains, trains = timeline_trains(complex_sorting), timeline_trains(simple_sorting)
    count, rate_hz = len(complex_trains), complex_sorting.sampling_frequency
    for unit, other in pairing.overlaps:
        trains[other] = trains[other][~_during(trains[other], complex_trains[unit], INSIDE_MS, rate_hz / 1000)]
    everything = [*complex_trains, *(trains[index] for index in pairing.kept)]
    times, units = (
        np.concatenate([np.empty(0, np.int64), *everything]),
        np.repeat(np.arange(len(everything)), [len(own) for own in everything]),
    )
    sorting = sorting_of(times, units, rate_hz, len(everything), complex_sorting.get_num_segments())
    paired = [partner for partner in pairing.partners if partner >= 0]
    cells = [paired.index(index) if index in paired else -1 for index in (*pairing.partners, *pairing.kept)]
    channels = np.array(pairing.main_channels, int)[[*range(count), *(count + index for index in pairing.kept)]]
    original = [*complex_sorting.unit_ids, *simple_sorting.unit_ids[pairing.kept]]
    sorting.set_property(
        "kind", np.array(["complex"] * count + ["simple" if cell >= 0 else "other" for cell in cells[count:]], str)
    )
    sorting.set_property("purkinje_cell", np.array(cells, int))
    sorting.set_property("main_channel_id", channel_ids[channels])
    sorting.set_property("group", groups[channels])
    sorting.set_property("original_unit_id", np.array([str(name) for name in original], str))
    return sorting


def pair_purkinje_cells(
    complex_sorting: BaseSorting,
    simple_sorting: BaseSorting,
    recording: BaseRecording,
    *,
    max_pause_ratio: float = 0.25,
    radius_um: float = 200.0,
) -> tuple[NumpySorting, "pd.DataFrame"]:
    """Pair complex-spike units with the simple spikes that pause after them.

    Parameters
    ----------
    complex_sorting
        CUSP's output. If it has the property ``kind``, only its "complex" units are used.
    simple_sorting
        Any sorter's result for the same recording, such as Kilosort4's.
    recording
        Gives the units' positions, and the sizes that tell spikelets from simple spikes.
    max_pause_ratio
        The rate from 2 to 10 ms after the complex spikes, over that from 50 to 5 ms before, must be lower.
    radius_um
        The farthest that the two units' main channels may lie apart.

    Returns
    -------
    sorting
        Both sets of units, with ``kind``, ``purkinje_cell`` and ``original_unit_id``. Spikes that are part of a
        complex spike are removed, and so are units made mostly of those.
    pauses
        The statistics of every pair within the radius, by the units' original ids.
    """
    import pandas as pd

    check_same_clock(complex_sorting, recording)
    check_same_clock(simple_sorting, recording)
    if not (0 < max_pause_ratio <= 1 and radius_um > 0):
        raise InputError(f"max_pause_ratio={max_pause_ratio} must be in (0, 1], and radius_um={radius_um} above 0.")
    complex_sorting = complex_units(complex_sorting)
    pairing, rows = find_pairing(complex_sorting, simple_sorting, recording, max_pause_ratio, radius_um)
    sorting = combine(complex_sorting, simple_sorting, pairing, recording.channel_ids, channel_groups(recording))
    return sorting, pd.DataFrame(rows, columns=list(_COLUMNS))
