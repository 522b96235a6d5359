"""The paper's way from the network's probability to candidate events, for each block of 12 channels."""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal

from ..band_chunk import BandChunk
from ..bands import WORKING_RATE_HZ
from ..network import INSIDE, Cutter
from ..network_files import Network
from ..onsets import probabilities
from ..params import CUSPParams
from .blocks import BLOCK_CHANNELS, PAPER_AP, PAPER_RATE_HZ, Referenced, anchor_channels, block_channels

# From the authors' program.
_EDGE_MS = 2.5
_SMOOTHING_MS = 5.0
_KAISER_BETA = 14
_PER_MS = round(PAPER_RATE_HZ / 1000)
_SNIPPET = 5 * _PER_MS
_CONTEXT = 10 * _PER_MS
_ENVELOPE_STEPS = 10 * _PER_MS + 1

_MAX_RISE_MS = 10  # ours: a complex spike's probability peaks within this of its onset

# Ours, to bound the time and the memory.
PAPER_FEATURES = 128
_FEATURE_STRIDE = round(PAPER_RATE_HZ / WORKING_RATE_HZ)
_UNREFERENCED_CHANNEL_STRIDE = 3  # without the medians, a cell shows on several neighbouring channels
_TRACE_SAMPLES = 200  # of each span, for the threshold's quantile


class Candidates(NamedTuple):
    samples: np.ndarray
    anchors: np.ndarray
    heights: np.ndarray  # of the smoothed probability
    features: np.ndarray
    energies: np.ndarray  # on each of the block's channels
    final_samples: np.ndarray  # the final time if that channel is the unit's peak channel

    def select(self, rows: np.ndarray) -> "Candidates":
        return Candidates(*(column[rows] for column in self))

    @staticmethod
    def join(parts: list["Candidates"]) -> "Candidates":
        return Candidates(*map(np.concatenate, zip(*parts)))


