"""A second look at the signal, now that each cell is known.

The network judges an event by what complex spikes look like in general. Its confident events teach a linear
discriminant what this cell's look like on the cell's own virtual electrode, which uncovers events hidden by a
neighbour and exposes false ones. The two verdicts are added as log odds, so where the discriminant sees little,
as in high-passed data, the network decides.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from ..core.spike_trains import nearest_offsets
from ..core.storage import expect
from .bands import STEPS_PER_MS, Block
from .beams import DESCRIPTION_LENGTH, Beam, Signatures
from .events import judge
from .network_files import Network

_RIDGE, _TAIL = 0.01, 8.0
_NETWORK_RANGE = (0.003, 0.997)
_LEAST_SCORE, _ONSET_MS, _EVENT_MS = 2.5, 2.5, 12
_EVEN_BACKGROUND_MS = 80
# The two verdicts are not independent, and complex spikes are rarer than in training.
_OWN_WEIGHT, _DOUBT = 0.7, 3.0
Lesson = tuple[np.ndarray, np.ndarray]  # descriptions of a unit's known events, and of other things on its beam


@dataclass(frozen=True)
class Discriminants:
    """Scores are in standard deviations of everything on a unit's beam that is not its complex spike."""

    weights: np.ndarray  # (units, description and 1)
    typical: np.ndarray  # (units, 2): the median score of a complex spike, and its spread

    def check(self, units: int) -> None:
        expect(self.weights, np.float64, (units, DESCRIPTION_LENGTH + 1))
        expect(self.typical, np.float64, (units, 2), (1e-9, np.inf))

    @staticmethod
    def learn(lessons: Iterable[list[Lesson]], units: int) -> "Discriminants":
        moments, events = (
            np.zeros((units, DESCRIPTION_LENGTH + 1, DESCRIPTION_LENGTH + 1)),
            [[np.empty((0, DESCRIPTION_LENGTH))] for _ in range(units)],
        )
        for lesson in lessons:
            for unit, (own, others) in enumerate(lesson):
                others = np.c_[others, np.ones(len(others))]
                moments[unit] += others.T @ others
                events[unit].append(own)
        weights, typical = np.zeros((units, DESCRIPTION_LENGTH + 1)), np.ones((units, 2))
        for unit, moment in enumerate(moments / moments[:, -1:, -1:].clip(1)):
            mean, own = moment[-1, :-1], np.concatenate(events[unit])
            if len(own) < 3:
                continue
            covariance, kept = moment[:-1, :-1] - np.outer(mean, mean), np.ones(len(own), bool)
            ridged = covariance + np.diag(_RIDGE * covariance.diagonal() + 1e-12)
            for _ in range(2):  # some of the known events are false
                direction = np.linalg.solve(ridged, own[kept].mean(axis=0) - mean)
                direction /= np.sqrt(max(direction @ ridged @ direction, 1e-24))
                scores = (own - mean) @ direction
                kept = scores >= min(0.4 * np.median(scores), np.median(scores))
            middle = max(float(np.median(scores[kept])), 1e-3)
            weights[unit], typical[unit] = (
                np.append(direction, -mean @ direction),
                (middle, max(scores[kept].std(), np.hypot(1, 0.2 * middle))),
            )
        return Discriminants(weights, typical)

    def log_odds(self, unit: int, scores: np.ndarray) -> np.ndarray:
        """The background, being spikes, has heavy tails."""
        middle, spread = self.typical[unit]
        event = -0.5 * ((scores.clip(max=middle) - middle) / spread) ** 2 - np.log(spread)
        return event + (_TAIL + 1) / 2 * np.log1p(scores.clip(0) ** 2 / _TAIL)


def _steps(block: Block, beam: Beam, known_samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The beam's matches and the known events that have none; and how far each is from a known event."""
    matches, known = beam.matches(), block.to_steps(known_samples).round().astype(int)
    steps = np.r_[matches, known[np.abs(nearest_offsets(known, matches)) > STEPS_PER_MS / 2]]
    return steps, np.abs(nearest_offsets(steps, known)) / STEPS_PER_MS


def lessons_in(block: Block, signatures: Signatures, known: list[np.ndarray]) -> list[Lesson]:
    lessons = []
    for unit, samples in enumerate(known):
        steps, gaps_ms = _steps(block, beam := Beam(block, signatures, unit), samples)
        even = np.arange(block.inside.start, block.inside.stop, _EVEN_BACKGROUND_MS * STEPS_PER_MS)
        even = even[np.abs(nearest_offsets(even, block.to_steps(samples))) > 1.5 * _EVENT_MS * STEPS_PER_MS]
        lessons.append(
            (beam.describe(steps[gaps_ms <= 0.5]), beam.describe(np.r_[steps[gaps_ms > 1.5 * _EVENT_MS], even]))
        )
    return lessons


def look_again(
    block: Block, network: Network, signatures: Signatures, discriminants: Discriminants, known: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The onsets, as indices into the chunk, and the units of the block's events. `known` has the first look's."""
    parts = []
    for unit, samples in enumerate(known):
        steps, gaps_ms = _steps(block, beam := Beam(block, signatures, unit), samples)
        scores = beam.describe(steps) @ discriminants.weights[unit, :-1] + discriminants.weights[unit, -1]
        rows = np.flatnonzero((scores > _LEAST_SCORE) | (gaps_ms <= 0.5))
        parts.append(
            (
                steps[rows],
                np.full(len(rows), unit),
                np.full(len(rows), beam.main_channel),
                discriminants.log_odds(unit, scores[rows]),
            )
        )
    steps, units, channels, odds = map(np.concatenate, zip(*parts))
    onsets, chances = judge(block, network, block.to_samples(steps), channels, (-_ONSET_MS, _ONSET_MS))
    samples = np.where(chances > 0.5, onsets, block.to_samples(steps))
    odds = _OWN_WEIGHT * odds + logit(chances.clip(*_NETWORK_RANGE)) - _DOUBT
    # Where the channels cannot tell two cells apart, an event goes to the likelier.
    directions = signatures.sizes / np.linalg.norm(signatures.sizes, axis=1, keepdims=True).clip(1e-9)
    alike, kept = directions @ directions.T > 0.95, list[int]()
    for index in np.argsort(-odds, kind="stable")[: (odds > 0).sum()]:
        close = np.abs(steps[kept] - steps[index]) < _EVENT_MS * STEPS_PER_MS
        if not (close & alike[units[kept], units[index]]).any():
            kept.append(index)
    usable = block.is_usable(samples[kept], channels[kept])
    return samples[kept][usable], units[kept][usable]
