"""The spike detector: a small causal network that scores every sample of every electrode.

It is trained in torch (`network.py`). On the CPU it runs in numba (`detector_run.py`), which is many times faster.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.params import CPU_NAMES
from ..core.storage import Arrays, expect
from .detector_run import DetectorRun
from .detector_shape import check_weights, step_samples

if TYPE_CHECKING:
    from .network import TorchRun

BAND_HZ = (300.0, 6000.0)
SHIPPED = Path(__file__).parent / "weights"
DETECTOR_KIND = "rt_sort_detector"


def check_thresholds(stringent: float, loose: float) -> None:
    expect(np.array([stringent, loose]), np.float64, (2,), within=(1e-6, 1 - 1e-6))


@dataclass(frozen=True)
class Detector:
    """Trained weights, and the scores at which a peak counts."""

    weights: Arrays
    stringent_threshold: float
    loose_threshold: float

    def __post_init__(self) -> None:
        check_weights(self.weights)
        check_thresholds(self.stringent_threshold, self.loose_threshold)

    def description(self) -> dict[str, Any]:
        return {"stringent_threshold": self.stringent_threshold, "loose_threshold": self.loose_threshold}

    def start(self, rate_hz: float, *, gains: np.ndarray, device: str) -> "DetectorRun | TorchRun":
        if device in CPU_NAMES:
            return DetectorRun(self.weights, step=step_samples(rate_hz), channels=len(gains))
        from .network import TorchRun

        return TorchRun(self.weights, step=step_samples(rate_hz), channels=len(gains), device=device)
