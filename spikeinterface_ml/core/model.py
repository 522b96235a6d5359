"""What users can do with a fitted model of any method. `pipeline/model.py` adds the steps that read a recording."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from spikeinterface.core import BaseRecording, NumpySorting

from .errors import InputError
from .params import CHUNK_NAMES, CLEANING_NAMES, JOB_NAMES, TIME_NAMES, SorterParams
from .storage import Arrays, write_model

_SORT_NAMES = (
    *JOB_NAMES,
    *TIME_NAMES,
    "stimulus_before_ms",
    "stimulus_after_ms",
    "device",
    *CLEANING_NAMES,
    "keep_unsorted",
)


class Model(ABC):
    """Units learnt from one recording, which can be found again in others made with the same channels."""

    sorter_name: ClassVar[str]
    _params_type: ClassVar[type[SorterParams]]
    _method_sort_names: ClassVar[tuple[str, ...]] = ()  # the method's parameters that may change after fitting

    @property
    @abstractmethod
    def params(self) -> dict[str, Any]:
        """The parameters that the model was fitted with."""

    @property
    @abstractmethod
    def unit_ids(self) -> np.ndarray: ...

    @property
    @abstractmethod
    def channel_ids(self) -> np.ndarray: ...

    @property
    @abstractmethod
    def sampling_frequency(self) -> float: ...

    def __repr__(self) -> str:
        sizes = f"{len(self.unit_ids)} units, {len(self.channel_ids)} channels, {self.sampling_frequency:g} Hz"
        return f"{type(self).__name__}({sizes})"

    def sort(self, recording: BaseRecording, **params: Any) -> NumpySorting:
        """Find the model's units in a recording of any length.

        Parameters
        ----------
        recording
            With the model's channels, in any order, and its sampling rate.
        **params
            This recording's `stimulus_times_s` or `exclude_periods_s`, job arguments such as `n_jobs`, `device`,
            `keep_unsorted`, and the switches of cleaning such as `remove_hum`.
            Times given to `fit` apply only to the recording that was fitted, where each holds unless it is given again.

        Returns
        -------
        sorting
            All of the model's units, even those silent here, on the recording's clock. Its annotation
            ``spikeinterface_ml`` lists what was masked or left unexplained, and the time that each stage took.
        """
        settings = self._params_type.checked(self._inherited_params(params) | params)

        allowed = (*_SORT_NAMES, *self._method_sort_names)
        fixed = sorted(set(params) - set(allowed))
        if fixed:
            raise InputError(f"{fixed} cannot change after fitting. Fit again, or use only {', '.join(allowed)}.")
        return self._sort_recording(recording, settings, given=set(params))

    def _inherited_params(self, given: dict[str, Any]) -> dict[str, Any]:
        """The model's, as far as they hold for another recording."""
        inherited = {**self.params, **dict.fromkeys(TIME_NAMES), "device": "auto"}
        if any(name in given for name in CHUNK_NAMES):  # a new chunk size replaces the old one in all its forms
            inherited |= dict.fromkeys(CHUNK_NAMES)
        return inherited

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write the model as JSON and safetensors. `overwrite` replaces an earlier one that nobody has changed."""
        description, arrays = self._stored()
        write_model(Path(folder), self.sorter_name, description, arrays, overwrite=overwrite)

    @abstractmethod
    def _sort_recording(self, recording: BaseRecording, params: Any, *, given: set[str]) -> NumpySorting: ...

    @abstractmethod
    def _stored(self) -> tuple[dict[str, Any], Arrays]:
        """What goes into the JSON file, and what into the safetensors file."""
