"""Templates as a few shapes in time, each with a size on every channel.

Comparing such a template with the signal takes one weighted sum over the channels and one correlation for each shape,
in place of a correlation on every channel. The first shape holds most of it, and tells most templates apart.
"""

from typing import NamedTuple

import numpy as np

from ...core import memory
from ...core.simd import LANES
from ..bank import DRIFT_RANK, Bank

NEGLIGIBLE_SHAPE_ENERGY = 0.1  # chosen: a spike needs a gain of 13 or more
# Zeros around each shape, so that it can be read from any time up to a vector early, and for a vector longer.
ZEROS_BEFORE = 2 * LANES
ZEROS_AFTER = 3 * LANES
UNPADDED = slice(ZEROS_BEFORE, -ZEROS_AFTER)


class Factors(NamedTuple):
    shapes: np.ndarray  # (templates, ranks, samples between zeros): the drift shapes, and then what those leave
    sizes: np.ndarray  # (templates, ranks, slots)


def _main_footprints(waveform: np.ndarray) -> np.ndarray:
    """(footprints, slots), from the largest to the last that is not negligible."""
    if np.vdot(waveform, waveform) <= NEGLIGIBLE_SHAPE_ENERGY:
        return np.empty((0, len(waveform)), np.float32)
    energies, footprints = np.linalg.eigh(waveform @ waveform.T)
    return footprints.T[energies > NEGLIGIBLE_SHAPE_ENERGY][::-1]


def factorise(bank: Bank) -> Factors:
    """Most cells have up to five shapes. A spike that travels along an axon may have one for each channel."""
    count, slots, length = bank.waveforms.shape
    drifting_sizes = bank.basis @ bank.waveforms.mT
    rests = bank.waveforms - drifting_sizes.mT @ bank.basis
    footprints = [_main_footprints(rest) for rest in rests]
    most = max(map(len, footprints), default=0)
    ranks = DRIFT_RANK + most + -most % DRIFT_RANK  # they are subtracted three at a time

    shapes = memory.aligned_zeros((count, ranks, ZEROS_BEFORE + length + ZEROS_AFTER))
    sizes = np.zeros((count, ranks, slots), np.float32)
    shapes[:, :DRIFT_RANK, UNPADDED] = bank.basis
    sizes[:, :DRIFT_RANK] = drifting_sizes
    for template, own in enumerate(footprints):
        shapes[template, DRIFT_RANK : DRIFT_RANK + len(own), UNPADDED] = own @ rests[template]
        sizes[template, DRIFT_RANK : DRIFT_RANK + len(own)] = own
    return Factors(shapes, sizes)
