import io
import json
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import spikeinterface.core as si
import stand_ins
from helpers import ROOT, accuracy, clean, fitted, python, scene, trains
from hypothesis import given
from hypothesis import strategies as st
from live_rigs import RATE, SOURCES, VirtualClock, assert_true_to_offline, run, wait_until_subscribed
from stand_ins import FIRST_SAMPLE, SKIPPED

import spikeinterface_ml as ml
from spikeinterface_ml import live
from spikeinterface_ml.live.clock import SampleClock
from spikeinterface_ml.live.open_ephys_messages import parse_message
from spikeinterface_ml.live.spikeglx_link import RefusedError, read_samples


@pytest.mark.parametrize(
    ("kind", "fault", "counted"),
    [
        *((kind, "none", {}) for kind in SOURCES),
        *((kind, "channels", {"wrong_channel_count": 1}) for kind in SOURCES),
        ("openephys", "skip", {"skipped_samples": SKIPPED}),
        ("spikeglx", "skip", {"skipped_samples": pytest.approx(SKIPPED + 100, abs=100)}),  # and a few replies' time
        ("openephys", "drop", {"dropped_connection": 1, "skipped_samples": SKIPPED}),
        ("spikeglx", "drop", {"dropped_connection": 1}),
        ("openephys", "malformed", {"malformed_message": 5, "lost_channel_message": 11}),  # a stray block lacks 11
        ("spikeglx", "malformed", {"malformed_message": 1}),
        ("openephys", "lose", {"lost_channel_message": 1}),
    ],
)
def test_faults_are_counted_and_sample_numbers_stay_true(serve, kind, fault, counted):
    server = serve(kind, fault, delay_ms=0.2 if fault == "none" else 2)  # over a quick link, most polls find nothing
    with SOURCES[kind](server.address) as source:
        spikes, status = run(source, 3)
    assert status["faults"] == counted
    assert spikes["sample_index"][-1] > FIRST_SAMPLE + 2.5 * RATE and set(spikes["segment_index"]) == {0}
    assert_true_to_offline(spikes, FIRST_SAMPLE, 0.7 if "skipped_samples" in counted else 0.95)


@pytest.mark.parametrize("kind", SOURCES)
def test_a_restart_begins_a_new_segment(serve, kind, tmp_path):
    with SOURCES[kind](serve(kind, "restart").address) as source:
        spikes, status = run(source, 3, folder=tmp_path / "out")
    assert status["faults"] == {"restarted_acquisition": 1}
    assert_true_to_offline(spikes[spikes["segment_index"] == 0], FIRST_SAMPLE)
    later, reference = spikes[spikes["segment_index"] == 1], clean("rt_sort").to_spike_vector()["sample_index"]
    restarted_at = np.bincount((reference[:, None] - later["sample_index"]).ravel().clip(0))[1:].argmax() + 1
    assert restarted_at >= stand_ins.FAULT_S * RATE
    assert_true_to_offline(later, -restarted_at)
    saved = si.load(tmp_path / "out" / "sorting")
    assert (
        saved.get_num_segments() == 2
        and saved.to_spike_vector()["sample_index"].tolist() == spikes["sample_index"].tolist()
    )


@pytest.mark.parametrize("kind", SOURCES)
def test_a_source_with_other_channels_is_refused(serve, kind):
    with (
        SOURCES[kind](serve(kind, traces=scene("rt_sort")[0].get_traces()[:, :9]).address) as source,
        pytest.raises(ml.InputError, match="9 channels and the model 12"),
    ):
        live.LiveSorter(source, fitted("rt_sort"))


@pytest.mark.parametrize("kind", [*SOURCES, "replay"])
def test_a_stalled_consumer_gets_no_stale_spikes(serve, clock, kind, tmp_path):
    stalled = []

    def stall_once(_, spikes):
        if not stalled:
            stalled.append(clock.sleep(2))

    with live.ReplaySource(scene("rt_sort")[0]) if kind == "replay" else SOURCES[kind](serve(kind).address) as source:
        spikes, status = run(source, 4, stall_once, stale_ms=400, max_lag_s=1.5, folder=tmp_path / "out")
    assert status["faults"].keys() >= {"stalled_consumer", "stale_spikes", "dropped_samples"}
    assert spikes["latency_ms"].max() <= 400 and np.diff(spikes["sample_index"]).max() > 1.5 * RATE
    saved = si.load(tmp_path / "out" / "sorting").to_spike_vector()
    assert len(saved) == len(spikes) + status["faults"]["stale_spikes"]
    assert_true_to_offline(saved, 0 if kind == "replay" else FIRST_SAMPLE, 0.6)


