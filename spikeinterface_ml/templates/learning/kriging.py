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


def interpolation_matrices(sources_um: np.ndarray, targets_um: np.ndarray, shifts_um: np.ndarray) -> np.ndarray:
    """(shifts, targets, sources): from a cell's signal on some electrodes to that on others, after it has moved."""
    among_sources = _kernel(sources_um[:, None] - sources_um) + _NUGGET * np.eye(len(sources_um))
    steps_um = np.outer(shifts_um, np.eye(sources_um.shape[1])[DEPTH_AXIS])
    return _kernel(targets_um[:, None] - sources_um - steps_um[:, None, None]) @ np.linalg.inv(among_sources)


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
        positions_um = self._positions_um[channels]
        mixing = self._whitening.mixing_among(channels)
        unwhitened = np.linalg.lstsq(mixing, sizes[: len(channels)], rcond=None)[0]
        moved = np.zeros((len(shifts_um), *sizes.shape))
        moved[:, : len(channels)] = mixing @ (
            interpolation_matrices(positions_um, positions_um, shifts_um) @ unwhitened
        )
        return moved
