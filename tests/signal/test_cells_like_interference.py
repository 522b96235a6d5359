"""Cleaning takes no cell for hum, an artefact or a field potential, and no cell throws it off the hum."""

from functools import cache

import numpy as np
import pytest
import spikeinterface.core as si
from helpers import accuracy, facts, hits, like, only_first_in_every_run, sorted_by, trains

import spikeinterface_ml as ml
from spikeinterface_ml import simulation
from spikeinterface_ml.core.jobs import Job
from spikeinterface_ml.core.params import SorterParams
from spikeinterface_ml.core.releases import set_probe
from spikeinterface_ml.pipeline.preparation import prepare_for_fitting
from spikeinterface_ml.signal.periods import NO_BLIND_PERIODS
from spikeinterface_ml.simulation import preparations
from spikeinterface_ml.simulation.cells import Slice
from spikeinterface_ml.simulation.tissue import refractory, shank_positions
from spikeinterface_ml.simulation.troubles import Rig, wandering_mains
from spikeinterface_ml.units.quality import without_unsorted


@pytest.mark.parametrize(
    ("sorter", "scene"),
    [("pseudosorter", preparations.entrained), ("rt_sort", preparations.broad), ("rt_sort", preparations.sharp_waves)],
)
def test_each_cell_is_one_accurate_unit_and_next_to_nothing_is_masked(sorter, scene):
    recording, truth = scene(0).recorded()
    sorting = without_unsorted(sorted_by(sorter, recording))
    assert sorting.get_num_units() == truth.get_num_units()
    assert min(accuracy([true], trains(sorting), 8) for true in trains(truth)) >= 0.9
    assert max(facts(sorting)["artefact_s"].values(), default=0) < 0.005 and not facts(sorting)["interference_s"]


@pytest.mark.parametrize("sorter", ["pseudosorter", "rt_sort"])
def test_masks_on_a_very_broad_cell_are_lifted_and_those_on_artefacts_stay(sorter):
    tissue = preparations.broad(0, width_um=160)
    knocks_s = np.arange(0.5, 20, 1.0)
    knock = 400 * np.sin(np.linspace(0, 2 * np.pi, 16))
    tissue.add_field(np.outer(knock, np.linspace(1, 0.8, len(tissue.positions_um))), starts_s=knocks_s)
    recording, truth = tissue.recorded()
    sorting = without_unsorted(sorted_by(sorter, recording))
    assert sorting.get_num_units() == truth.get_num_units()
    assert accuracy(trains(truth)[-1:], trains(sorting), 8) >= 0.97  # the rules alone mask a sixth
    masks_s = np.array([mask[1] for mask in facts(sorting)["artefacts"]])
    assert hits(knocks_s, masks_s, 0.002) == len(knocks_s)


@pytest.mark.parametrize("columns", [1, 2])
def test_the_fringe_of_a_masked_artefact_is_no_unit(columns):
    positions_um = shank_positions(12 * columns, columns=columns, pitch_um=25)
    tissue = Slice(positions_um, seed=0).add_ordinary_cells([columns, 10 * columns])
    tissue.add_field(-300 / (1 + ((positions_um[None, :, 1] - 50) / 30) ** 2), starts_s=tissue.times_s(3))
    slow, truth = tissue.recorded()
    recording = si.NumpyRecording([slow.get_traces()], 30_000.0)  # at which one sample is too brief for a spike
    set_probe(recording, slow.get_probe())
    sorting = sorted_by("pseudosorter", recording)
    assert sorting.get_num_units() == 2 and accuracy(trains(truth), trains(sorting), 8) >= 0.95


def test_a_cell_that_fires_straight_after_each_masked_artefact_is_kept():
    tissue = Slice(shank_positions(16), seed=0).add_ordinary_cells([14])
    pulses_s = refractory(tissue.times_s(6), gap_s=0.02)
    tissue.add_field(np.outer([400, -400], np.linspace(1, 0.8, 16)), starts_s=pulses_s)
    tissue.add_cell(tissue.gains_near(tissue.positions_um[4]), pulses_s + tissue.rng.uniform(7e-4, 9e-4, len(pulses_s)))
    recording, truth = tissue.recorded()
    sorting = without_unsorted(sorted_by("rt_sort", recording))
    stops = np.array([mask[2] for mask in facts(sorting)["artefacts"]]) * tissue.rate_hz
    driven = trains(truth)[1]
    clear = driven[driven > stops[np.abs(stops - driven[:, None]).argmin(axis=1)] + 3]
    assert len(clear) > len(driven) / 3 and max(hits(clear, train, 8) for train in trains(sorting)) >= 0.95 * len(clear)


