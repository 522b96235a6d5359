"""RT-Sort's parameters, each at the stage that uses it, on spikes made by hand.

Six electrodes lie in a line, 20 µm apart, and a spike's root is the first. A sample is 0.05 ms.
"""

from typing import NamedTuple

import numpy as np
import pytest
import spikeinterface.core as si
from helpers import DATA, needs_data, probe_at
from scipy.special import logit

from spikeinterface_ml.core.jobs import Job
from spikeinterface_ml.rt_sort.assignment import Profiles, find_matches
from spikeinterface_ml.rt_sort.context import Context
from spikeinterface_ml.rt_sort.detections import SILENT_LOGIT, ScoredSignal
from spikeinterface_ml.rt_sort.detector_files import load_detector
from spikeinterface_ml.rt_sort.fit import find_sequences
from spikeinterface_ml.rt_sort.merging import merge_on_roots, move_roots_upstream
from spikeinterface_ml.rt_sort.params import RTSortParams
from spikeinterface_ml.rt_sort.scan import scan_recording
from spikeinterface_ml.rt_sort.sequences import measure_sequence
from spikeinterface_ml.rt_sort.splitting import Branch, split_by_amplitude, split_by_interval
from spikeinterface_ml.rt_sort.templates import template_extent
from spikeinterface_ml.signal.geometry import Layout
from spikeinterface_ml.signal.motion.estimate import MotionEstimate
from spikeinterface_ml.signal.waveforms import open_source
from spikeinterface_ml.simulation.shapes import add_train, spike_shape

RATE = 20_000.0
CHANNELS = np.arange(6)
LINE = Layout(np.c_[np.zeros(6), 20.0 * CHANNELS], group_indices=np.zeros(6, int))


class Spike(NamedTuple):
    """On each electrode."""

    scores: tuple = (0.9,) * 6
    lags: tuple = (0,) * 6
    sizes: tuple = (20, 10, 10, 10, 10, 10)


def seen_on(*channels):
    return Spike(scores=np.where(np.isin(CHANNELS, channels), 0.9, 0.01))


def lagging(*lags):
    return Spike(lags=np.pad(lags, (0, 6 - len(lags))))


def cell(spike):
    """Twenty such spikes, whose size on the root has a standard deviation of 2."""
    return [spike._replace(sizes=np.add(spike.sizes, change * (CHANNELS == 0))) for change in (-2, 2)] * 10


def context_of(**params):
    params = RTSortParams.resolve({"stringent_threshold": 0.5, "loose_threshold": 0.1, **params})
    return Context(LINE, load_detector(params, RATE), params, RATE)


def signal_of(spikes, times=None):
    traces = np.zeros((100 * len(spikes) + 100, 6), np.float32)
    logits = np.full_like(traces, SILENT_LOGIT)
    for time, spike in zip(times or range(100, len(traces), 100), spikes):
        traces[np.add(time, spike.lags), CHANNELS] = np.negative(spike.sizes)
        logits[np.add(time, spike.lags), CHANNELS] = logit(spike.scores)
    return ScoredSignal(traces, logits, delay=0)


def detect(spikes, context, times=None):
    """On the first electrode."""
    signal = signal_of(spikes, times)
    detections = context.finder.detections(signal, start=50, stop=len(signal.traces) - 50)
    return detections.select(detections.channels == 0)


def sequence_of(spikes, context):
    return measure_sequence(detect(spikes, context), Branch(0, np.arange(len(spikes)), tuple(CHANNELS)), context)


def is_tried(spike, context):
    return 0 in context.finder.loose_peaks(signal_of([spike]), start=50, stop=150).channels


def is_root(spike, context):
    return detect([spike], context).is_root.any()


def is_seen_everywhere(spike, context):
    return (sequence_of(cell(spike), context).scores > 0).all()


def is_sound(spike, context):
    return sequence_of(cell(spike), context).is_sound(min_spikes=20)


def is_found(spike, context):
    return len(find_sequences(detect(20 * [spike], context), context, duration_s=10, job=Job.silent())) == 1


def matches_the_plain_cell(spike, context):
    profiles = Profiles.of([sequence_of(cell(Spike()), context)], context)
    return len(find_matches(detect([spike], context), profiles, context).costs) == 1


def merges_with_the_plain_cell(spike, context):
    detections = detect(cell(Spike()) + cell(spike), context)
    branches = [Branch(0, rows, tuple(CHANNELS)) for rows in np.split(np.arange(40), 2)]
    return len(merge_on_roots(detections, [measure_sequence(detections, own, context) for own in branches])) == 1


def moves_its_root(spike, context):
    return move_roots_upstream([sequence_of(cell(spike), context)])[0].root == 1


