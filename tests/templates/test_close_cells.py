"""Telling two close cells from one that varies, on places drawn from known distributions."""

import numpy as np
import pytest

from spikeinterface_ml.templates.learning.close_cells import find_close_cells

DRAWS = 100
SPIKES = 400
TIMES = np.arange(SPIKES)


def test_two_close_cells_are_parted_about_as_well_as_their_distance_allows():
    rng = np.random.default_rng(0)
    shares_right = []
    for _ in range(DRAWS):
        is_second = rng.random(SPIKES) < 0.4
        sides = find_close_cells(3.5 * is_second + rng.normal(size=SPIKES), TIMES)
        shares_right.append(0 if sides is None else (sides == is_second).mean())
    assert np.quantile(shares_right, 0.1) > 0.93  # the best boundary gets 96% right


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param(lambda rng: rng.normal(0, 1.7, SPIKES), id="a variable shape"),
        pytest.param(lambda rng: rng.uniform(-3, 3, SPIKES), id="an evenly filled range"),
        pytest.param(lambda rng: rng.exponential(1.7, SPIKES), id="a long tail"),
        pytest.param(lambda rng: 3.5 * (TIMES // 50 % 2), id="drift between two places"),
    ],
)
def test_one_cell_that_varies_as_widely_is_seldom_parted(changes):
    rng = np.random.default_rng(0)
    found = [find_close_cells(changes(rng) + rng.normal(size=SPIKES), TIMES) for _ in range(DRAWS)]
    assert np.mean([sides is not None for sides in found]) < 0.05


def test_modes_are_not_far_apart_just_because_chance_made_them_narrower_than_the_noise():
    rng = np.random.default_rng(0)
    for _ in range(DRAWS):
        places = 2.5 * (rng.random(SPIKES) < 0.4) + rng.normal(0, 0.65, SPIKES)
        assert find_close_cells(places, TIMES) is None
