"""Reading another recording on the scale of the fitted one, so that a change in noise does not resize the spikes."""

import numpy as np
from spikeinterface.core import BaseRecording

from ..core.errors import InputError
from ..core.jobs import Job
from ..core.params import SorterParams
from .calibration import Calibration, microvolts_per_unit
from .checks import is_other_rate
from .cleaning.plan import Plan
from .geometry import channel_positions_um
from .noise import Noise, measure_noise
from .noise_scale import is_gain_change
from .source import Source

_USUAL_NOISE_CHANGE = 1.3  # a declared gain that brings the noise this close to the model's is believed
_NOISY_CHANNEL_RATIO = 5
_POSITION_TOLERANCE_UM = 1


def same_channels(calibration: Calibration, recording: BaseRecording) -> np.ndarray:
    """Where the model's channels are in another recording; an error if it is not the same set-up."""
    remedy = "Fit a new model on this recording."
    if is_other_rate(recording.sampling_frequency, calibration.rate_hz):
        raise InputError(
            f"The model was fitted at {calibration.rate_hz:g} Hz, but the recording has "
            f"{recording.sampling_frequency:g} Hz. {remedy}"
        )
    known = [str(name) for name in calibration.channel_ids]
    given = [str(name) for name in recording.channel_ids]
    if set(known) != set(given):
        missing = sorted(set(known) - set(given))
        extra = sorted(set(given) - set(known))
        raise InputError(
            f"The model has {len(known)} channels and the recording {len(given)}. Missing channels: {missing[:8]}; "
            f"unknown channels: {extra[:8]}. Select the model's channels, or fit a new model."
        )
    index_of = {name: index for index, name in enumerate(given)}
    indices = np.array([index_of[name] for name in known])

    positions_um = channel_positions_um(recording)
    if calibration.has_probe and positions_um is not None:
        fitted_um = np.array(calibration.positions_um)
        # A shift of the whole probe does not matter.
        if (
            fitted_um.shape != positions_um.shape
            or np.ptp(positions_um[indices] - fitted_um, axis=0).max() > _POSITION_TOLERANCE_UM
        ):
            raise InputError(f"The recording's channels have other positions than the model's. {remedy}")
    return indices


def _noise_ratio(noise: Noise, gains: np.ndarray) -> float:
    """The median noise over the model's, when the channels are read with those gains."""
    return float(np.median((noise.levels * gains)[noise.levels > 0]))


def _likeliest_gains(
    calibration: Calibration, recording: BaseRecording, channels: np.ndarray, noise: Noise
) -> np.ndarray:
    """The model's gains, corrected by the µV that both files declare unless the noise contradicts that."""
    microvolts = microvolts_per_unit(recording)
    if microvolts is None or calibration.microvolts_per_unit is None:
        return calibration.gains
    declared = calibration.gains * microvolts[channels] / np.array(calibration.microvolts_per_unit)[calibration.used]
    declared_error = abs(np.log(_noise_ratio(noise, declared)))
    unchanged_error = abs(np.log(_noise_ratio(noise, calibration.gains)))
    if declared_error <= max(unchanged_error, np.log(_USUAL_NOISE_CHANGE)):
        return declared
    return calibration.gains


def source_for(
    calibration: Calibration, recording: BaseRecording, *, blind: np.ndarray, params: SorterParams, job: Job
) -> Source:
    """If the model's reference noise was subtracted, this recording's is too, so that the spikes keep their shapes."""
    channels = same_channels(calibration, recording)[calibration.used]
    stuck_samples = np.array(calibration.stuck_samples, dtype=int)
    as_fitted = Source(recording, channels, blind=blind, gains=calibration.gains, stuck_samples=stuck_samples)
    if not len(channels):
        return as_fitted
    fitted_reference = calibration.reference
    noise = measure_noise(
        recording,
        channels,
        calibration.layout,
        blind=blind,
        band_hz=calibration.band_hz,
        params=params,
        job=job,
        reference=None if fitted_reference is None else fitted_reference.scaled(np.array(calibration.noise)),
    )
    is_live = noise.levels > 0
    if not is_live.any():
        return as_fitted

    gains = _likeliest_gains(calibration, recording, channels, noise)
    ratio = _noise_ratio(noise, gains)
    if is_gain_change(ratio):
        job.warn(f"The noise is {ratio:.3g} times that of the fitted recording; taken as a change of gain.")
        gains = gains / ratio

    is_noisy = noise.levels * gains > _NOISY_CHANNEL_RATIO
    names = recording.channel_ids[channels[is_noisy | ~is_live]].tolist()
    if names:
        job.warn(f"Channels {names} have become flat or noisy and are left out; their units will miss spikes.")
    gains = np.where(is_noisy, 0, gains)
    stuck_samples = np.maximum(stuck_samples, noise.stuck_samples)
    source = Source(recording, channels, blind=blind, gains=gains, stuck_samples=stuck_samples)
    if noise.reference is None:
        return source
    reference = noise.reference.scaled(noise.levels) if fitted_reference is None else fitted_reference
    return source.with_plan(Plan(reference=reference.scaled(gains if fitted_reference is None else gains > 0)))
