"""Kinds of cell that break a sorter's assumptions. Each scene is short, and its spikes are large and plain."""

from collections.abc import Callable

import numpy as np
from spikeinterface.core import NumpyRecording, NumpySorting

from .noise import background
from .sessions import tetrode_positions
from .shapes import FINE_PER_MS, PEAK, add_waveform, lobe, spike_shape
from .tissue import Footprint, acquire, grid_positions, refractory, renewal_times, shank_positions, spike_sizes

_RATE_HZ = 20_000.0
_DURATION_S = 20.0
_NOISE_UV = 7


class Slice:
    """Electrodes in noise, to which cells are added one by one."""

    def __init__(self, positions_um: np.ndarray, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.positions_um = positions_um
        self.rate_hz = _RATE_HZ
        self._traces = _NOISE_UV * background(self.rng, positions_um, round(_DURATION_S * _RATE_HZ), _RATE_HZ)
        self._trains_s: list[np.ndarray] = []

    def times_s(self, rate_hz: float) -> np.ndarray:
        return 0.05 + renewal_times(self.rng, rate_hz, _DURATION_S - 0.1)

    def gains_near(self, place_um: np.ndarray) -> np.ndarray:
        """Of a cell of 110 to 200 µV."""
        footprint = Footprint(place_um + self.rng.normal(0, 3, 2), width_um=self.rng.uniform(25, 35), steepness=1.4)
        return self.rng.uniform(110, 200) * footprint.gains(self.positions_um)

    def add_cell(
        self,
        gains: np.ndarray,
        times_s: np.ndarray | None = None,
        *,
        waveform: np.ndarray | None = None,
        sizes: np.ndarray | None = None,
        widths: np.ndarray | None = None,
    ) -> None:
        """`gains` may have a row for each spike. `waveform` is a fine (time, channels or 1) spike.

        `sizes` and `widths` are each spike's, around 1.
        """
        times_s = self.times_s(self.rng.uniform(5, 10)) if times_s is None else times_s
        waveform = spike_shape(self.rng, "somatic")[:, None] if waveform is None else waveform
        sizes = spike_sizes(self.rng, times_s, depression=0.15) if sizes is None else sizes
        widths = np.ones(len(times_s)) if widths is None else widths
        for time_s, own_gains, width in zip(times_s, sizes[:, None] * gains, widths):
            rows = (PEAK + (np.arange(len(waveform)) - PEAK) / width).round().astype(int).clip(0, len(waveform) - 1)
            add_waveform(self._traces, _RATE_HZ, waveform[rows], time_s, own_gains.astype(np.float32))
        self._trains_s.append(times_s)

    def add_field(self, wave: np.ndarray, *, starts_s: np.ndarray) -> None:
        """A (samples, channels) wave that is no cell's."""
        for start in (starts_s * _RATE_HZ).round().astype(int).clip(0):
            part = self._traces[start : start + len(wave)]
            part += wave[: len(part)]

    def add_ordinary_cells(self, channels: list[int]) -> "Slice":
        for channel in channels:
            self.add_cell(self.gains_near(self.positions_um[channel]))
        return self

    def recorded(self) -> tuple[NumpyRecording, NumpySorting]:
        return acquire(self._traces, _RATE_HZ, self.positions_um, self._trains_s)


def _burst_times_s(tissue: Slice, *, spikes: int, interval_ms: float) -> np.ndarray:
    starts_s = refractory(tissue.times_s(2.5), gap_s=0.1)
    intervals_s = tissue.rng.normal(interval_ms, 0.05 * interval_ms, (len(starts_s), spikes)) / 1000
    return (starts_s[:, None] + intervals_s.cumsum(axis=1)).ravel()


def fast_bursts(seed: int) -> Slice:
    """Four spikes at 550 Hz, as in the thalamus."""
    tissue = Slice(tetrode_positions(1), seed).add_ordinary_cells([1, 3])
    tissue.add_cell(tissue.gains_near(tissue.positions_um[0]), _burst_times_s(tissue, spikes=4, interval_ms=1.8))
    return tissue


def spikes_that_widen_in_bursts(seed: int) -> Slice:
    tissue = Slice(shank_positions(8), seed).add_ordinary_cells([0, 7])
    times_s = _burst_times_s(tissue, spikes=4, interval_ms=6)
    places = np.arange(len(times_s)) % 4
    tissue.add_cell(2 * tissue.gains_near(tissue.positions_um[3]), times_s, sizes=0.83**places, widths=1.07**places)
    return tissue


def _driven(seed: int, *, lag_ms: float, jitter_ms: float) -> Slice:
    tissue = Slice(shank_positions(8), seed).add_ordinary_cells([7])
    leader_s = tissue.times_s(10)
    driven_s = tissue.rng.choice(leader_s, 2 * len(leader_s) // 3, replace=False)
    driven_s += tissue.rng.normal(lag_ms, jitter_ms, len(driven_s)) / 1000
    tissue.add_cell(tissue.gains_near(tissue.positions_um[1]), leader_s)
    tissue.add_cell(tissue.gains_near(tissue.positions_um[2]), refractory(np.r_[driven_s, tissue.times_s(3)]))
    return tissue


def synapse(seed: int) -> Slice:
    """Two thirds of a cell's spikes make its neighbour fire."""
    return _driven(seed, lag_ms=1.5, jitter_ms=0.2)


def slow_follower(seed: int) -> Slice:
    return _driven(seed, lag_ms=15, jitter_ms=3)


def gap_junction(seed: int) -> Slice:
    return _driven(seed, lag_ms=0, jitter_ms=0.25)


def relay(seed: int) -> Slice:
    """A cell that fires only when its neighbour has."""
    tissue = Slice(tetrode_positions(1), seed)
    leader_s = tissue.times_s(8)
    driven_s = leader_s[::2] + tissue.rng.normal(2.2, 0.3, len(leader_s[::2])) / 1000
    tissue.add_cell(tissue.gains_near(tissue.positions_um[0]), leader_s)
    tissue.add_cell(tissue.gains_near(tissue.positions_um[3]), driven_s)
    return tissue


def on_distant_wires(seed: int) -> Slice:
    """Wires whose places say nothing of which cells they share."""
    tissue = Slice(grid_positions(4, 400), seed)
    for gains in ([160, 0, 0, 100], [0, 120, 130, 0], [0, 0, 0, 200]):
        tissue.add_cell(np.array(gains))
    return tissue


def long_axon(seed: int) -> Slice:
    """It runs for 500 µm along the shank."""
    tissue = Slice(shank_positions(20, columns=1, pitch_um=30), seed).add_ordinary_cells([8, 15])
    along_um = (tissue.positions_um[:, 1] - 60).clip(0)
    delays = (along_um / tissue.rng.uniform(350, 700) * FINE_PER_MS).astype(int)
    shape = spike_shape(tissue.rng, "axonal")
    waveform = np.stack([np.pad(shape, (delay, delays.max() - delay)) for delay in delays], axis=1)
    soma = tissue.gains_near(tissue.positions_um[2])
    tissue.add_cell(np.maximum(soma, 0.55 * soma.max() * (along_um > 0)), waveform=waveform)
    return tissue


def long_spike(seed: int) -> Slice:
    """Three phases over 4 ms, as in a dopamine cell."""
    tissue = Slice(shank_positions(8), seed).add_ordinary_cells([0, 7])
    time_ms = (np.arange(7 * FINE_PER_MS) - PEAK) / FINE_PER_MS
    before, trough, after = (
        lobe(time_ms - at_ms, rise_ms=width_ms, fall_ms=width_ms)
        for at_ms, width_ms in ((-0.7, 0.3), (0, 0.25), (1.4, 0.7))
    )
    waveform = (0.35 * before - trough + 0.45 * after)[:, None]
    tissue.add_cell(1.7 * tissue.gains_near(tissue.positions_um[4]), waveform=waveform)
    return tissue


def variable_giant(seed: int, *, size: float = 4, width_spread: float = 0.08) -> Slice:
    """So large that its ordinary changes in size and width are many times the noise."""
    tissue = Slice(tetrode_positions(1), seed).add_ordinary_cells([2, 3])
    times_s = tissue.times_s(20)
    sizes, widths = np.exp(tissue.rng.normal(0, [0.15, width_spread], (len(times_s), 2))).T
    tissue.add_cell(size * tissue.gains_near(tissue.positions_um[0]), times_s, sizes=sizes, widths=widths)
    return tissue


def follower_in_a_tail(seed: int) -> Slice:
    """A small cell that fires only 2 to 3 ms after one of four times its size, on the same wires."""
    tissue = Slice(tetrode_positions(1), seed).add_ordinary_cells([3])
    leader_s = refractory(tissue.times_s(10), gap_s=0.01)
    tissue.add_cell(2.5 * tissue.gains_near(tissue.positions_um[0]), leader_s)
    driven_s = leader_s[tissue.rng.random(len(leader_s)) < 0.6]
    driven_s = driven_s + tissue.rng.uniform(0.002, 0.003, len(driven_s))
    tissue.add_cell(0.6 * tissue.gains_near(tissue.positions_um[0] + [8, 8]), driven_s)
    return tissue


def place_cells(seed: int) -> Slice:
    """Two alike cells that fire mostly in runs, and in turns, which could pass for drift. The second starts late."""
    tissue = Slice(shank_positions(8), seed).add_ordinary_cells([7])
    waveform = spike_shape(tissue.rng, "somatic")[:, None]
    gains = 0.45 * tissue.gains_near(tissue.positions_um[2])
    for turn in range(2):
        times_s = tissue.times_s(25)
        is_in_field = times_s // (_DURATION_S / 4) % 2 == turn
        is_stray = (tissue.rng.random(len(times_s)) < 0.15) & (times_s > _DURATION_S / 4)
        times_s = times_s[is_in_field | is_stray]
        tissue.add_cell(gains * (1 + 0.13 * (-1) ** (turn + np.arange(len(gains)))), times_s, waveform=waveform)
    return tissue


def look_alikes(seed: int) -> Slice:
    """Three cells on one wire that no sorter could tell apart."""
    tissue = Slice(grid_positions(1, 400), seed)
    waveform = spike_shape(tissue.rng, "somatic")[:, None]
    for size_uv in (97, 100, 103):
        tissue.add_cell(np.array([size_uv]), tissue.times_s(20), waveform=waveform)
    return tissue


# With the sorter that suits each. Their cells can all be told apart.
SCENES: dict[str, tuple[str, Callable[[int], Slice]]] = {
    scene.__name__: (sorter, scene)
    for sorter, scenes in {
        "pseudosorter": (fast_bursts, on_distant_wires, variable_giant, follower_in_a_tail),
        "rt_sort": (spikes_that_widen_in_bursts, synapse, slow_follower, gap_junction, long_axon, long_spike),
    }.items()
    for scene in scenes
}
