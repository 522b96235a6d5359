"""The spike detector: a small causal network that scores every sample of every electrode.

It is trained in torch (`training/network.py`) and runs in numba (`detector_run.py`), many times faster on 1 ms blocks.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..core.storage import Arrays, expect
from .detector_run import DetectorRun
from .detector_shape import check_weights, step_samples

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

    def start(self, rate_hz: float, *, gains: np.ndarray, device: str) -> DetectorRun:
        return DetectorRun(self.weights, step=step_samples(rate_hz), channels=len(gains))
