"""CUSP's steps from a recording to the spikes of complex-spike units, in order."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..core.storage import Arrays, expect
from ..signal.cleaning.artefact_units import ArtefactJudge
from ..signal.cleaning.summary import name_some
from ..signal.peaks import Peaks
from ..signal.spans import Span
from .band_chunk import BandChunk
from .clues import Clues, weigh_clues
from .confirmation import Confirmation
from .discriminants import BeamExamples, Discriminants
from .events import EVENT_MS, find_events
from .exemplars import Exemplars
from .features import FEATURE_COUNT, ComplexEvents
from .relearning import Relearning
from .results import SpanResult
from .scanner import Scanner
from .second_look import SecondLook
from .signatures import Signatures
from .units import Clustering, learn_units, main_channel, to_exemplars

_MAX_TEACHING_SPANS = 160  # about five minutes, for the discriminants
_MAX_EVENTS_HZ = 15  # on one channel: about ten cells' worth
_SURE_PROBABILITY = 0.98  # tuned: an event this likely should be some unit's, and is counted if it is not


def _look(scanner: Scanner, bands: BandChunk) -> ComplexEvents:
    """On the timeline."""
    params = scanner.params
    events = find_events(bands, scanner.network, first_pass=params.first_pass, min_probability=params.min_probability)
    events = events._replace(samples=events.samples + bands.timeline_origin)
    return events.moved_back(scanner.motion)


def _learn_discriminants(
    scanner: Scanner,
    spans: list[Span],
    signatures: Signatures,
    unit_events: list[ComplexEvents],
    own_spikes: list[np.ndarray | None],
) -> Discriminants:
    outweigh_network = np.array([train is not None for train in own_spikes], bool)
    if not unit_events:
        return Discriminants.learn([], outweigh_network=outweigh_network)
    known = [events.samples if train is None else train for events, train in zip(unit_events, own_spikes)]

    def examples_in(span: Span) -> list[BeamExamples]:
        return SecondLook(scanner.read(span), signatures, unit_events, known=known).examples()

    teaching_spans = spans[:: 1 + len(spans) // _MAX_TEACHING_SPANS]
    return Discriminants.learn(scanner.job.map(examples_in, teaching_spans), outweigh_network=outweigh_network)


def _within_limit(events: ComplexEvents, scanner: Scanner, *, duration_s: float) -> ComplexEvents:
    """The likeliest events of each channel, if it has far more than its cells could fire."""
    most = round(_MAX_EVENTS_HZ * duration_s)
    crowded = np.flatnonzero(np.bincount(events.channels) > most)
    if not len(crowded):
        return events
    is_kept = np.ones(len(events.samples), bool)
    for channel in crowded:
        rows = np.flatnonzero(events.channels == channel)
        is_kept[rows[np.argsort(-events.probabilities[rows], kind="stable")[most:]]] = False
    scanner.job.warn(
        f"The limit on work was reached on channels {name_some(scanner.source.channel_ids[crowded].tolist())}: over "
        f"{_MAX_EVENTS_HZ} events a second resemble complex spikes, and only the likeliest were clustered. Look for an "
        "artefact there."
    )
    return events.select(is_kept)


def _without_artefacts(clustering: Clustering, events: ComplexEvents, scanner: Scanner) -> Clustering:
    judge = ArtefactJudge(scanner.source, scanner.layout, scanner.params)
    trains = [scanner.source.with_segment_gaps(events.samples[rows]) for rows in clustering.units]
    channels = [main_channel(events, rows) for rows in clustering.units]
    return clustering.keeping(~judge.are_artefacts(trains, channels, scanner.job))


def _clues_of(
    unit_events: list[ComplexEvents], trains: list[np.ndarray], scanner: Scanner, *, duration_s: float
) -> np.ndarray:
    clues = [
        weigh_clues(events, scanner.layout, rate_hz=len(train) / duration_s, params=scanner.params)
        for events, train in zip(unit_events, trains)
    ]
    return np.reshape(clues, (len(clues), len(Clues._fields)))


def _sure_events(look: ComplexEvents, scanner: Scanner) -> Peaks:
    events = look.select(look.probabilities >= _SURE_PROBABILITY)
    return Peaks(scanner.source.with_segment_gaps(events.samples), events.channels, sizes=events.probabilities)


@dataclass(frozen=True)
class OnsetFinder:
    exemplars: Exemplars
    signatures: Signatures
    discriminants: Discriminants
    clues: np.ndarray  # (units, clues)
    repeat_ms = EVENT_MS  # closer spikes of a unit are one event

    @classmethod
    def learn(cls, scanner: Scanner, spans: list[Span]) -> tuple[Self, np.ndarray]:
        """With the units' main channels."""
        params = scanner.params
        duration_s = scanner.source.seconds(spans)
        with scanner.job.stage("network"):
            events = ComplexEvents.join(scanner.first_look(_look, spans, remember=True))
        with scanner.job.stage("clustering"):
            events = _within_limit(events, scanner, duration_s=duration_s)
            scanner.job.work["clustered_events"] += len(events.samples)
            clustering = learn_units(
                events, scanner.layout, duration_s=duration_s, rate_hz=scanner.source.rate_hz, params=params
            )
            clustering = _without_artefacts(clustering, events, scanner)

        return cls._confirmed(scanner, spans, events, clustering)

    @classmethod
    def _confirmed(
        cls, scanner: Scanner, spans: list[Span], events: ComplexEvents, clustering: Clustering
    ) -> tuple[Self, np.ndarray]:
        """Each unit's beam depends on the other units, so all are learnt again when one changes."""
        duration_s = scanner.source.seconds(spans)
        relearning = Relearning(clustering, events, scanner.params)
        while True:
            clustering = relearning.clustering
            exemplars, main_channels = to_exemplars(events, clustering, scanner.layout)
            unit_events = [events.select(rows) for rows in clustering.units]
            signatures = Signatures.of(unit_events, scanner.layout)
            with scanner.job.stage("second look"):
                discriminants = _learn_discriminants(scanner, spans, signatures, unit_events, relearning.own_spikes)
                finder = cls(exemplars, signatures, discriminants, clues=np.empty(0))  # known after its search
                found = finder.find(scanner, spans) if unit_events else []
            trains = Confirmation.trains_of(found, scanner, unit_count=len(unit_events))
            confirmation = Confirmation(events, clustering, trains, scanner, duration_s=duration_s)

            if relearning.stop_runaways(confirmation):
                continue
            if relearning.start_round(confirmation, outweigh_network=discriminants.outweigh_network):
                continue

            is_confirmed = confirmation.are_confirmed()
            if is_confirmed.all():
                scanner.finished[tuple(spans)] = found
                return replace(
                    finder, clues=_clues_of(unit_events, trains, scanner, duration_s=duration_s)
                ), main_channels
            relearning.keep(is_confirmed)

    def find(self, scanner: Scanner, spans: list[Span]) -> list[SpanResult]:
        if tuple(spans) in scanner.finished:
            return scanner.finished[tuple(spans)]
        looks = scanner.first_look(_look, spans)
        results = self._look_again(scanner, spans, looks)
        return [result._replace(sure_events=_sure_events(look, scanner)) for result, look in zip(results, looks)]

    def _look_again(self, scanner: Scanner, spans: list[Span], looks: list[ComplexEvents]) -> list[SpanResult]:
        events = ComplexEvents.join(looks)
        units = self.exemplars.assign(events.features, keys=scanner.layout.group_indices[events.channels])
        unit_events = [events.select(units == unit) for unit in range(len(self.signatures))]

        def look_again(span: Span) -> SpanResult:
            return SecondLook(scanner.read(span), self.signatures, unit_events).find(
                scanner.network, self.discriminants
            )

        return list(scanner.job.map_anywhere(look_again, spans))

    def to_arrays(self) -> Arrays:
        arrays = self.exemplars.to_arrays() | self.signatures.to_arrays() | self.discriminants.to_arrays()
        return {**arrays, "clues": self.clues}

    @classmethod
    def from_arrays(cls, arrays: Arrays, *, main_channels: np.ndarray, channels: int) -> Self:
        units = len(main_channels)
        expect(arrays["clues"], np.float64, (units, len(Clues._fields)))
        return cls(
            exemplars=Exemplars.from_arrays(arrays, units=units, width=FEATURE_COUNT),
            signatures=Signatures.from_arrays(arrays, units=units, channels=channels),
            discriminants=Discriminants.from_arrays(arrays, units=units),
            clues=arrays["clues"],
        )
