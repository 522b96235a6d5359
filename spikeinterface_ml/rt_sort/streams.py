"""Making a model's streams, and sorting a recording by pushing it through them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..core.errors import Faults
from ..core.jobs import Job
from ..pipeline.model import Fitted
from ..pipeline.unexplained import Reach
from ..signal.cleaning.live import LiveCleaner
from ..signal.cleaning.plan import Plan
from ..signal.motion.estimate import warn_of_other_cells
from ..signal.motion.tracker import FieldTracker
from ..signal.source import Source
from ..signal.spans import Span
from ..units.evidence import FitTallies, weigh_evidence
from ..units.found import Found, SpanSpikes
from ..units.learning.sample import span_samples
from ..units.matching.work import report_work
from .accounts import Accounts
from .assigner import RunningBank, StreamTemplates, TemplateAssigner
from .assignment import Profiles
from .blocks import Assigner, hop_samples
from .context import Context
from .detector_files import AnyDetector
from .fronts import Front, MaskLog, PlannedFront
from .lost_units import warn_of_lost_units
from .paper.assigner import SequenceAssigner
from .params import RTSortParams
from .rehearsal import rehearse, rehearse_new_cell
from .stream import Stream
from .templates import TemplateUnits, template_window


def _sort_segment(stream: Stream, source: Source, spans: list[Span], segment: int, job: Job) -> SpanSpikes:
    blocks = job.map(lambda span: stream._score(source.read(span)), spans, stateful=True)
    parts = [stream._assign(block) for block in blocks]
    spikes = np.concatenate([*parts, stream.flush()])
    return SpanSpikes(segment=segment, samples=spikes["sample_index"], units=spikes["unit_index"])


@dataclass(frozen=True)
class Streams:
    fitted: Fitted[RTSortParams]
    detector: AnyDetector
    units: TemplateUnits | Profiles | None
    unit_rates_hz: np.ndarray

    def context(self, params: RTSortParams) -> Context:
        return Context(self.fitted.calibration.layout, self.detector, params, self.fitted.calibration.rate_hz)

    @cached_property
    def _stream_templates(self) -> StreamTemplates:
        assert isinstance(self.units, TemplateUnits)
        return StreamTemplates(self.units, self.fitted, self.context(self.fitted.params))

    def _start_templates(self, params: RTSortParams, tracker: FieldTracker | None = None) -> RunningBank | None:
        return self._stream_templates.start(params, tracker) if isinstance(self.units, TemplateUnits) else None

    def _new_stream(
        self,
        params: RTSortParams,
        front: Front,
        *,
        gains: np.ndarray,
        running: RunningBank | None,
        faults: Faults,
        keeps_up: bool = False,
        learns_units: bool = False,
        accounts: Accounts | None = None,
        tallies: FitTallies | None = None,
    ) -> Stream:
        context = self.context(params)
        run = self.detector.start(self.fitted.calibration.rate_hz, gains=gains, device=params.device)
        assigner: Assigner
        if isinstance(self.units, Profiles):
            assigner = SequenceAssigner(self.units, context, delay=run.delay, gains=gains)
        else:
            assert running is not None
            assigner = TemplateAssigner(
                self._stream_templates,
                running,
                context,
                delay=run.delay,
                learns_units=learns_units,
                keeps_up=keeps_up,
                tallies=tallies,
            )
        return Stream(
            self.fitted,
            front=front,
            detector=run,
            assigner=assigner,
            unit_rates_hz=self.unit_rates_hz,
            faults=faults,
            accounts=accounts,
        )

    def live(self, params: RTSortParams, faults: Faults, *, reach: Reach, learns_units: bool, keeps_up: bool) -> Stream:
        calibration = self.fitted.calibration

        def new_stream(faults: Faults) -> Stream:
            return self._new_stream(
                params,
                LiveCleaner(calibration, params, frame=hop_samples(calibration.rate_hz), faults=faults),
                gains=calibration.gains,
                running=self._start_templates(params),
                faults=faults,
                keeps_up=keeps_up,
                learns_units=learns_units,
                accounts=Accounts(reach, calibration, faults),
            )

        rehearse(new_stream, calibration)
        if learns_units:
            rehearse_new_cell(self._stream_templates.cell_finder)
        return new_stream(faults)

    def find_in_order(self, source: Source, params: RTSortParams, job: Job) -> Found:
        """With the source's own cleaning. Each segment starts from the templates that the last one ended with."""
        tracker = FieldTracker(self.fitted.motion_in(source).field)
        running = self._start_templates(params, tracker)

        def new_stream(segment: int, tallies: FitTallies) -> Stream:
            tracker.start_segment(source.timeline_start(segment))
            front = PlannedFront(source, segment)
            return self._new_stream(
                params, front, gains=source.gains, running=running, faults=Faults(), tallies=tallies
            )

        return self._find_with_streams(source, new_stream, job)

    def find_as_live(self, source: Source, params: RTSortParams, job: Job) -> Found:
        calibration = self.fitted.calibration
        faults = Faults()
        masks: list[np.ndarray] = []

        def new_stream(segment: int, tallies: FitTallies) -> Stream:
            frame = hop_samples(calibration.rate_hz)
            cleaner = LiveCleaner(calibration, params, frame=frame, faults=faults, counts_peaks=False)
            front = MaskLog(cleaner, segment, masks)
            running = self._start_templates(params)
            return self._new_stream(
                params, front, gains=calibration.gains, running=running, faults=faults, keeps_up=True, tallies=tallies
            )

        found = self._find_with_streams(source.with_plan(Plan()), new_stream, job)
        if faults:
            job.warn(f"The live stream would have reported these faults: {dict(faults)}.")
        return found._replace(masks=masks)

    def _find_with_streams(self, source: Source, new_stream: Callable[[int, FitTallies], Stream], job: Job) -> Found:
        """One for each segment."""
        spans = source.spans(span_samples(source))
        bank = self.units.bank if isinstance(self.units, TemplateUnits) else None
        tallies = FitTallies(0 if bank is None else len(bank))
        found = []
        assigners = []
        for segment in range(len(source.lengths)):
            stream = new_stream(segment, tallies)
            in_segment = [span for span in spans if span.segment == segment]
            found.append(_sort_segment(stream, source, in_segment, segment, job))
            assigners.append(stream._assigner)
        report_work([assigner.work for assigner in assigners], source, job, during="sorting")
        warn_of_lost_units(found, source, job, unit_rates_hz=self.unit_rates_hz)
        if bank is None:
            return Found(found, source.large_peaks)
        window = template_window(source.rate_hz)
        lost_channels = [channel for assigner in assigners for channel in assigner.lost_channels.tolist()]
        shanks = self.fitted.motion.field.anchors.channel_shanks
        for shank in np.unique(shanks[lost_channels]):
            warn_of_other_cells(np.flatnonzero(shanks == shank), self.fitted.calibration, job)
        return Found(
            found,
            source.large_peaks,
            weigh_evidence=partial(weigh_evidence, bank, tallies, window=window),
            moves=[move for assigner in assigners for move in assigner.moves],
            lost_channels=lost_channels,
        )
