"""Reading a recording once to plan its cleaning. `survey`, at the end, lists the steps."""

import itertools
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core.jobs import Job
from ...core.params import SorterParams
from ...core.spike_trains import SEGMENT_GAP
from ..filters import ARTEFACT, MAX_BRIDGED_STEP, MISSING, STUCK
from ..geometry import Layout
from ..motion.locate import MIN_PEAK_SIZE, Located, Locator
from ..peaks import Peaks
from ..periods import blank_samples
from ..source import Source
from ..spans import Chunk, Span
from .artefact_rules import ArtefactRules, Signals, make_artefact_rules
from .artefacts import BURST_FRAMES, mark_artefacts
from .channel_periods import PERIOD, ChannelPeriods
from .extents import Block, find_extents
from .frames import FRAME_MS, Frames, flags_by_frame, measure_frames
from .hum import BLOCK_MARGIN_MS, Hum, blocks_of
from .large_peaks import LARGE_SIZE, clear_of_masks, find_large_peaks
from .levels import LEVEL_FRAMES, Levels, measure_levels
from .patches import PATCH, Patches, clipped, patches_of
from .repeats import Kinds, Repeat, Transient, transient_of
from .stimuli import learn_stimuli, stimulus_starts
from .watch import CONFIRMING_LEVELS, ChannelWatch

_MIN_PERIOD_S = 1.0  # tuned: shorter noise is masked as an artefact, and a shorter rise may be a network burst


class _Findings(NamedTuple):
    """Of one block. The first three are PATCHes."""

    masks: np.ndarray
    slow_waves: np.ndarray
    lost: np.ndarray
    large_peaks: Peaks  # with segments SEGMENT_GAP apart
    located: Located
    hum_hz: list[float]


class _Look(NamedTuple):
    findings: _Findings
    levels: Levels | None
    transients: list[Transient]  # those that start in the block


