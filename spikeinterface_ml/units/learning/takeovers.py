"""The odds that one cluster took over from another, as the tissue drifted or jumped.

A template is known only in the states of the tissue in which it fired, so the score cannot compare two that share none.
They are compared as two days' units are.
"""

import itertools

import numpy as np
from scipy.spatial.distance import cdist

from ...signal.motion.anchors import DEPTH_AXIS
from ..bank import BACKGROUND
from ..identity.likeness import PARTNER_UM, odds_at_shifts
from ..identity.link import pairing_chances
from ..identity.portraits import Portrait
from ..keyframes import JUMP_UM
from ..kriging import FOLLOWED_UM
from .cluster import MIN_SPIKES, Cluster
from .compact import expand
from .compare import neighbouring_pairs

# Tuned.
_MAX_TURNS = 4
_MAX_SHARE_TOGETHER = 0.3  # of the rarer one's spikes, in bins where the other fires too
_NEARBY_OVERLAP = 0.3  # of the footprints
_MIN_TELLING_CHANGE = 0.15  # of a neighbour's size
_LEAST_MOVE_UM = 20.0  # a smaller one may be the estimate's error
_LEAST_SEEN_MOVE = 0.3  # of the change that it predicts
_SHORTFALLS = np.linspace(0, 1 / 3, 3)  # measured: the estimate of a small motion can fall short by a quarter


Pair = tuple[Cluster, Cluster]


def _take_turns(first: np.ndarray, second: np.ndarray) -> bool:
    """Of counts in bins, which may end at their last spike."""
    shorter, longer = sorted((first, second), key=len)
    if np.minimum(shorter, longer[: len(shorter)]).sum() >= _MAX_SHARE_TOGETHER * min(first.sum(), second.sum()):
        return False
    leads = longer - np.pad(shorter, (0, len(longer) - len(shorter)))
    return bool(1 <= np.count_nonzero(np.diff(leads[leads != 0] > 0)) <= _MAX_TURNS)


def fire_in_turns(first: Cluster, second: Cluster) -> bool:
    """Whether each has long stretches to itself: of the keyframes, to which the tissue may return, or of time."""
    return first.extent.keyframes > 1 and (
        _take_turns(first.keyframe_counts, second.keyframe_counts) or _take_turns(first.time_counts, second.time_counts)
    )


def _portrait(cluster: Cluster) -> Portrait:
    support = cluster.extent.support[cluster.channel]
    is_used = support < len(cluster.extent.support)
    return Portrait(BACKGROUND, channels=support[is_used], waveform=cluster.filtered[is_used])


def _change_of_keyframes(earlier: Cluster, later: Cluster) -> np.ndarray:
    return later.keyframe_counts / later.count - earlier.keyframe_counts / earlier.count


def _odds_of_becoming(earlier: Cluster, later: Cluster) -> float:
    drift_model = earlier.extent.drift_model
    assert drift_model is not None
    shifts_um = None
    if drift_model.keyframes.field.moves:
        shift_um = later.shift_um - earlier.shift_um
        shifts_um = shift_um + _SHORTFALLS * np.clip(shift_um, -FOLLOWED_UM, FOLLOWED_UM)
    odds = odds_at_shifts(_portrait(earlier), _portrait(later), drift_model.kriging.positions_um, shifts_um)
    return float(odds.max())


def pairs_in_one_place(clusters: list[Cluster], *, min_overlap: float) -> list[Pair]:
    """In the tissue, with the busier one first. After a large move, that is not the same place on the probe."""
    pairs = neighbouring_pairs(clusters, min_overlap=min_overlap)
    if not clusters or clusters[0].extent.keyframes_by_shift is None:
        return pairs
    drift_model = clusters[0].extent.drift_model
    assert drift_model is not None
    by_count = sorted(clusters, key=lambda cluster: -cluster.count)
    shifts_um = np.array([cluster.shift_um for cluster in by_count])
    places_um = drift_model.kriging.positions_um[[cluster.channel for cluster in by_count]].astype(float)
    places_um[:, DEPTH_AXIS] -= shifts_um
    have_moved_far = np.abs(shifts_um[:, None] - shifts_um) > FOLLOWED_UM
    are_paired = np.triu(have_moved_far & (cdist(places_um, places_um) <= PARTNER_UM))
    return list(dict.fromkeys(pairs + [(by_count[row], by_count[column]) for row, column in np.argwhere(are_paired)]))


