"""How a template would change if its cell moved along the probe, by interpolation between the channels."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from ..signal.geometry import Layout
from ..signal.motion.anchors import DEPTH_AXIS
from ..signal.whitening import Whitening
from .bank import Bank

# Tuned. The kernel falls with distance as a point source's potential does, at this height above the probe.
_HEIGHT_UM = 40.0
_NUGGET = 2e-3  # keeps the noise of a template from being magnified
FOLLOWED_UM = 40.0  # a cell that moves further starts to leave its template's channels


@njit(cache=True, nogil=True)
def _moved_kernel(offsets_um: np.ndarray, steps_um: np.ndarray) -> np.ndarray:
    """(steps, targets, sources), for (targets, sources, axes) offsets and (steps, axes) moves of the cell."""
    values = np.empty((len(steps_um), *offsets_um.shape[:2]))
    for step, target, source in np.ndindex(values.shape):
        squared_um = 0.0
        for axis in range(steps_um.shape[1]):
            squared_um += (offsets_um[target, source, axis] - steps_um[step, axis]) ** 2
        values[step, target, source] = 1 / np.sqrt(1 + squared_um / _HEIGHT_UM**2)
    return values


def _offsets_um(targets_um: np.ndarray, sources_um: np.ndarray) -> np.ndarray:
    return np.array(targets_um[:, None] - sources_um, float, order="C")


def _kernel(offsets_um: np.ndarray, shifts_um: np.ndarray) -> np.ndarray:
    return _moved_kernel(offsets_um, np.outer(shifts_um, np.eye(offsets_um.shape[-1])[DEPTH_AXIS]))


def _to_strengths(sources_um: np.ndarray) -> np.ndarray:
    """From the signal on some electrodes to the strengths of point sources above them."""
    among_sources = _kernel(_offsets_um(sources_um, sources_um), np.zeros(1))[0]
    return np.linalg.inv(among_sources + _NUGGET * np.eye(len(sources_um)))


def interpolation_matrices(sources_um: np.ndarray, targets_um: np.ndarray, shifts_um: np.ndarray) -> np.ndarray:
    """(shifts, targets, sources): from a cell's signal on some electrodes to that on others, after it has moved."""
    return _kernel(_offsets_um(targets_um, sources_um), shifts_um) @ _to_strengths(sources_um)


class _Place(NamedTuple):
    """What all templates with one main channel share."""

    positions_um: np.ndarray
    offsets_um: np.ndarray
    mixing: np.ndarray
    to_strengths: np.ndarray  # from whitened sizes


class Kriging:
    """Whitening sharpens a footprint, so it is undone for the interpolation and applied again afterwards."""

    def __init__(self, layout: Layout, whitening: Whitening, support: np.ndarray) -> None:
        self.positions_um = layout.positions_um
        self._groups = layout.group_indices
        self._whitening = whitening
        self._support = support
        self._places: dict[int, _Place] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Another process needs few of the places, and works those out sooner than it would get all."""
        return vars(self) | {"_places": {}}

    def _place_of(self, main_channel: int) -> _Place:
        if main_channel not in self._places:
            support = self._support[main_channel]
            channels = support[support < len(self._support)]
            positions_um = self.positions_um[channels]
            mixing = self._whitening.mixing_among(channels)
            to_strengths = _to_strengths(positions_um) @ np.linalg.pinv(mixing.astype(float))
            offsets_um = _offsets_um(positions_um, positions_um)
            self._places[main_channel] = _Place(positions_um, offsets_um, mixing, to_strengths)
        return self._places[main_channel]

    def moved(self, sizes: np.ndarray, main_channel: int, shifts_um: np.ndarray) -> np.ndarray:
        """(shifts, support, rank) from (support, rank) sizes. Only the differences between shifts are exact enough."""
        place = self._place_of(main_channel)
        strengths = place.to_strengths @ sizes[: len(place.mixing)]
        moved = np.zeros((len(shifts_um), *sizes.shape))
        moved[:, : len(place.mixing)] = place.mixing @ (_kernel(place.offsets_um, shifts_um) @ strengths)
        return moved

    def channel_after(self, main_channel: int, shift_um: float) -> int | None:
        """The nearest to a cell that has moved from there; None if it has left the probe."""
        place_um = self.positions_um[main_channel] + shift_um * np.eye(self.positions_um.shape[1])[DEPTH_AXIS]
        distances_um = np.linalg.norm(self.positions_um - place_um, axis=1)
        distances_um[self._groups != self._groups[main_channel]] = np.inf
        return int(distances_um.argmin()) if distances_um.min() <= FOLLOWED_UM else None

    def carried(self, bank: Bank, *, to_channel: int, shift_um: float) -> Bank:
        """A bank's only template on another main channel's support, after its cell has moved by that much."""
        old, new = self._place_of(bank.support[0, 0]), self._place_of(to_channel)
        kernel = _kernel(_offsets_um(new.positions_um, old.positions_um), np.array([shift_um]))[0]
        waveforms = np.zeros_like(bank.waveforms)
        waveforms[0, : len(new.mixing)] = new.mixing @ kernel @ old.to_strengths @ bank.waveforms[0, : len(old.mixing)]
        return replace(bank, waveforms=waveforms, support=self._support[None, to_channel])
