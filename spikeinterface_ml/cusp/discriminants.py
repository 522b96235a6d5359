"""For each unit, a linear discriminant between its complex spikes and everything else on its beam."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np

from ..core.storage import Arrays, expect, nest, unnest
from .beams import DESCRIPTION_LENGTH

# Tuned.
_MIN_EVENTS = 3
_RIDGE = 0.01
_FITS = 2  # some of the known events are false, so the second fit leaves out those below this share of the median:
_MIN_SHARE_OF_MEDIAN = 0.4
_MIN_RELATIVE_SPREAD = 0.2
_BACKGROUND_DEGREES_OF_FREEDOM = 8.0  # of Student's t: the background, being spikes, has heavy tails
_MIN_OUTWEIGHING_SCORE = 6.0  # a discriminant that sees less would teach itself ever more false events


class BeamExamples(NamedTuple):
    """Descriptions, from one unit's beam in one chunk."""

    events: np.ndarray
    background: np.ndarray


def _fit(events: np.ndarray, moments: np.ndarray) -> tuple[np.ndarray, tuple[float, float]]:
    """One unit's weights, and the median and spread of its events' scores.

    `moments` are the mean products of the background's descriptions, each with a 1 appended.
    """
    mean = moments[-1, :-1]
    covariance = moments[:-1, :-1] - np.outer(mean, mean)
    covariance = covariance + np.diag(_RIDGE * covariance.diagonal() + 1e-12)
    is_trusted = np.ones(len(events), bool)
    for _ in range(_FITS):
        direction = np.linalg.solve(covariance, events[is_trusted].mean(axis=0) - mean)
        direction /= np.sqrt(max(direction @ covariance @ direction, 1e-24))
        scores = (events - mean) @ direction
        is_trusted = scores >= min(_MIN_SHARE_OF_MEDIAN * np.median(scores), np.median(scores))
    median = max(float(np.median(scores[is_trusted])), 1e-3)
    spread = max(scores[is_trusted].std(), np.hypot(1, _MIN_RELATIVE_SPREAD * median))
    return np.append(direction, -mean @ direction), (median, spread)


@dataclass(frozen=True)
class Discriminants:
    """Scores are in standard deviations of the background."""

    weights: np.ndarray  # (units, description and 1)
    typical: np.ndarray  # (units, 2): the median score of a complex spike, and its spread
    outweigh_network: np.ndarray  # (units,): where the network has proved a poor judge of the cell

    @staticmethod
    def learn(chunks: Iterable[list[BeamExamples]], *, outweigh_network: np.ndarray) -> "Discriminants":
        """Each chunk has examples for every unit. Only the background's moments are kept, which bounds the memory."""
        units = len(outweigh_network)
        products = np.zeros((units, DESCRIPTION_LENGTH + 1, DESCRIPTION_LENGTH + 1))
        unit_events = [[np.empty((0, DESCRIPTION_LENGTH))] for _ in range(units)]
        for examples in chunks:
            for unit, (events, background) in enumerate(examples):
                with_ones = np.c_[background, np.ones(len(background))]
                products[unit] += with_ones.T @ with_ones
                unit_events[unit].append(events)

        weights = np.zeros((units, DESCRIPTION_LENGTH + 1))
        typical = np.ones((units, 2))
        for unit in range(units):
            events = np.concatenate(unit_events[unit])
            background_count = max(products[unit, -1, -1], 1)
            if len(events) >= _MIN_EVENTS:
                weights[unit], typical[unit] = _fit(events, moments=products[unit] / background_count)
        return Discriminants(weights, typical, outweigh_network & (typical[:, 0] >= _MIN_OUTWEIGHING_SCORE))

    def to_arrays(self) -> Arrays:
        return nest("discriminants", asdict(self))

    @staticmethod
    def from_arrays(arrays: Arrays, *, units: int) -> "Discriminants":
        discriminants = Discriminants(**unnest("discriminants", arrays))
        expect(discriminants.outweigh_network, bool, (units,))
        expect(discriminants.weights, np.float64, (units, DESCRIPTION_LENGTH + 1))
        expect(discriminants.typical, np.float64, (units, 2), within=(1e-9, np.inf))
        return discriminants

    def scores(self, unit: int, descriptions: np.ndarray) -> np.ndarray:
        return descriptions @ self.weights[unit, :-1] + self.weights[unit, -1]

    def log_odds(self, unit: int, scores: np.ndarray) -> np.ndarray:
        """Of a complex spike over the background. A score above the usual does not count against it."""
        median, spread = self.typical[unit]
        as_event = -0.5 * ((scores.clip(max=median) - median) / spread) ** 2 - np.log(spread)
        freedom = _BACKGROUND_DEGREES_OF_FREEDOM
        as_background = -(freedom + 1) / 2 * np.log1p(scores.clip(0) ** 2 / freedom)
        return as_event - as_background
