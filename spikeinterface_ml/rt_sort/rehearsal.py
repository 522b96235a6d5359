"""Running a spare stream before the real one, so that no kernel is compiled or loaded while an experiment waits."""

from collections.abc import Callable

import numpy as np

from ..core.errors import Faults
from ..signal.calibration import Calibration
from ..signal.cleaning.hum import LiveHum
from ..signal.cleaning.reference import Reference
from ..units.following.new_cells import MIN_EVENTS, CellFinder, Event, Known
from ..units.learning.cluster import to_bank
from ..units.precompile import compile_splitting
from .stream import Stream

_NOISE_S = 0.26  # long enough for the steps that come once in a quarter of a second
_TONE_HZ = 1000.0
_TONE_RATE_HZ = 10_000.0
_SPIKE_SIZE = 30.0  # in units of the noise
_SPIKE_WIDTH_MS = 0.15
_SPIKE_INTERVAL_MS = 100.0


class _Unlogged(Faults):
    def report(self, kind: str, detail: str, count: int = 1) -> None:
        """Nothing in a rehearsal is the rig's fault."""


def _rehearse_rare_steps(rng: np.random.Generator) -> None:
    """Those that only interference calls for, on a small signal of their own."""
    channels = 3
    rate_hz = _TONE_RATE_HZ
    tone = np.sin(2 * np.pi * _TONE_HZ * np.arange(int(rate_hz)) / rate_hz)
    traces = (tone[:, None] + rng.normal(size=(len(tone), channels))).astype(np.float32)
    flags = np.zeros(traces.shape, np.uint8)
    hum = LiveHum(channels, rate_hz=rate_hz, searched_samples=len(traces))
    for _ in range(2):
        hum.subtract(traces, flags)
        hum.update(noise=1.0)
    Reference(scopes=np.zeros(channels, int), loadings=np.ones(channels), shares=np.ones(channels)).subtract(
        traces, flags
    )


def rehearse_new_cell(finder: CellFinder) -> None:
    """The thread that seeks cells would hold Python's lock, and so the stream, while it loaded its kernels."""
    compile_splitting()
    rng = np.random.default_rng(0)
    window = finder.extent.window
    times = np.arange(finder.samples_before + window.length) - finder.samples_before
    spike = -_SPIKE_SIZE * np.exp(-0.5 * (times / window.samples(_SPIKE_WIDTH_MS)) ** 2)
    events = []
    for index in range(2 * MIN_EVENTS):
        filtered = rng.normal(scale=0.1, size=(len(times), len(finder.inputs))).astype(np.float32)
        filtered[:, 0] += spike
        piece = finder.cut(filtered, row=finder.samples_before, channel=0)
        events.append(Event(time=index * window.samples(_SPIKE_INTERVAL_MS), shift_um=0.0, filtered=piece))
    finder.look(0, events, Known(to_bank([], finder.extent, duration_s=1.0), last_sure_times=np.empty(0)))


def rehearse(new_stream: Callable[[Faults], Stream], calibration: Calibration) -> None:
    rng = np.random.default_rng(0)
    noise = np.zeros((round(_NOISE_S * calibration.rate_hz), len(calibration.channel_ids)))
    noise[:, calibration.used] = rng.normal(size=(len(noise), len(calibration.used))) * calibration.noise
    stream = new_stream(_Unlogged())
    stream.push(noise.astype(np.float32))
    stream.push(noise[: len(noise) // 10])
    _rehearse_rare_steps(rng)
