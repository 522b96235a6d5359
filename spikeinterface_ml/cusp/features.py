"""Each event's place and shape, as features that change smoothly as its cell drifts.

Stored models hold these features: a change needs a new format version. The values are tuned.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ..signal.geometry import Layout
from ..signal.motion.anchors import DEPTH_AXIS
from ..signal.motion.field import Field
from .band_chunk import BandChunk
from .bands import AP, LFP, STEPS_PER_MS
from .views import CENTRE, FAST, PLANES

# An event's waveform, in steps.
WAVEFORM_BEFORE = 24
WAVEFORM_LENGTH = 160
# The parts of it that are clustered: the first spike in the fast band, and the wave in the slow band.
_FIRST_SPIKE = slice(WAVEFORM_BEFORE - 6, WAVEFORM_BEFORE + 12)
_SLOW_WAVE = slice(WAVEFORM_BEFORE - 6, WAVEFORM_BEFORE + 80, 4)
_FOOTPRINT_STOP = _FIRST_SPIKE.stop + 8  # later in the fast band, other cells' spikes would count
_FAST_SMOOTHING_MS = 0.08  # so that a small error in the onset matters little

# The columns of the features, and their weights.
POSITION = slice(0, 3)
LOG_SIZE = 3
SHAPE = slice(4, None)
FEATURE_COUNT = SHAPE.start + len(range(WAVEFORM_LENGTH)[_FIRST_SPIKE]) + len(range(WAVEFORM_LENGTH)[_SLOW_WAVE])
POSITION_UNIT_UM = 15.0
_SHAPE_WEIGHT = 3.0

# The channels that give an event's position and shape, and the share of its size below which one has no say.
_CORE_UM = 80.0
_MAX_CORE_CHANNELS = 20
_MIN_CORE_SHARE = 0.4
# The channels on which its footprint is measured.
_REACH_UM = 220.0
_MAX_REACHED_CHANNELS = 32

# Other spikes are counted from 7 to 15 ms after an onset, when simple spikes pause, and as long before it. One
# neuron's own rhythm fills those two windows alike.
_PAUSE_LAGS_MS = np.arange(7, 15)
_MIN_SPIKE_SIZE = 6.0  # over the noise


class ComplexEvents(NamedTuple):
    """What the network takes for complex spikes."""

    samples: np.ndarray
    channels: np.ndarray
    probabilities: np.ndarray
    features: np.ndarray  # for clustering
    waveforms: np.ndarray  # (events, 2 bands, steps), each of size 1
    footprints: np.ndarray  # (events, 2 bands, reached channels): the size of that waveform
    spikes_around: np.ndarray  # (events, before and after, reached channels): counts of other spikes

    def select(self, rows: np.ndarray) -> "ComplexEvents":
        return ComplexEvents(*(column[rows] for column in self))

    def moved_back(self, motion: Field) -> "ComplexEvents":
        """Of events on the timeline: with their places as they would be in tissue that had not moved."""
        features = self.features.copy()
        features[:, POSITION.start + DEPTH_AXIS] -= motion.at(self.samples, self.channels) / POSITION_UNIT_UM
        return self._replace(features=features)

    @staticmethod
    def join(parts: list["ComplexEvents"]) -> "ComplexEvents":
        return ComplexEvents(*map(np.concatenate, zip(*parts)))


class _Core(NamedTuple):
    """The signal of each event on the channels around one of them. The first two axes are events and channels."""

    channels: np.ndarray
    planes: np.ndarray
    shapes: np.ndarray
    sizes: np.ndarray  # along the central channel's shape

    @property
    def largest_channels(self) -> np.ndarray:
        return self.channels[np.arange(len(self.channels)), self.sizes.argmax(axis=1)]


def reached_channels(layout: Layout) -> np.ndarray:
    return layout.neighbours(_REACH_UM, _MAX_REACHED_CHANNELS)


def _cut_core(bands: BandChunk, steps: np.ndarray, centres: np.ndarray) -> _Core:
    channels = bands.layout.neighbours(_CORE_UM, _MAX_CORE_CHANNELS)[centres]
    is_real = channels < len(bands.layout)
    channels = channels.clip(max=len(bands.layout) - 1)
    starts = np.repeat(steps.astype(int), channels.shape[1]) - WAVEFORM_BEFORE
    planes = bands.views.cut(starts, channels.ravel(), WAVEFORM_LENGTH + 1)[:, :, CENTRE]
    planes = planes.reshape(*channels.shape, PLANES, WAVEFORM_LENGTH + 1)
    planes = planes[..., :-1] + (steps % 1)[:, None, None, None] * np.diff(planes)  # between steps

    fast = scipy.ndimage.gaussian_filter1d(planes[:, :, AP], _FAST_SMOOTHING_MS * STEPS_PER_MS)
    shapes = np.concatenate([fast[..., _FIRST_SPIKE], planes[:, :, LFP, _SLOW_WAVE]], axis=2)
    return _Core(channels, planes, shapes, sizes=np.einsum("ect,et->ec", shapes, shapes[:, 0]) * is_real)


def _features(core: _Core, weights: np.ndarray, layout: Layout) -> np.ndarray:
    positions_um = np.einsum("ec,ecd->ed", weights, layout.positions_um[core.channels])
    positions_um = np.pad(positions_um, ((0, 0), (0, POSITION.stop - positions_um.shape[1])))
    shapes = np.einsum("ec,ect->et", weights, core.shapes)
    sizes = np.linalg.norm(shapes, axis=1, keepdims=True).clip(1e-9)
    return np.concatenate([positions_um / POSITION_UNIT_UM, np.log(sizes), _SHAPE_WEIGHT * shapes / sizes], axis=1)


def _sizes_along(bands: BandChunk, steps: np.ndarray, channels: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Of both bands on each event's reached channels."""
    reached = reached_channels(bands.layout)[channels].clip(max=len(bands.layout) - 1)
    offsets = np.arange(WAVEFORM_LENGTH) - WAVEFORM_BEFORE
    window = (steps.round().astype(int)[:, None, None] + offsets).clip(0, bands.planes.shape[2] - 1)
    without_transforms = bands.planes[::2]
    return np.einsum("bect,ebt->ebc", without_transforms[:, reached[:, :, None], window], directions)


