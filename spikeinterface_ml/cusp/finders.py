"""The two ways from blocks of signal to the spikes of complex-spike units."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np

from ..core.jobs import Job
from ..core.storage import Arrays, expect, nest, unnest
from ..signal.geometry import Layout
from ..signal.model import Found
from ..signal.source import Source, Span
from .bands import Block
from .beams import Signatures
from .events import FEATURE_COUNT, Events, find_events
from .exemplars import Exemplars
from .network_files import Network
from .paper.candidates import PAPER_FEATURES, Candidates, anchor_channels, find_paper_candidates, learn_paper_units
from .paper.network import block_channels
from .params import CUSPParams
from .second_look import Discriminants, lessons_in, look_again
from .units import learn_units, to_exemplars

_NOTHING = np.empty(0, np.int64)
_TEACHING_BLOCKS = 160


@dataclass(frozen=True)
class Reading:
    """One recording as the network reads it."""

    source: Source
    layout: Layout
    blocks: Callable[[Span], Block]
    network: Network
    params: CUSPParams
    job: Job
    # Fitting leaves its results here, for sorting the same recording straight afterwards.
    known: dict[Span, Any] = field(default_factory=dict)
    finished: dict[tuple[Span, ...], list[Found]] = field(default_factory=dict)

    def start(self, block: Block) -> int:
        """Of the block's chunk, on the timeline of all segments."""
        return self.source.timeline_start(block.span.segment) + block.chunk.first_sample

    def seconds(self, spans: list[Span]) -> float:
        return sum(span.samples for span in spans) / self.source.rate_hz

    def first_look(self, look: Callable[[Block], Any], spans: list[Span], keep: bool = False) -> list[Any]:
        results = list(self.job.map(lambda span: self.known.get(span) or look(self.blocks(span)), spans))
        self.known.update(zip(spans, results) if keep else ())
        return results