def sliding_probability(bands: BandChunk, network: Network, cut: Cutter, channel: int) -> np.ndarray:
    """At the network's rate, from half-overlapping windows without their edges."""
    length = bands.steps(network.rate_hz)
    edge = round(_EDGE_MS * network.rate_hz / 1000)
    starts = np.unique(np.arange(0, length, network.window // 2).clip(0, length - network.window))
    outputs = probabilities(network, cut, starts, channels=np.full(len(starts), channel))[:, INSIDE, edge:-edge]
    steps = (starts[:, None] + np.arange(edge, network.window - edge)).ravel()
    return np.bincount(steps, outputs.ravel(), length) / np.bincount(steps, minlength=length).clip(1)


def _centres(network: Network, params: CUSPParams, *, anchor: int, channels: np.ndarray) -> list[int]:
    """The channels on which the network is run for one block. The paper's reads the block at once."""
    if network.architecture == "paper":
        return [anchor]
    # The medians can leave a cell on only one or two channels, so none may be passed over.
    stride = 1 if params.median_references else _UNREFERENCED_CHANNEL_STRIDE
    return channels[::stride].tolist()


def _smoothed(trace: np.ndarray, *, rate_hz: float) -> np.ndarray:
    kernel = np.kaiser(round(_SMOOTHING_MS * rate_hz / 1000) | 1, _KAISER_BETA)  # of an odd length
    return scipy.ndimage.convolve1d(trace, kernel / kernel.sum())


def _moved_to_peak(signal: np.ndarray, steps: np.ndarray, *, reach: int) -> np.ndarray:
    window = (steps[:, None] + np.arange(-reach, reach + 1)).clip(0, len(signal) - 1)
    return window[np.arange(len(steps)), signal[window].argmax(axis=1)]


def _features(signals: np.ndarray, steps: np.ndarray, kind: str) -> np.ndarray:
    if not len(steps):
        return np.empty((0, PAPER_FEATURES), np.float32)
    wide = signals[:, :, steps[:, None] + np.arange(-_CONTEXT, _CONTEXT + 1, _FEATURE_STRIDE)]
    trimmed = (_CONTEXT - _SNIPPET) // _FEATURE_STRIDE
    narrow = wide[..., trimmed:-trimmed]
    values = narrow if kind == "waveform" else scipy.signal.fftconvolve(wide, narrow, "valid", axes=3)
    values = values.transpose(2, 0, 1, 3).reshape(len(steps), -1)
    # A fixed random projection keeps the distances and a small part of the memory.
    return values @ np.random.default_rng(0).standard_normal((values.shape[1], PAPER_FEATURES), np.float32)


def _final_steps(fast: np.ndarray, steps: np.ndarray, sign: int) -> np.ndarray:
    """To the centre of the burst, and from there to its largest peak."""
    envelope = scipy.signal.fftconvolve(np.abs(fast), np.hamming(_ENVELOPE_STEPS), "same")
    return _moved_to_peak(sign * fast, _moved_to_peak(envelope, steps, reach=_SNIPPET), reach=_CONTEXT)


def _onsets_before(trace: np.ndarray, maxima: np.ndarray, *, rate_hz: float) -> np.ndarray:
    """Where the trace last rose through half the height of each maximum."""
    lags = np.arange(round(_MAX_RISE_MS * rate_hz / 1000))
    is_below = trace[(maxima[:, None] - lags).clip(0)] < trace[maxima, None] / 2
    is_below[:, -1] = True
    return maxima - is_below.argmax(axis=1)


def _block_candidates(
    bands: BandChunk, signals: np.ndarray, trace: np.ndarray, *, trace_rate_hz: float, anchor: int, params: CUSPParams
) -> Candidates:
    """`signals` are the two bands on the block's channels."""
    fast = signals[PAPER_AP]
    maxima, _ = scipy.signal.find_peaks(trace)
    if params.timing == "onset":
        onsets = _onsets_before(trace, maxima, rate_hz=trace_rate_hz)
        steps = (onsets * PAPER_RATE_HZ / trace_rate_hz).astype(int)
    else:
        steps = (maxima * PAPER_RATE_HZ / trace_rate_hz).astype(int)
        steps = _moved_to_peak(params.peak_sign * fast.sum(axis=0), steps, reach=_SNIPPET)
    order = np.lexsort((-trace[maxima], steps))
    steps = steps[order]
    heights = trace[maxima][order]

    samples = bands.to_samples(steps, PAPER_RATE_HZ)
    is_repeat = np.diff(steps, prepend=-_CONTEXT) <= _PER_MS
    is_kept = ~is_repeat & bands.is_usable(samples, np.full(len(steps), anchor))
    steps = steps[is_kept]
    if params.timing == "onset":
        final_steps = np.repeat(steps[:, None], len(fast), axis=1)
    else:
        final_steps = np.stack([_final_steps(channel, steps, params.peak_sign) for channel in fast], axis=1)
    return Candidates(
        samples=samples[is_kept],
        anchors=np.full(len(steps), anchor),
        heights=heights[is_kept],
        features=_features(signals, steps, params.features),
        energies=(fast[:, steps[:, None] + np.arange(-_SNIPPET, _SNIPPET)] ** 2).sum(axis=2).T,
        final_samples=bands.to_samples(final_steps, PAPER_RATE_HZ),
    )


def find_paper_candidates(bands: BandChunk, network: Network, params: CUSPParams) -> tuple[Candidates, np.ndarray]:
    """Every local maximum of each block's smoothed trace, and (blocks, steps) samples of the traces."""
    anchors = anchor_channels(bands.layout)
    needs_references = params.median_references and network.architecture == "lean"  # the paper's takes its own
    referenced = Referenced(bands, raw_units=False)
    cut = network.cutter(referenced.for_lean_network() if needs_references else bands)
    probability_on = lru_cache(BLOCK_CHANNELS)(partial(sliding_probability, bands, network, cut))  # blocks overlap
    signals = referenced.two_bands()
    sampled = bands.to_steps(bands.chunk.margin + np.linspace(0, bands.span.samples, _TRACE_SAMPLES), network.rate_hz)
    parts = []
    trace_samples = []
    for anchor, channels in zip(anchors, block_channels(bands.layout.group_indices, anchors)):
        centres = _centres(network, params, anchor=anchor, channels=channels[channels < len(bands.layout)])
        trace = _smoothed(np.max([probability_on(centre) for centre in centres], axis=0), rate_hz=network.rate_hz)
        parts.append(
            _block_candidates(
                bands, signals[:, channels], trace, trace_rate_hz=network.rate_hz, anchor=anchor, params=params
            )
        )
        trace_samples.append(trace[sampled.astype(int)])
    return Candidates.join(parts), np.array(trace_samples)
