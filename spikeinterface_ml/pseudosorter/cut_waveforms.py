"""The additions to the paper for cut waveforms, which come without spike times or a stretch of noise."""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..signal.interpolation import lanczos
from ..templates.merge import DISTINCT_VALLEY
from ..templates.split import MIN_SPIKES, best_cut, deepest_valley
from .density import kmeans

_SHORTEST_WAVEFORM = 16
_NOISE_FLOOR = 0.05
_SIZE_STIFFNESS = 0.08**-2
_SHIFTS = np.linspace(-1, 1, 17)
_ROUNDS = 4
_MOST_LOSS = 12.0  # for one spike, so that a few overlapping ones cannot outweigh a unit


def _aligned(waveforms: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Each moved by up to a sample to where it best matches the mean."""
    index = np.arange(waveforms.shape[2])
    movers = lanczos(index + _SHIFTS[:, None, None] - index[:, None])
    movers /= movers.sum(axis=1, keepdims=True)
    scores = waveforms.reshape(len(waveforms), -1) @ (mean @ movers.transpose(0, 2, 1)).reshape(len(movers), -1).T
    best, moved = np.abs(scores).argmax(axis=1), np.empty_like(waveforms)
    for shift in np.unique(best):
        moved[best == shift] = waveforms[best == shift] @ movers[shift]
    return moved


@dataclass(frozen=True)
class Conditioner:
    """Alignment between samples, and whitening by what is left when each waveform's fine cluster is subtracted."""

    peak: np.ndarray | None
    centre: np.ndarray
    temporal: np.ndarray
    spatial: np.ndarray

    @staticmethod
    def fit(waveforms: np.ndarray, rng: np.random.Generator) -> "Conditioner":
        count, channels, samples = waveforms.shape
        is_waveform, mean = samples >= _SHORTEST_WAVEFORM, waveforms.mean(axis=0)
        flat = waveforms.reshape(count, -1)
        flat = flat / max(np.abs(flat).max(), 1e-300)
        classes = int(np.clip(count // 15, 1, 40 if is_waveform else 4))
        labels = kmeans(flat, classes, 1, rng).labels_
        noise = np.concatenate(
            [waveforms[labels == label] - waveforms[labels == label].mean(axis=0) for label in np.unique(labels)]
        )
        noise = noise[np.argsort((noise**2).sum(axis=(1, 2)), kind="stable")[: max(1, int(0.8 * count))]]  # no overlaps
        covariance = np.einsum("ecs,ect->st", noise, noise, optimize=True) / (len(noise) * channels)
        if is_waveform:  # noise is the same at all times; differences between spikes are not
            covariance = scipy.linalg.toeplitz(
                [np.median(covariance.diagonal(lag)) * (1 - lag / samples) for lag in range(samples)]
            )
        temporal = _inverse_root(covariance, float(np.abs(waveforms).max()))
        white = (noise @ temporal).transpose(1, 0, 2).reshape(channels, -1)
        among = white @ white.T
        spatial = _inverse_root(among / max(among.diagonal().mean(), 1e-300), 1.0) if channels > 1 else np.ones((1, 1))
        main = np.unravel_index(np.abs(mean).argmax(), mean.shape)[1]
        peak = (mean - mean.mean(axis=1, keepdims=True)) * np.exp(-0.5 * ((np.arange(samples) - main) / 3) ** 2)
        return Conditioner(peak if is_waveform else None, np.median(waveforms, axis=(0, 2))[:, None], temporal, spatial)

    def __call__(self, waveforms: np.ndarray) -> np.ndarray:
        waveforms = waveforms - self.centre
        return (
            self.spatial @ (waveforms if self.peak is None else _aligned(waveforms, self.peak)) @ self.temporal
        ).astype(np.float32)


def _inverse_root(covariance: np.ndarray, scale: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    floor = _NOISE_FLOOR * values.clip(0).mean() + (1e-4 * scale) ** 2 + 1e-300
    return vectors / np.sqrt(values.clip(0) + floor) @ vectors.T


def _fits(features: np.ndarray, templates: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Twice each template's log-likelihood, up to a constant, when each may vary a little in size."""
    flat = templates.reshape(len(templates), -1).astype(float)
    dots = features.reshape(len(features), -1) @ flat.T + _SIZE_STIFFNESS
    return dots * np.abs(dots) / ((flat**2).sum(axis=1) + _SIZE_STIFFNESS) + 2 * np.log(shares)


def nearest_template(features: np.ndarray, templates: np.ndarray, shares: np.ndarray) -> np.ndarray:
    return _fits(features, templates, shares).argmax(axis=1)


def _templates(features: np.ndarray, members: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    return np.array(
        [np.median(features[rows], axis=0) if len(rows) < 50 else features[rows].mean(axis=0) for rows in members]
    ), np.array([len(rows) / len(features) for rows in members])


def _cut(features: np.ndarray, rows: np.ndarray) -> tuple[bool, list[np.ndarray]]:
    mean = features[rows].mean(axis=0)
    has_valley, sides = best_cut(features[rows] - mean, mean)
    return has_valley and min(sides.sum(), (~sides).sum()) >= MIN_SPIKES, [rows[sides], rows[~sides]]


def _merged(
    features: np.ndarray,
    members: list[np.ndarray],
) -> list[np.ndarray]:
    flat = features.reshape(len(features), -1)
    while len(members) > 1:
        means = np.array([flat[rows].mean(axis=0) for rows in members])
        pairs = sorted(
            itertools.combinations(range(len(members)), 2),
            key=lambda pair: np.linalg.norm(means[pair[0]] - means[pair[1]]),
        )
        for first, second in pairs[: 3 * len(members)]:
            direction, both = means[second] - means[first], np.r_[members[first], members[second]]
            if deepest_valley(flat[both] @ direction / max(np.linalg.norm(direction), 1e-9))[0] < DISTINCT_VALLEY:
                members = [rows for index, rows in enumerate(members) if index not in (first, second)] + [both]
                break
        else:
            break
    return members


def _reassigned(features: np.ndarray, members: list[np.ndarray], least: int) -> list[np.ndarray]:
    for _ in range(3):
        labels = nearest_template(features, *_templates(features, members))
        fresh = [rows for label in range(len(members)) if len(rows := np.flatnonzero(labels == label)) >= least]
        members = fresh if fresh and (least > 1 or len(fresh) == len(members)) else members
    return members


def _spread(features: np.ndarray, rows: np.ndarray) -> float:
    return float(np.median(((features[rows] - features[rows].mean(axis=0)) ** 2).sum(axis=(1, 2))))


def _by_valleys(features: np.ndarray, members: list[np.ndarray]) -> list[np.ndarray]:
    for index in range(_ROUNDS):
        if index:
            cuts = [_cut(features, rows) if len(rows) >= 3 * MIN_SPIKES else (False, []) for rows in members]
            members = [part for rows, (valid, parts) in zip(members, cuts) for part in (parts if valid else [rows])]
        members = _reassigned(features, _merged(features, members), MIN_SPIKES)
        # Overlapping spikes gather in small, loose clusters of their own.
        typical = np.median(
            np.repeat(spreads := [_spread(features, rows) for rows in members], [len(rows) for rows in members])
        )
        tight = [
            rows
            for rows, spread in zip(members, spreads)
            if spread <= 1.6 * typical or (len(rows) > 0.3 * len(features) / len(members) and spread <= 3 * typical)
        ]
        members = _reassigned(features, tight, MIN_SPIKES)
    return members


def _to_count(features: np.ndarray, members: list[np.ndarray], count: int) -> list[np.ndarray]:
    """Drop the cluster whose spikes the others fit best, or split the one that gains most, until `count` are left."""
    while len(members) > count:
        fits = np.sort(_fits(features, *_templates(features, members)), axis=1)
        losses = [(fits[rows, -1] - fits[rows, -2]).clip(max=_MOST_LOSS).sum() for rows in members]
        members.pop(int(np.argmin(losses)))
        members = _reassigned(features, members, 1)
    while len(members) < count:
        options = [_cut(features, rows)[1] if len(rows) > 1 else [rows, rows[:0]] for rows in members]
        options = [parts if min(map(len, parts)) else np.array_split(rows, 2) for rows, parts in zip(members, options)]
        gains = [
            len(a)
            * len(b)
            / (len(a) + len(b))
            * ((features[a].mean(axis=0) - features[b].mean(axis=0)) ** 2).sum()
            / (len(a) + len(b)) ** 0.5
            if len(b)
            else -1
            for a, b in options
        ]
        best = int(np.argmax(gains))
        members = _reassigned(features, [*members[:best], *options[best], *members[best + 1 :]], 1)
    return members


def regroup(features: np.ndarray, labels: np.ndarray, count: int | None) -> tuple[np.ndarray, np.ndarray]:
    """From the network's fine classes to templates and their shares, by the sorter's valley test."""
    classes = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    members = _by_valleys(features, classes)
    if count is None:
        return _templates(features, members)
    # Crowded units have no valleys between them. Then it is better to start from the classes themselves.
    starts = members, _reassigned(features, classes, 1)
    options = [_templates(features, _to_count(features, list(start), count)) for start in starts]
    first, second = (_fits(features, *option).max(axis=1) for option in options)
    return options[int((second - first).clip(-_MOST_LOSS, _MOST_LOSS).sum() > 0)]
