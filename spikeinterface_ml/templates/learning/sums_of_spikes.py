"""Finding the clusters that are collisions, by matching each one's template as if it were a signal."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy.special import pdtrc

from ...core.jobs import Job
from ...core.simd import LANES
from ..bank import Bank
from ..matching.drifting import DriftingBank
from ..matching.matcher import Matcher
from ..matching.packed import PackedBank
from ..matching.rules import Rules
from .cluster import Cluster, to_bank
from .hidden_cells import MAX_SCATTER_RATIO, MIN_LARGE_ENERGY, scatter
from .refractory import count_violations

_REGION_CHANNELS = 64  # templates are tested on the channels around their region, and not on a whole large array

# All tuned.
# A collision's template is explained by two templates with this many times its spikes.
_MIN_BUSIER_FACTOR = 4
_MAX_UNEXPLAINED_SHARE = 0.08  # of its energy, plus the noise of its mean, plus a margin:
_ONE_SPIKE_NOISE_ENERGY = 60
_UNEXPLAINED_MARGIN = 5
# A template has little noise, so peaks of its residual are tried down to one standard deviation of a single spike's.
_TEMPLATE_VARIANCE_SHARE = 0.25
_TEMPLATE_PEAK_THRESHOLD = 2.0
# Collisions share a template only if their lags are this close to one value, on either side.
_ONE_LAG_MS = (0.0, 0.25)
_FLANK_MS = (1.0, 10.0)
_MAX_CHANCE = 1e-5  # of so many collisions at one lag; low, since there are many pairs of cells and many lags


def _parts_of_sum(bank: PackedBank, rules: Rules, template: int, *, allowed_residual: float) -> np.ndarray:
    """The templates that explain one when it is matched as a signal, by falling gain; none if they leave too much."""
    length = bank.waveforms.shape[2]
    samples = (2 * length + rules.settle) // rules.hop * rules.hop + rules.hop
    channels = bank.support[template]
    signal = np.zeros((len(bank.noise_variance), samples + LANES), np.float32)
    signal[channels, rules.hop : rules.hop + length] = bank.waveforms[template]

    matcher = Matcher(bank, rules, block_samples=samples)
    spikes = matcher.push(signal[:-1], samples=samples)  # without the spare channel
    start = rules.hop - matcher.origin
    residual = (matcher.residual[channels, start + rules.matched_start : start + rules.matched_stop] ** 2).sum()
    if residual >= allowed_residual:
        return np.empty(0, np.int64)
    return spikes["template"][np.argsort(-spikes["gain"])]


def _allowed_residual(cluster: Cluster) -> float:
    noise_of_mean = _ONE_SPIKE_NOISE_ENERGY / cluster.count
    return _MAX_UNEXPLAINED_SHARE * cluster.energy + noise_of_mean + _UNEXPLAINED_MARGIN


def _parts_in_region(
    bank: Bank, clusters: list[Cluster], noise_variance: np.ndarray, rules: Rules, members: np.ndarray
) -> dict[int, list[Cluster]]:
    """Of those templates, each at the keyframe where it has the most spikes."""
    spare = len(noise_variance)
    near = np.flatnonzero(np.isin(bank.support, np.setdiff1d(bank.support[members], spare)).any(axis=1))
    channels = np.setdiff1d(bank.support[near], spare)
    local = replace(bank.select(near), support=np.searchsorted(channels, bank.support[near]))
    local = replace(local, typical_residual=np.zeros(len(near)))
    at_places = DriftingBank(local, _TEMPLATE_VARIANCE_SHARE * noise_variance[channels], rules).at
    at_keyframe = cache(lambda keyframe: at_places(np.full(len(near), keyframe)))

    counts = np.array([clusters[index].count for index in near])
    parts = {}
    for index in members:
        cluster = clusters[index]
        is_busier = counts > _MIN_BUSIER_FACTOR * cluster.count
        if is_busier.any():
            packed = at_keyframe(cluster.keyframe_counts.argmax())
            packed.templates["prior_gain"] = np.where(is_busier, 0, -np.inf)  # only these may fire
            template = int(np.searchsorted(near, index))
            found = _parts_of_sum(packed, rules, template, allowed_residual=_allowed_residual(cluster))
            parts[index] = [clusters[part] for part in near[found]]
    return parts


def _chance_collisions(first: Cluster, second: Cluster) -> float:
    """At about one lag. Lags close by give the rate, so that firing in the same bursts counts."""
    among_times = count_violations(
        first.times, second.times, rate_hz=first.extent.window.rate_hz, period_ms=_ONE_LAG_MS, flank_ms=_FLANK_MS
    )
    # After a split, the times are only those of the kept spikes.
    return among_times.expected * (first.count / len(first.times)) * (second.count / len(second.times))


def _is_cell_between(cluster: Cluster, first: Cluster, second: Cluster) -> bool:
    """A cell that lies between two others looks like their sum. But it fires too often, and its shape varies less."""
    if cluster.energy < MIN_LARGE_ENERGY:
        return False
    if pdtrc(round(cluster.count) - 1, _chance_collisions(first, second)) > _MAX_CHANCE:
        return False
    usual_scatter = max(scatter(part.variation().in_shape) for part in (first, second))
    return scatter(cluster.variation().in_shape) < MAX_SCATTER_RATIO * usual_scatter


def find_collisions(clusters: list[Cluster], noise_variance: np.ndarray, rules: Rules, job: Job) -> np.ndarray:
    """Which clusters have a template that is the sum of the spikes of much busier ones."""
    is_collision = np.zeros(len(clusters), bool)
    if not clusters:
        return is_collision
    rules = rules._replace(adapt_interval=0.0, residual_threshold=_TEMPLATE_PEAK_THRESHOLD)
    bank = to_bank(clusters, clusters[0].extent, duration_s=1.0)
    region_of = bank.support[:, 0] // _REGION_CHANNELS
    regions = [np.flatnonzero(region_of == region) for region in np.unique(region_of)]
    for in_region in job.map(partial(_parts_in_region, bank, clusters, noise_variance, rules), regions):
        for index, parts in in_region.items():
            if len(parts) >= 2:
                is_collision[index] = not _is_cell_between(clusters[index], *parts[:2])
    return is_collision
