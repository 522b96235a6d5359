"""`model.update`: cells keep their ids from day to day, against known cells that come, go and move."""

import itertools
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import accuracy, assert_identical, command, fitted, like, scene, trains
from spikeinterface.sorters import read_sorter_folder

import spikeinterface_ml as ml
from spikeinterface_ml.rt_sort import scan
from spikeinterface_ml.simulation.shapes import add_waveform
from spikeinterface_ml.simulation.tissue import Footprint, propagating_waveform, renewal_times, shank_positions
from spikeinterface_ml.units.identity.link import pairing_chances

pytestmark = pytest.mark.filterwarnings("ignore:Units .* were not surely found again")

RATE_HZ = 20_000
DURATION_S = 12
POSITIONS_UM = {"rt_sort": shank_positions(32), "pseudosorter": np.array([[0.0, 0], [25, 0], [0, 25], [25, 25]])}
# Cell 4 is a stranger in the very place of cell 2.
CENTRES_UM = {
    "rt_sort": [(5, 70), (25, 115), (10, 160), (20, 205), (10, 160)],
    "pseudosorter": [(0, 0), (25, 5), (5, 25), (25, 25), (5, 25)],
}
SHIFTS_UM = {"rt_sort": (0, 33, 52), "pseudosorter": (0, 3, 1)}
CELLS_BY_DAY = ((0, 1, 2, 3), (0, 1, 3, 4), (0, 1, 2, 4))
NOISE_BY_DAY = (8, 11, 7)


@cache
def day(sorter, number):
    """A recording, and each firing cell's spikes."""
    rng = np.random.default_rng(number)
    positions_um = POSITIONS_UM[sorter]
    traces = rng.normal(0, NOISE_BY_DAY[number], (DURATION_S * RATE_HZ, len(positions_um))).astype("float32")
    spikes = {}
    for cell in CELLS_BY_DAY[number]:
        centre_um = np.add(CENTRES_UM[sorter][cell], (0, SHIFTS_UM[sorter][number]))
        waveform = propagating_waveform(np.random.default_rng(cell), positions_um - centre_um)
        gains = 200 * Footprint(centre_um, width_um=35, steepness=1.3).gains(positions_um)
        times_s = renewal_times(rng, 10, DURATION_S)
        for time_s in times_s:
            add_waveform(traces, RATE_HZ, waveform, time_s, gains)
        spikes[cell] = np.round(times_s * RATE_HZ)
    return like(scene(sorter)[0], traces, positions_um), spikes


@cache
def model_of(sorter, number):
    recording, _ = day(sorter, number)
    return model_of(sorter, number - 1).update(recording) if number else ml.fit(sorter, recording)


def ids_of_cells(model, recording, spikes):
    found = trains(model.sort(recording))
    scores = {cell: [accuracy([true], [train], 10) for train in found] for cell, true in spikes.items()}
    assert min(map(max, scores.values())) > 0.9
    return {cell: int(np.argmax(each)) for cell, each in scores.items()}


@cache
def ids_on(sorter, number):
    return ids_of_cells(model_of(sorter, number), *day(sorter, number))


@pytest.fixture(params=["pseudosorter", "rt_sort"])
def sorter(request):
    return request.param


def test_cells_keep_their_ids_and_a_stranger_gets_a_new_one(sorter):
    first, second = ids_on(sorter, 0), ids_on(sorter, 1)
    assert second == {0: first[0], 1: first[1], 3: first[3], 4: 4}
    changes = model_of(sorter, 1).unit_changes
    assert changes["unit_id"].tolist() == [0, 1, 2, 3, 4]
    assert changes["status"].tolist() == ["lost" if unit == first[2] else "kept" for unit in range(4)] + ["new"]
    assert changes["confidence"].between(0.8, 1).all()
    assert model_of(sorter, 0).unit_changes is None and len(model_of(sorter, 0).unit_ids) == 4


def test_a_lost_unit_stays_where_it_was_without_spikes_and_is_warned_of(sorter):
    lost = ids_on(sorter, 0)[2]
    with pytest.warns(ml.SortingWarning, match=f"Units {lost} were not surely found again"):
        sorting = model_of(sorter, 0).update(day(sorter, 1)[0]).sort(day(sorter, 1)[0])
    assert not len(trains(sorting)[lost]) and sorting.get_property("quality")[lost] == "mua"
    before = model_of(sorter, 0).sort(day(sorter, 0)[0])
    for name in {"main_channel_id", "group"} & set(before.get_property_keys()):
        assert sorting.get_property(name)[lost] == before.get_property(name)[lost]


def test_a_stored_model_finds_a_lost_cell_again_on_a_third_day(sorter, tmp_path):
    model_of(sorter, 1).save(tmp_path / "model")
    stored = ml.load_model(tmp_path / "model")
    pd.testing.assert_frame_equal(stored.unit_changes, model_of(sorter, 1).unit_changes)
    third = stored.update(day(sorter, 2)[0])
    first = ids_on(sorter, 0)
    assert ids_of_cells(third, *day(sorter, 2)) == {0: first[0], 1: first[1], 2: first[2], 4: 4}
    assert third.unit_changes.query("status != 'kept'")["unit_id"].tolist() == [first[3]]


