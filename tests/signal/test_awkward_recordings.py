"""Recordings that labs bring, through all three sorters and all three ways to run them."""

from functools import partial

import numpy as np
import pytest
import scipy.signal
import spikeinterface.core as si
from helpers import (
    SORTERS,
    accuracy,
    assert_accurate,
    assert_same,
    clean,
    facts,
    fitted,
    hits,
    like,
    probe_at,
    scene,
    sort_by,
    tolerance,
    trains,
)

import spikeinterface_ml as ml
from spikeinterface_ml.core.releases import set_probe
from spikeinterface_ml.simulation.noise import background
from spikeinterface_ml.units.quality import without_unsorted

RATE = 20_000
ROUTES = ("fit", "run_sorter", "command")


@pytest.fixture
def sort(request, sorter, tmp_path):
    """Each test takes each route once. Which sorter goes with which route changes from test to test."""
    turn = SORTERS.index(sorter) + len(request.node.originalname)
    return partial(sort_by, ROUTES[turn % len(ROUTES)], sorter, folder=tmp_path)


def signal(sorter):
    recording, truth = scene(sorter)
    return recording, recording.get_traces().astype("float32"), trains(truth)


def noise_of(traces):
    return np.median(np.abs(np.diff(traces, axis=0))) / 0.6745 / 2**0.5


def outside(spike_trains, periods, guard):
    return [own[~np.any([(own > a - guard) & (own < b + guard) for a, b in periods], axis=0)] for own in spike_trains]


def test_unsigned_offset_named_and_shuffled_channels(sorter, sort):
    recording, traces, _ = signal(sorter)
    order = np.random.default_rng(0).permutation(traces.shape[1])
    names = [f"A-{index:03}" for index in order]
    shuffled = like(
        recording,
        (traces[:, order] + 32768).astype("uint16"),
        recording.get_channel_locations()[order],
        channel_ids=names,
        t_starts=[512.25],
    )
    sorting = sort(recording=shuffled)
    assert_same(clean(sorter), sorting)
    assert list(sorting.get_property("main_channel_id")) == [
        f"A-{index:03}" for index in clean(sorter).get_property("main_channel_id")
    ]


def test_volts_on_a_large_offset_with_a_wrong_gain(sorter, sort):
    recording, traces, _ = signal(sorter)
    volts = like(recording, traces.astype("float64") * 0.25e-6 + 40.0)
    volts.set_channel_gains(1000.0)
    assert_same(clean(sorter), sort(recording=volts))


def test_twelve_bits_with_mains_hum(sorter, sort):
    recording, traces, true = signal(sorter)
    hum = 100 * np.sin(2 * np.pi * 50 * np.arange(len(traces)) / RATE)[:, None]
    counts = np.round((traces + hum) / 2 + 2048).astype("uint16")
    assert counts.max() < 4096
    sorting = sort(recording=like(recording, counts))
    if sorter == "cusp":  # in its slow band, this hum is as small as the noise, and stays as more noise
        assert_accurate(sorter, true, sorting, least=0.97)
    else:
        assert_same(clean(sorter), sorting)


def test_noise_of_half_a_count(sorter, sort):
    recording, traces, true = signal(sorter)
    sorting = sort(recording=like(recording, np.round(traces * 0.5 / noise_of(traces)).astype("int16")))
    assert_accurate(sorter, true, sorting)
    assert not facts(sorting)["left_out_channels"] and not facts(sorting)["masked_s"]


def resampled(recording, truth, rate_hz):
    """The simulator draws another Purkinje cell at each rate, and those differ far more than the rates do."""
    ratio = rate_hz / recording.sampling_frequency
    traces = scipy.signal.resample(recording.get_traces().astype("float32"), round(ratio * recording.get_num_samples()))
    other = si.NumpyRecording([traces], rate_hz)
    set_probe(other, recording.get_probe())
    return other, [ratio * train for train in trains(truth)]


@pytest.mark.parametrize(
    ("rate_hz", "route"), [(10_000, "command"), (12_500, "fit"), (24_414.0625, "run_sorter"), (40_000, "fit")]
)
def test_sampling_rates(sorter, rate_hz, route, tmp_path):
    recording, truth = resampled(*scene(sorter), rate_hz) if sorter == "cusp" else scene(sorter, rate_hz)
    sorting = sort_by(route, sorter, recording, tmp_path)
    assert sorting.sampling_frequency == rate_hz
    assert_accurate(sorter, truth, sorting, 0.85)


