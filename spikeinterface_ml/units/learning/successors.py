"""Cutting a cluster at a jump when its cell goes on in a neighbouring cluster.

Two cells can be alike enough to pass for one across a jump. The true successor gives that away, by being more alike.
"""

from collections import defaultdict

from .cluster import MIN_SPIKES, Cluster
from .compare import compare, neighbouring_pairs
from .jumps import find_jump
from .split import halves
from .takeovers import SURE_SIMILARITY, meet_at_a_jump

# Chosen.
_MIN_OVERLAP = 0.3  # of the footprints, as for merging clusters that fire in turns
_MIN_BETTER_SIMILARITY = 0.05  # a smaller lead could be an error in the estimated motion


def _parts(cluster: Cluster, neighbours: list[Cluster]) -> list[Cluster]:
    jump = find_jump(cluster)
    if jump is None or min(jump.is_beyond.sum(), (~jump.is_beyond).sum()) < MIN_SPIKES:
        return [cluster]
    sides = halves(cluster, jump.is_beyond)
    own_similarity = compare(*sides).similarity
    if own_similarity > SURE_SIMILARITY:
        return [cluster]
    for side in sides:
        for other in neighbours:
            if (
                meet_at_a_jump(side, other)
                and compare(side, other).similarity > own_similarity + _MIN_BETTER_SIMILARITY
            ):
                return list(sides)
    return [cluster]


def cut_where_succeeded(clusters: list[Cluster]) -> list[Cluster]:
    """Merging then gives each side to its closest partner."""
    if not clusters or clusters[0].extent.keyframes_by_shift is None:
        return clusters
    neighbours = defaultdict(list)
    for first, second in neighbouring_pairs(clusters, min_overlap=_MIN_OVERLAP):
        neighbours[first].append(clusters[second])
        neighbours[second].append(clusters[first])
    return [part for index, cluster in enumerate(clusters) for part in _parts(cluster, neighbours[index])]
