"""Moving templates with the tissue: by what was learnt at each shift, and by interpolation beyond those."""

from dataclasses import replace

import numpy as np

from ...signal.motion.tracker import REACH_UM, MotionTracker
from ..bank import Bank
from ..keyframes import Keyframes, interpolation_weights
from ..kriging import Kriging
from ..matching.matcher import Matcher

_STEP_UM = 4  # chosen: a template changes nearly linearly over it
_SHIFTS_UM = np.arange(-REACH_UM, REACH_UM + _STEP_UM + 1, _STEP_UM)
_LEAST_MOVE_UM = 0.75
_MAX_MOVED_SHARE = 0.08  # of the templates at one tick, so that a jump does not hold up a stream
_MIN_MOVED_LIMIT = 8


def drift_by_shift(bank: Bank, template: int, known_um: np.ndarray, kriging: Kriging) -> np.ndarray:
    """(shifts, support, rank), for a bank whose keyframes are at the shifts `known_um`."""
    places = np.interp(_SHIFTS_UM, known_um, np.arange(len(known_um)))
    drift = np.tensordot(interpolation_weights(places, len(known_um)), bank.drift[:, template], 1)
    for edge, is_beyond in ((0, known_um[0] > _SHIFTS_UM), (-1, known_um[-1] < _SHIFTS_UM)):
        sizes = bank.waveforms[template] @ bank.basis[template].T + bank.drift[edge, template]
        moved = kriging.moved(sizes, bank.support[template, 0], np.r_[0, _SHIFTS_UM[is_beyond] - known_um[edge]])
        drift[is_beyond] += moved[1:] - moved[0]
    return drift


def _at_shift(drift: np.ndarray, shift_um: float) -> np.ndarray:
    below, beyond_um = divmod(shift_um - _SHIFTS_UM[0], _STEP_UM)
    lower, upper = drift[int(below) : int(below) + 2]
    return lower + np.float32(beyond_um / _STEP_UM) * (upper - lower)


class ShiftedBank:
    """A fitted bank at any shift. Keyframes that stand for times give their last."""

    def __init__(self, bank: Bank, keyframes: Keyframes, kriging: Kriging) -> None:
        known_um = keyframes.values
        if not keyframes.field.moves:
            bank = replace(bank, drift=bank.drift[-1:])
            known_um = np.zeros(1)
        self.drifts = [drift_by_shift(bank, template, known_um, kriging) for template in range(len(bank))]
        self.main_channels = bank.support[:, 0]
        self._bank = bank

    def at(self, shifts_um: np.ndarray) -> Bank:
        """With one keyframe, for the tissue's shifts at each channel."""
        drifts = [_at_shift(drift, shifts_um[channel]) for drift, channel in zip(self.drifts, self.main_channels)]
        return replace(self._bank, drift=np.array(drifts, np.float32).reshape(1, *self._bank.drift.shape[1:]))


class Mover:
    """Keeps a matcher's templates at the tracker's shifts. They start as `shifted` has them at its first ones."""

    def __init__(self, shifted: ShiftedBank, tracker: MotionTracker) -> None:
        self.tracker = tracker
        self._drifts = list(shifted.drifts)
        self._main_channels = shifted.main_channels
        self._shifts_um = tracker.shifts_um[shifted.main_channels]

    def add(self, drift: np.ndarray, *, main_channel: int, shift_um: float) -> None:
        self._drifts.append(drift)
        self._main_channels = np.append(self._main_channels, main_channel)
        self._shifts_um = np.append(self._shifts_um, shift_um)

    def move(self, matcher: Matcher) -> None:
        """The templates that are furthest behind. They keep what they have learnt from their own spikes."""
        wanted_um = self.tracker.shifts_um[self._main_channels]
        behind_um = np.abs(wanted_um - self._shifts_um)
        due = np.flatnonzero(behind_um >= _LEAST_MOVE_UM)
        if not len(due):
            return
        most = max(int(_MAX_MOVED_SHARE * len(wanted_um)), _MIN_MOVED_LIMIT)
        due = due[np.argsort(-behind_um[due], kind="stable")[:most]]
        changes = [
            _at_shift(self._drifts[template], new_um) - _at_shift(self._drifts[template], old_um)
            for template, new_um, old_um in zip(due, wanted_um[due].tolist(), self._shifts_um[due].tolist())
        ]
        matcher.change_templates(due, np.array(changes, np.float32))
        self._shifts_um[due] = wanted_um[due]
