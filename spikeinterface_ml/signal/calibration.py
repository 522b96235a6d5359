"""What a model knows about its channels: which are used, where they are and how much noise they have."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator
from spikeinterface.core import BaseRecording

from ..core.errors import InputError
from ..core.jobs import Job
from .geometry import Layout, canonical_order, channel_groups, channel_positions_um, read_layout
from .source import Source, Span

MIN_RATE_HZ, MAX_RATE_HZ = 7000.0, 200_000.0
MAX_CHANNELS = 8192
MIN_FIT_S = 1.0
MAD_TO_SIGMA = 1 / 0.6745
_NOISE_SPAN_MS, _NOISE_TOTAL_S = 100, 4.0
GAIN_CHANGE = 2.0


class Calibration(BaseModel):
    """`channel_ids` to `microvolts_per_unit` describe every channel; the other lists describe the used ones."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    rate_hz: float = Field(ge=MIN_RATE_HZ, le=MAX_RATE_HZ)
    band_hz: tuple[float, float]
    has_probe: bool
    channel_ids: list[int] | list[str] = Field(max_length=MAX_CHANNELS)
    groups: list[int] | list[float] | list[str]
    positions_um: list[list[float]]
    microvolts_per_unit: list[float] | None
    used: list[int]
    noise: list[float]
    stuck_samples: list[int]
    left_out: dict[str, str]
    fingerprint: str

    @model_validator(mode="after")
    def _check_lengths(self) -> "Calibration":
        count = len(self.channel_ids)
        whole = len(self.groups) == len(self.positions_um) == len(self.microvolts_per_unit or self.groups) == count
        used = len(self.used) == len(self.noise) == len(self.stuck_samples)
        shapes = {len(position) for position in self.positions_um} in ({2}, {3})
        values = all(0 <= index < count for index in self.used) and min(self.noise, default=1) > 0
        if not (whole and used and shapes and values and 0 < self.band_hz[0] < self.rate_hz / 2):
            raise ValueError("the channel lists do not fit each other")
        return self

    @cached_property
    def layout(self) -> Layout:
        """Of the used channels."""
        whole = Layout(np.array(self.positions_um), np.unique(self.groups, return_inverse=True)[1])
        return whole.select(np.array(self.used, dtype=int))

    @property
    def gains(self) -> np.ndarray:
        return 1 / np.array(self.noise)


@dataclass(frozen=True)
class _Noise:
    levels: np.ndarray  # 0 where a channel has no usable sample
    stuck_samples: np.ndarray


def check_recording(recording: BaseRecording, fitting: bool = True) -> None:
    if not isinstance(recording, BaseRecording):
        raise InputError(f"Expected a SpikeInterface recording, not {type(recording).__name__}. Open the file first.")
    rate_hz, count = recording.sampling_frequency, recording.get_num_channels()
    if rate_hz < MIN_RATE_HZ:
        raise InputError(
            f"The sampling rate is {rate_hz:g} Hz, and spikes need at least {MIN_RATE_HZ:g} Hz. If this is a "
            "field-potential (LFP) stream, choose the action-potential or wide-band stream."
        )
    if rate_hz > MAX_RATE_HZ:
        raise InputError(f"The sampling rate is {rate_hz:g} Hz; the limit is {MAX_RATE_HZ:g} Hz. Resample it first.")
    if not 1 <= count <= MAX_CHANNELS:
        raise InputError(f"The recording has {count} channels; the limit is 1 to {MAX_CHANNELS}. Sort it by group.")
    if recording.get_dtype().kind not in "iuf":
        raise InputError(f"The traces have type {recording.get_dtype()}. Convert them to integers or floats.")
    duration_s = recording.get_total_samples() / rate_hz
    if fitting and duration_s < MIN_FIT_S:
        raise InputError(
            f"The recording lasts {duration_s:.3g} s, and finding units needs at least {MIN_FIT_S:g} s. "
            "Fit a model on a longer recording; that model sorts any length."
        )


