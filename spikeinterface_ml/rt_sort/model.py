"""A fitted RT-Sort."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from spikeinterface.core import BaseRecording

from ..core.errors import Faults, InputError
from ..core.jobs import Job
from ..core.storage import Arrays, nest, unnest
from ..signal.cleaning.causal import CausalCleaner
from ..signal.cleaning.plan import Plan
from ..signal.filters import count_lost
from ..signal.found import Found, SpanSpikes
from ..signal.geometry import read_layout
from ..signal.model import Fitted
from ..signal.source import Source
from ..signal.spans import Span
from ..templates.evidence import FitTallies, weigh_evidence
from ..templates.learning.sample import span_samples
from ..templates.matching.work import report_work
from ..templates.model import TemplateModel, Templates
from .accounts import Accounts
from .assigner import RunningBank, StreamTemplates, TemplateAssigner
from .assignment import Profiles
from .blocks import Assigner, hop_samples
from .context import Context
from .detector import BAND_HZ, Detector
from .detector_files import AnyDetector, load_detector, restore_detector
from .fit import fit_units
from .fronts import Front, PlannedFront
from .paper.assigner import SequenceAssigner
from .params import RTSortParams
from .propagation import Propagation
from .rehearsal import rehearse
from .scan import loose_peaks_in
from .stream import Stream
from .templates import TemplateUnits, template_window

if TYPE_CHECKING:
    import pandas as pd

_MIN_CHANNELS = 4
_PITCH_TOLERANCE = 1.01  # probe files round their positions
_OTHER_SORTER = "or use PseudoSorter ('pseudosorter'), which sorts electrodes one by one"


def _check_layout(recording: BaseRecording, params: RTSortParams) -> None:
    layout = read_layout(recording)
    has_lone_channels = not recording.has_probe() and layout.pitch_um > params.inner_radius_um
    if len(layout) < _MIN_CHANNELS or has_lone_channels:
        has = f"{len(layout)} channels and {'a' if recording.has_probe() else 'no'} probe"
        raise InputError(
            f"RT-Sort needs {_MIN_CHANNELS} or more close electrodes on a probe; the recording has {has}. "
            f"Attach a dense probe, {_OTHER_SORTER}."
        )
    if layout.pitch_um > _PITCH_TOLERANCE * params.inner_radius_um:
        raise InputError(
            f"The electrodes' pitch is {layout.pitch_um:.0f} µm, and RT-Sort needs at most "
            f"{params.inner_radius_um:g} µm (inner_radius_um). Check the probe and its groups, {_OTHER_SORTER}."
        )


def _sort_segment(stream: Stream, source: Source, spans: list[Span], segment: int, job: Job) -> SpanSpikes:
    parts = []
    masked = np.zeros(len(source.channels), int)
    for block in job.map(lambda span: stream._score(source.read(span)), spans, stateful=True):
        parts.append(stream._assign(block))
        if block is not None:
            masked += count_lost(block.flags)
    spikes = np.concatenate([*parts, stream.flush()])
    if len(stream.lost_units):
        job.warn(f"Units {stream.lost_units.tolist()} were lost or fell silent before the end of segment {segment}.")
    return SpanSpikes(segment=segment, samples=spikes["sample_index"], units=spikes["unit_index"], masked=masked)


class RTSortModel(TemplateModel[RTSortParams]):
    """Units of a dense array, which can be sorted offline or live."""

    sorter_name = "rt_sort"
    _params_type = RTSortParams
    _method_sort_names = ("follow_drift", "reject_new_cells", "causal")

    def __init__(
        self,
        fitted: Fitted[RTSortParams],
        *,
        detector: AnyDetector,
        propagation: Propagation,
        units: TemplateUnits | Profiles | None,
    ) -> None:
        super().__init__(fitted)
        self._detector = detector
        self._propagation = propagation
        self._units = units  # None if no channel is usable
        self._was_loaded = False

    @property
    def sequences(self) -> "pd.DataFrame":
        """How each unit's spike spreads, with a row for each electrode that it reaches.

        The columns are unit_id, channel_id, is_root, x_um, y_um, interval_ms (after the root) and amplitude (in
        units of the noise).
        """
        return self._propagation.table(self._fitted.calibration)

    def stream(self, *, follow_drift: bool | None = None, learn_units: bool | None = None) -> Stream:
        """Start sorting live. Compilation happens here, not in the first block. The model itself never changes.

        Parameters
        ----------
        follow_drift
            False freezes the units. By default, as the model was fitted.
        learn_units
            Whether cells that the model lacks become new units, with the next indices. False keeps the set fixed.
            By default they do, unless the units are frozen or the model was loaded from a folder.
        """
        changes = {} if follow_drift is None else {"follow_drift": follow_drift}
        return self._live_stream(changes, Faults(), learn_units=learn_units)

    def _live_stream(self, changes: dict[str, Any], faults: Faults, *, learn_units: bool | None) -> Stream:
        if not len(self.unit_ids):
            raise InputError(
                "The model has no units, so there is nothing to sort live. Fit it on a livelier recording."
            )
        has_templates = isinstance(self._units, TemplateUnits)
        if learn_units and not has_templates:
            raise InputError("Only a model with templates can learn units. Fit it again with match_templates=True.")
        params = self._fitted.params.model_copy(update={"device": "auto", **changes})
        if learn_units is None:
            learn_units = has_templates and params.follow_drift and not self._was_loaded

        def new_stream(faults: Faults) -> Stream:
            calibration = self._fitted.calibration
            names = self.channel_ids[calibration.used]
            accounts = Accounts(self._reach(), channel_ids=names, rate_hz=calibration.rate_hz, faults=faults)
            return self._new_stream(
                params,
                CausalCleaner(calibration, params, frame=hop_samples(calibration.rate_hz), faults=faults),
                gains=calibration.gains,
                running=self._start_templates(params),
                faults=faults,
                learns_units=learn_units,
                accounts=accounts if params.count_unexplained else None,
            )

        rehearse(new_stream, self._fitted.calibration)
        return new_stream(faults)

    def _context(self, params: RTSortParams) -> Context:
        return Context(self._fitted.calibration.layout, self._detector, params, self.sampling_frequency)

    @cached_property
    def _stream_templates(self) -> StreamTemplates:
        assert isinstance(self._units, TemplateUnits)
        return StreamTemplates(self._units, self._fitted, self._context(self._fitted.params))

    def _start_templates(self, params: RTSortParams) -> RunningBank | None:
        return self._stream_templates.start(params) if isinstance(self._units, TemplateUnits) else None

    def _new_stream(
        self,
        params: RTSortParams,
        front: Front,
        *,
        gains: np.ndarray,
        running: RunningBank | None,
        faults: Faults,
        learns_units: bool = False,
        accounts: Accounts | None = None,
        tallies: FitTallies | None = None,
    ) -> Stream:
        context = self._context(params)
        run = self._detector.start(self.sampling_frequency, gains=gains, device=params.device)
        assigner: Assigner
        if isinstance(self._units, Profiles):
            assigner = SequenceAssigner(self._units, context, delay=run.delay, gains=gains)
        else:
            assert running is not None
            assigner = TemplateAssigner(
                self._stream_templates, running, context, delay=run.delay, learns_units=learns_units, tallies=tallies
            )
        return Stream(
            self._fitted,
            front=front,
            detector=run,
            assigner=assigner,
            unit_rates_hz=self._propagation.rates_hz,
            faults=faults,
            accounts=accounts,
        )

    def _find(self, source: Source, params: RTSortParams, job: Job) -> Found:
        if params.causal:
            return self._find_as_live(source, params, job)
        units = self._units
        knows_drift = isinstance(units, TemplateUnits) and units.keyframes is not None
        if knows_drift and params.follow_drift and self._fitted.was_fitted_on(source.recording):
            return self._find_in_spans(source, params, job)
        return self._find_in_order(source, params, job)

    def _find_in_spans(self, source: Source, params: RTSortParams, job: Job) -> Found:
        assert isinstance(self._units, TemplateUnits)
        context = self._context(params)
        delay = self._detector.start(source.rate_hz, gains=source.gains, device=params.device).delay
        find_peaks = partial(loose_peaks_in, source=source, detector=self._detector, context=context)
        sorter = self._units.span_sorter(context, delay=delay)
        return sorter.sort(source, source.spans(span_samples(source)), job, find_peaks=find_peaks)

    def _find_in_order(self, source: Source, params: RTSortParams, job: Job) -> Found:
        running = self._start_templates(params)

        def new_stream(segment: int, tallies: FitTallies) -> Stream:
            front = PlannedFront(source, segment)
            return self._new_stream(
                params, front, gains=source.gains, running=running, faults=Faults(), tallies=tallies
            )

        return self._find_with_streams(source, new_stream, job)

    def _find_as_live(self, source: Source, params: RTSortParams, job: Job) -> Found:
        calibration = self._fitted.calibration
        faults = Faults()
        cleaning = params.model_copy(update={"count_unexplained": False})  # the source has the large peaks

        def new_stream(segment: int, tallies: FitTallies) -> Stream:
            front = CausalCleaner(calibration, cleaning, frame=hop_samples(calibration.rate_hz), faults=faults)
            running = self._start_templates(params)
            return self._new_stream(
                params, front, gains=calibration.gains, running=running, faults=faults, tallies=tallies
            )

        found = self._find_with_streams(source.with_plan(Plan()), new_stream, job)
        if faults:
            job.warn(f"The live stream would have reported these faults: {dict(faults)}.")
        return found

    def _find_with_streams(self, source: Source, new_stream: Callable[[int, FitTallies], Stream], job: Job) -> Found:
        """One for each segment."""
        spans = source.spans(job.chunk_samples(source.recording))
        bank = self._units.bank if isinstance(self._units, TemplateUnits) else None
        tallies = FitTallies(0 if bank is None else len(bank))
        found = []
        works = []
        for segment in range(len(source.lengths)):
            stream = new_stream(segment, tallies)
            in_segment = [span for span in spans if span.segment == segment]
            found.append(_sort_segment(stream, source, in_segment, segment, job))
            works.append(stream._assigner.work)
        report_work(works, source, job, during="sorting")
        if bank is None:
            return Found(found, source.large_peaks)
        window = template_window(source.rate_hz)
        return Found(found, source.large_peaks, partial(weigh_evidence, bank, tallies, window=window))

    def _properties_on(self, main_channels: np.ndarray) -> dict[str, np.ndarray]:
        properties = super()._properties_on(main_channels)
        return {**properties, "root_channel_id": properties["main_channel_id"]}

    @classmethod
    def _band_hz(cls, params: RTSortParams) -> tuple[float, float]:
        return BAND_HZ

    @classmethod
    def _check(cls, recording: BaseRecording, params: RTSortParams) -> None:
        super()._check(recording, params)
        _check_layout(recording, params)
        load_detector(params, recording.sampling_frequency)

    @classmethod
    def _learn(cls, fitted: Fitted[RTSortParams], source: Source, job: Job) -> Self:
        detector = load_detector(fitted.params, source.rate_hz)
        if not fitted.calibration.used:
            no_units = Propagation.of_sequences([], rate_hz=source.rate_hz, duration_s=1.0)
            return cls(fitted, detector=detector, propagation=no_units, units=None)
        if not isinstance(detector, Detector):  # the authors' networks read microvolts
            detector = detector.scaled_to(source)
        context = Context(fitted.calibration.layout, detector, fitted.params, source.rate_hz)
        units, propagation = fit_units(source, detector, context, fitted.motion.field, job)
        fitted = replace(fitted, main_channels=propagation.channels[:, 0].copy())
        return cls(fitted, detector=detector, propagation=propagation, units=units)

    def _templates(self) -> Templates | None:
        units = self._units
        return Templates(units.bank, units.whitening) if isinstance(units, TemplateUnits) else None

    def _renumbered(self, fitted: Fitted[RTSortParams], ids: np.ndarray) -> Self:
        assert isinstance(self._units, TemplateUnits)
        return type(self)(
            fitted,
            detector=self._detector,
            propagation=self._propagation.renumbered(ids, count=len(fitted.main_channels)),
            units=replace(self._units, bank=self._units.bank.renumbered(ids)),
        )

    def _state(self) -> tuple[dict[str, Any], Arrays]:
        arrays = nest("detector", self._detector.weights) | self._propagation.to_arrays()
        if self._units is not None:
            arrays |= self._units.to_arrays()
        return {"detector": self._detector.description()}, arrays

    @classmethod
    def _from_state(cls, fitted: Fitted[RTSortParams], state: dict[str, Any], arrays: Arrays) -> Self:
        calibration = fitted.calibration
        count = len(fitted.main_channels)
        channels = len(calibration.used)
        detector = restore_detector(state["detector"], unnest("detector", arrays))
        propagation = Propagation.from_arrays(arrays, units=count, channels=channels)
        units: TemplateUnits | Profiles | None
        if not channels:
            units = None
        elif fitted.params.match_templates:
            units = TemplateUnits.from_arrays(
                arrays, fitted.motion.field, rate_hz=calibration.rate_hz, channels=channels, units=count
            )
        else:
            context = Context(calibration.layout, detector, fitted.params, calibration.rate_hz)
            units = Profiles.from_arrays(arrays, units=count, context=context)
        model = cls(fitted, detector=detector, propagation=propagation, units=units)
        model._was_loaded = True
        return model
