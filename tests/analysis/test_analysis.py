from functools import cache

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import spikeinterface.core as si
from helpers import clean, fitted, from_trains, like, probe_at, scene, trains
from sklearn.metrics import mutual_info_score, silhouette_score

import spikeinterface_ml as ml
from spikeinterface_ml import analysis, report, simulation
from spikeinterface_ml.simulation.shapes import FINE_PER_MS, PEAK, add_train
from spikeinterface_ml.simulation.tissue import renewal_times

RATE = 20_000


def mexican_hat(width_ms):
    """Its trough's full width at half maximum is 1.25 times `width_ms`."""
    time = (np.arange(720) - PEAK) / FINE_PER_MS / width_ms
    return (time**2 - 1) * np.exp(-(time**2) / 2)


def blank_recording(duration_s, positions):
    recording = si.NumpyRecording([np.zeros((duration_s * RATE, len(positions)), "int16")], RATE)
    recording.set_probe(probe_at(np.array(positions, float)))
    return recording


@cache
def culture(seed, narrow_hz):
    """On each of three electrodes, a small narrow unit and a large wide one."""
    rng = np.random.default_rng(seed)
    traces = rng.normal(0, 4, (40 * RATE, 3)).astype("float32")
    for trace in traces.T:
        for width_ms, size_uv, rate_hz in ((0.14, 50, narrow_hz), (0.26, 120, 8)):
            times_s = renewal_times(rng, rate_hz, 40, 4)
            add_train(trace, RATE, mexican_hat(width_ms), times_s, np.full(len(times_s), size_uv))
    recording = like(scene("pseudosorter")[0], traces, np.c_[np.arange(3) * 200.0, np.zeros(3)])
    recording.set_channel_gains(1.0)
    return recording


def test_a_cell_that_fires_only_after_a_treatment_has_a_unit_that_is_empty_before():
    before, after = analysis.sort_before_after(culture(0, 1e-9), culture(1, 8))
    counts = np.array([list(each.count_num_spikes_per_unit().values()) for each in (before, after)])
    assert counts.shape == (2, 6) and (counts[0] == 0).sum() == 3 and counts[1].min() > 50


def test_a_cell_that_the_model_lacks_counts_for_the_culture_and_is_no_units_effect():
    recordings = culture(0, 1e-9), culture(1, 8)
    model = ml.fit("pseudosorter", recordings[0])
    sortings = [model.sort(recording) for recording in recordings]
    assert sortings[1].get_property("quality").tolist().count("unsorted") == 3
    np.testing.assert_allclose(analysis.treatment_effects(*sortings, *recordings)["rate_change"], [0] * 3, atol=0.12)
    assert analysis.culture_rate_change(*sortings, *recordings)["rate_change"].item() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("treated", [True, False])
def test_a_treatment_is_recovered_and_a_sham_shows_nothing(treated):
    recordings = culture(0, 8), culture(1, 0.4 if treated else 8)
    sortings = analysis.sort_before_after(*recordings)
    table = analysis.treatment_effects(*sortings, *recordings)
    narrow = (table["fwhm_ms"] < 0.24).to_numpy()
    assert len(table) == 6 and narrow.sum() == 3
    np.testing.assert_allclose(table["fwhm_ms"], np.where(narrow, 0.175, 0.31), atol=0.025)
    np.testing.assert_allclose(table["amplitude_uv"], np.where(narrow, -50, -120), rtol=0.2)
    np.testing.assert_allclose(table["rate_change"], np.where(narrow & treated, -0.95, 0), atol=0.12)
    assert list(table["substantial_loss"]) == list(narrow & treated)
    assert analysis.culture_rate_change(*sortings, *recordings)["rate_change"].item() == pytest.approx(
        -0.475 * treated, abs=0.05
    )
    assert list(analysis.synchrony_change(*sortings, *recordings)["scale"]) == ["global", "short_range", "local"]
    assert len(report.plot_trend(table).collections[0].get_offsets()) == table["passes_refractory"].sum() >= 4
    np.testing.assert_array_equal(
        report.plot_array(table, recordings[0], "rate_change").collections[1].get_array(), table["rate_change"]
    )
    with pytest.raises(ml.InputError, match="different units"):
        analysis.treatment_effects(sortings[0], sortings[1].select_units([0]), *recordings)


