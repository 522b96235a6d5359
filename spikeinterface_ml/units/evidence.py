"""What the model of docs/units.md expects of each unit's accuracy. docs/quality.md explains it.

A template's spikes scatter around it by about the noise. So some fall among the noise's own peaks, and some nearer to a
rival template. Two units that the score only just keeps apart may also be one cell.
"""

import operator
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtr

from ..core.spike_trains import pairs_within
from .bank import BACKGROUND, Bank
from .learning.cluster import MIN_SPIKES
from .learning.compare import align, overlaps_of
from .learning.modes import least_spread
from .learning.score import MODES_APART, UNIT_COST, gain_by_timing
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

_BURST_S = 1.0  # chosen: a train's spikes within it count once
_SWAPPED_SHARE = 0.25  # derived: at even odds, of half of the spikes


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


class _Products(NamedTuple):
    """Of two templates at one keyframe and their best lag, in units of the noise."""

    own_energy: float
    other_energy: float
    dot: float

    @property
    def distance(self) -> float:
        return float(np.sqrt(max(self.own_energy + self.other_energy - 2 * self.dot, 0)))

    @property
    def smaller_size(self) -> float:
        return float(np.sqrt(min(self.own_energy, self.other_energy)))

    @property
    def are_one_mode(self) -> bool:
        """Whether their spikes are seen there, and the score could not part them."""
        return self.smaller_size > _NOISE_PEAK_SIZE and self.distance < MODES_APART * least_spread(self.smaller_size)

    @property
    def difference_in_shape(self) -> float:
        """Between copies of them with a size of 1."""
        return float(np.sqrt(max(2 - 2 * self.dot / np.sqrt(self.own_energy * self.other_energy), 0)))


class _Pair(NamedTuple):
    first: int
    second: int
    as_rivals: _Products  # at a keyframe that both are near: a cell is no rival of one that later lands in its place
    where_closest: _Products  # the pieces that drift cuts a cell into are alike only there


def _products(bank: Bank, both: list[int], keyframe: int, window: Window) -> _Products:
    first, second = bank.waveforms[both] + bank.drift[keyframe, both] @ bank.basis[both]
    first_slots, second_slots = np.nonzero(bank.support[both[0]][:, None] == bank.support[both[1]])
    dot = align(first[first_slots], second[second_slots], reach=window.samples(_MAX_SHIFT_MS)).dot
    return _Products(float((first**2).sum()) + 1e-9, float((second**2).sum()) + 1e-9, float(dot))


def _close_pairs(bank: Bank, window: Window) -> list[_Pair]:
    """In both orders, of templates that belong to different units, or to a unit and the background."""
    sizes = bank.waveforms @ bank.basis.swapaxes(1, 2)
    footprints = np.linalg.norm(sizes + bank.drift, axis=3)
    footprints /= np.linalg.norm(footprints, axis=2, keepdims=True).clip(1)  # a template is 0 where its cell has left
    overlaps = [overlaps_of(at_keyframe, bank.support) for at_keyframe in footprints]
    firsts, seconds = reduce(operator.add, (overlap > _MIN_OVERLAP for overlap in overlaps)).nonzero()
    if not len(firsts):
        return []
    closest = np.argmax([overlap[firsts, seconds] for overlap in overlaps], axis=0)
    drift_energies = (bank.drift**2).sum(axis=(2, 3))
    nearest = (drift_energies[:, firsts] + drift_energies[:, seconds]).argmin(axis=0)
    return [
        _Pair(first, second, *(_products(bank, [first, second], keyframe, window) for keyframe in keyframes))
        for first, second, *keyframes in zip(firsts, seconds, nearest, closest)
        if bank.units[first] != bank.units[second]
    ]


def _shares_in_noise(tallies: FitTallies, template_sizes: np.ndarray) -> np.ndarray:
    """Of each template's spikes. Matching also refuses those that have shrunk too far."""
    means, squares = np.array([tallies.sizes, tallies.squared_sizes]) / tallies.reported.clip(1)
    spreads = np.sqrt((squares - means**2).clip(_LEAST_SPREAD**2))
    return ndtr((np.maximum(_NOISE_PEAK_SIZE, MIN_AMPLITUDE * template_sizes) - means) / spreads)


def _share_taken(products: _Products, *, own_spread: float, other_spread: float, prior_odds: float) -> float:
    """Of a template's spikes, by a rival that may scale itself at the cost that matching asks."""
    own_energy, other_energy, dot = products
    precision = other_spread**-2
    amplitude = (dot + precision) / (other_energy + precision)
    misfit = max(own_energy - 2 * amplitude * dot + amplitude**2 * other_energy, 1e-6)
    lead = misfit + precision * (amplitude - 1) ** 2 + 2 * np.log(prior_odds)
    by_noise = _LEAST_SPREAD * np.sqrt(misfit)
    by_own_amplitude = own_spread * (own_energy - amplitude * dot)
    return float(ndtr(-lead / (2 * np.hypot(by_noise, by_own_amplitude))))


