"""Signs of motion in peaks that have been moved back by the shifts found so far."""

import itertools

import numpy as np
import scipy.special

from .locate import Located
from .pattern import BLUR_UM, COARSE_BLUR_UM, Pattern

MIN_PEAKS = 200  # tuned: fewer make no pattern
_MOST_PEAKS = 100_000  # chosen: this bounds the work

# Tuned. Two peaks witness the same shift if they are so close in time, but neither collide nor are one cell's.
_TOGETHER_MS = (10.0, 40.0)  # for a vibration, and for a pulse
_COLLISION_MS = 3.0
_APART_UM = 40.0
_NEXT_PEAKS = 8  # with which each is paired
_OFFSETS_UM = range(-20, 21)
_MIN_Z = 4.0

# Tuned. Stretches this long are compared, and the tissue is lost if one keeps less than this share of its fit.
_STRETCH_S = 4.0
_MOST_STRETCHES = 16
LEAST_KEPT_FIT = 0.5
MIN_LOST_CHANNELS = 4  # fewer may be a cell or two that fell silent


def _pairs(peaks: Located, offsets_um: np.ndarray, *, rate_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """For the pairs of peaks that witness one shift: the product of their offsets, and the lag between them."""
    products, lags = [], []
    for step in range(1, _NEXT_PEAKS + 1):
        lags_ms = 1000 * (peaks.times[step:] - peaks.times[:-step]) / rate_hz
        is_pair = (lags_ms > _COLLISION_MS) & (np.abs(peaks.depths_um[step:] - peaks.depths_um[:-step]) > _APART_UM)
        products.append((offsets_um[step:] * offsets_um[:-step])[is_pair])
        lags.append(lags_ms[is_pair])
    return np.concatenate(products), np.concatenate(lags)


def _offsets_um(pattern: Pattern, peaks: Located) -> np.ndarray:
    """How far each is out of place. Where cells lie close, a peak is drawn to the next, so these fall short."""
    count = len(peaks.times)
    scores = pattern.scores(peaks, _OFFSETS_UM, bins=np.arange(count), count=count)
    return scipy.special.softmax(scores, axis=1) @ np.array(_OFFSETS_UM)


def shaking_um(peaks: Located, *, rate_hz: float) -> float:
    """How far different cells are out of place together, as a standard deviation; 0 unless that is sure."""
    # Whole stretches, since thinning would part the pairs.
    stretches = np.array_split(np.arange(len(peaks.times)), _MOST_STRETCHES)
    peaks = peaks.select(np.concatenate([rows[: _MOST_PEAKS // _MOST_STRETCHES] for rows in stretches]))
    pattern = Pattern(peaks, blur_um=COARSE_BLUR_UM)
    below, offsets_um, above = (_offsets_um(pattern, peaks.moved_back(step * BLUR_UM)) for step in (1, 0, -1))
    seen_share = max((above - below).mean() / (2 * BLUR_UM), 1e-9)  # of a known shift
    offsets_um = (offsets_um - offsets_um.mean()) / seen_share

    products, lags_ms = _pairs(peaks, offsets_um, rate_hz=rate_hz)
    sure_um = [0.0]
    for most_ms in _TOGETHER_MS:
        together = products[lags_ms < most_ms]
        if together.sum() > _MIN_Z * offsets_um.var() * len(together) ** 0.5:
            sure_um.append(together.mean() ** 0.5)
    return max(sure_um)


def change_suddenly(peaks: Located, *, rate_hz: float) -> bool:
    """Whether most cells vanish from their places at one moment, and others appear."""
    count = min(len(peaks.times) // MIN_PEAKS, int(np.ptp(peaks.times) / rate_hz / _STRETCH_S), _MOST_STRETCHES)
    bounds = np.linspace(0, len(peaks.times), count + 1).astype(int)
    stretches = [peaks.select(slice(*rows)).thinned(_MOST_PEAKS) for rows in itertools.pairwise(bounds)]
    # Every other peak makes a pattern, and the rest show how well that can fit.
    patterns = [Pattern(stretch.select(slice(0, None, 2))) for stretch in stretches]

    def kept_fit(own: int, other: int) -> float:
        """Of the tissue that lay along the shank in both, unless that holds too few cells to tell."""
        held_out = stretches[own].select(slice(1, None, 2))
        depths_um = stretches[other].depths_um
        shared = held_out.select((depths_um.min() < held_out.depths_um) & (held_out.depths_um < depths_um.max()))
        for judged in (shared, held_out):
            if len(np.unique(judged.channels)) >= MIN_LOST_CHANNELS:
                return float(patterns[other].score_each(judged).sum() / patterns[own].score_each(judged).sum())
        return 1.0

    # The stretch between the two holds the moment.
    return any(max(kept_fit(one, one + 2), kept_fit(one + 2, one)) < LEAST_KEPT_FIT for one in range(count - 2))
