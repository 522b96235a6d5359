"""A few principal components of a cluster's spikes."""

from typing import NamedTuple

import numpy as np

from ...core.cached import cached_property
from .arithmetic import add_scaled, dot, mean_of, norm, squared_norms
from .compiler import inner_kernel, kernel
from .quantiles import quantile

# All tuned.
_TEMPORAL_RANK = 7
_TEMPORAL_SPIKES = 150  # the shapes in time are learnt from this many spikes, ...
_TEMPORAL_CHANNELS = 4  # ... on this many channels, ...
_TEMPORAL_MEAN_WEIGHT = 3  # ... and from the mean, with this weight
_COMPONENTS = 6
_OUTLIER_QUANTILE = 0.9

# Enough to find an axis that stands a quarter above the noise. An exact solver would dominate the time of a split.
_POWER_ITERATIONS = 24
_RIDGE_SHARE = 1e-6  # keeps the axes apart where there are too few spikes to span them


class Features(NamedTuple):
    components: np.ndarray
    robust: np.ndarray  # the same with outliers, such as missed collisions, pulled in


@inner_kernel
def _main_axes(rows: np.ndarray, count: int) -> np.ndarray:
    """As rows, the largest first."""
    products = rows.T @ rows
    width = len(products)
    ridge = _RIDGE_SHARE * np.trace(products) + 1e-9
    axes = np.empty((min(count, width), width), np.float32)
    for axis, column in np.ndindex(axes.shape):
        axes[axis, column] = np.sin((axis + 1) * (column + 1) ** 2)  # any start that favours no direction
    for _ in range(_POWER_ITERATIONS):
        stretched = axes @ products
        for axis, values in enumerate(stretched):
            add_scaled(values, axes[axis], ridge)
            for larger in axes[:axis]:
                add_scaled(values, larger, -dot(values, larger))
            axes[axis] = 0
            add_scaled(axes[axis], values, 1 / norm(values))
    return axes


@inner_kernel
def _in_main_shapes(deviations: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Each channel's samples are replaced by the sizes of a few shapes in time."""
    channels, samples = mean.shape
    by_channel = deviations.reshape(-1, samples)
    spikes = min(len(deviations), _TEMPORAL_SPIKES)
    used = min(channels, _TEMPORAL_CHANNELS)
    examples = np.zeros((spikes * used + channels, samples), np.float32)
    for spike in range(spikes):
        for channel in range(used):
            add_scaled(examples[spike * used + channel], by_channel[spike * channels + channel], 1.0)
    for channel in range(channels):
        add_scaled(examples[spikes * used + channel], mean[channel], float(_TEMPORAL_MEAN_WEIGHT))
    shapes = _main_axes(examples, _TEMPORAL_RANK)
    return (by_channel @ shapes.T).reshape(len(deviations), -1)


@kernel
def principal_features(deviations: np.ndarray, mean: np.ndarray) -> Features:
    """Of deviations from a (channels, samples) mean, with one row for each spike."""
    rows = _in_main_shapes(deviations, mean) if len(mean) > 1 else deviations.copy()
    centre = mean_of(rows, np.ones(len(rows), np.bool_))
    for row in rows:
        add_scaled(row, centre, -1.0)
    norms = np.sqrt(squared_norms(rows))
    limit = max(quantile(norms, _OUTLIER_QUANTILE), 1e-6)
    for index, row in enumerate(rows):
        if norms[index] > limit:
            add_scaled(row, row, limit / norms[index] - 1)
    robust = (rows @ _main_axes(rows, _COMPONENTS).T).astype(np.float64)
    components = np.zeros_like(robust)
    for index in range(len(rows)):
        add_scaled(components[index], robust[index], max(norms[index] / limit, 1.0))
    return Features(components, robust)


@kernel
def _without_amplitudes(deviations: np.ndarray, amplitudes: np.ndarray, direction: np.ndarray) -> np.ndarray:
    shapes = deviations.copy()
    for index, row in enumerate(shapes):
        add_scaled(row, direction, -amplitudes[index])
    return shapes


class Variation:
    """How spikes differ from their (channels, samples) mean, in units of the noise. Several tests share it."""

    def __init__(self, deviations: np.ndarray, mean: np.ndarray) -> None:
        self.deviations = np.ascontiguousarray(deviations, np.float32).reshape(len(deviations), -1)
        self._mean = np.ascontiguousarray(mean, np.float32)
        self.size = max(float(np.linalg.norm(mean)), 1e-9)
        self.direction = self._mean.ravel() / np.float32(self.size)
        self.in_amplitude = (self.deviations @ self.direction).astype(float)

    def features(self) -> Features:
        return principal_features(self.deviations, self._mean)

    @cached_property
    def in_shape(self) -> np.ndarray:
        """With one row for each spike, less the part that another amplitude explains."""
        return _without_amplitudes(self.deviations, self.in_amplitude, self.direction)

    @cached_property
    def in_size_and_time(self) -> np.ndarray:
        """Two orthonormal columns, along which the mean moves with its amplitude and its time."""
        return np.linalg.qr(np.column_stack([self._mean.ravel(), np.gradient(self._mean, axis=1).ravel()])).Q

    @cached_property
    def shape_energies(self) -> np.ndarray:
        return np.vecdot(self.deviations, self.deviations) - self.in_amplitude**2

    @cached_property
    def shape_features(self) -> Features:
        return principal_features(self.in_shape, self._mean)
