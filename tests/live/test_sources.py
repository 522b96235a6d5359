"""The habits of SpikeGLX and Open Ephys, and streams that carry more than a model's channels."""

import json
import time

import numpy as np
import pytest
from helpers import accuracy, fitted, like, probe_at, scene, trains
from hypothesis import given
from hypothesis import strategies as st
from live_rigs import RATE, SOURCES, assert_true_to_offline, run
from stand_ins import FIRST_SAMPLE, open_ephys_header

import spikeinterface_ml as ml
from spikeinterface_ml import live
from spikeinterface_ml.live.open_ephys_messages import parse_message, parse_together


def positions(offset_um=0):
    return (scene("rt_sort")[0].get_channel_locations() + [0, offset_um]).tolist()


def with_inputs(before, after):
    """The scene between analogue inputs."""
    return np.pad(scene("rt_sort")[0].get_traces(), ((0, 0), (before, after)), constant_values=9000)


def test_spikeglx_over_a_slow_link_that_was_closed_while_idle(serve):
    server = serve("spikeglx", delay_ms=1.5, idle_s=1, positions_um=positions())
    with live.SpikeGLXSource(server.address) as source:
        time.sleep(1.3)  # as a fit would take
        spikes, status = run(source, 2)
    assert status["faults"] == {} and spikes["sample_index"][0] > FIRST_SAMPLE + 1.3 * RATE
    assert_true_to_offline(spikes, FIRST_SAMPLE)


def test_spikeglx_says_when_no_run_is_going(serve):
    with pytest.raises(ml.InputError, match="no run is going"):
        live.SpikeGLXSource(serve("spikeglx", "no_run").address)
    with pytest.raises(ml.InputError, match="no running probe 3"):
        live.SpikeGLXSource(serve("spikeglx").address, probe_index=3)
    with live.SpikeGLXSource(serve("spikeglx", "stop").address) as source:
        spikes, status = run(source, 3)
    assert status["faults"]["stopped_acquisition"] == 1 and set(spikes["segment_index"]) == {0, 1}


def test_a_model_from_another_bank_is_refused(serve):
    with live.SpikeGLXSource(serve("spikeglx", positions_um=positions(3840)).address) as source:
        with pytest.raises(ml.InputError, match="another bank of electrodes: 12 channels"):
            live.LiveSorter(source, fitted("rt_sort"))
        assert_true_to_offline(run(source, 1, check_geometry=False)[0], FIRST_SAMPLE)


def test_a_later_run_on_another_bank_is_not_sorted(serve):
    with live.SpikeGLXSource(serve("spikeglx", "bank", positions_um=positions()).address) as source:
        deadline_s = time.monotonic() + 20
        while source.faults["changed_electrodes"] < 3 and time.monotonic() < deadline_s:
            block = source.read(0.1)
            assert block is None or block.acquisition == 0
    assert source.faults["changed_electrodes"] >= 3


def test_calibration_takes_the_geometry_from_spikeglx_without_its_unused_channel(serve):
    recording, truth = scene("rt_sort")
    traces = np.insert(np.tile(recording.get_traces(), (20, 1)), 5, 0, axis=1)
    places = [*positions()[:5], [0, -100], *positions()[5:]]
    with live.SpikeGLXSource(serve("spikeglx", traces=traces, positions_um=places, unused=[5]).address) as source:
        model = live.calibrate(source, 8)
        spikes, _ = run(source, 3, model=model)
    assert list(model.channel_ids) == [0, 1, 2, 3, 4, *range(6, 13)]
    length = recording.get_num_samples()
    first, last = spikes["sample_index"][[0, -1]] - FIRST_SAMPLE
    true = [(train + length * np.arange(20)[:, None]).ravel() for train in trains(truth)]
    true = [train[(train >= first) & (train <= last)] for train in true]
    found = [spikes["sample_index"][spikes["unit_index"] == unit] - FIRST_SAMPLE for unit in model.unit_ids]
    assert accuracy(true, found, 8) > 0.85


