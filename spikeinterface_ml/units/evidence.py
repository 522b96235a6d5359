"""What the model of docs/units.md expects of each unit's accuracy. docs/quality.md explains it.

A template's spikes scatter around it by about the noise. So some fall among the noise's own peaks, and some nearer to a
rival template. Two units that the score only just keeps apart may also be one cell.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtr

from ..core.spike_trains import pairs_within
from .bank import BACKGROUND, Bank
from .learning.cluster import MIN_SPIKES
from .learning.compare import align, overlaps_of
from .learning.score import UNIT_COST, gain_by_timing
from .matching.scores import MIN_AMPLITUDE
from .quality import Evidence
from .window import Window

# All tuned. A spike's size is the square root of its gain, in units of the noise.
_NOISE_PEAK_SIZE = 4.8  # below it, a cell's spikes are missed, and as many of distant cells are taken for its own
_LEAST_SPREAD = 1.1  # a cell's spikes vary a little beyond the noise
_OWN_SHARE_OF_REJECTED = 0.5
# The odds that two units are one cell are even if they differ by this share of their size, and fire this much together.
_EVEN_DIFFERENCE = 0.25
_LOG_ODDS_PER_DIFFERENCE = 20.0
_EVEN_TOGETHER = 0.7
_LOG_ODDS_PER_TOGETHER = 8.0
# Chosen, to bound the work.
_MIN_OVERLAP = 0.7  # of two templates' footprints
_MAX_SHIFT_MS = 0.3
_TIME_BINS = 12


class FitTallies:
    """Sums over each template's spikes."""

    def __init__(self, templates: int) -> None:
        self.rejected, self.reported, self.sizes, self.squared_sizes = np.zeros((4, templates))

    def add(self, spikes: np.ndarray, is_reported: np.ndarray) -> None:
        """Of FINAL_SPIKEs. Those of the background count as reported if they fit well."""
        gains = spikes["gain"].clip(0) * is_reported
        for total, values in (
            (self.rejected, ~is_reported),
            (self.reported, is_reported),
            (self.sizes, np.sqrt(gains)),
            (self.squared_sizes, gains),
        ):
            total += np.bincount(spikes["template"], values, minlength=len(total))


class _Pair(NamedTuple):
    first: int
    second: int
    distance: float  # between their means, in units of the noise
    rivals_distance: float  # at one keyframe: a cell is no rival of the one that later lands in its place


def _pair(bank: Bank, first: int, second: int, window: Window) -> _Pair:
    both = [first, second]
    first_slots, second_slots = np.nonzero(bank.support[first][:, None] == bank.support[second])

    def distance(waveforms: np.ndarray) -> float:
        dot = align(waveforms[0, first_slots], waveforms[1, second_slots], reach=window.samples(_MAX_SHIFT_MS)).dot
        return float(np.sqrt(max((waveforms.astype(float) ** 2).sum() - 2 * dot, 0)))

    drift = bank.drift[:, both]
    least_drift = drift[(drift**2).sum(axis=(1, 2, 3)).argmin()]
    means = bank.waveforms[both]
    return _Pair(first, second, distance(means), rivals_distance=distance(means + least_drift @ bank.basis[both]))


def _close_pairs(bank: Bank, window: Window) -> list[_Pair]:
    """In both orders, of templates that belong to different units, or to a unit and the background."""
    footprints = np.linalg.norm(bank.waveforms, axis=2)
    overlaps = overlaps_of(footprints / np.linalg.norm(footprints, axis=1, keepdims=True).clip(1e-9), bank.support)
    return [
        _pair(bank, first, second, window)
        for first, second in zip(*(overlaps > _MIN_OVERLAP).nonzero())
        if bank.units[first] != bank.units[second]
    ]


def _shares_in_noise(tallies: FitTallies, template_sizes: np.ndarray) -> np.ndarray:
    """Of each template's spikes. Matching also refuses those that have shrunk too far."""
    means, squares = np.array([tallies.sizes, tallies.squared_sizes]) / tallies.reported.clip(1)
    spreads = np.sqrt((squares - means**2).clip(_LEAST_SPREAD**2))
    return ndtr((np.maximum(_NOISE_PEAK_SIZE, MIN_AMPLITUDE * template_sizes) - means) / spreads)


def _exchanged(pairs: list[_Pair], counts: np.ndarray) -> np.ndarray:
    """The spikes that each template takes from the others and, in a second row, loses to them."""
    exchanged = np.zeros((2, len(counts)))
    for loser, taker, _, distance in pairs:
        # The boundary lies half-way, and nearer to the rarer template.
        spreads = max(distance / _LEAST_SPREAD, 1e-3)
        boundary = spreads / 2 + np.log((counts[loser] + 1) / (counts[taker] + 1)) / spreads
        exchanged[[0, 1], [taker, loser]] += counts[loser] * ndtr(-boundary)
    return exchanged


