"""The habits of SpikeGLX and Open Ephys, and streams that carry more than a model's channels."""

import json
import socket
from unittest.mock import Mock

import numpy as np
import pytest
from helpers import accuracy, fitted, like, probe_at, scene, trains
from hypothesis import given
from hypothesis import strategies as st
from live_rigs import RATE, SOURCES, assert_true_to_offline, fitted_with_names, run
from probeinterface import read_spikeglx
from rig_files import write_spikeglx
from stand_ins import FIRST_SAMPLE, open_ephys_header

import spikeinterface_ml as ml
from spikeinterface_ml import live
from spikeinterface_ml.live.open_ephys_messages import parse_message, parse_together
from spikeinterface_ml.live.source import split_address


def positions(offset_um=0):
    return (scene("rt_sort")[0].get_channel_locations() + [0, offset_um]).tolist()


def with_inputs(before, after):
    """The scene between analogue inputs."""
    return np.pad(scene("rt_sort")[0].get_traces(), ((0, 0), (before, after)), constant_values=9000)


def test_spikeglx_over_a_slow_link_that_was_closed_while_idle(serve, clock):
    server = serve("spikeglx", delay_ms=1.5, idle_s=1, positions_um=positions())
    with live.SpikeGLXSource(server.address) as source:
        clock.sleep(1.3)  # as a fit would take
        spikes, status = run(source, 2)
    assert status["faults"] == {} and spikes["sample_index"][0] > FIRST_SAMPLE + 1.3 * RATE
    assert_true_to_offline(spikes, FIRST_SAMPLE)


def test_spikeglx_says_when_no_run_is_going(serve):
    with pytest.raises(ml.InputError, match="no run is going"):
        live.SpikeGLXSource(serve("spikeglx", "unvalidated").address)
    with pytest.raises(ml.InputError, match="no running probe 3"):
        live.SpikeGLXSource(serve("spikeglx").address, probe_index=3)
    with live.SpikeGLXSource(serve("spikeglx", "stop").address) as source:
        spikes, status = run(source, 3)
    assert status["faults"]["stopped_acquisition"] == 1 and set(spikes["segment_index"]) == {0, 1}


def test_a_spikeglx_that_is_too_old_is_named(serve, caplog):
    with pytest.raises(ml.InputError, match="is too old"):
        live.SpikeGLXSource(serve("spikeglx", unknown=["GETSTREAMSAMPLERATE"]).address)
    live.SpikeGLXSource(serve("spikeglx", unknown=["GETGEOMMAP"]).address).close()
    assert "too old to tell its electrodes" in caplog.text


def test_a_model_from_another_bank_is_refused(serve):
    with live.SpikeGLXSource(serve("spikeglx", positions_um=positions(3840)).address) as source:
        with pytest.raises(ml.InputError, match="another bank of electrodes: 12 channels"):
            live.LiveSorter(source, fitted("rt_sort"))
        assert_true_to_offline(run(source, 1, check_geometry=False)[0], FIRST_SAMPLE)


@pytest.mark.parametrize(("kind", "fault"), [("spikeglx", "bank"), ("openephys", "remap")])
def test_a_later_run_on_other_electrodes_is_not_sorted(serve, clock, kind, fault):
    with SOURCES[kind](serve(kind, fault, positions_um=positions()).address) as source:
        first = source.read(5)
        while source.faults["changed_electrodes"] < 3 and clock.now_s < 3:
            block = source.read(0.1)
            assert block is None or block.acquisition == first.acquisition
    assert source.faults["changed_electrodes"] >= 3


def test_nor_is_a_first_run_that_starts_on_another_bank_after_we_connect(serve):
    server = serve("spikeglx", "no_run", positions_um=positions())
    with live.SpikeGLXSource(server.address) as source, socket.create_connection(split_address(server.address)) as user:
        assert source.read(0.05) is None
        user.sendall(b"STARTRUN\n")
        user.recv(3)
        assert source.read(0.5) is None and source.faults["changed_electrodes"]


@pytest.mark.parametrize("first_message", [2**31 - 1000, 2**32 - 1000])
def test_open_ephys_message_numbers_may_wrap_and_pass_zero(serve, first_message):
    with live.OpenEphysSource(serve("openephys", first_message=first_message).address) as source:
        blocks = [source.read(2) for _ in range(150)]  # of 12 or 13 messages each
    assert source.faults == {} and len({block.acquisition for block in blocks}) == 1
    assert [block.first_sample for block in blocks[1:]] == [block.stop_sample for block in blocks[:-1]]


