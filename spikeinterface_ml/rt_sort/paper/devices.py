"""The limits that the paper gives separately for its two devices."""

from typing import NamedTuple


class DeviceLimits(NamedTuple):
    """See the parameters of the same names."""

    max_interval_diff_ms: float
    max_amplitude_diff: float
    merge_max_root_z: float | None
    relocate_lead_ms: float


# The paper counts intervals in samples, at 20 and at 30 kHz.
_MEA = DeviceLimits(
    max_interval_diff_ms=3.5 / 20, max_amplitude_diff=0.65, merge_max_root_z=None, relocate_lead_ms=2 / 20
)
_NEUROPIXELS = DeviceLimits(
    max_interval_diff_ms=2.5 / 30, max_amplitude_diff=0.45, merge_max_root_z=2.5, relocate_lead_ms=2 / 30
)
_HALFWAY_HZ = 25_000


def limits_of_device(rate_hz: float) -> DeviceLimits:
    """Of the device whose rate is nearer."""
    return _MEA if rate_hz < _HALFWAY_HZ else _NEUROPIXELS