def _chances_among_rivals(odds: dict[Pair, float]) -> dict[Pair, float]:
    """A cluster has at most one partner at greater keyframes, and one at lesser ones."""
    rivals = sorted(dict.fromkeys(itertools.chain(*odds)), key=lambda cluster: cluster.snippet_places.mean())
    places = {pair: tuple(sorted(map(rivals.index, pair))) for pair in odds}
    table = np.zeros((len(rivals), len(rivals)))
    for pair in odds:
        table[places[pair]] = odds[pair]
    chances = pairing_chances(table)
    return {pair: chances[places[pair]] for pair in odds}


def possible_takeovers(clusters: list[Cluster], *, min_odds: float) -> list[Pair]:
    """The nearby pairs that fire in turns and are that much alike, from the likeliest on."""
    odds = {
        # Near the probe's end, only the one that lies further in can predict the other.
        pair: max(_odds_of_becoming(*pair), _odds_of_becoming(*pair[::-1]))
        for pair in pairs_in_one_place(clusters, min_overlap=_NEARBY_OVERLAP)
        if fire_in_turns(*pair)
    }
    likely = {pair: odds[pair] for pair in odds if odds[pair] > min_odds}
    chances = _chances_among_rivals(likely)
    return sorted(likely, key=lambda pair: -chances[pair])


def has_tissue_moved(pair: Pair, takeovers: list[Pair], clusters: list[Cluster]) -> bool:
    """By the motion's estimate or, without one, by another cell on those channels that changed too."""
    extent = pair[0].extent
    if extent.keyframes_by_shift is not None:
        return True
    taken_over = {cluster for other in takeovers if set(other).isdisjoint(pair) for cluster in other}

    def has_changed(other: Cluster) -> bool:
        change = np.tensordot(_change_of_keyframes(*pair), other.drift, 1)
        return other in taken_over or (change**2).sum() > _MIN_TELLING_CHANGE**2 * other.energy

    channels = extent.support[pair[0].channel]
    return any(has_changed(other) for other in clusters if other not in pair and other.channel in channels)


def sides_if_left_behind(cluster: Cluster) -> np.ndarray | None:
    """Its kept spikes at the greater shifts, if its footprint stayed where it was: another cell has landed there."""
    shifts_um = cluster.snippet_shifts_um
    sides = shifts_um > np.sort(shifts_um)[[MIN_SPIKES - 1, -MIN_SPIKES]].mean()
    if min(sides.sum(), (~sides).sum()) < MIN_SPIKES:
        return None
    ends_um = np.array([shifts_um[~sides].mean(), shifts_um[sides].mean()])
    if np.ptp(ends_um) < _LEAST_MOVE_UM:
        return None
    drift_model = cluster.extent.drift_model
    assert drift_model is not None
    sizes = cluster.denoised @ cluster.basis.T
    before, after = drift_model.kriging.moved(sizes, cluster.channel, ends_um - ends_um.mean())
    predicted = ((after - before) @ cluster.basis)[cluster.feature_region]
    seen = expand(cluster.snippets[sides]).mean(axis=0) - expand(cluster.snippets[~sides]).mean(axis=0)
    return sides if np.vdot(seen, predicted) < _LEAST_SEEN_MOVE * np.vdot(predicted, predicted) else None


def sides_of_jump(cluster: Cluster) -> np.ndarray | None:
    """Its kept spikes beyond the widest gap in their shifts, if the tissue has jumped."""
    shifts_um = np.sort(cluster.snippet_shifts_um)[MIN_SPIKES - 1 : 1 - MIN_SPIKES]
    gaps_um = np.diff(shifts_um)
    return cluster.snippet_shifts_um > shifts_um[gaps_um.argmax()] if gaps_um.max() > JUMP_UM else None
