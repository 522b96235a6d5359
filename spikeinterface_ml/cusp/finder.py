"""CUSP's steps from a recording to the spikes of complex-spike units, in order."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ..core.storage import Arrays
from ..signal.geometry import Layout
from ..signal.model import SpanSpikes
from ..signal.source import Span
from .band_chunk import BandChunk
from .discriminants import BeamExamples, Discriminants
from .events import EVENT_MS, find_events
from .exemplars import NO_UNIT, Exemplars
from .features import FEATURE_COUNT, ComplexEvents
from .params import CUSPParams
from .scanner import Scanner
from .second_look import SecondLook
from .signatures import Signatures
from .units import Clustering, learn_units, to_exemplars

_MAX_TEACHING_SPANS = 160  # about five minutes, for the discriminants
_MAX_LOSS_FACTOR = 3  # tuned: a cluster that the second look shrinks by more was not one cell's complex spikes


class _SpanEvents(NamedTuple):
    no_spikes: SpanSpikes  # with the span's masked samples
    events: ComplexEvents  # on the timeline


def _look(scanner: Scanner, bands: BandChunk) -> _SpanEvents:
    params = scanner.params
    events = find_events(bands, scanner.network, first_pass=params.first_pass, min_probability=params.min_probability)
    return _SpanEvents(SpanSpikes.none_in(bands.chunk), events._replace(samples=events.samples + bands.timeline_origin))


def _learn_discriminants(
    scanner: Scanner, spans: list[Span], signatures: Signatures, unit_events: list[ComplexEvents]
) -> Discriminants:
    if not unit_events or not scanner.params.second_look:
        return Discriminants.learn([], units=len(unit_events))

    def examples_in(span: Span) -> list[BeamExamples]:
        return SecondLook(scanner.read(span), signatures, unit_events).examples()

    teaching_spans = spans[:: 1 + len(spans) // _MAX_TEACHING_SPANS]
    return Discriminants.learn(scanner.job.map(examples_in, teaching_spans), units=len(unit_events))


def _are_confirmed(
    clusters: list[np.ndarray], found: list[SpanSpikes], *, duration_s: float, params: CUSPParams
) -> np.ndarray:
    counts = sum((np.bincount(spikes.units, minlength=len(clusters)) for spikes in found), np.zeros(len(clusters)))
    fewest = np.array([max(params.min_events, len(rows) / _MAX_LOSS_FACTOR) for rows in clusters])
    return (counts >= fewest) & (counts <= params.max_rate_hz * duration_s)


@dataclass(frozen=True)
class OnsetFinder:
    exemplars: Exemplars
    signatures: Signatures
    discriminants: Discriminants
    repeat_ms = EVENT_MS  # closer spikes of a unit are one event

    @classmethod
    def learn(cls, scanner: Scanner, spans: list[Span]) -> tuple[Self, np.ndarray]:
        """With the units' main channels."""
        params = scanner.params
        duration_s = scanner.source.seconds(spans)
        with scanner.job.stage("network"):
            events = ComplexEvents.join([look.events for look in scanner.first_look(_look, spans, remember=True)])
        with scanner.job.stage("clustering"):
            clustering = learn_units(
                events, scanner.layout, duration_s=duration_s, rate_hz=scanner.source.rate_hz, params=params
            )

        # Each unit's beam depends on the other units, so all are learnt again when one is rejected.
        while True:
            exemplars, main_channels = to_exemplars(events, clustering, scanner.layout)
            unit_events = [events.select(rows) for rows in clustering.units]
            signatures = Signatures.of(unit_events, scanner.layout)
            with scanner.job.stage("second look"):
                finder = cls(exemplars, signatures, _learn_discriminants(scanner, spans, signatures, unit_events))
                found = finder.find(scanner, spans) if unit_events else []
            is_confirmed = _are_confirmed(clustering.units, found, duration_s=duration_s, params=params)
            if is_confirmed.all():
                scanner.finished[tuple(spans)] = found
                return finder, main_channels
            clustering = Clustering(
                units=list(itertools.compress(clustering.units, is_confirmed)),
                rejected=clustering.rejected + list(itertools.compress(clustering.units, ~is_confirmed)),
            )

    def find(self, scanner: Scanner, spans: list[Span]) -> list[SpanSpikes]:
        if tuple(spans) in scanner.finished:
            return scanner.finished[tuple(spans)]
        looks = scanner.first_look(_look, spans)
        if not scanner.params.second_look:
            return [self._first_look_spikes(scanner, look) for look in looks]

        events = ComplexEvents.join([look.events for look in looks])
        units = self._assign(events, scanner.layout)
        unit_events = [events.select(units == unit) for unit in range(len(self.signatures))]

        def look_again(span: Span) -> SpanSpikes:
            return SecondLook(scanner.read(span), self.signatures, unit_events).find(
                scanner.network, self.discriminants
            )

        return list(scanner.job.map(look_again, spans))

    def _assign(self, events: ComplexEvents, layout: Layout) -> np.ndarray:
        return self.exemplars.assign(events.features, keys=layout.group_indices[events.channels])

    def _first_look_spikes(self, scanner: Scanner, look: _SpanEvents) -> SpanSpikes:
        units = self._assign(look.events, scanner.layout)
        samples = look.events.samples - scanner.source.timeline_start(look.no_spikes.segment)
        return look.no_spikes._replace(samples=samples[units != NO_UNIT], units=units[units != NO_UNIT])

    def to_arrays(self) -> Arrays:
        return self.exemplars.to_arrays() | self.signatures.to_arrays() | self.discriminants.to_arrays()

    @classmethod
    def from_arrays(cls, arrays: Arrays, *, main_channels: np.ndarray, channels: int) -> Self:
        units = len(main_channels)
        return cls(
            exemplars=Exemplars.from_arrays(arrays, units=units, width=FEATURE_COUNT),
            signatures=Signatures.from_arrays(arrays, units=units, channels=channels),
            discriminants=Discriminants.from_arrays(arrays, units=units),
        )
