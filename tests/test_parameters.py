"""Every parameter changes something, or is listed as changing nothing."""

import ast
from functools import cache, partial

import numpy as np
import pytest
from dirty import troubled
from helpers import ROOT, like

import spikeinterface_ml as ml
from spikeinterface_ml import simulation
from spikeinterface_ml.core.params import JOB_NAMES
from spikeinterface_ml.cusp.params import CUSPParams
from spikeinterface_ml.pseudosorter.params import PseudoSorterParams
from spikeinterface_ml.rt_sort.params import RTSortParams

PARAMS = {"pseudosorter": PseudoSorterParams, "rt_sort": RTSortParams, "cusp": CUSPParams}
# With a value that must leave the result as it is. `device` would change the last bits on a GPU.
WITHOUT_EFFECT = {
    "n_jobs": 2,
    "chunk_duration": 0.7,
    "progress_bar": True,
    "pool_engine": "process",
    "mp_context": "spawn",
    "max_threads_per_worker": 2,
    "device": "cpu",
}
# These act only in a situation that another test sets up.
TESTED_ELSEWHERE = {
    "reject_new_cells": "test_dirty_recordings.py::test_a_cell_that_the_model_never_saw_is_reported_and_joins_no_unit",
    "join_pieces": "templates/test_learning.py::test_two_modes_are_one_unit_only_if_the_waveform_passes_between_them",
    "time_unfiltered_peak": "test_spike_times.py::test_spikes_are_timed_by_their_largest_lobe",
    "keep_up": "live/test_keeping_up.py::test_a_burst_is_sorted_with_less_work_which_is_counted_and_ends_with_it",
    "detector": "cli/test_commands.py::test_a_detector_learns_from_a_users_sorting",
    "training_iqr_uv": "cli/test_commands.py::test_rt_sort_s_published_network_is_trained_and_sorts",
    "network": "cli/test_commands.py::test_fine_tuning_cusp_scores_each_recording_left_out",
    "lfp_recording": "cusp/test_cusp.py::test_high_passed_data_warns_and_takes_its_field_potential_stream",
    "umap": "cusp/test_cusp.py::test_the_built_in_umap_agrees_with_the_library",
    "max_pause_ratio": "cusp/test_cusp.py::test_a_shallow_pause_makes_a_pair_only_within_both_limits",
    "pair_radius_um": "cusp/test_cusp.py::test_a_shallow_pause_makes_a_pair_only_within_both_limits",
}

BRIEF = {"pretrain_steps": 10, "finetune_steps": 3, "label_fractions": [0.2, 0.4]}
CLASSIFIER = {**BRIEF, "match_templates": False, "n_units": 3}
SEQUENCES = {"match_templates": False}
PAPER_EVENTS = {"events": "paper"}


@cache
def recording_of(name, seed=0):
    dense = partial(simulation.dense_recording, sampling_frequency=20_000, seed=seed)
    if name == "wires":
        return simulation.sparse_recording((4, 2), 8, amplitudes_uv=(30, 200), seed=seed)[0]
    if name == "grid":
        return dense(25, 8, 5, grid_pitch_um=20)[0]
    if name == "cerebellum":
        return simulation.cerebellar_recording(12, 2, 16, num_other_units=2, sampling_frequency=12_500, seed=seed)[0]
    if name == "purkinje_cell":  # the paper's events take many times longer to find
        return simulation.cerebellar_recording(6, 1, 12, num_other_units=1, sampling_frequency=12_500, seed=seed)[0]
    if name == "drifting":
        return dense(24, 10, 20, drift_um=30)[0]
    if name == "crowded":
        return dense(12, 20, 6, amplitudes_uv=(40, 1500), drift_um=30)[0]
    if name == "uneven":
        grid = recording_of("grid", seed)
        return like(grid, grid.get_traces() * np.r_[2, np.ones(24)])
    return troubled("rt_sort", name, seed=seed)[1]


