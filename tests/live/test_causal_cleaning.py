"""The stream meets faults that its model never saw."""

import numpy as np
import pytest
from dirty import RATE, troubled, visible_accuracy
from helpers import fitted, hits, like, python, scene

import spikeinterface_ml as ml
from spikeinterface_ml import live

FAULTS = {
    "transients": "artefact_samples",
    "muscle": "artefact_samples",
    "ripples": None,
    "wandering_mains": "interference",
    "tones": "interference",
    "noisy_reference": "reference_noise",
    "gain_change": "changed_gain",
    "noisy_channel": "unusable_channel",
    "dead_channel": "unusable_channel",
}


def in_stored_units(rig):
    return rig.traces * np.float32(rig.noise)


def streamed(traces, size):
    stream = fitted("rt_sort").stream()
    parts = [stream.push(traces[start : start + size]) for start in range(0, len(traces), size)]
    return np.concatenate([*parts, stream.flush()]), stream.faults


def trains_of(spikes):
    return [spikes["sample_index"][spikes["unit_index"] == unit] for unit in fitted("rt_sort").unit_ids]


@pytest.mark.parametrize("trouble", FAULTS)
def test_each_trouble(trouble):
    rig, _ = troubled("rt_sort", trouble)
    spikes, faults = streamed(in_stored_units(rig), 4000)
    assert FAULTS[trouble] in faults if FAULTS[trouble] else "artefact_samples" not in faults
    rig.hidden[: round(1.5 * RATE)] = True  # interference is known only after a second of it
    assert visible_accuracy("rt_sort", rig, trains_of(spikes)) >= 0.88


def test_the_cuts_change_nothing():
    rig, _ = troubled("rt_sort", "transients", "ripples", "wandering_mains", "dead_channel")
    traces = in_stored_units(rig)[5 * RATE : 10 * RATE]
    spikes, faults = streamed(traces, len(traces))
    assert len(spikes) > 50 and {"interference", "artefact_samples", "unusable_channel"} <= faults.keys()
    for size in (37, 1234):
        np.testing.assert_array_equal(streamed(traces, size)[0], spikes)


@pytest.mark.parametrize("factor", [1, 1e-6])
def test_a_noisy_start_does_not_silence_the_run(clock, factor):
    recording, truth = scene("rt_sort")
    traces = recording.get_traces()[: 2 * RATE].astype("float32")
    traces[:2000] += np.random.default_rng(0).normal(0, 300, traces[:2000].shape)
    got = []
    with live.ReplaySource(like(recording, traces * factor)) as source:
        live.LiveSorter(source, fitted("rt_sort")).run(got.append)
    true = truth.to_spike_vector()["sample_index"]
    true = true[(true > 0.5 * RATE) & (true < 1.99 * RATE)]
    assert hits(true, np.concatenate(got)["sample_index"], 8) >= 0.95 * len(true) > 20


def test_large_events_that_no_unit_explains_are_a_fault():
    recording, _ = scene("rt_sort")
    _, faults = streamed(recording.get_traces(), 4000)
    assert faults == {}
    other, _ = ml.simulation.dense_recording(12, 4, 12, sampling_frequency=RATE, amplitudes_uv=(150, 250), seed=2)
    _, faults = streamed(other.get_traces(), 4000)
    assert faults["unexplained_spikes"] > 50


LATE_KERNELS = """
import itertools, sys
import numpy as np
import numba.core.event
import spikeinterface_ml as ml

model, signals = ml.load_model(sys.argv[1]), np.load(sys.argv[2])
for (name, traces), dtype in zip(signals.items(), itertools.cycle(["float32", "float64", "int16"])):
    stream = model.stream(learn_units=True)
    with numba.core.event.install_recorder("numba:compiler_lock") as recorder:  # also taken to load from disk
        for block in np.split(traces.astype(dtype), [7, 20, 40, *range(5000, len(traces), 4001)]):
            stream.push(block)
        stream.skip(1000)
    if recorder.buffer:
        print(name, dtype)
assert stream.new_units
"""


@pytest.mark.whole_system
def test_no_kernel_is_compiled_or_loaded_once_a_stream_runs(model_folder, tmp_path):
    signals = {trouble: in_stored_units(troubled("rt_sort", trouble)[0]) for trouble in FAULTS}
    other, _ = ml.simulation.dense_recording(12, 4, 12, sampling_frequency=RATE, amplitudes_uv=(150, 250), seed=2)
    signals["new_cells"] = other.get_traces()
    np.savez(tmp_path / "signals.npz", **signals)
    assert python(LATE_KERNELS, model_folder, tmp_path / "signals.npz") == ""