def _time_together(first: np.ndarray, second: np.ndarray) -> float:
    """1 if two trains are spread over the recording alike, and 0 if one fires only when the other does not."""
    edges = np.quantile(np.r_[first, second], np.linspace(0, 1, _TIME_BINS + 1))
    return float(np.minimum(*(np.histogram(train, edges)[0] / len(train) for train in (first, second))).sum())


def _are_one_event(first: np.ndarray, second: np.ndarray, *, reach: int) -> bool:
    """Whether most of the rarer one's spikes come within a sample of one lag, as no two cells' do."""
    own, other = pairs_within(first, second, reach)
    at_lags = np.bincount((first[own] - second[other]).astype(int) + reach, minlength=3)
    return bool(np.convolve(at_lags, np.ones(3)).max() > max(min(len(first), len(second)) / 2, MIN_SPIKES))


def _chance_of_one_cell(
    first: np.ndarray, second: np.ndarray, pair: _Pair, *, sizes: np.ndarray, rate_hz: float
) -> float:
    """A cell's odd spikes are few. The pieces that drift cuts it into fire in turns, and may differ in size."""
    if not (len(first) and len(second)):
        return 0.0
    apart = max(_EVEN_TOGETHER - _time_together(first, second), 0)
    in_shape = np.sqrt(max(pair.distance**2 - np.ptp(sizes) ** 2, 0) / sizes.prod())
    difference = np.interp(apart, [0, _EVEN_TOGETHER], [pair.rivals_distance / sizes.min(), in_shape])
    if difference > 1:
        return 0.0
    by_waveforms = _LOG_ODDS_PER_DIFFERENCE * (_EVEN_DIFFERENCE - difference)
    by_rarity = abs(np.log(len(first) / len(second)))
    by_turns = _LOG_ODDS_PER_TOGETHER * apart
    by_timing = min(-gain_by_timing(first, second, rate_hz=rate_hz), UNIT_COST)  # it never overrules plain waveforms
    return float(expit(by_waveforms + by_rarity + by_turns + by_timing))


def _shares_of_cells(
    bank: Bank, pairs: list[_Pair], trains: list[np.ndarray], *, sizes: np.ndarray, window: Window
) -> np.ndarray:
    """Each unit's expected share of the spikes of all the units that are its cell."""
    chances = np.zeros((len(trains), len(trains)))
    for pair in pairs:
        unit, other = bank.units[[pair.first, pair.second]]
        if BACKGROUND not in (unit, other):
            own_sizes = sizes[[pair.first, pair.second]]
            chance = _chance_of_one_cell(trains[unit], trains[other], pair, sizes=own_sizes, rate_hz=window.rate_hz)
            if _are_one_event(trains[unit], trains[other], reach=window.samples(_MAX_SHIFT_MS)):
                chance = 1.0
            chances[unit, other] = np.maximum(chances[unit, other], chance)
    counts = np.array([len(train) for train in trains]).clip(1)
    return np.prod(1 - chances * counts / (counts[:, None] + counts), axis=1)


def weigh_evidence(bank: Bank, tallies: FitTallies, trains: list[np.ndarray], window: Window) -> Evidence:
    """`trains` are the units' spikes, with segments SEGMENT_GAP apart."""
    is_unit = bank.units != BACKGROUND

    def by_unit(values: np.ndarray) -> np.ndarray:
        return np.bincount(bank.units[is_unit], values[is_unit], minlength=len(trains))

    sizes = np.linalg.norm(bank.waveforms[..., window.matched], axis=(1, 2)).clip(1e-9)
    pairs = _close_pairs(bank, window)
    taken, lost = _exchanged(pairs, tallies.reported)
    reported = by_unit(tallies.reported).clip(1)
    in_noise = by_unit(tallies.reported * _shares_in_noise(tallies, sizes)) / reported
    # The next fit might have been rejected, so a few spikes cannot show a high recall.
    elsewhere = by_unit(lost) + _OWN_SHARE_OF_REJECTED * (by_unit(tallies.rejected) + 1)
    shares_of_cells = _shares_of_cells(bank, pairs, trains, sizes=sizes, window=window)
    return Evidence(
        precision=1 - in_noise,
        recall=(1 - in_noise) * reported / (reported + elsewhere) * shares_of_cells,
        known_contamination=by_unit(taken) / reported,
    )
