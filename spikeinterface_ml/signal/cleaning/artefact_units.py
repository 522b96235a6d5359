"""Telling a train of artefacts from a neuron, by its mean waveform, which shows what single events are too small to.

Some shapes no spike has, and those trains are no unit. Others a spike seldom has: such a train is no unit if it is
also locked to a stimulus or a clock, and is otherwise doubted. Being locked is not enough, since a driven neuron is.
"""

import numpy as np

from ...core.jobs import Job
from ...core.params import SorterParams
from ...core.spike_trains import SEGMENT_GAP
from ..filters import filter_clean
from ..geometry import Layout
from ..periods import blank_samples
from ..source import Source
from ..spans import Span
from .artefacts import make_artefact_rules
from .stimuli import stimulus_starts
from .summary import name_some

_SPIKE = 0
_DOUBTED = 1
_ARTEFACT = 2

# All tuned.
_AVERAGED_EVENTS = 12
_HALF_MS = 2.5
_BAND_HZ = (300.0, 6000.0)
_BODY_MS = 1.0
_MIN_FAR_CORRELATION = 0.8
_MIN_FAR_SHARE = 0.8

# An edge rises from under the first share of its peak to over the second this fast, stays over the third, and
# never swings back by the first.
_EDGE_SHARES = (0.12, 0.7, 0.4)
_EDGE_RISE_MS = 0.07
_EDGE_HOLD_MS = 0.5

# Locked: this share of the intervals, or of the latencies after the stimuli, lie this close to one value.
_MIN_LOCKED_EVENTS = 20
_MIN_LOCKED_SHARE = 0.5
_LOCK_MS = 0.05
_CLOCK_WANDER = 0.0005  # of an interval
# A spike seldom does any of these. It rises to this share of its peak between two samples, from under the second, ...
_SUDDEN_SHARE = 0.7
_SUDDEN_FOOT_SHARE = 0.12
_MIN_SUDDEN_RATE_HZ = 19_000
_MIN_STEP_SHARE = 0.5  # ... ends this far from where it began, ...
_RINGING_SHARE = 0.25  # ... swings this far this many times, ...
_MIN_RINGING_SWINGS = 5
_MIN_FLAT_RATIO = 0.6  # ... or is this even on all channels, with one shape.
_MIN_DOUBTED_FLAT_SIZE = 25.0  # a small spike from afar is even too
_MIN_DOUBTED_SIZE = 10.0  # the mean of smaller events is too noisy to tell
_MIN_FLAT_CHANNELS = 4
_MIN_FLAT_CORRELATION = 0.97


def _share_at_one_value(values: np.ndarray, tolerances: np.ndarray | float) -> float:
    values = np.sort(values)
    counts = np.searchsorted(values, values + tolerances, "right") - np.searchsorted(values, values - tolerances)
    return float(counts.max() / len(values))


