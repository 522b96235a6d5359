"""What a fitted model of any method can do: sort, and be saved."""

import json
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
from spikeinterface.core import BaseRecording, NumpySorting

from ..core.errors import InputError
from ..core.jobs import Job
from ..core.params import JOB_NAMES, TIME_NAMES, SorterParams
from ..core.spike_trains import SEGMENT_GAP, sorting_of
from ..core.storage import Arrays, expect, write_model
from .calibration import MIN_FIT_S, Calibration, calibrate, check_recording, fingerprint, source_for
from .filters import GOOD
from .periods import blind_periods
from .source import Chunk, Source

Params = TypeVar("Params", bound=SorterParams)
_SORT_NAMES = (*JOB_NAMES, *TIME_NAMES, "stimulus_before_ms", "stimulus_after_ms", "device")


class Found(NamedTuple):
    """The spikes of one span, and how many of each channel's samples in it were masked."""

    segment: int
    samples: np.ndarray
    units: np.ndarray
    masked: np.ndarray

    @staticmethod
    def in_chunk(chunk: Chunk, samples: np.ndarray, units: np.ndarray) -> "Found":
        """`samples` index the chunk."""
        flags = chunk.flags[chunk.margin : chunk.margin + chunk.span.samples]
        masked = (flags != GOOD).sum(axis=0) if flags.any() else np.zeros(flags.shape[1], int)
        return Found(chunk.span.segment, samples + chunk.first_sample, units, masked)


@dataclass(frozen=True)
class Fitted(Generic[Params]):
    """The part of a model that all methods share."""

    params: Params
    calibration: Calibration
    blind: np.ndarray  # of the fitted recording
    main_channels: np.ndarray  # for each unit, an index into the used channels
    notes: list[str]


