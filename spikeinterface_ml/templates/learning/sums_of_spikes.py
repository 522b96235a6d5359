"""Finding the clusters that are collisions, by matching each one's template as if it were a signal."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from ...core.jobs import Job
from ...core.simd import LANES
from ..bank import Bank
from ..matching.drifting import DriftingBank
from ..matching.matcher import Matcher
from ..matching.packed import PackedBank
from ..matching.rules import MAX_PAIR_TRIALS, Rules
from .cluster import Cluster, to_bank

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


def _residual_as_collision(bank: PackedBank, rules: Rules, template: int) -> float:
    """The energy left when a template is itself matched as a signal; infinite unless it comes out as several spikes."""
    length = bank.waveforms.shape[2]
    samples = (2 * length + rules.settle) // rules.hop * rules.hop + rules.hop
    channels = bank.support[template]
    signal = np.zeros((len(bank.noise_variance), samples + LANES), np.float32)
    signal[channels, rules.hop : rules.hop + length] = bank.waveforms[template]

    matcher = Matcher(bank, rules, block_samples=samples)
    if len(matcher.push(signal[:-1], samples=samples)) < 2:  # without the spare channel
        return np.inf
    start = rules.hop - matcher.origin
    return (matcher.residual[channels, start + rules.matched_start : start + rules.matched_stop] ** 2).sum()


def _residuals_in_region(
    bank: Bank, clusters: list[Cluster], noise_variance: np.ndarray, rules: Rules, members: np.ndarray
) -> np.ndarray:
    """Of those templates, each at the keyframe where it has the most spikes."""
    spare = len(noise_variance)
    near = np.flatnonzero(np.isin(bank.support, np.setdiff1d(bank.support[members], spare)).any(axis=1))
    channels = np.setdiff1d(bank.support[near], spare)
    local = replace(bank.select(near), support=np.searchsorted(channels, bank.support[near]))
    local = replace(local, typical_residual=np.zeros(len(near)))
    at_places = DriftingBank(local, _TEMPLATE_VARIANCE_SHARE * noise_variance[channels], rules).at
    at_keyframe = cache(lambda keyframe: at_places(np.full(len(near), keyframe)))

    counts = np.array([clusters[index].count for index in near])
    residuals = np.full(len(members), np.inf)
    for row, index in enumerate(members):
        cluster = clusters[index]
        is_busier = counts > _MIN_BUSIER_FACTOR * cluster.count
        if is_busier.any():
            packed = at_keyframe(0 if cluster.extent.drift_model is None else cluster.keyframe_counts.argmax())
            packed.templates["prior_gain"] = np.where(is_busier, 0, -np.inf)  # only these may fire
            residuals[row] = _residual_as_collision(packed, rules, np.searchsorted(near, index))
    return residuals


def find_collisions(clusters: list[Cluster], noise_variance: np.ndarray, rules: Rules, job: Job) -> np.ndarray:
    """Which clusters have a template that is the sum of the spikes of much busier ones."""
    if not clusters:
        return np.zeros(0, bool)
    rules = rules._replace(adapt_interval=0.0, residual_threshold=_TEMPLATE_PEAK_THRESHOLD, pair_trials=MAX_PAIR_TRIALS)
    bank = to_bank(clusters, clusters[0].extent, duration_s=1.0)
    region_of = bank.support[:, 0] // _REGION_CHANNELS
    regions = [np.flatnonzero(region_of == region) for region in np.unique(region_of)]
    residuals = np.empty(len(clusters))
    in_regions = job.map(partial(_residuals_in_region, bank, clusters, noise_variance, rules), regions)
    residuals[np.concatenate(regions)] = np.concatenate(list(in_regions))

    noise_of_means = _ONE_SPIKE_NOISE_ENERGY / np.array([cluster.count for cluster in clusters])
    energies = np.array([cluster.energy for cluster in clusters])
    return residuals < _MAX_UNEXPLAINED_SHARE * energies + noise_of_means + _UNEXPLAINED_MARGIN
