"""A second look at the signal, now that each cell is known.

The network judges an event by what complex spikes look like in general. Its confident events teach a linear
discriminant what this cell's look like on the cell's own virtual electrode, which uncovers events hidden by a
neighbour and exposes false ones. The two verdicts are added as log odds, so where the discriminant sees little,
as in high-passed data, the network decides. Where the network has proved a poor judge of a cell, its verdict is halved.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from ..core.spike_trains import nearest_offsets
from ..units.found import SpanSpikes
from .band_chunk import BandChunk
from .bands import STEPS_PER_MS
from .beams import Beam
from .discriminants import BeamExamples, Discriminants
from .events import EVENT_MS
from .features import ComplexEvents
from .network_files import Network
from .onsets import find_onsets
from .results import SpanResult, Verdicts
from .signatures import Signatures

# All tuned.
_SAME_EVENT_MS = 0.5
_BACKGROUND_GAP_MS = 1.5 * EVENT_MS  # from every known event
_BACKGROUND_INTERVAL_MS = 80  # evenly spaced examples, besides the matches, so that plain noise is among them
_MIN_SCORE = 2.5  # of a match that the network is asked about
_ONSET_RANGE_MS = (-2.5, 2.5)
_MIN_ONSET_PROBABILITY = 0.5  # below it, the match's own time is kept
_NETWORK_PROBABILITY_RANGE = (0.003, 0.997)  # the network is never trusted further
_DISCRIMINANT_WEIGHT = 0.85  # below 1, since the two verdicts are not independent
_PRIOR_LOG_ODDS = -3.0  # complex spikes are rarer than in training
_POOR_NETWORK_WEIGHT = 0.5
_SAME_CHANNELS_SIMILARITY = 0.95


class _Places(NamedTuple):
    """Where one unit may have fired: its beam's matches, and its known events that have none."""

    steps: np.ndarray
    from_known_ms: np.ndarray


class _Proposals(NamedTuple):
    steps: np.ndarray
    units: np.ndarray
    channels: np.ndarray
    log_odds: np.ndarray