FAINT = Spike(scores=(0.3,) * 6)
LATE = lagging(0, 2, 2, 2, 2, 2)
LARGE_ROOT = Spike(sizes=(24, 10, 10, 10, 10, 10))
LARGE_ELSEWHERE = Spike(sizes=(20, 16, 16, 16, 16, 16))
STARTS_NEXT_DOOR = Spike(lags=(0, -2, 0, 0, 0, 0), sizes=(20, 17, 10, 10, 10, 10))
# A test, a spike, a parameter, a value with which the spike just passes, and one with which it just fails.
LIMITS = [
    (is_tried, Spike(scores=(0.03,) * 6), "loose_threshold", 0.27, 0.29),  # 0.03 has 8% of the odds of 0.279
    (is_root, FAINT, "stringent_threshold", 0.29, 0.31),
    (is_root, lagging(0, 3, 3), "codetection_ms", 0.15, 0.1),
    (is_root, seen_on(0, 2), "inner_radius_um", 41, 39),
    (is_root, Spike(sizes=(20, 10, 10, 10, 30, 10)), "outer_radius_um", 79, 81),
    (is_root, Spike(), "noise_electrodes", 7, 6),
    (is_seen_everywhere, lagging(0, 0, 0, 6), "propagation_ms", 0.3, 0.25),
    (is_seen_everywhere, seen_on(0, 1, 2), "min_score", 0.009, 0.011),
    (is_sound, seen_on(0, 1, 2, 3), "min_loose", 4, 5),
    (is_sound, seen_on(0, 2, 3, 4), "min_inner_loose", 2, 3),
    (is_found, Spike(), "min_spikes", 19, 21),
    (is_found, Spike(), "min_rate_hz", 1.95, 2.05),
    (matches_the_plain_cell, LARGE_ROOT, "max_root_z", 2.1, 1.9),
    (merges_with_the_plain_cell, LARGE_ROOT, "merge_max_root_z", 2.1, 1.9),
    (merges_with_the_plain_cell, LARGE_ROOT, "merge_max_root_z", None, 1.9),
    (matches_the_plain_cell, LARGE_ELSEWHERE, "max_amplitude_diff", 0.51, 0.49),  # 6 / 10 on five of six
    (merges_with_the_plain_cell, LARGE_ELSEWHERE, "max_amplitude_diff", 0.39, 0.38),  # 6 / 13 on five of six
    (moves_its_root, STARTS_NEXT_DOOR, "relocate_min_amplitude", 0.84, 0.86),
    (moves_its_root, STARTS_NEXT_DOOR, "relocate_lead_ms", 0.09, 0.11),
]
for compare in (matches_the_plain_cell, merges_with_the_plain_cell):
    LIMITS += [
        (compare, LATE, "max_interval_diff_ms", 0.11, 0.09),
        (compare, lagging(0, 3, 3, 3, 3, 3), "max_interval_diff_ms", "device", 0.14),  # the paper allows 3.5 samples
        (compare, lagging(0, 0, 0, 0, 10, 10), "clip_factor", 2.4, 2.6),  # two of five intervals are far off
        (compare, seen_on(0, 1, 2, 3), "min_loose", 4, 5),
        (compare, seen_on(0, 2, 3, 4), "min_inner_loose", 2, 3),
        (compare, seen_on(0, 1, 2, 3), "min_loose_fraction", 0.65, 0.68),
    ]


@pytest.mark.parametrize(("passes", "spike", "name", "inside", "outside"), LIMITS)
def test_a_spike_passes_just_inside_a_limit_and_fails_just_outside(passes, spike, name, inside, outside):
    assert passes(spike, context_of(**{name: inside}))
    assert not passes(spike, context_of(**{name: outside}))


def test_an_event_on_four_of_six_electrodes_is_noise_from_that_share_on():
    assert is_root(seen_on(0, 1, 2, 3), context_of(noise_electrodes=1, noise_fraction=0.68))
    assert not is_root(seen_on(0, 1, 2, 3), context_of(noise_electrodes=1, noise_fraction=0.65))


@pytest.mark.parametrize(("repeat_ms", "count"), [(0.2, 20), (0.15, 40)])
def test_detections_four_samples_apart_are_one_spike_within_the_repeat_time(repeat_ms, count):
    context = context_of(repeat_ms=repeat_ms)
    times = [time + lag for time in range(100, 2100, 100) for lag in (0, 4)]
    detections = detect(40 * [Spike()], context, times)
    (sequence,) = find_sequences(detections, context, duration_s=10, job=Job.silent())
    assert len(sequence.times) == count


