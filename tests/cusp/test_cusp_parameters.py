"""CUSP's parameters, each at the stage that uses it."""

from functools import cache
from unittest.mock import patch

import numpy as np
import pytest
import spikeinterface.core as si
from helpers import like, scene, trains

import spikeinterface_ml as ml
from spikeinterface_ml.core.jobs import Job
from spikeinterface_ml.core.networks import torch_threads
from spikeinterface_ml.cusp import embedding, events, finder
from spikeinterface_ml.cusp.bands import SPAN_MS
from spikeinterface_ml.cusp.clues import network_log_odds
from spikeinterface_ml.cusp.network_files import load_network
from spikeinterface_ml.cusp.paper.blocks import PAPER_AP, PAPER_RATE_HZ
from spikeinterface_ml.cusp.paper.candidates import Candidates, _block_candidates, find_paper_candidates
from spikeinterface_ml.cusp.paper.finder import PaperFinder, _thresholds_of
from spikeinterface_ml.cusp.paper.units import _clusters_of_rejected
from spikeinterface_ml.cusp.params import CUSPParams
from spikeinterface_ml.cusp.scanner import Scanner
from spikeinterface_ml.cusp.simple_spikes import our_method
from spikeinterface_ml.cusp.units import could_be_unit
from spikeinterface_ml.signal.motion.estimate import MotionEstimate
from spikeinterface_ml.signal.spans import Span
from spikeinterface_ml.signal.waveforms import open_source

RATE = 20_000
SECOND = Span(0, RATE, 2 * RATE)


def noise(seconds, channels=1):
    return np.random.default_rng(0).standard_normal((seconds * RATE, channels), np.float32)


def scanner_of(recording, **params):
    calibration, source = open_source(recording)
    motion = MotionEstimate.none(calibration).field
    return Scanner(source, None, calibration.layout, motion, load_network(None), CUSPParams(**params), Job.silent())


# Events


@pytest.mark.parametrize(("name", "kind"), [("onset", finder.OnsetFinder), ("paper", PaperFinder)])
@pytest.mark.parametrize("spans", [2, 4])
def test_the_chosen_events_are_sought_in_the_fitted_time(name, kind, spans):
    recording = si.NumpyRecording([noise(10)], RATE)
    with patch.object(kind, "learn", side_effect=kind.learn) as learn:
        ml.fit("cusp", recording, events=name, fit_duration_s=spans * SPAN_MS / 1000 - 0.1)
    assert len(learn.call_args.args[1]) == spans


@pytest.mark.parametrize(("remove_slow_hum", "left"), [(True, 0), (False, 5)])
def test_the_mains_stay_in_the_slow_band_only_if_hum_is_not_removed(remove_slow_hum, left):
    mains = np.exp(2j * np.pi * 60 * np.arange(3 * RATE) / RATE)
    scanner = scanner_of(si.NumpyRecording([noise(3) + 5 * mains.real[:, None]], RATE), remove_slow_hum=remove_slow_hum)
    chunk = scanner.read(SECOND).chunk
    trace = chunk.traces[chunk.inside, 0] / scanner.source.gains[0]
    assert 2 * abs(trace @ mains[:RATE]) / RATE == pytest.approx(left, abs=0.5)


@pytest.mark.parametrize(("first_pass", "fewest", "most"), [(True, 0, 20), (False, 100, 105)])
def test_the_network_reads_all_of_a_second_of_noise_only_without_the_first_pass(first_pass, fewest, most):
    scanner = scanner_of(si.NumpyRecording([noise(3)], RATE), first_pass=first_pass)
    with patch.object(events, "find_onsets", side_effect=events.find_onsets) as find_onsets:
        finder._look(scanner, scanner.read(SECOND))
    assert fewest <= len(find_onsets.call_args.kwargs["samples"]) <= most


