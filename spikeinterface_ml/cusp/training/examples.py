"""Training windows, cut from simulated scenes or labelled recordings exactly as the sorter cuts them."""

from dataclasses import dataclass

import numpy as np
from spikeinterface.core import NumpyRecording

from ...signal.calibration import MAD_TO_SIGMA
from ...signal.filters import CausalFilter
from ...signal.geometry import Layout
from ...signal.source import Source, Span
from ...simulation.cerebellum import varied_scene
from ..bands import AP_BAND_HZ, BLOCK_MS, Block
from ..first_pass import find_candidates
from ..network_files import Network
from ..views import MOST_NEAR, NEAR_UM

JITTER_MS = 1.6
_ONSET_WIDTH_MS = 0.15
# A complex spike counts on channels that have this share of its size; below the second share it is a neighbour's.
_OWN_SHARE, _FOREIGN_SHARE = 0.5, 0.2
_VISIBLE_SIZE = 3.5


@dataclass(frozen=True)
class Labels:
    """The complex spikes of one segment."""

    onsets: np.ndarray  # in samples
    lengths_ms: np.ndarray
    sizes: np.ndarray  # (events, channels), in units of the noise


@dataclass(frozen=True)
class Windows:
    inputs: np.ndarray
    targets: np.ndarray  # (windows, 3, steps): inside, onset, and whether the step counts

    def __len__(self) -> int:
        return len(self.inputs)

    def select(self, rows: np.ndarray) -> "Windows":
        return Windows(self.inputs[rows], self.targets[rows])

    @property
    def has_event(self) -> np.ndarray:
        return self.targets[:, 0].max(axis=1) > 0

    @staticmethod
    def join(parts: list["Windows"]) -> "Windows":
        return Windows(
            np.concatenate([part.inputs for part in parts]), np.concatenate([part.targets for part in parts])
        )


def jitter_steps(network: Network) -> int:
    return round(JITTER_MS * network.rate_hz / 1000)


def cut_windows(
    block: Block,
    labels: Labels,
    network: Network,
    channel_drift: bool,
    most_empty: int,
    rng: np.random.Generator,
    covered: np.ndarray | None = None,
) -> Windows:
    """Windows, with room for jitter, at the block's complex spikes and at other candidates of the first pass.

    Candidates are taken only from the `covered` channels, where the labels are known to be complete.
    """
    steps, channels = find_candidates(block)
    if covered is not None:
        steps, channels = steps[covered[channels]], channels[covered[channels]]
    onsets = labels.onsets - block.chunk.first_sample
    present = (onsets > 0) & (onsets < len(block.chunk.traces))
    onsets, lengths_ms, sizes = onsets[present], labels.lengths_ms[present], labels.sizes[present]
    owned = block.chunk.owns(onsets)
    mains = sizes[owned].argmax(axis=1)
    if channel_drift:
        near = block.layout.neighbours(NEAR_UM, MOST_NEAR)[mains]
        mains = near[np.arange(len(near)), rng.integers((near < len(block.layout)).sum(axis=1))]
    offsets = rng.uniform(-2, 4, len(mains)) * block.source.rate_hz / 1000
    centres = block.to_steps(np.r_[block.to_samples(steps), onsets[owned] + offsets], network.rate_hz)
    channels = np.r_[channels, mains]

    per_ms, jitter = network.rate_hz / 1000, jitter_steps(network)
    starts, length = centres.astype(int) - network.lead - jitter, network.window + 2 * jitter
    targets = np.zeros((len(starts), 3, length), np.float16)
    targets[:, 2] = 1
    for onset, length_ms, size in zip(block.to_steps(onsets, network.rate_hz), lengths_ms, sizes):
        share = size[channels] / size.max()
        for row in np.flatnonzero(
            (np.abs(starts + length / 2 - onset) < length / 2 + 12 * per_ms) & (share > _FOREIGN_SHARE)
        ):
            since_ms = (starts[row] + np.arange(length) - onset) / per_ms
            in_view = -since_ms[0] > 1 and since_ms[-1] > 5
            if in_view and share[row] >= _OWN_SHARE and size[channels[row]] >= _VISIBLE_SIZE:
                targets[row, 0, (since_ms >= 0) & (since_ms < length_ms)] = 1
                targets[row, 1] += np.exp(-0.5 * (since_ms / _ONSET_WIDTH_MS) ** 2)
            else:
                targets[row, 2, (since_ms > -1) & (since_ms < length_ms + 1)] = 0
    has_event = targets[:, 0].any(axis=1)
    rows = np.r_[np.flatnonzero(has_event), rng.permutation(np.flatnonzero(~has_event))[:most_empty]]
    inputs = network.cutter(block)(starts[rows], channels[rows], length)
    return Windows(inputs.clip(-6e4, 6e4).astype(np.float16), targets[rows])


def simulated_block(rng: np.random.Generator) -> tuple[Block, Labels]:
    scene = varied_scene(rng, BLOCK_MS / 1000)
    count, traces = len(scene.positions_um), np.ascontiguousarray(scene.traces)
    never_stuck = np.full(count, np.inf)
    fast, _ = CausalFilter(scene.rate_hz, AP_BAND_HZ, np.ones(count), never_stuck)(traces[: len(traces) // 4])
    gains = 1 / (np.median(np.abs(fast[::3]), axis=0) * MAD_TO_SIGMA)
    source = Source(
        NumpyRecording([traces], scene.rate_hz), np.arange(count), np.empty((0, 3), int), gains, never_stuck
    )
    onsets_s, lengths_ms, sizes = (np.array([event[index] for event in scene.events]) for index in range(3))
    labels = Labels(onsets_s * scene.rate_hz, lengths_ms, sizes.reshape(-1, count) * gains)
    return Block(source, Layout(scene.positions_um, np.zeros(count, int)), Span(0, 0, len(traces))), labels