# The sorter, a recording, the parameters that both runs share, and those that are changed one at a time.
TRIALS = [
    ("rt_sort", "grid", SEQUENCES, {"stimulus_times_s": [1.0], "exclude_periods_s": [(1, 2)], "preset": "paper"}),
    ("rt_sort", "grid", SEQUENCES, {"count_unexplained": False, "keep_unsorted": True, "estimate_accuracy": False}),
    ("rt_sort", "grid", {**SEQUENCES, "stimulus_times_s": [1.0]}, {"stimulus_before_ms": 90, "stimulus_after_ms": 90}),
    ("rt_sort", "uneven", SEQUENCES, {"max_noise_ratio": 1.5}),
    ("rt_sort", "tones", SEQUENCES, {"remove_hum": False}),
    ("rt_sort", "noisy_reference", SEQUENCES, {"remove_reference_noise": False}),
    ("rt_sort", "ripples", SEQUENCES, {"remove_ripples": False}),
    ("rt_sort", "transients", SEQUENCES, {"find_artefacts": False}),
    ("rt_sort", "dead_channel", SEQUENCES, {"watch_channels": False}),
    ("rt_sort", "transients", {"find_artefacts": False}, {"reject_artefact_units": False, "limit_work": False}),
    ("rt_sort", "drifting", {}, {"estimate_motion": False, "follow_drift": False, "causal": True}),
    (
        "rt_sort",
        "grid",
        SEQUENCES,
        {
            "stringent_threshold": 0.9,
            "loose_threshold": 0.01,
            "fit_duration_s": 3,
            "sequence_duration_s": 3,
            "running_baseline": True,
            "propagation_ms": 0.2,
            "codetection_ms": 0.0,
            "inner_radius_um": 25,
            "outer_radius_um": 55,
            "min_rate_hz": 8,
            "min_spikes": 40,
            "min_split_fraction": 0.5,
            "max_components": 2,
            "extend_fraction": 1,
            "patience": 1,
            "min_score": 0.6,
            "min_loose": 14,
            "min_inner_loose": 12,
            "min_loose_fraction": 1,
            "max_interval_diff_ms": 0.02,
            "max_amplitude_diff": 0.15,
            "clip_factor": 1,
            "max_root_z": 0.8,
            "merge_max_root_z": 0.01,
            "repeat_ms": 0,
            "relocate_lead_ms": 0.001,
        },
    ),
    ("rt_sort", "dead_channel", {**SEQUENCES, "merge_max_root_z": 0.01}, {"dip_p": 1}),
    ("rt_sort", "grid", {**SEQUENCES, "relocate_lead_ms": 0.001}, {"relocate_min_amplitude": 0.01}),
    ("rt_sort", "grid", {**SEQUENCES, "running_baseline": True}, {"baseline_block_ms": None}),
    ("rt_sort", "grid", {**SEQUENCES, "noise_electrodes": 8}, {"noise_electrodes": 100, "noise_fraction": 1}),
    (
        "rt_sort",
        "grid",
        {},
        {
            "match_templates": False,
            "template_radius_um": 45,
            "residual_threshold": None,
            "resolve_overlaps": False,
            "min_snr": 30,
        },
    ),
    (
        "rt_sort",
        "crowded",
        {},
        dict.fromkeys(
            [
                "reject_overshadowed",
                "keep_crowded_spikes",
                "keep_rare_units",
                "try_earlier_peaks",
                "expect_sharp_spikes",
            ],
            False,
        ),
    ),
    (
        "pseudosorter",
        "wires",
        CLASSIFIER,
        {
            "seed": 1,
            "freq_min_hz": 500,
            "freq_max_hz": 3000,
            "peak_sign": "pos",
            "keep_first_peak": True,
            "stretch": 2,
            "radius_um": 300,
            "fit_duration_s": 4,
            "min_spikes": 60,
            "whiten": False,
            "rich_augmentation": False,
            "hidden_sizes": [20],
            "latent_size": 4,
            "max_spikes": 50,
            "pretrain_fraction": 0.3,
            "pretrain_steps": 5,
            "pretrain_batch_size": 20,
            "pretrain_learning_rate": 0.01,
            "pretrain_max_noise": 0.3,
            "temperature": 0.5,
            "queue_fraction": 1,
            "knn_fraction": 0.2,
            "density_references": 20,
            "n_units": 2,
            "sampling": "densest",
            "kmeans_restarts": 5,
            "label_fractions": [0.9],
            "finetune_steps": 6,
            "finetune_batch_size": 8,
            "finetune_learning_rate": 0.01,
            "finetune_max_noise": 0.4,
            "dropout": 0.5,
        },
    ),
    ("pseudosorter", "wires", {**CLASSIFIER, "n_units": None}, {"max_units": 2, "elbow_fraction": 0.03}),
    (
        "pseudosorter",
        "wires",
        {**CLASSIFIER, "pretrain_steps": None, "finetune_steps": None, "pretrain_epochs": 2, "finetune_epochs": 2},
        {"pretrain_epochs": 3, "finetune_epochs": 3},
    ),
    (
        "pseudosorter",
        "wires",
        BRIEF,
        {
            "detect_threshold": 20,
            "artifact_threshold": 10,
            "dead_time_ms": 10,
            "match_templates": False,
            "resolve_overlaps": False,
            "min_snr": 30,
            "follow_drift": False,
        },
    ),
    (
        "cusp",
        "cerebellum",
        {},
        {
            "fit_duration_s": 10,
            "remove_slow_hum": False,
            "first_pass": False,
            "min_probability": 0.95,
            "min_unit_probability": 0.9999,
            "weigh_evidence": False,
            "second_look": False,
            "dbscan_eps": 0.01,
            "dbscan_min_samples": 50,
            "min_events": 50,
            "min_rate_hz": 3,
            "max_rate_hz": 0.2,
            "simple_spike_sorter": "rt_sort",
        },
    ),
    ("cusp", "cerebellum", {"dbscan_eps": 0.4}, {"merge_clusters": False, "umap_neighbors": 4}),
    (
        "cusp",
        "purkinje_cell",
        PAPER_EVENTS,
        {
            "events": "onset",
            "median_references": False,
            "threshold_quantile": 0.999,
            "threshold_sds": None,
            "recluster_above": None,
            "timing": "peak",
            "features": "waveform",
        },
    ),
    ("cusp", "purkinje_cell", {**PAPER_EVENTS, "timing": "peak"}, {"peak_sign": 1}),
    ("cusp", "cerebellum", {"simple_spike_sorter": "rt_sort"}, {"simple_spike_params": {"min_snr": 1000}}),
]


