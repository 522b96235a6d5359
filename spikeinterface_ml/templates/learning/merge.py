"""Merging clusters that are one unit."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...signal.interpolation import delayed
from .bimodality import MERGE_SIGNIFICANCE, deepest_dip
from .close_cells import find_close_cells
from .cluster import Cluster
from .compact import compact, expand
from .compare import Comparison, compare, find_neighbours
from .hidden_cells import scatter
from .minority import are_narrow_and_apart
from .quantiles import quantile
from .refractory import count_violations
from .takeovers import fire_in_turns, is_doubtful_takeover, took_over

# All tuned. Distances and sizes are in units of the noise.

# Which pairs are compared at all.
_MAX_ENERGY_RATIO = 5
_SAME_PLACE_OVERLAP = 0.8  # of the footprints
_DRIFTED_OVERLAP = 0.3  # enough for clusters that fire in turns
# In moving tissue, a footprint may be predicted for a place where the cell never was. A close likeness makes up for it.
_MOVING_PLACE_OVERLAP = 0.55
_MIN_MOVING_SIMILARITY = 0.98

# Whether one template, at different amplitudes, would fit both.
_MIN_SIMILARITY = 0.7
_MIN_SIZE_RATIO = 0.65
_SIZE_SLACK = 1
_MAX_SHAPE_DISTANCE = 7.0  # ... or this share of the smaller template, if that is more:
_MAX_SHAPE_DISTANCE_SHARE = 0.13

# Whether their spikes tell them apart.
_INDISTINGUISHABLE_DISTANCE = 1.5
_MIN_CHANCE_COUNT_RATIO = 4  # beside a busier cluster, a few spikes may differ by ...
_CHANCE_FACTOR = 1.5  # ... this many times the energy of the noise in their means, ...
_MAX_CHANCE_DISTANCE = 5.0  # ... up to this distance
_TWIN_SIMILARITY = 0.998  # with nearly one size too; a large cell's halves can be far apart in units of the noise
_TWIN_SIZE_RATIO = 0.85
_MIN_CROSS_VIOLATIONS = 5
_MAX_CROSS_VIOLATION_RATIO = 0.25  # of those that chance gives, plus this many times the ratio within the clusters:
_WITHIN_VIOLATION_FACTOR = 1.5
_PLAIN_GAP = 2  # between these quantiles of the two: too few spikes for a significant dip can still lie plainly apart
_BUSIER_QUANTILE = 0.95
_RARER_QUANTILE = 0.2
_MIN_SEEN_DIRECTION = 0.5  # if the kept channels hold less of the difference, the spread along it is not scaled up


def _fits_one_template(comparison: Comparison) -> bool:
    smaller, larger = comparison.sizes
    return (
        comparison.similarity > _MIN_SIMILARITY
        and smaller > _MIN_SIZE_RATIO * larger - _SIZE_SLACK
        and comparison.shape_distance < max(_MAX_SHAPE_DISTANCE, _MAX_SHAPE_DISTANCE_SHARE * smaller)
    )


def violate_each_other(first: Cluster, second: Cluster, shift: float) -> bool:
    """Whether they fire within each other's refractory period clearly more than each does within its own."""
    across = count_violations(first.times, second.times - shift, rate_hz=first.extent.window.rate_hz)
    within_observed = first.violations.observed + second.violations.observed
    within_expected = first.violations.expected + second.violations.expected
    allowed_ratio = _MAX_CROSS_VIOLATION_RATIO + _WITHIN_VIOLATION_FACTOR * within_observed / max(within_expected, 1)
    return across.observed >= _MIN_CROSS_VIOLATIONS and across.observed / max(across.expected, 1e-9) > allowed_ratio


def _thinned_alike(first: Cluster, second: Cluster) -> tuple[np.ndarray, np.ndarray]:
    """Rows of each one's deviations that are the same share of its spikes. Unequal shares would fake a dip."""
    share = min(len(first.snippets) / first.count, len(second.snippets) / second.count)

    def rows_of(cluster: Cluster) -> np.ndarray:
        return np.linspace(0, len(cluster.snippets) - 1, max(round(share * cluster.count), 1)).astype(int)

    return rows_of(first), rows_of(second)


def _deviations_along(cluster: Cluster, direction: np.ndarray) -> np.ndarray:
    seen = direction[cluster.feature_region].ravel()
    return cluster.deviations_along(seen) / max(np.linalg.norm(seen), _MIN_SEEN_DIRECTION)


def places_along(first: Cluster, second: Cluster, direction: np.ndarray, shift: float) -> tuple[np.ndarray, np.ndarray]:
    """Of each cluster's kept spikes, from its own mean. `direction` is on the first one's channels and times."""
    for_second = first.extent.move(delayed(direction, -shift), from_channel=first.channel, to_channel=second.channel)
    return _deviations_along(first, direction), _deviations_along(second, for_second)


def _form_two_modes(first: Cluster, second: Cluster, comparison: Comparison) -> bool:
    """Along the line from the first template to the second."""
    direction = (comparison.second - comparison.first) / comparison.distance
    first_places, second_places = places_along(first, second, direction, comparison.shift)
    first_rows, second_rows = _thinned_alike(first, second)
    first_places = first_places[first_rows]
    second_places = comparison.distance + second_places[second_rows]
    if quantile(second_places, _RARER_QUANTILE) - quantile(first_places, _BUSIER_QUANTILE) > _PLAIN_GAP:
        return True
    return deepest_dip(np.concatenate([first_places, second_places], dtype=float)).significance >= MERGE_SIGNIFICANCE


