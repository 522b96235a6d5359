"""A fitted CUSP."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting, NumpySorting

from ..core.calibration import fingerprint, source_for
from ..core.errors import InputError
from ..core.jobs import Job
from ..core.model import Fitted, Found, Model
from ..core.networks import choose_device, torch_threads, weights_of
from ..core.source import Source, Span
from ..core.storage import Arrays, expect, nest, unnest
from .bands import AP_BAND_HZ, BLOCK_MS, Block
from .events import FEATURE_COUNT, Events, find_events
from .exemplars import Exemplars
from .lfp import is_high_passed, lfp_source, open_lfp
from .network_files import Network, build_network, describe, load_network
from .pairing import Pairing, combine, find_pairing
from .paper_network import block_channels
from .paper_steps import PAPER_FEATURES, Candidates, anchor_channels, find_paper_candidates, learn_paper_units
from .params import CUSPParams
from .simple_spikes import check_simple_sorter, own_method, run_other_sorter
from .units import learn_units

_REPEAT_MS = {"onset": 12.0, "paper": 1.0}


@dataclass(frozen=True)
class _Seen:
    """What the network found in one block, with times as indices into the block's chunk."""

    empty: Found  # with the block's masked samples
    first_sample: int
    events: Any  # Events or Candidates
    traces: np.ndarray | None