def as_bytes(arrays):
    return {name: np.asarray(array).tobytes() for name, array in arrays.items()}


def outcomes(sorter, recording, params):
    """What the model learnt, the spikes, their units' properties, and the kinds of warning."""
    model = ml.fit(sorter, recording, **params)
    yield as_bytes(model._stored()[1])
    sorting = model.sort(recording)
    yield sorting.to_spike_vector().tobytes()
    yield as_bytes({name: sorting.get_property(name) for name in sorting.get_property_keys()})
    yield set(sorting.get_annotation("spikeinterface_ml"))


def are_same(changed, usual):
    """Stops at the first difference, so a model that differs need not sort."""
    return all(first == second for first, second in zip(changed, usual, strict=True))


@pytest.mark.parametrize(("sorter", "name", "shared", "changes"), TRIALS)
def test_each_change_has_an_effect(sorter, name, shared, changes):
    """Some act on rare events only, so those get further recordings."""
    for seed in range(8):
        recording = recording_of(name, seed)
        usual = list(outcomes(sorter, recording, shared))
        changes = {
            key: value
            for key, value in changes.items()
            if are_same(outcomes(sorter, recording, shared | {key: value}), usual)
        }
        if not changes:
            break
    assert changes == {}


@pytest.mark.parametrize(("sorter", "name"), [("pseudosorter", "wires"), ("rt_sort", "grid"), ("cusp", "cerebellum")])
def test_the_others_have_none(sorter, name):
    changes = {**WITHOUT_EFFECT, "seed": 1} if sorter == "rt_sort" else WITHOUT_EFFECT
    assert are_same(outcomes(sorter, recording_of(name), changes), outcomes(sorter, recording_of(name), {}))


def test_no_parameter_is_left_out():
    """One that the sorters share through their base class is tried with one of them."""
    tried = {(sorter, name) for sorter, _, _, changes in TRIALS for name in changes}
    for sorter, params in PARAMS.items():
        shared = set(params.__base__.model_fields) - {"fit_duration_s"}
        covered = {name for tried_with, name in tried if tried_with == sorter or name in shared}
        assert set(params.model_fields) - covered - {*WITHOUT_EFFECT, *JOB_NAMES, *TESTED_ELSEWHERE} == set()
    for name, test in TESTED_ELSEWHERE.items():
        path, function = test.split("::")
        functions = ast.parse((ROOT / "tests" / path).read_text("utf-8")).body
        assert any(getattr(node, "name", "") == function and name in ast.unparse(node) for node in functions)
