"""Giving the later units their ids. `compare_portraits` and `link_units`, at the end, list the steps."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.special

from ...signal.geometry import Layout
from ...signal.motion.anchors import DEPTH_AXIS, find_shanks, shows_motion
from .likeness import EVEN_DISTANCE, STEEPNESS, Likeness
from .portraits import Portrait

MIN_CONFIDENCE = 0.8  # a wrong identity is worse than a new id
# All tuned.
_SHIFT_STEP_UM = 3.0
_MAX_SHIFT_UM = 120.0
_TYPICAL_SHIFT_UM = 30.0
_SHARED_OVER_UM = 200.0  # cells this far apart along the probe move much alike
_OWN_SHIFT_UM = 3.0  # how far a cell may stray from the shift of those around it
_COMPETITION_ROUNDS = 50
_TURNOVER_POWER = 3  # of the paired units over the unpaired ones, by which all odds fall
_TURNOVER_ROUNDS = 5
# Where most cells have hardly changed, one that differs this many times as much is as likely another cell.
_MAX_OVER_TYPICAL_DISTANCE = 8.0
_MIN_EVEN_DISTANCE = 0.025


class Links(NamedTuple):
    ids: np.ndarray  # of each later unit
    earlier_confidences: np.ndarray  # that each was rightly kept, or rightly given up
    later_confidences: np.ndarray  # that each is none of the earlier ones


class Likenesses(NamedTuple):
    chances: np.ndarray  # (earlier units, later units): that they are one cell
    moved: list[Portrait]  # the earlier ones, with the tissue's shift since then


class _Odds(NamedTuple):
    of_pairs: np.ndarray  # (earlier portraits, later portraits)
    shifts_um: np.ndarray


class SharedShank(NamedTuple):
    """A shank that has units on both days."""

    rows: np.ndarray  # the earlier ones
    columns: np.ndarray  # the later ones
    shifts_um: np.ndarray  # those to try; only 0 if its channels cannot show motion


def shared_shanks(earlier_channels: np.ndarray, later_channels: np.ndarray, layout: Layout) -> Iterator[SharedShank]:
    """For units with those main channels."""
    shanks = find_shanks(layout)
    for shank in np.intersect1d(shanks[earlier_channels], shanks[later_channels]):
        may_move = shows_motion(layout.select(np.flatnonzero(shanks == shank)))
        reach = round(_MAX_SHIFT_UM / _SHIFT_STEP_UM) if may_move else 0
        yield SharedShank(
            rows=np.flatnonzero(shanks[earlier_channels] == shank),
            columns=np.flatnonzero(shanks[later_channels] == shank),
            shifts_um=_SHIFT_STEP_UM * np.arange(-reach, reach + 1),
        )


def shift_chances(odds: np.ndarray, shifts_um: np.ndarray, depths_um: np.ndarray) -> np.ndarray:
    """(portraits, shifts), from each one's odds of having any partner. Only the others count, or any fit would do."""
    weights = np.exp(-0.5 * ((depths_um[:, None] - depths_um) / _SHARED_OVER_UM) ** 2)
    np.fill_diagonal(weights, 0)
    chances = scipy.special.softmax(weights @ np.log1p(odds) - np.abs(shifts_um) / _TYPICAL_SHIFT_UM, axis=1)
    return scipy.ndimage.gaussian_filter1d(chances, _OWN_SHIFT_UM / _SHIFT_STEP_UM, axis=1)


def _odds_on_shank(earlier: list[Portrait], later: list[Portrait], layout: Layout, shifts_um: np.ndarray) -> _Odds:
    likeness = Likeness(later, layout, shifts_um)
    at_shifts = [likeness.odds_of(portrait) for portrait in earlier]
    depths_um = layout.positions_um[_main_channels(earlier), DEPTH_AXIS]
    chances = shift_chances(np.array([odds.sum(axis=0) for _, odds in at_shifts]), shifts_um, depths_um)
    of_pairs = np.zeros((len(earlier), len(later)))
    for row, (partners, odds) in enumerate(at_shifts):
        of_pairs[row, partners] = odds @ chances[row]
    return _Odds(of_pairs, shifts_um=chances @ shifts_um)