class SecondLook:
    """At one chunk, with the units as they were at its time."""

    def __init__(
        self,
        bands: BandChunk,
        signatures: Signatures,
        unit_events: list[ComplexEvents],
        *,
        known: list[np.ndarray] | None = None,
    ) -> None:
        """`unit_events` are those of the first look, on the timeline. By default, theirs are the `known` spikes."""
        start = bands.timeline_origin
        length = len(bands.chunk.traces)
        self._bands = bands
        self._signatures = signatures.at_time(start + length // 2, unit_events, bands.layout)
        self._known_steps = []
        for train in known or [events.samples for events in unit_events]:
            samples = train - start
            self._known_steps.append(bands.to_steps(samples[(samples >= 0) & (samples < length)]))

    def _places(self, beam: Beam, unit: int) -> _Places:
        matches = beam.matches()
        known = self._known_steps[unit].round().astype(int)
        has_no_match = np.abs(nearest_offsets(known, matches)) > _SAME_EVENT_MS * STEPS_PER_MS
        steps = np.r_[matches, known[has_no_match]]
        return _Places(steps, from_known_ms=np.abs(nearest_offsets(steps, known)) / STEPS_PER_MS)

    def _examples_of(self, unit: int) -> BeamExamples:
        beam = Beam(self._bands, self._signatures, unit)
        steps, from_known_ms = self._places(beam, unit)
        even = np.arange(self._bands.inside.start, self._bands.inside.stop, _BACKGROUND_INTERVAL_MS * STEPS_PER_MS)
        even = even[np.abs(nearest_offsets(even, self._known_steps[unit])) > _BACKGROUND_GAP_MS * STEPS_PER_MS]
        return BeamExamples(
            events=beam.describe(steps[from_known_ms <= _SAME_EVENT_MS]),
            background=beam.describe(np.r_[steps[from_known_ms > _BACKGROUND_GAP_MS], even]),
        )

    def examples(self) -> list[BeamExamples]:
        """For learning the discriminants."""
        return [self._examples_of(unit) for unit in range(len(self._signatures))]

    def _proposals_of(self, unit: int, discriminants: Discriminants) -> _Proposals:
        beam = Beam(self._bands, self._signatures, unit)
        steps, from_known_ms = self._places(beam, unit)
        scores = discriminants.scores(unit, beam.describe(steps))
        rows = np.flatnonzero((scores > _MIN_SCORE) | (from_known_ms <= _SAME_EVENT_MS))
        return _Proposals(
            steps=steps[rows],
            units=np.full(len(rows), unit),
            channels=np.full(len(rows), beam.main_channel),
            log_odds=discriminants.log_odds(unit, scores[rows]),
        )

    def _winners(self, proposals: _Proposals, log_odds: np.ndarray) -> np.ndarray:
        """The likely ones. Where the channels cannot tell two cells apart, an event goes to the likelier."""
        sizes = self._signatures.sizes
        directions = sizes / np.linalg.norm(sizes, axis=1, keepdims=True).clip(1e-9)
        are_alike = directions @ directions.T > _SAME_CHANNELS_SIMILARITY
        winners: list[int] = []
        for index in np.argsort(-log_odds, kind="stable")[: (log_odds > 0).sum()]:
            is_close = np.abs(proposals.steps[winners] - proposals.steps[index]) < EVENT_MS * STEPS_PER_MS
            if not (is_close & are_alike[proposals.units[winners], proposals.units[index]]).any():
                winners.append(index)
        return np.array(winners, int)

    def find(self, network: Network, discriminants: Discriminants) -> SpanResult:
        by_unit = [self._proposals_of(unit, discriminants) for unit in range(len(self._signatures))]
        proposals = _Proposals(*map(np.concatenate, zip(*by_unit)))
        samples = self._bands.to_samples(proposals.steps)
        onsets, chances = find_onsets(
            self._bands, network, samples=samples, channels=proposals.channels, range_ms=_ONSET_RANGE_MS
        )
        samples = np.where(chances > _MIN_ONSET_PROBABILITY, onsets, samples)
        network_log_odds = logit(chances.clip(*_NETWORK_PROBABILITY_RANGE)) + _PRIOR_LOG_ODDS
        log_odds = np.where(
            discriminants.outweigh_network[proposals.units],
            proposals.log_odds + _POOR_NETWORK_WEIGHT * network_log_odds,
            _DISCRIMINANT_WEIGHT * proposals.log_odds + network_log_odds,
        )
        is_winner = np.isin(np.arange(len(samples)), self._winners(proposals, log_odds))
        is_usable = self._bands.is_usable(samples, proposals.channels)
        winners = np.flatnonzero(is_winner & is_usable)
        # A likely place that did not win is a repeat of one that did.
        is_counted = is_usable & (is_winner | ((log_odds < 0) & self._are_apart(proposals, winners)))
        # The network may be sure and wrong about a whole kind of this cell's events, which only the discriminant sees.
        chances_if_missed = (expit(log_odds) + expit(np.maximum(proposals.log_odds, log_odds))) / 2
        verdicts = Verdicts.of(
            proposals.units[is_counted],
            np.where(is_winner, expit(log_odds), chances_if_missed)[is_counted],
            is_winner[is_counted],
            unit_count=len(self._signatures),
        )
        spikes = SpanSpikes.in_chunk(self._bands.chunk, samples[winners], proposals.units[winners])
        return SpanResult(spikes, verdicts=verdicts)

    def _are_apart(self, proposals: _Proposals, winners: np.ndarray) -> np.ndarray:
        """Which proposals lie outside the reported events."""
        return np.abs(nearest_offsets(proposals.steps, np.sort(proposals.steps[winners]))) > EVENT_MS * STEPS_PER_MS
