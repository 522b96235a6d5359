"""Sparse and dense arrays with known spikes."""

from collections.abc import Sequence

import numpy as np
from spikeinterface.core import NumpyRecording, NumpySorting

from .noise import background
from .shapes import add_train, add_waveform, log_uniform, spike_shape
from .tissue import (
    Footprint,
    acquire,
    grid_positions,
    propagating_waveform,
    refractory,
    renewal_times,
    shank_positions,
    spike_sizes,
)

_CULTURE_NOISE_UV = 5
_CULTURE_PITCH_UM = 200.0
_DISTANT_CELLS = 6  # on each electrode
_BURST_INTERVAL_S = 8
_BURST_S = 0.25
_SPIKES_PER_BURST = 6
_DENSE_NOISE_UV = 8
_REACH_UM = 220


def _culture_times(rng: np.random.Generator, bursts_s: np.ndarray, duration_s: float) -> np.ndarray:
    in_bursts_s = np.repeat(bursts_s, _SPIKES_PER_BURST) + rng.uniform(0, _BURST_S, _SPIKES_PER_BURST * len(bursts_s))
    steady_s = renewal_times(rng, rate_hz=rng.uniform(2, 10), duration_s=duration_s)
    return refractory(np.r_[steady_s, in_bursts_s])


def sparse_recording(
    units_per_electrode: Sequence[int] = (1, 2, 3, 4),
    duration_s: float = 60.0,
    *,
    sampling_frequency: float = 20_000.0,
    amplitudes_uv: tuple[float, float] = (40.0, 150.0),
    seed: int = 0,
) -> tuple[NumpyRecording, NumpySorting]:
    """A culture on electrodes 200 µm apart, in 5 µV of noise, with network bursts and distant cells.

    Returns the recording and the true sorting, which has the property ``channel``.
    """
    rng = np.random.default_rng(seed)
    rate_hz = sampling_frequency
    positions_um = grid_positions(len(units_per_electrode), _CULTURE_PITCH_UM)
    traces = _CULTURE_NOISE_UV * background(rng, positions_um, round(duration_s * rate_hz), rate_hz)
    bursts_s = rng.uniform(0, max(duration_s - 0.3, 0), int(duration_s / _BURST_INTERVAL_S))
    trains_s = []
    for trace, count in zip(traces.T, units_per_electrode):
        for _ in range(_DISTANT_CELLS):
            times_s = renewal_times(rng, rate_hz=25, duration_s=duration_s)
            add_train(trace, rate_hz, spike_shape(rng), times_s, sizes=rng.uniform(2, 8, len(times_s)))
        for _ in range(count):
            times_s = _culture_times(rng, bursts_s, duration_s)
            sizes = log_uniform(rng, *amplitudes_uv) * spike_sizes(rng, times_s, depression=rng.uniform(0, 0.3))
            add_train(trace, rate_hz, spike_shape(rng), times_s, sizes)
            trains_s.append(times_s)
    recording, truth = acquire(traces, rate_hz, positions_um, trains_s)
    truth.set_property("channel", np.repeat(np.arange(len(units_per_electrode)), units_per_electrode))
    return recording, truth


def dense_recording(
    num_channels: int = 32,
    num_units: int = 16,
    duration_s: float = 60.0,
    *,
    sampling_frequency: float = 30_000.0,
    grid_pitch_um: float | None = None,
    amplitudes_uv: tuple[float, float] = (50.0, 250.0),
    drift_um: float = 0.0,
    seed: int = 0,
) -> tuple[NumpyRecording, NumpySorting]:
    """Propagating spikes in 8 µV of noise, on a two-column shank or, given its pitch, a square grid.

    The cells move steadily by `drift_um` over the recording. Returns the recording and the true sorting.
    """
    rng = np.random.default_rng(seed)
    rate_hz = sampling_frequency
    positions_um = grid_positions(num_channels, grid_pitch_um) if grid_pitch_um else shank_positions(num_channels)
    traces = background(rng, positions_um, round(duration_s * rate_hz), rate_hz)
    traces *= _DENSE_NOISE_UV
    trains_s = []
    for _ in range(num_units):
        centre_um = rng.uniform(positions_um.min(axis=0) - 5, positions_um.max(axis=0) + 5)
        footprint = Footprint(centre_um, width_um=rng.uniform(22, 45), steepness=rng.uniform(1, 1.6))
        near = np.flatnonzero(np.abs(positions_um[:, 1] - centre_um[1]) < _REACH_UM + abs(drift_um))
        reached = slice(near[0], near[-1] + 1)
        waveform = propagating_waveform(rng, positions_um[reached] - centre_um)
        times_s = renewal_times(
            rng, rate_hz=rng.uniform(2, 14), duration_s=duration_s, regularity=rng.choice([0.5, 1, 2])
        )
        sizes = log_uniform(rng, *amplitudes_uv) * spike_sizes(rng, times_s, depression=rng.uniform(0, 0.2))
        for time_s, size in zip(times_s, sizes):
            gains = footprint.gains(positions_um[reached], shift_um=drift_um * (time_s / duration_s - 0.5))
            add_waveform(traces[:, reached], rate_hz, waveform, time_s, gains * np.float32(size))
        trains_s.append(times_s)
    return acquire(traces, rate_hz, positions_um, trains_s)
