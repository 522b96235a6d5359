"""PseudoSorter's parameters, each at the stage that uses it."""

from unittest.mock import patch

import numpy as np
import pytest
import spikeinterface.core as si
import torch
from helpers import accuracy, probe_at, trains
from threadpoolctl import threadpool_limits

import spikeinterface_ml as ml
from spikeinterface_ml.core.jobs import Job
from spikeinterface_ml.core.networks import torch_threads
from spikeinterface_ml.pseudosorter import contrastive, density, fit, pseudolabels
from spikeinterface_ml.pseudosorter.classes import learn_classes
from spikeinterface_ml.pseudosorter.detection import detect_peaks
from spikeinterface_ml.pseudosorter.network import Layer
from spikeinterface_ml.pseudosorter.params import PseudoSorterParams
from spikeinterface_ml.signal.spans import Chunk, Span
from spikeinterface_ml.simulation.shapes import add_train, spike_shape
from spikeinterface_ml.units.quality import without_unsorted

RATE = 20_000
UNTRAINED = {"pretrain_steps": 0, "label_fractions": []}
TIMES_S = np.arange(0.05, 6, 0.1)


def spy(owner, name):
    return patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


def wires(*cells, footprint=(1,)):
    """Six seconds of white noise on electrodes 40 µm apart. A cell is its times and sizes."""
    rng = np.random.default_rng(0)
    shape = spike_shape(rng, "somatic")
    trace = np.zeros(6 * RATE, np.float32)
    for times_s, sizes in cells:
        add_train(trace, RATE, shape, times_s, sizes * np.ones(len(times_s)))
    traces = np.outer(trace, footprint) + rng.normal(size=(len(trace), len(footprint)))
    recording = si.NumpyRecording([traces.astype("float32")], RATE)
    recording.set_probe(probe_at(np.c_[np.zeros(len(footprint)), 40.0 * np.arange(len(footprint))]))
    return recording


# Detection and features


@pytest.mark.parametrize("keep_first_peak", [False, True])
@pytest.mark.parametrize(
    ("params", "expected"),
    [
        ({"detect_threshold": 5.9}, [150, 300, 500, 600, 800]),
        ({"detect_threshold": 6.1}, [300, 500, 600, 800]),
        ({"artifact_threshold": 20.1}, [150, 300, 500, 600, 800]),
        ({"artifact_threshold": 19.9}, [150, 300, 500, 600]),
        ({"peak_sign": "neg"}, [150, 500, 600, 800]),
        ({"peak_sign": "pos"}, [300]),
        ({"dead_time_ms": 4.9}, [150, 300, 500, 600, 800]),
        ({"dead_time_ms": 5.1}, [150, 300, 500, 800]),
    ],
)
def test_the_peaks_that_are_detected(params, expected, keep_first_peak):
    traces = np.zeros((1000, 1), np.float32)
    traces[[150, 300, 500, 600, 800], 0] = [-6, 9, -12, -10, -20]
    chunk = Chunk(Span(0, 0, 1000), margin=0, traces=traces, flags=np.zeros(traces.shape, np.uint8))
    params = PseudoSorterParams(keep_first_peak=keep_first_peak, **params)
    assert detect_peaks(chunk, np.zeros((1, 1), int), rate_hz=RATE, params=params).times.tolist() == expected


def before_training(recording, **params):
    """The extractor, spans and peaks that a fit hands to the networks."""
    with patch.object(fit, "learn_classes", return_value=[]) as learn:
        ml.fit("pseudosorter", recording, **{"match_templates": False, "detect_threshold": 8, **params})
    return learn.call_args.args[:3]


@pytest.mark.parametrize(("low_hz", "high_hz"), [(300, 2000), (1000, 6000)])
def test_half_the_power_passes_at_each_end_of_the_band(low_hz, high_hz):
    recording = wires()
    extractor, _, _ = before_training(recording, freq_min_hz=low_hz, freq_max_hz=high_hz)
    chunk = extractor.read(Span(0, RATE, 2 * RATE))
    raw = recording.get_traces()[RATE : 2 * RATE] * extractor.source.gains
    filtered, unfiltered = (np.abs(np.fft.rfft(traces[:, 0])) for traces in (chunk.traces[chunk.inside], raw))
    passed_hz = np.flatnonzero(np.convolve(np.log(filtered / unfiltered), np.ones(21) / 21, "same") > np.log(0.5) / 2)
    assert [passed_hz[0], passed_hz[-1]] == pytest.approx([low_hz, high_hz], rel=0.1)


