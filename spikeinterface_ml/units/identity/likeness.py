"""The odds that two portraits show one cell, for each shift of the tissue between them."""

from typing import NamedTuple

import numpy as np

from ...signal.geometry import Layout
from ...signal.interpolation import parabola_peak
from ...signal.motion.anchors import DEPTH_AXIS
from ..kriging import interpolation_matrices
from .portraits import Portrait

# All tuned.
PARTNER_UM = 60.0  # how far a cell's main channel may be from where the shift puts it
_COMPARED_CHANNELS = 10
_MAX_LAG_SHARE = 0.18  # of a template's length: about 0.7 ms
# Movement changes a cell's footprint and size more than its shape on each channel, so they count for less.
_FOOTPRINT_WEIGHT = 0.6
_SIZE_WEIGHT = 0.05
_LEAST_DISTANCE = 0.003  # smaller differences are the templates' noise
# The odds are even at this distance, and fall with this power of it.
EVEN_DISTANCE = 0.1
STEEPNESS = 4.0


class _Differences(NamedTuple):
    """At each shift. The first two are shares of the later portrait's energy."""

    shape: np.ndarray  # what is left if each channel may have its own size
    footprint: np.ndarray  # what more is left if all must have one
    log_size: np.ndarray


def _lagged(waveform: np.ndarray) -> np.ndarray:
    """(channels, lags, samples)"""
    samples = waveform.shape[1]
    reach = round(_MAX_LAG_SHARE * samples)
    return np.lib.stride_tricks.sliding_window_view(np.pad(waveform, ((0, 0), (reach, reach))), samples, axis=1)


def _differences(moved: np.ndarray, waveform: np.ndarray) -> _Differences:
    """From (shifts, channels, samples) predictions to a (channels, samples) waveform, each at its best lag."""
    by_lag = (moved.swapaxes(0, 1) @ _lagged(waveform).swapaxes(1, 2)).swapaxes(0, 1)
    best = 1 + by_lag.sum(axis=1)[:, 1:-1].argmax(axis=1)
    before, at, after = (by_lag[np.arange(len(moved)), :, best + step] for step in (-1, 0, 1))
    offsets = parabola_peak(before.sum(axis=1), at.sum(axis=1), after.sum(axis=1))[:, None]
    dots = at + offsets * (after - before) / 2 + offsets**2 * (after - 2 * at + before) / 2

    energy = float((waveform**2).sum()) + 1e-30
    moved_energies = (moved**2).sum(axis=2, dtype=float) + 1e-30
    by_channel = (dots.clip(0) ** 2 / moved_energies).sum(axis=1) / energy
    as_a_whole = dots.sum(axis=1).clip(0) ** 2 / moved_energies.sum(axis=1) / energy
    return _Differences(
        shape=1 - by_channel,
        footprint=by_channel - as_a_whole,
        log_size=0.5 * np.log(energy / moved_energies.sum(axis=1)),
    )


def _odds(differences: _Differences) -> np.ndarray:
    distances = differences.shape + _FOOTPRINT_WEIGHT * differences.footprint + _SIZE_WEIGHT * differences.log_size**2
    return (EVEN_DISTANCE / (distances.clip(0) + _LEAST_DISTANCE)) ** STEEPNESS


def odds_at_shifts(
    earlier: Portrait, later: Portrait, positions_um: np.ndarray, shifts_um: np.ndarray | None
) -> np.ndarray:
    """Without shifts, for channels that show no motion, there is one value."""
    strongest = np.argsort(-(later.waveform**2).sum(axis=1), kind="stable")[:_COMPARED_CHANNELS]
    if shifts_um is not None:
        sources_um = positions_um[earlier.channels]
        targets_um = positions_um[later.channels[strongest]]
        moved = interpolation_matrices(sources_um, targets_um, shifts_um) @ earlier.waveform
        return _odds(_differences(moved, later.waveform[strongest]))
    _, earlier_slots, later_slots = np.intersect1d(earlier.channels, later.channels[strongest], return_indices=True)
    if not len(earlier_slots):
        return np.zeros(1)
    return _odds(_differences(earlier.waveform[None, earlier_slots], later.waveform[strongest[later_slots]]))


class Likeness:
    """Compares earlier portraits with the later ones of one channel group."""

    def __init__(self, later: list[Portrait], layout: Layout, shifts_um: np.ndarray) -> None:
        self._later = later
        self._positions_um = layout.positions_um
        self._main_positions_um = layout.positions_um[[portrait.channels[0] for portrait in later]]
        self._shifts_um = shifts_um

    def odds_of(self, earlier: Portrait) -> tuple[np.ndarray, np.ndarray]:
        """The later portraits that are in reach, and their (portraits, shifts) odds."""
        shifts_um = earlier.shift_um + self._shifts_um
        places_um = np.tile(self._positions_um[earlier.channels[0]], (len(shifts_um), 1))
        places_um[:, DEPTH_AXIS] += shifts_um
        is_in_reach = np.linalg.norm(self._main_positions_um[:, None] - places_um, axis=2) <= PARTNER_UM
        partners = np.flatnonzero(is_in_reach.any(axis=1))
        odds = np.zeros((len(partners), len(shifts_um)))
        for row, partner in enumerate(partners):
            columns = is_in_reach[partner]
            tried_um = shifts_um[columns] if len(shifts_um) > 1 else None
            odds[row, columns] = odds_at_shifts(earlier, self._later[partner], self._positions_um, tried_um)
        return partners, odds
