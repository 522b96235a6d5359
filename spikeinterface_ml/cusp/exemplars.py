"""Labelled events that a model keeps, so that new events can be given to the nearest unit."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ..core.storage import expect

_NEIGHBOURS, _MOST_PER_LABEL = 5, 1000
_REACH_FACTOR = 2.5
_BATCH = 256


@dataclass(frozen=True)
class Exemplars:
    features: np.ndarray
    units: np.ndarray  # -1 for events that belong to no unit
    keys: np.ndarray  # events are compared only within a group, or a block of channels
    reach: np.ndarray  # for each unit, how far a new event may lie from its exemplars

    @staticmethod
    def of(features: np.ndarray, units: np.ndarray, keys: np.ndarray, least_reach: float) -> "Exemplars":
        kept, reach = [np.empty(0, int)], np.zeros(units.max(initial=-1) + 1)
        for unit, key in sorted(set(zip(units.tolist(), keys.tolist()))):
            rows = np.flatnonzero((units == unit) & (keys == key))
            kept.append(rows := rows[:: -(-len(rows) // (_MOST_PER_LABEL * (1 if unit >= 0 else 10)))])
            if unit >= 0:
                spacing = np.sort(cdist(features[rows], features[rows]), axis=1)[
                    :, min(1, len(rows) - 1) : _NEIGHBOURS + 1
                ].mean(axis=1)
                reach[unit] = max(_REACH_FACTOR * np.median(spacing), least_reach)
        rows = np.concatenate(kept)
        return Exemplars(
            features[rows].astype(np.float32), units[rows].astype(np.int64), keys[rows].astype(np.int64), reach
        )

    def check(self, units: int, width: int) -> None:
        expect(self.features, np.float32, (None, width))
        expect(self.units, np.int64, (len(self.features),), (-1, units - 1))
        expect(self.keys, np.int64, (len(self.features),))
        expect(self.reach, np.float64, (units,))

    def assign(self, features: np.ndarray, keys: np.ndarray) -> np.ndarray:
        if len(features) > _BATCH:
            parts = (slice(start, start + _BATCH) for start in range(0, len(features), _BATCH))
            return np.concatenate([self.assign(features[part], keys[part]) for part in parts])
        units = np.full(len(features), -1)
        for key in np.intersect1d(keys, self.keys):
            rows, known = np.flatnonzero(keys == key), self.keys == key
            distances = cdist(features[rows], self.features[known])
            nearest = np.argsort(distances, axis=1, kind="stable")[:, :_NEIGHBOURS]
            for row, labels, gaps in zip(
                rows, self.units[known][nearest], np.take_along_axis(distances, nearest, axis=1)
            ):
                unit = labels[(labels[:, None] == labels).sum(axis=1).argmax()]
                if unit >= 0 and gaps[labels == unit].mean() <= self.reach[unit]:
                    units[row] = unit
        return units
