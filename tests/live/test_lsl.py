import os
import sys
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from confined import run_confined
from helpers import ROOT, accuracy, scene, trains
from hypothesis import given, settings
from hypothesis import strategies as st
from live_rigs import RATE, assert_true_to_offline, fitted_with_names, run

import spikeinterface_ml as ml
from spikeinterface_ml import live
from spikeinterface_ml.live.lsl_numbers import SampleNumbers


class Inlet:
    """Stands in for pylsl's, with half a second missing and in other units than the model's."""

    def __init__(self, *, labels=None, units=None, factors=0.01, order=slice(None)):
        self.samples = np.r_[0:30_000, 40_000:200_000]
        self.is_idle = False
        self.traces = scene("rt_sort")[0].get_traces()[:, order] * factors
        self.info = lambda: SimpleNamespace(
            nominal_srate=lambda: RATE,
            channel_count=lambda: self.traces.shape[1],
            channel_format=lambda: 1,
            get_channel_labels=lambda: labels,
            get_channel_units=lambda: units,
        )

    def pull_chunk(self, timeout, max_samples, dest_obj):
        self.is_idle = not self.is_idle
        rows, self.samples = np.split(self.samples, [0 if self.is_idle else min(max_samples, 77)])
        dest_obj[: len(rows)] = self.traces[rows]
        return None, list(1234.5 + rows / RATE)


def test_a_gap_and_undeclared_units(clock):
    spikes, status = run(live.LSLSource(inlet=Inlet()), 4, stale_ms=300)  # a gap takes 250 ms to show
    assert status["faults"] == {"changed_gain": 1, "skipped_samples": 10_000}
    assert_true_to_offline(spikes, 0, 0.8)


def test_channels_are_found_by_their_labels(clock):
    names = [f"CH{2 * place + 1}" for place in range(2, 15)]
    model = fitted_with_names(*names[:12])
    spikes, _ = run(live.LSLSource(inlet=Inlet(labels=names[11::-1], order=slice(None, None, -1))), 4, model=model)
    assert_true_to_offline(spikes, 0, 0.8)
    with pytest.raises(ml.InputError, match=r"lacks \['CH5'\]"):
        live.LiveSorter(live.LSLSource(inlet=Inlet(labels=names[1:])), model)


def test_declared_units_are_converted_and_an_unknown_one_is_left_alone(clock):
    per_microvolt = {"microvolts": 1, "µV": 1, "μV": 1, "uV": 1, "-6": 1, "mV": 1e-3, "millivolt": 1e-3, "-3": 1e-3}
    per_microvolt |= {"Volts": 1e-6, "V": 1e-6, "nV": 1e3}
    factors = np.r_[scene("rt_sort")[0].get_channel_gains()[0] * np.array([*per_microvolt.values()]), 1]
    spikes, status = run(live.LSLSource(inlet=Inlet(units=[*per_microvolt, None], factors=factors)), 4, stale_ms=300)
    assert status["faults"] == {"skipped_samples": 10_000}
    assert_true_to_offline(spikes, 0, 0.8)


def test_a_model_that_was_calibrated_on_volts_knows_its_units(clock):
    recording, truth = scene("rt_sort")
    inlet = Inlet(units=["volts"] * 12, factors=1e-6 * recording.get_channel_gains())
    model = live.calibrate(live.LSLSource(inlet=inlet), 8, probe=recording.get_probe())
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=".*change of gain")
        assert accuracy(trains(truth), trains(model.sort(recording)), 8) > 0.9


@settings(max_examples=30)
@given(
    stall_ms=st.integers(0, 600),
    catching_up=st.sampled_from([1.5, 4, 1000]),
    lost_ms=st.sampled_from([0, 0, 30, 400]),
    chunk_ms=st.sampled_from([2, 10]),
    slowness=st.sampled_from([0.999, 1, 1.003]),
)
def test_late_pushes_shift_nothing_and_losses_are_counted(stall_ms, catching_up, lost_ms, chunk_ms, slowness):
    """Each value is its sample's true number. As in liblsl, a chunk's stamps count back from when it is pushed."""
    numbers = SampleNumbers(1000, gap_s=0.02)
    kept = np.r_[0:3000, 3000 + lost_ms : 4500]
    blocks = []
    pushed_s = 0
    for chunk in kept.reshape(-1, chunk_ms):
        pushed_s = max(slowness * chunk[-1] / 1000, pushed_s + chunk_ms / 1000 / catching_up)
        pushed_s += stall_ms / 1000 * (chunk[0] == 500)
        blocks += numbers.add(chunk[:, None], pushed_s + (chunk - chunk[-1]) / 1000, waited=True)
    np.testing.assert_array_equal(np.concatenate([block.traces[:, 0] for block in blocks]), kept)
    for block in blocks:
        error = block.traces[[0, -1], 0] - [block.first_sample, block.stop_sample - 1]
        assert block.acquisition == 0 and np.abs(error).max() <= (2 if lost_ms and block.first_sample >= 3000 else 0)


def test_stamps_from_another_clock_begin_a_new_acquisition():
    stamps = np.array([90, 90.001, 90.002, 5, 5.001, 5.002])
    blocks = SampleNumbers(1000, gap_s=0.02).add(np.zeros((6, 1)), stamps, waited=True)
    assert [(block.acquisition, block.first_sample, len(block.traces)) for block in blocks] == [(0, 0, 3), (1, 0, 3)]


@pytest.mark.whole_system
def test_the_real_library_with_a_stall_and_a_restarted_sender(tmp_path):
    (tmp_path / "lsl.cfg").write_text("[multicast]\nResolveScope = machine\n[ports]\nIPv6 = disable\n")
    environment = os.environ | {"LSLAPICFG": str(tmp_path / "lsl.cfg")}
    result = run_confined(sys.executable, ROOT / "tests" / "lsl_senders.py", env=environment)
    if "could not be loaded" in result.stderr:
        pytest.skip("pylsl lacks its library here")
    assert result.returncode == 0, result.stderr[-2000:]
    assert result.stdout.split() == ["acquisitions=2", "shifts=2", "dropped_connection=1", "A=1000", "B=1"]