def test_refractory_filter():
    table = analysis.refractory_violations(from_trains([np.array([0, 39, 500, 540]), np.arange(5) * 100], RATE))
    assert table["violation_rate"].tolist() == [0.25, 0] and table["passes_refractory"].tolist() == [False, True]


def test_synchrony_at_three_scales_equals_the_mutual_information():
    rng = np.random.default_rng(0)
    shared = rng.random(1000) < 0.12
    states = [shared, shared ^ (rng.random(1000) < 0.05), shared ^ (rng.random(1000) < 0.08), rng.random(1000) < 0.2]
    sorting = from_trains([np.flatnonzero(state) * 2000 + 5 for state in states], RATE)
    sorting.set_property("main_channel_id", [0, 0, 1, 2])
    table = analysis.synchrony(sorting, blank_recording(100, [[0, 0], [200, 0], [900, 0]]))

    def bits(first, second):
        return mutual_info_score(first, second) / np.log(2)

    pooled = states[0] | states[1]
    expected = [
        np.mean([bits(pooled, states[2]), bits(pooled, states[3]), bits(*states[2:])]),
        bits(pooled, states[2]),
        bits(*states[:2]),
    ]
    np.testing.assert_allclose(table["mutual_information_bits"], expected)
    assert table["pairs"].tolist() == [3, 1, 1]
    np.testing.assert_allclose([bar.get_height() for bar in report.plot_scores(table).patches], expected)


def test_conditions_use_welch_only_for_unequal_variances():
    changes = {
        "control": [0.1, 0.0, -0.1, 0.05, -0.05],
        "stimulated": [0.6, 0.5, 0.4, 0.55, 0.45],
        "$tau^": [-2, 1, 3, -1, 0.5],
    }
    table = analysis.compare_conditions(changes)
    assert table["test"].tolist() == ["Student", "Welch", "Welch"]
    assert table["t"][0] == pytest.approx(-10) and table["p"][0] == pytest.approx(2 * scipy.stats.t.sf(10, 8))
    report.plot_conditions(changes).figure.canvas.draw()


def test_the_permutation_test_matches_the_exact_count():
    table = analysis.weighted_permutation_test([0.9, 0.8, 0.7, 0.9], [0.5, 0.7, 0.6, 0.7], [10, 20, 30, 40])
    assert table["difference"].item() == pytest.approx(0.17) and table["p"].item() == pytest.approx(2 / 16, abs=0.005)
    assert analysis.weighted_permutation_test([0.1 + 0.2] * 8, [0.3] * 8, [1] * 8)["p"].item() == 1


def test_overlap_scores():
    base = np.arange(100) * 1000
    table = analysis.overlap_scores(
        from_trains([base, base + 500], RATE), from_trains([base + 200, np.r_[base[:60] + 7, base[:20] + 300]], RATE)
    )
    assert table.iloc[0].tolist() == [0, 1, 60, 0.5, 0.75, 0.6] and table["second_unit_id"][1] is None


def test_difference_scores_expose_false_spikes():
    recording, truth = simulation.dense_recording(12, 4, 30, amplitudes_uv=(100, 250), seed=1)
    rng, true = np.random.default_rng(0), trains(truth)
    first, second = (
        from_trains(true, 30_000),
        from_trains([np.r_[own[25:], rng.integers(100, 890_000, 25)] for own in true], 30_000),
    )
    table = analysis.difference_scores(first, second, recording)
    assert len(table) == 4 and (table["interval_first"].abs() < 0.6).all() and (table["interval_second"] > 2).all()
    assert (analysis.difference_test(table)["p"] < 0.01).all()