def test_field_potential_stream_is_refused(sort, tmp_path):
    with pytest.raises(ml.InputError, match=r"2500 Hz.*action-potential"):
        sort(recording=si.NumpyRecording([np.zeros((10_000, 4), "int16")], 2500.0))
    assert not (tmp_path / "tri é").exists()


@pytest.mark.parametrize("fit_duration_s", [4, 60])
def test_a_longer_fit_is_advised_only_if_the_recording_is_longer(fit_duration_s):
    recording, traces, _ = signal("rt_sort")
    noise = noise_of(traces) * background(np.random.default_rng(1), recording.get_channel_locations(), 6 * RATE, RATE)
    with pytest.warns(ml.SortingWarning, match="No units") as caught:
        ml.fit("rt_sort", like(recording, noise), fit_duration_s=fit_duration_s)
    assert any("raise fit_duration_s" in str(warning.message) for warning in caught) == (fit_duration_s < 6)


def test_noise_with_five_spikes_gives_no_units(sorter, sort):
    recording, traces, true = signal(sorter)
    noise = noise_of(traces) * background(np.random.default_rng(1), recording.get_channel_locations(), 10 * RATE, RATE)
    for index, time in enumerate(true[0][1:6]):
        piece = traces[time - 30 : time + 50]
        noise[(index + 1) * RATE :][:80] += (piece - piece[0]) * np.hanning(80)[:, None]
    with pytest.warns(ml.SortingWarning, match="No units: no"):
        sorting = sort(recording=like(recording, noise))
    assert without_unsorted(sorting).get_num_units() == 0 and sorting.count_total_num_spikes() <= 5


def test_wells_with_repeated_coordinates_and_one_silent(sorter, sort):
    recording, traces, true = signal(sorter)
    positions = np.c_[recording.get_channel_locations(), np.zeros(traces.shape[1])]
    silent = noise_of(traces) * background(np.random.default_rng(2), positions[:, :2], len(traces), RATE)
    wells = si.NumpyRecording([np.c_[traces, silent, traces]], RATE)
    wells.set_probe(probe_at(np.concatenate([positions + [0, 0, 0.01 * well] for well in range(3)])))
    wells.set_channel_groups(np.repeat([0, 1, 2], len(positions)))
    with pytest.warns(ml.SortingWarning, match="No units in group 1"):
        sorting = sort(recording=wells)
    for well in (0, 2):
        assert_accurate(sorter, true, sorting.select_units(sorting.unit_ids[sorting.get_property("group") == well]))


def test_three_seconds_are_sorted_and_fifty_milliseconds_refused(sorter, sort, tmp_path):
    recording, traces, true = signal(sorter)
    with pytest.raises(ml.InputError, match="at least 1 s"):
        sort(recording=like(recording, traces[:1000]), folder=tmp_path / "short")
    found = trains(without_unsorted(sort(recording=like(recording, traces[: 3 * RATE]))))
    assert len(found) > 0 or sorter == "cusp"  # three complex spikes are too few for a unit
    assert all(hits(own, np.concatenate(true), tolerance(sorter)) >= 0.9 * len(own) for own in found)


def test_a_saved_model_sorts_any_length(sorter):
    recording, _, true = signal(sorter)
    start = int(true[0][3]) - 400
    assert hits(
        np.array([400]),
        np.concatenate(trains(fitted(sorter).sort(recording.frame_slice(start, start + 1000)))),
        tolerance(sorter),
    )
    for length in (1, 7):
        assert len(fitted(sorter).sort(recording.frame_slice(0, length)).to_spike_vector()) == 0


def test_flat_and_noisy_channels_are_left_out(sorter, sort):
    recording, traces, _ = signal(sorter)
    positions = recording.get_channel_locations()
    extra = np.c_[np.full(len(traces), 7), np.random.default_rng(0).normal(0, 20 * noise_of(traces), len(traces))]
    with pytest.warns(ml.SortingWarning, match="Channels left out"):
        sorting = sort(
            recording=like(recording, np.c_[traces, extra].astype("float32"), np.r_[positions, positions[:2] + 9])
        )
    assert_same(clean(sorter), sorting)
    reasons = facts(sorting)["left_out_channels"]
    assert len(reasons) == 2 and "flat" in reasons[str(len(positions))] and "noise" in reasons[str(len(positions) + 1)]


