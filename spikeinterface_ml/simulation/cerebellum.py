"""Cerebellar recordings with known complex and simple spikes."""

from dataclasses import dataclass, field

import numpy as np
import scipy.signal
from spikeinterface.core import NumpyRecording, NumpySorting

from .complex_spikes import artefact, dendritic_shape, field_transient, somatic_shape
from .noise import background
from .shapes import add_train, add_waveform, log_uniform, spike_shape
from .tissue import Footprint, acquire, grid_positions, refractory, renewal_times, shank_positions, spike_sizes


@dataclass
class Scene:
    """A recording under construction, in units of its noise."""

    rng: np.random.Generator
    positions_um: np.ndarray
    rate_hz: float
    traces: np.ndarray
    drift_um: float = 0.0
    # For each complex spike: its onset in seconds, its length in milliseconds, and its size on each channel.
    events: list[tuple[float, float, np.ndarray]] = field(default_factory=list)

    @property
    def duration_s(self) -> float:
        return len(self.traces) / self.rate_hz

    def gains(self, footprint: Footprint, time_s: float) -> np.ndarray:
        return footprint.gains(self.positions_um, self.drift_um * (time_s / self.duration_s - 0.5))

    def somewhere(self) -> np.ndarray:
        return self.rng.uniform(self.positions_um.min(axis=0) - 15, self.positions_um.max(axis=0) + 15)

    def add(self, waveform: np.ndarray, time_s: float, gains: np.ndarray) -> None:
        add_waveform(self.traces, self.rate_hz, waveform[:, None], time_s, gains)

    def add_unit(self, shape: np.ndarray, footprint: Footprint, times_s: np.ndarray, sizes: np.ndarray) -> None:
        trace = np.zeros(len(self.traces), np.float32)
        add_train(trace, self.rate_hz, shape, times_s, sizes)
        step = round(self.rate_hz / 2)
        for start in range(0, len(trace), step):
            gains = self.gains(footprint, (start + step / 2) / self.rate_hz)
            self.traces[start : start + step] += trace[start : start + step, None] * gains

    def add_purkinje_cell(
        self, soma: Footprint, size: float, somatic: bool, complex_hz: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the times of its complex and its simple spikes."""
        rng = self.rng
        simple = spike_shape(rng, str(rng.choice(["narrow", "somatic", "axonal", "upward"], p=[0.45, 0.4, 0.08, 0.07])))
        shape, fast, complex_size = somatic_shape(rng, simple), soma, size
        if not somatic:
            centre_um = soma.centre_um + np.array([rng.normal(0, 8), rng.uniform(0, 50)])
            fast = Footprint(centre_um, soma.width_um * rng.uniform(1, 1.7), soma.steepness)
            shape, complex_size = dendritic_shape(rng, simple), max(size * log_uniform(rng, 0.5, 1.6), 4)
        spread = rng.random() < 0.5
        slow_centre_um = fast.centre_um + spread * rng.normal(0, 0.2 * fast.width_um, 2)
        slow = Footprint(slow_centre_um, fast.width_um * (1 + spread * rng.uniform(0, 0.6)), fast.steepness)
        complex_s = refractory(renewal_times(rng, complex_hz, self.duration_s - 0.02, 2), 0.05)
        for time_s in complex_s:
            fast_part, slow_part, length_ms = shape.draw(rng)
            gains = np.float32(complex_size) * self.gains(fast, time_s)
            self.add(fast_part, time_s, gains)
            self.add(slow_part, time_s, np.float32(complex_size) * self.gains(slow, time_s))
            self.events.append((time_s, length_ms, gains))
        simple_s = renewal_times(rng, rng.uniform(30, 120), self.duration_s, rng.uniform(1, 5))
        resumes_s = np.r_[-1, complex_s + rng.uniform(0.011, 0.035, len(complex_s))]
        simple_s = simple_s[simple_s > resumes_s[np.searchsorted(complex_s - 0.002, simple_s)]]
        self.add_unit(simple, soma, simple_s, size * spike_sizes(rng, simple_s, rng.uniform(0, 0.15)))
        return complex_s, simple_s

    def add_other_cell(self, size: float, bursting: bool) -> np.ndarray:
        """An interneuron or a mossy fibre. Its doublets and bursts are not complex spikes."""
        rng = self.rng
        times_s = renewal_times(rng, log_uniform(rng, 3, 15 if bursting else 60), self.duration_s - 0.06)
        if bursting:
            intervals_s = log_uniform(rng, 0.002, 0.006) * rng.uniform(0.9, 1.3, (len(times_s), rng.integers(1, 7)))
            times_s = refractory(np.r_[times_s, (times_s[:, None] + intervals_s.cumsum(axis=1)).ravel()], 0.0018)
        footprint = Footprint(self.somewhere(), log_uniform(rng, 12, 50), rng.uniform(1, 1.8))
        self.add_unit(spike_shape(rng), footprint, times_s, size * spike_sizes(rng, times_s, rng.uniform(0, 0.35)))
        return times_s

    def add_disturbances(self, transient_hz: float, artefact_hz: float) -> None:
        rng = self.rng
        for time_s in rng.uniform(0, self.duration_s, rng.poisson(transient_hz * self.duration_s)):
            gains = Footprint(self.somewhere(), log_uniform(rng, 100, 800), 1).gains(self.positions_um)
            self.add(field_transient(rng), time_s, gains * np.float32(log_uniform(rng, 3, 30)))
        for time_s in rng.uniform(0, self.duration_s, rng.poisson(artefact_hz * self.duration_s)):
            gains = rng.choice([-1, 1]) * log_uniform(rng, 5, 150) * rng.normal(1, 0.08, len(self.positions_um))
            self.add(artefact(rng), time_s, gains.astype(np.float32))


def _random_layout(rng: np.random.Generator) -> np.ndarray:
    choice = rng.random()
    if choice < 0.2:
        return np.zeros((1, 2))
    if choice < 0.3:
        return grid_positions(int(rng.choice([2, 4, 7, 16])), rng.uniform(15, 40))
    if choice < 0.42:
        return shank_positions(int(rng.integers(4, 13)), 1, log_uniform(rng, 20, 100))
    return shank_positions(int(rng.integers(12, 29)), 2, rng.uniform(15, 25), rng.uniform(20, 40))


def varied_scene(rng: np.random.Generator, duration_s: float) -> Scene:
    """Any layout, rate, band and size, crowded with complex spikes and with things that resemble them."""
    positions_um, rate_hz = _random_layout(rng), float(rng.choice([12_500, 20_000, 20_000, 25_000, 30_000, 40_000]))
    hum = log_uniform(rng, 0.3, 8) * (rng.random() < 0.2)
    traces = background(rng, positions_um, round(duration_s * rate_hz), rate_hz, log_uniform(rng, 1, 9), hum)
    scene = Scene(rng, positions_um, rate_hz, traces, rng.normal(0, 8))
    room = 1 + int(np.ptp(positions_um[:, 1]) / 70)
    for _ in range(rng.integers(room // 2 + 1, room + 1)):
        soma = Footprint(scene.somewhere(), log_uniform(rng, 10, 70), rng.uniform(1, 1.8))
        size = log_uniform(rng, 5, 40) if rng.random() < 0.85 else log_uniform(rng, 40, 150)
        scene.add_purkinje_cell(soma, size, rng.random() < 0.6, 4.0)
    for _ in range(rng.integers(0, 2 * room + 2)):
        scene.add_other_cell(log_uniform(rng, 2.5, 35), rng.random() < 0.35)
    scene.add_disturbances(rng.uniform(0, 3), rng.uniform(0, 2))
    if rng.random() < 0.3:
        corner_hz = 300 if rng.random() < 0.5 else log_uniform(rng, 20, 400)
        sections = scipy.signal.butter(rng.integers(1, 4), corner_hz, "high", fs=rate_hz, output="sos")
        apply = scipy.signal.sosfiltfilt if rng.random() < 0.3 else scipy.signal.sosfilt
        scene.traces = apply(sections, scene.traces, axis=0).astype(np.float32)
    if rng.random() < 0.08:
        limit = max(np.quantile(np.abs(scene.traces[::7]), 0.9995), 15)
        scene.traces = scene.traces.clip(-limit, limit)
    return scene


def cerebellar_recording(
    num_channels: int = 24,
    num_purkinje_cells: int = 3,
    duration_s: float = 60.0,
    *,
    num_other_units: int = 4,
    sampling_frequency: float = 30_000.0,
    drift_um: float = 0.0,
    seed: int = 0,
) -> tuple[NumpyRecording, NumpySorting]:
    """Purkinje cells and other units along a wide-band shank, in 10 µV of noise, with field transients.

    Returns the recording and the true sorting, which has the properties ``kind`` and ``purkinje_cell``.
    """
    rng, rate_hz, positions_um = np.random.default_rng(seed), sampling_frequency, shank_positions(num_channels)
    traces = background(rng, positions_um, round(duration_s * rate_hz), rate_hz)
    scene, trains_s = Scene(rng, positions_um, rate_hz, traces, drift_um), list[np.ndarray]()
    for cell in range(num_purkinje_cells):
        centre_um = positions_um.max(axis=0) * [rng.random(), (cell + 0.35) / num_purkinje_cells]
        soma = Footprint(centre_um, rng.uniform(22, 45), 1.5)
        trains_s += scene.add_purkinje_cell(soma, rng.uniform(12, 28), cell % 2 == 0, rng.uniform(0.8, 1.5))
    trains_s += [scene.add_other_cell(rng.uniform(6, 16), unit % 3 == 2) for unit in range(num_other_units)]
    scene.add_disturbances(0.3, 0.0)
    recording, truth = acquire(10 * scene.traces, rate_hz, positions_um, trains_s)
    truth.set_property("kind", ["complex", "simple"] * num_purkinje_cells + ["other"] * num_other_units)
    truth.set_property("purkinje_cell", [*np.repeat(np.arange(num_purkinje_cells), 2), *[-1] * num_other_units])
    return recording, truth
