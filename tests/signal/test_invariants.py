"""What must not change a result."""

import gc
import random

import numpy as np
import pytest
import threadpoolctl
import torch
from dirty import troubled
from helpers import (
    assert_accurate,
    assert_identical,
    assert_same,
    clean,
    facts,
    fitted,
    hits,
    like,
    scene,
    sort_by,
    sorted_by,
    trains,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import spikeinterface_ml as ml
from spikeinterface_ml.cusp.paper.candidates import Candidates
from spikeinterface_ml.cusp.paper.units import exemplar_keys, learn_paper_units
from spikeinterface_ml.cusp.params import CUSPParams
from spikeinterface_ml.signal.geometry import read_layout
from spikeinterface_ml.signal.source import Source
from spikeinterface_ml.units.matching.spans import SpanSorter
from spikeinterface_ml.units.matching.units import UnitSpikes
from spikeinterface_ml.units.quality import without_unsorted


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


def assert_no_unit_is_empty(model, sorting):
    is_the_model_s = sorting.get_property("quality") != "unsorted"
    assert list(sorting.unit_ids) == list(range(sorting.get_num_units()))
    assert list(sorting.unit_ids[is_the_model_s]) == list(model.unit_ids)
    assert all(sorting.count_num_spikes_per_unit().values())


def test_sequences_that_lose_all_their_spikes_to_others_are_no_units(tmp_path):
    recording, _ = ml.simulation.dense_recording(
        12, 30, 4, sampling_frequency=20_000, amplitudes_uv=(100, 1500), seed=4
    )
    params = {"match_templates": False, "max_interval_diff_ms": 0.02, "keep_unsorted": True}
    sorting = sort_by("run_sorter", "rt_sort", recording, tmp_path, **params)
    model = ml.load_model(tmp_path / "tri é")
    assert_no_unit_is_empty(model, sorting)
    assert_identical(sorting, model.sort(recording))
    roots = model.sequences.query("is_root")["channel_id"]
    assert len(roots) > 10 and list(roots) == list(sorting.get_property("main_channel_id")[: len(roots)])


def test_a_unit_that_only_learning_can_see_through_hum_is_none():
    recording = troubled("rt_sort", "wandering_mains", seed=8)[1].frame_slice(0, 40_000)
    model = ml.fit("rt_sort", recording, causal=True, match_templates=False)
    assert len(model.unit_ids)
    assert_no_unit_is_empty(model, model.sort(recording))


@pytest.mark.parametrize("sorter", ["pseudosorter", "rt_sort"])
def test_a_template_whose_spikes_sorting_rejects_is_no_unit(sorter, monkeypatch, tmp_path):
    recording, (first, second, *others) = scene(sorter)[0], trains(clean(sorter))
    rejected = np.flatnonzero(fitted(sorter)._templates().bank.units == 1)
    choose = UnitSpikes.__call__
    monkeypatch.setattr(
        UnitSpikes, "__call__", lambda self, spikes: choose(self, spikes[~np.isin(spikes["template"], rejected)])
    )
    ml.fit(sorter, recording).save(tmp_path / "model")
    model = ml.load_model(tmp_path / "model")
    sorting = model.sort(recording)
    assert_no_unit_is_empty(model, sorting)
    assert hits(second, np.concatenate(trains(sorting)[len(model.unit_ids) :]), 20) > 0.8 * len(second)
    sorting = without_unsorted(sorting)
    assert [train.tolist() for train in trains(sorting)] == [train.tolist() for train in (first, *others)]
    assert list(sorting.get_property("main_channel_id")) == list(
        np.delete(clean(sorter).get_property("main_channel_id"), 1)
    )


def test_units_are_tried_on_a_few_spans_and_one_that_starts_late_stays(monkeypatch):
    recording, truth = scene("pseudosorter")
    early, late = recording.get_traces().copy(), recording.get_traces().copy()
    early[:, 0] = np.roll(early[:, 3], 100_000)  # the electrode without a cell
    late[:60_000, 0] = early[:60_000, 0]
    tried_s = []
    sort = SpanSorter.sort

    def counting(self, source, spans, *arguments, **options):
        tried_s.append(source.seconds(spans))
        return sort(self, source, spans, *arguments, **options)

    monkeypatch.setattr(SpanSorter, "sort", counting)
    model = ml.fit("pseudosorter", like(recording, [early, late]))
    assert len(model.unit_ids) == truth.get_num_units() and 0 < sum(tried_s) <= 6


def test_a_cluster_of_the_paper_s_cusp_that_loses_every_vote_is_no_unit(monkeypatch):
    count = 400
    none = np.zeros(count)
    found = Candidates(
        samples=np.arange(count) * 20_000,
        anchors=none.astype(int),
        heights=none + 0.6,
        features=np.arange(count, dtype=float)[:, None],
        energies=np.ones((count, 12)),
        final_samples=none,
    )
    is_scattered = np.arange(count) % 20 == 10
    monkeypatch.setattr(
        "spikeinterface_ml.cusp.paper.units.cluster_events", lambda features, _: (features, 1 - is_scattered)
    )
    layout, params = read_layout(scene("rt_sort")[0]), CUSPParams.resolve({"preset": "paper"})
    exemplars, main_channels = learn_paper_units(found, layout, duration_s=count, rate_hz=20_000, params=params)
    units = exemplars.assign(found.features, keys=exemplar_keys(found, layout, params))
    assert set(units) == set(range(len(main_channels))) == {0}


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
    assert_same(clean(sorter), sorted_by(sorter, changed))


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
    model = ml.fit(sorter, scene(sorter)[0])
    model.save(tmp_path / "modèle 1")
    loaded = ml.load_model(tmp_path / "modèle 1")
    assert_identical(model.sort(scene(sorter)[0]), loaded.sort(scene(sorter)[0]))
    assert loaded.params == model.params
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


def test_sorting_the_fitted_recording_does_not_survey_it_again_and_the_model_does_not_hold_it(sorter, tmp_path):
    recording = scene(sorter)[0].save(folder=tmp_path / "recording", progress_bar=False)
    model = ml.fit(sorter, recording)
    gc.collect()
    assert not any(each.recording is recording for each in gc.get_objects() if type(each) is Source)
    first, second = model.sort(recording), model.sort(recording)
    assert "cleaning" not in facts(first)["stage_seconds"] and "cleaning" in facts(second)["stage_seconds"]
    assert_identical(first, second)