def test_nan_infinity_and_saturation_are_masked(sorter, sort):
    recording, traces, true = signal(sorter)
    traces[5000, 0], traces[9000:9003, 1], traces[13_000] = np.nan, np.inf, -np.inf
    traces[50_000:54_000] = 32767
    with pytest.warns(ml.SortingWarning, match="masked"):
        sorting = sort(recording=like(recording, traces))
    assert_accurate(sorter, outside(true, [(50_000, 54_000)], 0), sorting)
    assert facts(sorting)["masked_s"]["2"] == pytest.approx(0.2, abs=0.005)
    assert not any(((own > 49_990) & (own < 54_010)).any() for own in trains(sorting))


def test_sixty_percent_zeros(sorter, sort):
    recording, traces, true = signal(sorter)
    half, gap = len(traces) // 2, len(traces) * 3 // 2
    padded = np.concatenate([traces[:half] + 900, np.zeros((gap, traces.shape[1]), "float32"), traces[half:] - 700])
    with pytest.warns(ml.SortingWarning, match="masked"):
        sorting = sort(recording=like(recording, padded))
    assert_accurate(sorter, [own + gap * (own >= half) for own in true], sorting)


def test_stimuli_and_excluded_periods_on_a_clock_that_starts_late(sorter, sort):
    recording, traces, true = signal(sorter)
    pulses = np.arange(200, len(traces) - 200, RATE // 50)
    traces[pulses[:, None] + np.arange(20)] += 8000
    sorting = sort(
        recording=like(recording, traces, t_starts=[100.0]),
        stimulus_times_s=100 + pulses / RATE,
        exclude_periods_s=[(102.005, 103.005)],
    )
    found, everything = trains(sorting), np.concatenate(true)
    assert sorting.get_num_units() == len(true)
    assert all(hits(own, everything, tolerance(sorter)) >= 0.95 * len(own) for own in found)
    clear = outside(outside(true, [(40_100, 60_100)], 300), [(pulse, pulse) for pulse in pulses], 59)
    assert sum(hits(own, np.concatenate(found), tolerance(sorter)) for own in clear) >= 0.9 * sum(map(len, clear))
    assert not any(((own > 40_100) & (own < 60_100)).any() for own in found)
    assert facts(sorting)["blind_s"] == pytest.approx(1 + 0.002 * (len(pulses) - 50), abs=0.02)


def test_synchronous_cells_are_all_kept(sorter, sort):
    """Copies of the tissue far apart fire at the very same moments, and are no artefact.

    No two cells fire so exactly together, so a template takes each spike and its copy for one cell.
    """
    recording, traces, true = signal(sorter)
    positions, rng = recording.get_channel_locations(), np.random.default_rng(0)
    both = np.c_[traces, 0.8 * traces + rng.normal(0, 0.5 * noise_of(traces), traces.shape)].astype("float32")
    sorting = sort(recording=like(recording, both, np.r_[positions, positions + [0, 800]]))
    is_far = sorting.get_property("main_channel_id") >= len(positions)
    for half in (is_far, ~is_far) if sorter == "cusp" else (~is_far,):
        assert_accurate(sorter, true, sorting.select_units(sorting.unit_ids[half]))
    assert is_far.any() == (sorter == "cusp")


def test_spikes_that_point_upwards(sorter, sort):
    recording, traces, true = signal(sorter)
    assert_accurate(sorter, true, sort(recording=like(recording, -traces)))


@pytest.mark.parametrize("channels", [1, 2])
def test_one_or_two_channels_without_a_probe(sorter, sort, channels):
    _, traces, true = signal(sorter)
    main, noise = (
        clean(sorter).get_property("main_channel_id")[0],
        np.random.default_rng(0).normal(0, noise_of(traces), len(traces)),
    )
    recording = si.NumpyRecording([np.c_[traces[:, main], noise][:, :channels].astype("float32")], RATE)
    if sorter == "rt_sort":
        with pytest.raises(ml.InputError, match="PseudoSorter"):
            sort(recording=recording)
    else:
        assert_accurate(sorter, true[:1], sort(recording=recording), 0.8)


@pytest.mark.parametrize("route", ["fit", "run_sorter", "command"])
def test_a_wide_grid_is_refused_by_rt_sort(route, tmp_path):
    with pytest.raises(ml.InputError, match=r"pitch is 200 µm.*PseudoSorter"):
        sort_by(route, "rt_sort", scene("pseudosorter")[0], tmp_path)


def test_segments_with_different_offsets(sorter, sort):
    recording, traces, true = signal(sorter)
    half = len(traces) // 2
    sorting = sort(
        recording=like(
            recording, [traces[:half] + 5000, traces[half:] - 9000, np.full((50, traces.shape[1]), 3, "float32")]
        )
    )
    assert sorting.get_num_segments() == 3 and sorting.get_num_units() == len(true)
    joined = [np.r_[first, second + half] for first, second in zip(trains(sorting, 0), trains(sorting, 1))]
    assert accuracy(true, joined, tolerance(sorter)) >= 0.9
    at_the_join = np.concatenate([own[np.abs(own - half) < 100] for own in joined])
    assert hits(at_the_join, np.concatenate(true), tolerance(sorter)) == len(at_the_join)


@pytest.mark.parametrize("sorter", ["pseudosorter", "rt_sort"])
def test_spikes_at_the_very_ends(sorter):
    recording, _, true = signal(sorter)
    start, stop = int(true[0][2]) - 3, int(true[0][-3]) + 4
    found = trains(fitted(sorter).sort(recording.frame_slice(start, stop)))
    assert all(own.min() >= 0 and own.max() < stop - start and (np.diff(own) > 0).all() for own in found)
    assert accuracy([own[(own >= start) & (own < stop)] - start for own in true], found, tolerance(sorter)) >= 0.95


def test_a_model_refuses_other_channels_and_rates(sorter):
    recording, traces, _ = signal(sorter)
    with pytest.raises(ml.InputError, match=r"Missing channels: \['0'\]"):
        fitted(sorter).sort(recording.select_channels(recording.channel_ids[1:]))
    with pytest.raises(ml.InputError, match=r"20000 Hz.*30000 Hz"):
        fitted(sorter).sort(si.NumpyRecording([traces], 30_000.0))
    with pytest.raises(ml.InputError, match="other positions"):
        fitted(sorter).sort(like(recording, traces, recording.get_channel_locations()[::-1]))


def test_a_model_rescales_a_recording_in_other_units(sorter):
    recording, traces, _ = signal(sorter)
    with pytest.warns(ml.SortingWarning, match="change of gain"):
        assert_same(clean(sorter), fitted(sorter).sort(like(recording, traces * 1e-6)))


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"sead": 1}, "Did you mean 'seed'"),
        ({"max_noise_ratio": 0.5}, "allowed: > 1"),
        ({"chunk_duration": "soon"}, "chunk_duration='1s'"),
        ({"stimulus_times_s": [1.0, 5000.0]}, "5000 s is outside"),
        ({"exclude_periods_s": [(2.0, 1.0)]}, "stop after it starts"),
        ({"device": "cuda:99"}, "no such CUDA device"),
    ],
)
def test_bad_parameters_are_refused_before_any_work(sorter, sort, params, message, tmp_path):
    with pytest.raises(ml.InputError, match=message):
        sort(recording=scene(sorter)[0], **params)
    assert not (tmp_path / "tri é").exists()


@pytest.mark.parametrize("is_slice", [False, True])
def test_a_model_keeps_the_recording_s_clock(sorter, is_slice):
    recording = scene(sorter)[0]
    start_s = 5 if is_slice else 1000
    if is_slice:
        recording = recording.frame_slice(5 * RATE, None)
    else:
        recording = like(recording, recording.get_traces(), t_starts=[1000.0])
    sorting = fitted(sorter).sort(recording)
    np.testing.assert_allclose(sorting.get_unit_spike_train(0, return_times=True), start_s + trains(sorting)[0] / RATE)


def test_a_tetrode_that_was_split_off_without_a_probe_is_sorted_as_one():
    tetrode, truth = ml.simulation.dense_recording(4, 3, 20, grid_pitch_um=25, amplitudes_uv=(90, 250), seed=1)
    two = si.NumpyRecording([np.c_[tetrode.get_traces()[::-1], tetrode.get_traces()]], tetrode.sampling_frequency)
    two.set_channel_groups([0] * 4 + [1] * 4)
    second = two.split_by("group")[1]
    assert_accurate("pseudosorter", truth, ml.fit("pseudosorter", second).sort(second))
