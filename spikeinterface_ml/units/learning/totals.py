"""Running sums of each cluster's spikes, and a bounded sample of single ones, along one pass over the signal."""

from typing import Any, NamedTuple

import numpy as np

from ...core import memory, simd
from ...core.kernels import entry_kernel_using, inlined_kernel, kernel
from ...core.references import by_reference
from ...core.simd import LANES
from ...signal.interpolation import PHASE_KERNELS
from ..matching.factors import ZEROS_BEFORE
from ..matching.residual import read_between_samples
from ..matching.rules import Rules
from .cluster import MIN_SPIKES, Cluster
from .compact import MAX_STEPS, STEPS_PER_NOISE, compact, expand
from .copies import find_copies
from .lobes import fading
from .sample import Extent

entry_kernel = entry_kernel_using("units/matching/*.py")

_DEVIATION_BYTES = 150 * 2**20
_KEPT_SPIKES_RANGE = (300, 6000)  # of one cluster
_MIN_AVERAGED_SPIKES = 3
# An error in a template's level is left under all the spikes that overlap it, whatever their lags. In bursts there are
# several, so correcting it in full would overshoot, and by more in each round. Tuned: this share is corrected.
_LEVEL_STEP = 0.2

_TALLY = np.dtype(
    [
        ("seen", "i8"),
        ("kept", "i8"),  # deviations
        ("stride", "i8"),  # one spike in this many is kept
    ]
)


class Totals(NamedTuple):
    """The first clusters are those of a bank's templates. The others have none."""

    support: np.ndarray  # (clusters, slots)
    sums: np.ndarray  # (keyframes, clusters, slots, samples), of the spikes that fit well
    counts: np.ndarray  # (keyframes, clusters)
    deviations: np.ndarray  # (clusters, kept, feature channels, matched samples), from the reference
    kept_spikes: np.ndarray  # (clusters, kept): which of its cluster's spikes each deviation is
    tallies: np.ndarray
    no_template: np.ndarray  # zeros
    phase_kernels: np.ndarray


class ChunkSignals(NamedTuple):
    """An origin is the number of a signal's first sample."""

    residual: np.ndarray  # (channels, samples)
    residual_origin: int
    channel_count: int
    keyframes: np.ndarray  # for each cluster
    shapes: np.ndarray  # these three are the templates as they were subtracted, as in a `PackedBank`
    sizes: np.ndarray
    ranks: np.ndarray
    references: np.ndarray  # (templates, slots, samples): what is taken off the single spikes that are kept


def new_totals(extent: Extent, main_channels: np.ndarray) -> Totals:
    clusters = len(main_channels)
    slots = extent.support.shape[1]
    window = extent.window
    feature_samples = window.matched.stop - window.matched.start
    spike_bytes = np.dtype(np.int16).itemsize * extent.feature_channels * feature_samples
    capacity = int(np.clip(_DEVIATION_BYTES / (max(clusters, 1) * spike_bytes), *_KEPT_SPIKES_RANGE))
    capacity -= capacity % 2  # it is halved when full
    tallies = np.zeros(clusters, _TALLY)
    tallies["stride"] = 1
    support = extent.support[main_channels]
    return Totals(
        support=support,
        sums=np.zeros((extent.keyframes, clusters, slots, window.length), np.float32),
        counts=np.zeros((extent.keyframes, clusters), np.int64),
        deviations=memory.sparse_zeros((clusters, capacity, extent.feature_channels, feature_samples), np.int16),
        kept_spikes=np.zeros((clusters, capacity), np.int64),
        tallies=tallies,
        no_template=np.zeros(window.length, np.float32),
        phase_kernels=PHASE_KERNELS,
    )


