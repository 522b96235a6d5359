"""How a template would change if its cell moved along the probe, by interpolation between the channels."""

import numpy as np

from ...signal.geometry import Layout
from ...signal.motion.anchors import DEPTH_AXIS
from ...signal.whitening import Whitening

# Tuned. The kernel falls with distance as a point source's potential does, at this height above the probe.
_HEIGHT_UM = 40.0
_NUGGET = 2e-3  # keeps the noise of a template from being magnified


def _kernel(offsets_um: np.ndarray) -> np.ndarray:
    return 1 / np.sqrt(1 + (offsets_um**2).sum(axis=-1) / _HEIGHT_UM**2)


def _mixing(whitening: Whitening, channels: np.ndarray) -> np.ndarray:
    """The part of the spatial whitening that stays among those channels."""
    is_source = whitening.neighbours[channels][:, :, None] == channels
    return (whitening.spatial[channels][:, :, None] * is_source).sum(axis=1)


class Kriging:
    """Whitening sharpens a footprint, so it is undone for the interpolation and applied again afterwards."""

    def __init__(self, layout: Layout, whitening: Whitening, support: np.ndarray) -> None:
        self._positions_um = layout.positions_um
        self._whitening = whitening
        self._support = support

    def moved(self, sizes: np.ndarray, main_channel: int, shifts_um: np.ndarray) -> np.ndarray:
        """(shifts, support, rank) from (support, rank) sizes. Only the differences between shifts are exact enough."""
        support = self._support[main_channel]
        channels = support[support < len(self._support)]
        offsets_um = self._positions_um[channels, None] - self._positions_um[channels]
        mixing = _mixing(self._whitening, channels)
        unwhitened = np.linalg.lstsq(mixing, sizes[: len(channels)], rcond=None)[0]
        weights = np.linalg.solve(_kernel(offsets_um) + _NUGGET * np.eye(len(channels)), unwhitened)

        steps_um = np.outer(shifts_um, np.eye(offsets_um.shape[-1])[DEPTH_AXIS])
        moved = np.zeros((len(shifts_um), *sizes.shape))
        moved[:, : len(channels)] = mixing @ (_kernel(offsets_um - steps_um[:, None, None]) @ weights)
        return moved
