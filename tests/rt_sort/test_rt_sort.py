from functools import cache

import numpy as np
import pytest
import torch
from helpers import (
    DATA,
    accuracy,
    assert_accurate,
    clean,
    fitted,
    hits,
    like,
    needs_data,
    scene,
    trains,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score

import spikeinterface_ml as ml
from spikeinterface_ml import simulation
from spikeinterface_ml.core.networks import set_weights
from spikeinterface_ml.rt_sort.assignment import without_repeats
from spikeinterface_ml.rt_sort.detector import SHIPPED
from spikeinterface_ml.rt_sort.detector_files import load_detector
from spikeinterface_ml.rt_sort.detector_shape import step_samples
from spikeinterface_ml.rt_sort.mixtures import best_mixture
from spikeinterface_ml.rt_sort.network import DetectorNetwork
from spikeinterface_ml.rt_sort.paper.detector import load_published
from spikeinterface_ml.rt_sort.params import RTSortParams
from spikeinterface_ml.simulation.shapes import add_train, spike_shape
from spikeinterface_ml.simulation.tissue import renewal_times
from spikeinterface_ml.units.quality import without_unsorted

PUBLISHED = DATA / "published_models"


def streamed(model, traces, cuts):
    stream = model.stream()
    return np.concatenate([*map(stream.push, np.split(traces, cuts)), stream.flush()])


def assert_stream_equals(sorting, spikes):
    for field in ("sample_index", "unit_index"):
        np.testing.assert_array_equal(spikes[field], sorting.to_spike_vector()[field])


@pytest.mark.parametrize("rate_hz", [10_000, 24_414, 30_000, 40_000])
def test_the_compiled_detector_equals_the_torch_one(rate_hz):
    detector, network, step = load_detector(RTSortParams(), rate_hz), DetectorNetwork(), step_samples(rate_hz)
    set_weights(network, detector.weights)
    traces = np.random.default_rng(0).normal(0, 3, (100 * step, 19)).astype("float32")
    run, scored = detector.start(rate_hz, gains=np.ones(19), device="cpu"), network.scored(len(traces), step)
    logits = np.concatenate([run(part, part) for part in np.split(traces, [step, 40 * step])])
    expected = network(torch.tensor(traces.T), step).detach().numpy().T
    np.testing.assert_allclose(logits[scored.start + run.delay :, :19], expected, atol=1e-3)
    assert sum(path.stat().st_size for path in SHIPPED.iterdir()) < 10**6


@needs_data
@pytest.mark.parametrize("name", ["mea", "neuropixels"])
def test_the_authors_networks_give_their_outputs(name):
    expected = np.load(PUBLISHED / "expected_outputs.npz")
    logits = load_published(PUBLISHED / f"rt_sort_{name}").logits(expected[f"rt_sort_{name}_uv"])
    np.testing.assert_allclose(logits, expected[f"rt_sort_{name}_logits"], atol=1e-3)


@pytest.mark.whole_system
@needs_data
def test_sorting_with_the_authors_network(tmp_path):
    recording, truth = simulation.dense_recording(4, 2, 6, sampling_frequency=20_000, amplitudes_uv=(120, 200), seed=1)
    ml.fit("rt_sort", recording, detector=PUBLISHED / "rt_sort_mea").save(tmp_path / "model")
    assert_accurate("rt_sort", truth, ml.load_model(tmp_path / "model").sort(recording), 0.85)
    with pytest.raises(ml.InputError, match="is for 30000 Hz"):
        ml.fit("rt_sort", recording, detector=PUBLISHED / "rt_sort_neuropixels")


@cache
def sorted_causally():
    return fitted("rt_sort").sort(scene("rt_sort")[0], causal=True)


@settings(max_examples=8)
@given(st.lists(st.integers(0, 240_000), max_size=40), st.integers(1, 70))
def test_the_stream_equals_causal_sorting_however_it_is_cut(cuts, size):
    cuts = sorted([*cuts, *range(5000, 9000, size)])
    assert_stream_equals(sorted_causally(), streamed(fitted("rt_sort"), scene("rt_sort")[0].get_traces(), cuts))


def test_look_ahead_is_within_three_milliseconds():
    stream, traces = fitted("rt_sort").stream(), scene("rt_sort")[0].get_traces()
    delays = np.concatenate([end - stream.push(traces[end - 1 : end])["sample_index"] for end in range(1, 30_000)])
    assert len(delays) > 20 and delays.max() / 20 <= stream.look_ahead_ms <= 3


def test_skipping_and_blanking_keep_true_sample_numbers():
    stream, traces, reference = (
        fitted("rt_sort").stream(),
        scene("rt_sort")[0].get_traces().copy(),
        clean("rt_sort").to_spike_vector(),
    )
    traces[100_010:100_030] = 20_000
    stream.blank(100_000, 100_060)
    samples = np.concatenate(
        [stream.push(traces[:30_007]), stream.skip(20_000), stream.push(traces[50_007:]), stream.flush()]
    )["sample_index"]
    expected = reference["sample_index"][(reference["sample_index"] < 30_000) | (reference["sample_index"] > 50_020)]
    assert hits(expected, samples, 1) >= len(expected) - 3 and hits(samples, expected, 1) == len(samples)
    with pytest.raises(ml.InputError, match=r"shape \(samples, 12\)"):
        stream.push(traces[:, :5])


@pytest.mark.whole_system
def test_units_follow_drift_unless_frozen():
    recording, truth = simulation.dense_recording(
        24, 8, 60, sampling_frequency=20_000, drift_um=60, amplitudes_uv=(90, 250), seed=2
    )
    model = ml.fit("rt_sort", recording.frame_slice(0, 600_000))
    later, true = recording.frame_slice(600_000, None), [own[own >= 600_000] - 600_000 for own in trains(truth)]
    sorting = without_unsorted(model.sort(later))
    assert_accurate("rt_sort", true, sorting, 0.95)
    assert accuracy(true, trains(model.sort(later, follow_drift=False)), 8) < 0.9
    as_live = without_unsorted(model.sort(later, causal=True))
    assert_accurate("rt_sort", true, as_live, 0.95)
    assert_stream_equals(as_live, streamed(model, later.get_traces(), np.arange(20, 60_000, 20)))


def test_units_follow_a_slow_loss_of_amplitude_and_silence_is_reported():
    recording, truth = scene("rt_sort")
    traces = np.tile(recording.get_traces(), (3, 1)) * np.linspace(1, 0.4, 720_000)[:, None]
    stream = fitted("rt_sort").stream()
    spikes = stream.push(traces)
    found = [spikes["sample_index"][spikes["unit_index"] == unit] - 480_000 for unit in range(4)]
    assert accuracy(trains(truth), [own[own >= 0] for own in found], 8) > 0.95 and len(stream.lost_units) == 0
    stream.push(np.random.default_rng(0).normal(0, 15, (400_000, 12)))
    assert list(stream.lost_units) == [0, 1, 2, 3]


@pytest.mark.parametrize("params", [{}, {"preset": "paper"}])
def test_sequences_tell_apart_two_cells_that_differ_only_in_direction(params):
    rng, positions = np.random.default_rng(0), np.c_[np.zeros(7), np.arange(7) * 15.0]
    traces, shape, true = rng.normal(size=(600_000, 7)).astype("float32"), spike_shape(rng, "somatic"), []
    for direction in (1, -1):
        true.append(times_s := renewal_times(rng, 6, 30))
        for channel in range(7):
            sizes = np.full(len(times_s), 22 * 0.75 ** abs(channel - 3))
            add_train(traces[:, channel], 20_000, shape, times_s + direction * (channel - 3) * 0.08e-3, sizes)
    recording = like(scene("rt_sort")[0], traces, positions)
    model = ml.fit("rt_sort", recording, **params)
    sorting = model.sort(recording)
    assert_accurate("rt_sort", [np.round(own * 20_000) for own in true], sorting, 0.85)
    slopes = [
        np.polyfit(rows["y_um"] / 15, rows["interval_ms"], 1)[0] for _, rows in model.sequences.groupby("unit_id")
    ]
    assert sorted(slopes) == pytest.approx([-0.08, 0.08], abs=0.015)
    assert_stream_equals(model.sort(recording, causal=True), streamed(model, traces, np.arange(7, 40_000, 33)))


def test_mixtures_find_the_true_components():
    rng = np.random.default_rng(0)
    true = rng.integers(3, size=900)
    assert adjusted_rand_score(true, best_mixture(np.round(rng.normal(6 * true, 0.9)), fewest=1, most=4)) > 0.95
    assert len(set(best_mixture(np.round(rng.normal(0, 1.2, 900)), fewest=1, most=4))) == 1


def test_repeats_are_removed_cheapest_first():
    times, costs, rivals = (
        np.array([0, 4, 8, 50, 51]),
        np.array([0.1, 0.2, 0.3, 0.5, 0.4]),
        np.array([[True, False], [False, True]]),
    )
    assert without_repeats(times, np.array([0, 0, 0, 0, 1]), costs, are_rivals=rivals, reach=4).tolist() == [
        True,
        False,
        True,
        True,
        True,
    ]
