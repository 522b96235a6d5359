"""Which clusters are reported, and which are templates of one unit."""

from dataclasses import replace

import numpy as np

from ...core.spike_trains import count_pairs
from ..bank import BACKGROUND
from .cluster import Cluster
from .compare import compare, neighbouring_pairs
from .lobes import SAME_LOBE_MS
from .merge import are_one_unit, merged
from .takeovers import took_over

_GAIN_SLACK = 5  # tuned: a spike's gain is less than its energy by the costs of its amplitude and its rarity
# Chosen, to bound the work: the clusters that may be one cell.
_MIN_OVERLAP = 0.8  # of the footprints
_MIN_SIMILARITY = 0.7
# Tuned. Templates leave up to this share of a cell's energy, and as much as its spikes vary in shape, within the first
# time. The second gives chance's rate.
_MISFIT_SHARE = 0.08
_MISFIT_MS = (3.5, 30.0)
_MIN_MISFIT_OVERLAP = 0.5


def group_into_cells(clusters: list[Cluster]) -> dict[Cluster, list[int]]:
    """Merge, from the most alike on, also where one template would not fit both. Gives each cell's clusters."""
    members = {cluster: [index] for index, cluster in enumerate(clusters)}
    cell_of = list(clusters)
    pairs = neighbouring_pairs(clusters, min_overlap=_MIN_OVERLAP)
    similarities = {pair: compare(clusters[pair[0]], clusters[pair[1]]).similarity for pair in pairs}
    for pair in sorted(pairs, key=lambda pair: -similarities[pair]):
        first, second = sorted((cell_of[index] for index in pair), key=lambda cell: -cell.count)
        if first is second or similarities[pair] < _MIN_SIMILARITY:
            continue
        comparison = compare(first, second)
        if are_one_unit(first, second, comparison, is_takeover=took_over(first, second, comparison)):
            cell = merged(first, second, comparison.shift)
            members[cell] = members.pop(first) + members.pop(second)
            for index in members[cell]:
                cell_of[index] = cell
    return members


def _is_misfit(cell: Cluster, larger: Cluster) -> bool:
    """Whether most of its spikes are what the templates of a far larger cell leave over."""
    variation = larger.spread.scatter - larger.feature_mean.size  # beyond the noise
    if cell.energy > _MISFIT_SHARE * larger.energy + max(variation, 0):
        return False
    near, far = (cell.extent.window.samples(ms) for ms in _MISFIT_MS)
    within = count_pairs(larger.times, cell.times, -near, near)
    by_chance = (count_pairs(larger.times, cell.times, -far, far) - within) * near / (far - near)
    return within - by_chance > len(cell.times) / 2


def _misfit_cells(cells: list[Cluster]) -> set[Cluster]:
    pairs = neighbouring_pairs(cells, min_overlap=_MIN_MISFIT_OVERLAP)
    by_size = [sorted((cells[index] for index in pair), key=lambda cell: cell.energy) for pair in pairs]
    return {smaller for smaller, larger in by_size if _is_misfit(smaller, larger)}


def _without_misfit_pieces(cell: Cluster, indices: list[int], clusters: list[Cluster]) -> list[int]:
    """A piece that fits what the cell's other pieces leave over would report their spikes twice."""
    kept = list(indices)
    for index in indices[1:]:
        others = np.sort(np.concatenate([clusters[other].times for other in kept if other != index]))
        if _is_misfit(clusters[index], replace(cell, times=others)):
            kept.remove(index)
    return kept


def assign_units(clusters: list[Cluster], *, is_excluded: np.ndarray, min_snr: float) -> np.ndarray:
    """Each cluster's unit, numbered by channel and then by size; BACKGROUND for those that are not reported."""
    energies = np.array([min(cluster.energy, cluster.typical_gain + _GAIN_SLACK) for cluster in clusters])
    reported = np.flatnonzero((energies >= min_snr**2) & ~is_excluded)
    candidates = [clusters[index] for index in reported]
    cells = group_into_cells(candidates)
    misfits = _misfit_cells(list(cells))
    members = {cell: _without_misfit_pieces(cell, cells[cell], candidates) for cell in cells if cell not in misfits}

    units = np.full(len(clusters), BACKGROUND)
    for unit, cell in enumerate(sorted(members, key=lambda cell: (cell.anchor.channel, -cell.energy))):
        units[reported[members[cell]]] = unit
    return units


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
