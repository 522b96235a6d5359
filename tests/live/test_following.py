"""A stream follows the tissue and learns new cells, against the simulator's own motion and spikes."""

import json
import threading
from concurrent.futures import wait
from functools import cache

import numpy as np
import pytest
import spikeinterface.core as si
import zmq
from helpers import accuracy, assert_identical, from_trains, hits, like, trains
from live_rigs import wait_until_subscribed

import spikeinterface_ml as ml
from spikeinterface_ml.live import LiveSorter, ReplaySource
from spikeinterface_ml.simulation.cells import Slice
from spikeinterface_ml.simulation.sessions import session
from spikeinterface_ml.simulation.shapes import FINE_PER_MS, PEAK, add_train, lobe, spike_shape
from spikeinterface_ml.simulation.tissue import renewal_times, shank_positions
from spikeinterface_ml.units.following import learner
from spikeinterface_ml.units.following.new_cells import CellFinder
from spikeinterface_ml.units.quality import without_unsorted

RATE_HZ = 20_000
TOLERANCE = 8
FITTED = 20 * RATE_HZ
LARGE_AND_BUSY = {"rates_hz": (3, 12), "amplitudes_uv": (90, 250)}


@pytest.fixture(autouse=True)
def patient_with_the_learner(clock, monkeypatch):
    """A stream waits only so long for a look at a new cell, so a busy machine would put that cell off."""
    monkeypatch.setattr(learner, "time", clock)
    monkeypatch.setattr(learner, "wait", lambda looks, timeout: wait(looks, 100 * timeout))


def streamed(stream, traces, block=RATE_HZ):
    parts = [stream.push(traces[start : start + block]) for start in range(0, len(traces), block)]
    spikes = np.concatenate([*parts, stream.flush()])
    return [spikes["sample_index"][spikes["unit_index"] == unit] for unit in range(stream.num_units)]


def between(spike_trains, start, stop):
    return [train[(train >= start) & (train < stop)] - start for train in spike_trains]


@cache
def jumping(seed):
    """A model of the tissue before it jumps, the signal from 2 s before the jump, and each cell's spikes in both."""
    recording, truth, motion = session(
        shank_positions(24), num_units=12, duration_s=45, drift_um=0, jump_um=35, seed=seed, **LARGE_AND_BUSY
    )
    start = round((motion.jump_s - 2) * RATE_HZ)
    stop = start + 12 * RATE_HZ
    model = ml.fit("rt_sort", recording.frame_slice(0, start))
    return (
        model,
        recording.frame_slice(start, stop),
        between(trains(truth), 0, start),
        between(trains(truth), start, stop),
    )


@pytest.mark.parametrize("seed", [0, 1])
def test_units_are_their_own_cells_again_three_seconds_after_a_jump(seed):
    model, later, _, true = jumping(seed)
    found = streamed(model.stream(learn_units=False), later.get_traces())
    frozen = streamed(model.stream(follow_drift=False), later.get_traces())
    before_jump = [between(each, 0, 2 * RATE_HZ) for each in (true, found)]
    cells = [cell for cell, train in enumerate(before_jump[0]) if len(train) >= 3]
    units = [np.argmax([hits(before_jump[0][cell], train, TOLERANCE) for train in before_jump[1]]) for cell in cells]

    def late_accuracy(spike_trains):
        late_true, late = (between(each, 5 * RATE_HZ, 12 * RATE_HZ) for each in (true, spike_trains))
        pairs = [(late_true[cell], late[unit]) for cell, unit in zip(cells, units) if len(late_true[cell])]
        return np.mean([accuracy([one], [other], TOLERANCE) for one, other in pairs])

    assert late_accuracy(found) > 0.85 and late_accuracy(frozen) < 0.5


def test_a_jump_makes_no_new_units_of_known_cells():
    model, later, earlier_true, true = jumping(0)
    found = streamed(model.stream(), later.get_traces())
    known = np.sort(np.concatenate([train for train, earlier in zip(true, earlier_true) if len(earlier) > 20]))
    assert all(hits(train, known, TOLERANCE) <= 0.5 * len(train) for train in found[len(model.unit_ids) :])