def _may_have_swapped(bank: Bank, pair: _Pair, window: Window) -> bool:
    """Of two templates that meet as they drift, nothing says which one goes on as which."""
    at_keyframes = (_products(bank, [pair.first, pair.second], keyframe, window) for keyframe in range(len(bank.drift)))
    return pair.where_closest.are_one_mode and not all(products.are_one_mode for products in at_keyframes)


def _exchanged(bank: Bank, pairs: list[_Pair], counts: np.ndarray, window: Window) -> np.ndarray:
    """The spikes that each template takes from the others and, in a second row, loses to them."""
    exchanged = np.zeros((2, len(counts)))
    for pair in pairs:
        loser, taker = pair.first, pair.second
        own_spread, other_spread = bank.amplitude_spread[[loser, taker]]
        prior_odds = (counts[loser] + 1) / (counts[taker] + 1)
        share = _share_taken(pair.as_rivals, own_spread=own_spread, other_spread=other_spread, prior_odds=prior_odds)
        swapped = _SWAPPED_SHARE * min(counts[loser], counts[taker]) * _may_have_swapped(bank, pair, window)
        exchanged[[0, 1], [taker, loser]] += max(share * counts[loser], swapped)
    return exchanged


def _time_together(first: np.ndarray, second: np.ndarray, *, rate_hz: float) -> float:
    """How often two trains follow each other, over what chance gives. Near 0 if they take turns, however long."""
    first, second = (np.unique(train // (_BURST_S * rate_hz)) for train in (first, second))
    is_second = np.argsort(np.r_[first, second], kind="stable") >= len(first)
    by_chance = 2 * len(first) * len(second) / len(is_second)
    return min(np.count_nonzero(np.diff(is_second)) / by_chance, 1.0)


def _are_one_event(first: np.ndarray, second: np.ndarray, *, reach: int) -> bool:
    """Whether most of the rarer one's spikes come within a sample of one lag, as no two cells' do."""
    own, other = pairs_within(first, second, reach)
    at_lags = np.bincount((first[own] - second[other]).astype(int) + reach, minlength=3)
    return bool(np.convolve(at_lags, np.ones(3)).max() > max(min(len(first), len(second)) / 2, MIN_SPIKES))


def _chance_of_one_cell(first: np.ndarray, second: np.ndarray, pair: _Pair, *, rate_hz: float) -> float:
    """A cell's odd spikes are few. The pieces that drift cuts it into fire in turns, and may differ in size."""
    if not (len(first) and len(second)):
        return 0.0
    apart = max(_EVEN_TOGETHER - _time_together(first, second, rate_hz=rate_hz), 0)
    differences = [pair.as_rivals.distance / pair.as_rivals.smaller_size, pair.where_closest.difference_in_shape]
    difference = np.interp(apart, [0, _EVEN_TOGETHER], differences)
    if difference > 1:
        return 0.0
    by_waveforms = _LOG_ODDS_PER_DIFFERENCE * (_EVEN_DIFFERENCE - difference)
    by_rarity = abs(np.log(len(first) / len(second)))
    by_turns = _LOG_ODDS_PER_TOGETHER * apart
    by_timing = min(-gain_by_timing(first, second, rate_hz=rate_hz), UNIT_COST)  # it never overrules plain waveforms
    return float(expit(by_waveforms + by_rarity + by_turns + by_timing))


def _shares_of_cells(bank: Bank, pairs: list[_Pair], trains: list[np.ndarray], window: Window) -> np.ndarray:
    """Each unit's expected share of the spikes of all the units that are its cell."""
    chances = np.zeros((len(trains), len(trains)))
    for pair in pairs:
        unit, other = bank.units[[pair.first, pair.second]]
        if BACKGROUND not in (unit, other):
            chance = _chance_of_one_cell(trains[unit], trains[other], pair, rate_hz=window.rate_hz)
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
    taken, lost = _exchanged(bank, pairs, tallies.reported, window)
    reported = by_unit(tallies.reported).clip(1)
    in_noise = by_unit(tallies.reported * _shares_in_noise(tallies, sizes)) / reported
    # The next fit might have been rejected, so a few spikes cannot show a high recall.
    elsewhere = by_unit(lost) + _OWN_SHARE_OF_REJECTED * (by_unit(tallies.rejected) + 1)
    shares_of_cells = _shares_of_cells(bank, pairs, trains, window)
    return Evidence(
        precision=1 - in_noise,
        recall=(1 - in_noise) * reported / (reported + elsewhere) * shares_of_cells,
        known_contamination=by_unit(taken) / reported,
    )
