import numpy as np
import pytest
import scipy.signal
import spikeinterface.core as si
import torch
from helpers import (
    DATA,
    accuracy,
    assert_accurate,
    assert_identical,
    hits,
    needs_data,
    only_first_in_every_run,
    probe_at,
    scene,
    sort_by,
    trains,
)
from phylib.io.model import load_model as load_phy
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

import spikeinterface_ml as ml
from spikeinterface_ml import simulation
from spikeinterface_ml.pseudosorter.contrastive import contrastive_loss
from spikeinterface_ml.pseudosorter.density import density, weighted_sample
from spikeinterface_ml.pseudosorter.detection import detect_peaks
from spikeinterface_ml.pseudosorter.paper.elbow import elbow
from spikeinterface_ml.pseudosorter.params import PseudoSorterParams
from spikeinterface_ml.signal.spans import Chunk, Span
from spikeinterface_ml.simulation.shapes import add_train, spike_shape

TETRODE = np.array([[0.0, 0], [0, 25], [25, 0], [25, 25]])


def test_unit_counts_from_none_to_ten():
    recording, truth = simulation.sparse_recording((0, 1, 10), 90, amplitudes_uv=(70, 250), seed=5)
    sorting = ml.fit("pseudosorter", recording).sort(recording)
    assert np.bincount(sorting.get_property("main_channel_id")).tolist() == [0, 1, 10]
    assert_accurate("pseudosorter", truth, sorting)


def test_overlapping_spikes_are_resolved():
    recording, truth = simulation.sparse_recording((5,), 120, amplitudes_uv=(80, 250), seed=2)
    true, found = trains(truth), trains(ml.fit("pseudosorter", recording).sort(recording))
    overlapping = [
        own[np.abs(own[:, None] - np.concatenate(true[:i] + true[i + 1 :])).min(axis=1) < 20]
        for i, own in enumerate(true)
    ]
    assert sum(map(len, overlapping)) > 200
    assert sum(max(hits(own, other, 8) for other in found) for own in overlapping) > 0.85 * sum(map(len, overlapping))


@pytest.mark.parametrize("has_probe", [True, False])
def test_tetrodes_count_each_spike_once(has_probe):
    parts = [
        simulation.dense_recording(4, 3, 20, grid_pitch_um=25, amplitudes_uv=(90, 250), seed=seed) for seed in (1, 2)
    ]
    recording = si.NumpyRecording([np.concatenate([own.get_traces() for own, _ in parts], axis=1)], 30_000.0)
    if has_probe:
        recording.set_probe(probe_at(np.r_[TETRODE, TETRODE + 1]))
    recording.set_channel_groups([0] * 4 + [1] * 4)
    sorting = ml.fit("pseudosorter", recording).sort(recording)
    assert_accurate("pseudosorter", trains(parts[0][1]) + trains(parts[1][1]), sorting)
    assert list(sorting.get_property("group")) == [0, 0, 0, 1, 1, 1]


def test_a_tetrode_without_probe_or_group_gives_each_cell_once():
    recording, truth = simulation.dense_recording(4, 3, 20, grid_pitch_um=25, amplitudes_uv=(90, 250), seed=1)
    wires = si.NumpyRecording([recording.get_traces()], 30_000.0)
    assert_accurate("pseudosorter", trains(truth), ml.fit("pseudosorter", wires).sort(wires))


@pytest.mark.parametrize("seed", only_first_in_every_run(0, 1, 2))
def test_the_paper_preset_with_a_known_count(seed, tmp_path):
    """Two cells at the paper's rates, one twice the other's size.

    The paper labelled 0.76 of five cells' spikes correctly. Here the bound holds for each cell, detection included.
    """
    rng = np.random.default_rng(seed)
    trace = rng.normal(size=30 * 20_000).astype("float32")
    times_s = np.sort(rng.choice(np.arange(0.01, 29.99, 0.005), 1500, replace=False))
    true_s = [times_s[0::2], times_s[1::2]]
    for own_s, size in zip(true_s, (10, 20)):
        add_train(trace, 20_000, spike_shape(rng, "somatic"), own_s, np.full(len(own_s), size))
    recording = si.NumpyRecording([trace[:, None]], 20_000.0)
    model = ml.fit("pseudosorter", recording, preset="paper", n_units=2, finetune_epochs=10)
    sorting = model.sort(recording)
    assert min(accuracy([own_s * 20_000], trains(sorting), 8) for own_s in true_s) > 0.76
    model.save(tmp_path / "model")
    assert_identical(sorting, ml.load_model(tmp_path / "model").sort(recording))