@pytest.mark.parametrize(("min_probability", "kept"), [(0.59, [0.6, 0.8]), (0.61, [0.8])])
def test_an_event_needs_the_least_probability(min_probability, kept):
    scanner = scanner_of(si.NumpyRecording([noise(3)], RATE), min_probability=min_probability)
    bands = scanner.read(SECOND)
    onsets = bands.chunk.margin + np.array([4000, 8000, 12_000])
    with (
        patch.object(events, "find_candidates", return_value=(onsets, np.zeros(3, int))),
        patch.object(events, "find_onsets", return_value=(onsets, np.array([0.4, 0.6, 0.8]))),
    ):
        assert finder._look(scanner, bands).probabilities == pytest.approx(kept)


# The paper's events


def test_the_medians_remove_a_complex_spike_that_all_channels_share():
    recording, truth = scene("cusp")
    onset = trains(truth)[0][5]
    traces = recording.get_traces(start_frame=onset - RATE, end_frame=onset + RATE).astype("float32")
    largest = traces[:, np.ptp(traces[RATE : RATE + 200], axis=0).argmax()]
    shared = largest[:, None] + np.median(np.abs(np.diff(largest))) / 2 * noise(2, 12)
    scanner = scanner_of(like(recording, shared, np.c_[np.zeros(12), 20.0 * np.arange(12)]))
    bands = scanner.read(Span(0, RATE - 1000, RATE + 1000))
    with torch_threads():
        (plain, _), (referenced, _) = (
            find_paper_candidates(bands, scanner.network, CUSPParams(median_references=is_on))
            for is_on in (False, True)
        )
    assert plain.samples[plain.heights.argmax()] + bands.chunk.first_sample == pytest.approx(RATE, abs=20)
    assert referenced.heights.max() < plain.heights.max() / 100


@pytest.mark.parametrize(
    ("quantile", "sds", "expected"), [(0.7, None, 0.7), (0.7, 1, 0.5 + 12**-0.5), (0.9, 1, 0.9), (0.2, 0, 0.5)]
)
def test_the_threshold_of_an_even_spread_of_probabilities(quantile, sds, expected):
    params = CUSPParams(threshold_quantile=quantile, threshold_sds=sds)
    assert _thresholds_of(np.linspace(0, 1, 1001)[None], params) == pytest.approx([expected], abs=0.001)


@cache
def silent_bands():
    return scanner_of(si.NumpyRecording([noise(3)], RATE)).read(SECOND)


def paper_event(size=1, **params):
    """The probability passes half its height at 500 ms. A trough follows after 1 ms, and a crest after 3 ms."""
    bands = silent_bands()
    time_ms = np.arange(bands.steps(PAPER_RATE_HZ)) / PAPER_RATE_HZ * 1000 - bands.chunk.margin / RATE * 1000
    signals = np.zeros((2, 1, len(time_ms)), np.float32)
    signals[PAPER_AP] = size * (np.exp(-((time_ms - 503) ** 2) * 20) - np.exp(-((time_ms - 501) ** 2) * 20))
    trace = np.interp(time_ms, [498, 502, 510], [0, 1, 0])
    return _block_candidates(bands, signals, trace, trace_rate_hz=PAPER_RATE_HZ, anchor=0, params=CUSPParams(**params))


@pytest.mark.parametrize(
    ("params", "time_ms"),
    [({"timing": "onset"}, 500), ({"timing": "peak", "peak_sign": -1}, 501), ({"timing": "peak", "peak_sign": 1}, 503)],
)
def test_the_time_of_an_event(params, time_ms):
    event = paper_event(**params)
    samples = np.r_[event.samples, event.final_samples[0]] - silent_bands().chunk.margin
    assert samples / RATE * 1000 == pytest.approx([time_ms, time_ms], abs=0.1)


@pytest.mark.parametrize(("features", "factor"), [("waveform", 3), ("autoconvolution", 9)])
def test_a_waveform_grows_with_the_signal_and_an_autoconvolution_with_its_square(features, factor):
    small, large = (np.linalg.norm(paper_event(size, features=features).features) for size in (1, 3))
    assert large / small == pytest.approx(factor, rel=0.001)


