"""Finding the mains and steady tones in about a second of one trace."""

from functools import lru_cache

import numpy as np
import scipy.fft

from ..interpolation import parabola_peak
from ..noise_scale import robust_size
from .cycles import CLIP_SIZE, Cycle, spectrum_floor

_MIN_SEARCHED_S = 0.4  # in less, a fit would take much of the signal too
_MAINS_STEP_HZ = 0.02
_MAINS_HZ = np.r_[np.arange(49, 51, _MAINS_STEP_HZ), np.arange(59, 61, _MAINS_STEP_HZ)]  # grids stay well within these

# All tuned. A line's strength is its power over that of the noise around it.
_MAINS_HARMONICS = 40
_LOW_HARMONICS = 7
_STRENGTH_CAP = 30  # so that one tone cannot pass for many harmonics
_MIN_MAINS_STRENGTH = 4.0  # the mean over the harmonics
_MIN_TONE_STRENGTH = 25.0  # noise reaches it once in 10^11 bins
_TONE_FLANK_BINS = np.r_[-12:-3, 4:13]  # a ripple or a burst of spikes is as strong there as in the middle
_MIN_TONE_HZ = 45.0
_MAX_CYCLES = 6
_SPIKE_SIZE = 5.0  # lines are sought in a trace clipped at this, so that spikes do not bury them
_MIN_POWER = 0.01  # of a channel's noise: less does no harm
_MIN_REALISED_SHARE = 0.5  # of its power, which subtracting it must take out of the clipped trace

# A pulse is interference only if it is the same every time. Very large ones are stimuli, which start and stop.
_PULSE_CREST = 10.0  # its peak over the size of the rest of its cycle
_PULSE_EDGE_SHARE = 0.25  # of its peak
_MAX_PULSE_SIZE = 60.0
_DEVIANT_SHARE = 0.08  # of its peak, beyond the noise; and of its samples, which may deviate so far


@lru_cache(maxsize=4)
def _hann_window(samples: int) -> np.ndarray:
    return np.hanning(samples).astype(np.float32)


@lru_cache(maxsize=4)
def _mains_bins(bin_hz: float) -> np.ndarray:
    return np.outer(_MAINS_HZ / bin_hz, np.arange(1, _MAINS_HARMONICS + 1)).round().astype(int)


class _Spectrum:
    def __init__(self, trace: np.ndarray, is_good: np.ndarray, rate_hz: float) -> None:
        limit = _SPIKE_SIZE * robust_size(trace[is_good, None])[0]
        trace = trace.clip(-limit, limit) * is_good
        samples = scipy.fft.next_fast_len(len(trace), real=True)
        values = scipy.fft.rfft(trace * _hann_window(len(trace)), samples)
        self.power = np.abs(values) ** 2
        self.strengths = self.power / spectrum_floor(self.power)
        self.bin_hz = rate_hz / samples

    def mains_hz(self) -> float | None:
        bins = _mains_bins(self.bin_hz)
        strengths = self.strengths[bins[:, bins[-1] < len(self.strengths)]]
        if strengths.clip(max=_STRENGTH_CAP).mean(axis=1).max() < _MIN_MAINS_STRENGTH:
            return None
        return float(_MAINS_HZ[np.log1p(strengths).sum(axis=1).argmax()])

    def tone_hz(self) -> float | None:
        """The most powerful narrow line."""
        reach = _TONE_FLANK_BINS.max()
        bins = np.flatnonzero(self.strengths[:-reach] > _MIN_TONE_STRENGTH)
        bins = bins[bins * self.bin_hz > _MIN_TONE_HZ]
        if not len(bins):
            return None
        flanks = np.median(self.power[bins[:, None] + _TONE_FLANK_BINS], axis=1) / np.log(2)
        bins = bins[self.power[bins] > _MIN_TONE_STRENGTH * flanks]
        if not len(bins):
            return None
        best = bins[self.power[bins].argmax()]
        return float(best + parabola_peak(*np.log(self.power[best - 1 : best + 2] + 1e-30))) * self.bin_hz


def are_pulses(waves: np.ndarray) -> np.ndarray:
    """For each column, which holds one cycle or more."""
    return np.abs(waves).max(axis=0) > _PULSE_CREST * robust_size(waves)


def _is_interference(wave: np.ndarray, left: np.ndarray, channel_noise: float) -> bool:
    noise = robust_size(left[:, None])[0]
    power = float(np.mean(wave**2))
    if power < _MIN_POWER * max(channel_noise, noise) ** 2:
        return False
    # Large events that repeat make lines too, but subtracting those would only add noise between the events.
    before, after, expected = (
        np.minimum(each**2, (_SPIKE_SIZE * noise) ** 2).mean() for each in (left + wave, left, wave)
    )
    if before - after < _MIN_REALISED_SHARE * expected:
        return False
    if not are_pulses(wave[:, None])[0]:
        # The harmonics of cells that follow a stimulus add to the signal between their spikes.
        return bool(noise < robust_size((left + wave)[:, None])[0])
    peak = np.abs(wave).max()
    is_deviant = np.abs(left[np.abs(wave) > _PULSE_EDGE_SHARE * peak]) > CLIP_SIZE * noise + _DEVIANT_SHARE * peak
    return bool(peak < _MAX_PULSE_SIZE * max(channel_noise, noise) and is_deviant.mean() < _DEVIANT_SHARE)


def _with_mains_as_base(tone_hz: float) -> float:
    """A low line at a multiple of the mains is fitted together with the others, which are too weak to find alone."""
    for harmonic in range(1, _LOW_HARMONICS + 1):
        if np.abs(_MAINS_HZ - tone_hz / harmonic).min() < _MAINS_STEP_HZ:
            return tone_hz / harmonic
    return tone_hz


def find_cycles(trace: np.ndarray, is_good: np.ndarray, *, rate_hz: float, channel_noise: float = 0.0) -> list[Cycle]:
    """The interference in a filtered trace. If that is a mean of channels, `channel_noise` is the noise of one."""
    if is_good.sum() < _MIN_SEARCHED_S * rate_hz:
        return []
    cycles: list[Cycle] = []
    left = (trace * is_good).astype(np.float32)

    def take(frequency_hz: float) -> bool:
        cycle = Cycle(left, is_good, frequency_hz=frequency_hz, rate_hz=rate_hz)
        if not _is_interference((left - cycle.left)[is_good], cycle.left[is_good], channel_noise):
            return False
        cycles.append(cycle)
        left[:] = cycle.left
        return True

    spectrum = _Spectrum(left, is_good, rate_hz)
    mains_hz = spectrum.mains_hz()
    if mains_hz is not None and take(mains_hz):
        spectrum = _Spectrum(left, is_good, rate_hz)
    while len(cycles) < _MAX_CYCLES:
        tone_hz = spectrum.tone_hz()
        if tone_hz is None or not take(tone_hz if cycles else _with_mains_as_base(tone_hz)):
            break
        spectrum = _Spectrum(left, is_good, rate_hz)
    return cycles
