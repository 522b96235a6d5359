from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import spikeinterface.core as si
from helpers import clean, command, hits, scene, trains
from live_rigs import RATE, SOURCES, run
from stand_ins import FIRST_SAMPLE

import spikeinterface_ml as ml
from spikeinterface_ml import live
from spikeinterface_ml.live.clock import UnixClock
from spikeinterface_ml.live.outputs import Output


class Line(Output):
    """Fails the commands whose numbers are in `failing`."""

    def __init__(self, clock, failing=(), error=TimeoutError, delay_s=0):
        self.clock = clock
        self.states = []
        self.failing = failing
        self.error = error
        self.delay_s = delay_s
        self.count = 0

    def set(self, is_high):
        self.count += 1
        self.clock.sleep(self.delay_s)
        if self.count in self.failing:
            raise self.error("it failed")
        self.states.append(is_high)

    def close(self):
        pass


@pytest.fixture
def sort_live(clock, model_folder, tmp_path):
    """Runs the command, and returns the states that the rig's lines were given."""

    def sort(kind, server, *flags):
        places = ("--address", server.address, "--publish", "127.0.0.1:0", "--output", tmp_path / "out")
        command("live", kind, "--model", model_folder, *places, "--duration-s", 3, *flags)
        clock.sleep(0.1)  # for the block that lowers the line
        return server.states

    return sort


@pytest.mark.parametrize(
    ("kind", "line"), [("openephys", "3"), ("spikeglx", "Dev1/port1/line2"), ("spikeglx", "slot21/ao3")]
)
def test_the_command_pulses_a_line_for_one_unit_and_logs_it(serve, sort_live, kind, line, tmp_path):
    server = serve(kind)
    flags = ["--trigger", 2, "--trigger-line", line, "--min-interval-ms", 200]
    if kind == "openephys":
        flags += ["--trigger-address", server.trigger_address]
    events = sort_live(kind, server, *flags)
    if kind == "spikeglx":  # Open Ephys was not yet acquiring when the line was checked
        assert not events.pop(0)["is_high"]
    log = pd.read_csv(tmp_path / "out" / "pulses.csv")
    assert len(log) >= 3 and [event["is_high"] for event in events] == [True, False] * len(log)
    assert {event["line"] for event in events} == {line}
    assert hits(log["sample_index"].to_numpy() - FIRST_SAMPLE, trains(clean("rt_sort"))[2], 1) == len(log)

    risen = np.array([event["sample"] for event in events[::2]])
    assert np.diff(risen).min() >= (0.2 if kind == "spikeglx" else 0.194) * RATE  # Open Ephys waits for a block
    # The rig's own clock sees each pulse after it was sent, and also sees the delay that all blocks share.
    assert (log["latency_ms"] <= log["confirmed_ms"]).all()
    unseen_ms = (risen - log["sample_index"]) * 1000 / RATE - log["latency_ms"]
    assert unseen_ms.between(-1000 / RATE, 5.55).all()  # a block of Open Ephys's, or two replies of SpikeGLX's


@pytest.mark.parametrize(("block_ms", "is_the_source"), [(100, True), (23, False)])
def test_each_state_of_an_open_ephys_line_has_a_block_of_its_own(serve, clock, block_ms, is_the_source):
    server = serve("openephys", block_ms=block_ms)
    with live.OpenEphysSource(server.address) as rig, live.OpenEphysOutput(server.trigger_address) as output:
        trigger = live.Trigger(output, range(4), min_interval_ms=2, blank_ms=0)
        run(rig if is_the_source else live.ReplaySource(scene("rt_sort")[0]), 1.5, trigger=trigger, stale_ms=200)
    clock.sleep(0.3)
    events = server.states[1:]
    assert len(trigger.pulses) >= 2 and [event["is_high"] for event in events] == [True, False] * len(trigger.pulses)
    assert len({event["block"] for event in events}) == len(events)


