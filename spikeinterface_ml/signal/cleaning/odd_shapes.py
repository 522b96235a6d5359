"""Shapes of a mean waveform that a spike seldom or never has. Shares are of the waveform's peak."""

import numpy as np

# All tuned.

# An edge rises from under the first share to over the second, stays over the third, and never swings back by the first.
_EDGE_SHARES = (0.12, 0.7, 0.4)

# A sudden waveform rises from under the first share to over the second between two samples. It then never swings back,
# or does so by the third within an edge's rise time.
_SUDDEN_FOOT_SHARE = 0.12
_SUDDEN_SHARE = 0.7
_MIN_FLIP_SHARE = 1.3
_REBOUND_RISES = 12

_MIN_STEP_SHARE = 0.5  # a step ends this far from where it began
MIN_FAST_SHARE = 0.1  # measured: ripples have up to 0.05 of their energy above 500 Hz, and a spike of 4 ms has 0.2
_RINGING_SHARE = 0.25  # ringing swings this far, this many times:
_MIN_RINGING_SWINGS = 6
# A spike rises out of a level signal. Part of a longer wave changes before its time too, by this share of what follows.
_MIN_EARLIER_SHARE = 0.7
_MIN_EARLIER_CHANGE = 3.0  # in units of the noise


def is_sudden(trace: np.ndarray, *, rise: int) -> bool:
    """For a trace that starts at 0. Real spikes can start as suddenly, but they then swing back at their own pace."""
    shares = trace / max(np.abs(trace).max(), 1e-9)
    sizes = np.abs(shares)
    risen = int((sizes > _SUDDEN_SHARE).argmax())
    if risen <= 1 or sizes[: risen - 1].max() >= _SUDDEN_FOOT_SHARE or sizes[risen - 1] >= 1 - _SUDDEN_SHARE:
        return False
    after = shares[risen:] * np.sign(shares[risen])
    # So brief a spike swings back soon. A few samples count together, since the noise of one swings as far.
    soon = np.convolve(after[: _REBOUND_RISES * rise], np.ones(2 * rise + 1) / (2 * rise + 1))
    rebounds = soon.min() < -_SUDDEN_FOOT_SHARE
    flips = (after[:-rise] - after[rise:]).max(initial=0) > _MIN_FLIP_SHARE
    return bool(flips or not rebounds)


def is_edge(trace: np.ndarray, *, rise: int, hold: int) -> bool:
    """For a trace that starts at 0."""
    foot, top, held = _EDGE_SHARES
    shares = trace / max(np.abs(trace).max(), 1e-9)
    risen = int((np.abs(shares) > top).argmax())
    if risen <= rise:
        return False
    stays = shares[risen : risen + hold] * np.sign(shares[risen]) > held
    rebounds = (shares * np.sign(shares[risen])).min() < -foot
    return bool(np.abs(shares[: risen - rise]).max() < foot and stays.all() and not rebounds)


def is_step(trace: np.ndarray) -> bool:
    """The field potential, which a few events do not average out, moves too slowly to count."""
    eighths = np.array([part.mean() for part in np.array_split(trace, 8)])
    slope = eighths[1] - eighths[0]  # not at the end, where a long spike is still returning
    step = eighths[-1] - eighths[1] - (len(eighths) - 2) * slope
    return bool(abs(step) > _MIN_STEP_SHARE * np.ptp(trace))


def is_part_of_longer_wave(events: np.ndarray, *, reach: int) -> bool:
    """As an artefact's tail is, or one cycle of an oscillation. `events` are (events, samples)."""
    lag = max(reach // 3, 1)
    changes = np.nan_to_num(events[:, lag:] - events[:, :-lag], nan=0, posinf=0, neginf=0)
    sizes = np.abs(np.median(changes, axis=0))  # not the mean, which one large neighbour would move
    body_start = len(sizes) // 2 - reach
    return bool(sizes[:body_start].max() > max(_MIN_EARLIER_SHARE * sizes[body_start:].max(), _MIN_EARLIER_CHANGE))


def fast_share(filtered: np.ndarray, *, above_hz: float, rate_hz: float) -> float:
    """Of the energy of (..., samples) waveforms."""
    samples = 4 * filtered.shape[-1]  # for finer frequencies
    powers = np.abs(np.fft.rfft(filtered, samples)) ** 2
    return float(powers[..., np.fft.rfftfreq(samples, 1 / rate_hz) > above_hz].sum() / max(powers.sum(), 1e-30))


def rings(filtered: np.ndarray) -> bool:
    signs = np.sign(filtered[np.abs(filtered) > _RINGING_SHARE * np.abs(filtered).max()])
    return bool(1 + np.count_nonzero(np.diff(signs)) >= _MIN_RINGING_SWINGS)
