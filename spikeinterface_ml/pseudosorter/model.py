"""A fitted PseudoSorter."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..core.jobs import Job
from ..core.storage import Arrays
from ..pipeline.model import Fitted
from ..pipeline.templates import TemplateModel, Templates
from ..signal.source import Source
from ..signal.spans import Span
from ..units.found import Found
from ..units.learning.sample import span_samples
from ..units.matching.spans import SpanSorter
from .fit import fit_units
from .paper.classifiers import ClassifierUnits
from .params import PseudoSorterParams
from .templates import TemplateUnits, template_window


class PseudoSorterModel(TemplateModel[PseudoSorterParams]):
    """Each electrode's units, as templates or, with ``match_templates=False``, as classifiers."""

    sorter_name = "pseudosorter"
    _params_type = PseudoSorterParams
    _names_fixed_in_update = ("match_templates", "freq_min_hz", "freq_max_hz", "stretch")

    def __init__(self, fitted: Fitted[PseudoSorterParams], units: TemplateUnits | ClassifierUnits | None) -> None:
        super().__init__(fitted)
        self._units = units  # None if no channel is usable

    @classmethod
    def _band_hz(cls, params: PseudoSorterParams) -> tuple[float, float]:
        return params.freq_min_hz, params.freq_max_hz

    @classmethod
    def _learn(cls, fitted: Fitted[PseudoSorterParams], source: Source, job: Job) -> Self:
        if not fitted.calibration.used:
            return cls(fitted, units=None)
        fitted, units, trains = fit_units(fitted, source, job)
        return cls(fitted, units)._without_empty_units(source, trains, job)

    def _find(self, source: Source, params: PseudoSorterParams, job: Job) -> Found:
        samples = job.chunk_samples(source.recording)
        if isinstance(self._units, TemplateUnits):
            samples = span_samples(source)  # templates and peaks then depend on where a span starts
        return self._find_in(source.spans(samples), source, params, job)

    def _find_in(self, spans: list[Span], source: Source, params: PseudoSorterParams, job: Job) -> Found:
        assert self._units is not None
        # Straight after fitting, `params` are still the user's, without the stretch that was measured.
        params = params.model_copy(update={"stretch": self._fitted.params.stretch})
        return self._units.find(source, spans, replace(self._fitted, params=params), job)

    def _span_sorter(self, source: Source, params: PseudoSorterParams) -> SpanSorter | None:
        return self._units.span_sorter(source, self._fitted) if isinstance(self._units, TemplateUnits) else None

    def _templates(self) -> Templates | None:
        if not isinstance(self._units, TemplateUnits):
            return None
        return Templates(self._units.bank, self._units.whitening, template_window(self._fitted))

    def _renumbered(self, fitted: Fitted[PseudoSorterParams], ids: np.ndarray) -> Self:
        assert isinstance(self._units, TemplateUnits)
        return type(self)(fitted, replace(self._units, bank=self._units.bank.renumbered(ids)))

    def _state(self) -> tuple[dict[str, Any], Arrays]:
        sites = list(self._units.sites) if isinstance(self._units, ClassifierUnits) else []
        arrays = {} if self._units is None else self._units.to_arrays()
        return {"sites": sites}, arrays

    @classmethod
    def _from_state(cls, fitted: Fitted[PseudoSorterParams], state: dict[str, Any], arrays: Arrays) -> Self:
        if not fitted.calibration.used:
            return cls(fitted, units=None)
        if fitted.params.match_templates:
            return cls(fitted, TemplateUnits.from_arrays(arrays, fitted))
        return cls(fitted, ClassifierUnits.from_arrays(arrays, state["sites"], fitted))
