"""A fitted CUSP."""

from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting, NumpySorting

from ..core.errors import InputError
from ..core.jobs import Job
from ..core.networks import choose_device, torch_threads, weights_of
from ..core.storage import Arrays, nest, unnest
from ..signal.calibration import fingerprint, source_for
from ..signal.model import Fitted, Found, Model
from ..signal.source import Source
from .bands import AP_BAND_HZ, BLOCK_MS, Block
from .finders import FINDERS, OnsetFinder, PaperFinder, Reading
from .lfp import is_high_passed, lfp_source, open_lfp
from .network_files import Network, build_network, describe, load_network
from .pairing import Pairing, combine, find_pairing
from .params import CUSPParams
from .simple_spikes import check_simple_sorter, own_method, run_other_sorter

_BLOCKS_AT_A_TIME = 160


class CUSPModel(Model[CUSPParams]):
    """Complex-spike units and, if one of our sorters found the simple spikes, those units too."""

    sorter_name, _params_type = "cusp", CUSPParams

    def __init__(self, fitted: Fitted[CUSPParams], network: Network, uses_lfp: bool) -> None:
        super().__init__(fitted)
        self._network, self._uses_lfp = network, uses_lfp
        self._finder: OnsetFinder | PaperFinder | None = None
        self._simple: tuple[Model[Any], Pairing] | None = None
        self._fitted_lfp: Any = None
        # From fitting, for sorting the same source straight afterwards.
        self._fitted_reading: Reading | None = None
        self._fitted_simple: BaseSorting | None = None

    @property
    def unit_ids(self) -> np.ndarray:
        return np.arange(len(self._fitted.main_channels) + (len(self._simple[1].kept) if self._simple else 0))

    @classmethod
    def _band_hz(cls, params: CUSPParams) -> tuple[float, float]:
        return AP_BAND_HZ

    @classmethod
    def _why_no_units(cls, params: CUSPParams) -> str:
        return f"no cluster of {params.min_events} or more complex spikes fires at a plausible rate."

    @classmethod
    def _check(cls, recording: BaseRecording, params: CUSPParams) -> None:
        super()._check(recording, params)
        load_network(params.network)
        check_simple_sorter(recording, params)
        if params.lfp_recording is not None:
            open_lfp(params.lfp_recording, recording)

    def _sort_names(self) -> tuple[str, ...]:
        return ("lfp_recording",)

    def _is_fitted_source(self, source: Source) -> bool:
        return self._fitted_reading is not None and self._fitted_reading.source is source

    def _reading(self, source: Source, params: CUSPParams, job: Job) -> Reading:
        if self._fitted_reading is not None and self._is_fitted_source(source):
            return self._fitted_reading
        lfp, layout = params.lfp_recording, self._fitted.calibration.layout
        if self._uses_lfp and lfp is None:
            if self._fitted_lfp is None or fingerprint(source.recording) != self._fitted.calibration.fingerprint:
                raise InputError(
                    "The model was fitted with a field-potential stream. Pass this recording's as lfp_recording."
                )
            lfp = self._fitted_lfp
        if lfp is not None and not self._uses_lfp:
            raise InputError("The model was fitted without lfp_recording. Sort without it, or fit again with it.")
        slow = None if lfp is None else lfp_source(lfp, source)
        network = self._network.to(choose_device(params.device))
        return Reading(source, layout, lambda span: Block(source, layout, span, slow), network, params, job)

    @classmethod
    def _learn(cls, fitted: Fitted[CUSPParams], source: Source, job: Job) -> Self:
        params = fitted.params
        # A stored model must not describe a recording: opening that would run the reader that the file names.
        fitted = replace(fitted, params=params.model_copy(update={"lfp_recording": None}))
        model = cls(fitted, load_network(params.network), params.lfp_recording is not None)
        if not len(source.channels):
            return model
        if params.lfp_recording is None and is_high_passed(source):
            job.warn(
                "The recording is high-passed, so complex spikes lack their slow wave and some will be missed. "
                "Pass the field-potential stream as lfp_recording, or sort the wide-band signal."
            )
        spans = source.spread_spans(source.samples(BLOCK_MS), params.fit_duration_s)
        model._fitted_lfp, model._fitted_reading = params.lfp_recording, model._reading(source, params, job)
        with torch_threads():
            model._finder, main_channels = FINDERS[params.events].learn(model._fitted_reading, spans)
        model._fitted = replace(fitted, main_channels=main_channels)
        if (method := own_method(params)) is not None:
            with job.stage("simple spikes"):
                inner_job = Job(method[1], quiet=True)
                simple, inner_source = method[0]._fit(source.recording, method[1], source.blind, inner_job)
                model._fitted_simple = simple._sort(inner_source, method[1], inner_job)
            model._simple = (
                simple,
                cls._pair(Model._sort(model, source, params, job), model._fitted_simple, source, params, job),
            )
        return model

    @staticmethod
    def _pair(
        complex_sorting: BaseSorting, simple: BaseSorting, source: Source, params: CUSPParams, job: Job
    ) -> Pairing:
        with job.stage("pairing"):
            return find_pairing(
                complex_sorting, simple, source.recording, params.max_pause_ratio, params.pair_radius_um
            )[0]

    def _forget_recording(self) -> None:
        self._fitted_reading = self._fitted_simple = None

    def _find(self, source: Source, params: CUSPParams, job: Job) -> list[Found]:
        assert self._finder is not None
        reading, spans, found = self._reading(source, params, job), source.spans(source.samples(BLOCK_MS)), []
        # Of equal lengths, so that each has enough events to follow the cells.
        batches = np.array_split(np.arange(len(spans)), 1 + len(spans) // _BLOCKS_AT_A_TIME) if spans else []
        with torch_threads():
            everything = [
                part for rows in batches for part in self._finder.find(reading, spans[rows[0] : rows[-1] + 1])
            ]
        for segment in sorted({part.segment for part in everything}):
            _, samples, units, masked = zip(*(part for part in everything if part.segment == segment))
            times, labels = np.concatenate(samples), np.concatenate(units)
            order = np.lexsort((times, labels))
            times, labels = times[order], labels[order]
            # Each complex spike once, also where two blocks or two places saw it.
            first = (np.diff(times, prepend=0) > source.samples(self._finder.repeat_ms)) | (
                np.diff(labels, prepend=-1) > 0
            )
            found.append(Found(segment, times[first], labels[first], np.sum(masked, axis=0)))
        return found

    def _sort(self, source: Source, params: CUSPParams, job: Job) -> NumpySorting:
        complex_sorting = super()._sort(source, params, job)
        if params.simple_spike_sorter is None or not len(source.channels):
            return complex_sorting
        ids, groups = self.channel_ids, np.array(self._fitted.calibration.groups)
        if self._simple is None:
            with job.stage("simple spikes"):
                simple = run_other_sorter(source, params)
            pairing = self._pair(complex_sorting, simple, source, params, job)
            order = [ids.astype(str).tolist().index(str(name)) for name in source.recording.channel_ids]
            ids, groups = ids[order], groups[order]
        elif self._is_fitted_source(source):
            simple, pairing = self._fitted_simple, self._simple[1]
        else:
            (model, pairing), inner_job = self._simple, Job(params, quiet=True)
            with job.stage("simple spikes"):
                inner_source = source_for(model._fitted.calibration, source.recording, source.blind, inner_job)
                simple = model._sort(inner_source, model._fitted.params, inner_job)
        sorting = combine(complex_sorting, simple, pairing, ids, groups)
        sorting.annotate(
            spikeinterface_ml={
                **complex_sorting.get_annotation("spikeinterface_ml"),
                "stage_seconds": job.stage_seconds,
            }
        )
        return sorting

    def _unit_properties(self) -> dict[str, np.ndarray]:
        count = len(self._fitted.main_channels)
        return {**super()._unit_properties(), "kind": np.full(count, "complex"), "purkinje_cell": np.full(count, -1)}

    def _state(self) -> tuple[dict[str, Any], Arrays]:
        state = {"network": describe(self._network), "uses_lfp": self._uses_lfp}
        arrays = nest("network", weights_of(self._network)) | ({} if self._finder is None else self._finder.arrays())
        if self._simple is not None:
            description, own = self._simple[0]._stored()
            state |= {"simple": description, "pairing": asdict(self._simple[1])}
            arrays |= nest("simple", own)
        return state, arrays

    @classmethod
    def _from_state(cls, fitted: Fitted[CUSPParams], state: dict[str, Any], arrays: Arrays) -> Self:
        params, channels = fitted.params, len(fitted.calibration.used)
        if params.lfp_recording is not None:
            raise ValueError("a stored model cannot name a recording")
        model = cls(fitted, build_network(state["network"], unnest("network", arrays)), bool(state["uses_lfp"]))
        if channels:
            model._finder = FINDERS[params.events].restore(arrays, fitted.main_channels, channels)
        if channels and (method := own_method(params)) is not None:
            model._simple = method[0]._load(state["simple"], unnest("simple", arrays)), Pairing(**state["pairing"])
            model._simple[1].check(len(fitted.main_channels), len(model._simple[0].unit_ids), len(model.channel_ids))
        return model
