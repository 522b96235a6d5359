"""Whether two clusters are one cell. `merge` gives such a pair one template, and `group_into_cells` one unit.

The score decides between clusters that fire side by side. Those that fire in turns are judged as takeovers.
"""

from dataclasses import replace

import numpy as np

from ...core.spike_trains import pairs_within
from ...signal.interpolation import delayed
from ..kriging import FOLLOWED_UM
from ..matching.rules import REFRACTORY_MS
from .cluster import Cluster
from .compact import compact, expand
from .compare import Comparison, compare, neighbouring_pairs
from .modes import Scale
from .score import Spikes, cost_of_violations, gain_of_two, held_out_distance
from .shapes import denoised_share
from .takeovers import Pair, fire_in_turns, has_tissue_moved, pairs_in_one_place, possible_takeovers

# All tuned. Distances and sizes are in units of the noise.

# Which pairs are compared at all.
_SAME_PLACE_OVERLAP = 0.8  # of the footprints
MIN_SIMILARITY = 0.7

# Whether one template, at different amplitudes, would fit both.
_MIN_SIZE_RATIO = 0.65
_SIZE_SLACK = 1
_MAX_SHAPE_DISTANCE = 7.0  # ... or this share of the smaller template, if that is more:
_MAX_SHAPE_DISTANCE_SHARE = 0.05

_SURE_ODDS = 20.0  # of a takeover. A less likely one waits until all clusters have been told apart.
_MIN_SEEN_DIRECTION = 0.5  # if the kept channels hold less of the difference, the spread along it is not scaled up


def _fits_one_template(comparison: Comparison) -> bool:
    smaller, larger = comparison.sizes
    return (
        comparison.similarity > MIN_SIMILARITY
        and smaller > _MIN_SIZE_RATIO * larger - _SIZE_SLACK
        and comparison.shape_distance < max(_MAX_SHAPE_DISTANCE, _MAX_SHAPE_DISTANCE_SHARE * smaller)
    )


def _thinned_alike(first: Cluster, second: Cluster) -> tuple[np.ndarray, np.ndarray]:
    """Rows of each one's deviations that are the same share of its spikes. Unequal shares would fake a second mode."""
    share = min(len(first.snippets) / first.count, len(second.snippets) / second.count)

    def rows_of(cluster: Cluster) -> np.ndarray:
        return np.linspace(0, len(cluster.snippets) - 1, max(round(share * cluster.count), 1)).astype(int)

    return rows_of(first), rows_of(second)


def _on_snippets(cluster: Cluster, directions: np.ndarray) -> np.ndarray:
    """(features, directions)"""
    seen = directions[:, *cluster.feature_region].reshape(len(directions), -1)
    return (seen / np.linalg.norm(seen, axis=1, keepdims=True).clip(_MIN_SEEN_DIRECTION)).T


def _kept_spikes(first: Cluster, second: Cluster, directions: np.ndarray, shift: float) -> list[Spikes]:
    """Each one's, from the first one's mean, less the drift that they would have as one unit.

    `directions` are on the first one's channels and times. Each one's own drift could hide that they meet.
    """
    pair = (first, second)
    for_second = first.extent.move(delayed(directions, -shift), from_channel=first.channel, to_channel=second.channel)
    seen = [_on_snippets(first, directions), _on_snippets(second, for_second)]
    deviations = [expand(each.snippets).reshape(len(each.snippets), -1) @ along for each, along in zip(pair, seen)]
    second_mean = delayed(second.denoised, shift)
    second_mean = first.extent.move(second_mean, from_channel=second.channel, to_channel=first.channel)
    deviations[1] += (directions * (second_mean - first.denoised)).sum(axis=(1, 2))

    own_drifts = [each.drift_along(along) for each, along in zip(pair, seen)]
    if first.extent.keyframes_by_shift is None:  # a drift in time that was fitted to both could turn one into the other
        drift = np.average(own_drifts, axis=0, weights=[first.count, second.count])
        further = [np.zeros_like(drift)] * 2
    else:
        drift = _merged(first, second).drift_along(seen[0])
        further = [own - drift for own in own_drifts]

    return [
        Spikes(
            deviations[index] - cluster.snippet_weights @ drift,
            kept_times=cluster.snippet_times - index * shift,
            times=cluster.times - index * shift,
            spike_count=cluster.count,
            are_disturbed=cluster.are_disturbed[:, None],
            twitches=cluster.twitches(drift),
            own_drifts=cluster.snippet_weights @ further[index],
            other_drifts=cluster.snippet_weights @ further[1 - index],
        )
        for index, cluster in enumerate(pair)
    ]