@pytest.mark.parametrize(("radius_um", "sites", "counts"), [(39, [[0], [1]], [60, 60]), (41, [[0, 1]], [60])])
def test_channels_within_the_radius_are_one_site_and_count_a_spike_once(radius_um, sites, counts):
    extractor, _, peaks = before_training(wires((TIMES_S, 30), footprint=(1, 0.6)), radius_um=radius_um)
    assert extractor.sites.channels.tolist() == sites
    assert np.bincount(peaks.channels).tolist() == counts


@pytest.mark.parametrize(("fit_duration_s", "count"), [(2, 20), (4, 40), (None, 60)])
def test_the_network_gets_the_spikes_of_the_fitted_time(fit_duration_s, count):
    _, _, peaks = before_training(wires((TIMES_S, 20)), fit_duration_s=fit_duration_s)
    assert len(peaks.times) == count


@pytest.mark.parametrize(("stretch", "samples", "count"), [(1, 64, 120), (2, 128, 60)])
def test_stretch_lengthens_the_waveform_and_the_dead_time(stretch, samples, count):
    recording = wires((TIMES_S, 20), (TIMES_S + 0.006, 20))
    extractor, spans, peaks = before_training(recording, stretch=stretch, dead_time_ms=4)
    assert extractor.features_of_all(peaks, spans, Job.silent()).shape == (count, 1, samples)


def test_features_have_white_noise_or_are_the_paper_s_differences():
    def noise_features(whiten):
        extractor, spans, peaks = before_training(wires((TIMES_S, 20)), whiten=whiten, freq_max_hz=3000)
        between = peaks._replace(times=peaks.times.round() + 500)
        return extractor.features_of_all(between, spans, Job.silent())[:, 0], extractor, between.times.astype(int)

    whitened, _, _ = noise_features(True)
    assert whitened.std() == pytest.approx(1, abs=0.3)
    assert np.corrcoef(whitened[:, :-1].ravel(), whitened[:, 1:].ravel())[0, 1] < 0.5  # 0.8 in that band
    differences, extractor, samples = noise_features(False)
    chunk = extractor.read(Span(0, 0, 6 * RATE))
    waveforms = chunk.traces[chunk.inside][samples[:, None] + np.arange(-20, 44), 0]
    np.testing.assert_allclose(differences, np.diff(waveforms), atol=0.01)


def test_which_of_an_electrode_s_sixty_spikes_the_network_sees():
    stage = before_training(wires((TIMES_S, 20)))

    def seen(**params):
        sites = learn_classes(*stage, PseudoSorterParams(**UNTRAINED, **params), Job.silent())
        return {time for site in sites for time in site.peaks.times}

    assert [len(seen(min_spikes=60)), len(seen(min_spikes=61)), len(seen(max_spikes=50))] == [60, 0, 50]
    assert seen(max_spikes=50, seed=1) == seen(max_spikes=50, seed=1) != seen(max_spikes=50, seed=2)


# Training

FEATURES = np.random.default_rng(0).standard_normal((200, 1, 16), np.float32)


def trained(features=FEATURES, **params):
    params = PseudoSorterParams.resolve({**UNTRAINED, **params})
    with torch_threads(), threadpool_limits(1):
        return pseudolabels.train_classifiers([features], params, seed=[0])[0]


def batches_of(**params):
    """Each step's (spikes, samples) inputs to the encoder. In pretraining they hold two views of each spike."""
    plain = {"rich_augmentation": False, "pretrain_max_noise": 0, "finetune_max_noise": 0}
    with spy(contrastive, "encode") as pretraining, spy(pseudolabels, "encode") as later:
        trained(**{**plain, **params})
    inputs = [call.args[1][0, :, 0].numpy() for call in pretraining.call_args_list + later.call_args_list]
    return [batch for batch in inputs if len(batch) != len(FEATURES)]  # those only embed all spikes


