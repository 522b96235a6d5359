"""Running a spare stream before the real one, so that no kernel is compiled or loaded while an experiment waits."""

from collections.abc import Callable

import numpy as np

from ..core.errors import Faults
from ..signal.calibration import Calibration
from ..signal.cleaning.causal_hum import HumTracker
from ..signal.cleaning.reference import Reference
from .stream import Stream

_NOISE_S = 0.26  # long enough for the steps that come once in a quarter of a second
_TONE_HZ = 1000.0
_TONE_FRAME = 10


class _Unlogged(Faults):
    def report(self, kind: str, detail: str, count: int = 1) -> None:
        """Nothing in a rehearsal is the rig's fault."""


def _rehearse_rare_steps(rng: np.random.Generator) -> None:
    """Those that only interference calls for, on a small signal of their own."""
    channels = 3
    rate_hz = 1000.0 * _TONE_FRAME
    tone = np.sin(2 * np.pi * _TONE_HZ * np.arange(int(rate_hz)) / rate_hz)
    traces = (tone[:, None] + rng.normal(size=(len(tone), channels))).astype(np.float32)
    flags = np.zeros(traces.shape, np.uint8)
    hum = HumTracker(channels, rate_hz=rate_hz, frame=_TONE_FRAME)
    hum.subtract(traces, flags, has_flags=False)
    hum.search(channel_noise=1.0)
    hum.subtract(traces, flags, has_flags=False)
    Reference(scopes=np.zeros(channels, int), loadings=np.ones(channels), shares=np.ones(channels)).subtract(
        traces, flags
    )


def rehearse(new_stream: Callable[[Faults], Stream], calibration: Calibration) -> None:
    rng = np.random.default_rng(0)
    noise = np.zeros((round(_NOISE_S * calibration.rate_hz), len(calibration.channel_ids)))
    noise[:, calibration.used] = rng.normal(size=(len(noise), len(calibration.used))) * calibration.noise
    stream = new_stream(_Unlogged())
    stream.push(noise.astype(np.float32))
    stream.push(noise[: len(noise) // 10])
    _rehearse_rare_steps(rng)
