"""What a bank and its spikes' fits say about each unit's accuracy. docs/quality.md explains it.

Five things go wrong: small spikes are lost in the noise, foreign ones are fitted in their place, a larger cell's leave
echoes, two similar templates take each other's, and one cell is split into pieces.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse.csgraph
from scipy.special import expit, ndtr

from .bank import BACKGROUND, Bank
from .echoes import echo_shares
from .learning.compare import align, overlaps_of
from .quality import Evidence
from .refractory import count_violations_between
from .window import Window

# All tuned. A spike's size is the square root of its gain, in units of the noise.
# Around this size a spike is as likely as not to be mistaken, since distant cells fire spikes as large.
_DOUBTFUL_SIZE = 6.8
_DOUBT_WIDTH = 0.9
_MISSED_PER_DOUBTFUL = 0.9
_FALSE_PER_DOUBTFUL = 0.3
# A spike that explains so little of its template, and is smaller than this, is another cell's.
_MAX_FOREIGN_SHARE = 0.6
_MAX_FOREIGN_SIZE = 12.0
_OWN_SHARE_OF_REJECTED = 0.5

_MIN_OVERLAP = 0.7  # of two templates' footprints, for them to be compared
_MAX_SHIFT_MS = 0.3
_SPIKE_SPREAD = 1.1  # along the line between two templates: a cell's spikes vary a little beyond the noise

# The log odds that two units are pieces of one cell rise with their similarity, and fall with their time together.
_EVEN_SIMILARITY = 0.94
_LOG_ODDS_PER_SIMILARITY = 40.0
_MIN_PIECE_SIMILARITY = 0.85
_EVEN_TOGETHER = 0.5
_LOG_ODDS_PER_TOGETHER = 8.0
_TIME_BINS = 12
_MIN_PIECE_SPIKES = 30
_VIOLATIONS_OF_ONE_CELL = 0.05  # over those of two


class FitTallies:
    """Sums over each template's spikes."""

    def __init__(self, templates: int) -> None:
        self.reported, self.rejected, self.doubtful, self.foreign = np.zeros((4, templates))

    def add(self, spikes: np.ndarray, is_reported: np.ndarray) -> None:
        """Of FINAL_SPIKEs. Those of the background count as reported if they fit well."""
        sizes = np.sqrt(spikes["gain"].clip(0))
        is_foreign = sizes < np.minimum(_MAX_FOREIGN_SHARE * np.sqrt(spikes["energy"]), _MAX_FOREIGN_SIZE)
        doubts = expit((_DOUBTFUL_SIZE - sizes) / _DOUBT_WIDTH)
        for total, values in (
            (self.reported, is_reported),
            (self.rejected, ~is_reported),
            (self.doubtful, is_reported * ~is_foreign * doubts),
            (self.foreign, is_reported & is_foreign),
        ):
            total += np.bincount(spikes["template"], values, minlength=len(total))


class _Pair(NamedTuple):
    first: int
    second: int
    distance: float  # in units of the noise
    similarity: float


def _compare(bank: Bank, first: int, second: int, window: Window) -> _Pair:
    first_slots, second_slots = np.nonzero(bank.support[first][:, None] == bank.support[second])
    shared = bank.waveforms[first, first_slots], bank.waveforms[second, second_slots]
    dot = align(*shared, reach=window.samples(_MAX_SHIFT_MS)).dot
    first_energy, second_energy = (bank.waveforms[[first, second]].astype(float) ** 2).sum(axis=(1, 2))
    distance = np.sqrt(max(first_energy + second_energy - 2 * dot, 0))
    return _Pair(first, second, distance, similarity=dot / np.sqrt(first_energy * second_energy + 1e-30))


def _close_pairs(bank: Bank, window: Window) -> list[_Pair]:
    """Of templates that belong to different units, or to a unit and the background."""
    footprints = np.linalg.norm(bank.waveforms, axis=2)
    overlaps = overlaps_of(footprints / np.linalg.norm(footprints, axis=1, keepdims=True).clip(1e-9), bank.support)
    return [
        _compare(bank, first, second, window)
        for first, second in zip(*(overlaps > _MIN_OVERLAP).nonzero())
        if first < second and bank.units[first] != bank.units[second]
    ]


