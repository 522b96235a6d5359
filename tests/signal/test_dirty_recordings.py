"""Faults of the rig: the cells are sorted as without them, no neuron is invented, and lost signal is reported."""

import warnings

import numpy as np
import pytest
import spikeinterface.core as si
from dirty import RATE, false_units, rig_of, troubled, visible_accuracy
from helpers import (
    SORTERS,
    accuracy,
    assert_identical,
    clean,
    facts,
    fitted,
    hits,
    like,
    probe_at,
    scene,
    sorted_by,
    trains,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import spikeinterface_ml as ml
from spikeinterface_ml._methods import model_type, params_type
from spikeinterface_ml.core.jobs import Job
from spikeinterface_ml.core.params import CLEANING_NAMES
from spikeinterface_ml.signal.periods import NO_BLIND_PERIODS
from spikeinterface_ml.simulation import cells
from spikeinterface_ml.simulation.artefacts import add_at, add_random_artefacts
from spikeinterface_ml.simulation.shapes import add_train, spike_shape
from spikeinterface_ml.simulation.tissue import renewal_times
from spikeinterface_ml.simulation.troubles import TROUBLES, Rig
from spikeinterface_ml.units.quality import without_unsorted

WARNINGS = {
    "transients": "Artefacts were masked",
    "muscle": "Artefacts were masked",
    "gain_change": "had another gain",
    "noisy_channel": "were very noisy",
    "dead_channel": "had no signal",
}
# For each channel and second. A pass of matching may use 60 fits a millisecond, and as many from its reserve.
MOST_WORK = {"pseudosorter": 6 * 120_000, "rt_sort": 8 * 120_000, "cusp": 15}
TETRODE_UM = np.array([[0.0, 0], [20, 0], [0, 20], [20, 20]])


def sort(sorter, recording, **params):
    """With the warnings as one text."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        sorting = sorted_by(sorter, recording, **params)
    return sorting, " ".join(str(each.message) for each in said if each.category is ml.SortingWarning)


@pytest.mark.parametrize("trouble", TROUBLES)
def test_each_trouble(sorter, trouble):
    rig, recording = troubled(sorter, trouble)
    sorting, said = sort(sorter, recording)
    assert WARNINGS.get(trouble, "") in said
    assert false_units(sorter, sorting) == []
    if sorter == "pseudosorter" and trouble.endswith("_channel"):  # its cell is on that electrode alone
        rig.hidden[len(rig.hidden) // 2 :] = True
    assert visible_accuracy(sorter, rig, trains(sorting)) >= 0.88


def test_a_clean_recording_is_left_alone(sorter):
    run = facts(clean(sorter))
    assert run["notes"] == []
    assert (run["artefacts"], run["channel_periods"], run["interference_s"]) == ([], [], {})
    switched_off = dict.fromkeys(CLEANING_NAMES, False)
    assert_identical(clean(sorter), fitted(sorter).sort(scene(sorter)[0], **switched_off))


@pytest.mark.whole_system
def test_chunks_and_jobs_change_nothing_in_a_dirty_recording(sorter):
    _, recording = troubled(sorter, "transients", "ripples", "wandering_mains", "dead_channel", "gain_change")
    recording = recording.frame_slice(6 * RATE, None)
    model = fitted(sorter)
    assert_identical(model.sort(recording), model.sort(recording, chunk_size=7001, n_jobs=2))


def work_of(sorter, recording, **params):
    """Of fitting and sorting, for each channel and second."""
    settings = params_type(sorter).resolve(params)
    job = Job(settings)
    model, source = model_type(sorter)._fit(recording, settings, blind=NO_BLIND_PERIODS, job=job)
    model._sort(source, settings, job)
    size = recording.get_num_channels() * recording.get_total_duration()
    return {name: count / size for name, count in job.work.items()}


@pytest.mark.whole_system
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6), per_second=st.floats(20, 400), spread=st.floats(0, 2), find_artefacts=st.booleans())
def test_no_artefacts_multiply_the_work(sorter, seed, per_second, spread, find_artefacts):
    rig = rig_of(sorter)
    traces = rig.traces[: 4 * RATE]
    add_random_artefacts(np.random.default_rng(seed), traces, RATE, per_second=per_second, spread=spread)
    work = work_of(sorter, like(scene(sorter)[0], traces), find_artefacts=find_artefacts)
    assert work["clustered_events" if sorter == "cusp" else "template_fits"] <= MOST_WORK[sorter]


def tetrode(seed=0, duration_s=15):
    recording, truth = ml.simulation.dense_recording(
        4, 2, duration_s, sampling_frequency=RATE, grid_pitch_um=20, amplitudes_uv=(100, 200), seed=seed
    )
    return Rig(recording.get_traces(), RATE, seed=seed), trains(truth)


def on_tetrode(rig):
    recording = si.NumpyRecording([rig.traces], RATE)
    recording.set_probe(probe_at(TETRODE_UM))
    return recording


@pytest.mark.parametrize("trouble", ["ripples", "muscle", "dead_channel", "transients"])
def test_a_lone_tetrode_keeps_its_spikes(trouble):
    rig, true = tetrode()
    TROUBLES[trouble][0](rig)
    sorting, _ = sort("pseudosorter", on_tetrode(rig))
    true, found = ([train[~rig.hidden[train]] for train in each] for each in (true, trains(sorting)))
    assert accuracy(true, found, 8) >= 0.9
    assert (sorting.get_property("quality") == "good").sum() <= len(true)


def add_cell(rig, times_s, *, size, footprint=(1, 0.6, 0.5, 0.3), seed=5):
    trace = np.zeros(len(rig.traces), np.float32)
    sizes = size * rig.rng.normal(1, 0.05, len(times_s))
    add_train(trace, RATE, spike_shape(np.random.default_rng(seed), "somatic"), times_s, sizes)
    rig.traces += np.outer(trace, footprint).astype(np.float32)
    return np.round(times_s * RATE).astype(int)


def test_a_lone_tetrode_s_reference_noise_is_reduced_and_its_spikes_survive():
    """What a spike has in common on all four wires cannot be told from that noise; the rest of it can."""
    rig, _ = tetrode()
    cell = add_cell(rig, renewal_times(rig.rng, 8, 15), size=14)
    TROUBLES["noisy_reference"][0](rig)
    sorting, _ = sort("pseudosorter", on_tetrode(rig))
    assert facts(sorting)["reference_noise"] and accuracy([cell], trains(sorting), 8) >= 0.9


def test_a_large_cell_before_the_middle_of_a_tetrode_is_good_and_raises_no_warning():
    rig, _ = tetrode()
    cell = add_cell(rig, renewal_times(rig.rng, 8, 15), size=45, footprint=(1, 0.9, 0.85, 0.8))
    sorting, said = sort("pseudosorter", on_tetrode(rig))
    good = sorting.select_units(sorting.unit_ids[sorting.get_property("quality") == "good"])
    assert said == "" and accuracy([cell], trains(good), 8) >= 0.95


def test_a_slow_cell_is_a_unit_among_ripples_and_they_are_none():
    recording, truth = cells.long_spike(0).recorded()
    rig = Rig(recording.get_traces(), RATE, seed=0)
    TROUBLES["ripples"][0](rig)
    found = trains(without_unsorted(sorted_by("pseudosorter", like(recording, rig.traces))))
    assert accuracy(trains(truth), found, 8) >= 0.9
    assert all(max(hits(true, train, 8) for true in trains(truth)) >= 0.9 * len(train) for train in found)


def test_a_light_pulse_is_covered_to_its_end_and_the_cell_that_it_drives_is_kept():
    """The edges are too small and too slow to be found without their times."""
    rig, true = tetrode()
    onsets_s = np.arange(0.5, 14.5, 0.1)
    light = np.convolve(np.ones(400), 0.25 * 0.75 ** np.arange(40))
    for onset_s in onsets_s:
        add_at(rig.traces, round(onset_s * RATE), 14 * light, np.array([1, 0.8, 1.2, 0.9]))
    driven = add_cell(rig, onsets_s + rig.rng.normal(0.005, 0.00005, len(onsets_s)), size=18)
    sorting, _ = sort("pseudosorter", on_tetrode(rig), stimulus_times_s=onsets_s)
    assert sorting.get_num_units() == len(true) + 1
    assert accuracy([driven], trains(sorting), 8) >= 0.95
    ends_s = np.array([row[1:3] for row in facts(sorting)["artefacts"]])
    np.testing.assert_allclose(ends_s.mean(axis=1), onsets_s + 0.02, atol=0.0007)


@pytest.mark.parametrize("given_times", [False, True])
def test_spikes_in_a_stimulus_s_tail_are_found(given_times):
    rig, _ = tetrode()
    onsets_s = np.arange(0.5, 14.5, 0.11)
    pulse = np.r_[np.full(8, 300), np.full(8, -300), 120 * np.exp(-np.arange(400) / 50)]
    for onset_s in onsets_s:
        add_at(rig.traces, round(onset_s * RATE), pulse, np.array([1, 0.8, 1.2, 0.9]))
    evoked = add_cell(rig, onsets_s + rig.rng.uniform(0.003, 0.005, len(onsets_s)), size=18)
    sorting, _ = sort("pseudosorter", on_tetrode(rig), stimulus_times_s=onsets_s if given_times else None)
    assert accuracy([evoked], trains(sorting), 8) >= 0.9


@pytest.mark.parametrize("rate_hz", [31, 50])
def test_pulses_on_a_clock_are_no_unit_and_a_cell_driven_by_it_is(rate_hz):
    rig, true = tetrode()
    ticks_s = np.arange(0.01, 14.9, 1 / rate_hz)
    for tick_s in ticks_s:
        add_at(rig.traces, round(tick_s * RATE), -11 * np.exp(-np.arange(30) / 3), np.array([1, 0.9, 1.1, 0.8]))
    responds = rig.rng.random(len(ticks_s)) < 0.8
    driven = add_cell(rig, ticks_s[responds] + rig.rng.normal(0.006, 0.0002, responds.sum()), size=18)
    sorting, _ = sort("pseudosorter", on_tetrode(rig))
    assert max(hits(train, np.round(ticks_s * RATE), 8) / len(train) for train in trains(sorting)) < 0.2
    assert accuracy([driven], trains(sorting), 8) >= 0.95
    assert accuracy(true, trains(sorting), 8) >= 0.9


@pytest.mark.parametrize(
    "wave", [lambda time_s: 400.0 * (time_s % 1.3 < 0.4), lambda time_s: 3000 * np.sin(9 * time_s)]
)
def test_an_analogue_input_is_left_out(wave):
    rig = rig_of("pseudosorter")
    rig.traces[:, 3] += wave(rig.time_s)
    sorting, said = sort("pseudosorter", like(scene("pseudosorter")[0], rig.traces))
    assert "3 (an analogue input" in said and facts(sorting)["artefacts"] == []


def test_added_noise_is_not_taken_for_another_gain():
    rig = rig_of("rt_sort")
    late = rig.traces[7 * RATE :]
    late += np.roll(scene_noise(rig), 1, axis=1)[: len(late)] * 1.4
    sorting = fitted("rt_sort").sort(like(scene("rt_sort")[0], rig.traces))
    assert {period["state"] for period in facts(sorting)["channel_periods"]} == {"noisy"}
    assert visible_accuracy("rt_sort", rig, trains(sorting)) >= 0.95


def scene_noise(rig):
    """Noise of the same colour, without spikes."""
    recording, _ = ml.simulation.dense_recording(12, 1, 12, sampling_frequency=RATE, amplitudes_uv=(1, 1), seed=1)
    return Rig(recording.get_traces(), RATE, seed=0).traces[::-1]


def test_rare_cells_are_units():
    """One is lost among a busy cell's spikes unless it is sought there; the other has nine spikes in all."""
    rig, _ = tetrode(duration_s=40)
    busy = add_cell(rig, renewal_times(rig.rng, 15, 40), size=22)
    similar = add_cell(rig, np.linspace(1, 39, 20) + 0.0041, size=22, footprint=(1, 0.9, 0.2, 0.3))
    large = add_cell(rig, np.linspace(2, 38, 9), size=90, footprint=(0.2, 0.5, 0.4, 1), seed=6)
    sorting, _ = sort("pseudosorter", on_tetrode(rig))
    assert [accuracy([true], trains(sorting), 8) >= 0.85 for true in (busy, similar, large)] == [True] * 3


def test_a_rare_cell_between_two_busy_ones_is_not_taken_for_their_collisions():
    rig, _ = tetrode(duration_s=40)
    first = add_cell(rig, renewal_times(rig.rng, 8, 40), size=40, footprint=(1, 0.2, 0.4, 0.1))
    second = add_cell(rig, renewal_times(rig.rng, 8, 40), size=40, footprint=(0.2, 1, 0.1, 0.4))
    between = add_cell(rig, np.linspace(1, 39, 25), size=40, footprint=(1, 1, 0.25, 0.55))
    sorting, _ = sort("pseudosorter", on_tetrode(rig))
    assert [accuracy([true], trains(sorting), 8) >= 0.85 for true in (first, second, between)] == [True] * 3


@pytest.mark.parametrize("sorter", SORTERS[:2])
def test_a_cell_that_the_model_never_saw_is_reported_and_joins_no_unit(sorter):
    rig, _ = tetrode(duration_s=40)
    known = add_cell(rig, renewal_times(rig.rng, 8, 40), size=22)
    stranger = add_cell(rig, 20 + renewal_times(rig.rng, 8, 20), size=22, footprint=(1, 0.85, 0.3, 0.3))
    recording = on_tetrode(rig)
    model = ml.fit(sorter, recording.frame_slice(0, 20 * RATE))
    with pytest.warns(ml.SortingWarning, match=r"belong to no unit on channels 0.* from 20\.0 to 40\.0 s"):
        sorting = model.sort(recording.frame_slice(20 * RATE, None))
    is_unsorted = sorting.get_property("quality") == "unsorted"
    assert is_unsorted.tolist() == (sorting.unit_ids >= len(model.unit_ids)).tolist()
    found = [train + 20 * RATE for train in trains(sorting)]
    assert accuracy([known[known > 20 * RATE]], found[: len(model.unit_ids)], 8) >= 0.88
    assert hits(stranger, np.concatenate(found[len(model.unit_ids) :]), 8) >= 0.85 * len(stranger)
