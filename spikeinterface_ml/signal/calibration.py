"""What a model knows about its channels: which are used, where they are and how much noise they have."""

import hashlib
from collections.abc import Mapping
from dataclasses import asdict
from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator
from spikeinterface.core import BaseRecording

from ..core.jobs import Job
from ..core.params import SorterParams
from ..files.streams import MIN_RATE_HZ
from .checks import MAX_CHANNELS, MAX_RATE_HZ
from .cleaning.plan import Plan
from .cleaning.reference import Reference
from .geometry import Layout, canonical_order, channel_groups, has_positions, read_layout, sample_shifts
from .noise import measure_noise
from .source import Source

_FLAT_NOISE_RATIO = 1e-4  # of the typical noise: what is left is rounding error
_FINGERPRINT_SAMPLES = 256


class ReferenceLists(BaseModel):
    """A `Reference` as JSON holds it."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    scopes: list[int]
    loadings: list[float]
    shares: list[Annotated[float, Field(ge=0, le=1)]]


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
    reference_noise: ReferenceLists | None
    sample_shifts: list[float] | None

    @model_validator(mode="after")
    def _check_lengths(self) -> "Calibration":
        count = len(self.channel_ids)
        conditions = (
            len(self.groups) == len(self.positions_um) == count,
            self.microvolts_per_unit is None or len(self.microvolts_per_unit) == count,
            len(self.used) == len(self.noise) == len(self.stuck_samples),
            {len(position) for position in self.positions_um} in ({2}, {3}),
            all(0 <= index < count for index in self.used),
            all(level > 0 for level in self.noise),
            0 < self.band_hz[0] < self.rate_hz / 2,
            self.sample_shifts is None or len(self.sample_shifts) == len(self.used),
            all(len(values) == len(self.used) for _, values in self.reference_noise or ()),
        )
        if not all(conditions):
            raise ValueError("the channel lists do not fit each other")
        return self

    @property
    def whole_layout(self) -> Layout:
        _, group_indices = np.unique(self.groups, return_inverse=True)
        return Layout(np.array(self.positions_um), group_indices)

    @cached_property
    def layout(self) -> Layout:
        """Of the used channels."""
        return self.whole_layout.select(np.array(self.used, dtype=int))

    @property
    def reference(self) -> Reference | None:
        """For the used channels in units of their noise."""
        if self.reference_noise is None:
            return None
        return Reference(**{name: np.array(values) for name, values in self.reference_noise})

    @property
    def used_shifts(self) -> np.ndarray:
        """How much later than its time each used channel is sampled."""
        return np.array(self.sample_shifts or np.zeros(len(self.used)))

    @property
    def gains(self) -> np.ndarray:
        """The factors that put the used channels in units of their noise."""
        return 1 / np.array(self.noise)

    @property
    def noise_sizes(self) -> np.ndarray:
        """Each used channel's noise in µV or, if the recording has no gain, in its stored units."""
        if self.microvolts_per_unit is None:
            return np.array(self.noise)
        return np.array(self.noise) * np.array(self.microvolts_per_unit)[self.used]


def fingerprint(recording: BaseRecording) -> str:
    """Tells the recording that a model was fitted on from others."""
    digest = hashlib.sha256()
    for segment in range(recording.get_num_segments()):
        length = recording.get_num_samples(segment)
        digest.update(str(length).encode())
        if length:
            traces = recording.get_traces(segment, length // 2, min(length // 2 + _FINGERPRINT_SAMPLES, length))
            digest.update(np.ascontiguousarray(traces[:, np.argsort(recording.channel_ids)]).tobytes())
    return digest.hexdigest()[:16]


def microvolts_per_unit(recording: BaseRecording) -> np.ndarray | None:
    gains = recording.get_channel_gains()
    if gains is None or not np.all(np.isfinite(gains) & (gains != 0)):
        return None
    return np.abs(gains).astype(float)


def _reason_to_leave_out(channel: int, noise: np.ndarray, groups: np.ndarray, max_noise_ratio: float) -> str:
    """Empty for a channel whose noise is like that of its group."""
    is_live = noise > 0
    if not is_live[channel]:
        return "flat or wholly masked"
    peers = noise[is_live & (groups == groups[channel])]
    if len(peers) == 1:
        peers = noise[is_live]
    # Of only two channels, the quieter is taken as typical.
    typical = np.sort(peers)[len(peers) // 2] if len(peers) > 2 else peers.min()
    ratio = noise[channel] / typical
    if ratio < _FLAT_NOISE_RATIO:
        return "flat"
    if ratio > max_noise_ratio:
        return f"{ratio:.0f} times the typical noise"
    return ""


def calibrate(
    recording: BaseRecording,
    *,
    blind: np.ndarray,
    band_hz: tuple[float, float],
    params: SorterParams,
    job: Job,
    unusable: Mapping[str, str] | None = None,
) -> tuple[Calibration, Source]:
    """Measure the noise and choose the channels. The source reads those channels in units of their noise.

    `unusable` gives the reasons for channels that are already known to be of no use.
    """
    layout = read_layout(recording)
    order = canonical_order(recording, layout)
    noise = measure_noise(recording, order, layout.select(order), blind=blind, band_hz=band_hz, params=params, job=job)

    microvolts = microvolts_per_unit(recording)
    sizes = noise.levels if microvolts is None else noise.levels * microvolts[order]
    groups = layout.group_indices[order]
    reasons = []
    for channel, name in enumerate(recording.channel_ids[order].astype(str)):
        reason = _reason_to_leave_out(channel, sizes, groups, params.max_noise_ratio)
        if noise.is_analogue[channel] and not reason:
            reason = "an analogue input, not an electrode"
        reasons.append(reason or (unusable or {}).get(name, ""))
    is_used = np.array(reasons) == ""
    left_out = {str(name): reason for name, reason in zip(recording.channel_ids[order], reasons) if reason}
    reference_lists = None
    if noise.reference is not None:
        of_used = asdict(noise.reference.select(is_used))
        reference_lists = ReferenceLists(**{name: values.tolist() for name, values in of_used.items()})

    calibration = Calibration(
        rate_hz=recording.sampling_frequency,
        band_hz=band_hz,
        has_probe=has_positions(recording),
        channel_ids=recording.channel_ids.tolist(),
        groups=channel_groups(recording).tolist(),
        positions_um=layout.positions_um.tolist(),
        microvolts_per_unit=None if microvolts is None else microvolts.tolist(),
        used=order[is_used].tolist(),
        noise=noise.levels[is_used].tolist(),
        stuck_samples=noise.stuck_samples[is_used].tolist(),
        left_out=left_out,
        fingerprint=fingerprint(recording),
        reference_noise=reference_lists,
        sample_shifts=sample_shifts(recording)[order[is_used]].tolist(),
    )
    source = Source(
        recording, order[is_used], blind=blind, gains=calibration.gains, stuck_samples=noise.stuck_samples[is_used]
    )
    return calibration, source.with_plan(Plan(reference=calibration.reference))
