"""What every step on sequences needs."""

from functools import cached_property

import numpy as np

from ..signal.geometry import Layout
from .costs import Limits
from .detections import PeakFinder
from .detector_files import AnyDetector
from .paper.baseline import RunningBaseline
from .paper.devices import DeviceLimits, limits_of_device
from .params import RTSortParams


class Context:
    def __init__(self, layout: Layout, detector: AnyDetector, params: RTSortParams, rate_hz: float) -> None:
        self.layout = layout
        self.params = params
        self.rate_hz = rate_hz
        self.finder = PeakFinder(layout, detector, params, rate_hz)

    @cached_property
    def are_inner(self) -> np.ndarray:
        """(channels, channels): whether two electrodes lie within the inner radius of each other."""
        return self.layout.distances_um <= self.params.inner_radius_um

    @cached_property
    def device_limits(self) -> DeviceLimits:
        """The parameters' values, with the paper's in place of "device"."""
        given = {name: getattr(self.params, name) for name in DeviceLimits._fields}
        return limits_of_device(self.rate_hz)._replace(
            **{name: value for name, value in given.items() if value != "device"}
        )

    @cached_property
    def limits(self) -> Limits:
        params = self.params
        return Limits(
            interval=self.samples(self.device_limits.max_interval_diff_ms),
            amplitude=self.device_limits.max_amplitude_diff,
            clip_factor=params.clip_factor,
            root_z=params.max_root_z,
            loose_score=float(np.float16(self.finder.loose)),  # as the scores are kept
            min_loose=params.min_loose,
            min_inner_loose=params.min_inner_loose,
            min_loose_fraction=params.min_loose_fraction,
        )

    def new_baseline(self, gains: np.ndarray) -> RunningBaseline:
        return RunningBaseline(self.rate_hz, gains)

    def samples(self, duration_ms: float) -> float:
        return duration_ms * self.rate_hz / 1000

    def min_spikes_in(self, duration_s: float) -> float:
        return max(self.params.min_spikes, self.params.min_rate_hz * duration_s)