def test_the_layers_have_the_given_widths():
    widths = [weights.shape[1] for weights, _ in trained(hidden_sizes=[7, 5], latent_size=3, n_units=2).layers]
    assert widths == [7, 5, 3, 3, 3, 2]  # the projection head has two layers


@pytest.mark.parametrize(
    ("params", "steps", "rows"),
    [
        ({"pretrain_steps": 7, "pretrain_batch_size": 30}, 7, 2 * 30),
        ({"pretrain_steps": None, "pretrain_epochs": 3, "pretrain_batch_size": 40}, 3 * 5, 2 * 40),
        ({"label_fractions": [0.5, 0.5], "finetune_steps": 4, "finetune_batch_size": 30}, 2 * 4, 30),
        ({"label_fractions": [0.5], "finetune_steps": None, "finetune_epochs": 3, "finetune_batch_size": 25}, 12, 25),
    ],
)
def test_the_number_and_size_of_the_steps(params, steps, rows):
    with spy(torch.optim.Adam, "step") as step:
        assert [len(batch) for batch in batches_of(**params)] == steps * [rows]
    assert step.call_count == steps


@pytest.mark.parametrize(
    ("params", "count"),
    [
        ({"pretrain_steps": 10, "pretrain_fraction": 0.3, "pretrain_batch_size": 20}, 60),
        ({"label_fractions": [0.4]}, 80),
    ],
)
def test_training_sees_its_share_of_the_spikes(params, count):
    assert len(np.unique(np.concatenate(batches_of(**params)), axis=0)) == count


@pytest.mark.parametrize(
    "params",
    [
        {"pretrain_steps": 1, "pretrain_learning_rate": 0.03},
        {"label_fractions": [0.5], "finetune_steps": 1, "finetune_learning_rate": 0.03},
    ],
)
def test_adam_s_first_step_moves_a_weight_by_the_learning_rate(params):
    (before, _), (after, _) = trained().layers[0], trained(**params).layers[0]
    assert np.median(np.abs(after - before)) == pytest.approx(0.03, rel=0.01)


@pytest.mark.parametrize(
    ("stage", "noise"),
    [({"pretrain_steps": 40}, "pretrain_max_noise"), ({"label_fractions": [0.5, 0.5]}, "finetune_max_noise")],
)
def test_views_differ_from_their_spikes_by_up_to_the_noise_and_by_rich_augmentation(stage, noise):
    def changes(**params):
        """In each batch, from the nearest spike."""
        squares = [((batch[:, None] - FEATURES[:, 0]) ** 2).mean(axis=2) for batch in batches_of(**stage, **params)]
        return np.sqrt([batch.min(axis=1).mean() for batch in squares])

    assert changes().max() == 0 < changes(rich_augmentation=True).min()
    assert 0.15 < changes(**{noise: 0.2}).max() < 0.21


def test_the_loss_gets_the_temperature_and_a_queue_of_that_share_of_the_spikes():
    with spy(contrastive, "contrastive_loss") as loss:
        trained(pretrain_steps=3, pretrain_batch_size=20, queue_fraction=0.35, temperature=0.7)
    assert [(call.args[2].shape[1], call.args[3]) for call in loss.call_args_list] == 3 * [(70, 0.7)]


# Pseudolabels


@pytest.fixture
def no_encoder(monkeypatch):
    """The features are their own embedding."""
    monkeypatch.setattr(pseudolabels, "encode", lambda _, features: features.flatten(2))


def clouds(*sizes_and_spreads):
    """Each lies 30 along its own axis."""
    rng = np.random.default_rng(0)
    parts = [rng.normal(30 * axis, spread, (size, 10)) for axis, (size, spread) in zip(np.eye(10), sizes_and_spreads)]
    return np.concatenate(parts, dtype=np.float32)[:, None]


