"""Reading a recording once to plan its cleaning. `survey`, at the end, lists the steps."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np

from ...core.jobs import Job
from ...core.params import SorterParams
from ..geometry import Layout
from ..peaks import Peaks
from ..periods import blank_samples
from ..source import Source
from ..spans import Span
from .channel_periods import PERIOD, ChannelPeriods
from .frames import FRAME_MS
from .hum import Blocks
from .levels import LEVEL_FRAMES
from .look import Findings, Looker
from .patches import Patches
from .repeats import Kinds, Repeat
from .ripples import Ripples
from .stimuli import learn_stimuli, stimulus_starts
from .watch import CONFIRMING_LEVELS, ChannelWatch

MAX_BRIDGED_STEP = 6.0  # tuned: more than noise and field potentials change in a short gap
_MIN_PERIOD_S = 1.0  # tuned: shorter noise is masked as an artefact, and a shorter rise may be a network burst


def _with_repeats(source: Source, repeats: list[Repeat]) -> Source:
    return source.with_plan(source.plan.adding(*(repeat for repeat in repeats if len(repeat.tail))))


def _with_masks(source: Source, masks: list[np.ndarray]) -> Source:
    return source.with_plan(replace(source.plan, masks=Patches([source.plan.masks.table, *masks])))


def _with_stimuli(source: Source, params: SorterParams) -> Source:
    blank = sum(blank_samples(params, source.rate_hz))
    repeats = learn_stimuli(source, stimulus_starts(source.blind, blank=blank), blank=blank)
    beyond_blanks = [repeat.cores() for index, repeat in enumerate(repeats) if index > 0 or repeat.core > blank]
    return _with_masks(_with_repeats(source, repeats), beyond_blanks)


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


class _FirstPass:
    """Looks at every block, in order."""

    def __init__(self, source: Source, looker: Looker, blocks: list[Span], params: SorterParams, job: Job) -> None:
        self.findings: dict[Span, Findings] = {}
        self.kinds = Kinds()
        watch = ChannelWatch(len(source.channels), max_noise_ratio=params.max_noise_ratio)
        stretches = {}
        looks = zip(blocks, job.map_anywhere(partial(looker.look, source, is_first=True), blocks))
        for segment, in_segment in itertools.groupby(looks, key=lambda pair: pair[0].segment):
            for block, look in in_segment:
                self.findings[block] = look.findings
                if looker.hum is not None:
                    looker.hum.take_over(block, look.hum_hz)
                if look.levels is not None:
                    watch.update(look.levels)
                for transient in look.transients:
                    self.kinds.add(transient.patch, transient.snippet)
            watch.close_all(source.lengths[segment])
            if watch.closed:
                stretches[segment] = np.concatenate(watch.closed)
                watch.closed = []
        # Only now is it known what each channel's spikes are usually like.
        periods = [part for segment in stretches for part in _periods(watch, stretches[segment], segment, source)]
        self.periods = np.concatenate([np.empty(0, PERIOD), *periods])


def _needs_second_look(block: Span, periods: ChannelPeriods, repeats: list[Repeat]) -> bool:
    return len(periods.in_span(block)) > 0 or any(repeat.touches(block) for repeat in repeats)


def _with_findings(source: Source, findings: list[Findings]) -> Source:
    ripples = np.concatenate([found.ripples for found in findings])
    if len(ripples):
        frequencies_hz = np.concatenate([found.ripple_frequencies_hz for found in findings])
        source = source.with_plan(source.plan.adding(Ripples(source, ripples, frequencies_hz)))
    source = _with_masks(source, [found.masks for found in findings])
    source.large_peaks = Peaks.join([found.large_peaks for found in findings])
    return source


def survey(
    source: Source, layout: Layout, *, band_hz: tuple[float, float], params: SorterParams, counts_peaks: bool, job: Job
) -> Source:
    """The same source with a whole plan. It comes with the plan's reference, if there is one."""
    blocks = [block for block in Blocks(source).all() if not source.is_wholly_blind(block)]
    has_work = params.remove_hum or params.remove_ripples or params.find_artefacts or params.watch_channels
    if not blocks or not len(layout) or not (has_work or counts_peaks):
        return source
    if params.find_artefacts:
        source = source.with_plan(replace(source.plan, max_bridged_step=MAX_BRIDGED_STEP))
    looker = Looker(source, layout, band_hz=band_hz, params=params, counts_peaks=counts_peaks)
    if looker.hum is not None:
        source = source.with_plan(source.plan.adding(looker.hum))
    if params.find_artefacts:
        source = _with_stimuli(source, params)

    first = _FirstPass(source, looker, blocks, params, job)
    if looker.hum is not None and not looker.hum.seconds_by_frequency():  # every later read would ask it in vain
        source = source.with_plan(source.plan.without(looker.hum))
    repeats = first.kinds.repeats(source)
    periods = ChannelPeriods(first.periods, layout)
    source = _with_repeats(source, repeats)
    if len(first.periods):
        source = source.with_plan(replace(source.plan, periods=periods))

    # What was rescaled or subtracted is judged anew.
    again = [block for block in blocks if _needs_second_look(block, periods, repeats)]
    for block, look in zip(again, job.map_anywhere(partial(looker.look, source, is_first=False), again)):
        first.findings[block] = look.findings
    return _with_masks(_with_findings(source, list(first.findings.values())), [repeat.cores() for repeat in repeats])
