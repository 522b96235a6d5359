"""Tissue that moves fast or far, and cells that look like interference. Each scene is short, with plain spikes."""

from collections.abc import Callable

import numpy as np

from .cells import Slice
from .sessions import tetrode_positions
from .shapes import spike_shape
from .tissue import Footprint, refractory, shank_positions

Shifts = Callable[[np.ndarray], np.ndarray]  # in µm, at times in seconds

STIMULI_S = np.arange(0.3, 19.7, 0.13)
_SHANK_PITCH_UM = 200.0
_CELL_SPACING_UM = 45.0


def _gains(tissue: Slice, footprint: Footprint, shifts_um: np.ndarray) -> np.ndarray:
    """(spikes, channels), for the shift at each spike."""
    return np.array([footprint.gains(tissue.positions_um, shift_um=shift_um) for shift_um in shifts_um])


def moving(seed: int, *shifts: Shifts, channels: int = 24, margin_um: float = 20) -> Slice:
    """A shank for each motion, without channel groups. Its cells lie that far from its ends."""
    shank_um = shank_positions(channels)
    positions_um = np.concatenate([shank_um + np.array([_SHANK_PITCH_UM * index, 0]) for index in range(len(shifts))])
    tissue = Slice(positions_um, seed)
    for index, shifts_at in enumerate(shifts):
        for depth_um in np.arange(margin_um, shank_um[:, 1].max() - margin_um, _CELL_SPACING_UM):
            across_um = _SHANK_PITCH_UM * index + tissue.rng.uniform(0, shank_um[:, 0].max())
            footprint = Footprint(np.array([across_um, depth_um]), tissue.rng.uniform(25, 35), steepness=1.4)
            times_s = tissue.times_s(tissue.rng.uniform(6, 12))
            tissue.add_cell(tissue.rng.uniform(110, 200) * _gains(tissue, footprint, shifts_at(times_s)), times_s)
    return tissue


def twitching(seed: int) -> Slice:
    """Very large cells that drift by 20 µm together, while each twitches by about 2 µm on its own."""
    tissue = Slice(shank_positions(40), seed)
    moments_s = np.arange(0, 21, 0.2)
    for depth_um in np.arange(40, 350, _CELL_SPACING_UM):
        footprint = Footprint(np.array([tissue.rng.uniform(0, 32), depth_um]), width_um=22, steepness=1.4)
        times_s = tissue.times_s(8)
        shifts_um = times_s - 10 + np.interp(times_s, moments_s, tissue.rng.normal(0, 2.5, len(moments_s)))
        tissue.add_cell(600 * _gains(tissue, footprint, shifts_um), times_s)
    return tissue


def like_neighbours(seed: int, shifts_at: Shifts, *, size_uv: float, apart_um: float, size_ratio: float = 1) -> Slice:
    """Four pairs of moving cells. The two of a pair have one shape, and lie that far apart in any direction."""
    tissue = Slice(shank_positions(40), seed)
    for depth_um in (60, 145, 230, 315):
        waveform = spike_shape(tissue.rng, "somatic")[:, None]
        place_um = np.array([tissue.rng.uniform(0, 32), depth_um])
        angle = tissue.rng.uniform(0, 2 * np.pi)
        offset_um = apart_um * np.array([np.cos(angle), np.sin(angle)])
        for own_um, own_uv in ((place_um, size_uv), (place_um + offset_um, size_ratio * size_uv)):
            times_s = tissue.times_s(tissue.rng.uniform(6, 12))
            gains = _gains(tissue, Footprint(own_um, width_um=28, steepness=1.4), shifts_at(times_s))
            tissue.add_cell(own_uv * gains, times_s, waveform=waveform)
    return tissue


def pulse(size_um: float, rate_hz: float) -> Shifts:
    """A beat with a quick rise and a slow fall, whose rate wanders by a twentieth."""

    def shifts_at(times_s: np.ndarray) -> np.ndarray:
        phases = 2 * np.pi * rate_hz * (times_s + 0.1 * np.sin(times_s / 2))
        return size_um * (np.sin(phases) + 0.2 * np.sin(2 * phases))

    return shifts_at


def jump(size_um: float, at_s: float) -> Shifts:
    return lambda times_s: size_um * ((times_s > at_s) - 0.5)


def evoked(seed: int, *, latency_ms: float = 2.05) -> Slice:
    """The last cell answers most of STIMULI_S, and otherwise fires seldom."""
    tissue = Slice(tetrode_positions(1), seed).add_ordinary_cells([2, 3])
    answered_s = STIMULI_S[tissue.rng.random(len(STIMULI_S)) < 0.85]
    unprompted_s = tissue.times_s(2)
    unprompted_s = unprompted_s[np.abs(unprompted_s[:, None] - STIMULI_S).min(axis=1) > 0.01]
    times_s = np.sort(np.r_[answered_s + latency_ms / 1000, unprompted_s])
    tissue.add_cell(tissue.gains_near(tissue.positions_um[0]), times_s)
    return tissue


def entrained(seed: int) -> Slice:
    """A cell that follows a stimulus at the mains' frequency, on one of three distant wires."""
    tissue = Slice(np.c_[np.zeros(3), 400 * np.arange(3)], seed).add_ordinary_cells([1, 2])
    times_s = np.arange(0.05, 19.9, 1 / 60)
    tissue.add_cell(tissue.gains_near(tissue.positions_um[0]), times_s + tissue.rng.normal(0, 4e-5, len(times_s)))
    return tissue


def broad(seed: int, *, width_um: float = 100) -> Slice:
    """A large cell that shows on every channel of a short shank."""
    tissue = Slice(shank_positions(14), seed).add_ordinary_cells([0, 12])
    footprint = Footprint(tissue.positions_um[6], width_um=width_um, steepness=1.4)
    tissue.add_cell(240 * footprint.gains(tissue.positions_um))
    return tissue


def sharp_waves(seed: int) -> Slice:
    """Field potentials of over a millivolt, on which all cells fire."""
    tissue = Slice(shank_positions(20), seed)
    onsets_s = refractory(tissue.times_s(2.5), gap_s=0.15)
    for channel in (1, 6, 12, 19):
        riding_s = onsets_s[:, None] + tissue.rng.uniform(0.004, 0.007, (len(onsets_s), 3)).cumsum(axis=1) - 0.006
        times_s = refractory(np.sort(np.r_[riding_s.ravel(), tissue.times_s(2)]), gap_s=0.003)
        tissue.add_cell(tissue.gains_near(tissue.positions_um[channel]), times_s)
    by_depth = np.interp(tissue.positions_um[:, 1], [0, tissue.positions_um[:, 1].max()], [0.5, 1])
    lags_s = np.arange(-0.02, 0.08, 1 / tissue.rate_hz)
    wave = -1200 * np.exp(-lags_s.clip(0) / 0.009) / (1 + np.exp(-lags_s / 0.0005))
    tissue.add_field(np.outer(wave, by_depth), starts_s=onsets_s + lags_s[0])
    return tissue
