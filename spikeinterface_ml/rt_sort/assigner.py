"""Matching templates in the stream, where they follow the tissue and are joined by those of new cells."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..pipeline.model import Fitted
from ..signal.history import History
from ..signal.motion.locate import Locator
from ..signal.motion.tracker import FieldTracker, MotionTracker
from ..units.evidence import FitTallies
from ..units.following.follower import Follower
from ..units.following.learner import Learner
from ..units.following.new_cells import CellFinder
from ..units.following.shifted import Mover, MovingTemplate, moving_templates
from ..units.kriging import Kriging
from ..units.learning.sample import Extent
from ..units.matching.matcher import Matcher
from ..units.matching.packed import PackedBank, pack
from ..units.matching.rules import keeping_up
from ..units.matching.state import FINAL_SPIKE
from ..units.matching.units import UnitSpikes
from ..units.matching.work import Work
from .blocks import HISTORY_ROOM, NewUnit, ScoredBlock
from .context import Context
from .detections import SILENT_LOGIT, ScoredSignal
from .held import HeldSpikes
from .params import RTSortParams
from .templates import TemplateUnits, template_extent, template_rules

# Tuned. Where the tissue is known to move, templates follow their own spikes this much less, or they would move twice.
_SLOWER_ADAPTING = 3.0
_LOGIT_ROWS = 2  # a maximum of the score is known one sample later, and is compared with the sample before


@dataclass
class RunningBank:
    """Templates that change as a signal passes. One segment of a recording hands them to the next."""

    packed: PackedBank
    mover: Mover | None


@dataclass(frozen=True)
class StreamTemplates:
    """What all of a model's streams start from."""

    units: TemplateUnits
    fitted: Fitted[RTSortParams]
    context: Context

    @cached_property
    def _extent(self) -> Extent:
        return template_extent(self.context, self.units.whitening).as_in(self.units.bank)

    @cached_property
    def _kriging(self) -> Kriging:
        return Kriging(self.context.layout, self.units.whitening, self._extent.support)

    @cached_property
    def _moving(self) -> list[MovingTemplate]:
        assert self.units.keyframes is not None
        return moving_templates(self.units.bank, self.units.keyframes, self._kriging)

    def start(self, params: RTSortParams, tracker: FieldTracker | None = None) -> RunningBank:
        """Without a tracker, the motion is estimated as the signal arrives."""
        calibration = self.fitted.calibration
        variance = self.units.whitening.variance
        rules = template_rules(self._extent.window)
        if not params.follow_drift or self.units.keyframes is None or not len(self.fitted.motion.landmarks.times):
            return RunningBank(pack(self.units.bank, variance, rules), mover=None)
        if tracker is None:
            locator = Locator(calibration.layout, gains=calibration.gains, rate_hz=calibration.rate_hz)
            templates = self._moving
            mover = Mover(templates, MotionTracker(self.fitted.motion, calibration.layout, locator), self._kriging)
        else:
            visited_um = tracker.visited_um
            templates = [template.for_shifts(visited_um) for template in self._moving]
            mover = Mover(templates, tracker, self._kriging)
        residuals = np.array([template.bank.typical_residual[0] for template in templates])
        bank = replace(self.units.bank, typical_residual=residuals)
        drift = np.array(mover.first_drift(), np.float32).reshape(1, *bank.drift.shape[1:])
        return RunningBank(pack(replace(bank, drift=drift), variance, rules), mover)

    @cached_property
    def cell_finder(self) -> CellFinder:
        extent = self._extent
        return CellFinder(
            extent=extent,
            rules=template_rules(extent.window),
            kriging=self._kriging,
            min_snr=self.context.params.min_snr,
            inputs=[self.units.whitening.inputs_of(support) for support in extent.support],
        )