# Clusters and units


@pytest.fixture
def no_umap(monkeypatch):
    monkeypatch.setattr(embedding, "embed", lambda features, **_: features)


@pytest.mark.parametrize(("recluster_above", "expected"), [(0.59, [24]), (0.61, [12]), (None, [])])
def test_rejected_candidates_above_the_limit_are_clustered_again(no_umap, recluster_above, expected):
    found = Candidates(*np.zeros((6, 36, 2)))._replace(heights=np.repeat([0.4, 0.6, 0.8], 12))
    clusters = _clusters_of_rejected(found, [], duration_s=20, params=CUSPParams(recluster_above=recluster_above))
    assert [len(rows) for rows in clusters] == expected


@pytest.mark.parametrize(
    ("params", "labels"),
    [
        ({"dbscan_eps": 2.1}, 9 * [0]),
        ({"dbscan_eps": 1.9}, 5 * [0] + 4 * [1]),
        ({"dbscan_min_samples": 4}, 5 * [0] + 4 * [1]),
        ({"dbscan_min_samples": 5}, 5 * [0] + 4 * [-1]),
    ],
)
def test_the_clusters_of_five_points_and_four_that_lie_two_away(no_umap, params, labels):
    points = np.repeat([[0, 0], [2, 0]], [5, 4], axis=0)
    assert embedding.cluster_events(points, CUSPParams(**params))[1].tolist() == labels


GROUPS = np.random.default_rng(0).normal(10 * np.eye(4).repeat(8, axis=0))  # four of eight events each


@pytest.mark.parametrize(("umap_neighbors", "links_groups"), [(8, False), (9, True)])
def test_umap_links_groups_that_are_smaller_than_its_neighbourhood(umap_neighbors, links_groups):
    with patch.object(embedding, "_lay_out") as lay_out:
        embedding.cluster_events(GROUPS, CUSPParams(umap_neighbors=umap_neighbors))
    _, firsts, seconds, _, _ = lay_out.call_args.args
    assert (firsts // 8 != seconds // 8).any() == links_groups


def test_the_seed_decides_the_embedding():
    first, again, other = (embedding.cluster_events(GROUPS, CUSPParams(seed=seed))[0].tolist() for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("umap", ["built_in", "library"])
def test_the_library_s_umap_is_used_only_if_asked_for(umap):
    with patch.object(embedding, "_library_umap", return_value=GROUPS[:, :2]) as library:
        embedding.cluster_events(GROUPS, CUSPParams(umap=umap))
    assert library.called == (umap == "library")


@pytest.mark.parametrize(
    ("name", "inside", "outside"), [("min_events", 20, 21), ("min_rate_hz", 1.9, 2.1), ("max_rate_hz", 2.1, 1.9)]
)
def test_twenty_events_in_ten_seconds_are_a_unit_only_inside_each_limit(name, inside, outside):
    assert could_be_unit(np.arange(20), 10, CUSPParams(**{name: inside}))
    assert not could_be_unit(np.arange(20), 10, CUSPParams(**{name: outside}))


def test_the_network_speaks_for_a_unit_if_a_quarter_of_its_events_reach_the_limit():
    probabilities = np.linspace(0.5, 0.9, 41)  # the upper quartile is 0.8
    inside, outside = (
        network_log_odds(probabilities, CUSPParams(min_unit_probability=limit)) for limit in (0.79, 0.81)
    )
    assert inside > 0 > outside


def test_the_simple_spike_sorter_s_own_parameters_override_those_that_it_inherits():
    given = {"min_snr": 11, "seed": 3}
    params = CUSPParams(simple_spike_sorter="rt_sort", simple_spike_params=given, seed=2, remove_hum=False)
    theirs = our_method(params).params
    assert (theirs.min_snr, theirs.seed, theirs.remove_hum, theirs.remove_ripples) == (11, 3, False, True)
