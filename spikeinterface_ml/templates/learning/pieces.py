"""Whether two clusters that form two modes are still pieces of one cell, which drifts or bursts.

The tissue rests longer in some places than in others, so a drifting cell can form two modes over a whole recording.
But from one spike to the next, its waveform passes from one piece to the other in steps no larger than its usual
ones. Between two cells, each such step is the whole distance between them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.spike_trains import count_pairs, mixing
from ..bank import BACKGROUND
from .cluster import Cluster
from .compare import Comparison, compare
from .lobes import SAME_LOBE_MS
from .merge import places_along, violate_each_other

# All tuned. Distances are in units of the noise.

# Drift.
_MIN_SIMILARITY = 0.7
_MIN_SHAPE_DISTANCE = 3.0  # closer cells could not be told from each other by their steps
_MAX_STEP_SHARE = 0.5  # of the distance between the templates
_MAX_STEP_RATIO = 3.0  # over the steps within a piece
_SMALL_STEP_QUANTILE = 0.3
_MAX_MIXING = 0.6  # the steps between the two, over those of cells that fire side by side throughout

# Bursts: a spike soon after another is smaller, but has nearly the same shape.
_MIN_BURST_SIMILARITY = 0.95
_RECOVERY_MS = 15.0
_MIN_FOLLOWING_PAIRS = 8
_MIN_FOLLOWING_SHARE = 0.25  # of the smaller spikes
_MIN_FOLLOWING_FACTOR = 3  # over the pairs in which the smaller spike leads


class _Steps(NamedTuple):
    """From each spike of two clusters to the next, along the difference of their shapes."""

    distance: float  # between the templates
    between: float  # a small step from one cluster to the other: the tissue may have moved in a pause
    within: float
    mixing: float


def _measure_steps(first: Cluster, second: Cluster, comparison: Comparison) -> _Steps:
    # A spike's amplitude changes at once in a burst, so only its shape counts.
    difference = comparison.shape_difference
    distance = float(np.linalg.norm(difference))
    first_places, second_places = places_along(first, second, difference / max(distance, 1e-9), comparison.shift)

    times = np.r_[first.snippet_times, second.snippet_times]
    is_second = np.arange(len(times)) >= len(first_places)
    order = np.argsort(times, kind="stable")
    steps = np.abs(np.diff(np.r_[first_places, distance + second_places][order]))
    is_between = np.diff(is_second[order])
    return _Steps(
        distance=distance,
        between=float(np.quantile(steps[is_between], _SMALL_STEP_QUANTILE)),
        within=float(np.median(steps[~is_between])) if not is_between.all() else 0.0,
        mixing=mixing(times, is_second=is_second),
    )


def _hand_over(first: Cluster, second: Cluster, comparison: Comparison) -> bool:
    if comparison.similarity < _MIN_SIMILARITY:
        return False
    steps = _measure_steps(first, second, comparison)
    return (
        steps.distance > _MIN_SHAPE_DISTANCE
        and steps.mixing < _MAX_MIXING
        and steps.between < min(_MAX_STEP_SHARE * steps.distance, _MAX_STEP_RATIO * steps.within)
    )


def _follows_in_bursts(larger: Cluster, smaller: Cluster, comparison: Comparison) -> bool:
    reach = _RECOVERY_MS * larger.extent.window.rate_hz / 1000
    following = count_pairs(larger.times, smaller.times, 1, reach)
    leading = count_pairs(smaller.times, larger.times, 1, reach)
    needed = max(_MIN_FOLLOWING_PAIRS, _MIN_FOLLOWING_SHARE * len(smaller.times), _MIN_FOLLOWING_FACTOR * leading)
    return comparison.similarity > _MIN_BURST_SIMILARITY and following >= needed


def are_pieces(larger: Cluster, smaller: Cluster, comparison: Comparison) -> bool:
    if violate_each_other(larger, smaller, comparison.shift):
        return False
    return _follows_in_bursts(larger, smaller, comparison) or _hand_over(larger, smaller, comparison)


def on_one_lobe(clusters: list[Cluster], units: np.ndarray) -> list[Cluster]:
    """Drift can change which lobe of a spike is the largest. A unit's pieces all take the time of its busiest."""
    timed = list(clusters)
    for index in np.flatnonzero(units != BACKGROUND):
        piece = clusters[index]
        busiest = max((clusters[other] for other in np.flatnonzero(units == units[index])), key=lambda one: one.count)
        shift = round(busiest.anchor.shift + compare(busiest, piece).shift)
        if abs(shift - piece.anchor.shift) > piece.extent.window.samples(SAME_LOBE_MS):
            timed[index] = replace(piece, given_shift=shift)
    return timed