@pytest.mark.parametrize(
    ("params", "labelled_clouds"),
    [
        ({"knn_fraction": 0.05}, {1}),  # ten neighbours lie within the clump, and forty do not
        ({"knn_fraction": 0.2}, {2}),
        ({"density_references": 20}, {0}),
        ({"label_fractions": [0.5]}, {1, 2}),
        ({"label_fractions": [0.5], "sampling": "weighted"}, {0, 1, 2}),
    ],
)
def test_the_spikes_that_are_labelled(no_encoder, params, labelled_clouds):
    """Of a wide cloud, a small tight clump and a large cloud."""
    with spy(pseudolabels, "kmeans") as kmeans:
        usual = {"n_units": 1, "sampling": "densest", "label_fractions": [0.05], "finetune_steps": 1}
        trained(clouds((60, 2), (20, 0.5), (120, 1)), **usual | params)
    assert set(kmeans.call_args.args[0].argmax(axis=1)) == labelled_clouds


@pytest.mark.parametrize(
    ("params", "classes"),
    [
        ({"n_units": 5}, 5),
        ({"max_units": 4}, 4),
        ({"match_templates": False, "elbow_fraction": 0.5}, 3),
        ({"match_templates": False, "elbow_fraction": 1}, 6),
    ],
)
def test_the_number_of_classes_in_three_tight_clouds_and_three_wide_ones(no_encoder, params, classes):
    assert trained(clouds(*3 * [(50, 0.2), (50, 1)]), **params).class_count == classes


def test_k_means_is_run_as_often_as_asked():
    with spy(density.KMeans, "_init_centroids") as start:
        trained(kmeans_restarts=7)
    assert start.call_count == 7


def test_dropout_is_the_share_of_the_embedding_that_the_classifier_misses(no_encoder):
    with spy(Layer, "apply") as classify:
        trained(clouds((200, 1)), label_fractions=[0.5], finetune_steps=1, dropout=0.3)
    assert (classify.call_args.args[1] == 0).float().mean() == pytest.approx(0.3, abs=0.05)


# Units


@pytest.mark.parametrize("match_templates", [False, True])
def test_only_templates_find_spikes_within_the_dead_time(match_templates):
    recording = wires((TIMES_S, 20), (TIMES_S + 0.006, 20))
    model = ml.fit("pseudosorter", recording, dead_time_ms=10, n_units=1, match_templates=match_templates, **UNTRAINED)
    sorting = model.sort(recording)
    counts = {quality: len(train) for quality, train in zip(sorting.get_property("quality"), trains(sorting))}
    assert counts.pop("unsorted", 0) == (0 if match_templates else 60)
    assert list(counts.values()) == [120 if match_templates else 60] and len(model.unit_ids) == 1


@pytest.mark.parametrize(
    ("params", "kept"),
    [
        ({"min_snr": 10}, [0, 1]),
        ({"min_snr": 40}, [1]),
        ({"min_spikes": 28}, [0, 1]),
        ({"min_spikes": 32}, [0]),
        ({"min_spikes": 28, "match_templates": False}, [0, 1]),
        ({"min_spikes": 32, "match_templates": False}, [0]),
    ],
)
def test_which_of_a_small_busy_cell_and_a_large_rare_one_are_units(params, kept):
    """Their lag varies, since cells of one shape that never fire close together are taken for one."""
    cells = [(TIMES_S, 12), (TIMES_S[::2] + np.linspace(0.005, 0.095, 30), 48)]
    recording = wires(*cells)
    sorting = ml.fit("pseudosorter", recording, n_units=2, **UNTRAINED, **params).sort(recording)
    assert sorting.count_total_num_spikes() == pytest.approx(90, abs=3)  # the other cell's are unsorted
    found = trains(without_unsorted(sorting))
    assert len(found) == len(kept)
    assert accuracy([cells[index][0] * RATE for index in kept], found, 8) > 0.9


@pytest.mark.parametrize("follow_drift", [False, True])
def test_the_template_of_a_shrinking_cell_changes_only_if_it_follows_drift(follow_drift):
    recording = wires((TIMES_S, np.linspace(30, 20, 60)))
    model = ml.fit("pseudosorter", recording, n_units=1, follow_drift=follow_drift, **UNTRAINED)
    assert model._templates().bank.drift.any() == follow_drift