def test_complex_spike_scores_spikelets_and_error_groups():
    true = np.arange(1, 11) * 10_000
    truth, sorting = (
        from_trains([true], RATE),
        from_trains([true + 5000, np.r_[true[:8] + 10, true[:2] + 60, 555, 7777]], RATE),
    )
    row = analysis.complex_spike_scores(truth, sorting).iloc[0]
    assert row.tolist() == pytest.approx([0, 1, 10, 8 / 12, 0.8, 16 / 22, 0.5, 1.25])
    offsets = analysis.spikelet_offsets(truth, sorting)
    assert offsets["offset_ms"].value_counts().to_dict() == {0.5: 8, 3.0: 2}
    assert sum(bar.get_height() for bar in report.plot_spikelet_offsets(offsets).patches) == 10
    assert analysis.error_groups(truth, sorting)["found_by"].value_counts().to_dict() == {
        "both": 8,
        "sorter": 4,
        "labels": 2,
    }
    assert analysis.complex_spike_scores(truth, sorting.select_units([]))["f1"].item() == 0


def test_labeller_agreement():
    times = np.arange(1, 11) * 10_000
    labellers = {
        name: from_trains([own], RATE) for name, own in (("a", times), ("b", times[:8] + 20), ("c", times[2:] - 20))
    }
    table = analysis.labeller_agreement(labellers, from_trains([times[:8]], RATE)).set_index("labellers")
    assert table["agreement"].to_dict() == {"a & b": 0.8, "a & c": 0.8, "b & c": 0.6, "a & b & c": 0.6}
    assert table.loc["a & b", ["left_out", "left_out_f1", "sorter_f1"]].tolist() == ["c", 0.75, 1.0]


def test_pause_position_and_probability_of_a_known_cell():
    recording, truth = simulation.cerebellar_recording(
        16, 1, 40, num_other_units=0, sampling_frequency=RATE, drift_um=40, seed=4
    )
    pause = analysis.pause_correlogram(truth, 0, 1)
    assert pause.query("0 <= lag_ms < 10")["rate_hz"].max() == 0
    assert pause.query("lag_ms < -5")["rate_hz"].mean() == pytest.approx(len(trains(truth)[1]) / 40, rel=0.2)
    positions = analysis.event_positions(truth, recording)
    assert np.polyfit(positions["time_s"], positions["y_um"], 1)[0] == pytest.approx(1, abs=0.25)
    onset_s, channel_id = trains(truth)[0][20] / RATE, analysis.unit_table(truth, recording)["channel_id"][0]
    trace = analysis.probability_trace(recording, channel_id, onset_s - 0.04, onset_s + 0.04)
    assert trace["probability"].max() > 0.9 and trace.query("probability > 0.5")["time_s"].min() == pytest.approx(
        onset_s, abs=0.0005
    )
    assert len(report.plot_pause(pause).patches) == 100 and len(report.plot_probability(trace).lines) == 3
    assert len(report.plot_positions(positions).collections[0].get_offsets()) == len(positions)
    sorting = from_trains([trains(truth)[0][5:]], RATE)
    labels = report.plot_error_groups(
        analysis.error_groups(truth, sorting), truth, recording, 0
    ).get_legend_handles_labels()[1]
    assert labels[1] == "labels (5)" and len(report.plot_complex_embedding(sorting, recording, truth).collections) == 2


@pytest.mark.whole_system
def test_the_embedding_separates_units_and_other_plots_show_their_data():
    table = analysis.waveform_embedding(clean("pseudosorter"), scene("pseudosorter")[0])
    assert (
        silhouette_score(table[["x", "y"]], table["unit_id"]) > 0.4
        and len(report.plot_embedding(table).collections) == 2
    )
    assert (
        len(report.plot_propagation(fitted("rt_sort"), 1).collections[0].get_offsets())
        == (fitted("rt_sort").sequences["unit_id"] == 1).sum()
    )
    assert "Median 2.00 ms" in report.plot_latency(pd.Series([1.0, 2, 3])).get_title()
