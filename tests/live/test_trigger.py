import time

import numpy as np
import pandas as pd
import pytest
import spikeinterface.core as si
from helpers import clean, command, fitted, hits, scene, trains
from live_rigs import RATE, SOURCES, run
from stand_ins import FIRST_SAMPLE

import spikeinterface_ml as ml
from spikeinterface_ml import live
from spikeinterface_ml.live.outputs import Output

LINES = {"openephys": "3", "spikeglx": "Dev1/port1/line2"}
COMMANDS = {
    "openephys": ["TTL Line=3 State=0", "TTL Line=3 State=1"],
    "spikeglx": ["NIDOSET Dev1/port1/line2 0", "NIDOSET Dev1/port1/line2 1024"],
}


class Line(Output):
    """Fails the commands whose numbers are in `failing`."""

    def __init__(self, failing=()):
        self.states = []
        self.failing = failing
        self.count = 0

    def set(self, is_high):
        self.count += 1
        if self.count in self.failing:
            raise TimeoutError("no reply")
        self.states.append(is_high)

    def close(self):
        pass


def sort_live(kind, server, tmp_path, *flags):
    fitted("rt_sort").save(tmp_path / "model", overwrite=True)
    places = ("--address", server.address, "--publish", "127.0.0.1:0", "--output", tmp_path / "out")
    command("live", kind, "--model", tmp_path / "model", *places, "--stale-ms", 3000, "--duration-s", 3, *flags)
    return [event for event in server.stop() if "command" in event]


@pytest.mark.parametrize("kind", SOURCES)
def test_the_command_pulses_a_line_for_one_unit_and_logs_it(serve, kind, tmp_path):
    server = serve(kind)
    flags = ["--trigger", 2, "--trigger-line", LINES[kind], "--min-interval-ms", 200]
    if kind == "openephys":
        flags += ["--trigger-address", server.trigger_address]
    events = sort_live(kind, server, tmp_path, *flags)
    log = pd.read_csv(tmp_path / "out" / "pulses.csv")
    low, high = COMMANDS[kind]
    assert len(log) >= 3 and [event["command"] for event in events] == [low, *[high, low] * len(log)]
    assert hits(log["sample_index"].to_numpy() - FIRST_SAMPLE, trains(clean("rt_sort"))[2], 1) == len(log)

    risen = np.array([event["sample"] for event in events[1::2]])
    assert np.diff(risen).min() >= 0.2 * RATE
    # The rig's own clock sees each pulse after it was sent, and also sees the delay that all blocks share.
    assert (log["latency_ms"] <= log["confirmed_ms"]).all()
    assert (log["latency_ms"] <= (risen - log["sample_index"]) * 1000 / RATE + 1).all()


@pytest.mark.parametrize("kind", SOURCES)
def test_nothing_is_sent_unless_asked(serve, kind, tmp_path):
    assert sort_live(kind, serve(kind), tmp_path, "--duration-s", 1) == []
    assert len(si.load(tmp_path / "out" / "sorting").to_spike_vector()) > 10


def test_a_stale_spike_gives_no_pulse():
    stalls = []

    def stall_once(*_):
        if not stalls:
            stalls.append(time.time())
            time.sleep(1.5)

    trigger = live.Trigger(Line(), range(4), min_interval_ms=2, blank_ms=0)
    spikes, status = run(live.ReplaySource(scene("rt_sort")[0]), 3, stall_once, stale_ms=300, trigger=trigger)
    assert status["faults"]["stale_spikes"] > 10 and status["pulses"] == len(trigger.pulses) > 10
    assert {pulse.sample_index for pulse in trigger.pulses} <= set(spikes["sample_index"])
    assert max(pulse.latency_ms for pulse in trigger.pulses) <= 301


def test_the_signal_is_blanked_after_a_pulse():
    trigger = live.Trigger(Line(), [0], min_interval_ms=900, blank_ms=400)
    spikes, _ = run(live.ReplaySource(scene("rt_sort")[0]), 3, trigger=trigger)
    assert len(trigger.pulses) >= 2
    for pulse in trigger.pulses:
        after_ms = (spikes["sample_index"] - pulse.sample_index) * 1000 / RATE
        assert not ((after_ms > pulse.latency_ms + 5) & (after_ms < 400)).any()


def test_a_failed_pulse_is_not_repeated_and_the_line_ends_low():
    line = Line(failing={1, 2, 3, 6})
    trigger = live.Trigger(line, range(4))
    _, status = run(live.ReplaySource(scene("rt_sort")[0]), 2, trigger=trigger)
    assert status["faults"]["failed_pulse"] == 1 and status["faults"]["line_left_high"] == 2
    assert line.states == [False, *[True, False] * (len(trigger.pulses) - 1)]
    assert np.isnan([pulse.confirmed_ms for pulse in trigger.pulses]).tolist().count(True) == 1


def test_a_line_that_cannot_be_set_is_refused_at_the_start(serve):
    with pytest.raises(ml.InputError, match=r"cannot set Dev2/port0/line1.*no such device"):
        live.SpikeGLXOutput(serve("spikeglx").address, line="Dev2/port0/line1")
    with pytest.raises(ml.InputError, match="not the ZMQ Interface's"):
        live.OpenEphysOutput(serve("openephys").address)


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
def test_unclear_triggers_are_refused(flags, message, serve, tmp_path):
    with pytest.raises(ml.InputError, match=message):
        sort_live("spikeglx", serve("spikeglx"), tmp_path, *flags)
    assert not (tmp_path / "out").exists()
