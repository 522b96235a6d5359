"""Moving templates with the tissue: by what was learnt at each shift, and by interpolation beyond those.

A template follows its cell on its own channels for FOLLOWED_UM. Beyond that, it is carried to other channels.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...signal.motion.tracker import Tracker
from ..bank import Bank
from ..keyframes import JUMP_UM, SHIFT_STEP_UM, Keyframes, interpolation_weights
from ..kriging import FOLLOWED_UM, Kriging
from ..matching.matcher import Matcher
from ..matching.packed import unpacked

_OFFSETS_UM = np.arange(-FOLLOWED_UM, FOLLOWED_UM + 2 * SHIFT_STEP_UM, SHIFT_STEP_UM)
_INTERPOLATION_ERROR = 0.05  # tuned: the share of a template's energy that it misses after FOLLOWED_UM
_LEAST_MOVE_UM = 0.75
_MAX_MOVED_SHARE = 0.08  # of the templates at one tick, so that a jump does not hold up a stream
_MIN_MOVED_LIMIT = 8


class MovingTemplate(NamedTuple):
    bank: Bank  # of it alone
    home_um: float  # the tissue's shift at which its mean holds
    drift: np.ndarray  # (offsets from there, support, rank)
    known_um: np.ndarray  # the shifts at which its drift was learnt, and not interpolated

    @staticmethod
    def of(bank: Bank, known_um: np.ndarray, kriging: Kriging) -> "MovingTemplate":
        """For a bank of one template, whose keyframes are at those shifts."""
        known_drift = bank.drift[:, 0]
        home_um = known_um[(known_drift**2).sum(axis=(1, 2)).argmin()]
        is_present = np.abs(known_um - home_um) <= FOLLOWED_UM
        known_um, known_drift = known_um[is_present], known_drift[is_present]
        shifts_um = home_um + _OFFSETS_UM
        places = np.interp(shifts_um, known_um, np.arange(len(known_um)))
        drift = np.tensordot(interpolation_weights(places, len(known_um)), known_drift, 1)

        nearest = places.round().astype(int)
        is_beyond = (shifts_um < known_um[0]) | (shifts_um > known_um[-1])
        is_beyond |= np.abs(shifts_um - known_um[nearest]) > JUMP_UM
        for edge in np.unique(nearest[is_beyond]):
            rows = is_beyond & (nearest == edge)
            sizes = bank.waveforms[0] @ bank.basis[0].T + known_drift[edge]
            moved = kriging.moved(sizes, bank.support[0, 0], np.r_[0, shifts_um[rows] - known_um[edge]])
            drift[rows] = known_drift[edge] + moved[1:] - moved[0]
        return MovingTemplate(bank.without_drift(), float(home_um), drift, known_um)

    @property
    def main_channel(self) -> int:
        return int(self.bank.support[0, 0])

    def drift_at(self, shift_um: float) -> np.ndarray:
        below, beyond_um = divmod(min(max(shift_um - self.home_um + FOLLOWED_UM, 0), 2 * FOLLOWED_UM), SHIFT_STEP_UM)
        lower, upper = self.drift[int(below) : int(below) + 2]
        return lower + np.float32(beyond_um / SHIFT_STEP_UM) * (upper - lower)

    def at(self, shift_um: float) -> Bank:
        return replace(self.bank, drift=self.drift_at(shift_um)[None, None])

    def for_shifts(self, shifts_um: np.ndarray) -> "MovingTemplate":
        """The further it is interpolated, the more it may leave of a spike, or those would pass for another cell's."""
        furthest_um = np.abs(shifts_um[:, None] - self.known_um).min(axis=1).max()
        share = _INTERPOLATION_ERROR * min(furthest_um / FOLLOWED_UM, 1)
        residual = self.bank.typical_residual + share * (self.bank.waveforms**2).sum()
        return self._replace(bank=replace(self.bank, typical_residual=residual))

    def with_keyframes(self, shifts_um: np.ndarray) -> Bank:
        """It is 0 at the shifts that it cannot follow."""
        drift = np.array([self.drift_at(shift_um) for shift_um in shifts_um], np.float32)
        drift[np.abs(shifts_um - self.home_um) > FOLLOWED_UM] = -self.bank.waveforms[0] @ self.bank.basis[0].T
        return replace(self.bank, drift=drift[:, None])

    def carried(self, shift_um: float, kriging: Kriging) -> "MovingTemplate":
        """Onto the channels where its cell is at that shift. It is 0 if that has left the probe."""
        channel = kriging.channel_after(self.main_channel, shift_um - self.home_um)
        if channel is None:
            bank = replace(self.bank, waveforms=np.zeros_like(self.bank.waveforms))
            return self._replace(bank=bank, home_um=shift_um, drift=np.zeros_like(self.drift))
        bank = kriging.carried(self.bank, to_channel=channel, shift_um=shift_um - self.home_um)
        return MovingTemplate.of(bank, np.array([shift_um]), kriging)


