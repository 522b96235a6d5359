"""What the simulated recordings share: spike trains, footprints, probes and the acquisition system."""

from dataclasses import dataclass

import numpy as np
from probeinterface import Probe
from spikeinterface.core import NumpyRecording, NumpySorting

from ..core.releases import set_probe
from .shapes import FINE_PER_MS, log_uniform, spike_shape

MICROVOLTS_PER_COUNT = 0.25
_REFRACTORY_S = 0.003
_RECOVERY_S = 0.01  # of a spike's size after the one before
_SIZE_SPREAD = 0.05


def renewal_times(rng: np.random.Generator, rate_hz: float, duration_s: float, regularity: float = 1.0) -> np.ndarray:
    """Gamma-distributed intervals on top of a 3 ms refractory period."""
    more_than_enough = int(2 * rate_hz * duration_s) + 30
    waits_s = rng.gamma(regularity, (1 / rate_hz - _REFRACTORY_S) / regularity, more_than_enough)
    times_s = np.cumsum(_REFRACTORY_S + waits_s)
    return times_s[times_s < duration_s - _REFRACTORY_S]


def refractory(times_s: np.ndarray, gap_s: float = _REFRACTORY_S) -> np.ndarray:
    """In order, without those that come too soon after another."""
    times_s = np.sort(times_s)
    return times_s[np.diff(times_s, prepend=-1) > gap_s]


def spike_sizes(rng: np.random.Generator, times_s: np.ndarray, *, depression: float) -> np.ndarray:
    """Sizes around 1 that shrink after a short interval."""
    recovered = 1 - depression * np.exp(-np.diff(times_s, prepend=-1) / _RECOVERY_S)
    return recovered * rng.normal(1, _SIZE_SPREAD, len(times_s))


def shank_positions(channels: int, columns: int = 2, pitch_um: float = 20.0, column_um: float = 32.0) -> np.ndarray:
    """Staggered rows, as on a Neuropixels shank."""
    row, column = np.divmod(np.arange(channels), columns)
    stagger = 0.5 * (row % 2) if columns > 1 else 0.0
    return np.c_[(column + stagger) * column_um, row * pitch_um]


def grid_positions(channels: int, pitch_um: float) -> np.ndarray:
    row, column = np.divmod(np.arange(channels), int(np.ceil(np.sqrt(channels))))
    return np.c_[column, row] * float(pitch_um)


@dataclass(frozen=True)
class Footprint:
    """How a source's size falls with distance."""

    centre_um: np.ndarray
    width_um: float
    steepness: float

    def gains(self, positions_um: np.ndarray, shift_um: float = 0.0) -> np.ndarray:
        """Relative to the largest channel before any shift along the second axis."""

        def sizes(shift: float) -> np.ndarray:
            distances = np.linalg.norm(positions_um - self.centre_um - [0, shift], axis=1)
            return (1 + (distances / self.width_um) ** 2) ** -self.steepness

        return (sizes(shift_um) / sizes(0).max()).astype(np.float32)


def propagating_waveform(rng: np.random.Generator, offsets_um: np.ndarray, kind: str | None = None) -> np.ndarray:
    """A fine (time, channels) spike that arrives later, and with another shape, away from the soma."""
    at_soma = spike_shape(rng, kind)
    distant = spike_shape(rng, "somatic")
    distant = distant * np.sign(at_soma @ distant)

    distances_um = np.linalg.norm(offsets_um, axis=1)
    angle = rng.uniform(0, 2 * np.pi)
    paths_um = distances_um + 0.6 * offsets_um @ [np.cos(angle), np.sin(angle)]  # longer in one direction
    speed_um_per_ms = log_uniform(rng, 300, 2000)
    delays = (paths_um - paths_um[distances_um.argmin()]) / speed_um_per_ms * FINE_PER_MS
    distant_shares = 0.5 * (1 - np.exp(-(distances_um - distances_um.min()) / 80))

    index = np.arange(len(at_soma))
    columns = [
        np.interp(index - delay, index, at_soma + share * (distant - at_soma), left=0, right=0)
        for delay, share in zip(delays, distant_shares)
    ]
    return np.stack(columns, axis=1).astype(np.float32)


def as_counts(traces_uv: np.ndarray) -> np.ndarray:
    """Overwrites the traces."""
    traces_uv /= MICROVOLTS_PER_COUNT
    return np.clip(np.rint(traces_uv, out=traces_uv), -32768, 32767, out=traces_uv).astype(np.int16)


def acquire(
    traces_uv: np.ndarray, rate_hz: float, positions_um: np.ndarray, trains_s: list[np.ndarray]
) -> tuple[NumpyRecording, NumpySorting]:
    return as_recording(as_counts(traces_uv), rate_hz, positions_um, trains_s)


def as_recording(
    counts: np.ndarray, rate_hz: float, positions_um: np.ndarray, trains_s: list[np.ndarray]
) -> tuple[NumpyRecording, NumpySorting]:
    """An int16 recording with its probe, and the true sorting."""
    recording = NumpyRecording([counts], rate_hz)
    probe = Probe(ndim=2)
    probe.set_contacts(positions_um, shapes="circle", shape_params={"radius": 5})
    probe.set_device_channel_indices(np.arange(len(positions_um)))
    set_probe(recording, probe)
    recording.set_channel_gains(MICROVOLTS_PER_COUNT)
    recording.set_channel_offsets(0.0)
    trains = {unit: np.round(times_s * rate_hz).astype(np.int64) for unit, times_s in enumerate(trains_s)}
    return recording, NumpySorting.from_unit_dict(trains, rate_hz)
