"""A virtual electrode for each cell: the mix of channels that keeps it and cancels its neighbours and the field."""

from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.ndimage

from ..core.storage import expect
from ..signal.geometry import Layout
from .bands import AP, LFP, STEPS_PER_MS, Block
from .events import BEFORE, LENGTH, Events, reached_channels

_LOCAL_EVENTS, _FEWEST_EVENTS = 16, 5
_SPATIAL_RIDGE, _TEMPORAL_RIDGE, _NEIGHBOUR_WEIGHT = 0.01, 0.02, 0.02
_LEAST_MATCH = 0.35
# Steps after the onset at which the fast band, its envelope and the slow band describe an event.
_FAST, _ENVELOPE, _SLOW = np.arange(-6, 20), np.arange(-20, 100, 8), np.arange(-40, 140, 5)
DESCRIPTION_LENGTH = len(_FAST) + len(_ENVELOPE) + len(_SLOW)


@dataclass(frozen=True)
class Signatures:
    """For each unit and band."""

    waveforms: np.ndarray  # (units, 2, steps)
    footprints: np.ndarray  # (units, 2, channels)

    def check(self, units: int, channels: int) -> None:
        expect(self.waveforms, np.float32, (units, 2, LENGTH))
        expect(self.footprints, np.float32, (units, 2, channels))

    @staticmethod
    def of(members: list[Events], layout: Layout) -> "Signatures":
        waveforms = np.array([own.waveforms.mean(axis=0) for own in members], np.float32)
        footprints = np.array([_footprint(own, layout) for own in members], np.float32)
        return Signatures(waveforms.reshape(len(members), 2, LENGTH), footprints.reshape(len(members), 2, len(layout)))

    @property
    def sizes(self) -> np.ndarray:
        return np.linalg.norm(self.footprints, axis=1)

    def near(self, members: list[Events], sample: int, layout: Layout) -> "Signatures":
        """With the footprints of each unit's events nearest in time, which follow drift."""
        footprints = self.footprints.copy()
        for unit, own in enumerate(members):
            if len(own.samples) >= _FEWEST_EVENTS:
                nearest = np.argsort(np.abs(own.samples - sample), kind="stable")[:_LOCAL_EVENTS]
                footprints[unit] = _footprint(own.select(nearest), layout)
        return Signatures(self.waveforms, footprints)


def _footprint(events: Events, layout: Layout) -> np.ndarray:
    channels, size = reached_channels(layout)[events.channels].ravel(), len(layout) + 1
    sums = [np.bincount(channels, events.footprints[:, band].ravel(), size) for band in range(2)]
    return (np.array(sums) / np.bincount(channels, minlength=size).clip(1))[:, :-1]


def _mixed(signals: np.ndarray, inside: slice, own: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The mix with the least variance in which the cell has a size of 1."""
    sample = signals[:, inside][:, ::3]
    covariance = sample @ sample.T / sample.shape[1] + _NEIGHBOUR_WEIGHT * others.T @ others
    covariance += (_SPATIAL_RIDGE * covariance.trace() / len(own) + 1e-3) * np.eye(len(own))
    weights = np.linalg.solve(covariance, own)
    return (weights / max(weights @ own, 1e-12)).astype(np.float32) @ signals


class Beam:
    """One unit's two bands in one block."""

    def __init__(self, block: Block, signatures: Signatures, unit: int) -> None:
        self.main_channel, self._waveforms = int(signatures.sizes[unit].argmax()), signatures.waveforms[unit]
        channels = reached_channels(block.layout)[self.main_channel]
        channels = channels[channels < len(block.layout)]
        footprints, self._inside = signatures.footprints[:, :, channels], block.inside
        self._bands = [
            _mixed(
                block.bands[plane, channels],
                block.inside,
                footprints[unit, band],
                np.delete(footprints[:, band], unit, axis=0),
            )
            for band, plane in enumerate((AP, LFP))
        ]

    def matches(self) -> np.ndarray:
        """The steps at which the signal resembles the start of the mean waveform. Simple spikes often do."""
        length = len(self._bands[0])
        size, total, energy = scipy.fft.next_fast_len(length + LENGTH, real=True), 0.0, 1e-9
        for signal, waveform in zip(self._bands, self._waveforms.astype(float)):
            spectrum = scipy.fft.rfft(signal, size)
            covariance = scipy.fft.irfft(np.abs(spectrum) ** 2, size)[:LENGTH].astype(float) / length
            covariance[0] += _TEMPORAL_RIDGE * covariance[0] + 1e-12
            weights = scipy.linalg.solve_toeplitz(covariance, waveform)
            total, energy = total + spectrum * scipy.fft.rfft(weights, size).conj(), energy + weights @ waveform
        match = np.roll(scipy.fft.irfft(total, size), BEFORE)[:length] / energy
        steps = np.flatnonzero(
            (match == scipy.ndimage.maximum_filter1d(match, 2 * STEPS_PER_MS + 1)) & (match > _LEAST_MATCH)
        )
        return steps[(steps > self._inside.start - 5 * STEPS_PER_MS) & (steps < self._inside.stop + 5 * STEPS_PER_MS)]

    def describe(self, steps: np.ndarray) -> np.ndarray:
        fast, slow = self._bands
        envelope = scipy.ndimage.uniform_filter1d(np.abs(fast), STEPS_PER_MS)
        parts = (fast, _FAST), (envelope, _ENVELOPE), (slow, _SLOW)
        return np.concatenate(
            [signal[(steps[:, None] + lags).clip(0, len(signal) - 1)] for signal, lags in parts], axis=1
        ).astype(float)
