"""The score's verdict on spikes drawn from known distributions. Places are in units of the noise."""

import numpy as np
import pytest
from known_templates import RATE_HZ, WINDOW, cluster_of, noisy, regular_times, spike

from spikeinterface_ml.units.learning.modes import Scale
from spikeinterface_ml.units.learning.score import Spikes, gain_of_two
from spikeinterface_ml.units.learning.split import split
from spikeinterface_ml.units.refractory import count_violations

DRAWS = 20
SPIKES = 400
TIMES = regular_times(SPIKES)
OTHER_CHANNEL = spike((0, 1))
LATE_LOBE = spike((1, 0), time=WINDOW.before + 16)


def parts_of(rng, changes, times=TIMES, direction=OTHER_CHANNEL):
    """A cell's spikes, each changed in shape by that much."""
    snippets = noisy(rng, spike((15, 0)), len(times)) + changes[:, None, None] * direction
    return split(cluster_of(snippets, times))


def gain_of(places, is_second, *, size, same_footprint=0, **by_side):
    halves = [
        Spikes(places[side], TIMES[side], TIMES[side], side.sum(), **{name: of[side] for name, of in by_side.items()})
        for side in (is_second, ~is_second)
    ]
    return gain_of_two(*halves, both_times=TIMES, scale=Scale(size, same_footprint, rate_hz=RATE_HZ))


def test_two_close_cells_are_parted_about_as_well_as_their_distance_allows():
    rng = np.random.default_rng(0)
    shares_right = []
    for _ in range(300):
        is_second = rng.random(SPIKES) < 0.4
        places = np.outer(is_second, [0, 3.5]) + rng.normal(size=(SPIKES, 2))
        sides = places[:, 1] > 1.87
        is_parted = gain_of(places, sides, size=10, same_footprint=1) > 0
        shares_right.append(is_parted * (sides == is_second).mean())
    assert np.quantile(shares_right, 0.1) > 0.93  # the best boundary gets 96% right


def test_a_rare_cell_stays_apart_from_a_very_large_one_that_varies_less_than_it_may():
    rng = np.random.default_rng(0)
    for _ in range(DRAWS):
        is_rare = rng.random(SPIKES) < 0.05
        places = np.outer(is_rare, [30, 15]) + rng.normal(size=(SPIKES, 2))
        assert gain_of(places, is_rare, size=100) > 0


def test_two_cells_stay_apart_although_their_difference_vanishes_at_some_shifts():
    rng = np.random.default_rng(0)
    apart = np.outer(7 * np.sin(np.arange(SPIKES) / 20), [0, 1])  # from their middle, on top of the mean of 5
    for _ in range(DRAWS):
        is_second = rng.random(SPIKES) < 0.5
        signs = np.where(is_second, 1, -1)[:, None]
        places = signs * (apart + np.array([0, 5])) + rng.normal(size=(SPIKES, 2))
        assert gain_of(places, is_second, size=20, own_drifts=signs * apart, other_drifts=-signs * apart) > 0


def test_the_direction_that_parts_two_cells_is_found_among_all_samples():
    rng = np.random.default_rng(0)
    for _ in range(DRAWS):
        is_second = rng.random(SPIKES) < 0.4
        rarer, _ = sorted(parts_of(rng, 4.5 * is_second), key=lambda part: part.count)
        assert (np.isin(TIMES, rarer.times) == is_second).mean() > 0.96


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param(lambda rng: rng.normal(0, 1.7, SPIKES), id="a variable shape"),
        pytest.param(lambda rng: rng.uniform(-3, 3, SPIKES), id="an evenly filled range"),
        pytest.param(lambda rng: rng.exponential(1.7, SPIKES), id="a long tail"),
        pytest.param(lambda rng: 5 * np.tanh(3 * np.sin(np.arange(SPIKES) / 30)), id="drift between two places"),
    ],
)
def test_one_cell_that_varies_as_widely_is_seldom_parted(changes):
    rng = np.random.default_rng(0)
    assert np.mean([len(parts_of(rng, changes(rng))) > 1 for _ in range(DRAWS)]) <= 0.05


@pytest.mark.parametrize(
    ("change", "direction", "parts"), [(4.0, LATE_LOBE, 1), (12.0, LATE_LOBE, 2), (8.0, OTHER_CHANNEL, 2)]
)
def test_a_follower_is_taken_for_a_burst_only_if_its_shape_is_close_and_on_the_same_channels(change, direction, parts):
    times = (regular_times(SPIKES // 2)[:, None] + [0, 0.005 * RATE_HZ]).ravel()
    assert len(parts_of(np.random.default_rng(0), change * (np.arange(SPIKES) % 2), times, direction)) == parts


@pytest.mark.parametrize(("intervals_ms", "violations"), [([1.6, 1.7, 1.9], 0), ([0.9, 1.4, 1.9], 3)])
def test_doublets_are_no_violations_unless_they_lie_evenly(intervals_ms, violations):
    times = np.sort(np.r_[TIMES, TIMES[:3] + np.multiply(intervals_ms, RATE_HZ / 1000)])
    assert count_violations(times, rate_hz=RATE_HZ).observed == violations
