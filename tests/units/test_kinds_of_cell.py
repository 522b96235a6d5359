"""Cells that burst, follow each other, reach far or vary, against their true spikes."""

import numpy as np
import pytest
import spikeinterface.core as si
from helpers import accuracy, assert_accurate, facts, hits, like, only_first_in_every_run, sorted_by, trains

import spikeinterface_ml as ml
from spikeinterface_ml.simulation import cells
from spikeinterface_ml.simulation.sessions import tetrode_positions
from spikeinterface_ml.simulation.shapes import FINE_PER_MS, PEAK, spike_shape
from spikeinterface_ml.simulation.tissue import shank_positions


@pytest.mark.parametrize("name", cells.SCENES)
def test_each_cell_is_one_accurate_unit(name):
    sorter, scene = cells.SCENES[name]
    recording, truth = scene(0).recorded()
    sorting = sorted_by(sorter, recording)
    assert sorting.get_num_units() == truth.get_num_units()
    assert min(accuracy([true], trains(sorting), 8) for true in trains(truth)) >= 0.9
    assert set(sorting.get_property("quality")) == {"good"}


@pytest.mark.parametrize("sorter", ["pseudosorter", "rt_sort"])
def test_a_cell_whose_spikes_vary_threefold_in_size_is_one_accurate_unit(sorter):
    tissue = cells.Slice(tetrode_positions(1), seed=0).add_ordinary_cells([3])
    times_s = tissue.times_s(20)
    gains = 2 * tissue.gains_near(tissue.positions_um[0])
    tissue.add_cell(gains, times_s, sizes=tissue.rng.uniform(0.5, 1.5, len(times_s)))
    recording, truth = tissue.recorded()
    assert_accurate(sorter, truth, sorted_by(sorter, recording), 0.97)


def test_wires_share_a_cell_unless_their_groups_differ():
    recording, truth = cells.on_distant_wires(0).recorded()
    wires = si.NumpyRecording([recording.get_traces()], recording.sampling_frequency)
    sorting = sorted_by("pseudosorter", wires)
    assert_accurate("pseudosorter", truth, sorting)
    assert facts(sorting)["notes"] == []
    recording.set_channel_groups([0, 1, 1, 2])
    assert sorted_by("pseudosorter", recording).get_property("group").tolist() == [0, 1, 2, 2]


@pytest.mark.parametrize("scene", [cells.long_axon, cells.long_spike])
def test_a_stored_model_streams_a_cell_that_needs_a_wider_or_longer_template(scene, tmp_path):
    recording, truth = scene(0).recorded()
    ml.fit("rt_sort", recording).save(tmp_path / "model")
    stream = ml.load_model(tmp_path / "model").stream(keep_up=False)
    spikes = np.concatenate([stream.push(block) for block in np.split(recording.get_traces(), 2000)])
    found = [spikes["sample_index"][spikes["unit_index"] == unit] for unit in np.unique(spikes["unit_index"])]
    assert len(found) == truth.get_num_units() and accuracy(trains(truth), found, 8) >= 0.95


def test_cells_that_cannot_be_told_apart_are_returned_and_are_not_good():
    recording, truth = cells.look_alikes(0).recorded()
    sorting = sorted_by("pseudosorter", recording)
    true, found = (each.to_spike_vector()["sample_index"] for each in (truth, sorting))
    assert hits(true, found, 8) >= 0.9 * len(true) and set(sorting.get_property("quality")) == {"mua"}


@pytest.mark.parametrize("sorter", ["pseudosorter", "rt_sort"])
def test_a_cell_that_is_even_on_all_wires_does_not_keep_the_others_spikes(sorter):
    tissue = cells.Slice(tetrode_positions(1), seed=0)
    waveform = spike_shape(tissue.rng, "somatic")[:, None]
    for wire in range(4):
        tissue.add_cell(np.roll([180, 90, 50, 35], wire), waveform=waveform)
    tissue.add_cell(np.full(4, 125), tissue.times_s(30), waveform=waveform)
    recording, truth = tissue.recorded()
    found = trains(sorted_by(sorter, recording))
    assert min(accuracy([true], found, 8) for true in trains(truth)) >= 0.98


def test_cells_of_opposite_signs_get_no_spikes_that_only_cancel_each_other():
    tissue = cells.Slice(tetrode_positions(1), seed=0)
    time_ms = (np.arange(5 * FINE_PER_MS) - PEAK) / FINE_PER_MS
    for width_ms, size_uv, rate_hz in [(0.25, 300, 20), (0.225, -300, 8), (0.1, -150, 4), (0.1, 100, 8)]:
        trough, after = (np.exp(-0.5 * ((time_ms / width_ms - at) / width) ** 2) for at, width in [(0, 1), (3, 2)])
        gains = size_uv * tissue.rng.uniform(0.7, 1, 4)
        tissue.add_cell(gains, tissue.times_s(rate_hz), waveform=(0.3 * after - trough)[:, None])
    recording, truth = tissue.recorded()
    found = trains(sorted_by("rt_sort", recording))
    assert len(found) == 4 and min(accuracy([true], found, 8) for true in trains(truth)) >= 0.95


def test_a_wrong_channel_map_is_named_and_gives_no_cell_twice():
    positions_um = shank_positions(24, columns=1, pitch_um=25)
    recording, truth = cells.Slice(positions_um, seed=0).add_ordinary_cells([2, 7, 12, 17, 22]).recorded()
    assert facts(sorted_by("rt_sort", recording))["notes"] == []
    shuffled = like(recording, recording.get_traces(), np.random.default_rng(0).permutation(positions_um))
    with pytest.warns(ml.SortingWarning, match="channel map is probably wrong"):
        assert_accurate("rt_sort", truth, sorted_by("rt_sort", shuffled))


def test_a_cell_that_only_follows_another_is_not_taken_into_its_template():
    recording, truth = cells.relay(0).recorded()
    assert_accurate("pseudosorter", truth, sorted_by("pseudosorter", recording), 0.95)


@pytest.mark.parametrize("seed", only_first_in_every_run(0, 1, 2))
def test_a_late_cell_that_takes_turns_with_a_like_one_is_not_taken_for_its_drift(seed):
    recording, truth = cells.place_cells(seed).recorded()
    sorting = sorted_by("rt_sort", recording, sequence_duration_s=4)
    assert min(accuracy([true], trains(sorting), 8) for true in trains(truth)) >= 0.85  # as one unit, about 0.5
