"""CUSP's `update`, against known Purkinje cells that come, go and move."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import spikeinterface.core as si
from helpers import accuracy, assert_identical, command, from_trains, hits, like, scene, trains
from spikeinterface import sorters
from spikeinterface.sorters import read_sorter_folder

import spikeinterface_ml as ml
from spikeinterface_ml.cusp.features import WAVEFORM_LENGTH
from spikeinterface_ml.cusp.likeness import Sketches, compare_sketches
from spikeinterface_ml.simulation.noise import background
from spikeinterface_ml.simulation.scene import Scene
from spikeinterface_ml.simulation.shapes import add_train, spike_shape
from spikeinterface_ml.simulation.tissue import Footprint, renewal_times, shank_positions

pytestmark = pytest.mark.filterwarnings("ignore:Units .* were not surely found again")

RATE_HZ = 20_000
SAMPLES = 20 * RATE_HZ
POSITIONS_UM = shank_positions(16)
DEPTHS_UM = (10, 70, 125)
SHIFTS_UM = (0, 10)
CELLS_BY_DAY = ((0, 1), (1, 2))


@cache
def day(number):
    """A recording, and the times of each firing cell's two kinds of spikes."""
    traces = background(np.random.default_rng(100 + number), POSITIONS_UM, 2 * SAMPLES, RATE_HZ)
    spikes = {}
    for cell in CELLS_BY_DAY[number]:
        soma = Footprint(np.array([10, DEPTHS_UM[cell] + SHIFTS_UM[number]]), width_um=30, steepness=1.5)
        tissue = Scene(np.random.default_rng(cell), POSITIONS_UM, RATE_HZ, traces)
        both_s = tissue.add_purkinje_cell(soma, size=20, somatic=False, complex_hz=1.5)
        for kind, times_s in zip(("complex", "simple"), both_s):
            samples = np.round(times_s * RATE_HZ) - number * SAMPLES
            spikes[cell, kind] = samples[(samples >= 0) & (samples < SAMPLES)]
    return like(scene("cusp")[0], traces[number * SAMPLES :][:SAMPLES], POSITIONS_UM), spikes


@cache
def model_of(number):
    recording, _ = day(number)
    return model_of(0).update(recording) if number else ml.fit("cusp", recording, simple_spike_sorter="rt_sort")


@cache
def sorting_on(number):
    return model_of(number).sort(day(number)[0])


def test_the_simple_spikes_of_a_cell_that_the_model_never_saw_are_returned_unsorted():
    recording, spikes = day(0)
    traces = recording.get_traces().copy()
    rng = np.random.default_rng(0)
    times_s = renewal_times(rng, 10, len(traces) / RATE_HZ - 0.1)
    add_train(traces[:, 0], RATE_HZ, spike_shape(rng, "upward"), times_s, np.full(len(times_s), 30))
    with pytest.warns(ml.SortingWarning, match="belong to no unit"):
        sorting = model_of(0).sort(like(recording, traces))
    (unsorted,) = trains(sorting)[len(model_of(0).unit_ids) :]
    assert sorting.get_property("quality")[-1] == "unsorted"
    onsets_s = np.concatenate([train for (_, kind), train in spikes.items() if kind == "complex"]) / RATE_HZ
    apart_s = times_s[np.abs(times_s[:, None] - onsets_s - 0.005).min(axis=1) > 0.008]  # the others may be their parts
    assert hits(apart_s * RATE_HZ, unsorted, 20) > 0.95 * len(apart_s) and len(unsorted) <= len(times_s)
    assert sorting_on(0).get_num_units() == len(model_of(0).unit_ids)  # the complex spikes' parts are not returned


def ids_on(number):
    ids = {}
    for (cell, kind), true in day(number)[1].items():
        tolerance = 100 if kind == "complex" else 10
        scores = [accuracy([true], [train], tolerance) for train in trains(sorting_on(number))]
        assert max(scores) > 0.8
        ids[cell, kind] = int(np.argmax(scores))
    return ids


def test_both_units_of_a_cell_keep_their_ids_and_stay_paired():
    first, second = ids_on(0), ids_on(1)
    statuses = model_of(1).unit_changes["status"]
    for kind in ("complex", "simple"):
        assert second[1, kind] == first[1, kind] and statuses[first[1, kind]] == "kept"
        assert second[2, kind] >= len(model_of(0).unit_ids) and statuses[second[2, kind]] == "new"
        assert sorting_on(1).get_property("kind")[second[2, kind]] == kind
    pair_numbers = sorting_on(1).get_property("purkinje_cell")
    assert pair_numbers[second[1, "complex"]] == pair_numbers[second[1, "simple"]] >= 0