def test_another_gain_order_of_channels_and_a_dead_channel_change_no_id(sorter):
    recording, spikes = day(sorter, 1)
    traces = 20 * recording.get_traces()
    traces[:, 1] = 0
    order = np.arange(traces.shape[1])[::-1]
    other = like(recording, traces[:, order], POSITIONS_UM[sorter][order], channel_ids=order)
    with pytest.warns(ml.SortingWarning, match="left out"):
        model = model_of(sorter, 0).update(other)
    assert ids_of_cells(model, other, spikes) == ids_on(sorter, 1)


def test_close_electrodes_that_are_sorted_alone_keep_their_units():
    recording, _ = scene("pseudosorter")
    close = like(recording, recording.get_traces(), np.c_[np.zeros(4), 50 * np.arange(4)])
    changes = ml.fit("pseudosorter", close, radius_um=10).update(close).unit_changes
    assert changes["status"].tolist() == ["kept"] * 4 and changes["confidence"].min() > 0.9


def test_a_day_without_spikes_loses_every_unit(sorter):
    recording, _ = day(sorter, 0)
    noise = like(recording, np.random.default_rng(0).normal(0, 8, (3 * RATE_HZ, recording.get_num_channels())))
    with pytest.warns(ml.SortingWarning, match="No units"):
        model = model_of(sorter, 0).update(noise)
    assert model.unit_changes["status"].tolist() == ["lost"] * 4
    assert list(map(len, trains(model.sort(noise)))) == [0] * 4


def test_sorting_straight_after_an_update_does_not_detect_again(tmp_path, monkeypatch):
    recording, spikes = day("rt_sort", 1)
    recording = recording.save(folder=tmp_path / "day")
    model, expected = model_of("rt_sort", 0).update(recording), ids_on("rt_sort", 1)
    monkeypatch.setattr(scan, "_scan_span", None)
    assert ids_of_cells(model, recording, spikes) == expected


def test_the_stream_and_the_sequences_have_the_kept_ids():
    model = model_of("rt_sort", 1)
    recording, spikes = day("rt_sort", 1)
    streamed = model.stream().push(recording.get_traces())
    for cell, unit in ids_on("rt_sort", 1).items():
        assert accuracy([spikes[cell]], [streamed["sample_index"][streamed["unit_index"] == unit]], 10) > 0.9
        (root_um,) = model.sequences.query("unit_id == @unit and is_root")["y_um"]
        assert abs(root_um - CENTRES_UM["rt_sort"][cell][1] - SHIFTS_UM["rt_sort"][1]) <= 20


@pytest.mark.whole_system
def test_the_command_updates_a_model_into_a_sorters_folder(sorter, tmp_path):
    model_of(sorter, 0).save(tmp_path / "first")
    recording = day(sorter, 1)[0].save(folder=tmp_path / "raw")
    arguments = ("--model", tmp_path / "first", "--output", tmp_path / "second", "--set", "n_jobs=1", "--phy")
    assert "3 kept" in command("sort", tmp_path / "raw", *arguments).output
    assert_identical(read_sorter_folder(tmp_path / "second"), model_of(sorter, 1).sort(recording))
    table = pd.read_csv(tmp_path / "second" / "unit_changes.csv")
    assert table["status"].tolist() == model_of(sorter, 1).unit_changes["status"].tolist()
    assert len(ml.load_model(tmp_path / "second").unit_ids) == 5


def test_what_cannot_be_updated_is_refused_with_the_remedy(tmp_path):
    recording, _ = day("pseudosorter", 0)
    with pytest.raises(ml.InputError, match="Missing channels"):
        model_of("pseudosorter", 0).update(recording.select_channels([0, 1, 2]))
    with pytest.raises(ml.InputError, match=r"freq_min_hz.* cannot change"):
        model_of("pseudosorter", 0).update(recording, freq_min_hz=500)
    with pytest.raises(ml.InputError, match="match_templates=True"):
        ml.fit("rt_sort", scene("rt_sort")[0], match_templates=False).update(scene("rt_sort")[0])
    fitted("rt_sort").save(tmp_path / "model")
    with pytest.raises(ml.InputError, match="Leave out --sorter"):
        command("sort", tmp_path, "--model", tmp_path / "model", "--sorter", "cusp")
    with pytest.raises(ml.InputError, match="Missing option --sorter"):
        command("sort", tmp_path)


@pytest.mark.parametrize("seed", range(3))
def test_pairing_chances_are_those_of_all_possible_pairings(seed):
    odds = np.random.default_rng(seed).lognormal(0, 2, (3, 3)) * [
        [1, 1, 0],
        [0, 1, 1],
        [0, 0, 1],
    ]  # exact without loops
    expected = np.zeros((3, 3))
    total = 0
    for partners in set(itertools.permutations([0, 1, 2, None, None, None], 3)):
        pairs = [(row, column) for row, column in enumerate(partners) if column is not None]
        weight = np.prod([odds[pair] for pair in pairs])
        total += weight
        for pair in pairs:
            expected[pair] += weight
    np.testing.assert_allclose(pairing_chances(odds), expected / total, atol=1e-9)