@pytest.mark.parametrize("kind", SOURCES)
def test_calibration_samples_each_channel_when_the_reader_of_a_file_does(serve, kind, tmp_path, monkeypatch):
    """Open Ephys tells no probe, so it is given one."""
    path = write_spikeglx(tmp_path / "run_g0", "run_g0_t0", np.zeros((100, 12)))
    expected = ml.read_recording(path).get_property("inter_sample_shift")
    probe = read_spikeglx(path.with_suffix(".meta")) if kind == "openephys" else None
    fit = Mock(side_effect=InterruptedError)
    monkeypatch.setattr("spikeinterface_ml.live.calibration._listen", lambda *_, **__: Mock(traces=np.zeros((9, 12))))
    monkeypatch.setattr("spikeinterface_ml.live.calibration.RTSortModel._fit", fit)
    server = serve(kind, positions_um=positions(), unused=[5])
    with SOURCES[kind](server.address) as source, pytest.raises(InterruptedError):
        live.calibrate(source, 8, probe=probe)
    recording = fit.call_args.args[0]
    assert expected.max() > 0
    np.testing.assert_array_equal(recording.get_property("inter_sample_shift"), expected[recording.channel_ids])


def test_calibration_takes_the_geometry_from_spikeglx_without_its_unused_channel(serve):
    recording, truth = scene("rt_sort")
    traces = np.insert(recording.get_traces(), 5, 0, axis=1)
    places = [*positions()[:5], [0, -100], *positions()[5:]]
    with live.SpikeGLXSource(serve("spikeglx", traces=traces, positions_um=places, unused=[5]).address) as source:
        model = live.calibrate(source, 8)
        spikes, _ = run(source, 3, model=model)
    assert list(model.channel_ids) == [0, 1, 2, 3, 4, *range(6, 13)]
    first, last = spikes["sample_index"][[0, -1]] - FIRST_SAMPLE
    true = [train[(train >= first) & (train <= last)] for train in trains(truth)]
    found = [spikes["sample_index"][spikes["unit_index"] == unit] - FIRST_SAMPLE for unit in model.unit_ids]
    assert accuracy(true, found, 8) > 0.85


@pytest.mark.parametrize("kind", SOURCES)
def test_a_model_finds_its_channels_among_others_by_their_names(serve, kind):
    names = [f"imec0.ap#AP{place}" if kind == "spikeglx" else f"CH{2 * place + 1}" for place in range(2, 14)]
    model = fitted_with_names(*names)
    with SOURCES[kind](serve(kind, traces=with_inputs(2, 3)).address) as source:
        assert_true_to_offline(run(source, 1.5, model=model)[0], FIRST_SAMPLE, 0.95)


def test_or_by_their_numbers_or_as_it_is_told(serve):
    with live.OpenEphysSource(serve("openephys", traces=with_inputs(0, 3)).address) as source:
        assert_true_to_offline(run(source, 1.5)[0], FIRST_SAMPLE, 0.95)
    with live.OpenEphysSource(serve("openephys", traces=with_inputs(3, 0)).address) as source:
        with pytest.raises(ml.InputError, match="12 different channels of the stream, from 0 to 14"):
            live.LiveSorter(source, fitted("rt_sort"), channels=range(4, 16))
        assert_true_to_offline(run(source, 1.5, channels=range(3, 15))[0], FIRST_SAMPLE, 0.95)


def test_a_replay_with_an_unwired_channel_is_calibrated_and_sorted(clock):
    recording = scene("rt_sort")[0]
    probe = probe_at(np.array([[0, -100], *positions()]))
    probe.set_device_channel_indices([-1, *range(1, 13)])
    source = live.ReplaySource(like(recording, with_inputs(1, 0), probe.contact_positions), block_ms=10)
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
        beats = [json.loads(server.heartbeats.get(timeout=60)) for _ in range(2)]
    assert beats[0] == beats[1] and beats[0].keys() == {"application", "uuid", "type"}
    assert beats[0]["type"] == "heartbeat"


def test_silence_from_open_ephys_is_explained(serve, clock):
    with pytest.raises(ml.InputError, match=r"No data of stream 'other'.*It sends \['probe'\]"):
        live.OpenEphysSource(serve("openephys").address, stream="other", timeout_s=2)
    assert clock.now_s == pytest.approx(2, abs=0.001)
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
