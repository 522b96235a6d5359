"""What models made of templates add: carrying their units' ids over to a later recording."""

from abc import abstractmethod
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
from spikeinterface.core import BaseRecording

from ..core.errors import InputError
from ..core.jobs import Job
from ..core.params import TemplateSorterParams
from ..core.storage import Arrays
from ..signal.calibration import Calibration
from ..signal.cleaning.summary import name_some
from ..signal.model import CalibratedModel, Fitted
from ..signal.periods import blind_periods
from ..signal.recalibration import same_channels, source_for
from ..signal.source import Source
from ..signal.whitening import Whitening
from .bank import Bank
from .identity.lineage import KEPT, LOST, NEW, Lineage
from .identity.link import link_units
from .identity.portraits import Portrait, portraits_of

if TYPE_CHECKING:
    import pandas as pd

Params = TypeVar("Params", bound=TemplateSorterParams)


class Templates(NamedTuple):
    bank: Bank
    whitening: Whitening


def _change_of_gain(earlier: Calibration, later: Calibration, source: Source) -> float:
    """From the earlier portraits' units to the later ones'. `source` reads the later recording at the earlier gain."""
    microvolts = np.array(later.microvolts_per_unit or np.ones(len(later.channel_ids)))[source.channels]
    is_read = source.gains > 0
    if not is_read.any():
        return 1.0
    return float(np.median(microvolts[is_read] / (source.gains * earlier.noise_sizes)[is_read]))


class TemplateModel(CalibratedModel[Params]):
    _waveform_names: ClassVar[tuple[str, ...]] = ()  # the method's parameters that shape a template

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
        model, _ = self._update(recording, settings, blind=blind_periods(recording, settings), job=Job(settings))
        return model

    def _settings_for_update(self, recording: BaseRecording, params: dict[str, Any]) -> Params:
        """Refuses what cannot work, before any long work."""
        if not self.params["match_templates"]:
            raise InputError("Only a model with templates can be updated. Fit it again with match_templates=True.")
        inherited = self._inherited_params(params) | {"preset": "default"}  # all values are given
        if self.params["preset"] == "default" and self._params_type.safeguards_off().items() <= inherited.items():
            # A model of format 1 lacks the safeguards; nobody turned them off.
            inherited |= dict.fromkeys(self._params_type.safeguards_off(), True)
        settings: Any = self._params_type.checked(inherited | params)
        fixed = ("preset", "match_templates", *self._waveform_names)
        changed = [name for name in fixed if getattr(settings, name) != inherited[name]]
        if changed:
            raise InputError(f"{changed} cannot change in an update, or the units could not be compared. Leave it out.")
        self._check(recording, settings)
        same_channels(self._fitted.calibration, recording)
        return settings

    def _portraits(self, *, at_end: bool) -> list[Portrait]:
        """Templates that change with time are taken at the recording's end or start, where two days are most alike."""
        templates = self._templates()
        keyframe: int | None = -1 if at_end else 0
        if self._fitted.motion.field.moves:  # the keyframes are shifts
            keyframe = None
        present = [] if templates is None else portraits_of(*templates, self._fitted.calibration, keyframe=keyframe)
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

    def _update(self, recording: BaseRecording, params: Params, *, blind: np.ndarray, job: Job) -> tuple[Self, Source]:
        later, source = self._fit(recording, params, blind=blind, job=job)
        calibration = later._fitted.calibration
        if not calibration.used:
            raise InputError("Every channel of the recording is flat or masked. Check the stream and the data type.")
        with job.stage("identity"):
            portraits = self._portraits_in(calibration, source, params)
            links = link_units(
                portraits,
                later._portraits(at_end=False),
                calibration.whole_layout,
                earlier_count=len(self.unit_ids),
                later_count=len(later.unit_ids),
            )
        lineage = Lineage.of(links, portraits)
        _report(lineage, job)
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

    def _stored(self) -> tuple[dict[str, Any], Arrays]:
        description, arrays = super()._stored()
        return description, arrays if self._lineage is None else arrays | self._lineage.to_arrays()

    @classmethod
    def _load(cls, description: dict[str, Any], arrays: Arrays) -> Self:
        model = super()._load(description, arrays)
        templates = model._templates()
        if templates is not None:
            model._lineage = Lineage.from_arrays(
                arrays,
                units=len(model.unit_ids),
                channels=len(model.channel_ids),
                samples=templates.bank.waveforms.shape[2],
            )
        return model

    # What each method provides

    @abstractmethod
    def _templates(self) -> Templates | None:
        """None if no channel is usable, or the units are not templates."""

    @abstractmethod
    def _renumbered(self, fitted: Fitted[Params], ids: np.ndarray) -> Self:
        """A model with `fitted`, in which this one's units have those ids. Its other units have no template."""


def _report(lineage: Lineage, job: Job) -> None:
    lost = lineage.units_with(LOST)
    kept_count = len(lineage.units_with(KEPT))
    job.note(f"{kept_count} units kept their ids, {len(lost)} were lost, and {len(lineage.units_with(NEW))} are new.")
    if len(lost):
        job.warn(
            f"Units {name_some(lost.tolist())} were not surely found again, and have no spikes. That need not mean "
            "that their cells are silent: they may be among the new units. See the model's unit_changes."
        )
