"""Pairing complex-spike units with the simple spikes of the same Purkinje cell."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting, NumpySorting

from ..core.errors import InputError
from ..core.jobs import Job
from ..core.spike_trains import sorting_of_trains, timeline_trains
from ..core.storage import expect
from ..signal.averages import average, stated_main_channels
from ..signal.checks import check_same_clock
from ..signal.geometry import channel_groups
from ..signal.waveforms import complex_units, open_source
from ..units.quality import quality_of
from .clues import NO_DOUBT
from .pauses import INSIDE_MS, MIN_EXPECTED_SPIKES, Pause, is_during, measure_pause

if TYPE_CHECKING:
    import pandas as pd

NO_PARTNER = -1
_MAX_FRAGMENT_SHARE = 0.5  # a unit with this share of its spikes inside complex spikes is made of their parts
_SIMPLE_HALF_MS = 0.5
_SIMPLE_SAMPLE_S = 5.0
_COMPLEX_HALF_MS = 2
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

    def check(self, *, num_complex: int, num_simple: int, channels: int) -> None:
        def expect_indices(values: list[int], *, length: int | None, within: tuple[int, int]) -> None:
            expect(np.array(values or np.empty(0, np.int64)), np.int64, (length,), within=within)

        expect_indices(self.partners, length=num_complex, within=(NO_PARTNER, num_simple - 1))
        expect_indices([unit for unit, _ in self.overlaps], length=None, within=(0, num_complex - 1))
        expect_indices([unit for _, unit in self.overlaps] + self.kept, length=None, within=(0, num_simple - 1))
        expect_indices(self.main_channels, length=num_complex + num_simple, within=(0, channels - 1))


class NearbyPair(NamedTuple):
    complex_unit: int
    simple_unit: int
    distance_um: float
    pause: Pause


def _units_beyond_fragments(
    pairs: list[NearbyPair], onsets: list[np.ndarray], trains: list[np.ndarray], rate_hz: float
) -> list[int]:
    is_fragment = [np.zeros(len(times), bool) for times in trains]
    for complex_unit, simple_unit, _, pause in pairs:
        if pause.has_excess:
            is_fragment[simple_unit] |= is_during(
                INSIDE_MS, onsets=onsets[complex_unit], times=trains[simple_unit], rate_hz=rate_hz
            )
    return [unit for unit, flags in enumerate(is_fragment) if len(flags) and flags.mean() < _MAX_FRAGMENT_SHARE]


def _best_pairs(pairs: list[NearbyPair], *, max_pause_ratio: float) -> list[NearbyPair]:
    """One to one, the deepest pauses first. One spike is added so that, of two empty ones, the better attested wins."""
    pairs = [pair for pair in pairs if pair.pause.expected_spikes >= MIN_EXPECTED_SPIKES]
    pairs = [pair for pair in pairs if pair.pause.pause_ratio < max_pause_ratio]
    chosen: list[NearbyPair] = []
    for pair in sorted(pairs, key=lambda pair: (pair.pause.pause_spikes + 1) / pair.pause.expected_spikes):
        if not any(
            pair.complex_unit == other.complex_unit or pair.simple_unit == other.simple_unit for other in chosen
        ):
            chosen.append(pair)
    return chosen


def find_pairing(
    complex_sorting: BaseSorting,
    simple_sorting: BaseSorting,
    recording: BaseRecording,
    *,
    max_pause_ratio: float,
    radius_um: float,
) -> tuple[Pairing, list[NearbyPair]]:
    calibration, source = open_source(recording, sorting=complex_sorting)
    partners = [NO_PARTNER] * complex_sorting.get_num_units()
    if not calibration.used:
        return Pairing(partners, overlaps=[], kept=[], main_channels=[0] * len(partners)), []

    simple_averages = average(
        source, simple_sorting, Job.silent(), half=source.samples(_SIMPLE_HALF_MS), sample_s=_SIMPLE_SAMPLE_S
    )
    complex_averages = average(
        source, complex_sorting, Job.silent(), half=source.samples(_COMPLEX_HALF_MS), sample_s=0.0
    )
    simple_channels = simple_averages.largest_channels
    complex_channels = complex_averages.main_channels(stated_main_channels(complex_sorting, source))
    distances_um = calibration.layout.distances_um[complex_channels[:, None], simple_channels]

    onsets = timeline_trains(complex_sorting)
    trains = timeline_trains(simple_sorting)
    pairs = []
    for complex_unit, simple_unit in np.argwhere(distances_um <= radius_um).tolist():
        pause = measure_pause(
            source, onsets=onsets[complex_unit], times=trains[simple_unit], template=simple_averages.means[simple_unit]
        )
        pairs.append(NearbyPair(complex_unit, simple_unit, distances_um[complex_unit, simple_unit], pause))

    kept = _units_beyond_fragments(pairs, onsets, trains, source.rate_hz)
    cells = _best_pairs([pair for pair in pairs if pair.simple_unit in kept], max_pause_ratio=max_pause_ratio)
    for cell in cells:
        partners[cell.complex_unit] = cell.simple_unit
    overlapping = [pair for pair in pairs if pair.pause.has_excess] + cells
    pairing = Pairing(
        partners=partners,
        overlaps=[[pair.complex_unit, pair.simple_unit] for pair in overlapping],
        kept=kept,
        main_channels=source.channels[np.r_[complex_channels, simple_channels].astype(int)].tolist(),
    )
    return pairing, pairs


def combine(
    complex_sorting: BaseSorting,
    simple_sorting: BaseSorting,
    pairing: Pairing,
    *,
    channel_ids: np.ndarray,
    groups: np.ndarray,
) -> NumpySorting:
    """The complex units, then the kept simple ones without the complex spikes' parts."""
    rate_hz = complex_sorting.sampling_frequency
    onsets = timeline_trains(complex_sorting)
    simple_trains = timeline_trains(simple_sorting)
    for complex_unit, simple_unit in pairing.overlaps:
        times = simple_trains[simple_unit]
        simple_trains[simple_unit] = times[
            ~is_during(INSIDE_MS, onsets=onsets[complex_unit], times=times, rate_hz=rate_hz)
        ]
    trains = onsets + [simple_trains[unit] for unit in pairing.kept]
    sorting = sorting_of_trains(trains, like=complex_sorting)

    paired = [partner for partner in pairing.partners if partner != NO_PARTNER]
    cell_of = {simple_unit: cell for cell, simple_unit in enumerate(paired)}
    kinds = ["complex"] * len(onsets) + ["simple" if unit in cell_of else "other" for unit in pairing.kept]
    cells = [cell_of.get(unit, NO_PARTNER) for unit in pairing.partners + pairing.kept]
    rows = [*range(len(onsets)), *(len(onsets) + unit for unit in pairing.kept)]
    channels = np.array(pairing.main_channels, int)[rows]
    original_ids = [*complex_sorting.unit_ids, *simple_sorting.unit_ids[pairing.kept]]
    sorting.set_property("kind", np.array(kinds, str))
    sorting.set_property("purkinje_cell", np.array(cells, int))
    sorting.set_property("main_channel_id", channel_ids[channels])
    sorting.set_property("group", groups[channels])
    sorting.set_property("original_unit_id", np.array([str(name) for name in original_ids], str))
    if "doubt" in complex_sorting.get_property_keys():
        sorting.set_property(
            "doubt", np.r_[complex_sorting.get_property("doubt"), np.full(len(pairing.kept), NO_DOUBT)]
        )
    if "estimated_accuracy" in complex_sorting.get_property_keys():
        of_complex = quality_of(complex_sorting)
        for name, of_simple in quality_of(simple_sorting).items():
            sorting.set_property(name, np.r_[of_complex[name], of_simple[pairing.kept]])
    return sorting


