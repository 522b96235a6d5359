"""Where the channels are, and which are neighbours."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from probeinterface import Probe, ProbeGroup
from scipy.spatial.distance import cdist
from spikeinterface.core import BaseRecording

from ..core.errors import InputError

STAND_IN_PITCH_UM = 1000.0
_MAX_BUNDLE_WIRES = 8


@dataclass(frozen=True)
class Layout:
    positions_um: np.ndarray  # (channels, 2 or 3)
    group_indices: np.ndarray
    _neighbours: dict[tuple[float, int], np.ndarray] = field(default_factory=dict, compare=False, repr=False)

    def __len__(self) -> int:
        return len(self.positions_um)

    def select(self, channels: np.ndarray) -> "Layout":
        return Layout(self.positions_um[channels], self.group_indices[channels])

    @cached_property
    def distances_um(self) -> np.ndarray:
        """Between all channels; infinite between groups."""
        distances = cdist(self.positions_um, self.positions_um).astype(np.float32)
        distances[self.group_indices[:, None] != self.group_indices] = np.inf
        return distances

    @property
    def pitch_um(self) -> float:
        """The median distance to the nearest other channel."""
        return float(np.median(np.partition(self.distances_um, 1, axis=1)[:, 1])) if len(self) > 1 else np.inf

    def neighbours(self, radius_um: float, most: int) -> np.ndarray:
        """For each channel: itself, then others in reach from near to far. Short rows are filled with len(self)."""
        if (radius_um, most) not in self._neighbours:
            self._neighbours[radius_um, most] = self._find_neighbours(radius_um, most)
        return self._neighbours[radius_um, most]

    def _find_neighbours(self, radius_um: float, most: int) -> np.ndarray:
        distances = self.distances_um - np.eye(len(self), dtype=np.float32)
        width = min(most, int((distances <= radius_um).sum(axis=1).max(initial=1)))
        order = np.argsort(distances, axis=1, kind="stable")[:, :width]
        return np.where(np.take_along_axis(distances, order, axis=1) <= radius_um, order, len(self)).astype(np.int64)


def channel_groups(recording: BaseRecording) -> np.ndarray:
    groups = recording.get_channel_groups()
    return np.zeros(recording.get_num_channels(), dtype=int) if groups is None else np.array(groups.tolist())


def channel_positions_um(recording: BaseRecording) -> np.ndarray | None:
    if not recording.has_probe():
        return None
    probe = recording.get_probes()[0]
    positions = np.asarray(recording.get_channel_locations(axes="xyz"[: probe.ndim]), dtype=float)
    if not np.isfinite(positions).all():
        raise InputError("The probe has positions that are not numbers. Correct them, or attach another probe.")
    return positions * {"mm": 1e3, "m": 1e6}.get(probe.si_units, 1.0)


def read_layout(recording: BaseRecording) -> Layout:
    """The probe's layout. Without one, channels lie far apart, unless small groups mark them as tetrodes."""
    _, groups, sizes = np.unique(channel_groups(recording), return_inverse=True, return_counts=True)
    positions = channel_positions_um(recording)
    if positions is None:
        rank = np.argsort(np.argsort(recording.channel_ids, kind="stable"))
        positions = np.c_[np.zeros(len(rank)), rank * STAND_IN_PITCH_UM]
        if len(sizes) > 1 and sizes.max() <= _MAX_BUNDLE_WIRES:
            within = np.array([(rank[groups == group] < own).sum() for group, own in zip(groups, rank)])
            angles = 2 * np.pi * within / sizes[groups]
            positions = np.c_[15 * np.cos(angles), 15 * np.sin(angles) + groups * STAND_IN_PITCH_UM]
    return Layout(positions, groups)


def canonical_order(recording: BaseRecording, layout: Layout) -> np.ndarray:
    """Channels by group and depth, so that the order in the file has no effect on a result."""
    return np.lexsort((recording.channel_ids, *layout.positions_um.T, layout.group_indices))


def attach_probe(recording: BaseRecording, probe: Probe | ProbeGroup) -> BaseRecording:
    """The channels that the probe is wired to, with it attached. An unwired probe follows the channel order."""
    group = probe if isinstance(probe, ProbeGroup) else ProbeGroup()
    if isinstance(probe, Probe):
        group.add_probe(probe.copy())
        group.probes[0].device_channel_indices = probe.device_channel_indices
    count, contacts = recording.get_num_channels(), group.get_contact_count()
    if any(own.device_channel_indices is None for own in group.probes):
        if contacts != count:
            raise InputError(f"The probe has {contacts} contacts and no wiring, for {count} channels. Add the wiring.")
        group.set_global_device_channel_indices(np.arange(count))
    wired = np.concatenate([own.device_channel_indices for own in group.probes])
    if wired.max() >= count or len(set(wired[wired >= 0])) < (wired >= 0).sum():
        raise InputError(
            f"The probe must be wired to distinct channels from 0 to {count - 1}; it has up to {wired.max()}."
        )
    return recording.select_channels_with_probegroup(group)