class Model(ABC, Generic[Params]):
    """Units learnt from one recording, which can be found again in others made with the same channels."""

    sorter_name: ClassVar[str]
    _params_type: ClassVar[type[SorterParams]]

    def __init__(self, fitted: Fitted[Params]) -> None:
        self._fitted = fitted

    @property
    def params(self) -> dict[str, Any]:
        """The parameters that the model was fitted with."""
        return self._fitted.params.model_dump(mode="json")

    @property
    def unit_ids(self) -> np.ndarray:
        return np.arange(len(self._fitted.main_channels))

    @property
    def channel_ids(self) -> np.ndarray:
        return np.array(self._fitted.calibration.channel_ids)

    @property
    def sampling_frequency(self) -> float:
        return self._fitted.calibration.rate_hz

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
            This recording's `stimulus_times_s` or `exclude_periods_s`, job arguments such as `n_jobs`, and `device`.
            Times given to `fit` apply only to the recording that was fitted.

        Returns
        -------
        sorting
            All of the model's units, even those silent here. Its annotation ``spikeinterface_ml`` lists what was
            left out, the blind time, and the time that each stage took.
        """
        check_recording(recording, fitting=False)
        fitted, allowed = self._fitted, (*_SORT_NAMES, *self._sort_names())
        own = {**self.params, **dict.fromkeys(TIME_NAMES), "device": "auto"}
        chunking = {name: None for name in JOB_NAMES if "chunk" in name or "memory" in name}
        settings = type(fitted.params).checked({**own, **(chunking if set(params) & set(chunking) else {}), **params})
        if fixed := sorted(set(params) - set(allowed)):
            raise InputError(f"{fixed} cannot change after fitting. Fit again, or use only {', '.join(allowed)}.")
        job, blind = Job(settings), blind_periods(recording, settings)
        with job.stage("noise"):
            same = fingerprint(recording) == fitted.calibration.fingerprint
            if len(fitted.blind) and not set(params) & set(TIME_NAMES):
                if same:
                    blind = fitted.blind
                else:
                    job.warn("The fitted recording had stimuli or excluded periods; pass this one's to `sort`.")
            source = source_for(fitted.calibration, recording, blind, job)
        return self._sort(source, settings, job)

    def _forget_recording(self) -> None:
        """Drop whatever fitting kept to speed up sorting the same recording, so that its files can close."""

    def _sort_names(self) -> tuple[str, ...]:
        """The method's own parameters that may change after fitting."""
        return ()

    def _sort(self, source: Source, params: Params, job: Job) -> NumpySorting:
        with job.stage("sorting"):
            found = self._find(source, params, job) if len(self._fitted.main_channels) else []
        return self._to_sorting(found, source, job)

    def _to_sorting(self, found: list[Found], source: Source, job: Job) -> NumpySorting:
        calibration, times, units = self._fitted.calibration, [np.empty(0, np.int64)], [np.empty(0, np.int64)]
        for part in found:
            inside = (part.samples >= 0) & (part.samples < source.lengths[part.segment])
            times.append(part.samples[inside] + part.segment * SEGMENT_GAP)
            units.append(part.units[inside])
        sizes = source.rate_hz, len(self._fitted.main_channels), len(source.lengths)
        sorting = sorting_of(np.concatenate(times), np.concatenate(units), *sizes)
        for name, values in self._unit_properties().items():
            sorting.set_property(name, values)

        blind_samples = int((source.blind[:, 2] - source.blind[:, 1]).sum())
        masked = sum((part.masked for part in found), np.zeros(len(source.channels))) - blind_samples
        names = self.channel_ids[calibration.used]
        masked_s = {str(name): count / source.rate_hz for name, count in zip(names, masked.tolist()) if count > 0}
        if masked_s:
            job.warn(
                f"Missing, saturated or zero-filled samples were masked on {len(masked_s)} channels, "
                f"up to {max(masked_s.values()):.4g} s on each. No spike is reported there."
            )
        report = {
            "sorter": self.sorter_name,
            "left_out_channels": calibration.left_out,
            "blind_s": blind_samples / source.rate_hz,
            "masked_s": masked_s,
            "notes": list(dict.fromkeys([*self._fitted.notes, *job.notes])),
            "stage_seconds": job.stage_seconds,
        }
        sorting.annotate(spikeinterface_ml=json.loads(json.dumps(report)))
        return sorting

    def _unit_properties(self) -> dict[str, np.ndarray]:
        calibration = self._fitted.calibration
        channels = np.array(calibration.used, dtype=int)[self._fitted.main_channels]
        return {"main_channel_id": self.channel_ids[channels], "group": np.array(calibration.groups)[channels]}

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write the model as JSON and safetensors. An earlier model is replaced only with `overwrite`."""
        write_model(Path(folder), self.sorter_name, *self._stored(), overwrite)

    def _stored(self) -> tuple[dict[str, Any], Arrays]:
        fitted, (state, arrays) = self._fitted, self._state()
        description = {"params": self.params, "calibration": fitted.calibration.model_dump(), "notes": fitted.notes}
        arrays = {**arrays, "blind": fitted.blind, "main_channels": fitted.main_channels.astype(np.int64)}
        return {**description, "state": state}, arrays

    @classmethod
    def _load(cls, description: dict[str, Any], arrays: Arrays) -> Self:
        calibration = Calibration.model_validate(description["calibration"])
        expect(arrays["blind"], np.int64, (None, 3), (0, np.inf))
        expect(arrays["main_channels"], np.int64, (None,), (0, len(calibration.used) - 1))
        params: Any = cls._params_type.checked(description["params"])
        notes = [str(note) for note in description["notes"]]
        fitted = Fitted(params, calibration, arrays["blind"], arrays["main_channels"], notes)
        return cls._from_state(fitted, description["state"], arrays)

    @classmethod
    def _check(cls, recording: BaseRecording, params: Params) -> None:
        """Refuse what the method cannot sort, before any long work."""
        check_recording(recording)
        Job(params).chunk_samples(recording)
        if params.device.startswith("cuda"):
            from ..core.networks import choose_device

            choose_device(params.device)

    @classmethod
    def _fit(cls, recording: BaseRecording, params: Params, blind: np.ndarray, job: Job) -> tuple[Self, Source]:
        open_s = (recording.get_total_samples() - (blind[:, 2] - blind[:, 1]).sum()) / recording.sampling_frequency
        if open_s < MIN_FIT_S:
            raise InputError(f"Only {open_s:.3g} s lie outside the blind periods; at least {MIN_FIT_S:g} s must.")
        with job.stage("noise"):
            calibration, source = calibrate(recording, blind, cls._band_hz(params), params.max_noise_ratio, job)
        model = cls._learn(Fitted(params, calibration, blind, np.empty(0, np.int64), job.notes), source, job)
        groups = set(model._unit_properties()["group"].tolist())
        if not calibration.used:
            job.warn("No units: every channel is flat or masked. Check the stream and the data type.")
        elif silent := [group for group in np.unique(calibration.groups).tolist() if group not in groups]:
            where = f" in group {', '.join(map(str, silent))}" if groups else ""
            job.warn(f"No units{where}: {cls._why_no_units(params)}")
        model._fitted.notes[:] = job.notes = list(job.notes)
        return model, source

    @classmethod
    def _why_no_units(cls, params: Params) -> str:
        return "no waveform stands clear of the noise and repeats often enough. The signal is noise, or nearly silent."

    @classmethod
    @abstractmethod
    def _band_hz(cls, params: Params) -> tuple[float, float]:
        """The band in which noise is measured."""

    @classmethod
    @abstractmethod
    def _learn(cls, fitted: Fitted[Params], source: Source, job: Job) -> Self: ...

    @abstractmethod
    def _find(self, source: Source, params: Params, job: Job) -> list[Found]: ...

    @abstractmethod
    def _state(self) -> tuple[dict[str, Any], Arrays]: ...

    @classmethod
    @abstractmethod
    def _from_state(cls, fitted: Fitted[Params], state: dict[str, Any], arrays: Arrays) -> Self: ...
