"""The steps of fitting and sorting that all methods share. A method fills in the abstract ones at the end."""

import json
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
from spikeinterface.core import BaseRecording, NumpySorting

from ..core.errors import InputError
from ..core.jobs import Job
from ..core.model import Model
from ..core.params import SorterParams
from ..core.spike_trains import SEGMENT_GAP, sorting_of
from ..core.storage import Arrays, expect
from .calibration import Calibration, calibrate, fingerprint
from .checks import MIN_FIT_S, check_recording
from .periods import blind_periods, count_blind_samples
from .recalibration import source_for
from .source import Chunk, Source

Params = TypeVar("Params", bound=SorterParams)


class SpanSpikes(NamedTuple):
    """The spikes of one span, and how many of each channel's samples in it were masked."""

    segment: int
    samples: np.ndarray
    units: np.ndarray
    masked: np.ndarray

    @staticmethod
    def in_chunk(chunk: Chunk, samples: np.ndarray, units: np.ndarray) -> "SpanSpikes":
        """`samples` index the chunk."""
        return SpanSpikes(
            segment=chunk.span.segment, samples=samples + chunk.first_sample, units=units, masked=chunk.count_masked()
        )

    @staticmethod
    def none_in(chunk: Chunk) -> "SpanSpikes":
        return SpanSpikes.in_chunk(chunk, samples=np.empty(0, np.int64), units=np.empty(0, np.int64))


@dataclass(frozen=True)
class Fitted(Generic[Params]):
    """The part of a model that all methods share."""

    params: Params
    calibration: Calibration
    blind: np.ndarray  # of the fitted recording
    main_channels: np.ndarray  # for each unit, an index into the used channels
    notes: list[str]


