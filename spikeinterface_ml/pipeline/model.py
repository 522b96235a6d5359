"""The steps of fitting and sorting that all methods share. A method fills in the abstract ones at the end."""

import json
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar

import numpy as np
from spikeinterface.core import BaseRecording, Motion, NumpySorting

from ..core.errors import InputError
from ..core.jobs import Job
from ..core.model import Model
from ..core.params import CPU_NAMES, TIME_NAMES, SorterParams
from ..core.spike_trains import sorting_of, split_by_unit
from ..core.storage import Arrays, expect
from ..signal.calibration import Calibration, fingerprint
from ..signal.checks import MIN_FIT_S, check_recording
from ..signal.cleaning.artefact_units import ArtefactJudge
from ..signal.cleaning.blind import describe_blind
from ..signal.cleaning.summary import summarise_cleaning
from ..signal.motion.estimate import MotionEstimate, estimate_later_motion, estimate_motion
from ..signal.motion.field import KnownMotion
from ..signal.peaks import Peaks
from ..signal.periods import blind_periods, count_blind_samples
from ..signal.source import Source
from ..units.found import Found, on_one_timeline
from ..units.quality import UNSORTED, rate_units
from .preparation import KeptSource, prepare_for_fitting, prepare_for_sorting
from .unexplained import Reach, account_for, find_unexplained

Params = TypeVar("Params", bound=SorterParams)


@dataclass(frozen=True)
class Fitted(Generic[Params]):
    """The part of a model that all methods share."""

    params: Params
    calibration: Calibration
    blind: np.ndarray  # of the fitted recording
    motion: MotionEstimate  # likewise
    main_channels: np.ndarray  # for each unit, an index into the used channels
    notes: list[str]

    def was_fitted_on(self, recording: BaseRecording) -> bool:
        return fingerprint(recording) == self.calibration.fingerprint

    def motion_in(self, source: Source) -> KnownMotion:
        return source.later_motion or KnownMotion(self.motion.field, self.motion.lost_channels)


