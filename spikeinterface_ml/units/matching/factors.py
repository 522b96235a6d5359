"""Templates as a few shapes in time, each with a size on every channel.

Comparing such a template with the signal takes one weighted sum over the channels and one correlation for each shape,
in place of a correlation on every channel. The first shape holds most of it, and tells most templates apart.
"""

from typing import NamedTuple

import numpy as np

from ...core import memory
from ...core.simd import LANES
from ..bank import DRIFT_RANK, Bank

MAX_RANK = 4 * DRIFT_RANK  # chosen: denoising leaves the largest cells about eight shapes
NEGLIGIBLE_SHAPE_ENERGY = 0.1  # chosen: a spike needs a gain of 13 or more
# Zeros around each shape, so that it can be read from any time up to a vector early, and for a vector longer.
ZEROS_BEFORE = 2 * LANES
ZEROS_AFTER = 3 * LANES
UNPADDED = slice(ZEROS_BEFORE, -ZEROS_AFTER)


class Factors(NamedTuple):
    shapes: np.ndarray  # (templates, ranks, samples between zeros): the drift shapes, and then what those leave
    sizes: np.ndarray  # (templates, ranks, slots)


def factorise(bank: Bank) -> Factors:
    count, slots, length = bank.waveforms.shape
    shapes = memory.aligned_zeros((count, MAX_RANK, ZEROS_BEFORE + length + ZEROS_AFTER))
    sizes = np.zeros((count, MAX_RANK, slots), np.float32)
    shapes[:, :DRIFT_RANK, UNPADDED] = bank.basis
    sizes[:, :DRIFT_RANK] = bank.basis @ bank.waveforms.mT

    rests = bank.waveforms - sizes[:, :DRIFT_RANK].mT @ bank.basis
    for template in np.flatnonzero(np.vecdot(rests, rests).sum(axis=1) > NEGLIGIBLE_SHAPE_ENERGY):
        rest = rests[template]
        energies, footprints = np.linalg.eigh(rest @ rest.T)
        footprints = footprints.T[energies > NEGLIGIBLE_SHAPE_ENERGY][::-1][: MAX_RANK - DRIFT_RANK]
        ranks = slice(DRIFT_RANK, DRIFT_RANK + len(footprints))
        shapes[template, ranks, UNPADDED] = footprints @ rest
        sizes[template, ranks] = footprints
    return Factors(shapes, sizes)