def fingerprint(recording: BaseRecording) -> str:
    """Tells the recording that a model was fitted on from others."""
    digest = hashlib.sha256()
    for segment in range(recording.get_num_segments()):
        length = recording.get_num_samples(segment)
        digest.update(str(length).encode())
        if length:
            traces = recording.get_traces(segment, length // 2, min(length // 2 + 256, length))
            digest.update(np.ascontiguousarray(traces[:, np.argsort(recording.channel_ids)]).tobytes())
    return digest.hexdigest()[:16]


def microvolts_per_unit(recording: BaseRecording) -> np.ndarray | None:
    gains = recording.get_channel_gains()
    return np.abs(gains).astype(float) if gains is not None and np.all(np.isfinite(gains) & (gains != 0)) else None


def _stuck_samples(source: Source, spans: list[Span]) -> np.ndarray:
    """A run of equal samples too long for chance: 1 ms, or more where the noise is below one count."""
    chances = []
    for span in spans:
        raw = source.read(span)
        equal = np.diff(raw[: len(raw) // 64 * 64 + 1], axis=0) == 0
        pieces = equal[: len(equal) // 64 * 64].reshape(-1, 64, raw.shape[1]).mean(axis=1)
        chances.append(np.where(pieces < 1, pieces, np.nan))
    chance = _median(np.concatenate(chances)).clip(1e-3, 0.99)
    return np.maximum(source.samples(1.0), np.ceil(-30 / np.log(chance))).astype(int)


def _median(values: np.ndarray) -> np.ndarray:
    """Down each column, without NaN; 0 for a column that has nothing else."""
    return np.ma.median(np.ma.masked_invalid(values), axis=0).filled(0) if len(values) else np.zeros(values.shape[1])


def _measure_noise(
    recording: BaseRecording, channels: np.ndarray, blind: np.ndarray, band_hz: tuple[float, float], job: Job
) -> _Noise:
    source = Source(recording, channels, blind, np.ones(len(channels)), np.full(len(channels), np.inf))
    samples = source.samples(_NOISE_SPAN_MS)

    def levels(span: Span) -> np.ndarray:
        chunk = source.filtered(span, source.samples(10), band_hz)
        inside = slice(chunk.margin, -chunk.margin)
        sizes = np.sort(np.where(chunk.flags[inside], np.inf, np.abs(chunk.traces[inside])).T, axis=1)
        counts = np.isfinite(sizes).sum(axis=1)
        return np.where(counts >= samples // 10, sizes[np.arange(len(sizes)), counts // 2] * MAD_TO_SIGMA, np.nan)

    # Mostly empty recordings need a closer look before a channel is given up.
    for total_s in (_NOISE_TOTAL_S, 15 * _NOISE_TOTAL_S):
        spans = source.spread_spans(samples, total_s)
        if not spans:
            return _Noise(np.zeros(len(channels)), np.full(len(channels), samples))
        source.stuck_samples = _stuck_samples(source, spans[:: 1 + len(spans) // 60])
        measured = np.array(list(job.map(levels, spans)), dtype=float)
        if np.isfinite(measured).sum(axis=0).max() >= 10:
            break
    return _Noise(_median(measured), source.stuck_samples)


def calibrate(
    recording: BaseRecording, blind: np.ndarray, band_hz: tuple[float, float], max_noise_ratio: float, job: Job
) -> tuple[Calibration, Source]:
    """Measure the noise and choose the channels. The source reads those channels in units of their noise."""
    layout, microvolts = read_layout(recording), microvolts_per_unit(recording)
    order = canonical_order(recording, layout)
    noise = _measure_noise(recording, order, blind, band_hz, job)
    sizes, groups = noise.levels * (1 if microvolts is None else microvolts[order]), layout.group_indices[order]
    reasons = np.full(len(order), "flat or wholly masked", dtype=object)
    for index in np.flatnonzero(sizes > 0):
        peers = sizes[(sizes > 0) & (groups == groups[index])]
        peers = np.sort(peers if len(peers) > 1 else sizes[sizes > 0])
        ratio = sizes[index] / peers[len(peers) // 2 if len(peers) > 2 else 0]
        reasons[index] = f"{ratio:.0f} times the typical noise" if ratio > max_noise_ratio else ""
        if ratio < 1e-4:
            reasons[index] = "flat"
    keep = reasons == ""
    left_out = {str(recording.channel_ids[index]): reason for index, reason in zip(order, reasons) if reason}
    if left_out:
        job.warn("Channels left out: " + "; ".join(f"{name} ({reason})" for name, reason in left_out.items()) + ".")
    calibration = Calibration(
        rate_hz=recording.sampling_frequency,
        band_hz=band_hz,
        has_probe=recording.has_probe(),
        channel_ids=recording.channel_ids.tolist(),
        groups=channel_groups(recording).tolist(),
        positions_um=layout.positions_um.tolist(),
        microvolts_per_unit=None if microvolts is None else microvolts.tolist(),
        used=order[keep].tolist(),
        noise=noise.levels[keep].tolist(),
        stuck_samples=noise.stuck_samples[keep].tolist(),
        left_out=left_out,
        fingerprint=fingerprint(recording),
    )
    return calibration, Source(recording, order[keep], blind, calibration.gains, noise.stuck_samples[keep])


def same_channels(calibration: Calibration, recording: BaseRecording) -> np.ndarray:
    """Where the model's channels are in another recording; an error if it is not the same set-up."""
    remedy = "Fit a new model on this recording."
    # Probes calibrate their clocks anew for each file.
    if abs(recording.sampling_frequency / calibration.rate_hz - 1) > 1e-4:
        raise InputError(
            f"The model was fitted at {calibration.rate_hz:g} Hz, but the recording has "
            f"{recording.sampling_frequency:g} Hz. {remedy}"
        )
    known, given = [str(name) for name in calibration.channel_ids], [str(name) for name in recording.channel_ids]
    if set(known) != set(given):
        missing, extra = sorted(set(known) - set(given)), sorted(set(given) - set(known))
        raise InputError(
            f"The model has {len(known)} channels and the recording {len(given)}. Missing channels: {missing[:8]}; "
            f"unknown channels: {extra[:8]}. Select the model's channels, or fit a new model."
        )
    places = {name: index for index, name in enumerate(given)}
    indices, positions = np.array([places[name] for name in known]), channel_positions_um(recording)
    if calibration.has_probe and positions is not None:
        own = np.array(calibration.positions_um)
        if own.shape != positions.shape or np.ptp(positions[indices] - own, axis=0).max() > 1:
            raise InputError(f"The recording's channels have other positions than the model's. {remedy}")
    return indices


def source_for(calibration: Calibration, recording: BaseRecording, blind: np.ndarray, job: Job) -> Source:
    """Read another recording on the scale of the fitted one, so that a change in noise does not resize the spikes."""
    channels = same_channels(calibration, recording)[calibration.used]
    gains, stuck_samples = calibration.gains, np.array(calibration.stuck_samples, dtype=int)
    noise = _measure_noise(recording, channels, blind, calibration.band_hz, job) if len(channels) else None
    if noise is not None and (live := noise.levels > 0).any():
        microvolts = microvolts_per_unit(recording)
        if microvolts is not None and calibration.microvolts_per_unit is not None:
            declared = gains * microvolts[channels] / np.array(calibration.microvolts_per_unit)[calibration.used]
            errors = [abs(np.log(np.median((noise.levels * option)[live]))) for option in (declared, gains)]
            gains = declared if errors[0] <= max(errors[1], np.log(1.3)) else gains
        change = float(np.median((noise.levels * gains)[live]))
        if not 1 / GAIN_CHANGE < change < GAIN_CHANGE:
            job.warn(f"The noise is {change:.3g} times that of the fitted recording; taken as a change of gain.")
            gains = gains / change
        noisy = noise.levels * gains > 5
        if (noisy | ~live).any():
            names = recording.channel_ids[channels[noisy | ~live]].tolist()
            job.warn(f"Channels {names} have become flat or noisy and are left out; their units will miss spikes.")
            gains = np.where(noisy, 0, gains)
        stuck_samples = np.maximum(stuck_samples, noise.stuck_samples)
    return Source(recording, channels, blind, gains, stuck_samples)
