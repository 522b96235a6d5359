"""Training examples for the detector, and the simulated ones."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...signal.filters import filter_clean
from ...signal.noise_scale import MAD_TO_SIGMA
from ...simulation.electrodes import varied_electrodes
from ..detector import BAND_HZ
from ..paper.detector import SCALING_MS

# Common rates are listed more often.
_RATES_HZ = (8000, 10_000, 12_500, 15_000, *[20_000] * 3, 24_414, 25_000, *[30_000] * 3, 32_000, 40_000)
_SIMULATED_S = 0.6
_NOISE_STRIDE = 5  # one sample in this many is enough to measure the noise

# The target is a bump at each peak, of one width in time so that a score means the same at every rate.
_TARGET_WIDTH_S = 50e-6
_MIN_TARGET_WIDTH_SAMPLES = 0.6
_TARGET_REACH_SAMPLES = 8

# Batches are short cuts from a pool of simulations that is slowly renewed.
_POOL_SIZE = 24
_CUTS_PER_SIMULATION = 8
_RAW_ELECTRODES = 16  # of one simulation for the paper's network
_EDGE_SAMPLES = 3  # a peak this far outside a cut still shows in its target


@dataclass(frozen=True)
class Examples:
    rate_hz: float
    traces: np.ndarray  # (examples, samples), as the network reads them
    peaks: list[np.ndarray]  # for each example, in samples

    def targets(self) -> np.ndarray:
        targets = np.zeros_like(self.traces)
        width = max(_TARGET_WIDTH_S * self.rate_hz, _MIN_TARGET_WIDTH_SAMPLES)
        offsets = np.arange(-_TARGET_REACH_SAMPLES, _TARGET_REACH_SAMPLES + 1)
        for target, peaks in zip(targets, self.peaks):
            samples = (peaks.round().astype(int)[:, None] + offsets).clip(0, len(target) - 1)
            np.maximum.at(target, samples, np.exp(-0.5 * ((samples - peaks[:, None]) / width) ** 2))
        return targets

    def peak_samples(self) -> np.ndarray:
        """The paper's targets: 1 at each peak, and 0 elsewhere."""
        targets = np.zeros_like(self.traces)
        for target, peaks in zip(targets, self.peaks):
            target[peaks.round().astype(int).clip(0, len(target) - 1)] = 1
        return targets

    def select(self, rows: np.ndarray) -> "Examples":
        return Examples(self.rate_hz, self.traces[rows], [self.peaks[row] for row in rows])

    def cut(self, start: int, stop: int) -> "Examples":
        peaks = [
            times[(times > start - _EDGE_SAMPLES) & (times < stop + _EDGE_SAMPLES)] - start for times in self.peaks
        ]
        return Examples(self.rate_hz, self.traces[:, start:stop], peaks)


def as_examples(raw: np.ndarray, peaks: list[np.ndarray], rate_hz: float) -> Examples:
    """Filter and scale (samples, electrodes) traces as the sorter does."""
    filtered = filter_clean(np.ascontiguousarray(raw), rate_hz, BAND_HZ)
    noise = np.median(np.abs(filtered[::_NOISE_STRIDE]), axis=0) * MAD_TO_SIGMA
    return Examples(rate_hz, np.ascontiguousarray((filtered / noise).T, dtype=np.float32), peaks)


def simulated_examples(rng: np.random.Generator, count: int) -> Examples:
    rate_hz = float(rng.choice(_RATES_HZ))
    raw, peaks = varied_electrodes(rng, count=count, duration_s=_SIMULATED_S, rate_hz=rate_hz)
    return as_examples(raw, peaks, rate_hz)


def simulated_batches(rng: np.random.Generator, size: int) -> Iterator[Examples]:
    pool = [simulated_examples(rng, size) for _ in range(_POOL_SIZE)]
    while True:
        for _ in range(_CUTS_PER_SIMULATION):
            whole = pool[rng.integers(_POOL_SIZE)]
            length = whole.traces.shape[1] // _CUTS_PER_SIMULATION
            start = int(rng.integers(whole.traces.shape[1] - length))
            yield whole.cut(start, start + length)
        pool = [*pool[1:], simulated_examples(rng, size)]


def simulated_raw_windows(rng: np.random.Generator, window: int) -> Examples:
    """For the paper's network: 10 ms each, in units of the electrode's interquartile range."""
    rate_hz = 100.0 * window
    raw, peaks = varied_electrodes(rng, count=_RAW_ELECTRODES, duration_s=_SIMULATED_S, rate_hz=rate_hz)
    lower, upper = np.percentile(raw[: round(SCALING_MS * rate_hz / 1000)], [25, 75], axis=0)
    whole = Examples(rate_hz, (raw / (upper - lower)).T.astype(np.float32), peaks)
    cuts = [whole.cut(start, start + window) for start in range(0, len(raw) - window + 1, window)]
    return Examples(rate_hz, np.concatenate([cut.traces for cut in cuts]), [own for cut in cuts for own in cut.peaks])


def simulated_raw_batches(rng: np.random.Generator, size: int, *, window: int) -> Iterator[Examples]:
    while True:
        windows = simulated_raw_windows(rng, window)
        order = rng.permutation(len(windows.traces))
        for rows in np.array_split(order, max(len(order) // size, 1)):
            yield windows.select(rows)