def _spikes_around(bands: BandChunk, steps: np.ndarray, channels: np.ndarray) -> np.ndarray:
    reached = reached_channels(bands.layout)[channels].clip(max=len(bands.layout) - 1)
    times_ms = (steps // STEPS_PER_MS).astype(int)[:, None, None] + [-_PAUSE_LAGS_MS, _PAUSE_LAGS_MS]
    power = bands.fast_power_each_ms

    def power_at(lag_ms: int) -> np.ndarray:
        return power[reached[:, None, :, None], (times_ms[:, :, None] + lag_ms).clip(0, power.shape[1] - 1)]

    is_spike = power_at(0) > np.maximum(power_at(-1), power_at(1)).clip(_MIN_SPIKE_SIZE**2)
    return is_spike.sum(axis=3, dtype=np.uint8)


def describe_events(
    bands: BandChunk, *, samples: np.ndarray, channels: np.ndarray, probabilities: np.ndarray
) -> ComplexEvents:
    """Each is moved to its largest channel, in two steps since that may lie outside the first channel's core."""
    steps = bands.to_steps(samples)
    core = _cut_core(bands, steps, centres=channels)
    core = _cut_core(bands, steps, centres=core.largest_channels)
    weights = (core.sizes / core.sizes.max(axis=1, keepdims=True).clip(1e-9) - _MIN_CORE_SHARE).clip(0) + 1e-9
    weights /= weights.sum(axis=1, keepdims=True)

    waveforms = np.einsum("ec,ecbt->ebt", weights, core.planes[:, :, [AP, LFP]])
    trusted = waveforms.copy()
    trusted[:, FAST, : _FIRST_SPIKE.start] = 0
    trusted[:, FAST, _FOOTPRINT_STOP:] = 0
    norms = np.linalg.norm(trusted, axis=2, keepdims=True).clip(1e-9)
    return ComplexEvents(
        samples=samples,
        channels=core.largest_channels,
        probabilities=probabilities,
        features=_features(core, weights, bands.layout).astype(np.float32),
        waveforms=(waveforms / norms).astype(np.float32),
        footprints=_sizes_along(bands, steps, core.largest_channels, directions=trusted / norms).astype(np.float32),
        spikes_around=_spikes_around(bands, steps, core.largest_channels),
    )