def test_the_blank_covers_an_open_ephys_pulse_until_its_line_is_low(serve, clock):
    server = serve("openephys", block_ms=100)
    with live.OpenEphysSource(server.address) as source, live.OpenEphysOutput(server.trigger_address) as output:
        spikes, _ = run(source, 3, trigger=live.Trigger(output, range(4), min_interval_ms=700), stale_ms=200)
    clock.sleep(0.3)
    pulses = np.reshape([event["sample"] for event in server.states[1:]], (-1, 2))
    expected = clean("rt_sort").to_spike_vector()["sample_index"] + FIRST_SAMPLE
    assert sum(((expected > rise) & (expected < fall)).sum() for rise, fall in pulses) > 3
    assert not any(((spikes["sample_index"] > rise) & (spikes["sample_index"] < fall)).any() for rise, fall in pulses)


@pytest.mark.parametrize("fault", [None, "stop_at_pulse"])
def test_an_open_ephys_that_is_not_acquiring_confirms_no_pulse(serve, fault):
    server = serve("openephys", fault)
    if fault:  # it acquires from its first client on
        live.OpenEphysSource(server.address).close()
    with live.OpenEphysOutput(server.trigger_address) as output:
        trigger = live.Trigger(output, range(4), pulse_ms=300, min_interval_ms=400)
        _, status = run(live.ReplaySource(scene("rt_sort")[0]), 0.7, trigger=trigger)
    assert not any(event["is_high"] for event in server.states) and status["faults"]["failed_pulse"] == 1
    assert len(trigger.pulses) <= bool(fault) and all(np.isnan(pulse.confirmed_ms) for pulse in trigger.pulses)


@pytest.mark.parametrize("kind", SOURCES)
def test_nothing_is_sent_unless_asked(serve, sort_live, kind, tmp_path):
    assert sort_live(kind, serve(kind), "--duration-s", 1) == []
    assert len(si.load(tmp_path / "out" / "sorting").to_spike_vector()) > 10


def test_a_stale_spike_gives_no_pulse(clock):
    stalls = []

    def stall_once(*_):
        if not stalls:
            stalls.append(clock.sleep(1.5))

    trigger = live.Trigger(Line(clock), range(4), min_interval_ms=2, blank_ms=0)
    spikes, status = run(live.ReplaySource(scene("rt_sort")[0]), 3, stall_once, stale_ms=300, trigger=trigger)
    assert status["faults"]["stale_spikes"] > 10 and status["pulses"] == len(trigger.pulses) > 10
    assert {pulse.sample_index for pulse in trigger.pulses} <= set(spikes["sample_index"])
    assert max(pulse.latency_ms for pulse in trigger.pulses) <= 300


@pytest.mark.parametrize(("delay_s", "blank_ms"), [(0, 400), (0.2, 1)])
def test_the_signal_is_blanked_during_and_after_a_pulse_however_slow_the_rig(clock, delay_s, blank_ms):
    trigger = live.Trigger(Line(clock, delay_s=delay_s), [0], min_interval_ms=700, blank_ms=blank_ms)
    spikes, _ = run(live.ReplaySource(scene("rt_sort")[0]), 3, trigger=trigger)
    assert len(trigger.pulses) >= 2
    for pulse in trigger.pulses:
        after_ms = (spikes["sample_index"] - pulse.sample_index) * 1000 / RATE
        blank_end_ms = pulse.latency_ms + 2000 * delay_s + 1 + blank_ms  # two commands, the pulse and the blank
        assert pulse.confirmed_ms == pytest.approx(pulse.latency_ms + 1000 * delay_s, abs=0.002)
        assert not ((after_ms > pulse.latency_ms) & (after_ms < blank_end_ms)).any()


