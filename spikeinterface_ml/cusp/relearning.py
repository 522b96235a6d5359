"""Learning a unit again from its own spikes, where the network's events were poor or few."""

import itertools
from dataclasses import dataclass

import numpy as np

from .confirmation import Confirmation
from .features import ComplexEvents
from .params import CUSPParams
from .units import Clustering

# Tuned.
_ROUNDS = 3
_MAX_GROWTH_FACTOR = 2  # a unit that gains more has taught itself to find something else, such as simple spikes


@dataclass
class _Unit:
    own_spikes: np.ndarray | None  # they teach it in place of the network's events
    most_spikes: float | None  # known after its first search
    has_run_away: bool = False


class Relearning:
    """What teaches each unit, from round to round."""

    def __init__(self, clustering: Clustering, events: ComplexEvents, params: CUSPParams) -> None:
        self.clustering = clustering
        self._rounds_left = _ROUNDS
        self._units = [
            _Unit(own_spikes=events.samples[rows], most_spikes=np.inf)  # a few events must grow to be a unit at all
            if len(rows) < params.min_events
            else _Unit(own_spikes=None, most_spikes=None)
            for rows in clustering.units
        ]

    @property
    def own_spikes(self) -> list[np.ndarray | None]:
        return [unit.own_spikes for unit in self._units]

    def stop_runaways(self, confirmation: Confirmation) -> bool:
        """Hand units back to the network's events if they have outgrown or left those. Returns whether any were."""
        were_any = False
        for index, (unit, train) in enumerate(zip(self._units, confirmation.trains)):
            if unit.most_spikes is None:
                unit.most_spikes = _MAX_GROWTH_FACTOR * len(train)
            has_strayed = unit.most_spikes < np.inf and confirmation.has_left_its_events(index)
            if unit.own_spikes is not None and (len(train) > unit.most_spikes or has_strayed):
                unit.own_spikes = None
                unit.has_run_away = True
                were_any = True
        return were_any

    def start_round(self, confirmation: Confirmation, *, outweigh_network: np.ndarray) -> bool:
        """Take up the spikes just found. Returns False if no round is left, or no unit needs one."""
        if not self._rounds_left:
            return False
        # A unit whose own spikes taught its discriminant little would only shrink with every round.
        were_relearnt = np.array([unit.own_spikes is not None for unit in self._units], bool)
        have_run_away = np.array([unit.has_run_away for unit in self._units], bool)
        purified, were_misjudged = confirmation.purified(
            are_settled=have_run_away | (were_relearnt & ~outweigh_network)
        )
        have_grown = [
            own is not None and len(train) > len(own) for train, own in zip(confirmation.trains, self.own_spikes)
        ]
        if not (were_misjudged.any() or any(have_grown)):
            return False
        self.clustering = purified
        for unit, train, is_relearnt in zip(self._units, confirmation.trains, were_misjudged | outweigh_network):
            unit.own_spikes = train if is_relearnt else None
        self._rounds_left -= 1
        return True

    def keep(self, is_kept: np.ndarray) -> None:
        self.clustering = self.clustering.keeping(is_kept)
        self._units = list(itertools.compress(self._units, is_kept))
