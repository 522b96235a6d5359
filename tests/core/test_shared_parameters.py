"""The parameters that the sorters share, each at the stage that uses it."""

import numpy as np
import pytest
import spikeinterface.core as si
from helpers import assert_identical, clean, fitted, like, scene

import spikeinterface_ml as ml
from spikeinterface_ml import simulation
from spikeinterface_ml.core.jobs import Job
from spikeinterface_ml.core.params import PUBLISHED_SIGNAL, SorterParams
from spikeinterface_ml.pipeline.preparation import prepare_for_fitting
from spikeinterface_ml.signal.periods import NO_BLIND_PERIODS, blind_periods
from spikeinterface_ml.signal.spans import Span
from spikeinterface_ml.signal.waveforms import SPIKE_BAND_HZ
from spikeinterface_ml.simulation.troubles import TROUBLES, Rig

RATE = 20_000


def noise(seconds, channels):
    return np.random.default_rng(0).standard_normal((seconds * RATE, channels), np.float32)


def prepared(recording, **params):
    params = SorterParams.resolve(params)
    return prepare_for_fitting(recording, params, blind=NO_BLIND_PERIODS, band_hz=SPIKE_BAND_HZ, job=Job(params))


def test_the_blank_reaches_as_far_as_asked_on_each_side_of_a_stimulus():
    params = SorterParams(stimulus_times_s=[0.5], stimulus_before_ms=2, stimulus_after_ms=7)
    assert blind_periods(si.NumpyRecording([noise(1, 1)], RATE), params).tolist() == [[0, 10_000 - 40, 10_000 + 140]]


@pytest.mark.parametrize(("max_noise_ratio", "used"), [(3.2, [0, 1, 2, 3]), (2.8, [0, 2, 3])])
def test_a_channel_with_thrice_the_noise_is_used_only_below_the_limit(max_noise_ratio, used):
    calibration, _ = prepared(si.NumpyRecording([noise(2, 4) * [1, 3, 1, 1]], RATE), max_noise_ratio=max_noise_ratio)
    assert calibration.used == used


@pytest.mark.parametrize("trouble", ["tones", "noisy_reference", "ripples", "transients", "noisy_channel"])
def test_a_fault_stays_in_the_signal_only_if_its_step_is_off(trouble):
    """The other steps are off, since several of them could take out the same fault."""
    add_fault, switch = TROUBLES[trouble]
    rig = Rig(noise(6, 12), RATE, seed=0, main_channel=0)

    def filtered(**params):
        _, source = prepared(like(scene("rt_sort")[0], rig.traces), **PUBLISHED_SIGNAL | params)
        return source.filtered(Span(0, 0, len(rig.traces)), margin=0, band_hz=SPIKE_BAND_HZ).traces / source.gains

    sound = filtered()
    add_fault(rig)
    left_on, left_off = (np.mean((filtered(**{switch: is_on}) - sound) ** 2) for is_on in (True, False))
    assert left_on < left_off / 4


def test_motion_is_estimated_only_if_asked_for():
    recording, _ = simulation.dense_recording(16, 8, 10, sampling_frequency=RATE, drift_um=30, amplitudes_uv=(90, 250))
    brief = {"match_templates": False, "sequence_duration_s": 1}
    assert np.ptp(ml.fit("rt_sort", recording, **brief).motion.displacement[0]) == pytest.approx(30, abs=10)
    assert ml.fit("rt_sort", recording, estimate_motion=False, **brief).motion is None


@pytest.mark.parametrize(
    "params",
    [
        {"chunk_size": 5000},
        {"chunk_duration": "250ms"},
        {"chunk_memory": "80k"},  # a sample of four channels has 16 bytes
        {"total_memory": "80k", "n_jobs": 1},
    ],
)
def test_each_way_to_give_a_chunk_s_length(params):
    assert Job(SorterParams(**params)).chunk_samples(si.NumpyRecording([noise(1, 4)], RATE)) == 5000


def test_job_arguments_change_nothing(sorter):
    """Nor does the seed of RT-Sort, which makes no random choice."""
    recording = scene(sorter)[0]
    model = ml.fit(
        sorter,
        recording,
        n_jobs=2,
        chunk_duration=0.7,
        progress_bar=True,
        pool_engine="process",
        mp_context="spawn",
        max_threads_per_worker=2,
        seed=int(sorter == "rt_sort"),
    )
    np.testing.assert_equal(model._stored()[1], fitted(sorter)._stored()[1])
    sorting = model.sort(recording)
    assert_identical(sorting, clean(sorter))
    for name in clean(sorter).get_property_keys():
        np.testing.assert_array_equal(sorting.get_property(name), clean(sorter).get_property(name))