def _likeness(body: np.ndarray, main: int) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's size over the main one's, and their correlation."""
    energies = (body**2).sum(axis=0) + 1e-9
    products = np.abs(body[:, main] @ body)
    return products / energies[main], products / np.sqrt(energies[main] * energies)


def _is_sudden(trace: np.ndarray) -> bool:
    """For a trace that starts at 0."""
    sizes = np.abs(trace) / max(np.abs(trace).max(), 1e-9)
    risen = int((sizes > _SUDDEN_SHARE).argmax())
    return bool(risen > 1 and sizes[: risen - 1].max() < _SUDDEN_FOOT_SHARE and sizes[risen - 1] < 1 - _SUDDEN_SHARE)


def _is_edge(trace: np.ndarray, *, rise: int, hold: int) -> bool:
    """For a trace that starts at 0."""
    foot, top, held = _EDGE_SHARES
    shares = trace / max(np.abs(trace).max(), 1e-9)
    risen = int((np.abs(shares) > top).argmax())
    if risen <= rise:
        return False
    stays = shares[risen : risen + hold] * np.sign(shares[risen]) > held
    rebounds = (shares * np.sign(shares[risen])).min() < -foot
    return bool(np.abs(shares[: risen - rise]).max() < foot and stays.all() and not rebounds)


def _is_step(trace: np.ndarray) -> bool:
    """The field potential, which a few events do not average out, moves too slowly to count."""
    eighths = np.array([part.mean() for part in np.array_split(trace, 8)])
    slope = (eighths[1] - eighths[0] + eighths[-1] - eighths[-2]) / 2
    return bool(abs(eighths[-2] - eighths[1] - 5 * slope) > _MIN_STEP_SHARE * np.ptp(trace))


def _rings(filtered: np.ndarray) -> bool:
    signs = np.sign(filtered[np.abs(filtered) > _RINGING_SHARE * np.abs(filtered).max()])
    return 1 + np.count_nonzero(np.diff(signs)) >= _MIN_RINGING_SWINGS


class ArtefactJudge:
    def __init__(self, source: Source, layout: Layout, params: SorterParams, *, has_slow_waves: bool = False) -> None:
        self._source = source
        self._rules = make_artefact_rules(layout, rate_hz=source.rate_hz, frame=source.samples(_BODY_MS))
        self._stimuli = stimulus_starts(source.blind, blank=sum(blank_samples(params, source.rate_hz)))
        self._has_slow_waves = has_slow_waves  # complex spikes, which may be step-like and do ring

    def _is_locked(self, train: np.ndarray) -> bool:
        if len(train) < _MIN_LOCKED_EVENTS:
            return False
        tolerance = max(_LOCK_MS * self._source.rate_hz / 1000, 1)
        for count in (1, 2):  # a pulse's two edges alternate
            intervals = np.sort(train[count:] - train[:-count])
            if _share_at_one_value(intervals, tolerance + _CLOCK_WANDER * intervals) > _MIN_LOCKED_SHARE:
                return True
        if not len(self._stimuli):
            return False
        latencies = train - self._stimuli[(np.searchsorted(self._stimuli, train) - 1).clip(0)]
        return _share_at_one_value(latencies, tolerance) > _MIN_LOCKED_SHARE

    def _some_events(self, train: np.ndarray) -> np.ndarray:
        """(events, samples, channels), unfiltered."""
        half = self._source.samples(_HALF_MS)
        picks = train[np.linspace(0, len(train) - 1, _AVERAGED_EVENTS).astype(int)].round().astype(np.int64)
        spans = [Span(segment, sample, sample) for segment, sample in np.c_[np.divmod(picks, SEGMENT_GAP)].tolist()]
        return np.array([self._source.read(span, margin=half) for span in spans])

    def _mean(self, events: np.ndarray) -> np.ndarray:
        """In units of the noise, from 0. Steps are averaged, since those can be 0 where samples are missing."""
        steps = np.nan_to_num(np.diff(events, axis=1, prepend=events[:, :1]), nan=0, posinf=0, neginf=0)
        mean = steps.mean(axis=0, dtype=float).cumsum(axis=0) * self._source.gains
        return mean - mean[: len(mean) // 8].mean(axis=0)

    def _follows_saturation(self, events: np.ndarray, main: int) -> bool:
        before = events[:, : events.shape[1] // 2, main]
        repeats = (np.diff(before, axis=1) == 0).sum(axis=1)
        return bool(np.median(repeats) >= self._source.stuck_samples[main])

    def _verdict(self, train: np.ndarray, main: int) -> int:
        if not len(train):
            return _SPIKE
        source = self._source
        with np.errstate(invalid="ignore"):  # infinite samples
            events = self._some_events(train)
            mean = self._mean(events)
            if self._follows_saturation(events, main):
                return _ARTEFACT
        filtered = filter_clean(mean.astype(np.float32), source.rate_hz, _BAND_HZ)
        if source.plan.reference is not None:
            source.plan.reference.subtract(filtered, np.zeros(filtered.shape, np.uint8))
        middle = len(mean) // 2
        reach = source.samples(_BODY_MS)
        ratios, correlations = _likeness(filtered[middle - reach : middle + reach], main)

        far = self._rules.far_channels[main][self._rules.far_channels[main] >= 0]
        is_alike = (ratios[far] > self._rules.far_ratios[main]) & (correlations[far] > _MIN_FAR_CORRELATION)
        if is_alike.sum() >= max(2, _MIN_FAR_SHARE * len(far)):
            return _ARTEFACT
        is_locked = self._is_locked(train)
        if self._has_slow_waves:
            return _ARTEFACT if is_locked else _SPIKE  # the olive's timing varies by milliseconds

        trace = mean[:, main]
        can_see_rise = source.rate_hz >= _MIN_SUDDEN_RATE_HZ
        rise = max(source.samples(_EDGE_RISE_MS), 1)
        if can_see_rise and _is_edge(trace, rise=rise, hold=source.samples(_EDGE_HOLD_MS)):
            return _ARTEFACT
        is_even = (ratios > _MIN_FLAT_RATIO) & (correlations > _MIN_FLAT_CORRELATION)
        is_flat = len(ratios) >= _MIN_FLAT_CHANNELS and is_even.all()
        is_odd = (can_see_rise and _is_sudden(trace)) or _is_step(trace) or _rings(filtered[:, main])
        if is_locked:
            return _ARTEFACT if is_flat or is_odd else _SPIKE
        size = np.abs(filtered[:, main]).max()
        return (
            _DOUBTED if (is_odd and size > _MIN_DOUBTED_SIZE) or (is_flat and size > _MIN_DOUBTED_FLAT_SIZE) else _SPIKE
        )

    def are_doubted(self, trains: list[np.ndarray], main_channels: np.ndarray, job: Job) -> np.ndarray:
        """Of a model's units, in the recording that was sorted."""
        verdicts = np.array([self._verdict(train, main) != _SPIKE for train, main in zip(trains, main_channels)], bool)
        if verdicts.any():
            job.warn(
                f"Units {name_some(np.flatnonzero(verdicts).tolist())} have a waveform more like an artefact's than a "
                "spike's, and are labelled 'mua'. Look at them before you use them."
            )
        return verdicts

    def are_artefacts(self, trains: list[np.ndarray], main_channels: list[int], job: Job) -> np.ndarray:
        """The trains' segments lie SEGMENT_GAP apart."""
        verdicts = np.array([self._verdict(*each) == _ARTEFACT for each in zip(trains, main_channels)], bool)
        if verdicts.any():
            channels = np.unique(np.array(main_channels)[verdicts])
            job.warn(
                f"Events that repeat on channels {name_some(self._source.channel_ids[channels].tolist())} lack a "
                "spike's shape or footprint. They were taken as artefacts, and are no unit."
            )
        return verdicts