@kernel
def _keep_every_other(totals: Totals, cluster: int) -> None:
    """Makes room, and leaves the kept spikes spread evenly over time."""
    _, capacity, channels, samples = totals.deviations.shape
    deviations = totals.deviations[cluster]
    for index in range(capacity // 2):
        totals.kept_spikes[cluster, index] = totals.kept_spikes[cluster, 2 * index]
        for channel in range(channels):
            for sample in range(samples):
                deviations[index, channel, sample] = deviations[2 * index, channel, sample]
    totals.tallies[cluster].kept = capacity // 2
    totals.tallies[cluster].stride *= 2


@inlined_kernel
def _mean(values: np.ndarray) -> float:
    sums = simd.zeros()
    for sample in range(0, len(values), LANES):
        sums = simd.add(sums, simd.load(values, sample))
    return simd.total(sums) / len(values)


@inlined_kernel
def _add_own_template(waveform: np.ndarray, signals: ChunkSignals, template: int, slot: int, amplitude: float) -> None:
    for rank in range(signals.ranks[template]):
        size = simd.splat(amplitude * signals.sizes[template, rank, slot])
        shape = (template * signals.shapes.shape[1] + rank) * signals.shapes.shape[2] + ZEROS_BEFORE
        for sample in range(0, len(waveform), LANES):
            values = simd.multiply_add(simd.load(signals.shapes, shape + sample), size, simd.load(waveform, sample))
            simd.store(waveform, sample, values)


@inlined_kernel
def _add_waveform(sums: np.ndarray, waveform: np.ndarray, level: float) -> None:
    """Less that level."""
    for sample in range(0, len(waveform), LANES):
        levelled = simd.subtract(simd.load(waveform, sample), simd.splat(level))
        simd.store(sums, sample, simd.add(simd.load(sums, sample), levelled))


@inlined_kernel
def _keep_deviation(kept: np.ndarray, waveform: np.ndarray, reference: np.ndarray) -> None:
    """The arrays start at the first matched sample."""
    for sample in range(len(kept)):
        steps = (waveform[sample] - reference[sample]) * np.float32(STEPS_PER_NOISE)
        kept[sample] = np.int32(min(max(steps, np.float32(-MAX_STEPS)), np.float32(MAX_STEPS)))


@kernel
def _add_spike(totals: Totals, spike: Any, signals: ChunkSignals, rules: Rules, waveform: np.ndarray) -> None:
    """A spike is the residual plus its own template, so the other spikes around it are not in it."""
    _, capacity, feature_channels, _ = totals.deviations.shape
    cluster = spike.template
    tally = totals.tallies[cluster]
    if tally.kept == capacity and tally.seen % tally.stride == 0:
        _keep_every_other(totals, cluster)
    is_kept = tally.seen % tally.stride == 0
    has_template = cluster < len(signals.ranks)
    keyframe = signals.keyframes[cluster]
    residual_start = spike.time - signals.residual_origin - rules.before

    for slot, channel in enumerate(totals.support[cluster]):
        if channel == signals.channel_count:  # no more slots are used
            break
        start = channel * signals.residual.shape[1] + residual_start
        read_between_samples(signals.residual, start, len(waveform), totals.phase_kernels, waveform, np.int64(0))
        ignored_level = 0.0
        if has_template:
            ignored_level = (1 - _LEVEL_STEP) * _mean(waveform)
            _add_own_template(waveform, signals, cluster, slot, spike.amplitude)
        if spike.fits_well:
            _add_waveform(totals.sums[keyframe, cluster, slot], waveform, ignored_level)
        if is_kept and slot < feature_channels:
            reference = signals.references[cluster, slot] if has_template else totals.no_template
            first = rules.matched_start
            _keep_deviation(totals.deviations[cluster, tally.kept, slot], waveform[first:], reference[first:])

    if spike.fits_well:
        totals.counts[keyframe, cluster] += 1
    if is_kept:
        totals.kept_spikes[cluster, tally.kept] = tally.seen
        tally.kept += 1
    tally.seen += 1


@entry_kernel
def add_spikes(totals: Totals, spikes: np.ndarray, signals: ChunkSignals, rules: Rules, scratch: np.ndarray) -> None:
    """`spikes` are FINAL_SPIKEs, whose `template` is their cluster. Threads may add to different clusters at once."""
    totals = by_reference(totals)
    signals = by_reference(signals)
    for spike in spikes:
        _add_spike(totals, spike, signals, rules, waveform=scratch)


def to_cluster(
    totals: Totals, index: int, spikes: np.ndarray, extent: Extent, *, template: np.ndarray | None
) -> Cluster | None:
    """`spikes` are all that were added to that cluster, in order. None if too few of them fit well."""
    counts = totals.counts[:, index]
    if counts.sum() < _MIN_AVERAGED_SPIKES:
        return None
    tally = totals.tallies[index]
    sums = totals.sums[:, index]
    sums = sums * fading(sums.sum(axis=0) / np.float32(counts.sum()), extent.window, earlier=template)
    mean = sums.sum(axis=0) / np.float32(counts.sum())

    kept = spikes[totals.kept_spikes[index, : tally["kept"]]]
    deviations = expand(totals.deviations[index, : len(kept)])
    used_slots = np.count_nonzero(totals.support[index] < len(extent.support))
    is_copy = find_copies(deviations[:, :used_slots])
    if is_copy.any():
        kept = kept[~is_copy]
        deviations = deviations[~is_copy]
        if len(kept) < MIN_SPIKES:
            return None
    if kept["fits_well"].any():  # from the old template to the new mean
        deviations -= deviations[kept["fits_well"]].mean(axis=0)
    snippets = totals.deviations[index, : len(kept)]  # in their place, since a copy would double the memory
    snippets[:] = compact(deviations)

    return Cluster(
        extent=extent,
        channel=int(totals.support[index, 0]),
        mean=mean,
        keyframe_offsets=compact(sums / counts.clip(1).astype(np.float32)[:, None, None] - mean),
        keyframe_counts=counts * (1 - is_copy.mean()),  # copies do not average the noise out
        snippets=snippets,
        snippet_times=kept["time"].copy(),
        times=np.sort(spikes["time"][spikes["fits_well"]]),
        typical_residual=max(float(np.median(spikes["residual_energy"])), 0.0) if template is not None else None,
        typical_gain=float(np.median(spikes["gain"])),
    )