def moving_templates(bank: Bank, keyframes: Keyframes, kriging: Kriging) -> list[MovingTemplate]:
    """Keyframes that stand for times give their last."""
    known_um = keyframes.values
    if not keyframes.field.moves:
        bank = replace(bank, drift=bank.drift[-1:])
        known_um = np.zeros(1)
    return [MovingTemplate.of(bank.select(np.array([index])), known_um, kriging) for index in range(len(bank))]


def bank_at_shifts(templates: list[MovingTemplate], shifts_um: np.ndarray, kriging: Kriging) -> Bank:
    """With a keyframe at each shift. A cell that moves far has a template for each place that it is carried to."""
    placed = []
    for template in (each.for_shifts(shifts_um) for each in templates):
        moves_um = shifts_um - template.home_um
        if np.abs(moves_um).min() <= FOLLOWED_UM:
            placed.append(template)
        steps_um = FOLLOWED_UM * np.setdiff1d(np.round(moves_um / FOLLOWED_UM), 0)
        placed += [template.carried(template.home_um + step_um, kriging) for step_um in steps_um]
    return Bank.join([template.with_keyframes(shifts_um) for template in placed])


class Mover:
    """Keeps a matcher's templates at the tracker's shifts. They must start with the drift of `first_drift`."""

    def __init__(self, templates: list[MovingTemplate], tracker: Tracker, kriging: Kriging) -> None:
        self.tracker = tracker
        self._kriging = kriging
        self._learnt = list(templates)
        self._present = list(templates)
        self._main_channels = np.array([template.main_channel for template in templates], np.int64)
        self._shifts_um = np.array([template.home_um for template in templates])
        self._shifts_um += (tracker.shifts_um[self._main_channels] - self._shifts_um).clip(-FOLLOWED_UM, FOLLOWED_UM)

    def first_drift(self) -> list[np.ndarray]:
        return [template.drift_at(shift_um) for template, shift_um in zip(self._present, self._shifts_um)]

    def add(self, template: MovingTemplate) -> None:
        self._learnt.append(template)
        self._present.append(template)
        self._main_channels = np.append(self._main_channels, template.main_channel)
        self._shifts_um = np.append(self._shifts_um, template.home_um)

    def _carried(self, index: int, matcher: Matcher, *, old_um: float, new_um: float) -> MovingTemplate:
        """Onto the channels where its cell now is."""
        learnt = self._learnt[index]
        if abs(new_um - learnt.home_um) <= FOLLOWED_UM:
            return learnt
        channel = self._kriging.channel_after(learnt.main_channel, new_um - learnt.home_um)
        present = unpacked(matcher.bank, np.array([index]))
        has_followed = abs(new_um - old_um) < FOLLOWED_UM and present.waveforms.any()
        if channel is None or not has_followed or matcher.bank.weights.min() < 1:
            return learnt.carried(new_um, self._kriging)
        # It has followed its own spikes this far, and so knows the cell better.
        bank = self._kriging.carried(present, to_channel=channel, shift_um=new_um - old_um)
        return MovingTemplate.of(bank, np.array([new_um]), self._kriging)

    def move(self, matcher: Matcher) -> list[int]:
        """The templates that are furthest behind. Returns those that were carried to other channels."""
        wanted_um = self.tracker.shifts_um[self._main_channels]
        behind_um = np.abs(wanted_um - self._shifts_um)
        due = np.flatnonzero(behind_um >= _LEAST_MOVE_UM)
        if not self.tracker.is_urgent:
            most = max(int(_MAX_MOVED_SHARE * len(wanted_um)), _MIN_MOVED_LIMIT)
            due = due[np.argsort(-behind_um[due], kind="stable")[:most]]
        carried, changed, changes = [], [], []
        for index, new_um, old_um in zip(due.tolist(), wanted_um[due].tolist(), self._shifts_um[due].tolist()):
            template = self._present[index]
            if abs(new_um - template.home_um) <= FOLLOWED_UM:
                changed.append(index)
                changes.append(template.drift_at(new_um) - template.drift_at(old_um))
            else:
                template = self._present[index] = self._carried(index, matcher, old_um=old_um, new_um=new_um)
                self._main_channels[index] = template.main_channel
                matcher.replace_template(index, template.at(new_um))
                carried.append(index)
        if changed:
            matcher.change_templates(np.array(changed), np.array(changes, np.float32))
        self._shifts_um[due] = wanted_um[due]
        return carried
