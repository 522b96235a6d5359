"""A fitted CUSP."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.linalg
from spikeinterface.core import BaseRecording, BaseSorting, NumpySorting

from ..core.errors import InputError
from ..core.jobs import Job
from ..core.networks import choose_device, torch_threads, weights_of
from ..core.storage import Arrays, nest, unnest
from ..pipeline.model import Fitted
from ..pipeline.unexplained import Reach
from ..pipeline.update import UpdatableModel, report_changes
from ..signal.calibration import fingerprint
from ..signal.cleaning.summary import name_some
from ..signal.peaks import Peaks
from ..signal.recalibration import same_channels
from ..signal.source import Source
from ..units.found import Found
from ..units.identity.lineage import Lineage
from ..units.identity.link import link_units
from ..units.quality import without_unsorted
from .bands import AP_BAND_HZ, SPAN_MS
from .clues import NO_DOUBT, Clues
from .events import EVENT_MS
from .finder import OnsetFinder
from .lfp import is_high_passed, lfp_source, open_lfp
from .likeness import Sketches, compare_sketches
from .network_files import Network, build_network, describe, load_network
from .numbering import Numbering
from .pairing import NO_PARTNER, Pairing, combine, with_unsorted
from .paper.finder import PaperFinder
from .params import CUSPParams
from .results import join_results
from .scanner import Scanner
from .simple_spikes import OurMethod, check_simple_sorter, our_method, run_other_sorter
from .simple_units import SimpleUnits, fit_simple_spikes, pair_units, unsorted_events

_FINDERS: dict[str, type[OnsetFinder] | type[PaperFinder]] = {"onset": OnsetFinder, "paper": PaperFinder}
_SAME_EVENT_UM = 200.0  # tuned: a complex spike is also seen along the cell's dendrites
_BEFORE_ONSET_MS = 3.0  # chosen: how late an onset may be placed
_SPANS_AT_A_TIME = 160  # about five minutes: enough events to follow the cells, in bounded memory


@dataclass
class _FromFitting:
    """For sorting the same source straight after fitting."""

    scanner: Scanner
    simple_sorting: BaseSorting | None = None


class CUSPModel(UpdatableModel[CUSPParams]):
    """Complex-spike units and, if one of our sorters found the simple spikes, those units too."""

    sorter_name = "cusp"
    _params_type = CUSPParams
    _method_sort_names = ("lfp_recording",)
    _names_fixed_in_update = ("events", "simple_spike_sorter", "simple_spike_params")

    def __init__(self, fitted: Fitted[CUSPParams], network: Network, *, uses_lfp: bool) -> None:
        super().__init__(fitted)
        self._network = network
        self._uses_lfp = uses_lfp
        self._finder: OnsetFinder | PaperFinder | None = None  # None if no channel is usable
        self._simple: SimpleUnits | None = None
        self._fitted_lfp: Any = None
        self._from_fitting: _FromFitting | None = None
        self._numbering: Numbering | None = None  # only after an update

    @property
    def unit_ids(self) -> np.ndarray:
        return np.arange(len(self._unit_numbering().channels))

    def _unit_numbering(self) -> Numbering:
        if self._numbering is not None:
            return self._numbering
        complex_count = len(self._fitted.main_channels)
        channels = np.array(self._fitted.calibration.used, np.int64)[self._fitted.main_channels]
        if self._simple is not None:
            channels = np.r_[channels, self._simple.main_channels]
        ids = np.arange(len(channels))
        return Numbering(ids=ids, channels=channels, are_complex=ids < complex_count)

    # Fitting

    @classmethod
    def _band_hz(cls, params: CUSPParams) -> tuple[float, float]:
        return AP_BAND_HZ

    @classmethod
    def _check(cls, recording: BaseRecording, params: CUSPParams) -> None:
        super()._check(recording, params)
        load_network(params.network)
        check_simple_sorter(recording, params)
        if params.lfp_recording is not None:
            open_lfp(params.lfp_recording, recording)

    @classmethod
    def _learn(cls, fitted: Fitted[CUSPParams], source: Source, job: Job) -> Self:
        params = fitted.params
        # A stored model must not describe a recording: opening that would run the reader that the file names.
        fitted = replace(fitted, params=params.model_copy(update={"lfp_recording": None}))
        model = cls(fitted, load_network(params.network), uses_lfp=params.lfp_recording is not None)
        if not fitted.calibration.used:
            return model
        if params.lfp_recording is None and is_high_passed(source):
            job.warn(
                "The recording is high-passed, so complex spikes lack their slow wave and some will be missed. "
                "Pass the field-potential stream as lfp_recording, or sort the wide-band signal."
            )
        scanner = model._new_scanner(source, params, job)
        spans = source.spread_spans(source.samples(SPAN_MS), params.fit_duration_s)
        with torch_threads():
            model._finder, main_channels = _FINDERS[params.events].learn(scanner, spans)
        model._fitted = replace(fitted, main_channels=main_channels)
        model._warn_of_doubts(job)
        model._fitted_lfp = params.lfp_recording
        model._from_fitting = _FromFitting(scanner)

        method = our_method(params)
        if method is not None:
            model._from_fitting.simple_sorting = model._learn_simple_spikes(method, source, params, job)
        return model

    def _doubts(self) -> np.ndarray:
        """What speaks against each of the model's complex-spike units."""
        if not isinstance(self._finder, OnsetFinder):
            return np.full(len(self._fitted.main_channels), NO_DOUBT)
        return np.array([Clues(*clues).doubt for clues in self._finder.clues], str)

    def _warn_of_doubts(self, job: Job) -> None:
        channel_ids = self._unit_properties()["main_channel_id"]
        doubted = [f"{channel} ({doubt})" for channel, doubt in zip(channel_ids, self._doubts()) if doubt != NO_DOUBT]
        if doubted:
            job.warn(
                f"Units on these channels may not be complex spikes, and are labelled mua: {name_some(doubted)}. "
                "Look at their overlaid events in the report."
            )

    def _learn_simple_spikes(self, method: OurMethod, source: Source, params: CUSPParams, job: Job) -> BaseSorting:
        model, simple_sorting = fit_simple_spikes(method, source, job)
        complex_sorting = without_unsorted(super()._sort(source, params, Job(params, quiet=True)))
        pairing = pair_units(complex_sorting, without_unsorted(simple_sorting), source, params, job)
        self._simple = SimpleUnits(model, pairing)
        return simple_sorting

    def _why_no_units(self) -> str:
        return f"no cluster of {self._fitted.params.min_events} or more complex spikes fires at a plausible rate."

    def _forget_recording(self) -> None:
        self._from_fitting = None

    # Sorting

    def _left_by_fitting(self, source: Source) -> _FromFitting | None:
        if self._from_fitting is not None and self._from_fitting.scanner.source is source:
            return self._from_fitting
        return None

    def _lfp_for(self, source: Source, given: Any) -> Source | None:
        if not self._uses_lfp:
            if given is not None:
                raise InputError("The model was fitted without lfp_recording. Sort without it, or fit again with it.")
            return None
        if given is not None:
            return lfp_source(given, source)
        if self._fitted_lfp is None or fingerprint(source.recording) != self._fitted.calibration.fingerprint:
            raise InputError(
                "The model was fitted with a field-potential stream. Pass this recording's as lfp_recording."
            )
        return lfp_source(self._fitted_lfp, source)

    def _new_scanner(self, source: Source, params: CUSPParams, job: Job) -> Scanner:
        return Scanner(
            source=source,
            lfp_source=self._lfp_for(source, params.lfp_recording),
            layout=self._fitted.calibration.layout,
            motion=self._fitted.motion_in(source).field,
            network=self._network.to(choose_device(params.device)),
            params=params,
            job=job,
        )

    def _find(self, source: Source, params: CUSPParams, job: Job) -> Found:
        assert self._finder is not None
        from_fitting = self._left_by_fitting(source)
        scanner = self._new_scanner(source, params, job) if from_fitting is None else from_fitting.scanner
        spans = source.spans(source.samples(SPAN_MS))
        if not spans:
            return Found([], Peaks.none())
        parts = []
        with torch_threads():
            # Batches of equal lengths, so that each has enough events.
            for batch in np.array_split(np.arange(len(spans)), 1 + len(spans) // _SPANS_AT_A_TIME):
                parts += self._finder.find(scanner, [spans[index] for index in batch])
        repeat = source.samples(self._finder.repeat_ms)
        return join_results(parts, repeat=repeat)

    def _reach(self) -> Reach:
        distances_um = self._fitted.calibration.layout.distances_um[self._fitted.main_channels]
        before, after = np.array([_BEFORE_ONSET_MS, EVENT_MS]) * self.sampling_frequency / 1000
        return Reach.on(distances_um <= _SAME_EVENT_UM, before=before, after=after)

    def _sort(self, source: Source, params: CUSPParams, job: Job) -> NumpySorting:
        if params.simple_spike_sorter is None or not len(source.channels):
            sorting = super()._sort(source, params, job)
        elif self._simple is None:
            sorting = self._sort_beside_other_sorter(source, params, job)
        else:
            sorting = self._sort_beside_own_units(self._simple, source, params, job)
        return sorting if self._numbering is None else self._numbering.apply(sorting, self._fitted.calibration)

    def _sort_beside_own_units(self, simple: SimpleUnits, source: Source, params: CUSPParams, job: Job) -> NumpySorting:
        from_fitting = self._left_by_fitting(source)
        simple_sorting = simple.sort(source, params, job) if from_fitting is None else from_fitting.simple_sorting
        own_sorting = self._sort_with(unsorted_events(simple_sorting, source), source, params, job)
        return self._combined(own_sorting, simple_sorting, simple.pairing, job, channel_order=slice(None))

    def _sort_beside_other_sorter(self, source: Source, params: CUSPParams, job: Job) -> NumpySorting:
        own_sorting = super()._sort(source, params, job)
        with job.stage("simple spikes"):
            simple_sorting = run_other_sorter(source, params)
        pairing = pair_units(without_unsorted(own_sorting), simple_sorting, source, params, job)
        # This pairing counts channels in the recording's order, which need not be the model's.
        names = self.channel_ids.astype(str).tolist()
        order = [names.index(str(name)) for name in source.recording.channel_ids]
        return self._combined(own_sorting, simple_sorting, pairing, job, channel_order=order)

    def _combined(
        self,
        own_sorting: BaseSorting,
        simple_sorting: BaseSorting,
        pairing: Pairing,
        job: Job,
        *,
        channel_order: list[int] | slice,
    ) -> NumpySorting:
        cell_ids, unsorted_ids = np.split(own_sorting.unit_ids, [len(self._fitted.main_channels)])
        sorting = combine(
            own_sorting.select_units(cell_ids),
            simple_sorting,
            pairing,
            channel_ids=self.channel_ids[channel_order],
            groups=np.array(self._fitted.calibration.groups)[channel_order],
        )
        if len(unsorted_ids):
            sorting = with_unsorted(sorting, own_sorting.select_units(unsorted_ids))
        summary = own_sorting.get_annotation("spikeinterface_ml")
        sorting.annotate(spikeinterface_ml={**summary, "stage_seconds": job.stage_seconds})
        return sorting

    def _unsorted_properties(self, electrodes: np.ndarray) -> dict[str, np.ndarray]:
        return {**super()._unsorted_properties(electrodes), "kind": np.full(len(electrodes), "other")}

    def _unit_properties(self) -> dict[str, np.ndarray]:
        return {**super()._unit_properties(), "doubt": self._doubts()}

    def _doubted_in_fitting(self) -> np.ndarray:
        return self._doubts() != NO_DOUBT

    def _properties_on(self, main_channels: np.ndarray) -> dict[str, np.ndarray]:
        count = len(main_channels)
        return {
            **super()._properties_on(main_channels),
            "kind": np.full(count, "complex"),
            "purkinje_cell": np.full(count, NO_PARTNER),
            "doubt": np.full(count, NO_DOUBT),
        }

    # Updating

    def _settings_for_update(self, recording: BaseRecording, params: dict[str, Any]) -> CUSPParams:
        if self.params["events"] == "paper":
            raise InputError("A CUSP with the paper's events cannot be updated. Fit it again with events='onset'.")
        settings = super()._settings_for_update(recording, params)
        if self._uses_lfp != (settings.lfp_recording is not None):
            raise InputError("Pass lfp_recording to an update if, and only if, the model was fitted with one.")
        return settings

    def _sketches(self) -> Sketches:
        assert not isinstance(self._finder, PaperFinder)
        return Sketches.of(self._finder, self._fitted.main_channels, self._fitted.calibration)

    def _chances_with(self, later: Self, source: Source, *, channel_indices: np.ndarray) -> np.ndarray:
        """(this model's own units, the later one's): that they are one cell. `later` was fitted on the source."""
        sketches = self._sketches()
        sketches = sketches._replace(channels=channel_indices[sketches.channels])
        chances = compare_sketches(sketches, later._sketches(), later._fitted.calibration.whole_layout)
        if later._simple is None:
            return chances
        return scipy.linalg.block_diag(chances, later._simple.chances_since(self._simple, source))

    def _update(
        self, recording: BaseRecording, params: CUSPParams, *, blind: np.ndarray, job: Job
    ) -> tuple[Self, Source]:
        later, source = self._fit_later(recording, params, blind=blind, job=job)
        channel_indices = same_channels(self._fitted.calibration, recording)
        numbering = self._unit_numbering()
        chances = np.zeros((len(self.unit_ids), len(later.unit_ids)))
        with job.stage("identity"):
            chances[numbering.ids] = self._chances_with(later, source, channel_indices=channel_indices)
        links = link_units(chances)
        later._lineage = Lineage.of(links, earlier=[])
        report_changes(later._lineage, job)
        later._fitted = replace(later._fitted, notes=list(job.notes))
        later._numbering = numbering.followed_by(
            later._unit_numbering(), ids=links.ids, channel_indices=channel_indices
        )
        return later, source

    # Storing

    def _state(self) -> tuple[dict[str, Any], Arrays]:
        state = {"network": describe(self._network), "uses_lfp": self._uses_lfp}
        arrays = nest("network", weights_of(self._network))
        if self._finder is not None:
            arrays |= self._finder.to_arrays()
        if self._simple is not None:
            simple_state, simple_arrays = self._simple.stored()
            state |= simple_state
            arrays |= simple_arrays
        if self._numbering is not None:
            arrays |= self._numbering.to_arrays()
        return state, arrays

    @classmethod
    def _from_state(cls, fitted: Fitted[CUSPParams], state: dict[str, Any], arrays: Arrays) -> Self:
        params = fitted.params
        if params.lfp_recording is not None:
            raise ValueError("a stored model cannot name a recording")
        model = cls(
            fitted, build_network(state["network"], unnest("network", arrays)), uses_lfp=bool(state["uses_lfp"])
        )
        channels = len(fitted.calibration.used)
        if not channels:
            return model
        model._finder = _FINDERS[params.events].from_arrays(
            arrays, main_channels=fitted.main_channels, channels=channels
        )
        all_channels = len(model.channel_ids)
        method = our_method(params)
        if method is not None:
            num_complex = len(fitted.main_channels)
            model._simple = SimpleUnits.load(method, state, arrays, num_complex=num_complex, channels=all_channels)
        model._numbering = Numbering.from_arrays(arrays, own_units=len(model.unit_ids), channels=all_channels)
        model._lineage = Lineage.from_arrays(arrays, units=len(model.unit_ids), channels=all_channels, samples=0)
        return model