def _situation(
    reading: Reading, span: Span, signatures: Signatures, members: list[Events]
) -> tuple[Block, Signatures, list[np.ndarray]]:
    """A block, the units as they were at its time, and their known events in it."""
    block = reading.blocks(span)
    start = reading.start(block)
    known = [
        own.samples[(own.samples >= start) & (own.samples < start + len(block.chunk.traces))] - start for own in members
    ]
    return block, signatures.near(members, start + len(block.chunk.traces) // 2, reading.layout), known


@dataclass(frozen=True)
class OnsetFinder:
    exemplars: Exemplars
    signatures: Signatures
    discriminants: Discriminants
    repeat_ms = 12.0

    @staticmethod
    def _look(reading: Reading, spans: list[Span], keep: bool = False) -> tuple[list[Found], Events]:
        """For each span its masked samples; and all the events, on the timeline."""

        def look(block: Block) -> tuple[Found, Events]:
            events = find_events(block, reading.network, reading.params.first_pass, reading.params.min_probability)
            return Found.in_chunk(block.chunk, _NOTHING, _NOTHING), events._replace(
                samples=events.samples + reading.start(block)
            )

        empty, events = zip(*reading.first_look(look, spans, keep))
        return list(empty), Events(*map(np.concatenate, zip(*events)))

    @classmethod
    def learn(cls, reading: Reading, spans: list[Span]) -> tuple[Self, np.ndarray]:
        params, layout, job = reading.params, reading.layout, reading.job
        with job.stage("network"):
            _, events = cls._look(reading, spans, keep=True)
        with job.stage("clustering"):
            members, rejected = learn_units(events, layout, reading.seconds(spans), reading.source.rate_hz, params)
        while True:
            exemplars, main_channels = to_exemplars(events, members, rejected, layout)
            own = [events.select(rows) for rows in members]
            signatures = Signatures.of(own, layout)
            with job.stage("second look"):
                taught = spans[:: 1 + len(spans) // _TEACHING_BLOCKS] if members and params.second_look else []
                lessons = job.map(lambda span: lessons_in(*_situation(reading, span, signatures, own)), taught)  # noqa: B023
                finder = cls(exemplars, signatures, Discriminants.learn(lessons, len(members)))
                found = finder.find(reading, spans) if members else []
            counts = np.bincount(np.concatenate([_NOTHING, *(part.units for part in found)]), minlength=len(members))
            holds = [
                max(params.min_events, len(rows) / 3) <= count <= params.max_rate_hz * reading.seconds(spans)
                for rows, count in zip(members, counts)
            ]
            if all(holds):
                reading.finished[tuple(spans)] = found
                return finder, main_channels
            rejected += [rows for rows, kept in zip(members, holds) if not kept]
            members = [rows for rows, kept in zip(members, holds) if kept]

    def find(self, reading: Reading, spans: list[Span]) -> list[Found]:
        if tuple(spans) in reading.finished:
            return reading.finished[tuple(spans)]
        (empty, events), layout = self._look(reading, spans), reading.layout
        units = self.exemplars.assign(events.features, layout.group_indices[events.channels])
        members = [events.select(units == unit) for unit in range(len(self.signatures.waveforms))]

        def in_span(index: int) -> Found:
            span = spans[index]
            offset = reading.source.timeline_start(span.segment)
            if not reading.params.second_look:
                rows = (units >= 0) & (events.samples >= offset + span.start) & (events.samples < offset + span.stop)
                return empty[index]._replace(samples=events.samples[rows] - offset, units=units[rows])
            block, signatures, known = _situation(reading, span, self.signatures, members)
            return Found.in_chunk(
                block.chunk, *look_again(block, reading.network, signatures, self.discriminants, known)
            )

        return list(reading.job.map(in_span, range(len(spans))))

    def arrays(self) -> Arrays:
        return (
            nest("exemplars", asdict(self.exemplars))
            | nest("signatures", asdict(self.signatures))
            | nest("discriminants", asdict(self.discriminants))
        )

    @classmethod
    def restore(cls, arrays: Arrays, main_channels: np.ndarray, channels: int) -> Self:
        finder = cls(
            Exemplars(**unnest("exemplars", arrays)),
            Signatures(**unnest("signatures", arrays)),
            Discriminants(**unnest("discriminants", arrays)),
        )
        finder.exemplars.check(len(main_channels), FEATURE_COUNT)
        finder.discriminants.check(len(main_channels))
        finder.signatures.check(len(main_channels), channels)
        return finder


@dataclass(frozen=True)
class PaperFinder:
    exemplars: Exemplars
    thresholds: np.ndarray  # at each block's anchor channel
    main_channels: np.ndarray
    repeat_ms = 1.0

    @staticmethod
    def _look(reading: Reading, spans: list[Span], keep: bool = False) -> list[tuple[Found, Candidates, np.ndarray]]:
        def look(block: Block) -> tuple[Found, Candidates, np.ndarray]:
            found, traces = find_paper_candidates(block, reading.network, reading.params)
            found = found._replace(
                samples=found.samples + reading.start(block),
                final_samples=found.final_samples + block.chunk.first_sample,
            )
            return Found.in_chunk(block.chunk, _NOTHING, _NOTHING), found, traces

        return reading.first_look(look, spans, keep)

    @classmethod
    def learn(cls, reading: Reading, spans: list[Span]) -> tuple[Self, np.ndarray]:
        with reading.job.stage("network"):
            _, parts, traces = zip(*cls._look(reading, spans, keep=True))
        with reading.job.stage("clustering"):
            found, thresholds = Candidates(*map(np.concatenate, zip(*parts))), np.zeros(len(reading.layout))
            levels = np.quantile(np.concatenate(traces, axis=1), reading.params.threshold_quantile, axis=1)
            thresholds[anchor_channels(reading.layout)] = levels
            found = found.select(found.heights > thresholds[found.anchors])
            exemplars, main_channels = learn_paper_units(
                found, reading.layout, reading.seconds(spans), reading.source.rate_hz, reading.params
            )
        return cls(exemplars, thresholds, main_channels), main_channels

    def find(self, reading: Reading, spans: list[Span]) -> list[Found]:
        results = []
        for empty, found, _ in self._look(reading, spans):
            found = found.select(found.heights > self.thresholds[found.anchors])
            units = self.exemplars.assign(found.features, found.anchors)
            found, units = found.select(units >= 0), units[units >= 0]
            slots = (
                block_channels(reading.layout.group_indices, found.anchors) == self.main_channels[units, None]
            ).argmax(axis=1)
            results.append(empty._replace(samples=found.final_samples[np.arange(len(slots)), slots], units=units))
        return results

    def arrays(self) -> Arrays:
        return {**nest("exemplars", asdict(self.exemplars)), "thresholds": self.thresholds}

    @classmethod
    def restore(cls, arrays: Arrays, main_channels: np.ndarray, channels: int) -> Self:
        finder = cls(Exemplars(**unnest("exemplars", arrays)), arrays["thresholds"], main_channels)
        finder.exemplars.check(len(main_channels), PAPER_FEATURES)
        expect(finder.thresholds, np.float64, (channels,))
        return finder


FINDERS: dict[str, type[OnsetFinder] | type[PaperFinder]] = {"onset": OnsetFinder, "paper": PaperFinder}
