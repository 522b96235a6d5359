"""Judging a unit's waveform on a large array, where only some channels are read."""

import numpy as np
import pytest
from helpers import like, scene

from spikeinterface_ml.core.jobs import Job
from spikeinterface_ml.core.params import SorterParams
from spikeinterface_ml.signal.cleaning.artefact_units import ArtefactJudge
from spikeinterface_ml.signal.waveforms import open_source
from spikeinterface_ml.simulation.shapes import add_train, spike_shape

RATE_HZ = 20_000
CHANNELS = 320


@pytest.mark.parametrize("main", [0, 170, CHANNELS - 1])
def test_one_waveform_is_a_spike_on_a_few_channels_and_an_artefact_on_all(main):
    rng = np.random.default_rng(main)
    positions_um = np.c_[np.arange(CHANNELS) % 16, np.arange(CHANNELS) // 16] * 17.5
    footprint = 1 / (1 + (np.linalg.norm(positions_um - positions_um[main], axis=1) / 25) ** 2)
    shape = spike_shape(rng, "somatic")
    traces = rng.normal(size=(RATE_HZ, CHANNELS))
    times_s = 0.02 * np.arange(1, 49) + rng.uniform(0, 0.005, 48)
    for some_times_s, sizes in ((times_s[::2], footprint), (times_s[1::2], np.ones(CHANNELS))):
        trace = np.zeros(RATE_HZ, "float32")
        add_train(trace, RATE_HZ, shape, some_times_s, np.full(len(some_times_s), 20.0))
        traces += np.outer(trace, sizes)

    calibration, source = open_source(like(scene("rt_sort")[0], (10 * traces).astype("int16"), positions_um))
    row = source.channels.tolist().index(main)
    judge = ArtefactJudge(source, calibration.layout, SorterParams())
    trains = [times_s[::2] * RATE_HZ, times_s[1::2] * RATE_HZ]
    assert judge.are_artefacts(trains, [row, row], Job.silent()).tolist() == [False, True]