def with_unsorted(sorting: BaseSorting, unsorted: BaseSorting) -> NumpySorting:
    """The result of `combine`, followed by CUSP's units of unexplained events."""
    joined = sorting_of_trains(timeline_trains(sorting) + timeline_trains(unsorted), like=sorting)
    for name in sorting.get_property_keys():
        added = unsorted.unit_ids.astype(str) if name == "original_unit_id" else unsorted.get_property(name)
        joined.set_property(name, np.r_[sorting.get_property(name), added])
    return joined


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
    pairing, pairs = find_pairing(
        complex_sorting, simple_sorting, recording, max_pause_ratio=max_pause_ratio, radius_um=radius_um
    )
    sorting = combine(
        complex_sorting, simple_sorting, pairing, channel_ids=recording.channel_ids, groups=channel_groups(recording)
    )
    rows = [
        {
            "complex_unit_id": complex_sorting.unit_ids[pair.complex_unit],
            "simple_unit_id": simple_sorting.unit_ids[pair.simple_unit],
            "distance_um": pair.distance_um,
            **pair.pause._asdict(),
            "paired": pairing.partners[pair.complex_unit] == pair.simple_unit,
        }
        for pair in pairs
    ]
    return sorting, pd.DataFrame(rows, columns=list(_COLUMNS))
