"""A cerebellar recording under construction."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .complex_spikes import ComplexShape, artefact, dendritic_shape, field_transient, somatic_shape
from .rigs import Filter
from .shapes import FINE_RATE_HZ, add_train, add_waveform, log_uniform, spike_shape
from .tissue import Footprint, refractory, renewal_times, spike_sizes

_NO_SIMPLE_SPIKES_BEFORE_S = 0.002
_PAUSE_RANGE_S = (0.011, 0.035)


class ComplexSpike(NamedTuple):
    onset_s: float
    length_ms: float
    sizes: np.ndarray  # on each channel
    waveform: np.ndarray  # on the fine time grid


@dataclass
class Scene:
    """In units of its noise."""

    rng: np.random.Generator
    positions_um: np.ndarray
    rate_hz: float
    traces: np.ndarray
    drift_um: float = 0.0
    events: list[ComplexSpike] = field(default_factory=list)

    @property
    def duration_s(self) -> float:
        return len(self.traces) / self.rate_hz

    def somewhere(self) -> np.ndarray:
        return self.rng.uniform(self.positions_um.min(axis=0) - 15, self.positions_um.max(axis=0) + 15)

    def _gains(self, footprint: Footprint, time_s: float) -> np.ndarray:
        return footprint.gains(self.positions_um, shift_um=self.drift_um * (time_s / self.duration_s - 0.5))

    def _add(self, waveform: np.ndarray, time_s: float, gains: np.ndarray) -> None:
        add_waveform(self.traces, self.rate_hz, waveform[:, None], time_s, gains)

    def _add_unit(self, shape: np.ndarray, footprint: Footprint, times_s: np.ndarray, sizes: np.ndarray) -> None:
        """It drifts in steps of half a second."""
        trace = np.zeros(len(self.traces), np.float32)
        add_train(trace, self.rate_hz, shape, times_s, sizes)
        step = round(self.rate_hz / 2)
        for start in range(0, len(trace), step):
            gains = self._gains(footprint, time_s=(start + step / 2) / self.rate_hz)
            self.traces[start : start + step] += trace[start : start + step, None] * gains

    def _add_complex_spikes(
        self, shape: ComplexShape, footprint: Footprint, *, size: float, rate_hz: float
    ) -> np.ndarray:
        """Returns their onsets. In half of the cells the slow wave lies a little aside, and is wider."""
        rng = self.rng
        is_spread = rng.random() < 0.5
        offset_um = rng.normal(0, 0.2 * footprint.width_um, 2)
        widening = 1 + rng.uniform(0, 0.6)
        wave_footprint = footprint
        if is_spread:
            wave_footprint = Footprint(
                footprint.centre_um + offset_um, footprint.width_um * widening, footprint.steepness
            )

        onsets_s = refractory(renewal_times(rng, rate_hz, self.duration_s - 0.02, regularity=2), gap_s=0.05)
        for onset_s in onsets_s:
            spikes, wave, length_ms = shape.draw(rng)
            sizes = np.float32(size) * self._gains(footprint, onset_s)
            self._add(spikes, onset_s, sizes)
            self._add(wave, onset_s, np.float32(size) * self._gains(wave_footprint, onset_s))
            self.events.append(ComplexSpike(onset_s, length_ms, sizes, waveform=spikes + wave))
        return onsets_s

    def _simple_spike_times(self, onsets_s: np.ndarray) -> np.ndarray:
        """With a pause after each complex spike."""
        rng = self.rng
        times_s = renewal_times(
            rng, rate_hz=rng.uniform(30, 120), duration_s=self.duration_s, regularity=rng.uniform(1, 5)
        )
        resumes_s = np.r_[-1, onsets_s + rng.uniform(*_PAUSE_RANGE_S, len(onsets_s))]
        latest_pause = np.searchsorted(onsets_s - _NO_SIMPLE_SPIKES_BEFORE_S, times_s)
        return times_s[times_s > resumes_s[latest_pause]]

    def add_purkinje_cell(
        self, soma: Footprint, *, size: float, somatic: bool, complex_hz: float, prominence: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the times of its complex and its simple spikes. `prominence` scales a somatic one's later parts."""
        rng = self.rng
        kind = str(rng.choice(["narrow", "somatic", "axonal", "upward"], p=[0.45, 0.4, 0.08, 0.07]))
        simple = spike_shape(rng, kind)
        shape = somatic_shape(rng, simple, prominence=prominence)
        footprint = soma
        complex_size = size
        if not somatic:
            centre_um = soma.centre_um + np.array([rng.normal(0, 8), rng.uniform(0, 50)])
            footprint = Footprint(centre_um, width_um=soma.width_um * rng.uniform(1, 1.7), steepness=soma.steepness)
            shape = dendritic_shape(rng, simple)
            complex_size = max(size * log_uniform(rng, 0.5, 1.6), 4)
        complex_s = self._add_complex_spikes(shape, footprint, size=complex_size, rate_hz=complex_hz)
        simple_s = self._simple_spike_times(complex_s)
        self._add_unit(simple, soma, simple_s, sizes=size * spike_sizes(rng, simple_s, depression=rng.uniform(0, 0.15)))
        return complex_s, simple_s

    def add_other_cell(self, *, size: float, bursting: bool) -> np.ndarray:
        """An interneuron or a mossy fibre. Its doublets and bursts are not complex spikes."""
        rng = self.rng
        times_s = renewal_times(
            rng, rate_hz=log_uniform(rng, 3, 15 if bursting else 60), duration_s=self.duration_s - 0.06
        )
        if bursting:
            usual_interval_s = log_uniform(rng, 0.002, 0.006)
            followers = rng.integers(1, 7)
            intervals_s = usual_interval_s * rng.uniform(0.9, 1.3, (len(times_s), followers))
            followers_s = (times_s[:, None] + intervals_s.cumsum(axis=1)).ravel()
            times_s = refractory(np.r_[times_s, followers_s], gap_s=0.0018)
        footprint = Footprint(self.somewhere(), width_um=log_uniform(rng, 12, 50), steepness=rng.uniform(1, 1.8))
        shape = spike_shape(rng)
        self._add_unit(
            shape, footprint, times_s, sizes=size * spike_sizes(rng, times_s, depression=rng.uniform(0, 0.35))
        )
        return times_s

    def filter(self, rig_filter: Filter) -> None:
        """The events' sizes change too: a high-pass leaves little of one that is mostly a slow wave."""
        self.traces = rig_filter.apply(self.traces, self.rate_hz)
        if not self.events:
            return
        before = np.stack([event.waveform for event in self.events], axis=1)
        after = rig_filter.apply(before, FINE_RATE_HZ)
        shares = np.abs(after).max(axis=0) / np.abs(before).max(axis=0)
        self.events = [
            event._replace(sizes=share * event.sizes, waveform=waveform)
            for event, share, waveform in zip(self.events, shares, after.T)
        ]

    def _poisson_times(self, rate_hz: float) -> np.ndarray:
        return self.rng.uniform(0, self.duration_s, self.rng.poisson(rate_hz * self.duration_s))

    def add_disturbances(self, *, transient_hz: float, artefact_hz: float) -> None:
        rng = self.rng
        for time_s in self._poisson_times(transient_hz):
            footprint = Footprint(self.somewhere(), width_um=log_uniform(rng, 100, 800), steepness=1)
            transient = field_transient(rng)
            self._add(transient, time_s, footprint.gains(self.positions_um) * np.float32(log_uniform(rng, 3, 30)))
        for time_s in self._poisson_times(artefact_hz):
            size = rng.choice([-1, 1]) * log_uniform(rng, 5, 150)
            gains = size * rng.normal(1, 0.08, len(self.positions_um))
            self._add(artefact(rng), time_s, gains.astype(np.float32))
