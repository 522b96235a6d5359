"""One recording as the network reads it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

from ..core.jobs import Job
from ..signal.cleaning.hum import Hum
from ..signal.geometry import Layout
from ..signal.motion.field import Field
from ..signal.source import Source
from ..signal.spans import Span
from .band_chunk import BandChunk
from .bands import AP_BAND_HZ, LFP_BAND_HZ
from .network_files import Network
from .params import CUSPParams
from .results import SpanResult

Look = TypeVar("Look")


@dataclass(frozen=True)
class Scanner:
    source: Source
    lfp_source: Source | None
    layout: Layout
    motion: Field
    network: Network
    params: CUSPParams
    job: Job
    # Fitting leaves its results here, for sorting the same recording straight afterwards.
    first_looks: dict[Span, Any] = field(default_factory=dict)
    finished: dict[tuple[Span, ...], list[SpanResult]] = field(default_factory=dict)

    def _without_slow_hum(self, source: Source) -> Source:
        """It may be too weak in the fast band for cleaning to have found it."""
        if not self.params.remove_slow_hum:
            return source
        return source.with_plan(source.plan.adding(Hum(source.without_reference(), (LFP_BAND_HZ[0], AP_BAND_HZ[1]))))

    @cached_property
    def _sources(self) -> tuple[Source, Source | None]:
        lfp = self.lfp_source
        return self._without_slow_hum(self.source), None if lfp is None else self._without_slow_hum(lfp)

    def read(self, span: Span) -> BandChunk:
        source, lfp_source = self._sources
        return BandChunk(source, self.layout, span, lfp_source)

    def first_look(
        self, look: Callable[["Scanner", BandChunk], Look], spans: list[Span], *, remember: bool = False
    ) -> list[Look]:
        def in_span(span: Span) -> Look:
            if span in self.first_looks:
                return self.first_looks[span]
            return look(self, self.read(span))

        looks = list(self.job.map_anywhere(in_span, spans))
        if remember:
            self.first_looks.update(zip(spans, looks))
        return looks