def test_a_lost_cell_stays_where_it_was_without_spikes():
    for kind in ("complex", "simple"):
        lost = ids_on(0)[0, kind]
        assert model_of(1).unit_changes["status"][lost] == "lost" and not len(trains(sorting_on(1))[lost])
        before, after = (sorting_on(number).get_property("main_channel_id")[lost] for number in (0, 1))
        assert before == after


@pytest.mark.whole_system
def test_the_command_updates_a_stored_model_and_stores_the_ids(tmp_path):
    model_of(0).save(tmp_path / "first")
    recording = day(1)[0].save(folder=tmp_path / "raw")
    command("sort", tmp_path / "raw", "--model", tmp_path / "first", "--output", tmp_path / "second")
    assert_identical(read_sorter_folder(tmp_path / "second"), sorting_on(1))
    stored = ml.load_model(tmp_path / "second")
    pd.testing.assert_frame_equal(stored.unit_changes, model_of(1).unit_changes)
    assert_identical(stored.sort(recording), sorting_on(1))


@pytest.mark.whole_system
def test_another_packages_units_and_unsorted_events_follow_the_ids_that_are_kept(monkeypatch, tmp_path):
    class Oracle(sorters.BaseSorter):
        sorter_name = "oracle"
        is_installed = get_sorter_version = _setup_recording = _run_from_folder = classmethod(lambda *_: True)
        _get_result_from_folder = classmethod(lambda *_: from_trains([simple], RATE_HZ))

    monkeypatch.setitem(sorters.sorter_dict, "oracle", Oracle)
    recording, spikes = day(1)
    simple = spikes[1, "simple"].astype(int)
    first_day = day(0)[0].save(folder=tmp_path / "first")
    model = ml.fit("cusp", first_day, simple_spike_sorter="oracle").update(recording.save(folder=tmp_path / "second"))
    assert sorted(model.unit_changes["status"]) == ["kept", "lost", "new"]
    kept = model.unit_changes["status"].tolist().index("kept")

    # With the channels upside down, no unit explains the complex spikes.
    upside_down = like(recording, recording.get_traces()[:, ::-1], POSITIONS_UM)
    both = si.concatenate_recordings([recording, upside_down]).save(folder=tmp_path / "both")
    with pytest.warns(ml.SortingWarning, match="belong to no unit"):
        sorting = model.sort(both, keep_unsorted=True)
    assert sorting.get_property("kind")[:4].tolist() == ["complex", "complex", "complex", "simple"]
    assert sorting.get_property("purkinje_cell")[3] == sorting.get_property("purkinje_cell")[kept] >= 0
    assert set(sorting.get_property("quality")[4:]) == {"unsorted"}


def test_a_day_without_spikes_loses_every_unit():
    noise = like(day(0)[0], background(np.random.default_rng(0), POSITIONS_UM, 3 * RATE_HZ, RATE_HZ))
    model = model_of(1).update(noise)
    assert model.unit_changes["status"].tolist() == ["lost"] * len(model_of(1).unit_ids)
    assert list(map(len, trains(model.sort(noise)))) == [0] * len(model.unit_ids)


def test_an_update_cannot_change_what_the_units_are_compared_by():
    recording, _ = day(1)
    with pytest.raises(ml.InputError, match=r"simple_spike_sorter.* cannot change"):
        model_of(0).update(recording, simple_spike_sorter=None)
    with pytest.raises(ml.InputError, match="only if, the model was fitted with one"):
        model_of(0).update(recording, lfp_recording=recording)


def test_complex_units_are_told_apart_by_shape_when_every_cell_moves_to_its_neighbours_place():
    layout = model_of(0)._fitted.calibration.whole_layout
    waveforms = np.random.default_rng(0).standard_normal((3, 2, WAVEFORM_LENGTH))
    earlier = Sketches(np.array([0, 4, 8]), np.zeros((3, 2)), waveforms)
    later = earlier._replace(channels=earlier.channels + 4)
    assert np.array_equal(compare_sketches(earlier, later, layout) > 0.8, np.eye(3, dtype=bool))
    strangers = earlier._replace(waveforms=waveforms[:, :, ::-1])
    assert compare_sketches(earlier, strangers, layout).max() < 0.01