def _main_channels(portraits: list[Portrait]) -> np.ndarray:
    return np.array([portrait.channels[0] for portrait in portraits], np.int64)


def _odds_of_portraits(earlier: list[Portrait], later: list[Portrait], layout: Layout) -> _Odds:
    odds = _Odds(np.zeros((len(earlier), len(later))), np.zeros(len(earlier)))
    for rows, columns, shifts_um in shared_shanks(_main_channels(earlier), _main_channels(later), layout):
        found = _odds_on_shank([earlier[row] for row in rows], [later[each] for each in columns], layout, shifts_um)
        odds.of_pairs[np.ix_(rows, columns)] = found.of_pairs
        odds.shifts_um[rows] = found.shifts_um
    return odds


def pairing_chances(odds: np.ndarray) -> np.ndarray:
    """Of each pair, if no row or column has two partners, by belief propagation (Williams and Lau, 2014)."""

    def of_rivals(values: np.ndarray, axis: int) -> np.ndarray:
        return (values.sum(axis=axis, keepdims=True) - values).clip(0)

    are_free = np.ones_like(odds)  # the chance that no other row takes a column
    for _ in range(_COMPETITION_ROUNDS):
        claims = odds / (1 + of_rivals(odds * are_free, axis=1))
        are_free = 1 / (1 + of_rivals(claims, axis=0))
    return odds * are_free / (1 + (odds * are_free).sum(axis=1, keepdims=True))


def _with_typical_change(odds: np.ndarray) -> np.ndarray:
    """Lowers the odds of pairs that differ much more than the sure ones do."""
    are_sure = pairing_chances(odds) >= MIN_CONFIDENCE
    if not are_sure.any():
        return odds
    typical_distance = EVEN_DISTANCE / np.median(odds[are_sure]) ** (1 / STEEPNESS)
    even_distance = np.clip(_MAX_OVER_TYPICAL_DISTANCE * typical_distance, _MIN_EVEN_DISTANCE, EVEN_DISTANCE)
    return odds * (even_distance / EVEN_DISTANCE) ** STEEPNESS


def with_turnover(odds: np.ndarray) -> np.ndarray:
    """Where most cells have no partner, as after moving the probe, a likeness is more often chance."""
    factor = 1.0
    for _ in range(_TURNOVER_ROUNDS):
        paired = pairing_chances(factor * odds).sum()
        factor = min((paired + 1) / (min(odds.shape) - paired + 1), 1.0) ** _TURNOVER_POWER
    return factor * odds


def compare_portraits(
    earlier: list[Portrait], later: list[Portrait], layout: Layout, *, earlier_count: int, later_count: int
) -> Likenesses:
    """`layout` has all channels."""
    odds = _odds_of_portraits(earlier, later, layout)
    of_units = np.zeros((earlier_count, later_count))
    units = [np.array([portrait.unit for portrait in portraits], np.int64) for portraits in (earlier, later)]
    np.maximum.at(of_units, np.ix_(*units), odds.of_pairs)
    moved = [
        replace(portrait, shift_um=portrait.shift_um + shift_um)
        for portrait, shift_um in zip(earlier, odds.shifts_um.tolist())
    ]
    return Likenesses(pairing_chances(with_turnover(_with_typical_change(of_units))), moved)


def link_units(chances: np.ndarray) -> Links:
    """From (earlier units, later units) chances. Later units that are not surely an earlier one get the next ids."""
    are_linked = chances >= MIN_CONFIDENCE
    # The chances are approximate, and a unit's may add up to more than 1.
    are_linked &= (are_linked.sum(axis=0) == 1) & (are_linked.sum(axis=1, keepdims=True) == 1)
    kept, partners = np.nonzero(are_linked)
    is_new = ~are_linked.any(axis=0)
    ids = len(chances) + np.cumsum(is_new) - 1
    ids[partners] = kept
    earlier_confidences = (1 - chances.sum(axis=1)).clip(0)
    earlier_confidences[kept] = chances[kept, partners]
    return Links(ids, earlier_confidences, later_confidences=(1 - chances.sum(axis=0)).clip(0))