def test_calibration_on_the_stream(serve):
    recording, truth = scene("rt_sort")
    with live.OpenEphysSource(serve("openephys", "skip").address) as source:
        with pytest.raises(ml.InputError, match="no probe"):
            live.calibrate(source, 8)
        model = live.calibrate(source, 8, probe=recording.get_probe())
    assert source.faults["skipped_samples"] == SKIPPED
    assert accuracy(trains(truth), trains(model.sort(recording)), 8) > 0.9


def test_blanking_from_the_callback(clock):
    blanks = []

    def blank_once(sorter, spikes):
        if not blanks:
            blanks.append((start := int(spikes["sample_index"][0]) + 2000, start + 20_000))
            sorter.blank(*blanks[0])

    spikes, _ = run(live.ReplaySource(scene("rt_sort")[0], block_ms=5), 3, blank_once)
    assert not ((spikes["sample_index"] >= blanks[0][0]) & (spikes["sample_index"] < blanks[0][1])).any()
    assert_true_to_offline(spikes[spikes["sample_index"] > blanks[0][1]], 0)


def test_a_subscriber_holds_back_what_aged_in_its_queue(clock):
    sorter = live.LiveSorter(live.ReplaySource(scene("rt_sort")[0]), fitted("rt_sort"), publish="127.0.0.1:0")
    sent = []
    with (
        live.SpikeSubscriber(sorter.address, stale_ms=200) as slow,
        live.SpikeSubscriber(sorter.address, stale_ms=60_000) as patient,
    ):
        for subscriber in (slow, patient):
            wait_until_subscribed(sorter, subscriber._socket)
        sorter.run(sent.append, duration_s=1.5)
        clock.sleep(0.2)
        heard = np.concatenate([patient.receive(60) for _ in sent])
        while slow.stale_spikes < len(heard):
            assert slow._socket.poll(60_000) and len(slow.receive(0)) == 0
    assert slow.stale_spikes == len(heard) == len(np.concatenate(sent))
    assert_true_to_offline(heard, 0)
    np.testing.assert_allclose(heard["latency_ms"], 1000 * (clock.now_s - heard["sample_index"] / RATE), atol=0.01)


def test_the_saved_sorting_is_at_most_half_a_second_behind(clock, tmp_path):
    given_s = []

    def check(_, spikes):
        saved = np.load(tmp_path / "out" / "sorting" / "spikes.npy")
        assert len(saved) >= sum(time_s < clock.now_s - 0.501 for time_s in given_s)
        given_s.extend([clock.now_s] * len(spikes))

    spikes, _ = run(live.ReplaySource(scene("rt_sort")[0]), 1.5, check, folder=tmp_path / "out")
    assert len(spikes) > 10 and given_s[-1] - given_s[0] > 1


@contextmanager
def command_at_work(source, model_folder, output):
    """The command in a process of its own, and the first spikes that it published."""
    options = ["--model", model_folder, "--output", output, "--publish", "127.0.0.1:0", "--stale-ms", "30000"]
    arguments = [sys.executable, "-m", "spikeinterface_ml", "live", *source, *options]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as process:
        try:
            with live.SpikeSubscriber(process.stdout.readline().split()[-1], stale_ms=30_000) as subscriber:
                heard = [subscriber.receive(60) for _ in range(20)]
            yield process, np.concatenate(heard)
        finally:
            process.kill()


def assert_saved(output, heard, offset):
    saved = si.load(output / "sorting").to_spike_vector()
    assert_true_to_offline(saved, offset)
    assert set(heard["sample_index"]) <= set(saved["sample_index"])
    assert json.loads((output / "live.json").read_text())["spikes"] >= len(heard) >= 20


