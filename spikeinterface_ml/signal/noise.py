"""Measuring each channel's noise, and how long a run of equal samples must be to count as a fault."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from spikeinterface.core import BaseRecording

from ..core.jobs import Job
from ..core.params import SorterParams
from .cleaning.analogue import find_analogue_inputs
from .cleaning.hum import Hum
from .cleaning.plan import Plan
from .cleaning.reference import Reference, SharedNoise
from .cleaning.watch import DEAD_LEVEL
from .filters import SETTLING_MS
from .geometry import Layout, sample_shifts
from .noise_scale import MAD_TO_SIGMA
from .source import Source
from .spans import Span

# Noise is the median over short spans, so that bursts and artefacts do not count.
_SPAN_MS = 100
_SAMPLED_S = (4.0, 60.0)  # the second is for mostly empty recordings, before their channels are given up
_MIN_SPANS = 10
_MIN_USABLE_PART = 10  # a span counts on a channel where one sample in this many is usable

_MAX_LEVEL_SPREAD = 1.25  # between the spans' quartiles. With more, a channel has two levels, and the commoner counts.
_LEAST_WORKING_SHARE = 0.1
_HUM_PROBES = 4  # hum that is in none of these blocks is too brief to change a median
_ANALOGUE_SAMPLES = 100  # of each span

_MIN_STUCK_MS = 1.0
_STUCK_LOG_CHANCE = -30  # noise alone makes a run that long about once in 10^13 samples
_REPEAT_CHANCE_RANGE = (1e-3, 0.99)
_PIECE_SAMPLES = 64
_MAX_STUCK_SPANS = 60


@dataclass(frozen=True)
class Noise:
    levels: np.ndarray  # in the recording's units; 0 where a channel has no usable sample
    stuck_samples: np.ndarray
    is_analogue: np.ndarray
    reference: Reference | None = None  # for channels in units of these levels, which are those after it


def _column_medians(values: np.ndarray) -> np.ndarray:
    """Without NaN; 0 for a column that has nothing else."""
    if not len(values):
        return np.zeros(values.shape[1])
    return np.ma.median(np.ma.masked_invalid(values), axis=0).filled(0)


def _repeat_shares(source: Source, span: Span) -> np.ndarray:
    """(pieces, channels). A piece of nothing but repeats is itself stuck, and gives NaN."""
    raw = source.read(span)
    repeats = np.diff(raw, axis=0) == 0
    whole_pieces = repeats[: len(repeats) // _PIECE_SAMPLES * _PIECE_SAMPLES]
    shares = whole_pieces.reshape(-1, _PIECE_SAMPLES, raw.shape[1]).mean(axis=1)
    return np.where(shares < 1, shares, np.nan)


def _stuck_samples(source: Source, spans: list[Span], job: Job) -> np.ndarray:
    """A run of equal samples too long for chance: 1 ms, or more where the noise is below one count."""
    repeat_shares = np.concatenate(list(job.map(partial(_repeat_shares, source), spans)))
    repeat_chance = _column_medians(repeat_shares).clip(*_REPEAT_CHANCE_RANGE)
    unlikely_run = np.ceil(_STUCK_LOG_CHANCE / np.log(repeat_chance))
    return np.maximum(source.samples(_MIN_STUCK_MS), unlikely_run).astype(int)


def _levels_in(source: Source, band_hz: tuple[float, float], span: Span) -> np.ndarray:
    """NaN for a channel that is nearly all masked there."""
    chunk = source.filtered(span, margin=source.samples(SETTLING_MS), band_hz=band_hz)
    # Masked samples are sorted to the end, past each channel's median.
    sizes = np.where(chunk.flags[chunk.inside], np.inf, np.abs(chunk.traces[chunk.inside]))
    sizes = np.sort(np.ascontiguousarray(sizes.T), axis=1)
    usable = np.isfinite(sizes).sum(axis=1)
    medians = sizes[np.arange(len(sizes)), usable // 2]
    return np.where(usable >= source.samples(_SPAN_MS) // _MIN_USABLE_PART, medians * MAD_TO_SIGMA, np.nan)


def _while_working(levels: np.ndarray) -> np.ndarray:
    """A channel may be dead for most of the spans. Those get NaN, if in enough others it is like the other channels."""
    typical = _column_medians(_column_medians(levels)[:, None])
    has_worked = (levels > 2 * DEAD_LEVEL * typical).mean(axis=0) > _LEAST_WORKING_SHARE
    return np.where(has_worked & (levels < DEAD_LEVEL * typical), np.nan, levels)


def _commoner_levels(levels: np.ndarray) -> np.ndarray:
    """The median of (spans, channels) levels could lie between two that a channel has, and be neither."""
    levels = _while_working(levels)
    usual = _column_medians(levels)
    for channel, column in enumerate(np.sort(levels.T, axis=1)):
        known = column[column > 0]
        half = len(known) // 2
        if half and known[3 * len(known) // 4] > _MAX_LEVEL_SPREAD * known[len(known) // 4]:
            tightest = int((known[half - 1 :] / known[: len(known) - half + 1]).argmin())
            usual[channel] = np.median(known[tightest : tightest + half])
    return usual


def _without_hum(source: Source, band_hz: tuple[float, float], total_s: float, job: Job) -> Source:
    hum = Hum(source, band_hz)
    probes = source.spread_spans(source.samples(_SPAN_MS), total_s)
    has_hum = any(list(job.map(hum.touches, probes[:: 1 + len(probes) // (_HUM_PROBES + 1)])))
    return source.with_plan(Plan(corrections=(hum,))) if has_hum else source


def _analogue_inputs(source: Source, spans: list[Span], levels: np.ndarray) -> np.ndarray:
    length = min(span.samples for span in spans if 2 * span.samples >= spans[0].samples)
    rows = np.linspace(0, length - 1, _ANALOGUE_SAMPLES).astype(int)
    pieces = np.array([source.read(span)[rows] for span in spans[:_MAX_STUCK_SPANS] if span.samples >= length])
    with np.errstate(invalid="ignore"):
        return find_analogue_inputs((pieces / np.where(levels > 0, levels, np.inf)).transpose(2, 0, 1))


def measure_noise(
    recording: BaseRecording,
    channels: np.ndarray,
    layout: Layout,
    *,
    blind: np.ndarray,
    band_hz: tuple[float, float],
    params: SorterParams,
    job: Job,
    reference: Reference | None = None,
) -> Noise:
    """After hum and reference noise are subtracted. A known `reference` is in the recording's units."""
    count = len(channels)
    stored = Source(recording, channels, blind=blind, gains=np.ones(count), stuck_samples=np.full(count, np.inf))
    samples = stored.samples(_SPAN_MS)

    def levels_of(source: Source, spans: list[Span]) -> np.ndarray:
        return np.array(list(job.map(partial(_levels_in, source, band_hz), spans)), dtype=float)

    for total_s in _SAMPLED_S:
        spans = stored.spread_spans(samples, total_s)
        if not spans:
            return Noise(np.zeros(count), stuck_samples=np.full(count, samples), is_analogue=np.zeros(count, bool))
        stored.stuck_samples = np.full(count, np.inf)
        stored.stuck_samples = _stuck_samples(stored, spans[:: 1 + len(spans) // _MAX_STUCK_SPANS], job)
        source = _without_hum(stored, band_hz, total_s, job) if params.remove_hum else stored
        levels = levels_of(source, spans)
        if np.isfinite(levels).sum(axis=0).max() >= _MIN_SPANS:
            break
    usual_of = _commoner_levels if params.watch_channels else _column_medians
    usual = usual_of(levels)

    if params.remove_reference_noise:
        source = source.with_gains(1 / np.where(usual > 0, usual, np.inf))
        if reference is None:
            shared = SharedNoise(layout, sample_shifts=sample_shifts(recording)[channels])
            for chunk in job.map(partial(source.filtered, margin=source.samples(SETTLING_MS), band_hz=band_hz), spans):
                shared.add(chunk.traces[chunk.inside])
            reference = shared.reference()
        else:
            reference = reference.scaled(source.gains)
    else:
        reference = None
    if reference is not None:
        remaining = usual_of(levels_of(source.with_plan(replace(source.plan, reference=reference)), spans))
        reference = reference.scaled(1 / np.where(remaining > 0, remaining, np.inf))
        usual = usual * remaining

    is_analogue = _analogue_inputs(source, spans, usual) if params.watch_channels else np.zeros(count, bool)
    return Noise(usual, stuck_samples=stored.stuck_samples, is_analogue=is_analogue, reference=reference)