def test_a_known_cells_late_lobe_makes_no_new_unit():
    tissue = Slice(shank_positions(8), seed=0).add_ordinary_cells([0, 7])
    shape = spike_shape(tissue.rng, "somatic")
    shape -= 0.25 * lobe((np.arange(len(shape)) - PEAK) / FINE_PER_MS - 1.8, rise_ms=0.15, fall_ms=0.2)
    tissue.add_cell(4 * tissue.gains_near(tissue.positions_um[3]), waveform=shape[:, None])
    recording, truth = tissue.recorded()
    stream = ml.fit("rt_sort", recording.frame_slice(0, FITTED // 2)).stream()
    found = streamed(stream, recording.get_traces(start_frame=FITTED // 2))
    assert not stream.new_units and accuracy(between(trains(truth), FITTED // 2, FITTED), found, TOLERANCE) > 0.95


def beside_a_known_cell(add_cells):
    """A stream's units and their spikes, and the true ones. Only the first cell fired while the model was fitted."""
    earlier, tissue = (Slice(shank_positions(8), seed=0).add_ordinary_cells([0]) for _ in range(2))
    stream = ml.fit("rt_sort", earlier.recorded()[0]).stream()
    add_cells(tissue, tissue.gains_near(tissue.positions_um[7]))
    recording, truth = tissue.recorded()
    return stream, streamed(stream, recording.get_traces()), trains(truth)


def test_two_new_cells_that_differ_only_in_size_get_a_unit_each():
    def add_cells(tissue, gains):
        waveform = spike_shape(tissue.rng, "somatic")[:, None]
        for size in (1, 1.4):
            tissue.add_cell(size * gains, tissue.times_s(8), waveform=waveform)

    _, found, true = beside_a_known_cell(add_cells)
    late_true, late_found = (between(each, FITTED // 2, FITTED) for each in (true, found))
    assert len(found) == 3 and accuracy(late_true, late_found, TOLERANCE) > 0.9


def test_a_new_cell_that_is_too_wide_for_a_template_is_reported_and_costs_a_known_cell_nothing():
    def add_cells(tissue, gains):
        time_ms = (np.arange(12 * FINE_PER_MS) - PEAK) / FINE_PER_MS
        wide = 0.5 * lobe(time_ms - 4, rise_ms=2, fall_ms=2) - lobe(time_ms, rise_ms=0.7, fall_ms=1)
        tissue.add_cell(5 * gains, waveform=wide[:, None])

    stream, found, true = beside_a_known_cell(add_cells)
    assert not stream.new_units and stream.faults["unexplained_spikes"]
    assert accuracy(true[:1], found, TOLERANCE) > 0.95


def test_causal_sorting_gives_the_spikes_of_a_stream_in_any_blocks():
    model, later, _, _ = jumping(0)
    live = streamed(model.stream(learn_units=False), later.get_traces(), block=137)
    assert_identical(without_unsorted(model.sort(later, causal=True)), from_trains(live, RATE_HZ))


@cache
def with_late_cell():
    """A model of still tissue, the 12 s that follow, and their spikes. The last cell starts 1 s into them."""
    recording, truth, _ = session(shank_positions(16), num_units=5, duration_s=32, drift_um=0, **LARGE_AND_BUSY)
    rng = np.random.default_rng(0)
    shape = spike_shape(rng, "somatic")
    late_s = 1 + renewal_times(rng, 10, 10.9)
    traces = recording.get_traces(start_frame=FITTED).astype("float32")
    for trace, size in zip(traces.T[6:], [150, 300, 600, 450, 200, 100]):
        add_train(trace, RATE_HZ, shape, late_s, size * rng.normal(1, 0.05, len(late_s)))
    model = ml.fit("rt_sort", like(recording, recording.get_traces(end_frame=FITTED)))
    true = [*between(trains(truth), FITTED, 32 * RATE_HZ), np.round(late_s * RATE_HZ)]
    return model, like(recording, traces), true


def test_a_new_cell_becomes_the_next_unit_and_is_announced(caplog):
    model, later, true = with_late_cell()
    stream = model.stream()
    found = streamed(stream, later.get_traces())
    (unit,) = stream.new_units
    assert unit["unit_index"] == len(model.unit_ids) == stream.num_units - 1 and unit["main_channel_id"] == 8
    assert f"new unit: {unit['unit_index']}, on channel 8" in caplog.text
    assert unit["sample_index"] < 7 * RATE_HZ
    assert accuracy([true[-1][true[-1] > unit["sample_index"]]], [found[-1]], TOLERANCE) > 0.95
    assert accuracy([train for train in true[:-1] if len(train)], found[:-1], TOLERANCE) > 0.95
    for one, other in zip(found, streamed(model.stream(), later.get_traces(), block=173), strict=True):
        np.testing.assert_array_equal(one, other)


def test_the_units_stay_fixed_when_asked_or_frozen_and_a_saved_model_streams_the_same(tmp_path):
    model, later, _ = with_late_cell()
    model.save(tmp_path / "model")
    loaded = ml.load_model(tmp_path / "model")
    streams = [model.stream(learn_units=False), model.stream(follow_drift=False), model.stream(), loaded.stream()]
    found = [streamed(stream, later.get_traces()) for stream in streams]
    assert [len(trains) - len(model.unit_ids) for trains in found] == [0, 0, 1, 1]
    for unsaved, saved in zip(*found[2:]):
        np.testing.assert_array_equal(unsaved, saved)


def test_a_stream_goes_on_while_its_learner_is_stuck(monkeypatch):
    model, later, true = with_late_cell()
    stream = model.stream()  # first, since its rehearsal looks for a cell too
    monkeypatch.undo()  # this one must give up waiting
    has_started = threading.Event()
    may_end = threading.Event()
    monkeypatch.setattr(CellFinder, "look", lambda *_: (has_started.set(), may_end.wait(60)))
    found = streamed(stream, later.get_traces())
    may_end.set()
    assert has_started.is_set() and accuracy([train for train in true[:-1] if len(train)], found, TOLERANCE) > 0.95


def test_a_lone_new_cell_does_not_pass_for_a_jump():
    """It fits the landmarks of some silent cell, at some shift."""
    model, later, true = with_late_cell()
    rng = np.random.default_rng(1)
    silent = session(shank_positions(16), num_units=0, duration_s=8, drift_um=0).recording.get_traces().astype("f4")
    shape = spike_shape(rng, "somatic")
    times_s = renewal_times(rng, 40, 7.9)
    for trace, size in zip(silent.T[2:], [150, 300, 600, 450, 200, 100]):
        add_train(trace, RATE_HZ, shape, times_s, np.full(len(times_s), size))
    stream = model.stream(learn_units=False)
    stream.push(silent)
    found = between(streamed(stream, later.get_traces(end_frame=RATE_HZ // 2)), len(silent), len(silent) + RATE_HZ // 2)
    known = [train for train in between(true[:-1], 0, RATE_HZ // 2) if len(train)]
    assert accuracy(known, found, TOLERANCE) > 0.9


def test_a_live_sorter_publishes_and_saves_its_new_unit(tmp_path):
    model, later, true = with_late_cell()
    with ReplaySource(later, block_ms=10, speed=4) as source, zmq.Context.instance().socket(zmq.SUB) as socket:
        sorter = LiveSorter(source, model, folder=tmp_path / "live", publish="127.0.0.1:0")
        socket.subscribe(b"")
        socket.rcvtimeo = 60_000
        socket.connect(sorter.address)
        wait_until_subscribed(sorter, socket)
        status = sorter.run()
        announced = next(body for topic, body in iter(socket.recv_multipart, None) if topic == b"new_unit")
        assert [json.loads(announced)] == status["new_units"]
    saved = si.load(tmp_path / "live" / "sorting")
    assert saved.get_num_units() == len(status["rates_hz"]) == len(model.unit_ids) + 1
    assert saved.get_property("main_channel_id")[-1] == 8
    assert hits(trains(saved)[-1], true[-1], TOLERANCE) == len(trains(saved)[-1]) > 30


def test_a_model_without_templates_cannot_learn_units():
    _, later, _ = with_late_cell()
    model = ml.fit("rt_sort", later, match_templates=False)
    assert not model.stream().new_units
    with pytest.raises(ml.InputError, match="match_templates=True"):
        model.stream(learn_units=True)
