"""The places along a probe at which the tissue's shift is known. Between them it is interpolated."""

from dataclasses import dataclass

import numpy as np

from ..geometry import Layout

DEPTH_AXIS = 1  # as in SpikeInterface

# All tuned. A shank shows motion if it is this dense, and has this many channels over this length.
_MAX_PITCH_UM = 51.0
_MIN_CHANNELS = 8
_MIN_LENGTH_UM = 60.0
_MAX_LENGTH_UM = 50_000.0  # longer than any probe; the memory grows with it
_SPACING_UM = 250.0
_SHANK_GAP_UM = 80.0  # chosen: the columns of a shank are closer, and shanks are 125 µm or more apart


def find_shanks(layout: Layout) -> np.ndarray:
    """Each channel's, numbered by group and then along x. A wide gap in x parts a group."""
    across_um = layout.positions_um[:, 0]
    order = np.lexsort((across_um, layout.group_indices))
    is_first = (np.diff(layout.group_indices[order]) != 0) | (np.diff(across_um[order]) > _SHANK_GAP_UM)
    shanks = np.zeros(len(layout), np.int64)
    shanks[order[1:]] = np.cumsum(is_first)
    return shanks


def shows_motion(layout: Layout) -> bool:
    """Of the channels of one shank."""
    length_um = np.ptp(layout.positions_um[:, DEPTH_AXIS])
    is_dense = len(layout) >= _MIN_CHANNELS and layout.pitch_um <= _MAX_PITCH_UM
    return is_dense and bool(_MIN_LENGTH_UM <= length_um <= _MAX_LENGTH_UM)


@dataclass(frozen=True)
class Anchors:
    """In order of shank, then depth."""

    depths_um: np.ndarray
    shanks: np.ndarray
    weights: np.ndarray  # (channels, anchors); a row is 0 on a shank that cannot show motion
    channel_shanks: np.ndarray

    @staticmethod
    def on(layout: Layout, channel_shanks: np.ndarray | None = None) -> "Anchors":
        """By default, for the shanks that the geometry shows."""
        if channel_shanks is None:
            channel_shanks = find_shanks(layout)
        depths_um = []
        shanks = []
        columns = []
        channel_depths_um = layout.positions_um[:, DEPTH_AXIS]
        for shank in np.unique(channel_shanks):
            is_member = channel_shanks == shank
            if not shows_motion(layout.select(np.flatnonzero(is_member))):
                continue
            bottom = channel_depths_um[is_member].min()
            top = channel_depths_um[is_member].max()
            count = int((top - bottom) / _SPACING_UM) + 1
            places = np.linspace(bottom, top, count + 1) if count > 1 else np.array([(bottom + top) / 2])
            for place, only_here in zip(places, np.eye(len(places))):
                depths_um.append(place)
                shanks.append(shank)
                columns.append(np.interp(channel_depths_um, places, only_here) * is_member)
        weights = np.array(columns).reshape(len(columns), len(layout)).T.copy()
        return Anchors(np.array(depths_um, float), np.array(shanks, np.int64), weights, channel_shanks)

    @property
    def count(self) -> int:
        return len(self.depths_um)