@pytest.mark.parametrize(("keep_first_peak", "expected"), [(True, [100, 160, 300, 345, 635]), (False, [100, 300, 635])])
def test_the_paper_counts_its_dead_time_from_the_last_spike(keep_first_peak, expected):
    """A run of falling peaks, a small one in a large one's tail, a larger one in a window, and an artefact."""
    traces = np.zeros((1000, 1), np.float32)
    traces[[100, 130, 160, 300, 345, 600, 635, 800], 0] = [-12, -10, -8, -20, -6, -8, -9, -40]
    chunk = Chunk(Span(0, 0, 1000), margin=0, traces=traces, flags=np.zeros(traces.shape, np.uint8))
    params = PseudoSorterParams.resolve({"preset": "paper", "keep_first_peak": keep_first_peak})
    assert detect_peaks(chunk, np.zeros((1, 1), int), rate_hz=20_000, params=params).times.tolist() == expected


def test_a_given_count_with_templates():
    recording = scene("pseudosorter")[0].select_channels([1])
    assert_accurate(
        "pseudosorter",
        scene("pseudosorter")[1].select_units([1, 2]),
        ml.fit("pseudosorter", recording, n_units=2).sort(recording),
    )


def test_contrastive_loss_follows_the_formula():
    rng = np.random.default_rng(0)
    a, b, queue = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (rng.normal(size=(n, 5)) for n in (6, 6, 9)))

    def term(u, v):
        return -np.mean([np.log(np.exp(u[i] @ v[i] / 0.1) / np.exp(v @ u[i] / 0.1).sum()) for i in range(6)])

    na, nb = (queue[(view @ queue.T).argmax(axis=1)] for view in (a, b))
    loss = contrastive_loss(*(torch.tensor(x)[None] for x in (a, b, queue)), 0.1)
    assert float(loss) == pytest.approx((term(na, b) + term(b, na) + term(nb, a) + term(a, nb)) / 4)


def test_density_sampling_and_elbow():
    rng = np.random.default_rng(0)
    points = rng.permutation(
        np.concatenate([rng.normal(centre, 0.3, (400, 2)) for centre in ((0, 0), (6, 0), (0, 6), (6, 6))])
    )
    densities = density(points, knn_fraction=0.02, references=None)
    assert np.corrcoef(densities, np.linalg.norm((points + 3) % 6 - 3, axis=1))[0, 1] < -0.7
    rows = weighted_sample(densities, 160, rng)
    assert len(set(rows)) == 160 and densities[rows].mean() > 1.3 * densities.mean()
    assert elbow(points, most=20, rng=rng) == 4


@pytest.mark.parametrize("n_clusters", [None, 4])
def test_cut_waveforms(n_clusters):
    recording, truth = simulation.sparse_recording((4,), 60, amplitudes_uv=(70, 200), seed=1)
    spikes, trace = (
        truth.to_spike_vector()[5:-5],
        scipy.signal.lfilter(*scipy.signal.butter(2, 300, "high", fs=20_000), recording.get_traces()[:, 0]),
    )
    waveforms = trace[spikes["sample_index"][:, None] + np.arange(-20, 44)]
    clusterer = ml.PseudoLabelClustering(n_clusters, random_state=0)
    labels = clusterer.fit_predict(waveforms)
    assert clusterer.n_clusters_ == 4 and adjusted_rand_score(spikes["unit_index"], labels) > 0.88
    np.testing.assert_array_equal(clusterer.predict(waveforms), labels)
    np.testing.assert_array_equal(clone(clusterer).fit_predict(waveforms[:, :, None]), labels)
    assert clusterer.transform(waveforms).shape == (len(labels), 10)


def test_scikit_learns_own_checks():
    from sklearn.utils.estimator_checks import check_estimator

    results = check_estimator(
        ml.PseudoLabelClustering(params={"pretrain_steps": 5, "label_fractions": [0.5]}), on_fail=None
    )
    assert [(result["check_name"], result["exception"]) for result in results if result["status"] == "failed"] == []


@needs_data
def test_the_locust_tetrode(tmp_path):
    recording = si.NumpyRecording([np.load(DATA / "locust_tetrode.npz")["traces"]], 15_000.0)
    recording.set_probe(probe_at(TETRODE))
    sorting = ml.fit("pseudosorter", recording).sort(recording)
    assert sum((np.diff(own) < 30).mean() < 0.01 for own in trains(sorting) if len(own) > 50) >= 3
    assert load_phy(ml.export_to_phy(sorting, recording, tmp_path / "phy")).n_spikes == len(sorting.to_spike_vector())


@needs_data
@pytest.mark.parametrize("route", only_first_in_every_run("run_sorter", "fit", "command"))
def test_the_bursting_cell_is_one_unit(route, tmp_path):
    trace = np.load(DATA / "bursting_cell.npz")["traces"]
    (found,) = trains(sort_by(route, "pseudosorter", si.NumpyRecording([trace[:, None]], 15_000.0), tmp_path))
    assert accuracy([scipy.signal.find_peaks(-trace, height=0.35, distance=40)[0]], [found], 30) > 0.85