UNEQUAL = 70 * [lagging(0, -4)] + 30 * [lagging(0, 4)]
THREE = 30 * [lagging(0, -6), lagging(0, 0), lagging(0, 6)]
PARTING_FURTHER_OUT = 30 * [lagging(0, -4, -4), lagging(0, -4, 4)] + 40 * [lagging(0, 4)]
PARTING_AFTER_A_GAP = 30 * [seen_on(0, 3)._replace(lags=(0, 0, 0, lag, 0, 0)) for lag in (-4, 4)]
TWO_SIZES = 30 * [Spike(), LARGE_ROOT]


@pytest.mark.parametrize(
    ("spikes", "params", "sizes"),
    [
        (UNEQUAL, {"min_split_fraction": 0.29}, [30, 70]),
        (UNEQUAL, {"min_split_fraction": 0.31}, [70]),
        (UNEQUAL, {"min_spikes": 31}, [70]),
        (THREE, {"max_components": 3}, [30, 30, 30]),
        (THREE, {"max_components": 2}, [30, 60]),
        (PARTING_FURTHER_OUT, {"extend_fraction": 0.59}, [30, 30, 40]),
        (PARTING_FURTHER_OUT, {"extend_fraction": 0.61}, [40, 60]),
        (PARTING_AFTER_A_GAP, {"inner_radius_um": 60, "patience": 3}, [30, 30]),
        (PARTING_AFTER_A_GAP, {"inner_radius_um": 60, "patience": 2}, [60]),
        (TWO_SIZES, {"dip_p": 0.01}, [30, 30]),
        (TWO_SIZES, {"dip_p": 0}, [60]),
    ],
)
def test_the_groups_that_a_root_s_spikes_split_into(spikes, params, sizes):
    """With one inner neighbour, no second tree takes up what the first leaves."""
    context = context_of(**{"inner_radius_um": 20, "codetection_ms": 0.5, **params})
    detections = detect(spikes, context)
    branches = split_by_amplitude(detections, split_by_interval(detections, 0, context), context.params)
    assert sorted(len(branch.rows) for branch in branches) == sizes


@pytest.mark.parametrize(("radius_um", "channels"), [(59, [0, 1, 2]), (61, [0, 1, 2, 3])])
def test_a_template_covers_the_channels_within_its_radius(radius_um, channels):
    support = template_extent(context_of(template_radius_um=radius_um), whitening=None).support[0]
    assert support[support < 6].tolist() == channels


def scanned(late_gain=1, **params):
    """The roots in six seconds with a spike every 0.1 s. `late_gain` scales the last three."""
    rng = np.random.default_rng(0)
    traces = rng.standard_normal((120_000, 6), np.float32)
    shape = spike_shape(rng, "somatic")
    for trace, size in zip(traces.T, Spike().sizes):
        add_train(trace, RATE, shape, np.arange(0.05, 6, 0.1), np.full(60, size))
    traces[60_000:] *= late_gain
    recording = si.NumpyRecording([traces], RATE)
    recording.set_probe(probe_at(LINE.positions_um))
    calibration, source = open_source(recording)
    context = context_of(**params)
    motion = MotionEstimate.none(calibration).field
    _, detections = scan_recording(source, load_detector(context.params, RATE), context, motion, Job.silent())
    return detections.select(detections.is_root)


@pytest.mark.parametrize("seconds", [2, 4])
def test_sequences_are_sought_in_the_first_seconds(seconds):
    detections = scanned(sequence_duration_s=seconds)
    np.testing.assert_allclose(detections.times / RATE, np.arange(0.05, seconds, 0.1), atol=0.001)


@pytest.mark.parametrize(("running_baseline", "growth"), [(False, 1.5), (True, 1)])
def test_only_the_running_baseline_measures_amplitudes_against_the_recent_noise(running_baseline, growth):
    detections = scanned(late_gain=1.5, running_baseline=running_baseline)
    early, late = (detections.amplitudes[np.abs(detections.times / RATE - at_s) < 1, 0] for at_s in (1.5, 4.5))
    assert np.median(late) / np.median(early) == pytest.approx(growth, abs=0.1)


@needs_data
def test_twice_the_training_noise_shows_the_authors_network_twice_the_signal():
    raw = np.random.default_rng(0).standard_normal((1200, 1), np.float32)

    def logits(raw, training_iqr_uv):
        params = RTSortParams(detector=DATA / "published_models" / "rt_sort_mea", training_iqr_uv=training_iqr_uv)
        return load_detector(params, RATE).start(RATE, gains=np.ones(1), device="cpu")(raw, raw)

    np.testing.assert_allclose(logits(raw, 20), logits(2 * raw, 10), atol=1e-3)
    assert np.abs(logits(raw, 20) - logits(raw, 10)).max() > 0.1
