"""Training windows, cut from simulated scenes or labelled recordings exactly as the sorter cuts them."""

from dataclasses import dataclass

import numpy as np

from ...signal.spans import Chunk
from ..band_chunk import BandChunk
from ..events import EVENT_MS
from ..first_pass import find_candidates
from ..network import INSIDE, ONSET
from ..network_files import Network
from ..views import near_channels

COUNTS = 2  # after the network's outputs, the targets have a row that says whether a step counts in the loss
_FLOAT16_MAX = 6e4

# Tuned.
_JITTER_MS = 1.6
_CENTRE_RANGE_MS = (-2, 4)  # where the first pass would put a candidate, after the onset
_ONSET_WIDTH_MS = 0.15
# A complex spike is to be found on channels that have the first share of its size, and this size in units of the
# noise. Below the second share it is a neighbour's, and must not be found. In between, its steps do not count.
_OWN_SHARE = 0.5
_VISIBLE_SIZE = 3.5
_FOREIGN_SHARE = 0.2
# Nor do they count unless the window shows this much before and after the onset.
_SHOWN_BEFORE_MS = 1
_SHOWN_AFTER_MS = 5
_IGNORED_MARGIN_MS = 1


@dataclass(frozen=True)
class Labels:
    """The complex spikes of one segment."""

    onsets: np.ndarray  # in samples
    lengths_ms: np.ndarray
    sizes: np.ndarray  # (events, channels), in units of the noise

    def in_chunk(self, chunk: Chunk) -> "Labels":
        """With the onsets as indices into it."""
        onsets = self.onsets - chunk.first_sample
        is_present = (onsets > 0) & (onsets < len(chunk.traces))
        return Labels(onsets[is_present], self.lengths_ms[is_present], self.sizes[is_present])


@dataclass(frozen=True)
class Windows:
    inputs: np.ndarray
    targets: np.ndarray  # (windows, 3, steps): INSIDE, ONSET and COUNTS

    def __len__(self) -> int:
        return len(self.inputs)

    def select(self, rows: np.ndarray) -> "Windows":
        return Windows(self.inputs[rows], self.targets[rows])

    def cropped(self, start: int, length: int) -> "Windows":
        return Windows(self.inputs[..., start : start + length], self.targets[..., start : start + length])

    @property
    def has_event(self) -> np.ndarray:
        return self.targets[:, INSIDE].max(axis=1) > 0

    @staticmethod
    def join(parts: list["Windows"]) -> "Windows":
        return Windows(
            np.concatenate([part.inputs for part in parts]), np.concatenate([part.targets for part in parts])
        )


def jitter_steps(network: Network) -> int:
    return round(_JITTER_MS * network.rate_hz / 1000)


def _places_of_events(
    bands: BandChunk, labels: Labels, *, channel_drift: bool, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A sample and a channel near each complex spike of the span."""
    is_owned = bands.chunk.owns(labels.onsets)
    channels = labels.sizes[is_owned].argmax(axis=1)
    if channel_drift:
        near = near_channels(bands.layout)[channels]
        channels = near[np.arange(len(near)), rng.integers((near < len(bands.layout)).sum(axis=1))]
    earliest_ms, latest_ms = _CENTRE_RANGE_MS
    offsets = rng.uniform(earliest_ms, latest_ms, len(channels)) * bands.source.rate_hz / 1000
    return labels.onsets[is_owned] + offsets, channels


def _targets(
    bands: BandChunk, labels: Labels, *, starts: np.ndarray, channels: np.ndarray, length: int, rate_hz: float
) -> np.ndarray:
    per_ms = rate_hz / 1000
    targets = np.zeros((len(starts), 3, length), np.float16)
    targets[:, COUNTS] = 1
    for onset, length_ms, sizes in zip(bands.to_steps(labels.onsets, rate_hz), labels.lengths_ms, labels.sizes):
        shares = sizes[channels] / sizes.max()
        is_near = np.abs(starts + length / 2 - onset) < length / 2 + EVENT_MS * per_ms
        for row in np.flatnonzero(is_near & (shares > _FOREIGN_SHARE)):
            since_ms = (starts[row] + np.arange(length) - onset) / per_ms
            is_shown = since_ms[0] < -_SHOWN_BEFORE_MS and since_ms[-1] > _SHOWN_AFTER_MS
            if is_shown and shares[row] >= _OWN_SHARE and sizes[channels[row]] >= _VISIBLE_SIZE:
                targets[row, INSIDE, (since_ms >= 0) & (since_ms < length_ms)] = 1
                targets[row, ONSET] += np.exp(-0.5 * (since_ms / _ONSET_WIDTH_MS) ** 2)
            else:
                targets[row, COUNTS, (since_ms > -_IGNORED_MARGIN_MS) & (since_ms < length_ms + _IGNORED_MARGIN_MS)] = 0
    return targets


def cut_windows(
    bands: BandChunk,
    labels: Labels,
    network: Network,
    *,
    channel_drift: bool,
    max_empty: int,
    rng: np.random.Generator,
    is_covered: np.ndarray | None = None,
) -> Windows:
    """Windows, with room for jitter, at the chunk's complex spikes and at other candidates of the first pass.

    Candidates are taken only from the channels that `is_covered` marks, where the labels are known to be complete.
    """
    labels = labels.in_chunk(bands.chunk)
    steps, channels = find_candidates(bands)
    if is_covered is not None:
        steps = steps[is_covered[channels]]
        channels = channels[is_covered[channels]]
    event_samples, event_channels = _places_of_events(bands, labels, channel_drift=channel_drift, rng=rng)
    centres = bands.to_steps(np.r_[bands.to_samples(steps), event_samples], network.rate_hz)
    channels = np.r_[channels, event_channels]

    jitter = jitter_steps(network)
    starts = centres.astype(int) - network.lead - jitter
    length = network.window + 2 * jitter
    targets = _targets(bands, labels, starts=starts, channels=channels, length=length, rate_hz=network.rate_hz)
    has_event = targets[:, INSIDE].any(axis=1)
    rows = np.r_[np.flatnonzero(has_event), rng.permutation(np.flatnonzero(~has_event))[:max_empty]]
    inputs = network.cutter(bands)(starts[rows], channels[rows], length)
    return Windows(inputs.clip(-_FLOAT16_MAX, _FLOAT16_MAX).astype(np.float16), targets[rows])
