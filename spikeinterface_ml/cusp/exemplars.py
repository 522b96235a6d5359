"""Labelled events that a model keeps, so that new events can be given to the nearest unit."""

import math
from dataclasses import asdict, dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ..core.storage import Arrays, expect, nest, unnest

NO_UNIT = -1
# Tuned.
_NEIGHBOURS = 5
_REACH_FACTOR = 2.5  # times the usual distance between a unit's own events
# These bound the time and the memory.
_MAX_PER_UNIT = 1000
_MAX_WITHOUT_UNIT = 10_000
_EVENTS_AT_A_TIME = 256


def _usual_spacing(features: np.ndarray) -> float:
    """The median over events of the mean distance to their nearest others."""
    if len(features) == 1:
        return 0.0
    distances = np.sort(cdist(features, features), axis=1)
    return np.median(distances[:, 1 : _NEIGHBOURS + 1].mean(axis=1))


@dataclass(frozen=True)
class Exemplars:
    features: np.ndarray
    units: np.ndarray  # or NO_UNIT
    keys: np.ndarray  # events are compared only within a group, or a block of channels
    reach: np.ndarray  # for each unit, how far a new event may lie from its exemplars

    @staticmethod
    def of(features: np.ndarray, units: np.ndarray, *, keys: np.ndarray, min_reach: float) -> "Exemplars":
        kept = [np.empty(0, int)]
        reach = np.zeros(units.max(initial=NO_UNIT) + 1)
        for unit, key in sorted(set(zip(units.tolist(), keys.tolist()))):
            rows = np.flatnonzero((units == unit) & (keys == key))
            most = _MAX_WITHOUT_UNIT if unit == NO_UNIT else _MAX_PER_UNIT
            rows = rows[:: math.ceil(len(rows) / most)]
            kept.append(rows)
            if unit != NO_UNIT:
                reach[unit] = max(_REACH_FACTOR * _usual_spacing(features[rows]), min_reach)
        rows = np.concatenate(kept)
        return Exemplars(
            features=features[rows].astype(np.float32),
            units=units[rows].astype(np.int64),
            keys=keys[rows].astype(np.int64),
            reach=reach,
        )

    def to_arrays(self) -> Arrays:
        return nest("exemplars", asdict(self))

    @staticmethod
    def from_arrays(arrays: Arrays, *, units: int, width: int) -> "Exemplars":
        exemplars = Exemplars(**unnest("exemplars", arrays))
        expect(exemplars.features, np.float32, (None, width))
        count = len(exemplars.features)
        expect(exemplars.units, np.int64, (count,), within=(NO_UNIT, units - 1))
        expect(exemplars.keys, np.int64, (count,))
        expect(exemplars.reach, np.float64, (units,))
        return exemplars

    def _vote(self, labels: np.ndarray, distances: np.ndarray) -> int:
        """The commonest label among an event's nearest exemplars, if those are within its reach."""
        unit = labels[(labels[:, None] == labels).sum(axis=1).argmax()]
        if unit != NO_UNIT and distances[labels == unit].mean() <= self.reach[unit]:
            return unit
        return NO_UNIT

    def assign(self, features: np.ndarray, *, keys: np.ndarray) -> np.ndarray:
        units = np.full(len(features), NO_UNIT)
        for key in np.intersect1d(keys, self.keys):
            known_features = self.features[self.keys == key]
            known_units = self.units[self.keys == key]
            rows = np.flatnonzero(keys == key)
            for batch in np.array_split(rows, math.ceil(len(rows) / _EVENTS_AT_A_TIME)):
                for row, distances in zip(batch, cdist(features[batch], known_features)):
                    nearest = np.argsort(distances, kind="stable")[:_NEIGHBOURS]
                    units[row] = self._vote(known_units[nearest], distances[nearest])
        return units
