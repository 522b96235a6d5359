"""The places along a probe at which the tissue's shift is known. Between them it is interpolated."""

from dataclasses import dataclass

import numpy as np

from ..geometry import Layout

DEPTH_AXIS = 1  # as in SpikeInterface

# All tuned. A group of channels shows motion if it is this dense, and has this many channels over this length.
_MAX_PITCH_UM = 51.0
_MIN_CHANNELS = 8
_MIN_LENGTH_UM = 60.0
_MAX_LENGTH_UM = 50_000.0  # longer than any probe; the memory grows with it
_SPACING_UM = 250.0


def shows_motion(layout: Layout) -> bool:
    """Of the channels of one group."""
    length_um = np.ptp(layout.positions_um[:, DEPTH_AXIS])
    is_dense = len(layout) >= _MIN_CHANNELS and layout.pitch_um <= _MAX_PITCH_UM
    return is_dense and bool(_MIN_LENGTH_UM <= length_um <= _MAX_LENGTH_UM)


@dataclass(frozen=True)
class Anchors:
    """In order of group, then depth."""

    depths_um: np.ndarray
    groups: np.ndarray
    weights: np.ndarray  # (channels, anchors); a row is 0 in a group that cannot show motion

    @staticmethod
    def on(layout: Layout) -> "Anchors":
        depths_um = []
        groups = []
        columns = []
        channel_depths_um = layout.positions_um[:, DEPTH_AXIS]
        for group in np.unique(layout.group_indices):
            is_member = layout.group_indices == group
            if not shows_motion(layout.select(np.flatnonzero(is_member))):
                continue
            bottom = channel_depths_um[is_member].min()
            top = channel_depths_um[is_member].max()
            count = int((top - bottom) / _SPACING_UM) + 1
            places = np.linspace(bottom, top, count + 1) if count > 1 else np.array([(bottom + top) / 2])
            for place, only_here in zip(places, np.eye(len(places))):
                depths_um.append(place)
                groups.append(group)
                columns.append(np.interp(channel_depths_um, places, only_here) * is_member)
        weights = np.array(columns).reshape(len(columns), len(layout)).T.copy()
        return Anchors(np.array(depths_um, float), np.array(groups, np.int64), weights)

    @property
    def count(self) -> int:
        return len(self.depths_um)