def _time_together(first: np.ndarray, second: np.ndarray) -> float:
    """1 if two trains are spread over the recording alike, and 0 if one fires only when the other does not."""
    edges = np.quantile(np.r_[first, second], np.linspace(0, 1, _TIME_BINS + 1))
    return float(np.minimum(*(np.histogram(train, edges)[0] / len(train) for train in (first, second))).sum())


def _are_one_cell(first: np.ndarray, second: np.ndarray, similarity: float, rate_hz: float) -> bool:
    if similarity < _MIN_PIECE_SIMILARITY or min(len(first), len(second)) < _MIN_PIECE_SPIKES:
        return False
    _, (observed, expected) = count_violations_between(first, second, rate_hz=rate_hz)
    log_odds = (
        _LOG_ODDS_PER_SIMILARITY * (similarity - _EVEN_SIMILARITY)
        + _LOG_ODDS_PER_TOGETHER * (_EVEN_TOGETHER - _time_together(first, second))
        + observed * np.log(_VIOLATIONS_OF_ONE_CELL)
        + expected * (1 - _VIOLATIONS_OF_ONE_CELL)
    )
    return bool(log_odds > 0)


def _shares_of_cells(bank: Bank, pairs: list[_Pair], trains: list[np.ndarray], rate_hz: float) -> np.ndarray:
    """Each unit's spikes, over those of all the units that seem to be its cell."""
    are_one = np.zeros((len(trains), len(trains)), bool)
    for pair in pairs:
        first, second = bank.units[[pair.first, pair.second]]
        if BACKGROUND not in (first, second):
            are_one[first, second] |= _are_one_cell(trains[first], trains[second], pair.similarity, rate_hz)
    _, cells = scipy.sparse.csgraph.connected_components(are_one, directed=False)
    counts = np.array([len(train) for train in trains])
    return counts / np.bincount(cells, counts)[cells].clip(1)


def _exchanged(pairs: list[_Pair], counts: np.ndarray) -> np.ndarray:
    """The spikes that each template takes from the others and, in a second row, loses to them."""
    exchanged = np.zeros((2, len(counts)))
    for pair in pairs:
        for loser, taker in ((pair.first, pair.second), (pair.second, pair.first)):
            # The boundary lies half-way, and nearer to the rarer template.
            distance = max(pair.distance / _SPIKE_SPREAD, 1e-3)
            boundary = distance / 2 + np.log((counts[loser] + 1) / (counts[taker] + 1)) / distance
            exchanged[[0, 1], [taker, loser]] += counts[loser] * ndtr(-boundary)
    return exchanged


def weigh_evidence(bank: Bank, tallies: FitTallies, trains: list[np.ndarray], window: Window) -> Evidence:
    """`trains` are the units' spikes, with segments SEGMENT_GAP apart."""
    is_unit = bank.units != BACKGROUND

    def by_unit(values: np.ndarray) -> np.ndarray:
        return np.bincount(bank.units[is_unit], values[is_unit], minlength=len(trains))

    pairs = _close_pairs(bank, window)
    taken, lost = _exchanged(pairs, tallies.reported)
    reported = by_unit(tallies.reported).clip(1)
    false = by_unit(tallies.foreign + _FALSE_PER_DOUBTFUL * tallies.doubtful)
    exchanged_or_rejected = by_unit(lost + _OWN_SHARE_OF_REJECTED * tallies.rejected)
    recall = (
        (1 - _MISSED_PER_DOUBTFUL * by_unit(tallies.doubtful) / reported)
        * reported
        / (reported + exchanged_or_rejected)
    )
    return Evidence(
        precision=(1 - false / reported).clip(0, 1),
        recall=recall * _shares_of_cells(bank, pairs, trains, window.rate_hz),
        known_contamination=echo_shares(bank, trains, window) + by_unit(taken) / reported,
    )
