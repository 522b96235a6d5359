"""The chances that two days' complex-spike units are one cell, from their shapes and places.

Places alone would not do: Purkinje cells lie at even distances, so a wrong shift of the tissue can fit them well.
"""

from typing import NamedTuple

import numpy as np

from ..signal.calibration import Calibration
from ..signal.geometry import Layout
from ..signal.motion.anchors import DEPTH_AXIS
from ..units.identity.likeness import STEEPNESS
from ..units.identity.link import pairing_chances, shared_shanks, shift_chances, with_turnover
from .features import POSITION, POSITION_UNIT_UM, WAVEFORM_LENGTH
from .finder import OnsetFinder
from .units import lagged_cosines

# Tuned. In the simulator, one cell's shapes differ by 0.16 at most, and two cells' by more in over 9 of 10 pairs.
_EVEN_DISTANCE = 0.15
_LEAST_DISTANCE = 0.02  # smaller differences are the mean waveforms' noise
_MAX_LAG_STEPS = 12
_PLACE_ERROR_UM = 15.0


class Sketches(NamedTuple):
    """Of a model's complex-spike units."""

    channels: np.ndarray  # the main ones, among all of the model's channels
    offsets_um: np.ndarray  # (units, axes): the cell's place, from its main channel
    waveforms: np.ndarray  # (units, 2 bands, steps)

    def select(self, rows: np.ndarray) -> "Sketches":
        return Sketches(*(column[rows] for column in self))

    @staticmethod
    def of(finder: OnsetFinder | None, main_channels: np.ndarray, calibration: Calibration) -> "Sketches":
        channels = np.array(calibration.used, np.int64)[main_channels]
        positions_um = calibration.whole_layout.positions_um[channels]
        if finder is None:  # no channel was usable, so there is no unit
            return Sketches(channels, positions_um, np.zeros((0, 2, WAVEFORM_LENGTH)))
        places_um = np.zeros(positions_um.shape)
        for unit in range(len(channels)):
            features = finder.exemplars.features[finder.exemplars.units == unit]
            places_um[unit] = POSITION_UNIT_UM * np.median(features[:, POSITION], axis=0)[: positions_um.shape[1]]
        return Sketches(channels, places_um - positions_um, finder.signatures.waveforms)


def _shape_distance(first: np.ndarray, second: np.ndarray) -> float:
    """One less the mean cosine of the two bands, at their best common lag."""
    cosines = [lagged_cosines(one, other, max_lag=_MAX_LAG_STEPS) for one, other in zip(first, second)]
    return float(1 - np.mean(cosines, axis=0).max())


def _odds_in_group(earlier: Sketches, later: Sketches, layout: Layout, shifts_um: np.ndarray) -> np.ndarray:
    distances = np.array([[_shape_distance(one, other) for other in later.waveforms] for one in earlier.waveforms])
    shape_odds = (_EVEN_DISTANCE / distances.clip(_LEAST_DISTANCE)) ** STEEPNESS

    earlier_um = layout.positions_um[earlier.channels] + earlier.offsets_um
    later_um = layout.positions_um[later.channels] + later.offsets_um
    # (earlier units, later units, shifts, axes)
    gaps_um = np.repeat((later_um - earlier_um[:, None])[:, :, None], len(shifts_um), axis=2)
    gaps_um[..., DEPTH_AXIS] -= shifts_um
    odds = shape_odds[..., None] * np.exp(-0.5 * (gaps_um**2).sum(axis=3) / _PLACE_ERROR_UM**2)

    chances = shift_chances(odds.sum(axis=1), shifts_um, depths_um=earlier_um[:, DEPTH_AXIS])
    return np.einsum("els,es->el", odds, chances)


def compare_sketches(earlier: Sketches, later: Sketches, layout: Layout) -> np.ndarray:
    """(earlier units, later units) chances. The channels of both are those of `layout`."""
    odds = np.zeros((len(earlier.channels), len(later.channels)))
    for rows, columns, shifts_um in shared_shanks(earlier.channels, later.channels, layout):
        odds[np.ix_(rows, columns)] = _odds_in_group(earlier.select(rows), later.select(columns), layout, shifts_um)
    return pairing_chances(with_turnover(odds))