class CalibratedModel(Model, Generic[Params]):
    """A model that reads recordings on the noise scale of the one it was fitted on."""

    def __init__(self, fitted: Fitted[Params]) -> None:
        self._fitted = fitted
        self._kept_source = KeptSource()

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

    @property
    def motion(self) -> Motion | None:
        """How the tissue moved along the probe in the fitted recording; for several shanks, their mean.

        None if it was not estimated, as on tetrodes and single wires.
        """
        estimate = self._fitted.motion
        return estimate.of_shanks(estimate.shanks) if len(estimate.shanks) else None

    @property
    def motion_by_shank(self) -> list[Motion]:
        """For each shank whose motion was estimated, by channel group and then along x."""
        estimate = self._fitted.motion
        return [estimate.of_shanks(np.array([shank])) for shank in estimate.shanks]

    @property
    def motion_by_group(self) -> dict[Any, Motion]:
        """For each channel group whose motion was estimated: the mean of its shanks."""
        estimate = self._fitted.motion
        calibration = self._fitted.calibration
        groups = np.array(calibration.groups)[calibration.used]
        shanks = estimate.field.anchors.channel_shanks
        return {
            group: estimate.of_shanks(np.intersect1d(shanks[groups == group], estimate.shanks))
            for group in np.unique(groups[np.isin(shanks, estimate.shanks)]).tolist()
        }

    # Fitting

    @classmethod
    def _check(cls, recording: BaseRecording, params: Params) -> None:
        """Refuse what the method cannot sort, before any long work."""
        check_recording(recording)
        Job(params).chunk_samples(recording)
        if params.device not in CPU_NAMES:
            from ..core.networks import choose_device

            choose_device(params.device)

    @classmethod
    def _fit(cls, recording: BaseRecording, params: Params, *, blind: np.ndarray, job: Job) -> tuple[Self, Source]:
        open_s = (recording.get_total_samples() - count_blind_samples(blind)) / recording.sampling_frequency
        if open_s < MIN_FIT_S:
            raise InputError(f"Only {open_s:.3g} s lie outside the blind periods; at least {MIN_FIT_S:g} s must.")
        calibration, source = prepare_for_fitting(recording, params, blind=blind, band_hz=cls._band_hz(params), job=job)
        motion = MotionEstimate.none(calibration)
        if params.estimate_motion:
            motion = estimate_motion(source, calibration, job)
        without_units = Fitted(params, calibration, blind, motion, main_channels=np.empty(0, np.int64), notes=job.notes)
        model = cls._learn(without_units, source, job)
        model._warn_of_groups_without_units(job, duration_s=open_s)
        # The model keeps the list so far. Later warnings are about sorting.
        job.notes = list(job.notes)
        return model, source

    def _warn_of_groups_without_units(self, job: Job, *, duration_s: float) -> None:
        calibration = self._fitted.calibration
        if not calibration.used:
            job.warn("No units: every channel is flat or masked. Check the stream and the data type.")
            return
        with_units = set(self._unit_properties()["group"].tolist())
        silent = [group for group in np.unique(calibration.groups).tolist() if group not in with_units]
        if silent:
            where = f" in group {', '.join(map(str, silent))}" if with_units else ""
            learnt_s = self.params["fit_duration_s"] or duration_s
            limit = f" Only {learnt_s:g} s were learnt from; raise fit_duration_s." if learnt_s < duration_s else ""
            job.warn(f"No units{where}: {self._why_no_units()}{limit}")

    def _why_no_units(self) -> str:
        return "no waveform stands clear of the noise and repeats often enough. The signal may be only noise."

    def _keep_for_sorting(self, source: Source) -> None:
        """So that `sort` need not repeat what fitting did, as it does not in `run_sorter`."""
        self._kept_source = KeptSource(source)
        if not self._kept_source:
            self._forget_recording()

    def _forget_recording(self) -> None:
        """Drop whatever fitting kept to speed up sorting the same recording, so that its files can close."""

    # Sorting

    def _sort_recording(self, recording: BaseRecording, params: Params, *, given: set[str]) -> NumpySorting:
        check_recording(recording, fitting=False)
        fitted = self._fitted
        job = Job(params)
        blind = self._blind_in(recording, params, given=given, job=job)
        # The times are compared as the blind periods that they give.
        free = {*TIME_NAMES, "keep_unsorted"}
        is_as_fitted = params.model_dump(exclude=free) == fitted.params.model_dump(exclude=free)
        source = self._kept_source.take(recording) if is_as_fitted and np.array_equal(blind, fitted.blind) else None
        if source is None:
            sorting = self._sort(self._prepare(recording, params, blind=blind, job=job), params, job)
        else:
            sorting = self._sort(source, params, job)
            self._forget_recording()
        sorting.register_recording(recording, check_spike_frames=False)  # for its clock, as `run_sorter` does
        return sorting

    def _blind_in(self, recording: BaseRecording, params: Params, *, given: set[str], job: Job) -> np.ndarray:
        """The fitted recording keeps the times that it was fitted with, unless they are among the `given` names."""
        fitted = self._fitted
        if not len(fitted.blind):
            return blind_periods(recording, params)
        if not fitted.was_fitted_on(recording):
            if given.isdisjoint(TIME_NAMES):
                job.warn("The fitted recording had stimuli or excluded periods; pass this one's to `sort`.")
            return blind_periods(recording, params)
        if given.isdisjoint({*TIME_NAMES, "stimulus_before_ms", "stimulus_after_ms"}):
            return fitted.blind  # a table of the times may no longer exist
        kept = {name: getattr(fitted.params, name) for name in TIME_NAMES if name not in given}
        return blind_periods(recording, params.model_copy(update=kept))

    def _prepare(self, recording: BaseRecording, params: Params, *, blind: np.ndarray, job: Job) -> Source:
        fitted = self._fitted
        locates = len(fitted.motion.landmarks.times) > 0 and not fitted.was_fitted_on(recording)
        source = prepare_for_sorting(recording, fitted.calibration, params, blind=blind, locates=locates, job=job)
        if locates:
            source.later_motion = estimate_later_motion(source, fitted.motion, fitted.calibration, job)
        return source

    def _sort(self, source: Source, params: Params, job: Job) -> NumpySorting:
        return self._sort_with(Peaks.none(), source, params, job)

    def _sort_with(self, left_over: Peaks, source: Source, params: Params, job: Job) -> NumpySorting:
        """`left_over` are large events that another sorter could not explain. These units may."""
        with job.stage("sorting"):
            has_units = len(self._fitted.main_channels) > 0
            found = self._find(source, params, job) if has_units else Found([], source.large_peaks)
        times, units = on_one_timeline(found.spans, source)
        layout = self._fitted.calibration.layout
        judge = ArtefactJudge(source, layout, params)
        events = Peaks.join([found.large_events, left_over])
        is_unexplained = find_unexplained(events, times, units, self._reach().with_moves(found.moves, layout))
        with job.stage("quality"):
            trains = split_by_unit(times, units, unit_count=len(self._fitted.main_channels))
            is_doubted = judge.are_doubted(trains, self._fitted.main_channels, events.select(is_unexplained), job)
            lost_channels = [*self._unfollowed_channels(source, params, job), *found.lost_channels]
            is_doubted |= np.isin(self._fitted.main_channels, lost_channels)
            properties = self._unit_properties() | self._rate_units(trains, found, is_doubted=is_doubted)

        facts = {"left_out_channels": self._fitted.calibration.left_out, **summarise_cleaning(source, job)}
        unsorted, artefacts, unexplained_facts = account_for(
            events, is_unexplained, judge, params, job, least_alarming_size=found.least_alarming_size
        )
        facts |= {**unexplained_facts, "blind": describe_blind(source, layout, artefacts=artefacts, masks=found.masks)}
        if len(unsorted.times):
            electrodes, indices = np.unique(unsorted.channels, return_inverse=True)
            times = np.r_[times, unsorted.times.astype(np.int64)]
            units = np.r_[units, len(self._fitted.main_channels) + indices]
            extra = self._unsorted_properties(electrodes)
            properties = {name: np.r_[values, extra[name]] for name, values in properties.items()}

        sorting = sorting_of(
            times,
            units,
            rate_hz=source.rate_hz,
            num_units=len(properties["group"]),
            num_segments=len(source.lengths),
        )
        for name, values in properties.items():
            sorting.set_property(name, values)
        sorting.annotate(spikeinterface_ml=self._run_summary(facts, job))
        return sorting

    def _rate_units(self, trains: list[np.ndarray], found: Found, *, is_doubted: np.ndarray) -> dict[str, np.ndarray]:
        evidence = None if found.weigh_evidence is None else found.weigh_evidence(trains)
        is_doubted = is_doubted | self._doubted_in_fitting()
        return rate_units(trains, evidence, rate_hz=self.sampling_frequency, is_doubted=is_doubted)

    def _unfollowed_channels(self, source: Source, params: Params, job: Job) -> np.ndarray:
        """Where the units do not keep up with the tissue."""
        return self._fitted.motion_in(source).lost_channels

    def _doubted_in_fitting(self) -> np.ndarray:
        """Which units may be no neuron, by the method's own evidence."""
        return np.zeros(len(self._fitted.main_channels), bool)

    def _reach(self) -> Reach:
        return Reach.near(self._fitted.main_channels, self._fitted.calibration.layout, rate_hz=self.sampling_frequency)

    def _unsorted_properties(self, electrodes: np.ndarray) -> dict[str, np.ndarray]:
        return {
            **self._properties_on(electrodes),
            "quality": np.full(len(electrodes), UNSORTED),
            "estimated_accuracy": np.zeros(len(electrodes)),
        }

    def _unit_properties(self) -> dict[str, np.ndarray]:
        return self._properties_on(self._fitted.main_channels)

    def _properties_on(self, main_channels: np.ndarray) -> dict[str, np.ndarray]:
        """Of units with those main channels."""
        calibration = self._fitted.calibration
        channels = np.array(calibration.used, dtype=int)[main_channels]
        return {"main_channel_id": self.channel_ids[channels], "group": np.array(calibration.groups)[channels]}

    def _run_summary(self, facts: dict[str, Any], job: Job) -> dict[str, Any]:
        """In the types that JSON has."""
        summary = {
            "sorter": self.sorter_name,
            **facts,
            "notes": list(dict.fromkeys([*self._fitted.notes, *job.notes])),
            "stage_seconds": job.stage_seconds,
            "work": job.work,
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
        shared = {"blind": fitted.blind, "main_channels": fitted.main_channels.astype(np.int64)}
        return description, arrays | shared | fitted.motion.to_arrays()

    @classmethod
    def _load(cls, description: dict[str, Any], arrays: Arrays) -> Self:
        calibration = Calibration.model_validate(description["calibration"])
        expect(arrays["blind"], np.int64, (None, 3), within=(0, np.inf))
        expect(arrays["main_channels"], np.int64, (None,), within=(0, len(calibration.used) - 1))
        fitted: Fitted[Any] = Fitted(
            params=cls._params_type.checked(description["params"]),
            calibration=calibration,
            blind=arrays["blind"],
            motion=MotionEstimate.from_arrays(arrays, calibration),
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
    def _find(self, source: Source, params: Params, job: Job) -> Found:
        """The units' spikes in all of a source."""

    @abstractmethod
    def _state(self) -> tuple[dict[str, Any], Arrays]:
        """What the method stores."""

    @classmethod
    @abstractmethod
    def _from_state(cls, fitted: Fitted[Params], state: dict[str, Any], arrays: Arrays) -> Self:
        """The reverse of `_state`. It must check every array that reaches a kernel."""
