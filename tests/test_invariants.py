"""What must not change a result."""

import random

import numpy as np
import pytest
import threadpoolctl
import torch
from helpers import assert_accurate, assert_identical, assert_same, clean, fitted, like, scene, trains
from hypothesis import given, settings
from hypothesis import strategies as st

import spikeinterface_ml as ml


def test_output_is_accurate_and_well_formed(sorter):
    recording, truth = scene(sorter)
    sorting = clean(sorter)
    assert_accurate(sorter, truth, sorting, 0.95)
    assert list(sorting.unit_ids) == list(range(sorting.get_num_units()))
    assert all(
        len(own) and own[0] >= 0 and own[-1] < recording.get_num_samples() and (np.diff(own) > 0).all()
        for own in trains(sorting)
    )
    assert set(sorting.get_property("main_channel_id")) <= set(recording.channel_ids)
    assert set(sorting.get_property("group")) == {0}


@settings(max_examples=4)
@given(exponent=st.floats(-7, 4), offset=st.floats(-3e4, 3e4), seed=st.integers(0, 100))
def test_scale_offset_and_channel_order(sorter, exponent, offset, seed):
    recording, _ = scene(sorter)
    order = np.random.default_rng(seed).permutation(recording.get_num_channels())
    changed = like(
        recording,
        (recording.get_traces()[:, order] + offset) * 10**exponent,
        recording.get_channel_locations()[order],
        channel_ids=order,
    )
    assert_same(clean(sorter), ml.fit(sorter, changed).sort(changed))


@settings(max_examples=5)
@given(chunk_size=st.integers(300, 90_000))
def test_chunk_size(sorter, chunk_size):
    assert_identical(clean(sorter), fitted(sorter).sort(scene(sorter)[0], chunk_size=chunk_size))


def test_two_jobs_give_the_same_and_leave_the_caller_alone(sorter):
    recording, reference = scene(sorter)[0], clean(sorter)

    def state():
        threads = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
        return (
            random.getstate(),
            np.random.get_state()[1].tolist(),
            torch.get_rng_state().tolist(),
            torch.get_num_threads(),
            threads,
        )

    before = state()
    assert_identical(reference, ml.fit(sorter, recording, n_jobs=2).sort(recording))
    assert state() == before


def test_save_then_load(sorter, tmp_path):
    fitted(sorter).save(tmp_path / "modèle 1")
    loaded = ml.load_model(tmp_path / "modèle 1")
    assert_identical(clean(sorter), loaded.sort(scene(sorter)[0]))
    assert loaded.params == fitted(sorter).params
    assert {path.suffix for path in (tmp_path / "modèle 1").iterdir()} == {".json", ".safetensors"}


def test_a_model_of_flat_channels_saves_and_sorts(sorter, tmp_path):
    recording = like(scene(sorter)[0], np.zeros((30_000, scene(sorter)[0].get_num_channels()), "int16"))
    with pytest.warns(ml.SortingWarning, match="every channel is flat"):
        ml.fit(sorter, recording).save(tmp_path / "model")
    assert ml.load_model(tmp_path / "model").sort(recording).get_num_units() == 0


def test_stimulus_times_belong_to_their_recording(sorter):
    recording, _ = scene(sorter)
    model = ml.fit(sorter, recording, exclude_periods_s=[(0, 2)])
    assert model.sort(recording).to_spike_vector()["sample_index"].min() >= 40_000
    with pytest.warns(ml.SortingWarning, match="pass this one's"):
        assert model.sort(recording.frame_slice(0, 100_000)).to_spike_vector()["sample_index"].min() < 40_000
    with pytest.raises(ml.InputError, match="cannot change after fitting"):
        model.sort(recording, seed=3)