def _differ_in_shape(first: Cluster, second: Cluster, comparison: Comparison) -> bool:
    difference = comparison.shape_difference
    distance = float(np.linalg.norm(difference))
    first_places, second_places = places_along(first, second, difference / max(distance, 1e-9), comparison.shift)
    second_places = distance + second_places
    if are_narrow_and_apart(first_places, second_places, size=np.sqrt(first.energy)):
        return True
    times = np.r_[first.snippet_times, second.snippet_times]
    return find_close_cells(np.r_[first_places, second_places], times) is not None


def _differ_by_chance(first: Cluster, second: Cluster, comparison: Comparison) -> bool:
    """A few spikes would still seem to be a mode, along the noise of their own mean."""
    fewer, more = sorted([first.count, second.count])
    if more < _MIN_CHANCE_COUNT_RATIO * fewer or comparison.distance > _MAX_CHANCE_DISTANCE:
        return False
    noise = sum(scatter(each.deviations()) / each.count for each in (first, second))
    return comparison.distance**2 < _CHANCE_FACTOR * noise


def _are_twins(comparison: Comparison) -> bool:
    smaller, larger = comparison.sizes
    return comparison.similarity > _TWIN_SIMILARITY and smaller > _TWIN_SIZE_RATIO * larger


def are_one_unit(first: Cluster, second: Cluster, comparison: Comparison, *, is_takeover: bool) -> bool:
    if comparison.distance < _INDISTINGUISHABLE_DISTANCE:
        return True
    if violate_each_other(first, second, comparison.shift):
        return False
    if is_takeover or _are_twins(comparison) or _differ_by_chance(first, second, comparison):
        return True
    if first.extent.drift_model is not None and _differ_in_shape(first, second, comparison):
        return False
    return not _form_two_modes(first, second, comparison)


def _merged(first: Cluster, second: Cluster, shift: float) -> Cluster:
    """On the first one's channels and times."""

    def onto_first(values: np.ndarray) -> np.ndarray:
        shifted = delayed(values, shift)
        return first.extent.move(shifted, from_channel=second.channel, to_channel=first.channel)

    counts = first.keyframe_counts + second.keyframe_counts
    is_covered = onto_first(np.ones_like(second.mean)) > 0.5
    second_mean = np.where(is_covered, onto_first(second.mean), first.mean)
    mean = first.mean + np.float32(second.count / counts.sum()) * (second_mean - first.mean)

    second_shares = (second.keyframe_counts / counts.clip(1e-9)).astype(np.float32)[:, None, None]
    first_keyframes = first.mean + expand(first.keyframe_offsets)
    second_keyframes = second_mean + onto_first(expand(second.keyframe_offsets))
    keyframe_means = (1 - second_shares) * first_keyframes + second_shares * second_keyframes

    first_rows, second_rows = _thinned_alike(first, second)
    first_snippets = expand(first.snippets) + (first.mean - mean)[first.feature_region]
    second_snippets = onto_first(expand(second.snippets)) + (second_mean - mean)[first.feature_region]
    return replace(
        first,
        mean=mean,
        keyframe_offsets=compact(keyframe_means - mean),
        keyframe_counts=counts,
        snippets=compact(np.concatenate([first_snippets[first_rows], second_snippets[second_rows]])),
        snippet_times=np.r_[first.snippet_times[first_rows], second.snippet_times[second_rows] - shift],
        times=np.sort(np.r_[first.times, second.times - shift]),
    )


class _Pair(NamedTuple):
    first: Cluster
    second: Cluster
    comparison: Comparison


def _closest_pairs(clusters: list[Cluster], already_compared: set[Cluster]) -> list[_Pair]:
    """The pairs worth a test, from close to far."""
    pairs = []
    for busier, rarer, overlap in zip(*find_neighbours(clusters, min_overlap=_DRIFTED_OVERLAP)):
        first = clusters[busier]
        second = clusters[rarer]
        if first in already_compared and second in already_compared:
            continue
        if not 1 / _MAX_ENERGY_RATIO < first.energy / second.energy < _MAX_ENERGY_RATIO:
            continue
        if overlap > _SAME_PLACE_OVERLAP or fire_in_turns(first, second):
            pairs.append(_Pair(first, second, compare(first, second)))
        elif overlap > _MOVING_PLACE_OVERLAP and first.extent.keyframes_by_shift is not None:
            comparison = compare(first, second)
            if comparison.similarity > _MIN_MOVING_SIMILARITY:
                pairs.append(_Pair(first, second, comparison))
    return sorted(pairs, key=lambda pair: pair.comparison.distance)


def merge(clusters: list[Cluster], *, is_last: bool = True) -> list[Cluster]:
    """Merge the closest pairs that neither two modes nor refractory violations tell apart, until none is left.

    A doubtful takeover waits for the last merge.
    """
    already_compared: set[Cluster] = set()
    while True:
        used: set[Cluster] = set()
        waiting: set[Cluster] = set()  # a closer partner of theirs is being merged with another
        merged = []
        for first, second, comparison in _closest_pairs(clusters, already_compared):
            fits_one_template = _fits_one_template(comparison)
            may_be_takeover = is_last or not is_doubtful_takeover(first, comparison)
            is_takeover = may_be_takeover and took_over(first, second, comparison)
            if not fits_one_template and not is_takeover:
                continue
            # A neighbour can seem to take over too, so the closest partner must get its turn first.
            if {first, second} & (used if fits_one_template else used | waiting):
                waiting |= {first, second}
            elif are_one_unit(first, second, comparison, is_takeover=is_takeover):
                used |= {first, second}
                merged.append(_merged(first, second, comparison.shift))
        if not merged:
            return clusters
        already_compared = set(clusters) - waiting
        clusters = [cluster for cluster in clusters if cluster not in used] + merged