@pytest.mark.whole_system
@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send Ctrl-C to one process")
def test_the_command_publishes_and_saves_until_it_is_interrupted(model_folder, tmp_path):
    """On a clock of its own, the stand-in plays only while it is asked, however long the command takes to start."""
    server = stand_ins.SpikeGLX(scene("rt_sort")[0].get_traces(), stand_ins.Options(RATE, delay_ms=0.2), VirtualClock())
    with command_at_work(["spikeglx", "--address", server.address], model_folder, tmp_path / "out") as (process, heard):
        assert "latency" in process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0
    server.stop()
    assert_saved(tmp_path / "out", heard, FIRST_SAMPLE)


def test_a_killed_command_has_saved_all_that_its_status_counted(model_folder, tmp_path):
    scene("rt_sort")[0].save(folder=tmp_path / "recording")
    with command_at_work([tmp_path / "recording"], model_folder, tmp_path / "out") as (process, heard):
        heard_s = heard["sample_index"][-1] / RATE
        assert any(float(line.split()[0]) > heard_s + 0.1 for line in process.stdout)
    assert process.returncode != 0
    assert_saved(tmp_path / "out", heard, 0)


def test_a_program_that_holds_the_status_open_does_not_stop_the_sorting(clock, tmp_path, monkeypatch):
    """As on Windows, where such a file cannot be replaced."""
    replace = Path.replace
    refusals = iter([True] * 4)

    def replace_unless_held(path, target):
        if Path(target).name == "live.json" and next(refusals, False):
            raise PermissionError(13, "The file is being used by another process")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", replace_unless_held)
    spikes, status = run(live.ReplaySource(scene("rt_sort")[0]), 1.2, folder=tmp_path / "out")
    assert len(si.load(tmp_path / "out" / "sorting").to_spike_vector()) == len(spikes)
    assert json.loads((tmp_path / "out" / "live.json").read_text()) == status


@pytest.mark.whole_system
def test_the_closed_loop_example():
    # The delay is a benchmark's matter: here, a busy machine must not make every spike stale.
    assert "end to end" in python(None, ROOT / "examples" / "closed_loop.py", "--stale-ms", 3000)


def test_the_clock_tells_a_backlog_from_a_pause():
    clock = SampleClock(1000, 0.05)
    clock.arrived(100, 10.1, True)
    assert not any(clock.arrived(sample, 12.1, False) for sample in range(200, 1000, 100))
    assert clock.age_s(900, 12.1) == pytest.approx(1.2, abs=0.001)
    assert [clock.arrived(sample, 11.2 + sample / 1000, True) for sample in (1000, 1600, 2200)] == [False, False, True]
    assert clock.age_s(2200, 13.4) == pytest.approx(0)


json_values = st.recursive(
    st.none() | st.integers() | st.floats() | st.text(max_size=3) | st.just(2), st.lists, max_leaves=2
)
content_keys = st.sampled_from(["stream", "channel_num", "sample_num", "num_samples", "sample_rate"])


@given(st.dictionaries(content_keys, json_values, max_size=2), st.sampled_from([8, 8, 7, 0]), st.integers(0, 300))
def test_fuzzed_open_ephys_messages(changes, size, cut):
    content = {"stream": "a", "channel_num": 0, "sample_num": 5, "num_samples": 2, "sample_rate": 3e4} | changes
    try:
        message = parse_message(
            [b"DATA\x00", json.dumps({"message_num": 1, "content": content}).encode()[: cut or None], bytes(size)]
        )
    except ValueError:
        return
    assert message.values.shape[1] == content["num_samples"] == 2 and message.first_sample >= 0


@given(st.integers(0, 40), st.integers(0, 3), st.binary(max_size=6))
def test_fuzzed_spikeglx_replies(start, length, inserted):
    reply = b"BINARY_DATA 2 3 uint64(9)\n" + bytes(12) + b"OK\n"
    try:
        first, traces = read_samples(io.BytesIO(reply[:start] + inserted + reply[start + length :]), 2, 10)
    except (ValueError, OSError, RefusedError):
        return
    assert first >= 0 and traces.shape[1] == 2 and len(traces) <= 10