LAGS_MS = np.arange(400) / 20
STIMULUS_UV = np.where(LAGS_MS < 0.4, 3000 * np.sign(0.2 - LAGS_MS), 500 * np.exp(-LAGS_MS / 1.5))


@pytest.mark.parametrize("strengths", [[0], [1], [0.2, 0.5, 1, 2]])
def test_spikes_just_after_the_blank_are_found_and_stay_with_their_cell(strengths):
    tissue = preparations.evoked(0)
    for first, strength in enumerate(strengths):
        wave = strength * np.outer(STIMULUS_UV, [1, 0.9, 1.15, 0.8])
        tissue.add_field(wave, starts_s=preparations.STIMULI_S[first :: len(strengths)])
    recording, truth = tissue.recorded()
    sorting = sorted_by("pseudosorter", recording, stimulus_times_s=preparations.STIMULI_S)
    driven = trains(truth)[-1]
    assert max(hits(driven, train, 8) for train in trains(sorting)) >= 0.97 * len(driven)
    assert sorting.get_num_units() == truth.get_num_units()


def driven_on_a_shank(strength):
    """The last cell, on channel 7, answers each stimulus after 2.6 ms."""
    tissue = Slice(shank_positions(16), seed=0).add_ordinary_cells([1, 14])
    tissue.add_cell(tissue.gains_near(tissue.positions_um[7]), preparations.STIMULI_S + 0.0026)
    tissue.add_field(strength * np.outer(STIMULUS_UV, np.linspace(0.7, 0.4, 16)), starts_s=preparations.STIMULI_S)
    recording, truth = tissue.recorded()
    return recording, trains(truth)[-1]


@cache
def model_without_artefacts():
    return ml.fit("rt_sort", driven_on_a_shank(0)[0].frame_slice(1000, None))


@pytest.mark.parametrize(("strength", "gives_times"), [(0, True), (1, True), (1, False)])
def test_in_a_stream_an_evoked_spike_is_found_or_lies_in_blind_time(strength, gives_times):
    later, driven = driven_on_a_shank(strength)
    model = model_without_artefacts()
    sorting = model.sort(later, causal=True, stimulus_times_s=preparations.STIMULI_S if gives_times else None)
    unit = sorting.get_property("main_channel_id").astype(str).tolist().index("7")
    periods = ml.analysis.observed_periods(sorting, later)
    own = periods[periods["unit_index"] == unit]
    observed = driven[
        ((own["start_sample_index"] <= driven[:, None]) & (driven[:, None] < own["end_sample_index"])).any(axis=1)
    ]
    assert hits(observed, trains(sorting)[unit], 8) >= len(observed) - 0.05 * len(driven)
    assert strength or len(observed) >= 0.98 * len(driven)


def test_cells_that_follow_one_stimulus_in_turn_are_no_hum():
    tissue = Slice(shank_positions(16), seed=0)
    for turn, channel in enumerate([1, 7, 14]):
        times_s = np.arange(0.05 + 0.0025 * turn, 19.9, 1 / 50)
        tissue.add_cell(
            tissue.gains_near(tissue.positions_um[channel]), times_s + tissue.rng.normal(0, 8e-5, len(times_s))
        )
    recording = tissue.recorded()[0].frame_slice(0, round(4 * tissue.rate_hz))
    params = SorterParams.resolve({})
    _, source = prepare_for_fitting(recording, params, blind=NO_BLIND_PERIODS, band_hz=(300, 6000), job=Job(params))
    assert not source.hum_s


@pytest.mark.parametrize("seed", only_first_in_every_run(0, 1, 2))
def test_loud_wandering_mains_are_followed_through_every_second(seed):
    clean, _ = simulation.dense_recording(16, 6, 30, amplitudes_uv=(80, 250), seed=seed)
    rig = Rig(clean.get_traces(), clean.sampling_frequency, seed=seed, main_channel=8)
    wandering_mains(rig)
    params = SorterParams.resolve({"remove_reference_noise": False, "estimate_motion": False})
    recording = like(clean, rig.traces)
    _, source = prepare_for_fitting(recording, params, blind=NO_BLIND_PERIODS, band_hz=(300, 6000), job=Job(params))
    assert list(source.hum_s.values()) == [30]
