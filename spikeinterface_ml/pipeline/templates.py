"""What PseudoSorter and RT-Sort share: trying out new units, and recognising them in a later recording."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
from spikeinterface.core import BaseRecording, NumpySorting

from ..core.errors import InputError
from ..core.jobs import Job
from ..core.params import TemplateSorterParams
from ..core.storage import Arrays
from ..signal.calibration import Calibration
from ..signal.recalibration import same_channels, source_for
from ..signal.source import Source
from ..signal.spans import Span
from ..signal.whitening import Whitening
from ..units.bank import BACKGROUND, Bank
from ..units.found import Found, on_one_timeline
from ..units.identity.lineage import Lineage
from ..units.identity.link import Likenesses, compare_portraits, link_units
from ..units.identity.portraits import Portrait, portraits_of
from ..units.keyframes import JUMP_UM
from ..units.learning.sample import span_samples
from ..units.matching.masked_spikes import without_masks_on_spikes
from ..units.matching.spans import SpanSorter
from ..units.precompile import precompiling
from ..units.window import Window
from .model import Fitted
from .unexplained import Reach, UnitWaveform
from .update import UpdatableModel, report_changes

Params = TypeVar("Params", bound=TemplateSorterParams)


class Templates(NamedTuple):
    bank: Bank
    whitening: Whitening
    window: Window


def _unit_waveforms(templates: Templates) -> Iterator[UnitWaveform]:
    bank, whitening, window = templates
    window = window.for_templates(bank.waveforms)
    for template in np.flatnonzero(bank.units != BACKGROUND):
        channels = bank.support[template][bank.support[template] < len(whitening.variance)]
        waveform = whitening.undone(bank.waveforms[template, : len(channels)], channels)
        lags = np.arange(window.length) - window.before - bank.lags[template]
        yield UnitWaveform(bank.units[template], channels, waveform, lags)


def _change_of_gain(earlier: Calibration, later: Calibration, source: Source) -> float:
    """From the earlier portraits' units to the later ones'. `source` reads the later recording at the earlier gain."""
    microvolts = np.array(later.microvolts_per_unit or np.ones(len(later.channel_ids)))[source.channels]
    is_read = source.gains > 0
    if not is_read.any():
        return 1.0
    return float(np.median(microvolts[is_read] / (source.gains * earlier.noise_sizes)[is_read]))


def _spans_holding(times: np.ndarray, source: Source) -> list[Span]:
    """In order, each segment's after its first, at which sorting starts afresh. `times` are on the timeline."""
    spans = source.spans(span_samples(source))
    starts = [source.timeline_range(span)[0] for span in spans]
    holding = {spans[index] for index in np.unique(np.searchsorted(starts[1:], times, "right"))}
    segments = {span.segment for span in holding}
    return [span for span in spans if span in holding or (span.start == 0 and span.segment in segments)]


