"""The settings that matching decides by."""

from typing import NamedTuple

import numpy as np

from ..window import Window

# Tuned.
REFRACTORY_MS = 0.7  # a template cannot fire again sooner: it would be the same spike
_COLLISION_MS = 0.9  # closer spikes distort each other's fit
_CROWD_FADING_MS = 10.0
# A dot product may be this share higher between samples than on them, at this rate or above.
_BETWEEN_SAMPLES_EXCESS = 0.15
_AMPLE_RATE_HZ = 30_000
_ADAPT_INTERVAL_S = 0.15  # about the interval between a typical unit's spikes
# Each channel may use this many fits of a template in a hop, and save them up for a burst over this many hops.
_FITS_PER_HOP = 60
_SAVED_HOPS = 1000
# Measured on one fast core. A stream's hop has time for this many fits, less one for so many samples that it must clean
# and score. The last number is the backlog, of about 1 ms, at which it is behind.
_LIVE_FITS_PER_HOP = 1500
_SAMPLES_PER_FIT = 20
_LEAST_LIVE_FITS_PER_HOP = 500  # an array that leaves fewer needs a faster computer, and must not always be behind
MAX_BACKLOG_FITS = 2000


class Rules(NamedTuple):
    """Times are in samples. A gain is twice the log-likelihood ratio of a spike over no spike."""

    before: int  # these three are the template's `Window`
    matched_start: int
    matched_stop: int
    hop: int  # the signal is taken in this much at a time
    look_ahead: int  # signal needed after a peak before it is first fitted
    settle: int  # ... and before its spike is final
    refractory: int
    collision: int
    min_gain: float
    between_samples_bonus: float  # the most that a dot product between samples can be, over the highest one on them
    residual_threshold: float  # in units of the noise
    adapt_interval: float  # the interval at which templates adapt at their nominal rate; 0 freezes them
    fits_per_hop: float  # on each channel
    max_saved_fits: float
    live_fits_per_hop: float  # on all channels together; infinite unless a stream must keep up
    crowd_fading: float  # see crowds.py


def _between_samples_bonus(rate_hz: float) -> float:
    """Near its top, a peak falls with the square of the distance."""
    return 1 + _BETWEEN_SAMPLES_EXCESS * max(_AMPLE_RATE_HZ / rate_hz, 1) ** 2


def make_rules(
    window: Window,
    *,
    hop: int,
    look_ahead: int,
    settle_ms: float,
    min_gain: float,
    residual_threshold: float,
    follow_drift: bool,
) -> Rules:
    return Rules(
        before=window.before,
        matched_start=window.matched.start,
        matched_stop=window.matched.stop,
        hop=hop,
        look_ahead=look_ahead,
        settle=look_ahead + window.samples(settle_ms),
        refractory=window.samples(REFRACTORY_MS),
        collision=window.samples(_COLLISION_MS),
        min_gain=float(min_gain),
        between_samples_bonus=_between_samples_bonus(window.rate_hz),
        residual_threshold=float(residual_threshold),
        adapt_interval=_ADAPT_INTERVAL_S * window.rate_hz if follow_drift else 0.0,
        fits_per_hop=float(_FITS_PER_HOP),
        max_saved_fits=float(_FITS_PER_HOP * _SAVED_HOPS),
        live_fits_per_hop=np.inf,
        crowd_fading=float(window.samples(_CROWD_FADING_MS)),
    )


def keeping_up(rules: Rules, *, channels: int) -> Rules:
    fits = max(_LIVE_FITS_PER_HOP - channels * rules.hop / _SAMPLES_PER_FIT, _LEAST_LIVE_FITS_PER_HOP)
    return rules._replace(live_fits_per_hop=float(fits))
