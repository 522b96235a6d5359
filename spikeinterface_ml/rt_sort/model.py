"""A fitted RT-Sort."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from spikeinterface.core import BaseRecording

from ..core.errors import Faults, InputError
from ..core.jobs import Job
from ..core.storage import Arrays, nest, unnest
from ..pipeline.model import Fitted
from ..pipeline.templates import TemplateModel, Templates
from ..signal.geometry import has_positions, read_layout
from ..signal.source import Source
from ..signal.spans import Span
from ..units.bank import BACKGROUND
from ..units.found import Found
from ..units.learning.sample import span_samples
from ..units.matching.spans import SpanSorter
from .assignment import Profiles
from .context import Context
from .detector import BAND_HZ, Detector
from .detector_files import AnyDetector, load_detector, restore_detector
from .fit import fit_units
from .lost_units import warn_of_lost_units
from .params import RTSortParams
from .propagation import Propagation
from .scan import Scanned, loose_peaks_in
from .stream import Stream
from .streams import Streams
from .templates import TemplateUnits, template_window

if TYPE_CHECKING:
    import pandas as pd

_MIN_CHANNELS = 4
_PITCH_TOLERANCE = 1.01  # probe files round their positions
_OTHER_SORTER = "or use PseudoSorter ('pseudosorter'), which sorts electrodes one by one"


def _check_layout(recording: BaseRecording, params: RTSortParams) -> None:
    layout = read_layout(recording)
    has_lone_channels = not has_positions(recording) and layout.pitch_um > params.inner_radius_um
    if len(layout) < _MIN_CHANNELS or has_lone_channels:
        has = f"{len(layout)} channels and {'a' if has_positions(recording) else 'no'} probe"
        raise InputError(
            f"RT-Sort needs {_MIN_CHANNELS} or more close electrodes on a probe; the recording has {has}. "
            f"Attach a dense probe, {_OTHER_SORTER}."
        )
    if layout.pitch_um > _PITCH_TOLERANCE * params.inner_radius_um:
        raise InputError(
            f"The electrodes' pitch is {layout.pitch_um:.0f} µm, and RT-Sort needs at most "
            f"{params.inner_radius_um:g} µm (inner_radius_um). Check the probe and its groups, {_OTHER_SORTER}."
        )


class RTSortModel(TemplateModel[RTSortParams]):
    """Units of a dense array, which can be sorted offline or live."""

    sorter_name = "rt_sort"
    _params_type = RTSortParams
    _method_sort_names = ("follow_drift", "causal")

    def __init__(
        self,
        fitted: Fitted[RTSortParams],
        *,
        detector: AnyDetector,
        propagation: Propagation,
        units: TemplateUnits | Profiles | None,
        scanned: Scanned | None = None,
    ) -> None:
        super().__init__(fitted)
        self._detector = detector
        self._propagation = propagation
        self._units = units  # None if no channel is usable
        self._streams = Streams(fitted, detector, units, unit_rates_hz=propagation.rates_hz)
        self._scanned = scanned

    @property
    def sequences(self) -> "pd.DataFrame":
        """How each unit's spike spreads, with a row for each electrode that it reaches.

        The columns are unit_id, channel_id, is_root, x_um, y_um, interval_ms (after the root) and amplitude (in
        units of the noise).
        """
        return self._propagation.table(self._fitted.calibration)

    def stream(
        self, *, follow_drift: bool | None = None, learn_units: bool | None = None, keep_up: bool = True
    ) -> Stream:
        """Start sorting live. Compilation happens here, not in the first block. The model itself never changes.

        Parameters
        ----------
        follow_drift
            False freezes the units. By default, as the model was fitted.
        learn_units
            Whether cells that the model lacks become new units, with the next indices. False keeps the set fixed.
            By default they do, unless the units are frozen.
        keep_up
            False does all the work in a burst, however late its spikes then come.
        """
        return self._live_stream({"follow_drift": follow_drift}, Faults(), learn_units=learn_units, keep_up=keep_up)

    def _live_stream(
        self, changes: dict[str, Any], faults: Faults, *, learn_units: bool | None, keep_up: bool
    ) -> Stream:
        """`changes` of None leave the model's parameter."""
        if not len(self.unit_ids):
            raise InputError(
                "The model has no units, so there is nothing to sort live. Fit it on a livelier recording."
            )
        has_templates = isinstance(self._units, TemplateUnits)
        if learn_units and not has_templates:
            raise InputError("Only a model with templates can learn units. Fit it again with match_templates=True.")
        changes = {name: value for name, value in changes.items() if value is not None}
        params = self._fitted.params.model_copy(update={"device": "auto", **changes})
        if learn_units is None:
            learn_units = has_templates and params.follow_drift
        return self._streams.live(params, faults, reach=self._reach(), learns_units=learn_units, keeps_up=keep_up)

    def _find(self, source: Source, params: RTSortParams, job: Job) -> Found:
        return self._find_in(source.spans(span_samples(source)), source, params, job)

    def _find_in(self, spans: list[Span], source: Source, params: RTSortParams, job: Job) -> Found:
        if params.follow_drift and not params.causal and self._knows_drift_in(source):
            return self._find_in_spans(spans, source, params, job)
        if spans:
            source = source.up_to(spans[-1])  # a stream can skip nothing, but it can stop
        find = self._streams.find_as_live if params.causal else self._streams.find_in_order
        return find(source, params, job)

    def _knows_drift_in(self, source: Source) -> bool:
        """Where the keyframes do not say how the templates drift, these must follow their own spikes, in order."""
        keyframes = self._units.keyframes if isinstance(self._units, TemplateUnits) else None
        return keyframes is not None and self._fitted.was_fitted_on(source.recording) and keyframes.cover(source)

    def _span_sorter(self, source: Source, params: RTSortParams) -> SpanSorter | None:
        if params.causal or not isinstance(self._units, TemplateUnits):
            return None
        units = self._units
        if not self._knows_drift_in(source):
            units = replace(units, bank=units.bank.without_drift(), keyframes=None)
        delay = self._detector.start(source.rate_hz, gains=source.gains, device=params.device).delay
        return units.span_sorter(self._streams.context(params), delay=delay)

    def _find_in_spans(self, spans: list[Span], source: Source, params: RTSortParams, job: Job) -> Found:
        sorter = self._span_sorter(source, params)
        assert sorter is not None
        context = self._streams.context(params)
        find_peaks = partial(
            loose_peaks_in, source=source, detector=self._detector, context=context, scanned=self._scanned
        )
        found = sorter.sort(source, spans, job, find_peaks=find_peaks)
        warn_of_lost_units(found.spans, source, job, unit_rates_hz=self._propagation.rates_hz)
        return found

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
        units, propagation, trains, scanned = fit_units(source, detector, context, fitted.motion.field, job)
        fitted = replace(fitted, main_channels=propagation.channels[:, 0].copy())
        model = cls(fitted, detector=detector, propagation=propagation, units=units, scanned=scanned)
        return model._without_empty_units(source, trains, job)

    def _forget_recording(self) -> None:
        self._scanned = None

    def _templates(self) -> Templates | None:
        if not isinstance(self._units, TemplateUnits):
            return None
        return Templates(self._units.bank, self._units.whitening, template_window(self.sampling_frequency))

    def _renumbered(self, fitted: Fitted[RTSortParams], ids: np.ndarray) -> Self:
        units = self._units
        if isinstance(units, Profiles):  # they are never updated, so they keep their order
            units = Profiles(*(values[ids != BACKGROUND] for values in units))
        elif units is not None:
            units = replace(units, bank=units.bank.renumbered(ids))
        propagation = self._propagation.renumbered(ids, count=len(fitted.main_channels))
        return type(self)(fitted, detector=self._detector, propagation=propagation, units=units, scanned=self._scanned)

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
        return cls(fitted, detector=detector, propagation=propagation, units=units)