@pytest.mark.parametrize("kind", SOURCES)
def test_a_model_finds_its_channels_among_others_by_their_names(serve, kind):
    recording = scene("rt_sort")[0]
    names = [f"imec0.ap#AP{place}" if kind == "spikeglx" else f"CH{2 * place + 1}" for place in range(2, 14)]
    model = ml.fit("rt_sort", like(recording, recording.get_traces(), channel_ids=names))
    with SOURCES[kind](serve(kind, traces=with_inputs(2, 3)).address) as source:
        assert_true_to_offline(run(source, 1.5, model=model)[0], FIRST_SAMPLE, 0.95)


def test_or_by_their_numbers_or_as_it_is_told(serve):
    with live.OpenEphysSource(serve("openephys", traces=with_inputs(0, 3)).address) as source:
        assert_true_to_offline(run(source, 1.5)[0], FIRST_SAMPLE, 0.95)
    with live.OpenEphysSource(serve("openephys", traces=with_inputs(3, 0)).address) as source:
        with pytest.raises(ml.InputError, match="12 different channels of the stream, from 0 to 14"):
            live.LiveSorter(source, fitted("rt_sort"), channels=range(4, 16))
        assert_true_to_offline(run(source, 1.5, channels=range(3, 15))[0], FIRST_SAMPLE, 0.95)


def test_a_replay_with_an_unwired_channel_is_calibrated_and_sorted():
    recording = scene("rt_sort")[0]
    probe = probe_at(np.array([[0, -100], *positions()]))
    probe.set_device_channel_indices([-1, *range(1, 13)])
    source = live.ReplaySource(like(recording, with_inputs(1, 0), probe.contact_positions), speed=np.inf)
    spikes, _ = run(source, model=live.calibrate(source, 8, probe=probe))
    true = [train[train > 8 * RATE] for train in trains(scene("rt_sort")[1])]
    assert accuracy(true, [spikes["sample_index"][spikes["unit_index"] == unit] for unit in range(4)], 8) > 0.9


def test_open_ephys_gets_heartbeats_and_its_long_blocks_are_named(serve):
    server = serve("openephys", block_ms=23)
    with pytest.warns(ml.SortingWarning, match=r"blocks of 2\d ms.*smaller buffer"):
        source = live.OpenEphysSource(server.address)
    with source:
        assert source.block_ms == pytest.approx(23, rel=0.1)
        assert_true_to_offline(run(source, 3)[0], FIRST_SAMPLE)
    beats = [json.loads(event["heartbeat"]) for event in server.stop()]
    assert len(beats) >= 2 and beats[0] == beats[1] and beats[0].keys() == {"application", "uuid", "type"}
    assert beats[0]["type"] == "heartbeat"


def test_silence_from_open_ephys_is_explained(serve):
    with pytest.raises(ml.InputError, match=r"No data of stream 'other'.*It sends \['probe'\]"):
        live.OpenEphysSource(serve("openephys").address, stream="other", timeout_s=2)
    with pytest.raises(ml.InputError, match=r"0\.2 or before.*Update the plugin"):
        live.OpenEphysSource(serve("openephys", "old_plugin").address)


CHANGES = [{}, {"first_sample": 50}, {"samples": 20}, {"rate_hz": 3e4 + 0.5}, {"stream": "probe2"}, {"channel": 0}]


@given(st.lists(st.sampled_from(CHANGES[:1] * 8 + CHANGES), min_size=2, max_size=6))
def test_messages_are_parsed_together_only_if_they_are_of_one_block(changes):
    messages = []
    for number, change in enumerate(changes):
        fields = {"channel": number + 1, "first_sample": 5, "samples": 2, "rate_hz": 3e4} | change
        values = np.full(fields["samples"], number, "<f4")
        messages.append([b"DATA\0", open_ephys_header(number, **fields), values.tobytes()])
    alone = [parse_message(frames) for frames in messages]
    numbers = [channel.numbers[0] for channel in alone]
    kinds = {(channel.stream, channel.first_sample, channel.rate_hz, channel.values.shape) for channel in alone}
    together = parse_together(messages)
    assert (together is not None) == (len(kinds) == 1 and len(set(numbers)) == len(numbers))
    if together is not None:
        assert together.numbers == numbers
        np.testing.assert_array_equal(together.values, np.concatenate([channel.values for channel in alone]))