def _gain_of_parting(first: Cluster, second: Cluster) -> float:
    """How much higher the score is if they stay two units."""
    comparison = compare(first, second)
    middle = (comparison.first + comparison.second) / 2
    noise = first.noise_along(comparison.shape_difference[first.feature_region])
    scale = Scale.of(comparison.first, comparison.second, rate_hz=first.extent.window.rate_hz, noise=noise)
    distance = float(np.linalg.norm(comparison.shape_difference))
    directions = np.array([middle / scale.size, comparison.shape_difference / max(distance, 1e-9)])
    as_first, as_second = _kept_spikes(first, second, directions, comparison.shift)
    noise_energy = sum(each.spread.scatter / each.count for each in (first, second))
    noise_energy *= denoised_share(*first.feature_mean.shape)
    as_second.places[:, 1] -= distance - held_out_distance(distance, noise_energy=noise_energy)
    # So close together, they are one event that was fitted twice. With very wide spikes, that would be a violation.
    _, twice = pairs_within(as_first.times, as_second.times, first.extent.window.samples(REFRACTORY_MS))
    as_second = as_second._replace(times=np.delete(as_second.times, twice))
    both_times = np.sort(np.r_[as_first.times, as_second.times])
    gain = gain_of_two(as_first, as_second, both_times=both_times, scale=scale)
    return gain + cost_of_violations(both_times, rate_hz=scale.rate_hz)


def _merged(first: Cluster, second: Cluster) -> Cluster:
    """On the first one's channels and times."""
    shift = compare(first, second).shift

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


def _closest_pairs(clusters: list[Cluster], already_compared: set[Cluster]) -> list[Pair]:
    """Those that one template would fit, from close to far."""
    distances = {}
    for pair in neighbouring_pairs(clusters, min_overlap=_SAME_PLACE_OVERLAP):
        if not already_compared.issuperset(pair):
            comparison = compare(*pair)
            if _fits_one_template(comparison) and not fire_in_turns(*pair):
                distances[pair] = comparison.distance
    return sorted(distances, key=lambda pair: distances[pair])


def _merged_by_score(clusters: list[Cluster]) -> list[Cluster]:
    already_compared: set[Cluster] = set()
    while True:
        used: set[Cluster] = set()
        unions = []
        for pair in _closest_pairs(clusters, already_compared):
            if used.isdisjoint(pair) and _gain_of_parting(*pair) < 0:
                used.update(pair)
                unions.append(_merged(*pair))
        if not unions:
            return clusters
        already_compared = set(clusters)
        clusters = [cluster for cluster in clusters if cluster not in used] + unions


def _accepted_takeovers(clusters: list[Cluster], *, min_odds: float) -> list[Pair]:
    """From the likeliest on. A cell's waveform takes a step only if the tissue does."""

    def has_no_step(pair: Pair) -> bool:
        return _fits_one_template(compare(*pair)) and _gain_of_parting(*pair) < 0

    pairs = possible_takeovers(clusters, min_odds=min_odds)
    return [pair for pair in pairs if has_tissue_moved(pair, pairs, clusters) or has_no_step(pair)]


def merge(clusters: list[Cluster]) -> list[Cluster]:
    """Merge the pairs that the score takes for one unit, and then the sure takeovers that one template can follow.

    Alone, a template would be carried to shifts at which it never fired, and could take another cell's spikes there.
    """
    clusters = _merged_by_score(clusters)
    partnered: set[Cluster] = set()
    for pair in _accepted_takeovers(clusters, min_odds=_SURE_ODDS):
        is_on_same_channels = abs(pair[0].shift_um - pair[1].shift_um) <= FOLLOWED_UM
        if partnered.isdisjoint(pair) and is_on_same_channels and compare(*pair).similarity > MIN_SIMILARITY:
            clusters = [cluster for cluster in clusters if cluster not in pair] + [_merged(*pair)]
        partnered.update(pair)
    return clusters


def group_into_cells(clusters: list[Cluster]) -> dict[Cluster, list[Cluster]]:
    """Merge, from the most alike on, also where one template would not fit both. Gives each cell's clusters."""
    pieces = {cluster: [cluster] for cluster in clusters}
    cell_of = {cluster: cluster for cluster in clusters}

    def cells_of(pair: Pair) -> list[Cluster]:
        return sorted((cell_of[cluster] for cluster in pair), key=lambda cell: -cell.count)

    def join(first: Cluster, second: Cluster) -> None:
        cell = _merged(first, second)
        pieces[cell] = pieces.pop(first) + pieces.pop(second)
        cell_of.update(dict.fromkeys(pieces[cell], cell))

    in_one_place = pairs_in_one_place(clusters, min_overlap=_SAME_PLACE_OVERLAP)
    similarities = {pair: compare(*pair).similarity for pair in in_one_place if not fire_in_turns(*pair)}
    for pair in sorted(similarities, key=lambda pair: -similarities[pair]):
        first, second = cells_of(pair)
        if first is not second and similarities[pair] > MIN_SIMILARITY and _gain_of_parting(first, second) < 0:
            join(first, second)

    for pair in _accepted_takeovers(clusters, min_odds=1):
        first, second = cells_of(pair)
        if fire_in_turns(first, second):  # they no longer do, if either has found a better partner
            join(first, second)
    return pieces
