"""The steps of learning, on clusters whose neurons are known. Distances are in units of the noise."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from known_templates import (
    RATE_HZ,
    WINDOW,
    cluster_of,
    extent_of,
    neuron,
    noisy,
    regular_times,
    sample_of,
    spike,
)

from spikeinterface_ml.core.jobs import Job
from spikeinterface_ml.core.params import SorterParams
from spikeinterface_ml.pseudosorter.bimodality import SPLIT_SIGNIFICANCE, deepest_dip
from spikeinterface_ml.units.bank import BACKGROUND
from spikeinterface_ml.units.keyframes import Keyframes
from spikeinterface_ml.units.learning.compact import compact, expand
from spikeinterface_ml.units.learning.compare import compare
from spikeinterface_ml.units.learning.deletion import without_needless
from spikeinterface_ml.units.learning.drift_model import DriftModel
from spikeinterface_ml.units.learning.learn import _regroup
from spikeinterface_ml.units.learning.merge import merge
from spikeinterface_ml.units.learning.quantiles import central_range, quantile
from spikeinterface_ml.units.learning.split import split
from spikeinterface_ml.units.learning.units import assign_units, on_one_lobe
from spikeinterface_ml.units.learning.widening import find_parts, widen
from spikeinterface_ml.units.refractory import count_violations


@pytest.fixture(params=range(5))
def rng(request):
    return np.random.default_rng(request.param)


def poisson_times(rng, count, duration_s):
    return np.sort(rng.uniform(0, duration_s * RATE_HZ, count))


def neuron_times(rng, count, duration_s):
    """With a refractory period of 3 ms."""
    times = poisson_times(rng, count, duration_s)
    return times[np.diff(times, prepend=-np.inf) > 60]


def units_of(clusters):
    is_excluded = np.zeros(len(clusters), bool)
    return assign_units(clusters, is_excluded=is_excluded, min_snr=6.5).tolist()


def are_deleted(clusters):
    kept = without_needless(clusters, sample_of(clusters[0].extent), Job(SorterParams()))
    return [cluster not in kept for cluster in clusters]


def test_a_dip_is_found_between_two_modes_only(rng):
    dip = deepest_dip(np.r_[rng.normal(0, 1, 500), rng.normal(5, 1, 300)])
    assert dip.significance > 5 and 1.5 < dip.position < 3.5
    assert deepest_dip(rng.gamma(3, 2, 2000)).significance < SPLIT_SIGNIFICANCE


@pytest.mark.parametrize("count", [1, 2, 57])
def test_quantiles_equal_numpys(rng, count):
    values = rng.normal(size=count)
    for share in (0, rng.random(), 1):
        assert quantile(values, share) == pytest.approx(np.quantile(values, share))
    assert central_range(values, 0.8) == pytest.approx(np.ptp(np.quantile(values, [0.1, 0.9])))


def test_a_mean_is_denoised_along_its_singular_vectors(rng):
    cluster = neuron(rng, spike((20, 0)) + spike((0, 10), width=5), regular_times(400))
    _, sizes, shapes = np.linalg.svd(cluster.mean, full_matrices=False)
    np.testing.assert_allclose(np.abs(cluster.basis @ shapes.T), np.eye(3, 2), atol=1e-4)
    shrunk = np.linalg.svd(cluster.denoised, compute_uv=False)
    assert shrunk[0] == pytest.approx(sizes[0]) and sizes[1] - 0.1 < shrunk[1] < sizes[1]


def test_violations_are_counted_as_by_hand():
    # In ms: one pair lies 1.5 apart, in the period of 1.2 ms. Three lie 10, 8.5 and 25 apart, in the flank of 26 ms.
    times = np.array([0, 1.5, 10, 35, 500]) * RATE_HZ / 1000
    assert count_violations(times, rate_hz=RATE_HZ) == pytest.approx((1, 3 * 1.2 / 26))


def test_a_few_spikes_of_a_busy_cell_are_merged_with_it(rng):
    times = regular_times(308)
    is_few = np.arange(308) % 40 == 0
    spikes = noisy(rng, spike((20, 5)), 308)
    assert len(merge([cluster_of(spikes[~is_few], times[~is_few]), cluster_of(spikes[is_few], times[is_few])])) == 1


def test_two_modes_of_a_very_large_cell_that_differ_only_by_a_twentieth_in_size_are_merged(rng):
    times = regular_times(400)
    halves = [
        cluster_of(noisy(rng, spike((size, 0.25 * size)), 200), times[first::2])
        for first, size in enumerate([200, 190])
    ]
    assert len(merge(halves)) == 1


def test_a_template_that_started_on_another_ones_late_lobe_is_dropped(rng):
    waveforms = [
        spike((20, 5)),
        spike((20, 5), time=WINDOW.before - 13),
        spike((20, 5), time=WINDOW.before - 13, width=4.0),
    ]
    counts = [300, 60, 60]
    clusters = [cluster_of(noisy(rng, each, count), regular_times(count)) for each, count in zip(waveforms, counts)]
    assert are_deleted(clusters) == [False, True, False]


def test_a_cluster_with_two_modes_splits_into_its_neurons(rng):
    waveforms = [spike((20, 5)), spike((14, 11))]  # 8.5 apart
    times = regular_times(500)
    parts = split(cluster_of(np.r_[noisy(rng, waveforms[0], 300), noisy(rng, waveforms[1], 200)], times))
    parts.sort(key=lambda part: -part.count)
    assert [part.times.tolist() for part in parts] == [times[:300].tolist(), times[300:].tolist()]
    for part, waveform in zip(parts, waveforms):
        assert np.linalg.norm(part.mean - waveform) < 1.2


@pytest.mark.parametrize("amplitude_spread", [0, 0.1])
def test_a_cluster_with_one_mode_stays_whole(rng, amplitude_spread):
    amplitudes = rng.normal(1, amplitude_spread, (1000, 1, 1))
    cluster = cluster_of(amplitudes * spike((20, 5)) + rng.normal(size=(1000, 2, WINDOW.length)), regular_times(1000))
    assert split(cluster) == [cluster]


def test_one_mode_splits_if_it_has_no_refractory_period(rng):
    assert len(split(neuron(rng, spike((20, 5)), poisson_times(rng, 1500, duration_s=60)))) == 2


def test_one_mode_splits_if_one_template_cannot_span_its_amplitudes(rng):
    amplitudes = rng.uniform(0.5, 1.5, (1000, 1, 1))
    parts = split(
        cluster_of(amplitudes * spike((40, 10)) + rng.normal(size=(1000, 2, WINDOW.length)), regular_times(1000))
    )
    assert len(parts) >= 2 and sum(len(part.times) for part in parts) == 1000


def test_comparison_gives_the_shift_and_the_distance(rng):
    first = neuron(rng, spike((20, 5)), regular_times(2000))
    second = neuron(rng, spike((17, 9), time=WINDOW.before + 2.5), regular_times(2000))
    comparison = compare(first, second)
    assert comparison.shift == pytest.approx(-2.5, abs=0.1)
    assert comparison.distance == pytest.approx(np.hypot(20 - 17, 5 - 9), abs=0.3)


def test_two_parts_of_one_neuron_merge_on_the_larger_ones_times(rng):
    times = regular_times(600)
    early = neuron(rng, spike((20, 5)), times[:400])
    late = neuron(rng, spike((20, 5), time=WINDOW.before + 3), times[400:] - 3)
    (merged,) = merge([late, early])
    assert merged.count == 600
    np.testing.assert_allclose(merged.times, times, atol=0.1)
    assert np.linalg.norm(merged.mean - spike((20, 5))) < 0.8


def test_neurons_that_form_two_modes_do_not_merge(rng):
    clusters = [
        neuron(rng, spike((20, 5)), regular_times(400)),
        neuron(rng, spike((18, 10)), regular_times(400, start=2000)),
    ]
    assert merge(clusters) == clusters


@pytest.mark.parametrize(("are_independent", "count"), [(True, 2), (False, 1)])
def test_clusters_too_close_for_two_modes_merge_only_if_they_share_a_refractory_period(rng, are_independent, count):
    first_times = neuron_times(rng, 1500, duration_s=60)
    second_times = neuron_times(rng, 1500, duration_s=60)
    if not are_independent:
        is_first = rng.random(len(first_times)) < 0.5
        first_times, second_times = first_times[is_first], first_times[~is_first]
    clusters = [neuron(rng, spike((20, 5)), first_times), neuron(rng, spike((20, 6.9)), second_times)]
    assert len(merge(clusters)) == count


def test_a_duplicate_is_absorbed_into_its_spike(rng):
    # A template took the second lobe of a spike, 20 samples after its first, and left a hole in the first's template.
    times = regular_times(500)
    original = neuron(rng, spike((20, 5)), times)
    duplicate = neuron(rng, spike((8, 2)), times + 20)
    bystander = neuron(rng, spike((6, 9)), neuron_times(rng, 500, duration_s=50))
    assert find_parts([original, duplicate, bystander], sample_of()).tolist() == [False, True, False]
    (whole, other), _, _ = widen([original, duplicate, bystander], sample_of())
    assert other is bystander
    assert np.linalg.norm(whole.mean - spike((20, 5)) - spike((8, 2), time=WINDOW.before + 20)) < 0.8


@pytest.mark.parametrize("lags", [(0, 8, 16), (0, 16, 8), (8, 0, 16)])
def test_each_part_of_a_chain_is_added_once(rng, lags):
    times = regular_times(200)
    parts = list(zip([(30, 0), (0, 15), (0, 8)], np.subtract(lags, lags[0])))
    (whole,), _, _ = widen([neuron(rng, spike(sizes), times + lag) for sizes, lag in parts], sample_of())
    assert np.linalg.norm(whole.mean - sum(spike(sizes, time=WINDOW.before + lag) for sizes, lag in parts)) < 2


def test_a_part_does_not_outlive_its_widening_by_being_split(rng):
    times = regular_times(200)
    shapes = np.array([spike((0, 12)), spike((0, 12), width=4.0)])[rng.integers(2, size=200)]
    clusters = [neuron(rng, spike((40, 0)), times), cluster_of(shapes + rng.normal(size=shapes.shape), times + 3)]
    assert len(split(clusters[1])) == 2
    (whole,), _, _ = _regroup(clusters, sample_of(), Job(SorterParams()), seeks_faint_cells=True)
    assert np.linalg.norm(whole.mean[1]) > 10


def test_a_collision_is_found_although_its_templates_tail_lacks_the_second_spikes(rng):
    follower = spike((8, 16)) + spike((4, 8), time=WINDOW.matched.stop - 10)
    collision = spike((20, 5)) + spike((8, 16), time=WINDOW.before + 20)
    clusters = [
        neuron(rng, spike((20, 5)), poisson_times(rng, 500, 5)),
        neuron(rng, follower, poisson_times(rng, 500, 5)),
        neuron(rng, collision, regular_times(20, start=300)),
    ]
    assert are_deleted(clusters) == [False, False, True]


def test_a_cluster_of_collisions_is_found_and_a_rare_neuron_is_not(rng):
    collision = spike((20, 5)) + spike((8, 16), time=WINDOW.before + 7)
    clusters = [
        neuron(rng, spike((20, 5)), poisson_times(rng, 500, 5)),  # so busy that chance gives 25 collisions at a lag
        neuron(rng, spike((8, 16)), poisson_times(rng, 500, 5)),
        neuron(rng, collision, regular_times(20, start=300)),
        neuron(rng, spike((25, -20), width=3.5), regular_times(20, start=600)),
    ]
    assert are_deleted(clusters) == [
        False,
        False,
        True,
        False,
    ]


@pytest.mark.parametrize(
    ("duration_s", "lag_jitter", "is_collision"),
    [
        pytest.param(200, 0, False, id="a cell between two others"),
        pytest.param(200, 1.5, True, id="two synchronous cells"),
        pytest.param(10, 0, True, id="as many as chance gives"),
    ],
)
def test_a_sum_of_two_cells_is_a_cell_if_it_is_frequent_and_of_one_shape(rng, duration_s, lag_jitter, is_collision):
    lags = rng.uniform(-lag_jitter, lag_jitter, 25)
    sums = np.array([spike((20, 5)) + spike((4, 16), time=WINDOW.before + lag) for lag in lags])
    clusters = [
        neuron(rng, spike((20, 5)), poisson_times(rng, 700, duration_s)),
        neuron(rng, spike((4, 16)), poisson_times(rng, 700, duration_s)),
        cluster_of(sums + rng.normal(size=sums.shape), poisson_times(rng, 25, duration_s)),
    ]
    assert are_deleted(clusters) == [False, False, is_collision]


def test_a_slow_cell_is_no_outlier_for_the_artefacts_that_its_template_was_tried_on(rng):
    cell = neuron(rng, spike((15, 5)), regular_times(35), typical_residual=1000.0)
    artefacts = compact(5 * rng.normal(size=(47, *cell.snippets.shape[1:])).astype("float32"))
    all_times = np.r_[cell.times, regular_times(47, start=1500)]
    with_poor_fits = replace(cell, snippets=np.concatenate([cell.snippets, artefacts]), snippet_times=all_times)
    assert are_deleted([with_poor_fits]) == [False]


def test_outliers_are_small_clusters_that_are_loose_or_like_a_busy_one(rng):
    neighbours = np.array([spike((14, 0), time=WINDOW.before + lag) for lag in range(-7, 8)])
    clusters = [
        neuron(rng, spike((20, 5)), regular_times(500)),
        neuron(rng, spike((22, 8)), regular_times(15)),
        cluster_of(noisy(rng, spike((2, 30)), 15) + neighbours, regular_times(15), typical_residual=200.0),
        neuron(rng, spike((2, 30)), regular_times(15)),
    ]
    left = without_needless(merge(clusters), sample_of(), Job(SorterParams()))
    assert sorted(cluster.anchor.channel for cluster in left) == [0, 1]


def test_a_slow_cell_is_no_outlier_just_because_its_first_template_was_poor(rng):
    cell = neuron(rng, spike((2, 17)), regular_times(20), typical_residual=70.0)
    assert are_deleted([cell]) == [False]


def test_noise_is_no_unit_and_multi_unit_activity_is_one(rng):
    clusters = [
        neuron(rng, spike((5, 1)), regular_times(500)),
        neuron(rng, spike((10, 8)), poisson_times(rng, 3000, duration_s=60)),
        neuron(rng, spike((2, 20)), regular_times(500)),
        neuron(rng, spike((20, 2)), regular_times(500, start=2000)),
    ]
    assert units_of(clusters) == [BACKGROUND, 1, 2, 0]


@pytest.mark.parametrize(("in_bursts", "units"), [(True, [0, 0]), (False, [0, 1])])
def test_smaller_spikes_join_a_unit_only_if_they_come_late_in_its_bursts(rng, in_bursts, units):
    starts = regular_times(300, interval=4000)
    later = starts + 160 if in_bursts else neuron_times(rng, 300, duration_s=60)
    assert units_of([neuron(rng, spike((30, 8)), starts), neuron(rng, spike((18, 5)), later)]) == units


@pytest.mark.parametrize(("sizes", "units"), [((18, 4.8), [0, 0]), ((14, 13), [0, 1])])
def test_smaller_spikes_in_long_bursts_join_the_unit_that_starts_them_only_if_they_have_about_its_shape(
    rng, sizes, units
):
    larger = regular_times(60, interval=20_000)
    smaller = (larger[::12, None] + 120 * np.arange(1, 31)).ravel()
    assert units_of([neuron(rng, spike((30, 8)), larger), neuron(rng, spike(sizes), smaller)]) == units


@pytest.mark.parametrize(("drifts", "units"), [(True, [0, 0]), (False, [0, 1])])
def test_two_modes_are_one_unit_only_if_the_waveform_passes_between_them(rng, drifts, units):
    # The tissue rests, moves for a few seconds, and rests again. Or a second cell starts where the first one stops.
    times = regular_times(1200)
    path = np.interp(times, times[[560, 640]] if drifts else times[[599, 600]], [0, 1])[:, None, None]
    snippets = (1 - path) * spike((30, 10)) + path * spike((24, 20)) + rng.normal(size=(1200, 2, WINDOW.length))
    pieces = [cluster_of(snippets[part], times[part]) for part in (slice(600), slice(600, None))]
    assert sorted(units_of(pieces)) == units


def test_a_few_smaller_spikes_join_a_unit_whose_spikes_they_follow(rng):
    starts = regular_times(200, interval=40_000)
    later = starts[::10] + 120
    assert units_of([neuron(rng, spike((30, 8)), starts), neuron(rng, spike((21, 5)), later)]) == [0, 0]


def test_the_pieces_of_a_unit_take_their_time_from_one_lobe(rng):
    def two_lobes(trough, peak, at):
        return spike((trough, 5), time=at) + spike((-peak, -5), time=at + 10)

    busier = neuron(rng, two_lobes(30, 25, at=WINDOW.before), regular_times(500))
    rarer = neuron(rng, two_lobes(16, 30, at=WINDOW.before - 10), regular_times(200))
    assert [busier.anchor.shift, rarer.anchor.shift] == [0, 0]
    assert [piece.anchor.shift for piece in on_one_lobe([busier, rarer], np.array([0, 0]))] == [0, 10]
    assert [piece.anchor.shift for piece in on_one_lobe([busier, rarer], np.array([0, 1]))] == [0, 0]


def test_a_slow_cell_is_found_beside_a_busy_one_whose_amplitudes_vary(rng):
    busy = noisy(rng, np.zeros_like(spike([0, 0])), 1500) + rng.uniform(0.7, 1.2, (1500, 1, 1)) * spike([14, 8])
    slow = noisy(rng, spike([11.5, 12.4]), 120)  # 5 from the busy cell, at right angles to it
    times = rng.permutation(regular_times(1620))
    rare, _ = sorted(split(cluster_of(np.r_[busy, slow], times)), key=lambda part: part.count)
    assert np.isin(times[1500:], rare.times).mean() > 0.9 and np.isin(times[:1500], rare.times).mean() < 0.01
    assert len(split(cluster_of(busy, times[:1500]))) == 1


def test_compact_spikes_keep_a_thirty_second_of_the_noise_and_never_wrap_around():
    values = np.random.default_rng(0).uniform(-2000, 2000, 1000).astype("float32")
    assert np.abs(expand(compact(values)) - values).max() <= 1 / 32
    assert expand(compact(np.float32([-1e6, 1e6]))) == pytest.approx([-2048, 2048], abs=0.1)


def in_one_half(rng, *, angle, is_late):
    """A cell that fires in one half of a minute, on two wires that show no motion."""
    keyframes = Keyframes(np.array([15, 45]) * RATE_HZ, SimpleNamespace(moves=False))
    waveform = spike(40 * np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))]))
    cluster = neuron(rng, waveform, neuron_times(rng, 300, 30) + is_late * 30 * RATE_HZ)
    return replace(
        cluster,
        extent=replace(cluster.extent, drift_model=DriftModel(keyframes, SimpleNamespace(positions_um=None))),
        keyframe_offsets=np.repeat(cluster.keyframe_offsets, 2, axis=0),
        keyframe_counts=cluster.count * np.array([not is_late, is_late]),
    )


def test_when_the_tissue_takes_a_step_each_cell_is_taken_over_by_its_closest_successor(rng):
    first, rival, second = (in_one_half(rng, angle=angle, is_late=False) for angle in (0, 33, 70))
    later_first, later_second = (in_one_half(rng, angle=angle, is_late=True) for angle in (15, 85))
    units = units_of([first, later_first, second, later_second, rival])
    assert units[0] == units[1] and units[2] == units[3] and len(set(units)) == 3


@pytest.mark.parametrize(("angle", "count"), [(0, 1), (15, 2)])
def test_where_nothing_shows_a_step_of_the_tissue_another_waveform_is_another_cell(rng, angle, count):
    clusters = [in_one_half(rng, angle=0, is_late=False), in_one_half(rng, angle=angle, is_late=True)]
    assert len(set(units_of(merge(clusters)))) == count


def test_a_burst_s_small_spikes_are_no_fragments_for_being_timed_by_an_earlier_lobe(rng):
    starts = regular_times(200)
    early = 12  # samples, which brings them from 3.3 ms after the large spikes to 2.7
    small = neuron(rng, spike((15, 4), time=WINDOW.before + early), starts + 66 - early)
    assert units_of([neuron(rng, spike((30, 8)), starts), small]) == [0, 0]


def test_a_neighbour_that_fires_with_every_spike_of_a_large_cell_gives_that_part_back_and_stays(rng):
    large_times = regular_times(100)
    large = neuron(rng, spike((30, 0)), large_times)
    own_times = regular_times(300, start=1500, interval=1000)
    stand_in = neuron(rng, spike((4, 12)), np.r_[large_times + 3, own_times])
    (whole, same), _, _ = widen([large, stand_in], sample_of())
    assert same is stand_in
    np.testing.assert_allclose(whole.mean, spike((30, 0)) + spike((4, 12), time=WINDOW.before + 3), atol=0.5)
    # Such a cluster holds two cells' spikes, so it is often split in the same round.
    (beside_halved,), _, _ = widen([large], sample_of(), halved=[stand_in])
    np.testing.assert_array_equal(beside_halved.mean, whole.mean)
    synchronous = neuron(rng, spike((4, 12)), np.r_[large_times + rng.normal(3, 4, 100), own_times])
    assert widen([large, synchronous], sample_of())[0] == [large, synchronous]


def test_a_collision_is_found_across_the_edge_of_two_regions_of_a_large_array(rng):
    channels = np.arange(200)
    extent = extent_of(np.c_[channels, np.where(channels % 2, channels + 1, channels - 1).clip(0, 199)])
    waveforms = [spike((20, 5)), spike((8, 16)), spike((20, 5)) + spike((8, 16), time=WINDOW.before + 7)]
    clusters = [
        replace(neuron(rng, waveform, poisson_times(rng, count, 5)), extent=extent, channel=channel)
        for channel, counts in ((63, (500, 500, 20)), (151, (20, 20, 20)))
        for waveform, count in zip(waveforms, counts)
    ]
    assert {cluster.anchor.channel for cluster in clusters[:3]} == {63, 64}
    assert are_deleted(clusters) == [False, False, True, False, False, False]
