"""The steps that only `preset="paper"` takes, and the preset as a whole."""

import numpy as np
import pytest
from helpers import assert_identical, hits, only_first_in_every_run, trains
from hypothesis import given
from hypothesis import strategies as st

import spikeinterface_ml as ml
from spikeinterface_ml import simulation
from spikeinterface_ml.rt_sort.paper.baseline import RunningBaseline

RATE = 20_000


def test_a_field_potential_stays_out_of_the_amplitudes():
    raw = np.random.default_rng(0).normal(size=2 * RATE) + 8 * np.sin(2 * np.pi * 6 * np.arange(2 * RATE) / RATE)
    troughs = np.arange(3000, len(raw), 371)
    raw[troughs] -= 20
    amplitudes = RunningBaseline(RATE, gains=np.ones(1)).without_delay(raw[:, None].astype("float32"))[troughs]
    assert amplitudes.mean() == pytest.approx(-20, abs=1.5) and amplitudes.std() < 2


@given(st.lists(st.integers(1, 4999), max_size=12, unique=True))
def test_the_amplitudes_do_not_depend_on_how_the_signal_is_cut(cuts):
    raw = np.random.default_rng(0).normal(size=(5000, 2)).astype("float32")
    whole, in_parts = (RunningBaseline(RATE, gains=np.ones(2)) for _ in range(2))
    np.testing.assert_array_equal(np.concatenate([in_parts(part) for part in np.split(raw, sorted(cuts))]), whole(raw))


@pytest.mark.parametrize("seed", only_first_in_every_run(0, 1, 2))
def test_the_preset_finds_cells_as_the_paper_did_and_saves(seed, tmp_path):
    """The paper's simulated test was on a shank at 30 kHz, with a precision of 0.97 and an overlap of 0.65."""
    recording, truth = simulation.dense_recording(48, 6, 15, amplitudes_uv=(90, 250), seed=seed)
    model = ml.fit("rt_sort", recording, preset="paper")
    sorting = model.sort(recording)
    shared = np.array([[hits(true, found, 12) for found in trains(sorting)] for true in trains(truth)])
    recalls = shared.max(axis=1) / [len(true) for true in trains(truth)]
    precisions = shared.max(axis=0) / [len(found) for found in trains(sorting)]
    assert recalls.min() > 0.5 and recalls.mean() > 0.65 and precisions.min() > 0.95
    model.save(tmp_path / "model")
    assert_identical(sorting, ml.load_model(tmp_path / "model").sort(recording))