class CUSPModel(Model[CUSPParams]):
    """Complex-spike units and, if one of our sorters found the simple spikes, those units too."""

    sorter_name, _params_type = "cusp", CUSPParams

    def __init__(
        self, fitted: Fitted[CUSPParams], network: Network, exemplars: Exemplars, thresholds: np.ndarray, uses_lfp: bool
    ) -> None:
        super().__init__(fitted)
        self._network, self._exemplars, self._thresholds, self._uses_lfp = network, exemplars, thresholds, uses_lfp
        self._simple: tuple[Model[Any], Pairing] | None = None
        self._fitted_lfp: Any = None
        # Results for the fitted source, which sorting it straight away would otherwise compute again.
        self._known: tuple[Source, dict[Span, _Seen], BaseSorting | None] | None = None

    @property
    def unit_ids(self) -> np.ndarray:
        return np.arange(len(self._fitted.main_channels) + (len(self._simple[1].kept) if self._simple else 0))

    @classmethod
    def _band_hz(cls, params: CUSPParams) -> tuple[float, float]:
        return AP_BAND_HZ

    @classmethod
    def _why_no_units(cls, params: CUSPParams) -> str:
        return f"no cluster of {params.dbscan_min_samples} or more complex spikes fires at a plausible rate."

    @classmethod
    def _check(cls, recording: BaseRecording, params: CUSPParams) -> None:
        super()._check(recording, params)
        load_network(params.network)
        check_simple_sorter(recording, params)
        if params.lfp_recording is not None:
            open_lfp(params.lfp_recording, recording)

    def _sort_names(self) -> tuple[str, ...]:
        return ("lfp_recording",)

    def _blocks(self, source: Source, lfp: Any) -> Callable[[Span], Block]:
        if self._uses_lfp and lfp is None:
            if self._fitted_lfp is None or fingerprint(source.recording) != self._fitted.calibration.fingerprint:
                raise InputError(
                    "The model was fitted with a field-potential stream. Pass this recording's as lfp_recording."
                )
            lfp = self._fitted_lfp
        if lfp is not None and not self._uses_lfp:
            raise InputError("The model was fitted without lfp_recording. Sort without it, or fit again with it.")
        slow = None if lfp is None else lfp_source(lfp, source)
        return lambda span: Block(source, self._fitted.calibration.layout, span, slow)

    def _look(self, source: Source, spans: list[Span], params: CUSPParams, job: Job) -> list[_Seen]:
        blocks, network = self._blocks(source, params.lfp_recording), self._network.to(choose_device(params.device))
        known = self._known[1] if self._known and self._known[0] is source else {}

        def look(span: Span) -> _Seen:
            if span in known:
                return known[span]
            block, nothing = blocks(span), np.empty(0, np.int64)
            if params.events == "paper":
                found, traces = find_paper_candidates(block, network, params)
                return _Seen(Found.in_chunk(block.chunk, nothing, nothing), block.chunk.first_sample, found, traces)
            events = find_events(block, network, params.first_pass, params.min_probability)
            return _Seen(Found.in_chunk(block.chunk, nothing, nothing), block.chunk.first_sample, events, None)

        with torch_threads():
            return list(job.map(look, spans))

    def _above_threshold(self, found: Candidates) -> Candidates:
        return found.select(found.heights > self._thresholds[found.anchors])

    @classmethod
    def _learn(cls, fitted: Fitted[CUSPParams], source: Source, job: Job) -> Self:
        params, layout, nothing = fitted.params, fitted.calibration.layout, np.empty(0, np.int64)
        # A stored model must not describe a recording: opening that would run the reader that the file names.
        fitted = replace(fitted, params=params.model_copy(update={"lfp_recording": None}))
        exemplars = Exemplars.of(
            np.empty((0, PAPER_FEATURES if params.events == "paper" else FEATURE_COUNT)), nothing, nothing, 0
        )
        model = cls(
            fitted, load_network(params.network), exemplars, np.zeros(len(layout)), params.lfp_recording is not None
        )
        model._fitted_lfp = params.lfp_recording
        if not len(layout):
            return model
        if params.lfp_recording is None and is_high_passed(source):
            job.warn(
                "The recording is high-passed, so complex spikes lack their slow wave and some will be missed. "
                "Pass the field-potential stream as lfp_recording, or sort the wide-band signal."
            )
        spans = source.spread_spans(source.samples(BLOCK_MS), params.fit_duration_s)
        with job.stage("network"):
            seen = model._look(source, spans, params, job)
        with job.stage("clustering"):
            starts = [source.timeline_start(own.empty.segment) + own.first_sample for own in seen]
            parts = [own.events._replace(samples=own.events.samples + start) for own, start in zip(seen, starts)]
            columns, duration_s = map(np.concatenate, zip(*parts)), sum(span.samples for span in spans) / source.rate_hz
            if params.events == "paper":
                traces = np.concatenate([own.traces for own in seen], axis=1)
                model._thresholds[anchor_channels(layout)] = np.quantile(traces, params.threshold_quantile, axis=1)
                learnt = learn_paper_units(
                    model._above_threshold(Candidates(*columns)), layout, duration_s, source.rate_hz, params
                )
            else:
                learnt = learn_units(Events(*columns), layout, duration_s, source.rate_hz, params)
        model._exemplars, model._fitted = learnt[0], replace(fitted, main_channels=learnt[1])
        model._known = source, dict(zip(spans, seen)), None
        if (method := own_method(params)) is not None:
            with job.stage("simple spikes"):
                inner_job = Job(method[1], quiet=True)
                simple, inner_source = method[0]._fit(source.recording, method[1], source.blind, inner_job)
                sorting = simple._sort(inner_source, method[1], inner_job)
            complex_sorting = Model._sort(model, source, params, job)
            with job.stage("pairing"):
                model._simple = (
                    simple,
                    find_pairing(
                        complex_sorting, sorting, source.recording, params.max_pause_ratio, params.pair_radius_um
                    )[0],
                )
            model._known = source, model._known[1], sorting
        return model

    def _forget_recording(self) -> None:
        self._known = None

    def _assigned(self, seen: _Seen, params: CUSPParams) -> Found:
        groups = self._fitted.calibration.layout.group_indices
        if params.events == "paper":
            found = self._above_threshold(seen.events)
            units = self._exemplars.assign(found.features, found.anchors)
            found, units = found.select(units >= 0), units[units >= 0]
            slots = (block_channels(groups, found.anchors) == self._fitted.main_channels[units, None]).argmax(axis=1)
            samples = found.final_samples[np.arange(len(slots)), slots]
        else:
            units = self._exemplars.assign(seen.events.features, groups[seen.events.channels])
            samples, units = seen.events.samples[units >= 0], units[units >= 0]
        return seen.empty._replace(samples=samples + seen.first_sample, units=units)

    def _find(self, source: Source, params: CUSPParams, job: Job) -> list[Found]:
        spans, found = source.spans(source.samples(BLOCK_MS)), []
        for segment in range(len(source.lengths)):
            own = [span for span in spans if span.segment == segment]
            parts = [
                self._assigned(seen, params)
                for start in range(0, len(own), 256)
                for seen in self._look(source, own[start : start + 256], params, job)
            ]
            if parts:
                samples, units = (
                    np.concatenate([part.samples for part in parts]),
                    np.concatenate([part.units for part in parts]),
                )
                order = np.lexsort((samples, units))
                samples, units = samples[order], units[order]
                # Each complex spike once, also where two blocks or two places saw it.
                first = (np.diff(samples, prepend=0) > source.samples(_REPEAT_MS[params.events])) | (
                    np.diff(units, prepend=-1) > 0
                )
                found.append(
                    Found(segment, samples[first], units[first], np.sum([part.masked for part in parts], axis=0))
                )
        return found

    def _sort(self, source: Source, params: CUSPParams, job: Job) -> NumpySorting:
        complex_sorting = super()._sort(source, params, job)
        if params.simple_spike_sorter is None or not len(source.channels):
            return complex_sorting
        with job.stage("simple spikes"):
            if self._simple is None:
                simple = run_other_sorter(source, params)
                pairing = find_pairing(
                    complex_sorting, simple, source.recording, params.max_pause_ratio, params.pair_radius_um
                )[0]
            elif self._known and self._known[0] is source:
                simple, pairing = self._known[2], self._simple[1]
            else:
                (model, pairing), inner_job = self._simple, Job(params, quiet=True)
                inner_source = source_for(model._fitted.calibration, source.recording, source.blind, inner_job)
                simple = model._sort(inner_source, model._fitted.params, inner_job)
        ids, groups = self.channel_ids, np.array(self._fitted.calibration.groups)
        if self._simple is None:
            order = [ids.astype(str).tolist().index(str(name)) for name in source.recording.channel_ids]
            ids, groups = ids[order], groups[order]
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
        arrays = nest("network", weights_of(self._network)) | nest("exemplars", asdict(self._exemplars))
        if self._simple is not None:
            description, own = self._simple[0]._stored()
            state, arrays = (
                state | {"simple": description, "pairing": asdict(self._simple[1])},
                arrays | nest("simple", own),
            )
        return state, {**arrays, "thresholds": self._thresholds}

    @classmethod
    def _from_state(cls, fitted: Fitted[CUSPParams], state: dict[str, Any], arrays: Arrays) -> Self:
        params, count = fitted.params, len(fitted.main_channels)
        if params.lfp_recording is not None:
            raise ValueError("a stored model cannot name a recording")
        exemplars = Exemplars(**unnest("exemplars", arrays))
        exemplars.check(count, PAPER_FEATURES if params.events == "paper" else FEATURE_COUNT)
        expect(arrays["thresholds"], np.float64, (len(fitted.calibration.used),))
        network = build_network(state["network"], unnest("network", arrays))
        model = cls(fitted, network, exemplars, arrays["thresholds"], bool(state["uses_lfp"]))
        if (method := own_method(params)) is not None and fitted.calibration.used:
            model._simple = method[0]._load(state["simple"], unnest("simple", arrays)), Pairing(**state["pairing"])
            model._simple[1].check(count, len(model._simple[0].unit_ids), len(model.channel_ids))
        return model
