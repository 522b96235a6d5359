"""Whole experiments: the tissue moves, rates are uneven, and some cells start late or stop early."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from spikeinterface.core import NumpyRecording, NumpySorting

from .noise import background
from .shapes import add_waveform, log_uniform
from .tissue import Footprint, as_counts, as_recording, propagating_waveform, renewal_times, spike_sizes

_NOISE_UV = 8
_REACH_UM = 250
_BLOCK_S = 5.0  # made at a time, so that only the counts of a long recording are in memory
_OVERLAP_S = 0.02  # longer than a spike
_PASSING_SHARE = 0.25  # of the cells fire in one part only
_TIP_SHARE = 0.6  # of the motion at the other end of the probe
_SWAYS = 3
_KEPT_WAVEFORMS = 8


@dataclass(frozen=True)
class TrueMotion:
    """The tissue creeps one way, sways slowly about that course, and may slip once."""

    duration_s: float
    drift_um: float
    jump_um: float
    jump_s: float
    sway_phases: np.ndarray
    depth_range_um: tuple[float, float]

    def at(self, times_s: np.ndarray, depth_um: float) -> np.ndarray:
        progress = np.asarray(times_s) / self.duration_s
        cycles = 1.5 * np.arange(1, _SWAYS + 1)
        sway = (np.sin(2 * np.pi * cycles * progress[..., None] + self.sway_phases) / cycles).sum(axis=-1)
        shifts_um = self.drift_um * (progress - 0.5 + 0.15 * sway) + self.jump_um * ((times_s > self.jump_s) - 0.5)
        return shifts_um * np.interp(depth_um, self.depth_range_um, (_TIP_SHARE, 1))


class Session(NamedTuple):
    recording: NumpyRecording
    truth: NumpySorting
    motion: TrueMotion


class _Cell(NamedTuple):
    footprint: Footprint
    channels: slice
    waveform_at: Callable[[int], np.ndarray]  # a shift in µm
    times_s: np.ndarray
    sizes_uv: np.ndarray


def _new_cell(
    rng: np.random.Generator,
    positions_um: np.ndarray,
    *,
    duration_s: float,
    margin_um: float,
    rates_hz: tuple[float, float],
    amplitudes_uv: tuple[float, float],
) -> _Cell:
    """It lies so far from the probe's ends that the motion does not take it away, if the probe is that long."""
    centre_um = positions_um[rng.integers(len(positions_um))] + rng.uniform(-15, 15, 2)
    lowest_um = positions_um[:, 1].min() + margin_um
    highest_um = positions_um[:, 1].max() - margin_um
    if highest_um - lowest_um > 2 * margin_um:
        centre_um[1] = rng.uniform(lowest_um, highest_um)
    footprint = Footprint(centre_um, width_um=rng.uniform(22, 45), steepness=rng.uniform(1, 1.6))
    near = np.flatnonzero(np.linalg.norm(positions_um - centre_um, axis=1) < _REACH_UM)
    channels = slice(near[0], near[-1] + 1)
    times_s = renewal_times(rng, log_uniform(rng, *rates_hz), duration_s, regularity=rng.choice([0.4, 1, 2]))
    if rng.random() < _PASSING_SHARE:
        is_early = times_s < rng.uniform(0.35, 0.65) * duration_s
        times_s = times_s[is_early == (rng.random() < 0.5)]
    sizes_uv = log_uniform(rng, *amplitudes_uv) * spike_sizes(rng, times_s, depression=rng.uniform(0, 0.3))
    waveform_seed = int(rng.integers(2**32))

    @lru_cache(_KEPT_WAVEFORMS)
    def waveform_at(shift_um: int) -> np.ndarray:
        """The spike's delays and shapes move with the cell."""
        offsets_um = positions_um[channels] - centre_um - [0, shift_um]
        return propagating_waveform(np.random.default_rng(waveform_seed), offsets_um)

    return _Cell(footprint, channels, waveform_at, times_s, sizes_uv)


def _noise_blocks(rng: np.random.Generator, positions_um: np.ndarray, rate_hz: float) -> Iterator[np.ndarray]:
    """Each fades into the next, at a steady power."""
    block = round(_BLOCK_S * rate_hz)
    overlap = round(_OVERLAP_S * rate_hz)
    angles = np.linspace(0, np.pi / 2, overlap, dtype=np.float32)[:, None]
    settings_seed = int(rng.integers(2**32))
    tail = None
    while True:
        noise = background(np.random.default_rng(settings_seed), positions_um, block + overlap, rate_hz, white_rng=rng)
        if tail is not None:
            noise[:overlap] = np.sin(angles) * noise[:overlap] + np.cos(angles) * tail
        tail = noise[block:]
        yield _NOISE_UV * noise[:block]


def _add_cell(
    traces: np.ndarray, cell: _Cell, motion: TrueMotion, positions_um: np.ndarray, *, start_s: float, rate_hz: float
) -> None:
    """Also the ends of the spikes that lie just outside the block."""
    rows = slice(*np.searchsorted(cell.times_s, [start_s - _OVERLAP_S, start_s + _BLOCK_S + _OVERLAP_S]))
    shifts_um = motion.at(cell.times_s[rows], depth_um=cell.footprint.centre_um[1])
    for time_s, size_uv, shift_um in zip(cell.times_s[rows], cell.sizes_uv[rows], shifts_um):
        gains = np.float32(size_uv) * cell.footprint.gains(positions_um[cell.channels], shift_um=shift_um)
        add_waveform(traces[:, cell.channels], rate_hz, cell.waveform_at(round(shift_um)), time_s - start_s, gains)


def tetrode_positions(count: int) -> np.ndarray:
    wires_um = 25.0 * np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
    return np.concatenate([wires_um + np.array([2 * _REACH_UM * index, 0]) for index in range(count)])


def session(
    positions_um: np.ndarray,
    *,
    num_units: int,
    duration_s: float,
    drift_um: float,
    jump_um: float = 0.0,
    rates_hz: tuple[float, float] = (0.4, 15.0),
    amplitudes_uv: tuple[float, float] = (60.0, 250.0),
    rate_hz: float = 20_000.0,
    seed: int = 0,
) -> Session:
    rng = np.random.default_rng(seed)
    motion = TrueMotion(
        duration_s=duration_s,
        drift_um=drift_um,
        jump_um=jump_um,
        jump_s=rng.uniform(0.3, 0.7) * duration_s,
        sway_phases=rng.uniform(0, 2 * np.pi, _SWAYS),
        depth_range_um=(positions_um[:, 1].min(), positions_um[:, 1].max()),
    )
    cells = [
        _new_cell(
            rng,
            positions_um,
            duration_s=duration_s,
            margin_um=(drift_um + jump_um) / 2,
            rates_hz=rates_hz,
            amplitudes_uv=amplitudes_uv,
        )
        for _ in range(num_units)
    ]
    counts = np.empty((round(duration_s * rate_hz), len(positions_um)), np.int16)
    starts = range(0, len(counts), round(_BLOCK_S * rate_hz))
    for start, traces in zip(starts, _noise_blocks(rng, positions_um, rate_hz)):
        for cell in cells:
            _add_cell(traces, cell, motion, positions_um, start_s=start / rate_hz, rate_hz=rate_hz)
        counts[start : start + len(traces)] = as_counts(traces)[: len(counts) - start]
    return Session(*as_recording(counts, rate_hz, positions_um, [cell.times_s for cell in cells]), motion)
