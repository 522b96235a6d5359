"""Matching, on signals without noise whose spikes, amplitudes and gains follow from formulas."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known_templates import MIN_GAIN, NOISE_VARIANCE, WINDOW, bank_of, rules, spike

from spikeinterface_ml.signal.peaks import Peaks
from spikeinterface_ml.units.bank import BACKGROUND, DRIFT_RANK
from spikeinterface_ml.units.matching.matcher import Matcher, WholeSignal
from spikeinterface_ml.units.matching.packed import pack
from spikeinterface_ml.units.matching.state import FINAL_SPIKE
from spikeinterface_ml.units.matching.units import UnitSpikes
from spikeinterface_ml.units.window import Window

SAMPLES = 600
FIRST = (20, 5)
SECOND = (8, 16)


def at(time, sizes, *, samples=SAMPLES, width=2.0):
    return spike(sizes, time=time, samples=samples, width=width)


def match(bank, signal, *, peaks=None, **options):
    matcher = Matcher(pack(bank, NOISE_VARIANCE, rules(**options)), rules(**options))
    return matcher.push(signal, samples=signal.shape[1], peaks=peaks), matcher


@pytest.mark.parametrize("time", [200.0, 200.25, 213.5, 219.9])
def test_a_lone_spike_gains_its_energy_and_leaves_nothing(time):
    (found,), matcher = match(bank_of([spike(FIRST), spike(SECOND)]), at(time, FIRST))
    assert found["template"] == 0 and found["fits_well"]
    assert found["time"] == pytest.approx(time, abs=1 / 16)
    assert found["amplitude"] == pytest.approx(1, abs=0.01)
    assert found["gain"] == pytest.approx(20**2 + 5**2, rel=0.01)
    assert (matcher.residual**2).sum() < 0.5


@pytest.mark.parametrize("time", [200.0, 200.25, 200.5])
@pytest.mark.parametrize("true", [0, 1])
def test_at_a_low_rate_a_spike_between_samples_goes_to_the_closer_of_two_templates(time, true):
    window = Window(10_000.0, matched_after_ms=1.6, after_ms=2.6)
    sizes = [(20, 5), (20, 8)]
    bank = bank_of([spike(size, width=1.2, time=window.before, samples=window.length) for size in sizes])
    (found,), _ = match(bank, at(time, sizes[true], width=1.2), window=window)
    assert found["template"] == true


def test_a_whole_signal_is_matched_in_place():
    signal = np.zeros((3, 3 * SAMPLES), np.float32)
    signal[:2, SAMPLES:-SAMPLES] = at(200.25, FIRST) + at(206, SECOND)
    packed = pack(bank_of([spike(FIRST), spike(SECOND)]), NOISE_VARIANCE, rules())
    found = Matcher(packed, rules(), first_sample=1000, whole=WholeSignal(signal, SAMPLES)).push(samples=SAMPLES)
    assert found["template"].tolist() == [0, 1]
    np.testing.assert_allclose(found["time"], [1200.25, 1206], atol=0.2)
    assert (signal**2).sum() < 5


@pytest.mark.parametrize("rank", [1, 3, 5, 9, 30])
@pytest.mark.parametrize("time", [200, 207, 215])
def test_a_template_of_many_shapes_is_scored_and_subtracted_as_numpy_would(rank, time):
    rng = np.random.default_rng(rank)
    channels = 24
    waveform = spike(np.linspace(30, 10, channels)) + sum(
        spike(rng.normal(0, 2, channels), width=1.2, time=WINDOW.before + rng.uniform(-8, 25)) for _ in range(rank - 1)
    )
    signal = rng.normal(0, 0.1, (channels, SAMPLES)).astype("float32")
    covered = signal[:, time - WINDOW.before :][:, : WINDOW.length]
    covered += waveform
    packed = pack(bank_of([waveform]), np.full(channels, NOISE_VARIANCE[0]), rules())
    matcher = Matcher(packed, rules(), block_samples=SAMPLES)
    (found,) = matcher.push(signal, samples=SAMPLES)

    dot, energy = ((each * waveform)[:, WINDOW.matched].sum() for each in (covered, waveform))
    assert found["time"] == time and found["gain"] == pytest.approx(dot**2 / energy, rel=1e-4)
    covered -= found["amplitude"] * waveform
    assert ((matcher.residual[:channels, -matcher.origin :][:, :SAMPLES] - signal) ** 2).sum() < 0.2


def test_an_amplitude_is_drawn_towards_one_by_its_prior():
    energy = 20**2 + 5**2
    precision = 1 / 0.1**2
    (found,), _ = match(bank_of([spike(FIRST)], amplitude_spread=0.1), 1.3 * at(200, FIRST))
    assert found["amplitude"] == pytest.approx((1.3 * energy + precision) / (energy + precision), abs=1e-3)


@pytest.mark.parametrize(("energy", "count"), [(MIN_GAIN - 1, 0), (MIN_GAIN + 1, 1)])
def test_a_spike_needs_the_least_gain(energy, count):
    sizes = (np.sqrt(energy), 0)
    assert len(match(bank_of([spike(sizes)]), at(200, sizes))[0]) == count


@pytest.mark.parametrize("lag", [-15, -6, -2, 0, 1, 3.5, 9, 17])
def test_two_spikes_in_a_collision_come_apart(lag):
    found, matcher = match(bank_of([spike(FIRST), spike(SECOND)]), at(200, FIRST) + at(200 + lag, SECOND))
    found = np.sort(found, order="template")
    assert found["template"].tolist() == [0, 1] and found["fits_well"].all()
    assert found["time"] == pytest.approx([200, 200 + lag], abs=0.25)
    assert found["amplitude"] == pytest.approx([1, 1], abs=0.1)
    assert (matcher.residual**2).sum() < 0.01 * (425 + 320)


@pytest.mark.parametrize(("is_late", "templates"), [(False, [0, 1]), (True, [2])])
def test_only_trying_pairs_sees_past_a_template_that_resembles_their_sum(is_late, templates):
    # The third template is the best single one. What it leaves is too much for noise, and like neither of the others.
    bank = bank_of([spike((40, 10)), spike((16, 32)), spike((56, 42), width=2.4)])
    matcher = Matcher(pack(bank, NOISE_VARIANCE, rules()), rules())
    matcher.set_late(is_late)  # a stream that is behind tries no pairs
    found = matcher.push(at(200, (56, 42)), samples=SAMPLES)
    assert sorted(found["template"]) == templates


def test_a_template_does_not_fire_twice_within_its_refractory_period():
    bank = bank_of([spike(FIRST)])
    assert len(match(bank, at(200, FIRST) + at(212, FIRST))[0]) == 1
    assert len(match(bank, at(200, FIRST) + at(216, FIRST))[0]) == 2


def test_misfits_background_and_repeats_are_not_reported():
    bank = bank_of([spike((40, 0.1)), spike((0.1, 40)), spike((40, -40), width=1.2)], units=[0, 0, BACKGROUND])
    signal = at(100, (40, 0)) + at(103, (0, 40))  # both templates of one unit take this event
    signal += at(250, (40, -40), width=1.2)
    signal += at(400, (60, 0), width=4.0)  # far too wide
    found, _ = match(bank, signal)
    assert found["sample"].tolist() == [100, 103, 250, 400]
    samples, units = UnitSpikes(bank, pack(bank, NOISE_VARIANCE, rules()), rules())(found)
    assert samples.tolist() == [100] and units.tolist() == [0]


@settings(max_examples=20)
@given(seed=st.integers(0, 1000), cuts=st.lists(st.integers(1, 199), max_size=30, unique=True))
def test_the_spikes_do_not_depend_on_how_the_signal_is_cut(seed, cuts):
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=(2, 4000)).astype("float32")
    for sizes in (FIRST, SECOND):
        for time in rng.uniform(50, 3800, 25):
            signal += at(time, sizes, samples=4000)
    bank = bank_of([spike(FIRST), spike(SECOND)])
    whole, _ = match(bank, signal, follow_drift=True)

    matcher = Matcher(pack(bank, NOISE_VARIANCE, rules()), rules(follow_drift=True))
    edges = [0, *sorted(20 * cut for cut in cuts), 4000]
    parts = [matcher.push(signal, start=start, samples=stop - start) for start, stop in zip(edges, edges[1:])]
    assert len(whole) > 30
    np.testing.assert_array_equal(np.concatenate(parts)[["sample", "template"]], whole[["sample", "template"]])


@pytest.mark.parametrize(("follow_drift", "expected"), [(True, (17, 8)), (False, (20, 5))])
def test_a_template_moves_to_its_spikes_unless_it_is_frozen(follow_drift, expected):
    signal = np.tile(at(1000, (17, 8), samples=3000), 80)
    packed = pack(bank_of([spike((20, 5))]), NOISE_VARIANCE, rules())
    found = Matcher(packed, rules(follow_drift=follow_drift)).push(signal, samples=signal.shape[1])
    assert len(found) == 80
    np.testing.assert_allclose(packed.waveforms(0), spike(expected), atol=0.02)


def test_a_signal_starts_at_the_keyframe_that_fits_it():
    drift = np.zeros((3, 1, 2, DRIFT_RANK), np.float32)
    drift[:, 0, :, 0] = [(0, 0), (-6, 8), (-12, 16)]  # the spike moves from (20, 5) through (14, 13) to (8, 21)
    peak = Peaks(times=np.array([200]), channels=np.array([1]), sizes=np.ones(1))
    (found,), _ = match(bank_of([spike((20, 5))], drift=drift), at(200, (14, 13)), peaks=peak)
    assert found["gain"] == pytest.approx(14**2 + 13**2, rel=0.01)


def test_a_channel_s_work_is_bounded_and_the_skipped_peaks_are_counted():
    rng = np.random.default_rng(0)
    bank = bank_of([spike(rng.normal(0, 15, 2), width=width) for width in np.linspace(1, 4, 40)])
    hops = 3000
    _, matcher = match(bank, rng.normal(0, 12, (2, hops * rules().hop)).astype("float32"))
    assert matcher.work.fits <= 2 * (rules().max_saved_fits + hops * rules().fits_per_hop) * 1.05
    assert (matcher.work.skipped > 0).all()


def test_a_spike_is_found_behind_a_larger_late_lobe():
    waveform = spike((14, 0.1)) - spike((18, 0.1), time=WINDOW.before + 19)
    signal = np.zeros((2, SAMPLES), np.float32)
    signal[:, 200 - WINDOW.before :][:, : WINDOW.length] = waveform
    found, _ = match(bank_of([waveform]), signal)
    assert found["sample"].tolist() == [200]


@pytest.mark.parametrize("spread, is_reported", [(0.25, False), (0.06, True)], ids=["artefact", "steady_cell"])
def test_a_spike_on_top_of_a_huge_and_variable_event_is_not_reported(spread, is_reported):
    huge = (300, 300)
    bank = bank_of([spike(FIRST), spike(huge, width=3)], amplitude_spread=spread)
    found, _ = match(bank, at(200, huge, width=3) + at(230, FIRST) + at(400, FIRST))
    assert found["sample"].tolist() == [200, 230, 400]
    assert found["fits_well"].tolist() == [True, is_reported, True]


@pytest.mark.parametrize(
    ("crowd_times", "gain", "is_kept"),
    [([100, 130, 160], 600, True), ([], 600, False), ([-900, -870, -840], 600, False), ([100, 130, 160], 150, False)],
)
def test_a_poor_fit_is_reported_only_if_it_is_large_and_other_cells_have_just_fired(crowd_times, gain, is_kept):
    bank = bank_of([spike(FIRST), spike(SECOND)])
    spikes = np.zeros(len(crowd_times) + 1, FINAL_SPIKE)
    spikes["time"] = spikes["sample"] = 1000 + np.array([*crowd_times, 200])
    spikes["template"][:-1] = 1
    spikes["fits_well"][:-1] = True
    spikes["residual_sd"] = 10  # so the noise has an energy of 50
    spikes["residual_energy"][-1] = 250
    spikes["gain"] = gain
    _, units = UnitSpikes(bank, pack(bank, NOISE_VARIANCE, rules()), rules())(spikes)
    assert (0 in units) == is_kept


@pytest.mark.parametrize("seed", range(3))
def test_giving_up_on_hopeless_templates_changes_no_spike(seed):
    rng = np.random.default_rng(seed)
    shapes = [((20, 5), 2.0), ((8, 16), 2.0), ((9, 9), 1.3), ((-12, 6), 3.0), ((4, 25), 2.8)]
    bank = bank_of([spike(sizes, width=width) for sizes, width in shapes])
    signal = rng.normal(size=(2, 20_000)).astype("float32")
    for sizes, width in shapes:
        for time in rng.uniform(50, 19_800, 20):
            signal += at(time, sizes, samples=20_000, width=width)
    hasty, _ = match(bank, signal)
    patient = rules()._replace(between_samples_bonus=1e9)  # then any template might yet fit
    thorough = Matcher(pack(bank, NOISE_VARIANCE, patient), patient).push(signal, samples=20_000)
    assert len(thorough) > 90
    np.testing.assert_array_equal(hasty[["sample", "template"]], thorough[["sample", "template"]])


@pytest.mark.parametrize(("poor_count", "is_kept"), [(0, True), (10, False)])
def test_a_crowd_does_not_excuse_a_poor_fit_once_a_stranger_has_shown(poor_count, is_kept):
    bank = bank_of([spike(FIRST), spike(SECOND)])
    spikes = np.zeros(24, FINAL_SPIKE)
    spikes["time"] = spikes["sample"] = np.r_[5000 * np.arange(20), 100_000 + np.array([0, 30, 60, 100])]
    spikes["template"][20:23] = 1
    spikes["fits_well"][:23] = True
    spikes["amplitude"] = 1
    spikes["residual_sd"] = 10
    spikes["residual_energy"][: 2 * poor_count : 2] = 100
    spikes["residual_energy"][-1] = 250
    spikes["gain"] = 600
    samples, _ = UnitSpikes(bank, pack(bank, NOISE_VARIANCE, rules()), rules())(spikes)
    assert (100_100 in samples) == is_kept