class CalibratedModel(Model, Generic[Params]):
    """A model that reads recordings on the noise scale of the one it was fitted on."""

    def __init__(self, fitted: Fitted[Params]) -> None:
        self._fitted = fitted

    @property
    def params(self) -> dict[str, Any]:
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

    # Fitting

    @classmethod
    def _check(cls, recording: BaseRecording, params: Params) -> None:
        """Refuse what the method cannot sort, before any long work."""
        check_recording(recording)
        Job(params).chunk_samples(recording)
        if params.device.startswith("cuda"):
            from ..core.networks import choose_device

            choose_device(params.device)

    @classmethod
    def _fit(cls, recording: BaseRecording, params: Params, *, blind: np.ndarray, job: Job) -> tuple[Self, Source]:
        open_s = (recording.get_total_samples() - count_blind_samples(blind)) / recording.sampling_frequency
        if open_s < MIN_FIT_S:
            raise InputError(f"Only {open_s:.3g} s lie outside the blind periods; at least {MIN_FIT_S:g} s must.")
        with job.stage("noise"):
            calibration, source = calibrate(
                recording, blind=blind, band_hz=cls._band_hz(params), max_noise_ratio=params.max_noise_ratio, job=job
            )
        without_units = Fitted(params, calibration, blind, main_channels=np.empty(0, np.int64), notes=job.notes)
        model = cls._learn(without_units, source, job)
        model._warn_of_groups_without_units(job)
        # The model keeps the list so far. Later warnings are about sorting.
        job.notes = list(job.notes)
        return model, source

    def _warn_of_groups_without_units(self, job: Job) -> None:
        calibration = self._fitted.calibration
        if not calibration.used:
            job.warn("No units: every channel is flat or masked. Check the stream and the data type.")
            return
        with_units = set(self._unit_properties()["group"].tolist())
        silent = [group for group in np.unique(calibration.groups).tolist() if group not in with_units]
        if silent:
            where = f" in group {', '.join(map(str, silent))}" if with_units else ""
            job.warn(f"No units{where}: {self._why_no_units()}")

    def _why_no_units(self) -> str:
        return "no waveform stands clear of the noise and repeats often enough. The signal is noise, or nearly silent."

    def _forget_recording(self) -> None:
        """Drop whatever fitting kept to speed up sorting the same recording, so that its files can close."""

    # Sorting

    def _sort_recording(self, recording: BaseRecording, params: Params, *, times_given: bool) -> NumpySorting:
        check_recording(recording, fitting=False)
        fitted = self._fitted
        job = Job(params)
        blind = blind_periods(recording, params)
        with job.stage("noise"):
            if len(fitted.blind) and not times_given:
                if fingerprint(recording) == fitted.calibration.fingerprint:
                    blind = fitted.blind
                else:
                    job.warn("The fitted recording had stimuli or excluded periods; pass this one's to `sort`.")
            source = source_for(fitted.calibration, recording, blind=blind, job=job)
        return self._sort(source, params, job)

    def _sort(self, source: Source, params: Params, job: Job) -> NumpySorting:
        with job.stage("sorting"):
            found = self._find(source, params, job) if len(self._fitted.main_channels) else []
        sorting = self._to_sorting(found, source)
        sorting.annotate(spikeinterface_ml=self._run_summary(found, source, job))
        return sorting

    def _to_sorting(self, found: list[SpanSpikes], source: Source) -> NumpySorting:
        times = [np.empty(0, np.int64)]
        units = [np.empty(0, np.int64)]
        for spikes in found:
            is_inside = (spikes.samples >= 0) & (spikes.samples < source.lengths[spikes.segment])
            times.append(spikes.samples[is_inside] + spikes.segment * SEGMENT_GAP)
            units.append(spikes.units[is_inside])
        sorting = sorting_of(
            np.concatenate(times),
            np.concatenate(units),
            rate_hz=source.rate_hz,
            num_units=len(self._fitted.main_channels),
            num_segments=len(source.lengths),
        )
        for name, values in self._unit_properties().items():
            sorting.set_property(name, values)
        return sorting

    def _unit_properties(self) -> dict[str, np.ndarray]:
        calibration = self._fitted.calibration
        channels = np.array(calibration.used, dtype=int)[self._fitted.main_channels]
        return {"main_channel_id": self.channel_ids[channels], "group": np.array(calibration.groups)[channels]}

    def _run_summary(self, found: list[SpanSpikes], source: Source, job: Job) -> dict[str, Any]:
        """What was left out, and how long each stage took, in the types that JSON has."""
        calibration = self._fitted.calibration
        blind_samples = count_blind_samples(source.blind)
        masked = sum((spikes.masked for spikes in found), np.zeros(len(source.channels))) - blind_samples
        names = self.channel_ids[calibration.used]
        masked_s = {str(name): count / source.rate_hz for name, count in zip(names, masked.tolist()) if count > 0}
        if masked_s:
            job.warn(
                f"Missing, saturated or zero-filled samples were masked on {len(masked_s)} channels, "
                f"up to {max(masked_s.values()):.4g} s on each. No spike is reported there."
            )
        summary = {
            "sorter": self.sorter_name,
            "left_out_channels": calibration.left_out,
            "blind_s": blind_samples / source.rate_hz,
            "masked_s": masked_s,
            "notes": list(dict.fromkeys([*self._fitted.notes, *job.notes])),
            "stage_seconds": job.stage_seconds,
        }
        return json.loads(json.dumps(summary))

    # Storing

    def _stored(self) -> tuple[dict[str, Any], Arrays]:
        fitted = self._fitted
        state, arrays = self._state()
        description = {
            "params": self.params,
            "calibration": fitted.calibration.model_dump(),
            "notes": fitted.notes,
            "state": state,
        }
        return description, {**arrays, "blind": fitted.blind, "main_channels": fitted.main_channels.astype(np.int64)}

    @classmethod
    def _load(cls, description: dict[str, Any], arrays: Arrays) -> Self:
        calibration = Calibration.model_validate(description["calibration"])
        expect(arrays["blind"], np.int64, (None, 3), within=(0, np.inf))
        expect(arrays["main_channels"], np.int64, (None,), within=(0, len(calibration.used) - 1))
        fitted: Fitted[Any] = Fitted(
            params=cls._params_type.checked(description["params"]),
            calibration=calibration,
            blind=arrays["blind"],
            main_channels=arrays["main_channels"],
            notes=[str(note) for note in description["notes"]],
        )
        return cls._from_state(fitted, description["state"], arrays)

    # What each method provides

    @classmethod
    @abstractmethod
    def _band_hz(cls, params: Params) -> tuple[float, float]:
        """The band in which noise is measured."""

    @classmethod
    @abstractmethod
    def _learn(cls, fitted: Fitted[Params], source: Source, job: Job) -> Self:
        """Find the units, and return a model whose `main_channels` list them."""

    @abstractmethod
    def _find(self, source: Source, params: Params, job: Job) -> list[SpanSpikes]:
        """The units' spikes in all of a source."""

    @abstractmethod
    def _state(self) -> tuple[dict[str, Any], Arrays]:
        """What the method stores."""

    @classmethod
    @abstractmethod
    def _from_state(cls, fitted: Fitted[Params], state: dict[str, Any], arrays: Arrays) -> Self:
        """The reverse of `_state`. It must check every array that reaches a kernel."""
