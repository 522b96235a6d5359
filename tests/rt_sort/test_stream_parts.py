"""The stream's queues and its subtraction of ripples, against plain Python and a known wave."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spikeinterface_ml.rt_sort.held import HeldSpikes
from spikeinterface_ml.signal.cleaning.artefact_rules import make_artefact_rules
from spikeinterface_ml.signal.cleaning.slow_waves import SlowWaves
from spikeinterface_ml.signal.geometry import Layout
from spikeinterface_ml.signal.peaks import Peaks
from spikeinterface_ml.units.matching.trials import Trials, queued


def columns(rows, count):
    return np.array(rows, np.int64).reshape(-1, count).T.copy()


@given(st.lists(st.lists(st.tuples(st.integers(0, 30), st.integers(0, 3)), max_size=8), max_size=6))
def test_held_spikes_come_out_once_and_in_order_as_soon_as_they_are_due(blocks):
    held = HeldSpikes()
    given_so_far = []
    returned = []
    for index, block in enumerate([*blocks, [], [], []]):
        spikes = [(10 * index + sample, unit) for sample, unit in block]
        given_so_far += spikes
        returned += zip(*held.due(*columns(spikes, 2), before=10 * index + 10))
        assert returned == sorted(spike for spike in given_so_far if spike[0] < 10 * index + 10)


@given(st.lists(st.tuples(st.integers(0, 60), st.integers(0, 3), st.integers(1, 4)), max_size=30))
def test_peaks_are_tried_hop_by_hop_and_the_largest_first(peaks):
    times, channels, sizes = columns(peaks, 3)
    waiting = Trials(samples=np.array([-5]), channels=np.array([2]))
    trials = queued(waiting, Peaks(times, channels, sizes.astype(float)), hop_start=7, hop=20)
    in_order = sorted(peaks, key=lambda peak: ((peak[0] - 7) // 20, -peak[2], peak[0], peak[1]))
    assert list(zip(*trials)) == [(-5, 2)] + [(time, channel) for time, channel, _ in in_order]


@pytest.mark.parametrize("frame", [20, 25, 30])
def test_most_of_a_ripple_is_subtracted_and_a_quiet_channel_is_left_alone(frame):
    rate_hz = 1000.0 * frame
    noise = np.random.default_rng(0).normal(size=(60 * frame, 3)).astype("float32")
    ripple = np.outer(np.sin(2 * np.pi * 220 * np.arange(len(noise)) / rate_hz), [12, 8, 0])
    traces = (noise + ripple).astype("float32")
    lone_wires = Layout(np.c_[np.zeros(3), 500 * np.arange(3)], np.arange(3))
    rules = make_artefact_rules(lone_wires, rate_hz=rate_hz, frame=frame)._replace(far_channels=np.full((3, 1), -1))
    slow_waves = SlowWaves(rules, rate_hz=rate_hz)
    for block in np.split(traces, [frame, 4 * frame, 23 * frame]):
        slow_waves.subtract(block)
    settled = slice(10 * frame, None)
    assert (traces - noise)[settled].var() < 0.05 * ripple[settled].var()
    np.testing.assert_array_equal(traces[:, 2], noise[:, 2])
