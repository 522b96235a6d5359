"""What all methods share in carrying their units' ids over to a later recording."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from spikeinterface.core import BaseRecording

from ..core.errors import InputError
from ..core.jobs import Job
from ..core.storage import Arrays
from ..signal.cleaning.summary import name_some
from ..signal.periods import blind_periods
from ..signal.recalibration import same_channels
from ..signal.source import Source
from ..units.identity.lineage import KEPT, LOST, NEW, Lineage
from .model import CalibratedModel, Fitted, Params

if TYPE_CHECKING:
    import pandas as pd


class UpdatableModel(CalibratedModel[Params]):
    _names_fixed_in_update: ClassVar[tuple[str, ...]] = ()  # with other values, the units could not be compared

    def __init__(self, fitted: Fitted[Params]) -> None:
        super().__init__(fitted)
        self._lineage: Lineage | None = None

    @property
    def unit_changes(self) -> "pd.DataFrame | None":
        """After `update`, each unit's `status` (kept, lost or new) and the `confidence` that it is right. Else None."""
        return None if self._lineage is None else self._lineage.table()

    def update(self, recording: BaseRecording, **params: Any) -> Self:
        """Learn the units of a later recording, and give the cells that this model knows their old ids.

        Parameters
        ----------
        recording
            With the model's channels, in any order, and its sampling rate.
        **params
            As for `fit`. The others stay as they are in this model, apart from its stimulus times and excluded periods.

        Returns
        -------
        model
            A new one; this one does not change. New cells get the next ids, and units that were not found again stay,
            without spikes. Its `unit_changes` says which is which.
        """
        settings = self._settings_for_update(recording, params)
        model, source = self._update(recording, settings, blind=blind_periods(recording, settings), job=Job(settings))
        model._keep_for_sorting(source)
        return model

    def _settings_for_update(self, recording: BaseRecording, params: dict[str, Any]) -> Params:
        """Refuses what cannot work, before any long work."""
        inherited = self._inherited_params(params) | {"preset": "default"}  # all values are given
        settings: Any = self._params_type.checked(inherited | params)
        fixed = ("preset", *self._names_fixed_in_update)
        changed = [name for name in fixed if getattr(settings, name) != inherited[name]]
        if changed:
            raise InputError(f"{changed} cannot change in an update, or the units could not be compared. Leave it out.")
        self._check(recording, settings)
        same_channels(self._fitted.calibration, recording)
        return settings

    def _fit_later(
        self, recording: BaseRecording, params: Params, *, blind: np.ndarray, job: Job
    ) -> tuple[Self, Source]:
        later, source = self._fit(recording, params, blind=blind, job=job)
        if not later._fitted.calibration.used:
            raise InputError("Every channel of the recording is flat or masked. Check the stream and the data type.")
        return later, source

    def _stored(self) -> tuple[dict[str, Any], Arrays]:
        description, arrays = super()._stored()
        return description, arrays if self._lineage is None else arrays | self._lineage.to_arrays()

    @abstractmethod
    def _update(self, recording: BaseRecording, params: Params, *, blind: np.ndarray, job: Job) -> tuple[Self, Source]:
        """Like `_fit`, with the earlier ids and a lineage."""


def report_changes(lineage: Lineage, job: Job) -> None:
    lost = lineage.units_with(LOST)
    kept_count = len(lineage.units_with(KEPT))
    job.note(f"{kept_count} units kept their ids, {len(lost)} were lost, and {len(lineage.units_with(NEW))} are new.")
    if len(lost):
        job.warn(
            f"Units {name_some(lost.tolist())} were not surely found again, and have no spikes. That need not mean "
            "that their cells are silent: they may be among the new units. See the model's unit_changes."
        )