class TemplateAssigner:
    """Tries templates where the detector fires."""

    def __init__(
        self,
        templates: StreamTemplates,
        running: RunningBank,
        context: Context,
        *,
        delay: int,
        learns_units: bool,
        keeps_up: bool,
        tallies: FitTallies | None,
    ) -> None:
        units = templates.units
        follows_tissue = units.keyframes is not None
        window = units.window(context.rate_hz)
        rules = template_rules(
            window, adapts=context.params.follow_drift, detector_delay=delay, settles_sooner=follows_tissue
        )
        if running.mover is not None and templates.fitted.motion.field.moves:
            rules = rules._replace(adapt_interval=_SLOWER_ADAPTING * rules.adapt_interval)
        if keeps_up:
            rules = keeping_up(rules, channels=len(context.layout))
        self.lag = rules.settle
        self.new_units: list[NewUnit] = []
        self.moves: list[tuple[int, int]] = []
        self._running = running
        self._fitted_count = len(templates.fitted.main_channels)
        self._noise_variance = units.whitening.variance
        self._finder = context.finder
        self._delay = delay
        self._kept = delay + 2 * context.finder.reach + 2
        self._filtered = History(self._kept, room=HISTORY_ROOM)
        self._logits = History(_LOGIT_ROWS, room=0, fill=SILENT_LOGIT)
        self._whiten = units.whitening.start()
        self._matcher = Matcher(running.packed, rules)
        self._follower = None
        if running.mover is not None or learns_units:
            learner = Learner(templates.cell_finder, template_count=len(units.bank)) if learns_units else None
            self._follower = Follower(self._matcher, context.layout, window, mover=running.mover, learner=learner)
            self._filtered = self._follower.history(least_rows=self._kept)
        self._unit_spikes = UnitSpikes(units.bank, running.packed, rules, tallies=tallies)
        self._held = HeldSpikes()
        # This loads the kernel that the first spike would otherwise wait for.
        self._no_spikes = self._unit_spikes(np.empty(0, FINAL_SPIKE))

    @property
    def work(self) -> Work:
        return self._matcher.work

    @property
    def lost_channels(self) -> np.ndarray:
        mover = self._running.mover
        return np.empty(0, np.int64) if mover is None else mover.tracker.lost_channels

    def set_late(self, is_late: bool) -> None:
        self._matcher.set_late(is_late)

    def __call__(self, block: ScoredBlock) -> tuple[np.ndarray, np.ndarray]:
        follower = self._follower
        if follower is None or len(block.filtered) < follower.room:
            return self._match(block)
        parts = []
        start = 0
        while start < len(block.filtered):
            stop = min(start + follower.room, len(block.filtered))
            parts.append(self._match(block.part(start, stop)))
            if not follower.room:
                self._tick(follower, next_sample=block.first + stop)
            start = stop
        samples, units = zip(*parts)
        return np.concatenate(samples), np.concatenate(units)

    def _tick(self, follower: Follower, *, next_sample: int) -> None:
        for cell in follower.tick(self._filtered):
            self._add_unit(cell, first_sample=next_sample)
        if follower.carried:
            self._running.packed = self._matcher.bank
            self.moves += self._unit_spikes.carry(follower.carried, self._matcher.bank)
            follower.carried.clear()

    def _add_unit(self, cell: MovingTemplate, *, first_sample: int) -> None:
        bank = cell.bank
        unit = self._fitted_count + len(self.new_units)
        extra = pack(bank, self._noise_variance, self._matcher.rules)
        self._matcher.add_templates(extra)
        self._unit_spikes.add_unit(unit, lag=bank.lags[0], extra=extra)
        self.new_units.append(NewUnit(first_sample, main_channel=bank.support[0, 0], rate_hz=bank.rates_hz[0]))

    def _match(self, block: ScoredBlock) -> tuple[np.ndarray, np.ndarray]:
        count = len(block.filtered)
        filtered = self._filtered.prepend_to(block.filtered)[-self._kept - count :]
        start = self._kept - self._delay - 1  # the first sample whose peak was not known yet
        signal = ScoredSignal(filtered, self._logits.prepend_to(block.logits), delay=_LOGIT_ROWS - 1 - start)
        peaks = self._finder.loose_peaks(signal, start=start, stop=start + count, origin=block.first - self._kept)
        whitened = self._whiten(block.filtered)
        spikes = self._matcher.push(whitened, samples=count, peaks=peaks, weightings=block.weightings)
        if self._follower is not None:
            if block.altered_from < block.first + count:  # later peaks would pass for motion, or for new cells
                peaks = peaks.select(peaks.times < block.altered_from)
            self._follower.take_in(samples=count, flags=block.flags, peaks=peaks, spikes=spikes)
        samples, units = self._unit_spikes(spikes) if len(spikes) else self._no_spikes
        return self._held.due(samples, units, before=block.first + count - self.lag)
