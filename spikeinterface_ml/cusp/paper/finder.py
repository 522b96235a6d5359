"""The paper's steps from a recording to the spikes of complex-spike units, in order."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ...core.storage import Arrays, expect
from ...signal.spans import Span
from ...units.found import SpanSpikes
from ..band_chunk import BandChunk
from ..exemplars import NO_UNIT, Exemplars
from ..params import CUSPParams
from ..results import SpanResult
from ..scanner import Scanner
from .blocks import anchor_channels, block_channels
from .candidates import PAPER_FEATURES, Candidates, find_paper_candidates
from .units import exemplar_keys, learn_paper_units


class _SpanCandidates(NamedTuple):
    segment: int
    candidates: Candidates  # `samples` are on the timeline, and `final_samples` in the segment
    trace_samples: np.ndarray


def _look(scanner: Scanner, bands: BandChunk) -> _SpanCandidates:
    candidates, trace_samples = find_paper_candidates(bands, scanner.network, scanner.params)
    candidates = candidates._replace(
        samples=candidates.samples + bands.timeline_origin,
        final_samples=candidates.final_samples + bands.chunk.first_sample,
    )
    return _SpanCandidates(bands.span.segment, candidates, trace_samples)


def _thresholds_of(trace_samples: np.ndarray, params: CUSPParams) -> np.ndarray:
    """The paper takes its quantile for one standard deviation above the mean, which on such a trace is far higher."""
    quantiles = np.quantile(trace_samples, params.threshold_quantile, axis=1)
    if params.threshold_sds is None:
        return quantiles
    return np.maximum(quantiles, trace_samples.mean(axis=1) + params.threshold_sds * trace_samples.std(axis=1))


def _above_thresholds(candidates: Candidates, thresholds: np.ndarray) -> Candidates:
    return candidates.select(candidates.heights > thresholds[candidates.anchors])


@dataclass(frozen=True)
class PaperFinder:
    exemplars: Exemplars
    thresholds: np.ndarray  # at each block's anchor channel
    main_channels: np.ndarray
    repeat_ms = 1.0  # closer spikes of a unit are one event

    @classmethod
    def learn(cls, scanner: Scanner, spans: list[Span]) -> tuple[Self, np.ndarray]:
        """With the units' main channels."""
        with scanner.job.stage("network"):
            looks = scanner.first_look(_look, spans, remember=True)
        with scanner.job.stage("clustering"):
            trace_samples = np.concatenate([look.trace_samples for look in looks], axis=1)
            thresholds = np.zeros(len(scanner.layout))
            thresholds[anchor_channels(scanner.layout)] = _thresholds_of(trace_samples, scanner.params)
            exemplars, main_channels = learn_paper_units(
                _above_thresholds(Candidates.join([look.candidates for look in looks]), thresholds),
                scanner.layout,
                duration_s=scanner.source.seconds(spans),
                rate_hz=scanner.source.rate_hz,
                params=scanner.params,
            )
        return cls(exemplars, thresholds, main_channels), main_channels

    def find(self, scanner: Scanner, spans: list[Span]) -> list[SpanResult]:
        return [SpanResult(self._spikes_of(look, scanner)) for look in scanner.first_look(_look, spans)]

    def _spikes_of(self, look: _SpanCandidates, scanner: Scanner) -> SpanSpikes:
        layout = scanner.layout
        candidates = _above_thresholds(look.candidates, self.thresholds)
        units = self.exemplars.assign(candidates.features, keys=exemplar_keys(candidates, layout, scanner.params))
        candidates = candidates.select(units != NO_UNIT)
        units = units[units != NO_UNIT]
        is_main = block_channels(layout.group_indices, candidates.anchors) == self.main_channels[units, None]
        samples = candidates.final_samples[np.arange(len(units)), is_main.argmax(axis=1)]
        return SpanSpikes(look.segment, samples=samples, units=units)

    def to_arrays(self) -> Arrays:
        return {**self.exemplars.to_arrays(), "thresholds": self.thresholds}

    @classmethod
    def from_arrays(cls, arrays: Arrays, *, main_channels: np.ndarray, channels: int) -> Self:
        expect(arrays["thresholds"], np.float64, (channels,))
        exemplars = Exemplars.from_arrays(arrays, units=len(main_channels), width=PAPER_FEATURES)
        return cls(exemplars, arrays["thresholds"], main_channels)