class TemplateModel(UpdatableModel[Params]):
    _names_fixed_in_update: ClassVar[tuple[str, ...]] = ("match_templates",)

    @classmethod
    def _fit(cls, recording: BaseRecording, params: Params, *, blind: np.ndarray, job: Job) -> tuple[Self, Source]:
        with precompiling(job) if params.match_templates else nullcontext():
            return super()._fit(recording, params, blind=blind, job=job)

    def _without_empty_units(self, source: Source, trains: list[np.ndarray], job: Job) -> Self:
        """Sorting does not find quite the spikes that learning did, the `trains`, and may leave a unit none.

        So it is tried where each unit first fired; and for the few that are still silent, wherever they fired.
        """
        params = self._fitted.params
        has_fired = np.zeros(len(trains), bool)
        for spike_count in (1, None):
            times = [np.sort(trains[unit])[:spike_count] for unit in np.flatnonzero(~has_fired)]
            if times:
                with job.stage("sorting"):
                    spans = _spans_holding(np.concatenate(times), source)
                    found = self._find_in(spans, source, params, Job(params, quiet=True))
                _, units = on_one_timeline(found.spans, source)
                has_fired[units] = True
        if has_fired.all():
            return self
        ids = np.where(has_fired, np.cumsum(has_fired) - 1, BACKGROUND)
        return self._renumbered(replace(self._fitted, main_channels=self._fitted.main_channels[has_fired]), ids)

    def _sort(self, source: Source, params: Params, job: Job) -> NumpySorting:
        may_lift_masks = len(source.plan.masks) and len(self._fitted.main_channels)
        sorter = self._span_sorter(source, params) if may_lift_masks else None
        if sorter is not None:
            with job.stage("sorting"):
                source = without_masks_on_spikes(source, sorter, job)
        return super()._sort(source, params, job)

    def _unfollowed_channels(self, source: Source, params: Params, job: Job) -> np.ndarray:
        field, lost_channels = self._fitted.motion_in(source)
        shifts_um = field.anchors.weights @ np.abs(field.shifts_um).max(axis=0)
        if params.follow_drift or shifts_um.max(initial=0) <= JUMP_UM:
            return lost_channels
        job.warn(
            f"The tissue has moved by up to {shifts_um.max():.0f} µm, and follow_drift=False keeps the units in place. "
            "They may have lost or changed their cells, so none there is 'good'. Set follow_drift=True."
        )
        return np.union1d(lost_channels, np.flatnonzero(shifts_um > JUMP_UM))

    def _reach(self) -> Reach:
        fitted = self._fitted
        stretch = self.params.get("stretch") or 1.0
        near = Reach.near(
            fitted.main_channels, fitted.calibration.layout, rate_hz=self.sampling_frequency, stretch=stretch
        )
        templates = self._templates()
        return near if templates is None else near.with_waveforms(_unit_waveforms(templates))

    def _settings_for_update(self, recording: BaseRecording, params: dict[str, Any]) -> Params:
        if not self.params["match_templates"]:
            raise InputError("Only a model with templates can be updated. Fit it again with match_templates=True.")
        return super()._settings_for_update(recording, params)

    def _portraits(self, *, at_end: bool) -> list[Portrait]:
        """Templates that change with time are taken at the recording's end or start, where two days are most alike."""
        templates = self._templates()
        keyframe: int | None = -1 if at_end else 0
        if self._fitted.motion.field.moves:  # the keyframes are shifts
            keyframe = None
        present = []
        if templates is not None:
            bank = templates.bank.in_window(templates.window)  # the same on every day
            present = portraits_of(bank, templates.whitening, self._fitted.calibration, keyframe=keyframe)
        return present if self._lineage is None else present + self._lineage.lost

    def _portraits_in(self, later: Calibration, source: Source, params: Params) -> list[Portrait]:
        """On the channels and the scale of a later recording."""
        earlier = self._fitted.calibration
        on_earlier_scale = source_for(
            earlier, source.recording, blind=source.blind, params=params, job=Job(params, quiet=True)
        )
        gain = _change_of_gain(earlier, later, on_earlier_scale)
        channel_indices = same_channels(earlier, source.recording)
        return [portrait.in_other_recording(channel_indices, gain=gain) for portrait in self._portraits(at_end=True)]

    def _compare_with(self, later: Self, source: Source) -> Likenesses:
        """`later` was fitted on that source's recording."""
        calibration = later._fitted.calibration
        return compare_portraits(
            self._portraits_in(calibration, source, later._fitted.params),
            later._portraits(at_end=False),
            calibration.whole_layout,
            earlier_count=len(self.unit_ids),
            later_count=len(later.unit_ids),
        )

    def _update(self, recording: BaseRecording, params: Params, *, blind: np.ndarray, job: Job) -> tuple[Self, Source]:
        later, source = self._fit_later(recording, params, blind=blind, job=job)
        with job.stage("identity"):
            chances, moved = self._compare_with(later, source)
        links = link_units(chances)
        lineage = Lineage.of(links, moved)
        report_changes(lineage, job)
        main_channels = np.zeros(len(lineage.statuses), np.int64)  # a lost unit's is in the lineage
        main_channels[links.ids] = later._fitted.main_channels
        model = later._renumbered(replace(later._fitted, main_channels=main_channels, notes=list(job.notes)), links.ids)
        model._lineage = lineage
        return model, source

    def _unit_properties(self) -> dict[str, np.ndarray]:
        """A lost unit is on the channel where it was last seen."""
        properties = super()._unit_properties()
        for portrait in [] if self._lineage is None else self._lineage.lost:
            channel = portrait.channels[0]
            properties["main_channel_id"][portrait.unit] = self.channel_ids[channel]
            properties["group"][portrait.unit] = self._fitted.calibration.groups[channel]
        return properties

    @classmethod
    def _load(cls, description: dict[str, Any], arrays: Arrays) -> Self:
        model = super()._load(description, arrays)
        templates = model._templates()
        if templates is not None:
            model._lineage = Lineage.from_arrays(
                arrays,
                units=len(model.unit_ids),
                channels=len(model.channel_ids),
                samples=templates.window.length,
            )
        return model

    # What each method provides

    @abstractmethod
    def _find_in(self, spans: list[Span], source: Source, params: Params, job: Job) -> Found:
        """What `_find` gives in those spans, and perhaps in others."""

    @abstractmethod
    def _span_sorter(self, source: Source, params: Params) -> SpanSorter | None:
        """With the templates' drift, if that is known in the source. None unless they may lift its masks."""

    @abstractmethod
    def _templates(self) -> Templates | None:
        """None if no channel is usable, or the units are not templates."""

    @abstractmethod
    def _renumbered(self, fitted: Fitted[Params], ids: np.ndarray) -> Self:
        """A model with `fitted`, in which this one's units have those ids, or none if that is BACKGROUND.

        Its other units have no template.
        """
