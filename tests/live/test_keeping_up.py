"""A stream under a backlog, and with a second core."""

import gc
from functools import cache

import numpy as np
import pytest
from helpers import accuracy, fitted, like, scene, trains

from spikeinterface_ml import live
from spikeinterface_ml.rt_sort import stream as stream_module

RATE = 20_000
BURST = slice(RATE, 2 * RATE)


@cache
def with_burst():
    """For a second, all four cells fire at 100 Hz, on top of each other."""
    recording, truth = scene("rt_sort")
    traces = recording.get_traces().astype(np.float32)[: 4 * RATE]
    rng = np.random.default_rng(0)
    volleys = np.arange(BURST.start, BURST.stop, 200) + rng.integers(0, 100, 100)  # steady ones would be a tone
    for train in trains(truth):
        mean = np.mean([recording.get_traces()[time - 20 : time + 50] for time in train[2:-2]], axis=0)
        for time in volleys + rng.integers(0, 12, 100):
            traces[time - 20 : time + 50] += mean - mean[0]
    return traces, [train[train < len(traces)] for train in trains(truth)]


def streamed(traces, block, **options):
    """The spikes, the stream, and its fits in each block."""
    stream = fitted("rt_sort").stream(learn_units=False, **options)
    spikes = []
    fits = [0]
    for start in range(0, len(traces), block):
        spikes.append(stream.push(traces[start : start + block]))
        fits.append(stream._assigner.work.fits)
    return np.concatenate([*spikes, stream.flush()]), stream, np.diff(fits)


def by_unit(spikes):
    return [spikes["sample_index"][spikes["unit_index"] == unit] for unit in range(4)]


@pytest.fixture
def little_time(monkeypatch):
    """As on a large array, where these cells would be a few among hundreds."""
    monkeypatch.setattr("spikeinterface_ml.units.matching.rules._LIVE_FITS_PER_HOP", 0)
    monkeypatch.setattr("spikeinterface_ml.units.matching.rules._LEAST_LIVE_FITS_PER_HOP", 7)


def test_a_burst_is_sorted_with_less_work_which_is_counted_and_ends_with_it(little_time):
    traces, true = with_burst()
    _, thorough, all_fits = streamed(traces, 20, keep_up=False)
    spikes, stream, fits = streamed(traces, 20)
    in_burst = slice((BURST.start + BURST.stop) // 40, BURST.stop // 20)  # its second half, when a backlog has formed
    assert fits[in_burst].sum() < 0.6 * all_fits[in_burst].sum()
    assert "hurried_samples" not in thorough.faults and RATE / 2 < stream.faults["hurried_samples"] < 1.5 * RATE
    later = [[train[train > BURST.stop + 100] for train in each] for each in (true, by_unit(spikes))]
    assert accuracy(*later, 8) > 0.95


def test_what_is_left_out_depends_on_neither_the_cuts_nor_the_second_core(little_time, monkeypatch):
    traces, _ = with_burst()
    expected, _, _ = streamed(traces, 20)
    monkeypatch.setattr(stream_module, "_SHARED_PART_VALUES", 2000)
    monkeypatch.setattr(stream_module, "available_cores", lambda: 2)
    np.testing.assert_array_equal(streamed(traces, 1777)[0], expected)


@pytest.mark.parametrize(
    ("load", "step_s", "keep_up", "hurries"),
    [(2, 1e-9, True, True), (2, 1e-9, False, False), (2, 0.0156, True, True), (0.6, 0.0156, True, False)],
)
def test_only_a_computer_that_is_slower_than_the_signal_leaves_work_out(
    load, step_s, keep_up, hurries, clock, monkeypatch
):
    """On Windows, a thread's time moves in steps of 15.6 ms."""
    recording, truth = scene("rt_sort")
    clock.thread_time = lambda: clock.now_s // step_s * step_s
    push = stream_module.Stream.push

    def push_in_its_time(stream, block):
        clock.sleep(load * len(block) / RATE)
        return push(stream, block)

    found = []
    with live.ReplaySource(like(recording, recording.get_traces()[: 3 * RATE]), speed=np.inf) as source:
        sorter = live.LiveSorter(source, fitted("rt_sort"), keep_up=keep_up, stale_ms=30_000, max_lag_s=60)
        monkeypatch.setattr(stream_module.Stream, "push", push_in_its_time)
        hurried = sorter.run(found.append)["faults"].get("hurried_samples", 0)
    assert hurried > 2 * RATE if hurries else hurried == 0
    assert accuracy([train[train < 3 * RATE] for train in trains(truth)], by_unit(np.concatenate(found)), 8) > 0.9


def test_the_garbage_collector_has_few_objects_to_visit_while_the_loop_runs(clock):
    gc.unfreeze()  # as in a user's program; see conftest.py
    recording, _ = scene("rt_sort")
    counts = []
    with live.ReplaySource(like(recording, recording.get_traces()[:RATE])) as source:
        sorter = live.LiveSorter(source, fitted("rt_sort"))
        sorter.run(lambda _: counts.append(len(gc.get_objects())))
    assert max(counts) < len(gc.get_objects()) / 10
