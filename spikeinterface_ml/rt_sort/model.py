"""A fitted RT-Sort."""

from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from spikeinterface.core import BaseRecording

from ..core.errors import InputError
from ..core.jobs import Job
from ..core.storage import Arrays, expect, nest, unnest
from ..signal.filters import CausalFilter
from ..signal.geometry import read_layout
from ..signal.model import Fitted, Found, Model
from ..signal.source import Source, Span
from ..signal.whitening import Whitening, fit_whitening
from ..templates.bank import Bank, Packed
from ..templates.matcher import prepare
from .assignment import Profiles
from .detections import Finder
from .detector import BAND_HZ, Detector
from .detector_files import AnyDetector, load_detector, restore_detector
from .fit import detect, find_sequences, refine
from .matching import Scored, SequenceAssigner, TemplateAssigner, template_rules, template_window
from .params import RTSortParams
from .propagation import Propagation
from .sequences import Context
from .stream import Stream

if TYPE_CHECKING:
    import pandas as pd

_MIN_CHANNELS = 4


@dataclass(frozen=True)
class _Templates:
    whitening: Whitening
    bank: Bank


class RTSortModel(Model[RTSortParams]):
    """Units of a dense array, which can be sorted offline or live."""

    sorter_name, _params_type = "rt_sort", RTSortParams

    def __init__(
        self,
        fitted: Fitted[RTSortParams],
        detector: AnyDetector,
        propagation: Propagation,
        units: _Templates | Profiles | None,
    ) -> None:
        super().__init__(fitted)
        self._detector, self._propagation, self._units = detector, propagation, units

    @property
    def sequences(self) -> "pd.DataFrame":
        """How each unit's spike spreads, with a row for each electrode that it reaches.

        The columns are unit_id, channel_id, is_root, x_um, y_um, interval_ms (after the root) and amplitude (in
        units of the noise).
        """
        return self._propagation.table(self._fitted.calibration)

    def stream(self, *, follow_drift: bool | None = None) -> Stream:
        """Start sorting live. Compilation happens here, not in the first block.

        Parameters
        ----------
        follow_drift
            False freezes the units. By default, as the model was fitted. The model itself never changes.
        """
        if not len(self.unit_ids):
            raise InputError(
                "The model has no units, so there is nothing to sort live. Fit it on a livelier recording."
            )
        params, calibration = self._fitted.params, self._fitted.calibration
        params = params.model_copy(
            update={"device": "auto"} | ({} if follow_drift is None else {"follow_drift": follow_drift})
        )
        settings = params, calibration.gains, np.array(calibration.stuck_samples)
        rehearsal, rng = self._stream(*settings, self._pack(params)), np.random.default_rng(0)
        noise = np.zeros((round(calibration.rate_hz / 50), len(calibration.channel_ids)))
        noise[:, calibration.used] = rng.normal(size=(len(noise), len(calibration.used))) * calibration.noise
        rehearsal.push(noise)
        rehearsal.push(noise.astype(np.float32))
        return self._stream(*settings, self._pack(params))

    def _pack(self, params: RTSortParams) -> Packed | None:
        if not isinstance(self._units, _Templates):
            return None
        return prepare(
            self._units.bank, self._units.whitening.variance, template_rules(self.sampling_frequency, 0, params)
        )

    def _stream(
        self, params: RTSortParams, gains: np.ndarray, stuck_samples: np.ndarray, packed: Packed | None
    ) -> Stream:
        calibration, rate_hz, units = self._fitted.calibration, self.sampling_frequency, self._units
        context = Context(
            calibration.layout, Finder(calibration.layout, self._detector, params, rate_hz), params, rate_hz
        )
        run = self._detector.start(rate_hz, gains, params.device)
        assigner: TemplateAssigner | SequenceAssigner
        if isinstance(units, Profiles):
            assigner = SequenceAssigner(context, run.delay, units, gains)
        else:
            assert units is not None and packed is not None
            assigner = TemplateAssigner(context, run.delay, units.whitening, packed, units.bank.units)
        channels, causal_filter = (
            (len(calibration.channel_ids), np.array(calibration.used)),
            CausalFilter(rate_hz, BAND_HZ, gains, stuck_samples),
        )
        return Stream(
            rate_hz, *channels, causal_filter, run, assigner, self._fitted.main_channels, self._propagation.rates_hz
        )

    def _sort_names(self) -> tuple[str, ...]:
        return ("follow_drift",)

    def _find(self, source: Source, params: RTSortParams, job: Job) -> list[Found]:
        packed, found = self._pack(params), []
        spans = source.spans(job.chunk_samples(source.recording))
        for segment in range(len(source.lengths)):
            stream = self._stream(params, source.gains, source.stuck_samples, packed)

            def score(span: Span, stream: Stream = stream) -> Scored | None:
                return stream._score(source.read(span))

            parts, masked = [], np.zeros(len(source.channels), int)
            for block in job.map(score, [span for span in spans if span.segment == segment], stateful=True):
                parts.append(stream._assign(block))
                if block is not None and block.flags.any():
                    masked += np.count_nonzero(block.flags, axis=0)
            spikes = np.concatenate([*parts, stream.flush()])
            found.append(Found(segment, spikes["sample_index"], spikes["unit_index"], masked))
            if len(stream.lost_units):
                job.warn(
                    f"Units {stream.lost_units.tolist()} were lost or fell silent before the end of segment {segment}."
                )
        return found

    def _unit_properties(self) -> dict[str, np.ndarray]:
        properties = super()._unit_properties()
        return {**properties, "root_channel_id": properties["main_channel_id"]}

    @classmethod
    def _band_hz(cls, params: RTSortParams) -> tuple[float, float]:
        return BAND_HZ

    @classmethod
    def _check(cls, recording: BaseRecording, params: RTSortParams) -> None:
        super()._check(recording, params)
        layout, other = (
            read_layout(recording),
            "or use PseudoSorter ('pseudosorter'), which sorts electrodes one by one",
        )
        if len(layout) < _MIN_CHANNELS or (not recording.has_probe() and layout.pitch_um > params.inner_radius_um):
            has = f"{len(layout)} channels and {'a' if recording.has_probe() else 'no'} probe"
            raise InputError(
                f"RT-Sort needs {_MIN_CHANNELS} or more close electrodes on a probe; the recording has {has}. "
                f"Attach a dense probe, {other}."
            )
        if layout.pitch_um > 1.01 * params.inner_radius_um:
            raise InputError(
                f"The electrodes' pitch is {layout.pitch_um:.0f} µm, and RT-Sort needs at most "
                f"{params.inner_radius_um:g} µm (inner_radius_um). Check the probe and its groups, {other}."
            )
        load_detector(params, recording.sampling_frequency)

    @classmethod
    def _learn(cls, fitted: Fitted[RTSortParams], source: Source, job: Job) -> Self:
        params, layout, rate_hz = fitted.params, fitted.calibration.layout, source.rate_hz
        detector = load_detector(params, rate_hz)
        if not len(layout):
            return cls(fitted, detector, Propagation.of_sequences([], rate_hz, 1.0), None)
        if not isinstance(detector, Detector):
            detector = detector.scaled_to(source)
        context = Context(layout, Finder(layout, detector, params, rate_hz), params, rate_hz)
        with job.stage("detection"):
            detected = detect(source, detector, context, job)
        with job.stage("sequences"):
            sequences = find_sequences(detected, context)
        units: _Templates | Profiles
        if params.match_templates:
            with job.stage("whitening"):
                whitening = fit_whitening(source, BAND_HZ, layout, params.outer_radius_um)
            with job.stage("templates"):
                learnt = refine(source, detected, sequences, whitening, context, job)
            units, propagation = (
                _Templates(whitening, learnt.bank),
                Propagation.of_templates(learnt, template_window(rate_hz)),
            )
        else:
            duration_s = detected.seconds(detected.sequence_spans, rate_hz)
            units, propagation = (
                Profiles.of(sequences, context),
                Propagation.of_sequences(sequences, rate_hz, duration_s),
            )
        return cls(replace(fitted, main_channels=propagation.channels[:, 0].copy()), detector, propagation, units)

    def _state(self) -> tuple[dict[str, Any], Arrays]:
        arrays = nest("detector", self._detector.weights) | nest("propagation", asdict(self._propagation))
        if isinstance(self._units, _Templates):
            arrays |= nest("whitening", asdict(self._units.whitening)) | nest("bank", asdict(self._units.bank))
        elif self._units is not None:
            arrays |= nest("profiles", asdict(self._units))
        return {"detector": self._detector.description()}, arrays

    @classmethod
    def _from_state(cls, fitted: Fitted[RTSortParams], state: dict[str, Any], arrays: Arrays) -> Self:
        calibration, count = fitted.calibration, len(fitted.main_channels)
        detector = restore_detector(state["detector"], unnest("detector", arrays))
        propagation = Propagation(**unnest("propagation", arrays))
        propagation.check(count, len(calibration.used))
        units: _Templates | Profiles | None = None
        if calibration.used and fitted.params.match_templates:
            units = _Templates(Whitening(**unnest("whitening", arrays)), Bank(**unnest("bank", arrays)))
            expect(units.whitening.variance, np.float32, (len(calibration.used),))
            units.bank.check(template_window(calibration.rate_hz), len(calibration.used), count)
        elif calibration.used:
            units = Profiles(**unnest("profiles", arrays))
            units.check(count, Finder(calibration.layout, detector, fitted.params, calibration.rate_hz).outer)
        return cls(fitted, detector, propagation, units)
