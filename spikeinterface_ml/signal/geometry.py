"""Where the channels are, and which are neighbours."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist
from spikeinterface.core import BaseRecording

from ..core.errors import InputError
from ..core.releases import positions_without_probe

_MICROMETRES = {"mm": 1e3, "m": 1e6}
# Without a probe, electrodes and tetrodes are put out of each other's reach, and a tetrode's wires on a small circle.
_STAND_IN_PITCH_UM = 1000.0
_BUNDLE_RADIUS_UM = 15
_MAX_BUNDLE_WIRES = 8
_MIN_LONE_BUNDLE_WIRES = 3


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
        if len(self) < 2:
            return np.inf
        return float(np.median(np.partition(self.distances_um, 1, axis=1)[:, 1]))

    @property
    def may_be_one_bundle(self) -> bool:
        """Whether these are a few channels without a probe, which could be the wires of a tetrode."""
        return len(self) <= _MAX_BUNDLE_WIRES and self.pitch_um == _STAND_IN_PITCH_UM

    def neighbours(self, radius_um: float, most: int) -> np.ndarray:
        """For each channel: itself, then others in reach from near to far. Short rows are filled with len(self)."""
        if (radius_um, most) not in self._neighbours:
            self._neighbours[radius_um, most] = self._find_neighbours(radius_um, most)
        return self._neighbours[radius_um, most]

    def _find_neighbours(self, radius_um: float, most: int) -> np.ndarray:
        distances = self.distances_um - np.eye(len(self), dtype=np.float32)  # puts each channel first in its row
        width = min(most, int((distances <= radius_um).sum(axis=1).max(initial=1)))
        nearest = np.argsort(distances, axis=1, kind="stable")[:, :width]
        is_in_reach = np.take_along_axis(distances, nearest, axis=1) <= radius_um
        return np.where(is_in_reach, nearest, len(self)).astype(np.int64)


def channel_groups(recording: BaseRecording) -> np.ndarray:
    groups = recording.get_channel_groups()
    if groups is None:
        return np.zeros(recording.get_num_channels(), dtype=int)
    return np.array(groups.tolist())


def sample_shifts(recording: BaseRecording) -> np.ndarray:
    """How much later than its time each channel is sampled, as a share of a sample."""
    shifts = recording.get_property("inter_sample_shift")
    if shifts is None:
        return np.zeros(recording.get_num_channels())
    return np.nan_to_num(np.asarray(shifts, dtype=float))


def has_positions(recording: BaseRecording) -> bool:
    return recording.has_probe() or positions_without_probe(recording) is not None


def channel_positions_um(recording: BaseRecording) -> np.ndarray | None:
    if not recording.has_probe():
        return positions_without_probe(recording)
    probe = recording.get_probes()[0]
    positions = np.asarray(recording.get_channel_locations(axes="xyz"[: probe.ndim]), dtype=float)
    if not np.isfinite(positions).all():
        raise InputError("The probe has positions that are not numbers. Correct them, or attach another probe.")
    return positions * _MICROMETRES.get(probe.si_units, 1.0)


def _stand_in_positions_um(channel_ids: np.ndarray, groups: np.ndarray, *, has_groups: bool) -> np.ndarray:
    ranks = np.argsort(np.argsort(channel_ids, kind="stable"))
    group_sizes = np.bincount(groups)
    # One tetrode that was split off from others still has its group.
    are_bundles = len(group_sizes) > 1 or (has_groups and len(groups) >= _MIN_LONE_BUNDLE_WIRES)
    if not are_bundles or group_sizes.max() > _MAX_BUNDLE_WIRES:
        return np.c_[np.zeros(len(ranks)), ranks * _STAND_IN_PITCH_UM]
    wires = np.array([(ranks[groups == group] < rank).sum() for group, rank in zip(groups, ranks)])
    angles = 2 * np.pi * wires / group_sizes[groups]
    return np.c_[_BUNDLE_RADIUS_UM * np.cos(angles), _BUNDLE_RADIUS_UM * np.sin(angles) + groups * _STAND_IN_PITCH_UM]


def read_layout(recording: BaseRecording) -> Layout:
    """The probe's layout. Without one, channels lie far apart, unless small groups mark them as tetrodes."""
    _, groups = np.unique(channel_groups(recording), return_inverse=True)
    positions_um = channel_positions_um(recording)
    if positions_um is None:
        has_groups = recording.get_channel_groups() is not None
        positions_um = _stand_in_positions_um(recording.channel_ids, groups, has_groups=has_groups)
    return Layout(positions_um, groups)


def canonical_order(recording: BaseRecording, layout: Layout) -> np.ndarray:
    """Channels by group and depth, so that the order in the file has no effect on a result."""
    return np.lexsort((recording.channel_ids, *layout.positions_um.T, layout.group_indices))