@pytest.mark.parametrize(("error", "unconfirmed"), [(TimeoutError, 1), (ConnectionRefusedError, 0)])
def test_a_failed_pulse_is_not_repeated_nor_logged_if_refused_and_the_line_ends_low(clock, error, unconfirmed):
    line = Line(clock, failing={1, 2, 3, 6}, error=error)
    trigger = live.Trigger(line, range(4))
    _, status = run(live.ReplaySource(scene("rt_sort")[0]), 1.5, trigger=trigger)
    assert status["faults"]["failed_pulse"] == 1 and status["faults"]["line_left_high"] == 2
    assert line.states == [False, *[True, False] * (len(trigger.pulses) - unconfirmed)]
    assert np.isnan([pulse.confirmed_ms for pulse in trigger.pulses]).sum() == unconfirmed


@pytest.mark.parametrize(
    ("options", "line", "message"),
    [
        ({}, "Dev2/port0/line1", "cannot set Dev2/port0/line1.*the device has that line"),
        ({}, "slot21/ao4", "Channel '4' not enabled"),
        ({"fault": "no_run"}, "slot21/ao3", "Start a run"),
        ({"unknown": ["NIDOSET"]}, "Dev1/port0/line1", "SpikeGLX is too old"),
        ({"unknown": ["OBXAOSET"]}, "slot21/ao3", "SpikeGLX is too old"),
    ],
)
def test_a_spikeglx_line_that_cannot_be_set_is_refused_at_the_start(serve, options, line, message):
    with pytest.raises(ml.InputError, match=message):
        live.SpikeGLXOutput(serve("spikeglx", **options).address, line=line)


def test_only_a_network_events_plugin_that_understands_the_command_is_accepted(serve, monkeypatch):
    server = serve("openephys", "old_network_events")
    heartbeat_address = f"127.0.0.1:{server.port + 1}"
    for address, message in [
        (heartbeat_address, "JSON message could not be read.*nor the one after that"),
        (server.trigger_address, "version 0.2.1 or later"),
    ]:
        with pytest.raises(ml.InputError, match=message):
            live.OpenEphysOutput(address)
    monkeypatch.setattr("spikeinterface_ml.live.outputs._CONNECTING_MS", 200)  # this socket never accepts
    with pytest.raises(ml.InputError, match="not the ZMQ Interface's"):
        live.OpenEphysOutput(server.address)


def test_the_time_of_day_is_fine_where_the_systems_moves_in_steps(monkeypatch):
    """As on Windows. It also follows a clock that is set forward or back."""
    true = SimpleNamespace(elapsed_s=0.004, start_s=1e9)
    windows = SimpleNamespace(
        time=lambda: (true.start_s + true.elapsed_s) // 0.015625 * 0.015625,
        get_clock_info=lambda _: SimpleNamespace(resolution=0.015625),
        perf_counter=lambda: true.elapsed_s,
        sleep=lambda seconds: setattr(true, "elapsed_s", true.elapsed_s + seconds),
    )
    monkeypatch.setattr("spikeinterface_ml.live.clock.time", windows)
    unix_clock = UnixClock()
    for jump_s in (0, 60, -3600):
        true.start_s += jump_s
        errors_s = []
        for _ in range(100):
            windows.sleep(0.0037)
            errors_s.append(abs(unix_clock.now_s() - true.start_s - true.elapsed_s))
        assert max(errors_s) < 0.016 and max(errors_s[50 if jump_s else 0 :]) < 0.0011


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--trigger", 9), "the model's are 0 to 3"),
        (("--trigger", "a"), "not a list of numbers"),
        (("--trigger", 1), "--trigger-line"),
        (("--trigger", 1, "--trigger-line", "Dev1/port0/line1 1\nSTOPRUN"), "not one line of an NI card"),
        (("--trigger", 1, "--pulse-ms", 200), "shorter than the least interval"),
        (("--trigger-line", "Dev1/port0/line1"), "No pulse would be given"),
    ],
)
def test_unclear_triggers_are_refused(flags, message, serve, sort_live, tmp_path):
    with pytest.raises(ml.InputError, match=message):
        sort_live("spikeglx", serve("spikeglx"), *flags)
    assert not (tmp_path / "out").exists()