@dataclass(frozen=True)
class _Surveyor:
    """`source` has the plan so far, but no hum."""

    source: Source
    layout: Layout
    band_hz: tuple[float, float]
    params: SorterParams
    hum: Hum | None
    locator: Locator | None

    @cached_property
    def _frame(self) -> int:
        return self.source.samples(FRAME_MS)

    @cached_property
    def rules(self) -> ArtefactRules:
        return make_artefact_rules(
            self.layout, rate_hz=self.source.rate_hz, frame=self._frame, has_slow_spikes=self.params.SEEKS_SLOW_SPIKES
        )

    def _read(self, source: Source, block: Span) -> tuple[np.ndarray, Chunk]:
        """Unfiltered, and cleaned."""
        margin = source.samples(BLOCK_MARGIN_MS)
        raw = source.read(block, margin)
        return raw, source.filter_raw(raw, block, margin=margin, band_hz=self.band_hz)

    def _levels(self, chunk: Chunk, frames: Frames, frame_flags: np.ndarray | None) -> Levels | None:
        count = round(chunk.span.samples / self._frame / LEVEL_FRAMES)
        if not count or not self.params.watch_channels:
            return None
        length = chunk.span.samples // self._frame // count
        first = -(-chunk.margin // self._frame)
        inside = slice(first, first + count * length)
        starts = chunk.span.start + np.arange(count) * (length * self._frame)
        return measure_levels(
            frames.select(inside), None if frame_flags is None else frame_flags[inside], starts=starts
        )

    def _artefacts(self, raw: np.ndarray, chunk: Chunk, frames: Frames) -> tuple[np.ndarray, list[Transient]]:
        marks = np.zeros(frames.powers.shape, np.uint8)
        if self.params.find_artefacts:
            first_row = BURST_FRAMES * self._frame - self.rules.history
            signals = Signals(raw[first_row:], self.source.gains, chunk.traces[first_row:], frames)
            mark_artefacts(signals, self.rules, BURST_FRAMES, marks[0], marks[BURST_FRAMES:])
        block = Block(raw, self.source.gains, chunk.traces, frames.powers, self._frame, self.source.rate_hz)
        extents = find_extents(block, marks)
        masks = np.array([extent.as_patch(chunk) for extent in extents], PATCH)
        transients = [
            transient_of(mask, chunk, rate_hz=self.source.rate_hz)
            for extent, mask in zip(extents, masks)
            if extent.is_transient and chunk.owns(np.array(extent.start))
        ]
        return masks, transients

    def _peaks(self, chunk: Chunk, frames: Frames) -> tuple[Peaks, Located]:
        """The large ones, and those that show the tissue's place."""
        min_size = LARGE_SIZE if self.locator is None else MIN_PEAK_SIZE
        peaks = find_large_peaks(chunk.traces, frames.peaks, frame=self._frame, layout=self.layout, min_size=min_size)
        peaks = peaks.select(chunk.owns(peaks.times))
        peaks = clear_of_masks(peaks, flags_by_frame(chunk.flags, self._frame), frame=self._frame)
        large = peaks.select((peaks.sizes > LARGE_SIZE) & (not self.params.SEEKS_SLOW_SPIKES))
        large = large._replace(times=large.times + (chunk.span.segment * SEGMENT_GAP + chunk.first_sample))
        if self.locator is None:
            return large, Located.join([])
        located = self.locator.locate_largest(chunk.traces, peaks, duration_s=self.source.seconds([chunk.span]))
        return large, located._replace(times=located.times + self.source.timeline_origin(chunk))

    def look(self, block: Span) -> _Look:
        source = self.source
        raw, chunk = self._read(source, block)
        hum_hz = []
        if self.hum is not None:
            hum_hz = self.hum.frequencies_in(block, chunk if source.plan.leaves_alone(block) else None)
        if self.hum is not None and hum_hz:
            raw, chunk = self._read(source.with_plan(source.plan.adding(self.hum)), block)
        span = block.widened(chunk.margin)
        was_slow = np.empty(0, bool)
        if source.plan.rules is not None:
            slow_waves = source.plan.new_slow_waves(source.rate_hz)
            slow_waves.subtract(chunk.traces)
            was_slow = slow_waves.was_slow
        slow = patches_of(np.repeat(was_slow, self._frame)[:, None], span)
        slow["stop_channel"] = len(self.layout)

        frames = measure_frames(chunk.traces, self._frame)
        frame_flags = flags_by_frame(chunk.flags, self._frame)
        levels = self._levels(chunk, frames, frame_flags)
        lost = np.empty(0, PATCH)
        if frame_flags is not None:
            lost = patches_of((chunk.flags[chunk.inside] == MISSING) | (chunk.flags[chunk.inside] == STUCK), block)
        masks, transients = self._artefacts(raw, chunk, frames)
        Patches([masks]).fill(chunk.flags, span, ARTEFACT)
        findings = _Findings(clipped(masks, block), clipped(slow, block), lost, *self._peaks(chunk, frames), hum_hz)
        return _Look(findings, levels, transients)


def _with_masks(source: Source, masks: list[np.ndarray]) -> Source:
    return source.with_plan(replace(source.plan, masks=Patches([source.plan.masks.table, *masks])))


def _with_tails(source: Source, repeats: list[Repeat]) -> Source:
    return source.with_plan(source.plan.adding(*(repeat for repeat in repeats if len(repeat.tail))))


def _with_hum(source: Source, hum: Hum | None) -> Source:
    return source if hum is None else source.with_plan(source.plan.adding(hum))


def _with_stimuli(source: Source, hum: Hum | None, params: SorterParams) -> Source:
    blank = sum(blank_samples(params, source.rate_hz))
    repeats = learn_stimuli(_with_hum(source, hum), stimulus_starts(source.blind, blank=blank), blank=blank)
    beyond_blanks = [repeat.cores() for index, repeat in enumerate(repeats) if index > 0 or repeat.core > blank]
    source = source.with_plan(replace(source.plan, stimulus_masks=Patches(beyond_blanks)))
    return _with_masks(_with_tails(source, repeats), beyond_blanks)


def _periods(watch: ChannelWatch, stretches: np.ndarray, segment: int, source: Source) -> list[np.ndarray]:
    """Judge one segment's stretches, and keep those that call for a change."""
    level_samples = LEVEL_FRAMES * source.samples(FRAME_MS)
    stretches = stretches[np.argsort(stretches["start"], kind="stable")]
    pauses = np.flatnonzero(np.diff(stretches["start"]) > CONFIRMING_LEVELS * level_samples)
    parts = []
    for together in np.split(stretches, pauses + 1):
        periods = np.zeros(len(together), PERIOD)
        periods["segment"] = segment
        for name in ("channel", "start", "stop"):
            periods[name] = together[name]
        periods["level"], periods["gain"], periods["weight"] = watch.judge(together)
        is_long = periods["stop"] - periods["start"] >= min(_MIN_PERIOD_S * source.rate_hz, source.lengths[segment] / 2)
        is_off = periods["weight"] == 0
        # A channel's fault starts somewhere within a level, and its start must not be missed.
        periods["start"] = (periods["start"] - is_off * level_samples).clip(0)
        periods["stop"] = (periods["stop"] + is_off * level_samples).clip(max=source.lengths[segment])
        parts.append(periods[(is_long | is_off) & ((periods["gain"] != 1) | (periods["weight"] != 1))])
    return parts


def _first_pass(surveyor: _Surveyor, blocks: list[Span], job: Job) -> tuple[dict[Span, _Findings], Kinds, np.ndarray]:
    """Also returns the kinds of artefact, and the channels' PERIODs."""
    source = surveyor.source
    findings = {}
    kinds = Kinds()
    watch = ChannelWatch(len(source.channels), max_noise_ratio=surveyor.params.max_noise_ratio)
    stretches = {}
    looks = zip(blocks, job.map_anywhere(surveyor.look, blocks))
    for segment, in_segment in itertools.groupby(looks, key=lambda pair: pair[0].segment):
        for block, look in in_segment:
            findings[block] = look.findings
            if look.levels is not None:
                watch.update(look.levels)
            for transient in look.transients:
                kinds.add(transient)
        watch.close_all(source.lengths[segment])
        if watch.closed:
            stretches[segment] = np.concatenate(watch.closed)
            watch.closed = []
    # Only now is it known what each channel's spikes are usually like.
    periods = [part for segment in stretches for part in _periods(watch, stretches[segment], segment, source)]
    return findings, kinds, np.concatenate([np.empty(0, PERIOD), *periods])


def _with_findings(source: Source, findings: dict[Span, _Findings]) -> Source:
    masks, slow_waves, lost, large_peaks, located, _ = map(list, zip(*findings.values()))
    source = _with_masks(source.with_plan(replace(source.plan, slow_waves=Patches(slow_waves))), masks)
    source.lost = Patches(lost)
    source.large_peaks = Peaks.join(large_peaks)
    source.located = Located.join(located)
    source.hum_s = Counter()
    for block, found in findings.items():
        source.hum_s.update(dict.fromkeys(map(round, found.hum_hz), source.seconds([block])))
    return source


def survey(
    source: Source, layout: Layout, *, band_hz: tuple[float, float], params: SorterParams, locates: bool, job: Job
) -> Source:
    """The same source with a whole plan, and with what was found. It comes with the plan's reference, if any."""
    segments = [Span(segment, 0, length) for segment, length in enumerate(source.lengths) if length]
    blocks = [block for whole in segments for block in blocks_of(source, whole) if not source.is_wholly_blind(block)]
    if not blocks or not len(layout):
        return source
    if params.find_artefacts:
        source = source.with_plan(replace(source.plan, max_bridged_step=MAX_BRIDGED_STEP))
    hum = Hum(source.without_reference(), band_hz) if params.remove_hum else None
    locator = Locator(layout, gains=source.gains, rate_hz=source.rate_hz) if locates else None
    surveyor = _Surveyor(source, layout, band_hz, params, hum, locator)
    if params.remove_ripples and not params.SEEKS_SLOW_SPIKES:
        source = source.with_plan(replace(source.plan, rules=surveyor.rules))
    if params.find_artefacts:
        source = _with_stimuli(source, hum, params)

    findings, kinds, periods = _first_pass(replace(surveyor, source=source), blocks, job)
    if hum is not None:
        hum.quiet.update(block for block in blocks if not findings[block].hum_hz)
        hum = None if hum.quiet.issuperset(blocks) else hum
    repeats = kinds.repeats(_with_hum(source, hum))
    source = _with_tails(source, repeats)
    if len(periods):
        source = source.with_plan(replace(source.plan, periods=ChannelPeriods(periods, layout)))

    # What was rescaled or subtracted is judged anew.
    has_changed = ChannelPeriods(periods, layout).in_span
    again = [block for block in blocks if len(has_changed(block)) or any(each.touches(block) for each in repeats)]
    looks = job.map_anywhere(replace(surveyor, source=source, hum=hum).look, again)
    findings |= {block: look.findings for block, look in zip(again, looks)}
    return _with_masks(_with_findings(_with_hum(source, hum), findings), [repeat.cores() for repeat in repeats])
