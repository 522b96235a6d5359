"""Which clusters are reported, and which are templates of one unit."""

import itertools
from dataclasses import replace

import numpy as np

from ...core.spike_trains import count_pairs, nearest_offsets
from ..bank import BACKGROUND
from .cluster import Cluster
from .compare import compare
from .lobes import SAME_LOBE_MS
from .merge import MIN_SIMILARITY, group_into_cells

_GAIN_SLACK = 5  # tuned: a spike's gain is less than its energy by the costs of its amplitude and its rarity
# Tuned. Templates leave up to this share of a cell's energy, and as much as its spikes vary in shape, within the first
# time. The second gives chance's rate.
_MISFIT_SHARE = 0.08
_MISFIT_MS = (3.5, 30.0)


def _is_misfit(piece: Cluster, cell: Cluster, other_times: np.ndarray) -> bool:
    """Whether most of its spikes are what the far larger templates of its cell leave over at those times."""
    variation = cell.spread.scatter - cell.feature_mean.size  # beyond the noise
    if piece.energy > _MISFIT_SHARE * cell.energy + max(variation, 0):
        return False
    near, far = (piece.extent.window.samples(ms) for ms in _MISFIT_MS)
    within = count_pairs(other_times, piece.times, -near, near)
    by_chance = (count_pairs(other_times, piece.times, -far, far) - within) * near / (far - near)
    return within - by_chance > len(piece.times) / 2


def _outweighs_the_tail(piece: Cluster, cell: Cluster, other_times: np.ndarray) -> bool:
    """Whether it has more energy than the cell's template has at its lag, which therefore cannot have left it over."""
    lag = int(np.median(np.abs(nearest_offsets(piece.times, other_times))))
    matched = piece.extent.window.matched
    return piece.energy > (cell.denoised[:, matched.start + lag : matched.stop + lag] ** 2).sum()


def _parted(cell: Cluster, pieces: list[Cluster]) -> dict[Cluster, list[Cluster]]:
    """A piece that is small enough for a misfit of the others is not their cell's."""
    cells = {cell: list(pieces)}
    for piece in pieces[1:]:
        others = np.sort(np.concatenate([other.times for other in cells[cell] if other is not piece]))
        if _is_misfit(piece, cell, others):
            cells[cell].remove(piece)
            cells[piece] = [piece]
    return cells


def _is_left_over(small: Cluster, pieces: dict[Cluster, list[Cluster]]) -> bool:
    """By the templates of another cell on its channel, whose spikes it would report twice."""
    for cell, own in pieces.items():
        if cell.energy > small.energy and cell.anchor.channel == small.anchor.channel:
            times = np.sort(np.concatenate([piece.times for piece in own]))
            if _is_misfit(small, cell, times) and not _outweighs_the_tail(small, own[0], times):
                return True
    return False


def assign_units(clusters: list[Cluster], *, is_excluded: np.ndarray, min_snr: float) -> np.ndarray:
    """Each cluster's unit, numbered by channel and then by size; BACKGROUND for those that are not reported."""
    energies = np.array([min(cluster.energy, cluster.typical_gain + _GAIN_SLACK) for cluster in clusters])
    grouped = group_into_cells(list(itertools.compress(clusters, (energies >= min_snr**2) & ~is_excluded)))
    pieces = {part: own for cell in grouped for part, own in _parted(cell, grouped[cell]).items()}
    cells = [cell for cell in pieces if not _is_left_over(cell, pieces)]
    cells.sort(key=lambda cell: (cell.anchor.channel, -cell.energy))
    units = {piece: unit for unit, cell in enumerate(cells) for piece in pieces[cell]}
    return np.array([units.get(cluster, BACKGROUND) for cluster in clusters], np.int64)


def on_one_lobe(clusters: list[Cluster], units: np.ndarray) -> list[Cluster]:
    """Drift can change which lobe of a spike is the largest. A unit's pieces all take the time of its busiest."""
    timed = list(clusters)
    for index in np.flatnonzero(units != BACKGROUND):
        piece = clusters[index]
        busiest = max((clusters[other] for other in np.flatnonzero(units == units[index])), key=lambda one: one.count)
        comparison = compare(busiest, piece)
        shift = round(busiest.anchor.shift + comparison.shift)
        is_on_other_lobe = abs(shift - piece.anchor.shift) > piece.extent.window.samples(SAME_LOBE_MS)
        if is_on_other_lobe and comparison.similarity > MIN_SIMILARITY:  # across a jump, the shift can mean nothing
            timed[index] = replace(piece, given_shift=shift)
    return timed
